//! Uploads from weather consoles. Their paths and forms hold secrets, so neither is logged or repeated.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ring::hmac;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::access::Caller;
use super::body::MAX_SMALL_BYTES;
use super::error::{ApiError, Result};
use super::{Api, App};
use crate::formats::console::{Form, ReportPath};
use crate::weather::{Protocol, StationId};

pub fn routes() -> OpenApiRouter<Arc<Api>> {
    OpenApiRouter::new()
        .routes(routes!(wunderground))
        .route("/weatherstation/updateweatherstation.asp", get(wunderground).post(wunderground))
        .route("/weatherstation/updateweatherstation", get(wunderground).post(wunderground))
        .routes(routes!(report))
}

/// Weather Underground's upload
///
/// Also with `.asp` or no extension. Values are in US units; those that are missing or impossible are dropped,
/// and the station's page shows them.
#[utoipa::path(
    method(get, post), path = "/weatherstation/updateweatherstation.php", tag = "consoles",
    params(
        ("ID" = StationId, Query),
        ("PASSWORD" = Option<String>, Query, description = "The station's upload key, where there are tokens."),
        ("dateutc" = Option<String>, Query, example = "now", description = "Or YYYY-MM-DD hh:mm:ss, in UTC."),
        ("tempf" = Option<String>, Query, example = "68.0", description = "One of the many fields."),
    ),
    responses(
        (status = 200, description = "`success`", body = String, content_type = "text/plain"),
        (status = 401, description = "`INVALIDPASSWORDID|…`", body = String, content_type = "text/plain"),
    ),
)]
async fn wunderground(State(api): App, request: Request) -> Result<Response> {
    let (uri, headers) = (request.uri().clone(), request.headers().clone());
    let body = api.read_body(request, MAX_SMALL_BYTES).await?;
    let form = Form::parse(&[uri.query().unwrap_or_default().as_bytes(), body.as_ref()]);
    let station =
        station_id(form.get("ID").ok_or_else(|| ApiError::bad_request("missing parameter ID: set a station id"))?)?;
    let caller = Caller::identify(&api, &headers, form.get("PASSWORD"));
    match upload(&api, &caller, &station, Protocol::Wunderground, &form).await {
        Err(refusal) if matches!(refusal.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
            let refusal = ApiError { status: StatusCode::UNAUTHORIZED, ..refusal };
            Ok(refusal.with_body("INVALIDPASSWORDID|The password must be the station's upload key\n"))
        }
        uploaded => uploaded.map(|()| "success".into_response()),
    }
}

/// Ecowitt's (POST) and Ambient Weather's (GET) custom-server upload
///
/// Without tokens, the key or both parts may be left out. The station is then named after a hash of its PASSKEY.
#[utoipa::path(
    method(get, post), path = "/data/report/{station}/{key}", tag = "consoles",
    params(
        ("station" = StationId, Path),
        ("key" = String, Path, description = "The station's upload key, where there are tokens."),
        ("tempf" = Option<String>, Query, example = "68.0", description = "One of the many fields, which may be in a form instead."),
    ),
    responses((status = 200, description = "`OK`", body = String, content_type = "text/plain")),
)]
pub async fn report(State(api): App, request: Request) -> Result<&'static str> {
    let (uri, headers) = (request.uri().clone(), request.headers().clone());
    let path = ReportPath::parse(uri.path()).ok_or_else(ApiError::no_route)?;
    let (protocol, maker) = match *request.method() {
        Method::GET => (Protocol::Ambient, "ambient"),
        Method::POST => (Protocol::Ecowitt, "ecowitt"),
        _ => return Err(ApiError::no_route()),
    };
    let body = api.read_body(request, MAX_SMALL_BYTES).await?;
    let form = Form::parse(&[path.glued.as_bytes(), uri.query().unwrap_or_default().as_bytes(), body.as_ref()]);
    let station = match (&path.station, form.get("PASSKEY").or(form.get("MAC"))) {
        (Some(station), _) => station_id(station)?,
        (None, Some(passkey)) => station_id(&format!("{maker}-{}", disguise(&api, passkey)))?,
        (None, None) => {
            return Err(ApiError::bad_request("no PASSKEY names the console: use the path /data/report/{station}/"));
        }
    };
    let caller = Caller::identify(&api, &headers, path.key.as_deref());
    match upload(&api, &caller, &station, protocol, &form).await {
        Err(refusal) if refusal.status == StatusCode::UNAUTHORIZED => Err(ApiError::new(
            refusal.status,
            "the upload key is wrong or missing: use the path /data/report/{station}/{key}",
        )),
        uploaded => uploaded.map(|()| "OK"),
    }
}

fn station_id(text: &str) -> Result<StationId> {
    text.parse().map_err(|_| ApiError::bad_request("bad station id: use 1 to 64 of A-Z a-z 0-9 . _ : -"))
}

/// A PASSKEY is a MAC address or its MD5, which a plain hash would give away to anyone who tried them all.
fn disguise(api: &Api, passkey: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &api.cluster().store().identity().secret);
    let tag = hmac::sign(&key, format!("passkey {}", passkey.to_ascii_uppercase()).as_bytes());
    tag.as_ref()[..6].iter().map(|byte| format!("{byte:02x}")).collect()
}

async fn upload(api: &Api, caller: &Caller, station: &StationId, protocol: Protocol, form: &Form<'_>) -> Result<()> {
    caller.may_write(api, station, protocol).await?;
    let harvest =
        form.harvest(station, api.cluster().now()).map_err(|cause| api.turn_away(station, protocol, cause))?;
    api.ingest(&Caller::Holder(super::Role::Write), protocol, harvest).await
}
