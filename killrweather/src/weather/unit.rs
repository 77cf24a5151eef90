//! The units that answers are given in.

use std::str::FromStr;

use super::stats::steady;
use super::{DataType, Invalid};

pub const CELSIUS_PER_FAHRENHEIT: f64 = 5.0 / 9.0;
pub const FREEZING_FAHRENHEIT: f64 = 32.0;
pub const HPA_PER_INCH_OF_MERCURY: f64 = 33.863_886_667;
pub const METRES_A_SECOND_PER_MPH: f64 = 0.447_04;
pub const MM_PER_INCH: f64 = 25.4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UnitSystem {
    #[default]
    Metric,
    Us,
}

impl FromStr for UnitSystem {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.to_ascii_lowercase().as_str() {
            "metric" => Ok(Self::Metric),
            "us" => Ok(Self::Us),
            _ => Err(Invalid::text("unknown units", text, "use metric or us")),
        }
    }
}

/// A unit, and how to reach it from the one that a type is stored in.
#[derive(Clone, Copy, Debug)]
pub struct Unit {
    pub symbol: &'static str,
    /// One of this unit, in the stored unit.
    size: f64,
    /// The stored unit's zero, in this unit.
    zero: f64,
}

impl Unit {
    pub fn of(data_type: DataType, system: UnitSystem) -> Self {
        use DataType::*;
        let (metric, us) = match data_type {
            Temperature | Dewpoint => ("°C", Some(("°F", CELSIUS_PER_FAHRENHEIT, FREEZING_FAHRENHEIT))),
            Pressure | StationPressure => ("hPa", Some(("inHg", HPA_PER_INCH_OF_MERCURY, 0.0))),
            WindSpeed | WindGust => ("m/s", Some(("mph", METRES_A_SECOND_PER_MPH, 0.0))),
            Precipitation | RainCounter => ("mm", Some(("in", MM_PER_INCH, 0.0))),
            Humidity => ("%", None),
            WindDirection => ("°", None),
            SkyCondition => ("oktas", None),
            SolarRadiation => ("W/m²", None),
            UvIndex => ("index", None),
        };
        let (symbol, size, zero) = us.filter(|_| system == UnitSystem::Us).unwrap_or((metric, 1.0, 0.0));
        Self { symbol, size, zero }
    }

    /// Converts a stored value.
    pub fn value(self, stored: f64) -> f64 {
        self.total(stored, 1)
    }

    /// Converts a sum of `count` stored values; with a count of 0, a difference.
    pub fn total(self, stored: f64, count: u64) -> f64 {
        if self.size == 1.0 { stored } else { steady(stored / self.size + self.zero * count as f64) }
    }

    /// Converts a value in this unit to the stored unit, to a ten-thousandth: finer than any sensor.
    pub fn stored(self, value: f64) -> f64 {
        ((value - self.zero) * self.size * 1e4).round() / 1e4 + 0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn us_units_convert_both_ways() {
        let fahrenheit = Unit::of(DataType::Temperature, UnitSystem::Us);
        assert_eq!((fahrenheit.value(20.0), fahrenheit.stored(68.0)), (68.0, 20.0));
        assert_eq!((fahrenheit.total(5.0, 0), fahrenheit.total(40.0, 2)), (9.0, 136.0));
        assert_eq!(Unit::of(DataType::RainCounter, UnitSystem::Us).stored(0.1), 2.54);
        assert_eq!(Unit::of(DataType::Pressure, UnitSystem::Us).stored(30.0), 1015.9166);
    }
}
