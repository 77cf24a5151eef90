//! The faults that a run injects, besides the loss and delay of single calls.

use super::Coverage;
use super::node::Node;
use super::world::{Event, Millis, World};

/// Something that happens to the cluster. Nodes are given by their index, and lengths in true time.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The node's process starts, unless it is running.
    Start(usize),
    /// It ends at once, as by `kill -9`.
    Crash(usize),
    /// It is told to stop gracefully.
    Leave(usize),
    /// All its threads stop, as by `SIGSTOP`.
    Pause(usize, Millis),
    /// Its async workers stop, but not the lease's thread.
    Hang(usize, Millis),
    /// It cannot reach the store.
    CutFromStore(usize, Millis),
    /// No node can.
    Outage(Millis),
    /// The store runs out of disk space, or has some again.
    Full(bool),
    /// One node cannot call another.
    Cut { from: usize, to: usize, length: Millis },
    /// The nodes below `border` and the rest cannot call each other.
    Split { border: usize, length: Millis },
}

/// Schedules a fault, with whatever ends it, at some time in the fault phase.
pub fn schedule(world: &mut World, nodes: usize) {
    let rng = &mut world.rng;
    let (at, node, other) = (rng.below(world.faults_end), rng.pick(nodes), rng.pick(nodes));
    // Most last about as long as the lease or the failure timeout, since that is where the races are.
    let length = [350 + rng.below(600), 2200 + rng.below(1200), rng.below(8000)][rng.pick(3)];
    let steps = match rng.below(13) {
        0 | 1 => vec![(0, Fault::Crash(node)), (length, Fault::Start(node))],
        2 => vec![(0, Fault::Leave(node)), (length, Fault::Start(node))],
        3 => vec![(0, if rng.one_in(2) { Fault::Crash(node) } else { Fault::Leave(node) })],
        4 | 5 => vec![(0, Fault::Pause(node, length))],
        6 => vec![(0, Fault::CutFromStore(node, length))],
        7 => vec![(0, Fault::Outage(if rng.one_in(8) { 17_000 } else { length }))],
        8 => vec![(0, Fault::Full(true)), (length / 2, Fault::Full(false))],
        9 => vec![(0, Fault::Cut { from: node, to: other, length })],
        10 => (0..3)
            .map(|flap| (flap * length * 2 / 3, Fault::Cut { from: node, to: other, length: length / 2 }))
            .collect(),
        11 => vec![(0, Fault::Hang(node, length + 5000 * rng.below(2)))],
        _ => vec![(0, Fault::Split { border: node, length })],
    };
    for (after, fault) in steps {
        world.schedule((at + after).min(world.faults_end), Event::Fault(fault));
    }
}

/// Makes `fault` happen now.
pub fn inject(world: &mut World, nodes: &mut [Node], fault: Fault) {
    let now = world.now;
    let prolong = |until: &mut Millis, length: Millis| *until = now.saturating_add(length).max(*until);
    match fault {
        Fault::Start(node) if !nodes[node].running => nodes[node].start(world),
        Fault::Start(_) => {}
        Fault::Crash(node) => {
            let member = nodes[node].session.as_ref().map(|session| session.member.me);
            let view = world.store.view();
            let is_moving = view.shards.iter().any(|placement| placement.owner != placement.target);
            if is_moving && member.is_some() && member == view.members.first().map(|oldest| oldest.incarnation) {
                world.note(Coverage::CoordinatorDiedInMove);
            }
            nodes[node].stop(world);
            // SQLite learns of a death at once, by a file lock. PostgreSQL does not.
            if let Some(member) = member.filter(|_| world.rng.one_in(3)) {
                world.store.expire(member, None);
            }
        }
        Fault::Leave(node) => nodes[node].leaving = nodes[node].running,
        Fault::Pause(node, length) => nodes[node].pause(world, length),
        Fault::Hang(node, length) => nodes[node].hang(world, length),
        Fault::CutFromStore(node, length) => prolong(&mut world.cut_from_store_until[node], length),
        Fault::Outage(length) => world.cut_from_store_until.iter_mut().for_each(|until| prolong(until, length)),
        Fault::Full(full) => world.store.full = full,
        Fault::Cut { from, to, length } if from != to => prolong(&mut world.cut_until[from][to], length),
        Fault::Cut { .. } => {}
        Fault::Split { border, length } => {
            for (low, high) in (0..border).flat_map(|low| (border..nodes.len()).map(move |high| (low, high))) {
                prolong(&mut world.cut_until[low][high], length);
                prolong(&mut world.cut_until[high][low], length);
            }
        }
    }
}
