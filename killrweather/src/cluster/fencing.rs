//! How a seat numbers its commits, and when it knows what became of one.

use crate::store::{self, CommitNumber, Fence, Incarnation, StoreError};

#[derive(Debug, Default)]
pub struct Numbering {
    pub last_commit: CommitNumber,
    /// The next commit's number lies above this.
    floor: CommitNumber,
}

impl Numbering {
    /// Numbers all later commits above `commit`.
    pub fn follow(&mut self, commit: CommitNumber) {
        self.floor = self.floor.max(commit);
    }

    /// No number is used twice, even if its commit fails.
    pub fn next_fence(&mut self, member: Incarnation, epoch_millis: i64) -> Fence {
        // Starting from the clock keeps the logs of different members roughly in time order.
        self.floor = CommitNumber(self.floor.0.max(epoch_millis * 1000) + 1);
        Fence { member, expected: self.last_commit, next: self.floor }
    }
}

/// Whether some attempt at a commit has gone unanswered, and so may have landed or may yet land.
#[derive(Debug, Default)]
pub struct Doubt {
    pub raised: bool,
}

impl Doubt {
    /// Whether the store's answer is the commit's outcome. If not, the same commit must be sent again.
    pub fn is_settled_by(&mut self, answer: &store::Result<()>) -> bool {
        self.raised |= matches!(answer, Err(StoreError::Unavailable(_)));
        // A full store speaks only for this attempt.
        !(self.raised && matches!(answer, Err(StoreError::Unavailable(_) | StoreError::Full(_))))
    }
}
