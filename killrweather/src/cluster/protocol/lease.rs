//! The lease, from the side of the member that holds it: why a paused node cannot give a stale answer.
//!
//! A member answers reads from memory, so it must know that nobody else has taken its shards. It renews a
//! lease in the store ten times a second. Each renewal raises a counter, the *beat*, and states the lease's length.
//!
//! - The holder counts that length from when it **sent** the renewal.
//! - Another member counts it from when it first **saw** the new beat, which is later, and only then may revoke
//!   the holder (see [`failure_detector`](super::failure_detector)).
//!
//! So the holder has stopped answering before its shards can move, however long either of them was paused.
//!
//! ```text
//! holder     sends ├───── answers reads, 450 ms ─────┤
//! store               │ the beat rises
//! observer               sees it ├────────── waits 500 ms or more ──────────┤ may revoke
//! ```

use std::time::Duration;

use super::failure_detector::FAILURE_TIMEOUT;
use super::stopwatch::{Stopwatch, Uptime};
use crate::store::Report;

/// The length of this release's lease. It is the least that a failover can take.
///
/// A member must state one length for its whole session. If it changed, a delayed renewal could leave a shorter
/// length in the store than the holder is counting on.
pub const LEASE: Duration = Duration::from_millis(500);
/// The lease of a member whose report states none, as in release 0.1.
pub const UNSTATED_LEASE: Duration = Duration::from_millis(2500);
/// The time from the start of one renewal to the start of the next.
pub const RENEW_INTERVAL: Duration = Duration::from_millis(100);
/// After this long without progress of the async workers, a member reports that it is stalled.
const STALLED_AFTER: Duration = Duration::from_millis(600);
/// After this long it stops renewing, so that others take its shards before their requests time out.
pub const HUNG_AFTER: Duration = Duration::from_secs(5);

/// The length of the lease that `report` came with.
pub fn stated_length(report: &Report) -> Duration {
    report.lease_millis.map_or(UNSTATED_LEASE, Duration::from_millis)
}

/// The part of `length` that a holder may count on. Its clock may run up to 10% slower than an observer's.
fn less_drift(length: Duration) -> Duration {
    length - length / 10
}

/// One member's own lease.
#[derive(Clone, Copy, Debug)]
pub struct Lease {
    /// The length that each renewal states.
    length: Duration,
    /// When the last successful renewal was sent.
    renewed_at: Option<Uptime>,
    /// How long the async workers have made no progress. None until they first do.
    stalled_for: Option<Duration>,
    /// Times the stall.
    stopwatch: Stopwatch,
}

impl Lease {
    /// A lease that has not been renewed yet, and so covers nothing.
    pub fn new(length: Duration) -> Self {
        Self { length, renewed_at: None, stalled_for: None, stopwatch: Stopwatch::default() }
    }

    /// Notes that the async workers, which serve the requests, are running.
    pub fn note_progress(&mut self) {
        self.stalled_for = Some(Duration::ZERO);
    }

    /// The report to send with the next renewal, or None if the workers hang and the lease must be left to expire.
    pub fn next_renewal(&mut self, now: Uptime, report: &Report) -> Option<Report> {
        let lap = self.stopwatch.lap(now);
        self.stalled_for = self.stalled_for.map(|stall| stall + lap);
        let stall = self.stalled_for.unwrap_or_default();
        (stall < HUNG_AFTER).then(|| Report {
            lease_millis: Some(self.length.as_millis() as u64),
            stalled: stall >= STALLED_AFTER,
            ..report.clone()
        })
    }

    /// Notes that the store accepted the renewal that was sent at `sent_at`.
    pub fn renewed(&mut self, sent_at: Uptime) {
        assert!(self.renewed_at <= Some(sent_at), "renewals must be sent one at a time");
        self.renewed_at = Some(sent_at);
    }

    /// Whether it is certain that this member had not been revoked at `instant`.
    ///
    /// A revoked member can never renew again. So a renewal also covers every instant before it, and a read
    /// that the lease did not cover at the time can be answered once the next renewal succeeds.
    pub fn covers(&self, instant: Uptime) -> bool {
        self.renewed_at.is_some_and(|sent_at| instant < sent_at + less_drift(self.length))
    }

    /// Whether renewals are getting through, even if too slowly to cover every instant.
    pub fn is_being_renewed(&self, now: Uptime) -> bool {
        self.renewed_at.is_some_and(|sent_at| now < sent_at + less_drift(FAILURE_TIMEOUT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn millis(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn a_later_renewal_covers_an_earlier_read() {
        let mut lease = Lease::new(LEASE);
        assert!(!lease.covers(millis(0)));
        lease.renewed(millis(1000));
        assert!(lease.covers(millis(1449)) && !lease.covers(millis(1450)));
        assert!(lease.is_being_renewed(millis(3000)) && !lease.is_being_renewed(millis(3250)));
        lease.renewed(millis(2000));
        assert!(lease.covers(millis(1450)));
    }

    #[test]
    fn a_stall_is_reported_and_a_hang_stops_the_renewals_until_it_ends() {
        let mut lease = Lease::new(LEASE);
        let stalled = |lease: &mut Lease, at| lease.next_renewal(millis(at), &Report::default()).map(|it| it.stalled);
        lease.note_progress();
        let seen: Vec<_> = (0..=50).map(|tick| stalled(&mut lease, tick * 100)).collect();
        assert_eq!([seen[5], seen[6], seen[49], seen[50]], [Some(false), Some(true), Some(true), None]);
        lease.note_progress();
        assert_eq!(stalled(&mut lease, 60_000), Some(false), "a pause of the whole process is no hang");
    }
}
