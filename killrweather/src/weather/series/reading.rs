//! Reading a series: a snapshot of it, and its pieces in time order.

use std::borrow::Cow;

use super::{Chunk, Content, Need, Series, count_before, places_in};
use crate::weather::{DataType, Point, Stats, TimeRange};

/// No reading from the time `since` on is below `low` or above `high`.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub since: i64,
    pub low: f64,
    pub high: f64,
}

/// A chunk or the tail, as a reader sees it.
pub struct Piece<'a> {
    pub first: i64,
    pub last: i64,
    data_type: DataType,
    source: Result<&'a Chunk, &'a [Point]>,
    /// The hidden stretches that overlap it.
    hidden: &'a [TimeRange],
}

impl<'a> Piece<'a> {
    /// Less those that are hidden, so there may be none.
    pub fn points(&self) -> Result<Cow<'a, [Point]>, Need> {
        if self.hidden.first().is_some_and(|range| range.from <= self.first && self.last < range.to) {
            return Ok(Cow::Borrowed(&[]));
        }
        let all = self.source.map_or_else(|tail| Ok(tail.into()), Chunk::points)?;
        if self.hidden.is_empty() {
            return Ok(all);
        }
        let (mut shown, mut from) = (Vec::with_capacity(all.len()), 0);
        for hidden in self.hidden.iter().map(|range| places_in(&all, *range)) {
            shown.extend_from_slice(&all[from..hidden.start]);
            from = hidden.end;
        }
        shown.extend_from_slice(&all[from..]);
        Ok(Cow::Owned(shown))
    }

    /// Of all its readings, hidden ones too.
    pub fn stats(&self) -> Stats {
        match self.source {
            Ok(chunk) => *chunk.stats(self.data_type),
            Err(tail) => Stats::of(self.data_type, tail).expect("a piece is never empty"),
        }
    }

    pub fn has_hidden(&self) -> bool {
        !self.hidden.is_empty()
    }
}

impl Series {
    /// A copy to read from, which shares the chunks' points. Its readers do not see the `hidden` stretches, which
    /// must be in order and disjoint.
    pub fn snapshot(&self, hidden: Vec<TimeRange>) -> Self {
        // Computed here, a changed chunk's stats are kept for the next snapshot. Blocks share theirs.
        let plain = self.chunks.iter().filter(|chunk| matches!(chunk.content, Content::Changed(_)));
        plain.for_each(|chunk| _ = chunk.stats(self.data_type));
        Self { hidden: hidden.into(), ..self.clone() }
    }

    pub fn hidden(&self) -> &[TimeRange] {
        &self.hidden
    }

    /// The latest reading, if that takes no fetching or unpacking.
    pub fn last_point(&self) -> Option<Point> {
        self.tail.last_point()
    }

    /// The time of the latest reading.
    pub fn end(&self) -> Option<i64> {
        self.tail.end().or_else(|| self.chunks.last().map(Chunk::last))
    }

    /// Bounds of its newest readings, which take no fetching.
    pub fn recent_bounds(&self) -> Option<Bounds> {
        let (low, high) = self.tail.extremes()?;
        Some(Bounds { since: self.chunks.last().map_or(i64::MIN, |chunk| chunk.last() + 1), low, high })
    }

    /// The usual milliseconds between its latest readings. It fetches nothing: a checkpoint leaves few readings in the
    /// tail, and then the last chunk's mean gap stands in.
    pub fn usual_interval(&self) -> Option<i64> {
        const ENOUGH_GAPS: usize = 3;
        let chunk = self.chunks.last().map(Chunk::extent).filter(|(first, last, _)| first < last);
        match (self.tail.usual_gap(), chunk) {
            (Some((gap, ENOUGH_GAPS..)), _) | (Some((gap, _)), None) => Some(gap),
            (_, chunk) => chunk.map(|(first, last, count)| (last - first) / (count as i64 - 1)),
        }
    }

    /// The first piece that ends at or after `time`.
    pub fn piece_from(&self, time: i64) -> Result<Option<Piece<'_>>, Need> {
        self.need_index_for(time)?;
        let place = self.chunks.partition_point(|chunk| chunk.last() < time);
        Ok(self.piece(place).filter(|piece| piece.last >= time))
    }

    /// The last piece that starts before `time`.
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
        Some(Piece { first, last, data_type: self.data_type, source, hidden: self.hidden_in(first, last) })
    }

    fn hidden_in(&self, first: i64, last: i64) -> &[TimeRange] {
        let later = &self.hidden[self.hidden.partition_point(|range| range.to <= first)..];
        &later[..later.partition_point(|range| range.from <= last)]
    }

    /// The readings of `range` that lie in one piece, and the time to go on from. None at the end of the range.
    pub fn next_points(&self, range: TimeRange) -> Result<Option<(Vec<Point>, i64)>, Need> {
        let Some(piece) = self.piece_from(range.from)?.filter(|piece| piece.first.max(range.from) < range.to) else {
            return Ok(None);
        };
        let points = piece.points()?;
        Ok(Some((points[places_in(&points, range)].to_vec(), piece.last + 1)))
    }

    /// The first `count` readings in `range`, or all if there are fewer.
    pub fn points_in(&self, mut range: TimeRange, count: usize) -> Result<Vec<Point>, Need> {
        let mut found = Vec::new();
        while found.len() < count
            && let Some(piece) = self.piece_from(range.from)?.filter(|piece| piece.first.max(range.from) < range.to)
        {
            let points = piece.points()?;
            found.extend(points[places_in(&points, range)].iter().take(count - found.len()));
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
            found.extend(points[..count_before(&points, time)].iter().rev().take(count - found.len()));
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

    /// A hash of the chunk that starts at `first` and of those that hold `context` readings on each side of it.
    /// None if any of those readings is hidden, or in the newest chunk or later, which are still changing.
    pub fn fingerprint(&self, first: i64, context: usize) -> Result<Option<u64>, Need> {
        self.need_index_for(i64::MIN)?;
        let place = self.chunks.partition_point(|chunk| chunk.first() < first);
        let Some((before, [_, after @ .., _])) = self.chunks.split_at_checked(place) else { return Ok(None) };
        let Some(later) = chunks_holding(after.iter(), context) else { return Ok(None) };
        let around =
            &self.chunks[place - chunks_holding(before.iter().rev(), context).unwrap_or(place)..=place + later];
        if !self.hidden_in(around[0].first(), around[around.len() - 1].last()).is_empty() {
            return Ok(None);
        }
        let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
        hash.update(&(context as u64).to_le_bytes());
        for stats in around.iter().map(|chunk| chunk.stats(self.data_type)) {
            hash.update(&postcard::to_stdvec(&(stats, stats.digest)).unwrap_or_default());
        }
        Ok(hash.finish().as_ref().first_chunk().copied().map(u64::from_le_bytes))
    }
}

/// How many of `chunks` it takes to hold that many readings, if they do.
fn chunks_holding<'a>(chunks: impl Iterator<Item = &'a Chunk>, readings: usize) -> Option<usize> {
    let mut totals = chunks.scan(0, |total, chunk| {
        *total += chunk.len();
        Some(*total)
    });
    totals.position(|total| total >= readings).map(|last| last + 1)
}
