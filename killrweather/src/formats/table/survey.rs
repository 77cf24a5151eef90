//! The first pass over a table: gathers, in bounded memory, what its header cannot tell.

use std::io::Read;
use std::ops::Range;

use foldhash::HashMap;

use super::catalog::{Entry, Role};
use super::cell::{Cell, Mark, Number};
use super::dates::{Clock, WrittenDate, WrittenZone};
use super::heading::Column;
use super::layout::Layout;
use super::lines::{Cells, Lines, Separator};
use super::order::OrderEvidence;
use super::timing::Written;
use super::words::key;
use super::{Error, Override};
use crate::weather::{DataType, Time, quoted};

/// Different pairs of type and unit in a table with one row a reading.
const MAX_LABELS: usize = 1000;
const MAX_SAMPLE: usize = 512;
/// Fewer rows at midnight may be readings that happen to fall there.
const LEAST_MIDNIGHTS: u64 = 3;
/// Where the source fixes a column's unit, this many values show all that we need.
const ENOUGH_VALUES: u64 = 10_000;
const EXPORT_HEADER: [&str; 4] = ["station", "time", "type", "value"];

/// The values of one column or, in a table with one row a reading, of one type and unit.
#[derive(Debug)]
pub struct Channel {
    pub column: Column,
    pub count: u64,
    pub unreadable: u64,
    /// Spread evenly over the file.
    pub sample: Vec<Number>,
    /// How often a value was above, below, or the same as the one before without being 0.
    pub rises: u64,
    pub falls: u64,
    pub holds: u64,
    /// The most decimals written, up to 2.
    pub decimals: usize,
    /// The sample has every 2^`thinned`-th value.
    thinned: u32,
    previous: f64,
}

impl Channel {
    fn new(column: Column) -> Self {
        let sample = Vec::new();
        Self {
            column,
            count: 0,
            unreadable: 0,
            sample,
            rises: 0,
            falls: 0,
            holds: 0,
            decimals: 0,
            thinned: 0,
            previous: 0.0,
        }
    }

    fn see(&mut self, number: Number, text: &str) {
        if self.count.trailing_zeros() >= self.thinned {
            if self.sample.len() == MAX_SAMPLE {
                self.sample = self.sample.iter().copied().step_by(2).collect();
                self.thinned += 1;
            }
            self.sample.push(number);
        }
        let value = number.value(None);
        self.count += 1;
        self.rises += u64::from(value > self.previous);
        self.falls += u64::from(value < self.previous);
        self.holds += u64::from(value == self.previous && value != 0.0);
        self.previous = value;
        if self.decimals < 2 && number.mark != Mark::None {
            self.decimals = self.decimals.max(text.bytes().rev().take(2).take_while(u8::is_ascii_digit).count());
        }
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
        Self { list: measured.cloned().map(Channel::new).collect(), ..Self::default() }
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
        let mut column = Column::read(value, cells.get(label), layout.source).swap_remove(0);
        if column.role().data_type().is_none() && column.is_known() {
            column.entry = Entry::plain(Role::Ignored(""));
        }
        let order = overrides.iter().rfind(|order| column.answers_to(&order.header));
        order.into_iter().for_each(|order| column.obey(order));
        if order.is_none_or(|order| order.unit.is_none()) {
            column.state_unit(unit.map_or("", |unit| cells.get(unit)));
        }
        self.places.insert(place, self.list.len());
        self.list.push(Channel::new(column));
        Ok(self.list.len() - 1..self.list.len())
    }
}

/// The first two different values of a column.
#[derive(Debug, Default)]
pub struct Variety(pub Vec<String>);

impl Variety {
    fn see(&mut self, text: &str) {
        if self.0.len() < 2 && !text.is_empty() && self.0.first().is_none_or(|first| first != text) {
            self.0.push(text.to_owned());
        }
    }
}

#[derive(Debug, Default)]
pub struct Survey {
    pub rows: u64,
    pub channels: Channels,
    pub order: OrderEvidence,
    pub stations: Variety,
    pub systems: Variety,
    /// The thousands separator, if the numbers show one.
    pub grouping: Option<char>,
    pub any_clock: bool,
    /// Whether any time lacks an offset of its own.
    pub any_local: bool,
    pub hour_has_minutes: bool,
    /// Whether any time is other than a local midnight.
    any_time_of_day: bool,
    /// How many dates followed one another, and the last.
    days: (u64, Option<WrittenDate>),
    /// Rows that differ from the one before, yet have its station and its date and no time of day.
    pub same_day: u64,
    /// Whether this is our own export, to the letter.
    pub is_export: bool,
}

impl Survey {
    pub fn take(input: impl Read, layout: &Layout, overrides: &[Override]) -> Result<Self, Error> {
        let is_export =
            overrides.is_empty() && layout.header.as_ref().is_some_and(|(_, names)| names.iter().eq(EXPORT_HEADER));
        let mut survey = Self { channels: Channels::new(layout), is_export, ..Self::default() };
        let (station, system) = (layout.index_of(Role::Station), layout.index_of(Role::System));
        let skips = Skips::of(layout);
        let mut timing = layout.timing.clone();
        let (mut lines, mut cells, mut previous) = (Lines::new(input)?, Cells::default(), Cells::default());
        let (mut points, mut commas) = (false, false);
        while let Some(line) = lines.next_row(layout.first_line, layout.separator, &mut cells)? {
            if layout.check_shape(&line, &cells, 0).is_err() || skips.holds(&cells) {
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
            let previous_date = survey.days.1;
            survey.see_time(written, line.number, || timing.text(&cells));
            station.into_iter().for_each(|index| survey.stations.see(cells.get(index)));
            system.into_iter().for_each(|index| survey.systems.see(cells.get(index)));
            survey.is_export = survey.is_export && is_exported(&cells);

            let mut places = survey.channels.in_row(&cells);
            if places.is_empty() {
                places = survey.channels.add(&cells, layout, overrides)?;
            }
            for channel in &mut survey.channels.list[places] {
                let Role::Measure(data_type) = channel.column.role() else { continue };
                if channel.count >= ENOUGH_VALUES && channel.column.entry.units.len() == 1 {
                    continue;
                }
                let text = cells.get(channel.column.index);
                match Cell::parse(text, data_type, &channel.column.entry) {
                    Cell::Number(number) => {
                        points |= number.mark == Mark::Decimal('.');
                        commas |= number.mark == Mark::Decimal(',');
                        channel.see(number, text);
                    }
                    Cell::Unreadable => channel.unreadable += 1,
                    Cell::Missing => {}
                }
            }
            if let Written::Civil(date, None) = written {
                let same = |index: Option<usize>| index.is_none_or(|index| cells.get(index) == previous.get(index));
                let same_series = same(station) && same(survey.channels.long.map(|(label, ..)| label));
                survey.same_day += u64::from(previous_date == Some(date) && same_series && cells != previous);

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
        Ok(survey)
    }

    /// Whether each row stands for a day. Data frames write such dates with `00:00`.
    pub fn is_daily(&self) -> bool {
        !self.any_clock || (!self.any_time_of_day && self.days.0 >= LEAST_MIDNIGHTS)
    }

    fn see_time(&mut self, written: Written, line: u64, text: impl Fn() -> String) {
        match written {
            Written::Instant(_) => (self.any_clock, self.any_time_of_day) = (true, true),
            Written::Civil(date, clock) => {
                self.any_clock |= clock.is_some();
                self.any_time_of_day |= !matches!(clock, None | Some(Clock { millis: 0, zone: WrittenZone::None }));
                self.days = (self.days.0 + u64::from(self.days.1 != Some(date)), Some(date));
                self.any_local |= !matches!(clock, Some(Clock { zone: WrittenZone::Offset(_), .. }));
                self.order.see(date, line, text);
            }
        }
    }
}

fn is_exported(cells: &Cells) -> bool {
    cells.get(1).ends_with('Z')
        && cells.get(1).parse::<jiff::Timestamp>().is_ok_and(|time| Time::try_from(time).is_ok())
        && DataType::ALL.iter().any(|data_type| data_type.name() == cells.get(2))
        && cells.get(3).parse::<f64>().is_ok_and(f64::is_finite)
}

/// The columns and values by which a source marks its summaries and rejected rows.
pub struct Skips(Vec<(usize, &'static [&'static str])>);

impl Skips {
    pub fn of(layout: &Layout) -> Self {
        let find = |(name, values): &'static (String, Vec<&'static str>)| {
            Some((layout.columns.iter().find(|column| key(&column.name) == *name)?.index, values.as_slice()))
        };
        Self(layout.source.skip.iter().filter_map(find).collect())
    }

    pub fn holds(&self, cells: &Cells) -> bool {
        self.0.iter().any(|(index, values)| values.contains(&cells.get(*index)))
    }
}
