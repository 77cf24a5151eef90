//! How the work with the MQTT broker is going.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;

use super::access::Caller;
use super::error::{ApiError, Result};
use super::{App, Role};
use crate::streams::mqtt::Status;

/// The connection to the MQTT broker, its latest refusals, and the radio devices heard
#[utoipa::path(
    get, path = "/v1/mqtt", tag = "streams", operation_id = "getMqtt",
    responses((status = 200, description = "For the whole cluster.", body = Status)),
)]
pub async fn status(State(api): App, caller: Caller) -> Result<Json<Status>> {
    caller.require(Role::Read)?;
    let off = || ApiError::new(StatusCode::NOT_FOUND, "this node has no MQTT broker: start every node with --mqtt");
    Ok(Json(api.streams.mqtt.as_ref().ok_or_else(off)?.status().await?))
}
