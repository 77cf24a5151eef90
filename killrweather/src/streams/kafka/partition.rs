//! Reads one partition, for as long as this node serves its shard.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tracing::{error, warn};

use super::batch::{Batch, Parcel};
use super::protocol::Fetched;
use super::records::{self, Message, Messages};
use super::{Consumer, RETRY_PAUSE};
use crate::cluster::{Host, Route};
use crate::sharding::{Failure, read_setting};
use crate::station::{Outcome, ShardHost};
use crate::store::Shard;
use crate::streams::trouble::Trouble;

/// We wait here and not at the broker, where each quiet partition would hold a connection.
const SHORTEST_POLL_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(500);
/// A new leader's end may lie before our offset for a moment.
const SHRINK_TIMEOUT: Duration = Duration::from_secs(3);
/// Of one fetch. All are counted.
const MAX_LOGGED_BAD_MESSAGES: usize = 100;

/// Saved before a fetch is stored, so that after a crash the stations get the same commands again, and know them.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Attempt {
    /// What stations call this partition. A topic that is made anew gets another, as its offsets start again.
    source: u64,
    /// Where the fetch ends. A second fetch could bring more, and mix new readings with those already stored.
    end: i64,
}

impl Attempt {
    fn first() -> Self {
        Self { source: rand::random(), end: 0 }
    }
}

pub struct Partition {
    consumer: Arc<Consumer>,
    host: Arc<ShardHost>,
    number: i32,
    shard: Shard,
    /// Where its offset is saved.
    key: String,
    attempt: Attempt,
    trouble: Trouble,
    /// Its share of the node's gauge.
    lag: i64,
}

impl Drop for Partition {
    fn drop(&mut self) {
        self.set_lag(0);
    }
}

impl Partition {
    pub fn new(consumer: Arc<Consumer>, host: Arc<ShardHost>, number: i32, shard: Shard) -> Self {
        let key = format!("kafka/{}/{number}", consumer.client.topic());
        let trouble = Trouble::new(format!("Kafka partition {number}"), consumer.failures.clone());
        Self { consumer, host, number, shard, key, attempt: Attempt::first(), trouble, lag: 0 }
    }

    pub async fn run(mut self) {
        while let Err(error) = self.consume().await {
            sleep(RETRY_PAUSE).await;
            if !self.is_ours() {
                break;
            }
            // This also finds a new leader. An outage of all brokers is reported once for the node, not here.
            if self.consumer.client.find_partitions().await.is_ok() {
                self.trouble.report(&error);
            }
        }
    }

    fn is_ours(&self) -> bool {
        let is_joined = self.consumer.region.cluster().host().is_some_and(|host| Arc::ptr_eq(&host, &self.host));
        is_joined && self.host.is_serving(self.shard)
    }

    fn set_lag(&mut self, lag: i64) {
        self.consumer.lag.add(lag - std::mem::replace(&mut self.lag, lag));
    }

    /// From the saved offset, until the shard is gone.
    async fn consume(&mut self) -> anyhow::Result<()> {
        let consumer = self.consumer.clone();
        let store = consumer.region.cluster().store().as_ref();
        self.attempt = read_setting(store, &self.attempt_key()).await?.unwrap_or_else(Attempt::first);
        let mut offset = match read_setting(store, &self.key).await? {
            Some(saved) => saved,
            None => {
                let _turn = consumer.fetches.acquire().await;
                self.earliest_offset().await?
            }
        };
        let (mut pause, mut last_within) = (SHORTEST_POLL_PAUSE, Instant::now());
        while self.is_ours() {
            let turn = consumer.fetches.acquire().await;
            match consumer.client.fetch(self.number, offset).await? {
                Fetched::Log(log) if offset <= log.end => {
                    self.set_lag(log.stable_end.saturating_sub(offset).max(0));
                    let end = if offset < self.attempt.end { self.attempt.end } else { i64::MAX };
                    let fetched = records::committed(&log, offset..end)?;
                    if fetched.next > offset {
                        (offset, pause) = (fetched.next, SHORTEST_POLL_PAUSE);
                        self.take(fetched).await?;
                        self.set_lag(log.stable_end.saturating_sub(offset).max(0));
                    } else {
                        ensure!(
                            log.batches.is_empty() || self.lag == 0,
                            "the broker sends no whole batch at offset {offset}"
                        );
                    }
                    last_within = Instant::now();
                }
                Fetched::Log(_) | Fetched::OutOfRange => offset = self.find_place(offset, last_within).await?,
                Fetched::Throttled => {}
            }
            drop(turn);
            self.trouble.clear();
            if self.lag == 0 || pause > SHORTEST_POLL_PAUSE {
                sleep(pause).await;
            }
            pause = (pause * 2).min(LONGEST_POLL_PAUSE);
        }
        Ok(())
    }

    async fn earliest_offset(&self) -> anyhow::Result<i64> {
        self.consumer.client.earliest_offset(self.number).await
    }

    /// The offset to go on from, when the partition does not have `offset`.
    async fn find_place(&mut self, offset: i64, last_within: Instant) -> anyhow::Result<i64> {
        let (earliest, number) = (self.earliest_offset().await?, self.number);
        if earliest == offset || (earliest < offset && last_within.elapsed() < SHRINK_TIMEOUT) {
            return Ok(offset);
        }
        if earliest < offset {
            self.save_attempt(Attempt::first()).await?;
        }
        self.save(earliest).await?;
        if offset < earliest {
            self.consumer.expired_messages.inc_by((earliest - offset) as u64);
            error!(
                "Kafka partition {number} dropped offsets {offset} to {} before they were read, and they are lost: \
                 raise the topic's retention",
                earliest - 1
            );
        } else {
            warn!(
                "Kafka partition {number} ends before offset {offset}, so it was made anew: reading it from {earliest}"
            );
        }
        Ok(earliest)
    }

    async fn save(&self, offset: i64) -> Result<(), Failure> {
        self.host.shards.put_setting(Some(self.shard), &self.key, &offset).await
    }

    fn attempt_key(&self) -> String {
        format!("{}/attempt", self.key)
    }

    async fn save_attempt(&mut self, attempt: Attempt) -> Result<(), Failure> {
        self.attempt = attempt;
        self.host.shards.put_setting(Some(self.shard), &self.attempt_key(), &attempt).await
    }

    async fn take(&mut self, Messages { messages, unreadable, next }: Messages) -> Result<(), Failure> {
        let (mut batch, count) = (Batch::default(), messages.len() + unreadable.len());
        batch.bad = unreadable;
        for Message { offset, key, value } in messages {
            if let Some(value) = value {
                batch.add(offset, key.as_deref(), &value);
            }
            tokio::task::coop::consume_budget().await;
        }
        self.save_attempt(Attempt { end: next.max(self.attempt.end), ..self.attempt }).await?;
        for round in batch.rounds(self.attempt.source) {
            for (Parcel { request, offsets }, cause) in self.store(round).await? {
                // A station stores the rest, and does not say which reading it refused.
                batch.bad.push((offsets[0], format!("station {} refused it or a later one: {cause}", request.entity)));
            }
        }
        self.save(next).await?;

        let mut bad = batch.bad;
        bad.sort_by_key(|(offset, _)| *offset);
        bad.dedup_by_key(|(offset, _)| *offset);
        for (offset, cause) in bad.iter().take(MAX_LOGGED_BAD_MESSAGES) {
            warn!("Bad Kafka message in partition {} at offset {offset}: {cause}", self.number);
        }
        if let Some(unlogged @ [(first, _), ..]) = bad.get(MAX_LOGGED_BAD_MESSAGES..) {
            warn!("{} more bad Kafka messages in partition {}, from offset {first}", unlogged.len(), self.number);
        }
        self.consumer.bad_messages.inc_by(bad.len() as u64);
        self.consumer.readings_refused.inc_by(bad.len() as u64);
        self.consumer.messages.inc_by(count as u64);
        Ok(())
    }

    /// Returns when the parcels are durable, with those that their stations refused.
    async fn store(&self, parcels: Vec<Parcel>) -> Result<Vec<(Parcel, String)>, Failure> {
        let region = &self.consumer.region;
        let shard_of = |parcel: &Parcel| region.cluster().shard_of(parcel.request.entity.as_str());
        let (own, others): (Vec<_>, Vec<_>) = parcels.into_iter().partition(|parcel| shard_of(parcel) == self.shard);
        let is_remote = |parcel: &&Parcel| !matches!(region.cluster().route(shard_of(parcel)), Some(Route::Local(_)));
        let forwarded: usize = others.iter().filter(is_remote).map(|parcel| parcel.offsets.len()).sum();
        // The shard's own readings never follow it to another node: that node reads them from Kafka itself.
        let here: Vec<_> = own.iter().map(|parcel| &parcel.request).collect();
        let elsewhere: Vec<_> = others.iter().map(|parcel| parcel.request.clone()).collect();
        let (here, elsewhere): (Vec<Outcome>, _) = tokio::join!(self.host.execute(&here), region.ask_all(&elsewhere));
        self.consumer.forwarded_readings.inc_by(forwarded as u64);
        let mut refused = Vec::new();
        for (parcel, outcome) in own.into_iter().chain(others).zip(here.into_iter().chain(elsewhere)) {
            match outcome {
                Err(Failure::Invalid(cause) | Failure::Conflict(cause)) => refused.push((parcel, cause)),
                outcome => drop(outcome?),
            }
        }
        Ok(refused)
    }
}
