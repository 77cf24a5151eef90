//! As much of InfluxDB's API as its clients need in order to write.
//!
//! Telegraf drops a batch on any 4xx and resends it on anything else, so bad input is always 4xx and
//! overload is always 503. It resends for ever when an error is not JSON.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::access::Caller;
use super::body::MAX_SMALL_BYTES;
use super::error::{ApiError, Result};
use super::params::Params;
use super::{Api, App, parsers};
use crate::formats::{Harvest, line_protocol};
use crate::weather::{DataType, Protocol, Remarks};

/// The last release that has both write routes.
const VERSION: [(&str, &str); 2] = [("x-influxdb-version", "1.8.10"), ("x-influxdb-build", "killrweather")];
const MAX_CAUSES_IN_REPLY: usize = 5;

pub fn routes() -> OpenApiRouter<Arc<Api>> {
    OpenApiRouter::new().routes(routes!(write)).routes(routes!(write_v2)).routes(routes!(ping)).routes(routes!(query))
}

/// Record readings as InfluxDB line protocol
///
/// The station is the `station` tag, and the fields are our types. Other fields are ignored. With bad lines,
/// the good ones are stored and the answer is 400, `partial write`.
#[utoipa::path(
    post, path = "/write", tag = "agents", operation_id = "influxWrite",
    params(("precision" = Option<String>, Query, pattern = "^(n|ns|u|us|µ|µs|ms|s|m|h)?$", description = "ns if left out.")),
    request_body(content = String, content_type = "text/plain", example = "weather,station=62 temperature=10.3 1579106781000000000"),
    responses((status = 204, description = "All is synced to disk.")),
)]
async fn write(State(api): App, request: Request) -> Response {
    respond(record(&api, request).await.map(|()| StatusCode::NO_CONTENT))
}

/// The same as /write, for InfluxDB 2's clients
///
/// `org` and `bucket` are ignored.
#[utoipa::path(
    post, path = "/api/v2/write", tag = "agents", operation_id = "influxWriteV2",
    params(("precision" = Option<String>, Query, pattern = "^(n|ns|u|us|µ|µs|ms|s|m|h)?$", description = "ns if left out.")),
    request_body(content = String, content_type = "text/plain", example = "weather,station=62 temperature=10.3 1579106781000000000"),
    responses((status = 204, description = "All is synced to disk.")),
)]
async fn write_v2(api: App, request: Request) -> Response {
    write(api, request).await
}

fn identify(api: &Api, request: &Request) -> Caller {
    Caller::identify(api, request.headers(), Params::lenient(request.uri()).text("p"))
}

async fn record(api: &Api, request: Request) -> Result<()> {
    let caller = identify(api, &request);
    let limit = caller.upload_limit()?;
    let tick = Params::lenient(request.uri()).get("precision")?.unwrap_or_default();
    let body = api.read_body(request, limit).await?;
    let now = api.cluster().now();
    let (harvest, _body) = parsers::parse(body, move |body| line_protocol::parse(body, tick, now)).await?;
    let complaint = complaint(&harvest);
    api.ingest(&caller, Protocol::Influx, harvest).await?;
    complaint.map_or(Ok(()), |complaint| Err(ApiError::bad_request(complaint)))
}

fn complaint(harvest: &Harvest) -> Option<String> {
    let Remarks { ignored, refused } = &harvest.totals;
    let some = |examples: &[String], between| examples[..examples.len().min(MAX_CAUSES_IN_REPLY)].join(between);
    match harvest.count() {
        stored if refused.count > 0 => {
            let causes = some(&refused.examples, "; ");
            Some(format!("partial write: {causes} (readings stored={stored}, lines dropped={})", refused.count))
        }
        0 if ignored.count > 0 => Some(format!(
            "no readings: none of the fields ({}) is a type of ours: name them {}",
            some(&ignored.examples, ", "),
            DataType::names()
        )),
        0 => Some("no readings: the body has no lines: send weather,station=ID temperature=10.3".into()),
        _ => None,
    }
}

/// Version 1's clients read `error`; version 2's read `code` and `message`.
fn respond(outcome: Result<impl IntoResponse>) -> Response {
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

/// Accept the CREATE DATABASE that clients begin with
///
/// Nothing is created, and no other statement is understood.
#[utoipa::path(
    method(get, post), path = "/query", tag = "agents",
    params(("q" = String, Query, example = "CREATE DATABASE weather", description = "May be in a form instead.")),
    responses((status = 200, description = "`{\"results\":[{\"statement_id\":0}]}`", body = Object)),
)]
async fn query(State(api): App, request: Request) -> Response {
    let answer = async {
        identify(&api, &request).may_upload()?;
        let uri = request.uri().clone();
        let body = api.read_body(request, MAX_SMALL_BYTES).await?;
        let mut fields = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
            .chain(form_urlencoded::parse(body.as_ref()));
        let statement = fields.find(|(name, _)| name == "q").unwrap_or_default().1.to_ascii_lowercase();
        if statement.split_whitespace().take(2).eq(["create", "database"]) {
            Ok(Json(json!({"results": [{"statement_id": 0}]})))
        } else {
            Err(ApiError::bad_request("only CREATE DATABASE is understood here: query with /v1/stations/{id}/summary"))
        }
    };
    respond(answer.await)
}
