//! Finds a sensor that repeats one value, and a logger that repeats all of them.
//!
//! How long is too long depends on how often the series usually changes: a thermometer that
//! reports whole degrees holds a value far longer than one that reports tenths.

use std::cell::LazyCell;
use std::ops::Range;

use super::Check;
use super::limits::is_calm;
use super::track::{Track, hours_between, indexes, quantile};
use crate::weather::{DataType, Kind, Point, TimeRange};

/// A value is stuck once it has lasted this many times as long as the series' values usually do.
const TIMES_USUAL: f64 = 6.0;
/// A sensor that comes unstuck catches up with a jump. A run that ends gently must be this much longer.
const WITHOUT_A_JUMP: f64 = 1.6;
/// A value is stuck after this long, however slow the series.
const MAX_HOURS: f64 = 24.0;
const MIN_REPEATS: usize = 5;
/// A run of equal values does not go on across a longer gap.
const MAX_GAP_HOURS: f64 = 6.0;

/// A logger is frozen if at least this many types stand still together, for this long, and would
/// usually have changed this many times between them.
const FROZEN_TYPES: usize = 3;
const FROZEN_MILLIS: i64 = 45 * 60_000;
const FROZEN_MISSED_CHANGES: f64 = 24.0;

pub fn check(tracks: &mut [Track<'_>]) {
    let usual: Vec<_> = tracks.iter().map(usual_hours).collect();
    frozen_logger(tracks, &usual);
    let wind = tracks.iter().find(|track| track.data_type == DataType::WIND_SPEED).map(|track| track.points);
    for (track, usual) in tracks.iter_mut().zip(usual) {
        let (Some(least), Some(usual), points) = (track.limits.stuck_hours, usual, track.points) else { continue };
        let resolution = LazyCell::new(|| resolution(points));
        for run in runs(points).filter(|run| run.len() > MIN_REPEATS) {
            let (first, last) = (points[run.start], points[run.end - 1]);
            let is_vane_at_rest = || track.data_type.kind() == Kind::Direction && !is_windy(wind, first, last);
            let has_lasted = |times: f64| hours_between(first, last) >= (times * usual).clamp(least, MAX_HOURS);
            let ends_gently =
                || points.get(run.end).is_some_and(|next| (next.value - last.value).abs() < 1.5 * *resolution);
            let is_long = has_lasted(TIMES_USUAL * WITHOUT_A_JUMP) || (has_lasted(TIMES_USUAL) && !ends_gently());
            if is_long && !(track.limits.rests_at)(first.value) && !is_vane_at_rest() {
                // The first reading of the run was still true.
                let why = format!("stays at {} for longer than this sensor's weather does", track.show(first.value));
                track.mark(run.start + 1..run.end, Check::Stuck, why);
            }
        }
    }
}

/// The runs of equal values, lone readings included.
pub fn runs(points: &[Point]) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    points.chunk_by(|&a, &b| a.value == b.value && hours_between(a, b) <= MAX_GAP_HOURS).map(move |run| {
        end += run.len();
        end - run.len()..end
    })
}

/// How long a value usually lasts. None for a type that may stand still.
fn usual_hours(track: &Track<'_>) -> Option<f64> {
    let (least, points) = (track.limits.stuck_hours?, track.points);
    let (mut hours, mut count) = (0.0, 0.0);
    for run in runs(points).filter(|run| !(track.limits.rests_at)(points[run.start].value)) {
        // Capped, so that a stuck run does not excuse itself.
        hours += hours_between(points[run.start], points[run.end.min(points.len() - 1)]).min(least);
        count += 1.0;
    }
    // With few runs to go by, the type's own limit is the better guess.
    Some((hours + least / TIMES_USUAL) / (count + 1.0))
}

/// The size of the series' small changes.
fn resolution(points: &[Point]) -> f64 {
    let changes = points.windows(2).map(|pair| (pair[1].value - pair[0].value).abs());
    quantile(&mut changes.filter(|&change| change > 0.0).collect::<Vec<_>>(), 0.2).unwrap_or_default()
}

/// Whether the wind blew for most of the time from `first` to `last`.
fn is_windy(wind: Option<&[Point]>, first: Point, last: Point) -> bool {
    let wind = wind.unwrap_or_default();
    let wind = &wind[indexes(wind, TimeRange { from: first.millis(), to: last.millis() + 1 })];
    2 * wind.iter().filter(|point| !is_calm(point.value)).count() > wind.len()
}

fn frozen_logger(tracks: &mut [Track<'_>], usual: &[Option<f64>]) {
    let mut moving: Vec<_> = tracks.iter_mut().zip(usual).filter_map(|(track, &hours)| Some((track, hours?))).collect();
    if moving.len() < FROZEN_TYPES {
        return;
    }
    let mut changes = Vec::new();
    for (track, _) in &moving {
        changes.extend(runs(track.points).map(|run| track.points[run.start].millis()));
    }
    changes.sort();
    changes.push(TimeRange::ALL.to);
    for pair in changes.windows(2).filter(|pair| pair[1] - pair[0] > FROZEN_MILLIS) {
        let still = TimeRange { from: pair[0], to: pair[1] };
        let (mut types, mut missed_changes) = (0, 0.0);
        for (track, usual) in &moving {
            if let [first, _, .., last] = track.points[indexes(track.points, still)]
                && last.millis() - first.millis() >= FROZEN_MILLIS
                && !(track.limits.rests_at)(first.value)
            {
                types += 1;
                missed_changes += hours_between(first, last) / usual;
            }
        }
        if types >= FROZEN_TYPES && missed_changes >= FROZEN_MISSED_CHANGES {
            for (track, _) in &mut moving {
                let repeats = indexes(track.points, TimeRange { from: still.from + 1, ..still });
                track.mark(repeats, Check::Stuck, "every sensor repeats its value: the logger seems frozen".to_owned());
            }
        }
    }
}
