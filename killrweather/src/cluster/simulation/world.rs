//! Simulated time, randomness, and the unreliable network between the nodes and the store.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::faults::Fault;
use super::host::Request;
use super::node::{Node, Wake};
use super::store::{Batch, ModelStore, Write};
use super::{Counts, Coverage, Sabotage};
use crate::store::{self, CommitNumber, Fence, Incarnation, Op, Report, Shard, StoreError, View};

/// The true time, in milliseconds. No node can read it.
pub type Millis = u64;

/// SplitMix64. Our own, so that no upgrade of a crate changes what a seed replays.
pub struct Rng(pub u64);

impl Rng {
    /// A number from 0 to `bound - 1`.
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) % bound
    }

    /// An index into `count` things.
    pub fn pick(&mut self, count: usize) -> usize {
        self.below(count as u64) as usize
    }

    /// True with a chance of 1 in `odds`.
    pub fn one_in(&mut self, odds: u64) -> bool {
        self.below(odds) == 0
    }
}

/// A node's call to the store.
#[derive(Clone, Debug)]
pub enum Call {
    /// Adds a member.
    Join,
    /// Renews its lease. The time is when the node sent it, by the node's clock.
    Renew(Incarnation, Report, Duration),
    /// Expires a lease, if it still has this beat.
    Expire(Incarnation, Option<i64>),
    /// Reads the members and the shards.
    View,
    /// Commits.
    Commit(Fence, Rc<Batch>),
    /// Reads these shards' writes, for the host's generation.
    Recover(Vec<Shard>, u64),
}

/// The store's answer to a [`Call`].
#[derive(Debug)]
pub enum Answer {
    /// The new member's incarnation.
    Joined(Incarnation),
    /// The renewal or the commit succeeded.
    Done,
    /// Whether the lease has ended.
    Expired(bool),
    /// The members and the shards.
    View(View),
    /// Each shard's writes, and the highest commit number of any member.
    Recovered(Vec<Vec<Write>>, CommitNumber),
}

/// One session of one node. Events for an earlier session are dropped.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    /// The node's index.
    pub node: usize,
    /// How many of its sessions have ended before.
    pub life: u64,
}

/// Something that is scheduled to happen.
#[derive(Debug)]
pub enum Event {
    /// A call reaches the store. If it is `late`, its caller has already timed out.
    Arrive { from: Address, call: Call, late: bool },
    /// A node's task runs.
    Wake(Address, Wake),
    /// A fault begins or ends.
    Fault(Fault),
    /// A client sends its next request.
    Client,
}

/// Everything but the nodes.
pub struct World {
    /// The true time.
    pub now: Millis,
    /// The only source of randomness, so that a seed replays its run.
    pub rng: Rng,
    /// The store that the nodes share.
    pub store: ModelStore,
    /// The safeguard that is switched off, if any.
    pub sabotage: Option<Sabotage>,
    /// How often each case has been reached.
    pub counts: Counts,
    /// Faults begin only before this.
    pub faults_end: Millis,
    /// Until then, one call in this many goes wrong.
    pub call_odds: u64,
    /// How many calls have timed out, and will still reach the store.
    pub late_calls: usize,
    /// By member, when the store last took a renewal from it.
    pub renewed_at: BTreeMap<Incarnation, Millis>,
    /// By node, until when it cannot reach the store.
    pub cut_from_store_until: Vec<Millis>,
    /// By caller and callee, until when the peer link is cut.
    pub cut_until: Vec<Vec<Millis>>,
    /// By node, its member, and from when it answers pings.
    pub answering: Vec<Option<(Incarnation, Millis)>>,
    /// By shard, how many of its writes clients have been told of.
    pub acknowledged: Vec<usize>,
    /// By shard, when a client last had an answer.
    pub answered_at: Vec<Millis>,
    /// What is to come, by its time and then by the order of scheduling.
    pub events: BTreeMap<(Millis, u64), Event>,
    /// How many events have been scheduled.
    pub scheduled: u64,
}

impl World {
    pub fn schedule(&mut self, delay: Millis, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + delay, self.scheduled), event);
    }

    pub fn note(&mut self, case: Coverage) {
        self.counts[case as usize] += 1;
    }

    pub fn has_faults(&self) -> bool {
        self.now < self.faults_end
    }

    pub fn is_cut(&self, from: usize, to: usize) -> bool {
        self.now < self.cut_until[from][to]
    }

    fn goes_wrong(&mut self) -> bool {
        self.has_faults() && self.rng.one_in(self.call_odds)
    }

    /// Messages overtake each other, since each has a delay of its own.
    pub fn delay(&mut self) -> Millis {
        let longest = if self.goes_wrong() { 1500 } else { 12 };
        self.rng.below(longest)
    }

    /// Sends a call to the store after `pause`.
    pub fn call(&mut self, from: Address, call: Call, pause: Millis) {
        let delay = pause + self.delay();
        self.schedule(delay, Event::Arrive { from, call, late: false });
    }

    /// Sends a client's request to a node.
    pub fn request(&mut self, to: Address, shard: Shard, write: Option<Write>) {
        let (request, delay) = (Request { shard, write, acknowledged: self.acknowledged[shard.index()] }, self.delay());
        self.schedule(delay, Event::Wake(to, Wake::Admit(request)));
    }

    /// Delivers a call to the store, or loses it, loses its answer, or holds it back until after its timeout.
    pub fn arrive(&mut self, from: Address, call: Call, late: bool, nodes: &[Node]) {
        if late {
            self.late_calls -= 1;
            let moved = |store: &ModelStore| (store.moves, store.highest_commit());
            let before = moved(&self.store);
            match (self.serve(from, &call, nodes), call) {
                (Ok(_), Call::Commit(..)) if before != moved(&self.store) => self.note(Coverage::LateCommitLanded),
                (Err(StoreError::Fenced), Call::Commit(..)) => self.note(Coverage::LateCommitFenced),
                _ => {}
            }
            return;
        }
        let lost = self.now < self.cut_from_store_until[from.node];
        if !lost && !self.goes_wrong() {
            let (answer, delay) = (self.serve(from, &call, nodes), self.delay());
            return self.schedule(delay, Event::Wake(from, Wake::Answer(call, answer)));
        }
        match self.rng.below(if lost { 1 } else { 3 }) {
            0 => {}
            1 => {
                if let (Ok(_), Call::Commit(..)) = (self.serve(from, &call, nodes), &call) {
                    self.note(Coverage::CommitAnswerLost);
                }
            }
            _ => {
                self.late_calls += 1;
                let longest = if self.rng.one_in(2) { 300 } else { 5000 };
                let delay = self.rng.below(longest);
                self.schedule(delay, Event::Arrive { from, call: call.clone(), late: true });
            }
        }
        let (time_limit, silence) = (self.rng.below(400), StoreError::Unavailable(String::new()));
        self.schedule(time_limit, Event::Wake(from, Wake::Answer(call, Err(silence))));
    }

    fn serve(&mut self, from: Address, call: &Call, nodes: &[Node]) -> store::Result<Answer> {
        Ok(match call {
            Call::Join => Answer::Joined(self.store.join(from.node)?),
            Call::Renew(member, report, _) => {
                self.store.renew(*member, report.clone())?;
                self.renewed_at.insert(*member, self.now);
                Answer::Done
            }
            Call::Expire(member, beat) => {
                let had_lease = self.store.row(*member).lease.is_some();
                let expired = self.store.expire(*member, *beat);
                let renewed_lately = self.renewed_at.get(member).is_some_and(|at| self.now < at + 1000);
                if had_lease && expired && beat.is_some() && renewed_lately {
                    let is_alive = self.answering.iter().flatten().any(|(joined, _)| joined == member);
                    self.note(if is_alive {
                        Coverage::RevokedAliveWithinASecond
                    } else {
                        Coverage::RevokedWithinASecond
                    });
                }
                Answer::Expired(expired)
            }
            Call::View => Answer::View(self.store.view()),
            Call::Commit(fence, batch) => {
                self.store.commit(*fence, batch)?;
                for op in &batch.ops {
                    match op {
                        Op::Remove(member) => nodes[self.store.row(*member).node].check_ownership(self),
                        Op::Release(_) => nodes[from.node].check_ownership(self),
                        Op::SetExcluded { excluded: true, .. } => self.note(Coverage::Excluded),
                        Op::SetExcluded { excluded: false, .. } => self.note(Coverage::Readmitted),
                        Op::Checkpoint { shard, .. } => drop(self.check_durable(*shard)),
                        _ => {}
                    }
                }
                Answer::Done
            }
            Call::Recover(shards, _) => Answer::Recovered(
                shards.iter().map(|shard| self.check_durable(*shard)).collect(),
                self.store.highest_commit(),
            ),
        })
    }

    /// Recovers a shard, and checks that this gives all that was ever committed to it, in order.
    pub fn check_durable(&mut self, shard: Shard) -> Vec<Write> {
        let (recovered, writers) = self.store.recover(shard);
        assert_eq!(recovered, self.store.history[shard.index()], "not recoverable: shard {shard}");
        if writers > 1 {
            self.note(Coverage::LogOfSeveralWriters);
        }
        recovered
    }
}
