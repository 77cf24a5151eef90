//! Writes a summary's buckets as JSON or CSV, with the fields and in the units that were asked for.
//!
//! By hand, since `fields` picks the keys and a year of days is the most common query.

use jiff::fmt::temporal::DateTimePrinter;
use jiff::tz::TimeZone;

use super::params::Params;
use crate::weather::{Bucket, DataType, Invalid, Kind, Time, Unit, offset_at};

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Start,
    End,
    Count,
    Mean,
    Min,
    MinAt,
    Max,
    MaxAt,
    Stddev,
    Sum,
}

/// In the order that they are written.
const FIELDS: [(&str, Field); 10] = [
    ("start", Field::Start),
    ("end", Field::End),
    ("count", Field::Count),
    ("mean", Field::Mean),
    ("min", Field::Min),
    ("minAt", Field::MinAt),
    ("max", Field::Max),
    ("maxAt", Field::MaxAt),
    ("stddev", Field::Stddev),
    ("sum", Field::Sum),
];

fn read_field(text: &str) -> Result<Field, Invalid> {
    let found = FIELDS.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    let remedy = || format!("use {}", FIELDS.map(|(name, _)| name).join(", "));
    found.map(|(_, field)| field).ok_or_else(|| Invalid::text("unknown field", text, &remedy()))
}

enum Value {
    Time(i64),
    Count(u64),
    Number(f64),
}

pub struct BucketWriter {
    /// `start` is always the first.
    fields: Vec<(&'static str, Field)>,
    pub unit: Unit,
    kind: Kind,
}

impl BucketWriter {
    /// Reads `fields` and `units`.
    pub fn new(params: &Params<'_>, data_type: DataType) -> Result<Self, Invalid> {
        Self::with_other_fields(params, data_type, &[])
    }

    /// For a caller that writes the fields `others` itself, and so lets `fields` name them.
    pub fn with_other_fields(params: &Params<'_>, data_type: DataType, others: &[&str]) -> Result<Self, Invalid> {
        let is_other = |text: &str| others.iter().any(|other| other.eq_ignore_ascii_case(text.trim()));
        let wanted: Vec<_> =
            params.list("fields", |text| if is_other(text) { Ok(Field::Start) } else { read_field(text) })?;
        let is_wanted = |field: &Field| *field == Field::Start || wanted.is_empty() || wanted.contains(field);
        let fields = FIELDS.into_iter().filter(|(_, field)| is_wanted(field)).collect();
        Ok(Self { fields, unit: Unit::of(data_type, params.units()?), kind: data_type.kind() })
    }

    pub fn needs_spread(&self) -> bool {
        use Field::*;
        self.fields.iter().any(|(_, field)| matches!(field, Min | MinAt | Max | MaxAt | Stddev))
    }

    /// Writes an array.
    pub fn json(&self, out: &mut Vec<u8>, buckets: &[Bucket], zone: &TimeZone) {
        out.reserve(buckets.len() * 32 * self.fields.len());
        out.push(b'[');
        for bucket in buckets {
            out.push(b'{');
            self.json_members(out, bucket, zone);
            out.extend_from_slice(b"},");
        }
        out.pop_if(|last| *last == b',');
        out.push(b']');
    }

    /// Writes one object without its braces, so that more members may follow.
    pub fn json_members(&self, out: &mut Vec<u8>, bucket: &Bucket, zone: &TimeZone) {
        for &(name, field) in &self.fields {
            out.push(b'"');
            out.extend_from_slice(name.as_bytes());
            out.extend_from_slice(b"\":");
            match self.value(field, bucket) {
                Some(time @ Value::Time(_)) => {
                    out.push(b'"');
                    time.write(out, zone);
                    out.push(b'"');
                }
                Some(number) => number.write(out, zone),
                None => out.extend_from_slice(b"null"),
            }
            out.push(b',');
        }
        out.pop();
    }

    /// Writes a header and a line for each bucket.
    pub fn csv(&self, out: &mut Vec<u8>, buckets: &[Bucket], zone: &TimeZone) {
        out.extend(self.csv_header().bytes());
        for bucket in buckets {
            out.push(b'\n');
            self.csv_cells(out, bucket, zone);
        }
        out.push(b'\n');
    }

    pub fn csv_header(&self) -> String {
        self.fields.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(",")
    }

    /// Writes one line without its end, so that more cells may follow.
    pub fn csv_cells(&self, out: &mut Vec<u8>, bucket: &Bucket, zone: &TimeZone) {
        for &(_, field) in &self.fields {
            out.extend((field != Field::Start).then_some(b','));
            self.value(field, bucket).inspect(|value| value.write(out, zone));
        }
    }

    fn value(&self, field: Field, bucket: &Bucket) -> Option<Value> {
        let (unit, spread) = (self.unit, bucket.spread.as_ref());
        let number = match field {
            Field::Start => return Some(Value::Time(bucket.start)),
            Field::End => return Some(Value::Time(bucket.end)),
            Field::Count => return Some(Value::Count(bucket.count)),
            Field::MinAt => return Some(Value::Time(spread?.low.at)),
            Field::MaxAt => return Some(Value::Time(spread?.high.at)),
            Field::Mean => unit.value(bucket.mean?),
            Field::Min => unit.value(spread?.low.value),
            Field::Max => unit.value(spread?.high.value),
            Field::Stddev => unit.total(spread?.stddev?, 0),
            // A counter's sum is a difference.
            Field::Sum => unit.total(bucket.sum?, if self.kind == Kind::Counter { 0 } else { bucket.count }),
        };
        number.is_finite().then_some(Value::Number(number))
    }
}

impl Value {
    fn write(&self, out: &mut Vec<u8>, zone: &TimeZone) {
        match *self {
            Self::Time(millis) => write_local_time(out, millis, zone),
            Self::Count(count) => out.extend_from_slice(itoa::Buffer::new().format(count).as_bytes()),
            Self::Number(number) => out.extend_from_slice(zmij::Buffer::new().format_finite(number).as_bytes()),
        }
    }
}

/// RFC 3339 with the local offset, so that a local day reads as its own date.
///
/// The first and last buckets there are end with the years that can be stored. A time is in UTC if its local
/// date lies before those years, or if its offset has odd seconds, as those before standard time do.
pub fn write_local_time(out: &mut Vec<u8>, millis: i64, zone: &TimeZone) {
    const PRINTER: DateTimePrinter = DateTimePrinter::new();
    let millis = millis.clamp(Time::MIN.millis(), Time::MAX.millis() + 1);
    let instant = jiff::Timestamp::from_millisecond(millis).unwrap_or(Time::MAX.timestamp());
    let offset = offset_at(zone, millis);
    let seconds = i64::from(offset.seconds());
    let _ = if seconds != 0 && seconds % 60 == 0 && millis + seconds * 1000 >= Time::MIN.millis() {
        PRINTER.print_timestamp_with_offset(&instant, offset, out)
    } else {
        PRINTER.print_timestamp(&instant, out)
    };
}

/// As [`write_local_time`] writes it.
pub fn local_time(millis: i64, zone: &TimeZone) -> String {
    let mut text = Vec::new();
    write_local_time(&mut text, millis, zone);
    String::from_utf8_lossy(&text).into_owned()
}
