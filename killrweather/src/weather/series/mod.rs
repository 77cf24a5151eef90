//! One station's readings of one type, of which only a part need be in memory.
//!
//! A series is a row of chunks that do not overlap in time, then a tail. An operation that meets a
//! part that is not in memory changes nothing and returns a [`Need`]; the caller fetches that part,
//! supplies it, and tries again. Appending never needs anything.

mod packing;

use std::ops::Range;
use std::sync::OnceLock;

pub use self::packing::Shorts;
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

/// Never empty. Has points, stats or both; without points it is saved.
#[derive(Debug)]
struct Chunk {
    points: Option<Vec<Point>>,
    stats: OnceLock<Stats>,
    saved: bool,
}

impl Chunk {
    fn unsaved(points: Vec<Point>) -> Self {
        Self { points: Some(points), stats: OnceLock::new(), saved: false }
    }

    fn in_store(stats: Stats) -> Self {
        Self { points: None, stats: stats.into(), saved: true }
    }

    /// The first time, the last time and the count.
    fn extent(&self) -> (i64, i64, usize) {
        match (self.stats.get(), self.points.as_deref()) {
            (Some(stats), _) => (stats.first, stats.last, stats.count as usize),
            (None, Some(points)) => (points[0].millis(), points[points.len() - 1].millis(), points.len()),
            (None, None) => unreachable!("a chunk has points or stats"),
        }
    }

    fn first(&self) -> i64 {
        self.extent().0
    }

    fn last(&self) -> i64 {
        self.extent().1
    }

    fn len(&self) -> usize {
        self.extent().2
    }

    fn points(&self) -> Result<&[Point], Need> {
        self.points.as_deref().ok_or_else(|| Need::Chunk(self.first()))
    }

    fn stats(&self, data_type: DataType) -> &Stats {
        self.stats.get_or_init(|| self.points.as_deref().and_then(|p| Stats::of(data_type, p)).expect("never empty"))
    }

    /// Opens loaded points for change, and notes that the saved chunk is out of date.
    fn edit(&mut self, outdated: &mut Vec<i64>) -> &mut Vec<Point> {
        if std::mem::take(&mut self.saved) {
            outdated.push(self.first());
        }
        self.stats.take();
        self.points.get_or_insert_default()
    }
}

/// The part of a series that is saved with its station: enough to append and to tell the latest value.
#[derive(Clone, Debug, PartialEq)]
pub struct Head {
    pub data_type: DataType,
    pub last_chunk: Option<Stats>,
    pub has_earlier_chunks: bool,
    pub earlier_shorts: Option<Shorts>,
    pub tail: Tail,
}

/// A chunk or the tail, as a reader sees it.
pub struct Piece<'a> {
    pub first: i64,
    pub last: i64,
    data_type: DataType,
    source: Result<&'a Chunk, &'a [Point]>,
}

impl<'a> Piece<'a> {
    pub fn points(&self) -> Result<&'a [Point], Need> {
        self.source.map_or_else(Ok, Chunk::points)
    }

    pub fn stats(&self) -> Stats {
        match self.source {
            Ok(chunk) => *chunk.stats(self.data_type),
            Err(tail) => Stats::of(self.data_type, tail).expect("a piece is never empty"),
        }
    }
}

#[derive(Debug)]
pub struct Series {
    data_type: DataType,
    /// Always ends with the last chunk, if there is one.
    chunks: Vec<Chunk>,
    /// Whether the store has chunks before those in `chunks`.
    has_earlier_chunks: bool,
    /// The last of those, if they wait to be joined.
    earlier_shorts: Option<Shorts>,
    tail: Tail,
    /// Start times of stored chunks that the next checkpoint removes.
    outdated: Vec<i64>,
    /// The place after the last late reading. They mostly come in order too.
    next_late_place: u32,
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
        if self.tail.end().or_else(|| self.chunks.last().map(Chunk::last)).is_none_or(|end| time > end) {
            if self.tail.count() >= CHUNK_POINTS {
                self.chunks.push(Chunk::unsaved(self.tail.take()));
            }
            self.tail.push(point);
            return Ok(Written::Stored);
        }
        let place = self.chunk_for(time)?;
        let points = place.map_or_else(|| Ok(self.tail.points()), |place| self.chunks[place].points())?;
        let start = count_before_near(points, time, self.next_late_place as usize);
        let end = start + points[start..].iter().take_while(|other| other.millis() == time).count();
        let same_instant = &points[start..end];
        self.next_late_place = end.max(start + 1) as u32;
        let known = same_instant.iter().any(|other| other.value.to_bits() == point.value.to_bits());
        let replaced = match conflict {
            Conflict::KeepBoth if known => return Ok(Written::Repeat),
            Conflict::KeepBoth if same_instant.len() >= MAX_VALUES_PER_INSTANT => return Ok(Written::InstantFull),
            Conflict::KeepBoth => end..end,
            Conflict::Replace if known && same_instant.len() == 1 => return Ok(Written::Repeat),
            Conflict::Replace => start..end,
        };
        let points = place.map_or_else(|| self.tail.points_mut(), |place| self.chunks[place].edit(&mut self.outdated));
        let after = replaced.start + 1;
        points.drain(replaced);
        points.insert(after - 1, point);
        let front = if opens_a_run(points, after) {
            Some(points.drain(..after).collect())
        } else {
            (points.len() >= 2 * CHUNK_POINTS).then(|| take_full_chunk(points)).flatten()
        };
        if let Some(front) = front {
            self.chunks.insert(place.unwrap_or(self.chunks.len()), Chunk::unsaved(front));
        }
        Ok(Written::Stored)
    }

    /// The chunk that a reading at `time` belongs in, or none for the tail.
    fn chunk_for(&self, time: i64) -> Result<Option<usize>, Need> {
        // Between the last chunk and the tail, appending to the one is cheaper than inserting in the other.
        let before_tail = || self.tail.points().first().is_some_and(|first| time < first.millis());
        if self.chunks.last().is_none_or(|chunk| time > chunk.last() && (chunk.saved || !before_tail())) {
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
                chunk.edit(&mut self.outdated);
                return false;
            }
            if let Some(doomed) = chunk.points.as_deref().map(inside).filter(|doomed| !doomed.is_empty()) {
                deleted += chunk.edit(&mut self.outdated).drain(doomed).len();
            }
            true
        });
        Ok(deleted as u64)
    }

    /// The first piece with a reading at or after `time`.
    pub fn piece_from(&self, time: i64) -> Result<Option<Piece<'_>>, Need> {
        self.need_index_for(time)?;
        let place = self.chunks.partition_point(|chunk| chunk.last() < time);
        Ok(self.piece(place).filter(|piece| piece.last >= time))
    }

    /// The last piece with a reading before `time`.
    fn piece_before(&self, time: i64) -> Result<Option<Piece<'_>>, Need> {
        if self.tail.points().first().is_some_and(|point| point.millis() < time) {
            return Ok(self.piece(self.chunks.len()));
        }
        self.need_index_for(time - 1)?;
        let after = self.chunks.partition_point(|chunk| chunk.first() < time);
        Ok(after.checked_sub(1).and_then(|place| self.piece(place)))
    }

    fn piece(&self, place: usize) -> Option<Piece<'_>> {
        let (first, last, source) = match self.chunks.get(place) {
            Some(chunk) => (chunk.first(), chunk.last(), Ok(chunk)),
            None => (self.tail.points().first()?.millis(), self.tail.end()?, Err(self.tail.points())),
        };
        Some(Piece { first, last, data_type: self.data_type, source })
    }

    /// The first `count` readings in `range`, or all if there are fewer.
    pub fn points_in(&self, mut range: TimeRange, count: usize) -> Result<Vec<Point>, Need> {
        let mut found = Vec::new();
        while found.len() < count
            && let Some(piece) = self.piece_from(range.from)?.filter(|piece| piece.first.max(range.from) < range.to)
        {
            let points = piece.points()?;
            found.extend(points[places_in(points, range)].iter().take(count - found.len()));
            range.from = piece.last + 1;
        }
        Ok(found)
    }

    /// The last `count` readings before `time`, or all if there are fewer.
    pub fn points_before(&self, mut time: i64, count: usize) -> Result<Vec<Point>, Need> {
        let mut found = Vec::new();
        while found.len() < count
            && let Some(piece) = self.piece_before(time)?
        {
            let points = piece.points()?;
            found.extend(points[..count_before(points, time)].iter().rev().take(count - found.len()));
            time = piece.first;
        }
        found.reverse();
        Ok(found)
    }

    /// The latest reading up to `horizon`; failing that, the latest of all.
    pub fn current(&self, horizon: i64) -> Result<Option<Point>, Need> {
        match self.points_before(horizon + 1, 1)?.pop() {
            None => Ok(self.points_before(TimeRange::ALL.to, 1)?.pop()),
            found => Ok(found),
        }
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

    /// Answers [`Need::Chunk`]. False if these are not the points that the chunk's stats describe.
    pub fn supply_chunk(&mut self, first: i64, points: Vec<Point>) -> bool {
        let place = self.chunks.partition_point(|chunk| chunk.first() < first);
        let extent = points.first().zip(points.last()).map(|(a, z)| (a.millis(), z.millis(), points.len()));
        let Some(chunk) = self.chunks.get_mut(place).filter(|chunk| Some(chunk.extent()) == extent) else {
            return false;
        };
        chunk.points.get_or_insert(points);
        true
    }

    /// Forgets the points that the store has.
    pub fn shed(&mut self) {
        self.chunks.iter_mut().filter(|chunk| chunk.saved).for_each(|chunk| chunk.points = None);
    }

    pub fn heap_bytes(&self) -> usize {
        let loaded: usize = self.chunks.iter().filter_map(|chunk| chunk.points.as_ref()).map(Vec::capacity).sum();
        loaded * size_of::<Point>() + self.tail.heap_bytes() + self.chunks.capacity() * size_of::<Chunk>()
    }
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
/// its readings move all those points. A checkpoint joins the pieces again.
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
