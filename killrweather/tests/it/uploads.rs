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
            "{WUNDERGROUND}?ID=roof&PASSWORD=x&tempf=-9999&baromin=30.00&visibility=1&dateutc=2024-6-1%209:5:3"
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
    assert_eq!(upload["ignored"], json!({"count": 1, "examples": ["visibility"]}));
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
async fn a_wslink_console_uploads_metric_values_on_its_own_clock() {
    let site = Site::new();
    let node = site.start().await;
    node.put("/v1/stations/garden", json!({"timezone": "Europe/Berlin"})).await.ok();
    for (minute, temperature, rain) in [("00", 13.5, 1.2), ("15", 14.0, 1.6), ("30", 14.5, 2.0)] {
        let time = format!("datetime=2024-05-06+10%3A{minute}%3A00");
        let fields = format!("rbar=1016.4&intem=22.1&t1tem={temperature}&t1feels=&t1ws=2.5&t1raindy={rain}&t1cn=1");
        assert_eq!(node.get(&format!("/data/upload.php?wsid=garden&wspw=key&{time}&{fields}")).await.status, 200);
    }
    assert_eq!(
        current(&node, "garden").await,
        json!({"pressure": 1016.4, "indoortemperature": 22.1, "temperature": 14.5, "windspeed": 2.5, "raincounter": 2.0})
    );
    assert_eq!(node.readings("garden", "").await[0]["time"], "2024-05-06T08:00:00Z");
    assert_eq!(node.buckets("garden", "type=raincounter").await[0]["sum"], 0.8);
    assert_eq!(last_upload(&node, "garden").await["protocol"], "wslink");
}

#[tokio::test]
async fn a_path_is_understood_as_an_owner_may_have_typed_it() {
    let site = Site::new();
    let node = site.start().await;
    let targets = [
        "data/report/@/key?&PASSKEY=02:00:00:00:AB:01&tempf=59",
        "weatherstation/updateweatherstation.php?ID=@&tempf=59",
        "/weatherstation/updateweatherstation.phpID=@&PASSWORD=key&tempf=59",
        "/weatherstation/updateweatherstation.php??ID=@&tempf=59",
        "/data/report/ID=@&PASSWORD=key&tempf=59",
        "//data/report/@/keyPASSKEY=02:00:00:00:AB:01&tempf=59",
        "data/upload.phpwsid=@&t1tem=15",
    ];
    for (station, target) in targets.into_iter().enumerate() {
        let request =
            format!("GET {} HTTP/1.1\r\nConnection: close\r\n\r\n", target.replace('@', &station.to_string()));
        let reply = raw(&node, request.as_bytes()).await;
        assert!(reply.starts_with("HTTP/1.1 200"), "{target}: {reply}");
        assert_eq!(current(&node, &station.to_string()).await, json!({"temperature": 15.0}), "{target}");
    }
    let kept_alive = raw(&node, b"GET data/report/a/?tempf=59 HTTP/1.1\r\n\r\n").await;
    assert!(kept_alive.contains("connection: close"), "the next request could not be repaired: {kept_alive}");
}

#[tokio::test]
async fn an_acurite_hubs_further_sensors_are_stations_of_their_own() {
    let site = Site::new();
    let node = site.start().await;
    for sensor in ["mt=5N1x38&sensor=00000711&tempf=41.0", "mt=tower&sensor=00004242&tempf=71.6"] {
        assert_eq!(node.get(&format!("/weatherstation/updateweatherstation?id=hub&{sensor}")).await.status, 200);
    }
    assert_eq!(current(&node, "hub").await, json!({"temperature": 5.0}));
    assert_eq!(current(&node, "hub.00004242").await, json!({"temperature": 22.0}));
}

#[tokio::test]
async fn a_users_type_is_taken_once_it_is_defined() {
    let site = Site::new();
    let node = site.start().await;
    let upload = async || {
        assert_eq!(node.post("/data/report/a/", "tempf=32&temp2f=50&riverlevel=120").await.status, 200);
        assert_eq!(node.post("/write", "w,station=a soilmoisture.1=30,riverlevel.2=80").await.status, 204);
        current(&node, "a").await
    };
    assert_eq!(upload().await, json!({"temperature": 0.0, "temperature.2": 10.0, "soilmoisture.1": 30.0}));
    assert!(!node.get("/v1/types").await.text.contains("riverlevel"));
    assert!(node.put("/v1/types/riverlevel", json!({"unit": "cm", "kind": "gauge"})).await.status < 300);
    let values = upload().await;
    assert_eq!((&values["riverlevel"], &values["riverlevel.2"]), (&json!(120.0), &json!(80.0)));
}

#[tokio::test]
async fn seconds_sent_with_no_precision_never_land_in_1970() {
    let site = Site::new();
    let node = site.start().await;
    let lines = "weather,station=a temperature=14.5 1717236000\nweather,station=a temperature=16 1717239600\n";
    node.post("/write?db=weather", lines).await.assert_error(400, "add precision=s");
    let with_a_bad_line = format!("{lines}nonsense");
    node.post("/api/v3/write_lp?accept_partial=false", with_a_bad_line).await.assert_error(400, "nothing was stored");
    assert_eq!(node.readings("a", "").await, [Value::Null; 0]);
    assert_eq!(node.post("/api/v3/write_lp?db=weather", lines).await.status, 204);
    assert_eq!(node.readings("a", "").await[1]["time"], "2024-06-01T11:00:00Z");
}

/// Telegraf would send the batch again for ever, and Home Assistant would not finish its set-up.
#[tokio::test]
async fn a_right_key_never_gets_401_for_line_protocol() {
    let site = Site::with_flags(&["--token", "admin"]);
    let node = site.start().await;
    let admin = node.with_token("admin");
    let holder = node.with_token(admin.post("/v1/stations/mine/key", "").await.ok()["key"].as_str().unwrap());
    for path in ["/write", "/api/v2/write", "/api/v3/write_lp"] {
        assert_eq!(holder.post(path, "").await.status, 204);
        assert_eq!(node.with_token("wrong").post(path, "").await.status, 401);
        holder.post(path, "cpu idle=1").await.assert_error(400, "no readings");
        let both = "w,station=other humidity=1\nw,station=mine humidity=2";
        holder.post(path, both).await.assert_error(400, "not the upload key of station other");
    }
    assert_eq!(current(&admin, "mine").await, json!({"humidity": 2.0}));
    assert_eq!(admin.get("/v1/stations/other").await.status, 404);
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
    assert_eq!(node.get("/health").await.ok()["status"], "pass");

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
async fn influxdbs_own_clients_write_and_query() {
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
