//! Entities, spread over the cluster. It knows nothing of what an entity is: see [`Entity`], and `counter` for an example.
//!
//! It guarantees that:
//! - a write is answered only once it is durable, and no answer shows a write that is not;
//! - an answer, through any node, reflects every write that was answered before it was asked for;
//! - while a shard is between owners its requests wait, for [`ASK_TIMEOUT`] at most, and are then sent again;
//! - memory follows the active entities, within the cache's limit, and a long query holds up no write.
//!
//! A write goes into memory and into the journal in one step, and its answer waits for the commit. If a commit fails
//! for good, the memory is thrown away and recovered from the store, never patched up. Requests to different entities
//! are not atomic together.
//!
//! In the order that a request meets them:
//! - [`region`] sends it to the node that owns its shard;
//! - [`host`] carries it out there, under the lock of the [`shard`];
//! - the [`entity`] handles it, with a [`context`] through which it persists events;
//! - the [`journal`] commits those events to the [`log`];
//! - a query that has much to read goes on in [`scans`], after the lock is released.
//!
//! In the background, [`checkpoint`] saves snapshots so that the log can be trimmed, [`passivation`] keeps the
//! [`cache`] within its limit, and [`recovery`] loads a shard that has come from another node. For questions about
//! all of a shard's entities, the [`directory`] keeps their [`digests`].

mod cache;
mod checkpoint;
mod context;
#[cfg(test)]
mod counter;
mod digests;
mod directory;
mod entity;
mod failure;
mod host;
mod journal;
mod log;
mod message;
mod passivation;
mod recovery;
mod region;
mod scans;
mod settings;
mod shard;
#[cfg(test)]
pub mod testing;

use std::time::Duration;

pub use checkpoint::Preparation;
pub use context::{Context, EntityGuard};
pub use digests::Digests;
pub use entity::{Entity, Event, Handled};
pub use failure::Failure;
pub use host::{Heads, ShardHost};
pub use log::{Entry, LogReader, Row, Stretch};
#[cfg(test)]
pub use log::{LogBuffer, decode_entries};
pub use message::{Request, ShardRequest};
pub use region::Region;
pub use settings::read_setting;
pub use shard::LocalShards;

/// How long a request may wait for an owner, and for its answer.
pub const ASK_TIMEOUT: Duration = Duration::from_secs(10);

/// What an operator can set.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The memory that a node may keep entities in.
    pub cache_bytes: usize,
    /// How long an entity may be idle before it is dropped from memory.
    pub passivate_after: Duration,
    /// The longest time between checkpoints.
    pub checkpoint_interval: Duration,
}
