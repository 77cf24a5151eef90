//! Readings as they are stored.

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::access::Caller;
use super::error::Result;
use super::params::{Params, UnitsParam};
use super::sse::{Frames, HEARTBEAT_INTERVAL};
use super::{App, Role};

pub const MAX_SUBSCRIBERS: i64 = 512;

/// Follow readings as they are stored
///
/// Server-sent events, for stations on any node. Each unnamed event is a reading, with `station`, `time`,
/// `type` and `value`. A subscriber that falls behind gets a `missed` event, with a `cause`, and goes on
/// from later readings. To miss nothing, use `/v1/events`.
#[utoipa::path(
    get, path = "/v1/live", tag = "streams", operation_id = "followReadings",
    params(
        ("station" = Option<String>, Query, example = "62,63", description = "Ids, with commas or repeated. Without it, all."),
        ("type" = Option<String>, Query, example = "temperature", description = "Types, written like `station`."),
        UnitsParam,
    ),
    responses((status = 200, description = "An endless stream.", body = String, content_type = "text/event-stream")),
)]
pub async fn live(State(api): App, caller: Caller, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params = Params::with_lists(&["station", "type", "units"], &["station", "type"], &uri)?;
    let (stations, types) = (params.list("station", str::parse)?, params.list("type", str::parse)?);
    let units = params.units()?;
    let admission = api.subscribers.admit()?;
    let subscription = api.streams.live.subscribe(stations, types).await?;
    let readings = stream::unfold(subscription, move |mut subscription| async move {
        let mut frames = Frames::default();
        match timeout(HEARTBEAT_INTERVAL, subscription.next()).await {
            Ok(Ok(readings)) => readings.into_iter().for_each(|reading| frames.data(&reading.in_units(units))),
            Ok(Err(missed)) => frames.name("missed").data(&missed),
            Err(_) => frames = Frames::heartbeat(),
        }
        Some((frames, subscription))
    });
    Ok(admission.respond(&api, stream::iter([Frames::heartbeat()]).chain(readings)))
}
