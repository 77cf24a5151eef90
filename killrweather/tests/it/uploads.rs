//! Consoles and agents: their protocols, and real clients of them.

use serde_json::{Value, json};

use crate::support::{Http, Site, eventually, raw, run_client};

const WUNDERGROUND: &str = "/weatherstation/updateweatherstation.php";
const PASSKEY: &str = "0123456789ABCDEF0123456789ABCDEF";

async fn current(node: &Http, station: &str) -> Value {
    let readings = node.get(&format!("/v1/stations/{station}/current")).await.ok()["readings"].take();
    readings.as_object().unwrap().iter().map(|(name, reading)| (name.clone(), reading["value"].clone())).collect()
}

async fn last_upload(node: &Http, station: &str) -> Value {
    node.get(&format!("/v1/stations/{station}")).await.ok()["lastUpload"].take()
}

#[tokio::test]
async fn a_wunderground_upload_keeps_what_is_good_and_shows_the_rest() {
    let site = Site::new();
    let node = site.start().await;
    let reply = node
        .get(&format!(
            "{WUNDERGROUND}?ID=roof&PASSWORD=x&tempf=-9999&baromin=30.00&soiltempf=1&dateutc=2024-6-1%209:5:3"
        ))
        .await;
    assert_eq!((reply.status, reply.text.as_str()), (200, "success"));
    assert_eq!(
        node.readings("roof", "").await,
        [json!({"time": "2024-06-01T09:05:03Z", "type": "pressure", "value": 1015.9166})]
    );
    node.kill().await;

    let node = site.start().await;
    let upload = last_upload(&node, "roof").await;
    assert_eq!((&upload["protocol"], &upload["stored"]), (&json!("wunderground"), &json!(1)));
    assert_eq!(upload["ignored"], json!({"count": 1, "examples": ["soiltempf"]}));
    assert_eq!(upload["refused"], json!({"count": 1, "examples": ["tempf is marked missing (-9999)"]}));

    let old_console =
        raw(&node, b"GET /weatherstation/updateweatherstation.asp?id=roof&dateutc=now&tempf=32 HTTP/1.0\r\n\r\n").await;
    assert!(old_console.starts_with("HTTP/1.0 200") && old_console.ends_with("success"), "{old_console}");
    assert_eq!(current(&node, "roof").await["temperature"], 0.0);

    node.get(&format!("{WUNDERGROUND}?ID=roof&dateutc=noon&tempf=1")).await.assert_error(400, "bad dateutc");
    eventually("the refusal to show", async || {
        last_upload(&node, "roof").await["refused"].to_string().contains("dateutc").then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_consoles_rain_comes_from_its_daily_counter() {
    let site = Site::new();
    let node = site.start().await;
    for (time, daily) in [("1+21:55:00", "0.50"), ("1+22:05:00", "0.08"), ("1+22:15:00", "0.10")] {
        assert_eq!(
            node.post("/data/report/midnight", format!("dateutc=2024-06-0{time}&dailyrainin={daily}")).await.text,
            "OK"
        );
    }
    let days = node.buckets("midnight", "type=raincounter&every=day&tz=Europe/Berlin&fields=sum").await;
    assert_eq!(days[1], json!({"start": "2024-06-02T00:00:00+02:00", "sum": 2.54}));
    assert_eq!(days[0]["sum"], 0.0);

    for (minute, (hourly, daily)) in [(0.0, 0.0), (0.2, 0.2), (0.15, 0.2), (0.0, 0.2)].into_iter().enumerate() {
        node.post(
            "/data/report/shower/",
            format!("dateutc=2024-06-01+10:{minute}:00&hourlyrainin={hourly}&dailyrainin={daily}"),
        )
        .await;
    }
    assert_eq!(node.buckets("shower", "type=raincounter").await[0]["sum"], 5.08);
    assert_eq!(node.buckets("shower", "type=precipitation").await, [Value::Null; 0]);
}

#[tokio::test]
async fn a_passkey_names_a_console_without_being_shown() {
    let site = Site::with_flags(&["--log-level", "trace"]);
    let mut node = site.start().await;
    for path in ["/data/report", "/data/report/"] {
        let reply = node.post(path, format!("PASSKEY={PASSKEY}&tempf=68.0&lightning=&lightning_time=")).await;
        assert_eq!((reply.status, reply.text.as_str()), (200, "OK"));
    }
    for glue in ["/stationtype=X&", "&", "/?&", "?"] {
        assert_eq!(
            node.get(&format!("/data/report{glue}PASSKEY=00:0E:C6:20:0F:7B&tempf=68.0")).await.text,
            "OK",
            "{glue}"
        );
    }
    let listed = node.get("/v1/stations").await;
    let ids: Vec<_> =
        listed.ok()["stations"].as_array().unwrap().iter().map(|it| it["id"].as_str().unwrap().to_owned()).collect();
    assert!(ids.len() == 2 && ids[0].starts_with("ambient-") && ids[1].starts_with("ecowitt-"), "{ids:?}");
    for id in &ids {
        assert_eq!(current(&node, id).await, json!({"temperature": 20.0}));
    }
    node.signal("TERM");
    node.exited().await;
    let shown = (node.log() + &listed.text).to_uppercase();
    assert!(
        shown.contains("TOOK TEMPERATURE 20") && !shown.contains(&PASSKEY[..12]) && !shown.contains("0E:C6"),
        "{shown}"
    );
}

#[tokio::test]
async fn line_protocol_gets_the_statuses_that_telegraf_depends_on() {
    let site = Site::new();
    let (_process, [node, ..]) = site.start_three().await;
    let ping = node.get("/ping").await;
    assert!(ping.status == 204 && ping.headers.contains_key("x-influxdb-version"));
    assert_eq!(
        node.post("/query", "q=CREATE+DATABASE+%22telegraf%22").await.text,
        r#"{"results":[{"statement_id":0}]}"#
    );
    node.post("/query?q=SELECT+1", "").await.assert_error(400, "only CREATE DATABASE");

    let stored = node
        .post("/write?db=x", "weather,station=62 temperature=10.3,humidity=80i,volts=3 1579106781000000000\ncpu idle=1")
        .await;
    assert_eq!((stored.status, stored.text.as_str()), (204, ""));
    assert_eq!(last_upload(&node, "62").await["ignored"]["examples"], json!(["volts"]));
    node.post("/api/v2/write?precision=s", "w,station=62 uvindex=1 1\nw,station=62 uvindex= 2")
        .await
        .assert_error(400, "partial write: line 2");
    assert_eq!(current(&node, "62").await, json!({"temperature": 10.3, "humidity": 80.0, "uvindex": 1.0}));

    node.post("/write", "weather,station=63 temp=1").await.assert_error(400, "no readings: none of the fields (temp)");
    assert_eq!(last_upload(&node, "63").await["ignored"]["examples"], json!(["temp"]));
    node.post("/write?precision=d", "").await.assert_error(400, "unknown precision");
    assert_eq!((node.metric("fields_ignored_total").await, node.metric("readings_refused_total").await), (3.0, 1.0));

    let chunked = b"POST /write HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n\
                    c\r\nw,station=64\r\nb\r\n humidity=5\r\n0\r\n\r\n";
    assert!(raw(&node, chunked).await.starts_with("HTTP/1.1 204"));
    assert_eq!(current(&node, "64").await, json!({"humidity": 5.0}));
}

#[tokio::test]
#[ignore = "needs Python with weewx"]
async fn weewx_uploads_with_a_stations_key() {
    let site = Site::with_flags(&["--token", "admin"]);
    let node = site.start().await;
    let admin = node.with_token("admin");
    let key = admin.post("/v1/stations/KORHOODR3/key", "").await.ok()["key"].take();
    assert!(run_client("weewx_upload.py", &[&node.url, "KORHOODR3", "wrong"]).is_err());
    assert_eq!(current(&admin, "KORHOODR3").await, json!({}));

    run_client("weewx_upload.py", &[&node.url, "KORHOODR3", key.as_str().unwrap()]).unwrap();
    assert_eq!(
        current(&admin, "KORHOODR3").await,
        json!({
            "temperature": 20.0, "dewpoint": 10.0, "humidity": 52.0, "pressure": 1015.9166, "windspeed": 4.4704,
            "windgust": 8.9408, "winddirection": 5.0, "raincounter": 2.54, "solarradiation": 640.0, "uvindex": 4.0,
        })
    );
    assert_eq!(admin.readings("KORHOODR3", "").await[0]["time"], "2024-06-01T12:05:09Z");
}

#[tokio::test]
#[ignore = "needs Python with influxdb and influxdb-client"]
async fn influxdbs_own_clients_write() {
    let site = Site::with_flags(&["--write-token", "agent"]);
    let node = site.start().await;
    run_client("influx_write.py", &[&node.url, "agent"]).unwrap();
    let reading = |name: &str, value: f64| json!({"time": "2020-01-15T16:46:21Z", "type": name, "value": value});
    for station in ["v1-False", "v1-True", "v2-False", "v2-True"] {
        assert_eq!(
            node.with_token("agent").readings(station, "").await,
            [reading("temperature", 10.3), reading("humidity", 80.0)]
        );
    }
}
