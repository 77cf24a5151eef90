//! The dashboard's files, embedded in the binary. They hold no data, so they need no token.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use super::Api;

/// Trusted types make the browser refuse any attempt to parse a string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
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
    "dashboard/cluster/view.js",
    "dashboard/connection.js",
    "dashboard/icon.svg",
    "dashboard/index.html",
    "dashboard/lib/api.js",
    "dashboard/lib/chart.js",
    "dashboard/lib/dom.js",
    "dashboard/lib/events.js",
    "dashboard/lib/format.js",
    "dashboard/lib/freshness.js",
    "dashboard/lib/measures.js",
    "dashboard/lib/repeat.js",
    "dashboard/lib/route.js",
    "dashboard/lib/welcome.js",
    "dashboard/main.js",
    "dashboard/station/buckets.js",
    "dashboard/station/conditions.js",
    "dashboard/station/history.js",
    "dashboard/station/panels.js",
    "dashboard/station/period.js",
    "dashboard/station/rose.js",
    "dashboard/station/station.css",
    "dashboard/station/upload.js",
    "dashboard/station/view.js",
    "dashboard/stations/stations.css",
    "dashboard/stations/view.js",
    "dashboard/style.css",
    "vendor/uplot/uPlot.iife.min.js",
    "vendor/uplot/uPlot.min.css",
];

/// One tag for all the files, so that an upgrade replaces them together.
static ETAG: LazyLock<String> = LazyLock::new(|| {
    let mut checksum = crc32fast::Hasher::new();
    FILES.iter().for_each(|(_, text)| checksum.update(text.as_bytes()));
    format!("\"{:08x}\"", checksum.finalize())
});

pub fn routes() -> Router<Arc<Api>> {
    FILES.iter().fold(Router::new(), |router, &(path, text)| {
        let route = if path == PAGE { "/".into() } else { format!("/{path}") };
        router.route(&route, get(async move |request: HeaderMap| file(path, text, &request)))
    })
}

fn file(path: &str, text: &'static str, request: &HeaderMap) -> Response {
    let content_type = match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::ETAG, ETAG.as_str()),
        (header::CACHE_CONTROL, "no-cache"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
    ];
    let held = request.get(header::IF_NONE_MATCH).and_then(|tags| tags.to_str().ok());
    if held.is_some_and(|tags| tags.contains(ETAG.as_str())) {
        return (StatusCode::NOT_MODIFIED, headers).into_response();
    }
    (headers, text).into_response()
}
