//! WeeWX's names and units, as its database, weewx-mqtt and weewx-influx have them.
//!
//! A field's unit is that of its suffix, as in `outTemp_F`, or else that of the record's `usUnits`. It is never guessed.

use super::ReadingBatch;
pub use super::observation::Field;
use super::observation::{Observation, match_name};
use crate::weather::{DataType, Invalid, Stamp, StationId};

/// A `#` is the channel. Leaf wetness is left out: WeeWX gives it no scale.
const FIELDS: [(&str, DataType); 30] = [
    ("outTemp", DataType::TEMPERATURE),
    ("outHumidity", DataType::HUMIDITY),
    ("dewpoint", DataType::DEWPOINT),
    ("barometer", DataType::PRESSURE),
    ("pressure", DataType::STATION_PRESSURE),
    ("windSpeed", DataType::WIND_SPEED),
    ("windDir", DataType::WIND_DIRECTION),
    ("windGust", DataType::WIND_GUST),
    ("windGustDir", DataType::GUST_DIRECTION),
    ("rain", DataType::PRECIPITATION),
    ("dayRain", DataType::RAIN_COUNTER),
    ("rainRate", DataType::RAIN_RATE),
    ("radiation", DataType::SOLAR_RADIATION),
    ("UV", DataType::UV_INDEX),
    ("illuminance", DataType::ILLUMINANCE),
    ("inTemp", DataType::INDOOR_TEMPERATURE),
    ("inHumidity", DataType::INDOOR_HUMIDITY),
    ("extraTemp#", DataType::TEMPERATURE),
    ("extraHumid#", DataType::HUMIDITY),
    ("soilTemp#", DataType::SOIL_TEMPERATURE),
    ("soilMoist#", DataType::SOIL_TENSION),
    ("pm1_0", DataType::PM1),
    ("pm2_5", DataType::PM25),
    ("pm10_0", DataType::PM10),
    ("co2", DataType::CO2),
    ("lightning_strike_count", DataType::LIGHTNING),
    ("lightning_distance", DataType::LIGHTNING_DISTANCE),
    ("snowDepth", DataType::SNOW_DEPTH),
    ("ET", DataType::EVAPOTRANSPIRATION),
    ("consBatteryVoltage", DataType::BATTERY_VOLTAGE),
];

/// For each of our units that WeeWX varies, the unit of each [`System`].
const SYSTEMS: [(&str, [&str; 3]); 6] = [
    ("°C", ["°F", "°C", "°C"]),
    ("hPa", ["inHg", "hPa", "hPa"]),
    ("m/s", ["mph", "km/h", "m/s"]),
    ("mm", ["in", "cm", "mm"]),
    ("mm/h", ["in/h", "cm/h", "mm/h"]),
    ("km", ["mi", "km", "km"]),
];

/// The suffixes that are not the unit's own symbol, as `inHg` and `cm` are.
const SUFFIXES: [(&str, &str); 15] = [
    ("F", "°F"),
    ("C", "°C"),
    ("degree_K", "K"),
    ("kph", "km/h"),
    ("mps", "m/s"),
    ("knot", "kn"),
    ("inch_per_hour", "in/h"),
    ("cm_per_hour", "cm/h"),
    ("mm_per_hour", "mm/h"),
    ("mile", "mi"),
    ("Wpm2", "W/m²"),
    ("centibar", "kPa"),
    ("microgram_per_meter_cubed", "µg/m³"),
    ("count", "strikes"),
    ("volt", "V"),
];

/// Fields that are about the record, and so are not counted as ignored.
const ENVELOPE: [&str; 4] = ["dateTime", "usUnits", "interval", "interval_minute"];

/// A value of `usUnits`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum System {
    Us,
    /// With rain in centimetres, and wind in km/h.
    Metric,
    /// With rain in millimetres, and wind in m/s.
    MetricWx,
}

impl System {
    pub fn from_code(code: f64) -> Result<Self, Invalid> {
        match code {
            1.0 => Ok(Self::Us),
            16.0 => Ok(Self::Metric),
            17.0 => Ok(Self::MetricWx),
            _ => Err(Invalid(format!("unknown usUnits {code:?}: WeeWX has 1 (US), 16 (METRIC) and 17 (METRICWX)"))),
        }
    }
}

impl Field {
    /// By WeeWX's name for it. None if it is not one that we store, and an error if its unit is not known.
    pub fn named(name: &str, system: Option<System>) -> Option<Result<Self, Invalid>> {
        let cuts = name.match_indices('_').map(|(at, _)| (&name[..at], Some(&name[at + 1..])));
        let (data_type, suffix) = cuts.chain([(name, None)]).find_map(|(stem, suffix)| {
            let data_type = FIELDS.iter().find_map(|(pattern, data_type)| match_name(pattern, *data_type, stem))?;
            Some((data_type, suffix))
        })?;
        let choices = SYSTEMS.iter().find(|(ours, _)| *ours == data_type.unit()).map(|(_, choices)| choices);
        let symbol = match (suffix, choices, system) {
            (Some(suffix), ..) => SUFFIXES.iter().find(|(known, _)| *known == suffix).map_or(suffix, |(_, it)| it),
            (None, None, _) => data_type.unit(),
            (None, Some(choices), Some(system)) => choices[system as usize],
            (None, Some(_), None) => {
                return Some(Err(Invalid::text("no unit for", name, "send usUnits, or set append_units_label = true")));
            }
        };
        let unknown = || Invalid::text("unknown unit in", name, "use one of WeeWX's three unit systems");
        Some(Self::new(data_type, symbol).ok_or_else(unknown))
    }
}

/// Whether only WeeWX would name a field so. Its `pressure`, `dewpoint` and `windSpeed` look like our own types.
pub fn is_telltale(name: &[u8]) -> bool {
    let starts = ["usUnits", "outTemp", "outHumidity", "inTemp", "inHumidity", "barometer_", "windSpeed_", "windGust_"];
    starts.iter().any(|start| name.starts_with(start.as_bytes()))
}

/// Reads one loop packet or archive record into `batch`.
pub fn record(fields: &[(&str, f64)], stamp: Stamp, station: &StationId, batch: &mut ReadingBatch) {
    let has = |start: &str| fields.iter().any(|(name, _)| name.starts_with(start));
    let code = fields.iter().find(|(name, _)| *name == "usUnits").map(|(_, code)| System::from_code(*code));
    let system = code.transpose().unwrap_or_else(|Invalid(cause)| {
        batch.refuse(Some(station), &cause);
        None
    });
    // A loop packet's rain may come again in the archive record, which has an `interval`. The counter has it once.
    let is_rain_repeated = has("dayRain") && has("dateTime") && !has("interval");
    let mut observation = Observation::new(station, stamp, batch);
    for &(name, value) in fields.iter().filter(|(name, _)| !ENVELOPE.contains(name)) {
        let own_type = || DataType::from_name(name.as_bytes()).filter(|data_type| data_type.is_user_defined());
        match Field::named(name, system).or_else(|| own_type().and_then(|own| Field::new(own, own.unit())).map(Ok)) {
            Some(Ok(field)) if is_rain_repeated && field.data_type == DataType::PRECIPITATION => {}
            Some(Ok(field)) => observation.add(name, field, value),
            Some(Err(Invalid(cause))) => observation.refuse("a field has", &cause),
            None => observation.ignore(name),
        }
    }
    observation.finish();
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::weather::Time;

    fn read(fields: &[(&str, f64)]) -> (Vec<String>, Vec<String>) {
        let mut batch = ReadingBatch::default();
        record(fields, Time::clamped(0).into(), &"a".parse().unwrap(), &mut batch);
        let refused = batch.totals.refused.examples.clone();
        (batch.lines().iter().map(|line| line[2..].replace(" 1970-01-01T00:00:00Z", "")).collect(), refused)
    }

    #[test]
    fn the_unit_comes_from_the_suffix_or_the_system() {
        for (name, code, given, expected) in [
            ("outTemp_F", 17.0, 68.0, "temperature 20"),
            ("outTemp", 1.0, 68.0, "temperature 20"),
            ("extraTemp2_C", 1.0, 5.0, "temperature.2 5"),
            ("pressure_inHg", 1.0, 30.0, "stationpressure 1015.9166"),
            ("barometer_mbar", 16.0, 1000.0, "pressure 1000"),
            ("windSpeed", 16.0, 36.0, "windspeed 10"),
            ("windSpeed", 17.0, 36.0, "windspeed 36"),
            ("windGust_knot", 1.0, 9.0, "windgust 4.63"),
            ("rain", 16.0, 0.1, "precipitation 1"),
            ("rain_in", 1.0, 0.1, "precipitation 2.54"),
            ("rainRate_cm_per_hour", 16.0, 2.0, "rainrate 20"),
            ("pm2_5_microgram_per_meter_cubed", 1.0, 7.0, "pm25 7"),
            ("lightning_strike_count_count", 1.0, 2.0, "lightning 2"),
            ("lightning_distance", 1.0, 10.0, "lightningdistance 16.0934"),
            ("soilMoist3_centibar", 1.0, 30.0, "soiltension.3 30"),
            ("radiation_Wpm2", 1.0, 600.0, "solarradiation 600"),
        ] {
            assert_eq!(read(&[("usUnits", code), (name, given)]), (vec![expected.to_owned()], vec![]), "{name}");
        }
    }

    #[test]
    fn a_unit_is_never_guessed() {
        let (stored, refused) = read(&[("outTemp", 20.0), ("windSpeed_F", 3.0), ("outHumidity", 60.0)]);
        assert_eq!(stored, ["humidity 60"]);
        assert!(refused[0].contains("no unit for \"outTemp\"") && refused[1].contains("unknown unit"), "{refused:?}");
        assert!(read(&[("usUnits", 2.0), ("outTemp", 20.0)]).1[0].contains("unknown usUnits"));
    }

    #[test]
    fn rain_that_comes_in_loop_packets_and_again_in_the_archive_counts_once() {
        let packet = [("dateTime", 0.0), ("rain_mm", 1.0), ("dayRain_mm", 5.0), ("interval_minute", 5.0)];
        assert_eq!(read(&packet[..2]).0, ["precipitation 1"]);
        assert_eq!(read(&packet[..3]).0, ["raincounter 5"]);
        assert_eq!(read(&packet).0, ["precipitation 1", "raincounter 5"]);
    }
}
