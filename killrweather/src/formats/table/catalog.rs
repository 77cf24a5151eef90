//! `columns.txt` and `sources.txt`, parsed: the column names and the sources that we know.

use std::ops::RangeInclusive;
use std::sync::LazyLock;

use foldhash::HashMap;
use jiff::tz::TimeZone;

use super::DateOrder;
use super::words::key;
use crate::weather::{DataType, time_zone};

static SOURCES: LazyLock<Vec<Source>> =
    LazyLock::new(|| parse(concat!(include_str!("columns.txt"), include_str!("sources.txt"))));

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
    /// The zone of the row's time.
    Zone,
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
            "timezone" => Self::Zone,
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
    /// The names and units are those of `formats::weewx`.
    WeeWx,
    /// Ten-minute files are in UTC+1 before 2000.
    Dwd,
    /// A type's name comes after a device's, as in `sensor.garden_wind_speed`.
    Entities,
}

/// What one name means. `columns.txt` explains the options.
#[derive(Clone, Debug)]
pub struct Entry {
    pub role: Role,
    /// Lower is preferred. None for a name that is not in the catalogue.
    pub rank: Option<usize>,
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
    pub end: bool,
    pub peak: bool,
    pub optional: bool,
    pub spare: bool,
}

/// The clock that a source keeps.
#[derive(Clone, Debug, Default)]
pub enum Convention {
    #[default]
    Unknown,
    /// The station's local time.
    Local,
    /// The station's local time, without daylight saving.
    Standard,
    Always(TimeZone),
    /// `--tz` comes first.
    Usually(TimeZone),
}

/// A column, and the values in it that mark a row or another column's value.
#[derive(Clone, Debug)]
pub struct Marker {
    /// In a flag's, `*` stands for the name of the column that it is about.
    pub column: &'static str,
    /// Which piece of a cell that is packed with commas.
    pub part: Option<usize>,
    values: Vec<&'static str>,
}

impl Marker {
    pub fn is_set(&self, cell: &str) -> bool {
        let cell = self.part.map_or(cell, |part| cell.split(',').nth(part).unwrap_or(""));
        self.values.iter().any(|value| match value.strip_suffix('*') {
            Some(start) => cell.starts_with(start),
            None => cell.eq_ignore_ascii_case(value),
        })
    }
}

/// What a column of a file with no header must hold, for the file to be that source's.
#[derive(Clone, Debug)]
pub enum Expected {
    Clock,
    Within(RangeInclusive<f64>),
}

/// Words that make one type's name into another's, as `indoor` does.
#[derive(Clone, Debug)]
pub struct Modifier {
    pub from: DataType,
    pub to: DataType,
    pub words: Vec<&'static str>,
}

#[derive(Clone, Debug, Default)]
pub struct Source {
    pub name: &'static str,
    pub layout: Vec<&'static str>,
    /// How many cells a row may have, if not just as many as the layout.
    pub widths: Option<RangeInclusive<usize>>,
    pub expected: Vec<(&'static str, Vec<Expected>)>,
    pub zone: Convention,
    pub order: Option<DateOrder>,
    pub quirk: Option<Quirk>,
    pub skip: Vec<Marker>,
    pub prefer: Vec<Marker>,
    pub flags: Vec<Marker>,
    pub modifiers: Vec<Modifier>,
    marks: Vec<Vec<String>>,
    titles: Vec<Vec<String>>,
    names: HashMap<String, Vec<Entry>>,
}

impl Source {
    /// The source of a file that has these keys in its header, and those in the cells above it.
    pub fn of(header: &[String], title: &[String]) -> &'static Self {
        let in_title = |mark: &String| title.iter().any(|cell| cell.starts_with(mark));
        let fits = |source: &&Self| {
            source.titles.iter().any(|marks| marks.iter().all(in_title))
                || source.marks.iter().any(|marks| marks.iter().all(|mark| header.contains(mark)))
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

/// Panics on a fault in the catalogue, which any test of the reader shows.
fn parse(table: &'static str) -> Vec<Source> {
    let mut sources: Vec<Source> = Vec::new();
    let mut rank = 0;
    for line in table.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        if let Some(name) = line.strip_prefix('[') {
            sources.push(Source { name: name.trim_end_matches(']'), ..Source::default() });
            continue;
        }
        let (source, earlier) = sources.split_last_mut().expect("a source comes first");
        let (left, right) = line.split_once(": ").expect("a line has a colon");
        let items = right.split(", ");
        let keys = |marks: &str| marks.split(" + ").map(key).collect();
        match left.split_once(' ').unwrap_or((left, "")) {
            ("like", _) => {
                let model = earlier.iter().find(|model| model.name == right).expect("an earlier source").clone();
                *source = Source { name: source.name, marks: vec![], titles: vec![], layout: vec![], ..model };
                (source.widths, source.expected) = (None, vec![]);
            }
            ("marks", _) => source.marks.extend(items.map(keys)),
            ("title", _) => source.titles.extend(items.map(keys)),
            ("layout", _) => source.layout.extend(items),
            ("widths", _) => source.widths = Some(parse_range(right)),
            ("expect", column) => source.expected.push((column, items.map(parse_expected).collect())),
            ("zone", _) => source.zone = parse_convention(right),
            ("order", _) => source.order = Some(right.parse().expect("a date order")),
            ("skip", column) => source.skip.push(parse_marker(column, items)),
            ("prefer", column) => source.prefer.push(parse_marker(column, items)),
            ("flag", column) => source.flags.push(parse_marker(column, items)),
            ("turn", types) => {
                let (from, to) = types.split_once(" into ").expect("two types");
                let [from, to] = [from, to].map(|name| name.parse().expect("a type"));
                source.modifiers.push(Modifier { from, to, words: items.collect() });
            }
            ("quirk", _) => source.quirk = Some(parse_quirk(right)),
            (role, details) => {
                let entry = parse_entry(role, details, earlier.is_empty());
                let inherited = earlier.iter().flat_map(|source| source.names.values()).flatten();
                let last_inherited = inherited.filter_map(|entry| entry.rank).max();
                for name in items {
                    rank += 1;
                    let entries = source.names.entry(key(name)).or_default();
                    entries.retain(|entry| entry.rank > last_inherited);
                    assert!(entries.is_empty() || entry.part.is_some(), "{name} is listed twice");
                    entries.push(Entry { rank: Some(rank), ..entry.clone() });
                }
            }
        }
    }
    sources
}

fn parse_range<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> RangeInclusive<T> {
    let (low, high) = text.split_once(" to ").expect("a range");
    low.parse().expect("a number")..=high.parse().expect("a number")
}

fn parse_expected(text: &str) -> Expected {
    if text == "clock" { Expected::Clock } else { Expected::Within(parse_range(text)) }
}

fn parse_marker(column: &'static str, values: impl Iterator<Item = &'static str>) -> Marker {
    let (column, part) = column.split_once(" part=").map_or((column, None), |(name, part)| (name, part.parse().ok()));
    Marker { column, part, values: values.collect() }
}

fn parse_convention(text: &str) -> Convention {
    match (text, text.strip_prefix("usually ")) {
        ("local", _) => Convention::Local,
        ("standard", _) => Convention::Standard,
        (_, Some(zone)) => Convention::Usually(time_zone(zone).expect("a zone")),
        (zone, None) => Convention::Always(time_zone(zone).expect("a zone")),
    }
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
        "entities" => Quirk::Entities,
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
            ("spare", _) => entry.spare = true,
            ("end", _) => entry.end = true,
            ("peak", _) => entry.peak = true,
            ("optional", _) => entry.optional = true,
            _ => entry.units = detail.split('|').collect(),
        }
    }
    entry
}

impl Entry {
    pub fn plain(role: Role) -> Self {
        Self {
            role,
            rank: None,
            common: true,
            units: Vec::new(),
            missing: Vec::new(),
            trace: None,
            part: None,
            daily: false,
            metar: false,
            vague: false,
            short: false,
            end: false,
            peak: false,
            optional: false,
            spare: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::table::units::Unit;

    #[test]
    fn every_unit_in_the_catalogue_suits_its_type() {
        for (name, entries) in SOURCES.iter().flat_map(|source| &source.names) {
            for entry in entries {
                for unit in entry.units.iter().filter(|unit| **unit != "?") {
                    assert!(Unit::parse(unit, entry.role.data_type().unwrap()).is_some(), "{name}: {unit}");
                }
            }
        }
    }

    #[test]
    fn what_a_source_expects_is_in_its_layout() {
        for source in SOURCES.iter() {
            assert!(source.expected.iter().all(|(column, _)| source.layout.contains(column)), "{}", source.name);
        }
    }
}
