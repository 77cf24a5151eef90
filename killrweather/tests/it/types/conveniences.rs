//! Units, relative times, days that begin in the morning, CSV, and the ends of time.

use serde_json::{Value, json};

use super::{pick, record};
use crate::support::Site;

#[tokio::test]
async fn values_come_and_go_in_any_units() {
    let site = Site::new();
    let node = site.start().await;
    let row = r#"{"station": "a", "time": 0, "temperature": "68", "windspeed": 36, "pm25": 3.123456}"#;
    node.post("/v1/readings?units=us,km/h", row).await.ok();
    let values = |readings: &[Value]| Value::from_iter(readings.iter().map(|reading| reading["value"].clone()));
    assert_eq!(values(&node.readings("a", "").await), json!([20.0, 10.0, 3.123456]));
    let converted = json!([68.0, 36.0, 3.123456]);
    assert_eq!(values(&node.readings("a", "units=F,km/h").await), converted);
    assert_eq!(values(node.get("/v1/events?units=F,km/h").await.ok()["events"].as_array().unwrap()), converted);
    let current = node.get("/v1/stations/a/current?units=K").await.ok();
    assert_eq!(
        (&current["readings"]["temperature"]["value"], &current["units"]["feelslike"]),
        (&json!(293.15), &json!("K"))
    );
    let listed = node.get("/v1/stations?current=true&units=us").await.ok();
    assert_eq!(listed["stations"][0]["current"]["temperature"]["value"], 68.0);
    assert_eq!(
        node.get("/v1/stations/a/readings?format=csv&type=temperature&units=us").await.text,
        "station,time,type,value,unit\na,1970-01-01T00:00:00Z,temperature,68.0,°F\n"
    );
    node.get("/v1/stations/a/current?units=furlongs").await.assert_error(400, "unknown units");

    let mut live = node.request(reqwest::Method::GET, "/v1/live?type=soiltemperature.2&units=us").send().await.unwrap();
    node.record("a", "soiltemperature.2", 0, 10.0).await;
    let mut heard = String::new();
    while !heard.contains("}\n") {
        heard += str::from_utf8(&live.chunk().await.unwrap().unwrap()).unwrap();
    }
    assert!(heard.contains(r#""type":"soiltemperature.2","value":50.0"#), "{heard}");
}

#[tokio::test]
async fn a_row_with_no_time_is_found_by_relative_times() {
    let site = Site::new();
    let node = site.start().await;
    let eight_days_ago = jiff::Timestamp::now().as_second() - 8 * 86_400;
    record(&node, [json!({"station": "a", "time": eight_days_ago, "co2": 1}), json!({"station": "a", "co2": 2})]).await;
    for (range, sum) in [("from=-7d&to=now", 2.0), ("from=now-2w&to=+1h", 3.0), ("to=-1w", 1.0)] {
        assert_eq!(node.buckets("a", &format!("type=co2&{range}")).await[0]["sum"], sum, "{range}");
    }
}

#[tokio::test]
async fn a_rain_day_may_run_from_nine_to_nine() {
    let site = Site::new();
    let node = site.start().await;
    node.put("/v1/stations/a", json!({"timezone": "Europe/London"})).await.ok();
    let rain = [("2024-06-01T08:00:00Z", 1.0), ("2024-06-02T08:00:00Z", 2.0), ("2024-06-02T08:01:00Z", 4.5)];
    node.record_all("a", "precipitation", &rain).await;
    let query = "type=precipitation&every=day&dayStart=09:00&from=2024-06-01&fields=sum,count&format=csv";
    let reply = node.get(&format!("/v1/stations/a/summary?{query}")).await;
    assert_eq!(reply.text, "start,count,sum\n2024-06-01T09:00:00+01:00,1,2.0\n2024-06-02T09:00:00+01:00,1,4.5\n");
    assert_eq!(reply.headers["content-type"], "text/csv; charset=utf-8");
    node.get("/v1/stations/a/summary?type=co2&dayStart=9am").await.assert_error(400, "bad dayStart");
}

#[tokio::test]
async fn the_ends_of_time_and_of_numbers_can_be_reached() {
    let site = Site::new();
    let node = site.start().await;
    node.record_all("a", "temperature", &[("0001-01-01T00:00:00Z", 1.7e308), ("9998-12-31T23:59:59.999Z", 1.0)]).await;
    for query in ["every=366d", "every=year&tz=-05:00", "every=week&tz=Asia/Tokyo&dayStart=09:00"] {
        let buckets = node.buckets("a", &format!("type=temperature&units=us&{query}")).await;
        assert_eq!(pick(&buckets[0], "start max"), json!(["0001-01-01T00:00:00Z", f64::MAX]), "{query}");
        let last = pick(&buckets[1], "start end");
        let [from, to] = [0, 1].map(|place| last[place].as_str().unwrap());
        assert_eq!(node.readings("a", &format!("from={from}&to={to}")).await.len(), 1, "{query}");
    }
    for path in ["records", "climate?year=1&tz=-05:00", "climate?year=9998&tz=Asia/Tokyo", "climate?month=9998-12"] {
        node.get(&format!("/v1/stations/a/{path}")).await.ok();
    }
    let deleted = node.delete("/v1/stations/a/readings?from=0001-01-01&to=9999-01-01").await.ok();
    assert_eq!(deleted, json!({"deleted": 2}));
}
