//! Which members are dead, judged by how long their beat has stood still, and who is the coordinator.
//!
//! Two separate questions decide when a silent member is revoked:
//!
//! - **Is it safe?** Only once the member's [`lease`] has expired. That depends on time alone.
//! - **Is it wise?** A revocation moves shards, so a member that is only slow gets [`FAILURE_TIMEOUT`]. But if
//!   its port refuses connections, its process has most likely ended, and there is no reason to wait.
//!
//! A wrong guess about the second, say because a firewall rejects, costs a needless move and nothing else.

use std::collections::BTreeMap;
use std::time::Duration;

use super::stopwatch::{Stopwatch, Uptime};
use super::{PeerSignals, lease};
use crate::store::{Incarnation, Member, View};

/// How long a member may go without renewing, if nothing else suggests that it is dead.
pub const FAILURE_TIMEOUT: Duration = Duration::from_millis(2500);
/// The same for its first renewal, which must log in to the store. It gets no shards until then.
const FIRST_RENEWAL_TIMEOUT: Duration = Duration::from_secs(10);
/// A member that has been silent this long has missed several renewals.
const SUSPECT_AFTER: Duration = Duration::from_millis(600);

/// How a member seems, going by its renewals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    /// It is renewing its lease.
    Alive,
    /// It is renewing, but reports that its async workers are not running.
    Stalled,
    /// It has missed several renewals.
    Suspect,
    /// Its lease has expired, and it should be revoked.
    Dead,
}

/// What has been seen of one member's renewals.
#[derive(Clone, Copy, Debug)]
struct Heartbeat {
    /// Its beat in the last view.
    beat: i64,
    /// How long the beat has had that value, counted from when it was first seen.
    silence: Duration,
    /// The conclusion.
    liveness: Liveness,
}

/// One member's judgement of all the members, itself included.
pub struct FailureDetector {
    /// The member that judges.
    me: Incarnation,
    /// Times the silences.
    stopwatch: Stopwatch,
    /// The members of the last view, oldest first.
    heartbeats: BTreeMap<Incarnation, Heartbeat>,
}

impl FailureDetector {
    /// For a member that has seen no view yet.
    pub fn new(me: Incarnation) -> Self {
        Self { me, stopwatch: Stopwatch::default(), heartbeats: BTreeMap::new() }
    }

    /// Takes in a new view of the store.
    pub fn observe(&mut self, now: Uptime, view: &View, peers: &BTreeMap<Incarnation, PeerSignals>) {
        let lap = self.stopwatch.lap(now);
        // If our own renewals are stuck too, the store is probably slow for everyone, and nobody is blamed for it.
        let counted = if self.liveness(self.me) == Liveness::Suspect { Duration::ZERO } else { lap };
        let heartbeat = |member: &Member| {
            let unchanged = self.heartbeats.get(&member.incarnation).filter(|before| before.beat == member.beat);
            let silence = unchanged.map_or(Duration::ZERO, |before| before.silence + counted);
            let refused = peers.get(&member.incarnation).is_some_and(|peer| peer.refused);
            let liveness = self.judge(member, silence, refused);
            (member.incarnation, Heartbeat { beat: member.beat, silence, liveness })
        };
        self.heartbeats = view.members.iter().map(heartbeat).collect();
    }

    fn judge(&self, member: &Member, silence: Duration, refused: bool) -> Liveness {
        let timeout = if member.beat == 0 { FIRST_RENEWAL_TIMEOUT } else { FAILURE_TIMEOUT };
        let is_safe = silence >= lease::stated_length(&member.report);
        let is_wise = refused || silence >= timeout;
        if member.ended || (member.incarnation != self.me && is_safe && is_wise) {
            Liveness::Dead
        } else if silence >= SUSPECT_AFTER {
            Liveness::Suspect
        } else if member.report.stalled {
            Liveness::Stalled
        } else {
            Liveness::Alive
        }
    }

    /// A member that is not in the view has been removed, and counts as dead.
    pub fn liveness(&self, member: Incarnation) -> Liveness {
        self.heartbeats.get(&member).map_or(Liveness::Dead, |heartbeat| heartbeat.liveness)
    }

    /// Whether the member should be revoked, or has been.
    pub fn is_dead(&self, member: Incarnation) -> bool {
        self.liveness(member) == Liveness::Dead
    }

    /// Whether the member can no longer be answering reads, unless it has renewed since the last view.
    pub fn has_lease_expired(&self, member: &Member) -> bool {
        member.ended || self.heartbeats[&member.incarnation].silence >= lease::stated_length(&member.report)
    }

    /// The coordinator is the oldest member that is not dead. It revokes the dead, and decides where shards go.
    ///
    /// There is no election. Two members may briefly both think that they coordinate, which does no harm: the
    /// store checks each revocation and each change of owner.
    pub fn coordinator(&self) -> Option<Incarnation> {
        self.heartbeats.keys().copied().find(|&member| !self.is_dead(member))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Report;

    /// After how many milliseconds member 2 finds member 1 dead, whose beat stands still. None if not in a minute.
    fn detection(beat: i64, lease_millis: Option<u64>, refused: bool, observer_renews: bool) -> Option<u64> {
        let [silent, me] = [1, 2].map(Incarnation);
        let report = Report { lease_millis, ..Report::default() };
        let silent_member = Member { incarnation: silent, beat, report, ..Member::default() };
        let peers = BTreeMap::from([(silent, PeerSignals { refused, ..PeerSignals::default() })]);
        let mut detector = FailureDetector::new(me);
        (0..60_000).step_by(100).find(|&millis| {
            let beat = if observer_renews { millis as i64 } else { 1 };
            let members = vec![silent_member.clone(), Member { incarnation: me, beat, ..Member::default() }];
            detector.observe(Duration::from_millis(millis), &View { members, ..View::default() }, &peers);
            assert_eq!(detector.coordinator(), Some(if detector.is_dead(silent) { me } else { silent }));
            detector.is_dead(silent)
        })
    }

    #[test]
    fn a_refused_connection_shortens_the_wait_but_never_the_lease() {
        assert_eq!(detection(7, Some(500), false, true), Some(2500));
        assert_eq!(detection(7, Some(500), true, true), Some(500));
        assert_eq!(detection(7, None, true, true), Some(2500), "release 0.1 states no lease");
        assert_eq!(detection(7, Some(4000), false, true), Some(4000), "a later release may state a longer one");
    }

    #[test]
    fn a_first_renewal_may_take_longer() {
        assert_eq!(detection(0, None, false, true), Some(10_000));
    }

    #[test]
    fn an_observer_that_cannot_renew_blames_nobody() {
        assert_eq!(detection(7, Some(500), false, false), None);
    }
}
