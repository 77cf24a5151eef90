//! Readings from a Kafka topic.
//!
//! Partition `p` is read by the node that serves shard `p % shards`, so there is no consumer group. An
//! offset is saved in the store once the readings before it are durable. A crash between the two reads
//! one fetch again, and its readings are known as repeats.
//!
//! It leaves out TLS, SASL and Kafka's transactions: the messages of an aborted one are read too.

mod batch;
mod partition;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use prometheus::{IntCounter, IntGauge};
use rskafka::BackoffConfig;
use rskafka::client::{Client, ClientBuilder};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, info};

use self::partition::Partition;
use super::Topic;
use super::trouble::Trouble;
use crate::cluster::Host;
use crate::metrics::Metrics;
use crate::sharding::Region;
use crate::store::Shard;

const OWNERSHIP_INTERVAL: Duration = Duration::from_millis(100);
/// Finds new partitions, and brokers that are gone.
const METADATA_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const BROKER_PATIENCE: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 32 << 20;
/// Each holds its messages until they are durable.
const MAX_FETCHES_AT_ONCE: usize = 16;

pub struct Consumer {
    region: Arc<Region>,
    topic: Topic,
    fetches: Semaphore,
    trouble: Trouble,
    readings_refused: IntCounter,
    messages: IntCounter,
    bad_messages: IntCounter,
    expired_messages: IntCounter,
    forwarded_readings: IntCounter,
    failures: IntCounter,
    lag: IntGauge,
    partitions: IntGauge,
    connected: IntGauge,
}

impl Consumer {
    pub fn new(region: Arc<Region>, topic: Topic, metrics: &Metrics) -> Arc<Self> {
        let failures = metrics.counter("kafka_failures_total", "Attempts to read from Kafka that failed.");
        Arc::new(Self {
            fetches: Semaphore::new(MAX_FETCHES_AT_ONCE),
            trouble: Trouble::new(format!("Kafka at {}", topic.brokers.join(",")), failures.clone()),
            readings_refused: metrics.readings_refused.clone(),
            messages: metrics.counter("kafka_messages_total", "Kafka messages that this node is done with."),
            bad_messages: metrics.counter("kafka_bad_messages_total", "Those passed over, wholly or in part."),
            expired_messages: metrics.counter("kafka_expired_messages_total", "Messages that Kafka dropped unread."),
            forwarded_readings: metrics
                .counter("kafka_forwarded_readings_total", "Kafka readings sent to another node."),
            lag: metrics.gauge("kafka_lag_messages", "Unread messages in this node's partitions, at the last fetch."),
            partitions: metrics.gauge("kafka_partitions", "Partitions that this node reads."),
            connected: metrics.gauge("kafka_connected", "1 while the brokers answer and have the topic."),
            failures,
            region,
            topic,
        })
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            let Err(error) = self.session().await;
            self.connected.set(0);
            self.partitions.set(0);
            self.trouble.report(&error);
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Keeps a task for each partition of this node, until the brokers fail.
    async fn session(self: &Arc<Self>) -> anyhow::Result<std::convert::Infallible> {
        // The client would otherwise try for ever, and we could not say what is wrong.
        let backoff = BackoffConfig { deadline: Some(RETRY_PAUSE), max_backoff: RETRY_PAUSE, ..Default::default() };
        let builder = ClientBuilder::new(self.topic.brokers.clone()).client_id("killrweather").backoff_config(backoff);
        let client = self.call(builder.max_message_size(MAX_REPLY_BYTES).build()).await;
        let client = Arc::new(client.context("check --kafka, and that the brokers are up")?);
        let (mut partitions, mut listed_at, mut readers) = (Vec::new(), None::<Instant>, BTreeMap::new());
        loop {
            if listed_at.is_none_or(|at| at.elapsed() >= METADATA_INTERVAL) {
                let before = std::mem::replace(&mut partitions, self.list_partitions(&client).await?);
                listed_at = Some(Instant::now());
                self.trouble.clear();
                self.connected.set(1);
                if before.len() != partitions.len() {
                    self.announce(partitions.len());
                }
            }
            self.follow_ownership(&client, &partitions, &mut readers).await?;
            sleep(OWNERSHIP_INTERVAL).await;
        }
    }

    async fn list_partitions(&self, client: &Client) -> anyhow::Result<Vec<i32>> {
        let topic = self.call(client.list_topics()).await?.into_iter().find(|topic| topic.name == self.topic.name);
        let missing = || format!("there is no topic {}: create it, or check --kafka-topic", self.topic.name);
        Ok(topic.filter(|it| !it.partitions.is_empty()).with_context(missing)?.partitions.into_iter().collect())
    }

    fn announce(&self, partitions: usize) {
        let shards = usize::from(self.shards());
        let note = if partitions == shards { "" } else { ", so readings will be forwarded between nodes" };
        info!("Reading Kafka topic {}: {partitions} partitions for {shards} shards{note}", self.topic.name);
    }

    fn shards(&self) -> u16 {
        self.region.cluster().store().identity().shards
    }

    async fn follow_ownership(
        self: &Arc<Self>,
        client: &Arc<Client>,
        partitions: &[i32],
        readers: &mut BTreeMap<i32, AbortOnDropHandle<Result<(), Silence>>>,
    ) -> anyhow::Result<()> {
        while let Some(number) = readers.iter().find(|(_, it)| it.is_finished()).map(|(number, _)| *number) {
            readers.remove(&number).expect("it was found").await??;
        }
        let (host, mut before) = (self.region.cluster().host(), std::mem::take(readers));
        for &number in partitions {
            let shard = Shard(number.rem_euclid(self.shards().into()) as u16);
            if let Some(host) = host.as_ref().filter(|host| host.is_serving(shard)) {
                let start = || {
                    let partition = Partition::new(self.clone(), client.clone(), host.clone(), number, shard);
                    AbortOnDropHandle::new(tokio::spawn(partition.run().in_current_span()))
                };
                readers.insert(number, before.remove(&number).unwrap_or_else(start));
            }
        }
        self.partitions.set(readers.len() as i64);
        Ok(())
    }

    async fn call<T>(&self, call: impl Future<Output = rskafka::client::error::Result<T>>) -> anyhow::Result<T> {
        let answer = timeout(BROKER_PATIENCE, call).await.map_err(|_| Silence)?;
        // Its errors repeat their causes in their own text.
        answer.map_err(|error| anyhow!(error.to_string()))
    }
}

/// A connection has gone silent. Only a new client gets another.
#[derive(Debug, thiserror::Error)]
#[error("no answer from a broker in {} s", BROKER_PATIENCE.as_secs())]
struct Silence;
