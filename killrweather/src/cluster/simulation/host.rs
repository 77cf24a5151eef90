//! A model of the shard host: memory, group commit and checkpoints. It also checks each answer to a client.

use std::mem::take;

use super::Rare;
use super::store::{Batch, Entry, Write};
use super::world::World;
use crate::cluster::ownership::Held;
use crate::store::{CommitNumber, Op, Position, Shard};

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub shard: Shard,
    /// None for a read.
    pub write: Option<Write>,
    /// How many writes of the shard had been acknowledged or shown when it began.
    pub witnessed: usize,
}

/// What waits for a group to be committed.
enum Waiter {
    /// With what memory held.
    Client(Request, Vec<Write>),
    Unload(Vec<Shard>),
}

#[derive(Default)]
pub struct Host {
    /// By shard.
    pub memory: Vec<Option<Vec<Write>>>,
    pub generation: u64,
    busy: Vec<bool>,
    next: Batch,
    next_waiters: Vec<Waiter>,
    /// Those of the group that is being committed, if one is.
    waiters: Option<Vec<Waiter>>,
    /// By shard, whether the next group has writes of it, and whether the one being committed has.
    unsettled: Vec<[bool; 2]>,
}

impl Host {
    pub fn new(shards: usize) -> Self {
        let (memory, busy, unsettled) = (vec![None; shards], vec![false; shards], vec![[false; 2]; shards]);
        Self { memory, busy, unsettled, ..Self::default() }
    }

    pub fn held(&self, shard: Shard) -> Held {
        match (self.busy[shard.index()], &self.memory[shard.index()]) {
            (true, _) => Held::Busy,
            (false, Some(_)) => Held::Serving,
            (false, None) => Held::No,
        }
    }

    pub fn set_busy(&mut self, shards: &[Shard], busy: bool) {
        shards.iter().for_each(|shard| self.busy[shard.index()] = busy);
    }

    pub fn fold(&mut self, shard: Shard, after: CommitNumber) {
        let position = self.memory[shard.index()].as_ref().map(|memory| Position(memory.len() as i64));
        self.next.ops.extend(position.map(|position| Op::Fold { shard, position, after }));
    }

    pub fn unload(&mut self, shards: Vec<Shard>) {
        self.set_busy(&shards, true);
        shards.iter().for_each(|shard| self.memory[shard.index()] = None);
        self.next_waiters.push(Waiter::Unload(shards));
    }

    pub fn execute(&mut self, world: &mut World, request: Request, may_read: bool) {
        let shard = request.shard;
        let Some(memory) = &mut self.memory[shard.index()] else { return };
        match request.write {
            // The fence vouches for a request that commits. Any other rests on the lease.
            Some(write) if !memory.contains(&write) => {
                self.next.entries.push(Entry { shard, after: memory.len(), write });
                self.unsettled[shard.index()][0] = true;
                memory.push(write);
            }
            _ if !may_read => return world.note(Rare::LeaseLapsedInRequest),
            Some(_) => world.note(Rare::WriteRepeated),
            None => {}
        }
        match (self.unsettled[shard.index()], &mut self.waiters) {
            ([true, _], _) => self.next_waiters.push(Waiter::Client(request, memory.clone())),
            ([_, true], Some(waiters)) => waiters.push(Waiter::Client(request, memory.clone())),
            _ => answer(world, request, memory),
        }
    }

    /// The next group, if there is one and the last has been settled.
    pub fn take_group(&mut self) -> Option<Batch> {
        if self.waiters.is_some() || (self.next_waiters.is_empty() && self.next.ops.is_empty()) {
            return None;
        }
        self.waiters = Some(take(&mut self.next_waiters));
        self.next.entries.iter().for_each(|entry| self.unsettled[entry.shard.index()] = [false, true]);
        Some(take(&mut self.next))
    }

    /// A group that found the store full voids all memory.
    pub fn settle_group(&mut self, world: &mut World, committed: bool) {
        let mut waiters = self.waiters.take().unwrap_or_default();
        if !committed {
            world.note(Rare::MemoryVoided);
            waiters.append(&mut self.next_waiters);
            (self.next, self.generation) = (Batch::default(), self.generation + 1);
            self.memory.fill(None);
        }
        self.unsettled.iter_mut().for_each(|groups| *groups = [groups[0] && committed, false]);
        for waiter in waiters {
            match waiter {
                Waiter::Client(request, shown) if committed => answer(world, request, &shown),
                Waiter::Client(..) => {}
                Waiter::Unload(shards) => self.set_busy(&shards, false),
            }
        }
    }
}

fn answer(world: &mut World, request: Request, shown: &[Write]) {
    let shard = request.shard.index();
    assert!(world.store.history[shard].starts_with(shown), "not durable: {request:?} was shown {shown:?}");
    match request.write {
        Some(_) => drop(world.check_durable(request.shard)),
        None => assert!(shown.len() >= request.witnessed, "stale read: {request:?} was shown {shown:?}"),
    }
    world.note(if request.write.is_some() { Rare::WriteAcknowledged } else { Rare::ReadAnswered });
    world.witnessed[shard] = world.witnessed[shard].max(shown.len());
    world.answered_at[shard] = world.now;
}
