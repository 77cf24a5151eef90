//! Nodes that come and go, on SQLite.

use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::{Trial, often_checkpointing, shards_moved, sqlite_of, steady_port};
use crate::support::{Node, PROGRAM, Site, TIMEOUT};

#[tokio::test]
async fn a_node_joins() {
    let mut trial = Trial::start(Site::new(), 2).await;
    let before = shards_moved(&trial.nodes[0]);
    trial.add(trial.site.start().await);
    trial.settle().await;
    assert_eq!(shards_moved(&trial.nodes[0]) - before, 33, "only the newcomer's share moves");
    trial.conclude("a node joins").await;
}

#[tokio::test]
async fn the_cluster_grows_from_one_to_five() {
    let mut trial = Trial::start(Site::new(), 1).await;
    for _ in 1..5 {
        trial.add(trial.site.start().await);
    }
    trial.conclude("growth from 1 node to 5").await;
}

#[tokio::test]
async fn a_node_leaves_on_a_signal() {
    let mut trial = Trial::start(Site::new(), 3).await;
    trial.doom(1).stop().await;
    trial.conclude("graceful leave, by SIGTERM").await;
}

#[tokio::test]
async fn the_coordinator_leaves_on_request() {
    let mut trial = Trial::start(Site::new(), 3).await;
    let mut leaver = trial.doom(0);
    assert_eq!(leaver.post("/v1/cluster/leave", "").await.status, 202);
    assert!(leaver.exited().await.success());
    trial.conclude("graceful leave of the coordinator, by request").await;
}

#[tokio::test]
async fn two_nodes_leave_together() {
    let mut trial = Trial::start(Site::new(), 4).await;
    tokio::join!(trial.doom(0).stop(), trial.doom(0).stop());
    trial.conclude("two of four nodes leave together").await;
}

#[tokio::test]
async fn a_rolling_restart() {
    let mut trial = Trial::start(often_checkpointing(), 3).await;
    for _ in 0..3 {
        trial.doom(0).stop().await;
        trial.add(trial.site.start().await);
        trial.load.progress().await;
    }
    trial.conclude("rolling restart, with frequent checkpoints").await;
}

#[tokio::test]
async fn an_owner_is_killed() {
    let mut trial = Trial::start(Site::new(), 3).await;
    trial.doom(1).kill().await;
    trial.conclude("kill -9 of a node").await;
}

#[tokio::test]
async fn two_of_three_are_killed_at_once() {
    let mut trial = Trial::start(Site::new(), 3).await;
    tokio::join!(trial.doom(0).kill(), trial.doom(0).kill());
    trial.conclude("kill -9 of two nodes of three").await;
}

#[tokio::test]
async fn the_coordinator_is_killed_in_mid_move() {
    const MAX_TRIES: usize = 10;
    let mut trial = Trial::start(Site::new(), 2).await;
    for _ in 0..MAX_TRIES {
        let (store, joiner) =
            (sqlite_of(&trial.site), Node::spawn(trial.site.command(PROGRAM).args(trial.site.arguments(&["0"]))));
        let Some(halted) = tokio::task::spawn_blocking(|| halt_in_mid_move(store)).await.unwrap() else {
            joiner.online().await.stop().await;
            trial.settle().await;
            continue;
        };
        trial.doom(0).kill().await;
        assert!(shards_on_the_move(&halted) > 0);
        drop(halted);
        trial.add(joiner.online().await);
        return trial.conclude("kill -9 of the coordinator in mid-move").await;
    }
    panic!("every move was over before it could be caught");
}

fn shards_on_the_move(store: &Connection) -> i64 {
    store.query_row("SELECT count(*) FROM shards WHERE owner IS NOT target", [], |row| row.get(0)).unwrap()
}

/// Holds the store's write lock while shards are on their way to a third member. None if they arrived first.
fn halt_in_mid_move(store: Connection) -> Option<Connection> {
    let (began, owners) = (Instant::now(), "SELECT count(DISTINCT owner) FROM shards");
    store.busy_timeout(Duration::ZERO).unwrap();
    loop {
        assert!(began.elapsed() < TIMEOUT, "no move began");
        if store.execute_batch("BEGIN IMMEDIATE").is_ok() {
            if shards_on_the_move(&store) > 0 {
                return Some(store);
            }
            if store.query_row(owners, [], |row| row.get::<_, i64>(0)).unwrap() == 3 {
                return None;
            }
            store.execute_batch("ROLLBACK").unwrap();
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[tokio::test]
async fn all_are_killed_again_and_again() {
    let mut trial = Trial::start(often_checkpointing(), 3).await;
    for _ in 0..3 {
        tokio::join!(trial.doom(0).kill(), trial.doom(0).kill(), trial.doom(0).kill());
        for _ in 0..3 {
            trial.add(trial.site.start().await);
        }
        trial.load.progress().await;
    }
    trial.conclude("kill -9 of all nodes, with frequent checkpoints (waits after the restart)").await;
}

#[tokio::test]
async fn a_killed_node_restarts_at_once_on_its_address() {
    restart_at_once(Site::new(), "kill -9 and a restart on the same address").await;
}

pub async fn restart_at_once(site: Site, fault: &str) {
    let port = steady_port().to_string();
    let nodes = vec![site.start_with(&[&port]).await, site.start().await, site.start().await];
    let mut trial = Trial::of(site, nodes).await;
    trial.doom(0).kill().await;
    trial.add(trial.site.start_with(&[&port]).await);
    trial.conclude(fault).await;
}
