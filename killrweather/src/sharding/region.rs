//! A node's way to reach any entity or shard: it sends each request to the shard's owner, and waits out moves.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::Serialize;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use super::message::{Message, encode_call};
use super::{ASK_TIMEOUT, Entity, Failure, Request, ShardHost, ShardRequest};
use crate::cluster::{Cluster, LinkError, Route};
use crate::metrics::Metrics;
use crate::store::{Shard, StoreError};

/// The pause before a request is sent again doubles from this...
const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(5);
/// ...up to this.
const LONGEST_RETRY_PAUSE: Duration = Duration::from_millis(50);
/// Nobody waits for a [`Region::tell`], so nothing else would limit them.
const MAX_TELLS_IN_FLIGHT: usize = 256;

/// The router of one node. It keeps no requests of its own: each caller's future holds its request until it is answered.
pub struct Region<E: Entity> {
    cluster: Arc<Cluster<ShardHost<E>>>,
    metrics: Arc<Metrics>,
    tells: TaskTracker,
    tell_permits: Arc<Semaphore>,
}

fn needs_retry<T>(outcome: &Result<T, Failure>) -> bool {
    matches!(outcome, Err(Failure::Again(_)))
}

impl<E: Entity> Region<E> {
    pub fn new(cluster: Arc<Cluster<ShardHost<E>>>, metrics: Arc<Metrics>) -> Arc<Self> {
        let tell_permits = Arc::new(Semaphore::new(MAX_TELLS_IN_FLIGHT));
        Arc::new(Self { cluster, metrics, tells: TaskTracker::new(), tell_permits })
    }

    pub fn cluster(&self) -> &Arc<Cluster<ShardHost<E>>> {
        &self.cluster
    }

    /// All of the cluster's, in order.
    pub fn shards(&self) -> Vec<Shard> {
        (0..self.cluster.store().identity().shards).map(Shard).collect()
    }

    /// This node's host, if it serves `shard`. Work that must run once in the cluster goes with a shard.
    pub fn host_serving(&self, shard: Shard) -> Option<Arc<ShardHost<E>>> {
        self.cluster.host().filter(|host| host.shards.is_serving(shard))
    }

    /// Saves a setting through this node, trying for up to [`ASK_TIMEOUT`].
    pub async fn put_setting(&self, key: &str, value: &impl Serialize) -> Result<(), Failure> {
        let persist = async {
            loop {
                if let Some(host) = self.cluster.host() {
                    match host.shards.put_setting(None, key, value).await {
                        Err(Failure::Again(_)) => {}
                        outcome => return outcome,
                    }
                }
                sleep(LONGEST_RETRY_PAUSE).await;
            }
        };
        let late = |_| Failure::Unavailable("this node cannot write to the store: send the request again".into());
        timeout(ASK_TIMEOUT, persist).await.map_err(late)?
    }

    /// Sends a request without waiting for its outcome. It is dropped if too many are on their way.
    pub fn tell(self: &Arc<Self>, request: Request<E>) {
        if let Ok(permit) = self.tell_permits.clone().try_acquire_owned() {
            let region = self.clone();
            self.tells.spawn(async move { (region.ask_all(&[request]).await, permit) });
        }
    }

    /// Waits for what was told to arrive.
    pub async fn finish_telling(&self) {
        self.tells.close();
        self.tells.wait().await;
    }

    /// Ids in order, from the store's list, which changes in the same commit as the entities.
    pub async fn list(&self, after: Option<&E::Id>, search: &str, limit: usize) -> Result<Vec<E::Id>, Failure> {
        let deadline = Instant::now() + ASK_TIMEOUT;
        loop {
            match self.cluster.store().list_entities(after.map_or("", E::Id::as_ref), search, limit).await {
                Err(StoreError::Unavailable(_)) if Instant::now() < deadline => sleep(LONGEST_RETRY_PAUSE).await,
                listed => return Ok(listed?.iter().filter_map(|key| key.parse().ok()).collect()),
            }
        }
    }

    /// Asks each of `shards` the same. The replies are in the same order; if one is missing, the whole fails.
    pub async fn ask_shards(&self, shards: &[Shard], query: &E::ShardQuery) -> Result<Vec<E::ShardReply>, Failure> {
        let requests: Vec<_> = shards.iter().map(|&shard| ShardRequest::<E> { shard, query: query.clone() }).collect();
        self.ask_all(&requests).await.into_iter().collect()
    }

    /// Sends many requests at once, with one message to each owner, and sends each again until it has an answer or
    /// [`ASK_TIMEOUT`] has passed. The outcomes are in the same order, and none is [`Failure::Again`].
    pub async fn ask_all<M: Message<E>>(&self, requests: &[M]) -> Vec<Result<M::Reply, Failure>> {
        let mut outcomes = vec![Err(Failure::Again("the shard's owner did not answer".into())); requests.len()];
        let retry = async {
            let mut pause = FIRST_RETRY_PAUSE;
            while !self.attempt(requests, &mut outcomes).await {
                self.cluster.refresh_routes();
                sleep(pause).await;
                pause = (pause * 2).min(LONGEST_RETRY_PAUSE);
            }
        };
        if timeout(ASK_TIMEOUT, retry).await.is_err() {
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
    async fn attempt<M: Message<E>>(&self, requests: &[M], outcomes: &mut [Result<M::Reply, Failure>]) -> bool {
        match (requests, &mut *outcomes) {
            // Most calls are for one entity, which needs no sorting by owner.
            ([request], [outcome]) => match self.route(request) {
                Some(route) => self.send(&route, &[request]).await.into_iter().for_each(|answer| *outcome = answer),
                None => *outcome = Err(Failure::MOVING),
            },
            _ => Box::pin(self.attempt_by_owner(requests, outcomes)).await,
        }
        !outcomes.iter().any(needs_retry)
    }

    fn route(&self, request: &impl Message<E>) -> Option<Route<ShardHost<E>>> {
        self.cluster.route(request.shard(self.cluster.store().identity().shards))
    }

    async fn attempt_by_owner<M: Message<E>>(&self, requests: &[M], outcomes: &mut [Result<M::Reply, Failure>]) {
        let mut groups: Vec<(Route<ShardHost<E>>, Vec<usize>)> = Vec::new();
        for (place, outcome) in outcomes.iter_mut().enumerate() {
            if !needs_retry(outcome) {
                continue;
            }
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

    async fn send<M: Message<E>>(
        &self,
        route: &Route<ShardHost<E>>,
        requests: &[&M],
    ) -> Vec<Result<M::Reply, Failure>> {
        let link = match route {
            Route::Local(host) => return M::deliver(host, requests).await,
            Route::Remote(link) => link,
        };
        self.metrics.forwards.inc_by(requests.len() as u64);
        let failure = match link.call(encode_call(requests)).await {
            // With an empty or unreadable reply, the requests keep their outcome and are sent again.
            Ok(reply) => return postcard::from_bytes(&reply).unwrap_or_default(),
            Err(LinkError::Down) => Failure::Again("the shard's owner is unreachable".into()),
            Err(LinkError::Busy) => Failure::BEHIND,
        };
        vec![Err(failure); requests.len()]
    }
}
