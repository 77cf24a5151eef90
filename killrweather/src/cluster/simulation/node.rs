//! A node: the real decisions, in a shell that does with events what `agent` and `seat` do with tasks.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::host::{Host, Request};
use super::store::Batch;
use super::world::{Address, Answer, Call, Event, Millis, World};
use super::{Rare, Sabotage};
use crate::cluster::fencing::{Doubt, Numbering};
use crate::cluster::lease::{RENEW_INTERVAL, ReadLease, Uptime};
use crate::cluster::ownership::{Action, Ownership};
use crate::cluster::reachability::{Reachability, Signs};
use crate::cluster::seat::STORE_PATIENCE;
use crate::store::{self, Incarnation, Op, Placement, Report, Shard, StoreError, View};

const RETRY_PAUSE: Millis = 500;
const COMMIT_RETRY_PAUSE: Millis = 100;

#[derive(Debug)]
pub enum Wake {
    Answer(Call, store::Result<Answer>),
    Renew,
    /// A request has come, and is checked against the lease.
    Admit(Request),
    /// The request is carried out, perhaps long after that check.
    Execute(Request),
}

/// What a member decides with. The scripted scenarios drive it too.
pub struct Mind {
    pub me: Incarnation,
    pub lease: ReadLease,
    pub numbering: Numbering,
    pub report: Report,
    ownership: Ownership,
    reachability: Reachability,
}

impl Mind {
    pub fn new(me: Incarnation) -> Self {
        let (lease, numbering, report, reachability) = Default::default();
        Self { me, lease, numbering, report, ownership: Ownership::new(me), reachability }
    }

    /// `hears` says whether the link, and whether gossip, has heard from a member.
    pub fn consider(
        &mut self,
        now: Uptime,
        view: &View,
        host: &Host,
        hears: impl Fn(Incarnation) -> (bool, bool),
    ) -> Vec<Action> {
        let actions = self.ownership.step(now, view, |shard| host.held(shard));
        let signs = view.members.iter().filter(|member| member.incarnation != self.me).map(|member| {
            let (link, gossip) = hears(member.incarnation);
            Signs { member: member.incarnation, link, gossip, renewing: self.ownership.is_renewing(member) }
        });
        self.reachability.observe(now, signs);
        self.report.cut_off_from = self.reachability.cut_off_from();
        actions
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Committer {
    Agent,
    Retirement,
    Journal,
}

pub struct Seat {
    pub mind: Mind,
    pub host: Host,
    pub routes: Vec<Placement>,
    last_look: Uptime,
    actions: VecDeque<Action>,
    /// How long the agent waits once it has done these actions.
    rest: Millis,
    /// The first is under way.
    commits: VecDeque<(Committer, Rc<Batch>)>,
    under_way: Option<(Doubt, Uptime)>,
}

pub struct Node {
    pub address: Address,
    pub running: bool,
    pub leaving: bool,
    pub paused_until: Millis,
    pub seat: Option<Box<Seat>>,
    /// The microseconds that its clock counts in a true millisecond.
    rate: u64,
    wall_clock_error: Millis,
    look_interval: Millis,
    /// Whether its gossip gets through where its links do not.
    gossips_freely: bool,
}

impl Node {
    pub fn new(node: usize, world: &mut World) -> Self {
        // The slowest clock against the fastest uses nearly all of the lease's margin.
        let (drift, dice) = (if world.sabotage == Some(Sabotage::SteadyClocks) { 250 } else { 50 }, &mut world.dice);
        Self {
            address: Address { node, life: 0 },
            running: false,
            leaving: false,
            paused_until: 0,
            seat: None,
            rate: 1000 - drift + drift * dice.below(3),
            wall_clock_error: dice.below(2) * 3_600_000,
            look_interval: 100 + dice.below(300),
            gossips_freely: dice.one_in(3),
        }
    }

    fn uptime(&self, world: &World) -> Uptime {
        Duration::from_micros(world.now * self.rate)
    }

    pub fn may_read(&self, world: &World) -> bool {
        self.seat.as_ref().is_some_and(|seat| seat.mind.lease.holds(self.uptime(world)))
    }

    /// A node that would answer for a shard must be its owner.
    pub fn check_ownership(&self, world: &World) {
        let Some(seat) = self.seat.as_ref().filter(|_| self.may_read(world)) else { return };
        for (shard, memory) in seat.host.memory.iter().enumerate() {
            let me = seat.mind.me;
            let is_sound = memory.is_none() || world.store.placements[shard].owner == Some(me);
            assert!(is_sound, "two owners: member {me} would answer for shard {shard}");
        }
    }

    pub fn start(&mut self, world: &mut World) {
        self.running = true;
        world.call(self.address, Call::Join, 0);
    }

    pub fn stop(&mut self, world: &mut World) {
        (self.running, self.leaving, self.seat) = (false, false, None);
        self.address.life += 1;
        world.answering[self.address.node] = None;
    }

    pub fn pause(&mut self, world: &mut World, length: Millis) {
        self.paused_until = self.paused_until.max(world.now + length);
        if let Some((_, from)) = &mut world.answering[self.address.node] {
            *from = self.paused_until;
        }
    }

    fn end_seat(&mut self, world: &mut World) {
        if let Some(seat) = &self.seat {
            world.call(self.address, Call::Expire(seat.mind.me, None), 0);
        }
        let leaving = self.leaving;
        self.stop(world);
        if !leaving {
            world.note(Rare::Rejoined);
            self.start(world);
        }
    }

    pub fn wake(&mut self, world: &mut World, wake: Wake) {
        let (address, now) = (self.address, self.uptime(world));
        let may_read = self.may_read(world) || world.sabotage == Some(Sabotage::ReadLease);
        let Some(seat) = &mut self.seat else { return self.take_seat(world, wake) };
        match wake {
            Wake::Renew => world.call(address, Call::Renew(seat.mind.me, seat.mind.report.clone(), now), 0),
            Wake::Admit(request) if may_read => {
                let delay = world.delay();
                world.schedule(delay, Event::Wake(address, Wake::Execute(request)));
            }
            Wake::Admit(_) => {}
            Wake::Execute(request) => {
                seat.host.execute(world, request, may_read);
                if world.dice.one_in(12) {
                    seat.host.fold(request.shard, seat.mind.numbering.last_commit);
                }
            }
            Wake::Answer(Call::Renew(..), Err(StoreError::Fenced)) => return self.end_seat(world),
            Wake::Answer(Call::Renew(.., sent_at), answer) => {
                if answer.is_ok() {
                    seat.mind.lease.renewed(sent_at);
                    self.check_ownership(world);
                }
                return world.schedule(RENEW_INTERVAL.as_millis() as Millis, Event::Wake(address, Wake::Renew));
            }
            Wake::Answer(Call::View, Ok(Answer::View(view))) => self.consider(world, view),
            Wake::Answer(Call::View, _) if now - seat.last_look >= STORE_PATIENCE => return self.give_up(world),
            Wake::Answer(Call::View, _) => world.call(address, Call::View, self.look_interval),
            Wake::Answer(Call::Expire(member, _), Ok(Answer::Expired(true))) => {
                world.note(Rare::Revoked);
                seat.commit(Committer::Agent, vec![Op::Remove(member)]);
            }
            Wake::Answer(Call::Expire(..), answer) => {
                if answer.is_ok() {
                    world.note(Rare::SavedByLastRenewal);
                }
                self.act(world);
            }
            Wake::Answer(Call::Recover(shards, generation), answer) => {
                seat.host.set_busy(&shards, false);
                if let (Ok(Answer::Recovered(memories, highest)), true) = (answer, generation == seat.host.generation) {
                    if world.sabotage != Some(Sabotage::CommitOrder) {
                        seat.mind.numbering.follow(highest);
                    }
                    shards
                        .iter()
                        .zip(memories)
                        .for_each(|(shard, memory)| seat.host.memory[shard.index()] = Some(memory));
                    self.check_ownership(world);
                }
            }
            Wake::Answer(call @ Call::Commit(..), answer) => self.settle(world, call, answer.map(drop)),
            Wake::Answer(Call::Join, _) => unreachable!("a seated node does not join"),
        }
        self.send_commit(world);
    }

    fn take_seat(&mut self, world: &mut World, wake: Wake) {
        let me = match wake {
            Wake::Answer(Call::Join, Ok(Answer::Joined(me))) => me,
            _ if self.leaving => return self.stop(world),
            _ => return world.call(self.address, Call::Join, RETRY_PAUSE),
        };
        let (mind, host) = (Mind::new(me), Host::new(world.store.placements.len()));
        let (routes, actions, rest, commits, under_way) = Default::default();
        let last_look = self.uptime(world);
        self.seat = Some(Box::new(Seat { mind, host, routes, last_look, actions, rest, commits, under_way }));
        world.answering[self.address.node] = Some((me, world.now));
        world.schedule(0, Event::Wake(self.address, Wake::Renew));
        world.call(self.address, Call::View, 0);
    }

    fn give_up(&mut self, world: &mut World) {
        world.note(Rare::GaveUpOnStore);
        self.end_seat(world);
    }

    fn consider(&mut self, world: &mut World, view: View) {
        let now = self.uptime(world);
        let Some(seat) = &mut self.seat else { return };
        let hears = |member| {
            let peer = world.store.row(member).node;
            let is_up = world.answering[peer].is_some_and(|(seated, from)| seated == member && from <= world.now);
            let link = is_up && !world.is_cut(self.address.node, peer);
            (link, link || (is_up && self.gossips_freely))
        };
        seat.actions = seat.mind.consider(now, &view, &seat.host, hears).into();
        seat.mind.report.leaving = self.leaving;
        let changes_store =
            seat.actions.iter().any(|action| matches!(action, Action::Commit(_) | Action::Revoke { .. }));
        seat.rest = if changes_store { 1 } else { self.look_interval };
        (seat.last_look, seat.routes) = (now, view.shards);
        self.act(world);
    }

    /// Does the agent's actions, up to one that must wait for the store.
    fn act(&mut self, world: &mut World) {
        let Some(seat) = &mut self.seat else { return };
        while let Some(action) = seat.actions.pop_front() {
            match action {
                Action::Revoke { member, beat } => {
                    return world.call(self.address, Call::Expire(member, Some(beat)), 0);
                }
                Action::Commit(ops) => return seat.commit(Committer::Agent, ops),
                Action::Retire => return seat.commit(Committer::Retirement, vec![Op::Remove(seat.mind.me)]),
                Action::Quit => return self.end_seat(world),
                Action::Load(shards) => {
                    seat.host.set_busy(&shards, true);
                    world.call(self.address, Call::Recover(shards, seat.host.generation), 0);
                }
                Action::Unload(shards) => {
                    // The checkpoint before a move may fail.
                    if world.dice.one_in(2) {
                        shards.iter().for_each(|shard| seat.host.fold(*shard, seat.mind.numbering.last_commit));
                    }
                    seat.host.unload(shards);
                }
            }
        }
        world.call(self.address, Call::View, seat.rest);
    }

    fn send_commit(&mut self, world: &mut World) {
        let now = self.uptime(world);
        let Some(seat) = &mut self.seat else { return };
        if let Some(group) = seat.host.take_group() {
            seat.commits.push_back((Committer::Journal, Rc::new(group)));
        }
        if let (None, Some((_, batch))) = (&seat.under_way, seat.commits.front()) {
            let fence = seat.mind.numbering.next_fence(seat.mind.me, (world.now + self.wall_clock_error) as i64);
            seat.under_way = Some((Doubt::default(), now));
            world.call(self.address, Call::Commit(fence, batch.clone()), 0);
        }
    }

    fn settle(&mut self, world: &mut World, call: Call, answer: store::Result<()>) {
        let now = self.uptime(world);
        let (Some(seat), Call::Commit(fence, _)) = (&mut self.seat, &call) else { return };
        let (mut doubt, since) = seat.under_way.take().expect("a commit is under way");
        if !doubt.is_settled_by(&answer) {
            if let Err(StoreError::Full(_)) = answer {
                world.note(Rare::FullWhileInDoubt);
            }
            if now - since >= STORE_PATIENCE {
                return self.give_up(world);
            }
            seat.under_way = Some((doubt, since));
            return world.call(self.address, call, COMMIT_RETRY_PAUSE);
        }
        match answer {
            Ok(()) => seat.mind.numbering.last_commit = fence.next,
            Err(StoreError::Full(_)) => {}
            Err(_) => {
                world.note(Rare::CommitFenced);
                return self.end_seat(world);
            }
        }
        match seat.commits.pop_front().expect("a commit is under way").0 {
            Committer::Journal => seat.host.settle_group(world, answer.is_ok()),
            Committer::Retirement if answer.is_ok() => {
                world.note(Rare::Retired);
                self.end_seat(world);
            }
            _ => {
                seat.rest += if answer.is_ok() { 0 } else { RETRY_PAUSE };
                self.act(world);
            }
        }
    }
}

impl Seat {
    fn commit(&mut self, committer: Committer, ops: Vec<Op>) {
        self.commits.push_back((committer, Rc::new(Batch { ops, entries: Vec::new() })));
    }

    pub fn serves(&self, shard: Shard) -> bool {
        self.host.memory[shard.index()].is_some()
    }
}
