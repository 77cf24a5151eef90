//! How a store fails.

/// The outcome of a call to a store.
pub type Result<T, E = StoreError> = std::result::Result<T, E>;

/// Each kind tells the caller what to do.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    /// Drop all state, and join again.
    #[error("this node's membership has been revoked")]
    Fenced,
    /// Nothing was committed, and trying again at once will not help.
    #[error("the store cannot grow ({0}): free some disk space")]
    Full(String),
    /// Try again. A commit may or may not have happened; sending it again settles that.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// Report it, and serve nothing from it.
    #[error("{0}")]
    Corrupt(String),
    /// A later release wrote it. Nothing is wrong with it: leave it alone, and ask for an upgrade.
    #[error("{0}")]
    Newer(String),
}

impl StoreError {
    pub(super) fn damaged(cause: impl std::fmt::Display) -> Self {
        Self::Corrupt(format!("the store is damaged ({cause}): restore it from a backup"))
    }

    pub(super) fn replaced() -> Self {
        Self::Corrupt("another store has been put in the place of the one that this node opened: restart it".into())
    }

    /// For a caller that says itself what could not be reached.
    pub fn into_cause(self) -> anyhow::Error {
        match self {
            Self::Unavailable(cause) => anyhow::anyhow!(cause),
            other => other.into(),
        }
    }
}
