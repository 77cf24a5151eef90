//! The two kinds of request, to an entity and to a shard, and how they cross the peer link.

use serde::{Deserialize, Serialize};

use super::entity::Wire;
use super::{Entity, Failure, ShardHost};
use crate::cluster::shard_of;
use crate::store::{Shard, blob};

/// A command, addressed to an entity.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Request<E: Entity> {
    pub entity: E::Id,
    pub command: E::Command,
}

impl<E: Entity> Clone for Request<E> {
    fn clone(&self) -> Self {
        Self { entity: self.entity.clone(), command: self.command.clone() }
    }
}

/// A question, addressed to a shard.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct ShardRequest<E: Entity> {
    pub shard: Shard,
    pub query: E::ShardQuery,
}

/// What the region needs to route either kind of request.
pub trait Message<E: Entity>: Serialize + Sync {
    type Reply: Wire;
    /// The first byte of a call on the peer link, which tells the kinds apart.
    const TAG: u8;

    /// The shard that it is for, in a cluster of `shards`.
    fn shard(&self, shards: u16) -> Shard;

    /// Has the owner carry these out. The outcomes are in the same order.
    fn deliver(
        host: &ShardHost<E>,
        messages: &[&Self],
    ) -> impl Future<Output = Vec<Result<Self::Reply, Failure>>> + Send;
}

impl<E: Entity> Message<E> for Request<E> {
    type Reply = E::Reply;
    const TAG: u8 = 0;

    fn shard(&self, shards: u16) -> Shard {
        shard_of(self.entity.as_ref().as_bytes(), shards)
    }

    fn deliver(host: &ShardHost<E>, messages: &[&Self]) -> impl Future<Output = Vec<Result<E::Reply, Failure>>> + Send {
        host.execute(messages)
    }
}

impl<E: Entity> Message<E> for ShardRequest<E> {
    type Reply = E::ShardReply;
    const TAG: u8 = 1;

    fn shard(&self, _shards: u16) -> Shard {
        self.shard
    }

    fn deliver(
        host: &ShardHost<E>,
        messages: &[&Self],
    ) -> impl Future<Output = Vec<Result<E::ShardReply, Failure>>> + Send {
        host.query_shards(messages)
    }
}

/// The bytes of a call on the peer link.
pub fn encode_call<E: Entity, M: Message<E>>(messages: &[&M]) -> Vec<u8> {
    let mut call = vec![M::TAG];
    blob::append(&mut call, messages);
    call
}

/// Carries out a call that came over the peer link, and encodes the outcomes.
pub async fn answer_call<E: Entity, M>(host: &ShardHost<E>, call: bytes::Bytes) -> Vec<u8>
where
    M: Message<E> + serde::de::DeserializeOwned,
{
    // An unreadable call gets no outcomes, which the caller takes as a failure of all.
    let messages: Vec<M> = postcard::from_bytes(&call[1..]).unwrap_or_default();
    drop(call);
    let mut reply = Vec::new();
    blob::append(&mut reply, &M::deliver(host, &messages.iter().collect::<Vec<_>>()).await);
    reply
}
