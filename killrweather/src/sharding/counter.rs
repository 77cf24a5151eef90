//! The smallest useful entity: a counter. Read this to see what [`Entity`] asks of you. It exists only in tests.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Context, Entity, Entry, Event, Failure, Handled, LocalShards};
use crate::store::blob::Format;
use crate::store::{ChunkSpan, Op, Position, Shard, Store};

const SNAPSHOT: Format = Format { tag: b'N', version: 1 };

#[derive(Serialize, Deserialize)]
struct Counter {
    id: String,
    total: i64,
    /// The last addition of each client. A region resends a command whose answer was lost, and it must not count twice.
    last_sequence: BTreeMap<u32, u64>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Command {
    Add(Added),
    Get,
}

/// The one event. Each client numbers its additions from 1.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Added {
    client: u32,
    sequence: u64,
    amount: i64,
}

impl Event for Added {
    const LOG_VERSION: u8 = 1;
}

impl Counter {
    fn apply(&mut self, added: Added) {
        self.total += added.amount;
        self.last_sequence.insert(added.client, added.sequence);
    }
}

impl Entity for Counter {
    type Id = String;
    type Command = Command;
    /// Either command is answered with the total.
    type Reply = i64;
    type Event = Added;
    /// The one question for a shard is the sum of its counters.
    type ShardQuery = ();
    type ShardReply = i64;
    type Digest = i64;
    type Shared = ();

    fn new(id: String) -> Self {
        Self { id, total: 0, last_sequence: BTreeMap::new() }
    }

    async fn handle(&mut self, command: &Command, context: &mut Context<'_, Self>) -> Result<Handled<i64>, Failure> {
        if let Command::Add(added) = *command
            && self.last_sequence.get(&added.client).is_none_or(|last| added.sequence > *last)
        {
            context.admit_write()?;
            context.persist(added)?;
            self.apply(added);
        }
        // The host holds this reply back until the event is durable.
        Ok(Handled::Reply(self.total))
    }

    async fn replay(&mut self, entry: &Entry<Self>, _store: &dyn Store) -> Result<(), Failure> {
        self.apply(entry.event);
        Ok(())
    }

    fn snapshot(&mut self, position: Position, _chunks: Vec<(ChunkSpan, Vec<Vec<u8>>)>) -> Option<Vec<Op>> {
        Some(vec![Op::PutSnapshot { entity: self.id.as_str().into(), snapshot: SNAPSHOT.encode(&(&*self, position)) }])
    }

    fn from_snapshot(id: String, snapshot: &[u8]) -> Result<(Self, Position), Failure> {
        Ok(SNAPSHOT.decode(snapshot).map_err(|error| error.about(format!("counter {id}"), "restore a backup"))?)
    }

    fn digest(&self) -> Option<i64> {
        Some(self.total)
    }

    async fn answer_for_shard(shards: Arc<LocalShards<Self>>, shard: Shard, (): ()) -> Result<i64, Failure> {
        shards.read_digests(shard, |digests| digests.iter().map(|(_, total)| total).sum()).await
    }
}

mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::super::testing::{EAGER, Member, SHARDS, TIMEOUT, faulty_store, until};
    use super::super::{Digests, Request, ShardRequest};
    use super::*;

    #[tokio::test]
    async fn counters_survive_moves_crashes_and_repeated_commands() {
        let ((_folder, store), mut chance) = (faulty_store(1, 30).await, SmallRng::seed_from_u64(1));
        let (mut owner, mut other) = (Member::<Counter>::join(&store, EAGER).await, Member::join(&store, EAGER).await);
        owner.acquire().await;
        let mut totals = [0; 9];
        for sequence in 1..=90 {
            let (counter, amount) = (chance.random_range(0..totals.len()), chance.random_range(1..100));
            let request = |command| Request::<Counter> { entity: format!("counter-{counter}"), command };
            let add = request(Command::Add(Added { client: 7, sequence, amount }));
            totals[counter] += amount;
            assert_eq!(owner.ask(&add).await, totals[counter]);
            match sequence % 9 {
                3 => owner.crash().await,
                6 => {
                    owner.hand_over(&other).await;
                    assert_eq!(owner.host.execute(&[&add]).await, [Err(Failure::MOVING)]);
                    std::mem::swap(&mut owner, &mut other);
                }
                _ => {}
            }
            assert_eq!(owner.ask(&request(Command::Get)).await, totals[counter]);
            assert_eq!(owner.ask(&add).await, totals[counter], "a repeat counts once");
            let mut sum = 0;
            for shard in SHARDS {
                sum += owner.ask(&ShardRequest::<Counter> { shard, query: () }).await;
            }
            assert_eq!(sum, totals.iter().sum::<i64>());
        }
    }

    async fn lone_owner() -> (tempfile::TempDir, Member<Counter>) {
        let (folder, store) = faulty_store(1, u32::MAX).await;
        let owner = Member::join(&store, EAGER).await;
        owner.acquire().await;
        owner.load().await;
        (folder, owner)
    }

    #[tokio::test]
    async fn an_entity_that_was_read_ahead_is_dropped_if_it_has_changed_since() {
        let (_folder, owner) = lone_owner().await;
        let (shards, request) = (&owner.host.shards, |command| Request::<Counter> { entity: "a".into(), command });
        let (get, shard) = (request(Command::Get), crate::cluster::shard_of(b"a", shards.count()));
        let early = shards.preload(vec![(shard, vec![&get.entity])]).await.remove(&shard).unwrap();
        owner.ask(&request(Command::Add(Added { client: 7, sequence: 1, amount: 5 }))).await;
        until("it is passivated", async || shards.cache.entities() == 0).await;
        shards.admit_preloaded(shards.serving(&mut *shards.lock(shard).await).unwrap(), early);
        assert_eq!(owner.ask(&get).await, 5);
    }

    #[tokio::test]
    async fn a_write_does_not_wait_for_a_reader_of_the_digests_and_the_next_reader_sees_it() {
        let (_folder, owner) = lone_owner().await;
        let (shards, runtime) = (owner.host.shards.clone(), tokio::runtime::Handle::current());
        let shard = crate::cluster::shard_of(b"a", shards.count());
        let ((begin, begun), (finish, finished)) = (tokio::sync::oneshot::channel(), std::sync::mpsc::channel());
        let read_slowly = move |_: &Digests<Counter>| begin.send(()).map(|()| finished.recv_timeout(TIMEOUT));
        let reader = tokio::task::spawn_blocking(move || runtime.block_on(shards.read_digests(shard, read_slowly)));
        begun.await.unwrap();
        let command = Command::Add(Added { client: 7, sequence: 1, amount: 5 });
        owner.ask(&Request::<Counter> { entity: "a".into(), command }).await;
        until("it is passivated", async || owner.host.shards.cache.entities() == 0).await;
        finish.send(()).expect("the reader is still at work");
        assert_eq!(reader.await.unwrap(), Ok(Ok(Ok(()))));
        assert_eq!(owner.ask(&ShardRequest::<Counter> { shard, query: () }).await, 5);
    }
}
