//! Finds a daily counter's resets that fall within a gap in its readings.
//!
//! A counter that shows 2 mm in the evening and 7 mm the next morning rose by 5 if it runs on, and
//! by 7 if it started again at midnight. Its readings do not say which kind it is, nor when its
//! midnight is. Both are learnt from the resets that can be seen on other days.

use super::Step;
use crate::weather::{DAY_MILLIS, HOUR_MILLIS};

/// How many readings on each side are searched for resets: a day of five-minute readings.
pub const WINDOW: usize = 288;
/// Every time zone's midnight is on a quarter of an hour.
const QUARTER: i64 = HOUR_MILLIS / 4;
const MIN_GAP: i64 = 2 * QUARTER;
/// A rain counter that is reset from more than this, in mm, has been running for longer than a day.
const MAX_DAILY_RAIN: f64 = 200.0;

/// Whether the counter started again during `steps[at]`, although it was not seen to.
pub fn hides_reset(steps: &[Option<Step>], at: usize) -> bool {
    let is_day_total = |value: f64| value > 0.0 && value <= MAX_DAILY_RAIN;
    let could_hide = |step: &Step| {
        step.millis() >= MIN_GAP && !step.is_reset && is_day_total(step.before.value) && is_day_total(step.after.value)
    };
    let Some(gap) = steps[at].filter(could_hide) else { return false };
    // At the series' usual interval there is no gap. This also spares most readings the search below.
    let beside = [at.checked_sub(1), Some(at + 1)].map(|at| steps.get(at?).copied().flatten());
    if beside.iter().all(|step| step.is_some_and(|step| step.millis() == gap.millis())) {
        return false;
    }
    let others = || {
        let (earlier, later) = (&steps[at.saturating_sub(WINDOW)..at], &steps[at + 1..]);
        earlier.iter().chain(later.iter().take(WINDOW)).flatten()
    };
    let is_daily = |reset: &&Step| {
        let is_gap = |step: &Step| 2 * step.millis() > 3 * reset.millis();
        let runs_on = |step: &Step| {
            step.before.value > 0.0 && !step.is_reset && (step.rise == 0.0 || !is_gap(step)) && spans(step, reset)
        };
        is_gap(&gap) && spans(&gap, reset) && !others().any(runs_on)
    };
    // Two days seldom have the same total, so that takes more evidence.
    let needed = if gap.before.value == gap.after.value { 2 } else { 1 };
    let resets = others().filter(|step| step.is_reset && is_day_total(step.before.value));
    resets.filter(is_daily).take(needed).count() == needed
}

/// Whether `step` covers each time of day that could be the midnight at which `reset` happened.
fn spans(step: &Step, reset: &Step) -> bool {
    let (before, after) = (reset.before.millis(), reset.after.millis());
    let (first, last) = (before + (-before).rem_euclid(QUARTER), after - after.rem_euclid(QUARTER));
    // A reading at midnight itself shows which side of the reset such readings are on.
    let (from, to) = (first.min(after - 1), last.max(before + 1));
    let wait = (from - step.before.millis()).rem_euclid(DAY_MILLIS);
    first <= last && wait + (to - from) <= step.millis()
}
