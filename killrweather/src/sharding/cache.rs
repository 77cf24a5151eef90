//! Counts the memory of the active entities. [`super::passivation`] keeps it within the limit.

use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::Notify;

use super::Entity;
use super::shard::{Active, Status};

/// An entity's place in its shard's table, which grows by doubling, and its allocations' headers.
const OVERHEAD_BYTES: usize = 160;

/// What the cache has counted for one entity.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub bytes: usize,
    /// The same, if the entity is dirty and so cannot be dropped; otherwise 0.
    unsaved_bytes: usize,
}

/// Passivation begins at 7/8 of the limit and frees down to 3/4. Writes wait only when entities that cannot be dropped
/// fill the whole limit, so no amount of reading holds them up.
pub struct Cache {
    limit: usize,
    bytes: AtomicUsize,
    unsaved_bytes: AtomicUsize,
    entities: AtomicUsize,
    /// Wakes passivation.
    pub filled: Notify,
}

impl Cache {
    pub fn new(limit: usize) -> Self {
        let zero = AtomicUsize::default;
        Self { limit, bytes: zero(), unsaved_bytes: zero(), entities: zero(), filled: Notify::new() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    pub fn entities(&self) -> usize {
        self.entities.load(Ordering::Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.bytes() > self.limit / 8 * 7
    }

    /// How much of the limit the entities that cannot be dropped take: 1 is all of it.
    pub fn unsaved_share(&self) -> f64 {
        self.unsaved_bytes.load(Ordering::Relaxed) as f64 / self.limit as f64
    }

    /// How much passivation should free.
    pub fn excess_bytes(&self) -> usize {
        self.bytes().saturating_sub(self.limit / 4 * 3)
    }

    pub fn spare_bytes(&self) -> usize {
        self.limit.saturating_sub(self.bytes())
    }

    /// Wakes passivation, if there is need.
    pub fn make_room(&self) {
        if self.is_full() {
            self.filled.notify_one();
        }
    }

    /// Starts to count an entity.
    pub fn admit<E: Entity>(&self, active: &mut Active<E>) {
        self.entities.fetch_add(1, Ordering::Relaxed);
        self.recount(active);
    }

    /// Call after each use of an entity. If the cache is full, the entity first frees what it can.
    pub fn recount<E: Entity>(&self, active: &mut Active<E>) {
        if self.is_full() {
            active.entity.shed();
        }
        let bytes = OVERHEAD_BYTES + size_of::<Active<E>>() + active.entity.heap_bytes();
        let now = Usage { bytes, unsaved_bytes: if active.status.dirty { bytes } else { 0 } };
        let before = std::mem::replace(&mut active.status.usage, now);
        if now != before {
            self.bytes.fetch_add(now.bytes.wrapping_sub(before.bytes), Ordering::Relaxed);
            self.unsaved_bytes.fetch_add(now.unsaved_bytes.wrapping_sub(before.unsaved_bytes), Ordering::Relaxed);
            self.make_room();
        }
    }

    /// Stops counting an entity that is being dropped.
    pub fn release(&self, status: &Status) {
        self.entities.fetch_sub(1, Ordering::Relaxed);
        self.bytes.fetch_sub(status.usage.bytes, Ordering::Relaxed);
        self.unsaved_bytes.fetch_sub(status.usage.unsaved_bytes, Ordering::Relaxed);
    }
}
