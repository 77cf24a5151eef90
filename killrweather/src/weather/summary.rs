//! Summaries of a series by time range and calendar bucket.

use std::collections::BTreeMap;
use std::str::FromStr;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::calendar::Calendar;
use super::series::{Piece, count_before, count_before_near};
use super::stats::{Extreme, Sum, steady};
use super::{DataType, Every, Invalid, Kind, Need, Point, Series, Stats, TimeRange, counter, same_name};

/// The most buckets in a reply.
pub const MAX_BUCKETS: usize = 20_000;
/// The most buckets, empty ones included, that a range with both bounds may be cut into.
const MAX_SPANNED_BUCKETS: i64 = 100_000;

/// A summary pauses after reading this many readings, or after this many chunks' stats.
const STEP_WORK: usize = if cfg!(test) { 20 } else { 16 << 10 };

/// What each of a counter's chunks adds, by the chunk's start. A rise depends on the chunk's neighbours too, so each comes
/// with the [`Series::fingerprint`] that it holds for.
pub type ChunkRises = BTreeMap<i64, (u64, f64)>;

/// How far [`Summarizer::advance`] got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Done,
    /// It has worked long enough for one turn.
    Paused,
    /// It could skip a counter's chunk: call [`Summarizer::supply_rises`].
    WantsRises,
}

/// A figure that buckets can be ranked by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Measure {
    Count,
    Mean,
    Min,
    Max,
    Stddev,
    Sum,
}

impl FromStr for Measure {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        use Measure::*;
        [("count", Count), ("mean", Mean), ("min", Min), ("max", Max), ("stddev", Stddev), ("sum", Sum)]
            .into_iter()
            .find_map(|(name, measure)| same_name(text.as_bytes(), name).then_some(measure))
            .ok_or_else(|| Invalid::text("cannot rank by", text, "use count, mean, min, max, stddev or sum"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bucket {
    pub start: i64,
    pub end: i64,
    pub count: u64,
    pub mean: Option<f64>,
    pub sum: Option<f64>,
    /// None if it was not asked for.
    pub spread: Option<Spread>,
}

/// The figures that take most of a summary's work and bytes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    pub low: Extreme,
    pub high: Extreme,
    pub stddev: Option<f64>,
    /// For directions: the sum of their unit vectors, by which buckets can be pooled.
    pub resultant: Option<(f64, f64)>,
}

impl Bucket {
    fn measure(&self, measure: Measure) -> f64 {
        self.figure(measure).unwrap_or(f64::NEG_INFINITY)
    }

    /// What it is ranked by.
    pub fn figure(&self, measure: Measure) -> Option<f64> {
        match measure {
            Measure::Count => Some(self.count as f64),
            Measure::Mean => self.mean,
            Measure::Min => self.spread.map(|spread| spread.low.value),
            Measure::Max => self.spread.map(|spread| spread.high.value),
            Measure::Stddev => self.spread.and_then(|spread| spread.stddev),
            // A sum that is too large for a number still has the sign of the mean.
            Measure::Sum => self.sum.or(self.mean.map(|mean| f64::MAX.copysign(mean))),
        }
    }
}

/// The bucket being filled.
struct Open {
    start: i64,
    end: i64,
    stats: Stats,
    rain: Sum,
}

/// Walks a series in time order. It keeps its place by time, so it can stop for a [`Need`] and go
/// on later, even if the series has been written or repacked meanwhile.
pub struct Summarizer {
    data_type: DataType,
    range: TimeRange,
    calendar: Option<Calendar>,
    top: Option<(usize, Measure)>,
    with_spread: bool,
    /// An amount belongs to the interval that it ends: one millisecond earlier than its stamp.
    lag: i64,
    next: i64,
    open: Option<Open>,
    buckets: Vec<Bucket>,
    rises: Option<ChunkRises>,
    has_new_rises: bool,
    /// Since the last pause.
    work: usize,
}

impl Summarizer {
    pub fn new(
        data_type: DataType,
        range: TimeRange,
        every: Option<Every>,
        zone: TimeZone,
        top: Option<(usize, Measure)>,
        with_spread: bool,
    ) -> Result<Self, Invalid> {
        let bounded = range.from != TimeRange::ALL.from && range.to != TimeRange::ALL.to;
        if every.is_some_and(|every| bounded && (range.to - range.from) / every.rough_millis() > MAX_SPANNED_BUCKETS) {
            return Err(too_many_buckets(MAX_SPANNED_BUCKETS as usize));
        }
        let lag = data_type.lag();
        let calendar = every.map(|every| Calendar::new(every, zone));
        let with_spread = with_spread || matches!(top, Some((_, Measure::Min | Measure::Max | Measure::Stddev)));
        Ok(Self {
            data_type,
            range,
            calendar,
            top,
            with_spread,
            lag,
            next: range.from + lag,
            open: None,
            buckets: Vec::new(),
            rises: None,
            has_new_rises: false,
            work: 0,
        })
    }

    pub fn data_type(&self) -> DataType {
        self.data_type
    }

    pub fn range(&self) -> TimeRange {
        self.range
    }

    /// Answers [`Progress::WantsRises`] with those that earlier summaries computed.
    pub fn supply_rises(&mut self, rises: ChunkRises) {
        self.rises = Some(rises);
    }

    /// The rises to keep for later summaries, if this one has added to them.
    pub fn take_new_rises(&mut self) -> Option<ChunkRises> {
        self.rises.take().filter(|_| self.has_new_rises)
    }

    /// Reads on for a short while, or to the first part that is not in memory.
    pub fn advance(&mut self, series: &Series) -> Result<Progress, Need> {
        let stop = self.range.to + self.lag;
        while self.next < stop
            && self.has_room()
            && let Some(piece) = series.piece_from(self.next)?.filter(|piece| piece.first < stop)
        {
            if self.work >= STEP_WORK {
                self.work = 0;
                return Ok(Progress::Paused);
            }
            let whole = self.next <= piece.first && piece.last < stop && !piece.has_hidden();
            match whole.then(|| self.bounds(piece.first)).filter(|(_, end)| piece.last < end + self.lag) {
                Some(bounds) if self.data_type.kind() != Kind::Counter => self.add(bounds, piece.stats(), &[]),
                Some(bounds) => match self.whole_rise(series, &piece)? {
                    Some(rise) => self.add(bounds, piece.stats(), &[rise]),
                    None => return Ok(Progress::WantsRises),
                },
                None => self.add_points(series, &piece, stop)?,
            }
            (self.next, self.work) = (piece.last + 1, self.work + 1);
        }
        Ok(Progress::Done)
    }

    /// What a whole piece of a counter adds. None if that may be known already, and the known rises are not supplied yet.
    fn whole_rise(&mut self, series: &Series, piece: &Piece<'_>) -> Result<Option<f64>, Need> {
        let fingerprint = series.fingerprint(piece.first, counter::CONTEXT)?;
        match (fingerprint, &self.rises) {
            (Some(_), None) => return Ok(None),
            (Some(now), Some(rises)) => match rises.get(&piece.first) {
                Some(&(then, rise)) if then == now => return Ok(Some(rise)),
                _ => {}
            },
            (None, _) => {}
        }
        let (mut sum, points) = (Sum::default(), piece.points()?);
        self.rises_of(series, piece, &points)?.into_iter().for_each(|rise| sum.add(rise));
        self.work += points.len();
        if let Some((fingerprint, rises)) = fingerprint.zip(self.rises.as_mut()) {
            // Chunks that have been merged into this one are gone.
            rises.retain(|first, _| !(piece.first..=piece.last).contains(first));
            rises.insert(piece.first, (fingerprint, sum.value()));
            self.has_new_rises = true;
        }
        Ok(Some(sum.value()))
    }

    /// What each of a piece's `points` adds to a counter.
    fn rises_of(&self, series: &Series, piece: &Piece<'_>, points: &[Point]) -> Result<Vec<f64>, Need> {
        let before = series.points_before(piece.first, counter::CONTEXT)?;
        let after = series.points_in(TimeRange { from: piece.last + 1, ..TimeRange::ALL }, counter::CONTEXT)?;
        Ok(counter::rises(self.data_type, &[&before, points, &after].concat())
            .drain(before.len()..)
            .take(points.len())
            .collect())
    }

    fn add_points(&mut self, series: &Series, piece: &Piece<'_>, stop: i64) -> Result<(), Need> {
        let points = &*piece.points()?;
        let amounts =
            if self.data_type.kind() == Kind::Counter { self.rises_of(series, piece, points)? } else { Vec::new() };
        self.work += points.len();
        self.add_run(points, &amounts, stop);
        Ok(())
    }

    /// In place of [`Self::advance`]: takes the next points of a series that is not stored, and not a counter.
    /// False once there are too many buckets to go on.
    pub fn add_computed(&mut self, points: &[Point]) -> bool {
        self.add_run(points, &[], self.range.to + self.lag);
        self.has_room()
    }

    fn has_room(&self) -> bool {
        self.buckets.len() <= MAX_BUCKETS || self.top.is_some()
    }

    fn add_run(&mut self, points: &[Point], amounts: &[f64], stop: i64) {
        let (mut at, end) = (count_before(points, self.next), count_before(points, stop));
        let mut length = 0;
        while at < end {
            let bounds = self.bounds(points[at].millis());
            length = count_before_near(&points[at..end], bounds.1 + self.lag, length);
            let run = at..at + length.max(1);
            at = run.end;
            let describe = if self.with_spread { Stats::of } else { Stats::without_spread };
            if let Some(stats) = describe(self.data_type, &points[run.clone()]) {
                self.add(bounds, stats, amounts.get(run).unwrap_or_default());
            }
        }
    }

    fn bounds(&mut self, time: i64) -> (i64, i64) {
        match (&self.open, &mut self.calendar) {
            (Some(open), _) if time - self.lag < open.end => (open.start, open.end),
            (_, Some(calendar)) => calendar.bucket(time - self.lag),
            (_, None) => (self.range.from, self.range.to),
        }
    }

    fn add(&mut self, (start, end): (i64, i64), stats: Stats, amounts: &[f64]) {
        let open = match &mut self.open {
            Some(open) if open.start == start => {
                open.stats.merge(&stats);
                open
            }
            _ => {
                self.close();
                self.open.insert(Open { start, end, stats, rain: Sum::default() })
            }
        };
        amounts.iter().for_each(|&amount| open.rain.add(amount));
    }

    fn close(&mut self) {
        let Some(Open { start, end, stats, rain }) = self.open.take() else { return };
        let unbounded = |bound, none| self.calendar.is_none() && bound == none;
        self.buckets.push(Bucket {
            start: if unbounded(start, TimeRange::ALL.from) { stats.first } else { start },
            end: if unbounded(end, TimeRange::ALL.to) { stats.last } else { end },
            count: stats.count,
            mean: stats.mean(),
            spread: self.with_spread.then(|| Spread {
                low: stats.low,
                high: stats.high,
                stddev: stats.stddev(),
                resultant: stats.resultant,
            }),
            sum: match self.data_type.kind() {
                Kind::Counter => Some(steady(rain.value())),
                Kind::Amount => stats.sum().map(steady),
                _ => stats.sum(),
            },
        });
        // Twice the most that are kept, or a long `top` would be sorted again for each bucket.
        if self.buckets.len() > 2 * MAX_BUCKETS {
            self.rank();
        }
    }

    /// Keeps the largest; of equals, the earliest.
    fn rank(&mut self) {
        if let Some((count, measure)) = self.top {
            self.buckets.sort_by(|a, b| b.measure(measure).total_cmp(&a.measure(measure)));
            self.buckets.truncate(count);
        }
    }

    pub fn finish(mut self) -> Result<Vec<Bucket>, Invalid> {
        self.close();
        self.rank();
        if self.buckets.len() > MAX_BUCKETS { Err(too_many_buckets(MAX_BUCKETS)) } else { Ok(self.buckets) }
    }
}

pub fn too_many_buckets(limit: usize) -> Invalid {
    Invalid(format!("too many buckets (over {limit}): use a longer every, or a shorter range with from and to"))
}

/// `range`, widened to every reading of a rain counter whose amount depends on what lies within it.
pub fn rain_reach(series: &Series, range: TimeRange) -> Result<TimeRange, Need> {
    let before = series.points_before(range.from, counter::CONTEXT)?;
    let after = series.points_in(TimeRange { from: range.to, ..TimeRange::ALL }, counter::CONTEXT)?;
    Ok(TimeRange {
        from: before.first().map_or(range.from, |point| point.millis()),
        to: after.last().map_or(range.to, |point| point.millis() + 1),
    })
}

/// The stats of a whole series, from those of its chunks.
pub fn overall(series: &Series) -> Result<Option<Stats>, Need> {
    let mut all: Option<Stats> = None;
    while let Some(piece) = series.piece_from(all.map_or(TimeRange::ALL.from, |all| all.last + 1))? {
        match &mut all {
            Some(all) => all.merge(&piece.stats()),
            None => all = Some(piece.stats()),
        }
    }
    Ok(all)
}
