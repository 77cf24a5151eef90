//! What an entity can do while it has its shard's lock.

use std::sync::Arc;

use tokio::sync::MutexGuard;

use super::shard::{Active, ShardLog, Slot, Status};
use super::{Entity, Entry, Failure, LocalShards};
use crate::store::{Op, Position};

/// One command's access to the journal and the store.
pub struct Context<'a, E: Entity> {
    shards: &'a Arc<LocalShards<E>>,
    log: &'a mut ShardLog<E>,
    id: &'a E::Id,
    status: &'a mut Status,
    /// Whether the command has put an event into the journal.
    pub(super) persisted: bool,
}

impl<'a, E: Entity> Context<'a, E> {
    pub(super) fn new(
        shards: &'a Arc<LocalShards<E>>,
        log: &'a mut ShardLog<E>,
        id: &'a E::Id,
        status: &'a mut Status,
    ) -> Self {
        Self { shards, log, id, status, persisted: false }
    }

    pub fn shards(&self) -> &'a Arc<LocalShards<E>> {
        self.shards
    }

    /// Fails while commits or checkpoints are behind. Ask before changing state: once that is done, the change must
    /// be persisted.
    pub fn admit_write(&self) -> Result<(), Failure> {
        let LocalShards { journal, cache, checkpoint_trigger, .. } = &**self.shards;
        journal.admit()?;
        if checkpoint_trigger.is_far_behind(journal) || cache.unsaved_share() > 1.0 {
            checkpoint_trigger.request();
            return Err(Failure::BEHIND);
        }
        Ok(())
    }

    /// Gives an event the shard's next position, and queues it for the next commit. The command's answer will wait
    /// for that commit.
    pub fn persist(&mut self, event: E::Event) -> Result<Entry<E>, Failure> {
        let entry = self.entry(event, None);
        self.persist_all(std::slice::from_ref(&entry), Vec::new()).map(|()| entry)
    }

    /// An event as the log will hold it: next in the shard, or after `previous` in the same [`Self::persist_all`].
    pub fn entry(&self, event: E::Event, previous: Option<&Entry<E>>) -> Entry<E> {
        let after = previous.map_or(self.log.position, Entry::end);
        Entry { shard: self.log.shard, after, entity: self.id.clone(), received: self.shards.now(), event }
    }

    /// Queues events and store operations for one and the same commit.
    pub fn persist_all(&mut self, entries: &[Entry<E>], ops: Vec<Op>) -> Result<(), Failure> {
        self.status.ticket = Some(self.shards.journal.append(self.log.generation, entries, ops)?);
        self.persisted = true;
        for entry in entries {
            assert_eq!(entry.after, self.log.position, "a shard's events have consecutive positions");
            self.log.advance(self.id, self.status, entry.end());
        }
        self.shards.checkpoint_trigger.consider(&self.shards.journal, self.shards.cache.entities());
        Ok(())
    }

    /// Saves the entity now, without waiting for a checkpoint, so that it can free memory in the middle of a command.
    pub fn save(&mut self, snapshot: impl FnOnce(Position) -> Option<Vec<Op>>) -> Result<(), Failure> {
        self.shards.journal.admit()?;
        if let Some(ops) = snapshot(self.log.position) {
            self.status.ticket = Some(self.shards.journal.append_ops(self.log.generation, ops)?);
            self.status.last_save.clone_from(&self.status.ticket);
            self.status.dirty = false;
        }
        Ok(())
    }

    /// Waits until the store has all that the entity has persisted or saved. Call it before reading the entity's chunks.
    pub async fn wait_until_stored(&self) -> Result<(), Failure> {
        match &self.status.ticket {
            Some(ticket) => ticket.durable().await,
            None => Ok(()),
        }
    }
}

/// An entity with its shard locked, for a scan that must come back to it.
pub struct EntityGuard<'a, E: Entity> {
    shards: &'a Arc<LocalShards<E>>,
    slot: MutexGuard<'a, Slot<E>>,
    id: &'a E::Id,
}

impl<'a, E: Entity> EntityGuard<'a, E> {
    pub async fn lock(shards: &'a Arc<LocalShards<E>>, id: &'a E::Id) -> Result<Self, Failure> {
        let mut slot = shards.lock(shards.shard_of(id)).await;
        shards.activate(shards.serving(&mut slot)?, vec![id.clone()]).await?;
        Ok(Self { shards, slot, id })
    }

    pub fn entity(&mut self) -> Result<(&mut E, Context<'_, E>), Failure> {
        let state = self.shards.serving(&mut self.slot)?;
        let Active { entity, status } =
            &mut **state.entities.get_mut(self.id).expect("it was activated under this lock");
        Ok((entity, Context::new(self.shards, &mut state.log, self.id, status)))
    }

    /// Releases the lock, and waits until what was read from the entity may be shown.
    pub async fn release(mut self) -> Result<(), Failure> {
        let state = self.shards.serving(&mut self.slot)?;
        let active = state.entities.get_mut(self.id).expect("it was activated under this lock");
        self.shards.cache.recount(active);
        let ticket = active.status.ticket.clone();
        drop(self.slot);
        if let Some(ticket) = ticket {
            ticket.durable().await?;
        }
        self.shards.confirm_ownership().await
    }
}
