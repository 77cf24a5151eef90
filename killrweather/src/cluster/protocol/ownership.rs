//! How shards change owner. The store has an *owner* and a *target* for each shard.
//!
//! A **move**, when a member joins or leaves:
//!
//! 1. The coordinator sets the shard's target to another member.
//! 2. The owner sees that, and *unloads* the shard: it stops serving, and waits for its last commit.
//! 3. The owner *releases* it. The shard now has no owner, and its requests wait.
//! 4. The target *acquires* it, and then *loads* it from the store.
//!
//! A **failover** replaces steps 2 and 3: the coordinator *revokes* the dead owner, which frees all its shards.
//!
//! Members send each other nothing for this, and remember no move in progress. Each step compares the store with
//! what should be, so an action that fails, or dies with its node, is simply called for again.

use std::collections::BTreeSet;
use std::time::Duration;

use super::balance;
use super::failure_detector::FailureDetector;
use super::stopwatch::Uptime;
use crate::store::{Incarnation, Member, Op, Shard, View};

/// How long the reports of a partition must stay the same before they are acted on. They come in one by one,
/// and the first alone could exclude the wrong side.
const STABLE_AFTER: Duration = Duration::from_millis(1000);

/// What a member's host is doing with a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShardStatus {
    /// It is not in memory.
    Unloaded,
    /// It is being loaded or unloaded.
    Busy,
    /// Its requests are being answered.
    Serving,
}

/// Something that a member must do.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Expire a dead member's lease, unless it has renewed after all. If that works, commit [`Op::Remove`].
    Revoke {
        /// The dead member.
        member: Incarnation,
        /// The beat that it has been silent at.
        beat: i64,
    },
    /// Change targets or owners in the store.
    Commit(Vec<Op>),
    /// Recover these shards from the store, and start to serve them.
    Load(Vec<Shard>),
    /// Stop serving these shards, and wait until their writes are committed.
    Unload(Vec<Shard>),
    /// This member is leaving and owns nothing more: remove it from the store.
    Leave,
    /// This member has been revoked: drop all state, and join as a new incarnation.
    Rejoin,
}

/// One member's share of the moves that are under way.
#[derive(Default)]
struct Moves {
    /// Shards that it owns and should serve.
    load: Vec<Shard>,
    /// Shards that it serves and should hand over.
    unload: Vec<Shard>,
    /// Shards to acquire and to release.
    ops: Vec<Op>,
}

/// Decides what one member does about shards.
pub struct Ownership {
    /// The member that decides.
    me: Incarnation,
    /// As coordinator: the losing side of a partition by the latest reports, and since when they have said so.
    losing_side: Option<(BTreeSet<Incarnation>, Uptime)>,
}

impl Ownership {
    /// For a member that has just joined as `me`.
    pub fn new(me: Incarnation) -> Self {
        Self { me, losing_side: None }
    }

    /// What to do about `view`, which `detector` has already observed. `shards` is in shard order.
    pub fn step(
        &mut self,
        now: Uptime,
        view: &View,
        detector: &FailureDetector,
        shards: &[ShardStatus],
    ) -> Vec<Action> {
        // A database that lost commits in its own failover may no longer name us as the owner of what we serve.
        let has_lost_a_shard = view
            .placements()
            .any(|(shard, at)| at.owner != Some(self.me) && shards[shard.index()] != ShardStatus::Unloaded);
        let Some(me) = view.member(self.me).filter(|me| !me.ended && !has_lost_a_shard) else {
            return vec![Action::Rejoin];
        };
        let (mut actions, mut ops) = (Vec::new(), Vec::new());
        if detector.coordinator() == Some(self.me) {
            let dead = view.members.iter().filter(|member| detector.is_dead(member.incarnation));
            actions.extend(dead.map(|dead| Action::Revoke { member: dead.incarnation, beat: dead.beat }));
            if actions.is_empty() {
                ops = self.set_targets(now, view);
            }
        }
        let moves = self.follow_targets(me, view, shards);
        // Loading never waits for new targets: a full store accepts none, and must still be read.
        if !moves.load.is_empty() {
            actions.push(Action::Load(moves.load));
        }
        // The rest waits a step if the targets are about to change, so as not to follow the old ones.
        if ops.is_empty() {
            if !moves.unload.is_empty() {
                actions.push(Action::Unload(moves.unload));
            }
            ops = moves.ops;
        }
        if !ops.is_empty() {
            actions.push(Action::Commit(ops));
        } else if me.report.leaving && view.owned_by(self.me).next().is_none() {
            actions.push(Action::Leave);
        }
        actions.iter().for_each(|action| self.check(action, view, detector, shards));
        actions
    }

    /// The coordinator's part: excludes the losing side of a partition, and spreads the shards over the rest.
    fn set_targets(&mut self, now: Uptime, view: &View) -> Vec<Op> {
        // A member that has never renewed has no lease, and could not answer reads.
        let candidates: Vec<_> = view.members.iter().filter(|it| it.beat > 0 && !it.report.leaving).collect();
        let losers = balance::losing_side(&candidates);
        let since = self.losing_side.take().filter(|(before, _)| *before == losers).map_or(now, |(_, since)| since);
        // With everyone excluded nothing is served, so there is no point in waiting.
        let is_stable = now - since >= STABLE_AFTER || candidates.iter().all(|member| member.excluded);
        let (mut ops, mut eligible) = (Vec::new(), Vec::new());
        for member in candidates {
            let excluded = if is_stable { losers.contains(&member.incarnation) } else { member.excluded };
            if excluded != member.excluded {
                ops.push(Op::SetExcluded { member: member.incarnation, excluded });
            }
            if !excluded {
                eligible.push(member.incarnation);
            }
        }
        self.losing_side = Some((losers, since));
        for ((shard, placement), target) in view.placements().zip(balance::targets(&view.shards, &eligible)) {
            if placement.target != target {
                ops.push(Op::Target { shard, target });
            }
        }
        ops
    }

    /// Every member's part: acquire and then load what should come, unload and then release what should go.
    fn follow_targets(&self, me: &Member, view: &View, shards: &[ShardStatus]) -> Moves {
        let (mut moves, leaving) = (Moves::default(), me.report.leaving);
        for (shard, placement) in view.placements() {
            // A shard with no target stays where it is, unless its owner is leaving.
            let belongs_here = placement.target.map_or(!leaving, |target| target == self.me);
            match (placement.owner, shards[shard.index()]) {
                (None, _) if placement.target == Some(self.me) && !leaving => moves.ops.push(Op::Acquire(shard)),
                (owner, _) if owner != Some(self.me) => {}
                (_, ShardStatus::Unloaded) if belongs_here => moves.load.push(shard),
                (_, ShardStatus::Unloaded) => moves.ops.push(Op::Release(shard)),
                (_, ShardStatus::Serving) if !belongs_here => moves.unload.push(shard),
                _ => {}
            }
        }
        moves
    }

    /// The invariants that keep a shard to one owner. They hold whatever the view contains.
    fn check(&self, action: &Action, view: &View, detector: &FailureDetector, shards: &[ShardStatus]) {
        let owner = |shard: Shard| view.shards[shard.index()].owner;
        match action {
            Action::Revoke { member, .. } => {
                let has_expired = view.member(*member).is_some_and(|member| detector.has_lease_expired(member));
                assert!(has_expired, "member {member} must not be revoked while it may still answer reads");
            }
            Action::Load(loaded) => {
                assert!(loaded.iter().all(|&shard| owner(shard) == Some(self.me)), "only its owner may load a shard");
            }
            Action::Commit(ops) => ops.iter().for_each(|op| match *op {
                Op::Acquire(shard) => assert!(owner(shard).is_none(), "shard {shard} must be free to be acquired"),
                Op::Release(shard) => assert!(
                    shards[shard.index()] == ShardStatus::Unloaded,
                    "shard {shard} must be unloaded before it is released, or two members could answer for it"
                ),
                _ => {}
            }),
            Action::Leave => assert!(
                shards.iter().all(|status| *status == ShardStatus::Unloaded),
                "a member must hand over all its shards before it leaves"
            ),
            Action::Unload(_) | Action::Rejoin => {}
        }
    }
}
