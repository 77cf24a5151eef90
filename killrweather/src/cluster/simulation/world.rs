//! Time, chance, and the unreliable way between the nodes and the store.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::faults::Fault;
use super::host::Request;
use super::node::{Node, Wake};
use super::store::{Batch, ModelStore, Write};
use super::{Rare, Sabotage, Tally};
use crate::store::{self, CommitNumber, Fence, Incarnation, Op, Report, Shard, StoreError, View};

/// The true time, in milliseconds. No node can read it.
pub type Millis = u64;

/// SplitMix64. Our own, so that no upgrade of a crate changes what a seed replays.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) % bound
    }

    pub fn pick(&mut self, count: usize) -> usize {
        self.below(count as u64) as usize
    }

    pub fn one_in(&mut self, odds: u64) -> bool {
        self.below(odds) == 0
    }
}

#[derive(Clone, Debug)]
pub enum Call {
    Join,
    Renew(Incarnation, Report, Duration),
    Expire(Incarnation, Option<i64>),
    View,
    Commit(Fence, Rc<Batch>),
    /// With the host's generation.
    Recover(Vec<Shard>, u64),
}

#[derive(Debug)]
pub enum Answer {
    Joined(Incarnation),
    Done,
    Expired(bool),
    View(View),
    Recovered(Vec<Vec<Write>>, CommitNumber),
}

/// One seat of one node, or its wait for a seat. What is meant for an earlier one is dropped.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    pub node: usize,
    pub life: u64,
}

#[derive(Debug)]
pub enum Event {
    /// A call reaches the store. A late one has been given up by its caller.
    Arrive {
        from: Address,
        call: Call,
        late: bool,
    },
    Wake(Address, Wake),
    Fault(Fault),
    Client,
}

/// All but the nodes.
pub struct World {
    pub now: Millis,
    pub dice: Dice,
    pub store: ModelStore,
    pub sabotage: Option<Sabotage>,
    pub tally: Tally,
    /// Faults begin only before this.
    pub calm_from: Millis,
    /// One call in this many goes wrong.
    pub call_odds: u64,
    pub late_calls: usize,
    /// By node, until when it cannot reach the store.
    pub storeless_until: Vec<Millis>,
    /// By caller and callee, until when the peer link is cut.
    pub cut_until: Vec<Vec<Millis>>,
    /// By node, its member, and from when it answers pings.
    pub answering: Vec<Option<(Incarnation, Millis)>>,
    /// By shard, how many of its writes clients have been told of.
    pub witnessed: Vec<usize>,
    /// By shard, when a client last had an answer.
    pub answered_at: Vec<Millis>,
    pub events: BTreeMap<(Millis, u64), Event>,
    pub scheduled: u64,
}

impl World {
    pub fn schedule(&mut self, delay: Millis, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + delay, self.scheduled), event);
    }

    pub fn note(&mut self, rare: Rare) {
        self.tally[rare as usize] += 1;
    }

    pub fn is_stormy(&self) -> bool {
        self.now < self.calm_from
    }

    pub fn is_cut(&self, from: usize, to: usize) -> bool {
        self.now < self.cut_until[from][to]
    }

    fn mishap(&mut self) -> bool {
        self.is_stormy() && self.dice.one_in(self.call_odds)
    }

    /// Messages overtake each other, since each has a delay of its own.
    pub fn delay(&mut self) -> Millis {
        let longest = if self.mishap() { 1500 } else { 12 };
        self.dice.below(longest)
    }

    pub fn call(&mut self, from: Address, call: Call, pause: Millis) {
        let delay = pause + self.delay();
        self.schedule(delay, Event::Arrive { from, call, late: false });
    }

    pub fn request(&mut self, to: Address, shard: Shard, write: Option<Write>) {
        let (request, delay) = (Request { shard, write, witnessed: self.witnessed[shard.index()] }, self.delay());
        self.schedule(delay, Event::Wake(to, Wake::Admit(request)));
    }

    pub fn arrive(&mut self, from: Address, call: Call, late: bool, nodes: &[Node]) {
        if late {
            self.late_calls -= 1;
            let moved = |store: &ModelStore| (store.moves, store.highest_commit());
            let before = moved(&self.store);
            match (self.serve(from, &call, nodes), call) {
                (Ok(_), Call::Commit(..)) if before != moved(&self.store) => self.note(Rare::LateCommitLanded),
                (Err(StoreError::Fenced), Call::Commit(..)) => self.note(Rare::LateCommitFenced),
                _ => {}
            }
            return;
        }
        let lost = self.now < self.storeless_until[from.node];
        if !lost && !self.mishap() {
            let (answer, delay) = (self.serve(from, &call, nodes), self.delay());
            return self.schedule(delay, Event::Wake(from, Wake::Answer(call, answer)));
        }
        match self.dice.below(if lost { 1 } else { 3 }) {
            0 => {}
            1 => {
                if let (Ok(_), Call::Commit(..)) = (self.serve(from, &call, nodes), &call) {
                    self.note(Rare::CommitAnswerLost);
                }
            }
            _ => {
                self.late_calls += 1;
                let longest = if self.dice.one_in(2) { 300 } else { 5000 };
                let delay = self.dice.below(longest);
                self.schedule(delay, Event::Arrive { from, call: call.clone(), late: true });
            }
        }
        let (patience, silence) = (self.dice.below(400), StoreError::Unavailable(String::new()));
        self.schedule(patience, Event::Wake(from, Wake::Answer(call, Err(silence))));
    }

    fn serve(&mut self, from: Address, call: &Call, nodes: &[Node]) -> store::Result<Answer> {
        Ok(match call {
            Call::Join => Answer::Joined(self.store.join(from.node)?),
            Call::Renew(member, report, _) => self.store.renew(*member, report.clone()).map(|()| Answer::Done)?,
            Call::Expire(member, beat) => Answer::Expired(self.store.expire(*member, *beat)),
            Call::View => Answer::View(self.store.view()),
            Call::Commit(fence, batch) => {
                self.store.commit(*fence, batch)?;
                for op in &batch.ops {
                    match op {
                        Op::Remove(member) => nodes[self.store.row(*member).node].check_ownership(self),
                        Op::Release(_) => nodes[from.node].check_ownership(self),
                        Op::SetAside { aside: true, .. } => self.note(Rare::SetAside),
                        Op::SetAside { aside: false, .. } => self.note(Rare::TakenBack),
                        Op::Fold { shard, .. } => drop(self.check_durable(*shard)),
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
            self.note(Rare::TailOfSeveralWriters);
        }
        recovered
    }
}
