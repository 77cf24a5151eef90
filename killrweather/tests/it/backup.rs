//! `killrweather backup` and `restore`.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{Node, PROGRAM, Postgres, Site, eventually};

const GOLDEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/v1.backup");
const STATIONS: usize = 8;

/// What it printed, as an error if it failed.
async fn run(site: &Site, arguments: &[&str]) -> Result<String, String> {
    let mut command = Node::spawn(site.command(PROGRAM).args(arguments).args(["--store", &site.store]));
    if command.exited().await.success() { Ok(command.log()) } else { Err(command.log()) }
}

async fn upload_from_console(node: &Node) {
    assert_eq!(node.post("/data/report/", "PASSKEY=0123456789ABCDEF&tempf=68.0").await.status, 200);
}

async fn station_count(node: &Node) -> usize {
    node.get("/v1/stations").await.ok()["stations"].as_array().unwrap().len()
}

/// Backs `from` up while two nodes write, checkpoint and trim, and looks for every earlier write in `to`.
async fn move_under_load(from: &Site, to: &Site) {
    let busy = ["0", "0", "--checkpoint-interval", "100ms", "--feed-retention", "0s"];
    let (node, file) = (from.start_with(&busy).await, from.path().join("copy"));
    upload_from_console(&node).await;
    let (acknowledged, done) = ([const { AtomicI64::new(0) }; STATIONS], AtomicBool::new(false));
    let write = async |station: usize| {
        for time in (1..).take_while(|_| !done.load(Ordering::Relaxed)) {
            node.record(&station.to_string(), "humidity", time, time as f64).await;
            acknowledged[station].store(time, Ordering::Relaxed);
        }
    };
    let back_up = async {
        let counts = || acknowledged.each_ref().map(|count| count.load(Ordering::Relaxed));
        let before = eventually("some writes", async || Some(counts()).filter(|all| all.iter().all(|n| *n > 60))).await;
        run(from, &["backup", file.to_str().unwrap()]).await.unwrap();
        done.store(true, Ordering::Relaxed);
        before
    };
    let (_, before) = tokio::join!(join_all((0..STATIONS).map(write)), back_up);
    node.kill().await;
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&file.metadata().unwrap()) & 0o777, 0o600);

    assert!(run(to, &["restore", file.to_str().unwrap()]).await.unwrap().contains("9 stations"));
    let copy = to.start().await;
    for (station, before) in before.into_iter().enumerate() {
        let readings = copy.readings(&station.to_string(), "type=humidity").await;
        let values: Vec<_> = readings.iter().map(|reading| reading["value"].as_f64().unwrap() as i64).collect();
        assert_eq!(values, Vec::from_iter(1..=before.max(values.len() as i64)), "station {station}");
    }
    upload_from_console(&copy).await;
    assert_eq!(station_count(&copy).await, STATIONS + 1, "the console keeps its station");
}

#[tokio::test]
async fn a_backup_under_load_holds_every_earlier_write() {
    move_under_load(&Site::new(), &Site::new()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_backup_moves_a_cluster_to_postgres() {
    move_under_load(&Site::new(), &Site::on(&Postgres::start())).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_backup_moves_a_cluster_from_postgres() {
    move_under_load(&Site::on(&Postgres::start()), &Site::new()).await;
}

#[tokio::test]
async fn the_first_format_is_still_restored() {
    let site = Site::new();
    run(&site, &["restore", GOLDEN]).await.unwrap();
    let node = site.start().await;
    // When it was taken, the second reading was only in the log, and `long` had filled a chunk.
    let readings = json!([
        {"time": "2020-01-15T16:46:21Z", "type": "temperature", "value": 10.3},
        {"time": "2020-01-15T16:47:21Z", "type": "temperature", "value": 11.5},
    ]);
    assert_eq!(json!(node.readings("62", "").await), readings);
    assert_eq!(node.get("/v1/stations/62").await.ok()["name"], "Zürich");
    assert_eq!(node.readings("long", "type=humidity").await.len(), 5000);
    assert_eq!(node.metric("shards").await, 4.0);
}

#[tokio::test]
async fn a_refusal_leaves_everything_as_it_was() {
    let (site, golden) = (Site::new(), std::fs::read(GOLDEN).unwrap());
    let refuses = async |arguments: &[&str], cause: &str| {
        let said = run(&site, arguments).await.unwrap_err();
        assert!(said.contains(cause) && !said.contains("hush"), "{said}");
    };
    let file = site.path().join("file");
    refuses(&["backup", "file"], "no store").await;
    refuses(&["backup", "postgres://weather:hush@db/weather"], "--store").await;
    refuses(&["restore", "file"], "check its name").await;
    let mut damaged = golden.clone();
    *damaged.last_mut().unwrap() ^= 1;
    for (bytes, cause) in [(&golden[..golden.len() - 5], "truncated"), (&damaged, "damaged"), (b"a,b", "not a backup")]
    {
        std::fs::write(&file, bytes).unwrap();
        refuses(&["restore", "file"], cause).await;
    }
    assert_eq!(std::fs::read_dir(site.path()).unwrap().count(), 1);

    run(&site, &["restore", GOLDEN]).await.unwrap();
    refuses(&["restore", GOLDEN], "not empty").await;
    refuses(&["backup", "file"], "--force").await;
    assert_eq!(std::fs::read(&file).unwrap(), b"a,b");
    run(&site, &["backup", "file", "--force"]).await.unwrap();
    assert_eq!(std::fs::read(&file).unwrap(), golden);
}
