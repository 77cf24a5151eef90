//! Finds the likeliest explanation of a counter that falls.
//!
//! Each event (rain, a reset, a slip, a garbled value) has a cost, which is higher the rarer the
//! event. The cheapest chain of events that gives the readings is taken as what happened. Judging
//! the chain whole is what keeps one glitch from being taken as the baseline for the next.

use super::Step;
use crate::weather::{HOUR_MILLIS, Point};

/// How many readings on each side a reading is explained with.
pub const WINDOW: usize = 32;
/// The most consecutive readings that may be glitches.
const MAX_GLITCH: usize = 12;

/// Daily counters are reset on the hour.
const RESET_ON_THE_HOUR: f64 = 2.0;
/// A new battery or a restart.
const RESET: f64 = 5.0;
/// The counter goes back a little and counts on from there.
const SLIP: f64 = 4.0;
/// The counter is replaced or set by hand.
const NEW_BASELINE: f64 = 12.0;
/// One reading is a little low.
const BOUNCE: f64 = 2.0;
/// One reading is zero, as from a receiver that has lost the gauge.
const DROPOUT: f64 = 6.0;
const GARBLED: f64 = 14.0;
/// Glitches come in bursts, so all but the worst of a burst cost only this share.
const IN_A_BURST: f64 = 0.3;
/// A wrong value is sent again.
const REPEATED: f64 = 0.1;
/// Taken off when the counter returns to the very value that it left, which rain seldom does.
const EXACT_RETURN: f64 = 3.0;

/// A tip of a bucket, in mm.
const TIP: f64 = 0.3;

/// From one sound reading, the cost of each of the next readings being the next sound one.
type Costs = [f64; MAX_GLITCH + 1];

/// The step to each reading, or None for the first reading and for glitches.
pub fn steps(points: &[Point]) -> Vec<Option<Step>> {
    let mut costs: Vec<Option<Box<Costs>>> = vec![None; points.len()];
    let step = |at: usize| {
        let (before, after) = (points[at.checked_sub(1)?], points[at]);
        let window = at.saturating_sub(WINDOW)..points.len().min(at + WINDOW + 1);
        if before.value == after.value || points[window.clone()].is_sorted_by(|a, b| a.value <= b.value) {
            return Some(cheapest_step(before, after).1);
        }
        // For each reading, if it is sound: the cost so far, and the sound reading before it.
        let mut best = [(f64::INFINITY, 0); 2 * WINDOW + 1 + MAX_GLITCH + 1];
        best[0].0 = 0.0;
        for from in 0..window.len() {
            let costs =
                costs[window.start + from].get_or_insert_with(|| Box::new(costs_from(&points[window.start + from..])));
            let so_far = best[from].0;
            for (best, cost) in best[from + 1..].iter_mut().zip(costs.iter()) {
                if so_far + cost < best.0 {
                    *best = (so_far + cost, from);
                }
            }
        }
        // Follow the cheapest chain back from the window's end, to see whether it passes through `at`.
        let mut sound = window.len() - 1;
        while window.start + sound > at {
            sound = best[sound].1;
        }
        (window.start + sound == at).then(|| cheapest_step(points[window.start + best[sound].1], after).1)
    };
    (0..points.len()).map(step).collect()
}

/// The [`Costs`] from `points[0]`.
fn costs_from(points: &[Point]) -> Costs {
    let (before, mut costs) = (points[0], [f64::INFINITY; MAX_GLITCH + 1]);
    let (mut worst, mut all, mut repeats) = (0.0_f64, 0.0, 0.0);
    for (skipped, &after) in points[1..].iter().enumerate().take(costs.len()) {
        let glitches = worst + IN_A_BURST * (all - worst) + repeats;
        let discount = if after.value == before.value { EXACT_RETURN.min(glitches / 2.0) } else { 0.0 };
        costs[skipped] = glitches - discount + cheapest_step(before, after).0;
        if skipped > 0 && after.value == points[skipped].value {
            repeats += REPEATED;
        } else {
            let cost = glitch_cost(before, after);
            (worst, all) = (worst.max(cost), all + cost);
        }
    }
    costs
}

/// The cost and the meaning of going from one sound reading to another.
fn cheapest_step(before: Point, after: Point) -> (f64, Step) {
    let step = |rise, is_reset| Step { before, after, rise, is_reset };
    let minutes = (after.millis() - before.millis()) as f64 / 60_000.0;
    let cost_of = |rise: f64| if rise > 0.0 { rain_cost(rise, minutes) } else { Some(0.0) };
    if after.value >= before.value {
        let rise = after.value - before.value;
        return cost_of(rise).map_or((NEW_BASELINE, step(0.0, false)), |cost| (cost, step(rise, false)));
    }
    let slip = slip_size_cost(before, after);
    let no_reset = slip.map_or(NEW_BASELINE, |size| NEW_BASELINE.min(SLIP + size));
    let on_the_hour = (before.millis() - 1).div_euclid(HOUR_MILLIS) < after.millis().div_euclid(HOUR_MILLIS);
    let reset = if on_the_hour { RESET_ON_THE_HOUR } else { RESET };
    let since_reset = after.value.max(0.0);
    match cost_of(since_reset) {
        Some(cost) if reset + cost < no_reset => (reset + cost, step(since_reset, true)),
        _ => (no_reset, step(0.0, false)),
    }
}

fn glitch_cost(sound: Point, glitch: Point) -> f64 {
    match slip_size_cost(sound, glitch) {
        Some(size) => GARBLED.min(BOUNCE + size),
        None if glitch.value == 0.0 => DROPOUT,
        None => GARBLED,
    }
}

/// What a slip's size adds to its cost. None if this is no fall, or too deep a fall for a slip.
fn slip_size_cost(before: Point, after: Point) -> Option<f64> {
    let fall = before.value - after.value;
    (fall > 0.0 && fall <= after.value).then(|| 2.0 * (fall / (2.0 * TIP)).max(1.0).ln())
}

/// The cost of `rain` mm within `minutes`. None beyond an envelope of the heaviest falls on record:
/// about 60 mm in a minute, 420 in an hour, 1,900 in a day.
fn rain_cost(rain: f64, minutes: f64) -> Option<f64> {
    let (ordinary, cloudburst) = (0.2 + 0.02 * minutes, 2.0 * TIP + minutes);
    let is_possible = rain < 60.0 || rain <= 422.0 * (minutes.max(1.0) / 60.0).powf(0.475);
    is_possible.then(|| NEW_BASELINE.min(2.0 * ((1.0 + rain / ordinary) * (rain / cloudburst).max(1.0)).ln()))
}
