//! The fog against real nodes. Its own tests, which use mocks, cover delivery.

use std::path::Path;

use serde_json::{Value, json};

use crate::support::{Http, Node, PROGRAM, Site, eventually, settled};

/// Runs the fog to its end, and gives its output.
async fn fog(site: &Site, node: &Http, arguments: &str) -> String {
    let program = Path::new(PROGRAM).with_file_name(format!("killrweather-fog{}", std::env::consts::EXE_SUFFIX));
    assert!(program.exists(), "the fog is not built: run `cargo test --workspace`");
    let mut fog = Node::spawn(site.command(program.to_str().unwrap()).arg(&node.url).args(arguments.split(' ')));
    assert!(fog.exited().await.success());
    fog.log()
}

#[tokio::test]
async fn it_registers_its_stations_but_never_over_an_entry() {
    let site = Site::new();
    let node = site.start().await;
    let mine = node.put("/v1/stations/2", json!({"name": "My roof"})).await.ok();
    node.put("/v1/stations/3", "{}").await.ok();
    node.record("4", "temperature", 1_579_106_781, 10.3).await;

    let output = fog(&site, &node, "--stations 60 --count 1 --batch 1000").await;
    assert!(output.contains("Stations registered: 58. The other 2 keep their entries"), "{output}");
    let entry = async |id| node.get(&format!("/v1/stations/{id}")).await.ok();
    assert_eq!((&entry(2).await["name"], &entry(2).await["revision"]), (&mine["name"], &mine["revision"]));
    assert!(entry(3).await["name"].is_null());
    let town = entry(4).await;
    assert_eq!(
        ["name", "latitude", "longitude", "elevation", "timezone"].map(|field| town[field].clone()),
        [json!("Luxembourg"), json!(49.61), json!(6.13), json!(300.0), json!("Europe/Luxembourg")]
    );
    assert!(entry(60).await["name"].as_str().unwrap().ends_with(" 60"));

    node.put("/v1/stations/4", json!({"name": "Renamed"})).await.ok();
    assert!(fog(&site, &node, "--stations 60 --count 1 --batch 1000").await.contains("Stations registered: 0."));
    assert_eq!(entry(4).await["name"], "Renamed");
}

#[tokio::test]
async fn direct_leaves_the_nodes_nothing_to_forward() {
    // The checks send requests of their own between nodes.
    let site = Site::with_flags(&["--quality", "off"]);
    let nodes = site.start_several(3).await;
    settled(&nodes.iter().map(|node| &node.http).collect::<Vec<_>>()).await;
    for mode in ["--batch 1000", "--stations 10"] {
        fog(&site, &nodes[0], &format!("--direct --count 1 {mode}")).await;
    }
    for node in &nodes {
        assert_eq!(node.metric("forwards_total").await, 0.0);
        assert!(node.metric("readings_stored_total").await > 0.0);
    }
    fog(&site, &nodes[0], "--count 1 --batch 1000").await;
    assert!(nodes[0].metric("forwards_total").await > 0.0);
}

#[tokio::test]
async fn each_of_its_faults_is_caught_and_its_healthy_weather_is_not() {
    let site = Site::new();
    let node = site.start().await;
    fog(&site, &node, "--faults --count 3 --interval 100ms --batch 2600").await;
    eventually("the checks", async || (node.get("/v1/quality").await.json()["pending"] == 0).then_some(())).await;

    let faults = [
        ["1", "temperature", "spike"],
        ["2", "humidity", "range"],
        ["3", "dewpoint", "inconsistent"],
        ["4", "temperature", "stuck"],
        ["5", "temperature", "neighbours"],
    ];
    let page = node.get("/v1/network/flags").await.ok();
    let flags = page["flags"].as_array().unwrap();
    let is =
        |flag: &Value, fault: &[&str; 3]| ["station", "type", "check"].map(|key| flag[key].as_str()) == fault.map(Some);
    for fault in &faults {
        assert!(flags.iter().any(|flag| is(flag, fault)), "{fault:?} is not in {page}");
    }
    // The weather is that of the day on which the test runs, so allow one false flag in a thousand readings.
    let others = flags.iter().filter(|flag| !faults.iter().any(|fault| is(flag, fault)));
    assert!(others.map(|flag| flag["count"].as_u64().unwrap()).sum::<u64>() < 95, "{page}");
}
