//! A durable, sharded cluster for weather readings. Its interfaces are the command line and HTTP: see the README.
//!
//! To learn how sharding works, follow `docs/learning/tour.md`, and read the first three modules. They know nothing of
//! weather.
//!
//! | module | its job |
//! |---|---|
//! | `store` | Everything durable, in SQLite or PostgreSQL: members, the log, snapshots. |
//! | `cluster` | Who is a member, and who owns which shard. |
//! | `sharding` | Entities behind one trait: routing, the journal, checkpoints, recovery, passivation. |
//! | `weather` | Types, units, series, summaries, derived values and quality checks. Pure. |
//! | `formats` | Other people's formats: bytes in, readings out. Pure. |
//! | `station` | The weather station as an entity: its commands, queries and stored formats. |
//! | `network` | Questions put to every shard, and the merging of their answers. |
//! | `quality` | Runs the checks in the background. |
//! | `retention` | Has old readings expire. |
//! | `streams` | Readings out and in: live, the feed, SQL tables, Kafka, MQTT, other sites. |
//! | `http` | The routes. |
//! | `node` | Starts and stops one node, and owns its tasks. |
//! | `cli` | Flags and subcommands. |
//!
//! A module imports only those above it, which `tests/it/layers.rs` enforces.

mod cli;
mod clock;
mod cluster;
mod formats;
mod http;
mod metrics;
mod network;
mod node;
mod quality;
mod retention;
mod sharding;
mod station;
mod store;
mod streams;
#[cfg(test)]
mod testing;
mod tls;
mod type_catalog;
mod weather;

pub use cli::main;
