//! Readings from an MQTT broker, and current values to it.
//!
//! The owner of one shard speaks for the whole cluster, so the work moves with that shard. Every node uses the same
//! client id, and the broker keeps the session: a new owner gets what the old one had not acknowledged.

mod broker;
mod publisher;
mod status;
mod subscriber;

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};
use tokio::time::{Instant, sleep};

pub use self::broker::Broker;
use self::status::State;
pub use self::status::Status;
use super::feed::Feed;
use super::trouble::Trouble;
use crate::cluster;
use crate::formats::mqtt::Routes;
use crate::metrics::Metrics;
use crate::sharding::{Failure, read_setting};
use crate::station::{Region, ShardHost};
use crate::store::Shard;
use crate::weather::Time;

const SHARD: Shard = Shard(0);
const STATE_KEY: &str = "mqtt";
const OWNERSHIP_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Other nodes answer from the saved state, so it is saved often. A node on its own saves it less often, which
/// spares the memory card of a small computer.
const SAVE_INTERVAL: Duration = Duration::from_millis(500);
const LONE_SAVE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Settings {
    pub broker: Broker,
    pub routes: Routes,
}

pub struct Mqtt {
    region: Arc<Region>,
    feed: Arc<Feed>,
    settings: Settings,
    /// Alive while this node owns the shard.
    bridge: Mutex<Weak<Bridge>>,
    messages: IntCounter,
    bad_messages: IntCounter,
    published: IntCounter,
    failures: IntCounter,
    readings_refused: IntCounter,
    connected: IntGauge,
}

/// The work with the broker, from when this node gets the shard until it loses it.
struct Bridge {
    mqtt: Arc<Mqtt>,
    state: Mutex<State>,
    subscriber: Health,
    publisher: Health,
}

/// Of one connection.
struct Health {
    is_up: Mutex<bool>,
    trouble: Trouble,
}

impl Mqtt {
    pub fn new(region: Arc<Region>, feed: Arc<Feed>, settings: Settings, metrics: &Metrics) -> Arc<Self> {
        Arc::new(Self {
            messages: metrics.counter("mqtt_messages_total", "MQTT messages that this node is done with."),
            bad_messages: metrics.counter("mqtt_bad_messages_total", "Those refused, wholly or in part."),
            published: metrics.counter("mqtt_published_total", "Values that this node has published."),
            failures: metrics.counter("mqtt_failures_total", "Attempts to use the MQTT broker that failed."),
            connected: metrics.gauge("mqtt_connected", "1 on the node that is connected to the MQTT broker."),
            readings_refused: metrics.readings_refused.clone(),
            bridge: Mutex::default(),
            region,
            feed,
            settings,
        })
    }

    pub async fn run(self: Arc<Self>) {
        let trouble = Trouble::new("MQTT".into(), self.failures.clone());
        loop {
            sleep(OWNERSHIP_INTERVAL).await;
            let Some(host) = self.region.host_serving(SHARD) else { continue };
            match self.saved_state().await {
                Ok(state) => {
                    trouble.clear();
                    Bridge::new(self.clone(), state).run(&host).await;
                    self.connected.set(0);
                }
                Err(failure) => trouble.report(&failure.into()),
            }
        }
    }

    /// For the whole cluster. On other nodes than the one that is connected, it may be a second old.
    pub async fn status(&self) -> Result<Status, Failure> {
        let bridge = self.bridge.lock().upgrade();
        if let Some(bridge) = bridge {
            return Ok(bridge.snapshot().status);
        }
        let (State { mut status, member, .. }, view) = (self.saved_state().await?, self.region.cluster().state());
        // A node that died could not say so.
        let writer = view.members.iter().find(|entry| entry.incarnation == member && entry.shards.contains(&SHARD.0));
        if writer.is_none_or(|writer| writer.status == cluster::Status::Unreachable) {
            (status.connected, status.node, status.error) = (false, None, None);
        }
        status.broker = self.settings.broker.to_string();
        Ok(status)
    }

    fn now(&self) -> Time {
        Time::clamped(self.region.cluster().now())
    }

    fn is_ours(&self, host: &Arc<ShardHost>) -> bool {
        self.region.host_serving(SHARD).is_some_and(|present| Arc::ptr_eq(&present, host))
    }

    /// It is JSON, so that releases can add fields. It holds no readings, so one that cannot be read starts afresh.
    async fn saved_state(&self) -> Result<State, Failure> {
        let saved: Option<String> = read_setting(self.region.cluster().store().as_ref(), STATE_KEY).await?;
        Ok(saved.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default())
    }

    /// The same on every node, and within the 23 letters and digits that every broker must take.
    fn client_id(&self, role: &str) -> String {
        format!("kw{role}{}", self.region.cluster().store().identity().cluster_id)
    }
}

impl Bridge {
    fn new(mqtt: Arc<Mqtt>, state: State) -> Arc<Self> {
        let health = |work: &str| Health {
            is_up: Mutex::new(false),
            trouble: Trouble::new(format!("{work} {}", mqtt.settings.broker), mqtt.failures.clone()),
        };
        let (subscriber, publisher) = (health("Reading from"), health("Publishing to"));
        let bridge = Arc::new(Self { state: Mutex::new(state), subscriber, publisher, mqtt });
        *bridge.mqtt.bridge.lock() = Arc::downgrade(&bridge);
        bridge
    }

    /// Until the shard is gone.
    async fn run(&self, host: &Arc<ShardHost>) {
        let routes = &self.mqtt.settings.routes;
        let subscribe = async {
            while !routes.topics.is_empty() {
                self.subscriber.fail(subscriber::run(self).await).await;
            }
        };
        let publish = async {
            while let Some(prefix) = &routes.publish {
                self.publisher.fail(publisher::run(self, prefix).await).await;
            }
        };
        let own_shard = async {
            while self.mqtt.is_ours(host) {
                self.mqtt.connected.set(self.is_connected().into());
                sleep(OWNERSHIP_INTERVAL).await;
            }
        };
        tokio::select! {
            _ = async { tokio::join!(subscribe, publish, self.keep_saving(host)) } => {}
            () = own_shard => {}
        }
    }

    fn is_connected(&self) -> bool {
        let routes = &self.mqtt.settings.routes;
        (routes.topics.is_empty() || *self.subscriber.is_up.lock())
            && (routes.publish.is_none() || *self.publisher.is_up.lock())
    }

    fn snapshot(&self) -> State {
        let (mut state, view) = (self.state.lock().clone(), self.mqtt.region.cluster().state());
        state.member = view.me().map(|me| me.incarnation).unwrap_or_default();
        state.status.connected = self.is_connected();
        state.status.broker = self.mqtt.settings.broker.to_string();
        state.status.node = Some(view.node.clone());
        state.status.error = self.subscriber.trouble.cause().or_else(|| self.publisher.trouble.cause());
        state
    }

    async fn keep_saving(&self, host: &ShardHost) {
        let (mut saved, mut due) = (String::new(), Instant::now());
        loop {
            sleep(SAVE_INTERVAL).await;
            if self.mqtt.region.cluster().state().members.len() > 1 || Instant::now() >= due {
                let json = serde_json::to_string(&self.snapshot()).expect("its keys are text");
                // After a failure it is tried again. Whatever is wrong with the store is reported elsewhere.
                if json != saved && host.shards.put_setting(Some(SHARD), STATE_KEY, &json).await.is_ok() {
                    (saved, due) = (json, Instant::now() + LONE_SAVE_INTERVAL);
                }
            }
        }
    }
}

impl Health {
    fn succeed(&self) {
        self.trouble.clear();
        *self.is_up.lock() = true;
    }

    async fn fail(&self, error: anyhow::Error) {
        *self.is_up.lock() = false;
        self.trouble.report(&error);
        sleep(RETRY_PAUSE).await;
    }
}
