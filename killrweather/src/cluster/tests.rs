//! The real agent, session and reconciler on SQLite, with a host that holds nothing.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::time::{sleep, timeout};

use super::protocol::failure_detector::FAILURE_TIMEOUT;
use super::protocol::lease::HUNG_AFTER;
use super::*;
use crate::store::Location;

const SHARDS: u16 = 4;

#[derive(Default)]
struct EmptyHost {
    serving: Mutex<BTreeSet<Shard>>,
}

#[async_trait]
impl Host for EmptyHost {
    async fn run(self: Arc<Self>) {
        std::future::pending().await
    }

    fn is_serving(&self, shard: Shard) -> bool {
        self.serving.lock().contains(&shard)
    }

    async fn load(&self, shards: &[Shard]) -> store::Result<()> {
        self.serving.lock().extend(shards);
        Ok(())
    }

    async fn unload(&self, shards: &[Shard]) {
        self.serving.lock().retain(|shard| !shards.contains(shard));
    }

    fn activity(&self) -> Activity {
        Activity::default()
    }

    async fn answer(&self, _: Bytes) -> Vec<u8> {
        Vec::new()
    }
}

/// A node with one async worker of its own.
struct Node {
    cluster: Arc<Cluster<EmptyHost>>,
    runtime: Option<Runtime>,
}

impl Node {
    async fn start(folder: &TempDir) -> Self {
        let store = folder.path().to_str().unwrap().parse::<Location>().unwrap().open(Some(SHARDS)).await.unwrap();
        let cluster = Cluster::new(store, None);
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let node = Self { cluster: cluster.clone(), runtime: Some(runtime) };
        node.spawn(async move {
            let (listener, gossip) = loop {
                let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
                if let Ok(gossip) = UdpSocket::bind(listener.local_addr().unwrap()) {
                    break (listener, gossip);
                }
            };
            let endpoint = Endpoint { address: listener.local_addr().unwrap().to_string(), http: String::new() };
            let agent = Agent::join(cluster.clone(), endpoint, gossip, Box::new(|_| EmptyHost::default()));
            tokio::join!(agent.await.unwrap().run(), serve_peers(listener, cluster));
        });
        until(|| node.cluster.unready().is_none()).await;
        node
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtime.as_ref().unwrap().spawn(task);
    }

    /// Blocks the worker until the result is dropped.
    fn hang(&self) -> impl Sized {
        let (release, released) = std::sync::mpsc::channel::<()>();
        self.spawn(async move { _ = released.recv() });
        release
    }

    fn session(&self) -> Arc<Session> {
        self.cluster.joined.read().as_ref().unwrap().0.clone()
    }

    fn serves(&self, count: usize) -> bool {
        self.cluster.host().is_some_and(|host| host.serving.lock().len() == count)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

async fn until(condition: impl Fn() -> bool) {
    let wait = async {
        while !condition() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(Duration::from_secs(60), wait).await.unwrap();
}

async fn two_nodes() -> (TempDir, Node, Node) {
    let folder = tempfile::tempdir().unwrap();
    let (first, second) = (Node::start(&folder).await, Node::start(&folder).await);
    until(|| [&first, &second].iter().all(|node| node.serves(2) && node.cluster.unready().is_none())).await;
    (folder, first, second)
}

#[test]
fn shards_are_kafkas_partitions() {
    assert_eq!(["21", "foobar", "abc"].map(|id| shard_of(id.as_bytes(), 100).0), [40, 66, 7]);
}

#[test]
fn a_status_has_one_name_in_the_api_and_the_metrics() {
    assert_eq!(Status::ALL.map(Status::name), ["up", "leaving", "unreachable", "aside"]);
    Status::ALL.iter().for_each(|status| assert_eq!(serde_json::json!(status), status.name()));
}

#[tokio::test]
async fn a_node_whose_workers_hang_loses_its_shards_and_later_joins_again() {
    let (_folder, coordinator, other) = two_nodes().await;
    let session = coordinator.session();
    let hang = coordinator.hang();
    until(|| other.serves(SHARDS.into())).await;
    assert!(coordinator.serves(2) && !session.confirm_read().await, "it has them in memory, and must not answer");
    drop(hang);
    until(|| session.ended().is_cancelled() && other.serves(2) && coordinator.serves(2)).await;
    assert!(coordinator.session().confirm_read().await);
}

#[tokio::test]
async fn a_node_that_is_too_busy_to_answer_for_a_while_keeps_its_shards() {
    let (_folder, coordinator, busy) = two_nodes().await;
    let (session, mut events) = (busy.session(), coordinator.cluster.subscribe());
    let hang = busy.hang();
    // Longer than the failure timeout, and than it takes to find and act on a partition.
    sleep(Duration::from_millis(3500)).await;
    drop(hang);
    until(|| coordinator.cluster.state().members.iter().all(|member| member.status == Status::Up)).await;
    assert!(session.confirm_read().await);
    while let Ok(event) = events.try_recv() {
        assert!(!matches!(event, ClusterEvent::Excluded { .. } | ClusterEvent::Down { .. }), "{event}");
    }
    assert!(coordinator.serves(2) && busy.serves(2));
}

#[tokio::test]
async fn waiting_for_a_slow_commit_is_not_a_hang() {
    let (folder, coordinator, leaver) = two_nodes().await;
    let session = coordinator.session();
    let writer = rusqlite::Connection::open(folder.path().join("weather.db")).unwrap();
    writer.execute_batch("BEGIN IMMEDIATE").unwrap();
    // The coordinator must now commit new targets.
    leaver.cluster.leave();
    sleep(HUNG_AFTER + FAILURE_TIMEOUT).await;
    assert!(coordinator.serves(2) && session.confirm_read().await);
    drop(writer);
    until(|| coordinator.serves(SHARDS.into())).await;
    assert!(!session.ended().is_cancelled());
}
