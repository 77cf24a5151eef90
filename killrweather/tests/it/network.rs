//! Questions about the whole network.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Http, PROGRAM, Site, real_data};

async fn register(node: &Http, id: &str, entry: Value) {
    node.put(&format!("/v1/stations/{id}"), entry).await.ok();
}

async fn current(node: &Http, query: &str) -> Vec<Value> {
    node.get(&format!("/v1/network/current?{query}")).await.ok()["stations"].as_array().unwrap().clone()
}

async fn summary(node: &Http, query: &str) -> Value {
    node.get(&format!("/v1/network/summary?{query}")).await.ok()
}

fn ids(stations: &[Value]) -> String {
    stations.iter().map(|station| station["id"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

/// Stations on both sides of 180°, at a pole, and nowhere.
async fn record_four(node: &Http) {
    register(
        node,
        "suva",
        json!({"name": "=Suva, \"Fiji\"", "latitude": -18.1, "longitude": 178.4, "timezone": "Pacific/Fiji"}),
    )
    .await;
    register(node, "apia", json!({"name": "Apia", "latitude": -13.8, "longitude": -171.8, "timezone": "Pacific/Apia"}))
        .await;
    register(node, "pole", json!({"latitude": -90.0, "longitude": 139.3})).await;
    let rows = json!([
        {"station": "suva", "time": "2024-06-01T10:00:00Z", "temperature": 24.0, "winddirection": 350, "precipitation": 1.0},
        {"station": "suva", "time": "2024-06-01T13:00:00Z", "temperature": 26.0, "winddirection": 350, "precipitation": 5.0},
        {"station": "apia", "time": "2024-06-01T10:00:00Z", "temperature": 28.0, "winddirection": 10, "precipitation": 2.0},
        {"station": "apia", "time": "2024-06-01T12:00:00Z", "winddirection": 10},
        {"station": "pole", "time": "2024-06-01T10:00:00Z", "temperature": -58.0},
        {"station": "lost", "time": "2024-06-01T10:00:00Z", "humidity": 50.0},
    ]);
    assert_eq!(node.post("/v1/readings", rows).await.ok()["rejected"], json!([]));
}

#[tokio::test]
async fn stations_are_chosen_sorted_and_written_in_each_format() {
    let site = Site::new();
    let (_process, [a, b, _]) = site.start_three().await;
    record_four(&a).await;
    for (query, expected) in [
        ("", "apia lost pole suva"),
        ("type=temperature&sort=-temperature", "apia suva pole"),
        ("sort=temperature", "pole suva apia lost"),
        ("type=feelslike&sort=-feelslike&limit=1", "apia"),
        ("bbox=170,-20,-170,0", "apia suva"),
        ("bbox=-170,-20,170,0", ""),
        ("bbox=0,-90,10,-80", "pole"),
        ("near=-18,-179.9", "suva apia pole"),
        ("near=-18,-179.9&radius=200", "suva"),
        ("search=FIJI", "suva"),
        ("station=lost,suva,nobody&bbox=-180,-90,180,90", "suva"),
        ("type=temperature&at=2024-06-01T13:30:00Z&within=1h", "suva"),
        ("type=temperature&at=2024-06-01T09:59:59Z", ""),
        ("silent=false", ""),
    ] {
        assert_eq!(ids(&current(&b, query).await), expected, "{query}");
    }
    let earlier = current(&b, "station=suva&type=temperature&at=2024-06-01T12:00:00Z&units=us").await;
    assert_eq!(earlier[0]["readings"], json!({"temperature": {"time": "2024-06-01T10:00:00Z", "value": 75.2}}));
    assert_eq!((&earlier[0]["interval"], &earlier[0]["silent"]), (&json!(10_800.0), &json!(true)));

    let get =
        async |query| b.get(&format!("/v1/network/current?station=suva,lost&type=temperature,humidity&{query}")).await;
    assert_eq!(
        get("format=csv").await.text,
        "station,name,latitude,longitude,elevation,temperature,temperatureAt,humidity,humidityAt\n\
         lost,,,,,,,50.0,2024-06-01T10:00:00Z\n\
         suva,\"'=Suva, \"\"Fiji\"\"\",-18.1,178.4,,26.0,2024-06-01T13:00:00Z,,\n"
    );
    let features = get("format=geojson").await.ok()["features"].take();
    assert_eq!(
        (&features[0]["geometry"], &features[1]["geometry"]["coordinates"]),
        (&Value::Null, &json!([178.4, -18.1]))
    );
    let metrics = get("format=prometheus").await.text;
    assert!(
        metrics.contains("killrweather_reading{station=\"suva\",type=\"temperature\",unit=\"°C\"} 26.0\n"),
        "{metrics}"
    );
    assert!(metrics.contains(r#"killrweather_station_info{station="suva",name="=Suva, \"Fiji\""} 1.0"#), "{metrics}");
    assert!(get("limit=1&format=csv").await.headers["link"].to_str().unwrap().ends_with("&after=lost>; rel=\"next\""));

    for (query, cause) in [
        ("current?bbox=1,2,3", "west,south,east,north"),
        ("current?radius=5", "needs near"),
        ("current?sort=distance", "needs near"),
        ("current?limit=100001", "1 to 100000"),
        ("current?after=x~y", "bad after"),
        ("summary?type=temperature&by=max", "needs top or bottom"),
        ("summary?type=temperature&station=nobody&from=soon", "bad time"),
    ] {
        b.get(&format!("/v1/network/{query}")).await.assert_error(400, cause);
    }
}

#[tokio::test]
async fn summaries_are_pooled_or_given_station_by_station() {
    let site = Site::new();
    let (_process, [a, b, _]) = site.start_three().await;
    record_four(&a).await;
    assert_eq!(
        summary(&b, "type=temperature&bbox=170,-20,-170,0").await["buckets"],
        json!([{"start": "2024-06-01T10:00:00Z", "end": "2024-06-01T13:00:00Z", "count": 3, "mean": 26.0, "min": 24.0,
            "minAt": "2024-06-01T10:00:00Z", "max": 28.0, "maxAt": "2024-06-01T10:00:00Z", "stddev": 1.6329931619,
            "sum": 78.0, "stations": 2, "minStation": "suva", "maxStation": "apia"}])
    );
    assert_eq!(summary(&b, "type=winddirection").await["buckets"][0]["mean"], 0.0);
    let rain = summary(&b, "type=precipitation").await["buckets"][0].take();
    assert_eq!(
        [&rain["mean"], &rain["max"], &rain["sum"], &rain["maxStation"]],
        [&json!(4.0), &json!(6.0), &json!(8.0), &json!("suva")]
    );

    // In Fiji the second reading is on 2 June.
    let days = summary(&b, "type=temperature&per=station&every=day&fields=max&station=suva").await;
    let expected = json!([{"start": "2024-06-01T00:00:00+12:00", "max": 24.0}, {"start": "2024-06-02T00:00:00+12:00", "max": 26.0}]);
    assert_eq!(days["stations"], json!([{"id": "suva", "buckets": expected}]));
    for (query, expected) in [
        ("temperature&top=2", "apia suva"),
        ("temperature&bottom=1", "pole"),
        ("precipitation&top=1&every=day", "suva"),
    ] {
        assert_eq!(
            ids(summary(&b, &format!("per=station&type={query}")).await["stations"].as_array().unwrap()),
            expected
        );
    }
    let csv = b.get("/v1/network/summary?type=temperature&per=station&top=1&fields=max&format=csv").await.text;
    assert_eq!(csv, "station,start,max\napia,2024-06-01T23:00:00+13:00,28.0\n");
}

#[tokio::test]
async fn pages_hold_each_station_once_and_leave_the_cache_alone() {
    const STATIONS: usize = 3000;
    // With few shards and a figure that follows the shard, one shard holds far more than its share of a page.
    let site = Site::with_flags(&["--shards", "8", "--quality", "off"]);
    let node = site.start().await;
    let write = async |node: &Http, lines: String| assert_eq!(node.post("/write?precision=s", lines).await.status, 204);
    write(&node, (0..STATIONS).map(|id| format!("w,station={id} humidity=0 1600000000\n")).collect()).await;
    let mut expected: Vec<_> = current(&node, "limit=100000")
        .await
        .iter()
        .map(|it| (it["shard"].as_u64().unwrap(), it["id"].as_str().unwrap().to_owned()))
        .collect();
    assert_eq!(expected.len(), STATIONS);
    write(&node, expected.iter().map(|(shard, id)| format!("w,station={id} humidity={shard} 1600000060\n")).collect())
        .await;
    assert_eq!(current(&node, "sort=-humidity&limit=1").await[0]["readings"]["humidity"]["value"], 7.0);
    // The highest of all time lie in the last shard, but before the second reading all are equal.
    let top = async |range| summary(&node, &format!("type=humidity&per=station&top=40&quality=all&{range}")).await;
    expected.sort_by_key(|(shard, id)| (u64::MAX - shard, id.clone()));
    let first_forty = |stations: &[(u64, String)]| stations[..40].iter().map(|it| &*it.1).collect::<Vec<_>>().join(" ");
    assert_eq!(ids(top("by=max").await["stations"].as_array().unwrap()), first_forty(&expected));
    expected.sort_by_key(|(_, id)| id.clone());
    assert_eq!(ids(top("to=1600000030").await["stations"].as_array().unwrap()), first_forty(&expected));
    expected.sort();

    let node = site.restart(node, false).await;
    let pages = async |query: &str| {
        let (mut found, mut after) = (Vec::new(), String::new());
        loop {
            let page = node.get(&format!("/v1/network/{query}&limit=700&after={after}")).await.ok();
            found.extend(page["stations"].as_array().unwrap().iter().map(|it| it["id"].as_str().unwrap().to_owned()));
            let Some(next) = page["next"].as_str() else { return found };
            after = next.into();
        }
    };
    let mut expected: Vec<_> = expected.into_iter().map(|(_, id)| id).collect();
    assert_eq!(pages("current?sort=humidity").await, expected);
    expected.sort();
    assert_eq!(pages("current?at=1600000030&type=humidity").await, expected);
    assert_eq!(pages("summary?type=humidity&per=station&fields=count").await, expected);
    assert_eq!(summary(&node, "type=humidity&quality=all").await["buckets"][0]["count"], 2 * STATIONS);

    node.delete("/v1/stations/7").await;
    assert_eq!(summary(&node, "type=humidity&quality=all").await["buckets"][0]["stations"], STATIONS - 1);
}

#[tokio::test]
async fn questions_about_the_network_activate_no_station() {
    let site = Site::with_flags(&["--quality", "off"]);
    let node = site.start().await;
    record_four(&node).await;
    let node = site.restart(node, false).await;
    assert_eq!(current(&node, "at=2024-06-01T11:00:00Z").await.len(), 4);
    assert_eq!(summary(&node, "type=temperature").await["buckets"][0]["stations"], 3);
    assert_eq!(node.metric("active_stations").await, 0.0);
}

#[tokio::test]
#[ignore = "needs the real data"]
async fn a_real_network_gives_the_answers_that_sqlite_computed() {
    let site = Site::with_flags(&["--quality", "off"]);
    let (_process, [a, b, _]) = site.start_three().await;
    for file in ["vlinder/stations.csv.gz", "vlinder/readings.csv.gz"] {
        let output = site.command(PROGRAM).arg("import").arg(real_data(file)).args(["--url", &a.url]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    let short = |stations: &[Value]| ids(stations).replace("vlinder", "");
    let then = "type=temperature&at=2022-09-04T14:00:00Z";
    assert_eq!(short(&current(&b, &format!("{then}&sort=-temperature&limit=5")).await), "14 03 08 07 18");
    assert_eq!(short(&current(&b, &format!("{then}&sort=temperature&limit=2")).await), "05 21");
    assert_eq!(short(&current(&b, "bbox=3.6,51.0,3.8,51.1").await), "02 05 27 28");
    let nearest = current(&b, "near=51.05,3.72&limit=3").await;
    assert_eq!(
        (short(&nearest), nearest.iter().map(|it| it["distance"].clone()).collect()),
        ("27 05 02".into(), json!([1.063, 3.147, 3.155]))
    );
    let day = summary(&b, "type=temperature&per=station&top=3&by=mean&from=2022-09-04&to=2022-09-05&tz=UTC").await;
    assert_eq!(short(day["stations"].as_array().unwrap()), "08 13 20");
    let all = summary(&b, "type=temperature").await["buckets"][0].take();
    assert!((all["mean"].as_f64().unwrap() - 18.627571).abs() < 1e-6, "{all}");
    let extremes = ["max", "maxStation", "maxAt", "min", "minStation", "minAt"].map(|field| all[field].clone());
    assert_eq!(
        json!(extremes),
        json!([32.6, "vlinder04", "2022-09-05T14:30:00Z", 8.6, "vlinder28", "2022-09-12T05:55:00Z"])
    );
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_accepts_the_readings_and_the_example_rules_pass_their_tests() {
    let site = Site::new();
    let node = site.start().await;
    record_four(&node).await;
    std::fs::write(site.path().join("metrics"), node.get("/v1/network/current?format=prometheus").await.text).unwrap();
    let input = std::fs::File::open(site.path().join("metrics")).unwrap();
    let checked = Command::new("promtool").args(["check", "metrics"]).stdin(input).output().unwrap();
    assert!(checked.status.success(), "{checked:?}");
    let tests = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/prometheus/rules.test.yml");
    let tested = Command::new("promtool").args(["test", "rules", tests]).output().unwrap();
    assert!(tested.status.success(), "{tested:?}");
}
