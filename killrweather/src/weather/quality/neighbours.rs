//! Finds a sensor that departs from the stations around it.
//!
//! Stations are compared once an hour. Each neighbour predicts the station's value from the pair's
//! usual difference, and the middle prediction is believed, so one bad neighbour does no harm. The
//! departures are then searched for episodes. Weather drifts away from the neighbours and back,
//! while a fault starts and ends with a jump, so jumps make an episode easier to believe.

use std::ops::Range;

use super::limits::{Likeness, Limits};
use super::track::{Track, above_or_below, indexes, quantile, show};
use super::{Check, Flag, Stage};
use crate::weather::{DataType, HOUR_MILLIS, Point, TimeRange};

/// The fewest neighbours that can outvote a station.
pub const MIN_NEIGHBOURS: usize = 2;
/// Of the nearest stations, this many are used: those that follow the station most closely.
const BEST_NEIGHBOURS: usize = 5;
/// The fewest hours in common from which a pair's usual difference is learnt.
const MIN_SHARED_HOURS: usize = 6;
/// The fewest samples, within an hour of one time of day, from which its usual departure is learnt.
const MIN_DAILY_SAMPLES: usize = 12;
/// Statistics use the 30% of hours that look soundest, so they hold while a fault fills the rest.
const SOUND_SHARE: f64 = 0.3;
/// For normal noise, the standard deviation is this many times the size that `SOUND_SHARE` lie below.
const DEVIATIONS_PER_SOUND: f64 = 2.6;
/// A departure counts against a sensor beyond this many of the station's own standard deviations.
const DEVIATIONS: f64 = 1.75;

/// The evidence that an episode needs for each of its ends: with a clear jump there, with none,
/// and where the readings stop. An hour at twice the least departure gives evidence of 1.
const AT_A_JUMP: f64 = 2.0;
const WITHOUT_A_JUMP: f64 = 9.0;
const AT_THE_EDGE: f64 = 4.0;
/// The most evidence, either way, that one hour can give.
const MAX_EVIDENCE: f64 = 3.0;

/// Another station's [`hourly`] readings, and where it is from the station being checked.
pub struct Neighbour<'a> {
    pub km_away: f64,
    /// None if either elevation is unknown.
    pub km_higher: Option<f64>,
    pub hourly: &'a [Point],
}

/// A stretch in which a series departs from its neighbours, known to within an hour at each end.
#[derive(Debug)]
pub struct Episode {
    data_type: DataType,
    /// From the first to the last hourly reading that departs.
    inner: TimeRange,
    /// The readings that [`Episode::flags`] needs: out to the hourly readings on both sides.
    pub outer: TimeRange,
    /// Whether the comparison itself starts, and stops, with the episode.
    is_open: [bool; 2],
    departure: f64,
}

/// Whether stations are compared in this type.
pub fn is_compared(data_type: DataType) -> bool {
    Limits::of(data_type).neighbours.is_some()
}

/// The reading nearest to each whole hour.
pub fn hourly(points: &[Point]) -> Vec<Point> {
    let off_the_hour = |point: &&Point| (point.millis() - hour_of(point) * HOUR_MILLIS).abs();
    let hours = points.chunk_by(|a, b| hour_of(a) == hour_of(b));
    hours.filter_map(|hour| hour.iter().min_by_key(off_the_hour).copied()).collect()
}

fn hour_of(point: &Point) -> i64 {
    (point.millis() + HOUR_MILLIS / 2).div_euclid(HOUR_MILLIS)
}

/// The episodes that touch `block`, one of [`Stage::blocks`]. The series must cover
/// [`Stage::around`] it; readings beyond are ignored.
pub fn episodes(data_type: DataType, own: &[Point], neighbours: &[Neighbour<'_>], block: TimeRange) -> Vec<Episode> {
    let Some(likeness) = Limits::of(data_type).neighbours else { return Vec::new() };
    let window = Stage::Neighbours.around(block);
    let (own, departures) = departures(&own[indexes(own, window)], neighbours, likeness, window);
    // Most of the time nothing departs, and the rest can be spared.
    if departures.iter().all(|departure| departure.abs() < likeness.departure) {
        return Vec::new();
    }
    // Zero, unless the station is always further from its neighbours than a site can be.
    let level = usual_nearest(0.0, &mut departures.clone());
    let departures = less_daily_cycle(&own, &departures, level);
    let least = likeness.departure.max(DEVIATIONS * deviation(departures.iter().map(|departure| departure - level)));
    let noise = deviation(departures.windows(2).map(|pair| pair[1] - pair[0]));
    let clear_jump = (1.6 * likeness.departure).max(5.0 * noise);
    let mut episodes = Vec::new();
    for sign in [1.0, -1.0] {
        let evidence = |at: usize| (sign * departures[at] / least - 1.0).clamp(-MAX_EVIDENCE, MAX_EVIDENCE);
        let cost_of_end = |at: usize, direction: f64| {
            if at == 0 || at == own.len() || hour_of(&own[at]) - hour_of(&own[at - 1]) > 3 {
                return AT_THE_EDGE;
            }
            // When a front reaches the neighbours first, the departure jumps but the station does not.
            let own_jump = sign * direction * (own[at].value - own[at - 1].value) + clear_jump / 2.0;
            let jump = own_jump.min(sign * direction * (departures[at] - departures[at - 1]));
            let clearness = (2.0 * jump / clear_jump - 1.0).clamp(0.0, 1.0);
            WITHOUT_A_JUMP + clearness * (AT_A_JUMP - WITHOUT_A_JUMP)
        };
        for hours in best_stretches(own.len(), evidence, cost_of_end) {
            let (first, last) = (own[hours.start].millis(), own[hours.end - 1].millis());
            // Where no hourly reading shows the series to be sound, the episode may go on.
            let beside = |at: Option<usize>, end: i64| {
                at.and_then(|at| own.get(at))
                    .map(Point::millis)
                    .filter(|time| time.abs_diff(end) <= 2 * HOUR_MILLIS as u64)
            };
            let (before, after) = (beside(hours.start.checked_sub(1), first), beside(Some(hours.end), last));
            let outer =
                TimeRange { from: before.unwrap_or(first - HOUR_MILLIS), to: after.unwrap_or(last + HOUR_MILLIS) + 1 };
            let is_open = [before.is_none(), after.is_none()];
            let departure = quantile(&mut departures[hours].to_vec(), 0.5).unwrap_or_default();
            episodes.push(Episode {
                data_type,
                inner: TimeRange { from: first, to: last + 1 },
                outer,
                is_open,
                departure,
            });
        }
    }
    episodes.retain(|episode| episode.outer.from < block.to && block.from < episode.outer.to);
    episodes
}

/// The readings for which enough neighbours have one too, and how far each is from what they predict.
fn departures(
    own: &[Point],
    neighbours: &[Neighbour<'_>],
    likeness: Likeness,
    window: TimeRange,
) -> (Vec<Point>, Vec<f64>) {
    let mut pairs: Vec<_> = neighbours.iter().filter_map(|other| compare(own, other, likeness, window)).collect();
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut votes = Vec::new();
    let departure = |(at, point): (usize, &Point)| {
        votes.clear();
        votes.extend(pairs.iter().filter_map(|(_, departures)| departures[at]).take(BEST_NEIGHBOURS));
        votes.sort_unstable_by(f64::total_cmp);
        // Of two middle votes, the one that is kinder to the station.
        let middle = || 0.0_f64.min(votes[votes.len() / 2]).max(votes[(votes.len() - 1) / 2]);
        (votes.len() >= MIN_NEIGHBOURS).then(|| (*point, middle()))
    };
    own.iter().enumerate().filter_map(departure).unzip()
}

/// How closely a pair agrees, and each reading's departure from the pair's usual difference.
fn compare(
    own: &[Point],
    other: &Neighbour<'_>,
    likeness: Likeness,
    window: TimeRange,
) -> Option<(f64, Vec<Option<f64>>)> {
    let mut others = other.hourly[indexes(other.hourly, window)].iter().peekable();
    let difference = |point: &Point| {
        while others.next_if(|other| hour_of(other) < hour_of(point)).is_some() {}
        others.next_if(|other| hour_of(other) == hour_of(point)).map(|other| point.value - other.value)
    };
    let mut differences: Vec<_> = own.iter().map(difference).collect();
    let mut known: Vec<_> = differences.iter().flatten().copied().collect();
    if known.len() < MIN_SHARED_HOURS {
        return None;
    }
    // A site can differ for good, but only by so much. An unknown elevation could be 2 km off.
    let expected = -likeness.per_km_up * other.km_higher.unwrap_or(0.0);
    let for_height = other.km_higher.map_or(2.0 * likeness.per_km_up.abs(), |km| 4.0 * likeness.departure * km.abs());
    let leeway = likeness.departure * (3.0 + other.km_away / 50.0) + for_height;
    let usual = usual_nearest(expected, &mut known).max(expected - leeway).min(expected + leeway);
    differences.iter_mut().flatten().for_each(|difference| *difference -= usual);
    Some((deviation(known.iter().map(|difference| difference - usual)), differences))
}

/// A middling value. Where a fault splits the values in two groups, it is in the one nearer `expected`.
fn usual_nearest(expected: f64, values: &mut [f64]) -> f64 {
    let mut at = |share| quantile(values, share).unwrap_or(expected);
    let (low, middle, high) = (at(SOUND_SHARE), at(0.5), at(1.0 - SOUND_SHARE));
    let nearest = expected.max(low).min(high);
    let is_split = (middle - nearest).abs() > 3.0 * (middle - low).min(high - middle);
    if is_split { nearest } else { middle }
}

/// Takes out what is usual for the time of day: a town's warm nights, a valley's cold ones.
fn less_daily_cycle(own: &[Point], departures: &[f64], level: f64) -> Vec<f64> {
    let hour_of_day = |point| hour_of(point).rem_euclid(24) as usize;
    let mut by_hour = vec![Vec::new(); 24];
    for (point, &departure) in own.iter().zip(departures) {
        [23, 0, 1].iter().for_each(|shift| by_hour[(hour_of_day(point) + shift) % 24].push(departure - level));
    }
    let usual =
        |samples: &mut Vec<f64>| if samples.len() < MIN_DAILY_SAMPLES { 0.0 } else { usual_nearest(0.0, samples) };
    let usual: Vec<_> = by_hour.iter_mut().map(usual).collect();
    own.iter().zip(departures).map(|(point, departure)| departure - usual[hour_of_day(point)]).collect()
}

/// A standard deviation about zero that faults do not inflate.
fn deviation(values: impl Iterator<Item = f64>) -> f64 {
    DEVIATIONS_PER_SOUND * quantile(&mut values.map(f64::abs).collect::<Vec<_>>(), SOUND_SHARE).unwrap_or_default()
}

/// The stretches of `0..len` whose evidence, less the cost of their ends, is greatest in total.
/// `cost_of_end` is given the index after the end, and 1 for a start or -1 for a finish.
fn best_stretches(
    len: usize,
    evidence: impl Fn(usize) -> f64,
    cost_of_end: impl Fn(usize, f64) -> f64,
) -> Vec<Range<usize>> {
    // The best totals so far that end outside and inside a stretch, and where that stretch began.
    let (mut outside, mut inside, mut start) = (0.0, f64::NEG_INFINITY, 0);
    let mut stretches: Vec<Range<usize>> = Vec::new();
    for at in 0..=len {
        let (finished, started) = (inside - cost_of_end(at, -1.0), outside - cost_of_end(at, 1.0));
        if finished > outside {
            outside = finished;
            // This replaces the finishes that were chosen since it began.
            stretches.retain(|stretch| stretch.end <= start);
            stretches.push(start..at);
        }
        if started > inside {
            (inside, start) = (started, at);
        }
        inside += if at < len { evidence(at) } else { 0.0 };
    }
    stretches
}

impl Episode {
    /// The episode's flags within `block`, given the series' readings in [`Episode::outer`]. Each
    /// end is put at the largest jump between the hourly readings there.
    pub fn flags(&self, points: &[Point], block: TimeRange) -> Vec<Flag> {
        let points = &points[indexes(points, self.outer)];
        let inner = indexes(points, self.inner);
        let largest_jump = |among: Range<usize>, sign: f64, is_open: bool| {
            let jump = |&at: &usize| sign * self.departure.signum() * (points[at].value - points[at - 1].value);
            among
                .filter(|at| !is_open || jump(at) > self.departure.abs() / 2.0)
                .max_by(|a, b| jump(a).total_cmp(&jump(b)))
        };
        if inner.is_empty() {
            return Vec::new();
        }
        let start = largest_jump(1..inner.start + 1, 1.0, self.is_open[0]).unwrap_or(0);
        let end = largest_jump(inner.end..points.len(), -1.0, self.is_open[1]).unwrap_or(points.len());
        let (size, side) = (show(self.departure.abs(), self.data_type), above_or_below(self.departure));
        let mut track = Track::new(self.data_type, points);
        track.mark(start..end, Check::Neighbours, format!("about {size} {side} what the stations nearby suggest"));
        Stage::Own.blocks(block).flat_map(|day| track.flags(day)).collect()
    }
}
