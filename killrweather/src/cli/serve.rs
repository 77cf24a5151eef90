//! `killrweather [PORT]...`: runs nodes until they are told to stop.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::signals::Signals;
use super::store_flag::{ConnectionsFlag, StoreFlag};
use super::{advertise, logging, secrets, stream_flags};
use crate::node::{self, Node, Ports};
use crate::store::{Location, MAX_SHARDS, Store, forbid_polling};
use crate::tls::Tls;
use crate::{cluster, http, sharding};

const DEFAULT_PORTS: [u16; 3] = [7345, 7355, 0];
const DEFAULT_SEEDS: [&str; 2] = ["127.0.0.1:7345", "127.0.0.1:7355"];
const HTTP_PORT_OFFSET: u16 = 10_000;
const SMALLEST_CACHE: ByteSize = ByteSize::mib(1);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[group(id = "serve")]
pub struct Args {
    /// One node for each PORT. Its HTTP port is PORT + 10000; 0 picks free ports for both [default: 7345 7355 0]
    #[arg(value_name = "PORT", env = "KILLRWEATHER_PORTS", value_delimiter = ',', value_parser = port)]
    ports: Vec<u16>,
    #[command(flatten)]
    store: StoreFlag,
    #[command(flatten)]
    connections: ConnectionsFlag,
    /// A node that this one must share its store with. Members in the store are always seeds too
    /// [default: 127.0.0.1:7345 and :7355, when --store is not given]
    #[arg(long = "seed", env = "KILLRWEATHER_SEED", value_name = "HOST:PORT", value_delimiter = ',', value_parser = seed)]
    seeds: Vec<String>,
    /// The address to listen on. Any but loopback needs a token, or --insecure
    #[arg(long, env = "KILLRWEATHER_BIND", value_name = "IP", default_value = "127.0.0.1", value_parser = ip)]
    bind: IpAddr,
    /// The name or address that other nodes and clients reach this machine by. `auto` is the address of its
    /// host name, which suits a container [default: that of --bind]
    #[arg(long, env = "KILLRWEATHER_ADVERTISE", value_name = "HOST")]
    advertise: Option<String>,
    /// The HTTP port of a single node, in place of PORT + 10000
    #[arg(long, env = "KILLRWEATHER_HTTP_PORT", value_name = "PORT")]
    http_port: Option<u16>,
    /// The number of shards. It is fixed when the store is created [default: 100]
    #[arg(long, env = "KILLRWEATHER_SHARDS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_SHARDS)))]
    shards: Option<u16>,
    /// How long /v1/events keeps events. 0s keeps nothing past a checkpoint. Give every node the same
    #[arg(long, env = "KILLRWEATHER_FEED_RETENTION", value_name = "TIME", default_value = "24h", value_parser = duration)]
    feed_retention: Duration,
    /// The memory that each node may keep stations in
    #[arg(long, env = "KILLRWEATHER_CACHE", value_name = "SIZE", default_value = "128MiB")]
    cache: ByteSize,
    /// How long a station may be idle before it is dropped from memory
    #[arg(long, env = "KILLRWEATHER_PASSIVATE_AFTER", value_name = "TIME", default_value = "2m", value_parser = duration)]
    passivate_after: Duration,
    /// The longest time between checkpoints. A busy node takes them sooner
    #[arg(long, env = "KILLRWEATHER_CHECKPOINT_INTERVAL", value_name = "TIME", default_value = "30s", value_parser = duration)]
    checkpoint_interval: Duration,
    /// Whether readings are checked for broken sensors. Give every node the same
    #[arg(long, env = "KILLRWEATHER_QUALITY", default_value = "on", value_parser = ["on", "off"])]
    quality: String,
    /// On SQLite, sleep between commits even when busy: less processor time, and fewer writes a second
    #[arg(long, env = "KILLRWEATHER_NO_POLLING", value_parser = clap::builder::BoolishValueParser::new())]
    no_polling: bool,
    /// The most HTTP connections to each node
    #[arg(long, env = "KILLRWEATHER_MAX_CONNECTIONS", value_name = "N", default_value = "2048")]
    max_connections: std::num::NonZeroUsize,
    #[command(flatten)]
    tokens: secrets::Args,
    /// Listen beyond loopback with no token, so that anyone who can connect may do anything
    #[arg(long, env = "KILLRWEATHER_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,
    /// A PEM certificate chain that names the --advertise host. It turns TLS on for HTTP and the peer link
    #[arg(long, env = "KILLRWEATHER_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, env = "KILLRWEATHER_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The PEM authority of the other nodes' certificates [default: the system's, and our own chain]
    #[arg(long, env = "KILLRWEATHER_TLS_CA", value_name = "FILE", requires = "tls_cert")]
    tls_ca: Option<PathBuf>,
    /// With --tls-cert, answer plain HTTP too, on the same port: for consoles that cannot use TLS
    #[arg(long, env = "KILLRWEATHER_ALLOW_HTTP", requires = "tls_cert", value_parser = clap::builder::BoolishValueParser::new())]
    allow_http: bool,
    /// Let web pages of this origin, such as `https://example.com`, use the API. Repeatable; * is any, and needs a token
    #[arg(long, env = "KILLRWEATHER_ALLOW_ORIGIN", value_name = "ORIGIN", value_delimiter = ',')]
    allow_origin: Vec<http::AllowedOrigin>,
    /// A base map for the dashboard, which browsers fetch: a tile server's URL with {z}, {x} and {y} in it
    #[arg(long, env = "KILLRWEATHER_MAP_TILES", value_name = "URL", hide_env_values = true)]
    map_tiles: Option<http::MapTiles>,
    /// The credit that the tiles' provider asks for, shown on the map [default: the server's name]
    #[arg(long, env = "KILLRWEATHER_MAP_CREDIT", value_name = "TEXT", requires = "map_tiles")]
    map_credit: Option<String>,
    #[command(flatten)]
    streams: stream_flags::Args,
    #[command(flatten)]
    log: logging::Args,
}

fn port(text: &str) -> Result<u16, &'static str> {
    text.parse().map_err(|_| "it is neither a port from 0 to 65535 nor a command")
}

pub(super) fn seed(text: &str) -> Result<String, &'static str> {
    let has_port = text.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    (has_port && !text.contains('/'))
        .then(|| text.to_owned())
        .ok_or("write a host and its cluster port, such as node1:7345")
}

fn ip(text: &str) -> Result<IpAddr, &'static str> {
    let text = if text == "localhost" { "127.0.0.1" } else { text };
    text.parse().map_err(|_| "write an IP address of this machine without a port, or 0.0.0.0 for all")
}

fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).map_err(|error| format!("{error}: write a time such as 0s, 90s, 15m or 24h"))
}

impl Args {
    /// Each node's cluster port and HTTP port.
    fn port_pairs(&self) -> anyhow::Result<Vec<(u16, u16)>> {
        let ports = if self.ports.is_empty() { &DEFAULT_PORTS[..] } else { &self.ports };
        ensure!(
            ports.len() == 1 || self.http_port.unwrap_or(0) == 0,
            "--http-port is for one node: name a single PORT"
        );
        let pair = |&port: &u16| {
            let http_port = self.http_port.or(if port == 0 { Some(0) } else { port.checked_add(HTTP_PORT_OFFSET) });
            let too_high =
                || format!("port {port} leaves no room for HTTP at 10000 above: pick a lower one, or give --http-port");
            Ok((port, http_port.with_context(too_high)?))
        };
        ports.iter().map(pair).collect()
    }

    fn settings(&self) -> anyhow::Result<node::Settings> {
        let tokens = self.tokens.load()?;
        ensure!(
            self.bind.is_loopback() || self.insecure || !tokens.is_empty(),
            "--bind {} would let anyone on the network write and delete: give --token or --token-file, or --insecure",
            self.bind
        );
        ensure!(
            !self.allow_origin.contains(&http::AllowedOrigin::Any) || self.insecure || !tokens.is_empty(),
            "--allow-origin '*' would let any web page write and delete: name the origins, or give --token or --insecure"
        );
        ensure!(self.cache >= SMALLEST_CACHE, "--cache is too small: give at least {SMALLEST_CACHE}");
        let is_sqlite = matches!(self.store.location()?, Location::Folder(_));
        let host = advertise::host(self.advertise.as_deref(), self.bind, is_sqlite)?;
        let tls = self.tls_cert.as_deref().zip(self.tls_key.as_deref());
        Ok(node::Settings {
            tls: tls.map(|(certificate, key)| Tls::load(certificate, key, self.tls_ca.as_deref())).transpose()?,
            feed_retention: self.feed_retention,
            checks_quality: self.quality == "on",
            sharding: sharding::Settings {
                cache_bytes: self.cache.as_u64().try_into().unwrap_or(usize::MAX),
                passivate_after: self.passivate_after,
                checkpoint_interval: self.checkpoint_interval.max(SHORTEST_INTERVAL),
            },
            streams: self.streams.settings()?,
            http: http::Settings {
                tokens,
                max_connections: self.max_connections.get(),
                loopback_name: self.bind.is_loopback().then(|| host.clone()),
                allowed_origins: self.allow_origin.clone(),
                allow_http: self.allow_http,
                map_tiles: self.map_tiles.clone(),
                map_credit: self.map_credit.clone(),
            },
            host,
        })
    }

    /// Refuses a store that the seeds do not share, which mostly means that this terminal is in another folder.
    async fn open_store(&self, own_ports: &[Ports], settings: &node::Settings) -> anyhow::Result<Arc<dyn Store>> {
        let location = self.store.location()?.with_pool_sizes(self.connections.pool_sizes(own_ports.len()));
        let defaults = DEFAULT_SEEDS.into_iter().filter(|_| self.seeds.is_empty() && !self.store.is_given());
        let is_own = |seed: &str| {
            let names = |port| [&settings.host, "localhost"].map(|host| format!("{host}:{port}"));
            own_ports.iter().flat_map(Ports::cluster_port).flat_map(names).any(|own| own == seed)
        };
        let seeds: Vec<_> =
            self.seeds.iter().map(String::as_str).chain(defaults).filter(|seed| !is_own(seed)).collect();
        let answers = join_all(seeds.iter().map(|seed| cluster::probe(seed, settings.tls.as_ref()))).await;
        let check = |ours: Option<&str>| match seeds
            .iter()
            .zip(&answers)
            .find(|(_, id)| id.is_some() && id.as_deref() != ours)
        {
            None => Ok(()),
            Some((seed, _)) => bail!(
                "the seed {seed} belongs to another store than {location}: start this node in the same folder as that \
                 one, or give both the same --store. For a separate cluster, give this one a --store and no --seed"
            ),
        };
        if location.is_new() {
            check(None)?;
        }
        let store = location.open(self.shards).await?;
        check(Some(&store.identity().cluster_id))?;
        if let Some(destination) = &settings.streams.project_to {
            destination.check(store.identity()).await?;
        }
        info!("Store: {location}, with {} shards", store.identity().shards);
        Ok(store)
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    args.log.start()?;
    let settings = args.settings()?;
    if args.no_polling {
        forbid_polling();
    }
    // The usual soft limit, 1,024, is below --max-connections.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let bind = |(port, http_port)| Ports::bind(args.bind, port, http_port);
    let ports = args.port_pairs()?.into_iter().map(bind).collect::<anyhow::Result<Vec<_>>>()?;
    let mut signals = Signals::listen()?;
    let stop = CancellationToken::new();
    let serve = async {
        let Some(store) = stop.run_until_cancelled(args.open_store(&ports, &settings)).await.transpose()? else {
            return Ok(());
        };
        // All join before any runs, so that the shards are dealt out once.
        let mut nodes = Vec::new();
        for ports in ports {
            nodes.push(Node::join(ports, store.clone(), settings.clone()).await?);
        }
        join_all(nodes.into_iter().map(|node| tokio::spawn(node.run(stop.child_token())))).await;
        if timeout(CLOSE_TIMEOUT, close(store, settings.feed_retention)).await.is_err() {
            warn!("The store was not tidied. Nothing is lost");
        }
        Ok(())
    };
    let interrupt = async {
        signals.next().await;
        info!("Stopping: finishing requests and handing the shards over. Press Ctrl-C again to exit at once");
        stop.cancel();
        signals.next().await;
        std::process::exit(130)
    };
    tokio::select! {
        outcome = serve => outcome,
        outcome = interrupt => outcome,
    }
}

async fn close(mut store: Arc<dyn Store>, retention: Duration) {
    if node::trim_log(store.as_ref(), retention).await.is_ok() {
        let _ = store.reclaim_space(0.0).await;
    }
    // The last owner closes the files, and that must happen before the process exits.
    while Arc::get_mut(&mut store).is_none() {
        sleep(Duration::from_millis(2)).await;
    }
}
