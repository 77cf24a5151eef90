//! Stations as entities, spread over the cluster.
//!
//! It guarantees that:
//! - a write is answered only once it is durable, and no answer shows a write that is not;
//! - an answer, through any node, reflects every write that was answered before it was asked for;
//! - any request may be sent again, and what it stores is stored once;
//! - while a shard is between owners its requests wait, for [`ASK_TIMEOUT`] at most;
//! - memory follows the active stations, within the cache's limit.
//!
//! A write goes into memory and into the journal in one step, and its answer waits for the commit. If a
//! commit fails for good, the memory is thrown away and recovered from the store, never patched up.
//! Requests to different stations are not atomic together.

mod cache;
mod checkpoint;
mod commands;
mod consumers;
mod handle;
mod host;
mod journal;
mod log;
mod protocol;
mod queries;
mod recovery;
mod region;
mod station;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use consumers::Heads;
pub use handle::{Answer, StationHandle};
pub use host::ShardHost;
pub use log::{LogReader, Row, Stretch};
pub use protocol::*;
pub use region::Region;

pub const ASK_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub cache_bytes: usize,
    pub passivate_after: Duration,
    pub checkpoint_interval: Duration,
    pub may_poll: bool,
}
