//! The loop around the [`Protocol`]: read a view of the store, take a step, publish the routes, and carry out
//! the step's actions. It decides nothing itself.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::{self, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, error, info, warn};

use super::gossip::Gossip;
use super::protocol::ownership::{Action, ShardStatus};
use super::protocol::{Observations, PeerSignals, Protocol, RETRY_PAUSE, STORE_TIMEOUT, Step};
use super::state::ClusterEvent;
use super::{Cluster, Endpoint, Host, Link, Route, Session};
use crate::store::{self, Incarnation, Member, Op, Shard, View};

/// The usual pause between two views.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The pause while requests are waiting for a route.
const SHORTEST_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// All that the routes and the cluster's state are made from. They are published again only when it changes.
#[derive(PartialEq)]
struct Published {
    /// Without the clock, the beats and the activity, which change all the time.
    view: View,
    /// See [`Step::coordinator`].
    coordinator: Option<Incarnation>,
    /// See [`Step::unreachable`].
    unreachable: BTreeSet<Incarnation>,
}

/// Brings one session's host into line with the store, again and again.
pub struct Reconciler<'a, H> {
    /// Where routes and state are published.
    cluster: &'a Cluster<H>,
    /// This node's own address.
    endpoint: &'a Endpoint,
    /// The second opinion on who can be reached.
    gossip: &'a Gossip,
    /// The membership that it acts under.
    session: &'a Session,
    /// What loads and serves the shards.
    host: Arc<H>,
    /// Makes the decisions.
    protocol: Protocol,
    /// A link to each other member, with the task that keeps it connected.
    links: BTreeMap<Incarnation, (Arc<Link>, AbortOnDropHandle<()>)>,
    /// The loads and unloads under way. They are tasks, so that a long one does not delay a failover.
    tasks: JoinSet<()>,
    /// The shards that each of those tasks is working on.
    busy: HashMap<task::Id, Vec<Shard>>,
    /// What was last published.
    published: Option<Published>,
}

impl<'a, H: Host> Reconciler<'a, H> {
    /// For a session that has just begun, and its empty host.
    pub fn new(
        cluster: &'a Cluster<H>,
        endpoint: &'a Endpoint,
        gossip: &'a Gossip,
        session: &'a Session,
        host: Arc<H>,
    ) -> Self {
        let protocol = Protocol::new(session.incarnation());
        let (links, tasks, busy, published) = Default::default();
        Self { cluster, endpoint, gossip, session, host, protocol, links, tasks, busy, published }
    }

    /// Returns if the store has given no view for [`STORE_TIMEOUT`].
    pub async fn run(mut self) {
        let mut last_view = Instant::now();
        while last_view.elapsed() < STORE_TIMEOUT {
            let Ok(Ok(view)) = timeout(STORE_TIMEOUT, self.cluster.store.view()).await else {
                sleep(POLL_INTERVAL).await;
                continue;
            };
            last_view = Instant::now();
            self.session.set_clock(view.clock);

            let observed = Observations {
                shards: self.observe_shards(&view),
                peers: self.observe_peers(&view).await,
                leaving: self.cluster.leave.is_cancelled(),
                activity: self.host.activity(),
            };
            let step = self.protocol.step(self.session.uptime(), &view, &observed);
            self.publish(view, &step);

            let changes_store = step.changes_store();
            self.session.set_report(step.report);
            for action in step.actions {
                if let Err(error) = self.carry_out(action).await {
                    warn!("Cannot update the shards' owners: {error}");
                    sleep(RETRY_PAUSE).await;
                }
            }
            if !changes_store {
                self.pause().await;
            }
        }
    }

    async fn carry_out(&mut self, action: Action) -> store::Result<()> {
        let (session, host) = (self.session, self.host.clone());
        match action {
            Action::Revoke { member, beat } => {
                // Expiring the lease stops the member's reads for good, and removing it stops its writes.
                if session.store().expire(member, Some(beat)).await? {
                    session.commit(vec![Op::Remove(member)]).await?;
                    let is_refused = self.links.get(&member).is_some_and(|(link, _)| link.is_refused());
                    let sign = if is_refused { "port refuses connections" } else { "lease has expired" };
                    info!("Revoked incarnation {member}, whose {sign}");
                }
            }
            Action::Commit(ops) => session.commit(ops).await?,
            Action::Load(shards) => self.spawn(shards.clone(), async move {
                if let Err(error) = host.load(&shards).await {
                    error!("Cannot load {} shards: {error}", shards.len());
                    sleep(RETRY_PAUSE).await;
                }
            }),
            Action::Unload(shards) => self.spawn(shards.clone(), async move { host.unload(&shards).await }),
            Action::Leave => {
                session.commit(vec![Op::Remove(session.incarnation())]).await?;
                session.end();
            }
            Action::Rejoin => session.end(),
        }
        Ok(())
    }

    /// Waits for the next poll, or until there is a reason to read the store sooner.
    async fn pause(&mut self) {
        sleep(SHORTEST_POLL_INTERVAL).await;
        tokio::select! {
            () = sleep(POLL_INTERVAL - SHORTEST_POLL_INTERVAL) => {}
            () = self.cluster.refresh.notified() => {}
            Some(done) = self.tasks.join_next_with_id() => self.finish(done),
        }
    }

    fn spawn(&mut self, shards: Vec<Shard>, work: impl Future<Output = ()> + Send + 'static) {
        self.busy.insert(self.tasks.spawn(work.in_current_span()).id(), shards);
    }

    fn finish(&mut self, done: Result<(task::Id, ()), task::JoinError>) {
        match done {
            Ok((task, ())) => drop(self.busy.remove(&task)),
            Err(panic) => {
                error!("Moving shards failed: {panic}");
                self.session.end();
            }
        }
    }

    fn observe_shards(&mut self, view: &View) -> Vec<ShardStatus> {
        while let Some(done) = self.tasks.try_join_next_with_id() {
            self.finish(done);
        }
        let status =
            |(shard, _)| if self.host.is_serving(shard) { ShardStatus::Serving } else { ShardStatus::Unloaded };
        let mut shards: Vec<_> = view.placements().map(status).collect();
        self.busy.values().flatten().for_each(|shard| shards[shard.index()] = ShardStatus::Busy);
        shards
    }

    /// Also opens a link to each new member, and closes those of members that are gone.
    async fn observe_peers(&mut self, view: &View) -> BTreeMap<Incarnation, PeerSignals> {
        self.links.retain(|member, _| view.member(*member).is_some());
        let (cluster, me, gossiping) = (self.cluster, self.session.incarnation(), self.gossip.heard().await);
        let observe = |member: &Member| {
            let connect = || Link::start(member, cluster.store.identity().clone(), cluster.tls.clone());
            let (link, _) = self.links.entry(member.incarnation).or_insert_with(connect);
            let signals = PeerSignals {
                heard_on_link: link.take_heard(),
                heard_by_gossip: gossiping.contains(&member.address),
                refused: link.is_refused(),
            };
            (member.incarnation, signals)
        };
        view.members.iter().filter(|member| member.incarnation != me).map(observe).collect()
    }

    /// Tells the rest of the node where each shard's requests go, and tells people what has changed.
    fn publish(&mut self, mut view: View, step: &Step) {
        let (cluster, me) = (self.cluster, self.session.incarnation());
        view.clock = 0;
        view.members.iter_mut().for_each(|member| member.beat = 0);
        let activity = |member: &mut Member| (member.incarnation, std::mem::take(&mut member.report.activity));
        *cluster.activity.write() = view.members.iter_mut().map(activity).collect();
        let latest = Published { view, coordinator: step.coordinator, unreachable: step.unreachable.clone() };
        if self.published.as_ref() == Some(&latest) {
            return;
        }
        let Published { view, coordinator, unreachable } = self.published.insert(latest);

        let route = |owner| match self.links.get(&owner) {
            Some((link, _)) => Some(Route::Remote(link.clone())),
            None => (owner == me).then(|| Route::Local(self.host.clone())),
        };
        *cluster.routes.write() = view.shards.iter().map(|placement| placement.owner.and_then(route)).collect();

        let before = cluster.state();
        let state = before.next(me, &self.endpoint.address, view, *coordinator, unreachable);
        let events = state.events_since(&before);
        cluster.state.send_replace(Arc::new(state));
        for event in events {
            match &event {
                ClusterEvent::Unreachable { .. } | ClusterEvent::Down { .. } | ClusterEvent::Excluded { .. } => {
                    warn!("{event}")
                }
                _ => info!("{event}"),
            }
            let _ = cluster.events.send(event);
        }
    }
}
