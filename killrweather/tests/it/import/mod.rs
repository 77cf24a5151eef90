//! `killrweather import` and `killrweather export`, against real nodes.

mod sources;

use std::fs;
use std::io::{Cursor, Write};
use std::process::Stdio;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};
use zip::write::SimpleFileOptions;

use crate::support::{Node, PROGRAM, Site, real_data};

const TABLE: &str = "station,time,Temp (°F)\nroof,2024-06-01T10:00Z,50\nroof,2024-06-01T12:00Z,53.6\n";

/// A node, and a folder to run commands in.
struct Desk {
    node: Node,
    site: Site,
}

impl Desk {
    async fn new() -> Self {
        let site = Site::with_flags(&["--quality", "off"]);
        Self { node: site.start().await, site }
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.site.path().join(name), bytes).unwrap();
    }

    /// Whether it succeeded, and its standard output and error.
    fn run(&self, arguments: &[&str], input: &[u8]) -> (bool, String, String) {
        let mut command = self.site.command(PROGRAM);
        command.args(arguments).args(["--url", &self.node.url]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        let output = child.wait_with_output().unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap())
    }

    #[track_caller]
    fn ok(&self, arguments: &[&str]) -> String {
        let (success, output, errors) = self.run(arguments, b"");
        assert!(success, "{output}{errors}");
        output
    }

    #[track_caller]
    fn refuses(&self, arguments: &[&str], cause: &str) {
        let (success, output, errors) = self.run(arguments, b"");
        assert!(!success && errors.contains(cause), "{output}{errors}");
    }

    #[track_caller]
    fn import_real(&self, file: &str, flags: &[&str]) -> String {
        let report = self.ok(&[&["import", real_data(file).to_str().unwrap()], flags].concat());
        assert!(!report.contains(" bad "), "{report}");
        report
    }

    async fn total(&self, station: &str, data_type: &str) -> Value {
        self.node.buckets(station, &format!("type={data_type}")).await.remove(0)
    }

    async fn assert_temperatures(&self, station: &str, count: u64, mean: &str) {
        let total = self.total(station, "temperature").await;
        assert_eq!(total["count"], count, "{station}");
        assert_figure(&total["mean"], mean);
    }
}

/// Compares to the digits that `wanted` shows.
#[track_caller]
fn assert_figure(found: &Value, wanted: &str) {
    let decimals = wanted.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    assert_eq!(format!("{:.decimals$}", found.as_f64().unwrap()), wanted);
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        archive.start_file(*name, SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[tokio::test]
async fn a_late_reading_imported_twice_counts_once() {
    let desk = Desk::new().await;
    desk.write("first.csv", TABLE);
    desk.write("late.csv", "station,time,temperature\nroof,2024-06-01T11:00Z,17\n");
    assert!(desk.ok(&["import", "first.csv", "late.csv"]).ends_with("Stored 3 readings.\n"));
    desk.ok(&["import", "late.csv"]);
    desk.assert_temperatures("roof", 3, "13.000000").await;
    assert_eq!(desk.node.classic("roof", "temperature", "current").await["value"][0]["value"], 12.0);
}

#[tokio::test]
async fn local_rows_fill_a_day_of_25_hours() {
    let desk = Desk::new().await;
    let rows = ["01:30", "02:30", "02:30", "03:30"].map(|clock| format!("27.10.2024;{clock};5,5\n"));
    desk.write("berlin.csv", format!("Datum;Uhrzeit;Temperatur (°C)\n{}", rows.concat()));
    desk.ok(&["import", "berlin.csv", "--station", "b", "--tz", "Europe/Berlin"]);
    let times: Value = desk.node.readings("b", "").await.iter().map(|reading| reading["time"].clone()).collect();
    assert_eq!(
        times,
        json!(["2024-10-26T23:30:00Z", "2024-10-27T00:30:00Z", "2024-10-27T01:30:00Z", "2024-10-27T02:30:00Z"])
    );
    let days = desk.node.buckets("b", "type=temperature&every=day&tz=Europe/Berlin").await;
    assert_eq!((days.len(), &days[0]["count"]), (1, &json!(4)));
}

#[tokio::test]
async fn a_days_rain_counts_for_the_day_that_its_row_names() {
    let desk = Desk::new().await;
    desk.write("rain.csv", "date,rain (mm)\n2024-05-31,1\n2024-06-01,2\n");
    desk.ok(&["import", "rain.csv", "--station", "r", "--tz", "America/Denver"]);
    let months = desk.node.buckets("r", "type=precipitation&every=month&tz=America/Denver").await;
    assert_eq!(months.iter().map(|month| month["sum"].clone()).collect::<Value>(), json!([1.0, 2.0]));
}

#[tokio::test]
async fn gzip_zip_and_standard_input_are_read() {
    let desk = Desk::new().await;
    let metadata = b"Stations_id;Stationshoehe;von_datum;bis_datum\n44;40;20070208;\n";
    let archive = zip(&[("Metadaten.txt", metadata), ("inner/data.csv.gz", &gzip(TABLE))]);
    for (station, bytes) in [("plain", TABLE.into()), ("gzip", gzip(TABLE)), ("zip", archive)] {
        desk.write("file", &bytes);
        let report = desk.ok(&["import", "file", "--station", station]);
        assert_eq!(report.contains("Metadaten.txt is passed over"), station == "zip", "{report}");
        desk.assert_temperatures(station, 2, "11.000000").await;
        let piped = format!("piped-{station}");
        assert!(desk.run(&["import", "-", "--station", &piped], &bytes).0);
        desk.assert_temperatures(&piped, 2, "11.000000").await;
    }
}

#[tokio::test]
async fn nothing_is_stored_by_a_dry_run_or_beside_a_file_that_is_refused() {
    let desk = Desk::new().await;
    desk.write("good.csv", TABLE);
    let report = desk.ok(&["import", "good.csv", "--dry-run"]);
    assert!(report.contains("\"Temp (°F)\" in °F") && report.contains("mean 11 "), "{report}");
    let whole = gzip(TABLE);
    for (bytes, cause) in [
        (b"station,date,temp\na,03/04/2024,1\n".to_vec(), "--date-order"),
        (whole[..whole.len() - 6].to_vec(), "cannot read"),
        (zip(&[("[Content_Types].xml", b"<a/>")]), "save its sheet as CSV"),
        (zip(&[("notes.txt", b"hello")]), "no table of readings"),
        (Vec::new(), "empty"),
    ] {
        desk.write("bad", bytes);
        desk.refuses(&["import", "good.csv", "bad"], cause);
    }
    desk.refuses(&["import", "good.csv", "absent.csv"], "cannot read absent.csv");
    desk.refuses(&["import", "good.csv", "--column", "Temp=temperature:mph"], "use one of °C, °F, K");
    assert_eq!(desk.node.get("/v1/stations").await.ok()["stations"], json!([]));
}

#[tokio::test]
async fn a_long_file_is_stored_in_order_without_its_bad_rows() {
    let desk = Desk::new().await;
    let rows: String = (0..12_000).map(|row| format!("{},{}\n", 1_700_000_000 + row % 6000, row / 6000)).collect();
    desk.write("long.csv", format!("time,temp_c\nnever,1\n{rows}1600000000,500\n"));
    let report = desk.ok(&["import", "long.csv", "--station", "-s"]);
    assert!(report.contains("line 2: the time \"never\"") && report.contains("line 12003: \"500\""), "{report}");
    desk.assert_temperatures("-s", 6000, "1.000000").await;
}

#[tokio::test]
async fn a_station_list_keeps_what_the_owner_has_set() {
    let desk = Desk::new().await;
    desk.node.put("/v1/stations/1:99999", json!({"name": "old", "timezone": "Europe/Oslo"})).await.ok();
    desk.write("list.csv", "1:99999,HILL,NO,,ABCD,60.5,-8.25,9\n2:99999,NOWHERE,NO,,,0,0,0\n..,DOTS,,,,1,1,1\n");
    let report = desk.ok(&["import", "list.csv"]);
    assert!(report.contains("line 3: no URL") && report.ends_with("Stored 2 stations.\n"), "{report}");
    let hill = desk.node.get("/v1/stations/1:99999").await.ok();
    assert_eq!(json!([hill["name"], hill["latitude"], hill["timezone"]]), json!(["HILL", 60.5, "Europe/Oslo"]));
    assert_eq!(desk.node.get("/v1/stations/2:99999").await.ok()["latitude"], Value::Null);
    desk.ok(&["import", "list.csv"]);
    assert_eq!(desk.node.get("/v1/stations/1:99999").await.ok()["revision"], hill["revision"]);
}

#[tokio::test]
async fn an_export_imports_back_to_the_same_readings() {
    let (from, to) = tokio::join!(Desk::new(), Desk::new());
    let values = [0.1 + 0.2, -0.0, 1e300, 5e-324, -999.0, 1.013];
    from.node.record_all("-A1", "pressure", &(-3..).zip(values).collect::<Vec<_>>()).await;
    for value in [3.0, 1.0, 2.0] {
        from.node.record("twice", "temperature", 1_579_106_781_123, value).await;
    }
    // More stations than one page of the list holds.
    let rows = (0..1001).map(|station| json!({"station": format!("{station:04}"), "time": 0, "precipitation": 0.5}));
    from.node.post("/v1/readings", Value::from_iter(rows)).await.ok();

    let exported = from.ok(&["export"]);
    assert_eq!(exported.lines().count(), 1 + 6 + 3 + 1001);
    assert!(exported.starts_with("station,time,type,value\n'-A1,1969-12-31T23:59:57Z,pressure,0.30000000000000004\n"));
    to.write("all.csv", &exported);
    to.ok(&["import", "all.csv", "all.csv"]);
    to.ok(&["export", "--output", "again.csv"]);
    assert_eq!(fs::read_to_string(to.site.path().join("again.csv")).unwrap(), exported);
    assert_eq!(to.node.classic("twice", "temperature", "current").await["value"][0]["value"], 2.0);
}

#[tokio::test]
async fn an_export_can_be_narrowed_and_a_failed_one_leaves_the_old_file() {
    let desk = Desk::new().await;
    for (station, data_type) in [("a", "temperature"), ("a", "humidity"), ("b", "humidity"), ("..", "humidity")] {
        desk.node.record_all(station, data_type, &[(0, 1.5), (86_400, 2.5), (172_800, 3.5)]).await;
    }
    let narrowed =
        desk.ok(&["export", "--station", "a", "--type", "humidity", "--from", "1970-01-02", "--to", "1970-01-03"]);
    assert_eq!(narrowed, "station,time,type,value\na,1970-01-02T00:00:00Z,humidity,2.5\n");
    assert_eq!(desk.ok(&["export", "--station", "a", "--from", "-7d"]), "station,time,type,value\n");
    desk.refuses(&["export", "--station", "c"], "no station c");

    let written = || fs::read_to_string(desk.site.path().join("out.csv")).unwrap();
    desk.write("out.csv", "earlier");
    desk.refuses(&["export", "--output", "out.csv", "--from", "soon"], "bad time");
    assert_eq!(written(), "earlier");
    desk.refuses(&["export", "--output", "out.csv"], "lacks a station");
    assert_eq!(written().lines().count(), 1 + 9);
}

#[tokio::test]
#[ignore = "needs the real data"]
async fn real_tables_give_their_known_values() {
    let desk = Desk::new().await;
    for (file, station, is_named, count, mean) in [
        ("isd-sfo-2008.csv.gz", "724940:23234", true, 8412, "13.570292"),
        ("iem-asos_JFK_2019-11.csv", "JFK", true, 755, "6.7632"),
        ("produkt_tu_stunde_20180915_20200317_00320.txt", "320", true, 10, "8.950000"),
        ("noaa-lcd_jfk_sample.csv", "lcd", false, 5576, "13.1118"),
        ("open-meteo_berlin_hourly.csv", "berlin", false, 360, "5.2311"),
        ("ecowitt-sdcard_202501A.csv", "garden", false, 4, "13.875000"),
    ] {
        desk.import_real(file, &if is_named { vec![] } else { vec!["--station", station] });
        desk.assert_temperatures(station, count, mean).await;
    }
    assert_eq!(desk.total("724940:23234", "temperature").await["max"], 34.4);
    assert_figure(&desk.total("724940:23234", "precipitation").await["sum"], "272");
    // The sums of the reports at 51 minutes past the hour.
    assert_figure(&desk.total("JFK", "precipitation").await["sum"], "38.862");
    assert_figure(&desk.total("lcd", "precipitation").await["sum"], "463.296");
}

#[tokio::test]
#[ignore = "needs the real data"]
async fn a_real_year_of_isd_lite_gives_its_known_days() {
    let (desk, station) = (Desk::new().await, "725755:24101");
    desk.import_real("725755-24101-2014", &[]);
    desk.assert_temperatures(station, 8706, "11.567804").await;
    let year = desk.total(station, "temperature").await;
    assert_eq!(json!([year["min"], year["max"]]), json!([-16.0, 37.2]));
    assert_figure(&desk.total(station, "precipitation").await["sum"], "415.900");
    for (day, count, mean) in
        [("from=2014-03-09&to=2014-03-10", 23, "8.130435"), ("from=2014-11-02&to=2014-11-03", 25, "6.052")]
    {
        let day = desk.node.buckets(station, &format!("type=temperature&tz=America/Denver&{day}")).await.remove(0);
        assert_eq!(day["count"], count);
        assert_figure(&day["mean"], mean);
    }
    let wettest = desk.node.buckets(station, "type=precipitation&tz=America/Denver&every=day&top=3&by=sum").await;
    assert_eq!(wettest.len(), 3);
    for (day, (date, sum)) in
        wettest.iter().zip([("2014-09-27", "31.3"), ("2014-02-27", "21.3"), ("2014-06-17", "20.0")])
    {
        assert!(day["start"].as_str().unwrap().starts_with(date), "{day}");
        assert_figure(&day["sum"], sum);
    }
}

#[tokio::test]
#[ignore = "needs the real data"]
async fn the_real_station_list_is_stored() {
    let desk = Desk::new().await;
    assert!(desk.import_real("isd-stations.csv", &[]).contains("19704 rows gave 19703 stations"));
    let island = desk.node.get("/v1/stations/10010:99999").await.ok();
    assert_eq!(json!([island["latitude"], island["longitude"], island["elevation"]]), json!([70.933, -8.667, 9.0]));
}
