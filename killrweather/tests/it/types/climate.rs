//! Records and the climate table.

use serde_json::{Value, json};

use super::{pick, record};
use crate::support::{Http, PROGRAM, Site, real_data, run_client};

/// Five days of June 2024 in Berlin, by the hour. The third lacks its afternoon, and the fourth is missing.
async fn record_june(node: &Http) {
    node.put("/v1/stations/a", json!({"timezone": "Europe/Berlin"})).await.ok();
    let hours =
        [1, 2, 3, 5].into_iter().flat_map(|day| (0..if day == 3 { 8 } else { 24 }).map(move |hour| (day, hour)));
    let row = |(day, hour): (i32, i32)| {
        json!({
            "station": "a", "time": format!("2024-06-{day:02}T{hour:02}:30:00+02:00"),
            "temperature": day * 3 + hour, "soilmoisture.1": 50 - day, "lightningcounter": hour * day,
            "raincounter": if day == 2 && hour > 9 { 3.5 } else { 0.0 },
            // The vane rests in the north through the calm of each morning.
            "windspeed": if hour < 18 { 0 } else { 4 }, "winddirection": if hour < 18 { 0 } else { 270 },
        })
    };
    record(node, hours.map(row)).await;
}

#[tokio::test]
async fn a_month_has_a_line_for_each_day_and_marks_those_with_too_few_readings() {
    let site = Site::new();
    let node = site.start().await;
    record_june(&node).await;
    let june = node.get("/v1/stations/a/climate?month=2024-06").await.ok();
    let days = june["days"].as_array().unwrap();
    assert_eq!(days.len(), 30);
    assert_eq!(
        days[1],
        json!({
            "date": "2024-06-02", "complete": true, "meanTemperature": 17.5,
            "high": 29.0, "highAt": "2024-06-02T23:30:00+02:00", "low": 6.0, "lowAt": "2024-06-02T00:30:00+02:00",
            "heatingDegreeDays": 0.83, "coolingDegreeDays": 0.0, "precipitation": 3.5,
            "meanWind": 1.0, "highWind": 4.0, "highWindAt": "2024-06-02T18:30:00+02:00", "windDirection": 270.0,
        })
    );
    assert_eq!(pick(&days[2], "complete high windDirection"), json!([false, 16.0, null]));
    assert_eq!(pick(&days[3], "complete high precipitation"), json!([false, null, null]));
    assert_eq!(
        pick(&june["total"], "complete days incompleteDays meanTemperature highOn hotDays wetDays wettestDayOn"),
        json!([false, 4, 1, 17.75, "2024-06-05", 1, 1, "2024-06-02"])
    );

    let mut year = node.get("/v1/stations/a/climate?year=2024").await.ok();
    assert_eq!(year["months"][5].as_object_mut().unwrap().remove("month"), Some(json!("2024-06")));
    assert_eq!((&year["months"][5], &year["total"]), (&june["total"], &june["total"]));
    assert_eq!(pick(&year["months"][0], "days frostDays high"), json!([0, null, null]));

    let csv = node.get("/v1/stations/a/climate?month=2024-06&format=csv&units=us").await.text;
    let lines: Vec<_> = csv.lines().collect();
    assert!(lines[0].starts_with("date,complete,meanTemperature,high,") && lines[31].starts_with("total,false,63.95,"));
    assert!(lines[2].contains(",1.5,0.0,0.138,"), "degree days are differences: {}", lines[2]);
    assert!(lines.iter().all(|line| line.split(',').count() == 14));

    assert!(node.get("/v1/stations/nobody/climate").await.ok()["days"].as_array().unwrap().len() >= 28);
    for (query, cause) in
        [("month=June", "bad month"), ("month=2024-13", "bad month"), ("month=2024-06&year=2024", "both")]
    {
        node.get(&format!("/v1/stations/a/climate?{query}")).await.assert_error(400, cause);
    }
}

#[tokio::test]
async fn records_take_in_daily_highs_and_lows_and_every_sensor() {
    let site = Site::new();
    let node = site.start().await;
    record_june(&node).await;
    let day = |date: &str, high: i32| json!({"station": "a", "time": format!("{date}T12:00:00Z"), "temperaturemax": high, "temperaturemin": -9, "precipitation": 0.1});
    record(&node, [day("1899-12-31", 20), day("1900-01-01", 21), day("1900-01-02", 21)]).await;
    let records = node.get("/v1/stations/a/records").await.ok();
    let (all_time, on) = (&records["allTime"], |value: f64, date: &str| json!({"value": value, "date": date}));
    assert_eq!(
        all_time["temperature"],
        json!({
            "high": {"value": 38.0, "date": "2024-06-05", "time": "2024-06-05T23:30:00+02:00"},
            "low": on(-9.0, "1899-12-31"), "highestLow": on(15.0, "2024-06-05"), "lowestHigh": on(20.0, "1899-12-31"),
        })
    );
    assert_eq!(
        all_time["precipitation"],
        json!({"highestDay": on(3.5, "2024-06-02"), "highestMonth": on(3.5, "2024-06")})
    );
    assert_eq!(all_time["lightningcounter"]["highestDay"], on(115.0, "2024-06-05"));
    assert_eq!(all_time["soilmoisture.1"]["low"]["value"], 45.0);
    assert_eq!(all_time["winddirection"], Value::Null);
    assert_eq!(records["months"][0]["records"]["temperature"]["high"], on(21.0, "1900-01-01"));
    assert_eq!(records["months"][1], json!({"month": 2, "records": {}}));
    assert_eq!(records["spells"]["dry"], json!({"days": 3, "first": "1899-12-31", "last": "1900-01-02"}));
    assert_eq!(records["spells"]["wet"]["days"], 1);
    let daily = node.get("/v1/stations/a/climate?month=1900-01").await.ok();
    assert_eq!(pick(&daily["days"][0], "complete meanTemperature highAt"), json!([true, 6.0, null]));
    assert_eq!(node.get("/v1/stations/nobody/records").await.ok()["allTime"], json!({}));
}

#[tokio::test]
#[ignore = "needs Python and the real data"]
async fn the_five_airports_agree_with_an_independent_computation() {
    let site = Site::with_flags(&["--quality", "off"]);
    let node = site.start().await;
    let airports = real_data("isd-five-airports-2008-2014.csv.zip");
    let import = site.command(PROGRAM).arg("import").arg(airports).args(["--url", &node.url]).output().unwrap();
    assert!(import.status.success(), "{}", String::from_utf8_lossy(&import.stderr));
    assert!(String::from_utf8_lossy(&[import.stdout, import.stderr].concat()).contains("395453 rows"));
    // Two of the airports are in the file twice, and are stored once. Every row has a precipitation.
    let stored = node.get("/v1/network/summary?type=precipitation&quality=all&fields=count").await.ok();
    assert_eq!(stored["buckets"][0]["count"], 282_470);
    run_client("climate_check.py", &[&node.url]).unwrap_or_else(|error| panic!("{error}"));
}
