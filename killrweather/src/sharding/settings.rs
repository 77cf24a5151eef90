//! Small values that the whole cluster shares, such as how far a consumer of a shard has got.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Entity, Failure, LocalShards};
use crate::store::blob::SETTING;
use crate::store::{Op, Shard, Store};

pub async fn read_setting<T: DeserializeOwned>(store: &dyn Store, key: &str) -> Result<Option<T>, Failure> {
    let value = store.setting(key).await?.map(|blob| SETTING.decode(&blob));
    let remedy = "delete its row from the table `settings`";
    Ok(value.transpose().map_err(|error| error.about(format_args!("the setting {key}"), remedy))?)
}

impl<E: Entity> LocalShards<E> {
    /// Saves a setting with the next group commit; with `owning`, only while this node serves that shard.
    pub async fn put_setting(&self, owning: Option<Shard>, key: &str, value: &impl Serialize) -> Result<(), Failure> {
        self.commit(owning, vec![Op::PutSetting { key: key.to_owned(), value: SETTING.encode(value) }]).await
    }

    /// Adds operations to the next group commit; with `owning`, only while this node serves that shard.
    pub async fn commit(&self, owning: Option<Shard>, ops: Vec<Op>) -> Result<(), Failure> {
        self.journal.admit()?;
        let ticket = match owning {
            Some(shard) => {
                let mut slot = self.lock(shard).await;
                self.journal.append_ops(self.serving(&mut slot)?.log.generation, ops)
            }
            None => self.journal.append_ops(self.journal.generation(), ops),
        };
        ticket?.durable().await
    }
}
