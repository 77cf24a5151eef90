//! For those who run a node: health, metrics, and the API's own description.

use std::sync::LazyLock;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Ref, ResponseBuilder};

use super::access::Caller;
use super::error::{ApiError, Result};
use super::{App, Role};
use crate::cluster::{Host, Status};
use crate::weather::DataType;

#[derive(OpenApi)]
#[openapi(
    info(title = "KillrWeather", description = "Records weather readings and answers questions about them."),
    components(schemas(ApiError, DataType)),
    // A node without tokens needs none.
    security((), ("token" = [])),
)]
pub struct Description;

/// Whether the process is alive
#[utoipa::path(
    get, path = "/healthz", tag = "operations", operation_id = "health", security(()),
    responses((status = 200, description = "It is.", body = String, content_type = "text/plain")),
)]
pub async fn health() -> &'static str {
    "ok\n"
}

/// Whether this node can serve every station right now
#[utoipa::path(
    get, path = "/readyz", tag = "operations", operation_id = "readiness", security(()),
    responses((status = 200, description = "It can; otherwise 503 says why not.", body = String, content_type = "text/plain")),
)]
pub async fn readiness(State(api): App) -> Result<&'static str> {
    match api.cluster().unready() {
        None => Ok("ready\n"),
        Some(cause) => Err(ApiError::unavailable(format!("this node is not ready: {cause}"))),
    }
}

/// This node's metrics, for Prometheus
#[utoipa::path(
    get, path = "/metrics", tag = "operations", operation_id = "metrics",
    responses((status = 200, description = "In the text format.", body = String, content_type = "text/plain")),
)]
pub async fn metrics(State(api): App, caller: Caller) -> Result<impl IntoResponse> {
    caller.require(Role::Read)?;
    let (metrics, state, host) = (&api.metrics, api.cluster().state(), api.cluster().host());
    for status in Status::ALL {
        let count = state.members.iter().filter(|member| member.status == status).count();
        metrics.members.with_label_values(&[status.name()]).set(count as i64);
    }
    metrics.incarnation.set(state.me().map_or(0, |me| me.incarnation.0));
    metrics.shards.set(host.as_ref().map_or(0, |host| host.served_shards().len()) as i64);
    metrics.active_stations.set(host.as_ref().map_or(0, |host| host.activity().active) as i64);
    metrics.cache_bytes.set(host.as_ref().map_or(0, |host| host.cache_bytes() + host.shards.shared.bytes()) as i64);
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics.render()))
}

/// This description
#[utoipa::path(
    get, path = "/openapi.json", tag = "operations", operation_id = "describeApi", security(()),
    responses((status = 200, description = "OpenAPI 3.1.", body = Object)),
)]
pub async fn description() -> impl IntoResponse {
    static JSON: LazyLock<String> = LazyLock::new(describe);
    ([(header::CONTENT_TYPE, "application/json")], JSON.as_str())
}

/// What the handlers declare, plus what holds for all of them.
fn describe() -> String {
    let mut api = super::routes().into_openapi();
    api.info.license = None;
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    api.components.get_or_insert_default().add_security_scheme("token", bearer);
    for path in api.paths.paths.values_mut() {
        // One handler may serve two methods, but each operation needs an id of its own.
        if let Some((get, post)) = path.get.as_ref().zip(path.post.as_mut())
            && get.operation_id == post.operation_id
        {
            post.operation_id.get_or_insert_default().push_str("ByPost");
        }
    }
    let paths = api.paths.paths.values_mut();
    for operation in paths.flat_map(|path| [&mut path.get, &mut path.post, &mut path.put, &mut path.delete]).flatten() {
        for (statuses, meaning) in [
            ("4XX", "The request is refused. Sending it again will not help."),
            ("5XX", "With 503, send it again after Retry-After. With 500, stored data is damaged."),
        ] {
            let error = Content::new(Some(Ref::from_schema_name("Error")));
            let response = ResponseBuilder::new().description(meaning).content("application/json", error).build();
            operation.responses.responses.entry(statuses.into()).or_insert(response.into());
        }
    }
    api.to_json().unwrap_or_default()
}
