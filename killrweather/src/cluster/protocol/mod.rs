//! Every decision that a member makes, with no I/O, no clock and no randomness.
//!
//! A member reads a [`View`] of the store about ten times a second and passes it to [`Protocol::step`],
//! which returns what to do next. The reconciler does that for a real node, and the simulation for a
//! simulated one, so both run the code in this module.
//!
//! | module | the question that it answers |
//! |---|---|
//! | [`lease`] | May this member still answer a read from memory? |
//! | [`fencing`] | Did this member's commit happen, and may it go on? |
//! | [`failure_detector`] | Which members are dead, and who is the coordinator? |
//! | [`ownership`] | Which shards should this member acquire, load, unload or release? |
//! | [`balance`] | Where should each shard be, and who loses in a partition? |
//! | [`reachability`] | Which live members can this one not call? |

pub mod balance;
pub mod failure_detector;
pub mod fencing;
pub mod lease;
pub mod ownership;
pub mod reachability;
pub mod stopwatch;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use self::failure_detector::FailureDetector;
use self::ownership::{Action, Ownership, ShardStatus};
use self::reachability::Reachability;
use self::stopwatch::Uptime;
use crate::store::{Activity, Incarnation, Report, View};

/// How long the store may be out of reach before a member ends its session and joins again.
pub const STORE_TIMEOUT: Duration = Duration::from_secs(15);
/// The pause after a failed join or action, before it is tried again.
pub const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// What a member knows first hand, as opposed to what it reads in the store.
pub struct Observations {
    /// What its host is doing with each shard, in shard order.
    pub shards: Vec<ShardStatus>,
    /// What the network says of each other member.
    pub peers: BTreeMap<Incarnation, PeerSignals>,
    /// Whether the node has been told to stop.
    pub leaving: bool,
    /// Figures for the dashboard, which are passed on in the report.
    pub activity: Activity,
}

/// What the network says of one other member.
#[derive(Clone, Copy, Debug, Default)]
pub struct PeerSignals {
    /// Something came from it over the peer link since the last step.
    pub heard_on_link: bool,
    /// Gossip counts it as alive.
    pub heard_by_gossip: bool,
    /// Its port has refused a connection, or another incarnation answered there. Its process has probably ended.
    pub refused: bool,
}

/// The result of one [`Protocol::step`].
pub struct Step {
    /// What to do, in this order.
    pub actions: Vec<Action>,
    /// What to tell the other members with the next renewal of the lease.
    pub report: Report,
    /// Who coordinates, as far as this member can tell.
    pub coordinator: Option<Incarnation>,
    /// The members that seem dead, or that the peer link does not reach.
    pub unreachable: BTreeSet<Incarnation>,
}

impl Step {
    /// Whether the actions change the store. The next view is then worth reading at once.
    pub fn changes_store(&self) -> bool {
        self.actions.iter().any(|action| matches!(action, Action::Commit(_) | Action::Revoke { .. }))
    }
}

/// What one member remembers between steps. It is only timings: all else is in the store.
pub struct Protocol {
    /// Times the other members' renewals.
    detector: FailureDetector,
    /// Times the peer links.
    reachability: Reachability,
    /// Decides about shards.
    ownership: Ownership,
}

impl Protocol {
    /// For a member that has just joined as `me`.
    pub fn new(me: Incarnation) -> Self {
        Self {
            detector: FailureDetector::new(me),
            reachability: Reachability::default(),
            ownership: Ownership::new(me),
        }
    }

    /// Decides what to do about `view`.
    ///
    /// Read `now` after the view has arrived, so that no lease is timed from too early. Finish each action on
    /// the store, or see it fail, before reading the next view.
    pub fn step(&mut self, now: Uptime, view: &View, observed: &Observations) -> Step {
        self.detector.observe(now, view, &observed.peers);
        self.reachability.observe(now, &observed.peers, |member| self.detector.liveness(member));
        let members = view.members.iter().map(|member| member.incarnation);
        Step {
            actions: self.ownership.step(now, view, &self.detector, &observed.shards),
            report: Report {
                leaving: observed.leaving,
                cut_off_from: self.reachability.cut_off_from(),
                activity: observed.activity,
                ..Report::default()
            },
            coordinator: self.detector.coordinator(),
            unreachable: members
                .filter(|&member| self.detector.is_dead(member) || self.reachability.is_unreachable(member))
                .collect(),
        }
    }
}
