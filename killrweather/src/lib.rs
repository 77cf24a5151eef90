//! A durable, sharded cluster for weather readings.
//!
//! The interfaces are the command line and HTTP: see the README. This library is only the program's body.

mod cli;
mod cluster;
mod formats;
mod http;
mod metrics;
mod node;
mod sharding;
mod store;
mod streams;
#[cfg(test)]
mod testing;
mod tls;
mod weather;

pub use cli::main;
