//! The cluster client: delivers the backlog to whichever nodes will take it.
//!
//! A reading leaves the backlog only when a node has acknowledged it or refused it for good. After
//! anything else it is sent again, which the cluster makes harmless. Load is spread over the endpoints that
//! the user gave, and learned nodes serve for failover. With `--direct`, a station's owner comes before both.

mod endpoint;
mod nodes;
mod owners;
mod protocol;
mod registry;
mod transport;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::warn;

pub use self::endpoint::Endpoint;
use self::nodes::{Node, Nodes};
use self::owners::Owners;
use self::protocol::{Request, Verdict};
use self::transport::Reply;
pub use self::transport::Transport;
use crate::backlog::Backlog;
use crate::cli::Options;
use crate::reading::Reading;
use crate::stats::Stats;
use crate::throttle::Throttle;

/// Writes in flight at once, unless there are more endpoints than this.
const MAX_LANES: usize = 64;
/// Few, so that batches fill.
const BATCH_LANES_PER_ENDPOINT: usize = 4;
/// Readings of history in one request, unless `--batch` says otherwise.
const HISTORY_BATCH: usize = 2600;
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// For a busy node that sends no `Retry-After`.
const DEFAULT_REST: Duration = Duration::from_millis(500);
/// Busy nodes, and refusals, are logged this often at most. All are counted.
const WARNING_PERIOD: Duration = Duration::from_secs(3);

/// A multiple of the endpoints, so that station n, in lane n mod lanes, has endpoint n mod endpoints as home.
pub fn lane_count(endpoints: usize, batch: Option<usize>) -> usize {
    let most = if batch.is_some() { BATCH_LANES_PER_ENDPOINT } else { MAX_LANES };
    endpoints * (MAX_LANES / endpoints).clamp(1, most)
}

pub struct Client {
    transport: Arc<Transport>,
    nodes: Nodes,
    lanes: usize,
    batch: Option<usize>,
    is_direct: bool,
    backlog: Arc<Backlog>,
    stats: Arc<Stats>,
    retry_warnings: Throttle,
    refusal_warnings: Throttle,
}

impl Client {
    pub fn new(
        transport: Transport,
        endpoints: Vec<Endpoint>,
        options: &Options,
        backlog: Arc<Backlog>,
        stats: Arc<Stats>,
    ) -> Arc<Self> {
        Arc::new(Self {
            transport: Arc::new(transport),
            lanes: lane_count(endpoints.len(), options.batch),
            nodes: Nodes::new(endpoints),
            batch: options.batch,
            is_direct: options.direct,
            backlog,
            stats,
            retry_warnings: Throttle::new(WARNING_PERIOD),
            refusal_warnings: Throttle::new(WARNING_PERIOD),
        })
    }

    /// How many nodes are available, and how many are known.
    pub fn node_counts(&self) -> (usize, usize) {
        let nodes = self.nodes.all();
        (nodes.iter().filter(|node| node.is_ready()).count(), nodes.len())
    }

    /// Starts the senders and the watcher. One ends only when it is pointless to go on.
    pub fn start(self: &Arc<Self>) -> JoinSet<Result<Infallible>> {
        let mut tasks = JoinSet::new();
        let client = self.clone();
        tasks.spawn(async move { client.nodes.watch(&client.transport).await });
        for lane in 0..self.lanes {
            tasks.spawn(self.clone().serve_lane(lane));
        }
        tasks
    }

    async fn serve_lane(self: Arc<Self>, lane: usize) -> Result<Infallible> {
        let mut batch_size = self.batch.unwrap_or(HISTORY_BATCH);
        let mut backoff = FIRST_BACKOFF;
        let is_batched = |is_history| is_history || self.batch.is_some();
        loop {
            let readings = self.backlog.oldest(lane, |is_history| if is_batched(is_history) { batch_size } else { 1 });
            let mut readings = readings.await;
            // The oldest reading decides where this request goes, and those for other owners wait for the next.
            let owners = self.owners().await;
            let (considered, first) = (readings.len(), readings[0].station);
            let is_included = |reading: &Reading| owners.is_same(reading.station, first);
            readings.retain(is_included);
            let request = if is_batched(readings[0].is_history) {
                Request::Batch(&readings)
            } else {
                Request::Classic(&readings[0])
            };
            let Some(node) = owners.usable(first).or_else(|| self.nodes.choose(lane)) else {
                back_off(&mut backoff).await;
                continue;
            };
            let began = Instant::now();
            let refused = match self.send(&node, request).await {
                Verdict::Stored => 0,
                Verdict::Refused { count, reason } => {
                    if self.refusal_warnings.admits() {
                        warn!("{} refused {count} of {} readings for good: {reason}", node.endpoint, readings.len());
                    }
                    count
                }
                Verdict::TooLarge => {
                    self.stats.count_retry(readings.len());
                    batch_size = readings.len() / 2;
                    continue;
                }
                Verdict::Failed(reason) => {
                    // That a node is unavailable has been said already.
                    if node.is_ready() && self.retry_warnings.admits() {
                        warn!("{} answered {reason}; the readings will be sent again", node.endpoint);
                    }
                    self.stats.count_retry(readings.len());
                    back_off(&mut backoff).await;
                    continue;
                }
                Verdict::Fatal(reason) => bail!("{} answered {reason}", node.endpoint),
            };
            self.stats.count_answer(readings.len() - refused, refused, began.elapsed());
            self.backlog.settle(lane, considered, is_included);
            backoff = FIRST_BACKOFF;
        }
    }

    /// Knows no owner unless `--direct` was given.
    async fn owners(&self) -> Arc<Owners> {
        if self.is_direct { self.nodes.owners().await } else { Arc::default() }
    }

    async fn send(&self, node: &Node, request: Request<'_>) -> Verdict {
        match attempt(node, self.transport.post(&node.endpoint, &request.route(), request.json())).await {
            Ok(reply) => request.judge(&reply),
            Err(cause) => Verdict::Failed(cause.to_string()),
        }
    }
}

/// Makes one request, and notes what it shows about the node.
async fn attempt(node: &Node, request: impl Future<Output = Result<Reply>>) -> Result<Reply> {
    let reply = tokio::select! {
        reply = request => reply,
        () = node.abandoned.notified() => Err(anyhow!("no answer in time")),
    };
    match &reply {
        Ok(reply) if protocol::is_busy(reply) => node.rest(reply.retry_after.unwrap_or(DEFAULT_REST)),
        Ok(_) => {}
        Err(cause) => node.mark_down(&cause.to_string()),
    }
    reply
}

/// Sleeps for a random part of `backoff`, so that lanes and fogs do not return all at once, and doubles it.
async fn back_off(backoff: &mut Duration) {
    sleep(backoff.mul_f64(rand::random_range(0.25..1.0))).await;
    *backoff = (*backoff * 2).min(MAX_BACKOFF);
}
