//! What a simulated member consists of: the real state machines, and a model of its host.

use std::collections::BTreeMap;

use super::host::Host;
use crate::cluster::protocol::fencing::Commits;
use crate::cluster::protocol::lease::{LEASE, Lease, UNSTATED_LEASE};
use crate::cluster::protocol::stopwatch::Uptime;
use crate::cluster::protocol::{Observations, PeerSignals, Protocol, Step};
use crate::store::{Activity, Incarnation, Report, View};

/// Which release a simulated node runs. Both meet during a rolling upgrade.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Release {
    /// This one.
    Current,
    /// 0.1, which holds a long lease without stating it, and renews it even if its workers hang.
    Old,
}

/// One incarnation, in the seeded runs and in the scripts alike.
pub struct SimulatedMember {
    /// Its incarnation.
    pub me: Incarnation,
    /// The release that it behaves like.
    pub release: Release,
    /// The same code as in a real `Reconciler`.
    protocol: Protocol,
    /// The same code as in a real `Session`.
    pub lease: Lease,
    /// Likewise.
    pub commits: Commits,
    /// What the last step wants reported.
    pub report: Report,
    /// A model of what serves the shards.
    pub host: Host,
}

impl SimulatedMember {
    /// A member that has just joined a store of so many `shards`.
    pub fn new(me: Incarnation, release: Release, shards: usize) -> Self {
        let lease = Lease::new(if release == Release::Old { UNSTATED_LEASE } else { LEASE });
        let (protocol, commits, host) = (Protocol::new(me), Commits::new(me), Host::new(shards));
        Self { me, release, protocol, lease, commits, report: Report::default(), host }
    }

    /// The report to renew the lease with, unless the member withholds the renewal.
    pub fn next_renewal(&mut self, now: Uptime, workers_hang: bool) -> Option<Report> {
        if !workers_hang {
            self.lease.note_progress();
        }
        match self.release {
            Release::Current => self.lease.next_renewal(now, &self.report),
            Release::Old => Some(self.report.clone()),
        }
    }

    /// Steps the protocol. `signals` stands in for the peer links and gossip.
    pub fn step(
        &mut self,
        now: Uptime,
        view: &View,
        leaving: bool,
        signals: impl Fn(Incarnation) -> PeerSignals,
    ) -> Step {
        let others = view.members.iter().map(|member| member.incarnation).filter(|member| *member != self.me);
        let mut peers: BTreeMap<_, _> = others.map(|member| (member, signals(member))).collect();
        if self.release == Release::Old {
            peers.values_mut().for_each(|peer| peer.refused = false);
        }
        let shards = view.placements().map(|(shard, _)| self.host.status(shard)).collect();
        let step =
            self.protocol.step(now, view, &Observations { shards, peers, leaving, activity: Activity::default() });
        self.report = step.report.clone();
        step
    }
}
