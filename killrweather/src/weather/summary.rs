//! Summaries of a series by time range and calendar bucket.

use std::str::FromStr;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::calendar::Calendar;
use super::series::{Piece, count_before, count_before_near};
use super::stats::{Extreme, Sum, steady};
use super::{DataType, Every, Invalid, Need, Series, Stats, TimeRange, rain, same_name};

/// The most buckets in a reply.
pub const MAX_BUCKETS: usize = 20_000;
/// The most buckets, empty ones included, that a range with both bounds may be cut into.
const MAX_SPANNED_BUCKETS: i64 = 100_000;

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
}

impl Bucket {
    fn measure(&self, measure: Measure) -> f64 {
        let value = match measure {
            Measure::Count => Some(self.count as f64),
            Measure::Mean => self.mean,
            Measure::Min => self.spread.map(|spread| spread.low.value),
            Measure::Max => self.spread.map(|spread| spread.high.value),
            Measure::Stddev => self.spread.and_then(|spread| spread.stddev),
            Measure::Sum => self.sum,
        };
        value.unwrap_or(f64::NEG_INFINITY)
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
        let lag = i64::from(data_type == DataType::Precipitation);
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
        })
    }

    /// Reads to the end of the range, or to the first part that is not in memory.
    pub fn advance(&mut self, series: &Series) -> Result<(), Need> {
        let stop = self.range.to + self.lag;
        while self.next < stop
            && (self.buckets.len() <= MAX_BUCKETS || self.top.is_some())
            && let Some(piece) = series.piece_from(self.next)?.filter(|piece| piece.first < stop)
        {
            let whole = self.next <= piece.first && piece.last < stop && self.data_type != DataType::RainCounter;
            match whole.then(|| self.bounds(piece.first)).filter(|(_, end)| piece.last < end + self.lag) {
                Some(bounds) => self.add(bounds, piece.stats(), &[]),
                None => self.add_points(series, &piece, stop)?,
            }
            self.next = piece.last + 1;
        }
        Ok(())
    }

    fn add_points(&mut self, series: &Series, piece: &Piece<'_>, stop: i64) -> Result<(), Need> {
        let points = piece.points()?;
        let mut amounts = Vec::new();
        if self.data_type == DataType::RainCounter {
            let before = series.points_before(piece.first, rain::CONTEXT)?;
            let after = series.points_in(TimeRange { from: piece.last + 1, ..TimeRange::ALL }, rain::CONTEXT)?;
            amounts = rain::amounts(&[&before, points, &after].concat()).split_off(before.len());
        }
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
        Ok(())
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
            spread: self.with_spread.then(|| Spread { low: stats.low, high: stats.high, stddev: stats.stddev() }),
            sum: match self.data_type {
                DataType::RainCounter => Some(steady(rain.value())),
                DataType::Precipitation => stats.sum().map(steady),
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

fn too_many_buckets(limit: usize) -> Invalid {
    Invalid(format!("too many buckets (over {limit}): use a longer every, or a shorter range with from and to"))
}

/// `range`, widened to every reading of a rain counter whose amount depends on what lies within it.
pub fn rain_reach(series: &Series, range: TimeRange) -> Result<TimeRange, Need> {
    let before = series.points_before(range.from, rain::CONTEXT)?;
    let after = series.points_in(TimeRange { from: range.to, ..TimeRange::ALL }, rain::CONTEXT)?;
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
