//! The consoles' names for our types.

use super::super::observation::{Field, match_name};
use crate::weather::DataType;

const fn on(data_type: DataType, channel: u8) -> DataType {
    data_type.with_channel(channel).expect("a channel in range")
}

/// Each type, the unit that it comes in, and its names. A `#` is the channel.
///
/// Hourly, weekly and yearly rain is left out on purpose. A window cannot be summed, and the yearly counter
/// can stick at its ceiling.
pub const FIELDS: &[(DataType, &str, &[&str])] = &[
    // Weather Underground, Ecowitt and Ambient Weather.
    (DataType::TEMPERATURE, "°F", &["tempf", "temp#f"]),
    (DataType::DEWPOINT, "°F", &["dewptf"]),
    (DataType::HUMIDITY, "%", &["humidity", "humidity#"]),
    (DataType::PRESSURE, "inHg", &["baromin", "baromrelin"]),
    (DataType::STATION_PRESSURE, "inHg", &["absbaromin", "baromabsin"]),
    (DataType::WIND_DIRECTION, "°", &["winddir"]),
    (DataType::GUST_DIRECTION, "°", &["windgustdir"]),
    (DataType::WIND_SPEED, "mph", &["windspeedmph"]),
    (DataType::WIND_GUST, "mph", &["windgustmph"]),
    (DataType::RAIN_COUNTER, "in", &["dailyrainin", "drain_piezo"]),
    (DataType::RAIN_RATE, "in/h", &["rainratein", "rrain_piezo"]),
    (DataType::SOLAR_RADIATION, "W/m²", &["solarradiation"]),
    (DataType::UV_INDEX, "index", &["uv"]),
    (DataType::INDOOR_TEMPERATURE, "°F", &["tempinf", "indoortempf"]),
    (DataType::INDOOR_HUMIDITY, "%", &["humidityin", "indoorhumidity"]),
    (DataType::SOIL_TEMPERATURE, "°F", &["tf_ch#", "soiltemp#", "soiltemp#f"]),
    (DataType::SOIL_MOISTURE, "%", &["soilmoisture#", "soilhum#"]),
    (DataType::LEAF_WETNESS, "%", &["leafwetness_ch#", "leafwetness#"]),
    // Weather Underground numbers only the second sensor and those after it.
    (on(DataType::SOIL_TEMPERATURE, 1), "°F", &["soiltempf"]),
    (on(DataType::SOIL_MOISTURE, 1), "%", &["soilmoisture"]),
    (on(DataType::LEAF_WETNESS, 1), "%", &["leafwetness"]),
    (DataType::PM25, "µg/m³", &["pm25", "pm25_ch#", "pm25_co2", "AqPM2.5"]),
    (DataType::PM10, "µg/m³", &["pm10_co2", "pm10_in_aqin", "AqPM10"]),
    (DataType::PM1, "µg/m³", &["pm1_co2"]),
    (DataType::CO2, "ppm", &["co2"]),
    // Indoor sensors that may be fitted beside the ones above.
    (on(DataType::PM25, 2), "µg/m³", &["pm25_in"]),
    (on(DataType::PM25, 3), "µg/m³", &["pm25_in_aqin"]),
    (on(DataType::CO2, 2), "ppm", &["co2_in", "co2in"]),
    (on(DataType::CO2, 3), "ppm", &["co2_in_aqin"]),
    (DataType::LIGHTNING_COUNTER, "strikes", &["lightning_num", "lightning_day"]),
    (DataType::LIGHTNING_DISTANCE, "km", &["lightning", "lightning_distance"]),
    (DataType::SNOW_DEPTH, "mm", &["depth_ch#"]),
    (DataType::BATTERY_VOLTAGE, "V", &["wh80batt", "wh90batt"]),
    // WSLink.
    (DataType::TEMPERATURE, "°C", &["t1tem", "t234c#tem"]),
    (DataType::DEWPOINT, "°C", &["t1dew"]),
    (DataType::HUMIDITY, "%", &["t1hum", "t234c#hum"]),
    (DataType::PRESSURE, "hPa", &["rbar"]),
    (DataType::STATION_PRESSURE, "hPa", &["abar"]),
    (DataType::WIND_DIRECTION, "°", &["t1wdir"]),
    (DataType::WIND_SPEED, "m/s", &["t1ws"]),
    (DataType::WIND_GUST, "m/s", &["t1wgust"]),
    (DataType::RAIN_COUNTER, "mm", &["t1raindy"]),
    (DataType::RAIN_RATE, "mm/h", &["t1rainra"]),
    (DataType::SOLAR_RADIATION, "W/m²", &["t1solrad"]),
    (DataType::UV_INDEX, "index", &["t1uvi"]),
    (DataType::INDOOR_TEMPERATURE, "°C", &["intem"]),
    (DataType::INDOOR_HUMIDITY, "%", &["inhum"]),
    (DataType::PM25, "µg/m³", &["t8pm25"]),
    (DataType::PM10, "µg/m³", &["t8pm10"]),
    (DataType::CO2, "ppm", &["t10co2"]),
];

/// A user's type is taken by its own name, in its own unit. A built-in one never is: some consoles send
/// `dewpoint` or `windspeed` in whatever unit their display shows.
pub fn field(name: &str) -> Option<Field> {
    let listed = FIELDS.iter().find_map(|(data_type, unit, patterns)| {
        Field::new(patterns.iter().find_map(|pattern| match_name(pattern, *data_type, name))?, unit)
    });
    listed.or_else(|| {
        let data_type = DataType::from_name(name.as_bytes()).filter(|data_type| data_type.is_user_defined())?;
        Field::new(data_type, data_type.unit())
    })
}

/// Whether a number that would pass for weather is a console's way to say that it has none.
pub fn is_marker(data_type: DataType, given: f64) -> bool {
    let markers: &[f64] = match data_type.base() {
        DataType::TEMPERATURE | DataType::DEWPOINT | DataType::SOIL_TEMPERATURE => &[-99.0, -99.9],
        // These sensors measure from 1%.
        DataType::HUMIDITY | DataType::INDOOR_HUMIDITY => &[0.0],
        DataType::WIND_SPEED | DataType::WIND_GUST => &[255.0],
        DataType::RAIN_COUNTER | DataType::RAIN_RATE => &[99.99, 655.35, 999.0, 999.9, 6553.5, 9999.0, 65535.0],
        _ => &[],
    };
    given == -9999.0 || markers.contains(&given)
}
