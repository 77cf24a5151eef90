//! Three sites in a loop, under seeded random changes, cuts and kills. In the end every copy equals its home.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::support::Postgres;

const NAMES: [&str; 3] = ["a", "b", "c"];
const STATIONS: usize = 3;

/// A station's values by type and second.
type Model = BTreeMap<(i64, &'static str), Vec<f64>>;

async fn change(node: &Http, id: &str, model: &mut Model, chance: &mut StdRng) {
    let (second, data_type) = (chance.random_range(0..3000), ["humidity", "temperature"][chance.random_range(0..2)]);
    match chance.random_range(0..20) {
        0 => {
            assert_eq!(node.delete(&format!("/v1/stations/{id}")).await.status, 204);
            model.clear();
        }
        1..=3 => {
            let to = second + chance.random_range(1..800);
            node.delete(&format!("/v1/stations/{id}/readings?type={data_type}&from={second}&to={to}")).await.ok();
            model.retain(|(time, other), _| *other != data_type || !(second..to).contains(time));
        }
        4 => drop(node.put(&format!("/v1/stations/{id}"), json!({"name": second.to_string()})).await.ok()),
        5 => assert!([200, 404].contains(&condemn(node, id, second).await.status)),
        6..=9 => {
            // The classic route keeps several values at one instant.
            let (second, value) = (second % 4, f64::from(chance.random_range(0..3)));
            node.record(id, data_type, second, value).await;
            let values = model.entry((second, data_type)).or_default();
            values.extend((!values.contains(&value)).then_some(value));
        }
        _ => {
            let count = [1, 1, 20, 1500][chance.random_range(0..4)];
            let readings: Vec<_> =
                (second..second + count).map(|time| (time, chance.random_range(0.0..50.0))).collect();
            node.record_all(id, data_type, &readings).await;
            model.extend(readings.into_iter().map(|(time, value)| ((time, data_type), vec![value])));
        }
    }
}

async fn run(mut sites: [Site; 3], seed: u64) {
    let (mut chance, mut models) = (StdRng::seed_from_u64(seed), BTreeMap::<String, Model>::new());
    let (lines, mut nodes) = ([Line::new().await, Line::new().await, Line::new().await], Vec::new());
    // Line N leads to site N. The last site keeps no feed, so whoever has missed its changes must compare.
    for (at, site) in sites.iter_mut().enumerate() {
        let (next, sync, feed) = (&lines[(at + 1) % 3].address, ["both", "push", "both"][at], ["1h", "1h", "0s"][at]);
        let flags = ["--site", NAMES[at], "--sync-with", next, "--sync", sync, "--feed-retention", feed];
        site.flags
            .extend(flags.into_iter().chain(["--checkpoint-interval", "300ms", "--cache", "1MiB"]).map(String::from));
        nodes.push(site.start().await);
        lines[at].lead_to(&nodes[at]);
    }
    for _ in 0..250 {
        let at = chance.random_range(0..3);
        match chance.random_range(0..50) {
            0..=1 => {
                let restarted = sites[at].restart(nodes.remove(at), true).await;
                lines[at].lead_to(&restarted);
                nodes.insert(at, restarted);
            }
            2..=4 => lines[at].cut(),
            5..=9 => lines[at].lead_to(&nodes[at]),
            _ => {
                let id = format!("{}{}", NAMES[at], chance.random_range(0..STATIONS));
                change(&nodes[at], &id, models.entry(id.clone()).or_default(), &mut chance).await;
            }
        }
    }
    lines.iter().zip(&nodes).for_each(|(line, node)| line.lead_to(node));
    // Twice around the loop, since a site passes on what it has only just got.
    for node in nodes.iter().cycle().take(6) {
        caught_up(node).await;
    }
    for (id, model) in &models {
        let home = &nodes[NAMES.iter().position(|name| id.starts_with(name)).unwrap()];
        let mut stored = Model::new();
        for reading in home.readings(id, "limit=10000").await {
            let second = reading["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second();
            let data_type = if reading["type"] == "humidity" { "humidity" } else { "temperature" };
            stored.entry((second, data_type)).or_default().push(reading["value"].as_f64().unwrap());
        }
        assert!(stored == *model, "seed {seed}: the home of {id} has changed by itself");
        let original = contents(home, id).await;
        for (node, name) in nodes.iter().zip(NAMES) {
            assert!(contents(node, id).await == original, "seed {seed}: {id} differs at {name}");
        }
    }
    // Nothing echoes: at rest, no link carries a reading.
    let carried =
        async || futures_util::future::join_all(nodes.iter().map(|node| link_metric(node, "readings_total"))).await;
    let before = carried().await;
    for node in &nodes {
        caught_up(node).await;
    }
    assert_eq!(carried().await, before);
}

#[tokio::test]
async fn every_copy_ends_equal_to_its_home() {
    let seeds = std::env::var("KILLRWEATHER_SITE_SEEDS").map_or(1, |count| count.parse().unwrap());
    for seed in 0..seeds {
        run([Site::new(), Site::new(), Site::new()], seed).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn every_copy_ends_equal_to_its_home_with_a_site_on_postgres() {
    let server = Postgres::start();
    run([Site::new(), Site::on(&server), Site::new()], 1000).await;
}
