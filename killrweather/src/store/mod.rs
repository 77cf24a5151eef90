//! Where everything durable lives: SQLite or PostgreSQL, behind a trait for each job.
//!
//! A store guarantees that:
//! - a commit is atomic, and durable before it returns;
//! - a commit succeeds only if its [`Fence`] matches the member's row, so a removed member writes nothing;
//! - the same commit may be sent again, and is applied once: that settles an unknown outcome;
//! - a read sees every commit that returned before the read began.
//!
//! It knows keys and blobs, and no policy: not when a lease has run out, nor what is in a blob. The names in its SQL
//! (`stations`, `tails`, `folded`) are a stored format, and stand for entities, replay plans and checkpoints.

mod appender;
mod backup;
pub mod blob;
mod error;
#[cfg(test)]
pub mod faulty;
mod location;
mod migration;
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
pub use postgres::{Connection, Database, PoolSizes, describe};
pub use records::*;
pub use sqlite::polling::forbid_polling;

/// The most log rows that one call of [`LogStore::trim_log`] removes for each writer.
const MAX_TRIMMED_ROWS: i64 = 2000;

/// All of a store. The jobs share one database because a commit spans them: see [`Op`].
pub trait Store: MembershipStore + LogStore + SnapshotStore + SettingStore {}

impl<S: MembershipStore + LogStore + SnapshotStore + SettingStore> Store for S {}

/// Who is in the cluster, their leases, and who owns which shard.
#[async_trait]
pub trait MembershipStore: Send + Sync {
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

    /// Of the removed members whose logs are gone, forgets all but the latest `keep`. The oldest that stays takes over
    /// their highest commit numbers, so a reader that had not finished their logs can still tell.
    async fn forget_members(&self, keep: u32) -> Result<()>;
}

/// The log: one row for each commit, kept by writer.
#[async_trait]
pub trait LogStore: Send + Sync {
    /// Advances the member's commit number and applies `ops` in order. Every change to entities and owners is one of these.
    async fn commit(&self, fence: Fence, ops: Arc<Vec<Op>>) -> Result<()>;

    /// For every shard, in order, where to find the events after its last checkpoint.
    async fn replay_plans(&self) -> Result<Vec<ReplayPlan>>;

    /// The members, removed ones included, in order, as of one instant.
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

    /// Removes, from the start of each writer's log, rows that no replay plan needs and that are older than
    /// `retention` by the store's clock. Returns how many; call again until that is 0.
    async fn trim_log(&self, retention: Duration) -> Result<u64>;
}

/// What checkpoints have saved: a snapshot of each entity, and chunks for state that is too large to load at once.
#[async_trait]
pub trait SnapshotStore: Send + Sync {
    /// The snapshots of those of `entities` that have one, in any order.
    async fn snapshots(&self, entities: Vec<EntityKey>) -> Result<Vec<(EntityKey, Vec<u8>)>>;

    /// Listed entities after `after`, in byte order, whose key or name contains `search` in any letter case.
    async fn list_entities(&self, after: &str, search: &str, limit: usize) -> Result<Vec<EntityKey>>;

    /// The summaries of a series' chunks, in order.
    async fn chunk_index(&self, entity: &str, series: u32) -> Result<Vec<Vec<u8>>>;

    /// For each span, the bodies of its first [`MAX_SPAN_CHUNKS`] chunks, in order.
    async fn chunk_bodies(&self, spans: Vec<ChunkSpan>) -> Result<Vec<Vec<Vec<u8>>>>;

    /// Gives free space back to the file system, in steps that let commits through, if at least `worthwhile` of the
    /// store is free (0 to 1).
    async fn reclaim_space(&self, worthwhile: f64) -> Result<()>;
}

/// Small named values that the whole cluster shares.
#[async_trait]
pub trait SettingStore: Send + Sync {
    async fn setting(&self, key: &str) -> Result<Option<Vec<u8>>>;

    /// Replaces a setting if it still has the value `expected` (none: if it is absent). False if it has another.
    async fn swap_setting(&self, key: &str, expected: Option<Vec<u8>>, value: Vec<u8>) -> Result<bool>;
}

/// Selects the members that [`MembershipStore::forget_members`] may forget, in both stores' SQL.
const FORGETTABLE: &str = "
    SELECT incarnation FROM members WHERE removed
    AND NOT EXISTS (SELECT 1 FROM log WHERE writer = incarnation)
    AND NOT EXISTS (SELECT 1 FROM tails WHERE writer = incarnation)";
