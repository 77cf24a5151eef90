//! Invented files in real sources' formats, and the summaries that they must give.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::Deserialize;

use super::*;

/// The expected values have three decimals.
const TOLERANCE: f64 = 0.002;

#[derive(Deserialize)]
struct Case {
    /// The file, and then the flags.
    import: Vec<String>,
    #[serde(default)]
    zones: BTreeMap<String, String>,
    /// A station, a query, a field, and its value in each bucket.
    summaries: Vec<(String, String, String, Vec<Value>)>,
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/import").join(name)
}

fn is_same(found: &Value, wanted: &Value) -> bool {
    let time = |value: &Value| value.as_str()?.parse::<Timestamp>().ok();
    match (found.as_f64(), wanted.as_f64()) {
        (Some(found), Some(wanted)) => (found - wanted).abs() <= TOLERANCE,
        _ => time(found).is_some() && time(found) == time(wanted),
    }
}

#[tokio::test]
async fn each_sources_file_gives_the_right_summaries() {
    let desk = Desk::new().await;
    let cases: Vec<Case> = serde_json::from_slice(&fs::read(fixture("expected.json")).unwrap()).unwrap();
    for Case { import, zones, summaries } in cases {
        for (station, zone) in zones {
            desk.node.put(&format!("/v1/stations/{station}"), json!({"timezone": zone})).await.ok();
        }
        let file = fixture(&import[0]);
        let mut arguments = vec!["import", "--strict", file.to_str().unwrap()];
        arguments.extend(import[1..].iter().map(String::as_str));
        let report = desk.ok(&arguments);
        for (station, query, field, wanted) in summaries {
            let buckets = desk.node.buckets(&station, &query).await;
            let found: Vec<&Value> = buckets.iter().map(|bucket| &bucket[&field]).collect();
            let is_right =
                found.len() == wanted.len() && found.iter().zip(&wanted).all(|(one, other)| is_same(one, other));
            assert!(is_right, "{station} {query} {field}: {found:?}, not {wanted:?}\n{report}");
        }
    }
    assert_eq!(desk.node.get("/v1/stations/zurich").await.ok()["name"], "Zürich");
}

#[tokio::test]
async fn workbooks_databases_and_json_are_read_from_archives_and_pipes() {
    let desk = Desk::new().await;
    let lines = "{\"time\":\"2024-03-14T06:00:00Z\",\"temp_c\":4}\n{\"time\":\"2024-03-14T07:00:00Z\",\"temp_c\":6}\n";
    for (name, bytes, count, mean) in [
        ("book", fs::read(fixture("workbook.xlsx")).unwrap(), 3, "6.333"),
        ("xls", fs::read(fixture("workbook.xls")).unwrap(), 3, "2.013"),
        ("ods", fs::read(fixture("workbook.ods")).unwrap(), 2, "5.000"),
        ("weewx", fs::read(fixture("weewx-archive.sdb")).unwrap(), 3, "7.333"),
        ("json", lines.into(), 2, "5.000"),
    ] {
        for (form, packed) in [("gzip", gzip(&bytes)), ("zip", zip(&[("inner", &bytes)])), ("plain", bytes.clone())] {
            let station = format!("{name}-{form}");
            let (success, output, errors) = desk.run(&["import", "-", "--station", &station], &packed);
            assert!(success, "{station}: {output}{errors}");
            desk.assert_temperatures(&station, count, mean).await;
        }
    }
    let book = fixture("workbook.xlsx");
    desk.refuses(&["import", book.to_str().unwrap(), "--station", "s", "--sheet", "Other"], "--sheet may be Readings");
    desk.write("cut.sdb", &fs::read(fixture("weewx-archive.sdb")).unwrap()[..700]);
    desk.refuses(&["import", "cut.sdb", "--station", "s"], "cannot read the database");
}

#[tokio::test]
async fn rows_older_than_the_retention_limit_stop_a_strict_import_and_no_other() {
    let desk = Desk::new().await;
    desk.node.put("/v1/retention", json!({"keep": "400d"})).await.ok();
    // More old rows than one request holds.
    let times = (0..6000).map(|hour| 1_000_000_000 + hour * 3600).chain([jiff::Timestamp::now().as_second() - 3600]);
    let rows: String = times.map(|time| format!("roof,{time},14.5\n")).collect();
    desk.write("history.csv", format!("station,time,Temp (°C)\n{rows}"));
    desk.refuses(&["import", "--strict", "history.csv"], "2001-09-09T01:46:40Z is older than the retention limit");
    assert!(desk.node.readings("roof", "").await.is_empty());
    desk.refuses(&["import", "history.csv"], "the node rejected 6000 rows, and stored the rest");
    desk.assert_temperatures("roof", 1, "14.5").await;
}

#[tokio::test]
async fn strict_stores_nothing_of_any_file_if_one_value_is_bad() {
    let desk = Desk::new().await;
    desk.write("good.csv", TABLE);
    for (last_row, cause) in [
        ("roof,2024-06-01T13:00Z,500", "line 4: \"500\""),
        ("roof,soon,50", "line 4: the time"),
        ("time,rh,wind (mph)", "line 4: "),
    ] {
        desk.write("bad.csv", format!("{TABLE}{last_row}\n"));
        desk.refuses(&["import", "--strict", "good.csv", "bad.csv"], cause);
    }
    desk.write("bad.json", "{\"time\":1700000000,\"temp\":1}\n{\"time\":17\n{\"time\":1700000060,\"temp\":2}\n");
    desk.refuses(&["import", "--strict", "--station", "roof", "good.csv", "bad.json"], "record 2: ");
    assert_eq!(desk.node.get("/v1/stations").await.ok()["stations"], json!([]));
    assert!(desk.ok(&["import", "--strict", "good.csv"]).ends_with("Stored 2 readings.\n"));
}

#[tokio::test]
async fn names_that_sound_alike_stay_apart_from_one_import_to_the_next() {
    let desk = Desk::new().await;
    for (name, value) in [("山西", 1), ("陕西", 2), ("山西", 3), ("陕西", 4)] {
        desk.write("one.csv", format!("station,time,temp\n{name},2024-06-01T0{value}:00Z,{value}\n"));
        desk.ok(&["import", "one.csv"]);
    }
    let stations = desk.node.get("/v1/stations").await.ok()["stations"].clone();
    assert_eq!(stations.as_array().unwrap().len(), 2);
    for (station, name, mean) in [(&stations[0], "山西", "2.0"), (&stations[1], "陕西", "3.0")] {
        assert_eq!(station["name"], name);
        desk.assert_temperatures(station["id"].as_str().unwrap(), 2, mean).await;
    }
}

#[tokio::test]
async fn a_name_in_another_code_page_is_refused_until_the_encoding_is_given() {
    let desk = Desk::new().await;
    desk.write("moscow.csv", b"station,time,temp\n\xcc\xee\xf1\xea\xe2\xe0,2024-06-01T10:00Z,9\n");
    desk.refuses(&["import", "moscow.csv"], "--encoding");
    desk.ok(&["import", "moscow.csv", "--encoding", "windows-1251"]);
    assert_eq!(desk.node.get("/v1/stations/moskva").await.ok()["name"], "Москва");
}

#[tokio::test]
async fn a_whole_network_moves_through_an_export_with_its_entries() {
    let (from, to) = tokio::join!(Desk::new(), Desk::new());
    from.node.put("/v1/types/river_level", json!({"unit": "mm", "kind": "gauge", "min": 0})).await.ok();
    let roof =
        json!({"name": "=\"Dach\", Süd", "latitude": -52.5, "longitude": 0.1, "elevation": 34.0, "timezone": "+05:30"});
    from.node.put("/v1/stations/-roof", roof).await.ok();
    from.node.put("/v1/stations/bare", json!({})).await.ok();
    from.write("in.csv", "time,River Level (cm),temperature.2,Pegel\n2024-06-01T10:00Z,12.5,7,3\n");
    from.ok(&["import", "in.csv", "--station", "-roof", "--column", "Pegel=river_level.2:in"]);
    assert_eq!(from.total("-roof", "river_level").await["max"], 125.0);

    let exported = from.ok(&["export", "--entries"]);
    assert!(exported.contains("'-roof,,name,\"'=") && exported.contains(",river_level.2,76.2\n"), "{exported}");
    to.write("all.csv", &exported);
    assert!(to.ok(&["import", "--strict", "all.csv"]).ends_with("Stored 3 readings and 2 stations.\n"));
    assert_eq!(to.ok(&["export", "--entries"]), exported);
    assert_eq!(to.node.get("/v1/stations/-roof").await.ok()["name"], "=\"Dach\", Süd");
    assert_eq!(to.ok(&["export", "--type", "river_level"]).lines().count(), 2);

    to.write("other.csv", exported.replace("\"\"mm\"\"", "\"\"ft\"\""));
    to.refuses(&["import", "other.csv"], "the cluster has a type of that name");
}
