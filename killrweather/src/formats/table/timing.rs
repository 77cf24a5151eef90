//! Which columns hold a row's time, and what they say.

use jiff::civil::Date;

use super::DateOrder;
use super::catalog::Role;
use super::cell::{number, whole};
use super::dates::{Clock, WrittenDate, WrittenZone, date, full_year, month_number, parse_clock, parse_date};
use super::heading::{Column, find};
use super::lines::Cells;
use super::words::{key, words};
use crate::weather::{DAY_MILLIS, Stamp, Time};

/// Smaller numbers are more likely seconds since a logger started than since 1970.
const LEAST_EPOCH: f64 = 1e8;
/// A spreadsheet's day numbers for the years 1927 to 2119.
const SERIAL_DAYS: std::ops::Range<f64> = 10_000.0..80_000.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateFrom {
    Text(usize),
    Epoch(usize),
    /// Days since 30 December 1899, as spreadsheets count.
    Serial(usize),
    Parts([usize; 3]),
}

/// A row's time, before the order of its date and its zone are applied.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Written {
    Instant(Time),
    Civil(WrittenDate, Option<Clock>),
}

impl Written {
    fn is_sound(self) -> bool {
        match self {
            Self::Instant(_) => true,
            Self::Civil(date, _) => DateOrder::ALL.into_iter().any(|order| date.in_order(order).is_some()),
        }
    }

    fn has_zone(self) -> bool {
        matches!(self, Self::Instant(_) | Self::Civil(_, Some(Clock { zone: WrittenZone::Offset(_), .. })))
    }

    fn has_time_of_day(self) -> bool {
        !matches!(self, Self::Civil(_, None | Some(Clock { millis: 0, .. })))
    }
}

#[derive(Clone, Debug)]
pub struct Timing {
    pub date: DateFrom,
    /// The hour or whole time of day, then the minute, then the second.
    pub clock: Vec<usize>,
    /// Whether `30` in the hour column is half past midnight.
    pub hour_has_minutes: bool,
    /// Whether the date's column was found by its name, not by its look.
    pub named: bool,
}

impl Timing {
    /// Chooses among the columns by how the first rows read.
    pub fn choose(columns: &[Column], rows: &[Cells]) -> Option<Self> {
        let mut times: Vec<&Column> = columns.iter().filter(|column| column.role() == Role::Time).collect();
        times.sort_by_key(|column| column.preference());
        let clock = clock_columns(columns, &times, rows);
        let with_clock = |date| {
            let mut timing = Self::of(date);
            if !timing.read_all(rows).any(Written::has_time_of_day) {
                timing.clock = clock.iter().copied().filter(|index| !timing.columns().contains(index)).collect();
            }
            timing
        };
        // Some tables call the date's column `Day`.
        let dates = times.iter().copied().chain(find(columns, Role::Day));
        let whole = dates.filter_map(|column| Some((column, with_clock(date_from(column, rows)?))));
        let whole = whole.min_by_key(|(column, timing)| {
            let says_utc = words(&column.name).iter().any(|word| word == "utc") || key(&column.name).ends_with("utc");
            let any = |test: fn(Written) -> bool| timing.read_all(rows).any(test);
            (!column.told, !any(Written::has_time_of_day), !any(Written::has_zone), !says_utc)
        });
        let parts = || {
            let [year, month, day] = [Role::Year, Role::Month, Role::Day].map(|role| find(columns, role));
            Some(with_clock(DateFrom::Parts([year?.index, month?.index, day?.index])))
        };
        let by_look = || {
            let unknown = columns.iter().filter(|column| !column.is_known() && !column.told);
            let mut timings = unknown.map(|column| Self::of(DateFrom::Text(column.index)));
            let timing = timings.find(|timing| timing.read_all(rows).count() * 2 > rows.len())?;
            Some(Self { named: false, ..with_clock(timing.date) })
        };
        let reads = |timing: &Self| timing.read_all(rows).next().is_some();
        whole.map(|(_, timing)| timing).filter(reads).or_else(|| parts().filter(reads)).or_else(by_look)
    }

    fn of(date: DateFrom) -> Self {
        Self { date, clock: Vec::new(), hour_has_minutes: false, named: true }
    }

    pub fn columns(&self) -> Vec<usize> {
        let date = match &self.date {
            DateFrom::Text(index) | DateFrom::Epoch(index) | DateFrom::Serial(index) => std::slice::from_ref(index),
            DateFrom::Parts(parts) => parts,
        };
        [date, &self.clock].concat()
    }

    /// The row's time as it stands, for messages.
    pub fn text(&self, cells: &Cells) -> String {
        self.columns().into_iter().map(|index| cells.get(index)).collect::<Vec<_>>().join(" ")
    }

    pub fn read_all(&self, rows: &[Cells]) -> impl Iterator<Item = Written> {
        rows.iter().filter_map(|row| self.read(row))
    }

    pub fn read(&self, cells: &Cells) -> Option<Written> {
        let (date, clock) = match self.date {
            DateFrom::Text(index) => date_in(cells.get(index))?,
            DateFrom::Epoch(index) => return epoch(cells.get(index)).map(Written::Instant),
            DateFrom::Serial(index) => serial(cells.get(index))?,
            DateFrom::Parts([year, month, day]) => {
                let month = whole(cells.get(month)).or_else(|| month_number(cells.get(month)))?;
                (WrittenDate::Plain(date(full_year(whole(cells.get(year))?), month, whole(cells.get(day))?)?), None)
            }
        };
        let clock = if self.clock.is_empty() { clock } else { Some(self.read_clock(cells)?) };
        Some(Written::Civil(date, clock)).filter(|written| written.is_sound())
    }

    fn read_clock(&self, cells: &Cells) -> Option<Clock> {
        let text = cells.get(self.clock[0]);
        let mut minutes = match text.strip_suffix(".0").unwrap_or(text).parse::<u32>() {
            Ok(packed) if self.hour_has_minutes && packed % 100 < 60 => i64::from(packed / 100 * 60 + packed % 100),
            Ok(hour) if hour <= 24 => i64::from(hour) * 60,
            _ => return parse_clock(text),
        };
        let part = |place: usize| match self.clock.get(place) {
            Some(index) => whole(cells.get(*index)).filter(|part| (0..60).contains(part)),
            None => Some(0),
        };
        minutes += part(1)?;
        let millis = (minutes * 60 + part(2)?) * 1000;
        (millis <= DAY_MILLIS).then_some(Clock { millis, zone: WrittenZone::None })
    }
}

fn clock_columns(columns: &[Column], times: &[&Column], rows: &[Cells]) -> Vec<usize> {
    let holds_clocks = |column: &&Column| {
        let mut cells = rows.iter().map(|row| row.get(column.index));
        cells.any(|cell| parse_clock(cell.trim_end_matches(".0")).is_some()) && date_from(column, rows).is_none()
    };
    let hour =
        times.iter().copied().chain(find(columns, Role::Hour)).filter(holds_clocks).min_by_key(|column| !column.told);
    let Some(hour) = hour else { return Vec::new() };
    if rows.iter().any(|row| row.get(hour.index).contains(':')) {
        return vec![hour.index];
    }
    // In `YY MM DD hh mm`, the second `mm` is the minute.
    let second_mm = columns.iter().find(|column| column.index == hour.index + 1 && key(&column.name) == "mm");
    let minute = second_mm.or_else(|| {
        // Elsewhere than beside the hour, `Min` is a minimum.
        find(columns, Role::Minute)
            .filter(|column| key(&column.name) != "min" || column.index.abs_diff(hour.index) == 1)
    });
    [Some(hour), minute, find(columns, Role::Second)].into_iter().map_while(|column| Some(column?.index)).collect()
}

/// The way that reads most of a column's cells. Dates win a tie, since `2018091500` is a number too.
fn date_from(column: &Column, rows: &[Cells]) -> Option<DateFrom> {
    let cells = || rows.iter().map(|row| row.get(column.index));
    let says_epoch = ["epoch", "unix"].iter().any(|word| key(&column.name).contains(word));
    let is_epoch = |cell: &&str| cell.parse::<f64>().is_ok_and(|number| says_epoch || number.abs() >= LEAST_EPOCH);
    let dates = cells().filter(|cell| date_in(cell).is_some()).count();
    // No source of ours writes epoch times under a name of its own.
    let epochs = if column.entry.common { cells().filter(is_epoch).count() } else { 0 };
    let serials = cells().filter(|cell| serial(cell).is_some()).count();
    if dates > 0 && dates * 3 >= epochs.max(serials) * 2 {
        Some(DateFrom::Text(column.index))
    } else if epochs > 0 && epochs >= serials {
        Some(DateFrom::Epoch(column.index))
    } else {
        (serials * 2 > rows.len()).then_some(DateFrom::Serial(column.index))
    }
}

/// A spreadsheet or a data frame may have rewritten `2018091500` as `2018091500.0`.
fn date_in(cell: &str) -> Option<(WrittenDate, Option<Clock>)> {
    parse_date(cell).or_else(|| parse_date(&whole(cell)?.to_string()))
}

/// Seconds, milliseconds, microseconds or nanoseconds, by their size.
fn epoch(text: &str) -> Option<Time> {
    let number = number(text)?.value(None);
    let number = match number.abs() {
        1e17.. => number / 1e6,
        1e14.. => number / 1e3,
        _ => number,
    };
    Stamp::from_number(number, None).ok().map(Stamp::time)
}

fn serial(text: &str) -> Option<(WrittenDate, Option<Clock>)> {
    let days = Some(number(text)?.value(None)).filter(|days| SERIAL_DAYS.contains(days))?;
    let date = Date::constant(1899, 12, 30).checked_add(jiff::Span::new().days(days as i64)).ok()?;
    // The fraction is not exact, and is good to a second at best.
    let millis = (days.fract() * 86_400.0).round() as i64 * 1000;
    Some((WrittenDate::Plain(date), (millis > 0).then_some(Clock { millis, zone: WrittenZone::None })))
}
