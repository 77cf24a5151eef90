//! The events of rtl_433, which decodes what sensors send by radio.

use std::fmt;

use super::Object;
use super::sample::{Sample, number, text};
use crate::weather::{DataType, Invalid, excerpt};

/// Of a model, a channel or an id. Anyone in radio range can make us list a device.
const MAX_NAME_CHARS: usize = 64;

/// Fields whose name goes on with a unit, and perhaps a sensor's number before that: `temperature_2_C`.
const QUANTITIES: [(&str, DataType); 9] = [
    ("temperature", DataType::TEMPERATURE),
    ("humidity", DataType::HUMIDITY),
    ("pressure", DataType::STATION_PRESSURE),
    ("wind_avg", DataType::WIND_SPEED),
    ("wind_speed", DataType::WIND_SPEED),
    ("wind_max", DataType::WIND_GUST),
    ("gust_speed", DataType::WIND_GUST),
    ("rain_rate", DataType::RAIN_RATE),
    ("rain", DataType::RAIN_COUNTER),
];

const UNITS: [(&str, &str); 15] = [
    ("", "%"),
    ("C", "°C"),
    ("F", "°F"),
    ("hPa", "hPa"),
    ("kPa", "kPa"),
    ("inHg", "inHg"),
    ("m_s", "m/s"),
    ("km_h", "km/h"),
    ("kph", "km/h"),
    ("mi_h", "mph"),
    ("mph", "mph"),
    ("mm", "mm"),
    ("in", "in"),
    ("mm_h", "mm/h"),
    ("in_h", "in/h"),
];

/// Fields with one unit, and its size in ours. `uv` is not among them: it is the sensor's raw count.
const FIXED: [(&str, DataType, f64); 14] = [
    ("wind_dir_deg", DataType::WIND_DIRECTION, 1.0),
    ("uvi", DataType::UV_INDEX, 1.0),
    ("uv_index", DataType::UV_INDEX, 1.0),
    ("light_lux", DataType::ILLUMINANCE, 1.0),
    ("light_klx", DataType::ILLUMINANCE, 1000.0),
    ("moisture", DataType::SOIL_MOISTURE, 1.0),
    ("strike_count", DataType::LIGHTNING_COUNTER, 1.0),
    ("pm1_ug_m3", DataType::PM1, 1.0),
    ("pm2_5_ug_m3", DataType::PM25, 1.0),
    ("pm10_ug_m3", DataType::PM10, 1.0),
    ("pm10_0_ug_m3", DataType::PM10, 1.0),
    ("co2_ppm", DataType::CO2, 1.0),
    ("battery_V", DataType::BATTERY_VOLTAGE, 1.0),
    ("battery_mV", DataType::BATTERY_VOLTAGE, 0.001),
];

/// Fields about the transmission, which are not counted as ignored.
const ENVELOPE: &str = "time model type subtype id channel battery_ok mic mod freq freq1 freq2 rssi snr noise protocol message_type sequence_num";

/// It is written `MODEL[/CHANNEL][#ID]`.
#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    pub model: String,
    pub channel: Option<String>,
    /// Many sensors draw a new one when their battery is changed.
    pub id: Option<String>,
}

impl Device {
    pub(super) fn of(event: &Object) -> Option<Self> {
        let part = |name| Some(excerpt(&text(event.get(name)?)?, MAX_NAME_CHARS).to_owned());
        Some(Self { model: part("model")?, channel: part("channel"), id: part("id") })
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.model)?;
        self.channel.iter().try_for_each(|channel| write!(f, "/{channel}"))?;
        self.id.iter().try_for_each(|id| write!(f, "#{id}"))
    }
}

pub(super) fn sample(event: &Object) -> Result<Sample, Invalid> {
    let mut sample = Sample::at(event.get("time"))?;
    for (name, value) in event {
        if let Some(&(_, data_type, size)) = FIXED.iter().find(|(known, ..)| known == name) {
            let value = number(value).map_or_else(|| value.clone(), |number| (number * size).into());
            sample.add(name, &value, data_type, data_type.unit());
        } else if let Some((data_type, symbol)) = quantity(name) {
            sample.add(name, value, data_type, symbol);
        } else if !ENVELOPE.split(' ').any(|known| known == name) {
            sample.ignore(name);
        }
    }
    Ok(sample)
}

fn quantity(name: &str) -> Option<(DataType, &'static str)> {
    let (data_type, rest) =
        QUANTITIES.iter().find_map(|&(stem, data_type)| Some((data_type, name.strip_prefix(stem)?)))?;
    let rest = rest.trim_start_matches('_');
    let (sensor, suffix) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
    let data_type = if sensor.is_empty() { data_type } else { data_type.with_channel(sensor.parse().ok()?)? };
    UNITS.iter().find(|(known, _)| *known == suffix.trim_start_matches('_')).map(|&(_, symbol)| (data_type, symbol))
}
