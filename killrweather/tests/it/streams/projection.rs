use std::path::PathBuf;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::*;
use crate::support::{Load, PROGRAM, Postgres, eventually};

const TYPES: [&str; 6] =
    ["temperature", "winddirection", "precipitation", "raincounter", "lightningcounter", "precipitation.2"];
const DAY: i64 = 86_400;

enum Tables {
    File(PathBuf),
    Postgres(Postgres),
}

impl Tables {
    fn file(site: &Site) -> Self {
        Self::File(site.path().join("daily.db"))
    }

    fn flags(&self) -> Vec<String> {
        let to = match self {
            Self::File(file) => file.to_str().unwrap().into(),
            Self::Postgres(server) => server.url(),
        };
        vec!["--project-to".into(), to]
    }

    fn run(&self, sql: &str) {
        match self {
            Self::File(file) => rusqlite::Connection::open(file).unwrap().execute_batch(sql).unwrap(),
            Self::Postgres(server) => drop(server.sql(sql)),
        }
    }

    /// Each row as an array.
    fn select(&self, columns: &str, from: &str) -> Vec<Value> {
        let rows: Vec<String> = match self {
            Self::File(file) => {
                let db = rusqlite::Connection::open(file).unwrap();
                let mut select = db.prepare(&format!("SELECT json_array({columns}) FROM {from}")).unwrap();
                select.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
            }
            Self::Postgres(server) => {
                let sql = format!("SET timezone = 'UTC'; SELECT json_build_array({columns}) FROM {from}");
                server.sql(&sql).lines().map(String::from).collect()
            }
        };
        rows.iter().map(|row| serde_json::from_str(row).unwrap()).collect()
    }

    /// Waits for the projection to say that it is done, and holds every row against the API. Returns how many days.
    async fn assert_equal_to_summaries(&self, node: &Http) -> usize {
        eventually("the projection to catch up", async || {
            let status = node.get("/v1/projection").await.ok();
            (status["lag"] == 0 && status["rebuilding"] == 0).then_some(())
        })
        .await;
        let (mut stations, mut days) = (Vec::new(), Vec::new());
        for listed in node.get("/v1/stations?limit=1000").await.ok()["stations"].as_array().unwrap() {
            let id = listed["id"].as_str().unwrap();
            let it = node.get(&format!("/v1/stations/{id}")).await.ok();
            stations.push(json!([id, it["shard"], it["name"], it["latitude"], it["timezone"], it["lastSeen"]]));
            let zone = TimeZone::get(it["timezone"].as_str().unwrap_or("UTC")).unwrap();
            let mut types = TYPES;
            types.sort_unstable();
            for name in types {
                let summary = node.get(&format!("/v1/stations/{id}/summary?type={name}&every=day")).await.ok();
                for bucket in summary["buckets"].as_array().unwrap() {
                    let day = zone.to_datetime(instant(&bucket["start"]).unwrap()).date().to_string();
                    let figures = ["start", "count", "mean", "min", "minAt", "max", "maxAt", "stddev", "sum"];
                    let key = [json!(id), json!(name), json!(day), summary["unit"].clone()];
                    days.push(Value::from_iter(key.into_iter().chain(figures.map(|figure| bucket[figure].clone()))));
                }
            }
        }
        let columns = "station, shard, name, latitude, timezone, last_seen";
        assert_same_rows(&self.select(columns, "weather_stations ORDER BY station"), &stations);
        let columns = "station, type, day, unit, starts_at, count, mean, min, min_at, max, max_at, stddev, sum";
        assert_same_rows(&self.select(columns, "weather_days ORDER BY station, type, day"), &days);
        days.len()
    }
}

fn instant(value: &Value) -> Option<Timestamp> {
    value.as_str()?.parse().ok()
}

fn assert_same_rows(found: &[Value], expected: &[Value]) {
    let is_same = |(a, b): (&Value, &Value)| {
        let is_close = a.as_f64().zip(b.as_f64()).is_some_and(|(a, b)| (a - b).abs() <= 1e-9 * b.abs().max(1.0));
        a == b || is_close || instant(a).is_some_and(|a| Some(a) == instant(b))
    };
    for (found, expected) in found.iter().zip(expected) {
        let mut cells = found.as_array().unwrap().iter().zip(expected.as_array().unwrap());
        assert!(cells.all(is_same), "the table has\n{found}\nand the API\n{expected}");
    }
    assert_eq!(found.len(), expected.len());
}

async fn rebuilds(node: &Http) -> f64 {
    node.metric("projection_rebuilds_total").await
}

async fn order(node: &Http, order: &str) -> Value {
    node.post(&format!("/v1/projection/{order}"), "").await.ok()
}

/// Readings in any order, often at midnight, around a change of the clocks; deletions; other zones.
async fn change_at_random(node: &Http, rng: &mut StdRng) {
    let id = rng.random_range(0..5).to_string();
    let time = |rng: &mut StdRng| 1_603_000_000 / DAY * DAY + rng.random_range(0..20 * 4) * DAY / 4;
    let name = *TYPES.choose(rng).unwrap();
    let reply = match rng.random_range(0..40) {
        0 => node.delete(&format!("/v1/stations/{id}")).await,
        1..=2 => {
            let zone = ["Europe/Berlin", "Pacific/Kiritimati", "Pacific/Pago_Pago", "UTC"].choose(rng).unwrap();
            node.put(
                &format!("/v1/stations/{id}"),
                json!({"name": "O'Hare \"; --", "latitude": 41.9, "timezone": zone}),
            )
            .await
        }
        3..=8 => {
            let (from, only) = (time(rng), if rng.random() { format!("&type={name}") } else { String::new() });
            node.delete(&format!("/v1/stations/{id}/readings?from={from}&to={}{only}", from + DAY)).await
        }
        _ => {
            let count = *[1, 1, 12].choose(rng).unwrap();
            let row = |_| json!({"station": id, "time": time(rng), name: f64::from(rng.random_range(0..900)) / 10.0});
            node.post("/v1/readings", Value::from_iter((0..count).map(row))).await
        }
    };
    assert!(reply.status < 300 || reply.status == 404, "{reply:?}");
}

async fn rows_follow_every_correction(mut site: Site, tables: Tables) {
    // More days than a summary may have, and times at both ends of the calendar.
    let node = site.start().await;
    node.record_all("long", "temperature", &(-10_100..10_100).map(|day| (day * DAY, 1.5)).collect::<Vec<_>>()).await;
    node.record_all("ends", "temperature", &[("0001-01-01T00:00:00Z", 1.0), ("9998-12-31T23:59:59.999Z", 2.0)]).await;
    node.stop().await;

    site.flags = tables.flags();
    let node = site.start().await;
    let caught_up = async || (node.get("/v1/projection").await.ok()["rebuilding"] == 0).then_some(());
    eventually("the late switch-on", caught_up).await;
    let extent = tables.select("count(*), min(day), max(day)", "weather_days WHERE station = 'long'");
    assert_eq!(extent, [json!([20_200, "1942-05-08", "1997-08-26"])]);
    node.delete("/v1/stations/long/readings?from=1900-01-01&to=1997-08-20").await.ok();
    assert_eq!(tables.assert_equal_to_summaries(&node).await, 7 + 2);

    // A late reading changes the rise of the next, days later; rain at midnight is the day before's.
    node.record_all("rain", "raincounter", &[(DAY / 2, 10.0), (9 * DAY + 5, 30.0)]).await;
    tables.assert_equal_to_summaries(&node).await;
    node.record_all("rain", "raincounter", &[(4 * DAY + 5, 25.0)]).await;
    node.record_all("rain", "precipitation", &[(20 * DAY, 2.5)]).await;
    node.put("/v1/stations/long", json!({"timezone": "America/Denver"})).await;
    tables.assert_equal_to_summaries(&node).await;
    let sums = tables.select("day, sum", "weather_days WHERE station = 'rain' AND day > '1970-01-09' ORDER BY day");
    assert_same_rows(&sums, &[json!(["1970-01-10", 5]), json!(["1970-01-20", 2.5])]);

    let mut rng = StdRng::seed_from_u64(6);
    for changes in [100, 15, 15, 15, 15, 15] {
        for _ in 0..changes {
            change_at_random(&node, &mut rng).await;
        }
        assert!(tables.assert_equal_to_summaries(&node).await > 50);
    }
    assert_eq!(rebuilds(&node).await, 100.0, "only the switch-on rebuilt anything");

    tables.run("DROP TABLE weather_days");
    node.record("rain", "temperature", 1, 1.0).await;
    tables.assert_equal_to_summaries(&node).await;
}

#[tokio::test]
async fn rows_follow_every_correction_in_sqlite() {
    let site = Site::new();
    let tables = Tables::file(&site);
    rows_follow_every_correction(site, tables).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn rows_follow_every_correction_in_postgres() {
    rows_follow_every_correction(Site::new(), Tables::Postgres(Postgres::start())).await;
}

async fn equals_the_summaries_though_a_node_is_killed(mut site: Site, tables: Tables) {
    site.flags = tables.flags();
    let [doomed, second, third] = three(&site).await;
    let load = Load::start(7, &[&doomed, &second, &third]).await;
    let has_rows = async || {
        let is_built = second.get("/v1/projection").await.ok()["rebuilding"] == 0;
        (is_built && !tables.select("day", "weather_days").is_empty()).then_some(())
    };
    eventually("the first rows", has_rows).await;
    let rebuilt = rebuilds(&second).await + rebuilds(&third).await;
    load.excuse(&doomed);
    doomed.kill().await;
    settled(&[&second, &third]).await;
    load.progress().await;
    load.finish().await.ledger.verify(&second).await;
    assert!(tables.assert_equal_to_summaries(&third).await >= 30);
    assert_eq!(rebuilds(&second).await + rebuilds(&third).await, rebuilt, "the survivors went on from the offsets");
}

#[tokio::test]
async fn sqlite_equals_the_summaries_though_a_node_is_killed() {
    let site = Site::new();
    let tables = Tables::file(&site);
    equals_the_summaries_though_a_node_is_killed(site, tables).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres_equals_the_summaries_though_a_node_is_killed() {
    let (server, mut site) = (Postgres::start(), Site::new());
    site.store = server.url();
    equals_the_summaries_though_a_node_is_killed(site, Tables::Postgres(server)).await;
}

#[tokio::test]
async fn a_pause_lasts_and_a_rebuild_mends() {
    let mut site = Site::new();
    let tables = Tables::file(&site);
    site.flags = tables.flags();
    let (process, nodes) = site.start_three().await;
    let rows = |time| Value::from_iter((0..12).map(|id| json!({"station": id, "time": time, "temperature": id})));
    nodes[0].post("/v1/readings", rows(0)).await.ok();
    assert_eq!(tables.assert_equal_to_summaries(&nodes[1]).await, 12);
    assert_eq!(order(&nodes[2], "pause").await["paused"], true);
    nodes[0].post("/v1/readings", rows(DAY)).await.ok();
    nodes[0].delete("/v1/stations/3").await;
    assert_eq!(nodes[1].get("/v1/projection").await.ok()["paused"], true);
    let (_, cursor) = read_feed(&nodes[0], "limit=10000&station=none", "now").await;
    nodes[0].record("0", "temperature", 2 * DAY, 0.0).await;
    process.stop().await;

    let node = start_with(&site, &["--feed-retention", "0s"]).await;
    let path = format!("/v1/events?after={cursor}");
    eventually("the log to be trimmed", async || (node.get(&path).await.status == 410).then_some(())).await;
    eventually("the lag to show", async || (node.metric("projection_lag_events").await == 14.0).then_some(())).await;
    assert_eq!(node.get("/v1/projection").await.ok()["lag"], 14);
    assert_eq!(tables.select("day", "weather_days").len(), 12);
    order(&node, "resume").await;
    assert_eq!(tables.assert_equal_to_summaries(&node).await, 2 * 11 + 1);
    node.wait_for_log("older than --feed-retention").await;

    tables.run("UPDATE weather_days SET max = 99; INSERT INTO weather_stations (station, shard) VALUES ('ghost', 0)");
    assert_eq!(order(&node, "rebuild").await["error"], Value::Null);
    tables.assert_equal_to_summaries(&node).await;

    let mut other = Site::new();
    other.flags = tables.flags();
    let mut refused = Node::spawn(other.command(PROGRAM).args(other.arguments(&["0"])));
    assert!(!refused.exited().await.success());
    assert!(refused.log().contains("belong to another store"), "{}", refused.log());
}

async fn ingest_goes_on(node: &Http, cause: &str) -> Value {
    record_many(node, "a", 0, 500).await;
    eventually("the fault to show", async || {
        let status = node.get("/v1/projection").await.ok();
        let is_told = status["error"].as_str().is_some_and(|error| error.contains(cause));
        (is_told && node.metric("projection_lag_events").await == 500.0).then_some(status)
    })
    .await
}

#[tokio::test]
async fn a_file_that_cannot_be_opened_stalls_nothing() {
    let mut site = Site::new();
    let tables = Tables::File(site.path().join("later/daily.db"));
    site.flags = tables.flags();
    let node = site.start().await;
    assert_eq!(ingest_goes_on(&node, "folder exists").await["lag"], 500);
    std::fs::create_dir(site.path().join("later")).unwrap();
    assert_eq!(tables.assert_equal_to_summaries(&node).await, 1);
    node.wait_for_log("works again").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_database_that_crashes_stalls_nothing() {
    let (tables, mut site) = (Tables::Postgres(Postgres::start()), Site::new());
    let Tables::Postgres(server) = &tables else { unreachable!() };
    site.flags = tables.flags();
    let node = site.start().await;
    node.record("b", "temperature", 1, 1.0).await;
    tables.assert_equal_to_summaries(&node).await;
    server.control(&["stop", "-m", "immediate"]);
    let status = ingest_goes_on(&node, "PostgreSQL is running").await;
    server.control(&["start"]);
    assert_eq!(tables.assert_equal_to_summaries(&node).await, 2);
    let url = server.url();
    let password = url.split([':', '@']).nth(2).unwrap();
    assert!(!status.to_string().contains(password) && !node.log().contains(password));
}

async fn expired_days_stay(tables: impl FnOnce(&Site) -> Tables) {
    let mut site = Site::new();
    let (tables, now) = (tables(&site), Timestamp::now().as_second());
    site.flags = tables.flags();
    let node = site.start().await;
    node.record_all("a", "temperature", &Vec::from_iter((0..240).map(|hour| (now - 1800 - hour * 3600, 1.0)))).await;
    node.record("a", "precipitation", now - 9 * DAY, 1.0).await;
    tables.assert_equal_to_summaries(&node).await;
    let rows = || tables.select("type, day, count", "weather_days ORDER BY type, day");
    let before = rows();
    node.put("/v1/retention", json!({"keep": "5d"})).await.ok();
    eventually("expiry", async || (node.readings("a", "").await.len() == 120).then_some(())).await;
    order(&node, "rebuild").await;
    let is_rebuilt = async |node: &Http| (node.get("/v1/projection").await.ok()["rebuilding"] == 0).then_some(());
    eventually("the rebuild", async || is_rebuilt(&node).await).await;
    assert_eq!(rows(), before);

    // As after a restore: the tables are ahead of the store, and lose their offsets.
    node.stop().await;
    tables.run("DROP TABLE weather_offsets; UPDATE weather_days SET count = 99 WHERE day = (SELECT max(day) FROM weather_days)");
    let node = site.start().await;
    eventually("the tables to be taken over", async || (rows() == before).then_some(())).await;
    eventually("the rebuild", async || is_rebuilt(&node).await).await;
    assert_eq!(rows(), before);
}

#[tokio::test]
async fn expired_days_stay_in_the_tables_through_a_rebuild() {
    expired_days_stay(Tables::file).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn expired_days_stay_in_postgres() {
    expired_days_stay(|_| Tables::Postgres(Postgres::start())).await;
}
