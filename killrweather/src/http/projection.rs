//! The SQL projection: how far behind it is, and the orders that it takes.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;

use super::access::Caller;
use super::error::{ApiError, Result};
use super::{Api, App, Role};
use crate::streams::projection::{Projection, Status};

fn projection<'a>(api: &'a Api, caller: &Caller, role: Role) -> Result<&'a Projection> {
    caller.require(role)?;
    let off =
        || ApiError::new(StatusCode::NOT_FOUND, "this node keeps no projection: start every node with --project-to");
    api.streams.projection.as_deref().ok_or_else(off)
}

/// How far behind the SQL tables are
///
/// When `lag` and `rebuilding` are 0, they show every write that was acknowledged before this request.
#[utoipa::path(
    get, path = "/v1/projection", tag = "streams", operation_id = "getProjection",
    responses((status = 200, description = "For the whole cluster.", body = Status)),
)]
pub async fn status(State(api): App, caller: Caller) -> Result<Json<Status>> {
    Ok(Json(projection(&api, &caller, Role::Read)?.status().await?))
}

/// Stop writing the SQL tables, on every node, until told to resume
#[utoipa::path(
    post, path = "/v1/projection/pause", tag = "streams", operation_id = "pauseProjection",
    responses((status = 200, description = "No later write will reach the tables.", body = Status)),
)]
pub async fn pause(State(api): App, caller: Caller) -> Result<Json<Status>> {
    projection(&api, &caller, Role::Admin)?.set_paused(true).await?;
    status(State(api), caller).await
}

/// Go on writing the SQL tables
#[utoipa::path(
    post, path = "/v1/projection/resume", tag = "streams", operation_id = "resumeProjection",
    responses((status = 200, description = "It will catch up.", body = Status)),
)]
pub async fn resume(State(api): App, caller: Caller) -> Result<Json<Status>> {
    projection(&api, &caller, Role::Admin)?.set_paused(false).await?;
    status(State(api), caller).await
}

/// Work every row of the SQL tables out again
///
/// Rows are replaced in place, so the tables stay usable. A paused projection waits until it is resumed.
#[utoipa::path(
    post, path = "/v1/projection/rebuild", tag = "streams", operation_id = "rebuildProjection",
    responses((status = 200, description = "It is done when `rebuilding` is 0.", body = Status)),
)]
pub async fn rebuild(State(api): App, caller: Caller) -> Result<Json<Status>> {
    projection(&api, &caller, Role::Admin)?.rebuild().await?;
    status(State(api), caller).await
}
