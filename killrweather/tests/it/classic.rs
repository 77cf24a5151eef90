//! The Pekko sample's protocol, and `/v1/readings`.

use std::io::Write;

use reqwest::Method;
use serde_json::json;

use crate::support::{Reply, Site};

#[tokio::test]
async fn any_node_records_and_answers_for_any_station() {
    let site = Site::new();
    let (_process, [a, b, c]) = site.start_three().await;
    let reply = a.post("/weather/62", r#"{"eventTime": 1579106781, "dataType": "temperature", "value": 10.3}"#).await;
    assert_eq!((reply.status, reply.text.as_str()), (202, "DataRecorded(62) from event time: 1579106781"));
    assert!(reply.headers["content-type"].to_str().unwrap().starts_with("text/plain"));
    for node in [&a, &b, &c] {
        assert_eq!(
            node.get("/weather/62?type=Temperature&function=AVERAGE").await.text,
            r#"{"wsid":"62","dataType":"temperature","func":"average","readings":1,"value":[{"start":1579106781,"end":1579106781,"value":10.3}]}"#
        );
    }
    let none = json!({"wsid": "62", "dataType": "windspeed", "func": "highlow", "readings": 0, "value": []});
    assert_eq!(b.classic("62", "wind_speed", "High-Low").await, none);
}

#[tokio::test]
async fn windows_follow_event_time_and_the_unit_that_was_sent() {
    let site = Site::new();
    let node = site.start().await;
    for (time, value) in [(300, 5.0), (100, 7.0), (200, -1.0), (300, 9.0), (300, 5.0)] {
        node.record("1", "dewpoint", time, value).await;
    }
    let window = |start: i64, end: i64, value: f64| json!({"start": start, "end": end, "value": value});
    let average = node.classic("1", "dewpoint", "average").await;
    assert_eq!((&average["readings"], &average["value"]), (&json!(4), &json!([window(100, 300, 5.0)])));
    assert_eq!(
        node.classic("1", "dewpoint", "highlow").await["value"],
        json!([window(100, 300, -1.0), window(100, 300, 9.0)])
    );
    assert_eq!(node.classic("1", "dewpoint", "current").await["value"], json!([window(300, 300, 9.0)]));

    node.record("1", "dewpoint", -157_910_678_100, 0.0).await;
    assert_eq!(
        node.classic("1", "dewpoint", "average").await["value"],
        json!([window(-157_910_678_100, 300_000, 4.0)])
    );

    node.record_all("1", "dewpoint", &[(300, 2.0)]).await;
    assert_eq!(node.classic("1", "dewpoint", "current").await["readings"], 4, "a /v1 write replaces both values");
}

#[tokio::test]
async fn bad_requests_are_told_their_cause() {
    let site = Site::new();
    let node = site.start().await;
    let good = r#"{"eventTime":1,"dataType":"temperature","value":1}"#;
    node.post("/weather/1", "{").await.assert_error(400, "malformed JSON");
    node.post("/weather/1", r#"{"eventTime":1,"dataType":"temperature"}"#)
        .await
        .assert_error(400, "missing field value");
    node.post("/weather/1", good.replace("temperature", "snow")).await.assert_error(400, "temperature, dewpoint");
    node.post("/weather/1", good.replace(":1,", ":1e17,")).await.assert_error(400, "out of range");
    node.post("/weather/a%20b", good).await.assert_error(400, "bad station id");
    node.post("/weather/%ff", good).await.assert_error(400, "bad station id");
    node.post("/weather/1?precision=ns", good).await.assert_error(400, "use s or ms");
    node.post("/weather/1", " ".repeat(20 << 20)).await.assert_error(413, "too large");
    node.get("/weather/1?type=temperature&function=median").await.assert_error(400, "average, highlow, current");
    node.get("/weather/1?function=average").await.assert_error(400, "missing parameter type");
    node.get("/nowhere").await.assert_error(404, "no such route");
    node.delete("/weather/1").await.assert_error(405, r#""DELETE": use one of POST, GET, HEAD"#);
    assert_eq!(node.get("/v1/stations").await.ok(), json!({"stations": [], "next": null}));
}

#[tokio::test]
async fn a_batch_keeps_its_good_rows() {
    let site = Site::new();
    let (_process, [a, b, _]) = site.start_three().await;
    let row = |station: usize| json!({"station": station, "time": "2020-01-15T16:46:21Z", "temperature": 10.3, "humidity": 80});
    assert_eq!(a.post("/v1/readings", json!([row(0)])).await.ok(), json!({"stored": 2, "rejected": []}));

    let lines: String = (0..30).map(|station| format!("{}\n", row(station))).collect();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    write!(gzip, "{lines}{}", json!({"station": "x", "time": 1, "snow": 1})).unwrap();
    let request = a.request(Method::POST, "/v1/readings").header("content-encoding", "gzip");
    let reply = Reply::to(request.body(gzip.finish().unwrap())).await;
    assert_eq!(
        (reply.status, &reply.json()["stored"], &reply.json()["rejected"][0]["index"]),
        (422, &json!(60), &json!(30))
    );
    for station in 0..30 {
        assert_eq!(b.classic(&station.to_string(), "humidity", "average").await["readings"], 1);
    }
    a.post("/v1/readings", "[{").await.assert_error(400, "malformed JSON");
}
