//! How a store fails.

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
}
