//! The JSON of Tasmota, Zigbee2MQTT and The Things Stack.

use serde_json::Value;

use super::Object;
use super::sample::Sample;
use crate::weather::{DataType, Invalid};

const TASMOTA: [(&str, DataType); 11] = [
    ("Temperature", DataType::TEMPERATURE),
    ("DewPoint", DataType::DEWPOINT),
    ("Humidity", DataType::HUMIDITY),
    ("Pressure", DataType::STATION_PRESSURE),
    ("SeaPressure", DataType::PRESSURE),
    ("Illuminance", DataType::ILLUMINANCE),
    ("UvIndex", DataType::UV_INDEX),
    ("CarbonDioxide", DataType::CO2),
    ("PM1", DataType::PM1),
    ("PM2.5", DataType::PM25),
    ("PM10", DataType::PM10),
];

/// All in our units. Where there is an `illuminance_lux`, `illuminance` is a raw count, so that comes second.
const ZIGBEE2MQTT: [(&str, DataType); 9] = [
    ("temperature", DataType::TEMPERATURE),
    ("humidity", DataType::HUMIDITY),
    ("pressure", DataType::STATION_PRESSURE),
    ("illuminance_lux", DataType::ILLUMINANCE),
    ("illuminance", DataType::ILLUMINANCE),
    ("soil_moisture", DataType::SOIL_MOISTURE),
    ("co2", DataType::CO2),
    ("pm25", DataType::PM25),
    ("pm10", DataType::PM10),
];

/// JSON pointers into a normalized payload, which is in our units.
const THINGS_STACK: [(&str, DataType); 12] = [
    ("/air/temperature", DataType::TEMPERATURE),
    ("/air/relativeHumidity", DataType::HUMIDITY),
    ("/air/pressure", DataType::STATION_PRESSURE),
    ("/air/co2", DataType::CO2),
    ("/air/lightIntensity", DataType::ILLUMINANCE),
    ("/wind/speed", DataType::WIND_SPEED),
    ("/wind/direction", DataType::WIND_DIRECTION),
    ("/rain/cumulative", DataType::RAIN_COUNTER),
    ("/rain/intensity", DataType::RAIN_RATE),
    ("/soil/temperature", DataType::SOIL_TEMPERATURE),
    ("/soil/moisture", DataType::SOIL_MOISTURE),
    ("/battery", DataType::BATTERY_VOLTAGE),
];

/// Each chip has an object of its own. Tasmota numbers chips of one kind, and `DS18B20-2` is our channel 2.
pub fn tasmota(message: &Object) -> Result<Sample, Invalid> {
    let mut sample = Sample::at(message.get("Time"))?;
    let unit = |name| message.get(name).and_then(Value::as_str).unwrap_or_default();
    let degrees = format!("°{}", unit("TempUnit"));
    // The ESP32's temperature is the processor's own.
    let chips = message.iter().filter(|(name, _)| !name.starts_with("ESP32"));
    let channel = |name: &str| name.rsplit_once('-')?.1.parse::<u8>().ok();
    let mut chips: Vec<_> = chips.map(|(name, fields)| (channel(name), name, fields)).collect();
    chips.sort_by_key(|(channel, name, _)| (channel.is_none(), *name));
    for (channel, chip, fields) in chips {
        for (name, base) in TASMOTA {
            let Some(value) = fields.get(name) else { continue };
            let symbol = match base.unit() {
                "°C" => &degrees,
                "hPa" => unit("PressureUnit"),
                other => other,
            };
            let wanted = channel.and_then(|channel| base.with_channel(channel)).unwrap_or(base);
            let others = (2..=DataType::MAX_CHANNEL).filter_map(|channel| base.with_channel(channel));
            if let Some(free) = [wanted].into_iter().chain(others).find(|data_type| !sample.has(*data_type)) {
                sample.add(&format!("{chip}.{name}"), value, free, symbol);
            }
        }
    }
    Ok(sample)
}

pub fn zigbee2mqtt(message: &Object) -> Result<Sample, Invalid> {
    let mut sample = Sample::at(message.get("last_seen").or(message.get("time")))?;
    for (name, data_type) in ZIGBEE2MQTT {
        sample.add(name, message.get(name).unwrap_or(&Value::Null), data_type, data_type.unit());
    }
    Ok(sample)
}

/// Joins, acknowledgements and empty uplinks give nothing.
pub fn things_stack(message: &Object) -> Result<Vec<Sample>, Invalid> {
    let uplink = message.get("uplink_message").unwrap_or(&Value::Null);
    let Some(measurements) = uplink["normalized_payload"].as_array() else {
        let remedy = "give the device a payload formatter with a normalizeUplink function";
        let unitless = Invalid(format!("the uplink has no normalized_payload, so its units are unknown: {remedy}"));
        return if uplink["decoded_payload"].is_null() && uplink["frm_payload"].is_null() {
            Ok(Vec::new())
        } else {
            Err(unitless)
        };
    };
    let sample = |measurement: &Value| {
        let mut sample = Sample::at(measurement.get("time").or(message.get("received_at")))?;
        let is_indoor = measurement["air"]["location"] == "indoor";
        for (pointer, data_type) in THINGS_STACK {
            let data_type = match data_type {
                DataType::TEMPERATURE if is_indoor => DataType::INDOOR_TEMPERATURE,
                DataType::HUMIDITY if is_indoor => DataType::INDOOR_HUMIDITY,
                other => other,
            };
            sample.add(pointer, measurement.pointer(pointer).unwrap_or(&Value::Null), data_type, data_type.unit());
        }
        Ok(sample)
    };
    measurements.iter().map(sample).collect()
}
