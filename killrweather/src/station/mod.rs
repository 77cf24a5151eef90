//! The weather station, as an entity of [`crate::sharding`].
//!
//! - [`protocol`] lists what a station can be asked, and [`handle`] is how the rest of the program asks.
//! - [`commands`] change a station, by the events of [`event`]; [`queries`] read it, through a [`reader`],
//!   and [`derived`] adds the series that are computed.
//! - [`shard_queries`] ask all of a shard's stations at once, mostly through each one's [`digest`].
//! - [`quality`] is what the background checks read.
//! - [`copies`] is what links to other sites ask, and [`expiry`] drops old readings.
//! - [`state`] is a station in memory, and [`entity`] connects it to sharding.
//! - [`mod@format`] is how it is stored.
//!
//! Any command may be sent again, and what it stores is stored once.

mod chunk_cache;
mod commands;
pub mod copies;
mod derived;
mod digest;
mod entity;
mod event;
mod expiry;
mod format;
mod handle;
mod protocol;
pub mod quality;
mod queries;
mod reader;
pub mod shard_queries;
mod state;
#[cfg(test)]
mod tests;

pub use entity::{KeepFor, Shared};
pub use event::Change;
pub use format::{KeyHash, Profile};
pub use handle::{Answer, mismatch};
pub use protocol::*;
pub use state::Station;

use crate::sharding;

/// Routes requests to stations.
pub type Region = sharding::Region<Station>;
/// Serves this node's shards of stations.
pub type ShardHost = sharding::ShardHost<Station>;
/// A command, addressed to a station.
pub type Request = sharding::Request<Station>;
/// A [`Change`] in the log.
pub type Entry = sharding::Entry<Station>;
/// A row of the log.
pub type Row = sharding::Row<Station>;
/// Reads the log.
pub type LogReader<'a> = sharding::LogReader<'a, Station>;

type Context<'a> = sharding::Context<'a, Station>;
type LocalShards = sharding::LocalShards<Station>;
