//! The two sides of a lease. Each counts on its own monotonic clock, so no wall clock matters.
//!
//! The holder counts from when it *sent* a renewal; an observer counts from when it first *saw* that
//! renewal's beat, which is later. So the holder stops answering before anyone may revoke it.

use std::time::Duration;

pub const LEASE: Duration = Duration::from_millis(2500);
pub const RENEW_INTERVAL: Duration = Duration::from_millis(200);
/// Allows for clocks that run at different rates.
const MARGIN: Duration = Duration::from_millis(250);
/// A longer gap between two looks counts only as this long. The store or the observer was away, and
/// the holder deserves the time to come back.
const LONGEST_COUNTED_GAP: Duration = Duration::from_millis(500);

/// A reading of a node's monotonic clock.
pub type Uptime = Duration;

/// The holder's side.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadLease {
    until: Uptime,
}

impl ReadLease {
    pub fn renewed(&mut self, sent_at: Uptime) {
        self.until = sent_at + LEASE - MARGIN;
    }

    pub fn holds(&self, now: Uptime) -> bool {
        now < self.until
    }
}

/// Measures the time that an observer spent watching.
#[derive(Clone, Copy, Debug, Default)]
pub struct Vigil {
    last_look: Option<Uptime>,
}

impl Vigil {
    /// How much time to count since the last look.
    pub fn look(&mut self, now: Uptime) -> Duration {
        self.last_look.replace(now).map_or(Duration::ZERO, |last| now.saturating_sub(last).min(LONGEST_COUNTED_GAP))
    }
}

/// The observer's side.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pulse {
    beat: Option<i64>,
    silence: Duration,
}

impl Pulse {
    pub fn observe(&mut self, beat: i64, watched: Duration) {
        self.silence = if self.beat.replace(beat) == Some(beat) { self.silence + watched } else { Duration::ZERO };
    }

    pub fn is_steady(&self) -> bool {
        self.silence < 3 * RENEW_INTERVAL
    }

    pub fn has_run_out(&self) -> bool {
        self.silence >= LEASE
    }
}
