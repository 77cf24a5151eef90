//! Who is in the cluster, and who owns which shard. It knows shards, not weather.
//!
//! It guarantees that:
//! - a shard has one owner at a time, and a [`Seat`] that has lost its shards can neither commit nor,
//!   by its read lease, answer for them;
//! - while one member and the store are up, every shard comes to be served, and the counts of the
//!   members come within one of each other;
//! - a move or a takeover survives the death of any party at any step.
//!
//! It leaves agreement to the store, and assumes only that clocks run at nearly the same rate. The
//! decisions are pure (`ownership`, `balance`, `lease`, `fencing`, `reachability`); `agent` carries
//! them out, and `simulation` puts them through faults.

mod agent;
mod balance;
mod fencing;
mod gather;
mod gossip;
mod lease;
mod link;
mod ownership;
mod reachability;
mod roster;
mod seat;
#[cfg(test)]
mod simulation;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::RwLock;
use tokio::sync::{Notify, broadcast, watch};
use tokio_util::sync::CancellationToken;

pub use agent::{Agent, Endpoint};
pub use gather::gather;
pub use link::{Link, LinkError, probe, serve_peers};
pub use roster::{Change, Roster, Status};
pub use seat::Seat;

use crate::store::{self, Activity, Incarnation, Shard, Store};
use crate::tls::Tls;
use crate::weather::Time;

/// A follower of the cluster's changes that falls this far behind is told so.
const MAX_UNREAD_CHANGES: usize = 256;

/// Kafka's partitioner, so that a topic with as many partitions as there are shards lines up with them.
pub fn shard_of(key: &[u8], shards: u16) -> Shard {
    Shard(((murmur2::murmur2(key, murmur2::KAFKA_SEED) & 0x7fff_ffff) % u32::from(shards)) as u16)
}

/// What serves the shards of one [`Seat`].
#[async_trait]
pub trait Host: Send + Sync + 'static {
    /// The host's own upkeep. It returns when the seat ends.
    async fn run(self: Arc<Self>);

    /// May turn false by itself, if the host had to drop its memory. The shard is then loaded again.
    fn is_serving(&self, shard: Shard) -> bool;

    /// Recovers shards that the seat owns, and starts to serve them.
    async fn load(&self, shards: &[Shard]) -> store::Result<()>;

    /// Stops serving, and returns when no write to these shards can still be committed.
    async fn unload(&self, shards: &[Shard]);

    fn activity(&self) -> Activity;

    /// Answers a request that came over the peer link.
    async fn answer(&self, request: Bytes) -> Vec<u8>;
}

/// Where a shard's requests go.
pub enum Route<H> {
    Local(Arc<H>),
    Remote(Arc<Link>),
}

impl<H> Clone for Route<H> {
    fn clone(&self) -> Self {
        match self {
            Self::Local(host) => Self::Local(host.clone()),
            Self::Remote(link) => Self::Remote(link.clone()),
        }
    }
}

impl<H> PartialEq for Route<H> {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Local(a), Self::Local(b)) => Arc::ptr_eq(a, b),
            (Self::Remote(a), Self::Remote(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }
}

/// One node's side of the cluster. It outlives the node's seats.
pub struct Cluster<H> {
    store: Arc<dyn Store>,
    tls: Option<Tls>,
    seated: RwLock<Option<(Arc<Seat>, Arc<H>)>>,
    /// By shard.
    routes: RwLock<Vec<Option<Route<H>>>>,
    roster: watch::Sender<Arc<Roster>>,
    changes: broadcast::Sender<Change>,
    activity: RwLock<Vec<(Incarnation, Activity)>>,
    look_again: Notify,
    leave: CancellationToken,
}

impl<H: Host> Cluster<H> {
    pub fn new(store: Arc<dyn Store>, tls: Option<Tls>) -> Arc<Self> {
        Arc::new(Self {
            store,
            tls,
            seated: RwLock::default(),
            routes: RwLock::default(),
            roster: watch::Sender::default(),
            changes: broadcast::Sender::new(MAX_UNREAD_CHANGES),
            activity: RwLock::default(),
            look_again: Notify::new(),
            leave: CancellationToken::new(),
        })
    }

    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    pub fn shard_of(&self, key: &str) -> Shard {
        shard_of(key.as_bytes(), self.store.identity().shards)
    }

    /// None while the shard is between owners. The answer may be out of date; the owner will say so.
    pub fn route(&self, shard: Shard) -> Option<Route<H>> {
        self.routes.read().get(shard.index()).cloned().flatten()
    }

    /// Asks for a fresh look at the store, because a route was wrong.
    pub fn look_again(&self) {
        self.look_again.notify_one();
    }

    /// None while the node is joining again.
    pub fn host(&self) -> Option<Arc<H>> {
        self.seated.read().as_ref().map(|(_, host)| host.clone())
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.roster.borrow().clone()
    }

    pub fn watch_roster(&self) -> watch::Receiver<Arc<Roster>> {
        self.roster.subscribe()
    }

    pub fn follow_changes(&self) -> broadcast::Receiver<Change> {
        self.changes.subscribe()
    }

    /// What each member last reported.
    pub fn activity(&self) -> Vec<(Incarnation, Activity)> {
        self.activity.read().clone()
    }

    /// See [`Seat::now`].
    pub fn now(&self) -> Time {
        self.seated.read().as_ref().map_or_else(Time::now, |(seat, _)| seat.now())
    }

    /// Why this node cannot serve every station right now, if it cannot.
    pub fn unready(&self) -> Option<&'static str> {
        let Some((seat, host)) = self.seated.read().clone() else { return Some("it is joining the cluster") };
        let roster = self.roster();
        let served = |(shard, route): (u16, &Option<Route<H>>)| match route {
            Some(Route::Local(_)) => host.is_serving(Shard(shard)),
            Some(Route::Remote(link)) => link.is_connected(),
            None => false,
        };
        let routes = self.routes.read();
        if !seat.may_read() {
            Some("its lease has lapsed, so the store may be out of reach")
        } else if roster.me().is_none_or(|me| me.status != Status::Up) {
            Some("it is not a working member of the cluster")
        } else if routes.is_empty() || !(0..).zip(routes.iter()).all(served) {
            Some("some shards are between owners")
        } else {
            None
        }
    }

    /// Tells the [`Agent`] to hand the shards over and end.
    pub fn leave(&self) {
        self.leave.cancel();
        self.look_again();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_are_kafkas_partitions() {
        assert_eq!(["21", "foobar", "abc"].map(|id| shard_of(id.as_bytes(), 100).0), [40, 66, 7]);
    }
}
