use std::f64::consts::TAU;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::weather::{DAY_MILLIS, DataType, HOUR_MILLIS, Point, Stamp, TimeRange};

type Series = (DataType, Vec<Point>);

const DAYS: TimeRange = TimeRange { from: 0, to: 12 * DAY_MILLIS };

/// Twelve days of readings, each given by `value(hours since the start)`.
fn series(data_type: DataType, minutes_apart: i64, mut value: impl FnMut(f64) -> f64) -> Series {
    let point = |minute: i64| Point {
        stamp: Stamp::from_seconds(minute * 60).unwrap(),
        value: (value(minute as f64 / 60.0) * 10.0).round() / 10.0,
    };
    (data_type, (0..DAYS.to / 60_000).step_by(minutes_apart as usize).map(point).collect())
}

/// Fair weather with a sensor's noise, passed through `fault(hours, true value)`.
fn temperatures(seed: u64, minutes_apart: i64, fault: impl Fn(f64, f64) -> f64) -> Series {
    let mut random = SmallRng::seed_from_u64(seed);
    series(DataType::TEMPERATURE, minutes_apart, |hours| {
        let weather = 12.0 + 5.0 * (hours / 24.0 * TAU).sin() + 3.0 * (hours / 130.0 * TAU).sin();
        fault(hours, weather + random.random_range(-0.3..0.3))
    })
}

fn during(hours: std::ops::Range<f64>, fault: impl Fn(f64) -> f64) -> impl Fn(f64, f64) -> f64 {
    move |at, value| if hours.contains(&at) { fault(value) } else { value }
}

fn own_flags(series: &[Series]) -> Vec<Flag> {
    Stage::Own.blocks(DAYS).flat_map(|day| check_own(series, day)).collect()
}

/// The flags against five stations 20 km away, which are `km_higher` and have `weather` added.
fn neighbour_flags(own: &Series, km_higher: f64, weather: impl Fn(f64, f64) -> f64) -> Vec<Flag> {
    let others: Vec<_> = (1..=5).map(|seed| hourly(&temperatures(seed, 10, &weather).1)).collect();
    let neighbours: Vec<_> =
        others.iter().map(|hourly| Neighbour { km_away: 20.0, km_higher: Some(km_higher), hourly }).collect();
    let of_block = |block| {
        let found = episodes(own.0, &hourly(&own.1), &neighbours, block);
        found.into_iter().flat_map(move |episode| episode.flags(&own.1, block))
    };
    Stage::Neighbours.blocks(DAYS).flat_map(of_block).collect()
}

/// The one check that `flags` come from, the hour that they start in, and their readings.
fn episode(flags: &[Flag]) -> (Check, i64, u64) {
    assert!(flags[1..].iter().all(|flag| flag.continued && flag.check == flags[0].check), "{flags:?}");
    (flags[0].check, flags[0].first.millis() / HOUR_MILLIS, flags.iter().map(|flag| flag.count).sum())
}

#[test]
fn a_spike_is_flagged_and_the_readings_beside_it_are_not() {
    let point = |(minute, value): (i64, f64)| Point { stamp: Stamp::from_seconds(minute * 60).unwrap(), value };
    let flags = |values: &[f64]| {
        let flags = own_flags(&[(DataType::TEMPERATURE, (0..).zip(values.iter().copied()).map(point).collect())]);
        flags.into_iter().map(|flag| (flag.first.millis() / 60_000, flag.count, flag.why)).collect::<Vec<_>>()
    };
    assert_eq!(flags(&[14.1, 58.0, 14.1]), [(1, 1, "43.9 °C above the readings on both sides".to_owned())]);
    assert_eq!(flags(&[14.1, 58.0, 14.2, 57.0, 14.3]).iter().map(|flag| flag.0).collect::<Vec<_>>(), [1, 3]);
    assert_eq!(flags(&[14.1, 14.2, 58.0])[0].0, 2, "the latest reading does not wait for the next");
    assert_eq!(flags(&[14.1, 1e300, -1e308, 14.1])[0], (1, 2, "1.0e300 °C is above the limit of 60 °C".to_owned()));
}

#[test]
fn a_fault_is_flagged_whole_at_any_interval() {
    for minutes in [1, 10, 60] {
        let per_hour = 60 / minutes as u64;
        let flags = |fault: &dyn Fn(f64, f64) -> f64| own_flags(&[temperatures(0, minutes, fault)]);
        assert_eq!(flags(&|_, value| value), []);
        assert_eq!(episode(&flags(&during(100.0..103.0, |_| -40.0))), (Check::Spike, 100, 3 * per_hour));
        assert_eq!(episode(&flags(&during(85.0..100.0, |value| value + 25.0))), (Check::Spike, 85, 15 * per_hour));
        let (check, _, count) = episode(&flags(&during(78.0..150.0, |_| 15.2)));
        assert!(check == Check::Stuck && count.abs_diff(72 * per_hour) <= 1, "{check:?}, {count}");
    }
}

#[test]
fn a_storm_and_a_front_are_weather() {
    let storm = |hours: f64, value: f64| {
        let since = hours - 102.0;
        value - 9.0 * (since * 4.0).clamp(0.0, 1.0) * (-since.max(0.0) / 3.0).exp()
    };
    let front = |at: f64| move |hours: f64, value: f64| if hours >= at { value - 8.0 } else { value };
    for minutes in [1, 10, 60] {
        for weather in [temperatures(0, minutes, storm), temperatures(0, minutes, front(100.0))] {
            assert_eq!(own_flags(&[weather]), [], "{minutes} minutes apart");
        }
        assert_eq!(neighbour_flags(&temperatures(0, minutes, storm), 0.0, |_, value| value), []);
        assert_eq!(neighbour_flags(&temperatures(0, minutes, front(100.0)), 0.0, front(102.0)), []);
    }
    let hurricane =
        series(DataType::PRESSURE, 60, |hours| 1010.0 - 70.0 * (-(hours - 100.0).abs() / 3.0).exp() + hours.sin());
    assert_eq!(own_flags(&[hurricane]), []);
}

#[test]
fn calm_dry_fog_and_night_are_not_stuck() {
    let still = [
        (DataType::WIND_SPEED, 0.0),
        (DataType::WIND_DIRECTION, 225.0),
        (DataType::HUMIDITY, 100.0),
        (DataType::PRECIPITATION, 0.0),
        (DataType::RAIN_COUNTER, 412.0),
        (DataType::SOLAR_RADIATION, 0.0),
        (DataType::SKY_CONDITION, 8.0),
        (DataType::INDOOR_TEMPERATURE, 21.0),
    ];
    assert_eq!(own_flags(&still.map(|(data_type, value)| series(data_type, 10, |_| value))), []);
}

#[test]
fn a_frozen_logger_is_found_within_an_hour() {
    let frozen = |(data_type, level): (DataType, f64)| {
        series(data_type, 5, |hours| level + (3.0 * if (50.0..51.1).contains(&hours) { 50.0 } else { hours }).sin())
    };
    let types = [(DataType::TEMPERATURE, 10.0), (DataType::PRESSURE, 1000.0), (DataType::WIND_SPEED, 5.0)];
    let flags = own_flags(&types.map(frozen));
    assert_eq!(flags.iter().map(|flag| (flag.check, flag.count)).collect::<Vec<_>>(), [(Check::Stuck, 13); 3]);
}

#[test]
fn a_gust_below_the_wind_is_inconsistent() {
    let wind = series(DataType::WIND_SPEED, 60, |hours| 6.0 + hours.sin());
    let gust = series(DataType::WIND_GUST, 60, |hours| if hours == 30.0 { 2.0 } else { 9.0 + hours.sin() });
    let flags = own_flags(&[wind, gust]);
    assert_eq!((episode(&flags), flags[0].data_type), ((Check::Inconsistent, 30, 1), DataType::WIND_GUST));
}

#[test]
fn neighbours_find_an_offset_from_its_first_reading_to_its_last() {
    let own = temperatures(0, 10, during(90.3..130.3, |value| value + 5.0));
    assert_eq!(episode(&neighbour_flags(&own, 0.0, |_, value| value)), (Check::Neighbours, 90, 240));
    let mut live = temperatures(0, 10, during(90.3..999.0, |value| value + 5.0));
    live.1.truncate(110 * 6 + 3);
    assert_eq!(episode(&neighbour_flags(&live, 0.0, |_, value| value)), (Check::Neighbours, 90, 121));
}

#[test]
fn height_and_a_sites_usual_difference_are_allowed_for() {
    let flags = |difference: f64, km_higher| {
        neighbour_flags(&temperatures(0, 10, |_, value| value + difference), km_higher, |_, value| value)
    };
    assert_eq!(flags(-19.0, -3.0), [], "a summit");
    assert_eq!(flags(5.0, 0.0), [], "a town");
    assert_eq!(episode(&flags(-19.0, 0.0)).2, 12 * 144, "no site is that cold");
}
