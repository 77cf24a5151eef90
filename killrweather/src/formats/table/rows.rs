//! The last pass over a table: rows into readings, by the plan.

use std::io::Read;
use std::ops::Range;

use foldhash::HashMap;
use jiff::SignedDuration;
use jiff::civil::Date;
use jiff::tz::TimeZone;

use super::catalog::{Quirk, Role};
use super::cell::{Cell, number};
use super::context::is_calm;
use super::dates::WrittenZone;
use super::directory::MAX_STATIONS;
use super::layout::Marks;
use super::lines::{Cells, Lines};
use super::measures::{Measure, is_extreme};
use super::plan::Plan;
use super::survey::Channel;
use super::tally::Tally;
use super::timing::Written;
use super::zone::{Progress, zone_in_text};
use super::{Error, Item};
use crate::formats::weewx::System;
use crate::weather::{DAY_MILLIS, DataType, HOUR_MILLIS, Kind, Reading, StationId, StationInfo, Time, quoted};

/// The code for a sky that cannot be seen.
const SKY_OBSCURED: f64 = 9.0;
/// When a day's low and high are taken to have occurred. The half minute keeps them from replacing a reading.
const TIME_OF_LOW: i64 = 6 * HOUR_MILLIS + 30_000;
const TIME_OF_HIGH: i64 = 14 * HOUR_MILLIS + 30_000;
const OUT_OF_RANGE: &str = "is out of range";

impl Plan {
    pub fn read<E: From<Error>>(
        &self,
        input: impl Read,
        mut sink: impl FnMut(Item) -> Result<(), E>,
    ) -> Result<Tally, E> {
        let layout = &self.layout;
        let used = self.taken().map(|(channel, _)| channel.column.index);
        let needed = used.chain(layout.timing.columns()).chain(self.station.column()).max().map_or(0, |last| last + 1);
        let skips = layout.marks(&layout.source.skip, "");
        let mut reader = Reader::new(self);
        let (mut lines, mut cells) = (Lines::new(input)?, Cells::default());
        while let Some(line) = lines.next_row(layout.first_line, layout.separator, &mut cells).map_err(Error::from)? {
            let written = layout.timing.read(&cells);
            match written.map_or_else(|| layout.as_header(&cells), |_| None) {
                Some(true) => continue,
                Some(false) => {
                    reader.tally.unread_from = Some(line.number);
                    break;
                }
                None => reader.tally.rows += 1,
            }
            if skips.any_in(&cells) {
                reader.tally.summary_rows += 1;
                continue;
            }
            let cell = self.station.column().map_or("", |index| cells.get(index));
            let row = layout.check_shape(&line, &cells, needed).and_then(|()| {
                let written = written.ok_or_else(|| self.time_fault(&cells, "cannot be read"))?;
                Ok((self.station.id(cell).map_err(|error| error.0)?, written))
            });
            let (station, written) = match row {
                Ok(row) => row,
                Err(fault) => {
                    reader.tally.bad_rows.add(line.number, || fault);
                    continue;
                }
            };
            let zone = reader.zone_of(&station, &cells)?;
            match zone.and_then(|zone| reader.row(line.number, &cells, &station, written, zone)) {
                Err(fault) => reader.tally.bad_rows.add(line.number, || fault),
                Ok(()) if reader.readings.is_empty() => {}
                Ok(()) => {
                    if let Some(name) = self.new_name(&station, cell, &reader.tally)? {
                        sink(Item::Station(station.clone(), StationInfo { name: Some(name), ..Default::default() }))?;
                    }
                    reader.tally.add(&station, &reader.readings);
                    sink(Item::Readings { station: &station, readings: &reader.readings, beside: false })?;
                }
            }
        }
        Ok(reader.tally)
    }

    /// The name that a station's id was made from, on its first row, unless its owner has named it.
    fn new_name(&self, station: &StationId, cell: &str, tally: &Tally) -> Result<Option<String>, Error> {
        let Some(name) = self.station.name(cell).filter(|_| !tally.stations.contains(station)) else { return Ok(None) };
        Ok(self.directory.entry(station)?.is_none_or(|entry| entry.name.is_none()).then_some(name))
    }

    fn time_fault(&self, cells: &Cells, fault: &str) -> String {
        format!("the time {} {fault}", quoted(&self.layout.timing.text(cells)))
    }
}

/// The rows so far of one station or, in a table with one row a reading, of one of its channels.
#[derive(Default)]
struct Series {
    progress: Progress,
    /// The types that a finer report has given for the last instant.
    finer: Vec<DataType>,
}

/// What a row's time stands for.
enum When {
    Instant(Time),
    Day(Date, TimeZone),
}

impl When {
    /// The instant, or so long after the day's start on its clocks. The start exists even where they skip midnight.
    fn at(&self, millis: i64) -> Result<Time, &'static str> {
        match self {
            Self::Instant(time) => Ok(*time),
            Self::Day(date, zone) => {
                let local = date.at(0, 0, 0, 0).checked_add(SignedDuration::from_millis(millis));
                let instant = local.and_then(|local| zone.to_timestamp(local)).map_err(|_| OUT_OF_RANGE)?;
                instant.try_into().map_err(|_| OUT_OF_RANGE)
            }
        }
    }
}

struct Reader<'a> {
    plan: &'a Plan,
    preferred: Marks,
    tally: Tally,
    series: HashMap<(StationId, usize), Series>,
    /// The last station, and its own zone.
    station_zone: Option<(StationId, Option<TimeZone>)>,
    /// The column that names a row's system of units, and the place of the last row's among a column's units.
    system: Option<(usize, usize)>,
    readings: Vec<Reading>,
}

impl<'a> Reader<'a> {
    fn new(plan: &'a Plan) -> Self {
        let preferred = plan.layout.marks(&plan.layout.source.prefer, "");
        Self {
            plan,
            preferred,
            tally: Tally::default(),
            series: HashMap::default(),
            station_zone: None,
            system: plan.layout.index_of(Role::System).map(|index| (index, 0)),
            readings: Vec::new(),
        }
    }

    /// The zone that the row or its station has, if any. The inner error is the row's.
    fn zone_of(&mut self, station: &StationId, cells: &Cells) -> Result<Result<Option<TimeZone>, String>, Error> {
        let plan = self.plan;
        if self.station_zone.as_ref().is_none_or(|(last, _)| last != station) {
            self.station_zone = Some((station.clone(), plan.zone.of_station(station, &plan.directory)?));
        }
        let own = self.station_zone.as_ref().and_then(|(_, zone)| zone.clone());
        let day_is_settled = plan.survey.is_daily && (own.is_some() || plan.zone.told);
        let cell = plan.zone.column.map_or("", |index| cells.get(index));
        if cell.is_empty() || day_is_settled || !plan.survey.any_local {
            return Ok(Ok(own));
        }
        Ok(match zone_in_text(cell) {
            None if !plan.zone.told => {
                Err(format!("the zone {} is one that we cannot place: name it with --tz", quoted(cell)))
            }
            zone => Ok(zone),
        })
    }

    /// Fills `readings`.
    fn row(
        &mut self,
        line: u64,
        cells: &Cells,
        station: &StationId,
        written: Written,
        zone: Option<TimeZone>,
    ) -> Result<(), String> {
        let plan = self.plan;
        self.readings.clear();
        let channels = plan.survey.channels.in_row(cells);
        if plan.layout.is_long() && plan.verdicts[channels.clone()].iter().all(|verdict| verdict.taken().is_none()) {
            self.tally.ignored_rows += 1;
            return Ok(());
        }
        if let Some((index, system)) = &mut self.system {
            let code = number(cells.get(*index)).map_or(f64::NAN, |code| code.value(None));
            *system = System::from_code(code).map_err(|error| error.0)? as usize;
        }
        if self.series.len() == MAX_STATIONS {
            self.series.retain(|(id, _), _| id == station);
        }
        let key = (station.clone(), channels.start);
        let progress = &mut self.series.entry(key.clone()).or_default().progress;
        let time_fault = |fault| plan.time_fault(cells, fault);
        let when = place(plan, written, zone, progress).map_err(time_fault)?;
        let time = when.at(0).map_err(time_fault)?;
        let repeats = progress.last.replace(time.timestamp()) == Some(time.timestamp());
        self.read_values(line, cells, channels, station, &when).map_err(time_fault)?;
        self.drop_non_readings(station);
        if plan.layout.source.prefer.is_empty() {
            if repeats && !self.readings.is_empty() {
                self.tally.repeats.add(line, || time.to_string());
            }
        } else if let Some(Series { finer, .. }) = self.series.get_mut(&key) {
            let (before, is_finer) = (self.readings.len(), self.preferred.any_in(cells));
            finer.retain(|_| repeats && !is_finer);
            self.readings.retain(|reading| !finer.contains(&reading.data_type));
            self.tally.coarser += (before - self.readings.len()) as u64;
            finer.extend(self.readings.iter().filter(|_| is_finer).map(|reading| reading.data_type));
        }
        Ok(())
    }

    fn read_values(
        &mut self,
        line: u64,
        cells: &Cells,
        channels: Range<usize>,
        station: &StationId,
        when: &When,
    ) -> Result<(), &'static str> {
        let plan = self.plan;
        let routine = plan.context.as_ref().and_then(|context| context.routine.as_ref());
        for (channel, verdict) in plan.survey.channels.list[channels.clone()].iter().zip(&plan.verdicts[channels]) {
            let Some(measure) = verdict.taken() else { continue };
            let Some((data_type, value)) = self.read_value(line, cells, channel, measure, station) else { continue };
            // An amount is stamped at the end of its interval, so a day's total belongs at the next midnight.
            let usual = if data_type.kind() == Kind::Amount { DAY_MILLIS } else { 0 };
            let time = when.at(channel.column.at.unwrap_or(usual))?;
            if channel.column.entry.metar && routine.is_some_and(|routine| !routine.is_routine(station, time)) {
                self.tally.partial_amounts += 1;
            } else {
                self.readings.push(Reading { data_type, stamp: time.into(), value });
            }
        }
        if matches!(when, When::Day(..)) && plan.context.is_some() {
            self.add_extremes(station, when)?;
        }
        Ok(())
    }

    fn read_value(
        &mut self,
        line: u64,
        cells: &Cells,
        channel: &Channel,
        measure: &Measure,
        station: &StationId,
    ) -> Option<(DataType, f64)> {
        let (plan, column) = (self.plan, &channel.column);
        let text = cells.get(column.index);
        let describe = |fault: &str| format!("{} in {} {fault}", quoted(text), quoted(&column.name));
        let mut data_type = measure.data_type;
        let value = match Cell::parse(text, data_type, &column.entry) {
            Cell::Number(number) if !channel.flags.any_in(cells) => {
                let of_row = self.system.and_then(|(_, system)| measure.by_system.get(system).copied());
                number.unit.or(of_row).unwrap_or(measure.unit).convert(number.value(plan.survey.grouping))
            }
            Cell::Unreadable => {
                self.tally.bad_values.add(line, || describe("is not a number"));
                return None;
            }
            _ => {
                self.tally.missing += 1;
                return None;
            }
        };
        if data_type == DataType::PRESSURE && plan.doubts_sea_level {
            let levels = plan.context.as_ref().and_then(|context| context.levels.as_ref());
            if levels.is_none_or(|levels| levels.is_low(station)) {
                data_type = DataType::STATION_PRESSURE;
            }
        }
        if data_type == DataType::SKY_CONDITION && value == SKY_OBSCURED {
            self.tally.missing += 1;
            return None;
        }
        if !value.is_finite() || !data_type.possible().contains(&value) {
            self.tally.bad_values.add(line, || describe(&outside(data_type)));
            return None;
        }
        Some((data_type, value))
    }

    /// On a day with no mean, the high and the low are the temperatures that there are. Beside a mean, they would
    /// spoil it.
    fn add_extremes(&mut self, station: &StationId, day: &When) -> Result<(), &'static str> {
        let start = day.at(0)?;
        let is_mean = |reading: &Reading| reading.data_type == DataType::TEMPERATURE && reading.stamp.time() == start;
        if self.readings.iter().any(is_mean) || self.other_row_has(station, DataType::TEMPERATURE, start) {
            return Ok(());
        }
        for place in 0..self.readings.len() {
            let Reading { data_type, value, .. } = self.readings[place];
            if is_extreme(data_type) {
                let time = day.at(if data_type == DataType::TEMPERATURE_MAX { TIME_OF_HIGH } else { TIME_OF_LOW })?;
                self.readings.push(Reading { data_type: DataType::TEMPERATURE, stamp: time.into(), value });
            }
        }
        Ok(())
    }

    fn other_row_has(&self, station: &StationId, data_type: DataType, time: Time) -> bool {
        let instants = self.plan.context.as_ref().and_then(|context| context.instants.as_ref());
        instants.is_some_and(|instants| instants.has(station, data_type, time))
    }

    /// Takes out placeholders, and the direction of a vane at rest.
    fn drop_non_readings(&mut self, station: &StationId) {
        let mut readings = std::mem::take(&mut self.readings);
        let value =
            |data_type| readings.iter().find(|reading| reading.data_type == data_type).map(|reading| reading.value);
        let no_report = self.plan.layout.source.quirk == Some(Quirk::Placeholders)
            && value(DataType::TEMPERATURE) == Some(0.0)
            && value(DataType::DEWPOINT).is_none();
        let is_at_rest = |direction: &Reading| {
            let speed = match direction.data_type.base() {
                DataType::WIND_DIRECTION => DataType::WIND_SPEED,
                DataType::GUST_DIRECTION => DataType::WIND_GUST,
                _ => return false,
            };
            let speed = speed.on_channel_of(direction.data_type);
            readings
                .iter()
                .any(|other| other.data_type == speed && other.stamp == direction.stamp && other.value == 0.0)
                || self.other_row_has(station, speed, direction.stamp.time())
        };
        let at_rest: Vec<Reading> = readings.iter().copied().filter(is_at_rest).collect();
        readings.retain(|reading| !at_rest.contains(reading));
        self.tally.calm_directions += at_rest.len() as u64;
        let before = readings.len();
        readings.retain(|reading| !(no_report && (reading.data_type == DataType::TEMPERATURE || is_calm(reading))));
        self.tally.missing += (before - readings.len()) as u64;
        self.readings = readings;
    }
}

pub fn outside(data_type: DataType) -> String {
    let (low, high) = data_type.possible().into_inner();
    format!("is outside {low} to {high} {}", data_type.unit())
}

/// `own` is the zone of the row or of its station.
fn place(plan: &Plan, written: Written, own: Option<TimeZone>, progress: &mut Progress) -> Result<When, &'static str> {
    let (date, clock) = match written {
        Written::Instant(time) => return Ok(When::Instant(time)),
        Written::Civil(date, clock) => {
            (date.in_order(plan.order.0).ok_or("is no date in the order that the file has")?, clock)
        }
    };
    let (millis, written_zone) = clock.map_or((0, WrittenZone::None), |clock| (clock.millis, clock.zone));
    if plan.survey.is_daily {
        let in_cell = match written_zone {
            WrittenZone::Offset(offset) if !plan.zone.told => Some(TimeZone::fixed(offset)),
            _ => None,
        };
        let day = if plan.survey.stamps_ends { date.yesterday().map_err(|_| OUT_OF_RANGE)? } else { date };
        return Ok(When::Day(day, own.or(in_cell).unwrap_or_else(|| plan.zone.usual.clone())));
    }
    let zone = own.as_ref().unwrap_or(&plan.zone.usual);
    let local = date.at(0, 0, 0, 0).checked_add(SignedDuration::from_millis(millis)).map_err(|_| OUT_OF_RANGE)?;
    let instant = match written_zone {
        WrittenZone::Offset(offset) => offset.to_timestamp(local).map_err(|_| OUT_OF_RANGE)?,
        WrittenZone::Unknown if !plan.zone.told => return Err("has a zone that we cannot place: name it with --tz"),
        _ => plan
            .zone
            .place(zone, local, progress)
            .ok_or("was skipped by the clocks: if they keep standard time, give --tz an offset such as +01:00")?,
    };
    instant.try_into().map(When::Instant).map_err(|_| OUT_OF_RANGE)
}
