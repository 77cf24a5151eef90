//! Fencing: why a member that has lost its shards cannot write to them.
//!
//! Every commit carries a [`Fence`], which moves the number in the member's row from its last commit to this
//! one. The store applies the commit only if the row has the expected number and the member has not been removed.
//!
//! The same check makes a commit safe to send again when its reply is lost. If the row already has the new
//! number, the store reports success and applies nothing.

use std::time::Duration;

use super::STORE_TIMEOUT;
use super::stopwatch::Uptime;
use crate::store::{self, CommitNumber, Fence, Incarnation, StoreError};

/// The pause before a commit with an unknown outcome is sent again.
pub const RESEND_PAUSE: Duration = Duration::from_millis(100);

/// What to do after one attempt at a commit.
#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// It is durable.
    Committed,
    /// It did not happen and never will, because the store is full. The session goes on.
    Rejected(StoreError),
    /// It may or may not have happened. Send it again, with the same fence.
    Unknown(StoreError),
    /// The member has been removed, or cannot learn what the store holds. It must drop its state and join again.
    EndSession(StoreError),
}

/// A commit that has been sent, and has no final verdict yet.
#[derive(Debug)]
struct InFlight {
    /// The number that it commits under.
    number: CommitNumber,
    /// When it was first sent.
    began: Uptime,
    /// An earlier attempt got no reply, so it may have been applied, or may be yet.
    unanswered: bool,
}

/// Numbers one member's commits, and tracks the one in flight.
#[derive(Debug)]
pub struct Commits {
    /// The member that commits.
    member: Incarnation,
    /// The number in the member's row.
    last: CommitNumber,
    /// The next commit's number will be higher than this.
    floor: CommitNumber,
    /// There is at most one, since each fence builds on the one before.
    in_flight: Option<InFlight>,
}

impl Commits {
    /// For a member that has just joined.
    pub fn new(member: Incarnation) -> Self {
        Self { member, last: CommitNumber::default(), floor: CommitNumber::default(), in_flight: None }
    }

    /// The number of the last commit that succeeded.
    pub fn last(&self) -> CommitNumber {
        self.last
    }

    /// Gives all later commits a higher number than `commit`.
    pub fn order_after(&mut self, commit: CommitNumber) {
        self.floor = self.floor.max(commit);
    }

    /// Begins a commit. No number is used twice, even if its commit is rejected.
    pub fn begin(&mut self, now: Uptime, epoch_millis: i64) -> Fence {
        assert!(self.in_flight.is_none(), "a commit began before the outcome of the last was known");
        // Starting from the wall clock keeps the logs of different members roughly in time order.
        self.floor = CommitNumber(self.floor.0.max(epoch_millis * 1000) + 1);
        assert!(self.floor > self.last, "commit numbers must rise");
        self.in_flight = Some(InFlight { number: self.floor, began: now, unanswered: false });
        Fence { member: self.member, expected: self.last, next: self.floor }
    }

    /// Interprets the store's reply to an attempt at the commit in flight.
    pub fn on_reply(&mut self, now: Uptime, reply: store::Result<()>) -> Verdict {
        let commit = self.in_flight.take().expect("a reply came with no commit in flight");
        match reply {
            Ok(()) => {
                self.last = commit.number;
                Verdict::Committed
            }
            // "Full" speaks only for this attempt, so it is final only if no earlier one could have been applied.
            Err(full @ StoreError::Full(_)) if !commit.unanswered => Verdict::Rejected(full),
            Err(StoreError::Full(_) | StoreError::Unavailable(_)) if now - commit.began >= STORE_TIMEOUT => {
                Verdict::EndSession(timed_out())
            }
            Err(error @ (StoreError::Full(_) | StoreError::Unavailable(_))) => {
                self.in_flight = Some(InFlight { unanswered: true, ..commit });
                Verdict::Unknown(error)
            }
            Err(error) => Verdict::EndSession(error),
        }
    }
}

/// The error of a commit whose outcome is still unknown after [`STORE_TIMEOUT`].
pub fn timed_out() -> StoreError {
    StoreError::Unavailable(format!("no commit for {} s", STORE_TIMEOUT.as_secs()))
}
