//! What this member makes of its peer links and of gossip.
//!
//! Only the link decides, since requests travel on it. Gossip is the second opinion: when it has lost
//! a peer too, the verdict comes quickly; when it has not, the peer may only be busy, and gets longer.

use std::collections::BTreeMap;
use std::time::Duration;

use super::lease::{Uptime, Vigil};
use crate::store::Incarnation;

const PATIENCE: Duration = Duration::from_millis(1500);
const PATIENCE_WHILE_GOSSIP_HEARS: Duration = Duration::from_millis(3500);
/// A cut stays reported until the link has worked this long. Each relapse doubles it, so that a
/// flapping link does not make shards bounce.
const FIRST_PROBATION: Duration = Duration::from_secs(5);
const LONGEST_PROBATION: Duration = Duration::from_secs(60);

/// What is known of a peer at one look.
#[derive(Clone, Copy, Debug)]
pub struct Signs {
    pub member: Incarnation,
    /// Something came over the link since the last look.
    pub link: bool,
    pub gossip: bool,
    pub renewing: bool,
}

#[derive(Default)]
struct Peer {
    silence: Duration,
    /// The part of the silence in which it kept renewing. The dead are not cut off; they are dead.
    live_silence: Duration,
    unreachable: bool,
    relapses: u32,
    /// How long the link has worked since it was last cut.
    healthy: Duration,
}

impl Peer {
    fn probation(&self) -> Duration {
        let doublings = self.relapses.checked_sub(1).map(|doublings| 1 << doublings.min(8));
        doublings.map_or(Duration::ZERO, |factor| (FIRST_PROBATION * factor).min(LONGEST_PROBATION))
    }

    fn observe(&mut self, signs: Signs, watched: Duration) {
        if signs.link {
            (self.silence, self.live_silence) = (Duration::ZERO, Duration::ZERO);
        } else {
            self.silence += watched;
            self.live_silence += if signs.renewing { watched } else { Duration::ZERO };
        }
        let patience = if signs.gossip { PATIENCE_WHILE_GOSSIP_HEARS } else { PATIENCE };
        self.unreachable = self.silence >= patience || (self.unreachable && !signs.link);
        let on_probation = self.healthy < self.probation();
        if self.live_silence >= if on_probation { PATIENCE } else { patience } {
            self.relapses += u32::from(self.relapses == 0 || !self.healthy.is_zero());
            self.healthy = Duration::ZERO;
        } else {
            self.healthy += watched;
            if self.healthy > 2 * LONGEST_PROBATION {
                self.relapses = 0;
            }
        }
    }
}

#[derive(Default)]
pub struct Reachability {
    vigil: Vigil,
    peers: BTreeMap<Incarnation, Peer>,
}

impl Reachability {
    pub fn observe(&mut self, now: Uptime, signs: impl IntoIterator<Item = Signs>) {
        let (watched, mut before) = (self.vigil.look(now), std::mem::take(&mut self.peers));
        for signs in signs {
            let peer = self.peers.entry(signs.member).or_insert(before.remove(&signs.member).unwrap_or_default());
            peer.observe(signs, watched);
        }
    }

    pub fn is_unreachable(&self, member: Incarnation) -> bool {
        self.peers.get(&member).is_some_and(|peer| peer.unreachable)
    }

    /// For this member's report to the coordinator.
    pub fn cut_off_from(&self) -> Vec<Incarnation> {
        self.peers.iter().filter(|(_, peer)| peer.healthy < peer.probation()).map(|(member, _)| *member).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays phases of (tenths of a second, link, gossip, renewing); tells whether each ends with a cut reported.
    fn play(phases: &[(u64, bool, bool, bool)]) -> Vec<bool> {
        let (mut reachability, mut now) = (Reachability::default(), Duration::ZERO);
        let phase = |&(tenths, link, gossip, renewing): &(u64, bool, bool, bool)| {
            for _ in 0..tenths {
                now += Duration::from_millis(100);
                reachability.observe(now, [Signs { member: Incarnation(2), link, gossip, renewing }]);
            }
            !reachability.cut_off_from().is_empty()
        };
        phases.iter().map(phase).collect()
    }

    #[test]
    fn gossip_alone_decides_nothing_but_hastens_the_verdict() {
        assert_eq!(play(&[(100, true, false, true)]), [false]);
        assert_eq!(play(&[(20, false, false, true)]), [true]);
        assert_eq!(play(&[(20, false, true, true), (20, false, true, true)]), [false, true]);
    }

    #[test]
    fn a_member_that_stopped_renewing_is_not_a_partition() {
        assert_eq!(play(&[(6, false, true, true), (100, false, false, false)]), [false, false]);
    }

    #[test]
    fn a_flapping_link_must_behave_for_longer() {
        let (down, up) = (|tenths| (tenths, false, false, true), |tenths| (tenths, true, true, true));
        assert_eq!(play(&[down(20), up(45), up(10)]), [true, true, false]);
        assert_eq!(play(&[down(20), up(30), down(20), up(90), up(20)]), [true, true, true, true, false]);
    }
}
