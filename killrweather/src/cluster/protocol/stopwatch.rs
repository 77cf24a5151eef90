//! Time as the protocol measures it: on one node's monotonic clock, so wall clocks need not agree.

use std::time::Duration;

/// A reading of a node's monotonic clock. Readings of different nodes cannot be compared.
pub type Uptime = Duration;

/// The most that one lap counts for.
const LONGEST_LAP: Duration = Duration::from_millis(500);

/// Measures how long an observer has been checking on something.
///
/// A long gap between two checks means that the observer was paused, or that the store was down. That is no
/// fault of whoever is being timed, so such a gap counts as only [`LONGEST_LAP`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Stopwatch {
    /// The time of the previous check.
    last_check: Option<Uptime>,
}

impl Stopwatch {
    /// How much time to count since the previous call. It is never more than has really passed.
    pub fn lap(&mut self, now: Uptime) -> Duration {
        self.last_check.replace(now).map_or(Duration::ZERO, |last| now.saturating_sub(last).min(LONGEST_LAP))
    }
}
