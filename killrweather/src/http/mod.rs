//! The HTTP API. Any node answers for any station.
//!
//! Admission comes before work: the origin, then the token, then room for the body. Every error of ours is JSON
//! that names the cause and the remedy. The limits on connections, bodies and replies together bound the
//! memory that clients can take up; past them the answer is 503 with `Retry-After`.

mod access;
mod body;
mod buckets;
mod classic;
mod climate;
mod cluster;
mod consoles;
mod dashboard;
mod error;
mod feed;
mod influx;
mod influxql;
mod ingest;
mod live;
mod map_tiles;
mod mqtt;
mod network;
mod operations;
mod origin;
mod params;
mod parse_pool;
mod projection;
mod quality;
mod readings;
mod retention;
mod server;
mod sites;
mod socket;
mod sse;
mod stations;
mod summary;
mod types;

use std::sync::Arc;

use axum::Router;
use tokio_util::sync::CancellationToken;
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub use access::{Role, Tokens};
pub use map_tiles::MapTiles;
pub use origin::AllowedOrigin;
pub use server::serve;

use crate::cluster::Cluster;
use crate::metrics::Metrics;
use crate::quality::QualityControl;
use crate::retention::Retention;
use crate::station::{Region, ShardHost};
use crate::streams::Streams;
use crate::type_catalog::TypeCatalog;
use crate::weather::Time;

#[derive(Clone)]
pub struct Settings {
    pub tokens: Tokens,
    pub max_connections: usize,
    /// Set when only this machine can connect: the one name, besides `localhost`, that requests may be addressed to.
    pub loopback_name: Option<String>,
    /// The web pages of other origins that may use the API.
    pub allowed_origins: Vec<AllowedOrigin>,
    /// Whether a node that has a certificate also answers plain HTTP.
    pub allow_http: bool,
    /// The dashboard's base map, and whom it is credited to.
    pub map_tiles: Option<MapTiles>,
    pub map_credit: Option<String>,
}

/// The parts of a node that the routes call on.
pub struct Parts {
    pub region: Arc<Region>,
    pub streams: Streams,
    pub types: Arc<TypeCatalog>,
    pub quality: Arc<QualityControl>,
    pub retention: Arc<Retention>,
    pub metrics: Arc<Metrics>,
}

/// What the handlers of one node share.
pub struct Api {
    region: Arc<Region>,
    streams: Streams,
    types: Arc<TypeCatalog>,
    quality: Arc<QualityControl>,
    retention: Arc<Retention>,
    metrics: Arc<Metrics>,
    settings: Settings,
    /// Cancelled when the node is to stop. Streams end on it.
    stop: CancellationToken,
    bodies: body::Budget,
    replies: body::Budget,
    subscribers: sse::Audience,
    followers: sse::Audience,
}

type App = axum::extract::State<Arc<Api>>;

impl Api {
    pub fn new(parts: Parts, settings: Settings, stop: CancellationToken) -> Arc<Self> {
        let Parts { region, streams, types, quality, retention, metrics } = parts;
        let subscribers = metrics.gauge("live_subscribers", "Open streams of /v1/live.");
        let followers = metrics.gauge("feed_followers", "Open streams of /v1/events.");
        Arc::new(Self {
            subscribers: sse::Audience::new(subscribers, live::MAX_SUBSCRIBERS),
            followers: sse::Audience::new(followers, feed::MAX_FOLLOWERS),
            region,
            streams,
            types,
            quality,
            retention,
            metrics,
            settings,
            stop,
            bodies: body::Budget::new(),
            replies: body::Budget::new(),
        })
    }

    fn cluster(&self) -> &Arc<Cluster<ShardHost>> {
        self.region.cluster()
    }

    /// By the store's clock, which all nodes share.
    fn now(&self) -> Time {
        Time::clamped(self.cluster().now())
    }
}

fn routes() -> OpenApiRouter<Arc<Api>> {
    OpenApiRouter::with_openapi(operations::Description::openapi())
        .routes(routes!(classic::record, classic::query))
        .routes(routes!(readings::record))
        .routes(routes!(readings::current))
        .routes(routes!(readings::list, readings::delete))
        .routes(routes!(summary::summary))
        .routes(routes!(climate::table::table))
        .routes(routes!(climate::records::records))
        .routes(routes!(quality::status))
        .routes(routes!(quality::flags))
        .routes(routes!(quality::give_verdict))
        .routes(routes!(types::list))
        .routes(routes!(types::get, types::put))
        .routes(routes!(stations::list))
        .routes(routes!(stations::get, stations::put, stations::delete))
        .routes(routes!(stations::issue_key, stations::revoke_key))
        .routes(routes!(network::current::current))
        .routes(routes!(network::summary::summary))
        .routes(routes!(live::live))
        .routes(routes!(feed::events))
        .routes(routes!(mqtt::status))
        .routes(routes!(sites::status))
        .routes(routes!(sites::move_home))
        .routes(routes!(retention::get, retention::put))
        .routes(routes!(projection::status))
        .routes(routes!(projection::pause))
        .routes(routes!(projection::resume))
        .routes(routes!(projection::rebuild))
        .routes(routes!(cluster::state))
        .routes(routes!(cluster::events))
        .routes(routes!(cluster::leave))
        .routes(routes!(operations::health))
        .routes(routes!(operations::readiness))
        .routes(routes!(operations::metrics))
        .routes(routes!(operations::description))
        .merge(influx::routes())
        .merge(consoles::routes())
}

fn router(api: Arc<Api>) -> Router {
    // Ambient's consoles make up paths that no pattern can match.
    let router = routes().split_for_parts().0.merge(dashboard::routes()).merge(sites::exchange_route());
    router.fallback(consoles::report).with_state(api)
}
