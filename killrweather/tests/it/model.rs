//! Seeded random writes, deletions and queries against a model, with the smallest cache, quick checkpoints and kills.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::{Http, Postgres, Site, eventually};

const STATIONS: usize = 3;
/// Unpacked, a station with a reading in each is nearly the whole cache.
const MINUTES: i64 = 60_000;
const FLAGS: [&str; 4] = ["--cache", "1MiB", "--checkpoint-interval", "200ms"];

/// A station's humidity by minute.
type Model = BTreeMap<i64, i64>;

async fn write(node: &Http, station: usize, readings: &Model) {
    let lines =
        readings.iter().map(|(minute, value)| format!("w,station={station} humidity={value} {}\n", minute * 60));
    let reply = node.post("/write?precision=s", lines.collect::<String>()).await;
    assert_eq!(reply.status, 204, "{}", reply.text);
}

/// Compares each day's count and sum, at the station and through the network.
async fn check(node: &Http, station: usize, model: &Model, (from, to): (i64, i64)) {
    let mut days = BTreeMap::<i64, (i64, i64)>::new();
    for (minute, value) in model.range(from..to) {
        let day = days.entry(minute / 1440).or_default();
        *day = (day.0 + 1, day.1 + value);
    }
    let query = format!("type=humidity&every=day&precision=s&from={}&to={}&quality=all", from * 60, to * 60);
    let pooled = node.get(&format!("/v1/network/summary?station={station}&{query}")).await.ok();
    for buckets in [&node.buckets(&station.to_string(), &query).await, pooled["buckets"].as_array().unwrap()] {
        let found = buckets.iter().map(|it| (it["count"].as_i64().unwrap(), it["sum"].as_f64().unwrap() as i64));
        assert_eq!(found.collect::<Vec<_>>(), days.values().copied().collect::<Vec<_>>(), "station {station}: {query}");
    }
}

async fn follow_the_model(mut site: Site, seed: u64) {
    site.flags.extend(FLAGS.map(String::from));
    let (mut node, mut chance) = (site.start().await, StdRng::seed_from_u64(seed));
    let mut models = vec![(0..MINUTES).map(|minute| (minute, minute % 100)).collect::<Model>(); STATIONS];
    for (station, model) in models.iter().enumerate() {
        write(&node, station, model).await;
    }
    for step in 0..40 {
        let (station, from) = (chance.random_range(0..STATIONS), chance.random_range(0..MINUTES));
        let (to, model) = (from + chance.random_range(1..20_000), &mut models[station]);
        let other = (station + 1) % STATIONS;
        if step % 4 == 3 {
            let path = format!("/v1/stations/{station}/readings?precision=s&from={}&to={}", from * 60, to * 60);
            assert_eq!(node.delete(&path).await.ok()["deleted"], model.range(from..to).count());
            model.retain(|minute, _| !(from..to).contains(minute));
        } else {
            // All over its history, while another station is read.
            let scattered: Model =
                (0..50).map(|_| (chance.random_range(0..MINUTES), chance.random_range(0..100))).collect();
            model.extend(&scattered);
            tokio::join!(write(&node, station, &scattered), check(&node, other, &models[other], (0, MINUTES)));
        }
        if step % 7 == 6 {
            node = site.restart(node, true).await;
        }
        check(&node, station, &models[station], (from / 2, to)).await;
    }
    for (station, model) in models.iter().enumerate() {
        check(&node, station, model, (0, MINUTES)).await;
    }
}

#[tokio::test]
async fn sqlite_follows_the_model_with_a_tiny_cache_and_kills() {
    follow_the_model(Site::new(), 1).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres_follows_the_model_with_a_tiny_cache_and_kills() {
    follow_the_model(Site::on(&Postgres::start()), 2).await;
}

#[tokio::test]
async fn deleted_readings_give_their_disk_back_while_the_node_runs() {
    let site = Site::with_flags(&["--feed-retention", "0s", "--checkpoint-interval", "200ms"]);
    let (node, mut chance) = (site.start().await, StdRng::seed_from_u64(3));
    // Random values, so that they do not compress.
    let lines =
        (0..100_000).map(|second| format!("w,station=a humidity={} {second}\n", chance.random_range(0.0..100.0)));
    assert_eq!(node.post("/write?precision=s", lines.collect::<String>()).await.status, 204);
    assert!(site.stored_bytes() > 600_000, "{}", site.stored_bytes());
    assert_eq!(node.delete("/v1/stations/a").await.status, 204);
    eventually("the files to shrink", async || (site.stored_bytes() < 300_000).then_some(())).await;
}
