//! A store as a release left it must open, whole, in every later one. The files never change.

use serde_json::json;

use crate::support::{Postgres, Site};

/// Written by kill -9: part of it is in chunks and records, and part only in the log.
const VERSION_1: &[u8] = include_bytes!("../golden/store-v1.db");

#[tokio::test]
async fn a_version_1_store_opens_whole() {
    let site = Site::with_flags(&["--token", "admin"]);
    std::fs::create_dir(&site.store).unwrap();
    std::fs::write(format!("{}/weather.db", site.store), VERSION_1).unwrap();
    for _restart in 0..2 {
        let node = site.start().await;
        let admin = node.with_token("admin");
        // Hour n has the value (n mod 200) / 10, except that hours 100 to 199 were deleted and hour 5000 corrected.
        let value = |hour: i32| if hour == 5000 { -40.0 } else { f64::from(hour % 200) / 10.0 };
        let expected: Vec<_> = (0..100).chain(200..9000).map(value).collect();
        let readings = admin.readings("old", "type=temperature&limit=10000").await;
        assert_eq!(readings.iter().map(|reading| reading["value"].as_f64().unwrap()).collect::<Vec<_>>(), expected);
        assert_eq!(admin.buckets("old", "type=temperature").await[0]["minAt"], "1970-07-28T09:00:00+01:00");

        let both = admin.classic("new", "winddirection", "average").await;
        assert_eq!((&both["readings"], &both["value"]), (&json!(2), &json!([{"start": 7, "end": 7, "value": 0.0}])));
        let stations = admin.get("/v1/stations").await.ok()["stations"].take();
        assert_eq!((stations.as_array().unwrap().len(), &stations[1]["name"]), (2, &json!("Großer Arber")));
        assert_eq!(node.post("/data/report/old/ru8jns7ztypyj9kmdm3j4wyh", "").await.text, "OK");
        node.stop().await;
    }
}

/// Both stores of schema 1 had the same requests, a clean stop among them, and then kill -9.
async fn assert_migrates_whole(site: &Site) {
    for _restart in 0..2 {
        // At once, so that they race to take the migration's steps.
        let (node, other) = tokio::join!(site.start(), site.start());
        // Hour n has (n mod 200) / 10 °C, except that hours 100 to 199 were deleted and hour 5000 corrected.
        let value = |hour: i32| if hour == 5000 { -40.0 } else { f64::from(hour % 200) / 10.0 };
        let readings = node.readings("old", "type=temperature&limit=10000").await;
        let values: Vec<_> = readings.iter().map(|reading| reading["value"].as_f64().unwrap()).collect();
        assert_eq!(values, (0..100).chain(200..26_000).map(value).collect::<Vec<_>>());
        // Its rain counter rises by 0.5 mm an hour, and is reset every 24.
        assert_eq!(other.buckets("old", "type=raincounter").await[0]["sum"], 1083.0 * 11.5 + 3.5);
        let stations = other.get("/v1/network/current?quality=all").await.ok()["stations"].take();
        assert_eq!((stations.as_array().unwrap().len(), &stations[1]["name"]), (2, &json!("Großer Arber")));
        assert_eq!(stations[0]["readings"]["winddirection"]["value"], 350.0);
        node.record("new", "soilmoisture.2", 1_600_000_000, 30.0).await;
        node.stop().await;
        other.stop().await;
    }
}

#[tokio::test]
async fn a_sqlite_store_of_schema_1_is_migrated_whole() {
    let site = Site::new();
    let file = format!("{}/weather.db", site.store);
    std::fs::create_dir(&site.store).unwrap();
    std::fs::write(&file, include_bytes!("../golden/schema-1.db")).unwrap();
    assert_migrates_whole(&site).await;
    let version = rusqlite::Connection::open(file).unwrap().query_row("PRAGMA user_version", [], |row| row.get(0));
    assert_eq!(version.ok(), Some(2));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_postgres_store_of_schema_1_is_migrated_whole() {
    let postgres = Postgres::start();
    postgres.sql(include_str!("../golden/schema-1.sql"));
    assert_migrates_whole(&Site::on(&postgres)).await;
    assert_eq!(postgres.sql("SELECT version FROM killrweather.schema_version"), "2");
}
