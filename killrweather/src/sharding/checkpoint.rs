//! Checkpoints save a snapshot of each changed entity, which bounds the log that recovery must replay.
//!
//! Each entity is saved atomically, with the position that it is saved at. The shard's replay plan moves on only
//! after all of them, so a checkpoint can be spread over many commits and be cut short anywhere.
//!
//! A checkpoint rests between its commits, the less the more urgent it is. That staggers the shards over time, and leaves
//! writes their share of the store.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, MutexGuard, Notify};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::journal::{Journal, Ticket};
use super::shard::ShardState;
use super::{Entity, Failure, LocalShards};
use crate::store::{ChunkSpan, Op, Shard, StoreError};

/// A checkpoint writes a row for each entity, so with more entities it waits for more log: this much for each...
const LOG_BYTES_PER_ENTITY: usize = 8 << 10;
/// ...or this much for each value of the last one's [`Preparation::rework`], so that it stays in proportion to the log...
const LOG_BYTES_PER_REWORKED_VALUE: usize = if cfg!(test) { 64 << 10 } else { 16 };
/// ...but at least this much...
const MIN_LOG_BYTES: usize = 2 << 20;
/// ...and at most this much, which bounds the time that a takeover needs. At twice this, writes wait.
const MAX_LOG_BYTES: usize = 24 << 20;
/// A checkpoint releases the shard's lock and the thread after this much [`Preparation::work`]: about 2 ms.
const STEP_WORK: usize = 32 << 10;
/// The work of saving a snapshot, before any that the entity adds.
const SNAPSHOT_WORK: usize = 128;
/// A checkpoint waits for the store after queuing this much, so that writes never share a commit with much more.
const COMMIT_BYTES: usize = 128 << 10;
/// How many merges a checkpoint may make before they are due, if its interval started it. One that the log or the cache
/// asked for has no time for any.
const MERGES_WHEN_CALM: usize = 8192;
/// Likewise, before a shard moves.
pub const MERGES_BEFORE_HAND_OFF: usize = if cfg!(test) { 1 } else { 256 };
/// A checkpoint with all the time it wants rests for this many times as long as it works.
const MOST_REST_PER_WORK: f64 = 5.0;
/// Its rests shrink as writes come nearer to having to wait, and end once the log is this near to the next one...
const URGENT_LOG_SHARE: f64 = 0.4;
/// ...or this much of the cache is unsaved.
const URGENT_UNSAVED_SHARE: f64 = 0.75;
/// A step that took long because the store was away must not put the rest off for as long again.
const LONGEST_REST: Duration = Duration::from_millis(50);
/// The wait after a checkpoint that could not be finished.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// What the entities of one step of a checkpoint need before their snapshots.
pub struct Preparation {
    /// Stored chunks to read, all in one call to the store.
    pub chunks: Vec<ChunkSpan>,
    /// What the snapshots will cost, in values to compress.
    pub work: usize,
    /// The part of that which the next checkpoint will likely do again, however soon it comes.
    pub rework: usize,
    /// How many more merges of chunks may be made before they are due.
    pub early_merges: usize,
}

/// Starts a checkpoint before its interval has passed.
#[derive(Default)]
pub struct CheckpointTrigger {
    requested: Notify,
    /// The log bytes that the running checkpoint will cover.
    bytes_in_progress: AtomicUsize,
    /// Of the last checkpoint.
    rework: AtomicUsize,
}

impl CheckpointTrigger {
    pub fn request(&self) {
        self.requested.notify_one();
    }

    /// Requests a checkpoint if the log has grown long enough for one.
    pub fn consider(&self, journal: &Journal, entities: usize) {
        if self.log_share(journal, entities) >= 1.0 {
            self.request();
        }
    }

    pub fn enough_log_bytes(&self, entities: usize) -> usize {
        let for_rework = self.rework.load(Ordering::Relaxed).saturating_mul(LOG_BYTES_PER_REWORKED_VALUE);
        (entities * LOG_BYTES_PER_ENTITY).max(for_rework).clamp(MIN_LOG_BYTES, MAX_LOG_BYTES)
    }

    /// How near the log is to asking for the next checkpoint, which it does at 1.
    fn log_share(&self, journal: &Journal, entities: usize) -> f64 {
        journal.bytes_since_checkpoint.load(Ordering::Relaxed) as f64 / self.enough_log_bytes(entities) as f64
    }

    /// Whether the log has grown so far past the last checkpoint that writes must wait.
    pub fn is_far_behind(&self, journal: &Journal) -> bool {
        let bytes = journal.bytes_since_checkpoint.load(Ordering::Relaxed);
        bytes + self.bytes_in_progress.load(Ordering::Relaxed) > 2 * MAX_LOG_BYTES
    }
}

/// Takes the checkpoints of one node's shards.
pub struct Checkpointer<E: Entity> {
    shards: Arc<LocalShards<E>>,
    interval: Duration,
    /// Held for one shard's checkpoint.
    running: Mutex<()>,
}

impl<E: Entity> Checkpointer<E> {
    pub fn new(shards: Arc<LocalShards<E>>, interval: Duration) -> Self {
        Self { shards, interval, running: Mutex::new(()) }
    }

    /// No shard is in the middle of a checkpoint while the guard is held.
    pub async fn pause(&self) -> MutexGuard<'_, ()> {
        self.running.lock().await
    }

    /// Takes checkpoints until it is dropped.
    pub async fn run(&self) {
        let LocalShards { journal, cache, metrics, checkpoint_trigger: trigger, .. } = &*self.shards;
        let mut began = Instant::now();
        loop {
            let requested =
                timeout(self.interval.saturating_sub(began.elapsed()), trigger.requested.notified()).await.is_ok();
            began = Instant::now();
            let log_bytes = journal.bytes_since_checkpoint.swap(0, Ordering::Relaxed);
            if !requested && log_bytes == 0 {
                continue;
            }
            trigger.bytes_in_progress.store(log_bytes, Ordering::Relaxed);
            let early_merges = if requested { 0 } else { MERGES_WHEN_CALM };
            let progress = Progress { early_merges, working_since: Some(began), ..Progress::default() };
            if self.checkpoint_with(&self.shards.served(), progress).await {
                metrics.checkpoints.inc();
                cache.make_room();
            } else {
                sleep(RETRY_PAUSE).await;
                // Recovery would still have to replay it, so it goes on counting against the limit.
                journal.bytes_since_checkpoint.fetch_add(log_bytes, Ordering::Relaxed);
                trigger.request();
            }
            trigger.bytes_in_progress.store(0, Ordering::Relaxed);
        }
    }

    /// Without rests. False if it could not be finished: the log then still has everything.
    pub async fn checkpoint(&self, shards: &[Shard], early_merges: usize) -> bool {
        self.checkpoint_with(shards, Progress { early_merges, ..Progress::default() }).await
    }

    async fn checkpoint_with(&self, shards: &[Shard], mut progress: Progress) -> bool {
        // What is queued now should lie before the new replay plans' start, so that it can be trimmed.
        self.shards.journal.flush().await;
        let mut finished = true;
        for &shard in shards {
            finished &= self.checkpoint_shard(shard, &mut progress).await.is_ok();
        }
        self.shards.checkpoint_trigger.rework.store(progress.rework, Ordering::Relaxed);
        finished && progress.wait_for_all().await.is_ok()
    }

    async fn checkpoint_shard(&self, shard: Shard, progress: &mut Progress) -> Result<(), Failure> {
        let (shards, _running) = (&self.shards, self.pause().await);
        let (generation, new_plan, mut left) = {
            let mut slot = shards.lock(shard).await;
            let Ok(ShardState { log, .. }) = shards.serving(&mut slot) else { return Ok(()) };
            let new_plan = Op::Checkpoint { shard, position: log.position, after: shards.session.last_commit() };
            (log.generation, new_plan, log.changed.len())
        };
        let mut saved_all = true;
        while left > 0 {
            shards.journal.admit()?;
            let mut slot = shards.lock(shard).await;
            let state = shards.serving(&mut slot)?;
            let (step, mut chunks) = self.prepare_step(state, left, progress).await?;
            for _ in 0..step {
                saved_all &= self.save_next(state, &mut chunks, progress)?;
            }
            left = (left - step).min(state.log.changed.len());
            drop(slot);
            tokio::task::yield_now().await;
            if progress.queued_bytes >= COMMIT_BYTES {
                progress.wait_for_previous().await?;
                self.rest(progress).await;
            }
        }
        // An entity that could not be saved has its events only in the log, so the plan must stay as it is.
        if saved_all {
            shards.journal.admit()?;
            progress.last = Some(shards.journal.append_ops(generation, vec![new_plan])?);
        }
        Ok(())
    }

    async fn rest(&self, progress: &mut Progress) {
        let LocalShards { journal, cache, checkpoint_trigger: trigger, .. } = &*self.shards;
        if let Some(since) = &mut progress.working_since {
            let log = trigger.log_share(journal, cache.entities()) / URGENT_LOG_SHARE;
            let slack = 1.0 - log.max(cache.unsaved_share() / URGENT_UNSAVED_SHARE);
            if slack > 0.0 {
                sleep(since.elapsed().mul_f64(MOST_REST_PER_WORK * slack).min(LONGEST_REST)).await;
            }
            *since = Instant::now();
        }
    }

    /// Makes the next few changed entities ready to save, with one read of the store at most.
    /// Returns how many, and the chunks that they asked for.
    async fn prepare_step(
        &self,
        state: &mut ShardState<E>,
        most: usize,
        progress: &mut Progress,
    ) -> Result<(usize, Vec<(ChunkSpan, Vec<Vec<u8>>)>), Failure> {
        let mut preparation =
            Preparation { chunks: Vec::new(), work: 0, rework: 0, early_merges: progress.early_merges };
        let mut step = 0;
        while step < most && preparation.work < STEP_WORK {
            let Some(active) = state.log.changed.get(step).and_then(|id| state.entities.get_mut(id)) else { break };
            let asked = preparation.chunks.len();
            active.entity.prepare_snapshot(&mut preparation);
            // Until its last commit is durable, the store may not have the chunks.
            if let Some(ticket) = active.status.ticket.as_ref().filter(|_| preparation.chunks.len() > asked) {
                ticket.durable().await?;
            }
            (step, preparation.work) = (step + 1, preparation.work + SNAPSHOT_WORK);
        }
        progress.early_merges = preparation.early_merges;
        progress.rework += preparation.rework;
        if preparation.chunks.is_empty() {
            return Ok((step, Vec::new()));
        }
        let bodies = match self.shards.store().chunk_bodies(preparation.chunks.clone()).await {
            // Saving without the merges is correct, and failing would in the end stop all writes.
            Err(StoreError::Corrupt(damage)) => {
                warn!("Some chunks are not merged, since {damage}");
                Vec::new()
            }
            bodies => bodies?,
        };
        Ok((step, preparation.chunks.into_iter().zip(bodies).collect()))
    }

    /// Queues the snapshot of the first changed entity. False if it cannot be saved; it then goes to the back.
    fn save_next(
        &self,
        state: &mut ShardState<E>,
        chunks: &mut Vec<(ChunkSpan, Vec<Vec<u8>>)>,
        progress: &mut Progress,
    ) -> Result<bool, Failure> {
        let ShardState { log, entities, .. } = state;
        let id = log.changed.front().expect("a step covers only changed entities");
        let active = entities.get_mut(id).expect("a changed entity is never passivated");
        let own_chunks = chunks.extract_if(.., |(span, _)| span.entity == id.as_ref()).collect();
        let Some(ops) = active.entity.snapshot(log.position, own_chunks) else {
            log.changed.rotate_left(1);
            return Ok(false);
        };
        progress.queued_bytes += ops.iter().map(Op::bytes).sum::<usize>();
        active.status.ticket = Some(self.shards.journal.append_ops(log.generation, ops)?);
        active.status.last_save.clone_from(&active.status.ticket);
        progress.last.clone_from(&active.status.ticket);
        (active.status.dirty, active.status.awaits_checkpoint) = (false, false);
        self.shards.cache.recount(active);
        log.changed.pop_front();
        Ok(true)
    }
}

/// What a checkpoint has queued and not yet waited for, and what it may still do.
#[derive(Default)]
struct Progress {
    early_merges: usize,
    /// When its last rest ended. None if it takes none.
    working_since: Option<Instant>,
    rework: usize,
    queued_bytes: usize,
    last: Option<Ticket>,
    previous: Option<Ticket>,
}

impl Progress {
    /// Keeps one commit in flight while the next is prepared.
    async fn wait_for_previous(&mut self) -> Result<(), Failure> {
        self.queued_bytes = 0;
        match std::mem::replace(&mut self.previous, self.last.clone()) {
            Some(ticket) => ticket.durable().await,
            None => Ok(()),
        }
    }

    async fn wait_for_all(&mut self) -> Result<(), Failure> {
        self.wait_for_previous().await?;
        self.wait_for_previous().await
    }
}
