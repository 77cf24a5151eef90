//! The cluster as one node sees it, for people: the log, the API and the dashboard. No shard moves because of it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::Serialize;

use crate::store::{Incarnation, Member, View};

/// How a member is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// Working normally.
    Up,
    /// Handing its shards over before it stops.
    Leaving,
    /// It seems dead, or this node cannot call it.
    Unreachable,
    /// On the losing side of a partition. It gets no shards until that heals.
    #[serde(rename = "aside")]
    Excluded,
}

impl Status {
    /// Every status, for the metrics.
    pub const ALL: [Status; 4] = [Self::Up, Self::Leaving, Self::Unreachable, Self::Excluded];

    /// Its name in the API and the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Leaving => "leaving",
            Self::Unreachable => "unreachable",
            Self::Excluded => "aside",
        }
    }
}

/// One member of the cluster.
#[derive(Clone, Debug, PartialEq, Serialize, utoipa::ToSchema)]
#[schema(as = Member)]
pub struct MemberState {
    /// A node gets a new, higher number each time it joins.
    #[schema(value_type = i64)]
    pub incarnation: Incarnation,
    /// The host and port that other members call it on.
    pub address: String,
    /// The URL of its HTTP API.
    pub http: String,
    /// How it is doing, as the node that answered sees it.
    pub status: Status,
    /// The shards that it owns.
    pub shards: Vec<u16>,
    /// It has said that it is leaving, so its removal is not a failure.
    #[serde(skip)]
    leaving: bool,
}

/// The members and their shards.
#[derive(Clone, Debug, Default, PartialEq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Cluster)]
pub struct ClusterState {
    /// The address of the node that answered.
    pub node: String,
    /// The address of the member that decides where shards go: the oldest that is alive.
    pub coordinator: Option<String>,
    /// The number of shards, which is fixed when the store is created.
    pub shard_count: usize,
    /// Oldest first.
    pub members: Vec<MemberState>,
    /// This node's incarnation.
    #[serde(skip)]
    me: Incarnation,
    /// Whether this node is the coordinator.
    #[serde(skip)]
    is_coordinator: bool,
    /// Each shard's owner and its address. A shard between owners keeps its last one here, so that a release
    /// and the acquisition after it make one [`ClusterEvent::Moved`].
    #[serde(skip)]
    last_owners: Vec<Option<(Incarnation, String)>>,
}

/// A difference between two [`ClusterState`]s. `address` is that of the member concerned.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum ClusterEvent {
    /// A member has joined.
    Joined { address: String },
    /// It has begun to hand its shards over.
    Leaving { address: String },
    /// It has finished, and is gone.
    Left { address: String },
    /// It seems dead, or this node cannot call it.
    Unreachable { address: String },
    /// It works normally again.
    Reachable { address: String },
    /// It is on the losing side of a partition.
    #[serde(rename = "aside")]
    Excluded { address: String },
    /// It was revoked.
    Down { address: String },
    /// It has become the coordinator.
    Coordinator { address: String },
    /// `shards` are now owned by the member at `to`. `from` is None if they had no known owner before.
    Moved { from: Option<String>, to: String, shards: Vec<u16> },
}

impl ClusterState {
    /// This node, unless it is between two sessions.
    pub fn me(&self) -> Option<&MemberState> {
        self.member(self.me)
    }

    /// Whether this node is the coordinator.
    pub fn is_coordinator(&self) -> bool {
        self.is_coordinator
    }

    fn member(&self, incarnation: Incarnation) -> Option<&MemberState> {
        self.members.iter().find(|member| member.incarnation == incarnation)
    }

    /// The state that follows this one, as member `me` at address `node` sees `view`.
    pub(super) fn next(
        &self,
        me: Incarnation,
        node: &str,
        view: &View,
        coordinator: Option<Incarnation>,
        unreachable: &BTreeSet<Incarnation>,
    ) -> Self {
        let member_state = |member: &Member| MemberState {
            incarnation: member.incarnation,
            address: member.address.clone(),
            http: member.http.clone(),
            status: match member {
                _ if unreachable.contains(&member.incarnation) => Status::Unreachable,
                _ if member.report.leaving => Status::Leaving,
                _ if member.excluded => Status::Excluded,
                _ => Status::Up,
            },
            shards: view.owned_by(member.incarnation).map(|shard| shard.0).collect(),
            leaving: member.report.leaving,
        };
        let last_owners = view.placements().map(|(shard, placement)| {
            let owner = placement.owner.and_then(|owner| view.member(owner));
            let owner = owner.map(|owner| (owner.incarnation, owner.address.clone()));
            owner.or_else(|| self.last_owners.get(shard.index()).cloned().flatten())
        });
        Self {
            node: node.to_owned(),
            coordinator: coordinator.and_then(|member| view.member(member)).map(|member| member.address.clone()),
            shard_count: view.shards.len(),
            members: view.members.iter().map(member_state).collect(),
            me,
            is_coordinator: coordinator == Some(me),
            last_owners: last_owners.collect(),
        }
    }

    /// What has happened between `before` and this state.
    pub(super) fn events_since(&self, before: &Self) -> Vec<ClusterEvent> {
        let mut events = Vec::new();
        for gone in before.members.iter().filter(|member| self.member(member.incarnation).is_none()) {
            let address = gone.address.clone();
            if gone.leaving {
                events.push(ClusterEvent::Left { address });
                continue;
            }
            // Another member may detect a death and revoke the dead member between two of our views.
            if gone.status != Status::Unreachable && gone.incarnation != before.me {
                events.push(ClusterEvent::Unreachable { address: address.clone() });
            }
            events.push(ClusterEvent::Down { address });
        }
        for member in &self.members {
            let address = member.address.clone();
            events.push(match (before.member(member.incarnation).map(|member| member.status), member.status) {
                (Some(was), is) if was == is => continue,
                (_, Status::Unreachable) => ClusterEvent::Unreachable { address },
                (_, Status::Leaving) => ClusterEvent::Leaving { address },
                (_, Status::Excluded) => ClusterEvent::Excluded { address },
                (None, Status::Up) => ClusterEvent::Joined { address },
                (Some(_), Status::Up) => ClusterEvent::Reachable { address },
            });
        }
        if self.coordinator != before.coordinator {
            events.extend(self.coordinator.clone().map(|address| ClusterEvent::Coordinator { address }));
        }
        let mut moves = BTreeMap::<_, Vec<u16>>::new();
        for ((shard, was), is) in
            (0..).zip(&before.last_owners).zip(&self.last_owners).filter(|((_, was), is)| was != is)
        {
            if let Some((_, to)) = is {
                moves.entry((was.as_ref().map(|(_, from)| from.clone()), to.clone())).or_default().push(shard);
            }
        }
        events.extend(moves.into_iter().map(|((from, to), shards)| ClusterEvent::Moved { from, to, shards }));
        events
    }
}

impl fmt::Display for ClusterEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Joined { address } => write!(f, "Member {address} is Up"),
            Self::Leaving { address } => write!(f, "Member {address} is Leaving"),
            Self::Left { address } => write!(f, "Member {address} is Removed: it left"),
            Self::Unreachable { address } => write!(f, "Member {address} is unreachable"),
            Self::Reachable { address } => write!(f, "Member {address} is Up again"),
            Self::Excluded { address } => write!(f, "Member {address} stands aside: it is cut off from the others"),
            Self::Down { address } => write!(f, "Member {address} is Down"),
            Self::Coordinator { address } => write!(f, "The coordinator is {address}"),
            Self::Moved { from, to, shards } => {
                write!(f, "{} shard{} ", shards.len(), if shards.len() == 1 { "" } else { "s" })?;
                match from {
                    Some(from) => write!(f, "moved from {from} to {to}"),
                    None => write!(f, "placed on {to}"),
                }
            }
        }
    }
}
