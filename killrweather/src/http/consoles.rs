//! Uploads from weather consoles. Their paths and forms hold secrets, so neither is logged or repeated.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use ring::hmac;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::access::Caller;
use super::body::MAX_SMALL_BYTES;
use super::error::{ApiError, Result};
use super::{Api, App, Role};
use crate::formats::console::{Form, UploadPath};
use crate::weather::{Protocol, StationId, time_zone};

/// The routes as they are documented. Their other spellings reach [`report`] as the router's fallback.
pub fn routes() -> OpenApiRouter<Arc<Api>> {
    OpenApiRouter::new().routes(routes!(wunderground)).routes(routes!(wslink)).routes(routes!(report))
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
async fn wunderground(api: App, request: Request) -> Result<Response> {
    report(api, request).await
}

/// WSLink's upload, from Bresser's and Garni's consoles
///
/// Values are metric.
#[utoipa::path(
    get, path = "/data/upload.php", tag = "consoles",
    params(
        ("wsid" = StationId, Query),
        ("wspw" = Option<String>, Query, description = "The station's upload key, where there are tokens."),
        ("datetime" = Option<String>, Query, example = "now", description = "Or YYYY-MM-DD hh:mm:ss, in the station's zone."),
        ("t1tem" = Option<String>, Query, example = "20.0", description = "One of the many fields."),
    ),
    responses((status = 200, description = "`OK`", body = String, content_type = "text/plain")),
)]
async fn wslink(api: App, request: Request) -> Result<Response> {
    report(api, request).await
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
pub async fn report(State(api): App, request: Request) -> Result<Response> {
    let (method, uri, headers) = (request.method().clone(), request.uri().clone(), request.headers().clone());
    let path = UploadPath::parse(uri.path()).filter(|_| matches!(method, Method::GET | Method::POST));
    let path = path.ok_or_else(ApiError::no_route)?;
    let body = api.read_body(request, MAX_SMALL_BYTES).await?;
    let form = Form::parse(&[path.glued.as_bytes(), uri.query().unwrap_or_default().as_bytes(), body.as_ref()]);
    let protocol = protocol(&method, &path, &form);
    let station = station(&api, protocol, &path, &form)?;
    let caller = Caller::identify(&api, &headers, path.key.as_deref().or(form.get("PASSWORD")).or(form.get("wspw")));
    match caller.may_write(&api, &station, protocol).await {
        Err(refusal) if refusal.status.is_client_error() => return Ok(wrong_key(protocol)),
        allowed => allowed?,
    }
    let batch = if protocol == Protocol::WsLink {
        let info = api.profile(&station).await?.and_then(|profile| profile.info);
        let zone = info.and_then(|info| info.timezone).as_deref().map(time_zone).transpose()?;
        form.wslink_time(zone.as_ref(), api.now()).map(|time| form.readings_at(&station, time))
    } else {
        form.readings(&station, api.now())
    };
    let batch = batch.map_err(|cause| api.turn_away(&station, protocol, cause))?;
    api.ingest(&Caller::Holder(Role::Write), protocol, batch).await?;
    Ok(if protocol == Protocol::Wunderground { "success" } else { "OK" }.into_response())
}

/// A console keeps its path when its owner changes its protocol, so the form says more than the path does.
fn protocol(method: &Method, path: &UploadPath<'_>, form: &Form<'_>) -> Protocol {
    if form.get("wsid").is_some() {
        Protocol::WsLink
    } else if form.get("ID").is_some() || (!path.is_report && form.get("PASSKEY").is_none()) {
        Protocol::Wunderground
    } else if method == Method::GET {
        Protocol::Ambient
    } else {
        Protocol::Ecowitt
    }
}

fn station(api: &Api, protocol: Protocol, path: &UploadPath<'_>, form: &Form<'_>) -> Result<StationId> {
    let maker = if protocol == Protocol::Ambient { "ambient" } else { "ecowitt" };
    let given = path.station.as_deref().or(form.get("wsid")).or(form.get("ID"));
    match (given, form.further_sensor(), form.get("PASSKEY").or(form.get("MAC"))) {
        (Some(hub), Some(sensor), _) => station_id(&format!("{hub}.{sensor}")),
        (Some(id), ..) => station_id(id),
        (None, _, Some(passkey)) => station_id(&format!("{maker}-{}", disguise(api, passkey))),
        _ if path.is_report => {
            Err(ApiError::bad_request("no PASSKEY names the console: use the path /data/report/{station}/"))
        }
        _ => Err(ApiError::bad_request("missing parameter ID (or wsid): set a station id")),
    }
}

fn wrong_key(protocol: Protocol) -> Response {
    let remedy = match protocol {
        Protocol::Ambient | Protocol::Ecowitt => "use the path /data/report/{station}/{key}",
        _ => "set it as the password",
    };
    let refusal = ApiError::new(StatusCode::UNAUTHORIZED, format!("the upload key is wrong or missing: {remedy}"));
    match protocol {
        Protocol::Wunderground => {
            refusal.with_body("INVALIDPASSWORDID|The password must be the station's upload key\n")
        }
        _ => refusal.into_response(),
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
