//! How other systems follow the readings, and how readings come from Kafka, MQTT and other sites.
//!
//! It guarantees that:
//! - nothing here runs inside a write, so no reader or database, however slow, holds one up;
//! - whoever follows the readings gets each once, in order within its shard, or is told that some are missing;
//! - the work of the projection, the brokers and the links goes with the shards, and survives the death of any node.
//!
//! It leaves out any order between shards.

pub mod feed;
#[cfg(feature = "kafka")]
pub mod kafka;
pub mod live;
pub mod mqtt;
pub mod projection;
pub mod sites;
mod trouble;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tracing::Instrument;

use self::feed::Feed;
use self::live::Live;
use self::mqtt::Mqtt;
use self::projection::{Destination, Projection};
use self::sites::Sites;
use crate::metrics::Metrics;
use crate::station::Region;
use crate::type_catalog::TypeCatalog;

#[derive(Clone)]
pub struct Settings {
    pub project_to: Option<Destination>,
    #[cfg(feature = "kafka")]
    pub kafka: Option<kafka::Settings>,
    pub mqtt: Option<mqtt::Settings>,
    pub sites: sites::Settings,
}

/// One node's streams.
pub struct Streams {
    pub feed: Arc<Feed>,
    pub live: Arc<Live>,
    pub projection: Option<Arc<Projection>>,
    pub mqtt: Option<Arc<Mqtt>>,
    pub sites: Arc<Sites>,
}

impl Streams {
    /// Their tasks may be stopped at any point.
    pub fn start(
        region: &Arc<Region>,
        types: &Arc<TypeCatalog>,
        metrics: &Metrics,
        settings: Settings,
        feed_retention: Duration,
    ) -> (Self, JoinSet<()>) {
        let feed = Arc::new(Feed::new(region.cluster().store().clone(), feed_retention));
        let live = Arc::new(Live::new(feed.clone()));
        let projection = settings.project_to.map(|to| Arc::new(Projection::new(region.clone(), to, metrics)));
        let mut tasks = JoinSet::new();
        tasks.spawn(feed.clone().run());
        tasks.spawn(live.clone().run().in_current_span());
        if let Some(projection) = &projection {
            tasks.spawn(projection.clone().run().in_current_span());
        }
        #[cfg(feature = "kafka")]
        if let Some(kafka) = settings.kafka {
            tasks.spawn(kafka::Consumer::new(region.clone(), kafka, metrics).run().in_current_span());
        }
        let mqtt = settings.mqtt.map(|mqtt| Mqtt::new(region.clone(), feed.clone(), mqtt, metrics));
        if let Some(mqtt) = &mqtt {
            tasks.spawn(mqtt.clone().run().in_current_span());
        }
        let sites = Arc::new(Sites::new(region.clone(), feed.clone(), types.clone(), settings.sites, metrics));
        tasks.spawn(sites.clone().run().in_current_span());
        (Self { feed, live, projection, mqtt, sites }, tasks)
    }
}
