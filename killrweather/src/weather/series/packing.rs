//! What a checkpoint does with a series: [`Series::spill`], then perhaps [`Series::reopen`], then [`Series::save`].
//!
//! New readings become a short chunk of their own. The short chunks at the end are merged each time that their total
//! has doubled, so a reading need be compressed only about three times, however often checkpoints come.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::{CHUNK_POINTS, Chunk, Content, Head, Series, count_before, take_full_chunk};
use crate::weather::{Point, Stats};

/// A tail up to this size is saved with its station, which spares a slow station a new chunk at every checkpoint.
const LOOSE_BYTES: usize = if cfg!(test) { 16 } else { 256 };
/// Short chunks are first merged at this total.
const FIRST_MERGE_POINTS: usize = CHUNK_POINTS / 8;

/// Short chunks in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShortChunks {
    /// The time at which the first starts.
    pub from: i64,
    /// Of their points.
    pub count: usize,
}

/// Stored chunks that should be merged with the new ones.
#[derive(Debug)]
pub struct Merge {
    pub starts: RangeInclusive<i64>,
    pub count: usize,
}

/// What a checkpoint must do to the stored chunks, in this order.
#[derive(Debug)]
pub struct ChunkChanges<Body> {
    pub remove: Vec<i64>,
    pub put: Vec<(Stats, Body)>,
}

impl Series {
    /// Moves a long tail into a chunk. With `eagerly`, it asks for a merge without waiting for the total to double.
    pub fn spill(&mut self, eagerly: bool) -> Option<Merge> {
        if let Some(end) = self.tail.end()
            && (self.tail.count() > LOOSE_BYTES || self.tail.pack().len() > LOOSE_BYTES)
        {
            // The latest instant stays, so that the current value needs no chunk.
            let mut moved = self.tail.take();
            self.tail = moved.split_off(count_before(&moved, end)).into();
            self.chunks.extend((!moved.is_empty()).then(|| Chunk::unsaved(moved)));
        }
        let (old, new) = self.chunks.split_at(self.chunks.iter().rposition(Chunk::is_saved).map_or(0, |last| last + 1));
        let (until, ShortChunks { from, count }) = (new.first()?.first(), self.shorts_before(old.len())?);
        let total = count + new.iter().map(Chunk::len).sum::<usize>();
        let doublings = |count: usize| (count / FIRST_MERGE_POINTS).checked_ilog2();
        let is_due = total >= CHUNK_POINTS || doublings(total) > doublings(count);
        (eagerly || is_due).then(|| Merge { starts: from..=until - 1, count })
    }

    /// The short chunks just before `place`, back to where they would fill one.
    fn shorts_before(&self, place: usize) -> Option<ShortChunks> {
        let known =
            self.chunks[..place].iter().rev().map(|chunk| ShortChunks { from: chunk.first(), count: chunk.len() });
        let mut count = 0;
        let add = |earlier: ShortChunks| {
            (count < CHUNK_POINTS && earlier.count < CHUNK_POINTS).then(|| {
                count += earlier.count;
                ShortChunks { count, ..earlier }
            })
        };
        known.chain(self.earlier_shorts).map_while(add).last()
    }

    /// Answers the [`Merge`] that starts at `from` with the stored chunks, in time order. One that is missing is left as it is.
    pub fn reopen(&mut self, from: i64, mut stored: Vec<Vec<Point>>) {
        stored.retain(|points| !points.is_empty());
        let known_from = self.chunks.first().map_or(i64::MIN, Chunk::first);
        let known = stored.split_off(stored.partition_point(|points| points[0].millis() < known_from));
        // The store may still have chunks that were deleted or changed since. They match nothing.
        known.into_iter().for_each(|points| _ = self.supply_chunk(points[0].millis(), points.into()));
        let count: usize = stored.iter().map(Vec::len).sum();
        if self.earlier_shorts.take_if(|shorts| shorts.count == count).is_some() {
            self.outdated.extend(stored.iter().map(|points| points[0].millis()));
            self.chunks.splice(0..0, stored.into_iter().map(Chunk::unsaved));
        }
        let is_ready = |chunk: &&mut Chunk| chunk.is_in_memory() && chunk.first() >= from;
        self.chunks.iter_mut().rev().take_while(is_ready).for_each(|chunk| chunk.outdate(&mut self.outdated));
    }

    /// How many points [`Self::save`] would hand over.
    pub fn unsaved_points(&self) -> usize {
        self.chunks.iter().filter(|chunk| !chunk.is_saved()).map(Chunk::len).sum()
    }

    /// Those of [`Self::unsaved_points`] whose chunks take late readings in no order, and will likely change again.
    pub fn scattered_points(&self) -> usize {
        self.chunks.iter().filter(|chunk| matches!(chunk.content, Content::Scattered(_))).map(Chunk::len).sum()
    }

    /// The memory that [`Self::save`] would free.
    pub fn unsaved_bytes(&self) -> usize {
        self.chunks.iter().filter(|chunk| !chunk.is_saved()).map(Chunk::heap_bytes).sum()
    }

    /// While the chunk at `place` is short, merges it with the next, if both must be written anyway.
    fn fill_up(&mut self, place: usize) {
        while let (count, Some([earlier, later])) = (self.chunks.len(), self.chunks.get_mut(place..=place + 1))
            && !later.is_saved()
            && earlier.len() < CHUNK_POINTS
        {
            let (merged, rest) = (earlier.edit(&mut self.outdated), later.edit(&mut self.outdated));
            merged.append(rest);
            // What is cut off the last chunk will grow. Cut off any other, it would stay short.
            let is_too_long = place + 2 == count || merged.len() >= 2 * CHUNK_POINTS;
            match is_too_long.then(|| take_full_chunk(merged)).flatten() {
                Some(front) => *rest = std::mem::replace(merged, front),
                None => drop(self.chunks.remove(place + 1)),
            }
        }
    }

    /// Hands over what has changed, and from then on takes it to be in the store.
    /// It encodes one chunk at a time, since all of them unpacked might not fit in memory.
    pub fn save<Body>(&mut self, encode: impl Fn(&[Point]) -> Body) -> (Head, ChunkChanges<Body>) {
        let (mut put, mut place) = (Vec::new(), 0);
        while let Some(saved) = self.chunks[place..].iter().position(|chunk| !chunk.is_saved()) {
            place += saved;
            self.fill_up(place);
            let chunk = &mut self.chunks[place];
            chunk.unpack();
            let stats = *chunk.stats(self.data_type);
            put.push((stats, encode(&chunk.points().expect("an unsaved chunk is in memory"))));
            *chunk = Chunk::in_store(stats);
        }
        self.tail.pack();
        let head = Head {
            data_type: self.data_type,
            last_chunk: self.chunks.last().map(|chunk| *chunk.stats(self.data_type)),
            has_earlier_chunks: self.has_earlier_chunks || self.chunks.len() > 1,
            earlier_shorts: self.shorts_before(self.chunks.len().saturating_sub(1)),
            tail: self.tail.clone(),
        };
        let changes = ChunkChanges { put, remove: std::mem::take(&mut self.outdated) };
        if !changes.put.is_empty() {
            // Otherwise a station that is only written to would keep the stats of all the chunks that it ever made.
            *self = head.clone().into();
        }
        (head, changes)
    }
}
