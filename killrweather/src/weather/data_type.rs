//! What a station can measure.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::{Invalid, same_name};

/// The discriminants are stored: add to the end, and never renumber.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum DataType {
    Temperature = 0,
    Dewpoint = 1,
    Pressure = 2,
    StationPressure = 3,
    Humidity = 4,
    WindSpeed = 5,
    WindGust = 6,
    WindDirection = 7,
    Precipitation = 8,
    RainCounter = 9,
    SkyCondition = 10,
    SolarRadiation = 11,
    UvIndex = 12,
}

impl DataType {
    pub const ALL: [DataType; 13] = [
        Self::Temperature,
        Self::Dewpoint,
        Self::Pressure,
        Self::StationPressure,
        Self::Humidity,
        Self::WindSpeed,
        Self::WindGust,
        Self::WindDirection,
        Self::Precipitation,
        Self::RainCounter,
        Self::SkyCondition,
        Self::SolarRadiation,
        Self::UvIndex,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Temperature => "temperature",
            Self::Dewpoint => "dewpoint",
            Self::Pressure => "pressure",
            Self::StationPressure => "stationpressure",
            Self::Humidity => "humidity",
            Self::WindSpeed => "windspeed",
            Self::WindGust => "windgust",
            Self::WindDirection => "winddirection",
            Self::Precipitation => "precipitation",
            Self::RainCounter => "raincounter",
            Self::SkyCondition => "skycondition",
            Self::SolarRadiation => "solarradiation",
            Self::UvIndex => "uvindex",
        }
    }

    /// Finds a type by name in any letter case, ignoring `_` and `-`. Does not allocate.
    pub fn from_name(name: &[u8]) -> Option<Self> {
        let exact = Self::ALL.into_iter().find(|known| known.name().as_bytes() == name);
        exact.or_else(|| Self::ALL.into_iter().find(|known| same_name(name, known.name())))
    }

    pub fn code(self) -> u8 {
        self as u8
    }

    pub fn from_code(code: u8) -> Option<Self> {
        Self::ALL.get(usize::from(code)).copied()
    }

    /// What the Earth's weather can do, with room beyond the world records. Files and consoles are
    /// held to this; the JSON routes take any finite value.
    pub fn possible(self) -> RangeInclusive<f64> {
        match self {
            Self::Temperature => -100.0..=70.0,
            Self::Dewpoint => -110.0..=50.0,
            Self::Pressure => 800.0..=1150.0,
            Self::StationPressure => 250.0..=1150.0,
            Self::Humidity => 0.0..=105.0,
            Self::WindSpeed => 0.0..=120.0,
            Self::WindGust => 0.0..=150.0,
            Self::WindDirection => 0.0..=360.0,
            Self::Precipitation => 0.0..=10_000.0,
            Self::RainCounter => 0.0..=1_000_000.0,
            Self::SkyCondition => 0.0..=8.0,
            Self::SolarRadiation => 0.0..=2500.0,
            Self::UvIndex => 0.0..=50.0,
        }
    }

    /// Every name, for messages.
    pub fn names() -> String {
        Self::ALL.map(Self::name).join(", ")
    }
}

impl FromStr for DataType {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        Self::from_name(name.as_bytes())
            .ok_or_else(|| Invalid::text("unknown type", name, &format!("use one of {}", Self::names())))
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl serde::Serialize for DataType {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.serialize_str(self.name())
        } else {
            serializer.serialize_u8(self.code())
        }
    }
}

impl<'de> serde::Deserialize<'de> for DataType {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde::de::Error;
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
        } else {
            Self::from_code(u8::deserialize(deserializer)?).ok_or_else(|| D::Error::custom("unknown type code"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_loosely() {
        assert_eq!("Wind_Speed".parse(), Ok(DataType::WindSpeed));
        assert_eq!("DEW-POINT".parse(), Ok(DataType::Dewpoint));
        let error = "snow".parse::<DataType>().unwrap_err().to_string();
        assert!(error.contains("\"snow\"") && error.contains("uvindex"), "{error}");
    }

    #[test]
    fn codes_follow_the_list() {
        for data_type in DataType::ALL {
            assert_eq!(DataType::from_code(data_type.code()), Some(data_type));
        }
    }
}
