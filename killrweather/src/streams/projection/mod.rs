//! Plain SQL tables of the stations and their local days.
//!
//! Each node keeps the rows of the shards that it serves. The journal tells it which days have changed,
//! and the stations tell it what those days now are. It guarantees that:
//! - every event up to a shard's offset shows in the rows, and none shows twice;
//! - a transaction succeeds only from the offsets that it was worked out from, so a former owner
//!   cannot overwrite newer rows;
//! - memory and transactions are bounded, however long the history or the backlog.
//!
//! Rows may be ahead of their offset, and a long history is rewritten in several transactions.

mod backlog;
mod days;
mod postgres;
mod round;
mod sqlite;
mod target;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};
use serde::Serialize;
use tokio::time::{sleep, timeout};

use self::round::{Overtaken, Round};
pub use self::target::Destination;
use self::target::{Foreign, Offset, Target};
use super::trouble::Trouble;
use crate::metrics::Metrics;
use crate::sharding::{Failure, read_setting};
use crate::station::Region;
use crate::store::{Identity, Position, Shard};

/// Readings of one day that arrive within a round cost one rewrite of its row.
const ROUND_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const FIRST_LOOK_TIMEOUT: Duration = Duration::from_secs(2);
const PAUSED_KEY: &str = "projection/paused";
const BUILD_KEY: &str = "projection/build";

/// What the operator has asked of the whole cluster.
#[derive(Clone, Copy, PartialEq)]
struct Orders {
    paused: bool,
    /// Another number with each request for a rebuild.
    build: i64,
}

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Projection)]
pub struct Status {
    /// Without its password.
    target: String,
    paused: bool,
    /// Events of all shards that the tables do not show yet.
    lag: i64,
    /// Shards that are being rebuilt, or are waiting to be.
    rebuilding: usize,
    /// What holds this node's share up.
    error: Option<String>,
}

pub struct Projection {
    region: Arc<Region>,
    destination: Destination,
    /// Of all shards, as last seen in the target.
    offsets: Mutex<BTreeMap<Shard, Offset>>,
    trouble: Trouble,
    rebuilds: IntCounter,
    lag: IntGauge,
    rebuilding: IntGauge,
    paused: IntGauge,
}

impl Destination {
    /// Fails only for another store's tables. A database that is down must not keep a node from starting.
    pub async fn check(&self, store: &Identity) -> anyhow::Result<()> {
        match timeout(FIRST_LOOK_TIMEOUT, self.open(store)).await {
            Ok(Err(error)) if error.is::<Foreign>() => Err(error.context(format!("cannot project to {self}"))),
            _ => Ok(()),
        }
    }
}

impl Projection {
    pub(super) fn new(region: Arc<Region>, destination: Destination, metrics: &Metrics) -> Self {
        let failures = metrics.counter("projection_failures_total", "Rounds of the projection that failed.");
        Self {
            trouble: Trouble::new(format!("The projection to {destination}"), failures),
            rebuilds: metrics.counter("projection_rebuilds_total", "Shards that this node began to rebuild."),
            lag: metrics.gauge("projection_lag_events", "Events of this node's shards that are not projected yet."),
            rebuilding: metrics.gauge("projection_rebuilding_shards", "This node's shards that are not built yet."),
            paused: metrics.gauge("projection_paused", "1 while the projection is paused."),
            offsets: Mutex::default(),
            region,
            destination,
        }
    }

    /// With no lag and nothing rebuilding, the tables show all that was acknowledged before it was asked.
    pub async fn status(&self) -> Result<Status, Failure> {
        let (orders, positions) = (self.orders().await?, self.region.positions().await?);
        let (lag, rebuilding) = self.arrears(orders, (0..).map(Shard).zip(positions));
        let (target, error) = (self.destination.to_string(), self.trouble.cause());
        Ok(Status { target, paused: orders.paused, lag, rebuilding, error })
    }

    pub async fn set_paused(&self, paused: bool) -> Result<(), Failure> {
        self.region.put_setting(PAUSED_KEY, &paused).await
    }

    pub async fn rebuild(&self) -> Result<(), Failure> {
        self.region.put_setting(BUILD_KEY, &rand::random::<i64>()).await
    }

    async fn orders(&self) -> Result<Orders, Failure> {
        let store = self.region.cluster().store().as_ref();
        let (paused, build) = tokio::try_join!(read_setting(store, PAUSED_KEY), read_setting(store, BUILD_KEY))?;
        Ok(Orders { paused: paused.unwrap_or(false), build: build.unwrap_or(0) })
    }

    /// Of these shards: the events that are not projected, and how many are not built.
    fn arrears(&self, orders: Orders, heads: impl IntoIterator<Item = (Shard, Position)>) -> (i64, usize) {
        let offsets = self.offsets.lock();
        heads.into_iter().fold((0, 0), |(lag, unbuilt), (shard, head)| {
            let offset = offsets.get(&shard);
            let is_built = offset.is_some_and(|it| it.build == Some(orders.build) && it.rebuilt_through.is_none());
            (lag + (head.0 - offset.map_or(0, |it| it.position.0)).max(0), unbuilt + usize::from(!is_built))
        })
    }

    pub(super) async fn run(self: Arc<Self>) {
        tokio::join!(self.keep_projecting(), self.keep_measuring());
    }

    /// Apart from the rounds, so that the lag grows while the target hangs.
    async fn keep_measuring(&self) {
        loop {
            if let Some(host) = self.region.cluster().host()
                && let (Ok(orders), Ok(heads)) = (self.orders().await, host.heads().await)
            {
                let (lag, rebuilding) = self.arrears(orders, heads.positions);
                self.lag.set(lag);
                self.rebuilding.set(rebuilding as i64);
                self.paused.set(orders.paused.into());
            }
            sleep(ROUND_INTERVAL).await;
        }
    }

    async fn keep_projecting(&self) {
        let mut target = None;
        loop {
            match self.round(&mut target).await {
                Err(error) if !error.is::<Overtaken>() => {
                    target = None;
                    self.trouble.report(&error);
                    sleep(RETRY_PAUSE).await;
                }
                outcome => {
                    self.trouble.clear();
                    if !outcome.unwrap_or(false) {
                        sleep(ROUND_INTERVAL).await;
                    }
                }
            }
        }
    }

    /// True if more is waiting.
    async fn round(&self, target: &mut Option<Box<dyn Target>>) -> anyhow::Result<bool> {
        let store = self.region.cluster().store().identity();
        let target = match target {
            Some(target) => target,
            none => none.insert(self.destination.open(store).await.context("cannot open the database")?),
        };
        let offsets = target.offsets().await.context("cannot read the offsets")?;
        ensure!(offsets.iter().all(|offset| offset.store == store.cluster_id), Foreign);
        let mut offsets: BTreeMap<_, _> = offsets.into_iter().map(|offset| (offset.shard, offset)).collect();
        ensure!((0..store.shards).all(|shard| offsets.contains_key(&Shard(shard))), "some offsets were deleted");
        self.offsets.lock().clone_from(&offsets);

        let orders = self.orders().await?;
        let Some(host) = self.region.cluster().host().filter(|_| !orders.paused) else { return Ok(false) };
        // Read after the offsets, so that only a target that is really ahead of the store looks so.
        let Ok(heads) = host.heads().await else { return Ok(false) };
        offsets.retain(|shard, _| heads.positions.contains_key(shard));
        Round { projection: self, target: target.as_mut(), orders, heads, offsets }.run().await
    }
}
