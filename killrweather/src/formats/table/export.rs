//! Our own export, which is restored exactly as it was.
//!
//! A row with no time is part of a station's entry, as in `roof,,latitude,52.5`. A row with no station either defines
//! a user's type, with JSON as its value.

use std::io::{self, Read, Write};

use super::identity::id_in_cell;
use super::lines::{Cells, Line, Lines, Quotes, Separator};
use super::rows::outside;
use super::tally::Tally;
use super::writer::RowWriter;
use super::{Error, Input, Item, Options};
use crate::weather::{DataType, Definition, MAX_USER_TYPES, Reading, StationId, StationInfo, Time, quoted};

pub const HEADER: &str = "station,time,type,value";
const SEPARATOR: Separator = Separator::Char(',');

pub fn write_type(definition: &Definition, output: impl Write) -> io::Result<()> {
    RowWriter::new(output).row(["", "", "type", &serde_json::to_string(definition)?])
}

pub fn write_entry(id: &StationId, info: &StationInfo, output: impl Write) -> io::Result<()> {
    let (mut rows, id) = (RowWriter::new(output), as_text(id.as_str()));
    let number = |value: Option<f64>| value.map(|value| value.to_string());
    let fields = [
        ("name", info.name.as_deref().map(as_text)),
        ("latitude", number(info.latitude)),
        ("longitude", number(info.longitude)),
        ("elevation", number(info.elevation)),
        ("timezone", info.timezone.as_deref().map(as_text)),
    ];
    // An empty name stands for an entry with nothing in it, so that the station exists.
    if *info == StationInfo::default() {
        return rows.row([&id, "", "name", ""]);
    }
    fields.iter().try_for_each(|(field, value)| value.iter().try_for_each(|value| rows.row([&id, "", field, value])))
}

/// An apostrophe keeps a spreadsheet from running text as a formula.
fn as_text(text: &str) -> String {
    if text.is_empty() || text.starts_with(['=', '+', '-', '@', '\'', ' ']) {
        format!("'{text}")
    } else {
        text.to_owned()
    }
}

enum Row {
    Reading(StationId, Reading),
    Entry(StationId),
    Type(Definition),
}

/// None for a row that we did not write. A part of an entry is put in `info`.
fn parse(cells: &Cells, info: &mut StationInfo) -> Option<Row> {
    let [station, time, name, value] = [0, 1, 2, 3].map(|index| cells.get(index));
    if cells.len() != 4 || cells.quotes != Quotes::Closed {
        return None;
    }
    if (station, time, name) == ("", "", "type") {
        let definition: Definition = serde_json::from_str(value).ok()?;
        return definition.data_type().is_ok().then_some(Row::Type(definition));
    }
    let station = id_in_cell(station).ok()?;
    let number = || value.parse().ok().filter(|value: &f64| value.is_finite());
    if time.is_empty() {
        let text = (!value.is_empty()).then(|| value.strip_prefix('\'').unwrap_or(value).to_owned());
        match name {
            "name" => info.name = text,
            "timezone" => info.timezone = text,
            "latitude" => info.latitude = Some(number()?),
            "longitude" => info.longitude = Some(number()?),
            "elevation" => info.elevation = Some(number()?),
            _ => return None,
        }
        return (info.validate().is_ok() && station.path_segment().is_ok()).then_some(Row::Entry(station));
    }
    let time = Time::try_from(time.parse::<jiff::Timestamp>().ok().filter(|_| time.ends_with('Z'))?).ok()?;
    let data_type = DataType::from_name(name.as_bytes()).filter(|data_type| data_type.name() == name)?;
    Some(Row::Reading(station, Reading { data_type, stamp: time.into(), value: number()? }))
}

#[derive(Debug)]
pub struct Export {
    /// From `--station`, in place of the file's one station.
    station: Option<StationId>,
}

impl Export {
    /// None if a reading is not in exactly our form. Makes the file's types known to this process.
    pub fn find(first: &Line, input: &mut impl Input, options: &Options) -> Result<Option<Self>, Error> {
        if !options.columns.is_empty() || !Cells::of(&first.text, SEPARATOR).iter().eq(HEADER.split(',')) {
            return Ok(None);
        }
        let (mut lines, mut cells) = (Lines::new(input.open()?)?, Cells::default());
        let (mut only, mut types, mut any) = (None, 0, false);
        while lines.next_row(first.number + 1, SEPARATOR, &mut cells)?.is_some() {
            let row = parse(&cells, &mut StationInfo::default());
            any |= row.is_some();
            match row {
                // Joined exports repeat the header.
                None if cells.iter().eq(HEADER.split(',')) => {}
                None if cells.len() == 4 && !cells.get(1).is_empty() => return Ok(None),
                // A row that is cut short, or a faulty entry, is reported when it is read.
                None => {}
                Some(Row::Type(definition)) => {
                    types += 1;
                    register(&definition, types).map_err(|doubt| Error::Unclear(vec![doubt]))?;
                }
                Some(Row::Reading(id, _) | Row::Entry(id)) => {
                    let is_another = *only.get_or_insert_with(|| id.clone()) != id;
                    if is_another && options.station.is_some() {
                        return Ok(None);
                    }
                }
            }
        }
        Ok(any.then(|| Self { station: options.station.clone() }))
    }

    pub fn read<E: From<Error>>(
        &self,
        input: impl Read,
        mut sink: impl FnMut(Item) -> Result<(), E>,
    ) -> Result<Tally, E> {
        let (mut lines, mut cells, mut tally) = (Lines::new(input)?, Cells::default(), Tally::default());
        let renamed = |id| self.station.clone().unwrap_or(id);
        // The last time of each type of the last station.
        let (mut last_station, mut last_times) = (None, foldhash::HashMap::default());
        while let Some(line) = lines.next_row(0, SEPARATOR, &mut cells).map_err(Error::from)? {
            if cells.iter().eq(HEADER.split(',')) {
                continue;
            }
            tally.rows += 1;
            let mut info = StationInfo::default();
            match parse(&cells, &mut info) {
                None => tally.bad_rows.add(line.number, || format!("not a row of an export: {}", quoted(&line.text))),
                Some(Row::Type(definition)) => sink(Item::Type(definition))?,
                Some(Row::Entry(id)) => {
                    let id = renamed(id);
                    tally.add(&id, &[]);
                    sink(Item::Station(id, info))?;
                }
                Some(Row::Reading(id, reading)) => {
                    let (station, Reading { data_type, stamp, value }) = (renamed(id), reading);
                    if !data_type.possible().contains(&value) {
                        let fault = || format!("{} of {data_type} {}", quoted(cells.get(3)), outside(data_type));
                        tally.kept_impossible.add(line.number, fault);
                    }
                    if last_station.replace(station.clone()).as_ref() != Some(&station) {
                        last_times.clear();
                    }
                    let beside = last_times.insert(data_type, stamp) == Some(stamp);
                    tally.add(&station, &[reading]);
                    sink(Item::Readings { station: &station, readings: &[reading], beside })?;
                }
            }
        }
        Ok(tally)
    }
}

/// Fails if the cluster has a type of that name with another meaning. Its limits stay as the cluster has them.
fn register(definition: &Definition, count: usize) -> Result<(), String> {
    let name = &definition.name;
    match DataType::parse_any(name).ok().map(Definition::of) {
        _ if count > MAX_USER_TYPES => {
            Err(format!("it defines over {MAX_USER_TYPES} types, which no cluster can have"))
        }
        Some(known) if (&known.unit, known.kind) == (&definition.unit, definition.kind) => Ok(()),
        Some(known) => Err(format!(
            "the file has {name} in {}, and the cluster has a type of that name in {} or of another kind: rename it in \
             the file",
            quoted(&definition.unit),
            quoted(&known.unit)
        )),
        None => definition.register().map(drop).map_err(|error| error.0),
    }
}
