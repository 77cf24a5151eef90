//! Starts and stops one node, and owns all its tasks.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, Span, info, info_span, warn};

use crate::cluster::{self, Agent, Cluster, Endpoint, Host};
use crate::http::{self, Api};
use crate::metrics::Metrics;
use crate::quality::QualityControl;
use crate::retention::{self, Retention};
use crate::sharding;
use crate::station::{KeepFor, Region, ShardHost, Shared};
use crate::store::{self, Store};
use crate::streams::{self, Streams};
use crate::tls::Tls;
use crate::type_catalog::TypeCatalog;

const BACKLOG: u32 = 1024;
/// How often to draw a free TCP port in the hope that its UDP twin is free too.
const MAX_PORT_DRAWS: usize = 20;
const LEAVE_TIMEOUT: Duration = Duration::from_secs(20);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);
const TIDY_INTERVAL: Duration = Duration::from_secs(1);
/// Old members are looked for on every so many rounds of tidying.
const ROUNDS_BETWEEN_FORGETTING: u32 = 60;
/// How many members that have gone, logs and all, the store remembers.
const REMEMBERED_MEMBERS: u32 = 64;
/// While nodes run, space goes back to the file system once this share of the store is free. The log reuses any less.
const WORTHWHILE_FREE_SHARE: f64 = 0.25;
/// While the cluster runs, the log is kept at least this long, so that followers who keep up are never overtaken.
const SHORTEST_LIVE_RETENTION: Duration = Duration::from_secs(2);

/// What the nodes of one process have in common.
#[derive(Clone)]
pub struct Settings {
    /// The name or address that others reach this machine by.
    pub host: String,
    pub tls: Option<Tls>,
    pub feed_retention: Duration,
    pub checks_quality: bool,
    pub sharding: sharding::Settings,
    pub streams: streams::Settings,
    pub http: http::Settings,
}

/// A node's sockets. They are bound first, so that a port in use is found before anything is changed.
pub struct Ports {
    peers: TcpListener,
    gossip: UdpSocket,
    http: Vec<TcpListener>,
}

impl Ports {
    /// Port 0 is any free one.
    pub fn bind(ip: IpAddr, port: u16, http_port: u16) -> anyhow::Result<Self> {
        let pair = || {
            let peers = listen((ip, port).into())?;
            Ok((UdpSocket::bind(peers.local_addr()?)?, peers))
        };
        let retries = if port == 0 { MAX_PORT_DRAWS } else { 0 };
        let bound = (0..retries).fold(pair(), |bound, _| bound.or_else(|_: io::Error| pair()));
        let (gossip, peers) = bound.map_err(|error| cannot_listen(&error, ip, port))?;
        let mut http = vec![listen((ip, http_port).into()).map_err(|error| cannot_listen(&error, ip, http_port))?];
        if ip == Ipv4Addr::LOCALHOST {
            // For clients that try only the first address of `localhost`.
            http.extend(listen((Ipv6Addr::LOCALHOST, http[0].local_addr()?.port()).into()));
        }
        Ok(Self { peers, gossip, http })
    }

    pub fn cluster_port(&self) -> io::Result<u16> {
        Ok(self.peers.local_addr()?.port())
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Lets a node restart at once. On Windows it would let two nodes share a port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn cannot_listen(error: &io::Error, ip: IpAddr, port: u16) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::AddrInUse => anyhow::anyhow!(
            "port {port} is in use, perhaps by another killrweather: stop that, name another port, \
             or run `killrweather 0` to take free ones"
        ),
        _ => anyhow::anyhow!("cannot listen on {ip} port {port} ({error}): check --bind and the port"),
    }
}

/// A node that has joined the cluster.
pub struct Node {
    peers: TcpListener,
    http: Vec<TcpListener>,
    url: String,
    settings: Settings,
    metrics: Arc<Metrics>,
    cluster: Arc<Cluster<ShardHost>>,
    keep_for: Arc<KeepFor>,
    agent: Agent<ShardHost>,
    span: Span,
}

impl Node {
    pub async fn join(ports: Ports, store: Arc<dyn Store>, settings: Settings) -> anyhow::Result<Self> {
        let (port, host) = (ports.cluster_port()?, &settings.host);
        let scheme = if settings.tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{host}:{}", ports.http[0].local_addr()?.port());
        let endpoint = Endpoint { address: format!("{host}:{port}"), http: url.clone() };
        let (cluster, metrics) = (Cluster::new(store, settings.tls.clone()), Arc::new(Metrics::new()));
        let (sharding, host_metrics) = (settings.sharding, metrics.clone());
        let (site, keep_for) = (settings.streams.sites.site.clone(), Arc::<KeepFor>::default());
        // Before it joins, so that no write gets past the policy and no member waits for this read.
        if let Err(failure) = retention::read_policy(cluster.store().as_ref(), &keep_for).await {
            warn!("Nothing expires until the retention policy can be read: {failure}");
        }
        let shared = {
            let keep_for = keep_for.clone();
            move || Shared::new(sharding, site.clone(), keep_for.clone())
        };
        let make_host = Box::new(move |session| ShardHost::new(session, sharding, host_metrics.clone(), shared()));
        let span = info_span!("node", port);
        let agent = Agent::join(cluster.clone(), endpoint, ports.gossip, make_host).instrument(span.clone());
        let agent = agent.await.context("cannot join the cluster")?;
        Ok(Self { peers: ports.peers, http: ports.http, url, settings, metrics, cluster, keep_for, agent, span })
    }

    /// Serves until `stop`, which the node may also cancel itself. Then it finishes the open requests
    /// while it still has its shards, and hands them over.
    pub fn run(self, stop: CancellationToken) -> impl Future<Output = ()> {
        let Self { peers, http, url, settings, metrics, cluster, keep_for, agent, span } = self;
        let run = async move {
            let region = Region::new(cluster.clone(), metrics.clone());
            let retention = Retention::new(region.clone(), keep_for, &metrics);
            let mut agent = AbortOnDropHandle::new(tokio::spawn(agent.run().in_current_span()));
            let mut tasks = JoinSet::new();
            tasks.spawn(cluster::serve_peers(peers, cluster.clone()).in_current_span());
            tasks.spawn(keep_tidying(cluster.clone(), settings.feed_retention).in_current_span());
            tasks.spawn(log_progress(cluster.clone(), metrics.clone()).in_current_span());
            let types = TypeCatalog::open(cluster.store().clone()).await;
            tasks.spawn(types.clone().keep_reading().in_current_span());
            let (streams, mut stream_tasks) =
                Streams::start(&region, &types, &metrics, settings.streams, settings.feed_retention);

            let quality = QualityControl::new(region.clone(), settings.checks_quality);
            stream_tasks.spawn(quality.clone().run(metrics.clone()).in_current_span());

            stream_tasks.spawn(retention.clone().run().in_current_span());

            let parts = http::Parts { region: region.clone(), streams, types, quality, retention, metrics };
            let api = Api::new(parts, settings.http, stop);
            info!("WeatherServer online at {url}/");
            http::serve(http, api, settings.tls).await;
            stream_tasks.shutdown().await;
            let _ = timeout(Duration::from_secs(1), region.finish_telling()).await;

            cluster.leave();
            match timeout(LEAVE_TIMEOUT, &mut agent).await {
                Ok(_) => info!("Stopped"),
                Err(_) => warn!("Stopped without handing over. Nothing is lost: the others will take the shards"),
            }
            agent.abort();
            tasks.shutdown().await;
        };
        run.instrument(span)
    }
}

/// Removes from the log what neither recovery nor the feed needs.
pub async fn trim_log(store: &dyn Store, retention: Duration) -> store::Result<()> {
    while store.trim_log(retention).await? > 0 {}
    Ok(())
}

/// The coordinator removes from the store what nobody needs any more.
async fn keep_tidying(cluster: Arc<Cluster<ShardHost>>, retention: Duration) {
    let store = cluster.store().as_ref();
    for round in (0..ROUNDS_BETWEEN_FORGETTING).cycle() {
        sleep(TIDY_INTERVAL).await;
        if cluster.state().is_coordinator() {
            // Whatever is wrong with the store, the lease or the journal will report it.
            let _ = trim_log(store, retention.max(SHORTEST_LIVE_RETENTION)).await;
            let _ = store.reclaim_space(WORTHWHILE_FREE_SHARE).await;
            if round == 0 {
                let _ = store.forget_members(REMEMBERED_MEMBERS).await;
            }
        }
    }
}

async fn log_progress(cluster: Arc<Cluster<ShardHost>>, metrics: Arc<Metrics>) {
    let mut told = 0;
    loop {
        sleep(PROGRESS_INTERVAL).await;
        let total = metrics.readings_stored.get();
        if let Some(host) = cluster.host().filter(|_| total > told) {
            let (seconds, stations, shards) =
                (PROGRESS_INTERVAL.as_secs(), host.activity().active, host.served_shards().len());
            info!("Took {} readings in {seconds} s; {stations} stations active in {shards} shards", total - told);
        }
        told = total;
    }
}
