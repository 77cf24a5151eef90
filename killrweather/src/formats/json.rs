//! Readings as JSON: the classic route's single reading, and the rows of `/v1/readings`.

use std::borrow::Cow;
use std::fmt;

use foldhash::HashSet;
use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::ReadingBatch;
use crate::weather::{
    DataType, Invalid, MAX_SERIES_PER_STATION, Precision, Protocol, Reading, Stamp, StationId, Time, Unit, UnitSystem,
    excerpt, quoted,
};

/// The most rejected rows that are listed. All are counted.
pub const MAX_LISTED_REJECTIONS: usize = 1000;
/// A station, a time, and every series that a station may have.
const MAX_ROW_FIELDS: usize = 2 + MAX_SERIES_PER_STATION;
const MAX_CAUSE_CHARS: usize = 200;

const CLASSIC_EXAMPLE: &str = r#"send {"eventTime": 1579106781, "dataType": "temperature", "value": 10.3}"#;
const ROW_EXAMPLE: &str =
    r#"send a JSON array, or JSON Lines, of {"station": "62", "time": "2020-01-15T16:46:21Z", "temperature": 10.3}"#;

/// Reads `{"eventTime": …, "dataType": …, "value": …}`. Other fields are ignored, as the Pekko sample does.
pub fn classic(body: &[u8], precision: Option<Precision>) -> Result<Reading, Invalid> {
    let Object(fields) =
        serde_json::from_slice(without_bom(body)).map_err(|error| malformed(&error, CLASSIC_EXAMPLE))?;
    let field = |name| required(&fields, name, CLASSIC_EXAMPLE);
    let (time, data_type, value) = (field("eventTime")?, field("dataType")?, field("value")?);
    let data_type = text(data_type).unwrap_or(data_type.get().into()).parse()?;
    Ok(Reading { data_type, stamp: stamp(time, precision)?, value: number("value", value)? })
}

#[derive(Debug, PartialEq, Serialize, utoipa::ToSchema)]
pub struct Rejection {
    /// The row's place in the body, from 0.
    pub index: usize,
    pub error: String,
}

/// How to read rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub precision: Option<Precision>,
    /// What the values are in.
    pub units: UnitSystem,
    /// The time of rows that have none. Without it they are rejected.
    pub now: Option<Time>,
    /// Rows before this are rejected.
    pub oldest: Option<Time>,
}

/// The rows of a body. A row is taken whole or rejected whole.
#[derive(Debug, Default)]
pub struct Rows {
    pub batch: ReadingBatch,
    pub rejected: Vec<Rejection>,
    options: Options,
    /// The series that rows with no time have written to.
    stamped: HashSet<(StationId, DataType)>,
    /// The station of rows that name none.
    key: Option<Result<StationId, Invalid>>,
    seen: usize,
}

/// Reads an array, or values one after another. Fails if nothing in the body is JSON.
pub fn rows(body: &[u8], options: Options) -> Result<Rows, Invalid> {
    read_rows(body, Rows { options, ..Rows::default() })
}

/// Reads a broker's message in either form. Its key is the station, unless a row names its own.
pub fn message(key: Option<&[u8]>, value: &[u8], now: Option<Time>) -> Result<(Protocol, Rows), Invalid> {
    let keyless = || Invalid("the message has no key: give it the station's id as its key".into());
    let station = key.ok_or_else(keyless).and_then(|key| String::from_utf8_lossy(key).parse());
    let is_classic = |Object(fields)| fields.iter().any(|(name, _)| matches!(&**name, "eventTime" | "dataType"));
    if serde_json::from_slice(without_bom(value)).is_ok_and(is_classic) {
        let mut rows = Rows::default();
        rows.batch.readings_of(&station?).push(classic(value, None)?);
        return Ok((Protocol::KafkaClassic, rows));
    }
    let options = Options { now, ..Options::default() };
    Ok((Protocol::Kafka, read_rows(value, Rows { options, key: Some(station), ..Rows::default() })?))
}

fn read_rows(body: &[u8], mut rows: Rows) -> Result<Rows, Invalid> {
    let mut rest = without_bom(body).trim_ascii();
    if rest.is_empty() {
        return Err(Invalid(format!("the body is empty: {ROW_EXAMPLE}")));
    }
    if rest.starts_with(b"[") {
        let mut parser = serde_json::Deserializer::from_slice(rest);
        parser
            .deserialize_seq(&mut rows)
            .and_then(|()| parser.end())
            .map_err(|error| malformed(&error, ROW_EXAMPLE))?;
        return Ok(rows);
    }
    let (mut any_json, mut by_line) = (false, false);
    while !rest.is_empty() {
        // A value may span lines until one is broken. After that it may not, which keeps the work linear.
        let line = &rest[..memchr::memchr(b'\n', rest).unwrap_or(rest.len())];
        let mut values = serde_json::Deserializer::from_slice(if by_line { line } else { rest }).into_iter();
        let (mut read, mut broken) = (0, None);
        while let Some(value) = values.next() {
            match value {
                Ok(value) => rows.take(value),
                Err(error) => broken = Some(error),
            }
            (any_json, read) = (any_json || broken.is_none(), values.byte_offset());
        }
        rest = rest[read..].trim_ascii_start();
        if let Some(error) = broken {
            rows.reject(None, malformed(&error, ROW_EXAMPLE));
            (rest, by_line) = (rest[memchr::memchr(b'\n', rest).unwrap_or(rest.len())..].trim_ascii_start(), true);
        } else if read == 0 {
            break;
        }
    }
    match rows.rejected.first() {
        Some(first) if !any_json => Err(Invalid(first.error.clone())),
        _ => Ok(rows),
    }
}

impl Rows {
    fn take(&mut self, row: &RawValue) {
        let station = |fields: &Fields<'_>| {
            if let Some(key) = self.key.as_ref().filter(|_| !has(fields, "station")) {
                return key.clone();
            }
            let id = required(fields, "station", ROW_EXAMPLE)?;
            let whole_number = id.get().parse::<i64>().is_ok_and(|number| number >= 0).then(|| id.get().into());
            let not_text = || Invalid::text("bad station id", id.get(), "write it in quotes");
            text(id).or(whole_number).ok_or_else(not_text)?.parse::<StationId>()
        };
        let parsed = serde_json::from_str(row.get()).map_err(|error| malformed(&error, ROW_EXAMPLE));
        match parsed.and_then(|Object(fields)| Ok((station(&fields)?, fields))) {
            Ok((station, fields)) => match self.readings(&station, &fields) {
                Ok(readings) if readings.is_empty() => self.seen += 1,
                Ok(readings) => {
                    self.batch.readings_of(&station).extend(readings);
                    self.seen += 1;
                }
                Err(error) => self.reject(Some(&station), error),
            },
            Err(error) => self.reject(None, error),
        }
    }

    fn readings(&mut self, station: &StationId, fields: &Fields<'_>) -> Result<Vec<Reading>, Invalid> {
        let Options { precision, units, now, oldest } = self.options;
        let arrival = now.filter(|_| !has(fields, "time"));
        let stamp = match arrival {
            Some(now) => now.into(),
            None => stamp(required(fields, "time", ROW_EXAMPLE)?, precision)?,
        };
        if let Some(oldest) = oldest.filter(|oldest| stamp.time() < *oldest) {
            return Err(stamp.time().too_old(oldest));
        }
        let mut readings: Vec<Reading> = Vec::with_capacity(fields.len());
        for (name, value) in
            fields.iter().filter(|(name, value)| !matches!(&**name, "station" | "time") && !is_null(value))
        {
            let data_type: DataType = name.parse().map_err(|unknown| misnamed_time(name).unwrap_or(unknown))?;
            if readings.iter().any(|earlier| earlier.data_type == data_type) {
                return Err(Invalid(format!("{data_type} is given twice: give it once in a row")));
            }
            let mut value = number_or_text(name, value)?;
            if units != UnitSystem::METRIC {
                value =
                    Some(Unit::of(data_type, units)).filter(|it| it.converts()).map_or(value, |it| it.stored(value));
            }
            readings.push(Reading { data_type, stamp, value });
        }
        if arrival.is_some() {
            // Two such rows would get one time, and the second would replace the first.
            let series = || readings.iter().map(|reading| (station.clone(), reading.data_type));
            if let Some((_, data_type)) = series().find(|series| self.stamped.contains(series)) {
                return Err(Invalid(format!(
                    "an earlier row with no time has {data_type} too: give each row its time"
                )));
            }
            self.stamped.extend(series());
        }
        Ok(readings)
    }

    fn reject(&mut self, station: Option<&StationId>, Invalid(error): Invalid) {
        self.batch.refuse(station, &error);
        if self.rejected.len() < MAX_LISTED_REJECTIONS {
            self.rejected.push(Rejection { index: self.seen, error });
        }
        self.seen += 1;
    }
}

impl<'de> Visitor<'de> for &mut Rows {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<(), A::Error> {
        while let Some(row) = array.next_element()? {
            self.take(row);
        }
        Ok(())
    }
}

type Fields<'a> = Vec<(Cow<'a, str>, &'a RawValue)>;

/// An object whose values are left unread, so that each can get an error of its own.
struct Object<'a>(Fields<'a>);

/// Borrowed, unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::with_capacity(8)))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Text(name), value)) = map.next_entry()? {
            if self.0.len() == MAX_ROW_FIELDS {
                return Err(serde::de::Error::custom(format!("more than {MAX_ROW_FIELDS} fields")));
            }
            self.0.push((name, value));
        }
        Ok(self)
    }
}

pub fn without_bom(body: &[u8]) -> &[u8] {
    body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)
}

pub fn malformed(error: &serde_json::Error, remedy: &str) -> Invalid {
    Invalid(format!("malformed JSON ({}): {remedy}", excerpt(&error.to_string(), MAX_CAUSE_CHARS)))
}

fn required<'a>(fields: &Fields<'a>, name: &str, remedy: &str) -> Result<&'a RawValue, Invalid> {
    let mut found = fields.iter().filter(|(given, value)| given == name && !is_null(value));
    match (found.next(), found.next()) {
        (Some((_, value)), None) => Ok(value),
        (None, _) => Err(Invalid(format!("missing field {name}: {remedy}"))),
        _ => Err(Invalid(format!("{name} is given twice: give it once"))),
    }
}

fn has(fields: &Fields<'_>, name: &str) -> bool {
    fields.iter().any(|(given, value)| given == name && !is_null(value))
}

fn is_null(value: &RawValue) -> bool {
    value.get() == "null"
}

fn text(value: &RawValue) -> Option<Cow<'_, str>> {
    value.get().starts_with('"').then(|| serde_json::from_str(value.get()).ok().map(|Text(text)| text))?
}

fn number(name: &str, value: &RawValue) -> Result<f64, Invalid> {
    let number = value.get().parse::<f64>().ok().filter(|number| number.is_finite());
    number.ok_or_else(|| Invalid(format!("{name} must be a finite number without quotes, not {}", quoted(value.get()))))
}

/// Loggers and templates often put their numbers in quotes.
fn number_or_text(name: &str, value: &RawValue) -> Result<f64, Invalid> {
    let written = text(value).unwrap_or(value.get().into());
    let number = written.trim_ascii().parse::<f64>().ok().filter(|number| number.is_finite());
    number.ok_or_else(|| Invalid(format!("{name} must be a finite number, or null, not {}", quoted(&written))))
}

fn misnamed_time(field: &str) -> Option<Invalid> {
    let is_a_time =
        ["timestamp", "datetime", "date", "ts", "eventtime"].iter().any(|it| it.eq_ignore_ascii_case(field));
    is_a_time.then(|| Invalid::text("unknown type", field, r#"give a row's time as "time""#))
}

fn stamp(value: &RawValue, precision: Option<Precision>) -> Result<Stamp, Invalid> {
    Stamp::parse(&text(value).unwrap_or(value.get().into()), precision)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const ROW: &str = r#"{"station":62,"time":0,"Wind_Speed":2.5,"humidity":null}"#;

    fn outcome(body: &str) -> (usize, Vec<usize>) {
        let rows = rows(body.as_bytes(), Options::default()).unwrap();
        (rows.batch.count(), rows.rejected.iter().map(|rejection| rejection.index).collect())
    }

    #[test]
    fn arrays_and_lines_read_alike() {
        for body in [format!("[{ROW}]"), format!("\u{feff}{ROW}\r\n\r\n"), ROW.replace(',', ",\n")] {
            assert_eq!(
                rows(body.as_bytes(), Options::default()).unwrap().batch.lines(),
                ["62 windspeed 1970-01-01T00:00:00Z 2.5"]
            );
        }
    }

    #[test]
    fn a_bad_row_costs_only_itself() {
        assert_eq!(outcome(&format!("{ROW}\n{{\"station\":\n{ROW}\nnonsense\n{ROW} {ROW}\n")), (4, vec![1, 3]));
        assert_eq!(
            outcome(&format!(r#"[7,{ROW},{{"station":"a","time":0,"humidity":1,"snow":2}},{ROW}]"#)),
            (2, vec![0, 2])
        );
        assert_eq!(outcome("[]"), (0, vec![]));
        assert_eq!(outcome(&["false", "1.0", "-1"].map(|id| ROW.replace("62", id)).concat()), (0, vec![0, 1, 2]));
    }

    #[test]
    fn rows_may_lack_a_time_and_have_text_in_other_units() {
        let body = r#"{"station":"a","temperature":" 68 ","humidity":"50.123456"} {"station":"a","time":null,"co2":400}
            {"station":"a","temperature":70} {"station":"b","temperature":"NaN"} {"station":"b","temperature":""}"#;
        let options = Options { units: UnitSystem::US, now: Some(Time::clamped(0)), ..Options::default() };
        let read = rows(body.as_bytes(), options).unwrap();
        assert_eq!(read.rejected.iter().map(|rejection| rejection.index).collect::<Vec<_>>(), [2, 3, 4]);
        assert!(read.rejected[0].error.contains("give each row its time"));
        let lines = read.batch.lines().join(", ").replace("1970-01-01T00:00:00Z ", "");
        assert_eq!(lines, "a temperature 20, a humidity 50.123456, a co2 400");
        assert_eq!(outcome(r#"{"station":"a","temperature":1}"#), (0, vec![0]));
    }

    #[test]
    fn errors_name_their_cause() {
        for (body, cause) in [
            ("", "malformed JSON"),
            (r#"[1,"temperature",2]"#, "expected an object"),
            (r#"{"eventTime":1,"value":2}"#, "missing field dataType"),
            (r#"{"eventTime":1,"dataType":"snow","value":2}"#, "use one of temperature, dewpoint"),
            (r#"{"eventTime":1,"dataType":"humidity","value":"2"}"#, "value must be a finite number"),
            (r#"{"eventTime":1,"dataType":"humidity","value":1e999}"#, "value must be a finite number"),
            (r#"{"eventTime":1579106781000000,"dataType":"humidity","value":2}"#, "out of range"),
            (r#"{"eventTime":"noon","dataType":"humidity","value":2}"#, "bad time \"noon\""),
        ] {
            let error = classic(body.as_bytes(), None).unwrap_err().0;
            assert!(error.contains(cause), "{body}: {error}");
        }
        let options = Options { now: Some(Time::MIN), ..Options::default() };
        let misnamed = rows(br#"{"station":"a","timestamp":1,"humidity":2}"#, options).unwrap().rejected;
        assert!(misnamed[0].error.contains(r#"time as "time""#), "{misnamed:?}");
        assert!(rows(b"{\"station\"", Options::default()).unwrap_err().0.contains("malformed JSON"));
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn good_lines_survive_any_line_between_them(junk in r#"[{}\[\]",:a1 \\]{0,20}"#) {
            let (stored, _) = outcome(&format!("{ROW}\n{junk}\n{ROW}\n{ROW}"));
            prop_assert_eq!(stored, 3);
        }

        #[test]
        fn values_keep_their_bits(value in prop::num::f64::ANY.prop_filter("finite", |value| value.is_finite())) {
            let body = serde_json::json!({"eventTime": 1, "dataType": "pressure", "value": value}).to_string();
            prop_assert_eq!(classic(body.as_bytes(), None).unwrap().value.to_bits(), value.to_bits());
        }
    }
}
