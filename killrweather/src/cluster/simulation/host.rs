//! A model of the shard host: memory, group commit and checkpoints. It also checks each answer to a client.

use std::mem::take;

use super::Coverage;
use super::store::{Batch, Entry, Write};
use super::world::World;
use crate::cluster::protocol::lease::Lease;
use crate::cluster::protocol::ownership::ShardStatus;
use crate::cluster::protocol::stopwatch::Uptime;
use crate::store::{CommitNumber, Op, Position, Shard};

/// A client's request. Its answer shows all the writes of the shard.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The shard that it is for.
    pub shard: Shard,
    /// None for a read.
    pub write: Option<Write>,
    /// How many writes of the shard had been acknowledged or shown when it began. Fewer would be a stale answer.
    pub acknowledged: usize,
}

/// What waits for a group to be committed.
enum Waiter {
    /// A request, and the answer that it will get.
    Client(Request, Vec<Write>),
    /// The unloading of these shards.
    Unload(Vec<Shard>),
}

/// The shards of one member. Like the real host, it changes memory first, and commits the changes in groups.
#[derive(Default)]
pub struct Host {
    /// By shard, its writes, if it is loaded.
    pub memory: Vec<Option<Vec<Write>>>,
    /// Rises when all memory is dropped. A load that began before is then ignored.
    pub generation: u64,
    /// By shard, whether it is being loaded or unloaded.
    busy: Vec<bool>,
    /// The group that is being filled.
    next: Batch,
    /// What waits for that group.
    next_waiters: Vec<Waiter>,
    /// What waits for the group that is being committed, if one is.
    waiters: Option<Vec<Waiter>>,
    /// By shard, whether the next group has writes of it, and whether the one being committed has.
    uncommitted: Vec<[bool; 2]>,
    /// Answers that wait for a renewal of the lease, each with the time at which it was read.
    unconfirmed: Vec<(Uptime, Request, Vec<Write>)>,
}

impl Host {
    /// With none of the `shards` loaded.
    pub fn new(shards: usize) -> Self {
        let (memory, busy, uncommitted) = (vec![None; shards], vec![false; shards], vec![[false; 2]; shards]);
        Self { memory, busy, uncommitted, ..Self::default() }
    }

    /// What the protocol is told of a shard.
    pub fn status(&self, shard: Shard) -> ShardStatus {
        match (self.busy[shard.index()], &self.memory[shard.index()]) {
            (true, _) => ShardStatus::Busy,
            (false, Some(_)) => ShardStatus::Serving,
            (false, None) => ShardStatus::Unloaded,
        }
    }

    /// Marks the start or the end of a load or an unload.
    pub fn set_busy(&mut self, shards: &[Shard], busy: bool) {
        shards.iter().for_each(|shard| self.busy[shard.index()] = busy);
    }

    /// Adds a checkpoint of the shard to the next group.
    pub fn checkpoint(&mut self, shard: Shard, after: CommitNumber) {
        let position = self.memory[shard.index()].as_ref().map(|memory| Position(memory.len() as i64));
        self.next.ops.extend(position.map(|position| Op::Checkpoint { shard, position, after }));
    }

    /// Stops serving at once. The shards stay busy until the next group is committed.
    pub fn unload(&mut self, shards: Vec<Shard>) {
        self.set_busy(&shards, true);
        shards.iter().for_each(|shard| self.memory[shard.index()] = None);
        self.next_waiters.push(Waiter::Unload(shards));
    }

    /// Carries out a request. `is_covered` says whether the lease covers `now`.
    pub fn execute(&mut self, world: &mut World, request: Request, now: Uptime, is_covered: bool) {
        let shard = request.shard;
        let Some(memory) = &mut self.memory[shard.index()] else { return };
        match request.write {
            // A new write needs no lease, because the store rejects a removed member's commit.
            Some(write) if !memory.contains(&write) => {
                self.next.entries.push(Entry { shard, after: memory.len(), write });
                self.uncommitted[shard.index()][0] = true;
                memory.push(write);
            }
            _ if !is_covered => {
                // The real host would also wait for uncommitted writes that the answer shows. The model drops it.
                if self.uncommitted[shard.index()] == [false; 2] {
                    self.unconfirmed.push((now, request, memory.clone()));
                }
                return world.note(Coverage::LeaseLapsedInRequest);
            }
            Some(_) => world.note(Coverage::WriteRepeated),
            None => {}
        }
        match (self.uncommitted[shard.index()], &mut self.waiters) {
            ([true, _], _) => self.next_waiters.push(Waiter::Client(request, memory.clone())),
            ([_, true], Some(waiters)) => waiters.push(Waiter::Client(request, memory.clone())),
            _ => answer(world, request, memory),
        }
    }

    /// Gives the answers that a renewed lease now covers.
    pub fn confirm_reads(&mut self, world: &mut World, lease: &Lease) {
        for (_, request, shown) in self.unconfirmed.extract_if(.., |(read_at, ..)| lease.covers(*read_at)) {
            world.note(Coverage::ReadConfirmedLater);
            answer(world, request, &shown);
        }
    }

    /// The next group to commit, if there is one and the last has finished.
    pub fn take_group(&mut self) -> Option<Batch> {
        if self.waiters.is_some() || (self.next_waiters.is_empty() && self.next.ops.is_empty()) {
            return None;
        }
        self.waiters = Some(take(&mut self.next_waiters));
        self.next.entries.iter().for_each(|entry| self.uncommitted[entry.shard.index()] = [false, true]);
        Some(take(&mut self.next))
    }

    /// Answers those that waited. If the group was rejected, memory is ahead of the store, and is all dropped.
    pub fn finish_group(&mut self, world: &mut World, committed: bool) {
        let mut waiters = self.waiters.take().unwrap_or_default();
        if !committed {
            world.note(Coverage::MemoryDropped);
            waiters.append(&mut self.next_waiters);
            (self.next, self.generation) = (Batch::default(), self.generation + 1);
            self.memory.fill(None);
        }
        self.uncommitted.iter_mut().for_each(|groups| *groups = [groups[0] && committed, false]);
        for waiter in waiters {
            match waiter {
                Waiter::Client(request, shown) if committed => answer(world, request, &shown),
                Waiter::Client(..) => {}
                Waiter::Unload(shards) => self.set_busy(&shards, false),
            }
        }
    }
}

/// Checks an answer against the guarantees, as its client receives it.
fn answer(world: &mut World, request: Request, shown: &[Write]) {
    let shard = request.shard.index();
    assert!(world.store.history[shard].starts_with(shown), "not durable: {request:?} was shown {shown:?}");
    match request.write {
        Some(_) => drop(world.check_durable(request.shard)),
        None => assert!(shown.len() >= request.acknowledged, "stale read: {request:?} was shown {shown:?}"),
    }
    world.note(if request.write.is_some() { Coverage::WriteAcknowledged } else { Coverage::ReadAnswered });
    world.acknowledged[shard] = world.acknowledged[shard].max(shown.len());
    world.answered_at[shard] = world.now;
}
