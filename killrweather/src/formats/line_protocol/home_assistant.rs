//! The lines that Home Assistant's InfluxDB integration writes: one for each change of an entity, with its state
//! in `value`, its attributes as fields, and the units that its owner chose to see.

use super::super::observation::{Field, Observation};
use super::ForeignLine;
use crate::weather::{DataType, Kind, quoted};

/// A weather entity's attributes, each with the field that names its unit, if that varies.
const WEATHER: [(&str, DataType, Option<&str>); 8] = [
    ("temperature", DataType::TEMPERATURE, Some("temperature_unit_str")),
    ("dew_point", DataType::DEWPOINT, Some("temperature_unit_str")),
    ("humidity", DataType::HUMIDITY, None),
    ("pressure", DataType::PRESSURE, Some("pressure_unit_str")),
    ("wind_speed", DataType::WIND_SPEED, Some("wind_speed_unit_str")),
    ("wind_gust_speed", DataType::WIND_GUST, Some("wind_speed_unit_str")),
    ("wind_bearing", DataType::WIND_DIRECTION, None),
    ("uv_index", DataType::UV_INDEX, None),
];

/// Its symbols that differ from ours. The first begins with a Greek mu, and ours with a micro sign.
const SYMBOLS: [(&str, &str); 4] = [("\u{3bc}g/m³", "µg/m³"), ("lx", "lux"), ("UV index", "index"), ("cbar", "kPa")];
/// Ours that it writes no unit for.
const COUNTS: [&str; 3] = ["index", "strikes", "oktas"];

pub fn read(line: &ForeignLine<'_>, observation: &mut Observation<'_>) {
    match line.domain {
        None | Some("weather") => read_weather(line, observation),
        // A thermostat's `temperature` is its target, so other entities' attributes are not readings.
        Some(domain) => read_sensor(line, &format!("{domain}.{}", line.entity.unwrap_or_default()), observation),
    }
}

fn read_weather(line: &ForeignLine<'_>, observation: &mut Observation<'_>) {
    for &(name, value) in &line.numbers {
        match WEATHER.into_iter().find(|(known, ..)| *known == name) {
            Some((_, data_type, unit_field)) => {
                let symbol = unit_field.map_or(Some(data_type.unit()), |unit_field| line.text(unit_field));
                add(observation, name, data_type, symbol, value);
            }
            None => observation.ignore(name),
        }
    }
}

/// A sensor's class does not say whether it is outdoors or in the fridge, so its owner must name its type.
fn read_sensor(line: &ForeignLine<'_>, entity: &str, observation: &mut Observation<'_>) {
    let value = line.numbers.iter().find(|(name, _)| *name == "value").map(|(_, value)| *value);
    let Some((data_type, value)) = DataType::from_name(line.measurement.as_bytes()).zip(value) else {
        return observation.ignore(&format!("{entity} (its override_measurement must be a type)"));
    };
    if data_type.kind() == Kind::Amount && line.text("state_class_str").is_some_and(|it| it.starts_with("total")) {
        return observation.refuse(entity, "is a running total: make it a counter, such as raincounter");
    }
    let implied = Some(data_type.unit()).filter(|unit| COUNTS.contains(unit));
    add(observation, entity, data_type, line.text("unit_of_measurement_str").or(implied), value);
}

fn add(observation: &mut Observation<'_>, name: &str, data_type: DataType, symbol: Option<&str>, value: f64) {
    let Some(symbol) = symbol else {
        return observation.refuse(name, "has no unit: take its unit out of ignore_attributes and tags_attributes");
    };
    let ours = SYMBOLS.into_iter().find(|(theirs, _)| *theirs == symbol).map(|(_, ours)| ours);
    match Field::new(data_type, symbol).or_else(|| Field::new(data_type, ours?)) {
        Some(field) => observation.add(name, field, value),
        None => {
            let remedy = format!("set the entity's unit to {}", data_type.unit());
            observation.refuse(name, &format!("is in {}, which is not read for {data_type}: {remedy}", quoted(symbol)));
        }
    }
}
