//! One seed's run: a phase of faults under load, and then a phase without, in which the cluster must converge.

use super::faults::{self, Fault};
use super::node::{Node, Wake};
use super::store::{ModelStore, Write};
use super::world::{Address, Event, Millis, Rng, World};
use super::{Counts, Coverage, Options};
use crate::store::Shard;

/// How long faults go on.
const FAULT_PHASE: Millis = 12_000;
/// How long nothing may move for the cluster to count as converged. It is longer than the failure timeout.
const STABLE_FOR: Millis = 3000;
/// The limit for converging: the longest outage and the longest backoff of a link, with time to spare.
const TIME_TO_CONVERGE: Millis = 100_000;
/// The time between two checks for convergence.
const CHECK_INTERVAL: Millis = 500;

/// Everything that one run simulates.
struct Run {
    /// Time, the network and the store.
    world: World,
    /// The machines.
    nodes: Vec<Node>,
    /// The shard of each write so far.
    writes: Vec<Shard>,
    /// Whether to print every event.
    trace: bool,
}

/// Panics if a guarantee is broken.
pub fn run(seed: u64, options: Options) -> Counts {
    let mut run = Run::new(seed, options);
    run.advance(FAULT_PHASE);
    // In some runs a partition outlasts the other faults, and the cluster must converge in spite of it.
    let (count, rng) = (run.nodes.len(), &mut run.world.rng);
    let (survivor, other, length) = (rng.pick(count), rng.pick(count), Millis::MAX);
    let lasting = match rng.below(12) {
        0 => Some(Fault::Split { border: other, length }),
        1 => Some(Fault::Cut { from: survivor, to: other, length }),
        _ => None,
    };
    if let Some(partition) = lasting {
        faults::inject(&mut run.world, &mut run.nodes, partition);
    }
    let (mut stable_since, mut moves) = (FAULT_PHASE, 0);
    while run.world.now < stable_since + STABLE_FOR {
        faults::inject(&mut run.world, &mut run.nodes, Fault::Start(survivor));
        run.advance(CHECK_INTERVAL);
        let moved = std::mem::replace(&mut moves, run.world.store.moves) != moves;
        if let Some(reason) = run.not_converged().or(moved.then_some("ownership keeps moving")) {
            assert!(
                run.world.now < FAULT_PHASE + TIME_TO_CONVERGE,
                "no convergence: {reason}: {:?}",
                run.world.store.view()
            );
            stable_since = run.world.now;
        }
    }
    run.check_all_served();
    if run.world.store.view().members.iter().any(|member| member.excluded) {
        run.world.note(Coverage::ConvergedInPartition);
    }
    run.world.counts[Coverage::Event as usize] = run.world.scheduled;
    run.world.counts
}

impl Run {
    fn new(seed: u64, options: Options) -> Self {
        let mut rng = Rng(seed);
        let (count, shards) = (2 + rng.pick(3), 1 + rng.pick(7));
        let (count, shards) = (options.nodes.unwrap_or(count), options.shards.unwrap_or(shards));
        let mut world = World {
            now: 0,
            call_odds: [8, 30, 200][rng.pick(3)],
            rng,
            store: ModelStore::new(shards),
            sabotage: options.sabotage,
            counts: Counts::default(),
            faults_end: FAULT_PHASE,
            late_calls: 0,
            renewed_at: Default::default(),
            cut_from_store_until: vec![0; count],
            cut_until: vec![vec![0; count]; count],
            answering: vec![None; count],
            acknowledged: vec![0; shards],
            answered_at: vec![0; shards],
            events: Default::default(),
            scheduled: 0,
        };
        world.store.unfenced = options.sabotage == Some(super::Sabotage::Fence);
        let nodes = (0..count).map(|node| Node::new(node, &mut world)).collect();
        for node in 0..count {
            let latest = if world.rng.one_in(4) { FAULT_PHASE } else { 300 };
            let delay = world.rng.below(latest);
            world.schedule(delay, Event::Fault(Fault::Start(node)));
        }
        (0..1 + world.rng.pick(count + 4)).for_each(|_| faults::schedule(&mut world, count));
        (0..count.div_ceil(4)).for_each(|_| world.schedule(0, Event::Client));
        Self { world, nodes, writes: Vec::new(), trace: options.trace }
    }

    fn advance(&mut self, span: Millis) {
        let end = self.world.now + span;
        while let Some(next) = self.world.events.first_entry().filter(|next| next.key().0 <= end) {
            let ((time, _), event) = next.remove_entry();
            self.world.now = time;
            if self.trace {
                println!("{time:>6} {event:?}");
            }
            match event {
                Event::Arrive { from, call, late } => self.world.arrive(from, call, late, &self.nodes),
                Event::Fault(fault) => faults::inject(&mut self.world, &mut self.nodes, fault),
                Event::Wake(address, wake) => self.wake(address, wake),
                Event::Client => self.send_client_request(),
            }
        }
        self.world.now = end;
    }

    fn wake(&mut self, address: Address, wake: Wake) {
        let (world, node) = (&mut self.world, &mut self.nodes[address.node]);
        if node.address.life != address.life {
            return;
        }
        // Scheduled pauses seldom fall between two steps that belong together, so any step may also pause.
        if world.has_faults() && world.rng.one_in(600) {
            let length = world.rng.below(4000);
            node.pause(world, length);
        }
        let blocked_until = if wake.is_for_lease_thread() { node.paused_until } else { node.hung_until };
        if world.now < blocked_until {
            if let Wake::Execute(_) = wake {
                world.note(Coverage::PausedInRequest);
            }
            // Its tasks wake in any order.
            let delay = blocked_until - world.now + world.rng.below(20);
            return world.schedule(delay, Event::Wake(address, wake));
        }
        node.wake(world, wake);
    }

    fn send_client_request(&mut self) {
        let rng = &mut self.world.rng;
        let (entry, shard) = (rng.pick(self.nodes.len()), Shard(rng.pick(self.world.acknowledged.len()) as u16));
        let write = match rng.below(5) {
            0 | 1 => None,
            // Sent again, whether or not it was acknowledged.
            2 if !self.writes.is_empty() => Some(self.writes.len() - 1 - rng.pick(self.writes.len().min(12))),
            _ => {
                self.writes.push(shard);
                Some(self.writes.len() - 1)
            }
        };
        self.ask(entry, write.map_or(shard, |write| self.writes[write]), write.map(|write| write as Write));
        // A route can be any age, so whoever still has the shard in memory may be asked.
        for node in &self.nodes {
            if node.session.as_ref().is_some_and(|session| session.serves(shard)) && !node.may_read(&self.world) {
                self.world.request(node.address, shard, None);
            }
        }
        let longest = if self.world.has_faults() { 100 } else { 600 };
        let pause = self.world.rng.below(longest);
        self.world.schedule(pause, Event::Client);
    }

    /// Sends a request to whoever the entry node last saw as the owner.
    fn ask(&mut self, entry: usize, shard: Shard, write: Option<Write>) {
        let route = self.nodes[entry].session.as_ref().and_then(|session| session.routes.get(shard.index())?.owner);
        let Some(owner) = route else { return };
        let node = &self.nodes[self.world.store.row(owner).node];
        if node.session.as_ref().is_some_and(|session| session.member.me == owner)
            && !self.world.is_cut(entry, node.address.node)
        {
            self.world.request(node.address, shard, write);
        }
    }

    /// The nodes of the members that are not excluded.
    fn workers(&self) -> Vec<usize> {
        let members = self.world.store.view().members.into_iter().filter(|member| !member.excluded);
        members.map(|member| self.world.store.row(member.incarnation).node).collect()
    }

    /// Why the cluster has not converged, if it has not.
    fn not_converged(&self) -> Option<&'static str> {
        let (world, view, workers) = (&self.world, self.world.store.view(), self.workers());
        let session = |member| {
            let node = &self.nodes[world.store.row(member).node];
            node.session.as_ref().filter(|session| session.member.me == member && !node.leaving && node.may_read(world))
        };
        let apart = |a: usize, b: usize| world.is_cut(a, b) || world.is_cut(b, a);
        let counts = view.members.iter().filter(|member| !member.excluded);
        let counts: Vec<_> = counts.map(|member| view.owned_by(member.incarnation).count()).collect();
        let running = || self.nodes.iter().filter(|node| node.running).map(|node| node.address.node);
        if world.late_calls > 0 || self.nodes.iter().any(|node| node.hung_until > world.now) {
            Some("faults are still under way")
        } else if view.members.len() != running().count()
            || view.members.iter().any(|it| session(it.incarnation).is_none())
        {
            Some("the members are not the running nodes")
        } else if view
            .placements()
            .any(|(shard, at)| at.owner.and_then(session).is_none_or(|session| !session.serves(shard)))
        {
            Some("a shard is not served")
        } else if counts.iter().sum::<usize>() != view.shards.len() || counts.iter().max()? - counts.iter().min()? > 1 {
            Some("the counts are uneven")
        } else if workers.iter().any(|&a| workers.iter().any(|&b| apart(a, b))) {
            Some("working members cannot reach each other")
        } else if running().any(|node| !workers.contains(&node) && !workers.iter().any(|&worker| apart(node, worker))) {
            Some("a member is excluded for no reason")
        } else {
            None
        }
    }

    /// Every shard answers, through any working node, with all that it ever acknowledged.
    fn check_all_served(&mut self) {
        let (asked_at, workers) = (self.world.now, self.workers());
        let shards: Vec<_> = (0..).map(Shard).take(self.world.acknowledged.len()).collect();
        shards.iter().for_each(|&shard| self.ask(workers[shard.index() % workers.len()], shard, None));
        self.advance(200);
        for shard in shards {
            assert!(self.world.answered_at[shard.index()] >= asked_at, "not served: shard {shard}");
            self.world.check_durable(shard);
        }
    }
}
