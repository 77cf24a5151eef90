//! The cluster as one node sees it, for people: the log, the API and the dashboard.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::store::{Incarnation, Member, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Up,
    /// Handing its shards over.
    Leaving,
    /// This node cannot hear it.
    Unreachable,
    /// On the losing side of a partition, with no shards until that heals.
    Aside,
}

impl Status {
    pub const ALL: [Status; 4] = [Self::Up, Self::Leaving, Self::Unreachable, Self::Aside];
}

#[derive(Clone, Debug, PartialEq, Serialize, utoipa::ToSchema)]
#[schema(as = Member)]
pub struct Entry {
    #[schema(value_type = i64)]
    pub incarnation: Incarnation,
    pub address: String,
    pub http: String,
    pub status: Status,
    pub shards: Vec<u16>,
    #[serde(skip)]
    leaving: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Cluster)]
pub struct Roster {
    /// The address of the node that answered.
    pub node: String,
    /// The address of the oldest member.
    pub coordinator: Option<String>,
    pub shard_count: usize,
    /// Oldest first.
    pub members: Vec<Entry>,
    #[serde(skip)]
    me: Incarnation,
    /// By shard, the owner or else the last one, so that a move is told as one change.
    #[serde(skip)]
    holders: Vec<Option<(Incarnation, String)>>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum Change {
    Joined {
        address: String,
    },
    Leaving {
        address: String,
    },
    Left {
        address: String,
    },
    Unreachable {
        address: String,
    },
    Reachable {
        address: String,
    },
    Aside {
        address: String,
    },
    /// It was revoked.
    Down {
        address: String,
    },
    Coordinator {
        address: String,
    },
    Moved {
        from: Option<String>,
        to: String,
        shards: Vec<u16>,
    },
}

impl Roster {
    pub fn me(&self) -> Option<&Entry> {
        self.entry(self.me)
    }

    pub fn is_coordinator(&self) -> bool {
        self.members.first().is_some_and(|oldest| oldest.incarnation == self.me)
    }

    fn entry(&self, member: Incarnation) -> Option<&Entry> {
        self.members.iter().find(|entry| entry.incarnation == member)
    }

    /// The roster that follows this one, for member `me` at `node`.
    pub(super) fn next(&self, me: Incarnation, node: &str, view: &View, unreachable: impl Fn(&Member) -> bool) -> Self {
        let entry = |member: &Member| Entry {
            incarnation: member.incarnation,
            address: member.address.clone(),
            http: member.http.clone(),
            status: match member {
                _ if member.ended || unreachable(member) => Status::Unreachable,
                _ if member.report.leaving => Status::Leaving,
                _ if member.aside => Status::Aside,
                _ => Status::Up,
            },
            shards: view.owned_by(member.incarnation).map(|shard| shard.0).collect(),
            leaving: member.report.leaving,
        };
        let holders = view.placements().map(|(shard, placement)| {
            let owner = placement.owner.and_then(|owner| view.member(owner));
            let owner = owner.map(|owner| (owner.incarnation, owner.address.clone()));
            owner.or_else(|| self.holders.get(shard.index()).cloned().flatten())
        });
        Self {
            node: node.to_owned(),
            coordinator: view.members.first().map(|oldest| oldest.address.clone()),
            shard_count: view.shards.len(),
            members: view.members.iter().map(entry).collect(),
            me,
            holders: holders.collect(),
        }
    }

    pub(super) fn changes_since(&self, before: &Roster) -> Vec<Change> {
        let mut changes = Vec::new();
        for gone in before.members.iter().filter(|entry| self.entry(entry.incarnation).is_none()) {
            let address = gone.address.clone();
            if gone.leaving {
                changes.push(Change::Left { address });
                continue;
            }
            // Another member may notice a death, and finish with it, between two of our looks.
            if gone.status != Status::Unreachable && gone.incarnation != before.me {
                changes.push(Change::Unreachable { address: address.clone() });
            }
            changes.push(Change::Down { address });
        }
        for entry in &self.members {
            let address = entry.address.clone();
            changes.push(match (before.entry(entry.incarnation).map(|entry| entry.status), entry.status) {
                (Some(was), is) if was == is => continue,
                (_, Status::Unreachable) => Change::Unreachable { address },
                (_, Status::Leaving) => Change::Leaving { address },
                (_, Status::Aside) => Change::Aside { address },
                (None, Status::Up) => Change::Joined { address },
                (Some(_), Status::Up) => Change::Reachable { address },
            });
        }
        if self.coordinator != before.coordinator {
            changes.extend(self.coordinator.clone().map(|address| Change::Coordinator { address }));
        }
        let mut moves = BTreeMap::<_, Vec<u16>>::new();
        for ((shard, was), is) in (0..).zip(&before.holders).zip(&self.holders).filter(|((_, was), is)| was != is) {
            if let Some((_, to)) = is {
                moves.entry((was.as_ref().map(|(_, from)| from.clone()), to.clone())).or_default().push(shard);
            }
        }
        changes.extend(moves.into_iter().map(|((from, to), shards)| Change::Moved { from, to, shards }));
        changes
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Joined { address } => write!(f, "Member {address} is Up"),
            Self::Leaving { address } => write!(f, "Member {address} is Leaving"),
            Self::Left { address } => write!(f, "Member {address} is Removed: it left"),
            Self::Unreachable { address } => write!(f, "Member {address} is unreachable"),
            Self::Reachable { address } => write!(f, "Member {address} is Up again"),
            Self::Aside { address } => write!(f, "Member {address} stands aside: it is cut off from the others"),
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
