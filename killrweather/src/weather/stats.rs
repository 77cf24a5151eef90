//! What is known of a run of readings without looking at them again. Runs merge, so a long summary
//! reads one of these for each chunk.

use serde::{Deserialize, Serialize};

use super::{DataType, Kind, Point};

/// Sums are kept scaled down by this power of two, so that no finite values overflow them.
const SUM_SCALE: f64 = 1.0 / (1u128 << 64) as f64;
/// A mean wind vector shorter than this is rounding error: the directions cancel.
const SHORTEST_RESULTANT: f64 = 1e-9;
/// Results that pass through roots or sines keep this many digits; the rest would depend on how
/// the readings happen to be chunked.
const STEADY_DIGITS: i32 = 11;

/// A sum with its rounding error, so that the result does not depend on the order of addition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sum {
    total: f64,
    error: f64,
}

impl From<f64> for Sum {
    fn from(total: f64) -> Self {
        Self { total, error: 0.0 }
    }
}

impl Sum {
    pub fn add(&mut self, value: f64) {
        let total = self.total + value;
        let kept = total - self.total;
        self.error += (self.total - (total - kept)) + (value - kept);
        self.total = total;
    }

    pub(super) fn merge(&mut self, other: Sum) {
        self.add(other.total);
        self.error += other.error;
    }

    pub fn value(self) -> f64 {
        self.total + self.error
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extreme {
    pub value: f64,
    /// When it was first reached.
    pub at: i64,
}

/// Describes one or more readings. Stored with each chunk, so the fields are a format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    pub count: u64,
    pub first: i64,
    pub last: i64,
    pub low: Extreme,
    pub high: Extreme,
    pub all_in_seconds: bool,
    scaled_sum: Sum,
    deviation: f64,
    /// For directions: the sum of their unit vectors, east and north.
    pub(super) resultant: Option<(f64, f64)>,
    /// For a counter's chunk: a checksum of its readings, whose order matters to its rise. 0 if it is not known.
    #[serde(skip)]
    pub digest: u32,
}

impl Stats {
    /// `points` are in time order. None when there are none.
    pub fn of(data_type: DataType, points: &[Point]) -> Option<Stats> {
        let mut stats = Self::without_spread(data_type, points)?;
        for extreme in [&mut stats.low, &mut stats.high] {
            let reached = points.iter().find(|point| point.value == extreme.value)?;
            *extreme = Extreme { value: reached.value, at: reached.millis() };
        }
        stats.all_in_seconds = points.iter().all(|point| point.stamp.came_as_seconds());
        // Distances from the mean are measured in half-ranges, which cannot overflow when squared.
        let half_range = stats.high.value / 2.0 - stats.low.value / 2.0;
        if half_range >= f64::MIN_POSITIVE {
            let (half_mean, per_range) = (stats.linear_mean() / 2.0, 1.0 / half_range);
            let squares: f64 = points.iter().map(|p| (p.value / 2.0 - half_mean) * per_range).map(|d| d * d).sum();
            stats.deviation = (squares / points.len() as f64).sqrt() * 2.0 * half_range;
        }
        Some(stats)
    }

    /// As [`Self::of`], with a digest if the type is a counter.
    pub(super) fn of_chunk(data_type: DataType, points: &[Point]) -> Option<Stats> {
        let mut digest = crc32fast::Hasher::new();
        for point in points.iter().take_while(|_| data_type.kind() == Kind::Counter) {
            digest.update([point.millis().to_le_bytes(), point.value.to_le_bytes()].as_flattened());
        }
        Some(Stats { digest: digest.finalize(), ..Self::of(data_type, points)? })
    }

    /// A third of the work of [`Self::of`], and good only for the count, the sum and the mean.
    pub(super) fn without_spread(data_type: DataType, points: &[Point]) -> Option<Stats> {
        let (first, last) = (points.first()?, points.last()?);
        let (mut scaled_sum, mut low, mut high) = (Sum::default(), first.value, first.value);
        for &Point { value, .. } in points {
            scaled_sum.add(value * SUM_SCALE);
            (low, high) = (if value < low { value } else { low }, if value > high { value } else { high });
        }
        Some(Stats {
            count: points.len() as u64,
            first: first.millis(),
            last: last.millis(),
            low: Extreme { value: low, at: first.millis() },
            high: Extreme { value: high, at: first.millis() },
            all_in_seconds: false,
            scaled_sum,
            deviation: 0.0,
            resultant: (data_type.kind() == Kind::Direction).then(|| resultant(points)),
            digest: 0,
        })
    }

    /// Takes in a run that comes later in time.
    pub fn merge(&mut self, later: &Stats) {
        let count = self.count + later.count;
        let [ours, theirs] = [self.count, later.count].map(|part| (part as f64 / count as f64).sqrt());
        let between = (later.linear_mean() / 2.0 - self.linear_mean() / 2.0) * ours * theirs * 2.0;
        self.deviation = (self.deviation * ours).hypot(later.deviation * theirs).hypot(between);
        self.count = count;
        self.last = later.last;
        self.all_in_seconds &= later.all_in_seconds;
        self.scaled_sum.merge(later.scaled_sum);
        self.resultant = self.resultant.zip(later.resultant).map(|(a, b)| (a.0 + b.0, a.1 + b.1));
        if later.low.value < self.low.value {
            self.low = later.low;
        }
        if later.high.value > self.high.value {
            self.high = later.high;
        }
    }

    fn linear_mean(&self) -> f64 {
        (self.scaled_sum.value() / self.count as f64 / SUM_SCALE).clamp(self.low.value, self.high.value)
    }

    /// The circular mean for directions, which is none when they cancel.
    pub fn mean(&self) -> Option<f64> {
        self.resultant.map_or_else(|| Some(self.linear_mean()), |resultant| circular_mean(resultant, self.count))
    }

    /// The population standard deviation; for directions, the circular one.
    pub fn stddev(&self) -> Option<f64> {
        self.resultant.map_or_else(|| Some(steady(self.deviation)), |resultant| circular_stddev(resultant, self.count))
    }

    /// None for directions, and when it is too large for a number.
    pub fn sum(&self) -> Option<f64> {
        Some(self.scaled_sum.value() / SUM_SCALE).filter(|sum| sum.is_finite() && self.resultant.is_none())
    }
}

/// The length of the mean of `count` unit vectors whose sum is given. None if they cancel.
fn steadiness((east, north): (f64, f64), count: u64) -> Option<f64> {
    Some(east.hypot(north) / count as f64).filter(|length| *length >= SHORTEST_RESULTANT)
}

pub(super) fn circular_mean(resultant @ (east, north): (f64, f64), count: u64) -> Option<f64> {
    steadiness(resultant, count)?;
    let degrees = (east.atan2(north).to_degrees().rem_euclid(360.0) * 1e9).round() / 1e9;
    Some(degrees.abs() % 360.0)
}

pub(super) fn circular_stddev(resultant: (f64, f64), count: u64) -> Option<f64> {
    let degrees = (-2.0 * steadiness(resultant, count)?.ln()).abs().sqrt().to_degrees();
    Some((degrees * 1e3).round() / 1e3)
}

fn resultant(points: &[Point]) -> (f64, f64) {
    let (mut east, mut north) = (Sum::default(), Sum::default());
    for point in points {
        let (sin, cos) = (point.value % 360.0).to_radians().sin_cos();
        east.add(sin);
        north.add(cos);
    }
    (east.value(), north.value())
}

/// Rounds away the digits that are only arithmetic noise.
pub fn steady(value: f64) -> f64 {
    if !(1e-10..1e10).contains(&value.abs()) {
        return value;
    }
    let scale = 10f64.powi(STEADY_DIGITS - value.abs().log10().ceil() as i32);
    (value * scale).round() / scale
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::weather::Stamp;

    fn stats(data_type: DataType, values: &[f64]) -> Stats {
        let point = |(second, &value)| Point { stamp: Stamp::from_seconds(second).unwrap(), value };
        Stats::of(data_type, &(0..).zip(values).map(point).collect::<Vec<_>>()).unwrap()
    }

    #[test]
    fn directions_average_around_the_circle() {
        assert_eq!(stats(DataType::WIND_DIRECTION, &[350.0, 10.0]).mean(), Some(0.0));
        assert_eq!(stats(DataType::WIND_DIRECTION, &[360.0]).mean(), Some(0.0));
        assert_eq!(stats(DataType::WIND_DIRECTION, &[260.0, 280.0]).mean(), Some(270.0));
        assert_eq!(stats(DataType::WIND_DIRECTION, &[90.0, 270.0]).mean(), None);
        assert_eq!(stats(DataType::WIND_DIRECTION, &[33.0, 33.0, 33.0]).stddev(), Some(0.0));
    }

    #[test]
    fn the_deviation_survives_a_large_offset() {
        let mut merged = stats(DataType::PRESSURE, &[1e9 + 4.0, 1e9 + 7.0]);
        merged.merge(&stats(DataType::PRESSURE, &[1e9 + 13.0, 1e9 + 16.0]));
        assert_eq!(merged.stddev(), Some(steady(22.5f64.sqrt())));
    }

    #[test]
    fn the_largest_values_do_not_overflow() {
        let huge = stats(DataType::TEMPERATURE, &[f64::MAX, f64::MAX]);
        assert_eq!((huge.mean(), huge.stddev(), huge.sum()), (Some(f64::MAX), Some(0.0), None));
        let wide = stats(DataType::TEMPERATURE, &[1e308, -1e308]);
        assert_eq!(wide.mean(), Some(0.0));
        assert!((wide.stddev().unwrap() / 1e308 - 1.0).abs() < 1e-12);
    }
}
