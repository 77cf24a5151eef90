use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::weather::Stamp;

const HOUR: i64 = 3600;

fn point(seconds: i64, value: f64) -> Point {
    Point { stamp: Stamp::from_seconds(seconds).unwrap(), value }
}

fn spaced(seconds_apart: i64, values: &[f64]) -> Vec<Point> {
    (0..).zip(values).map(|(step, &value)| point(step * seconds_apart, value)).collect()
}

fn sum(points: &[Point]) -> f64 {
    (amounts(points).iter().sum::<f64>() * 1e6).round() / 1e6
}

fn total(seconds_apart: i64, values: &[f64]) -> f64 {
    sum(&spaced(seconds_apart, values))
}

#[test]
fn a_reset_starts_from_nothing() {
    for seconds_apart in [1, 60, 3600] {
        assert_eq!(total(seconds_apart, &[412.0, 412.4, 0.0, 0.4]), 0.8);
    }
    assert_eq!(total(600, &[12.7, 2.032, 2.54]), 2.54);
    assert_eq!(total(600, &[0.0, 12.7, 2.032, 2.54]), 15.24);
    assert_eq!(total(HOUR, &[0.0, 0.0, 30.0, 0.0]), 30.0);
}

#[test]
fn a_daily_counter_may_pass_yesterdays_total() {
    assert_eq!(total(600, &[0.2, 0.0, 0.2, 0.4]), 0.4);
    assert_eq!(total(HOUR, &[6.0, 1.0, 7.0]), 7.0);
    assert_eq!(total(HOUR, &[4.0, 0.0, 5.0]), 5.0);
}

#[test]
fn glitches_are_not_rain() {
    assert_eq!(total(15, &[80.0, 12.0, 80.0]), 0.0);
    assert_eq!(total(15, &[80.0, 80.2, 12.0, 80.2]), 0.2);
    assert_eq!(total(300, &[80.0, 0.0, 0.0, 0.0, 80.2]), 0.2);
    assert_eq!(total(300, &[2.0, 2.0, 0.0, 2.0]), 0.0);
    assert_eq!(total(15, &[80.0, 500.0, 80.2]), 0.2);
    assert_eq!(total(15, &[80.0, 85.0, 85.0, 80.0]), 0.0);
    assert_eq!(total(60, &[0.0, 6553.5, 0.0]), 0.0);
}

#[test]
fn glitches_close_together_are_not_rain() {
    for seconds_apart in [15, 60, 300] {
        assert_eq!(total(seconds_apart, &[80.0, 500.0, 80.0, 500.0, 80.2]), 0.2);
        assert_eq!(total(seconds_apart, &[80.0, 12.0, 110.0, 80.2, 0.0, 80.4]), 0.4);
        assert_eq!(total(seconds_apart, &[80.0, 120.0, 12.0, 80.0, 40.0, 80.2]), 0.2);
    }
}

#[test]
fn a_slip_is_no_reset() {
    assert_eq!(total(300, &[0.0, 2.794, 2.54, 2.794]), 2.794);
    assert_eq!(total(300, &[0.0, 0.508, 0.254, 0.254, 0.508]), 0.508);
    assert_eq!(total(HOUR, &[80.0, 79.9, 80.0]), 0.0);
    assert_eq!(total(HOUR, &[80.0, 78.0, 78.0, 78.4]), 0.4);
}

#[test]
fn a_replaced_counter_is_a_new_baseline() {
    assert_eq!(total(60, &[10.0, 900.0, 900.2]), 0.2);
    assert_eq!(total(60, &[900.0, 300.0, 300.2]), 0.2);
}

#[test]
fn a_gap_hides_the_reset_of_a_daily_counter_only() {
    let with = |middle: &[(i64, f64)]| {
        let start = [(18 * HOUR, 0.0), (22 * HOUR - 300, 5.08), (22 * HOUR + 300, 0.0), (42 * HOUR, 2.54)];
        let points: Vec<_> = start.iter().chain(middle).map(|&(time, value)| point(time, value)).collect();
        sum(&points)
    };
    assert_eq!(with(&[(57 * HOUR, 7.62), (58 * HOUR, 10.16)]), 17.78);
    assert_eq!(with(&[(45 * HOUR, 7.62)]), 12.7, "the gap ends before midnight");
    assert_eq!(with(&[(47 * HOUR, 2.54), (81 * HOUR, 7.62)]), 12.7, "the counter ran on through a midnight");
}

/// Four days of showers as a faulty gauge reports them, and the rain that really fell.
fn simulate(seed: u64) -> (Vec<Point>, f64) {
    let mut random = SmallRng::seed_from_u64(seed);
    let (is_daily, midnight) = (seed.is_multiple_of(2), random.random_range(0..24) * HOUR);
    let interval = if is_daily { [600, 900][random.random_range(0..2)] } else { random.random_range(15..=600) };
    let (mut tips, mut fallen) = (if is_daily { 0 } else { random.random_range(500..5000) }, 0);
    let (mut points, mut is_raining) = (Vec::new(), false);
    let (steps, per_hour) = (96 * HOUR / interval, HOUR / interval);
    // Ends on the morning of the third day, so that it hides a midnight.
    let gap = 66 * per_hour..66 * per_hour + random.random_range(7..14) * per_hour;
    let new_battery = random.random_range(90 * per_hour..steps);
    for step in 0..steps {
        let time_of_day = step * interval % (24 * HOUR);
        let restarts = if is_daily { time_of_day == 0 } else { step == new_battery };
        tips = if restarts { 0 } else { tips };
        is_raining ^= random.random_bool(if is_raining { 0.1 } else { 0.03 });
        // Rain between the last reading and a reset is recorded nowhere, so none falls then.
        let is_unseen = is_daily && gap.contains(&step) && time_of_day >= 18 * HOUR;
        // Each noon is wet, and so is the gap's end: a counter at zero shows no reset.
        let rain = match time_of_day == 12 * HOUR || step == gap.end {
            true => 25 + step / per_hour,
            false => i64::from(is_raining && !is_unseen && step > 0) * random.random_range(0..=2),
        };
        (tips, fallen) = (tips + rain, fallen + rain);
        // Faults come in bursts, while the counter is well away from a reset.
        let may_fail = tips > 100 * i64::from(!is_daily) + 20 && (13 * HOUR..17 * HOUR).contains(&time_of_day);
        let shown = match random.random_range(0..8) {
            _ if !may_fail || step % 16 > 5 || step.abs_diff(new_battery) < 8 || step > steps - 8 => tips,
            0 => 0,
            1 => tips + random.random_range(300..30_000),
            2 => tips - 1,
            _ => tips,
        };
        if !gap.contains(&step) {
            points.push(point(midnight + step * interval, shown as f64 / 5.0));
        }
    }
    (points, fallen as f64 / 5.0)
}

#[test]
fn the_true_total_comes_back_through_a_faulty_counter() {
    for seed in 0..100 {
        let (points, fallen) = simulate(seed);
        let total = sum(&points);
        assert!((total - fallen).abs() < 1e-6, "seed {seed}: {total} mm counted, {fallen} fell");
    }
}

#[test]
fn a_rise_depends_only_on_its_context() {
    let mut random = SmallRng::seed_from_u64(1);
    let mut time = 0;
    let mut next = |_| {
        time += [600, 600, 600, 9 * HOUR][random.random_range(0..4)];
        point(time, [0.0, 0.2, 0.4, 5.0, 80.0][random.random_range(0..5)])
    };
    let points: Vec<_> = (0..3 * CONTEXT).map(&mut next).collect();
    let whole = amounts(&points);
    for at in (CONTEXT..2 * CONTEXT).step_by(40) {
        assert_eq!(amounts(&points[at - CONTEXT..=at + CONTEXT])[CONTEXT], whole[at]);
    }
}
