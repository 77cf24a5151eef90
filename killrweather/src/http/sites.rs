//! Links to other sites: how ours are doing, the route that theirs call, and moving a station's home.

use axum::extract::{Request, State};
use axum::http::{Uri, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use serde::Deserialize;
use utoipa::ToSchema;

use super::access::Caller;
use super::body::MAX_SMALL_BYTES;
use super::error::{ApiError, Result};
use super::params::{Params, Station};
use super::stations::Description;
use super::{Api, App, Role, parse_pool};
use crate::formats::json;
use crate::station::Command;
use crate::streams::sites::{Status, wire};
use crate::weather::StationId;

/// This site's name, and the state of each link that it runs
///
/// `caughtUp` vouches for all that was acknowledged before the request, so the reply may take up to two seconds.
#[utoipa::path(
    get, path = "/v1/sites", tag = "streams", operation_id = "getSites",
    responses((status = 200, description = "For the whole cluster.", body = Status)),
)]
pub async fn status(State(api): App, caller: Caller, uri: Uri) -> Result<Json<Status>> {
    caller.require(Role::Read)?;
    Params::only(&[], &uri)?;
    Ok(Json(api.streams.sites.status().await?))
}

/// Only other sites call this, so the API's description leaves it out.
pub fn exchange_route() -> Router<std::sync::Arc<Api>> {
    Router::new().route(&format!("/{}", wire::PATH.join("/")), axum::routing::post(exchange))
}

async fn exchange(State(api): App, caller: Caller, request: Request) -> Result<Response> {
    caller.require(Role::Read)?;
    let body = api.read_body(request, wire::MAX_BYTES).await?;
    let (call, _body) = parse_pool::parse(body, wire::decode::<wire::Call>).await?;
    let call = call?;
    caller.require(match call.power() {
        wire::Power::Read => Role::Read,
        wire::Power::Write => Role::Write,
        wire::Power::Delete => Role::Admin,
    })?;
    call.validate()?;
    let answer = api.stop.run_until_cancelled(api.streams.sites.exchange.answer(call)).await;
    let answer = answer.ok_or_else(|| ApiError::unavailable("this node is stopping: try again shortly"))??;
    let bytes = api.replies.hold(parse_pool::run(move || wire::encode(&answer)).await?)?;
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], bytes).into_response())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewHome {
    #[schema(pattern = "^[A-Za-z0-9._:-]{1,64}$", example = "centre")]
    home: String,
    /// At the old home: the station's id at the new one, if a link gave it a prefix.
    id: Option<StationId>,
}

/// Move a station's home
///
/// For when its site is gone for good. Send it to the new home, with that site's own name.
#[utoipa::path(
    put, path = "/v1/stations/{id}/home", tag = "stations", operation_id = "moveHome", params(Station),
    request_body = NewHome,
    responses((status = 200, description = "The station.", body = Description)),
)]
pub async fn move_home(State(api): App, caller: Caller, Station(id): Station, request: Request) -> Result<Response> {
    caller.require(Role::Admin)?;
    Params::only(&[], request.uri())?;
    let body = api.read_body(request, MAX_SMALL_BYTES).await?;
    let malformed = |error| json::malformed(&error, r#"send {"home": "SITE"}"#);
    let fields: serde_json::Map<_, _> = serde_json::from_slice(json::without_bom(body.as_ref())).map_err(malformed)?;
    let NewHome { home, id: id_there } = serde_json::from_value(fields.into()).map_err(malformed)?;
    api.entry(id.clone(), Command::MoveHome(Box::new((home.parse()?, id_there.unwrap_or(id))))).await
}
