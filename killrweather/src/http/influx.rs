//! As much of InfluxDB's API as its clients need in order to write. Queries are in [`super::influxql`].
//!
//! Telegraf drops a batch on 400 and resends it after 401, 403 and 5xx. So bad input is always 400, even from a
//! key that may not write all of it, and overload is always 503. It resends for ever when an error is not JSON.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::access::Caller;
use super::error::{ApiError, Result};
use super::params::Params;
use super::{Api, App, Role, parse_pool};
use crate::formats::ReadingBatch;
use crate::formats::line_protocol::{self, Tick};
use crate::weather::{DataType, Protocol, Remarks, StationId};

/// The last release that has both write routes.
const VERSION: [(&str, &str); 2] = [("x-influxdb-version", "1.8.10"), ("x-influxdb-build", "killrweather")];
const MAX_CAUSES_IN_REPLY: usize = 5;
/// How many of a body's stations are asked whether an upload key is theirs.
const MAX_STATIONS_TRIED: usize = 100;

pub fn routes() -> OpenApiRouter<Arc<Api>> {
    let writes = OpenApiRouter::new().routes(routes!(write)).routes(routes!(write_v2)).routes(routes!(write_v3));
    writes.routes(routes!(ping)).routes(routes!(health)).routes(routes!(super::influxql::query))
}

/// Record readings as InfluxDB line protocol
///
/// The station is the `station` tag, and the fields are our types. Other fields are ignored. With bad lines,
/// the good ones are stored and the answer is 400, `partial write`.
#[utoipa::path(
    post, path = "/write", tag = "agents", operation_id = "influxWrite",
    params(("precision" = Option<String>, Query, pattern = "^(n|ns|u|us|µ|µs|ms|s|m|h)?$", description = "ns if left out.")),
    request_body(content = Option<String>, content_type = "text/plain", example = "weather,station=62 temperature=10.3 1579106781000000000"),
    responses((status = 204, description = "All is synced to disk.")),
)]
async fn write(State(api): App, request: Request) -> Response {
    respond(record(&api, request, Tick::Nanosecond).await)
}

/// The same as /write, for InfluxDB 2's clients
///
/// `org` and `bucket` are ignored.
#[utoipa::path(
    post, path = "/api/v2/write", tag = "agents", operation_id = "influxWriteV2",
    params(("precision" = Option<String>, Query, pattern = "^(n|ns|u|us|µ|µs|ms|s|m|h)?$", description = "ns if left out.")),
    request_body(content = Option<String>, content_type = "text/plain", example = "weather,station=62 temperature=10.3 1579106781000000000"),
    responses((status = 204, description = "All is synced to disk.")),
)]
async fn write_v2(api: App, request: Request) -> Response {
    write(api, request).await
}

/// The same as /write, for InfluxDB 3's clients
///
/// `db` and `no_sync` are ignored.
#[utoipa::path(
    post, path = "/api/v3/write_lp", tag = "agents", operation_id = "influxWriteV3",
    params(
        ("precision" = Option<String>, Query, pattern = "^(auto|(nano|micro|milli)?second)$", description = "auto if left out: a timestamp's size tells its unit."),
        ("accept_partial" = Option<bool>, Query, description = "With false, one bad line keeps all from being stored."),
    ),
    request_body(content = Option<String>, content_type = "text/plain", example = "weather,station=62 temperature=10.3 1579106781"),
    responses((status = 204, description = "All is synced to disk.")),
)]
async fn write_v3(State(api): App, request: Request) -> Response {
    respond(record(&api, request, Tick::Auto).await)
}

pub fn identify(api: &Api, request: &Request) -> Caller {
    Caller::identify(api, request.headers(), Params::lenient(request.uri()).text("p"))
}

async fn record(api: &Api, request: Request, default_tick: Tick) -> Result<StatusCode> {
    let mut caller = identify(api, &request);
    let limit = caller.upload_limit()?;
    let params = Params::lenient(request.uri());
    let tick = params.get("precision")?.unwrap_or(default_tick);
    let is_all_or_nothing = params.text("accept_partial").is_some() && !params.flag("accept_partial")?;
    let body = api.read_body(request, limit).await?;
    let now = api.now();
    let (mut batch, _body) = parse_pool::parse(body, move |body| line_protocol::parse(body, tick, now)).await?;
    if let Caller::Key(_) = caller {
        let own = own_station(api, &caller, &batch).await?;
        batch.keep_only(own.as_ref(), |other| format!("this is not the upload key of station {other}: check it"));
        caller = Caller::Holder(Role::Write);
    }
    if let Some(cause) = batch.totals.refused.examples.first().filter(|_| is_all_or_nothing) {
        caller.may_upload()?;
        return Err(ApiError::bad_request(format!("nothing was stored, since accept_partial is false: {cause}")));
    }
    let complaint = complaint(&batch);
    api.ingest(&caller, Protocol::Influx, batch).await?;
    complaint.map_or(Ok(StatusCode::NO_CONTENT), |complaint| Err(ApiError::bad_request(complaint)))
}

/// The station of `batch` whose upload key the caller holds.
async fn own_station(api: &Api, caller: &Caller, batch: &ReadingBatch) -> Result<Option<StationId>> {
    for station in batch.stations().take(MAX_STATIONS_TRIED) {
        match caller.may_write(api, station, Protocol::Influx).await {
            Err(refusal) if refusal.status == StatusCode::UNAUTHORIZED => {}
            allowed => return allowed.map(|()| Some(station.clone())),
        }
    }
    Ok(None)
}

/// An empty body is none: it is how Home Assistant tests its connection.
fn complaint(batch: &ReadingBatch) -> Option<String> {
    let Remarks { ignored, refused } = &batch.totals;
    let some = |examples: &[String], between| examples[..examples.len().min(MAX_CAUSES_IN_REPLY)].join(between);
    match batch.count() {
        stored if refused.count > 0 => {
            let causes = some(&refused.examples, "; ");
            Some(format!("partial write: {causes} (readings stored={stored}, lines dropped={})", refused.count))
        }
        0 if ignored.count > 0 => Some(format!(
            "no readings: none of the fields ({}) is a type of ours: name them {}",
            some(&ignored.examples, ", "),
            DataType::names()
        )),
        _ => None,
    }
}

/// Version 1's clients read `error`; version 2's read `code` and `message`.
pub fn respond(outcome: Result<impl IntoResponse>) -> Response {
    let refusal = |refusal: ApiError| {
        let code = match refusal.status {
            StatusCode::UNAUTHORIZED => "unauthorized",
            StatusCode::FORBIDDEN => "forbidden",
            StatusCode::PAYLOAD_TOO_LARGE => "request too large",
            status if status.is_server_error() => "unavailable",
            _ => "invalid",
        };
        refusal.with_body(Json(json!({"error": refusal.error, "code": code, "message": refusal.error})))
    };
    (VERSION, outcome.map_err(refusal)).into_response()
}

/// InfluxDB's sign of life
#[utoipa::path(
    get, path = "/ping", tag = "agents", operation_id = "influxPing", security(()),
    responses((status = 204, description = "With `X-Influxdb-Version`.")),
)]
async fn ping() -> Response {
    respond(Ok(StatusCode::NO_CONTENT))
}

/// InfluxDB 2's sign of life
#[utoipa::path(
    get, path = "/health", tag = "agents", operation_id = "influxHealth", security(()),
    responses((status = 200, description = "`status` is `pass`.", body = Object)),
)]
async fn health() -> Response {
    let version = VERSION[0].1;
    let message = "ready for queries and writes";
    respond(Ok(Json(
        json!({"name": "influxdb", "message": message, "status": "pass", "checks": [], "version": version}),
    )))
}
