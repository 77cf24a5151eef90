//! The cluster: its members, its changes, and leaving it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::sse::{Event, Sse};
use futures_util::{Stream, StreamExt, stream};
use serde::Serialize;
use serde_json::json;
use tokio::time::{MissedTickBehavior, interval};

use super::access::Caller;
use super::error::{ApiError, Result};
use super::{Api, App, Role};
use crate::cluster::ClusterState;

const ACTIVITY_INTERVAL: Duration = Duration::from_secs(1);
/// A node that has only just started needs a moment for its first view of the store.
const FIRST_VIEW_TIMEOUT: Duration = Duration::from_secs(2);

async fn first_state(api: &Api) -> Result<Arc<ClusterState>> {
    let mut states = api.cluster().watch_state();
    match tokio::time::timeout(FIRST_VIEW_TIMEOUT, states.wait_for(|state| state.me().is_some())).await {
        Ok(Ok(state)) => Ok(state.clone()),
        _ => Err(ApiError::unavailable("this node is joining the cluster: try again shortly")),
    }
}

/// The members and their shards
#[utoipa::path(
    get, path = "/v1/cluster", tag = "cluster", operation_id = "getCluster",
    responses((status = 200, description = "As this node sees it.", body = ClusterState)),
)]
pub async fn state(State(api): App, caller: Caller) -> Result<Json<Arc<ClusterState>>> {
    caller.require(Role::Read)?;
    first_state(&api).await.map(Json)
}

/// Follow the cluster's changes
///
/// Server-sent events. `state` has the body of `/v1/cluster`, and comes first and after every change.
/// The changes are `joined`, `leaving`, `left`, `unreachable`, `reachable`, `aside`, `down` and `coordinator`,
/// each with an `address`, and `moved`, with `from`, `to` and `shards`. `activity` comes every second, with
/// the readings that each member has `stored` since it started and its `active` stations.
#[utoipa::path(
    get, path = "/v1/cluster/events", tag = "cluster", operation_id = "followCluster",
    responses((status = 200, description = "An endless stream.", body = String, content_type = "text/event-stream")),
)]
pub async fn events(State(api): App, caller: Caller) -> Result<Sse<impl Stream<Item = Result<Event, Infallible>>>> {
    caller.require(Role::Read)?;
    first_state(&api).await?;
    let (changes, mut states) = (api.cluster().subscribe(), api.cluster().watch_state());
    let first = event("state", &*states.borrow_and_update());
    let mut ticks = interval(ACTIVITY_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let stopped = api.stop.clone().cancelled_owned();
    let later = stream::unfold((api, changes, states, ticks), |(api, mut changes, mut states, mut ticks)| async move {
        let next = tokio::select! {
            biased;
            // A follower that lags loses changes, but the state that follows is whole.
            Ok(change) = changes.recv() => {
                let change = json!(change);
                event(change["event"].as_str().unwrap_or_default(), &change)
            }
            Ok(()) = states.changed() => event("state", &*states.borrow_and_update()),
            _ = ticks.tick() => {
                let members = api.cluster().activity().into_iter();
                let members = members.map(|(member, it)| json!({"incarnation": member, "stored": it.stored, "active": it.active}));
                event("activity", &json!({"members": members.collect::<Vec<_>>()}))
            }
        };
        Some((next, (api, changes, states, ticks)))
    });
    Ok(Sse::new(stream::iter([first]).chain(later).map(Ok).take_until(stopped)))
}

fn event(name: &str, data: &impl Serialize) -> Event {
    Event::default().event(name).data(serde_json::to_string(data).unwrap_or_default())
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct Leaving {
    /// This node's address.
    leaving: String,
}

/// Make this node hand its shards over and stop
#[utoipa::path(
    post, path = "/v1/cluster/leave", tag = "cluster", operation_id = "leaveCluster",
    responses((status = 202, description = "It has begun to leave.", body = Leaving)),
)]
pub async fn leave(State(api): App, caller: Caller) -> Result<(StatusCode, Json<Leaving>)> {
    caller.require(Role::Admin)?;
    api.stop.cancel();
    Ok((StatusCode::ACCEPTED, Json(Leaving { leaving: api.cluster().state().node.clone() })))
}
