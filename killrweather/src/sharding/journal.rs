//! Group commit: all that a node's shards write while one commit is under way goes into the next, as
//! one log row.
//!
//! Clients that each wait for their last answer would fall into step: all in one commit, with the processor idle while it
//! syncs and the disk idle while they are answered. So a commit begins as soon as it has half of the writers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};
use tracing::error;

use super::log::LogBuffer;
use super::{Entity, Entry, Event, Failure};
use crate::cluster::{Session, gather};
use crate::metrics::Metrics;
use crate::store::{Op, StoreError};

/// How often a commit that could use more entries lets the other tasks run first.
const GATHERING_TURNS: usize = 4;
/// Fewer entries than this are not worth a sync of their own while more are ready.
const MIN_ENOUGH_ENTRIES: usize = 16;
/// With this much waiting for the next commit, writes are held back.
const MAX_QUEUED_BYTES: usize = 16 << 20;
/// After the store was full, writes are refused for this long, which leaves the shards up for queries.
const FULL_STORE_PAUSE: Duration = Duration::from_secs(2);

/// Rises when a commit fails for good. Shards that were loaded in an earlier generation may hold writes that were never
/// stored, so their memory is void and they are loaded again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(pub u64);

/// The outcome of one commit. Commits are in order: when one has succeeded, so have all of its generation before it.
#[derive(Clone, Default)]
pub struct Ticket(Arc<SetOnce<Result<(), Failure>>>);

impl Ticket {
    pub async fn durable(&self) -> Result<(), Failure> {
        self.0.wait().await.clone()
    }

    pub fn is_durable(&self) -> bool {
        matches!(self.0.get(), Some(Ok(())))
    }
}

/// What the next commit will hold.
#[derive(Default)]
struct Group {
    log: LogBuffer,
    ops: Vec<Op>,
    bytes: usize,
    entries: usize,
    items_stored: u64,
    /// Someone waits for it, even if it is empty.
    wanted: bool,
    ticket: Ticket,
}

impl Drop for Group {
    /// Nobody is left waiting, however the group ends.
    fn drop(&mut self) {
        let _ = self.ticket.0.set(Err(Failure::MOVING));
    }
}

/// The queue of what one node has to commit.
pub struct Journal {
    /// None once the journal has stopped.
    next: Mutex<Option<Group>>,
    filled: Notify,
    /// About half of the entries that wait at one time.
    enough_entries: AtomicUsize,
    has_enough: Notify,
    generation: AtomicU64,
    /// When the store was last found full.
    full: Mutex<Option<(Instant, Failure)>>,
    /// Whether a group has been taken for committing and has no outcome yet.
    is_committing: AtomicBool,
    /// Log bytes since the last checkpoint began.
    pub bytes_since_checkpoint: AtomicUsize,
}

impl Journal {
    pub fn new() -> Self {
        Self {
            next: Mutex::new(Some(Group::default())),
            filled: Notify::new(),
            enough_entries: AtomicUsize::new(MIN_ENOUGH_ENTRIES),
            has_enough: Notify::new(),
            generation: AtomicU64::new(1),
            full: Mutex::new(None),
            is_committing: AtomicBool::new(false),
            bytes_since_checkpoint: AtomicUsize::new(0),
        }
    }

    pub fn generation(&self) -> Generation {
        Generation(self.generation.load(Ordering::Acquire))
    }

    /// Ask before changing memory: once that is done, the change must be appended.
    pub fn admit(&self) -> Result<(), Failure> {
        if let Some((_, failure)) = self.full.lock().as_ref().filter(|(since, _)| since.elapsed() < FULL_STORE_PAUSE) {
            return Err(failure.clone());
        }
        let has_room = self.next.lock().as_ref().is_none_or(|group| group.bytes < MAX_QUEUED_BYTES);
        has_room.then_some(()).ok_or(Failure::BEHIND)
    }

    /// Queues entries and store operations for one and the same commit.
    pub fn append<E: Entity>(
        &self,
        generation: Generation,
        entries: &[Entry<E>],
        ops: Vec<Op>,
    ) -> Result<Ticket, Failure> {
        self.join_group(generation, ops, |group| {
            for entry in entries {
                let bytes = group.log.push(entry);
                (group.bytes, group.entries) = (group.bytes + bytes, group.entries + 1);
                group.items_stored += entry.event.items_stored();
                if group.entries == self.enough_entries.load(Ordering::Relaxed) {
                    self.has_enough.notify_waiters();
                }
                self.bytes_since_checkpoint.fetch_add(bytes, Ordering::Relaxed);
            }
        })
    }

    /// Queues store operations for the next commit.
    pub fn append_ops(&self, generation: Generation, ops: Vec<Op>) -> Result<Ticket, Failure> {
        self.join_group(generation, ops, |_| ())
    }

    /// A ticket that is durable once all that was appended before is.
    pub fn barrier(&self, generation: Generation) -> Result<Ticket, Failure> {
        let next = self.next.lock();
        let is_idle = next.as_ref().is_some_and(|group| !group.wanted) && !self.is_committing.load(Ordering::Acquire);
        if is_idle && generation == self.generation() {
            return Ok(Ticket(Arc::new(SetOnce::new_with(Some(Ok(()))))));
        }
        drop(next);
        self.append_ops(generation, Vec::new())
    }

    fn join_group(
        &self,
        generation: Generation,
        ops: Vec<Op>,
        add: impl FnOnce(&mut Group),
    ) -> Result<Ticket, Failure> {
        let mut next = self.next.lock();
        let group = next.as_mut().filter(|_| generation == self.generation()).ok_or(Failure::MOVING)?;
        add(group);
        group.bytes += ops.iter().map(Op::bytes).sum::<usize>();
        group.ops.extend(ops);
        if !std::mem::replace(&mut group.wanted, true) {
            self.filled.notify_one();
        }
        Ok(group.ticket.clone())
    }

    /// Returns when all that was appended before has been committed, or never will be.
    pub async fn flush(&self) {
        // A commit is settled before the generation changes, so a refusal means that nothing is in flight
        // or that the session has ended, after which it releases nothing.
        if let Ok(ticket) = self.barrier(self.generation()) {
            let _ = ticket.durable().await;
        }
    }

    /// Commits until the session ends.
    pub async fn run(&self, session: &Session, metrics: &Metrics) {
        let _stop = Stop(self);
        loop {
            self.filled.notified().await;
            self.gather_enough().await;
            let Some(mut group) = self.take_group() else { return };
            let mut ops = std::mem::take(&mut group.ops);
            ops.extend(std::mem::take(&mut group.log).finish().map(Op::Append));
            let outcome = if ops.is_empty() {
                Ok(())
            } else {
                let _timer = metrics.commit_seconds.start_timer();
                session.commit(ops).await
            };
            match outcome {
                Ok(()) => {
                    metrics.readings_stored.inc_by(group.items_stored);
                    self.count_writers(group.entries + self.queued_entries());
                    let _ = group.ticket.0.set(Ok(()));
                }
                Err(full @ StoreError::Full(_)) => {
                    error!("Writes are refused: {full}");
                    let failure = Failure::from(full);
                    *self.full.lock() = Some((Instant::now(), failure));
                    // Dropping the groups sends their requests round again: reads succeed, and writes are told why not.
                    let mut next = self.next.lock();
                    self.generation.fetch_add(1, Ordering::AcqRel);
                    self.bytes_since_checkpoint.store(0, Ordering::Relaxed);
                    *next = Some(Group::default());
                }
                Err(_) => return,
            }
            self.is_committing.store(false, Ordering::Release);
        }
    }

    fn take_group(&self) -> Option<Group> {
        let mut next = self.next.lock();
        self.is_committing.store(true, Ordering::Release);
        next.replace(Group::default())
    }

    fn queued_entries(&self) -> usize {
        self.next.lock().as_ref().map_or(0, |group| group.entries)
    }

    async fn gather_enough(&self) {
        let has_enough = self.has_enough.notified();
        if self.queued_entries() < self.enough_entries.load(Ordering::Relaxed) {
            tokio::select! {
                () = has_enough => {}
                () = gather(GATHERING_TURNS) => {}
            }
        }
    }

    /// Some writers are always on their way, so the estimate follows the peaks and sinks slowly.
    fn count_writers(&self, waiting: usize) {
        let sunk = self.enough_entries.load(Ordering::Relaxed) * 31 / 32;
        self.enough_entries.store(sunk.max(waiting / 2).max(MIN_ENOUGH_ENTRIES), Ordering::Relaxed);
    }
}

/// Fails all waiting and later writes once the journal's task has ended.
struct Stop<'a>(&'a Journal);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        *self.0.next.lock() = None;
    }
}
