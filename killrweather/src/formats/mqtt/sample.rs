//! The fields of one JSON message, held until it is known which station they are for, if any.

use jiff::civil::DateTime;
use serde_json::Value;

use crate::formats::ReadingBatch;
use crate::formats::observation::{Field, Observation};
use crate::weather::{DataType, Invalid, Stamp, StationId, Time, quoted};

/// A clock that shows an earlier year has not been set.
const FIRST_YEAR: i16 = 2000;

#[derive(Clone, Copy)]
pub enum When {
    Exact(Stamp),
    /// By a clock in an unnamed zone.
    Local(DateTime),
    Unknown,
}

impl When {
    pub fn read(time: Option<&Value>) -> Result<Self, Invalid> {
        // When it replays a file, rtl_433 gives `@` and the seconds since the start.
        let Some(time) = time.and_then(text).filter(|time| !time.starts_with('@')) else { return Ok(Self::Unknown) };
        let (when, year) = match (Stamp::parse(&time, None), time.parse::<DateTime>()) {
            (Ok(stamp), _) => (Self::Exact(stamp), jiff::tz::Offset::UTC.to_datetime(stamp.time().timestamp()).year()),
            (_, Ok(local)) => (Self::Local(local), local.year()),
            (Err(error), _) => return Err(error),
        };
        Ok(if year < FIRST_YEAR { Self::Unknown } else { when })
    }

    pub fn stamp(self, arrival: Time) -> Stamp {
        if let Self::Exact(stamp) = self { stamp } else { arrival.into() }
    }
}

pub struct Sample {
    when: When,
    given: Vec<(String, Field, f64)>,
    refused: Vec<(String, &'static str)>,
    ignored: Vec<String>,
}

impl Sample {
    pub fn at(time: Option<&Value>) -> Result<Self, Invalid> {
        Ok(Self { when: When::read(time)?, given: Vec::new(), refused: Vec::new(), ignored: Vec::new() })
    }

    pub fn has(&self, data_type: DataType) -> bool {
        self.given.iter().any(|(_, field, _)| field.data_type == data_type)
    }

    /// Takes the field `name`, whose unit has this `symbol`. Null is no value.
    pub fn add(&mut self, name: &str, value: &Value, data_type: DataType, symbol: &str) {
        match (Field::new(data_type, symbol), number(value)) {
            _ if value.is_null() => {}
            (None, _) => self.refused.push((quoted(name), "has no unit that is known")),
            (_, None) => self.refused.push((quoted(name), "is not a number")),
            (Some(field), Some(given)) => self.given.push((quoted(name), field, given)),
        }
    }

    pub fn ignore(&mut self, name: &str) {
        self.ignored.push(name.to_owned());
    }

    /// Those that are possible, in their types' units.
    pub fn values(&self) -> Vec<(DataType, f64)> {
        self.given.iter().filter_map(|(_, field, given)| Some((field.data_type, field.value(*given).ok()?))).collect()
    }

    /// Returns its time if that has no zone.
    pub fn write(self, station: &StationId, arrival: Time, batch: &mut ReadingBatch) -> Option<DateTime> {
        let mut observation = Observation::new(station, self.when.stamp(arrival), batch);
        self.given.iter().for_each(|(name, field, given)| observation.add(name, *field, *given));
        self.refused.iter().for_each(|(name, cause)| observation.refuse(name, cause));
        self.ignored.iter().for_each(|name| observation.ignore(name));
        observation.finish();
        if let When::Local(time) = self.when { Some(time) } else { None }
    }
}

/// A finite number, which may be written as text.
pub fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()).filter(|number| number.is_finite())
}

/// A string or a number.
pub fn text(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned).or_else(|| value.as_number().map(ToString::to_string))
}
