//! Detects partitions: members that are alive in the store, but that this one cannot call.
//!
//! Only the peer link decides, since requests travel on it. Gossip is a second opinion: if it has lost the peer
//! too, the link gets less time. Each member reports its broken links in the store, and the coordinator then
//! excludes the smaller side (see [`balance::losing_side`](super::balance::losing_side)).

use std::collections::BTreeMap;
use std::time::Duration;

use super::PeerSignals;
use super::failure_detector::Liveness;
use super::stopwatch::{Stopwatch, Uptime};
use crate::store::Incarnation;

/// How long a link may be silent before it counts as cut.
const TIMEOUT: Duration = Duration::from_millis(1500);
/// The same while gossip still hears the peer, which suggests that the link is only congested.
const TIMEOUT_WHILE_GOSSIP_HEARS: Duration = Duration::from_millis(3500);
/// A cut stays reported until the link has worked this long. Each further cut doubles that, so that a flapping
/// link does not move shards back and forth.
const FIRST_BACKOFF: Duration = Duration::from_secs(5);
/// The limit of that doubling. A link that works for twice as long starts afresh.
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

/// The history of the link to one other member.
#[derive(Default)]
struct LinkHealth {
    /// How long nothing has come over it.
    silence: Duration,
    /// The part of that silence in which the peer was alive. A dead or stalled peer is no sign of a partition.
    silence_while_alive: Duration,
    /// It timed out, for whatever reason, and nothing has come since.
    unreachable: bool,
    /// How often it has been cut lately.
    cuts: u32,
    /// How long ago it was last cut.
    since_cut: Duration,
}

impl LinkHealth {
    /// Whether it is cut, or has not yet worked for long enough since.
    fn is_reported(&self) -> bool {
        let factor = self.cuts.checked_sub(1).map(|doublings| 1 << doublings.min(8));
        factor.is_some_and(|factor| self.since_cut < (FIRST_BACKOFF * factor).min(LONGEST_BACKOFF))
    }

    fn observe(&mut self, signals: PeerSignals, liveness: Liveness, elapsed: Duration) {
        self.silence = if signals.heard_on_link { Duration::ZERO } else { self.silence + elapsed };
        self.silence_while_alive = match liveness {
            _ if signals.heard_on_link => Duration::ZERO,
            Liveness::Alive => self.silence_while_alive + elapsed,
            // A stall is reported only after a while, so it also explains the silence just before.
            Liveness::Stalled => self.silence_while_alive.saturating_sub(elapsed),
            Liveness::Suspect | Liveness::Dead => self.silence_while_alive,
        };
        let timeout = if signals.heard_by_gossip { TIMEOUT_WHILE_GOSSIP_HEARS } else { TIMEOUT };
        self.unreachable = self.silence >= timeout || (self.unreachable && !signals.heard_on_link);
        // A link that was cut a moment ago gets no extra time from gossip.
        if self.silence_while_alive >= if self.is_reported() { TIMEOUT } else { timeout } {
            let is_new_cut = self.cuts == 0 || !self.since_cut.is_zero();
            self.cuts += u32::from(is_new_cut);
            self.since_cut = Duration::ZERO;
        } else {
            self.since_cut += elapsed;
            if self.since_cut > 2 * LONGEST_BACKOFF {
                self.cuts = 0;
            }
        }
    }
}

/// One member's judgement of its links to all the others.
#[derive(Default)]
pub struct Reachability {
    /// Times the silences.
    stopwatch: Stopwatch,
    /// By the member at the other end.
    links: BTreeMap<Incarnation, LinkHealth>,
}

impl Reachability {
    /// Takes in what has been heard since the last call. Members that are not among `peers` are forgotten.
    pub fn observe(
        &mut self,
        now: Uptime,
        peers: &BTreeMap<Incarnation, PeerSignals>,
        liveness: impl Fn(Incarnation) -> Liveness,
    ) {
        let elapsed = self.stopwatch.lap(now);
        self.links.retain(|member, _| peers.contains_key(member));
        for (&member, &signals) in peers {
            self.links.entry(member).or_default().observe(signals, liveness(member), elapsed);
        }
    }

    /// Whether the link to `member` is down now. This is only shown to people.
    pub fn is_unreachable(&self, member: Incarnation) -> bool {
        self.links.get(&member).is_some_and(|link| link.unreachable)
    }

    /// The members to report to the coordinator as cut off from this one.
    pub fn cut_off_from(&self) -> Vec<Incarnation> {
        self.links.iter().filter(|(_, link)| link.is_reported()).map(|(member, _)| *member).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Liveness::{Alive, Stalled, Suspect};
    use super::*;

    /// Plays phases of (tenths of a second, link, gossip, liveness); tells whether each ends with a cut reported.
    fn play(phases: &[(u64, bool, bool, Liveness)]) -> Vec<bool> {
        let (mut reachability, mut now) = (Reachability::default(), Duration::ZERO);
        let phase = |&(tenths, heard_on_link, heard_by_gossip, liveness): &(u64, bool, bool, Liveness)| {
            let signals = PeerSignals { heard_on_link, heard_by_gossip, refused: false };
            for _ in 0..tenths {
                now += Duration::from_millis(100);
                reachability.observe(now, &[(Incarnation(2), signals)].into(), |_| liveness);
            }
            !reachability.cut_off_from().is_empty()
        };
        phases.iter().map(phase).collect()
    }

    #[test]
    fn gossip_alone_decides_nothing_but_shortens_the_timeout() {
        assert_eq!(play(&[(100, true, false, Alive)]), [false]);
        assert_eq!(play(&[(20, false, false, Alive)]), [true]);
        assert_eq!(play(&[(20, false, true, Alive), (20, false, true, Alive)]), [false, true]);
    }

    #[test]
    fn a_member_that_stopped_renewing_or_is_stalled_is_not_a_partition() {
        assert_eq!(play(&[(6, false, true, Alive), (100, false, false, Suspect)]), [false, false]);
        let silent = |tenths, liveness| (tenths, false, false, liveness);
        assert_eq!(play(&[silent(10, Alive), silent(30, Stalled), silent(10, Alive)]), [false; 3]);
    }

    #[test]
    fn a_flapping_link_must_work_for_longer() {
        let (down, up) = (|tenths| (tenths, false, false, Alive), |tenths| (tenths, true, true, Alive));
        assert_eq!(play(&[down(20), up(45), up(10)]), [true, true, false]);
        assert_eq!(play(&[down(20), up(30), down(20), up(90), up(20)]), [true, true, true, true, false]);
    }
}
