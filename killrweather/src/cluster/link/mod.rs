//! The peer link: calls from one member to another over TCP, on the cluster port.
//!
//! One connection carries many calls at once. Calls that queue up are sent together, but each is answered as
//! soon as it is done, so a query never waits behind a write that is waiting for the disk.
//! Both ends prove that they know the store's secret, and a connection is to one incarnation only.
//! A call may be lost, or be carried out although its reply is lost: callers must be able to repeat it.

mod client;
mod handshake;
mod server;
mod wire;

pub use client::{Link, LinkError};
pub use handshake::probe;
pub use server::serve_peers;
