//! For the tasks that follow a shard from owner to owner: how far it has got, and a place to keep how far they have.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Answer, Command, Failure, Region, Request, ShardHost};
use crate::store::format::{self, Kind};
use crate::store::{CommitNumber, Op, Position, Shard};

/// How far a host's shards have got.
#[derive(Default)]
pub struct Heads {
    pub positions: BTreeMap<Shard, Position>,
    /// Every later event of these shards has a higher commit number, whoever writes it.
    pub commit: CommitNumber,
}

impl ShardHost {
    /// Of the shards that it serves. It returns when the events up to them are durable.
    pub async fn heads(&self) -> Result<Heads, Failure> {
        let generation = self.journal.generation();
        let mut heads = Heads { commit: self.seat.last_commit(), ..Heads::default() };
        for shard in self.served_shards() {
            if let Ok(state) = self.serving(&mut *self.lock(shard).await) {
                heads.positions.insert(shard, state.ledger.position);
            }
        }
        self.journal.append(generation, None, Vec::new())?.durable().await?;
        if self.seat.may_read() { Ok(heads) } else { Err(Failure::NO_LEASE) }
    }

    /// Saves a setting with the next group commit; with `owning`, only while it serves that shard.
    pub async fn put_setting(&self, owning: Option<Shard>, key: &str, value: &impl Serialize) -> Result<(), Failure> {
        let put = vec![Op::PutSetting { key: key.to_owned(), value: format::encode(Kind::Setting, value) }];
        self.journal.admit()?;
        let ticket = match owning {
            Some(shard) => {
                let mut slot = self.lock(shard).await;
                self.journal.append(self.serving(&mut slot)?.ledger.generation, None, put)
            }
            None => self.journal.append(self.journal.generation(), None, put),
        };
        ticket?.durable().await
    }
}

impl Region {
    pub async fn setting<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Failure> {
        let value = self.cluster().store().setting(key).await?.map(|blob| format::decode(Kind::Setting, &blob));
        let remedy = "delete its row from the table `settings`";
        Ok(value.transpose().map_err(|error| error.about(format_args!("the setting {key}"), remedy))?)
    }

    /// Of every shard, in order, from its owner.
    pub async fn positions(&self) -> Result<Vec<Position>, Failure> {
        // Requests are routed by station, so each shard is asked by some id that falls in it.
        let (mut ids, count) = (BTreeMap::new(), usize::from(self.cluster().store().identity().shards));
        for id in (0u64..).map(|number| number.to_string()) {
            ids.entry(self.cluster().shard_of(&id)).or_insert(id);
            if ids.len() == count {
                break;
            }
        }
        let ask = |id: String| Ok(Request { station: id.parse()?, command: Command::Position });
        let requests = ids.into_values().map(ask).collect::<Result<Vec<_>, Failure>>()?;
        self.ask_all(&requests).await.into_iter().map(Position::from_outcome).collect()
    }
}
