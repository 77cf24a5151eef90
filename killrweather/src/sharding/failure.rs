//! How a request fails.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::store::StoreError;

/// Why a request has no reply. Each kind tells the caller what to do next.
#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize, Deserialize)]
pub enum Failure {
    /// The entity refuses the command, and always will.
    #[error("{0}")]
    Invalid(String),
    /// The entity refuses the command for as long as it is what it is now.
    #[error("{0}")]
    Conflict(String),
    /// The command was for another state of the entity than its present one.
    #[error("{0}")]
    ConditionFailed(Cow<'static, str>),
    /// The region tries again until the time is up, so its callers never see this.
    #[error("{0}")]
    Again(Cow<'static, str>),
    /// The client should try again later. A write may or may not have been stored.
    #[error("{0}")]
    Unavailable(String),
    /// Stored data cannot be read. The text names the remedy.
    #[error("{0}")]
    Damaged(String),
}

impl Failure {
    /// This node does not serve the shard: not yet, or no longer.
    pub(super) const MOVING: Self = Self::Again(Cow::Borrowed("the shard is between owners"));
    /// This node cannot be sure that it still owns the shard.
    pub(super) const NO_LEASE: Self = Self::Again(Cow::Borrowed("the shard's owner cannot reach the store"));
    /// Backpressure: commits or checkpoints must catch up first.
    pub(super) const BEHIND: Self = Self::Again(Cow::Borrowed("writes are coming faster than they can be stored"));
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Fenced => Self::MOVING,
            StoreError::Unavailable(_) => Self::Again(error.to_string().into()),
            StoreError::Full(_) | StoreError::Newer(_) => Self::Unavailable(error.to_string()),
            StoreError::Corrupt(message) => Self::Damaged(message),
        }
    }
}
