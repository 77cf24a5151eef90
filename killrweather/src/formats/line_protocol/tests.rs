use proptest::prelude::*;

use super::*;
use crate::testing::seeded;

fn read(body: &str, precision: &str) -> ReadingBatch {
    parse(body.as_bytes(), precision.parse().unwrap(), Time::clamped(5000))
}

#[test]
fn the_full_syntax_is_read() {
    let body = "# comment\r\n\r\nmy\\ we\\,ather,a\\=b=c\\ d,station=62 note=\"x, \\\"y\\\"\nz=1\",ok=t,temperature=-1.5e1,humidity=80i,UV_index=3u 1\r\n\
                w,station=63  pressure=1000\ncpu,host=a idle=9 1";
    let batch = read(body, "s");
    assert_eq!(batch.totals.refused.count, 0);
    assert_eq!(batch.totals.ignored.examples, ["note", "ok", "idle"]);
    assert_eq!(
        batch.lines(),
        [
            "62 temperature 1970-01-01T00:00:01Z -15",
            "62 humidity 1970-01-01T00:00:01Z 80",
            "62 uvindex 1970-01-01T00:00:01Z 3",
            "63 pressure 1970-01-01T00:00:05Z 1000"
        ]
    );
}

#[test]
fn lines_may_have_other_fields_than_the_one_before() {
    let body = "w,station=a pressure=1,humidity=2 1\nw,station=a pressure2=3,humidity=4 2\nw,station=a humidity=5 3";
    let values: Vec<_> = read(body, "s").lines().iter().map(|line| line.replace(" 1970-01-01T00:00:0", "@")).collect();
    assert_eq!(values, ["a pressure@1Z 1", "a humidity@1Z 2", "a humidity@2Z 4", "a humidity@3Z 5"]);
}

#[test]
fn every_precision_is_read() {
    let ticks = ["1717243200000000999", "1717243200000000", "1717243200000", "1717243200", "28620720", "477012"];
    let named = ["", "u", "ms", "s", "m", "h"].into_iter().zip(ticks);
    for (precision, ticks) in named.chain(ticks[..4].iter().map(|ticks| ("auto", *ticks))) {
        let lines = read(&format!("w,station=a humidity=1 {ticks}"), precision).lines();
        assert_eq!(lines, ["a humidity 2024-06-01T12:00:00Z 1"], "{precision}");
    }
    let before_1970 = read("w,station=a humidity=1 -31535999999999999", "ns").lines();
    assert_eq!(before_1970, ["a humidity 1969-01-01T00:00:00Z 1"]);
}

#[test]
fn a_timestamp_in_a_coarser_unit_is_not_stored_in_1970() {
    for (precision, ticks, remedy) in [
        ("", "1717236000", "precision=s"),
        ("", "1717236000000", "precision=ms"),
        ("ns", "1717236000000000", "precision=us"),
        ("us", "1717236000000", "precision=ms"),
        ("ms", "1717236000", "precision=s"),
        ("", "-631152000", "precision=s"),
        ("", "86400", "precision=s"),
    ] {
        let batch = read(&format!("w,station=a humidity=1 {ticks}"), precision);
        assert!(batch.count() == 0 && batch.totals.refused.examples[0].contains(remedy), "{precision} {ticks}");
    }
}

/// What is stored, as `type value`, and what is refused.
fn outcome(line: &str) -> (String, String) {
    let batch = read(line, "s");
    let refused = batch.totals.refused.examples.join("; ");
    let stored: Vec<_> = batch.lines().iter().map(|line| line[2..].replace(" 1970-01-01T00:00:05Z", "")).collect();
    (stored.join(", "), refused)
}

#[test]
fn other_programs_names_and_units_are_read_or_refused() {
    let weather = "weather.home,domain=weather,entity_id=home,station=a state=\"sunny\",";
    let sensor = ",domain=sensor,entity_id=x,station=a value=68,";
    for (line, stored, refused) in [
        ("w,station=a temperature.2=5,pm25=7,rain=1,pressure=900", "temperature.2 5, pm25 7, pressure 900", ""),
        ("record,station=a outTemp_F=68,windSpeed_mph=0,windDir=90", "temperature 20, windspeed 0", ""),
        ("record,station=a windSpeed=36,pressure=900,usUnits=16", "windspeed 10, stationpressure 900", ""),
        ("record,station=a windSpeed=36,outHumidity=50", "humidity 50", "no unit for \"windSpeed\""),
        ("record.rain_in,station=a value=0.1", "precipitation 2.54", ""),
        ("record outTemp_F=68", "", "station tag is missing"),
        (
            &format!(r#"{weather}wind_speed=36,wind_speed_unit_str="km/h",pressure=30,pressure_unit_str="inHg""#),
            "windspeed 10, pressure 1015.9166",
            "",
        ),
        (r#"w,station=a temperature=68,temperature_unit_str="°F""#, "temperature 20", ""),
        (&format!(r#"{weather}wind_speed=4,wind_speed_unit_str="Beaufort",humidity=5"#), "humidity 5", "\"Beaufort\""),
        (&format!("{weather}temperature=68"), "", "has no unit"),
        ("climate.hall,domain=climate,entity_id=hall,station=a temperature=21", "", ""),
        (&format!(r#"°F{sensor}device_class_str="temperature""#), "", ""),
        (&format!(r#"temperature.2{sensor}unit_of_measurement_str="°F""#), "temperature.2 20", ""),
        (&format!(r#"illuminance{sensor}unit_of_measurement_str="lx""#), "illuminance 68", ""),
        (&format!(r#"windspeed{sensor}unit_of_measurement_str="°F""#), "", "not read for windspeed"),
        (&format!(r#"precipitation{sensor}unit_of_measurement_str="mm",state_class_str="total""#), "", "raincounter"),
    ] {
        let got = outcome(line);
        assert!(
            got.0 == stored && got.1.contains(refused) && got.1.is_empty() == refused.is_empty(),
            "{line}: {got:?}"
        );
    }
}

#[test]
fn a_bad_line_is_refused_with_its_number_and_cause() {
    for (line, cause) in [
        ("w temperature=1", "station tag is missing"),
        ("w,station=a/b temperature=1", "bad station id"),
        ("w,station= temperature=1", "bad tag"),
        ("w,station=a", "bad field"),
        ("w,station=a humidity=1,", "bad field"),
        ("w,station=a humidity=1,temperature=NaN", "bad value \"NaN\""),
        ("w,station=a temperature=1.5i", "bad value"),
        ("w,station=a temperature=\"1\"", "must be a number"),
        ("w,station=a temperature=true", "must be a number"),
        ("w,station=a note=\"open", "no closing quote"),
        ("w,station=a temperature=1 1579106781000000000", "bad timestamp"),
        ("w,station=a temperature=1 1 2", "text after the timestamp"),
        (",station=a temperature=1", "measurement is missing"),
    ] {
        let batch = read(&format!("w,station=b humidity=1 1\n\n{line}\nw,station=b humidity=2 2"), "s");
        let refused = &batch.totals.refused.examples;
        assert!(refused.len() == 1 && refused[0].starts_with("line 3:") && refused[0].contains(cause), "{refused:?}");
        assert_eq!(batch.count(), 2, "{line}");
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn what_a_client_writes_is_read_back(
        name in r"[a-z][a-z ,=]{0,8}",
        note in r#"[a-z ,="\\\n]{0,12}"#,
        value in prop::num::f64::NORMAL,
        millis in prop_oneof![-1i64 << 42..-1 << 33, 1i64 << 33..1 << 42],
    ) {
        let name = name.replace(' ', "\\ ").replace(',', "\\,").replace('=', "\\=");
        let note = note.replace('\\', "\\\\").replace('"', "\\\"");
        let line = format!("{name},x{name}={name},station=s x{name}=\"{note}\",dewpoint={value:e} {millis}");
        prop_assert_eq!(read(&line, "ms").lines(), [format!("s dewpoint {} {value}", Time::clamped(millis))]);
    }

    #[test]
    fn good_lines_survive_any_line_between_them(junk in r#"[a-c1 ,=\\#"i\r]{0,20}"#) {
        prop_assert_eq!(read(&format!("w,station=a humidity=1 1\n{junk}\nw,station=a humidity=2 2"), "s").count(), 2);
    }
}
