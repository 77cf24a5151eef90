//! A station, wherever it lives.

use std::sync::Arc;

use super::{Command, Failure, Outcome, Overall, Page, Region, Reply, Request, Summary};
use crate::store::Position;
use crate::store::format::Profile;
use crate::weather::{Reading, StationId, TimeRange};

pub struct StationHandle<'a> {
    region: &'a Arc<Region>,
    id: StationId,
}

impl<'a> StationHandle<'a> {
    pub(super) fn new(region: &'a Arc<Region>, id: StationId) -> Self {
        Self { region, id }
    }

    /// Sends a command and does not wait. It may be lost, and nobody is told.
    pub fn tell(self, command: Command) {
        self.region.tell(Request { station: self.id, command });
    }

    /// Sends a command, and waits up to [`super::ASK_TIMEOUT`] for its answer.
    pub async fn ask<A: Answer>(self, command: Command) -> Result<A, Failure> {
        let outcomes = self.region.ask_all(&[Request { station: self.id, command }]).await;
        A::from_outcome(outcomes.into_iter().next().expect("an outcome for each request"))
    }
}

/// What a kind of [`Reply`] holds.
pub trait Answer: Sized {
    fn from_reply(reply: Reply) -> Option<Self>;

    fn from_outcome(outcome: Outcome) -> Result<Self, Failure> {
        let mismatch =
            || Failure::Unavailable("the owner answered another question: run one release everywhere".into());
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
    Position: Reply::Position(position) => position,
}
