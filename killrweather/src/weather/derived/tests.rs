use proptest::prelude::*;

use super::*;
use crate::testing::seeded;
use crate::weather::{Stamp, TimeRange};

/// Readings as type, second and value.
fn readings(given: &[(&str, i64, f64)]) -> Vec<Reading> {
    let reading = |&(name, second, value): &(&str, i64, f64)| Reading {
        data_type: name.parse().unwrap(),
        stamp: Stamp::from_seconds(second).unwrap(),
        value,
    };
    let mut readings: Vec<_> = given.iter().map(reading).collect();
    readings.sort_by_key(|reading| reading.stamp.time());
    readings
}

fn series_in(target: &str, given: &[(&str, i64, f64)], range: TimeRange, run: usize) -> Vec<(i64, f64)> {
    let mut deriver = Deriver::new(DataType::parse_any(target).unwrap(), Some(100.0), range);
    let (all, reach, mut out) = (readings(given), deriver.reach(), Vec::new());
    let points_of = |data_type| -> Vec<Point> {
        let points = all.iter().filter(|reading| reading.data_type == data_type).map(|reading| reading.point());
        points.filter(|point| (reach.from..reach.to).contains(&point.millis())).collect()
    };
    let inputs: Vec<_> = deriver.inputs().map(points_of).collect();
    let mut runs: Vec<_> = inputs.iter().map(|points| points.chunks(run)).collect();
    while let Some(input) = deriver.advance(&mut out) {
        deriver.supply(input, runs[input].next());
    }
    out.iter().map(|point| (point.millis() / 1000, point.value)).collect()
}

fn series(target: &str, given: &[(&str, i64, f64)]) -> Vec<(i64, f64)> {
    series_in(target, given, TimeRange::ALL, 1)
}

#[test]
fn a_temperature_is_paired_with_the_nearest_reading_within_five_minutes() {
    let given = [
        ("humidity", -20, 10.0),
        ("temperature", 0, 20.0),
        ("humidity", 3, 50.0),
        ("temperature", 303, 20.0),
        ("temperature", 304, 20.0),
    ];
    assert_eq!(series("dewpoint", &given), [(0, 9.26), (303, 9.26)]);
}

#[test]
fn feels_like_is_wind_chill_or_heat_index_or_the_temperature() {
    let hour = |hour: i64, t, v| {
        [("temperature", hour * 3600, t), ("humidity", hour * 3600, 70.0), ("windspeed", hour * 3600, v)]
    };
    let given = [hour(0, -10.0, 5.0), hour(1, -10.0, 1.0), hour(2, 18.3333, 5.0), hour(3, 32.0, 5.0)].concat();
    assert_eq!(series("feelslike", &given), [(0, -17.45), (3600, -10.0), (7200, 18.3333), (10_800, 40.41)]);
    assert_eq!(series("windchill", &given), [(0, -17.45)]);
    assert_eq!(series("heatindex", &given), [(10_800, 40.41)]);
}

#[test]
fn a_dew_point_serves_for_humidity_and_channels_keep_apart() {
    let given = [("temperature.2", 0, 32.0), ("dewpoint.2", 0, 25.8), ("temperature", 0, 30.0), ("humidity", 0, 5.0)];
    let [(0, heat_index)] = series("heatindex.2", &given)[..] else { panic!() };
    assert!((heat_index - 40.4).abs() < 0.1, "{heat_index}");
    assert_eq!(series("feelslike.3", &given), []);
}

#[test]
fn filling_in_keeps_what_was_measured() {
    let mut given = vec![("dewpoint", 62, 1.0), ("dewpoint", 9000, 2.0)];
    given.extend([0, 60, 120].into_iter().flat_map(|time| [("temperature", time, 20.0), ("humidity", time, 50.0)]));
    assert_eq!(series("dewpoint", &given), [(0, 9.26), (62, 1.0), (120, 9.26), (9000, 2.0)]);
    assert_eq!(series("pressure", &[("stationpressure", 5, 1000.0), ("temperature", 0, 15.0)]), [(5, 1011.93)]);
}

#[test]
fn impossible_inputs_give_nothing() {
    for (temperature, humidity) in [(1e308, 50.0), (-243.12, 50.0), (20.0, -1.0), (20.0, 0.0)] {
        assert_eq!(series("dewpoint", &[("temperature", 0, temperature), ("humidity", 0, humidity)]), []);
    }
    assert_eq!(series("dewpoint", &[("temperature", 0, 7.0), ("humidity", 0, 103.0)]), [(0, 7.0)]);
}

#[test]
fn current_values_need_current_inputs() {
    let names = |given: &[(&str, i64, f64)]| {
        current(&readings(given), None).iter().map(|it| it.data_type.to_string()).collect::<Vec<_>>().join(" ")
    };
    let air = [("temperature", 1000, 5.0), ("humidity", 990, 80.0), ("stationpressure", 1000, 990.0)];
    assert_eq!(names(&air), "dewpoint feelslike wetbulb");
    assert_eq!(names(&[("temperature", 0, 5.0), ("temperature.2", 0, 5.0)]), "feelslike");
    assert_eq!(names(&[&air[..], &[("dewpoint", 0, 1.0), ("windspeed", 0, 9.0)]].concat()), names(&air));
    let all = [&air[..], &[("dewpoint", 999, 1.0), ("windspeed", 1010, 9.0)]].concat();
    assert_eq!(names(&all), "feelslike windchill apparenttemperature wetbulb");
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_value_is_the_same_through_any_range_and_runs(
        target in prop::sample::select(vec!["dewpoint", "humidity", "feelslike", "wetbulb"]),
        given in prop::collection::vec(
            (prop::sample::select(vec!["temperature", "humidity", "dewpoint", "windspeed"]), 0..5000i64, 1.0..40.0),
            0..60,
        ),
        (from, length, run) in (0..5000i64, 0..2000i64, 1..9usize),
    ) {
        let mut whole = series(target, &given);
        prop_assert!(whole.is_sorted_by_key(|(second, _)| *second));
        whole.retain(|(second, _)| (from..from + length).contains(second));
        prop_assert_eq!(series_in(target, &given, TimeRange { from: from * 1000, to: (from + length) * 1000 }, run), whole);
    }
}
