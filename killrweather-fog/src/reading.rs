//! One measured value, as the fog queues it.

/// The discriminants are stored in the spool: add to the end, and never renumber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Sensor {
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

impl Sensor {
    /// Each sensor and the cluster's name for its type, in the order of the discriminants.
    pub const ALL: [(Sensor, &str); 13] = [
        (Sensor::Temperature, "temperature"),
        (Sensor::Dewpoint, "dewpoint"),
        (Sensor::Pressure, "pressure"),
        (Sensor::StationPressure, "stationpressure"),
        (Sensor::Humidity, "humidity"),
        (Sensor::WindSpeed, "windspeed"),
        (Sensor::WindGust, "windgust"),
        (Sensor::WindDirection, "winddirection"),
        (Sensor::Precipitation, "precipitation"),
        (Sensor::RainCounter, "raincounter"),
        (Sensor::SkyCondition, "skycondition"),
        (Sensor::SolarRadiation, "solarradiation"),
        (Sensor::UvIndex, "uvindex"),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    pub fn from_code(code: u8) -> Option<Self> {
        Self::ALL.get(usize::from(code)).map(|(sensor, _)| *sensor)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    pub station: u32,
    /// Epoch milliseconds.
    pub time: i64,
    pub sensor: Sensor,
    /// In tenths of the type's unit: no sensor here resolves more.
    pub tenths: i32,
    /// History always travels in batches.
    pub is_history: bool,
}

impl Reading {
    pub fn value(&self) -> f64 {
        f64::from(self.tenths) / 10.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_follow_the_list() {
        for (sensor, name) in Sensor::ALL {
            assert_eq!(Sensor::from_code(sensor as u8), Some(sensor));
            assert_eq!(format!("{sensor:?}").to_lowercase(), name);
        }
    }
}
