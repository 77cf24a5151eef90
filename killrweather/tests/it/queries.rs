//! Answers that must be right as meteorology, most of them from users' reports.

use serde_json::{Value, json};

use crate::support::Site;

fn column(rows: &[Value], field: &str) -> Value {
    rows.iter().map(|row| row[field].clone()).collect()
}

#[tokio::test]
async fn wind_directions_average_around_the_circle() {
    let site = Site::new();
    let node = site.start().await;
    node.record_all("north", "winddirection", &[(1, 350.0), (2, 10.0)]).await;
    node.record_all("none", "winddirection", &[(1, 90.0), (2, 270.0)]).await;
    assert_eq!(node.buckets("north", "type=winddirection").await[0]["mean"], 0.0);
    assert_eq!(node.classic("north", "winddirection", "average").await["value"][0]["value"], 0.0);
    assert_eq!(node.buckets("none", "type=winddirection").await[0]["mean"], Value::Null);
}

#[tokio::test]
async fn rain_is_totalled_through_resets_and_glitches_in_any_order() {
    let site = Site::new();
    let node = site.start().await;
    for (time, value) in [(180, 0.4), (0, 412.0), (120, 0.0), (60, 412.4)] {
        node.record("battery", "raincounter", time, value).await;
    }
    assert_eq!(node.buckets("battery", "type=raincounter").await[0]["sum"], 0.8);
    assert_eq!(
        node.buckets("battery", "type=raincounter&from=30").await[0]["sum"],
        0.8,
        "the baseline may lie before from"
    );
    node.record_all("late", "raincounter", &[(82_800, 1.0), (86_400, 3.0), (90_000, 3.0)]).await;
    let days = node.buckets("late", "type=raincounter&every=day").await;
    assert_eq!(column(&days, "sum"), json!([2.0, 0.0]), "a rise that shows at midnight fell the day before");
    node.record_all("radio", "raincounter", &[(0, 80.0), (15, 12.0), (30, 80.0)]).await;
    assert_eq!(node.buckets("radio", "type=raincounter").await[0]["sum"], 0.0);
}

#[tokio::test]
async fn an_amount_at_midnight_belongs_to_the_day_before() {
    let site = Site::new();
    let node = site.start().await;
    node.put("/v1/stations/gauge", json!({"timezone": "Europe/Berlin"})).await.ok();
    node.record_all(
        "gauge",
        "precipitation",
        &[("2024-06-02T00:00:00+02:00", 1.0), ("2024-06-02T01:00:00+02:00", 25.4)],
    )
    .await;
    assert_eq!(
        Value::from(node.buckets("gauge", "type=precipitation&every=day&fields=sum").await),
        json!([{"start": "2024-06-01T00:00:00+02:00", "sum": 1.0}, {"start": "2024-06-02T00:00:00+02:00", "sum": 25.4}])
    );
    assert_eq!(node.buckets("gauge", "type=precipitation&from=2024-06-01&to=2024-06-02").await[0]["sum"], 1.0);
    let wettest = node.get("/v1/stations/gauge/summary?type=precipitation&every=day&top=1&by=sum&units=us").await.ok();
    assert_eq!((&wettest["unit"], &wettest["buckets"][0]["sum"]), (&json!("in"), &json!(1.0)));
}

#[tokio::test]
async fn days_follow_the_zone_through_daylight_saving_and_before_1970() {
    let site = Site::new();
    let node = site.start().await;
    let hours = |start: &str| {
        let start = start.parse::<jiff::Timestamp>().unwrap().as_second();
        (0..72).map(|hour| (start + hour * 3600, hour as f64)).collect::<Vec<_>>()
    };
    node.record_all("a", "temperature", &hours("2024-10-25T22:00Z")).await;
    let days = node.buckets("a", "type=temperature&every=day&tz=Europe/Berlin").await;
    assert_eq!(column(&days, "count"), json!([24, 25, 23]));
    assert_eq!(
        days[1],
        json!({
            "start": "2024-10-27T00:00:00+02:00", "end": "2024-10-28T00:00:00+01:00", "count": 25, "mean": 36.0,
            "min": 24.0, "minAt": "2024-10-27T00:00:00+02:00", "max": 48.0, "maxAt": "2024-10-27T23:00:00+01:00",
            "stddev": 7.2111025509, "sum": 900.0,
        })
    );
    node.record_all("b", "temperature", &hours("1965-04-24T05:00Z")).await;
    assert_eq!(
        column(&node.buckets("b", "type=temperature&every=day&tz=America/New_York").await, "count"),
        json!([24, 23, 24, 1])
    );
}

#[tokio::test]
async fn a_reading_from_a_wrong_clock_is_not_current() {
    let site = Site::new();
    let node = site.start().await;
    let now = jiff::Timestamp::now().as_second();
    node.record_all("a", "temperature", &[(now + 9 * 3600, 19.0)]).await;
    assert_eq!(
        node.get("/v1/stations/a/current").await.ok()["readings"]["temperature"]["value"],
        19.0,
        "there is no other"
    );
    node.record_all("a", "temperature", &[(now - 120, 10.0), (now, 10.2)]).await;
    assert_eq!(node.get("/v1/stations/a/current").await.ok()["readings"]["temperature"]["value"], 10.2);
    assert_eq!(node.classic("a", "temperature", "current").await["value"][0]["value"], 10.2);
}

#[tokio::test]
async fn late_readings_corrections_and_deletions_show_at_once_and_after_restarts() {
    let site = Site::new();
    let mut node = site.start().await;
    // Enough for several chunks, so that each change must find its way into a stored one.
    let history: Vec<_> = (0..20_000).map(|step| (step * 600, if step == 7000 { 70.0 } else { 8.0 })).collect();
    node.record_all("a", "windgust", &history).await;
    node.record_all("b", "temperature", &[(36_000, 10.0), (43_200, 12.0)]).await;
    node.stop().await;

    node = site.start().await;
    assert_eq!(
        node.delete("/v1/stations/a/readings?type=windgust&from=4200000&to=4200001").await.ok(),
        json!({"deleted": 1})
    );
    node.record_all("a", "windgust", &[(4_200_600, 9.0), (1, 2.0)]).await;
    for _twice in 0..2 {
        node.record_all("b", "temperature", &[(39_600, 17.0)]).await;
    }
    for crash in [true, false, true] {
        for every in ["&every=day", "&every=month", ""] {
            assert_eq!(node.buckets("a", &format!("type=windgust&top=1&by=max{every}")).await[0]["max"], 9.0);
        }
        let all = &node.buckets("a", "type=windgust").await[0];
        assert_eq!((&all["count"], &all["minAt"]), (&json!(20_000), &json!("1970-01-01T00:00:01Z")));
        let late = &node.buckets("b", "type=temperature").await[0];
        assert_eq!((&late["count"], &late["mean"]), (&json!(3), &json!(13.0)));
        assert_eq!(node.get("/v1/stations/b/current").await.ok()["readings"]["temperature"]["value"], 12.0);
        node = site.restart(node, crash).await;
    }
}

#[tokio::test]
async fn pages_and_csv_give_every_reading_once() {
    let site = Site::new();
    let node = site.start().await;
    for (data_type, time, value) in [
        ("humidity", 1, 1.0),
        ("temperature", 2, 2.0),
        ("temperature", 2, 3.0),
        ("temperature", 2, 4.0),
        ("humidity", 2, 5.0),
    ] {
        node.record("-a", data_type, time, value).await;
    }
    for limit in 1..=6 {
        assert_eq!(
            column(&node.readings("-a", &format!("limit={limit}")).await, "value"),
            json!([1.0, 2.0, 3.0, 4.0, 5.0])
        );
    }
    let csv = node.get("/v1/stations/-a/readings?format=csv&type=humidity&to=2").await.text;
    assert_eq!(csv, "station,time,type,value\n'-a,1970-01-01T00:00:01Z,humidity,1.0\n");
    node.record_all("long", "uvindex", &(0..10_000).map(|second| (second, 1.0)).collect::<Vec<_>>()).await;
    assert_eq!(node.get("/v1/stations/long/readings?format=csv").await.text.lines().count(), 10_001);
}

#[tokio::test]
async fn bad_queries_are_told_their_cause() {
    let site = Site::new();
    let node = site.start().await;
    node.record_all("a", "temperature", &(0..20_001).map(|second| (second, 1.0)).collect::<Vec<_>>()).await;
    for (query, cause) in [
        ("every=1s", "too many buckets"),
        ("every=15m&from=1900-01-01&to=2100-01-01", "too many buckets"),
        ("tz=Mars/Olympus", "unknown time zone \"Mars/Olympus\""),
        ("evry=day", "unknown parameter \"evry\""),
        ("every=fortnight", "bad every"),
        ("from=soon", "from: bad time"),
        ("from=2021-01-01&to=2020-01-01", "is after to"),
        ("fields=median", "unknown field"),
        ("top=0", "bad top"),
        ("by=sum", "by needs top"),
        ("type=humidity", "repeated parameter"),
    ] {
        node.get(&format!("/v1/stations/a/summary?type=temperature&{query}")).await.assert_error(400, cause);
    }
    assert_eq!(node.buckets("a", "type=temperature&every=1s&top=2").await.len(), 2);
    node.delete("/v1/stations/a/readings?from=0").await.assert_error(400, "both from and to");
}
