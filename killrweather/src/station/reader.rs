//! Reads a station's series after its shard's lock has been released, so that no query holds up a write.
//!
//! A reader starts from a cheap copy of each series: its chunks' stats, and what is not yet stored. It fetches stored
//! chunks as it meets them, and keeps only the last few. If a checkpoint has rewritten one meanwhile, it copies the series
//! again and goes on from the same time. So it sees every write that came before it, and perhaps some that came later.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::task::yield_now;

use super::state::{read_chunk, read_index};
use super::{LocalShards, Quality, Station, format};
use crate::sharding::{EntityGuard, Failure};
use crate::store::{ChunkKey, ChunkSpan, Op};
use crate::weather::{Bucket, ChunkRises, DataType, Need, Point, Progress, Series, StationId, Summarizer, TimeRange};

/// A counter's rise depends on the chunks to either side, so a reader keeps a few.
const KEPT_CHUNKS: usize = 4;
/// Marks the number of a series, in the store, as that of a counter's [`ChunkRises`].
const RISES_BIT: u32 = 1 << 31;

/// A copy of some of a station's series, which can be read with no lock.
pub struct Reader {
    shards: Arc<LocalShards>,
    id: StationId,
    series: Vec<Series>,
    /// The chunks that it has fetched, oldest first.
    fetched: VecDeque<(DataType, i64)>,
    uses_cache: bool,
}

impl Station {
    /// A reader of these types. Any other reads as empty.
    pub(super) fn reader(&self, shards: &Arc<LocalShards>, types: &[DataType], quality: Quality) -> Reader {
        let copy = |&data_type: &DataType| {
            let hidden = if quality == Quality::Checked { self.left_out(data_type) } else { Vec::new() };
            Some(self.series(data_type)?.snapshot(hidden))
        };
        let series = types.iter().filter_map(copy).collect();
        Reader { shards: shards.clone(), id: self.id.clone(), series, fetched: VecDeque::new(), uses_cache: true }
    }
}

impl Reader {
    /// For a pass over many stations: it leaves nothing in the cache, where it would push out what is in use.
    pub fn bypassing_cache(self) -> Self {
        Self { uses_cache: false, ..self }
    }

    /// The types that it has, in their order.
    pub fn types(&self) -> Vec<DataType> {
        self.series.iter().map(Series::data_type).collect()
    }

    /// The next readings of `range`, a chunk's worth at most, or none at its end. It moves the range's start past them.
    pub async fn next_points(
        &mut self,
        data_type: DataType,
        range: &mut TimeRange,
    ) -> Result<Option<Vec<Point>>, Failure> {
        while let Some((points, next)) = self.read(data_type, |series| series.next_points(*range)).await? {
            range.from = next;
            if !points.is_empty() {
                return Ok(Some(points));
            }
        }
        Ok(None)
    }

    /// The first `count` readings in `range`, or all if there are fewer.
    pub async fn points(
        &mut self,
        data_type: DataType,
        mut range: TimeRange,
        count: usize,
    ) -> Result<Vec<Point>, Failure> {
        let mut found = Vec::new();
        while found.len() < count
            && let Some(points) = self.next_points(data_type, &mut range).await?
        {
            found.extend(points.iter().take(count - found.len()));
        }
        Ok(found)
    }

    /// The latest reading up to `horizon`; failing that, the latest of all.
    pub async fn current(&mut self, data_type: DataType, horizon: i64) -> Result<Option<Point>, Failure> {
        self.read(data_type, |series| series.current(horizon)).await
    }

    /// Runs a summary to its end.
    pub async fn summarize(&mut self, mut summarizer: Summarizer) -> Result<Vec<Bucket>, Failure> {
        let data_type = summarizer.data_type();
        loop {
            match self.read(data_type, |series| summarizer.advance(series)).await? {
                Progress::Done => break,
                Progress::Paused => yield_now().await,
                Progress::WantsRises => summarizer.supply_rises(self.stored_rises(data_type).await?),
            }
        }
        if let Some(rises) = summarizer.take_new_rises() {
            let key = ChunkKey { entity: self.id.as_str().into(), series: data_type.code() | RISES_BIT, first: 0 };
            let put = Op::PutChunk { key, summary: Vec::new(), body: format::RISES.encode(&rises) };
            // They only save the next query its work, so failing to store them is no failure of this one.
            let _ = self.shards.commit(None, vec![put]).await;
        }
        Ok(summarizer.finish()?)
    }

    async fn stored_rises(&self, data_type: DataType) -> Result<ChunkRises, Failure> {
        yield_now().await;
        let span = ChunkSpan { entity: self.id.as_str().into(), series: data_type.code() | RISES_BIT, starts: 0..=0 };
        let stored = self.shards.store().chunk_bodies(vec![span]).await?.into_iter().flatten().next();
        Ok(stored.and_then(|body| format::RISES.decode(&body).ok()).unwrap_or_default())
    }

    /// Runs `operation` on a series, fetching what it needs. All of that is in memory at once, so it must be little.
    pub async fn read<T>(
        &mut self,
        data_type: DataType,
        mut operation: impl FnMut(&Series) -> Result<T, Need>,
    ) -> Result<T, Failure> {
        let Some(place) = self.series.iter().position(|series| series.data_type() == data_type) else {
            return Ok(operation(&Series::new(data_type)).expect("an empty series has nothing to fetch"));
        };
        loop {
            match operation(&self.series[place]) {
                Ok(result) => {
                    self.forget_old_chunks();
                    return Ok(result);
                }
                Err(need) => Box::pin(self.supply(place, need)).await?,
            }
        }
    }

    fn forget_old_chunks(&mut self) {
        for (data_type, first) in self.fetched.drain(..self.fetched.len().saturating_sub(KEPT_CHUNKS)) {
            let series = self.series.iter_mut().filter(|series| series.data_type() == data_type);
            series.for_each(|series| series.forget_chunk(first));
        }
    }

    async fn supply(&mut self, place: usize, need: Need) -> Result<(), Failure> {
        let (series, shards) = (&mut self.series[place], &self.shards);
        let data_type = series.data_type();
        let is_supplied = match need {
            // The station keeps the index, for the next query.
            Need::Index if self.uses_cache => false,
            Need::Index => {
                yield_now().await;
                let index = read_index(shards.store(), &self.id, data_type).await?;
                series.agrees_with(&index).then(|| series.supply_index(index)).is_some()
            }
            Need::Chunk(first) => {
                self.fetched.push_back((data_type, first));
                let version = series.chunk_version(first);
                if shards.shared.chunks.get(version).is_some_and(|points| series.supply_chunk(first, points)) {
                    return Ok(());
                }
                yield_now().await;
                let points = read_chunk(shards.store(), &self.id, data_type, first).await?.ok().map(Arc::new);
                let points = points.filter(|points| series.supply_chunk(first, points.clone()));
                if let Some(points) = points.clone().filter(|_| self.uses_cache) {
                    shards.shared.chunks.insert(version, points, shards.spare_cache_bytes());
                }
                points.is_some()
            }
        };
        if is_supplied { Ok(()) } else { self.copy_again(place, need).await }
    }

    /// Has the station itself fetch what is needed, under its lock, where the store cannot change under it. That tells a
    /// rewritten chunk from a damaged one, and lets a query get on however often its series is rewritten.
    async fn copy_again(&mut self, place: usize, need: Need) -> Result<(), Failure> {
        yield_now().await;
        let series = &mut self.series[place];
        let mut guard = EntityGuard::lock(&self.shards, &self.id).await?;
        let (station, context) = guard.entity()?;
        if let Some(failure) = &station.unreadable {
            return Err((**failure).clone());
        }
        context.wait_until_stored().await?;
        let (data_type, hidden) = (series.data_type(), series.hidden().to_vec());
        let copy = |live: &mut Series| {
            live.piece_from(TimeRange::ALL.from)?;
            if let Need::Chunk(first) = need {
                live.piece_from(first)?.map(|piece| piece.points()).transpose()?;
            }
            Ok(live.snapshot(hidden.clone()))
        };
        *series = station.with_series(self.shards.store(), data_type, copy).await?;
        guard.release().await
    }
}
