//! JSON and JSON Lines, rewritten as CSV for the reader.
//!
//! The records are the lines, or else the longest list of objects in the document, or else an object of equally long
//! lists, one for each column. Nested objects become columns such as `wind speed`.

use std::io::{Read, Write};

use foldhash::HashMap;
use serde_json::{Map, Value};

use super::catalog::{Role, Source};
use super::layout::MAX_COLUMNS;
use super::lines::{Lines, decoded};
use super::words::bare_key;
use super::writer::RowWriter;
use super::{Error, Input};

/// A document is held in memory, where it takes several times this. JSON Lines have no limit.
const MAX_DOCUMENT_BYTES: u64 = 128 << 20;
/// How many lines tell JSON Lines from a document.
const SNIFFED_LINES: usize = 20;
/// Fields that only hold other fields, and say nothing of what those are.
const WRAPPERS: &[&str] = &[
    "attributes",
    "data",
    "details",
    "fields",
    "imperial",
    "instant",
    "main",
    "measurements",
    "metric",
    "metric_si",
    "observation",
    "payload",
    "properties",
    "readings",
    "tags",
    "uk_hybrid",
    "values",
];
/// The fields beside a list of records that hold for all of them, with their names as a title has them.
const TITLE_FIELDS: [(&str, &str); 5] = [
    ("utc_offset_seconds", "utc_offset_seconds"),
    ("timezone", "timezone"),
    ("station", "station id"),
    ("station_id", "station id"),
    ("stationId", "station id"),
];

type Record = Vec<(String, String)>;

/// Whether a file that begins so is JSON, and not text with a title such as `[Station]`.
pub fn is_json(start: &[u8]) -> bool {
    // This passes over a byte-order mark, and the zeros of UTF-16.
    let mut marks = start.iter().filter(|byte| byte.is_ascii_graphic());
    matches!((marks.next(), marks.next()), (Some(b'{'), Some(b'"' | b'}')) | (Some(b'['), Some(b'{' | b'[' | b']')))
}

/// Python writes `NaN` and `Infinity`, which JSON lacks. As strings, they are a missing value and a bad one.
fn parse(text: &[u8]) -> serde_json::Result<Value> {
    serde_json::from_slice(text).or_else(|_| {
        let (mut mended, mut rest, mut in_string) = (Vec::new(), text, false);
        while let Some(first) = rest.first() {
            let word = ["NaN", "Infinity", "-Infinity"]
                .into_iter()
                .find(|word| !in_string && rest.starts_with(word.as_bytes()));
            let length = word.map_or(if *first == b'\\' { 2 } else { 1 }, str::len).min(rest.len());
            let quote: &[u8] = if word.is_some() { b"\"" } else { b"" };
            mended.extend([quote, &rest[..length], quote].into_iter().flatten());
            in_string ^= *first == b'"';
            rest = &rest[length..];
        }
        serde_json::from_slice(&mended)
    })
}

/// What came of rewriting.
pub struct Rewritten {
    pub lines_before_records: u64,
    /// The names of the document's other lists of records.
    pub passed_over: Vec<String>,
}

pub fn rewrite(input: &mut impl Input, output: impl Write) -> Result<Rewritten, Error> {
    let (rows, mut first_lines) = (RowWriter::new(output), Vec::new());
    each_line(input, |_, line| {
        first_lines.push(line.is_ok());
        Ok(first_lines.len() < SNIFFED_LINES)
    })?;
    // A list with a record on each line has only one that is an object by itself: the last, which has no comma.
    let sound = first_lines.iter().filter(|is_sound| **is_sound).count();
    if sound > 1 && sound * 2 > first_lines.len() {
        return rewrite_lines(input, rows);
    }
    let mut bytes = Vec::new();
    decoded(input.open()?)?.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
        let megabytes = MAX_DOCUMENT_BYTES >> 20;
        return Err(Error::NoTable(format!("a JSON document may have {megabytes} MiB: write it as JSON Lines")));
    }
    let document = parse(&bytes).map_err(|error| Error::NoTable(format!("it is not valid JSON: {error}")))?;
    drop(bytes);
    rewrite_document(&document, rows)
}

fn rewrite_lines(input: &mut impl Input, mut rows: RowWriter<impl Write>) -> Result<Rewritten, Error> {
    let mut columns = Columns::default();
    each_line(input, |_, line| line.map_or(Ok(()), |record| columns.add(&record)).map(|()| true))?;
    rows.row(&columns.names)?;
    each_line(input, |number, line| {
        while rows.lines < number {
            rows.row([""])?;
        }
        match line {
            Ok(record) => rows.row(columns.cells(&record))?,
            // In every cell, so that the row is reported for its time whichever column that is.
            Err(fault) => rows.row(columns.names.iter().map(|_| fault))?,
        }
        Ok(true)
    })?;
    rows.finish()?;
    Ok(Rewritten { lines_before_records: 1, passed_over: Vec::new() })
}

fn rewrite_document(document: &Value, mut rows: RowWriter<impl Write>) -> Result<Rewritten, Error> {
    let mut columns = Columns::default();
    let mut lists = Vec::new();
    find_lists("", document, &Map::new(), &mut lists);
    lists.sort_by_key(|(_, records)| std::cmp::Reverse(records.iter().map(Vec::len).sum::<usize>()));
    let only = [record(document)];
    let has_time = |records: &[Record]| records.iter().flatten().any(|(name, _)| is_time(name));
    // One observation may have a list inside it, such as that of the clouds.
    let chosen = lists
        .iter()
        .position(|(_, records)| has_time(records))
        .or((!has_time(&only) && !lists.is_empty()).then_some(0));
    let records = chosen.map_or_else(|| only.to_vec(), |place| lists.remove(place).1);
    if chosen.is_some() {
        for (field, title) in TITLE_FIELDS {
            document.get(field).and_then(text).iter().try_for_each(|value| rows.row([format!("{title}: {value}")]))?;
        }
    }
    records.iter().try_for_each(|record| columns.add(record))?;
    rows.row(&columns.names)?;
    let lines_before_records = rows.lines;
    records.iter().try_for_each(|record| rows.row(columns.cells(record)))?;
    rows.finish()?;
    let passed_over = lists.into_iter().filter(|(_, records)| has_time(records)).map(|(name, _)| name).collect();
    Ok(Rewritten { lines_before_records, passed_over })
}

fn is_time(name: &str) -> bool {
    let key = bare_key(name);
    key.contains("time") && key != "timezone"
        || Source::common().entries(&key).is_some_and(|entries| entries[0].role == Role::Time)
}

/// Gives each line's number and its record, or what is wrong with it, until `take` returns false.
fn each_line(
    input: &mut impl Input,
    mut take: impl FnMut(u64, Result<Record, &'static str>) -> Result<bool, Error>,
) -> Result<(), Error> {
    let mut lines = Lines::new(input.open()?)?;
    while let Some(line) = lines.read_line()? {
        let parsed = match parse(line.text.as_bytes()) {
            _ if line.too_long => Err("a line that is too long"),
            Ok(object @ Value::Object(_)) => Ok(record(&object)),
            _ => Err("a line that is not a JSON object"),
        };
        if !take(line.number, parsed)? {
            break;
        }
    }
    Ok(())
}

/// `siblings` are the fields beside `value`, among which may be the units of its columns.
fn find_lists(name: &str, value: &Value, siblings: &Map<String, Value>, lists: &mut Vec<(String, Vec<Record>)>) {
    match value {
        Value::Array(items) if items.iter().any(Value::is_object) => {
            lists.push((name.to_owned(), items.iter().map(record).collect()));
        }
        // The first row is the header.
        Value::Array(items) if items.len() > 1 && items.iter().all(Value::is_array) => {
            let cells = |row: &Value| {
                row.as_array().into_iter().flatten().map(|cell| text(cell).unwrap_or_default()).collect::<Vec<_>>()
            };
            let header = cells(&items[0]);
            lists.push((
                name.to_owned(),
                items[1..].iter().map(|row| header.iter().cloned().zip(cells(row)).collect()).collect(),
            ));
        }
        Value::Object(fields) => {
            let is_column = |items: &&Vec<Value>| items.iter().all(|item| !item.is_object() && !item.is_array());
            let columns: Vec<(&String, &Vec<Value>)> =
                fields.iter().filter_map(|(name, value)| Some((name, value.as_array().filter(is_column)?))).collect();
            if columns.len() > 1 && columns.iter().all(|(_, items)| items.len() == columns[0].1.len()) {
                let units = siblings.get(&format!("{name}_units"));
                let heading = |column: &String| match units.and_then(|units| units.get(column)?.as_str()) {
                    Some(unit) if !is_time(column) => format!("{column} ({unit})"),
                    _ => column.clone(),
                };
                let row = |at: usize| {
                    columns.iter().map(|(name, items)| (heading(name), text(&items[at]).unwrap_or_default())).collect()
                };
                lists.push((name.to_owned(), (0..columns[0].1.len()).map(row).collect()));
            }
            fields.iter().for_each(|(name, value)| find_lists(name, value, fields, lists));
        }
        _ => {}
    }
}

fn record(value: &Value) -> Record {
    let mut record = Vec::new();
    flatten(String::new(), value, &mut record);
    record
}

fn flatten(path: String, value: &Value, record: &mut Record) {
    let Value::Object(fields) = value else { return record.extend(text(value).map(|text| (path, text))) };
    // A quantity such as {"value": 5, "unitCode": "wmoUnit:km_h-1"} is one cell, with its unit.
    if let Some(number) = fields.get("value").filter(|_| !path.is_empty() && !fields.keys().any(|name| is_time(name))) {
        let unit =
            ["unit", "units", "unitCode"].iter().find_map(|name| fields.get(*name)?.as_str()?.rsplit(':').next());
        return record.extend(text(number).map(|number| (path, format!("{number} {}", unit.unwrap_or("")))));
    }
    for (name, inner) in fields {
        let is_wrapper = inner.is_object() && WRAPPERS.contains(&name.as_str());
        flatten(
            if is_wrapper { path.clone() } else { format!("{path} {name}").trim_start().to_owned() },
            inner,
            record,
        );
    }
}

fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// The fields of all the records, in the order in which they first come.
#[derive(Default)]
struct Columns {
    names: Vec<String>,
    places: HashMap<String, usize>,
}

impl Columns {
    fn add(&mut self, record: &Record) -> Result<(), Error> {
        for (name, _) in record {
            if !self.places.contains_key(name) {
                self.places.insert(name.clone(), self.names.len());
                self.names.push(name.clone());
            }
        }
        if self.names.len() > MAX_COLUMNS {
            let remedy = "write a list of objects, each with a time and its values";
            return Err(Error::NoTable(format!("its records have over {MAX_COLUMNS} different fields: {remedy}")));
        }
        Ok(())
    }

    fn cells<'a>(&self, record: &'a Record) -> Vec<&'a str> {
        let mut cells = vec![""; self.names.len()];
        for (name, value) in record {
            self.places.get(name).into_iter().for_each(|place| cells[*place] = value);
        }
        cells
    }
}
