//! The last pass over a table: rows into readings, by the plan.

use std::io::Read;
use std::ops::Range;

use foldhash::HashMap;
use jiff::{SignedDuration, Timestamp};

use super::catalog::Quirk;
use super::cell::Cell;
use super::dates::WrittenZone;
use super::lines::{Cells, Lines};
use super::measures::{Measure, Verdict};
use super::plan::Plan;
use super::survey::Skips;
use super::tally::Tally;
use super::timing::Written;
use super::units::Unit;
use super::zone::Progress;
use super::{Error, Item};
use crate::weather::{DAY_MILLIS, DataType, Reading, StationId, Time, quoted};

/// How many series we remember the last time of.
const MAX_SERIES: usize = 100_000;
/// The code for a sky that cannot be seen.
const SKY_OBSCURED: f64 = 9.0;

impl Plan {
    pub fn read<E: From<Error>>(
        &self,
        input: impl Read,
        mut sink: impl FnMut(Item) -> Result<(), E>,
    ) -> Result<Tally, E> {
        let layout = &self.layout;
        let taken = self
            .survey
            .channels
            .list
            .iter()
            .zip(&self.verdicts)
            .filter(|(_, verdict)| matches!(verdict, Verdict::Take(_)));
        let used =
            taken.map(|(channel, _)| channel.column.index).chain(layout.timing.columns()).chain(self.station.column());
        let needed = used.max().map_or(0, |last| last + 1);
        let skips = Skips::of(layout);
        let mut reader =
            Reader { plan: self, tally: Tally::default(), series: HashMap::default(), readings: Vec::new() };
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
            if skips.holds(&cells) {
                reader.tally.summary_rows += 1;
                continue;
            }
            match layout.check_shape(&line, &cells, needed).and_then(|()| reader.row(line.number, &cells, written)) {
                Err(fault) => reader.tally.bad_rows.add(line.number, || fault),
                Ok(_) if reader.readings.is_empty() => {}
                Ok((station, beside)) => {
                    reader.tally.add(&station, &reader.readings);
                    sink(Item::Readings { station: &station, readings: &reader.readings, beside })?;
                }
            }
        }
        Ok(reader.tally)
    }
}

struct Reader<'a> {
    plan: &'a Plan,
    tally: Tally,
    /// By station and, in a table with one row a reading, by channel.
    series: HashMap<(StationId, usize), Progress>,
    readings: Vec<Reading>,
}

impl Reader<'_> {
    /// Fills `readings`. Gives the station, and whether they stand beside those of an earlier row.
    fn row(&mut self, line: u64, cells: &Cells, written: Option<Written>) -> Result<(StationId, bool), String> {
        let plan = self.plan;
        self.readings.clear();
        let time_fault = |fault: &str| format!("the time {} {fault}", quoted(&plan.layout.timing.text(cells)));
        let written = written.ok_or_else(|| time_fault("cannot be read"))?;
        let station =
            plan.station.id(plan.station.column().map_or("", |index| cells.get(index))).map_err(|error| error.0)?;
        let channels = plan.survey.channels.in_row(cells);
        if self.series.len() == MAX_SERIES {
            self.series.retain(|(id, _), _| *id == station);
        }
        let progress = self.series.entry((station.clone(), channels.start)).or_default();
        let instant = place(plan, written, progress).map_err(time_fault)?;
        let repeats = progress.last.replace(instant) == Some(instant);
        let time = Time::try_from(instant).map_err(|error| error.0)?;
        self.read_values(line, cells, channels, &station, (time, written));
        self.drop_placeholders();
        if repeats && !plan.survey.is_export && !self.readings.is_empty() {
            self.tally.repeats.add(line, || time.to_string());
        }
        Ok((station, repeats && plan.survey.is_export))
    }

    fn read_values(
        &mut self,
        line: u64,
        cells: &Cells,
        channels: Range<usize>,
        station: &StationId,
        when: (Time, Written),
    ) {
        let plan = self.plan;
        for (channel, verdict) in plan.survey.channels.list[channels.clone()].iter().zip(&plan.verdicts[channels]) {
            let Verdict::Take(Measure { data_type, unit, .. }) = *verdict else { continue };
            let (column, (mut time, written)) = (&channel.column, when);
            let text = cells.get(column.index);
            let describe = |fault: &str| format!("{} in {} {fault}", quoted(text), quoted(&column.name));
            let impossible = || {
                let (low, high) = data_type.possible().into_inner();
                describe(&format!("is outside {low} to {high} {}", Unit::own(data_type)))
            };
            if plan.survey.is_export {
                let Ok(value) = text.parse() else { continue };
                if !data_type.possible().contains(&value) {
                    self.tally.kept_impossible.add(line, impossible);
                }
                self.readings.push(Reading { data_type, stamp: time.into(), value });
                continue;
            }
            let value = match Cell::parse(text, data_type, &column.entry) {
                Cell::Number(number) => number.unit.unwrap_or(unit).convert(number.value(plan.survey.grouping)),
                Cell::Missing => {
                    self.tally.missing += 1;
                    continue;
                }
                Cell::Unreadable => {
                    self.tally.bad_values.add(line, || describe("is not a number"));
                    continue;
                }
            };
            if data_type == DataType::SkyCondition && value == SKY_OBSCURED {
                self.tally.missing += 1;
            } else if !data_type.possible().contains(&value) {
                self.tally.bad_values.add(line, impossible);
            } else if column.entry.metar
                && plan.routine.as_ref().is_some_and(|routine| !routine.is_routine(station, time))
            {
                self.tally.partial_amounts += 1;
            } else {
                if data_type == DataType::Precipitation && (column.entry.daily || plan.survey.is_daily()) {
                    time = day_end(plan, written).unwrap_or(time);
                }
                self.readings.push(Reading { data_type, stamp: time.into(), value });
            }
        }
    }

    /// Takes out the zeros that stand for nothing.
    fn drop_placeholders(&mut self) {
        let value = |data_type| {
            self.readings.iter().find(|reading| reading.data_type == data_type).map(|reading| reading.value)
        };
        let calm = value(DataType::WindSpeed) == Some(0.0);
        let no_report = self.plan.layout.source.quirk == Some(Quirk::Placeholders)
            && value(DataType::Temperature) == Some(0.0)
            && value(DataType::Dewpoint).is_none();
        let before = self.readings.len();
        self.readings.retain(|reading| match reading.data_type {
            DataType::WindDirection => !(calm && reading.value == 0.0),
            DataType::Temperature | DataType::WindSpeed => !(no_report && reading.value == 0.0),
            _ => true,
        });
        self.tally.missing += (before - self.readings.len()) as u64;
    }
}

fn place(plan: &Plan, written: Written, progress: &mut Progress) -> Result<Timestamp, &'static str> {
    const OUT_OF_RANGE: &str = "is out of range";
    let (date, clock) = match written {
        Written::Instant(time) => return Ok(time.timestamp()),
        Written::Civil(date, clock) => {
            (date.in_order(plan.order.0).ok_or("is no date in the order that the file has")?, clock)
        }
    };
    let Some(clock) = clock else { return plan.zone.day_start(date.into()).ok_or(OUT_OF_RANGE) };
    let local = date.at(0, 0, 0, 0).checked_add(SignedDuration::from_millis(clock.millis)).map_err(|_| OUT_OF_RANGE)?;
    match clock.zone {
        WrittenZone::Offset(offset) => offset.to_timestamp(local).map_err(|_| OUT_OF_RANGE),
        WrittenZone::Unknown if !plan.zone.told => Err("has a zone that we cannot place: name it with --tz"),
        _ => plan
            .zone
            .place(local, progress)
            .ok_or("was skipped by the clocks: if they keep standard time, give --tz an offset such as +01:00"),
    }
}

/// An amount is stamped at the end of its interval, so a day's total belongs at the next midnight.
fn day_end(plan: &Plan, written: Written) -> Option<Time> {
    let Written::Civil(date, _) = written else { return None };
    let midnight =
        date.in_order(plan.order.0)?.at(0, 0, 0, 0).checked_add(SignedDuration::from_millis(DAY_MILLIS)).ok()?;
    plan.zone.day_start(midnight)?.try_into().ok()
}
