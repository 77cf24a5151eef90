//! Stations: their entries, the list, deletion and passivation.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{Reply, Site, eventually};

#[tokio::test]
async fn an_entry_changes_only_at_the_revision_that_was_read() {
    let site = Site::new();
    let (_process, [a, b, _]) = site.start_three().await;
    a.get("/v1/stations/21").await.assert_error(404, "no station 21");
    let first = a.put("/v1/stations/21", json!({"name": "Roof", "latitude": 52.5})).await;
    let mut entry = b.get("/v1/stations/21").await.ok();
    assert_eq!((&entry["name"], &entry["shard"], &entry["lastSeen"]), (&json!("Roof"), &json!(40), &Value::Null));

    b.record("21", "temperature", 1, 1.0).await;
    entry["name"] = "Garden".into();
    let edit =
        || Reply::to(b.request(Method::PUT, "/v1/stations/21").header("if-match", &first.headers["etag"]).json(&entry));
    let second = edit().await;
    assert!(second.ok()["lastSeen"].is_string() && second.headers["etag"] != first.headers["etag"]);
    edit().await.assert_error(412, "If-Match");
    Reply::to(a.request(Method::DELETE, "/v1/stations/21").header("if-match", &first.headers["etag"]))
        .await
        .assert_error(412, "ETag");

    a.put("/v1/stations/21", json!({"latitude": 91})).await.assert_error(400, "latitude 91.0 is out of range");
    a.put("/v1/stations/21", json!({"latitude": "52"})).await.assert_error(400, "latitude must be a number");
    a.put("/v1/stations/21", json!({"timezone": "Moon"})).await.assert_error(400, "unknown time zone");
    a.put("/v1/stations/21", json!({"nmae": "x"})).await.assert_error(400, "unknown field \"nmae\"");
}

#[tokio::test]
async fn the_list_covers_the_cluster_as_soon_as_a_write_is_answered() {
    let site = Site::new();
    let (_process, [a, b, _]) = site.start_three().await;
    let mut ids: Vec<_> = (1..=25).map(|id| id.to_string()).collect();
    for id in &ids {
        a.record(id, "temperature", 1, 1.0).await;
    }
    ids.sort();
    let (mut listed, mut after) = (Vec::new(), Some(String::new()));
    while let Some(from) = after {
        let page = b.get(&format!("/v1/stations?limit=10&after={from}")).await.ok();
        listed.extend(
            page["stations"].as_array().unwrap().iter().map(|station| station["id"].as_str().unwrap().to_owned()),
        );
        after = page["next"].as_str().map(str::to_owned);
    }
    assert_eq!(listed, ids);

    a.put("/v1/stations/7", json!({"name": "Großer Ärger 100%"})).await.ok();
    let found = b.get("/v1/stations?search=%C3%A4RGER&current=true").await.ok()["stations"].clone();
    assert_eq!((found.as_array().unwrap().len(), &found[0]["current"]["temperature"]["value"]), (1, &json!(1.0)));
}

#[tokio::test]
async fn a_deleted_station_stays_deleted_and_can_start_afresh() {
    let site = Site::new();
    let mut node = site.start().await;
    for id in ["gone", "back"] {
        node.record_all(id, "temperature", &(0..5000).map(|second| (second, 1.0)).collect::<Vec<_>>()).await;
    }
    node.stop().await;
    node = site.start().await;
    for id in ["gone", "back"] {
        node.record(id, "temperature", 17, 2.0).await;
        assert_eq!(node.delete(&format!("/v1/stations/{id}")).await.status, 204);
    }
    node.record("back", "temperature", 3, 3.0).await;
    for crash in [true, false, true] {
        assert_eq!(node.get("/v1/stations/gone").await.status, 404);
        assert_eq!(node.classic("gone", "temperature", "average").await["readings"], 0);
        assert_eq!(node.readings("back", "").await.len(), 1);
        assert_eq!(node.get("/v1/stations").await.ok()["stations"].as_array().unwrap().len(), 1);
        node = site.restart(node, crash).await;
    }
}

#[tokio::test]
async fn an_idle_station_is_passivated_and_comes_back_the_same() {
    let site = Site::with_flags(&["--passivate-after", "50ms", "--checkpoint-interval", "50ms"]);
    let node = site.start().await;
    node.record_all("a", "pressure", &(0..500).map(|second| (second, 1000.1)).collect::<Vec<_>>()).await;
    let answers = async || (node.classic("a", "pressure", "average").await, node.get("/v1/stations/a").await.ok());
    let before = answers().await;
    eventually("passivation", async || (node.metric("active_stations").await == 0.0).then_some(())).await;
    assert_eq!(node.metric("cache_bytes").await, 0.0);
    assert_eq!(answers().await, before);
    node.record("a", "pressure", 5, 1000.1).await;
    assert_eq!(node.metric("readings_stored_total").await, 500.0, "a repeat is known after passivation too");
}

#[tokio::test]
async fn more_stations_than_the_cache_holds_are_all_served() {
    let site = Site::with_flags(&["--cache", "1MiB"]);
    let node = site.start().await;
    for round in 0..2 {
        for first in (0..6000).step_by(500) {
            let rows =
                (first..first + 500).map(|station| json!({"station": station, "time": round, "humidity": station}));
            node.post("/v1/readings", Value::from_iter(rows)).await.ok();
        }
    }
    assert!(node.metric("passivations_total").await > 0.0);
    for station in (0..6000).step_by(97) {
        let average = node.classic(&station.to_string(), "humidity", "average").await;
        assert_eq!((&average["readings"], &average["value"][0]["value"]), (&json!(2), &json!(f64::from(station))));
    }
}
