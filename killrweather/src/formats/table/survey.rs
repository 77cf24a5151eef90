//! The first pass over a table: gathers, in bounded memory, what its header cannot tell.

use std::io::Read;
use std::ops::Range;

use foldhash::HashMap;

use super::catalog::{Role, Source};
use super::cell::{Cell, Mark, Number};
use super::dates::{Clock, WrittenDate, WrittenZone};
use super::directory::MAX_STATIONS;
use super::heading::Column;
use super::identity::Seen;
use super::layout::{Layout, Marks};
use super::lines::{Cells, Lines, Separator};
use super::measures::is_extreme;
use super::order::OrderEvidence;
use super::timing::Written;
use super::words::words;
use super::{Error, Override};
use crate::weather::{DAY_MILLIS, DataType, quoted};

/// Different pairs of type and unit in a table with one row a reading.
const MAX_LABELS: usize = 1000;
const MAX_SAMPLE: usize = 512;
/// Fewer rows, each on a day of its own, may be readings that happen to fall so.
const LEAST_DAYS: u64 = 3;
/// Where the source fixes a column's unit, this many values show all that we need.
const ENOUGH_VALUES: u64 = 10_000;
/// Fewer values do not show whether a column is a counter.
const LEAST_COUNTER_ROWS: u32 = 12;
/// Rare in °C, and everyday in °F.
const FAHRENHEIT_LIKE: Range<f64> = 50.0..135.0;

/// The values of one column or, in a table with one row a reading, of one type and unit.
#[derive(Debug)]
pub struct Channel {
    pub column: Column,
    /// The flags that say when its value is no reading.
    pub flags: Marks,
    pub count: u64,
    pub unreadable: u64,
    pub lowest: f64,
    pub highest: f64,
    /// Spread evenly over the file.
    pub sample: Vec<Number>,
    /// The most decimals written, up to 2.
    pub decimals: usize,
    /// The sample has every 2^`thinned`-th value.
    thinned: u32,
    /// By the station's place in the file, for temperatures and precipitation.
    courses: Vec<Course>,
}

/// How one station's values went.
#[derive(Clone, Copy, Debug, Default)]
struct Course {
    count: u32,
    above_zero: u32,
    /// How often a value was above, below, or the same as the one before without being 0.
    rises: u32,
    falls: u32,
    holds: u32,
    fahrenheit_like: u32,
    previous: f64,
}

impl Channel {
    fn new(column: Column, layout: &Layout) -> Self {
        Self {
            flags: layout.marks(layout.source.flags.iter().chain(&Source::common().flags), &column.name),
            column,
            count: 0,
            unreadable: 0,
            lowest: f64::INFINITY,
            highest: f64::NEG_INFINITY,
            sample: Vec::new(),
            decimals: 0,
            thinned: 0,
            courses: Vec::new(),
        }
    }

    fn see(&mut self, number: Number, text: &str, station: Option<usize>) {
        if self.count.trailing_zeros() >= self.thinned {
            if self.sample.len() == MAX_SAMPLE {
                self.sample = self.sample.iter().copied().step_by(2).collect();
                self.thinned += 1;
            }
            self.sample.push(number);
        }
        let value = number.value(None);
        self.count += 1;
        (self.lowest, self.highest) = (self.lowest.min(value), self.highest.max(value));
        if self.decimals < 2 && number.mark != Mark::None {
            self.decimals = self.decimals.max(text.bytes().rev().take(2).take_while(u8::is_ascii_digit).count());
        }
        let Some(station) = station else { return };
        self.courses.resize(self.courses.len().max(station + 1), Course::default());
        let course = &mut self.courses[station];
        for (count, happened) in [
            (&mut course.count, true),
            (&mut course.above_zero, value > 0.0),
            (&mut course.rises, value > course.previous),
            (&mut course.falls, value < course.previous),
            (&mut course.holds, value == course.previous && value != 0.0),
            (&mut course.fahrenheit_like, FAHRENHEIT_LIKE.contains(&value)),
        ] {
            *count = count.saturating_add(happened.into());
        }
        course.previous = value;
    }

    /// Whether any station's values mostly stay where they are, and rise far more often than they fall.
    pub fn looks_like_a_counter(&self) -> bool {
        self.courses.iter().any(|course| {
            let [wet, rises, falls, holds] =
                [course.above_zero, course.rises, course.falls, course.holds].map(u64::from);
            course.above_zero >= LEAST_COUNTER_ROWS && holds * 2 > wet && rises > 2 * falls.max(1)
        })
    }

    /// Of any station. One wild value among cool ones is a fault of the sensor.
    pub fn looks_fahrenheit(&self) -> bool {
        self.courses.iter().any(|course| {
            let (hot, count) = (u64::from(course.fahrenheit_like), u64::from(course.count));
            (hot > 1 && hot * 20 > count) || hot * 2 > self.count
        })
    }

    /// Frees what only the verdict needed.
    pub fn shrink(&mut self) {
        (self.sample, self.courses) = (Vec::new(), Vec::new());
    }
}

/// Finds the channels that a row has values for.
#[derive(Debug, Default)]
pub struct Channels {
    pub list: Vec<Channel>,
    /// The columns of type, value and unit, in a table with one row a reading.
    pub long: Option<(usize, usize, Option<usize>)>,
    places: HashMap<String, usize>,
}

impl Channels {
    fn new(layout: &Layout) -> Self {
        if let (Some(label), Some(value)) = (layout.index_of(Role::Type), layout.index_of(Role::Value)) {
            return Self { long: Some((label, value, layout.index_of(Role::Unit))), ..Self::default() };
        }
        let measured = layout.columns.iter().filter(|column| column.role().data_type().is_some());
        Self { list: measured.map(|column| Channel::new(column.clone(), layout)).collect(), ..Self::default() }
    }

    fn label(&self, cells: &Cells) -> Option<String> {
        self.long.map(|(label, _, unit)| [cells.get(label), unit.map_or("", |unit| cells.get(unit))].join("\n"))
    }

    pub fn in_row(&self, cells: &Cells) -> Range<usize> {
        match self.label(cells) {
            None => 0..self.list.len(),
            Some(label) => self.places.get(&label).map_or(0..0, |place| *place..place + 1),
        }
    }

    /// Adds the channel of a row that names a new type or unit.
    fn add(&mut self, cells: &Cells, layout: &Layout, overrides: &[Override]) -> Result<Range<usize>, Error> {
        let (Some((label, value, unit)), Some(place)) = (self.long, self.label(cells)) else { return Ok(0..0) };
        if self.list.len() == MAX_LABELS {
            let name = quoted(layout.name_of(label));
            let remedy = "name the column of types with --column 'HEADER=type'";
            return Err(Error::Unclear(vec![format!("{name} holds over {MAX_LABELS} different types: {remedy}")]));
        }
        let mut column = Column::read_label(value, cells.get(label), layout.source);
        let order = overrides.iter().rfind(|order| column.answers_to(&order.header));
        order.into_iter().for_each(|order| column.obey(order));
        if order.is_none_or(|order| order.unit.is_none()) {
            column.state_unit(unit.map_or("", |unit| cells.get(unit)));
        }
        self.places.insert(place, self.list.len());
        self.list.push(Channel::new(column, layout));
        Ok(self.list.len() - 1..self.list.len())
    }
}

#[derive(Debug, Default)]
pub struct Survey {
    pub rows: u64,
    pub channels: Channels,
    pub order: OrderEvidence,
    pub stations: Seen,
    /// The thousands separator, if the numbers show one.
    pub grouping: Option<char>,
    pub any_clock: bool,
    /// Whether any time lacks an offset of its own.
    pub any_local: bool,
    pub hour_has_minutes: bool,
    /// Whether a row's time is the end of the period that it sums up.
    pub stamps_ends: bool,
    /// Whether each row names a day, and no instant.
    pub is_daily: bool,
    /// Whether each row stands for a day, though it may have a time of day.
    pub has_a_row_a_day: bool,
    /// Rows that differ from the one before, yet have its station and its date and no time of day.
    pub same_day: u64,
    days: Days,
}

/// What the rows' times show of whether they stand for days.
#[derive(Debug, Default)]
struct Days {
    /// Whether any time is other than a midnight.
    any_time_of_day: bool,
    any_offset: bool,
    /// The last day of each station and, in a table with one row a reading, of each channel.
    last: HashMap<(usize, usize), Day>,
    /// How often a series came to another day, and how often it stayed.
    changes: u64,
    stays: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Day {
    Written(WrittenDate),
    SinceEpoch(i64),
}

impl Survey {
    pub fn take(input: impl Read, layout: &Layout, overrides: &[Override]) -> Result<Self, Error> {
        let mut survey = Self { channels: Channels::new(layout), stamps_ends: layout.stamps_ends(), ..Self::default() };
        let station = layout.index_of(Role::Station);
        let skips = layout.marks(&layout.source.skip, "");
        let mut timing = layout.timing.clone();
        let (mut lines, mut cells) = (Lines::new(input)?, Cells::default());
        let (mut previous, mut previous_date) = (Cells::default(), None);
        let (mut points, mut commas) = (false, false);
        while let Some(line) = lines.next_row(layout.first_line, layout.separator, &mut cells)? {
            if layout.check_shape(&line, &cells, 0).is_err() || skips.any_in(&cells) {
                continue;
            }
            if let [hour] = timing.clock[..] {
                // One mistyped hour must not turn all the others into minutes.
                let text = cells.get(hour);
                timing.hour_has_minutes |= matches!(text.len(), 3 | 4)
                    && text.ends_with("00")
                    && text.parse::<u16>().is_ok_and(|packed| packed <= 2400);
            }
            let Some(written) = timing.read(&cells) else {
                if layout.as_header(&cells) == Some(false) {
                    break;
                }
                continue;
            };
            survey.rows += 1;
            let place = station.map_or(0, |index| survey.stations.see(cells.get(index)));
            let mut places = survey.channels.in_row(&cells);
            if places.is_empty() {
                places = survey.channels.add(&cells, layout, overrides)?;
            }
            survey.see_time(written, (place, places.start), line.number, || timing.text(&cells));
            for channel in &mut survey.channels.list[places] {
                let Role::Measure(data_type) = channel.column.role() else { continue };
                if channel.count >= ENOUGH_VALUES && channel.column.entry.units.len() == 1 {
                    continue;
                }
                let text = cells.get(channel.column.index);
                match Cell::parse(text, data_type, &channel.column.entry) {
                    Cell::Number(number) if !channel.flags.any_in(&cells) => {
                        points |= number.mark == Mark::Decimal('.');
                        commas |= number.mark == Mark::Decimal(',');
                        let is_followed = data_type == DataType::PRECIPITATION || data_type.unit() == "°C";
                        channel.see(number, text, is_followed.then_some(place));
                    }
                    Cell::Unreadable => channel.unreadable += 1,
                    _ => {}
                }
            }
            if let Written::Civil(date, None) = written {
                let same = |index: Option<usize>| index.is_none_or(|index| cells.get(index) == previous.get(index));
                let same_series = same(station) && same(survey.channels.long.map(|(label, ..)| label));
                survey.same_day +=
                    u64::from(previous_date.replace(date) == Some(date) && same_series && cells != previous);
                previous.clone_from(&cells);
            }
        }
        survey.hour_has_minutes = timing.hour_has_minutes;
        survey.grouping = match (points, commas) {
            (true, false) => Some(','),
            (false, true) => Some('.'),
            (false, false) if layout.separator == Separator::Char(',') => Some(','),
            _ => None,
        };
        survey.settle_days(layout);
        Ok(survey)
    }

    /// Data frames write a day as its midnight, and some add an offset.
    fn settle_days(&mut self, layout: &Layout) {
        let days = std::mem::take(&mut self.days);
        let has_daily_columns = self.channels.list.iter().any(|channel| match channel.column.role() {
            Role::Measure(DataType::PRECIPITATION) => channel.column.entry.daily,
            role => role.data_type().is_some_and(is_extreme) && channel.count > 0,
        });
        let time_name = words(layout.name_of(layout.timing.columns()[0]));
        let says_days = matches!(&time_name[..], [word] if word == "date" || word == "day");
        let enough = days.changes + 1 >= LEAST_DAYS;
        let midnights_are_days = has_daily_columns || (enough && (says_days || !days.any_offset));
        self.is_daily = !self.any_clock || (!days.any_time_of_day && midnights_are_days);
        self.has_a_row_a_day = self.is_daily || (enough && days.stays * 10 < days.changes);
    }

    fn see_time(&mut self, written: Written, series: (usize, usize), line: u64, text: impl Fn() -> String) {
        let days = &mut self.days;
        let day = match written {
            Written::Instant(time) => {
                (self.any_clock, days.any_time_of_day) = (true, true);
                Day::SinceEpoch(time.millis().div_euclid(DAY_MILLIS))
            }
            Written::Civil(date, clock) => {
                self.any_clock |= clock.is_some();
                days.any_time_of_day |= clock.is_some_and(|clock| clock.millis != 0);
                days.any_offset |= clock.is_some_and(|clock| clock.zone != WrittenZone::None);
                self.any_local |= !matches!(clock, Some(Clock { zone: WrittenZone::Offset(_), .. }));
                self.order.see(date, line, text);
                Day::Written(date)
            }
        };
        if days.last.len() < MAX_STATIONS || days.last.contains_key(&series) {
            match days.last.insert(series, day) {
                Some(last) if last == day => days.stays += 1,
                Some(_) => days.changes += 1,
                None => {}
            }
        }
    }
}
