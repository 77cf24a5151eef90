//! Hosts with no agent, over a faulty SQLite store: the test moves the shards itself.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::checkpoint::MERGES_BEFORE_HAND_OFF;
use super::message::Message;
use super::{Entity, Failure, Settings, ShardHost};
use crate::cluster::{Host, Session};
use crate::metrics::Metrics;
use crate::store::faulty::Faulty;
use crate::store::{Location, MembershipStore, Op, Shard};

pub const SHARDS: [Shard; 2] = [Shard(0), Shard(1)];
pub const TIMEOUT: Duration = Duration::from_secs(60);
/// Passivates and takes checkpoints all the time.
pub const EAGER: Settings = Settings {
    cache_bytes: 1 << 20,
    passivate_after: Duration::from_millis(10),
    checkpoint_interval: Duration::from_millis(150),
};

/// One call in `odds` goes wrong.
pub async fn faulty_store(seed: u64, odds: u32) -> (TempDir, Arc<Faulty>) {
    let folder = TempDir::new().unwrap();
    let store = folder.path().to_str().unwrap().parse::<Location>().unwrap().open(Some(SHARDS.len() as u16)).await;
    (folder, Faulty::new(store.unwrap(), seed, odds))
}

pub async fn until(what: &str, mut is_done: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !is_done().await {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        sleep(Duration::from_millis(10)).await;
    }
}

/// A member and its host. Dropping it is a crash.
pub struct Member<E: Entity> {
    pub host: Arc<ShardHost<E>>,
    pub session: Arc<Session>,
    store: Arc<Faulty>,
    settings: Settings,
    _upkeep: AbortOnDropHandle<()>,
}

impl<E: Entity<Shared: From<Settings>>> Member<E> {
    pub async fn join(store: &Arc<Faulty>, settings: Settings) -> Self {
        let session = Session::join(store.clone(), "", "").await.unwrap();
        let host = Arc::new(ShardHost::new(session.clone(), settings, Arc::new(Metrics::new()), settings.into()));
        let _upkeep = AbortOnDropHandle::new(tokio::spawn(host.clone().run()));
        Self { host, session, store: store.clone(), settings, _upkeep }
    }

    /// Becomes the owner of all shards, which must have none.
    pub async fn acquire(&self) {
        let target = Some(self.session.incarnation());
        let ops = SHARDS.into_iter().flat_map(|shard| [Op::Target { shard, target }, Op::Acquire(shard)]);
        self.session.commit(ops.collect()).await.unwrap();
    }

    /// Moves the shards gracefully.
    pub async fn hand_over(&self, to: &Self) {
        self.host.unload(&SHARDS).await;
        self.session.commit(SHARDS.map(Op::Release).into()).await.unwrap();
        to.acquire().await;
    }

    /// Kills this member wherever its tasks happen to be, and puts a new owner in its place.
    pub async fn crash(&mut self) {
        let heir = Self::join(&self.store, self.settings).await;
        let dead = std::mem::replace(self, heir).session.incarnation();
        self.store.expire(dead, None).await.unwrap();
        self.session.commit(vec![Op::Remove(dead)]).await.unwrap();
        self.acquire().await;
    }

    pub async fn load(&self) {
        let missing: Vec<_> = SHARDS.into_iter().filter(|shard| !self.host.is_serving(*shard)).collect();
        if !missing.is_empty() {
            let _ = self.host.load(&missing).await;
        }
    }

    /// Sends a request until it is answered, as a region would.
    pub async fn ask<M: Message<E>>(&self, request: &M) -> M::Reply {
        let mut reply = None;
        until("the request is answered", async || {
            self.load().await;
            match M::deliver(&self.host, &[request]).await.remove(0) {
                Err(Failure::Again(_) | Failure::Unavailable(_)) => {}
                outcome => reply = Some(outcome.unwrap()),
            }
            reply.is_some()
        })
        .await;
        reply.unwrap()
    }

    /// With `merging_all`, every merge of chunks is made at once.
    pub async fn checkpoint(&self, merging_all: bool) -> bool {
        self.host.checkpointer.checkpoint(&SHARDS, if merging_all { usize::MAX } else { MERGES_BEFORE_HAND_OFF }).await
    }
}

impl<E: Entity> Drop for Member<E> {
    fn drop(&mut self) {
        self.session.ended().cancel();
    }
}

impl<E: Entity> ShardHost<E> {
    /// It rises each time that a failed commit makes the memory void.
    pub fn generation(&self) -> u64 {
        self.shards.journal.generation().0
    }

    pub fn log_bytes_between_checkpoints(&self) -> usize {
        self.shards.checkpoint_trigger.enough_log_bytes(self.shards.cache.entities())
    }
}

impl From<Settings> for () {
    fn from(_: Settings) {}
}
