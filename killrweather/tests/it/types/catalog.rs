//! Built-in types, channels and users' own types.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{pick, record};
use crate::support::{Node, PROGRAM, Postgres, Site, settled};

#[tokio::test]
async fn every_listed_type_can_be_stored_on_any_channel() {
    let site = Site::new();
    let mut node = site.start().await;
    let types = node.get("/v1/types").await.ok()["types"].as_array().unwrap().clone();
    let soil = types.iter().find(|it| it["name"] == "soilmoisture").unwrap();
    assert_eq!(pick(soil, "unit kind builtIn"), json!(["%", "gauge", true]));
    let stored = types.iter().filter(|it| it["derived"] == false).map(|it| it["name"].as_str().unwrap());
    let names: Vec<_> = stored.flat_map(|name| [name.into(), format!("{name}.1"), format!("{name}.99")]).collect();
    let mut row = json!({"station": "a", "time": 0});
    names.iter().zip(0..).for_each(|(name, value)| row[name] = json!(value));
    record(&node, [row.clone()]).await;
    for crash in [true, false] {
        node = site.restart(node, crash).await;
        let readings = node.readings("a", "limit=7").await;
        assert_eq!(readings.len(), names.len());
        assert!(readings.iter().all(|it| it["value"].as_f64() == row[it["type"].as_str().unwrap()].as_f64()));
    }
}

async fn own_types_are_known_everywhere_at_once(site: Site) {
    let nodes = site.start_several(2).await;
    settled(&[&nodes[0], &nodes[1]]).await;
    let define = async |(place, kind): (usize, &str)| {
        let (name, other) = (format!("my_{kind}"), &nodes[1 - place % 2]);
        nodes[place % 2].put(&format!("/v1/types/{name}"), json!({"unit": "\"x\"", "kind": kind})).await.ok();
        other.record("a", &name, 0, 350.0).await;
        other.record_all("a", &name, &[(1, 10.0)]).await;
        assert_eq!(other.post("/write?precision=s", format!("w,station=a {name}=720,stray=1 2")).await.status, 204);
    };
    join_all(["gauge", "amount", "counter", "direction"].into_iter().enumerate().map(define)).await;

    let check = async |node: &Node| {
        for (kind, mean, sum) in [
            ("gauge", 360.0, json!(1080.0)),
            ("amount", 360.0, json!(1080.0)),
            ("counter", 360.0, json!(720.0)),
            ("direction", 0.0, Value::Null),
        ] {
            let summary = node.get(&format!("/v1/stations/a/summary?type=my_{kind}")).await.ok();
            assert_eq!(summary["unit"], "\"x\"");
            assert_eq!(pick(&summary["buckets"][0], "mean sum"), json!([mean, sum]), "{kind}");
        }
        node.get("/v1/types/stray").await.assert_error(404, "PUT /v1/types/");
    };
    check(&nodes[0]).await;
    let events = nodes[1].get("/v1/events").await.ok()["events"].as_array().unwrap().clone();
    assert_eq!(events.iter().filter(|event| event["type"] == "my_counter").count(), 3);
    join_all(nodes.into_iter().map(Node::kill)).await;

    let (file, copy) = (site.path().join("backup"), Site::new());
    for (site, verb) in [(&site, "backup"), (&copy, "restore")] {
        let mut command = Node::spawn(site.command(PROGRAM).arg(verb).arg(&file).args(["--store", &site.store]));
        assert!(command.exited().await.success());
    }
    check(&copy.start().await).await;
}

#[tokio::test]
async fn own_types_are_known_everywhere_at_once_on_sqlite() {
    own_types_are_known_everywhere_at_once(Site::new()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn own_types_are_known_everywhere_at_once_on_postgres() {
    let postgres = Postgres::start();
    own_types_are_known_everywhere_at_once(Site::on(&postgres)).await;
}

#[tokio::test]
async fn a_types_unit_and_kind_never_change() {
    let site = Site::with_flags(&["--token", "admin", "--write-token", "writer"]);
    let node = site.start().await;
    let (admin, river) = (node.with_token("admin"), json!({"unit": "cm", "kind": "gauge", "min": 0, "max": 900}));
    node.with_token("writer").put("/v1/types/river", &river).await.assert_error(403, "admin");
    let mut stored = admin.put("/v1/types/River-Level", &river).await.ok();
    assert_eq!(pick(&stored, "name min max builtIn"), json!(["river_level", 0.0, 900.0, false]));
    stored["max"] = json!(1200.0);
    assert_eq!(admin.put("/v1/types/riverlevel", &stored).await.ok(), stored);
    assert_eq!(admin.get("/v1/types").await.ok()["types"].as_array().unwrap().last(), Some(&stored));
    admin.put("/v1/types/co2", json!({"unit": "ppm", "kind": "gauge"})).await.ok();
    for (name, body, status, cause) in [
        ("riverlevel", json!({"unit": "m", "kind": "gauge"}), 409, "never change"),
        ("river_level", json!({"unit": "cm", "kind": "amount"}), 409, "never change"),
        ("snowdepth", river.clone(), 409, "the unit \"mm\""),
        ("co2", json!({"unit": "ppm", "kind": "gauge", "max": 1}), 409, "built in"),
        ("tide.2", river.clone(), 400, "channels"),
        ("%ff", river.clone(), 400, "bad type name"),
        ("time", river.clone(), 400, "bad type name"),
        ("tide", json!({"unit": "cm"}), 400, "missing field `kind`"),
        ("tide", json!({"unit": "cm", "kind": "level"}), 400, "`gauge`, `amount`"),
        ("tide", json!({"unit": "cm", "kind": "gauge", "min": 2, "max": 1}), 400, "swap them"),
    ] {
        admin.put(&format!("/v1/types/{name}"), body).await.assert_error(status, cause);
    }
}

#[tokio::test]
async fn a_station_takes_256_series_and_goes_on_recording_those() {
    let site = Site::new();
    let node = site.start().await;
    let rows = |time| {
        let names = ["co2", "pm1", "pm10"].map(|name| (1..=86).map(move |channel| format!("{name}.{channel}")));
        Value::from_iter(names.into_iter().flatten().map(|name| json!({"station": "a", "time": time, name: 1})))
    };
    for time in 0..2 {
        node.post("/v1/readings", rows(time)).await.assert_error(400, "pm10.85 was not stored");
    }
    assert_eq!(node.readings("a", "").await.len(), 2 * 256);
    node.delete("/v1/stations/a/readings?type=co2.1&from=0&to=9").await.ok();
    node.record("a", "pm10.85", 0, 1.0).await;
}

#[tokio::test]
async fn a_store_takes_256_types_of_ones_own() {
    let site = Site::new();
    let node = site.start().await;
    let put = async |n| node.put(&format!("/v1/types/probe{n}"), json!({"unit": "V", "kind": "gauge"})).await;
    let replies = join_all((0..257).map(put)).await;
    let [refused] = replies.iter().filter(|reply| reply.status != 200).collect::<Vec<_>>()[..] else { panic!() };
    refused.assert_error(400, "256 types");
}
