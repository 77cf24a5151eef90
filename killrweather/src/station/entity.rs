//! What sharding asks of a station.

use std::sync::Arc;

use tracing::error;

use super::chunk_cache::ChunkCache;
use super::digest::Digest;
use super::{Change, Command, Context, Entry, LocalShards, Reply, ShardQuery, ShardReply, Station, shard_queries};
use crate::sharding::{Entity, Failure, Handled, Preparation, Settings};
use crate::store::{ChunkSpan, Op, Position, Shard, Store};
use crate::weather::{Series, StationId};

/// What the stations of one node share.
pub struct Shared {
    pub(super) chunks: ChunkCache,
    /// A station that takes more than this in the middle of an upload frees what it can.
    pub(super) max_station_bytes: usize,
}

impl From<Settings> for Shared {
    fn from(settings: Settings) -> Self {
        Self { chunks: ChunkCache::new(settings.cache_bytes / 4), max_station_bytes: settings.cache_bytes / 4 * 3 }
    }
}

impl Shared {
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
            Change::DeleteReadings { data_type, range } => {
                for data_type in self.types(*data_type) {
                    self.with_series(store, data_type, |series| series.delete(*range)).await?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}
