//! Tables that are not CSV with a header: aligned text, programs' own logs, and JSON.

use super::*;

#[test]
fn aligned_columns_may_have_blanks_in_their_names_and_gaps_in_their_rows() {
    let text = "Roof station, March\n\
                Date       Time    Air Temp (°F)   Indoor Temp (°F)   Rel Humidity\n\
                2020-03-14 13:05            68.0               77.0             50\n\
                2020-03-14 13:10                               77.0             51\n\
                2020-03-14 13:15           -40.0\n";
    let wanted =
        "temperature 20, indoortemperature 25, humidity 50, indoortemperature 25, humidity 51, temperature -40";
    assert_eq!(read(text, &[S]).values(), wanted);
    assert_eq!(read("time temp rh\n2020-03-14T13:05    5    50\n", &[S]).values(), "temperature 5, humidity 50");
}

#[test]
fn negatives_as_accountants_write_them() {
    let text = "time;temp\n2020-03-14 13:05;(5,5)\n2020-03-14 13:10;2,5-\n2020-03-14 13:15;-\n";
    assert_eq!(read(text, &[S]).values(), "temperature -5.5, temperature -2.5");
}

#[test]
fn logs_with_no_header() {
    let cumulus = "14.03.24;10:00;8,5;84;6,0;9,0;18,0;225;0,0;0,6;1009,4;412,5;19,5;48;10,8;7,1;8,5\n";
    assert_refused(cumulus, &[S], &["'wind speed=windspeed:UNIT'"]);
    let outcome = read(cumulus, &[S, "units=km/h", "own=Europe/Berlin"]);
    assert!(outcome.values().starts_with("temperature 8.5, humidity 84, dewpoint 6, windspeed 2.5, windgust 5"));
    assert_eq!(outcome.times(), ["2024-03-14T09:00:00Z"]);
    for (row, ending) in [
        ("5,48,19.5,84,8.5,991.4,2,3.4,10,412.5,0,1200.5,3", "raincounter 412.5, illuminance 1200.5, uvindex 3"),
        (
            "5,48,19.5,84,8.5,991.4,1012.4,2,3.4,10,412.5,0",
            "pressure 1012.4, windspeed 2, windgust 3.4, winddirection 225, raincounter 412.5",
        ),
        ("48,19.5,84,8.5,991.4,1012.4,-0.3,2,3.4,10.5,0.3", "winddirection 236.25, precipitation 0.3"),
    ] {
        let values = read(&format!("2024-03-14 10:02:11,{row}\n"), &[S]).values();
        assert!(
            values.contains("humidity 84, temperature 8.5, stationpressure 991.4") && values.ends_with(ending),
            "{values}"
        );
    }
    assert_refused(&format!("2024-03-14,10:02{}\n", ",7".repeat(20)), &[S], &["no header"]);
}

#[test]
fn weewx_rows_are_each_in_their_own_units() {
    let text = "dateTime,usUnits,outTemp,extraTemp2,rain\n1583298000,1,68,50,0.1\n1583298300,16,20,10,0.254\n1583298600,2,1,1,1\n";
    let outcome = read(text, &[S]);
    assert_eq!(outcome.values(), ["temperature 20, temperature.2 10, precipitation 2.54"; 2].join(", "));
    assert!(outcome.tally.first_fault().unwrap().contains("usUnits"));
}

fn read_json(text: &str, flags: &[&str]) -> Outcome {
    assert!(json::is_json(text.as_bytes()));
    let mut table = Vec::new();
    json::rewrite(&mut text.as_bytes(), &mut table).unwrap();
    read(std::str::from_utf8(&table).unwrap(), flags)
}

#[test]
fn json_in_its_usual_shapes() {
    for text in [
        r#"{"time": "2020-03-14T13:05Z", "temp_f": 68, "clouds": [{"base": 300}]}"#,
        "{\"time\": 1584191100, \"temp\": 20}\n\n{\"time\": 1584191160, \"temp\": NaN, \"rh\": null, \"note\": \"a, b\"}\n",
        r#"[{"dt": 1584191100, "main": {"temp": 293.15}}]"#,
        r#"[["time", "Temp (°F)"], ["2020-03-14 13:05", 68]]"#,
        r#"{"sources": [{"id": 1, "a": 2, "b": 3}], "weather": [{"timestamp": "2020-03-14T14:05+01:00", "temperature": 20}]}"#,
        r#"{"features": [{"properties": {"timestamp": "2020-03-14T13:05Z", "temperature": {"unitCode": "wmoUnit:degF", "value": 68}}}]}"#,
        r#"{"utc_offset_seconds": 3600, "timezone": "Europe/Berlin", "hourly_units": {"time": "iso8601", "temperature_2m": "°F"},
            "hourly": {"time": ["2020-03-14T14:05"], "temperature_2m": [68]}}"#,
    ] {
        assert_eq!(read_json(text, &[S]).readings, ["s 2020-03-14T13:05:00Z temperature 20"], "{text}");
    }
    let nested = r#"[{"time": 1584191100, "indoor": {"temperature": 21}, "wind": {"speed": 3, "deg": 90}}]"#;
    assert_eq!(read_json(nested, &[S]).values(), "indoortemperature 21, winddirection 90, windspeed 3");
    let error = json::rewrite(&mut &b"[{\"time\": 1},\n{"[..], Vec::new()).err().unwrap();
    assert!(error.to_string().contains("not valid JSON") && error.to_string().contains("line 2"), "{error}");
}
