//! Where everything durable lives, behind one trait.
//!
//! A store guarantees that:
//! - a commit is atomic, and durable before it returns;
//! - a commit succeeds only if its [`Fence`] matches the member's row, so a removed member writes nothing;
//! - the same commit may be sent again, and is applied once: that settles an unknown outcome;
//! - a read sees every commit that returned before the read began.
//!
//! It leaves out all policy: it does not know when a lease has run out, or what is in a blob.

mod backup;
mod error;
#[cfg(test)]
pub mod faulty;
pub mod format;
mod location;
mod postgres;
mod records;
mod sqlite;
#[cfg(test)]
pub mod suite;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

pub use backup::Contents;
pub use error::{Result, StoreError};
pub use location::Location;
pub use postgres::{Connection, Database, describe};
pub use records::*;

use crate::weather::{DataType, StationId};

/// The version of the tables. A store with a higher one is refused.
const SCHEMA_VERSION: i64 = 1;
/// The most log rows that one call of [`Store::trim_log`] removes for each writer.
const MAX_TRIMMED_ROWS: i64 = 2000;

impl StoreError {
    fn damaged(cause: impl std::fmt::Display) -> Self {
        Self::Corrupt(format!("the store is damaged ({cause}): restore it from a backup"))
    }

    /// For a caller that says itself what could not be reached.
    pub fn into_cause(self) -> anyhow::Error {
        match self {
            Self::Unavailable(cause) => anyhow::anyhow!(cause),
            other => other.into(),
        }
    }

    fn replaced() -> Self {
        Self::Corrupt("another store has been put in the place of the one that this node opened: restart it".into())
    }
}

#[async_trait]
pub trait Store: Send + Sync {
    fn identity(&self) -> &Identity;

    /// Adds a member, with a lease and commit number 0. Incarnations rise in the order of their commits.
    async fn join(&self, address: &str, http: &str) -> Result<Incarnation>;

    /// Advances the member's beat and replaces its report, or fails as fenced once the lease is expired.
    /// It never waits for a commit.
    async fn renew(&self, member: Incarnation, report: &Report) -> Result<()>;

    /// Ends a lease for good, if its beat is still `beat` (none: whatever it is). True if it has ended.
    async fn expire(&self, member: Incarnation, beat: Option<i64>) -> Result<bool>;

    /// The members that have not been removed, and all shards.
    async fn view(&self) -> Result<View>;

    /// Advances the member's commit number and applies `ops` in order.
    async fn commit(&self, fence: Fence, ops: Arc<Vec<Op>>) -> Result<()>;

    /// A hint that small commits are coming back to back.
    fn stay_awake(&self) {}

    /// For every shard, in order, where to find the events that are not yet in its chunks.
    async fn tails(&self) -> Result<Vec<ShardTail>>;

    /// Every member there has ever been, in order, as of one instant.
    async fn writers(&self) -> Result<Vec<Writer>>;

    /// The writer's rows after `after` and up to `through`, in order. It stops after
    /// [`MAX_LOG_PAGE_ROWS`] rows, or with the row that passes `max_bytes`.
    async fn read_log(
        &self,
        writer: Incarnation,
        after: CommitNumber,
        through: CommitNumber,
        max_bytes: usize,
    ) -> Result<Vec<LogRow>>;

    /// Removes, from the start of each writer's log, rows that no tail needs and that are older than
    /// `retention` by the store's clock. Returns how many; call again until that is 0.
    async fn trim_log(&self, retention: Duration) -> Result<u64>;

    /// The records of those of `stations` that have one, in any order.
    async fn station_records(&self, stations: Vec<StationId>) -> Result<Vec<(StationId, Vec<u8>)>>;

    /// Listed stations after `after`, in byte order, whose id or name contains `search` in any letter case.
    async fn list_stations(&self, after: &str, search: &str, limit: usize) -> Result<Vec<StationId>>;

    /// The stats of a series' chunks, in time order.
    async fn chunk_index(&self, station: &StationId, data_type: DataType) -> Result<Vec<Vec<u8>>>;

    /// For each span, the points of its first [`MAX_SPAN_CHUNKS`] chunks, in time order.
    async fn chunk_points(&self, spans: Vec<ChunkSpan>) -> Result<Vec<Vec<Vec<u8>>>>;

    async fn setting(&self, key: &str) -> Result<Option<Vec<u8>>>;

    /// Gives unused space back, at a clean stop.
    async fn tidy(&self) -> Result<()>;
}
