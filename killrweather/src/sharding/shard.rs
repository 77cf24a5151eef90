//! The shards that one node has in memory, and the entities that are active in them.

use std::collections::VecDeque;
use std::collections::hash_map::Entry as MapEntry;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use foldhash::HashMap;
use tokio::sync::{Mutex, MutexGuard};

use super::cache::{Cache, Usage};
use super::checkpoint::CheckpointTrigger;
use super::directory::Directory;
use super::journal::{Generation, Journal, Ticket};
use super::{Entity, Failure, Settings};
use crate::cluster::{Session, shard_of};
use crate::metrics::Metrics;
use crate::store::{EntityKey, Position, Shard, Store};

/// How many snapshots one read of the store fetches, when there are very many to read.
pub const SNAPSHOTS_AT_ONCE: usize = 1000;

/// An entity in memory, and what sharding keeps track of for it.
pub struct Active<E> {
    pub entity: E,
    pub status: Status,
}

/// Where an active entity stands with the store, the cache and the directory.
pub struct Status {
    /// The position of the snapshot that it was loaded from. Recovery skips earlier events.
    pub loaded_at: Position,
    /// It has changes that only the log holds.
    pub dirty: bool,
    /// It is on the list of those that the next checkpoint looks at.
    pub awaits_checkpoint: bool,
    /// It has changed since its digest in the directory was made.
    pub digest_is_stale: bool,
    /// Its last commit. Until that is durable, memory is ahead of the store, and answers must wait.
    pub ticket: Option<Ticket>,
    /// The commit that last saved it. Until that is durable, the store may not have its chunks.
    pub last_save: Option<Ticket>,
    pub last_used: Instant,
    /// What the cache has counted for it.
    pub usage: Usage,
}

impl Status {
    /// Whether dropping the entity from memory would lose nothing.
    pub fn is_saved(&self) -> bool {
        !self.awaits_checkpoint && self.ticket.as_ref().is_none_or(Ticket::is_durable)
    }
}

/// A shard's order of events, and which entities they have changed.
pub struct ShardLog<E: Entity> {
    pub shard: Shard,
    /// The journal's generation when the shard was loaded.
    pub generation: Generation,
    /// How many events the shard has had.
    pub position: Position,
    /// The entities that the next checkpoint must save.
    pub changed: VecDeque<E::Id>,
    /// Only while questions are being put to the whole shard.
    pub directory: Option<Directory<E>>,
}

impl<E: Entity> ShardLog<E> {
    /// Takes account of an event, new or recovered, which ends at position `end`.
    pub fn advance(&mut self, id: &E::Id, status: &mut Status, end: Position) {
        self.position = self.position.max(end);
        status.dirty = true;
        if !std::mem::replace(&mut status.awaits_checkpoint, true) {
            self.changed.push_back(id.clone());
        }
        if let Some(directory) = &mut self.directory {
            directory.mark_stale(id, status);
        }
    }
}

/// A loaded shard.
pub struct ShardState<E: Entity> {
    pub log: ShardLog<E>,
    pub entities: HashMap<E::Id, Box<Active<E>>>,
    pub residency: Residency,
}

/// Changes whenever an entity leaves a shard's memory. While it is the same, the snapshot of an entity that is not
/// active cannot have changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Residency(u64);

impl Residency {
    pub fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// An entity as it was read from the store, with its snapshot's position.
pub type Loaded<E> = (<E as Entity>::Id, E, Position);

/// Entities that were read ahead, with no lock held.
pub struct Preloaded<E: Entity> {
    residency: Residency,
    entities: Vec<Loaded<E>>,
}

/// What a node has of one shard.
pub enum Slot<E: Entity> {
    /// Another node owns it, or it is not loaded yet.
    Away,
    /// It is ours, but its log cannot be read.
    Failed(Failure),
    Serving(ShardState<E>),
}

/// The shards of one [`Session`], and what they share. Requests, checkpoints, passivation and recovery all work on this.
///
/// Each shard has a lock, so it handles one command at a time, as an actor would. A request releases the lock before it
/// waits for its commit.
pub struct LocalShards<E: Entity> {
    pub(super) session: Arc<Session>,
    pub(super) journal: Journal,
    pub(super) cache: Cache,
    pub(super) checkpoint_trigger: CheckpointTrigger,
    /// Held while directories are being filled, so that concurrent queries read the store once.
    pub(super) filling_directories: Arc<Mutex<()>>,
    pub metrics: Arc<Metrics>,
    pub shared: E::Shared,
    slots: Vec<Mutex<Slot<E>>>,
    /// By shard, the generation that it is served in, or 0. It can be read without waiting for the shard's lock.
    served_in: Vec<AtomicU64>,
}

impl<E: Entity> LocalShards<E> {
    pub(super) fn new(session: Arc<Session>, settings: Settings, metrics: Arc<Metrics>, shared: E::Shared) -> Self {
        let shards = 0..session.store().identity().shards;
        Self {
            journal: Journal::new(),
            cache: Cache::new(settings.cache_bytes),
            checkpoint_trigger: CheckpointTrigger::default(),
            filling_directories: Arc::default(),
            slots: shards.clone().map(|_| Mutex::new(Slot::Away)).collect(),
            served_in: shards.map(|_| AtomicU64::new(0)).collect(),
            session,
            metrics,
            shared,
        }
    }

    pub fn store(&self) -> &dyn Store {
        self.session.store().as_ref()
    }

    /// Epoch milliseconds, by the clock that all nodes share.
    pub fn now(&self) -> i64 {
        self.session.now()
    }

    /// How much of the cache the entities leave unused.
    pub fn spare_cache_bytes(&self) -> usize {
        self.cache.spare_bytes()
    }

    /// The number of shards in the cluster.
    pub(super) fn count(&self) -> u16 {
        self.slots.len() as u16
    }

    pub(super) fn shard_of(&self, id: &E::Id) -> Shard {
        shard_of(id.as_ref().as_bytes(), self.count())
    }

    pub(super) fn is_serving(&self, shard: Shard) -> bool {
        self.served_in[shard.index()].load(Ordering::Acquire) == self.journal.generation().0
    }

    /// The shards that are loaded here.
    pub fn served(&self) -> Vec<Shard> {
        (0..self.count()).map(Shard).filter(|shard| self.is_serving(*shard)).collect()
    }

    pub(super) async fn lock(&self, shard: Shard) -> MutexGuard<'_, Slot<E>> {
        self.slots[shard.index()].lock().await
    }

    /// The shard in a slot, unless it is away or a failed commit has made its memory void.
    pub(super) fn serving<'a>(&self, slot: &'a mut Slot<E>) -> Result<&'a mut ShardState<E>, Failure> {
        match slot {
            Slot::Serving(state) if state.log.generation == self.journal.generation() => Ok(state),
            Slot::Failed(failure) => Err(failure.clone()),
            _ => Err(Failure::MOVING),
        }
    }

    /// Call this after reading from memory, and before answering.
    ///
    /// Another node may have taken the shard, for instance while this process was paused. A write is safe, because the
    /// store rejects a removed member's commit. A read never commits, so it checks that our lease still holds.
    pub(super) async fn confirm_ownership(&self) -> Result<(), Failure> {
        if self.session.confirm_read().await { Ok(()) } else { Err(Failure::NO_LEASE) }
    }

    /// Waits until all that was read from the memory of `generation` so far may be shown.
    pub(super) async fn confirm_all(&self, generation: Generation) -> Result<(), Failure> {
        self.journal.barrier(generation)?.durable().await?;
        self.confirm_ownership().await
    }

    /// How many events a shard has had.
    pub async fn position(&self, shard: Shard) -> Result<Position, Failure> {
        Ok(self.serving(&mut *self.lock(shard).await)?.log.position)
    }

    pub(super) async fn replace(&self, shard: Shard, new: Slot<E>) {
        let mut slot = self.lock(shard).await;
        let generation = if let Slot::Serving(state) = &new { state.log.generation.0 } else { 0 };
        self.served_in[shard.index()].store(generation, Ordering::Release);
        self.discard(std::mem::replace(&mut *slot, new));
    }

    /// Frees the memory of earlier generations. A shard that is released instead of loaded again would keep it.
    pub(super) async fn discard_void(&self) {
        for (slot, served_in) in self.slots.iter().zip(&self.served_in) {
            let is_void = || (1..self.journal.generation().0).contains(&served_in.load(Ordering::Acquire));
            if is_void() {
                let mut slot = slot.lock().await;
                if is_void() {
                    served_in.store(0, Ordering::Release);
                    self.discard(std::mem::replace(&mut *slot, Slot::Away));
                }
            }
        }
    }

    pub(super) fn discard(&self, slot: Slot<E>) {
        if let Slot::Serving(state) = slot {
            state.entities.values().for_each(|active| self.cache.release(&active.status));
        }
    }

    /// Brings those of `ids` that are not in memory into it, with one read of the store.
    pub(super) async fn activate(&self, state: &mut ShardState<E>, mut ids: Vec<E::Id>) -> Result<(), Failure> {
        ids.retain(|id| !state.entities.contains_key(id));
        if ids.is_empty() {
            return Ok(());
        }
        ids.sort_unstable();
        ids.dedup();
        let loaded = self.read_entities(ids).await?;
        self.admit(state, loaded);
        Ok(())
    }

    /// Reads the entities of several shards that are not in memory, with one call to the store and not one for each shard.
    pub(super) async fn preload(&self, wanted: Vec<(Shard, Vec<&E::Id>)>) -> HashMap<Shard, Preloaded<E>> {
        let (mut preloaded, mut passive) = (HashMap::default(), Vec::new());
        for (shard, ids) in wanted {
            if let Ok(state) = self.serving(&mut *self.lock(shard).await) {
                passive.extend(ids.into_iter().filter(|id| !state.entities.contains_key(*id)).cloned());
                preloaded.insert(shard, Preloaded { residency: state.residency, entities: Vec::new() });
            }
        }
        // After a failure each shard reads its own, and reports it.
        let loaded =
            if passive.is_empty() { Vec::new() } else { self.read_entities(passive).await.unwrap_or_default() };
        for entity in loaded {
            preloaded.entry(self.shard_of(&entity.0)).and_modify(|it| it.entities.push(entity));
        }
        preloaded
    }

    /// Activates what was read ahead, unless it may be out of date.
    pub(super) fn admit_preloaded(&self, state: &mut ShardState<E>, preloaded: Preloaded<E>) {
        if preloaded.residency == state.residency {
            self.admit(state, preloaded.entities);
        }
    }

    pub(super) fn admit(&self, state: &mut ShardState<E>, loaded: impl IntoIterator<Item = Loaded<E>>) {
        for (id, entity, loaded_at) in loaded {
            let MapEntry::Vacant(place) = state.entities.entry(id) else { continue };
            // The log is behind a snapshot only if a damaged row was deleted from it. New events must still come after
            // the snapshot, or the next recovery would skip them.
            state.log.position = state.log.position.max(loaded_at);
            let status = Status {
                loaded_at,
                dirty: false,
                awaits_checkpoint: false,
                digest_is_stale: false,
                ticket: None,
                last_save: None,
                last_used: Instant::now(),
                usage: Usage::default(),
            };
            let mut active = Box::new(Active { entity, status });
            self.cache.admit(&mut active);
            place.insert(active);
        }
    }

    /// Each entity as its snapshot has it, or as new, with the snapshot's position.
    pub(super) async fn read_entities(&self, ids: Vec<E::Id>) -> Result<Vec<Loaded<E>>, Failure> {
        let keys = ids.iter().map(EntityKey::new).collect();
        let snapshots: HashMap<_, _> = self.store().snapshots(keys).await?.into_iter().collect();
        let load = |id: E::Id| {
            let (entity, position) = match snapshots.get(id.as_ref()) {
                Some(snapshot) => E::from_snapshot(id.clone(), snapshot)?,
                None => (E::new(id.clone()), Position(0)),
            };
            Ok((id, entity, position))
        };
        ids.into_iter().map(load).collect()
    }
}
