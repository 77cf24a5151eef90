//! Readings from a Kafka topic.
//!
//! Partition `p` is read by the node that serves shard `p % shards`, so there is no consumer group. An
//! offset is saved in the store once the readings before it are durable. A crash between the two reads
//! one fetch again, and the stations skip it: each remembers the highest offset that it has stored.
//!
//! We speak the protocol ourselves, since a consumer with no group needs little of it. The crate rskafka stalls
//! on transactions and compacted topics, and librdkafka needs more than a C compiler to build with TLS.
//! From the socket up: `client`, `protocol`, `records`, `batch`, `partition`.

mod batch;
mod client;
mod partition;
mod protocol;
mod records;
mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use prometheus::{IntCounter, IntGauge};
use rustls::ClientConfig;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, info};

use self::client::Client;
use self::partition::Partition;
use super::trouble::Trouble;
use crate::cluster::Host;
use crate::metrics::Metrics;
use crate::station::Region;
use crate::store::Shard;

const OWNERSHIP_INTERVAL: Duration = Duration::from_millis(100);
/// Finds new partitions, and brokers that are gone.
const METADATA_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Each holds its messages until they are durable.
const MAX_FETCHES_AT_ONCE: usize = 16;

#[derive(Clone)]
pub struct Settings {
    pub brokers: Vec<String>,
    pub topic: String,
    pub tls: Option<Arc<ClientConfig>>,
    pub login: Option<Login>,
}

#[derive(Clone)]
pub struct Login {
    /// SASL's name for it, such as `SCRAM-SHA-512`.
    pub mechanism: String,
    pub user: String,
    pub password: String,
}

pub struct Consumer {
    region: Arc<Region>,
    client: Client,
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
    pub fn new(region: Arc<Region>, settings: Settings, metrics: &Metrics) -> Arc<Self> {
        let failures = metrics.counter("kafka_failures_total", "Attempts to read from Kafka that failed.");
        Arc::new(Self {
            fetches: Semaphore::new(MAX_FETCHES_AT_ONCE),
            trouble: Trouble::new(format!("Kafka at {}", settings.brokers.join(",")), failures.clone()),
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
            client: Client::new(settings),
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
        let (mut partitions, mut listed_at, mut readers) = (Vec::new(), None::<Instant>, BTreeMap::new());
        loop {
            if listed_at.is_none_or(|at| at.elapsed() >= METADATA_INTERVAL) {
                let before = std::mem::replace(&mut partitions, self.client.find_partitions().await?);
                listed_at = Some(Instant::now());
                self.trouble.clear();
                self.connected.set(1);
                if before.len() != partitions.len() {
                    self.announce(partitions.len());
                }
            }
            self.follow_ownership(&partitions, &mut readers);
            sleep(OWNERSHIP_INTERVAL).await;
        }
    }

    fn announce(&self, partitions: usize) {
        let shards = usize::from(self.shards());
        let note = if partitions == shards { "" } else { ", so readings will be forwarded between nodes" };
        info!("Reading Kafka topic {}: {partitions} partitions for {shards} shards{note}", self.client.topic());
    }

    fn shards(&self) -> u16 {
        self.region.cluster().store().identity().shards
    }

    fn follow_ownership(self: &Arc<Self>, partitions: &[i32], readers: &mut BTreeMap<i32, AbortOnDropHandle<()>>) {
        readers.retain(|_, reader| !reader.is_finished());
        let (host, mut before) = (self.region.cluster().host(), std::mem::take(readers));
        for &number in partitions {
            let shard = Shard(number.rem_euclid(self.shards().into()) as u16);
            if let Some(host) = host.as_ref().filter(|host| host.is_serving(shard)) {
                let start = || {
                    let partition = Partition::new(self.clone(), host.clone(), number, shard);
                    AbortOnDropHandle::new(tokio::spawn(partition.run().in_current_span()))
                };
                readers.insert(number, before.remove(&number).unwrap_or_else(start));
            }
        }
        self.partitions.set(readers.len() as i64);
    }
}
