//! Other sensors that can show that a sudden change of temperature was real.

use super::track::{Track, indexes};
use crate::weather::{DataType, Point, TimeRange};

/// Cooling air by 1 °C raises its relative humidity by about 4 points. Half of that confirms it.
const HUMIDITY_PER_DEGREE: f64 = 2.0;
/// A shower of this many mm confirms a fall.
const SHOWER: f64 = 2.5;
/// Nothing confirms a larger jump, in °C: a faulty sensor can spoil the humidity too.
const MAX_CONFIRMED: f64 = 12.0;

#[derive(Clone, Copy, Default)]
pub struct Witnesses<'a> {
    humidity: &'a [Point],
    precipitation: &'a [Point],
    rain_counter: &'a [Point],
}

impl<'a> Witnesses<'a> {
    pub fn among(tracks: &[Track<'a>]) -> Self {
        let of = |wanted| tracks.iter().find(|track| track.data_type == wanted).map_or(&[][..], |track| track.points);
        Self {
            humidity: of(DataType::HUMIDITY),
            precipitation: of(DataType::PRECIPITATION),
            rain_counter: of(DataType::RAIN_COUNTER),
        }
    }

    /// Whether the air itself changed between two readings of temperature.
    pub fn confirm(&self, before: Point, after: Point) -> bool {
        let both = TimeRange { from: before.millis(), to: after.millis() + 1 };
        let change = |points: &[Point]| match points[indexes(points, both)] {
            [first, .., last] => last.value - first.value,
            _ => 0.0,
        };
        let amounts = &self.precipitation[indexes(self.precipitation, TimeRange { from: both.from + 1, ..both })];
        let rain = change(self.rain_counter).max(amounts.iter().map(|amount| amount.value).sum());
        let warming = after.value - before.value;
        let is_confirmed = -change(self.humidity) / warming >= HUMIDITY_PER_DEGREE || (warming < 0.0 && rain >= SHOWER);
        is_confirmed && warming.abs() <= MAX_CONFIRMED
    }
}
