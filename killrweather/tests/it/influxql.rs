//! InfluxQL, as Grafana sends it.

use serde_json::{Value, json};

use crate::support::{Http, Reply, Site, real_data, run_client};

/// 1 June 2024, in milliseconds.
const JUNE: i64 = 1_717_200_000_000;

async fn send(node: &Http, statement: &str) -> Reply {
    node.post(
        "/query?db=any&epoch=ms",
        form_urlencoded::Serializer::new(String::new()).append_pair("q", statement).finish(),
    )
    .await
}

async fn series(node: &Http, statement: &str) -> Value {
    let mut result = send(node, statement).await.ok()["results"][0].take();
    assert_eq!(result["error"], Value::Null, "{statement}");
    result["series"].take()
}

/// Each line is a station, its fields, and the seconds since [`JUNE`].
async fn write(node: &Http, lines: &[(&str, &str, i64)]) {
    let line =
        |(station, fields, second): &(_, _, i64)| format!("w,station={station} {fields} {}\n", JUNE / 1000 + second);
    assert_eq!(node.post("/write?precision=s", lines.iter().map(line).collect::<String>()).await.status, 204);
}

#[tokio::test]
async fn a_panels_statements_are_answered_by_any_node() {
    let site = Site::new();
    let (_process, [a, b, _]) = site.start_three().await;
    write(&a, &[("roof", "temperature=10", 0), ("roof", "temperature=12,pm25.2=4", 30), ("62", "temperature=20", 120)])
        .await;
    let range = format!("time >= {JUNE}ms and time <= {}ms", JUNE + 120_000);
    let panel = format!(
        r#"SELECT mean("temperature") FROM "autogen"."weather" WHERE "station"::tag =~ /^(roof|63)$/ AND {range}
           GROUP BY time(1m), "station"::tag fill(null) ORDER BY time ASC"#
    );
    let values = json!([[JUNE, 11], [JUNE + 60_000, null], [JUNE + 120_000, null]]);
    assert_eq!(
        series(&b, &panel).await,
        json!([{"name": "weather", "tags": {"station": "roof"}, "columns": ["time", "mean"], "values": values}])
    );
    for (statement, values) in [
        ("SELECT count(temperature), mean(temperature), spread(temperature) * 2 FROM weather", json!([[0, 3, 14, 20]])),
        ("SELECT last(temperature) FROM weather WHERE station = 'roof'", json!([[JUNE + 30_000, 12]])),
        ("SELECT * FROM weather ORDER BY time DESC LIMIT 1 OFFSET 1", json!([[JUNE + 30_000, 4, "roof", 12]])),
        (
            &format!("SELECT last(temperature) FROM weather WHERE {range} GROUP BY time(1m) fill(linear)"),
            json!([[JUNE, 12], [JUNE + 60_000, 16], [JUNE + 120_000, 20]]),
        ),
        // Weeks begin on Thursdays.
        ("SELECT max(temperature) FROM weather GROUP BY time(1w) LIMIT 1", json!([[JUNE - 2 * 86_400_000, 20]])),
        ("SHOW FIELD KEYS", json!([["pm25.2", "float"], ["temperature", "float"]])),
        ("SHOW TAG VALUES WITH KEY = station", json!([["station", "62"], ["station", "roof"]])),
        ("SELECT mean(value) FROM weather", Value::Null),
    ] {
        assert_eq!(series(&b, statement).await[0]["values"], values, "{statement}");
    }
}

#[tokio::test]
async fn rain_and_directions_are_summarised_as_weather() {
    let site = Site::new();
    let node = site.start().await;
    let day = 86_400;
    write(&node, &[("a", "winddirection=350,raincounter=412", 60), ("b", "winddirection=10,precipitation=1", day)])
        .await;
    write(&node, &[("a", "raincounter=412.5", 3600), ("a", "raincounter=0", 7200), ("a", "raincounter=0.5", 9000)])
        .await;
    let figures = series(&node, "SELECT mean(winddirection), sum(raincounter) FROM weather").await;
    assert_eq!(figures[0]["values"], json!([[0, 0, 1]]));
    let days = series(&node, "SELECT sum(precipitation) FROM weather GROUP BY time(1d) fill(none)").await;
    assert_eq!(days[0]["values"], json!([[JUNE, 1]]), "rain at midnight fell the day before");
}

#[tokio::test]
async fn a_statement_that_cannot_be_answered_says_why() {
    let site = Site::with_flags(&["--read-token", "reader", "--token", "admin"]);
    let node = site.start().await;
    let (reader, admin) = (node.with_token("reader"), node.with_token("admin"));
    write(&admin, &[("a", "humidity=1", 0), ("b", "humidity=1", 0)]).await;
    send(&reader, "SELECT FROM").await.assert_error(400, "error parsing query");
    let range = format!("time >= {JUNE}ms AND time < {JUNE}ms + 1d");
    let statements = format!(
        "SELECT median(humidity) FROM weather; SELECT mean(humidity) FROM weather WHERE {range} GROUP BY time(1ms);
         SELECT mean(humidity) FROM weather WHERE {range} GROUP BY time(1s), station; SHOW MEASUREMENTS"
    );
    let results = send(&reader, &statements).await.ok()["results"].take();
    for (place, cause) in ["\"median\" is not supported", "too many windows", "too many values"].iter().enumerate() {
        assert!(results[place]["error"].as_str().unwrap().contains(cause), "{}", results[place]);
    }
    assert_eq!(results[3]["series"][0]["values"], json!([["weather"]]));

    let key = node.with_token(admin.post("/v1/stations/a/key", "").await.ok()["key"].as_str().unwrap());
    assert_eq!(send(&key, "CREATE DATABASE a; SHOW DATABASES").await.status, 200);
    for client in [&key, &node.http, &node.with_token("wrong")] {
        assert_eq!(send(client, "SHOW DATABASES; SELECT humidity FROM weather").await.status, 401);
    }
}

#[tokio::test]
async fn every_statement_of_the_shipped_dashboard_finds_readings() {
    let site = Site::new();
    let node = site.start().await;
    let fields = "temperature=1,dewpoint=1,humidity=1,pressure=1,windspeed=1,windgust=1,winddirection=1,precipitation=1,raincounter=1";
    write(&node, &[("roof", fields, 60)]).await;
    let dashboard: Value = serde_json::from_str(include_str!("../../../deploy/grafana/dashboard.json")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    for target in targets.chain([&dashboard["templating"]["list"][1]]) {
        let statement =
            target["query"].as_str().unwrap().replace("$station", "(roof|62)").replace("$__interval", "10m");
        let statement = statement.replace("$timeFilter", &format!("time >= {JUNE}ms and time <= {JUNE}ms + 7d"));
        assert_eq!(series(&node, &statement).await[0]["values"].as_array().map(Vec::len), Some(1), "{statement}");
    }
}

#[tokio::test]
#[ignore = "needs Python, influxd and the real data"]
async fn generated_statements_get_the_answers_that_influxdb_gives() {
    let site = Site::with_flags(&["--quality", "off"]);
    let node = site.start().await;
    let airports = real_data("isd-five-airports-2008-2014.csv.zip");
    run_client("influxql_compare.py", &[&node.url, airports.to_str().unwrap()]).unwrap();
}
