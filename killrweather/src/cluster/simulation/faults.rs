//! What goes wrong, besides the mishaps of single calls.

use super::Rare;
use super::node::Node;
use super::world::{Event, Millis, World};

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Start(usize),
    Crash(usize),
    Leave(usize),
    Pause(usize, Millis),
    CutFromStore(usize, Millis),
    Outage(Millis),
    Full(bool),
    /// One node's link to another.
    Cut {
        from: usize,
        to: usize,
        length: Millis,
    },
    /// All links between the nodes below `border` and the rest.
    Split {
        border: usize,
        length: Millis,
    },
}

/// Schedules a fault, with whatever ends it, at some time in the storm.
pub fn plan(world: &mut World, nodes: usize) {
    let dice = &mut world.dice;
    let (at, node, other) = (dice.below(world.calm_from), dice.pick(nodes), dice.pick(nodes));
    // Half last about as long as a lease, where the races are.
    let length = if dice.one_in(2) { 2200 + dice.below(1200) } else { dice.below(8000) };
    let steps = match dice.below(12) {
        0 | 1 => vec![(0, Fault::Crash(node)), (length, Fault::Start(node))],
        2 => vec![(0, Fault::Leave(node)), (length, Fault::Start(node))],
        3 => vec![(0, if dice.one_in(2) { Fault::Crash(node) } else { Fault::Leave(node) })],
        4 | 5 => vec![(0, Fault::Pause(node, length))],
        6 => vec![(0, Fault::CutFromStore(node, length))],
        7 => vec![(0, Fault::Outage(if dice.one_in(8) { 17_000 } else { length }))],
        8 => vec![(0, Fault::Full(true)), (length / 2, Fault::Full(false))],
        9 => vec![(0, Fault::Cut { from: node, to: other, length })],
        10 => (0..3)
            .map(|flap| (flap * length * 2 / 3, Fault::Cut { from: node, to: other, length: length / 2 }))
            .collect(),
        _ => vec![(0, Fault::Split { border: node, length })],
    };
    for (after, fault) in steps {
        world.schedule((at + after).min(world.calm_from), Event::Fault(fault));
    }
}

pub fn inflict(world: &mut World, nodes: &mut [Node], fault: Fault) {
    let now = world.now;
    let prolong = |until: &mut Millis, length: Millis| *until = now.saturating_add(length).max(*until);
    match fault {
        Fault::Start(node) if !nodes[node].running => nodes[node].start(world),
        Fault::Start(_) => {}
        Fault::Crash(node) => {
            let member = nodes[node].seat.as_ref().map(|seat| seat.mind.me);
            let view = world.store.view();
            let is_moving = view.shards.iter().any(|placement| placement.owner != placement.target);
            if is_moving && member.is_some() && member == view.members.first().map(|oldest| oldest.incarnation) {
                world.note(Rare::CoordinatorDiedInMove);
            }
            nodes[node].stop(world);
            // SQLite learns of a death at once, by a file lock. PostgreSQL does not.
            if let Some(member) = member.filter(|_| world.dice.one_in(3)) {
                world.store.expire(member, None);
            }
        }
        Fault::Leave(node) => nodes[node].leaving = nodes[node].running,
        Fault::Pause(node, length) => nodes[node].pause(world, length),
        Fault::CutFromStore(node, length) => prolong(&mut world.storeless_until[node], length),
        Fault::Outage(length) => world.storeless_until.iter_mut().for_each(|until| prolong(until, length)),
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
