//! `columns.txt`, parsed: the sources that we know, and their column names.

use std::sync::LazyLock;

use foldhash::HashMap;
use jiff::tz::TimeZone;

use super::DateOrder;
use super::words::key;
use crate::weather::{DataType, time_zone};

static SOURCES: LazyLock<Vec<Source>> = LazyLock::new(|| parse(include_str!("columns.txt")));

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Measure(DataType),
    Station,
    /// A date, a time of day, or both.
    Time,
    Year,
    Month,
    Day,
    Hour,
    Minute,
    Second,
    /// With `Value` and `Unit`, the columns of a table that has one row a reading.
    Type,
    Value,
    Unit,
    /// A code for the row's system of units.
    System,
    /// With what the column is instead, if we know.
    Ignored(&'static str),
}

impl Role {
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match name {
            "station" => Self::Station,
            "time" | "date" => Self::Time,
            "year" => Self::Year,
            "month" => Self::Month,
            "day" => Self::Day,
            "hour" => Self::Hour,
            "minute" => Self::Minute,
            "second" => Self::Second,
            "type" => Self::Type,
            "value" => Self::Value,
            "unit" => Self::Unit,
            _ => Self::Measure(DataType::from_name(name.as_bytes())?),
        })
    }

    pub fn data_type(self) -> Option<DataType> {
        if let Self::Measure(data_type) = self { Some(data_type) } else { None }
    }
}

/// A source's rule that a table cannot state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quirk {
    /// An hour with no report has a temperature of 0 and a calm, beside a missing dew point.
    Placeholders,
    /// The station is in the file's name, and every cell is a whole number.
    IsdLite,
    /// US or metric, by the size of the pressure, or else by whether temperatures are whole.
    Lcd,
    /// US or metric, by the size of the pressure.
    Davis,
    /// US, metric or tenths, by the decimals of the precipitation.
    Ghcn,
    /// `usUnits` is 1, 16 or 17.
    WeeWx,
    /// Ten-minute files are in UTC+1 before 2000.
    Dwd,
    /// Only the title tells a day's lowest or highest temperature from its mean.
    Smhi,
}

/// What one name means.
#[derive(Clone, Debug)]
pub struct Entry {
    pub role: Role,
    /// Lower is preferred.
    pub rank: usize,
    /// Whether the name belongs to no source in particular.
    pub common: bool,
    pub units: Vec<&'static str>,
    pub missing: Vec<f64>,
    pub trace: Option<f64>,
    pub part: Option<usize>,
    pub daily: bool,
    pub metar: bool,
    pub vague: bool,
    pub short: bool,
}

#[derive(Debug, Default)]
pub struct Source {
    pub name: &'static str,
    pub layout: Vec<&'static str>,
    pub zone: Option<TimeZone>,
    pub in_standard_time: bool,
    pub order: Option<DateOrder>,
    pub quirk: Option<Quirk>,
    /// A column's key, and the values in it that mark a row to pass over.
    pub skip: Vec<(String, Vec<&'static str>)>,
    marks: Vec<Vec<String>>,
    title: Option<&'static str>,
    names: HashMap<String, Vec<Entry>>,
}

impl Source {
    /// The source of a header that has these keys, in a file that opens with this text.
    pub fn of(keys: &[String], opening: &str) -> &'static Self {
        let fits = |source: &&Self| {
            source.title.is_some_and(|title| opening.contains(title))
                || source.marks.iter().any(|marks| marks.iter().all(|mark| keys.contains(mark)))
        };
        SOURCES.iter().find(fits).unwrap_or(Self::common())
    }

    pub fn common() -> &'static Self {
        &SOURCES[0]
    }

    pub fn without_header() -> impl Iterator<Item = &'static Self> {
        SOURCES.iter().filter(|source| !source.layout.is_empty())
    }

    /// More than one entry only for a packed cell.
    pub fn entries(&'static self, key: &str) -> Option<&'static [Entry]> {
        self.names.get(key).or_else(|| Self::common().names.get(key)).map(Vec::as_slice)
    }
}

/// Panics on a fault in the table, which any test of the reader shows.
fn parse(table: &'static str) -> Vec<Source> {
    let mut sources: Vec<Source> = Vec::new();
    let mut rank = 0;
    for line in table.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        if let Some(name) = line.strip_prefix('[') {
            sources.push(Source { name: name.trim_end_matches(']'), ..Source::default() });
            continue;
        }
        let common = sources.len() == 1;
        let source = sources.last_mut().expect("a source comes first");
        let (left, right) = line.split_once(": ").expect("a line has a colon");
        let items = right.split(", ");
        match left.split_once(' ').unwrap_or((left, "")) {
            ("marks", _) => source.marks.extend(items.map(|marks| marks.split(" + ").map(key).collect())),
            ("title", _) => source.title = Some(right),
            ("layout", _) => source.layout.extend(items),
            ("zone", _) if right == "standard" => source.in_standard_time = true,
            ("zone", _) => source.zone = Some(time_zone(right).expect("a zone")),
            ("order", _) => source.order = Some(right.parse().expect("a date order")),
            ("skip", column) => source.skip.push((key(column), items.collect())),
            ("quirk", _) => source.quirk = Some(parse_quirk(right)),
            (role, details) => {
                let entry = parse_entry(role, details, common);
                for name in items {
                    rank += 1;
                    let entries = source.names.entry(key(name)).or_default();
                    assert!(entries.is_empty() || entry.part.is_some(), "{name} is listed twice");
                    entries.push(Entry { rank, ..entry.clone() });
                }
            }
        }
    }
    sources
}

fn parse_quirk(name: &str) -> Quirk {
    match name {
        "placeholders" => Quirk::Placeholders,
        "isd-lite" => Quirk::IsdLite,
        "lcd" => Quirk::Lcd,
        "davis" => Quirk::Davis,
        "ghcn" => Quirk::Ghcn,
        "weewx" => Quirk::WeeWx,
        "dwd" => Quirk::Dwd,
        "smhi" => Quirk::Smhi,
        _ => panic!("unknown quirk {name}"),
    }
}

fn parse_entry(role: &str, details: &'static str, common: bool) -> Entry {
    let (role, details) = match role {
        "ignore" => (Role::Ignored(details), ""),
        "system" => (Role::System, ""),
        _ => (Role::from_name(role).expect("a role or a type"), details),
    };
    let number = |text: &str| text.parse::<f64>().expect("a number");
    let mut entry = Entry { common, ..Entry::plain(role) };
    for detail in details.split_whitespace() {
        match detail.split_once('=').unwrap_or((detail, "")) {
            ("missing", values) => entry.missing = values.split(',').map(number).collect(),
            ("trace", value) => entry.trace = Some(number(value)),
            ("part", place) => entry.part = Some(number(place) as usize),
            ("daily", _) => entry.daily = true,
            ("metar", _) => entry.metar = true,
            ("vague", _) => entry.vague = true,
            ("short", _) => entry.short = true,
            _ => entry.units = detail.split('|').collect(),
        }
    }
    entry
}

impl Entry {
    pub fn plain(role: Role) -> Self {
        Self {
            role,
            rank: usize::MAX,
            common: true,
            units: Vec::new(),
            missing: Vec::new(),
            trace: None,
            part: None,
            daily: false,
            metar: false,
            vague: false,
            short: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::table::units::Unit;

    #[test]
    fn every_unit_in_the_table_suits_its_type() {
        for (name, entries) in SOURCES.iter().flat_map(|source| &source.names) {
            for entry in entries {
                for unit in entry.units.iter().filter(|unit| **unit != "?") {
                    assert!(Unit::parse(unit, entry.role.data_type().unwrap()).is_some(), "{name}: {unit}");
                }
            }
        }
    }
}
