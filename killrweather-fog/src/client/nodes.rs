//! Which nodes there are, and which of them to send to.
//!
//! A write cannot tell a frozen node from one that holds it during a failover. So every node is
//! probed on the side, and writes give up early only on a node that ignores its probe too.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::seq::IndexedRandom;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::Endpoint;
use super::owners::Owners;
use super::protocol::{Cluster, Member};
use super::transport::Transport;
use crate::lock;

const PROBE_PERIOD: Duration = Duration::from_secs(1);
const MAX_LEARNED_NODES: usize = 128;

pub struct Node {
    pub endpoint: Endpoint,
    is_ready: AtomicBool,
    /// Nothing is written to it before this.
    rests_until: Mutex<Instant>,
    /// Wakes the writes that wait on it, to try another node.
    pub abandoned: Notify,
}

impl Node {
    fn new(endpoint: Endpoint) -> Arc<Self> {
        let rests_until = Mutex::new(Instant::now());
        Arc::new(Self { endpoint, is_ready: AtomicBool::new(true), rests_until, abandoned: Notify::new() })
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Relaxed)
    }

    pub fn mark_down(&self, cause: &str) {
        if self.is_ready.swap(false, Relaxed) {
            warn!("{} is unavailable: {cause}", self.endpoint);
        }
    }

    fn mark_ready(&self) {
        if !self.is_ready.swap(true, Relaxed) {
            info!("{} is available", self.endpoint);
        }
    }

    pub fn rest(&self, duration: Duration) {
        let mut until = lock(&self.rests_until);
        *until = (*until).max(Instant::now() + duration);
    }

    fn is_resting(&self) -> bool {
        *lock(&self.rests_until) > Instant::now()
    }

    pub fn is_usable(&self) -> bool {
        self.is_ready() && !self.is_resting()
    }
}

pub struct Nodes {
    /// From the command line; never forgotten.
    given: Vec<Arc<Node>>,
    learned: Mutex<Vec<Arc<Node>>>,
    /// None until the first attempt to learn them is over.
    owners: watch::Sender<Option<Arc<Owners>>>,
}

impl Nodes {
    pub fn new(endpoints: Vec<Endpoint>) -> Self {
        let given = endpoints.into_iter().map(Node::new).collect();
        Self { given, learned: Mutex::default(), owners: watch::Sender::new(None) }
    }

    /// Who owned the shards when the cluster was last asked. Waits for the first attempt to ask.
    pub async fn owners(&self) -> Arc<Owners> {
        // The only error is that the sender is gone, and it lives in `self`.
        self.owners
            .subscribe()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|owners| owners.clone())
            .unwrap_or_default()
    }

    pub fn all(&self) -> Vec<Arc<Node>> {
        [self.given.as_slice(), &lock(&self.learned)].concat()
    }

    /// The lane's home if it can be used, else any ready node, else any at all, since a probe can be
    /// wrong. None while every node has asked for a rest.
    pub fn choose(&self, lane: usize) -> Option<Arc<Node>> {
        let home = &self.given[lane % self.given.len()];
        if home.is_usable() {
            return Some(home.clone());
        }
        let (ready, down): (Vec<_>, Vec<_>) = self.all().into_iter().partition(|node| node.is_ready());
        let mut candidates = if ready.is_empty() { down } else { ready };
        candidates.retain(|node| !node.is_resting());
        candidates.choose(&mut rand::rng()).cloned()
    }

    /// Probes the nodes and follows the cluster's membership, for ever.
    pub async fn watch(&self, transport: &Arc<Transport>) -> ! {
        let mut said_waiting = false;
        loop {
            let mut probes = JoinSet::new();
            for node in self.all() {
                probes.spawn(probe(transport.clone(), node));
            }
            let silent: Vec<Arc<Node>> = probes.join_all().await.into_iter().flatten().collect();
            let ready: Vec<Arc<Node>> = self.all().into_iter().filter(|node| node.is_ready()).collect();
            let informant = ready.choose(&mut rand::rng());
            if let Some(informant) = informant {
                silent.iter().for_each(|node| node.abandoned.notify_waiters());
                self.learn(transport, &informant.endpoint).await;
            } else if !said_waiting {
                warn!("Waiting for the cluster: no node is available. Readings are kept until `killrweather` is up");
            }
            said_waiting = informant.is_none();
            self.owners.send_modify(|owners| *owners = Some(owners.take().unwrap_or_default()));
            sleep(PROBE_PERIOD).await;
        }
    }

    async fn learn(&self, transport: &Transport, informant: &Endpoint) {
        let reply = transport.get(informant, "/v1/cluster").await.ok();
        let Some(cluster) = reply.and_then(|reply| serde_json::from_slice::<Cluster>(&reply.body).ok()) else { return };
        let usable = |member: Member| {
            let endpoint = Endpoint::parse(&member.http?, informant.is_https).ok()?;
            (member.status == "up" && informant.may_introduce(&endpoint)).then_some((endpoint, member.shards))
        };
        let (members, shards): (Vec<_>, Vec<_>) =
            cluster.members.into_iter().filter_map(usable).take(MAX_LEARNED_NODES).unzip();
        let nodes = self.follow(members);
        self.owners.send_replace(Some(Arc::new(Owners::new(cluster.shard_count, nodes, &shards))));
    }

    /// Makes the learned nodes match the members, and gives each member's node.
    fn follow(&self, members: Vec<Endpoint>) -> Vec<Arc<Node>> {
        let mut learned = lock(&self.learned);
        for gone in learned.extract_if(.., |node| !members.contains(&node.endpoint)) {
            info!("{} is no longer up in the cluster", gone.endpoint);
            // It gets no more probes, so nothing else would free the writes that wait on it.
            gone.abandoned.notify_waiters();
        }
        let node_of = |member: Endpoint| {
            let known = self.given.iter().chain(learned.iter()).find(|node| node.endpoint == member).cloned();
            known.unwrap_or_else(|| {
                info!("Learned of {member}");
                let node = Node::new(member);
                learned.push(node.clone());
                node
            })
        };
        members.into_iter().map(node_of).collect()
    }
}

/// Gives the node back if it did not answer at all.
async fn probe(transport: Arc<Transport>, node: Arc<Node>) -> Option<Arc<Node>> {
    match transport.get(&node.endpoint, "/readyz").await {
        Ok(reply) if reply.status.is_server_error() => node.mark_down("it is not ready to serve"),
        Ok(_) => node.mark_ready(),
        Err(cause) => {
            node.mark_down(&cause.to_string());
            return Some(node);
        }
    }
    None
}
