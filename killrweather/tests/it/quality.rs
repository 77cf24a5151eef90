//! Quality control, through the routes.

use std::f64::consts::TAU;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::{Http, Node, PROGRAM, Site, eventually};

/// 2024-05-01, in seconds.
const START: i64 = 1_714_521_600;
const HOUR: i64 = 3600;
const STATIONS: [&str; 5] = ["a", "b", "c", "d", "e"];
const SPIKE: [(i64, f64); 3] = [(START, 14.1), (START + 60, 58.0), (START + 120, 14.1)];

/// Six days of a small network. For 30 hours `a` reads 5 °C too warm, `b` is stuck for 12, and `c` has a spike.
fn network() -> Vec<Value> {
    let (mut random, mut rows) = (SmallRng::seed_from_u64(1), Vec::new());
    for station in STATIONS {
        for step in 0..6 * 24 * 3 {
            let hours = step as f64 / 3.0;
            let truth = 12.0 + 4.0 * (hours / 24.0 * TAU).sin() + random.random_range(-0.3..0.3);
            let shown = match station {
                "a" if (60.0..90.0).contains(&hours) => truth + 5.0,
                "b" if (42.0..=54.0).contains(&hours) => 8.05,
                "c" if hours == 100.0 => truth + 20.0,
                _ => truth,
            };
            let value = (shown * 100.0).round() / 100.0;
            rows.push(json!({"station": station, "time": START + step * HOUR / 3, "temperature": value}));
        }
    }
    rows
}

fn expected() -> Value {
    json!([["a", "neighbours", 90], ["b", "stuck", 36], ["c", "spike", 1]])
}

async fn place_stations(node: &Http) {
    for (north, station) in (0..).zip(STATIONS) {
        let place = json!({"latitude": 51.0 + f64::from(north) / 10.0, "longitude": 4.0, "elevation": 10});
        node.put(&format!("/v1/stations/{station}"), place).await.ok();
    }
}

async fn send(node: &Http, rows: &[Value]) {
    node.post("/v1/readings", json!(rows)).await.ok();
}

/// The flags, once everything is checked.
async fn flags(node: &Http, query: &str) -> Vec<Value> {
    let is_checked = async || (node.get("/v1/quality").await.json()["pending"] == 0).then_some(());
    eventually("the checks", is_checked).await;
    let (mut flags, mut after) = (Vec::new(), String::new());
    loop {
        let page = node.get(&format!("/v1/network/flags?limit=2&after={after}&{query}")).await.ok();
        flags.extend_from_slice(page["flags"].as_array().unwrap());
        let Some(next) = page["next"].as_str() else { return flags };
        after = next.to_owned();
    }
}

async fn outline(node: &Http, query: &str) -> Value {
    flags(node, query).await.iter().map(|flag| json!([flag["station"], flag["check"], flag["count"]])).collect()
}

async fn highest(node: &Http, station: &str, quality: &str) -> Value {
    node.buckets(station, &format!("type=temperature&quality={quality}")).await[0]["max"].clone()
}

#[tokio::test]
async fn a_spike_is_flagged_and_kept_until_it_is_corrected() {
    let site = Site::new();
    let node = site.start().await;
    node.record_all("roof", "temperature", &SPIKE).await;
    let (time, why) = ("2024-05-01T00:01:00Z", "43.9 °C above the readings on both sides");
    let flag = json!({"station": "roof", "type": "temperature", "first": time, "last": time, "count": 1, "check": "spike", "why": why});
    assert_eq!(flags(&node, "").await, [flag]);
    assert_eq!([highest(&node, "roof", "all").await, highest(&node, "roof", "checked").await], [58.0, 14.1]);
    assert_eq!(node.readings("roof", "quality=checked").await.len(), 2);
    assert_eq!(node.get("/v1/network/summary?type=temperature").await.ok()["buckets"][0]["max"], 14.1);

    node.record_all("roof", "temperature", &[(START + 60, 14.3)]).await;
    assert_eq!(outline(&node, "").await, json!([]));
    node.record_all("roof", "temperature", &[(START + 180, 99.0)]).await;
    assert_eq!(outline(&node, "").await, json!([["roof", "range", 1]]));
    let current = node.get("/v1/stations/roof/current?quality=checked").await.ok();
    assert_eq!(current["readings"]["temperature"]["value"], 14.1);
    let from = START + 180;
    node.delete(&format!("/v1/stations/roof/readings?type=temperature&from={from}&to={}", from + 1)).await.ok();
    assert_eq!(outline(&node, "").await, json!([]));

    let feed = node.get("/v1/events").await.ok();
    let positions: Value = feed["events"].as_array().unwrap().iter().map(|event| event["position"].clone()).collect();
    assert_eq!(positions, json!([1, 2, 3, 4, 5, 6]), "the checks add no event to the feed, and leave no gap");
}

#[tokio::test]
async fn the_checks_run_unasked_on_every_node() {
    let site = Site::new();
    let (_process, nodes) = site.start_three().await;
    send(&nodes[0], &network()).await;
    for (count, node) in [2, 3].into_iter().zip(&nodes) {
        let has_flags =
            async || (node.get("/v1/network/flags").await.json()["flags"].as_array()?.len() >= count).then_some(());
        eventually("the flags", has_flags).await;
        place_stations(node).await;
    }
    assert_eq!(outline(&nodes[2], "").await, expected());
}

#[tokio::test]
async fn the_order_of_arrival_changes_no_flag() {
    let (first, second) = (Site::new(), Site::new());
    let (in_order, (_process, nodes)) = tokio::join!(first.start(), second.start_three());
    let mut rows = network();
    place_stations(&in_order).await;
    send(&in_order, &rows).await;
    assert_eq!(outline(&in_order, "").await, expected());

    rows.shuffle(&mut SmallRng::seed_from_u64(2));
    for (part, node) in rows.chunks(rows.len() / 3).zip(&nodes) {
        send(node, part).await;
        flags(node, "").await;
        place_stations(node).await;
    }
    assert_eq!(flags(&nodes[0], "").await, flags(&in_order, "").await);
}

#[tokio::test]
async fn a_station_is_judged_again_when_its_neighbours_change() {
    let site = Site::new();
    let node = site.start().await;
    place_stations(&node).await;
    let is_late = |row: &Value| row["station"] != "a" && row["time"].as_i64() > Some(START + 24 * HOUR);
    let (late, early): (Vec<_>, Vec<_>) = network().into_iter().partition(is_late);
    send(&node, &early).await;
    assert_eq!(outline(&node, "").await, json!([]));
    send(&node, &late).await;
    assert_eq!(outline(&node, "").await, expected());

    assert_eq!(outline(&node, "station=c,d").await, json!([["c", "spike", 1]]));
    assert_eq!(outline(&node, "bbox=3,50,5,51.05&type=temperature").await, json!([["a", "neighbours", 90]]));
    assert_eq!(outline(&node, "from=2024-05-03&to=2024-05-03T01:00").await, json!([["b", "stuck", 36]]));
    assert_eq!(outline(&node, "type=humidity").await, json!([]));

    for station in ["c", "d", "e"] {
        assert!(node.delete(&format!("/v1/stations/{station}")).await.status < 300);
    }
    assert_eq!(outline(&node, "").await, json!([["b", "stuck", 36]]), "one neighbour cannot outvote a station");
}

#[tokio::test]
async fn checking_goes_on_after_a_crash_and_a_move() {
    let site = Site::new();
    let idle = site.start_with(&["0", "--quality", "off"]).await;
    place_stations(&idle).await;
    send(&idle, &network()).await;
    assert_eq!(idle.get("/v1/quality").await.ok(), json!({"pending": 0, "enabled": false}));
    assert_eq!(outline(&idle, "").await, json!([]));
    let node = site.restart(idle, true).await;
    let heir = site.start().await;
    node.stop().await;
    assert_eq!(outline(&heir, "").await, expected());

    heir.kill().await;
    let idle = site.start_with(&["0", "--quality", "off"]).await;
    assert_eq!(outline(&idle, "").await, expected(), "flags are recovered, and not only computed again");
}

#[tokio::test]
async fn a_verdict_overrules_the_checks_and_is_in_backups() {
    let (site, other) = (Site::new(), Site::new());
    let node = site.start().await;
    place_stations(&node).await;
    send(&node, &network()).await;
    let give = async |station: &str, first: i64, last: i64, verdict: &str| {
        let (first, last) = (START + first * HOUR, START + last * HOUR);
        let body = json!({"type": "temperature", "first": first, "last": last, "verdict": verdict, "why": "seen"});
        node.post(&format!("/v1/stations/{station}/flags"), body).await
    };
    give("b", 44, 45, "good").await.ok();
    give("c", 100, 100, "good").await.ok();
    give("d", 10, 11, "bad").await.ok();
    give("d", 11, 10, "bad").await.assert_error(400, "swap them");
    give("d", 10, 11, "odd").await.assert_error(400, "good or bad");
    give("nobody", 10, 11, "bad").await.assert_error(404, "no station");
    node.record_all("c", "temperature", &[(START + 100 * HOUR, 45.0)]).await;
    let overruled = json!([["a", "neighbours", 90], ["b", "stuck", 5], ["b", "stuck", 27], ["d", "manual", 4]]);
    assert_eq!(outline(&node, "").await, overruled);
    assert_eq!(highest(&node, "c", "checked").await, 45.0);
    assert_eq!(node.readings("d", "quality=checked&limit=1000").await.len(), 6 * 24 * 3 - 4);

    let file = site.path().join("copy");
    for (site, action) in [(&site, "backup"), (&other, "restore")] {
        let mut command = Node::spawn(site.command(PROGRAM).arg(action).arg(&file).args(["--store", &site.store]));
        assert!(command.exited().await.success());
    }
    let copy = other.start_with(&["0", "--quality", "off"]).await;
    assert_eq!(outline(&copy, "").await, overruled);
}
