//! The digests of one shard's entities, which questions read without holding up whoever changes them.

use std::collections::hash_map::Entry as MapEntry;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

use super::Entity;

/// The digest is None for an entity that does not exist.
type Row<E> = (<E as Entity>::Id, Option<<E as Entity>::Digest>);

/// A digest of every entity of one shard.
pub struct Digests<E: Entity> {
    /// Side by side, so that reading all of them is quick.
    rows: Vec<Row<E>>,
    places: HashMap<E::Id, usize>,
}

impl<E: Entity> Digests<E> {
    /// Every entity that exists, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&E::Id, &E::Digest)> {
        self.rows.iter().filter_map(|(id, digest)| Some((id, digest.as_ref()?)))
    }

    pub fn get(&self, id: &E::Id) -> Option<&E::Digest> {
        self.rows[*self.places.get(id)?].1.as_ref()
    }

    /// Takes in digests of snapshots. One that an entity has already is at least as new, and stays.
    pub(super) fn add_missing(&mut self, rows: impl IntoIterator<Item = Row<E>>) {
        for row in rows {
            if let MapEntry::Vacant(vacant) = self.places.entry(row.0.clone()) {
                vacant.insert(self.rows.len());
                self.rows.push(row);
            }
        }
    }

    fn put(&mut self, row: Row<E>) {
        match self.places.get(&row.0) {
            Some(&place) => self.rows[place] = row,
            None => self.add_missing([row]),
        }
    }
}

/// [`Digests`] behind a lock that only readers wait for.
pub(super) struct SharedDigests<E: Entity> {
    digests: Mutex<Digests<E>>,
    /// Changes that came while the digests were being read, oldest first.
    deferred: Mutex<Vec<Row<E>>>,
}

impl<E: Entity> SharedDigests<E> {
    pub fn new() -> Self {
        Self {
            digests: Mutex::new(Digests { rows: Vec::new(), places: HashMap::default() }),
            deferred: Mutex::default(),
        }
    }

    /// Waits for other readers.
    pub fn lock(&self) -> MutexGuard<'_, Digests<E>> {
        self.caught_up(self.digests.lock())
    }

    /// Never waits for a reader. The caller holds the shard's lock, which keeps changes in order.
    pub fn put(&self, id: E::Id, digest: Option<E::Digest>) {
        match self.digests.try_lock() {
            Some(digests) => self.caught_up(digests).put((id, digest)),
            None => self.deferred.lock().push((id, digest)),
        }
    }

    fn caught_up<'a>(&self, mut digests: MutexGuard<'a, Digests<E>>) -> MutexGuard<'a, Digests<E>> {
        let deferred = std::mem::take(&mut *self.deferred.lock());
        deferred.into_iter().for_each(|row| digests.put(row));
        digests
    }
}
