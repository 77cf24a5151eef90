//! The ownership protocol, as a state machine: a view of the store in, actions out.
//!
//! Every step compares what is with what should be, so an action that fails or is lost with its node
//! is simply called for again, by this member or by its successor. The caller must settle each store
//! action, as done or not done, before it reads the next view.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::balance;
use super::lease::{Pulse, Uptime, Vigil};
use crate::store::{Incarnation, Member, Op, Shard, View};

/// Reports of a cut come in one by one. Acting on the first would send the wrong side aside.
const PARTITION_SETTLES: Duration = Duration::from_millis(1000);

/// What the member's host is doing with a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Held {
    No,
    /// Being loaded or unloaded.
    Busy,
    Serving,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Expire the lease if its beat is still this one, and if that works, commit [`Op::Remove`].
    Revoke {
        member: Incarnation,
        beat: i64,
    },
    Commit(Vec<Op>),
    Load(Vec<Shard>),
    Unload(Vec<Shard>),
    /// The member is leaving and owns nothing: remove it.
    Retire,
    /// The member has been shut out: drop all state and join again.
    Quit,
}

pub struct Ownership {
    me: Incarnation,
    vigil: Vigil,
    pulses: BTreeMap<Incarnation, Pulse>,
    /// Who should stand aside by the latest reports, and since when they have said so.
    losers: Option<(BTreeSet<Incarnation>, Uptime)>,
}

impl Ownership {
    pub fn new(me: Incarnation) -> Self {
        Self { me, vigil: Vigil::default(), pulses: BTreeMap::new(), losers: None }
    }

    /// `now` is read after `view` has come back.
    pub fn step(&mut self, now: Uptime, view: &View, held: impl Fn(Shard) -> Held) -> Vec<Action> {
        let watched = self.vigil.look(now);
        self.pulses.retain(|member, _| view.member(*member).is_some());
        for member in &view.members {
            self.pulses.entry(member.incarnation).or_default().observe(member.beat, watched);
        }
        // A store that lost commits in a failover may no longer give us what we hold.
        let dispossessed = || view.placements().any(|(shard, at)| at.owner != Some(self.me) && held(shard) != Held::No);
        let Some(me) = view.member(self.me).filter(|me| !me.ended && !dispossessed()) else {
            return vec![Action::Quit];
        };
        let (mut actions, mut ops) = (Vec::new(), Vec::new());
        let (dead, alive): (Vec<_>, Vec<_>) = view.members.iter().partition(|member| self.is_dead(member));
        if alive[0].incarnation == self.me {
            actions.extend(dead.iter().map(|dead| Action::Revoke { member: dead.incarnation, beat: dead.beat }));
            if dead.is_empty() {
                ops = self.coordinate(now, view);
            }
        }
        let (load, unload, moves) = self.follow_targets(view, &held);
        actions.extend((!load.is_empty()).then_some(Action::Load(load)));
        // Moves wait a step for new targets, so as not to follow old ones. Loads do not: a full store
        // takes no targets, and must still be read.
        if ops.is_empty() {
            actions.extend((!unload.is_empty()).then_some(Action::Unload(unload)));
            ops = moves;
        }
        if !ops.is_empty() {
            actions.push(Action::Commit(ops));
        } else if me.report.leaving && view.owned_by(self.me).next().is_none() {
            actions.push(Action::Retire);
        }
        actions
    }

    /// Whether the member has been seen renewing lately.
    pub fn is_renewing(&self, member: &Member) -> bool {
        !member.ended && self.pulses.get(&member.incarnation).is_some_and(Pulse::is_steady)
    }

    fn is_dead(&self, member: &Member) -> bool {
        member.incarnation != self.me && (member.ended || self.pulses[&member.incarnation].has_run_out())
    }

    /// The coordinator's part: who stands aside, and where each shard should be.
    fn coordinate(&mut self, now: Uptime, view: &View) -> Vec<Op> {
        let staying: Vec<_> = view.members.iter().filter(|member| !member.report.leaving).collect();
        let losers = balance::losing_side(&staying);
        let since = self.losers.take().filter(|(before, _)| *before == losers).map_or(now, |(_, since)| since);
        let settled = now - since >= PARTITION_SETTLES || staying.iter().all(|member| member.aside);
        let (mut ops, mut takers) = (Vec::new(), Vec::new());
        for member in staying {
            let aside = if settled { losers.contains(&member.incarnation) } else { member.aside };
            ops.extend((aside != member.aside).then_some(Op::SetAside { member: member.incarnation, aside }));
            takers.extend((!aside).then_some(member.incarnation));
        }
        self.losers = Some((losers, since));
        let planned = view.placements().zip(balance::targets(&view.shards, &takers));
        ops.extend(
            planned.filter(|((_, at), to)| at.target != *to).map(|((shard, _), target)| Op::Target { shard, target }),
        );
        ops
    }

    /// Every member's part: acquire then load; unload then release. Gives what to load, unload and commit.
    fn follow_targets(&self, view: &View, held: impl Fn(Shard) -> Held) -> (Vec<Shard>, Vec<Shard>, Vec<Op>) {
        let (mut ops, mut load, mut unload) = (Vec::new(), Vec::new(), Vec::new());
        let leaving = view.member(self.me).is_some_and(|me| me.report.leaving);
        for (shard, placement) in view.placements() {
            let wanted = placement.target.map_or(!leaving, |target| target == self.me);
            match (placement.owner, held(shard)) {
                (None, _) if placement.target == Some(self.me) && !leaving => ops.push(Op::Acquire(shard)),
                (owner, _) if owner != Some(self.me) => {}
                (_, Held::No) if wanted => load.push(shard),
                (_, Held::No) => ops.push(Op::Release(shard)),
                (_, Held::Serving) if !wanted => unload.push(shard),
                _ => {}
            }
        }
        (load, unload, ops)
    }
}
