//! The dashboard's files, embedded in the binary. They hold no data, so they need no token.

use std::sync::{Arc, LazyLock};

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::access::{Caller, Role};
use super::error::Result;
use super::{Api, App};

/// Trusted types make the browser refuse any attempt to parse a string as markup. The sources of images come last,
/// so that a tile server can be added.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; base-uri 'none'; \
    form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; img-src 'self'";
const PAGE: &str = "dashboard/index.html";

macro_rules! embed {
    ($($path:literal,)*) => { &[$(($path, include_str!(concat!("../../", $path)))),*] };
}

/// Each is served at its path within the crate, except [`PAGE`], which is served at `/`.
static FILES: &[(&str, &str)] = embed![
    "dashboard/cluster/activity.js",
    "dashboard/cluster/cluster.css",
    "dashboard/cluster/grid.js",
    "dashboard/cluster/log.js",
    "dashboard/cluster/owners.js",
    "dashboard/cluster/sites.js",
    "dashboard/cluster/view.js",
    "dashboard/connection.js",
    "dashboard/icon.svg",
    "dashboard/index.html",
    "dashboard/lib/api.js",
    "dashboard/lib/chart.js",
    "dashboard/lib/dom.js",
    "dashboard/lib/download.js",
    "dashboard/lib/events.js",
    "dashboard/lib/flags.js",
    "dashboard/lib/format.js",
    "dashboard/lib/freshness.js",
    "dashboard/lib/measures.js",
    "dashboard/lib/repeat.js",
    "dashboard/lib/route.js",
    "dashboard/lib/units.js",
    "dashboard/lib/welcome.js",
    "dashboard/main.js",
    "dashboard/map/camera.js",
    "dashboard/map/gestures.js",
    "dashboard/map/land.js",
    "dashboard/map/looks.js",
    "dashboard/map/map.css",
    "dashboard/map/marks.js",
    "dashboard/map/picture.js",
    "dashboard/map/scale.js",
    "dashboard/map/spots.js",
    "dashboard/map/tiles.js",
    "dashboard/map/timeline.js",
    "dashboard/map/view.js",
    "dashboard/map/wash.js",
    "dashboard/station/buckets.js",
    "dashboard/station/climate.js",
    "dashboard/station/conditions.js",
    "dashboard/station/flags.js",
    "dashboard/station/history.js",
    "dashboard/station/panels.js",
    "dashboard/station/period.js",
    "dashboard/station/records.js",
    "dashboard/station/rose.js",
    "dashboard/station/station.css",
    "dashboard/station/upload.js",
    "dashboard/station/view.js",
    "dashboard/stations/row.js",
    "dashboard/stations/stations.css",
    "dashboard/stations/view.js",
    "dashboard/stations/visits.js",
    "dashboard/style.css",
    "vendor/d3-array/d3-array.min.js",
    "vendor/d3-geo/d3-geo.min.js",
    "vendor/topojson-client/topojson-client.min.js",
    "vendor/uplot/uPlot.iife.min.js",
    "vendor/uplot/uPlot.min.css",
    "vendor/world-atlas/countries-110m.json",
    "vendor/world-atlas/countries-50m.json",
];

/// One tag for all the files, so that an upgrade replaces them together.
static ETAG: LazyLock<String> = LazyLock::new(|| {
    let mut checksum = crc32fast::Hasher::new();
    FILES.iter().for_each(|(_, text)| checksum.update(text.as_bytes()));
    format!("\"{:08x}\"", checksum.finalize())
});

pub fn routes() -> Router<Arc<Api>> {
    let router = Router::new().route("/dashboard/map.json", get(base_map));
    FILES.iter().fold(router, |router, &(path, text)| {
        let route = if path == PAGE { "/".into() } else { format!("/{path}") };
        router.route(&route, get(async move |State(api): App, request: HeaderMap| file(&api, path, text, &request)))
    })
}

/// Unlike the files this needs a token, because a tile server's URL often holds a key.
async fn base_map(State(api): App, caller: Caller) -> Result<Json<Value>> {
    caller.require(Role::Read)?;
    let tiles = api.settings.map_tiles.as_ref().map(|tiles| &tiles.template);
    Ok(Json(json!({ "tiles": tiles, "credit": api.settings.map_credit })))
}

fn file(api: &Api, path: &str, text: &'static str, request: &HeaderMap) -> Response {
    let content_type = match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        Some("json") => "application/json",
        _ => "text/javascript; charset=utf-8",
    };
    let policy = match &api.settings.map_tiles {
        Some(tiles) => format!("{POLICY} {}", tiles.origin),
        None => POLICY.into(),
    };
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::ETAG, ETAG.as_str()),
        (header::CACHE_CONTROL, "no-cache"),
        (header::CONTENT_SECURITY_POLICY, policy.as_str()),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
    ];
    let held = request.get(header::IF_NONE_MATCH).and_then(|tags| tags.to_str().ok());
    if held.is_some_and(|tags| tags.contains(ETAG.as_str())) {
        return (StatusCode::NOT_MODIFIED, headers).into_response();
    }
    (headers, text).into_response()
}
