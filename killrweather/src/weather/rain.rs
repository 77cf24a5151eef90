//! Turns a running rain counter into amounts.
//!
//! Each amount depends only on the [`CONTEXT`] readings to either side, so a total is the same
//! whatever range, bucket or order of arrival it is seen through.

use super::Point;

/// The most readings that a glitch may last.
const MAX_GLITCH: usize = 8;
/// How far back to look for a sound reading.
const LOOK_BACK: usize = 2 * MAX_GLITCH;
pub const CONTEXT: usize = LOOK_BACK + MAX_GLITCH;

/// Rounding and a bouncing bucket move a counter back by up to this much, in mm.
const JITTER: f64 = 0.3;
/// Heavier rain than this, in mm a minute, is less likely than a glitch where both would explain a dip.
const HEAVY_RAIN: f64 = 1.0;
/// Two tips of a bucket, in mm, can fall into the shortest interval.
const TWO_TIPS: f64 = 0.6;

/// The rain, in mm, that each reading adds. The first is only a baseline.
pub fn amounts(points: &[Point]) -> Vec<f64> {
    let glitches = glitches(points);
    let amount = |at: usize| {
        let before = (at.saturating_sub(LOOK_BACK)..at).rev().find(|&before| !glitches[before]);
        before.filter(|_| !glitches[at]).map_or(0.0, |before| rise(points[before], points[at]))
    };
    // Differences of decimal readings are decimal: this removes the binary error.
    (0..points.len()).map(|at| (amount(at) * 1e6).round() / 1e6).collect()
}

fn rise(before: Point, after: Point) -> f64 {
    let rise = if after.value >= before.value {
        after.value - before.value
    } else if is_jitter(before, after) {
        0.0
    } else {
        // A reset: the counter started again from nothing.
        after.value.max(0.0)
    };
    // Anything more is a counter that was replaced or set by hand: a new baseline.
    if rise <= world_record(before, after) { rise } else { 0.0 }
}

/// Marks short runs that leave the counter's course and come back to it.
fn glitches(points: &[Point]) -> Vec<bool> {
    let mut marked = vec![false; points.len()];
    for fall in (1..points.len()).filter(|&at| points[at].value < points[at - 1].value) {
        let (peak, low) = (points[fall - 1], points[fall]);
        let back = (fall + 1..points.len()).take(MAX_GLITCH).find(|&at| points[at].value >= peak.value);
        let is_dip = |&back: &usize| {
            is_jitter(peak, low)
                || is_sudden(points[back - 1], points[back], points[back].value - points[back - 1].value)
        };
        if let Some(back) = back.filter(is_dip) {
            marked[fall..back].fill(true);
            continue;
        }
        let base = (0..fall - 1).rev().take(MAX_GLITCH).find(|&at| points[at].value <= low.value);
        let is_spike = |&base: &usize| {
            let (start, jumped) = (points[base], points[base + 1]);
            let jump = jumped.value - start.value;
            jump > world_record(start, jumped) || (is_sudden(start, jumped, jump) && is_sudden(peak, low, low.value))
        };
        if let Some(base) = base.filter(is_spike) {
            marked[base + 1..fall].fill(true);
        }
    }
    marked
}

fn is_jitter(before: Point, after: Point) -> bool {
    before.value - after.value <= JITTER && after.value > 10.0 * JITTER
}

fn is_sudden(before: Point, after: Point, rain: f64) -> bool {
    rain > TWO_TIPS + HEAVY_RAIN * minutes(before, after)
}

/// An envelope of the heaviest falls on record: about 60 mm in a minute, 420 in an hour, 1,900 in a day.
fn world_record(before: Point, after: Point) -> f64 {
    422.0 * (minutes(before, after).max(1.0) / 60.0).powf(0.475)
}

fn minutes(before: Point, after: Point) -> f64 {
    (after.millis() - before.millis()) as f64 / 60_000.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::weather::Stamp;

    fn total(seconds_apart: i64, values: &[f64]) -> f64 {
        let point =
            |(step, &value): (i64, _)| Point { stamp: Stamp::from_seconds(step * seconds_apart).unwrap(), value };
        let sum: f64 = amounts(&(0..).zip(values).map(point).collect::<Vec<_>>()).iter().sum();
        (sum * 1e6).round() / 1e6
    }

    #[test]
    fn a_reset_starts_from_nothing() {
        for seconds_apart in [1, 60, 3600] {
            assert_eq!(total(seconds_apart, &[412.0, 412.4, 0.0, 0.4]), 0.8);
        }
        assert_eq!(total(600, &[12.7, 2.032, 2.54]), 2.54);
        assert_eq!(total(600, &[0.0, 12.7, 2.032, 2.54]), 15.24);
    }

    #[test]
    fn a_daily_counter_may_pass_yesterdays_total() {
        assert_eq!(total(600, &[0.2, 0.0, 0.2, 0.4]), 0.4);
        assert_eq!(total(3600, &[6.0, 1.0, 7.0]), 7.0);
    }

    #[test]
    fn glitches_are_not_rain() {
        assert_eq!(total(15, &[80.0, 12.0, 80.0]), 0.0);
        assert_eq!(total(15, &[80.0, 80.2, 12.0, 80.2]), 0.2);
        assert_eq!(total(300, &[80.0, 0.0, 0.0, 0.0, 80.2]), 0.2);
        assert_eq!(total(15, &[80.0, 500.0, 80.2]), 0.2);
        assert_eq!(total(15, &[80.0, 85.0, 85.0, 80.0]), 0.0);
        assert_eq!(total(60, &[0.0, 6553.5, 0.0]), 0.0);
        assert_eq!(total(3600, &[80.0, 79.9, 80.0]), 0.0);
    }

    #[test]
    fn a_replaced_counter_is_a_new_baseline() {
        assert_eq!(total(60, &[10.0, 900.0, 900.2]), 0.2);
        assert_eq!(total(60, &[900.0, 300.0, 300.2]), 0.2);
    }
}
