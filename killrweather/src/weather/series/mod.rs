//! One station's readings of one type, of which only a part need be in memory.
//!
//! A series is a row of chunks that do not overlap in time, then a tail. An operation that meets a
//! part that is not in memory changes nothing and returns a [`Need`]; the caller fetches that part,
//! supplies it, and tries again. Appending never needs anything.

mod blocks;
mod chunk;
mod packing;
mod reading;

use std::ops::Range;
use std::sync::Arc;

use self::blocks::Blocks;
pub use self::chunk::ChunkVersion;
use self::chunk::{Chunk, Content};
pub use self::packing::ShortChunks;
pub use self::reading::{Bounds, Piece};
use super::{DataType, Point, Stats, Tail, TimeRange};

/// A chunk is full at this size, and split at twice this size. Tests use small ones to meet many edges.
pub const CHUNK_POINTS: usize = if cfg!(test) { 16 } else { 8192 };
/// A late batch is inserted point by point unless more than this many points lie after it.
const MAX_SHIFTED_POINTS: usize = if cfg!(test) { 3 } else { 64 };
/// An instant cannot be split over chunks, so its values are limited.
pub const MAX_VALUES_PER_INSTANT: usize = 65_536;

/// A part of a series that must be fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The stats of all chunks.
    Index,
    /// The points of the chunk that starts at this time.
    Chunk(i64),
}

/// What a write does to another value at the same instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Conflict {
    KeepBoth,
    Replace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    Stored,
    Repeat,
    InstantFull,
}

/// The part of a series that is saved with its station: enough to append and to tell the latest value.
#[derive(Clone, Debug, PartialEq)]
pub struct Head {
    pub data_type: DataType,
    pub last_chunk: Option<Stats>,
    pub has_earlier_chunks: bool,
    pub earlier_shorts: Option<ShortChunks>,
    pub tail: Tail,
}

/// The readings of one type at one station.
#[derive(Clone, Debug)]
pub struct Series {
    data_type: DataType,
    /// Always ends with the last chunk, if there is one.
    chunks: Vec<Chunk>,
    /// Whether the store has chunks before those in `chunks`.
    has_earlier_chunks: bool,
    /// The last of those, if they wait to be merged.
    earlier_shorts: Option<ShortChunks>,
    tail: Tail,
    /// Start times of stored chunks that the next checkpoint removes.
    outdated: Vec<i64>,
    /// The place after the last late reading. They mostly come in order too.
    next_late_place: u32,
    /// Whether the last late reading moved many points and opened no run. Two in a row are not part of a batch.
    was_scattered: bool,
    /// In a snapshot: stretches that readers do not see, in order and disjoint.
    hidden: Box<[TimeRange]>,
}

impl From<Head> for Series {
    fn from(head: Head) -> Self {
        Self {
            chunks: head.last_chunk.map_or_else(Vec::new, |stats| vec![Chunk::in_store(stats)]),
            has_earlier_chunks: head.has_earlier_chunks,
            earlier_shorts: head.earlier_shorts,
            tail: head.tail,
            ..Self::new(head.data_type)
        }
    }
}

impl Series {
    pub fn new(data_type: DataType) -> Self {
        Self {
            data_type,
            chunks: Vec::new(),
            has_earlier_chunks: false,
            earlier_shorts: None,
            tail: Tail::default(),
            outdated: Vec::new(),
            next_late_place: 0,
            was_scattered: false,
            hidden: Box::default(),
        }
    }

    pub fn data_type(&self) -> DataType {
        self.data_type
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty() && self.tail.count() == 0
    }

    pub fn write(&mut self, point: Point, conflict: Conflict) -> Result<Written, Need> {
        let time = point.millis();
        if self.end().is_none_or(|end| time > end) {
            if self.tail.count() >= CHUNK_POINTS {
                self.chunks.push(Chunk::unsaved(self.tail.take()));
            }
            self.tail.push(point);
            return Ok(Written::Stored);
        }
        let place = self.chunk_for(time)?;
        if let Some(chunk) = place.map(|place| &mut self.chunks[place])
            && let Content::Scattered(blocks) = &mut chunk.content
        {
            match Arc::make_mut(blocks).write(point, conflict) {
                Some(written) => return Ok(written),
                None => chunk.unpack(),
            }
        }
        let points = place.map_or_else(|| Ok(self.tail.points().into()), |place| self.chunks[place].points())?;
        let instant = places_at(&points, time, self.next_late_place as usize);
        self.next_late_place = instant.end.max(instant.start + 1) as u32;
        match places_to_replace(&points, instant, point, conflict) {
            Ok(replaced) => self.insert(place, replaced, point),
            Err(outcome) => return Ok(outcome),
        }
        Ok(Written::Stored)
    }

    /// Puts a late reading into the chunk at `place` or the tail, and leaves that in the form that suits the next.
    fn insert(&mut self, place: Option<usize>, replaced: Range<usize>, point: Point) {
        let points = place.map_or_else(|| self.tail.points_mut(), |place| self.chunks[place].edit(&mut self.outdated));
        let after = replaced.start + 1;
        points.drain(replaced);
        points.insert(after - 1, point);
        let front = if opens_a_run(points, after) {
            Some(points.drain(..after).collect())
        } else {
            (points.len() >= 2 * CHUNK_POINTS).then(|| take_full_chunk(points)).flatten()
        };
        let is_scattered = front.is_none() && points.len() - after > MAX_SHIFTED_POINTS;
        if let Some(front) = front {
            self.chunks.insert(place.unwrap_or(self.chunks.len()), Chunk::unsaved(front));
        } else if let Some(place) = place.filter(|_| is_scattered && self.was_scattered)
            && let Some(blocks) = Blocks::of(points)
        {
            self.chunks[place] = Chunk::scattered(blocks);
        }
        self.was_scattered = is_scattered;
    }

    /// The chunk that a reading at `time` belongs in, or none for the tail.
    fn chunk_for(&self, time: i64) -> Result<Option<usize>, Need> {
        // Between the last chunk and the tail, appending to the one is cheaper than inserting in the other.
        let before_tail = || self.tail.points().first().is_some_and(|first| time < first.millis());
        if self.chunks.last().is_none_or(|chunk| time > chunk.last() && (chunk.is_saved() || !before_tail())) {
            return Ok(None);
        }
        self.need_index_for(time)?;
        Ok(Some(self.chunks.partition_point(|chunk| chunk.first() <= time).saturating_sub(1)))
    }

    fn need_index_for(&self, time: i64) -> Result<(), Need> {
        if self.has_earlier_chunks && time < self.chunks[0].first() { Err(Need::Index) } else { Ok(()) }
    }

    /// Fails unless [`Self::delete`] would succeed. Chunks wholly in the range need not be read.
    pub fn prepare_delete(&self, range: TimeRange) -> Result<(), Need> {
        self.need_index_for(i64::MIN)?;
        let cut = |chunk: &&Chunk| overlaps(chunk, range) && !lies_within(chunk, range);
        self.chunks.iter().filter(cut).try_for_each(|chunk| chunk.points().map(drop))
    }

    /// Returns how many readings there were in the range.
    pub fn delete(&mut self, range: TimeRange) -> Result<u64, Need> {
        self.prepare_delete(range)?;
        let inside = |points: &[Point]| places_in(points, range);
        let tail = self.tail.points_mut();
        let mut deleted = tail.drain(inside(tail)).len();
        self.chunks.retain_mut(|chunk| {
            if lies_within(chunk, range) {
                deleted += chunk.len();
                chunk.outdate(&mut self.outdated);
                return false;
            }
            if overlaps(chunk, range)
                && let Some(doomed) = chunk.points().ok().map(|points| inside(&points)).filter(|it| !it.is_empty())
            {
                deleted += chunk.edit(&mut self.outdated).drain(doomed).len();
            }
            true
        });
        Ok(deleted as u64)
    }

    /// Answers [`Need::Index`] with the stats of all stored chunks, in time order.
    pub fn supply_index(&mut self, stored: Vec<Stats>) {
        if std::mem::take(&mut self.has_earlier_chunks) {
            self.earlier_shorts = None;
            // Nothing is written before the first known chunk while earlier ones are unknown.
            let known_from = self.chunks[0].first();
            let earlier = stored.into_iter().filter(|stats| stats.first < known_from).map(Chunk::in_store);
            self.chunks.splice(0..0, earlier);
        }
    }

    /// Whether an index that was read later than this snapshot was taken still fits the chunks that it knows.
    pub fn agrees_with(&self, stored: &[Stats]) -> bool {
        let known_from = self.chunks.first().map_or(i64::MIN, Chunk::first);
        stored.iter().any(|stats| stats.first == known_from) && self.chunks[0].is_saved()
    }

    /// Of the saved chunk that starts at `first`.
    pub fn chunk_version(&self, first: i64) -> ChunkVersion {
        match self.chunks.get(self.chunks.partition_point(|chunk| chunk.first() < first)).map(|it| &it.content) {
            Some(Content::Saved { version, .. }) => *version,
            _ => ChunkVersion::default(),
        }
    }

    /// Forgets the points of the chunk that starts at `first`, if the store has them.
    pub fn forget_chunk(&mut self, first: i64) {
        let place = self.chunks.partition_point(|chunk| chunk.first() < first);
        self.chunks.get_mut(place).into_iter().for_each(Chunk::forget);
    }

    /// Answers [`Need::Chunk`]. False if these are not the points that the chunk's stats describe.
    pub fn supply_chunk(&mut self, first: i64, points: Arc<Vec<Point>>) -> bool {
        let place = self.chunks.partition_point(|chunk| chunk.first() < first);
        let extent = points.first().zip(points.last()).map(|(a, z)| (a.millis(), z.millis(), points.len()));
        let Some(chunk) = self.chunks.get_mut(place).filter(|chunk| Some(chunk.extent()) == extent) else {
            return false;
        };
        if let Content::Saved { points: missing @ None, .. } = &mut chunk.content {
            *missing = Some(points);
        }
        true
    }

    /// Forgets the points that the store has.
    pub fn shed(&mut self) {
        self.chunks.iter_mut().for_each(Chunk::forget);
    }

    pub fn heap_bytes(&self) -> usize {
        let loaded: usize = self.chunks.iter().map(Chunk::heap_bytes).sum();
        loaded + self.tail.heap_bytes() + self.chunks.capacity() * size_of::<Chunk>()
    }
}

/// The places that `point` takes over, of those of its `instant`; or why it is not stored.
fn places_to_replace(
    points: &[Point],
    instant: Range<usize>,
    point: Point,
    conflict: Conflict,
) -> Result<Range<usize>, Written> {
    let same_instant = &points[instant.clone()];
    let known = same_instant.iter().any(|other| other.value.to_bits() == point.value.to_bits());
    match conflict {
        Conflict::KeepBoth if known => Err(Written::Repeat),
        Conflict::KeepBoth if same_instant.len() >= MAX_VALUES_PER_INSTANT => Err(Written::InstantFull),
        Conflict::KeepBoth => Ok(instant.end..instant.end),
        Conflict::Replace if known && same_instant.len() == 1 => Err(Written::Repeat),
        Conflict::Replace => Ok(instant),
    }
}

/// The places of the points at `time`. It is quick if they start at `guess`.
fn places_at(points: &[Point], time: i64, guess: usize) -> Range<usize> {
    let start = count_before_near(points, time, guess);
    start..start + points[start..].iter().take_while(|point| point.millis() == time).count()
}

/// How many of `points` lie before `time`.
pub fn count_before(points: &[Point], time: i64) -> usize {
    points.partition_point(|point| point.millis() < time)
}

/// As [`count_before`], but quick if `guess` is right.
pub fn count_before_near(points: &[Point], time: i64, guess: usize) -> usize {
    let is_right = points.split_at_checked(guess).is_some_and(|(before, after)| {
        before.last().is_none_or(|point| point.millis() < time)
            && after.first().is_none_or(|point| point.millis() >= time)
    });
    if is_right { guess } else { count_before(points, time) }
}

fn places_in(points: &[Point], range: TimeRange) -> Range<usize> {
    count_before(points, range.from)..count_before(points, range.to)
}

fn overlaps(chunk: &Chunk, range: TimeRange) -> bool {
    chunk.first() < range.to && chunk.last() >= range.from
}

fn lies_within(chunk: &Chunk, range: TimeRange) -> bool {
    chunk.first() >= range.from && chunk.last() < range.to
}

/// Whether the point before `after` looks like the start of a late batch: close behind its neighbour, with a
/// wide gap and many points ahead. Cutting there lets the rest of the batch be appended, and not each of
/// its readings move all those points. A checkpoint merges the pieces again.
fn opens_a_run(points: &[Point], after: usize) -> bool {
    let Some([before, new, next]) = after.checked_sub(2).and_then(|at| points.get(at..=after)) else { return false };
    let (step, gap) = (new.millis() - before.millis(), next.millis() - new.millis());
    points.len() - after > MAX_SHIFTED_POINTS && gap > step.max(1).saturating_mul(MAX_SHIFTED_POINTS as i64)
}

/// Takes a full chunk off the front, between two instants, if that leaves something behind.
fn take_full_chunk(points: &mut Vec<Point>) -> Option<Vec<Point>> {
    let cut = count_before(points, points.get(CHUNK_POINTS - 1)?.millis() + 1);
    (cut < points.len()).then(|| points.drain(..cut).collect())
}
