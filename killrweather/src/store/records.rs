//! What goes into a store and comes out of it.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

/// How many shards a new store has, unless told otherwise.
pub const DEFAULT_SHARDS: u16 = 100;
/// Every node reads every shard's owner several times a second, which limits their number.
pub const MAX_SHARDS: u16 = 4096;
/// The most rows that one read of the log returns.
pub const MAX_LOG_PAGE_ROWS: usize = 1000;
/// The most chunks that are returned for one [`ChunkSpan`].
pub const MAX_SPAN_CHUNKS: i64 = 256;

/// An entity's id as the store sees it: printable ASCII, compared by bytes.
pub type EntityKey = SmolStr;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// A group of entities that have one owner and move together.
    Shard(u16)
}
number! {
    /// One start of one node. Lower is older.
    Incarnation(i64)
}
number! {
    /// A count of a shard's events. Its first event has position 1.
    Position(i64)
}
number! {
    /// Rises with each commit of a member. A shard's new owner starts above all earlier ones, so these
    /// also put each shard's log rows in order, whoever wrote them.
    CommitNumber(i64)
}

impl Shard {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// What makes a store one cluster's. It is fixed when the store is created.
#[derive(Clone)]
pub struct Identity {
    pub cluster_id: String,
    pub shards: u16,
    /// Proves to a peer that a node can read this store.
    pub secret: Vec<u8>,
}

impl Identity {
    pub(super) fn generate(shards: Option<u16>) -> Self {
        Self {
            cluster_id: format!("{:016x}", rand::random::<u64>()),
            shards: shards.unwrap_or(DEFAULT_SHARDS),
            secret: rand::random::<[u8; 32]>().to_vec(),
        }
    }
}

/// What a member says of itself with each renewal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub leaving: bool,
    /// Members whose peer link does not work, or did not lately.
    pub cut_off_from: Vec<Incarnation>,
    pub activity: Activity,
    /// How long after this renewal others must wait before they revoke the member. Release 0.1 states none.
    pub lease_millis: Option<u64>,
    /// Its async workers have not run for a moment, so its silence on the peer link is no partition.
    pub stalled: bool,
}

/// How busy a member is, for people to look at. No decision depends on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activity {
    /// Items stored since the node started.
    pub stored: u64,
    /// Entities in memory.
    pub active: usize,
}

impl Report {
    /// JSON, so that members of different releases can read each other's.
    pub(super) fn to_text(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    pub(super) fn from_text(text: &str) -> Self {
        serde_json::from_str(text).unwrap_or_default()
    }
}

/// One start of one node, as the store has it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    pub incarnation: Incarnation,
    pub address: String,
    pub http: String,
    /// On the losing side of a partition.
    pub excluded: bool,
    /// Rises with each renewal.
    pub beat: i64,
    /// The lease was expired, or the store knows that the member's process has ended.
    pub ended: bool,
    pub report: Report,
}

/// Who owns a shard, and who should.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    pub owner: Option<Incarnation>,
    /// Where the coordinator wants it.
    pub target: Option<Incarnation>,
}

/// The members and the shards' owners at one instant. Every decision of the cluster starts from one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// Oldest first.
    pub members: Vec<Member>,
    /// By shard.
    pub shards: Vec<Placement>,
    /// The store's clock, in epoch milliseconds.
    pub clock: i64,
}

impl View {
    pub fn member(&self, incarnation: Incarnation) -> Option<&Member> {
        self.members.iter().find(|member| member.incarnation == incarnation)
    }

    pub fn placements(&self) -> impl Iterator<Item = (Shard, Placement)> {
        (0..).map(Shard).zip(self.shards.iter().copied())
    }

    pub fn owned_by(&self, member: Incarnation) -> impl Iterator<Item = Shard> {
        self.placements().filter(move |(_, placement)| placement.owner == Some(member)).map(|(shard, _)| shard)
    }
}

/// The condition of a commit: the member has not been removed, and its last commit was `expected`. The commit then
/// becomes number `next`. This is what keeps a node that has lost its shards, and does not know it yet, from writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fence {
    pub member: Incarnation,
    pub expected: CommitNumber,
    pub next: CommitNumber,
}

/// Names a chunk. An entity has numbered series of them, each ordered by `first`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChunkKey {
    pub entity: EntityKey,
    pub series: u32,
    pub first: i64,
}

/// The chunks of one series that start within a range.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChunkSpan {
    pub entity: EntityKey,
    pub series: u32,
    pub starts: RangeInclusive<i64>,
}

/// One step of a commit. "The member" is the one that commits.
#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    /// The commit's log row, keyed by the member and the new commit number. At most one in a commit.
    Append(Vec<u8>),
    /// Adds an entity to the list, or changes the lower-case name that it is searched by.
    ListEntity {
        entity: EntityKey,
        search_name: String,
    },
    /// Replaces an entity's snapshot, and lists the entity.
    PutSnapshot {
        entity: EntityKey,
        snapshot: Vec<u8>,
    },
    /// Removes it from the list, with its snapshot and chunks.
    DropEntity(EntityKey),
    /// Adds or replaces a chunk. Its summary can be read without its body.
    PutChunk {
        key: ChunkKey,
        summary: Vec<u8>,
        body: Vec<u8>,
    },
    DropChunk(ChunkKey),
    /// The shard's events up to `position` are in snapshots; recovery now replays the member's log after `after`.
    Checkpoint {
        shard: Shard,
        position: Position,
        after: CommitNumber,
    },
    PutSetting {
        key: String,
        value: Vec<u8>,
    },
    /// Has no effect if the target has been removed.
    Target {
        shard: Shard,
        target: Option<Incarnation>,
    },
    /// If the shard has no owner and the member is its target, makes the member its owner, and adds the
    /// member's log from here on to its replay plan, unless that names the member already.
    Acquire(Shard),
    /// If the member owns the shard, it has no owner.
    Release(Shard),
    SetExcluded {
        member: Incarnation,
        excluded: bool,
    },
    /// Shuts a member out for good, and clears it as owner and target. Another's lease must be expired first.
    Remove(Incarnation),
}

impl Op {
    /// Roughly how much memory it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.payload_bytes()
    }

    /// The size of its blobs.
    pub fn payload_bytes(&self) -> usize {
        match self {
            Self::Append(blob) | Self::PutSnapshot { snapshot: blob, .. } | Self::PutSetting { value: blob, .. } => {
                blob.len()
            }
            Self::PutChunk { summary, body, .. } => summary.len() + body.len(),
            _ => 0,
        }
    }
}

/// What a shard's next owner must replay on top of the snapshots.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReplayPlan {
    /// Events up to here are in snapshots.
    pub checkpointed: Position,
    /// Later events are in these writers' logs, after these commits.
    pub logs: Vec<(Incarnation, CommitNumber)>,
}

/// A member as the author of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Writer {
    pub incarnation: Incarnation,
    pub last_commit: CommitNumber,
    /// The last of its log rows that has been trimmed, or 0.
    pub trimmed: CommitNumber,
    /// It will write no more.
    pub removed: bool,
}

/// What one commit added to its writer's log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogRow {
    pub commit: CommitNumber,
    pub entries: Vec<u8>,
}
