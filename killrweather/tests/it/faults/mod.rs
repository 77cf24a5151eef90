//! Faults, on real processes and under load. Each must end with nothing lost or doubled, no stale
//! answer and balanced shards, and with no operator. `scripts/recovery.sh` makes a table of what they print.

mod database;
mod disk;
#[cfg(unix)]
mod hosted;
mod journeys;
mod membership;
mod network;
mod processes;
mod slow;

use std::net::{TcpListener, UdpSocket};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use crate::support::{Http, Load, Node, Postgres, Roster, Site, settled};

/// Longer than any of the nodes' timeouts takes to move a shard, so that a wrong move would show.
const WATCH: Duration = Duration::from_secs(8);

/// Nodes in processes of their own, oldest first, under load.
struct Trial {
    nodes: Vec<Node>,
    load: Load,
    site: Site,
}

impl Trial {
    async fn start(site: Site, count: usize) -> Self {
        let nodes = site.start_several(count).await;
        Self::of(site, nodes).await
    }

    async fn of(site: Site, nodes: Vec<Node>) -> Self {
        settled(&clients(&nodes)).await;
        Self { load: Load::start(1, &clients(&nodes)).await, nodes, site }
    }

    fn add(&mut self, node: Node) {
        self.load.add(&node);
        self.nodes.push(node);
    }

    /// Takes out a node that is about to stop or be cut off. The load goes on sending to it while it can.
    fn doom(&mut self, place: usize) -> Node {
        self.load.excuse(&self.nodes[place]);
        self.nodes.remove(place)
    }

    /// Takes a doomed node back once it has its share again. From then on it must not fail either.
    async fn readmit(&mut self, node: Node) {
        self.nodes.push(node);
        settled(&clients(&self.nodes)).await;
        self.load.add(self.nodes.last().unwrap());
    }

    async fn settle(&self) -> Roster {
        let roster = settled(&clients(&self.nodes)).await;
        self.load.progress().await;
        roster
    }

    /// Concludes a fault that is still going on, and that must move no shard.
    async fn endure(self, fault: &str) {
        let before = self.settle().await;
        tokio::time::sleep(WATCH).await;
        assert_undisturbed(&self.nodes, &before).await;
        self.conclude(fault).await;
    }

    async fn conclude(self, fault: &str) {
        self.settle().await;
        let outcome = self.load.finish().await;
        outcome.ledger.verify(self.nodes.last().unwrap()).await;
        println!("fault: {fault}: longest wait {:.2} s", outcome.longest_wait.as_secs_f64());
    }
}

fn clients(nodes: &[Node]) -> Vec<&Http> {
    nodes.iter().map(|node| &node.http).collect()
}

/// Asserts that nobody was ever revoked or excluded, and that the shards are where they were.
async fn assert_undisturbed(nodes: &[Node], before: &Roster) {
    assert_eq!(&settled(&clients(nodes)).await, before);
    for log in nodes.iter().map(Node::log) {
        assert!(!["is Down", "stands aside", "lost its membership"].iter().any(|sign| log.contains(sign)), "{log}");
    }
}

fn often_checkpointing() -> Site {
    Site::with_flags(&["--checkpoint-interval", "50ms"])
}

fn site_on(store: String) -> Site {
    let mut site = Site::new();
    site.store = store;
    site
}

/// Bound in this order, the server outlives its nodes.
async fn three_on_postgres() -> (Postgres, Trial) {
    let server = Postgres::start();
    let trial = Trial::start(Site::on(&server), 3).await;
    (server, trial)
}

/// A site's SQLite file.
fn sqlite_of(site: &Site) -> rusqlite::Connection {
    let file = Path::new(&site.store).join("weather.db");
    rusqlite::Connection::open_with_flags(file, rusqlite::OpenFlags::SQLITE_OPEN_READ_WRITE).unwrap()
}

/// How many changes of owner the node has logged.
fn shards_moved(node: &Node) -> usize {
    let count = |line: &str| line.split_once(" moved from ")?.0.rsplit(' ').nth(1)?.parse::<usize>().ok();
    node.log().lines().filter_map(count).sum()
}

/// A free cluster port that, like its HTTP port, lies below those that the kernel hands out, so that
/// nothing takes it while its node restarts.
fn steady_port() -> u16 {
    static DRAWN: AtomicU32 = AtomicU32::new(0);
    let draw = |_| 2000 + ((std::process::id() * 16 + DRAWN.fetch_add(1, Ordering::Relaxed)) % 5000) as u16;
    let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok() && UdpSocket::bind(("127.0.0.1", port)).is_ok();
    (0..100).map(draw).find(|&port| is_free(port) && is_free(port + 10_000)).expect("a free port")
}
