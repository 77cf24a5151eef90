//! Turns a running rain counter into the amount that each reading adds.
//!
//! Counters are reset, slip back, and send garbled values. [`explain`] tells these apart from the
//! readings nearby, and [`daily`] finds the resets that a gap hides. Each rise depends only on the
//! [`CONTEXT`] readings to either side, so a total is the same whatever range, bucket or order of
//! arrival it is seen through.

mod daily;
mod explain;
#[cfg(test)]
mod tests;

use super::Point;

/// How many readings on each side can affect a reading's rise.
pub const CONTEXT: usize = explain::WINDOW + daily::WINDOW;

/// How the counter got from one sound reading to the next.
#[derive(Clone, Copy, Debug)]
struct Step {
    before: Point,
    after: Point,
    rise: f64,
    is_reset: bool,
}

impl Step {
    fn millis(&self) -> i64 {
        self.after.millis() - self.before.millis()
    }
}

/// The rain, in mm, that each reading adds. The first is only a baseline.
pub fn amounts(points: &[Point]) -> Vec<f64> {
    let steps = explain::steps(points);
    let rise = |(at, step): (usize, &Option<Step>)| match step {
        Some(step) if daily::hides_reset(&steps, at) => step.after.value,
        Some(step) => step.rise,
        None => 0.0,
    };
    // Differences of decimal readings are decimal: this removes the binary error.
    let round = |rise: f64| (rise * 1e6).round() / 1e6;
    steps.iter().enumerate().map(rise).map(round).collect()
}
