//! A node's door to all stations: sends each request to its shard's owner, and waits out moves.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use super::{ASK_TIMEOUT, Failure, Outcome, Request, ShardHost, StationHandle};
use crate::cluster::{Cluster, LinkError, Route};
use crate::metrics::Metrics;
use crate::store::{StoreError, format};
use crate::weather::StationId;

const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_millis(50);
const MAX_TELLS_IN_FLIGHT: usize = 256;

pub struct Region {
    cluster: Arc<Cluster<ShardHost>>,
    metrics: Arc<Metrics>,
    tells: TaskTracker,
    tell_room: Arc<Semaphore>,
}

fn is_open(outcome: &Outcome) -> bool {
    matches!(outcome, Err(Failure::Again(_)))
}

impl Region {
    pub fn new(cluster: Arc<Cluster<ShardHost>>, metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            metrics,
            tells: TaskTracker::new(),
            tell_room: Arc::new(Semaphore::new(MAX_TELLS_IN_FLIGHT)),
        })
    }

    pub fn cluster(&self) -> &Arc<Cluster<ShardHost>> {
        &self.cluster
    }

    pub fn station(self: &Arc<Self>, id: StationId) -> StationHandle<'_> {
        StationHandle::new(self, id)
    }

    /// Sends a request without waiting for its outcome. It is dropped if too many are on their way.
    pub(super) fn tell(self: &Arc<Self>, request: Request) {
        if let Ok(room) = self.tell_room.clone().try_acquire_owned() {
            let region = self.clone();
            self.tells.spawn(async move { (region.ask_all(&[request]).await, room) });
        }
    }

    /// Waits for what was told to arrive.
    pub async fn finish_telling(&self) {
        self.tells.close();
        self.tells.wait().await;
    }

    /// Ids in order, from the store's list, which changes in the same commit as the stations.
    pub async fn list_stations(
        &self,
        after: Option<&StationId>,
        search: &str,
        limit: usize,
    ) -> Result<Vec<StationId>, Failure> {
        let deadline = Instant::now() + ASK_TIMEOUT;
        loop {
            match self.cluster.store().list_stations(after.map_or("", StationId::as_str), search, limit).await {
                Err(StoreError::Unavailable(_)) if Instant::now() < deadline => sleep(LONGEST_RETRY_PAUSE).await,
                listed => return Ok(listed?),
            }
        }
    }

    /// Asks many stations at once, with one message to each owner. The outcomes are in the same order,
    /// and none is [`Failure::Again`].
    pub async fn ask_all(&self, requests: &[Request]) -> Vec<Outcome> {
        let mut outcomes = vec![Err(Failure::Again("the station's owner did not answer".into())); requests.len()];
        let persist = async {
            let mut pause = FIRST_RETRY_PAUSE;
            while !self.attempt(requests, &mut outcomes).await {
                self.cluster.look_again();
                sleep(pause).await;
                pause = (pause * 2).min(LONGEST_RETRY_PAUSE);
            }
        };
        if timeout(ASK_TIMEOUT, persist).await.is_err() {
            for outcome in &mut outcomes {
                if let Err(Failure::Again(cause)) = outcome {
                    let waited = ASK_TIMEOUT.as_secs();
                    *outcome = Err(Failure::Unavailable(format!("{cause}, after {waited} s: send the request again")));
                }
            }
        }
        outcomes
    }

    /// Tries the requests that have no final outcome yet. True if all have one afterwards.
    async fn attempt(&self, requests: &[Request], outcomes: &mut [Outcome]) -> bool {
        match (requests, &mut *outcomes) {
            // Most calls are for one station, which needs no sorting by owner.
            ([request], [outcome]) => match self.route(request) {
                Some(route) => self.send(&route, &[request]).await.into_iter().for_each(|answer| *outcome = answer),
                None => *outcome = Err(Failure::MOVING),
            },
            _ => Box::pin(self.attempt_by_owner(requests, outcomes)).await,
        }
        !outcomes.iter().any(is_open)
    }

    fn route(&self, request: &Request) -> Option<Route<ShardHost>> {
        self.cluster.route(self.cluster.shard_of(request.station.as_str()))
    }

    async fn attempt_by_owner(&self, requests: &[Request], outcomes: &mut [Outcome]) {
        let mut groups: Vec<(Route<ShardHost>, Vec<usize>)> = Vec::new();
        for (place, outcome) in outcomes.iter_mut().enumerate().filter(|(_, outcome)| is_open(outcome)) {
            let Some(route) = self.route(&requests[place]) else {
                *outcome = Err(Failure::MOVING);
                continue;
            };
            match groups.iter_mut().find(|(known, _)| *known == route) {
                Some((_, places)) => places.push(place),
                None => groups.push((route, vec![place])),
            }
        }
        // Peers get their share first, so that they work while we do ours.
        groups.sort_by_key(|(route, _)| matches!(route, Route::Local(_)));
        let answers = join_all(groups.iter().map(|(route, places)| async move {
            self.send(route, &places.iter().map(|&place| &requests[place]).collect::<Vec<_>>()).await
        }));
        for (answers, (_, places)) in answers.await.into_iter().zip(&groups) {
            places.iter().zip(answers).for_each(|(&place, answer)| outcomes[place] = answer);
        }
    }

    async fn send(&self, route: &Route<ShardHost>, requests: &[&Request]) -> Vec<Outcome> {
        let link = match route {
            Route::Local(host) => return host.execute(requests).await,
            Route::Remote(link) => link,
        };
        self.metrics.forwards.inc_by(requests.len() as u64);
        let failure = match link.call(format::message(requests)).await {
            // An empty or unreadable reply leaves the requests open.
            Ok(reply) => return postcard::from_bytes(&reply).unwrap_or_default(),
            Err(LinkError::Down) => Failure::Again("the station's owner is unreachable".into()),
            Err(LinkError::Busy) => Failure::BEHIND,
        };
        vec![Err(failure); requests.len()]
    }
}
