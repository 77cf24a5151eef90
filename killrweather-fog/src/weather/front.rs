//! A cold front in time-lapse, so that a live map has something to show. A real one would take a day to cross.
//!
//! One sets out from the west at every even minute and has left the region by the next. So history, which has no fronts
//! and is taken at multiples of ten minutes, agrees with any live readings around it.

use std::time::Duration;

use super::MINUTE;
use crate::chance::ease;

/// Readings that are further apart than this could not follow a front. It would look like a spike.
pub const MAX_INTERVAL: Duration = Duration::from_secs(5);

/// What the cold air does at its strongest: degrees colder, m/s more wind, and degrees by which that turns clockwise.
pub const COOLING: f64 = 6.0;
pub const WIND: f64 = 5.0;
pub const VEER: f64 = 70.0;

const PERIOD: i64 = 2 * MINUTE;
/// When the front reaches the region's centre.
const ARRIVAL: f64 = 32_000.0;
const MS_PER_KM: f64 = 58.0;
/// How long a station takes to cool, and then to warm again.
const COOLING_TIME: i64 = 22_000;
const WARMING_TIME: i64 = 33_000;

/// The fronts as one station meets them.
#[derive(Clone, Copy)]
pub struct Front {
    /// Milliseconds into each period.
    arrival: i64,
    /// When live readings began, in epoch milliseconds.
    start: i64,
}

impl Front {
    /// For a place that is so many kilometres north and east of the region's centre.
    pub fn at(north: f64, east: f64, start: i64) -> Self {
        // It comes from the west-north-west, and bulges in the middle.
        let distance = east - 0.4 * north + north * north / 1500.0;
        Self { arrival: (ARRIVAL + distance * MS_PER_KM) as i64, start }
    }

    /// From 0 ahead of the front to 1 just behind it.
    pub fn cold_air(self, time: i64) -> f64 {
        let since = time.rem_euclid(PERIOD) - self.arrival;
        let strength = ease(since, COOLING_TIME) - ease(since - COOLING_TIME, WARMING_TIME);
        // A fog that starts during a front must not begin with a jump, which a quality check would flag.
        strength.min(ease(time - self.start, COOLING_TIME))
    }
}
