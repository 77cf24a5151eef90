//! Group commit: all that a node's shards write while one commit is under way goes into the next, as
//! one log row.
//!
//! Clients that each wait for their last answer would fall into step: all in one commit, with the processor idle while it
//! syncs and the disk idle while they are answered. So a commit begins as soon as it has half of the writers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};
use tracing::error;

use super::Failure;
use crate::cluster::{Seat, gather};
use crate::metrics::Metrics;
use crate::store::format::{Change, Entry, LogBuffer};
use crate::store::{Op, StoreError};

const GATHERING_TURNS: usize = 4;
/// Fewer entries than this are not worth a sync of their own while more are ready.
const MIN_ENOUGH_ENTRIES: usize = 16;
/// A node is busy while its writes come closer together than this: 4,000 a second.
const BUSY_SPACING: Duration = Duration::from_micros(250);
/// Fewer entries than this say nothing of their rate.
const MIN_BUSY_ENTRIES: usize = 4;
/// Larger commits come from bulk loads and checkpoints, which have work for every core.
const MAX_BUSY_BYTES: usize = 32 << 10;
const MAX_QUEUED_BYTES: usize = 16 << 20;
/// After the store was full, writes are refused for this long, which leaves the shards up for queries.
const FULL_STORE_PAUSE: Duration = Duration::from_secs(2);

/// Memory that was filled in one generation is void in the next, since it may hold writes that failed.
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

#[derive(Default)]
struct Group {
    log: LogBuffer,
    ops: Vec<Op>,
    bytes: usize,
    entries: usize,
    readings: u64,
    wanted: bool,
    ticket: Ticket,
}

impl Group {
    /// Whether it is one of a stream of small commits, whose rate depends on how soon threads wake.
    fn is_busy(&self, gathered_for: Duration) -> bool {
        self.entries >= MIN_BUSY_ENTRIES
            && self.bytes <= MAX_BUSY_BYTES
            && gathered_for < BUSY_SPACING * self.entries as u32
    }
}

impl Drop for Group {
    /// Nobody is left waiting, however the group ends.
    fn drop(&mut self) {
        let _ = self.ticket.0.set(Err(Failure::MOVING));
    }
}

pub struct Journal {
    /// None once the journal has stopped.
    next: Mutex<Option<Group>>,
    filled: Notify,
    /// About half of the entries that wait at one time.
    enough_entries: AtomicUsize,
    has_enough: Notify,
    generation: AtomicU64,
    full: Mutex<Option<(Instant, Failure)>>,
    may_poll: bool,
    /// Log bytes since the last checkpoint began.
    pub unfolded_bytes: AtomicUsize,
}

impl Journal {
    pub fn new(may_poll: bool) -> Self {
        Self {
            next: Mutex::new(Some(Group::default())),
            filled: Notify::new(),
            enough_entries: AtomicUsize::new(MIN_ENOUGH_ENTRIES),
            has_enough: Notify::new(),
            generation: AtomicU64::new(1),
            full: Mutex::new(None),
            may_poll,
            unfolded_bytes: AtomicUsize::new(0),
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

    /// Queues an entry and store operations for one and the same commit.
    pub fn append(&self, generation: Generation, entry: Option<&Entry>, ops: Vec<Op>) -> Result<Ticket, Failure> {
        let mut next = self.next.lock();
        let group = next.as_mut().filter(|_| generation == self.generation()).ok_or(Failure::MOVING)?;
        if let Some(entry) = entry {
            let bytes = group.log.push(entry);
            (group.bytes, group.entries) = (group.bytes + bytes, group.entries + 1);
            if group.entries == self.enough_entries.load(Ordering::Relaxed) {
                self.has_enough.notify_waiters();
            }
            self.unfolded_bytes.fetch_add(bytes, Ordering::Relaxed);
            if let Change::Readings { readings, .. } = &entry.change {
                group.readings += readings.len() as u64;
            }
        }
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
        // or that the seat has ended, after which it releases nothing.
        if let Ok(ticket) = self.append(self.generation(), None, Vec::new()) {
            let _ = ticket.durable().await;
        }
    }

    /// Commits until the seat ends.
    pub async fn run(&self, seat: &Seat, metrics: &Metrics) {
        let _stop = Stop(self);
        let mut gathering_since = Instant::now();
        loop {
            self.filled.notified().await;
            self.gather_enough().await;
            let Some(mut group) = self.next.lock().replace(Group::default()) else { return };
            if self.may_poll && group.is_busy(gathering_since.elapsed()) {
                seat.store().stay_awake();
            }
            gathering_since = Instant::now();
            let mut ops = std::mem::take(&mut group.ops);
            ops.extend(std::mem::take(&mut group.log).finish().map(Op::Append));
            let outcome = if ops.is_empty() {
                Ok(())
            } else {
                let _timer = metrics.commit_seconds.start_timer();
                seat.commit(ops).await
            };
            match outcome {
                Ok(()) => {
                    metrics.readings_stored.inc_by(group.readings);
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
                    self.unfolded_bytes.store(0, Ordering::Relaxed);
                    *next = Some(Group::default());
                }
                Err(_) => return,
            }
        }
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

struct Stop<'a>(&'a Journal);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        *self.0.next.lock() = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_many_small_writes_make_a_node_busy() {
        let is_busy = |entries, bytes, millis| {
            let mut group = Group::default();
            (group.entries, group.bytes) = (entries, bytes);
            group.is_busy(Duration::from_millis(millis))
        };
        assert!(is_busy(32, 1600, 1));
        assert!(!is_busy(32, 1600, 10), "3,200 a second, as on a slow disk");
        assert!(!is_busy(1, 50, 0), "one client on a fast disk");
        assert!(!is_busy(5000, 250_000, 10), "a bulk load");
    }
}
