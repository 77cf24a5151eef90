//! Who is in the cluster, and which member owns each shard. It does not know what a shard contains.
//!
//! It guarantees that:
//! - a shard has one owner at a time, and a member that has lost a shard can neither write it nor answer for it;
//! - while one member and the store are up, every shard comes to be served, and the members' counts of shards
//!   come within one of each other;
//! - a move or a failover survives the death of any member at any step.
//!
//! There is no consensus algorithm here. All members share one store, and its transactions decide who is a
//! member and who owns what. The only assumption about time is that clocks run at nearly the same rate.
//!
//! In the order to read them:
//!
//! | module | its job |
//! |---|---|
//! | `protocol` | All the decisions, as pure state machines: leases, fencing, failure detection, moves. |
//! | `session` | One membership. It renews the lease, and sends the commits. |
//! | `reconciler` | The loop that reads the store, steps the protocol and carries out its actions. |
//! | `agent` | Joins, runs a session, and joins again if that is revoked. |
//! | `link`, `gossip` | Calls between members, and a second opinion on who can be reached. |
//! | `state` | The cluster as the API and the log show it. |
//! | `simulation` | Runs `protocol` through thousands of seeded faults, in tests. |
//!
//! The rest of a node implements [`Host`], and asks [`Cluster`] where to send each request.

mod agent;
mod gather;
mod gossip;
mod link;
mod protocol;
mod reconciler;
mod session;
#[cfg(test)]
mod simulation;
mod state;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::RwLock;
use tokio::sync::{Notify, broadcast, watch};
use tokio_util::sync::CancellationToken;

pub use agent::{Agent, Endpoint};
pub use gather::gather;
pub use link::{Link, LinkError, probe, serve_peers};
pub use session::Session;
pub use state::{ClusterEvent, ClusterState, Status};

use crate::clock::epoch_millis;
use crate::store::{self, Activity, Incarnation, Shard, Store};
use crate::tls::Tls;

/// A subscriber to the cluster's events that falls further behind than this misses some.
const MAX_UNREAD_EVENTS: usize = 256;

/// The shard that `key` belongs to, out of `shards`. The hash is that of Kafka's partitioner, so a topic with as
/// many partitions as there are shards lines up with them.
pub fn shard_of(key: &[u8], shards: u16) -> Shard {
    Shard(((murmur2::murmur2(key, murmur2::KAFKA_SEED) & 0x7fff_ffff) % u32::from(shards)) as u16)
}

/// What the cluster needs from whatever serves the shards. Each [`Session`] has a host of its own.
#[async_trait]
pub trait Host: Send + Sync + 'static {
    /// Runs the host's background work. If this returns or panics, the session ends.
    async fn run(self: Arc<Self>);

    /// Whether the shard is loaded. If the host has to drop it from memory, this turns false, and the shard is
    /// loaded again.
    fn is_serving(&self, shard: Shard) -> bool;

    /// Recovers shards that the session owns from the store, and starts to serve them.
    async fn load(&self, shards: &[Shard]) -> store::Result<()>;

    /// Stops serving these shards, and returns when no write to them can still be committed.
    async fn unload(&self, shards: &[Shard]);

    /// Figures for the dashboard.
    fn activity(&self) -> Activity;

    /// Answers a request that another member sent with [`Link::call`].
    async fn answer(&self, request: Bytes) -> Vec<u8>;
}

/// Where a shard's requests go.
pub enum Route<H> {
    /// This node owns the shard.
    Local(Arc<H>),
    /// The member at the other end of this link does.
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

/// What one node knows of the cluster. The [`Agent`] keeps it up to date, and it outlives the node's sessions.
pub struct Cluster<H> {
    /// The store that all members share.
    store: Arc<dyn Store>,
    /// For the peer link, if it is encrypted.
    tls: Option<Tls>,
    /// The current session and its host. None between two sessions.
    joined: RwLock<Option<(Arc<Session>, Arc<H>)>>,
    /// Where each shard's requests go, in shard order.
    routes: RwLock<Vec<Option<Route<H>>>>,
    /// The members and their shards.
    state: watch::Sender<Arc<ClusterState>>,
    /// The changes to that state.
    events: broadcast::Sender<ClusterEvent>,
    /// What each member last reported of its work.
    activity: RwLock<Vec<(Incarnation, Activity)>>,
    /// Wakes the reconciler before its next poll.
    refresh: Notify,
    /// Cancelled when the node is told to leave.
    leave: CancellationToken,
}

impl<H: Host> Cluster<H> {
    /// It knows no members and no routes until an [`Agent`] runs.
    pub fn new(store: Arc<dyn Store>, tls: Option<Tls>) -> Arc<Self> {
        Arc::new(Self {
            store,
            tls,
            joined: RwLock::default(),
            routes: RwLock::default(),
            state: watch::Sender::default(),
            events: broadcast::Sender::new(MAX_UNREAD_EVENTS),
            activity: RwLock::default(),
            refresh: Notify::new(),
            leave: CancellationToken::new(),
        })
    }

    /// The store that all members share.
    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    /// The shard that `key` belongs to in this cluster.
    pub fn shard_of(&self, key: &str) -> Shard {
        shard_of(key.as_bytes(), self.store.identity().shards)
    }

    /// Where to send the shard's requests, or None while it has no owner. A route may be out of date. That is
    /// safe, because a member refuses requests for a shard that it does not serve.
    pub fn route(&self, shard: Shard) -> Option<Route<H>> {
        self.routes.read().get(shard.index()).cloned().flatten()
    }

    /// Asks for the store to be read again soon, because a route was missing or wrong.
    pub fn refresh_routes(&self) {
        self.refresh.notify_one();
    }

    /// The host of the current session. None while the node is joining again.
    pub fn host(&self) -> Option<Arc<H>> {
        self.joined.read().as_ref().map(|(_, host)| host.clone())
    }

    /// The members and their shards, as this node last saw them.
    pub fn state(&self) -> Arc<ClusterState> {
        self.state.borrow().clone()
    }

    /// Gives the state whenever it changes.
    pub fn watch_state(&self) -> watch::Receiver<Arc<ClusterState>> {
        self.state.subscribe()
    }

    /// Gives each join, departure and move from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<ClusterEvent> {
        self.events.subscribe()
    }

    /// What each member last reported of its work.
    pub fn activity(&self) -> Vec<(Incarnation, Activity)> {
        self.activity.read().clone()
    }

    /// See [`Session::now`].
    pub fn now(&self) -> i64 {
        self.joined.read().as_ref().map_or_else(epoch_millis, |(session, _)| session.now())
    }

    /// Why this node cannot get an answer from every shard right now, if it cannot.
    pub fn unready(&self) -> Option<&'static str> {
        let Some((session, host)) = self.joined.read().clone() else { return Some("it is joining the cluster") };
        let state = self.state();
        let served = |(shard, route): (u16, &Option<Route<H>>)| match route {
            Some(Route::Local(_)) => host.is_serving(Shard(shard)),
            Some(Route::Remote(link)) => link.is_connected(),
            None => false,
        };
        let routes = self.routes.read();
        if !session.is_renewing() {
            Some("its lease has lapsed, so the store may be out of reach")
        } else if state.me().is_none_or(|me| me.status != Status::Up) {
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
        self.refresh_routes();
    }
}
