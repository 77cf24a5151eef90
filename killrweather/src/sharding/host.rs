//! The shards that one seat serves.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use async_trait::async_trait;
use bytes::Bytes;
use foldhash::HashMap;
use tokio::sync::{Mutex, MutexGuard};
use tokio::task::JoinSet;
use tracing::Instrument;

use super::cache::Cache;
use super::checkpoint::{Checkpoints, PARTING_JOINS};
use super::commands::Visit;
use super::journal::{Generation, Journal, Ticket};
use super::station::Station;
use super::{ASK_TIMEOUT, Command, Failure, Outcome, Reply, Request, Settings};
use crate::cluster::{Host, Seat, shard_of};
use crate::metrics::Metrics;
use crate::store::{self, Activity, Position, Shard, format};
use crate::weather::StationId;

/// A shard's order of events.
pub struct Ledger {
    pub shard: Shard,
    pub generation: Generation,
    pub position: Position,
    /// The stations that the next checkpoint must save.
    pub dirty: VecDeque<StationId>,
}

pub struct ShardState {
    pub ledger: Ledger,
    pub stations: HashMap<StationId, Box<Station>>,
}

pub enum Slot {
    Away,
    /// Its log cannot be read.
    Damaged(Failure),
    Serving(ShardState),
}

/// A shard works on one request at a time, as an actor would, but a request lets go of it before it waits for its commit.
pub struct ShardHost {
    pub(super) seat: Arc<Seat>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) journal: Journal,
    pub(super) cache: Cache,
    pub(super) checkpoints: Checkpoints,
    slots: Vec<Mutex<Slot>>,
    /// By shard, the generation that it is served in, or 0. It spares the agent a wait for the slot.
    served_in: Vec<AtomicU64>,
}

impl ShardHost {
    pub fn new(seat: Arc<Seat>, settings: Settings, metrics: Arc<Metrics>) -> Self {
        let shards = 0..seat.store().identity().shards;
        Self {
            journal: Journal::new(settings.may_poll),
            cache: Cache::new(settings),
            checkpoints: Checkpoints::new(settings.checkpoint_interval),
            slots: shards.clone().map(|_| Mutex::new(Slot::Away)).collect(),
            served_in: shards.map(|_| AtomicU64::new(0)).collect(),
            seat,
            metrics,
        }
    }

    pub fn served_shards(&self) -> Vec<Shard> {
        (0..self.slots.len() as u16).map(Shard).filter(|shard| self.is_serving(*shard)).collect()
    }

    pub(super) async fn lock(&self, shard: Shard) -> MutexGuard<'_, Slot> {
        self.slots[shard.index()].lock().await
    }

    pub(super) fn serving<'a>(&self, slot: &'a mut Slot) -> Result<&'a mut ShardState, Failure> {
        match slot {
            Slot::Serving(state) if state.ledger.generation == self.journal.generation() => Ok(state),
            Slot::Damaged(failure) => Err(failure.clone()),
            _ => Err(Failure::MOVING),
        }
    }

    pub(super) async fn replace(&self, shard: Shard, new: Slot) {
        let mut slot = self.lock(shard).await;
        let generation = if let Slot::Serving(state) = &new { state.ledger.generation.0 } else { 0 };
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

    pub(super) fn discard(&self, slot: Slot) {
        if let Slot::Serving(state) = slot {
            state.stations.values().for_each(|station| self.cache.release(station));
        }
    }

    /// Brings those of `ids` that are not in memory into it, with one read of the store.
    pub(super) async fn activate(
        &self,
        state: &mut ShardState,
        ids: impl Iterator<Item = &StationId>,
    ) -> store::Result<()> {
        let mut missing: Vec<_> = ids.filter(|id| !state.stations.contains_key(*id)).cloned().collect();
        if missing.is_empty() {
            return Ok(());
        }
        missing.sort_unstable();
        missing.dedup();
        let mut records: HashMap<_, _> =
            self.seat.store().station_records(missing.clone()).await?.into_iter().collect();
        for id in missing {
            let mut station = match records.remove(&id) {
                Some(record) => Station::from_record(id.clone(), &record),
                None => Station::absent(id.clone()),
            };
            self.cache.admit(&mut station);
            state.stations.insert(id, Box::new(station));
        }
        Ok(())
    }

    /// Carries out requests, in order for each station, and answers when all that the answers show is durable.
    pub async fn execute(&self, requests: &[&Request]) -> Vec<Outcome> {
        let shards = self.slots.len() as u16;
        let place =
            |(place, request): (usize, &&Request)| (shard_of(request.station.as_str().as_bytes(), shards), place);
        let mut order: Vec<_> = requests.iter().enumerate().map(place).collect();
        order.sort_unstable();
        let mut answers: Vec<(Outcome, Option<Ticket>)> = vec![(Err(Failure::MOVING), None); requests.len()];
        for group in order.chunk_by(|a, b| a.0 == b.0) {
            if let Err(failure) = self.execute_in_shard(group, requests, &mut answers).await {
                group.iter().for_each(|&(_, place)| answers[place].0 = Err(failure.clone()));
            }
        }
        let mut outcomes = Vec::with_capacity(answers.len());
        for (outcome, ticket) in answers {
            outcomes.push(match ticket {
                Some(ticket) => ticket.durable().await.and(outcome),
                None => outcome,
            });
        }
        outcomes
    }

    async fn execute_in_shard(
        &self,
        group: &[(Shard, usize)],
        requests: &[&Request],
        answers: &mut [(Outcome, Option<Ticket>)],
    ) -> Result<(), Failure> {
        let mut slot = self.lock(group[0].0).await;
        let state = self.serving(&mut slot)?;
        let waking = group.iter().map(|&(_, place)| requests[place]).filter(wakes_station);
        self.activate(state, waking.map(|request| &request.station)).await?;
        let (now, mut all_logged) = (Instant::now(), true);
        for &(_, place) in group {
            let request = requests[place];
            let Some(station) = state.stations.get_mut(&request.station).filter(|_| wakes_station(&request)) else {
                (answers[place].0, all_logged) = (Ok(Reply::Position(state.ledger.position)), false);
                continue;
            };
            station.last_used = now;
            let mut visit = Visit { host: self, ledger: &mut state.ledger, station, logged: false };
            let outcome = visit.carry_out(&request.command).await;
            all_logged &= visit.logged;
            self.cache.recount(station);
            station.ticket.take_if(|ticket| ticket.is_durable());
            answers[place] = (outcome, station.ticket.clone());
        }
        // If the journal refused a change meanwhile, memory holds it and no ticket says so.
        self.serving(&mut slot)?;
        // The fence vouches for a request that commits. Any other rests on the lease.
        if all_logged || self.seat.may_read() { Ok(()) } else { Err(Failure::NO_LEASE) }
    }
}

fn wakes_station(request: &&Request) -> bool {
    !matches!(request.command, Command::Position)
}

#[async_trait]
impl Host for ShardHost {
    async fn run(self: Arc<Self>) {
        // Separate tasks, so that commits go on during a checkpoint.
        let [committer, folder, sweeper] = [(); 3].map(|()| self.clone());
        let mut tasks = JoinSet::new();
        tasks.spawn(async move { committer.journal.run(&committer.seat, &committer.metrics).await }.in_current_span());
        tasks.spawn(async move { folder.keep_checkpointing().await }.in_current_span());
        tasks.spawn(async move { sweeper.keep_passivating().await });
        self.seat.ended().run_until_cancelled(tasks.join_next()).await;
    }

    fn is_serving(&self, shard: Shard) -> bool {
        self.served_in[shard.index()].load(Ordering::Acquire) == self.journal.generation().0
    }

    async fn load(&self, shards: &[Shard]) -> store::Result<()> {
        self.recover(shards).await
    }

    async fn unload(&self, shards: &[Shard]) {
        // Folding first, while still serving, leaves the next owner little to replay.
        self.fold(shards, PARTING_JOINS).await;
        let _no_checkpoint = self.checkpoints.turn.lock().await;
        for &shard in shards {
            self.replace(shard, Slot::Away).await;
        }
        self.journal.flush().await;
    }

    fn activity(&self) -> Activity {
        Activity { stored: self.metrics.readings_stored.get(), active: self.cache.stations() }
    }

    async fn answer(&self, request: Bytes) -> Vec<u8> {
        // The caller takes an empty reply as a failure of all.
        let requests: Vec<Request> = postcard::from_bytes(&request).unwrap_or_default();
        drop(request);
        let outcomes = tokio::time::timeout(ASK_TIMEOUT, self.execute(&requests.iter().collect::<Vec<_>>())).await;
        format::message(&outcomes.unwrap_or_default())
    }
}
