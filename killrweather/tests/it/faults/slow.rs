//! Slow links and a saturated machine, on PostgreSQL. None of them may cost a node its shards.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::{Trial, assert_undisturbed, clients, site_on, steady_port};
use crate::support::{Postgres, Reply, Site, settled};

/// A TCP proxy that holds everything back for a while, in each direction.
struct SlowLink {
    address: String,
    delay_millis: Arc<AtomicU64>,
    _task: AbortOnDropHandle<()>,
}

impl SlowLink {
    async fn start(listen_on: &str, target: &str, delay_millis: u64) -> Self {
        let (listener, target) = (TcpListener::bind(listen_on).await.unwrap(), target.to_owned());
        let (address, delay_millis) = (listener.local_addr().unwrap().to_string(), Arc::new(delay_millis.into()));
        let delay = Arc::clone(&delay_millis);
        let accept = async move {
            let mut relays = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                relays.spawn(relay(caller, target.clone(), Arc::clone(&delay)));
            }
        };
        Self { address, delay_millis, _task: AbortOnDropHandle::new(tokio::spawn(accept)) }
    }

    /// The proxy, and a site whose nodes reach `server` through it.
    async fn to_database(server: &Postgres, delay_millis: u64) -> (Self, Site) {
        let link = Self::start("127.0.0.1:0", server.address(), delay_millis).await;
        let site = site_on(server.url().replace(server.address(), &link.address));
        (link, site)
    }
}

async fn relay(caller: TcpStream, target: String, delay_millis: Arc<AtomicU64>) -> io::Result<()> {
    let callee = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.into_split(), callee.into_split());
    tokio::try_join!(pass(from_caller, to_callee, &delay_millis), pass(from_callee, to_caller, &delay_millis)).map(drop)
}

async fn pass(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay_millis: &AtomicU64) -> io::Result<()> {
    let (sender, mut in_transit) = mpsc::channel(1024);
    let read = async move {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let due = Instant::now() + Duration::from_millis(delay_millis.load(Ordering::Relaxed));
            let _ = sender.send((due, buffer[..length].to_vec())).await;
        }
        Ok(())
    };
    let write = async move {
        while let Some((due, bytes)) = in_transit.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await?;
        }
        io::Result::Ok(())
    };
    tokio::try_join!(read, write).map(drop)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_database_is_far_away() {
    let server = Postgres::start();
    let (_link, site) = SlowLink::to_database(&server, 50).await;
    Trial::start(site, 3).await.endure("the database is 50 ms away, each way").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_peers_are_far_apart() {
    let server = Postgres::start();
    let (site, mut nodes, mut links) = (Site::on(&server), Vec::new(), Vec::new());
    for _ in 0..3 {
        // Each node advertises another loopback address, where proxies listen on its ports.
        let port = steady_port();
        for (port, delay) in [(port, 100), (port + 10_000, 0)] {
            links.push(SlowLink::start(&format!("127.0.0.2:{port}"), &format!("127.0.0.1:{port}"), delay).await);
        }
        nodes.push(site.start_with(&[&port.to_string(), "--advertise", "127.0.0.2"]).await);
    }
    Trial::of(site, nodes).await.endure("the nodes are 100 ms apart, each way, with no gossip").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn queries_are_answered_though_each_renewal_takes_longer_than_the_lease() {
    let server = Postgres::start();
    let (link, site) = SlowLink::to_database(&server, 0).await;
    let nodes = site.start_several(2).await;
    let before = settled(&clients(&nodes)).await;
    nodes[0].record("62", "humidity", 1, 50.0).await;
    assert_eq!(nodes[0].classic("62", "humidity", "current").await["readings"], 1);

    link.delay_millis.store(250, Ordering::Relaxed);
    sleep(Duration::from_secs(1)).await;
    for node in nodes.iter().cycle().take(8) {
        assert_eq!(node.classic("62", "humidity", "current").await["readings"], 1);
        assert_eq!(node.get("/readyz").await.status, 200);
    }
    assert_undisturbed(&nodes, &before).await;
}

/// `KILLRWEATHER_SOAK_SECONDS` makes it longer.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn the_machine_is_saturated() {
    const CLIENTS: usize = 72;
    const MAX_REQUESTS_EACH: usize = 2_000_000;
    let seconds = std::env::var("KILLRWEATHER_SOAK_SECONDS").map_or(10, |text| text.parse().unwrap());
    let server = Postgres::start();
    let mut site = Site::on(&server);
    site.flags = vec!["--feed-retention".into(), "0s".into()];
    let nodes = site.start_several(3).await;
    let before = settled(&clients(&nodes)).await;

    // Each client sends its next request as soon as it has an answer. Of every nine, one uploads in bulk and one queries.
    let end = Instant::now() + Duration::from_secs(seconds);
    let clients = (0..CLIENTS).map(|client| {
        let node = nodes[client / 9 % nodes.len()].http.clone();
        tokio::spawn(async move {
            let mut sent = 0;
            while sent < MAX_REQUESTS_EACH && Instant::now() < end {
                let (station, time) = (format!("s{client}-{}", sent % 20), 1_000_000_000 + sent * 100);
                let row =
                    |at: usize| json!({"station": format!("s{client}-{}", at % 20), "time": time + at / 20, "humidity": 50});
                let request = match client % 9 {
                    0 => node.request(Method::POST, "/v1/readings").json(&(0..2000).map(row).collect::<Value>()),
                    1 => {
                        let station = format!("s{}-{}", client - 1, sent % 20);
                        node.request(Method::GET, &format!("/weather/{station}?type=humidity&function=average"))
                    }
                    _ => {
                        let reading = json!({"eventTime": time, "dataType": "humidity", "value": 50});
                        node.request(Method::POST, &format!("/weather/{station}")).json(&reading)
                    }
                };
                let reply = Reply::to(request).await;
                assert!(reply.status < 300, "{reply:?}");
                sent += 1;
            }
            sent
        })
    });
    let sent: usize = join_all(clients).await.into_iter().map(Result::unwrap).sum();
    assert_undisturbed(&nodes, &before).await;
    println!("soak: {sent} requests in {seconds} s; none failed, and no shard moved");
}
