//! One seed's run: a storm of faults under load, then a calm in which the cluster must come to rest.

use super::faults::{self, Fault};
use super::node::{Node, Wake};
use super::store::{ModelStore, Write};
use super::world::{Address, Dice, Event, Millis, World};
use super::{Plan, Rare, Tally};
use crate::store::Shard;

const STORM: Millis = 12_000;
/// Longer than a lease, so that no revocation can still be brewing.
const REST: Millis = 3000;
/// The longest outage and the longest probation of a link, with time to spare.
const TIME_TO_SETTLE: Millis = 100_000;
const CHECK_INTERVAL: Millis = 500;

struct Run {
    world: World,
    nodes: Vec<Node>,
    /// The shard of each write so far.
    writes: Vec<Shard>,
    trace: bool,
}

/// Panics if a guarantee is broken.
pub fn run(seed: u64, plan: Plan) -> Tally {
    let mut run = Run::new(seed, plan);
    run.advance(STORM);
    // In some runs a partition outlasts the storm, and the cluster must come to rest in spite of it.
    let (count, dice) = (run.nodes.len(), &mut run.world.dice);
    let (survivor, other, length) = (dice.pick(count), dice.pick(count), Millis::MAX);
    let lasting = match dice.below(12) {
        0 => Some(Fault::Split { border: other, length }),
        1 => Some(Fault::Cut { from: survivor, to: other, length }),
        _ => None,
    };
    if let Some(partition) = lasting {
        faults::inflict(&mut run.world, &mut run.nodes, partition);
    }
    let (mut resting_since, mut moves) = (STORM, 0);
    while run.world.now < resting_since + REST {
        faults::inflict(&mut run.world, &mut run.nodes, Fault::Start(survivor));
        run.advance(CHECK_INTERVAL);
        let moved = std::mem::replace(&mut moves, run.world.store.moves) != moves;
        if let Some(unrest) = run.unrest().or(moved.then_some("ownership keeps moving")) {
            assert!(run.world.now < STORM + TIME_TO_SETTLE, "no rest: {unrest}: {:?}", run.world.store.view());
            resting_since = run.world.now;
        }
    }
    run.check_all_served();
    if run.world.store.view().members.iter().any(|member| member.aside) {
        run.world.note(Rare::RestedInPartition);
    }
    run.world.tally[Rare::Event as usize] = run.world.scheduled;
    run.world.tally
}

impl Run {
    fn new(seed: u64, plan: Plan) -> Self {
        let mut dice = Dice(seed);
        let (count, shards) = (2 + dice.pick(3), 1 + dice.pick(7));
        let (count, shards) = (plan.nodes.unwrap_or(count), plan.shards.unwrap_or(shards));
        let mut world = World {
            now: 0,
            call_odds: [8, 30, 200][dice.pick(3)],
            dice,
            store: ModelStore::new(shards),
            sabotage: plan.sabotage,
            tally: Tally::default(),
            calm_from: STORM,
            late_calls: 0,
            storeless_until: vec![0; count],
            cut_until: vec![vec![0; count]; count],
            answering: vec![None; count],
            witnessed: vec![0; shards],
            answered_at: vec![0; shards],
            events: Default::default(),
            scheduled: 0,
        };
        world.store.unfenced = plan.sabotage == Some(super::Sabotage::Fence);
        let nodes = (0..count).map(|node| Node::new(node, &mut world)).collect();
        for node in 0..count {
            let latest = if world.dice.one_in(4) { STORM } else { 300 };
            let delay = world.dice.below(latest);
            world.schedule(delay, Event::Fault(Fault::Start(node)));
        }
        (0..1 + world.dice.pick(count + 4)).for_each(|_| faults::plan(&mut world, count));
        (0..count.div_ceil(4)).for_each(|_| world.schedule(0, Event::Client));
        Self { world, nodes, writes: Vec::new(), trace: plan.trace }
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
                Event::Fault(fault) => faults::inflict(&mut self.world, &mut self.nodes, fault),
                Event::Wake(address, wake) => self.wake(address, wake),
                Event::Client => self.play_client(),
            }
        }
        self.world.now = end;
    }

    fn wake(&mut self, address: Address, wake: Wake) {
        let (world, node) = (&mut self.world, &mut self.nodes[address.node]);
        if node.address.life != address.life {
            return;
        }
        // Faults by the clock seldom fall between two steps that belong together. These do.
        if world.is_stormy() && world.dice.one_in(600) {
            let length = world.dice.below(4000);
            node.pause(world, length);
        }
        if world.now < node.paused_until {
            if let Wake::Execute(_) = wake {
                world.note(Rare::PausedAfterCheck);
            }
            // Its tasks wake in any order.
            let delay = node.paused_until - world.now + world.dice.below(20);
            return world.schedule(delay, Event::Wake(address, wake));
        }
        node.wake(world, wake);
    }

    fn play_client(&mut self) {
        let dice = &mut self.world.dice;
        let (entry, shard) = (dice.pick(self.nodes.len()), Shard(dice.pick(self.world.witnessed.len()) as u16));
        let write = match dice.below(5) {
            0 | 1 => None,
            // Sent again, whether or not it was acknowledged.
            2 if !self.writes.is_empty() => Some(self.writes.len() - 1 - dice.pick(self.writes.len().min(12))),
            _ => {
                self.writes.push(shard);
                Some(self.writes.len() - 1)
            }
        };
        self.ask(entry, write.map_or(shard, |write| self.writes[write]), write.map(|write| write as Write));
        // A route can be any age, so whoever still has the shard in memory may be asked.
        for node in &self.nodes {
            if node.seat.as_ref().is_some_and(|seat| seat.serves(shard)) && !node.may_read(&self.world) {
                self.world.request(node.address, shard, None);
            }
        }
        let longest = if self.world.is_stormy() { 100 } else { 600 };
        let pause = self.world.dice.below(longest);
        self.world.schedule(pause, Event::Client);
    }

    /// Sends a request to whoever the entry node last saw as the owner.
    fn ask(&mut self, entry: usize, shard: Shard, write: Option<Write>) {
        let route = self.nodes[entry].seat.as_ref().and_then(|seat| seat.routes.get(shard.index())?.owner);
        let Some(owner) = route else { return };
        let node = &self.nodes[self.world.store.row(owner).node];
        if node.seat.as_ref().is_some_and(|seat| seat.mind.me == owner) && !self.world.is_cut(entry, node.address.node)
        {
            self.world.request(node.address, shard, write);
        }
    }

    /// The nodes of the members that do not stand aside.
    fn workers(&self) -> Vec<usize> {
        let members = self.world.store.view().members.into_iter().filter(|member| !member.aside);
        members.map(|member| self.world.store.row(member.incarnation).node).collect()
    }

    fn unrest(&self) -> Option<&'static str> {
        let (world, view, workers) = (&self.world, self.world.store.view(), self.workers());
        let seat = |member| {
            let node = &self.nodes[world.store.row(member).node];
            node.seat.as_ref().filter(|seat| seat.mind.me == member && !node.leaving && node.may_read(world))
        };
        let apart = |a: usize, b: usize| world.is_cut(a, b) || world.is_cut(b, a);
        let counts = view.members.iter().filter(|member| !member.aside);
        let counts: Vec<_> = counts.map(|member| view.owned_by(member.incarnation).count()).collect();
        let running = || self.nodes.iter().filter(|node| node.running).map(|node| node.address.node);
        if world.late_calls > 0 || self.nodes.iter().any(|node| node.paused_until > world.now) {
            Some("faults are still under way")
        } else if view.members.len() != running().count()
            || view.members.iter().any(|it| seat(it.incarnation).is_none())
        {
            Some("the members are not the running nodes")
        } else if view.placements().any(|(shard, at)| at.owner.and_then(seat).is_none_or(|seat| !seat.serves(shard))) {
            Some("a shard is not served")
        } else if counts.iter().sum::<usize>() != view.shards.len() || counts.iter().max()? - counts.iter().min()? > 1 {
            Some("the counts are uneven")
        } else if workers.iter().any(|&a| workers.iter().any(|&b| apart(a, b))) {
            Some("working members cannot reach each other")
        } else if running().any(|node| !workers.contains(&node) && !workers.iter().any(|&worker| apart(node, worker))) {
            Some("a member stands aside for no reason")
        } else {
            None
        }
    }

    /// Every shard answers, through any working node, with all that it ever acknowledged.
    fn check_all_served(&mut self) {
        let (asked_at, workers) = (self.world.now, self.workers());
        let shards: Vec<_> = (0..).map(Shard).take(self.world.witnessed.len()).collect();
        shards.iter().for_each(|&shard| self.ask(workers[shard.index() % workers.len()], shard, None));
        self.advance(200);
        for shard in shards {
            assert!(self.world.answered_at[shard.index()] >= asked_at, "not served: shard {shard}");
            self.world.check_durable(shard);
        }
    }
}
