//! One round of a node's work on its own shards: catch up with the journal, then rebuild for a while.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use tracing::info;

use super::backlog::{Backlog, Touched};
use super::days::Recount;
use super::target::{Changes, Offset, Target};
use super::{Orders, Projection};
use crate::sharding::Heads;
use crate::store::Shard;
use crate::weather::StationId;

/// A transaction is committed once it has this many rows.
const TRANSACTION_ROWS: usize = 4000;
const STATIONS_AT_ONCE: usize = 200;
const LISTED_AT_ONCE: usize = 1000;
/// Each takes a station's whole history.
const REBUILT_AT_ONCE: usize = 32;
/// Then the journal has its turn again, so that a long rebuild does not fall behind the retention.
const REBUILD_SLICE: Duration = Duration::from_millis(500);
/// A quiet shard's offset is moved on after about this much of the log, which saves reading that later.
const MAX_IDLE_COMMIT_MICROS: i64 = 5_000_000;

/// Another node has written these shards, or the orders have changed. The next round starts afresh.
#[derive(Debug, thiserror::Error)]
#[error("the round was overtaken")]
pub struct Overtaken;

pub struct Round<'a> {
    pub projection: &'a Projection,
    pub target: &'a mut dyn Target,
    pub orders: Orders,
    pub heads: Heads,
    /// Of the shards in `heads`, as the target has them.
    pub offsets: BTreeMap<Shard, Offset>,
}

impl Round<'_> {
    /// True if more is waiting.
    pub async fn run(mut self) -> anyhow::Result<bool> {
        let is_void =
            |it: &&Offset| it.build != Some(self.orders.build) || it.position > self.heads.positions[&it.shard];
        let void: Vec<_> = self.offsets.values().filter(is_void).map(|offset| offset.shard).collect();
        self.begin_rebuild(&void, "the tables are new, or a rebuild was asked for").await?;
        let more = self.catch_up().await?;
        Ok(self.rebuild().await? || more)
    }

    /// From here on the journal tells what changes, and a walk over the stations covers all before.
    async fn begin_rebuild(&mut self, shards: &[Shard], cause: &str) -> anyhow::Result<()> {
        if shards.is_empty() {
            return Ok(());
        }
        let restart = |shard: &Shard| Offset {
            build: Some(self.orders.build),
            position: self.heads.positions[shard],
            commit: self.heads.commit,
            rebuilt_through: Some(String::new()),
            ..self.offsets[shard].clone()
        };
        self.commit(shards.iter().map(restart).collect(), Changes::default()).await?;
        self.projection.rebuilds.inc_by(shards.len() as u64);
        info!("Building the projection of {} shards from their stations: {cause}", shards.len());
        Ok(())
    }

    async fn catch_up(&mut self) -> anyhow::Result<bool> {
        let Backlog { touched, offsets, lost, more } = self.backlog().await?;
        let is_worth_writing = |new: &Offset| {
            let old = &self.offsets[&new.shard];
            more || new.position != old.position || new.commit.0 - old.commit.0 > MAX_IDLE_COMMIT_MICROS
        };
        let moved: Vec<_> = offsets.into_values().filter(is_worth_writing).collect();
        if !moved.is_empty() {
            self.write(touched.into_iter().collect(), moved).await?;
        }
        self.begin_rebuild(&lost, "their offsets are older than --feed-retention").await?;
        Ok(more)
    }

    async fn backlog(&self) -> anyhow::Result<Backlog> {
        let cluster = self.projection.region.cluster();
        let (store, me) = (cluster.store().as_ref(), cluster.state().me().map(|me| me.incarnation));
        let writers = store.writers().await?;
        // Unless a shard has just moved here, this node's own log has all its events.
        let own: Vec<_> = writers.iter().copied().filter(|writer| Some(writer.incarnation) == me).collect();
        let backlog = Backlog::read(store, &own, &self.offsets, &self.heads).await?;
        if backlog.lost.is_empty() && !backlog.more {
            return Ok(backlog);
        }
        Ok(Backlog::read(store, &writers, &self.offsets, &self.heads).await?)
    }

    /// True if some shards are not finished.
    async fn rebuild(&mut self) -> anyhow::Result<bool> {
        let (began, region) = (Instant::now(), &self.projection.region);
        while let Some(after) = self.offsets.values().filter_map(|offset| offset.rebuilt_through.clone()).min() {
            // Those in the target too, since some may have been deleted.
            let mut ids = BTreeSet::from_iter(self.target.stations(&after, LISTED_AT_ONCE).await?);
            let listed = region.cluster().store().list_entities(&after, "", LISTED_AT_ONCE).await?;
            ids.extend(listed.iter().map(ToString::to_string));
            let is_last_page = ids.len() < LISTED_AT_ONCE;
            let mut ids = ids.into_iter().take(LISTED_AT_ONCE).peekable();
            loop {
                let (mut stations, mut through) = (Vec::new(), None);
                while stations.len() < REBUILT_AT_ONCE
                    && let Some(id) = ids.next()
                {
                    let done =
                        self.offsets.get(&region.cluster().shard_of(&id)).and_then(|it| it.rebuilt_through.as_ref());
                    if done.is_some_and(|done| *done < id) {
                        stations.extend(id.parse().ok().map(|station| (station, Touched::everything())));
                    }
                    through = Some(id);
                }
                let through = through.filter(|_| !is_last_page || ids.peek().is_some());
                let advance = |offset: &Offset| {
                    let done = offset.rebuilt_through.as_ref()?;
                    Some(Offset { rebuilt_through: through.as_ref().map(|it| it.max(done).clone()), ..offset.clone() })
                };
                self.write(stations, self.offsets.values().filter_map(advance).collect()).await?;
                if through.is_none() {
                    info!("The projection of this node's shards is built");
                    return Ok(false);
                } else if began.elapsed() > REBUILD_SLICE {
                    return Ok(true);
                } else if ids.peek().is_none() {
                    break;
                }
            }
        }
        Ok(false)
    }

    /// Writes the stations' rows, and with the last of them the new offsets. Rows are replaced, never
    /// added to, so those of an attempt that was cut short do no harm.
    async fn write(&mut self, mut stations: Vec<(StationId, Touched)>, offsets: Vec<Offset>) -> anyhow::Result<()> {
        let (projection, mut changes) = (self.projection, Changes::default());
        while !stations.is_empty() {
            let some = stations.split_off(stations.len().saturating_sub(STATIONS_AT_ONCE));
            let mut recount = Recount::plan(&projection.region, some, &mut changes).await?;
            loop {
                if changes.rows() >= TRANSACTION_ROWS {
                    let unmoved = offsets.iter().map(|offset| self.offsets[&offset.shard].clone()).collect();
                    self.commit(unmoved, std::mem::take(&mut changes)).await?;
                }
                if !recount.step(&mut changes).await? {
                    break;
                }
            }
        }
        self.commit(offsets, changes).await
    }

    async fn commit(&mut self, mut offsets: Vec<Offset>, mut changes: Changes) -> anyhow::Result<()> {
        Recount::spare_expired(&self.projection.region, &mut changes).await?;
        offsets.iter_mut().for_each(|offset| offset.version = self.offsets[&offset.shard].version);
        // Asked after the rows were worked out, so nothing that is written after a pause can be in them.
        if self.projection.orders().await? != self.orders
            || !self.target.commit(offsets.clone(), changes).await.context("cannot write the tables")?
        {
            bail!(Overtaken);
        }
        let mut known = self.projection.offsets.lock();
        for mut offset in offsets {
            offset.version += 1;
            known.insert(offset.shard, offset.clone());
            self.offsets.insert(offset.shard, offset);
        }
        Ok(())
    }
}
