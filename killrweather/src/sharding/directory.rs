//! Reading all of a shard's entities without activating them, so that such a question does not flush the cache.
//!
//! A shard's directory holds a small digest of each of its entities. It is filled from the snapshots when it is first
//! needed, and dropped when nobody has asked for a while. A write only marks its entity's digest as stale.
//! The digests are read without the shard's lock, or a write to many shards would trail a question through all of them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::task::yield_now;

use super::digests::{Digests, SharedDigests};
use super::shard::{Active, SNAPSHOTS_AT_ONCE, ShardState, Status};
use super::{Entity, Failure, LocalShards};
use crate::cluster::shard_of;
use crate::store::{EntityKey, Shard};

/// A directory that nobody has read for this long is dropped.
const KEPT_FOR: Duration = Duration::from_secs(15 * 60);
/// How many keys one read of the store lists.
const KEYS_AT_ONCE: usize = if cfg!(test) { 3 } else { 20_000 };

/// Keeps one shard's [`Digests`] up to date.
pub struct Directory<E: Entity> {
    digests: Arc<SharedDigests<E>>,
    /// Active entities that have changed since their digest was made.
    stale: Vec<E::Id>,
    /// False until the snapshots have been read.
    is_filled: bool,
    /// Tells this directory from a later one of the same shard.
    created: Instant,
    last_read: Instant,
}

impl<E: Entity> Directory<E> {
    /// Starts with the active entities, which may be ahead of their snapshots.
    fn new(entities: &mut HashMap<E::Id, Box<Active<E>>>) -> Self {
        let now = Instant::now();
        let digests = Arc::new(SharedDigests::new());
        let mut directory = Self { digests, stale: Vec::new(), is_filled: false, created: now, last_read: now };
        for (id, active) in entities {
            active.status.digest_is_stale = false;
            directory.mark_stale(id, &mut active.status);
        }
        directory
    }

    pub(super) fn mark_stale(&mut self, id: &E::Id, status: &mut Status) {
        if !std::mem::replace(&mut status.digest_is_stale, true) {
            self.stale.push(id.clone());
        }
    }

    /// Brings an entity's digest up to date, as must happen before it is passivated.
    pub(super) fn refresh(&mut self, id: &E::Id, active: &mut Active<E>) {
        if std::mem::take(&mut active.status.digest_is_stale) {
            self.digests.put(id.clone(), active.entity.digest());
        }
    }

    pub(super) fn is_unused(&self) -> bool {
        self.last_read.elapsed() > KEPT_FOR
    }
}

impl<E: Entity> ShardState<E> {
    /// The digests, up to date, if the directory has been filled.
    fn fresh_digests(&mut self) -> Option<Arc<SharedDigests<E>>> {
        let directory = self.log.directory.as_mut().filter(|directory| directory.is_filled)?;
        directory.last_read = Instant::now();
        for id in std::mem::take(&mut directory.stale) {
            if let Some(active) = self.entities.get_mut(&id) {
                directory.refresh(&id, active);
            }
        }
        Some(directory.digests.clone())
    }
}

impl<E: Entity> LocalShards<E> {
    /// Shows `read` the digests of a shard, with every change that came before the call. Writes go on meanwhile.
    pub async fn read_digests<T>(
        self: &Arc<Self>,
        shard: Shard,
        read: impl FnOnce(&Digests<E>) -> T,
    ) -> Result<T, Failure> {
        yield_now().await;
        loop {
            let fresh = self.serving(&mut *self.lock(shard).await)?.fresh_digests();
            if let Some(digests) = fresh {
                return Ok(read(&digests.lock()));
            }
            // A task of its own, so that filling goes on even if this request runs out of time.
            let (shards, turn) = (self.clone(), self.filling_directories.clone().lock_owned().await);
            let filling = tokio::spawn(async move { (shards.fill_directories().await, turn).0 });
            filling.await.unwrap_or(Err(Failure::MOVING))?;
        }
    }

    /// Shows `read` each of `ids`, which must be of `shard`, without activating any. The results are in the same order.
    pub async fn read_without_activating<T>(
        &self,
        shard: Shard,
        ids: &[E::Id],
        mut read: impl FnMut(&E) -> T,
    ) -> Result<Vec<T>, Failure> {
        yield_now().await;
        let (mut results, mut saves) = (Vec::with_capacity(ids.len()), Vec::new());
        {
            let mut slot = self.lock(shard).await;
            let entities = &self.serving(&mut slot)?.entities;
            for active in ids.iter().map(|id| entities.get(id)) {
                results.push(active.map(|active| read(&active.entity)));
                saves.extend(active.and_then(|it| it.status.last_save.as_ref()).filter(|it| !it.is_durable()).cloned());
            }
        }
        // The caller may go on to read their chunks.
        for save in saves {
            save.durable().await?;
        }
        // An entity that was not active just now had nothing that its snapshot lacks.
        let passive: Vec<_> = (0..ids.len()).filter(|&at| results[at].is_none()).collect();
        if !passive.is_empty() {
            let loaded = self.read_entities(passive.iter().map(|&at| ids[at].clone()).collect()).await?;
            passive.into_iter().zip(loaded).for_each(|(at, (_, entity, _))| results[at] = Some(read(&entity)));
        }
        Ok(results.into_iter().flatten().collect())
    }

    /// Fills the directory of every served shard that has none, in one pass over the store's list.
    async fn fill_directories(&self) -> Result<(), Failure> {
        let mut unfilled = HashMap::default();
        for shard in self.served() {
            if let Ok(ShardState { log, entities, .. }) = self.serving(&mut *self.lock(shard).await) {
                let directory = log.directory.get_or_insert_with(|| Directory::new(entities));
                unfilled.extend((!directory.is_filled).then_some((shard, directory.created)));
            }
        }
        let (mut after, mut is_last) = (String::new(), unfilled.is_empty());
        while !is_last {
            let keys = self.store().list_entities(&after, "", KEYS_AT_ONCE).await?;
            is_last = keys.len() < KEYS_AT_ONCE;
            after = keys.last().map(ToString::to_string).unwrap_or_default();
            let is_wanted = |key: &&EntityKey| unfilled.contains_key(&shard_of(key.as_bytes(), self.count()));
            let ids: Vec<E::Id> = keys.iter().filter(is_wanted).filter_map(|key| key.parse().ok()).collect();
            let mut by_shard: HashMap<_, _> = unfilled.keys().map(|shard| (*shard, Vec::new())).collect();
            for ids in ids.chunks(SNAPSHOTS_AT_ONCE) {
                for (id, entity, _) in self.read_entities(ids.to_vec()).await? {
                    by_shard.entry(self.shard_of(&id)).or_default().push((id, entity.digest()));
                }
            }
            for (shard, digests) in by_shard {
                let mut slot = self.lock(shard).await;
                let directory = self.serving(&mut slot).ok().and_then(|state| state.log.directory.as_mut());
                if let Some(directory) = directory.filter(|directory| directory.created == unfilled[&shard]) {
                    directory.digests.lock().add_missing(digests);
                    directory.is_filled = is_last;
                }
            }
        }
        Ok(())
    }
}
