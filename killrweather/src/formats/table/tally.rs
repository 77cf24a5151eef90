//! What came of reading a table.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::units::Unit;
use super::{counted, listed};
use crate::weather::{DataType, Kind, Reading, StationId, Time};

const MAX_EXAMPLES: usize = 10;
const MAX_COUNTED_STATIONS: usize = 100_000;

/// A full count of faults, with the first few and their lines.
#[derive(Debug, Default)]
pub struct Faults {
    pub count: u64,
    pub examples: Vec<(u64, String)>,
}

impl Faults {
    pub(super) fn add(&mut self, line: u64, describe: impl FnOnce() -> String) {
        self.count += 1;
        if self.examples.len() < MAX_EXAMPLES {
            self.examples.push((line, describe()));
        }
    }

    fn show(&self, f: &mut fmt::Formatter<'_>, tally: &Tally, noun: &str, outcome: &str) -> fmt::Result {
        if self.count > 0 {
            writeln!(f, "  {} {outcome}:", counted(self.count, noun))?;
        }
        self.examples.iter().try_for_each(|(line, fault)| writeln!(f, "    {}: {fault}", tally.place(*line)))?;
        match self.count - self.examples.len() as u64 {
            0 => Ok(()),
            more => writeln!(f, "    and {more} more"),
        }
    }
}

/// Enough of one type's readings to show a misreading at a glance.
#[derive(Debug)]
pub struct Totals {
    pub count: u64,
    pub sum: f64,
    pub low: f64,
    pub high: f64,
    pub first: Time,
    pub last: Time,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub rows: u64,
    pub types: BTreeMap<DataType, Totals>,
    pub stations: BTreeSet<StationId>,
    pub bad_rows: Faults,
    pub bad_values: Faults,
    /// Rows with the time of the one before.
    pub repeats: Faults,
    pub kept_impossible: Faults,
    pub missing: u64,
    pub summary_rows: u64,
    pub partial_amounts: u64,
    pub calm_directions: u64,
    /// Values for an instant that a finer report has given already.
    pub coarser: u64,
    /// Rows of a table with one row a reading, whose type is ignored.
    pub ignored_rows: u64,
    /// The line where a table with other columns begins.
    pub unread_from: Option<u64>,
    /// Where the table was made from records that are not lines, how many lines stand above the first.
    pub lines_before_records: Option<u64>,
}

impl Tally {
    pub fn readings(&self) -> u64 {
        self.types.values().map(|totals| totals.count).sum()
    }

    /// None if the table gave something, and every row and value in it was sound.
    pub fn first_fault(&self) -> Option<String> {
        let examples = [&self.bad_rows, &self.bad_values, &self.kept_impossible].map(|faults| faults.examples.first());
        let unread = self.unread_from.map(|line| (line, "a table with other columns begins".to_owned()));
        let first = examples.into_iter().flatten().cloned().chain(unread).min();
        let first = first.map(|(line, fault)| format!("{}: {fault}", self.place(line)));
        first.or_else(|| self.stations.is_empty().then(|| "it gives no readings".to_owned()))
    }

    fn place(&self, line: u64) -> String {
        match self.lines_before_records {
            Some(before) => format!("record {}", line.saturating_sub(before)),
            None => format!("line {line}"),
        }
    }

    pub(super) fn add(&mut self, station: &StationId, readings: &[Reading]) {
        if self.stations.len() < MAX_COUNTED_STATIONS && !self.stations.contains(station) {
            self.stations.insert(station.clone());
        }
        for &Reading { data_type, stamp, value } in readings {
            let time = stamp.time();
            let empty = Totals { count: 0, sum: 0.0, low: value, high: value, first: time, last: time };
            let totals = self.types.entry(data_type).or_insert(empty);
            totals.count += 1;
            totals.sum += value;
            (totals.low, totals.high) = (totals.low.min(value), totals.high.max(value));
            (totals.first, totals.last) = (totals.first.min(time), totals.last.max(time));
        }
    }
}

/// With four decimals at most.
fn figure(value: f64) -> String {
    if value.abs() < 1e12 { ((value * 1e4).round() / 1e4 + 0.0).to_string() } else { format!("{value:.3e}") }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let at_least = if self.stations.len() == MAX_COUNTED_STATIONS { "at least " } else { "" };
        write!(f, "  {} gave ", counted(self.rows, "row"))?;
        if !self.types.is_empty() {
            write!(f, "{} of ", counted(self.readings(), "reading"))?;
        }
        match self.stations.len() {
            0 => writeln!(f, "nothing")?,
            count => writeln!(
                f,
                "{at_least}{}: {}",
                counted(count as u64, "station"),
                listed(self.stations.iter().map(StationId::to_string))
            )?,
        }
        for (data_type, Totals { count, sum, low, high, first, last }) in &self.types {
            let middle = match data_type.kind() {
                Kind::Amount => format!(", sum {}", figure(*sum)),
                Kind::Direction | Kind::Counter => String::new(),
                Kind::Gauge => format!(", mean {}", figure(sum / *count as f64)),
            };
            let values = format!("{} to {} {}{middle}", figure(*low), figure(*high), Unit::own(*data_type));
            writeln!(f, "    {data_type:<17} {count:>7}  {values:<44}  {first} to {last}")?;
        }
        for (count, noun, outcome) in [
            (self.missing, "value", "marked as missing or faulty"),
            (self.calm_directions, "direction", "left out, being in a calm"),
            (self.coarser, "value", "left out, as a finer report has the same time"),
            (self.ignored_rows, "row", "left out, being of the ignored types"),
            (self.summary_rows, "row", "left out, being marked as summaries or as faulty"),
            (self.partial_amounts, "amount", "of rain left out, being part of the next routine hourly report"),
        ] {
            if count > 0 {
                writeln!(f, "  {} {outcome}", counted(count, noun))?;
            }
        }
        self.bad_rows.show(f, self, "bad row", "left out")?;
        self.bad_values.show(f, self, "bad or impossible value", "left out")?;
        self.kept_impossible.show(f, self, "impossible value", "kept, since an export is restored as it was")?;
        self.repeats.show(f, self, "row", "with the time of the row before, whose values they replace")?;
        match self.unread_from {
            Some(line) => writeln!(
                f,
                "  not read from line {line} on, where a table with other columns begins: import it as a file of its own"
            ),
            None => Ok(()),
        }
    }
}
