//! The I/O around the ownership machine: looks at the store, does what the machine says, and tells
//! the rest of the node what it saw.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::{self, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, error, info, warn};

use super::gossip::{self, Gossip};
use super::ownership::{Action, Held, Ownership};
use super::reachability::{Reachability, Signs};
use super::seat::STORE_PATIENCE;
use super::{Change, Cluster, Host, Link, Route, Seat};
use crate::store::{self, Incarnation, Member, Op, Report, Shard, View};

const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// However many requests ask for a fresh look.
const SHORTEST_LOOK_INTERVAL: Duration = Duration::from_millis(10);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const RESIGN_PATIENCE: Duration = Duration::from_secs(2);

/// Where a node can be reached.
#[derive(Clone)]
pub struct Endpoint {
    pub address: String,
    pub http: String,
}

type MakeHost<H> = Box<dyn Fn(Arc<Seat>) -> H + Send + Sync>;

/// Keeps a node in the cluster, through as many seats as that takes.
pub struct Agent<H> {
    cluster: Arc<Cluster<H>>,
    endpoint: Endpoint,
    make_host: MakeHost<H>,
    gossip: Gossip,
    seat: Arc<Seat>,
}

impl<H: Host> Agent<H> {
    pub async fn join(
        cluster: Arc<Cluster<H>>,
        endpoint: Endpoint,
        gossip_socket: UdpSocket,
        make_host: MakeHost<H>,
    ) -> anyhow::Result<Self> {
        let seat = Seat::take(cluster.store.clone(), &endpoint.address, &endpoint.http).await?;
        let cluster_id = &cluster.store.identity().cluster_id;
        let gossip = Gossip::start(gossip_socket, &endpoint.address, cluster_id, seat.incarnation()).await?;
        Ok(Self { cluster, endpoint, make_host, gossip, seat })
    }

    /// Returns when the node has left.
    pub async fn run(mut self) {
        loop {
            tokio::select! {
                () = self.sit() => {}
                () = self.greet_the_unheard() => {}
            }
            // From here nothing is answered, so others need not wait for the lease to run out.
            self.seat.end();
            *self.cluster.seated.write() = None;
            self.cluster.routes.write().clear();
            let _ = timeout(RESIGN_PATIENCE, self.cluster.store.expire(self.seat.incarnation(), None)).await;
            let Some(seat) = self.cluster.leave.run_until_cancelled(self.rejoin()).await else { return };
            self.seat = seat;
        }
    }

    async fn sit(&self) {
        let host = Arc::new((self.make_host)(self.seat.clone()));
        *self.cluster.seated.write() = Some((self.seat.clone(), host.clone()));
        // If the host's upkeep stops for any reason, a panic included, the seat must not outlive it.
        let (upkeep, end_seat) = (host.clone(), self.seat.ended().clone().drop_guard());
        let upkeep = async move {
            upkeep.run().await;
            drop(end_seat);
        };
        let _upkeep = AbortOnDropHandle::new(tokio::spawn(upkeep.in_current_span()));
        let mut term = Term {
            agent: self,
            host,
            ownership: Ownership::new(self.seat.incarnation()),
            reachability: Reachability::default(),
            links: BTreeMap::new(),
            chores: JoinSet::new(),
            busy: HashMap::new(),
            published: None,
        };
        self.seat.ended().run_until_cancelled(term.run()).await;
    }

    async fn rejoin(&self) -> Arc<Seat> {
        warn!("This node has lost its membership; it drops its state and joins again");
        loop {
            match Seat::take(self.cluster.store.clone(), &self.endpoint.address, &self.endpoint.http).await {
                Ok(seat) => return seat,
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// The members in the store are gossip's seeds.
    async fn greet_the_unheard(&self) {
        loop {
            let (heard, roster) = (self.gossip.heard().await, self.cluster.roster());
            for member in roster.members.iter().filter(|member| !heard.contains(&member.address)) {
                self.gossip.greet(&member.address).await;
            }
            sleep(gossip::INTERVAL).await;
        }
    }
}

/// The agent's state for one seat.
struct Term<'a, H> {
    agent: &'a Agent<H>,
    host: Arc<H>,
    ownership: Ownership,
    reachability: Reachability,
    links: BTreeMap<Incarnation, (Arc<Link>, AbortOnDropHandle<()>)>,
    /// Loads and unloads under way, and the shards that each is busy with.
    chores: JoinSet<()>,
    busy: HashMap<task::Id, Vec<Shard>>,
    /// The last view that was published, less what changes all the time, and who was unreachable.
    published: Option<(View, Vec<Incarnation>)>,
}

impl<H: Host> Term<'_, H> {
    async fn run(&mut self) {
        let cluster = &self.agent.cluster;
        let mut last_look = Instant::now();
        while last_look.elapsed() < STORE_PATIENCE {
            let Ok(view) = cluster.store.view().await else {
                sleep(LOOK_INTERVAL).await;
                continue;
            };
            last_look = Instant::now();
            // Here too, since a look that is followed by a commit does not wait for chores below.
            while let Some(done) = self.chores.try_join_next_with_id() {
                self.finish(done);
            }
            let actions = self.consider(view).await;
            let changes_store =
                actions.iter().any(|action| matches!(action, Action::Commit(_) | Action::Revoke { .. }));
            for action in actions {
                if let Err(error) = self.act(action).await {
                    warn!("Cannot update the shards' owners: {error}");
                    sleep(RETRY_PAUSE).await;
                }
            }
            if !changes_store {
                sleep(SHORTEST_LOOK_INTERVAL).await;
                tokio::select! {
                    () = sleep(LOOK_INTERVAL - SHORTEST_LOOK_INTERVAL) => {}
                    () = cluster.look_again.notified() => {}
                    Some(done) = self.chores.join_next_with_id() => self.finish(done),
                }
            }
        }
    }

    async fn consider(&mut self, view: View) -> Vec<Action> {
        let Agent { cluster, seat, gossip, .. } = self.agent;
        let now = seat.uptime();
        seat.set_clock(view.clock);

        let busy: HashSet<Shard> = self.busy.values().flatten().copied().collect();
        let actions = self.ownership.step(now, &view, |shard| match shard {
            _ if busy.contains(&shard) => Held::Busy,
            _ if self.host.is_serving(shard) => Held::Serving,
            _ => Held::No,
        });

        self.links.retain(|member, _| view.member(*member).is_some());
        let heard = gossip.heard().await;
        let signs = view.members.iter().filter(|member| member.incarnation != seat.incarnation()).map(|member| {
            let connect = || Link::start(member, cluster.store.identity().clone(), cluster.tls.clone());
            let (link, _) = self.links.entry(member.incarnation).or_insert_with(connect);
            Signs {
                member: member.incarnation,
                link: link.take_heard(),
                gossip: heard.contains(&member.address),
                renewing: self.ownership.is_renewing(member),
            }
        });
        self.reachability.observe(now, signs);
        seat.report(Report {
            leaving: cluster.leave.is_cancelled(),
            cut_off_from: self.reachability.cut_off_from(),
            activity: self.host.activity(),
        });
        self.publish(view);
        actions
    }

    fn publish(&mut self, mut view: View) {
        let Agent { cluster, seat, endpoint, .. } = self.agent;
        view.clock = 0;
        view.members.iter_mut().for_each(|member| member.beat = 0);
        let activity = |member: &mut Member| (member.incarnation, std::mem::take(&mut member.report.activity));
        *cluster.activity.write() = view.members.iter_mut().map(activity).collect();
        let unreachable =
            self.links.keys().copied().filter(|member| self.reachability.is_unreachable(*member)).collect();
        let seen = (view, unreachable);
        if self.published.as_ref() == Some(&seen) {
            return;
        }
        let (view, unreachable) = self.published.insert(seen);
        let route = |owner| match self.links.get(&owner) {
            Some((link, _)) => Some(Route::Remote(link.clone())),
            None => (owner == seat.incarnation()).then(|| Route::Local(self.host.clone())),
        };
        *cluster.routes.write() = view.shards.iter().map(|placement| placement.owner.and_then(route)).collect();

        let before = cluster.roster();
        let roster = before.next(seat.incarnation(), &endpoint.address, view, |m| unreachable.contains(&m.incarnation));
        let changes = roster.changes_since(&before);
        cluster.roster.send_replace(Arc::new(roster));
        for change in changes {
            match &change {
                Change::Unreachable { .. } | Change::Down { .. } | Change::Aside { .. } => warn!("{change}"),
                _ => info!("{change}"),
            }
            let _ = cluster.changes.send(change);
        }
    }

    async fn act(&mut self, action: Action) -> store::Result<()> {
        let (seat, host) = (&self.agent.seat, self.host.clone());
        match action {
            Action::Revoke { member, beat } => {
                if seat.store().expire(member, Some(beat)).await? {
                    seat.commit(vec![Op::Remove(member)]).await?;
                }
            }
            Action::Commit(ops) => seat.commit(ops).await?,
            Action::Load(shards) => self.start(shards.clone(), async move {
                if let Err(error) = host.load(&shards).await {
                    error!("Cannot load {} shards: {error}", shards.len());
                    sleep(RETRY_PAUSE).await;
                }
            }),
            Action::Unload(shards) => self.start(shards.clone(), async move { host.unload(&shards).await }),
            Action::Retire => {
                seat.commit(vec![Op::Remove(seat.incarnation())]).await?;
                seat.end();
            }
            Action::Quit => seat.end(),
        }
        Ok(())
    }

    fn finish(&mut self, chore: Result<(task::Id, ()), task::JoinError>) {
        match chore {
            Ok((chore, ())) => drop(self.busy.remove(&chore)),
            Err(panic) => {
                error!("Moving shards failed: {panic}");
                self.agent.seat.end();
            }
        }
    }

    fn start(&mut self, shards: Vec<Shard>, chore: impl Future<Output = ()> + Send + 'static) {
        self.busy.insert(self.chores.spawn(chore.in_current_span()).id(), shards);
    }
}
