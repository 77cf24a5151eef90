//! Turns a running counter into the amount that each reading adds.

use super::{DataType, Point, rain};

/// An amount depends on at most this many readings to either side.
pub const CONTEXT: usize = rain::CONTEXT;
/// The digits of a counter that its differences keep. The rest are binary rounding error.
const COUNTER_DIGITS: i32 = 14;

/// What each reading adds. The first is only a baseline.
///
/// Physics tells a rain gauge's glitches from its rain. Of any other counter we know only that a fall is a reset to 0.
pub fn rises(data_type: DataType, points: &[Point]) -> Vec<f64> {
    if data_type.is_rain() {
        return rain::amounts(points);
    }
    let steps = points.windows(2).map(|pair| rise(pair[0].value, pair[1].value));
    points.first().map(|_| 0.0).into_iter().chain(steps).collect()
}

fn rise(before: f64, after: f64) -> f64 {
    if after < before {
        return after.max(0.0);
    }
    let scale = 10f64.powi(COUNTER_DIGITS - before.abs().max(after.abs()).log10().ceil().clamp(-99.0, 14.0) as i32);
    ((after - before) * scale).round() / scale
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::weather::Stamp;

    fn each_second(data_type: DataType, values: &[f64]) -> Vec<f64> {
        let point = |(second, &value)| Point { stamp: Stamp::from_seconds(second).unwrap(), value };
        rises(data_type, &(0..).zip(values).map(point).collect::<Vec<_>>())
    }

    #[test]
    fn only_rain_is_held_to_the_limits_of_rain() {
        let values = [10.0, 900.0, 0.0, 2.0];
        assert_eq!(each_second(DataType::LIGHTNING_COUNTER, &values), [0.0, 890.0, 0.0, 2.0]);
        assert!(each_second(DataType::RAIN_COUNTER.with_channel(2).unwrap(), &values).iter().sum::<f64>() <= 2.0);
    }

    #[test]
    fn differences_of_decimals_are_decimals() {
        let values = [0.0, 0.0, 3e-9, 100_000.0, 100_000.1, 7.0];
        let rises = each_second(DataType::LIGHTNING_COUNTER, &values);
        assert_eq!((&rises[..3], &rises[4..]), (&[0.0, 0.0, 3e-9][..], &[0.1, 7.0][..]));
        assert!(each_second(DataType::LIGHTNING_COUNTER, &[]).is_empty());
    }
}
