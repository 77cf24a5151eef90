//! The units that values are given and taken in.

use std::str::FromStr;

use super::stats::steady;
use super::{DataType, Invalid};

pub const CELSIUS_PER_FAHRENHEIT: f64 = 5.0 / 9.0;
pub const FREEZING_FAHRENHEIT: f64 = 32.0;
pub const HPA_PER_INCH_OF_MERCURY: f64 = 33.863_886_667;
pub const METRES_A_SECOND_PER_MPH: f64 = 0.447_04;
pub const MM_PER_INCH: f64 = 25.4;

/// A unit, and how to reach it from the one that a type is stored in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unit {
    pub symbol: &'static str,
    /// One of this unit, in the stored unit.
    size: f64,
    /// The stored unit's zero, in this unit.
    zero: f64,
}

const fn unit(symbol: &'static str, size: f64) -> Unit {
    Unit { symbol, size, zero: 0.0 }
}

/// For each stored unit, those that may stand in for it, with the words of `units=` that choose them. The first
/// is the stored unit itself. A rate follows its depth, unless it is named later in the list.
const CHOICES: [&[(Unit, &str)]; 6] = [
    &[
        (unit("°C", 1.0), "metric c °c celsius"),
        (Unit { zero: FREEZING_FAHRENHEIT, ..unit("°F", CELSIUS_PER_FAHRENHEIT) }, "us f °f fahrenheit"),
        (Unit { zero: 273.15, ..unit("K", 1.0) }, "k kelvin"),
    ],
    &[
        (unit("hPa", 1.0), "metric hpa"),
        (unit("inHg", HPA_PER_INCH_OF_MERCURY), "us inhg"),
        (unit("mbar", 1.0), "mbar mb"),
        (unit("kPa", 10.0), "kpa"),
        (unit("Pa", 0.01), "pa"),
        (unit("mmHg", 1.333_223_874), "mmhg"),
    ],
    &[
        (unit("m/s", 1.0), "metric m/s"),
        (unit("mph", METRES_A_SECOND_PER_MPH), "us mph"),
        (unit("km/h", 1.0 / 3.6), "km/h kmh kph"),
        (unit("kn", 1852.0 / 3600.0), "kn kt knots"),
    ],
    &[(unit("mm", 1.0), "metric mm"), (unit("in", MM_PER_INCH), "us in inch inches"), (unit("cm", 10.0), "cm")],
    &[
        (unit("mm/h", 1.0), "metric mm mm/h"),
        (unit("in/h", MM_PER_INCH), "us in inch inches in/h"),
        (unit("cm/h", 10.0), "cm cm/h"),
    ],
    &[(unit("km", 1.0), "metric km"), (unit("mi", 1.609_344), "us mi miles")],
];

/// A choice of unit for each quantity that has several: its place in that row of `CHOICES`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UnitSystem([u8; CHOICES.len()]);

impl UnitSystem {
    /// The units that values are stored in.
    pub const METRIC: Self = Self([0; CHOICES.len()]);
    pub const US: Self = Self([1; CHOICES.len()]);

    /// Converts a stored value.
    pub fn convert(self, data_type: DataType, stored: f64) -> f64 {
        Unit::of(data_type, self).value(stored)
    }
}

/// Reads a list such as `km/h,inHg` or `us,hPa`. It starts from metric, and each item overrides those before it.
impl FromStr for UnitSystem {
    type Err = Invalid;

    fn from_str(list: &str) -> Result<Self, Invalid> {
        let mut system = Self::METRIC;
        for item in list.split(',') {
            let (word, mut is_known) = (item.trim().to_ascii_lowercase(), false);
            for (choice, units) in system.0.iter_mut().zip(CHOICES) {
                if let Some(place) = units.iter().position(|(_, words)| words.split(' ').any(|known| known == word)) {
                    (*choice, is_known) = (place as u8, true);
                }
            }
            if !is_known {
                let symbols: Vec<_> = CHOICES.into_iter().flatten().map(|(unit, _)| unit.symbol).collect();
                let remedy = format!("use metric or us, or a list such as km/h,inHg from {}", symbols.join(" "));
                return Err(Invalid::text("unknown units", item, &remedy));
            }
        }
        Ok(system)
    }
}

impl Unit {
    /// It goes by the stored unit, so a user's type in °C or mm converts like a built-in one.
    pub fn of(data_type: DataType, system: UnitSystem) -> Self {
        let stored = data_type.unit();
        let mut quantities = CHOICES.into_iter().zip(system.0);
        let quantity = quantities.find(|(units, choice)| *choice > 0 && units[0].0.symbol == stored);
        quantity.map_or(unit(stored, 1.0), |(units, choice)| units[usize::from(choice)].0)
    }

    /// Converts a stored value.
    pub fn value(self, stored: f64) -> f64 {
        self.total(stored, 1)
    }

    /// Converts a sum of `count` stored values; with a count of 0, a difference. A result beyond the largest
    /// number is that number, since JSON has no infinity.
    pub fn total(self, stored: f64, count: u64) -> f64 {
        if self.converts() { finite(steady(stored / self.size + self.zero * count as f64)) } else { stored }
    }

    /// Converts a value in this unit to the stored unit, to a ten-thousandth: finer than any sensor.
    pub fn stored(self, value: f64) -> f64 {
        let stored = (value - self.zero) * self.size;
        let rounded = (stored * 1e4).round() / 1e4 + 0.0;
        if rounded.is_finite() || !value.is_finite() { rounded } else { finite(stored) }
    }

    /// False if values in this unit are the stored ones.
    pub fn converts(self) -> bool {
        self.size != 1.0 || self.zero != 0.0
    }
}

fn finite(value: f64) -> f64 {
    value.clamp(f64::MIN, f64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn convert(units: &str, data_type: DataType, stored: f64) -> (f64, &'static str) {
        let unit = Unit::of(data_type, units.parse().unwrap());
        (unit.value(stored), unit.symbol)
    }

    #[test]
    fn us_units_convert_both_ways() {
        assert_eq!("US".parse(), Ok(UnitSystem::US));
        let fahrenheit = Unit::of(DataType::TEMPERATURE, UnitSystem::US);
        assert_eq!((fahrenheit.value(20.0), fahrenheit.stored(68.0)), (68.0, 20.0));
        assert_eq!((fahrenheit.total(5.0, 0), fahrenheit.total(40.0, 2)), (9.0, 136.0));
        assert_eq!(Unit::of(DataType::RAIN_COUNTER, UnitSystem::US).stored(0.1), 2.54);
        assert_eq!(Unit::of(DataType::PRESSURE, UnitSystem::US).stored(30.0), 1015.9166);
        assert_eq!(convert("us", DataType::LIGHTNING_DISTANCE, 16.09344), (10.0, "mi"));
        assert_eq!(convert("us", DataType::SOIL_TEMPERATURE.with_channel(2).unwrap(), 10.0), (50.0, "°F"));
    }

    #[test]
    fn a_list_overrides_metric_from_left_to_right() {
        assert_eq!(convert("km/h,inHg", DataType::WIND_GUST, 10.0), (36.0, "km/h"));
        assert_eq!(convert("km/h,inHg", DataType::TEMPERATURE, 10.0), (10.0, "°C"));
        assert_eq!(convert("us, hPa", DataType::PRESSURE, 1000.0), (1000.0, "hPa"));
        assert_eq!(convert("K", DataType::DEWPOINT, 10.0), (283.15, "K"));
        assert_eq!(convert("in", DataType::RAIN_RATE, 25.4), (1.0, "in/h"));
        assert_eq!(convert("inHg", DataType::SOIL_TENSION, 30.0), (30.0, "kPa"));
        for bad in ["", "us,", "furlongs"] {
            assert!(bad.parse::<UnitSystem>().unwrap_err().0.contains("km/h,inHg"), "{bad}");
        }
    }

    #[test]
    fn huge_values_stay_numbers() {
        assert_eq!(convert("us", DataType::TEMPERATURE, -1.7e308).0, f64::MIN);
        assert_eq!(Unit::of(DataType::PRESSURE, UnitSystem::US).stored(1e308), f64::MAX);
    }
}
