//! The messages that we publish: each current value, and the discovery message that tells Home Assistant of it.

use serde_json::json;

use crate::weather::{DataType, Kind, StationId};

/// The payloads of the status topic, which are Home Assistant's defaults.
pub const ONLINE: &str = "online";
pub const OFFLINE: &str = "offline";

/// The name to show, and the device class, which lets Home Assistant convert the unit.
const SENSORS: [(DataType, &str, Option<&str>); 27] = [
    (DataType::TEMPERATURE, "Temperature", Some("temperature")),
    (DataType::DEWPOINT, "Dew point", Some("temperature")),
    (DataType::INDOOR_TEMPERATURE, "Indoor temperature", Some("temperature")),
    (DataType::SOIL_TEMPERATURE, "Soil temperature", Some("temperature")),
    (DataType::HUMIDITY, "Humidity", Some("humidity")),
    (DataType::INDOOR_HUMIDITY, "Indoor humidity", Some("humidity")),
    (DataType::SOIL_MOISTURE, "Soil moisture", Some("moisture")),
    (DataType::PRESSURE, "Pressure", Some("atmospheric_pressure")),
    (DataType::STATION_PRESSURE, "Station pressure", Some("atmospheric_pressure")),
    (DataType::WIND_SPEED, "Wind speed", Some("wind_speed")),
    (DataType::WIND_GUST, "Wind gust", Some("wind_speed")),
    (DataType::WIND_LULL, "Wind lull", Some("wind_speed")),
    (DataType::WIND_DIRECTION, "Wind direction", None),
    (DataType::GUST_DIRECTION, "Gust direction", None),
    (DataType::PRECIPITATION, "Precipitation", Some("precipitation")),
    (DataType::RAIN_COUNTER, "Rain counter", Some("precipitation")),
    (DataType::RAIN_RATE, "Rain rate", Some("precipitation_intensity")),
    (DataType::SOLAR_RADIATION, "Solar radiation", Some("irradiance")),
    (DataType::UV_INDEX, "UV index", None),
    (DataType::ILLUMINANCE, "Illuminance", Some("illuminance")),
    (DataType::PM1, "PM1", Some("pm1")),
    (DataType::PM25, "PM2.5", Some("pm25")),
    (DataType::PM10, "PM10", Some("pm10")),
    (DataType::CO2, "CO2", Some("carbon_dioxide")),
    (DataType::SNOW_DEPTH, "Snow depth", Some("distance")),
    (DataType::LIGHTNING_DISTANCE, "Lightning distance", Some("distance")),
    (DataType::BATTERY_VOLTAGE, "Battery voltage", Some("voltage")),
];

pub fn status_topic(prefix: &str) -> String {
    format!("{prefix}/status")
}

pub fn value_topic(prefix: &str, station: &StationId, data_type: DataType) -> String {
    format!("{prefix}/{station}/{data_type}")
}

pub(super) fn is_our_topic(prefix: &str, topic: &str) -> bool {
    let Some(rest) = topic.strip_prefix(prefix).and_then(|rest| rest.strip_prefix('/')) else { return false };
    let is_type = |name: &str| DataType::from_name(name.as_bytes()).is_some();
    rest == "status" || rest.split_once('/').is_some_and(|(_, name)| is_type(name))
}

pub fn discovery_topic(prefix: &str, station: &StationId, data_type: DataType) -> String {
    format!("homeassistant/sensor/{}/config", sensor_id(prefix, station, data_type))
}

pub fn discovery(prefix: &str, station: &StationId, name: Option<&str>, data_type: DataType) -> String {
    let known = SENSORS.iter().find(|(known, ..)| *known == data_type.base());
    let label = match (known, data_type.channel()) {
        (Some((_, label, _)), Some(channel)) => format!("{label} {channel}"),
        (Some((_, label, _)), None) => (*label).to_owned(),
        (None, _) => data_type.to_string(),
    };
    // Home Assistant's statistics would average an amount, and a direction as a plain number.
    let state_class = match data_type.kind() {
        Kind::Gauge => Some("measurement"),
        Kind::Counter => Some("total_increasing"),
        Kind::Amount | Kind::Direction => None,
    };
    let mut config = json!({
        "name": label,
        "unique_id": sensor_id(prefix, station, data_type),
        "state_topic": value_topic(prefix, station, data_type),
        "availability_topic": status_topic(prefix),
        "unit_of_measurement": if data_type.unit() == "lux" { "lx" } else { data_type.unit() },
        "device_class": known.and_then(|(.., class)| *class),
        "state_class": state_class,
        "device": {"identifiers": [device_id(prefix, station)], "name": name.unwrap_or(station.as_str())},
    });
    config.as_object_mut().expect("it is an object").retain(|_, value| !value.is_null());
    config.to_string()
}

fn sensor_id(prefix: &str, station: &StationId, data_type: DataType) -> String {
    format!("{}_{}", device_id(prefix, station), data_type.name().replace('.', "-"))
}

/// Home Assistant allows only `A-Z a-z 0-9 _ -`. A checksum keeps `a.b` apart from `a:b`.
fn device_id(prefix: &str, station: &StationId) -> String {
    let id = format!("{prefix}_{station}");
    let plain = id.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-");
    if plain == id { id } else { format!("{plain}-{:08x}", crc32fast::hash(id.as_bytes())) }
}
