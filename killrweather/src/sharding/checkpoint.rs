//! Checkpoints fold the log into station records and chunks, which bounds the time that recovery takes.
//!
//! Each station is saved atomically, with the position that it is saved at. The shard's tail moves on only
//! after all of them, so a checkpoint can be spread over many commits and be cut short anywhere.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::host::ShardState;
use super::journal::Ticket;
use super::{Failure, ShardHost};
use crate::store::{ChunkSpan, Op, Shard, StoreError, format};
use crate::weather::Time;

/// A checkpoint writes a row for each station, so with more stations it waits for more log.
const LOG_BYTES_PER_STATION: usize = 8 << 10;
const MIN_LOG_BYTES: usize = 2 << 20;
const MAX_LOG_BYTES: usize = 24 << 20;
/// A checkpoint lets go of the shard and the thread after the station that takes it past this: about 2 ms of compressing.
const STEP_POINTS: usize = 32 << 10;
/// Saving a station's record counts as this many points.
const STATION_POINTS: usize = 128;
/// It waits for the store after this much.
const COMMIT_BYTES: usize = 128 << 10;
/// A checkpoint that its interval starts makes its first so many joins even if they are not due, which packs tighter.
/// One that the log or the cache asks for has no time to spare, and one before a move has little.
const CALM_JOINS: usize = 8192;
pub const PARTING_JOINS: usize = if cfg!(test) { 1 } else { 256 };
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Checkpoints {
    interval: Duration,
    wanted: Notify,
    /// Held for one shard's checkpoint.
    pub turn: Mutex<()>,
    /// The log bytes that the running checkpoint will fold.
    folding_bytes: AtomicUsize,
}

impl Checkpoints {
    pub fn new(interval: Duration) -> Self {
        Self { interval, wanted: Notify::new(), turn: Mutex::new(()), folding_bytes: AtomicUsize::new(0) }
    }

    pub fn request(&self) {
        self.wanted.notify_one();
    }

    /// Requests a checkpoint if the log has grown long enough for one.
    pub fn consider(&self, host: &ShardHost) {
        let enough = (host.cache.stations() * LOG_BYTES_PER_STATION).clamp(MIN_LOG_BYTES, MAX_LOG_BYTES);
        if host.journal.unfolded_bytes.load(Ordering::Relaxed) >= enough {
            self.request();
        }
    }
}

impl ShardHost {
    /// Holds writes back while commits, checkpoints or passivation are behind.
    pub(super) fn admit_write(&self) -> Result<(), Failure> {
        self.journal.admit()?;
        let tail = self.journal.unfolded_bytes.load(Ordering::Relaxed)
            + self.checkpoints.folding_bytes.load(Ordering::Relaxed);
        if tail > 2 * MAX_LOG_BYTES || self.cache.is_overflowing() { Err(Failure::BEHIND) } else { Ok(()) }
    }

    pub(super) async fn keep_checkpointing(&self) {
        let checkpoints = &self.checkpoints;
        loop {
            let requested = timeout(checkpoints.interval, checkpoints.wanted.notified()).await.is_ok();
            let unfolded = self.journal.unfolded_bytes.swap(0, Ordering::Relaxed);
            if !requested && unfolded == 0 {
                continue;
            }
            checkpoints.folding_bytes.store(unfolded, Ordering::Relaxed);
            if self.fold(&self.served_shards(), if requested { 0 } else { CALM_JOINS }).await {
                self.metrics.checkpoints.inc();
                self.cache.make_room();
            } else {
                sleep(RETRY_PAUSE).await;
                // It is still in the tail, and must go on counting against the tail's limit.
                self.journal.unfolded_bytes.fetch_add(unfolded, Ordering::Relaxed);
                checkpoints.request();
            }
            checkpoints.folding_bytes.store(0, Ordering::Relaxed);
        }
    }

    /// False if it could not be finished. The log then still has everything.
    pub(super) async fn fold(&self, shards: &[Shard], mut early_joins: usize) -> bool {
        // What is queued now should lie before the tails' new start, so that it can be trimmed.
        self.journal.flush().await;
        let (mut finished, mut unsettled) = (true, Unsettled::default());
        for &shard in shards {
            finished &= self.fold_shard(shard, &mut early_joins, &mut unsettled).await.is_ok();
        }
        finished && unsettled.settle().await.is_ok()
    }

    async fn fold_shard(
        &self,
        shard: Shard,
        early_joins: &mut usize,
        unsettled: &mut Unsettled,
    ) -> Result<(), Failure> {
        let _turn = self.checkpoints.turn.lock().await;
        let (generation, fold, mut left) = {
            let mut slot = self.lock(shard).await;
            let Ok(state) = self.serving(&mut slot) else { return Ok(()) };
            let fold = Op::Fold { shard, position: state.ledger.position, after: self.seat.last_commit() };
            (state.ledger.generation, fold, state.ledger.dirty.len())
        };
        let mut complete = true;
        while left > 0 {
            self.journal.admit()?;
            let mut slot = self.lock(shard).await;
            let state = self.serving(&mut slot)?;
            let step = self.prepare_step(state, left, early_joins).await?;
            for _ in 0..step {
                let Some(station) = state.ledger.dirty.front().and_then(|id| state.stations.get_mut(id)) else { break };
                if station.damage.is_some() {
                    // Its entries exist only in the log, so the tail must stay where it is.
                    complete = false;
                    state.ledger.dirty.rotate_left(1);
                    continue;
                }
                let ops = station.save(state.ledger.position);
                unsettled.bytes += ops.iter().map(Op::bytes).sum::<usize>();
                station.ticket = Some(self.journal.append(state.ledger.generation, None, ops)?);
                unsettled.last.clone_from(&station.ticket);
                self.cache.recount(station);
                state.ledger.dirty.pop_front();
            }
            left = (left - step).min(state.ledger.dirty.len());
            drop(slot);
            tokio::task::yield_now().await;
            if unsettled.bytes >= COMMIT_BYTES {
                unsettled.pace().await?;
            }
        }
        if complete {
            self.journal.admit()?;
            unsettled.last = Some(self.journal.append(generation, None, vec![fold])?);
        }
        Ok(())
    }

    /// Makes the next few dirty stations ready to save, with one read of the store at most. Returns how many.
    async fn prepare_step(
        &self,
        state: &mut ShardState,
        most: usize,
        early_joins: &mut usize,
    ) -> Result<usize, Failure> {
        let (mut step, mut points, mut joins) = (0, 0, Vec::new());
        for id in state.ledger.dirty.iter().take(most) {
            if points >= STEP_POINTS {
                break;
            }
            (step, points) = (step + 1, points + STATION_POINTS);
            let Some(station) = state.stations.get_mut(id).filter(|it| it.damage.is_none()) else { continue };
            for series in &mut station.series {
                if let Some(join) = series.spill(*early_joins > 0) {
                    // Until then, the store may not have the chunks.
                    if let Some(ticket) = &station.ticket {
                        ticket.durable().await?;
                    }
                    (*early_joins, points) = (early_joins.saturating_sub(1), points + join.count);
                    let span =
                        ChunkSpan { station: id.clone(), data_type: series.data_type(), starts: join.starts.clone() };
                    joins.push((span, join));
                }
                points += series.unsaved_points();
            }
        }
        if joins.is_empty() {
            return Ok(step);
        }
        let stored = match self.seat.store().chunk_points(joins.iter().map(|(span, _)| span.clone()).collect()).await {
            // Saving without the joins is correct, and failing would in the end stop all writes.
            Err(StoreError::Corrupt(damage)) => {
                warn!("Some chunks are not joined, since {damage}");
                Vec::new()
            }
            stored => stored?,
        };
        for ((ChunkSpan { station: id, data_type, starts }, join), blobs) in joins.iter().zip(stored) {
            let Some(station) = state.stations.get_mut(id) else { continue };
            let warn = |error: &format::FormatError| {
                let what =
                    format_args!("a chunk of station {id}'s {data_type} since {}", Time::clamped(*starts.start()));
                warn!("{}", error.about(what, "ask for those readings to learn its range and the remedy"));
            };
            let readable = blobs.iter().filter_map(|blob| format::decode_points(blob).inspect_err(warn).ok());
            station.series_mut(*data_type).reopen(join, readable.collect());
        }
        Ok(step)
    }
}

/// What a checkpoint has queued and not yet waited for.
#[derive(Default)]
struct Unsettled {
    bytes: usize,
    last: Option<Ticket>,
    previous: Option<Ticket>,
}

impl Unsettled {
    /// Keeps one commit in flight while the next is prepared.
    async fn pace(&mut self) -> Result<(), Failure> {
        self.bytes = 0;
        match std::mem::replace(&mut self.previous, self.last.clone()) {
            Some(ticket) => ticket.durable().await,
            None => Ok(()),
        }
    }

    async fn settle(&mut self) -> Result<(), Failure> {
        self.pace().await?;
        self.pace().await
    }
}
