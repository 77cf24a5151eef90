//! A disk that fills, and one that damages what it holds.

use super::{Trial, often_checkpointing, sqlite_of};
use crate::support::sandbox::{run, sandboxed};
use crate::support::{Node, Site, eventually};

/// Fills the store with the load's help, and asks for everything while it is full and after `make_room`.
async fn survive_a_full_disk(trial: Trial, make_room: impl FnOnce(&[Node])) {
    const MAX_BATCHES: i64 = 500;
    trial.load.allow_unavailable();
    let (mut batches, mut refusal) = (0, None);
    while refusal.is_none() {
        assert!(batches < MAX_BATCHES, "the store never filled");
        let row = |second| format!(r#"{{"station":"filler","time":{second},"temperature":{}}}"#, (second as f64).sin());
        let rows: Vec<_> = (batches * 2000..(batches + 1) * 2000).map(row).collect();
        let reply = trial.nodes[0].post("/v1/readings", rows.join("\n")).await;
        if reply.status == 200 { batches += 1 } else { refusal = Some(reply) }
    }
    let refusal = refusal.unwrap();
    refusal.assert_error(503, "free some disk space");
    assert!(refusal.headers.contains_key("retry-after"));

    let Trial { nodes, load, site } = trial;
    let ledger = load.finish().await.ledger;
    let verify = async |nodes: &[Node]| {
        for node in nodes {
            ledger.verify(node).await;
            assert_eq!(node.classic("filler", "temperature", "average").await["readings"], batches * 2000);
        }
    };
    verify(&nodes).await;

    make_room(&nodes);
    for station in 0..10 {
        let reading = r#"{"eventTime":1,"dataType":"humidity","value":50}"#;
        let record = async || nodes[0].post(&format!("/weather/{station}"), reading).await.status;
        eventually("a write to succeed", async || (record().await == 202).then_some(())).await;
    }
    drop(nodes);
    let nodes = [site.start().await];
    verify(&nodes).await;
    assert_eq!(nodes[0].classic("9", "humidity", "current").await["readings"], 1);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn files_reach_their_size_limit() {
    let limit = |nodes: &[Node], bytes| {
        let (_, hard) = rlimit::Resource::FSIZE.get().unwrap();
        for node in nodes {
            rlimit::prlimit(node.id() as i32, rlimit::Resource::FSIZE, Some((hard.min(bytes), hard)), None).unwrap();
        }
    };
    let trial = Trial::start(Site::new(), 2).await;
    limit(&trial.nodes, 1 << 20);
    survive_a_full_disk(trial, |nodes| limit(nodes, rlimit::INFINITY)).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn the_file_system_fills() {
    sandboxed(async || {
        run("mkdir /run/disk");
        run("mount -t tmpfs -o size=6m tmpfs /run/disk");
        let mut site = often_checkpointing();
        site.store = "/run/disk/store".into();
        survive_a_full_disk(Trial::start(site, 2).await, |_| drop(run("mount -o remount,size=64m /run/disk"))).await;
    })
    .await;
}

#[tokio::test]
async fn a_damaged_chunk_is_reported_and_can_be_deleted() {
    let site = Site::new();
    let readings: Vec<_> = (0..10_000).map(|minute| (minute * 60, f64::from(minute % 97))).collect();
    let node = site.start().await;
    for station in ["hurt", "whole"] {
        node.record_all(station, "temperature", &readings).await;
    }
    node.stop().await;
    let (store, first) = (sqlite_of(&site), "WHERE station = 'hurt' AND first_time = 0");
    let mut points: Vec<u8> =
        store.query_row(&format!("SELECT points FROM chunks {first}"), [], |row| row.get(0)).unwrap();
    points[20] ^= 1;
    store.execute(&format!("UPDATE chunks SET points = ? {first}"), [points]).unwrap();
    drop(store);

    let node = site.start().await;
    let reply = node.get("/v1/stations/hurt/readings?type=temperature").await;
    reply.assert_error(500, "is damaged (wrong checksum)");
    reply.assert_error(500, "delete that range");
    assert_eq!(node.readings("whole", "type=temperature").await.len(), 10_000);
    node.record("hurt", "temperature", 600_000, 1.0).await;

    let error = reply.json()["error"].as_str().unwrap().to_owned();
    let word_after = |word| error.split(' ').skip_while(|it| *it != word).nth(1).unwrap();
    let (from, to) = (word_after("from"), word_after("to"));
    let kept = node.readings("whole", &format!("type=temperature&from={to}")).await.len() + 1;
    node.delete(&format!("/v1/stations/hurt/readings?type=temperature&from={from}&to={to}")).await.ok();
    assert!(kept > 1000, "{error}");
    assert_eq!(node.readings("hurt", "type=temperature").await.len(), kept);
    node.kill().await;
    assert_eq!(site.start().await.readings("hurt", "type=temperature").await.len(), kept);
}
