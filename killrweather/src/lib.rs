//! A durable, sharded cluster for weather readings.
//!
//! The interfaces are the command line and HTTP: see the README. This library is only the program's body.

mod formats;
mod weather;
mod store;
#[cfg(test)]
mod testing;
mod cluster;
mod metrics;
mod sharding;
mod tls;
