//! The tables that statements answer with, in InfluxDB's JSON.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::Serialize;
use serde_json::{Value, json};

use super::statement::{Content, NANOS_PER_MILLI, Operand};
use super::{MEASUREMENT, Select, Show, TAG, Topic};
use crate::weather::{DataType, Invalid, Point, StationId};

/// Whole numbers up to this are exact, and are written with no fraction.
const LARGEST_EXACT: f64 = (1u64 << 53) as f64;

/// How times are written: as a count of this many nanoseconds, or else as RFC 3339.
#[derive(Clone, Copy, Debug, Default)]
pub struct Epoch(Option<i128>);

impl FromStr for Epoch {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Ok(Self(match text {
            "" | "rfc3339" => None,
            "n" | "ns" => Some(1),
            "u" | "us" | "µ" => Some(1000),
            "ms" => Some(NANOS_PER_MILLI),
            "s" => Some(1000 * NANOS_PER_MILLI),
            "m" => Some(60_000 * NANOS_PER_MILLI),
            "h" => Some(3_600_000 * NANOS_PER_MILLI),
            _ => return Err(Invalid::text("unknown epoch", text, "use ns, u, ms, s, m or h")),
        }))
    }
}

#[derive(Debug, Serialize)]
pub struct Series {
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tags: Option<Value>,
    columns: Vec<String>,
    values: Vec<Value>,
}

impl Series {
    /// The most values in the answers to one request, times included.
    pub const MAX_VALUES: usize = 300_000;

    pub fn check_size(values: usize, room: usize) -> Result<(), Invalid> {
        let remedy = "use a shorter range, a longer GROUP BY time(…), fewer stations or LIMIT";
        let too_many = || Invalid(format!("too many values (over {} in one request): {remedy}", Self::MAX_VALUES));
        if values <= room { Ok(()) } else { Err(too_many()) }
    }

    /// How many values it holds.
    pub fn size(&self) -> usize {
        self.values.len() * self.columns.len()
    }

    pub fn of_station(self, station: &StationId) -> Self {
        Self { tags: Some(json!({TAG: station})), ..self }
    }
}

impl Show {
    /// `names` are those of the stations or the types, for the topics that list them. None if it has no rows.
    pub fn answer(&self, names: &[String]) -> Option<Series> {
        let each = |row: fn(&String) -> Value| names.iter().map(row).collect();
        let (name, columns, rows): (_, &[&str], Vec<Value>) = match self.topic {
            Topic::Databases => (Some("databases"), &["name"], vec![json!([MEASUREMENT])]),
            Topic::RetentionPolicies => (
                None,
                &["name", "duration", "shardGroupDuration", "replicaN", "default"],
                vec![json!(["autogen", "0s", "168h0m0s", 1, true])],
            ),
            Topic::Measurements => (Some("measurements"), &["name"], vec![json!([MEASUREMENT])]),
            Topic::FieldKeys => (Some(MEASUREMENT), &["fieldKey", "fieldType"], each(|name| json!([name, "float"]))),
            Topic::TagKeys => (Some(MEASUREMENT), &["tagKey"], vec![json!([TAG])]),
            Topic::TagValues => (Some(MEASUREMENT), &["key", "value"], each(|id| json!([TAG, id]))),
            Topic::Series => (None, &["key"], each(|id| json!([format!("{MEASUREMENT},{TAG}={id}")]))),
        };
        let values: Vec<_> = self.page.of(rows).collect();
        let columns = columns.iter().map(|column| column.to_string()).collect();
        (self.can_match && !values.is_empty()).then_some(Series { name, tags: None, columns, values })
    }
}

impl Select {
    pub(super) fn row(&self, epoch: Epoch, nanos: i128, station: &str, value_of: &impl Fn(&Operand) -> f64) -> Value {
        let cells = self.columns.iter().map(|column| match &column.content {
            Content::Value(expression) => number(expression.evaluate(value_of)),
            _ => station.into(),
        });
        std::iter::once(self.time(epoch, nanos)).chain(cells).collect()
    }

    fn time(&self, Epoch(unit): Epoch, nanos: i128) -> Value {
        if let Some(unit) = unit {
            return i64::try_from(nanos / unit).map_or_else(|_| ((nanos / unit) as f64).into(), Value::from);
        }
        let Ok(instant) = jiff::Timestamp::from_nanosecond(nanos) else { return Value::Null };
        match self.zone.to_offset(instant) {
            offset if offset.is_zero() || offset.seconds() % 60 != 0 => instant.to_string().into(),
            offset => instant.display_with_offset(offset).to_string().into(),
        }
    }

    pub(super) fn series_of(&self, rows: impl Iterator<Item = Value>, room: usize) -> Result<Option<Series>, Invalid> {
        let columns = self.column_names();
        let values = rows.take(room / columns.len() + 1).collect();
        let series = Series { name: Some(MEASUREMENT), tags: None, columns, values };
        Series::check_size(series.size(), room)?;
        Ok((!series.values.is_empty()).then_some(series))
    }
}

/// NaN and the infinities become null.
fn number(value: f64) -> Value {
    if value.fract() == 0.0 && value.abs() <= LARGEST_EXACT { (value as i64).into() } else { value.into() }
}

/// The readings of one series, for a statement with no functions. A row is one station at one time.
#[derive(Default)]
pub struct RawRows(BTreeMap<(i64, StationId, DataType), f64>);

impl RawRows {
    /// Of several values for one instant, the one that arrived last is kept, as InfluxDB would have.
    pub fn add(&mut self, station: &StationId, data_type: DataType, points: &[Point]) {
        self.0.extend(points.iter().map(|point| ((point.millis(), station.clone(), data_type), point.value)));
    }

    /// How many values it holds.
    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// None if it has no rows. `room` is the most values that it may have.
    pub fn finish(self, select: &Select, epoch: Epoch, room: usize) -> Result<Option<Series>, Invalid> {
        let mut keys: Vec<_> = self.0.keys().map(|(time, station, _)| (*time, station)).collect();
        keys.dedup();
        if select.descending {
            keys.reverse();
        }
        let row = |(time, station): (i64, &StationId)| {
            let value = |data_type| self.0.get(&(time, station.clone(), data_type)).copied();
            let value_of = |operand: &Operand| operand.data_type.and_then(value).unwrap_or(f64::NAN);
            select.row(epoch, i128::from(time) * NANOS_PER_MILLI, station.as_str(), &value_of)
        };
        select.series_of(select.rows.of(keys).map(row), room)
    }
}
