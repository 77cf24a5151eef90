//! What sharding asks of a station.

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};

use tracing::error;

use super::chunk_cache::ChunkCache;
use super::digest::Digest;
use super::{Change, Command, Context, Entry, LocalShards, Reply, ShardQuery, ShardReply, Station, shard_queries};
use crate::sharding::{Entity, Failure, Handled, Preparation, Settings};
use crate::store::{ChunkSpan, Op, Position, Shard, Store};
use crate::weather::site::SiteName;
use crate::weather::{DataType, Series, StationId, Time, TimeRange};

/// Roughly how many readings can be compressed in the time that one flag takes.
const WORK_PER_FLAG: usize = 4;

/// What the stations of one node share.
pub struct Shared {
    pub(super) chunks: ChunkCache,
    /// A station that takes more than this in the middle of an upload frees what it can.
    pub(super) max_station_bytes: usize,
    pub(super) site: Option<SiteName>,
    /// When this node first numbered a change, in epoch milliseconds.
    pub(super) started: OnceLock<i64>,
    pub(super) keep_for: Arc<KeepFor>,
}

/// How long readings are kept, as this node last read it from the store.
#[derive(Default)]
pub struct KeepFor(AtomicI64);

impl KeepFor {
    /// In milliseconds. None is for ever.
    pub fn set(&self, millis: Option<i64>) {
        self.0.store(millis.unwrap_or(0), Ordering::Relaxed);
    }

    pub fn get(&self) -> Option<i64> {
        Some(self.0.load(Ordering::Relaxed)).filter(|millis| *millis > 0)
    }

    /// The time of the oldest reading that is kept.
    pub fn limit(&self, now: impl FnOnce() -> i64) -> Option<Time> {
        self.get().map(|millis| Time::clamped(now() - millis))
    }
}

#[cfg(test)]
impl From<Settings> for Shared {
    fn from(settings: Settings) -> Self {
        Self::new(settings, None, Arc::default())
    }
}

impl Shared {
    pub fn new(settings: Settings, site: Option<SiteName>, keep_for: Arc<KeepFor>) -> Self {
        let (chunks, max_station_bytes) = (ChunkCache::new(settings.cache_bytes / 4), settings.cache_bytes / 4 * 3);
        Self { chunks, max_station_bytes, site, started: OnceLock::new(), keep_for }
    }

    /// The memory that is not counted with the stations.
    pub fn bytes(&self) -> usize {
        self.chunks.bytes()
    }
}

impl Entity for Station {
    type Id = StationId;
    type Command = Command;
    type Reply = Reply;
    type Event = Change;
    type ShardQuery = ShardQuery;
    type ShardReply = ShardReply;
    type Digest = Digest;
    type Shared = Shared;

    fn new(id: StationId) -> Self {
        Self::absent(id)
    }

    fn from_snapshot(id: StationId, snapshot: &[u8]) -> Result<(Self, Position), Failure> {
        Ok(Self::from_record(id, snapshot))
    }

    async fn handle(&mut self, command: &Command, context: &mut Context<'_>) -> Result<Handled<Reply>, Failure> {
        match (self.unreadable.as_deref(), command) {
            // Deleting is the remedy for damage. It is never the remedy for a newer format.
            (None, _) | (Some(Failure::Damaged(_)), Command::DeleteStation(_)) => {}
            (Some(failure), _) => return Err(failure.clone()),
        }
        if command.needs_home() {
            self.require_home()?;
        }
        let done = match command {
            Command::Record { protocol, readings, remarks } => {
                self.record(context, *protocol, readings, remarks.as_deref(), None).await
            }
            Command::Consume { source, protocol, readings } => {
                Box::pin(self.consume(context, *source, *protocol, readings)).await
            }
            Command::NoteRefusal { protocol, remarks } => self.note_refusal(context, *protocol, remarks),
            Command::DeleteReadings { data_type, span } => {
                let deleted = Box::pin(self.delete_readings(context, *data_type, span)).await?;
                return Ok(Handled::Reply(Reply::Deleted(deleted)));
            }
            Command::PutInfo { info, condition, request } => {
                self.put_info(context, info, condition, *request)?;
                return Ok(Handled::Reply(self.describe()));
            }
            Command::DeleteStation(condition) => self.delete(context, condition),
            Command::SetKey(key) => self.set_key(context, *key),
            Command::Quality(change) => self.change_quality(context, change),
            Command::Link(ask) => return Box::pin(self.answer_link(context, ask)).await,
            Command::MoveHome(to) => {
                // A deleted copy still keeps its id for its home.
                let is_known = self.exists || self.profile.home.is_some();
                is_known.then(|| self.move_home(context, &to.0, &to.1)).transpose()?;
                return Ok(Handled::Reply(Reply::Profile(is_known.then(|| Box::new(self.profile.clone())))));
            }
            Command::Expire { limit, is_dry_run } => {
                let expired = Box::pin(self.expire(context, *limit, *is_dry_run)).await?;
                return Ok(Handled::Reply(Reply::Deleted(expired)));
            }
            Command::Describe => return Ok(Handled::Reply(self.describe())),
            Command::Current { quality } => return Ok(self.current(context, *quality)),
            Command::Overall { data_type, with_current } => {
                return Ok(self.overall(context, *data_type, *with_current));
            }
            Command::Summarize(query) => return self.summarize(context, query),
            Command::Readings(query) => return self.readings(context, query),
            Command::CounterReach(data_type, range) => return Ok(self.counter_reach(context, *data_type, *range)),
        };
        done.map(|()| Handled::Reply(Reply::Done))
    }

    async fn replay(&mut self, entry: &Entry, store: &dyn Store) -> Result<(), Failure> {
        // One station that cannot be read must not keep its whole shard from being served.
        match self.replay_readings(&entry.event, store).await {
            Ok(()) => {}
            Err(passing @ Failure::Again(_)) => return Err(passing),
            Err(Failure::Damaged(cause)) => {
                // The remedy for a damaged chunk would not work: until it is recovered, a station takes no changes.
                let what = cause.rsplit_once(": ").map_or(&*cause, |(what, _)| what);
                self.give_up(Failure::Damaged(format!("{what}: restore a backup, or delete the station")));
            }
            Err(newer_format) => self.give_up(newer_format),
        }
        self.apply(entry);
        Ok(())
    }

    fn prepare_snapshot(&mut self, preparation: &mut Preparation) {
        self.plan_merges(preparation);
        preparation.work += WORK_PER_FLAG * self.quality.flags().len();
    }

    fn snapshot(&mut self, position: Position, chunks: Vec<(ChunkSpan, Vec<Vec<u8>>)>) -> Option<Vec<Op>> {
        if self.unreadable.is_some() {
            return None;
        }
        chunks.into_iter().for_each(|(span, bodies)| self.merge(&span, &bodies));
        Some(self.save(position))
    }

    fn digest(&self) -> Option<Digest> {
        self.exists.then(|| self.make_digest())
    }

    async fn answer_for_shard(
        shards: Arc<LocalShards>,
        shard: Shard,
        query: ShardQuery,
    ) -> Result<ShardReply, Failure> {
        match query {
            ShardQuery::Quality(query) => super::quality::answer(shards, shard, query).await.map(ShardReply::Quality),
            ShardQuery::Find { sought, after, limit } => {
                shard_queries::find(&shards, shard, &sought, after.as_ref(), limit).await.map(ShardReply::Find)
            }
            ShardQuery::Position => {
                tokio::task::yield_now().await;
                shards.position(shard).await.map(ShardReply::Position)
            }
            ShardQuery::Current(query, window) => {
                shard_queries::current(&shards, shard, &query, &window).await.map(ShardReply::Current)
            }
            ShardQuery::Pooled(query) => shard_queries::pooled(&shards, shard, &query).await.map(ShardReply::Pooled),
            ShardQuery::Summaries { query, ranking, window, max_buckets } => {
                let rows = shard_queries::per_station(&shards, shard, &query, (ranking, &window), max_buckets);
                rows.await.map(ShardReply::Summaries)
            }
        }
    }

    fn heap_bytes(&self) -> usize {
        self.bytes()
    }

    fn shed(&mut self) {
        self.series.iter_mut().for_each(Series::shed);
    }
}

impl Station {
    fn give_up(&mut self, failure: Failure) {
        error!("Station {} cannot be recovered: {failure}", self.id);
        self.unreadable = Some(Box::new(failure));
    }

    /// Writes or deletes the readings of a change, as its command did.
    async fn replay_readings(&mut self, change: &Change, store: &dyn Store) -> Result<(), Failure> {
        match change {
            _ if self.unreadable.is_some() => {}
            Change::Readings { protocol, readings } => {
                for reading in readings {
                    while let Err(need) = self.series_mut(reading.data_type).write(reading.point(), protocol.conflict())
                    {
                        self.fetch(store, reading.data_type, need).await?;
                    }
                }
            }
            Change::DeleteReadings { data_type, range } => self.replay_removal(*data_type, *range, store).await?,
            Change::Expired { before: Some(before), .. } => {
                self.replay_removal(None, TimeRange { to: before.millis(), ..TimeRange::ALL }, store).await?;
            }
            _ => {}
        }
        Ok(())
    }

    async fn replay_removal(
        &mut self,
        only: Option<DataType>,
        range: TimeRange,
        store: &dyn Store,
    ) -> Result<(), Failure> {
        for data_type in self.types(only) {
            self.with_series(store, data_type, |series| series.delete(range)).await?;
        }
        Ok(())
    }
}
