//! What sharding needs to know of the things that it spreads over the cluster.

use std::fmt::Display;
use std::hash::Hash;
use std::str::FromStr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Context, Entry, Failure, LocalShards, Preparation};
use crate::store::{ChunkSpan, Op, Position, Shard, Store};

/// Anything that crosses the peer link or goes into the log.
pub trait Wire: Serialize + DeserializeOwned + Clone + Send + Sync + 'static {}

impl<T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> Wire for T {}

/// State that has an id, lives on one node at a time, and is rebuilt from its snapshot and its later events.
pub trait Entity: Sized + Send + Sync + 'static {
    /// Its text decides the shard, and is the entity's key in the store.
    type Id: Wire + Ord + Hash + AsRef<str> + FromStr + Display;
    /// A command may arrive twice, since the region sends it again when no answer comes. It must take effect once.
    type Command: Wire;
    type Reply: Wire;
    type Event: Event;
    /// A question for a whole shard, not for one entity.
    type ShardQuery: Wire;
    type ShardReply: Wire;
    /// The little that such questions need of each entity. It stays in memory when the entity does not.
    type Digest: Send + Sync + 'static;
    /// What all the entities of one node share, such as a cache.
    type Shared: Send + Sync + 'static;

    /// An entity that nothing has happened to.
    fn new(id: Self::Id) -> Self;

    /// The entity that [`Self::snapshot`] saved, and the position that it was given.
    fn from_snapshot(id: Self::Id, snapshot: &[u8]) -> Result<(Self, Position), Failure>;

    /// Carries out a command while the shard is locked. To change anything, it calls [`Context::persist`].
    ///
    /// The future can be dropped at any `await`, so there must be none between changing state and persisting that change.
    fn handle(
        &mut self,
        command: &Self::Command,
        context: &mut Context<'_, Self>,
    ) -> impl Future<Output = Result<Handled<Self::Reply>, Failure>> + Send;

    /// During recovery, makes the change that an event stands for.
    fn replay(&mut self, entry: &Entry<Self>, store: &dyn Store) -> impl Future<Output = Result<(), Failure>> + Send;

    /// The operations that save its state, which holds its events up to `position`. `chunks` are those that
    /// [`Self::prepare_snapshot`] asked for. None if it cannot be saved: its events then stay in the log.
    fn snapshot(&mut self, position: Position, chunks: Vec<(ChunkSpan, Vec<Vec<u8>>)>) -> Option<Vec<Op>>;

    /// None if the entity does not exist.
    fn digest(&self) -> Option<Self::Digest>;

    /// Answers for a shard, through [`LocalShards::read_digests`] and its like. No lock is held, and the host holds
    /// the reply back until all that it shows is durable.
    fn answer_for_shard(
        shards: Arc<LocalShards<Self>>,
        shard: Shard,
        query: Self::ShardQuery,
    ) -> impl Future<Output = Result<Self::ShardReply, Failure>> + Send + 'static;

    /// The memory that it holds besides its own struct.
    fn heap_bytes(&self) -> usize {
        0
    }

    /// Frees memory that it can read from the store again. It is called when the cache is full.
    fn shed(&mut self) {}

    /// For an entity that keeps chunks: says which of them its next snapshot wants to merge, and how much work it is.
    fn prepare_snapshot(&mut self, _preparation: &mut Preparation) {}
}

/// Something that has happened to an entity. Events are a stored format.
pub trait Event: Wire {
    /// The version of the log rows that hold these events. Raise it when an older release could not read one.
    const LOG_VERSION: u8;

    /// How many of the shard's positions it takes: more than one for a batch. An event that takes none is hidden from
    /// those who follow the log, and may be replayed onto a snapshot that already holds it.
    fn positions(&self) -> i64 {
        1
    }

    /// How many items it adds to the node's count of what it has stored.
    fn items_stored(&self) -> u64 {
        1
    }
}

/// What an entity makes of a command.
pub enum Handled<Reply> {
    Reply(Reply),
    /// A query that has copied what it needs, and goes on after the shard's lock is released.
    Scan(BoxFuture<'static, Result<Reply, Failure>>),
}
