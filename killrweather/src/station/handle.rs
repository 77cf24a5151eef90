//! A station, wherever it lives.

use std::sync::Arc;

use super::{Command, Outcome, Overall, Page, Profile, Region, Reply, Request, ShardQuery, ShardReply, Summary};
use crate::sharding::Failure;
use crate::store::Position;
use crate::weather::{Reading, StationId, TimeRange};

impl Region {
    pub fn station(self: &Arc<Self>, id: StationId) -> StationHandle<'_> {
        StationHandle { region: self, id }
    }

    /// How many events each shard has had, in the order of the shards.
    pub async fn positions(&self) -> Result<Vec<Position>, Failure> {
        let replies = self.ask_shards(&self.shards(), &ShardQuery::Position).await?;
        let position = |reply| if let ShardReply::Position(position) = reply { Ok(position) } else { Err(mismatch()) };
        replies.into_iter().map(position).collect()
    }
}

/// Sends commands to one station.
pub struct StationHandle<'a> {
    region: &'a Arc<Region>,
    id: StationId,
}

impl StationHandle<'_> {
    /// Sends a command and does not wait. It may be lost, and nobody is told.
    pub fn tell(self, command: Command) {
        self.region.tell(Request { entity: self.id, command });
    }

    /// Sends a command, and waits up to [`crate::sharding::ASK_TIMEOUT`] for its answer.
    pub async fn ask<A: Answer>(self, command: Command) -> Result<A, Failure> {
        let outcomes = self.region.ask_all(&[Request { entity: self.id, command }]).await;
        A::from_outcome(outcomes.into_iter().next().expect("an outcome for each request"))
    }
}

/// For a reply of another kind than the question's.
pub fn mismatch() -> Failure {
    Failure::Unavailable("the owner answered another question: run one release everywhere".into())
}

/// What a kind of [`Reply`] holds.
pub trait Answer: Sized {
    fn from_reply(reply: Reply) -> Option<Self>;

    fn from_outcome(outcome: Outcome) -> Result<Self, Failure> {
        Self::from_reply(outcome?).ok_or_else(mismatch)
    }
}

macro_rules! answers {
    ($($answer:ty: $reply:pat => $value:expr,)*) => {$(
        impl Answer for $answer {
            fn from_reply(reply: Reply) -> Option<Self> {
                if let $reply = reply { Some($value) } else { None }
            }
        }
    )*};
}

answers! {
    (): Reply::Done => (),
    u64: Reply::Deleted(count) => count,
    Option<Box<Profile>>: Reply::Profile(profile) => profile,
    Vec<Reading>: Reply::Current(readings) => readings,
    Option<Box<Overall>>: Reply::Overall(overall) => overall,
    Summary: Reply::Summary(summary) => summary,
    Page: Reply::Readings(page) => page,
    TimeRange: Reply::Range(range) => range,
    super::copies::Told: Reply::Link(told) => *told,
}
