//! A node's life in the cluster: join, serve for one [`Session`], and join again if that session is revoked.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, warn};

use super::gossip::{self, Gossip};
use super::protocol::RETRY_PAUSE;
use super::protocol::lease::RENEW_INTERVAL;
use super::reconciler::Reconciler;
use super::{Cluster, Host, Session};

/// How long a member tries to expire its own lease when its session ends.
const EXPIRE_TIMEOUT: Duration = Duration::from_secs(2);

/// Where a node can be reached.
#[derive(Clone)]
pub struct Endpoint {
    /// `HOST:PORT` of the peer link and of gossip.
    pub address: String,
    /// The URL of its HTTP API.
    pub http: String,
}

/// Makes an empty host for a new session.
type MakeHost<H> = Box<dyn Fn(Arc<Session>) -> H + Send + Sync>;

/// The task that keeps a node in the cluster, through as many sessions as that takes.
pub struct Agent<H> {
    /// Where it publishes what it learns, for the rest of the node.
    cluster: Arc<Cluster<H>>,
    /// Where other members find this node.
    endpoint: Endpoint,
    /// Each session gets a new host, so nothing in memory outlives the session that it was valid in.
    make_host: MakeHost<H>,
    /// It lasts as long as the node.
    gossip: Gossip,
    /// The current session.
    session: Arc<Session>,
}

impl<H: Host> Agent<H> {
    /// Makes the node a member. It takes no shards until [`Agent::run`] is called.
    pub async fn join(
        cluster: Arc<Cluster<H>>,
        endpoint: Endpoint,
        gossip_socket: UdpSocket,
        make_host: MakeHost<H>,
    ) -> anyhow::Result<Self> {
        let session = Session::join(cluster.store.clone(), &endpoint.address, &endpoint.http).await?;
        let cluster_id = &cluster.store.identity().cluster_id;
        let gossip = Gossip::start(gossip_socket, &endpoint.address, cluster_id, session.incarnation()).await?;
        Ok(Self { cluster, endpoint, make_host, gossip, session })
    }

    /// Returns when the node has left, after [`Cluster::leave`].
    pub async fn run(mut self) {
        loop {
            self.run_session().await;
            *self.cluster.joined.write() = None;
            self.cluster.routes.write().clear();
            // This member answers nothing more, so the others need not wait for its lease to run out.
            let _ = timeout(EXPIRE_TIMEOUT, self.cluster.store.expire(self.session.incarnation(), None)).await;
            let Some(session) = self.cluster.leave.run_until_cancelled(self.rejoin()).await else { return };
            self.session = session;
        }
    }

    /// Serves shards until the session ends. If the host or the reconciler stops, even by a panic, that ends it.
    async fn run_session(&self) {
        let _end_session = self.session.ended().clone().drop_guard();
        let host = Arc::new((self.make_host)(self.session.clone()));
        *self.cluster.joined.write() = Some((self.session.clone(), host.clone()));
        let host_task = AbortOnDropHandle::new(tokio::spawn(host.clone().run().in_current_span()));
        let reconciler = Reconciler::new(&self.cluster, &self.endpoint, &self.gossip, &self.session, host);
        tokio::select! {
            biased;
            () = self.session.ended().cancelled() => {}
            _ = host_task => {}
            () = self.keep_noting_progress() => {}
            () = reconciler.run() => {}
            () = self.keep_seeding_gossip() => {}
        }
    }

    /// The lease is renewed from another thread, which would go on even if all the async workers hung. So it
    /// renews only while this task gets to run. Waiting for a slow store is not a hang, and does not stop this loop.
    async fn keep_noting_progress(&self) {
        loop {
            self.session.note_progress();
            sleep(RENEW_INTERVAL).await;
        }
    }

    /// Gossip needs no list of seeds: it is introduced to every member in the store that it has not heard from.
    async fn keep_seeding_gossip(&self) {
        loop {
            let (heard, state) = (self.gossip.heard().await, self.cluster.state());
            for member in state.members.iter().filter(|member| !heard.contains(&member.address)) {
                self.gossip.contact(&member.address).await;
            }
            sleep(gossip::INTERVAL).await;
        }
    }

    async fn rejoin(&self) -> Arc<Session> {
        warn!("This node has lost its membership; it drops its state and joins again");
        loop {
            match Session::join(self.cluster.store.clone(), &self.endpoint.address, &self.endpoint.http).await {
                Ok(session) => return session,
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }
}
