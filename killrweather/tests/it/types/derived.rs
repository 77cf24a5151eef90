//! Derived values, through the routes.

use serde_json::{Value, json};

use super::{pick, record};
use crate::support::{Site, run_client};

#[tokio::test]
async fn a_station_with_temperature_and_humidity_has_a_dew_point() {
    let site = Site::new();
    let node = site.start().await;
    node.put("/v1/stations/a", json!({"elevation": 100})).await.ok();
    let rows = [
        json!({"station": "a", "time": 0, "temperature": 15, "stationpressure": 1000, "dewpoint": 2}),
        json!({"station": "a", "time": 3600, "temperature": 20}),
        json!({"station": "a", "time": 3604, "humidity": 50, "windspeed": 5}),
    ];
    record(&node, rows).await;

    let current = node.get("/v1/stations/a/current").await.ok();
    assert_eq!(current["derived"]["dewpoint"], json!({"time": "1970-01-01T01:00:00Z", "value": 9.26}));
    assert_eq!(current["derived"]["apparenttemperature"]["value"], 16.35);
    assert_eq!(pick(&current["derived"], "windchill heatindex humidity"), json!([null, null, null]));
    assert_eq!(current["readings"]["dewpoint"]["value"], 2.0);
    assert_eq!(node.get("/v1/stations/a/current?derive=true").await.ok()["readings"]["dewpoint"]["value"], 9.26);

    let listed =
        async |query: &str| Value::from_iter(node.readings("a", query).await.iter().map(|it| pick(it, "type value")));
    assert_eq!(listed("type=dewpoint").await, json!([["dewpoint", 2.0]]));
    assert_eq!(listed("type=dewpoint&derive=true&limit=1").await, json!([["dewpoint", 2.0], ["dewpoint", 9.26]]));
    assert_eq!(listed("type=feelslike&units=us&limit=1").await, json!([["feelslike", 59.0], ["feelslike", 68.0]]));
    assert_eq!(
        listed("derive=true&to=1&limit=2").await,
        json!([
            ["temperature", 15.0],
            ["dewpoint", 2.0],
            ["pressure", 1011.93],
            ["stationpressure", 1000.0],
            ["humidity", 41.47]
        ])
    );

    let refused = node.post("/v1/readings", json!({"station": "a", "time": 0, "feelslike": 1})).await;
    assert!(refused.status == 422 && refused.text.contains("never stored"), "{}", refused.text);
    node.delete("/v1/stations/a/readings?type=feelslike&from=0&to=1").await.assert_error(400, "never stored");
}

#[tokio::test]
async fn summaries_are_of_values_derived_reading_by_reading() {
    let site = Site::new();
    let mut node = site.start().await;
    // Several chunks of each, whose edges do not line up. The mean air, at 11 °C, would feel like 11.
    let temperatures: Vec<_> = (0..14_400).map(|step| (step * 60, [-10.0, 32.0][step as usize % 2])).collect();
    node.record_all("a", "temperature", &temperatures).await;
    node.record_all("a", "humidity", &(0..9600).map(|step| (step * 90 + 7, 70.0)).collect::<Vec<_>>()).await;
    node.record_all("a", "windspeed", &(0..19_200).map(|step| (step * 45 - 3, 5.0)).collect::<Vec<_>>()).await;
    for _stored_or_not in 0..2 {
        let days = node.buckets("a", "type=feelslike&every=day").await;
        assert_eq!(days.len(), 10);
        for day in days {
            assert_eq!(pick(&day, "count min max"), json!([1440, -17.45, 40.41]));
            assert!((day["mean"].as_f64().unwrap() - 11.48).abs() < 1e-9, "{day}");
        }
        assert_eq!(node.readings("a", "type=windchill&limit=3000").await.len(), 7200);
        node = site.restart(node, false).await;
    }
    node.record_all("a", "humidity", &[(420_060, 90.0)]).await;
    assert_eq!(node.buckets("a", "type=heatindex&every=hour&top=1").await[0]["maxAt"], "1970-01-05T20:41:00Z");
    assert_eq!(node.buckets("nobody", "type=wetbulb").await, [] as [Value; 0]);
}

#[tokio::test]
async fn the_network_has_derived_values_too() {
    let site = Site::new();
    let node = site.start().await;
    let rows = [
        json!({"station": "a", "time": 0, "temperature": 20, "humidity": 50}),
        json!({"station": "b", "time": 0, "temperature": 0, "windspeed": 10, "dewpoint": -3}),
    ];
    record(&node, rows).await;
    for (query, expected) in [
        ("type=feelslike", json!([2, -7.05, 20.0])),
        ("type=dewpoint", json!([1, -3.0, -3.0])),
        ("type=dewpoint&derive=true", json!([2, -3.0, 9.26])),
    ] {
        let pooled = node.get(&format!("/v1/network/summary?quality=all&{query}")).await.ok();
        assert_eq!(pick(&pooled["buckets"][0], "stations min max"), expected, "{query}");
    }
    let coldest = node.get("/v1/network/summary?type=feelslike&per=station&bottom=1&quality=all").await.ok();
    assert_eq!(coldest["stations"][0]["buckets"][0]["min"], -7.05);
    let muggiest = node.get("/v1/network/current?type=dewpoint&sort=-dewpoint&derive=true&quality=all").await.ok();
    assert_eq!(muggiest["stations"][0]["readings"]["dewpoint"]["value"], 9.26);
}

#[tokio::test]
#[ignore = "needs Python"]
async fn derived_values_agree_with_metpy_over_a_grid() {
    let site = Site::new();
    let node = site.start().await;
    run_client("metpy_grid.py", &[&node.url]).unwrap_or_else(|error| panic!("{error}"));
}
