//! A simulated node. It does with events what `agent`, `reconciler` and `session` do with tasks: only the I/O.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::host::Request;
use super::member::{Release, SimulatedMember};
use super::store::Batch;
use super::world::{Address, Answer, Call, Event, Millis, World};
use super::{Coverage, Sabotage};
use crate::cluster::protocol::fencing::{RESEND_PAUSE, Verdict};
use crate::cluster::protocol::lease::{LEASE, RENEW_INTERVAL};
use crate::cluster::protocol::ownership::Action;
use crate::cluster::protocol::stopwatch::Uptime;
use crate::cluster::protocol::{PeerSignals, RETRY_PAUSE, STORE_TIMEOUT};
use crate::store::{self, Op, Placement, Shard, StoreError, View};

fn millis(duration: Duration) -> Millis {
    duration.as_millis() as Millis
}

/// Something that wakes one of a node's tasks.
#[derive(Debug)]
pub enum Wake {
    /// The store has answered a call, or the call has timed out.
    Answer(Call, store::Result<Answer>),
    /// It is time to renew the lease.
    Renew,
    /// A request has come.
    Admit(Request),
    /// The request is carried out, perhaps after a long pause.
    Execute(Request),
}

impl Wake {
    /// Whether it is for the lease's thread, which runs on while the async workers hang.
    pub fn is_for_lease_thread(&self) -> bool {
        matches!(self, Self::Renew | Self::Answer(Call::Renew(..), _))
    }
}

/// Who waits for a commit.
#[derive(Clone, Copy, PartialEq)]
enum Committer {
    /// The reconciler, which then goes on with its next action.
    Reconciler,
    /// The reconciler, which then ends the session.
    Leaver,
    /// The host, for a group of writes.
    Journal,
}

/// A member, and where each of its tasks has got to.
pub struct Session {
    /// The state machines and the host.
    pub member: SimulatedMember,
    /// The shards' owners in its last view.
    pub routes: Vec<Placement>,
    /// When that view came.
    last_view: Uptime,
    /// The actions of the last step that are still to do.
    actions: VecDeque<Action>,
    /// How long the reconciler pauses once it has done them.
    pause: Millis,
    /// The commits that wait for their turn, or for their outcome.
    commits: VecDeque<(Committer, Rc<Batch>)>,
    /// Whether the first of them has been sent.
    is_committing: bool,
}

/// A machine, and the process on it.
pub struct Node {
    /// Where its events are sent.
    pub address: Address,
    /// Whether the process exists.
    pub running: bool,
    /// Whether it has been told to stop.
    pub leaving: bool,
    /// Until then no thread of it runs.
    pub paused_until: Millis,
    /// Until then only the lease's thread runs.
    pub hung_until: Millis,
    /// None while it is joining, or not running.
    pub session: Option<Box<Session>>,
    /// The release that it runs.
    release: Release,
    /// The microseconds that its monotonic clock counts in a true millisecond.
    rate: u64,
    /// How far its wall clock is ahead.
    wall_clock_error: Millis,
    /// The usual pause between its views.
    poll_interval: Millis,
    /// Whether its gossip gets through where its links do not.
    gossip_survives_cuts: bool,
    /// When it finds a peer's port closed.
    refusals: Refusals,
}

/// When a node's connection to a peer is refused, which it takes as a sign of the peer's death.
#[derive(Clone, Copy)]
enum Refusals {
    /// Never: the machines of dead peers vanish with them.
    Never,
    /// When the peer's process has ended.
    WhenDead,
    /// Also across a cut, as with a firewall that rejects packets instead of dropping them.
    WhenDeadOrCut,
    /// All the time. No real network is this misleading, and safety must not depend on that.
    Always,
}

impl Node {
    /// A machine with random clocks and network, whose process has not started.
    pub fn new(node: usize, world: &mut World) -> Self {
        // The slowest clock against the fastest uses nearly all the drift that the lease allows for.
        let (drift, rng) = (if world.sabotage == Some(Sabotage::SteadyClocks) { 250 } else { 50 }, &mut world.rng);
        Self {
            address: Address { node, life: 0 },
            running: false,
            leaving: false,
            paused_until: 0,
            hung_until: 0,
            session: None,
            release: if rng.one_in(5) { Release::Old } else { Release::Current },
            rate: 1000 - drift + drift * rng.below(3),
            wall_clock_error: rng.below(2) * 3_600_000,
            poll_interval: 10 + rng.below(390),
            gossip_survives_cuts: rng.one_in(3),
            refusals: [Refusals::Never, Refusals::WhenDead, Refusals::WhenDeadOrCut, Refusals::Always][rng.pick(4)],
        }
    }

    fn uptime(&self, world: &World) -> Uptime {
        Duration::from_micros(world.now * self.rate)
    }

    /// Whether its lease covers this instant.
    pub fn may_read(&self, world: &World) -> bool {
        self.session.as_ref().is_some_and(|session| session.member.lease.covers(self.uptime(world)))
    }

    /// Asserts that the node owns every shard that it would answer for.
    pub fn check_ownership(&self, world: &World) {
        let Some(Session { member, .. }) = self.session.as_deref().filter(|_| self.may_read(world)) else { return };
        for (shard, memory) in member.host.memory.iter().enumerate() {
            let is_sound = memory.is_none() || world.store.placements[shard].owner == Some(member.me);
            assert!(is_sound, "two owners: member {} would answer for shard {shard}", member.me);
        }
    }

    /// Starts the process.
    pub fn start(&mut self, world: &mut World) {
        self.running = true;
        world.call(self.address, Call::Join, 0);
    }

    /// Ends the process at once.
    pub fn stop(&mut self, world: &mut World) {
        (self.running, self.leaving, self.session) = (false, false, None);
        self.address.life += 1;
        world.answering[self.address.node] = None;
    }

    /// Stops all its threads for a while.
    pub fn pause(&mut self, world: &mut World, length: Millis) {
        self.paused_until = self.paused_until.max(world.now + length);
        self.hang(world, length);
    }

    /// Stops its async workers for a while.
    pub fn hang(&mut self, world: &mut World, length: Millis) {
        self.hung_until = self.hung_until.max(world.now + length);
        if let Some((_, from)) = &mut world.answering[self.address.node] {
            *from = self.hung_until;
        }
    }

    fn end_session(&mut self, world: &mut World) {
        if let Some(session) = &self.session {
            world.call(self.address, Call::Expire(session.member.me, None), 0);
        }
        let leaving = self.leaving;
        self.stop(world);
        if !leaving {
            world.note(Coverage::Rejoined);
            self.start(world);
        }
    }

    /// Runs the task that `wake` is for, until it has to wait again.
    pub fn wake(&mut self, world: &mut World, wake: Wake) {
        let (address, now) = (self.address, self.uptime(world));
        let Some(session) = &mut self.session else { return self.begin_session(world, wake) };
        let member = &mut session.member;
        let skips_lease = world.sabotage == Some(Sabotage::ReadLease);
        match wake {
            Wake::Renew => return self.renew(world),
            Wake::Answer(Call::Renew(..), Err(StoreError::Fenced)) => return self.end_session(world),
            Wake::Answer(Call::Renew(.., sent_at), answer) => {
                if answer.is_ok() {
                    member.lease.renewed(sent_at);
                    member.host.confirm_reads(world, &member.lease);
                    self.check_ownership(world);
                }
                let pause = millis((sent_at + RENEW_INTERVAL).saturating_sub(now));
                return world.schedule(pause, Event::Wake(address, Wake::Renew));
            }
            Wake::Admit(request) => {
                let delay = world.delay();
                world.schedule(delay, Event::Wake(address, Wake::Execute(request)));
            }
            Wake::Execute(request) => {
                member.host.execute(world, request, now, skips_lease || member.lease.covers(now));
                if world.rng.one_in(12) {
                    member.host.checkpoint(request.shard, member.commits.last());
                }
            }
            Wake::Answer(Call::View, Ok(Answer::View(view))) => self.step(world, view),
            Wake::Answer(Call::View, _) if now - session.last_view >= STORE_TIMEOUT => {
                world.note(Coverage::GaveUpOnStore);
                return self.end_session(world);
            }
            Wake::Answer(Call::View, _) => world.call(address, Call::View, self.poll_interval),
            Wake::Answer(Call::Expire(dead, _), Ok(Answer::Expired(true))) => {
                world.note(Coverage::Revoked);
                session.commit(Committer::Reconciler, vec![Op::Remove(dead)]);
            }
            Wake::Answer(Call::Expire(..), answer) => {
                if answer.is_ok() {
                    world.note(Coverage::SavedByLastRenewal);
                }
                self.carry_out_actions(world);
            }
            Wake::Answer(Call::Recover(shards, generation), answer) => {
                member.host.set_busy(&shards, false);
                if let Ok(Answer::Recovered(memories, highest)) = answer
                    && generation == member.host.generation
                {
                    if world.sabotage != Some(Sabotage::CommitOrder) {
                        member.commits.order_after(highest);
                    }
                    for (shard, memory) in shards.iter().zip(memories) {
                        member.host.memory[shard.index()] = Some(memory);
                    }
                    self.check_ownership(world);
                }
            }
            Wake::Answer(call @ Call::Commit(..), answer) => self.on_commit_reply(world, call, answer.map(drop)),
            Wake::Answer(Call::Join, _) => unreachable!("a member does not join"),
        }
        self.send_commit(world);
    }

    fn begin_session(&mut self, world: &mut World, wake: Wake) {
        let me = match wake {
            Wake::Answer(Call::Join, Ok(Answer::Joined(me))) => me,
            _ if self.leaving => return self.stop(world),
            _ => return world.call(self.address, Call::Join, millis(RETRY_PAUSE)),
        };
        let member = SimulatedMember::new(me, self.release, world.store.placements.len());
        let (routes, actions, pause, commits, is_committing) = Default::default();
        let last_view = self.uptime(world);
        self.session = Some(Box::new(Session { member, routes, last_view, actions, pause, commits, is_committing }));
        world.answering[self.address.node] = Some((me, world.now));
        world.schedule(0, Event::Wake(self.address, Wake::Renew));
        world.call(self.address, Call::View, 0);
    }

    fn renew(&mut self, world: &mut World) {
        let now = self.uptime(world);
        let Some(Session { member, .. }) = self.session.as_deref_mut() else { return };
        let Some(mut report) = member.next_renewal(now, world.now < self.hung_until) else {
            world.note(Coverage::RenewalWithheldInHang);
            return world.schedule(millis(RENEW_INTERVAL), Event::Wake(self.address, Wake::Renew));
        };
        if world.sabotage == Some(Sabotage::UnstatedLease) {
            report.lease_millis = Some(millis(LEASE));
        }
        world.call(self.address, Call::Renew(member.me, report, now), 0);
    }

    fn step(&mut self, world: &mut World, view: View) {
        let now = self.uptime(world);
        let Some(session) = &mut self.session else { return };
        let signals = |member| {
            let peer = world.store.row(member).node;
            let answers_from = world.answering[peer].filter(|(joined, _)| *joined == member).map(|(_, from)| from);
            let (is_up, is_cut) =
                (answers_from.is_some_and(|from| from <= world.now), world.is_cut(self.address.node, peer));
            PeerSignals {
                heard_on_link: is_up && !is_cut,
                heard_by_gossip: is_up && (!is_cut || self.gossip_survives_cuts),
                refused: match self.refusals {
                    Refusals::Never => false,
                    Refusals::WhenDead => answers_from.is_none() && !is_cut,
                    Refusals::WhenDeadOrCut => answers_from.is_none() || is_cut,
                    Refusals::Always => true,
                },
            }
        };
        let step = session.member.step(now, &view, self.leaving, signals);
        session.pause = if step.changes_store() { 1 } else { self.poll_interval };
        (session.actions, session.last_view, session.routes) = (step.actions.into(), now, view.shards);
        self.carry_out_actions(world);
    }

    /// Goes on until an action must wait for the store. After the last, it asks for the next view.
    fn carry_out_actions(&mut self, world: &mut World) {
        let Some(session) = &mut self.session else { return };
        while let Some(action) = session.actions.pop_front() {
            let SimulatedMember { me, host, commits, .. } = &mut session.member;
            match action {
                Action::Revoke { member, beat } => {
                    return world.call(self.address, Call::Expire(member, Some(beat)), 0);
                }
                Action::Commit(ops) => return session.commit(Committer::Reconciler, ops),
                Action::Leave => {
                    let remove = Op::Remove(*me);
                    return session.commit(Committer::Leaver, vec![remove]);
                }
                Action::Rejoin => return self.end_session(world),
                Action::Load(shards) => {
                    host.set_busy(&shards, true);
                    world.call(self.address, Call::Recover(shards, host.generation), 0);
                }
                Action::Unload(shards) => {
                    // The checkpoint before a move may fail.
                    if world.rng.one_in(2) {
                        shards.iter().for_each(|shard| host.checkpoint(*shard, commits.last()));
                    }
                    host.unload(shards);
                }
            }
        }
        world.call(self.address, Call::View, session.pause);
    }

    fn send_commit(&mut self, world: &mut World) {
        let now = self.uptime(world);
        let Some(session) = &mut self.session else { return };
        if let Some(group) = session.member.host.take_group() {
            session.commits.push_back((Committer::Journal, Rc::new(group)));
        }
        if let (false, Some((_, batch))) = (session.is_committing, session.commits.front()) {
            let fence = session.member.commits.begin(now, (world.now + self.wall_clock_error) as i64);
            session.is_committing = true;
            world.call(self.address, Call::Commit(fence, batch.clone()), 0);
        }
    }

    fn on_commit_reply(&mut self, world: &mut World, call: Call, reply: store::Result<()>) {
        let now = self.uptime(world);
        let Some(session) = &mut self.session else { return };
        let committed = match session.member.commits.on_reply(now, reply) {
            Verdict::Committed => true,
            Verdict::Rejected(_) => false,
            Verdict::Unknown(error) => {
                if let StoreError::Full(_) = error {
                    world.note(Coverage::FullWhileOutcomeUnknown);
                }
                return world.call(self.address, call, millis(RESEND_PAUSE));
            }
            Verdict::EndSession(error) => {
                world.note(if error == StoreError::Fenced { Coverage::CommitFenced } else { Coverage::GaveUpOnStore });
                return self.end_session(world);
            }
        };
        session.is_committing = false;
        match session.commits.pop_front().expect("a commit is in flight").0 {
            Committer::Journal => session.member.host.finish_group(world, committed),
            Committer::Leaver if committed => {
                world.note(Coverage::Left);
                self.end_session(world);
            }
            _ => {
                session.pause += if committed { 0 } else { millis(RETRY_PAUSE) };
                self.carry_out_actions(world);
            }
        }
    }
}

impl Session {
    fn commit(&mut self, committer: Committer, ops: Vec<Op>) {
        self.commits.push_back((committer, Rc::new(Batch { ops, entries: Vec::new() })));
    }

    /// Whether it has the shard in memory.
    pub fn serves(&self, shard: Shard) -> bool {
        self.member.host.memory[shard.index()].is_some()
    }
}
