//! Processes that die, freeze or have the wrong time, on PostgreSQL. There, unlike with SQLite's file
//! locks, a dead node is revoked only once its lease has expired.

use std::process::Command;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::membership::restart_at_once;
use super::{Trial, three_on_postgres};
use crate::support::{Http, Node, PROGRAM, Postgres, Site, connect};

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_node_leaves() {
    let (_server, mut trial) = three_on_postgres().await;
    trial.doom(0).stop().await;
    trial.conclude("graceful leave of the coordinator").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_owner_is_killed() {
    let (_server, mut trial) = three_on_postgres().await;
    trial.doom(1).kill().await;
    trial.nodes[0].wait_for_log("whose port refuses connections").await;
    trial.conclude("kill -9 of a node").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_coordinator_is_killed() {
    let (_server, mut trial) = three_on_postgres().await;
    trial.doom(0).kill().await;
    trial.conclude("kill -9 of the coordinator").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_coordinator_is_killed_and_restarts_at_once() {
    let server = Postgres::start();
    restart_at_once(Site::on(&server), "kill -9 of the coordinator and a restart on the same address").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_owner_freezes() {
    freeze(1, "SIGSTOP of a node, then SIGCONT").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_coordinator_freezes() {
    freeze(0, "SIGSTOP of the coordinator, then SIGCONT").await;
}

async fn freeze(place: usize, fault: &str) {
    let (_server, mut trial) = three_on_postgres().await;
    let (first_life, frozen) = (trial.settle().await.members[place].incarnation, trial.doom(place));
    let station = station_on(&frozen).await;
    // A connection that is open already, so that the query is the first thing the node sees as it thaws.
    let mut connection = connect(&frozen).await;
    frozen.record(&station, "temperature", 1, 10.0).await;

    frozen.signal("STOP");
    trial.settle().await;
    trial.nodes[0].record(&station, "temperature", 2, 20.0).await;
    let query = format!("GET /weather/{station}?type=temperature&function=current HTTP/1.0\r\nHost: localhost\r\n\r\n");
    connection.write_all(query.as_bytes()).await.unwrap();
    frozen.signal("CONT");

    let mut answer = String::new();
    let _ = connection.read_to_string(&mut answer).await;
    // On a slow machine the connection may have been idle for too long.
    assert!(answer.is_empty() || answer.contains(r#""readings":2"#), "a stale answer: {answer}");
    assert_eq!(frozen.classic(&station, "temperature", "current").await["readings"], 2);
    frozen.wait_for_log("lost its membership").await;
    trial.readmit(frozen).await;
    assert!(trial.settle().await.members.iter().all(|member| member.incarnation != first_life));
    trial.conclude(fault).await;
}

/// A new station, with one reading of humidity, that `node` owns.
async fn station_on(node: &Http) -> String {
    let address = node.get("/v1/cluster").await.ok()["node"].clone();
    for station in (0..100).map(|number| format!("probe-{number}")) {
        node.record(&station, "humidity", 1, 50.0).await;
        if node.get(&format!("/v1/stations/{station}")).await.ok()["node"] == address {
            return station;
        }
    }
    panic!("{address} owns no station");
}

#[tokio::test]
#[ignore = "needs PostgreSQL and faketime"]
async fn wall_clocks_are_an_hour_off() {
    let server = Postgres::start();
    let site = Site::on(&server);
    let nodes = vec![start_off_by(&site, 1).await, start_off_by(&site, -1).await, site.start().await];
    let mut trial = Trial::of(site, nodes).await;

    // Whoever owns a station, the same reading lies in the future.
    let now = jiff::Timestamp::now().as_second();
    for node in &trial.nodes {
        let station = station_on(node).await;
        node.record_all(&station, "temperature", &[(now - 7200, 1.0), (now, 2.0), (now + 1800, 3.0)]).await;
        assert_eq!(node.classic(&station, "temperature", "current").await["value"][0]["value"], 2.0);
        assert!(!node.log().contains("lost its membership"));
    }
    // The node that is behind must follow the log of the one that is ahead, and the right one both.
    for _ in 0..2 {
        trial.doom(0).kill().await;
        trial.settle().await;
    }
    trial.conclude("wall clocks an hour ahead and behind, then kill -9 of each").await;
}

async fn start_off_by(site: &Site, hours: i64) -> Node {
    // `faketime` would stay as the node's parent and take its signals, so it only names its library.
    let library = Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]).output();
    let library = String::from_utf8(library.expect("faketime is not installed").stdout).unwrap();
    let mut command = site.command(PROGRAM);
    command.args(site.arguments(&["0"])).env("LD_PRELOAD", library.trim()).env("FAKETIME", format!("{hours:+}h"));
    command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let node = Node::spawn(&mut command).online().await;
    // The library would leave these behind when the node is killed.
    for name in ["faketime_shm", "sem.faketime_sem"] {
        let _ = std::fs::remove_file(format!("/dev/shm/{name}_{}", node.id()));
    }
    let date = jiff::fmt::rfc2822::parse(node.get("/healthz").await.headers["date"].to_str().unwrap()).unwrap();
    let off_by = date.timestamp().as_second() - jiff::Timestamp::now().as_second();
    assert!((off_by - hours * 3600).abs() < 600, "its clock is off by {off_by} s");
    node
}
