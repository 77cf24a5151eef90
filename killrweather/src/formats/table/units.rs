//! The units that files and consoles use, and their conversion to each type's own.

use std::fmt;

use super::words::{fold, key};
use crate::weather::unit::{
    CELSIUS_PER_FAHRENHEIT, FREEZING_FAHRENHEIT, HPA_PER_INCH_OF_MERCURY, METRES_A_SECOND_PER_MPH, MM_PER_INCH,
};
use crate::weather::{self, DataType, UnitSystem};

/// Converted values keep four decimals: finer than any instrument, and 68 °F is exactly 20.
const ROUNDING: f64 = 1e4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unit {
    name: &'static str,
    /// 0.1 for tenths.
    multiple: f64,
    /// What this unit reads where ours reads 0.
    zero: f64,
    /// One of this unit, in ours.
    size: f64,
}

const fn unit(name: &'static str, size: f64) -> Unit {
    Unit { name, multiple: 1.0, zero: 0.0, size }
}

/// Units with their spellings as keys. The type's own comes first.
type Units = &'static [(Unit, &'static str)];

const TEMPERATURE: Units = &[
    (unit("°C", 1.0), "c celsius celcius centigrade oc"),
    (Unit::FAHRENHEIT, "f fahrenheit of"),
    (Unit { zero: 273.15, ..unit("K", 1.0) }, "k kelvin"),
];
const PRESSURE: Units = &[
    (unit("hPa", 1.0), "hpa mb mbar millibar millibars hectopascal hectopascals"),
    (Unit::INCHES_OF_MERCURY, "inhg in inch inches incheshg inchesofmercury"),
    (unit("kPa", 10.0), "kpa kilopascal kilopascals"),
    (unit("Pa", 0.01), "pa pascal pascals"),
    (unit("mmHg", 1.333_223_874), "mmhg torr"),
    (unit("bar", 1000.0), "bar"),
    (unit("psi", 68.947_573), "psi"),
];
const SPEED: Units = &[
    (unit("m/s", 1.0), "ms ms1 mps msec meterssecond metressecond meterspersecond metrespersecond meterpersecond"),
    (Unit::MILES_PER_HOUR, "mph mih mileshour milesperhour"),
    (unit("km/h", 1.0 / 3.6), "kmh kmh1 kph kmph kmhr kmu kilometershour kilometersperhour kilometresperhour"),
    (unit("knots", 1852.0 / 3600.0), "knots knot kt kts kn knoten noeuds"),
    (unit("ft/s", 0.3048), "fts fps"),
];
const DEPTH: Units = &[
    (unit("mm", 1.0), "mm millimeter millimeters millimetre millimetres lm2 kgm2"),
    (Unit::INCHES, "in inch inches"),
    (unit("cm", 10.0), "cm"),
];
const HUMIDITY: Units = &[
    (unit("%", 1.0), "% %rh rh% pct percent percentage percentage% prozent procent"),
    (unit("fraction", 100.0), "fraction"),
];
const DIRECTION: Units = &[
    (unit("°", 1.0), "deg degree degrees degreeangle grad t true n compass"),
    (unit("sixteenths", 22.5), "sixteenths"),
];
const SKY: Units = &[
    (unit("oktas", 1.0), "oktas okta octas octa eighths achtel 18"),
    (unit("%", 0.08), "% pct percent"),
    (unit("tenths", 0.8), "tenths"),
    (unit("fraction", 8.0), "fraction"),
];
const IRRADIANCE: Units = &[
    (unit("W/m²", 1.0), "wm2 wattm2 wattsm2 wsqm wqm"),
    (unit("kW/m²", 1000.0), "kwm2"),
    (unit("J/cm²/10min", 1e4 / 600.0), "jcm210min"),
    (unit("J/cm²/h", 1e4 / 3600.0), "jcm2h"),
    (unit("J/cm²/day", 1e4 / 86_400.0), "jcm2day"),
];
const INDEX: Units = &[(unit("index", 1.0), "index uvi uvindex unitless")];
const RATE: Units = &[
    (unit("mm/h", 1.0), "mmh mmhr mmhour mm"),
    (Unit::INCHES_AN_HOUR, "inh inhr inhour in"),
    (unit("cm/h", 10.0), "cmh cmhr"),
];
const DISTANCE: Units = &[(unit("km", 1.0), "km"), (unit("mi", 1.609_344), "mi mile miles")];
const LIGHT: Units = &[(unit("lux", 1.0), "lux lx"), (unit("klux", 1000.0), "klux klx"), (unit("fc", 10.7639), "fc")];
const TENSION: Units = &[(unit("kPa", 1.0), "kpa cb centibar")];
const VOLTAGE: Units = &[(unit("V", 1.0), "v volt volts"), (unit("mV", 0.001), "mv")];
const QUANTITIES: [Units; 14] = [
    TEMPERATURE,
    PRESSURE,
    SPEED,
    DEPTH,
    HUMIDITY,
    DIRECTION,
    SKY,
    IRRADIANCE,
    INDEX,
    RATE,
    DISTANCE,
    LIGHT,
    TENSION,
    VOLTAGE,
];

/// Goes by the unit that the type is stored in, so that a user's type in °C or mm converts as a built-in one does.
/// Empty if we know no other unit of that quantity.
fn units_of(data_type: DataType) -> Units {
    let stored = data_type.unit();
    QUANTITIES.into_iter().find(|units| units[0].0.name == stored).unwrap_or_default()
}

impl Unit {
    const FAHRENHEIT: Unit = Unit { zero: FREEZING_FAHRENHEIT, ..unit("°F", CELSIUS_PER_FAHRENHEIT) };
    const INCHES_OF_MERCURY: Unit = unit("inHg", HPA_PER_INCH_OF_MERCURY);
    const MILES_PER_HOUR: Unit = unit("mph", METRES_A_SECOND_PER_MPH);
    const INCHES: Unit = unit("inches", MM_PER_INCH);
    const INCHES_AN_HOUR: Unit = unit("in/h", MM_PER_INCH);

    /// The unit that the type is stored in.
    pub fn own(data_type: DataType) -> Self {
        unit(data_type.unit(), 1.0)
    }

    /// The type's unit in a system such as `us` or `km/h,inHg`.
    pub fn in_system(data_type: DataType, system: UnitSystem) -> Self {
        Self::parse(weather::Unit::of(data_type, system).symbol, data_type).unwrap_or(Self::own(data_type))
    }

    /// The US customary unit, for the types that have one.
    pub fn us(data_type: DataType) -> Option<Self> {
        Some(Self::in_system(data_type, UnitSystem::US)).filter(|unit| *unit != Self::own(data_type))
    }

    /// Reads `°F`, `deg C`, `[m s-1]`, `0.1 mm`, `10s deg` and the like.
    pub fn parse(text: &str, data_type: DataType) -> Option<Self> {
        let own = Self::own(data_type);
        if key(text) == key(own.name) && !key(text).is_empty() {
            return Some(own);
        }
        let text = fold(text);
        let text = text.trim_start_matches(|letter: char| !letter.is_alphanumeric() && letter != '%');
        let multiples = [
            ("0.1", 0.1),
            ("0,1", 0.1),
            ("1/10", 0.1),
            ("tenths of", 0.1),
            ("0.01", 0.01),
            ("10's", 10.0),
            ("10s", 10.0),
            ("10", 10.0),
        ];
        let (text, multiple) = multiples
            .into_iter()
            .find_map(|(prefix, multiple)| Some((text.strip_prefix(prefix)?, multiple)))
            .unwrap_or((text, 1.0));
        let name = key(text);
        let after_degrees = ["degrees", "degree", "deg", "grad"].into_iter().find_map(|word| name.strip_prefix(word));
        let spells = |spelling| spelling == name || Some(spelling) == after_degrees;
        let (unit, _) = units_of(data_type).iter().find(|(_, spellings)| spellings.split(' ').any(spells))?;
        Some(Self { multiple, ..*unit })
    }

    /// Every unit of the type, for messages.
    pub fn names(data_type: DataType) -> String {
        let others = units_of(data_type).iter().skip(1).map(|(unit, _)| unit.name);
        [data_type.unit()].into_iter().chain(others).collect::<Vec<_>>().join(", ")
    }

    /// Into the type's own unit. A value that is in it already is not touched.
    pub fn convert(self, value: f64) -> f64 {
        if (self.multiple, self.zero, self.size) == (1.0, 0.0, 1.0) {
            return value;
        }
        // Adding zero turns -0 into 0.
        ((value * self.multiple - self.zero) * self.size * ROUNDING).round() / ROUNDING + 0.0
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.multiple == 1.0 { f.write_str(self.name) } else { write!(f, "{} {}", self.multiple, self.name) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_convert_to_round_values() {
        for (text, data_type, given, wanted) in [
            ("°F", DataType::TEMPERATURE, 68.0, 20.0),
            ("Deg F", DataType::DEWPOINT, 32.0, 0.0),
            ("℉", DataType::TEMPERATURE, -40.0, -40.0),
            ("Â°C", DataType::TEMPERATURE, 1.234_567, 1.234_567),
            ("K", DataType::TEMPERATURE, 293.15, 20.0),
            ("0.1 °C", DataType::TEMPERATURE, 117.0, 11.7),
            ("tenths of degrees C", DataType::TEMPERATURE, -3.0, -0.3),
            ("in Hg", DataType::PRESSURE, 30.0, 1015.9166),
            ("kPa", DataType::STATION_PRESSURE, 101.32, 1013.2),
            ("mmHg", DataType::PRESSURE, 760.0, 1013.2501),
            ("[m s-1]", DataType::WIND_SPEED, 3.0, 3.0),
            ("km/h", DataType::WIND_SPEED, 36.0, 10.0),
            ("mp/h", DataType::WIND_GUST, 10.0, 4.4704),
            ("kt", DataType::WIND_SPEED, 10.0, 5.1444),
            ("10's deg", DataType::WIND_DIRECTION, 27.0, 270.0),
            ("inches", DataType::PRECIPITATION, 0.1, 2.54),
            ("%", DataType::SKY_CONDITION, 50.0, 4.0),
            ("J/cm²/h", DataType::SOLAR_RADIATION, 36.0, 100.0),
        ] {
            assert_eq!(Unit::parse(text, data_type).map(|unit| unit.convert(given)), Some(wanted), "{text}");
        }
    }

    #[test]
    fn a_unit_of_another_quantity_is_unknown() {
        for (text, data_type) in [
            ("mm/h", DataType::PRECIPITATION),
            ("°", DataType::TEMPERATURE),
            ("Bft", DataType::WIND_SPEED),
            ("g/m3", DataType::HUMIDITY),
        ] {
            assert_eq!(Unit::parse(text, data_type), None, "{text}");
        }
    }

    #[test]
    fn every_unit_is_read_as_it_is_written() {
        for data_type in DataType::built_in() {
            for (unit, _) in units_of(data_type) {
                assert_eq!(Unit::parse(&unit.to_string(), data_type), Some(*unit));
            }
        }
    }
}
