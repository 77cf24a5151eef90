//! Gives the stations their names, positions and zones, without changing an entry that exists.

use std::sync::Arc;

use reqwest::StatusCode;
use reqwest::header::{HeaderName, IF_MATCH, IF_NONE_MATCH};
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::transport::Reply;
use super::{Client, FIRST_BACKOFF, attempt, back_off, protocol};
use crate::place::Place;

const MAX_REQUESTS_IN_FLIGHT: u32 = 16;

/// The cluster checks each condition and writes in one step, so an edit by someone else cannot slip in between.
const CONDITIONS: [(HeaderName, &str); 2] = [
    // There is no such station.
    (IF_NONE_MATCH, "*"),
    // Readings have brought it into being, but nobody has written its entry.
    (IF_MATCH, "\"0\""),
];

impl Client {
    /// Registers stations 1 to `stations`. It waits for the cluster, and gives up with a warning if that refuses.
    pub async fn register(self: &Arc<Self>, stations: u32) {
        let mut tasks = JoinSet::new();
        for first in 1..=MAX_REQUESTS_IN_FLIGHT {
            let client = self.clone();
            tasks.spawn(async move {
                let mut registered = 0;
                for station in (first..=stations).step_by(MAX_REQUESTS_IN_FLIGHT as usize) {
                    registered += u32::from(client.register_one(station).await?);
                }
                Ok(registered)
            });
        }
        match tasks.join_all().await.into_iter().sum::<Result<u32, String>>() {
            Ok(registered) if registered == stations => info!("Stations registered: {registered}"),
            Ok(registered) => {
                info!("Stations registered: {registered}. The other {} keep their entries", stations - registered)
            }
            Err(reason) => warn!("The stations cannot be registered, so a map will not show them: {reason}"),
        }
    }

    /// False if the station has an entry already.
    async fn register_one(&self, station: u32) -> Result<bool, String> {
        for condition in CONDITIONS {
            let reply = self.put_entry(station, condition).await;
            match reply.status {
                StatusCode::PRECONDITION_FAILED => {}
                status if status.is_success() => return Ok(true),
                _ => return Err(protocol::reason(&reply)),
            }
        }
        Ok(false)
    }

    /// Tries until some node gives an answer other than "busy".
    async fn put_entry(&self, station: u32, condition: (HeaderName, &str)) -> Reply {
        let (route, entry) = (format!("/v1/stations/{station}"), Place::of(station).entry());
        let mut backoff = FIRST_BACKOFF;
        loop {
            if let Some(node) = self.owners().await.usable(station).or_else(|| self.nodes.choose(station as usize)) {
                let request = self.transport.put(&node.endpoint, &route, condition.clone(), entry.clone());
                match attempt(&node, request).await {
                    Ok(reply) if !protocol::is_busy(&reply) => return reply,
                    _ => {}
                }
            }
            back_off(&mut backoff).await;
        }
    }
}
