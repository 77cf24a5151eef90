//! Reads one partition, for as long as this node serves its shard.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rskafka::client::Client;
use rskafka::client::error::{Error, ProtocolError};
use rskafka::client::partition::{OffsetAt, PartitionClient, UnknownTopicHandling};
use rskafka::record::RecordAndOffset;
use tokio::time::sleep;
use tracing::{error, warn};

use super::batch::{Batch, Parcel};
use super::{Consumer, MAX_REPLY_BYTES, RETRY_PAUSE, Silence};
use crate::cluster::{Host, Route};
use crate::sharding::{Failure, Outcome, ShardHost};
use crate::store::Shard;
use crate::streams::trouble::Trouble;

const FETCH_BYTES: i32 = 1 << 20;
/// A broker answers one connection's requests in turn, so waiting there would hold up the other partitions.
const SHORTEST_POLL_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(500);
/// A new leader's end may lie before our offset for a moment.
const SHRINK_PATIENCE: Duration = Duration::from_secs(3);
/// Of one fetch. All are counted.
const MAX_LOGGED_BAD_MESSAGES: usize = 100;

pub struct Partition {
    consumer: Arc<Consumer>,
    client: Arc<Client>,
    host: Arc<ShardHost>,
    number: i32,
    shard: Shard,
    /// Where its offset is saved.
    key: String,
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
    pub fn new(consumer: Arc<Consumer>, client: Arc<Client>, host: Arc<ShardHost>, number: i32, shard: Shard) -> Self {
        let key = format!("kafka/{}/{number}", consumer.topic.name);
        let trouble = Trouble::new(format!("Kafka partition {number}"), consumer.failures.clone());
        Self { consumer, client, host, number, shard, key, trouble, lag: 0 }
    }

    pub async fn run(mut self) -> Result<(), Silence> {
        while self.is_ours() {
            let Err(error) = self.consume().await else { break };
            if error.is::<Silence>() {
                return Err(Silence);
            }
            sleep(RETRY_PAUSE).await;
            // A move is no fault, and an outage of all brokers is reported once for the node.
            if self.is_ours() && self.consumer.call(self.client.list_topics()).await.is_ok() {
                self.trouble.report(&error);
            }
        }
        Ok(())
    }

    fn is_ours(&self) -> bool {
        let is_seated = self.consumer.region.cluster().host().is_some_and(|host| Arc::ptr_eq(&host, &self.host));
        is_seated && self.host.is_serving(self.shard)
    }

    fn set_lag(&mut self, lag: i64) {
        self.consumer.lag.add(lag - std::mem::replace(&mut self.lag, lag));
    }

    /// From the saved offset, until the shard is gone.
    async fn consume(&mut self) -> anyhow::Result<()> {
        let consumer = self.consumer.clone();
        let broker = self.client.partition_client(&consumer.topic.name, self.number, UnknownTopicHandling::Error);
        let broker = consumer.call(broker).await?;
        let mut offset = match consumer.region.setting(&self.key).await? {
            Some(saved) => saved,
            None => consumer.call(broker.get_offset(OffsetAt::Earliest)).await?,
        };
        let (mut pause, mut bytes, mut last_within) = (SHORTEST_POLL_PAUSE, FETCH_BYTES, Instant::now());
        while self.is_ours() {
            let turn = consumer.fetches.acquire().await;
            match consumer.call(fetch(&broker, offset, bytes)).await? {
                Some((messages, end)) => {
                    self.set_lag(end - offset);
                    // Only a transaction's marker came: the batch after it may be too large to come with it.
                    bytes = if messages.is_empty() && offset < end { MAX_REPLY_BYTES as i32 / 2 } else { FETCH_BYTES };
                    if let Some(next) = messages.last().map(|last| last.offset + 1) {
                        self.take(messages, next).await?;
                        (offset, pause) = (next, SHORTEST_POLL_PAUSE);
                        self.set_lag((end - offset).max(0));
                    }
                    last_within = Instant::now();
                }
                None => offset = self.find_place(&broker, offset, last_within).await?,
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

    /// The offset to go on from, when the partition does not have `offset`.
    async fn find_place(&self, broker: &PartitionClient, offset: i64, last_within: Instant) -> anyhow::Result<i64> {
        let (earliest, number) = (self.consumer.call(broker.get_offset(OffsetAt::Earliest)).await?, self.number);
        if earliest == offset || (earliest < offset && last_within.elapsed() < SHRINK_PATIENCE) {
            return Ok(offset);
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
        self.host.put_setting(Some(self.shard), &self.key, &offset).await
    }

    async fn take(&self, messages: Vec<RecordAndOffset>, next: i64) -> Result<(), Failure> {
        let (mut batch, count) = (Batch::default(), messages.len());
        for RecordAndOffset { record, offset } in messages {
            batch.add(offset, record.key.as_deref(), record.value.as_deref());
            tokio::task::coop::consume_budget().await;
        }
        // A station stops at a reading that it refuses, so the rest of such a parcel goes again, singly.
        let refused = self.store(batch.parcels()).await?;
        let refused = self.store(refused.into_iter().flat_map(|(parcel, _)| parcel.split()).collect()).await?;
        self.save(next).await?;

        let mut bad = batch.bad;
        bad.extend(refused.into_iter().map(|(parcel, cause)| (parcel.offsets[0], cause)));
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
        let shard_of = |parcel: &Parcel| region.cluster().shard_of(parcel.request.station.as_str());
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
                Err(Failure::Invalid(cause)) => refused.push((parcel, cause.0)),
                outcome => drop(outcome?),
            }
        }
        Ok(refused)
    }
}

/// Messages from `offset` on, and the partition's end. None if `offset` lies outside the partition.
async fn fetch(
    broker: &PartitionClient,
    offset: i64,
    bytes: i32,
) -> Result<Option<(Vec<RecordAndOffset>, i64)>, Error> {
    match broker.fetch_records(offset, 1..bytes, 0).await {
        Err(Error::ServerError { protocol_error: ProtocolError::OffsetOutOfRange, .. }) => Ok(None),
        fetched => Ok(Some(fetched?).filter(|(_, end)| offset <= *end)),
    }
}
