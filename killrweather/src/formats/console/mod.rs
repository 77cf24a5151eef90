//! Uploads from weather consoles: Weather Underground's protocol, Ecowitt's and Ambient Weather's variants of
//! it, and WSLink. Each is a form, and a field's name tells its unit.

mod fields;
mod path;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;

pub use path::UploadPath;

use super::ReadingBatch;
use super::observation::{Field, Observation};
use crate::weather::{DataType, HOUR_MILLIS, Invalid, Stamp, StationId, Time, quoted};

/// Fields that are about the upload, and so are not counted as ignored.
const ENVELOPE: &str = "id password passkey mac dateutc action softwaretype stationtype model freq realtime rtfreq \
                        runtime interval heap lightning_time mt sensor wsid wspw datetime apiver";

/// How the `mt` of an AcuRite hub's outdoor arrays begins.
const ACURITE_ARRAYS: [&str; 3] = ["5N1", "3N1", "Atlas"];
/// WSLink's number for a soil sensor. Its fields are named like a thermometer's.
const WSLINK_SOIL_SENSOR: &str = "4";
/// No zone's clock is further than this from UTC, with an hour to spare for a clock that is wrong.
const MAX_ZONE_OFFSET_MILLIS: i64 = 15 * HOUR_MILLIS;
/// The year 2001. A console that has seen no lightning reports an earlier time, or none.
const EARLIEST_STRIKE_MILLIS: i64 = 1_000_000_000_000;

pub struct Form<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Form<'a> {
    /// The parts may be a query, a body, or parameters glued to a path.
    pub fn parse(parts: &[&'a [u8]]) -> Self {
        // A console may add a `?` to a path that already ends with one.
        let trim = |part: &&'a [u8]| part.strip_prefix(b"?").unwrap_or(part).trim_ascii();
        Self(parts.iter().map(trim).flat_map(form_urlencoded::parse).collect())
    }

    /// The first value that is not empty. Names are read in any letter case.
    pub fn get(&self, name: &str) -> Option<&str> {
        let values = self.0.iter().filter(|(given, _)| given.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim());
        values.into_iter().find(|value| !value.is_empty())
    }

    /// An AcuRite hub uploads for each of its sensors under one id, with the same field names. This is the
    /// number of the sensor, unless it is the outdoor array.
    pub fn further_sensor(&self) -> Option<&str> {
        let model = self.get("mt")?;
        self.get("sensor").filter(|_| !ACURITE_ARRAYS.iter().any(|array| model.starts_with(array)))
    }

    /// At the time of `dateutc`. Fails only if that cannot be read: a bad value costs only itself.
    pub fn readings(&self, station: &StationId, now: Time) -> Result<ReadingBatch, Invalid> {
        Ok(self.readings_at(station, self.time("dateutc", &TimeZone::UTC)?.unwrap_or(now)))
    }

    /// WSLink's `datetime` is on the console's own clock. If the station's zone is not known, a time that could be
    /// the present in some zone is taken to be the present, and any other to be UTC.
    pub fn wslink_time(&self, zone: Option<&TimeZone>, now: Time) -> Result<Time, Invalid> {
        let Some(time) = self.time("datetime", zone.unwrap_or(&TimeZone::UTC))? else { return Ok(now) };
        let is_present = match zone {
            // In the hour that the clocks repeat, the time was read as the first of the two.
            Some(zone) => {
                let clock = |time: Time| zone.to_datetime(time.timestamp());
                zone.to_offset(time.timestamp()) != zone.to_offset(now.timestamp())
                    && clock(now).duration_since(clock(time)).as_mins().abs() < 30
            }
            None => (time.millis() - now.millis()).abs() <= MAX_ZONE_OFFSET_MILLIS,
        };
        Ok(if is_present { now } else { time })
    }

    /// None for `now`, or if there is no such field.
    fn time(&self, name: &str, zone: &TimeZone) -> Result<Option<Time>, Invalid> {
        let Some(text) = self.get(name).filter(|text| !text.eq_ignore_ascii_case("now")) else { return Ok(None) };
        let instant = text.parse().ok().or_else(|| zone.to_timestamp(clock_time(text)?).ok());
        // Only the part that looks like a date is repeated, in case a key has run into it.
        let shown = || quoted(text.split(['=', '&']).next().unwrap_or_default());
        let time = instant.and_then(|instant| instant.try_into().ok());
        time.map(Some).ok_or_else(|| Invalid(format!("bad {name} {}: send now, or YYYY-MM-DD hh:mm:ss", shown())))
    }

    pub fn readings_at(&self, station: &StationId, time: Time) -> ReadingBatch {
        let mut batch = ReadingBatch::default();
        let mut observation = Observation::new(station, time.into(), &mut batch);
        for (name, text) in &self.0 {
            match (self.field(name), text.trim()) {
                (Some(field), text) => self.add(&mut observation, name, field, text),
                (None, "") => {}
                (None, _) if ENVELOPE.split(' ').any(|known| name.eq_ignore_ascii_case(known)) => {}
                (None, _) => observation.ignore(plain_name(name)),
            }
        }
        observation.finish();
        batch
    }

    fn field(&self, name: &str) -> Option<Field> {
        let field = fields::field(name)?;
        if self.wslink_status(name, "tp") != Some(WSLINK_SOIL_SENSOR) {
            return Some(field);
        }
        let is_moisture = field.data_type.base() == DataType::HUMIDITY;
        let soil = if is_moisture { DataType::SOIL_MOISTURE } else { DataType::SOIL_TEMPERATURE };
        Field::new(soil.on_channel_of(field.data_type), soil.unit())
    }

    /// WSLink names a sensor's fields alike: `t234c2tem` has its connection in `t234c2cn` and its type in `t234c2tp`.
    fn wslink_status(&self, name: &str, status: &str) -> Option<&str> {
        let sensors = [("t234c", 6), ("t10", 3), ("t1", 2), ("t8", 2)];
        let (_, length) = sensors.into_iter().find(|(start, _)| name.starts_with(start))?;
        self.get(&format!("{}{status}", name.get(..length)?))
    }

    fn add(&self, observation: &mut Observation<'_>, name: &str, field: Field, text: &str) {
        let is_strike = field.data_type == DataType::LIGHTNING_DISTANCE;
        match text.parse::<f64>().ok().filter(|number| number.is_finite()) {
            _ if self.wslink_status(name, "cn") == Some("0") => {
                observation.refuse(name, "is from a sensor that is not connected")
            }
            None if text.is_empty() && is_strike => {}
            None if text.is_empty() => observation.refuse(name, "is empty"),
            None => observation.refuse(name, "is not a number"),
            Some(number) if fields::is_marker(field.data_type, number) => {
                observation.refuse(name, &format!("is marked missing ({number})"));
            }
            // Every upload repeats the distance of the last strike. At the strike's own time, it is stored once.
            Some(number) => match self.get("lightning_time").filter(|_| is_strike).map(|time| Stamp::parse(time, None))
            {
                Some(Ok(struck)) if struck.time().millis() >= EARLIEST_STRIKE_MILLIS => {
                    observation.add_at(struck, name, field, number);
                }
                Some(_) => {}
                None => observation.add(name, field, number),
            },
        }
    }
}

/// A mangled upload can leave a key in a name, and names are shown on the station's page.
fn plain_name(name: &str) -> &str {
    let plain = name.len() < 24 && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte));
    if plain { name } else { "(an unreadable name)" }
}

/// Six numbers, padded or not, with anything between them.
fn clock_time(text: &str) -> Option<DateTime> {
    let numbers = text.split(|c: char| !c.is_ascii_digit()).filter(|part| !part.is_empty());
    let numbers = numbers.map(|part| part.parse::<i16>().ok()).collect::<Option<Vec<_>>>()?;
    let [year @ 1000..=9999, month, day, hour, minute, second] = numbers[..] else { return None };
    let small = |number: i16| i8::try_from(number).ok();
    DateTime::new(year, small(month)?, small(day)?, small(hour)?, small(minute)?, small(second)?, 0).ok()
}
