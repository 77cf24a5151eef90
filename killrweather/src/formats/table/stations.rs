//! A list of stations: NOAA's, which has no header, or any whose header names an id and a position.

use std::io::Read;

use super::cell::{leading_minus, number};
use super::dates::parse_date;
use super::directory::Directory;
use super::identity::{Names, Seen};
use super::layout::separators;
use super::lines::{Cells, Line, Lines, Quotes, Separator};
use super::tally::Tally;
use super::words::{fold, key, without_brackets};
use super::{Error, Input, Item};
use crate::weather::{Invalid, StationId, StationInfo, quoted};

/// Id, name, country, state, call sign, latitude, longitude and elevation.
const ISD_WIDTH: usize = 8;
const MAX_TITLE_LINES: usize = 10;
/// NOAA's marker for an unknown elevation is -999 or -999.9.
const LEAST_ELEVATION: f64 = -998.0;

#[derive(Debug)]
pub struct StationList {
    separator: Separator,
    first_line: u64,
    width: usize,
    id: usize,
    name: Option<usize>,
    latitude: usize,
    longitude: usize,
    elevation: Option<usize>,
    timezone: Option<usize>,
    names: Names,
}

impl StationList {
    pub fn find(head: &[Line]) -> Option<Self> {
        let mut separators = separators(head);
        separators.retain(|separator| *separator != Separator::Blanks);
        let mut starts =
            (0..head.len().min(MAX_TITLE_LINES)).flat_map(|at| separators.iter().map(move |each| (at, *each)));
        starts.find_map(|(at, separator)| {
            Self::of_isd(&head[at], separator).or_else(|| Self::under_header(&head[at..], separator))
        })
    }

    fn of_isd(line: &Line, separator: Separator) -> Option<Self> {
        let cells = Cells::of(&line.text, separator);
        let (name, elevation) = (Some(1), Some(7));
        let list = Self {
            separator,
            first_line: line.number,
            width: ISD_WIDTH,
            id: 0,
            name,
            latitude: 5,
            longitude: 6,
            elevation,
            timezone: None,
            names: Names::default(),
        };
        let is_isd = cells.get(0).split_once(':').is_some_and(|(_, wban)| wban.len() == 5 && number(wban).is_some());
        (is_isd && number(cells.get(1)).is_none() && cells.filled_len() <= ISD_WIDTH && cells.len() > 1).then_some(list)
    }

    fn under_header(lines: &[Line], separator: Separator) -> Option<Self> {
        let [header, row, ..] = lines else { return None };
        let names = Cells::of(&header.text, separator);
        let find = |keys: &[&str]| {
            keys.iter().find_map(|wanted| names.iter().position(|name| key(&without_brackets(name)) == *wanted))
        };
        // With dates, it is a table of readings whose columns we did not know.
        let dated = Cells::of(&row.text, separator).iter().any(|cell| parse_date(cell).is_some());
        if dated || find(&["time", "timestamp", "date", "datetime", "year"]).is_some() {
            return None;
        }
        Some(Self {
            separator,
            first_line: header.number + 1,
            width: names.len(),
            id: find(&["id", "stationid", "wsid", "station", "name", "stationname"])?,
            name: find(&["name", "stationname"]),
            latitude: find(&["latitude", "lat"])?,
            longitude: find(&["longitude", "lon", "long", "lng"])?,
            elevation: find(&["elevation", "elev", "altitude"]).filter(|index| !key(names.get(*index)).ends_with("ft")),
            timezone: find(&["timezone", "tz"]),
            names: Names::default(),
        })
    }

    /// Gives ids to the stations that have only a name, and tells the directory their zones for the other files.
    pub fn survey(mut self, input: &mut impl Input, directory: &Directory) -> Result<Self, Error> {
        let (mut lines, mut cells, mut seen) = (Lines::new(input.open()?)?, Cells::default(), Seen::default());
        while lines.next_row(self.first_line, self.separator, &mut cells)?.is_some() {
            seen.see(cells.get(self.id));
        }
        drop(lines);
        self.names = Names::of(&seen, false, directory)?;
        if self.timezone.is_some() {
            self.read(input.open()?, |item| {
                if let Item::Station(id, info) = item
                    && info.timezone.is_some()
                {
                    directory.note(&id, Some(info));
                }
                Ok::<(), Error>(())
            })?;
        }
        Ok(self)
    }

    pub fn read<E: From<Error>>(
        &self,
        input: impl Read,
        mut sink: impl FnMut(Item) -> Result<(), E>,
    ) -> Result<Tally, E> {
        let (mut lines, mut cells, mut tally) = (Lines::new(input)?, Cells::default(), Tally::default());
        while let Some(line) = lines.next_row(self.first_line, self.separator, &mut cells).map_err(Error::from)? {
            tally.rows += 1;
            match self.station(&cells) {
                Ok((id, info)) => {
                    tally.add(&id, &[]);
                    sink(Item::Station(id, info))?;
                }
                Err(fault) => tally.bad_rows.add(line.number, || fault.0),
            }
        }
        Ok(tally)
    }

    fn station(&self, cells: &Cells) -> Result<(StationId, StationInfo), Invalid> {
        if !(cells.filled_len()..=cells.len()).contains(&self.width) || cells.quotes == Quotes::Open {
            return Err(Invalid(format!("{} cells where the list has {}", cells.len(), self.width)));
        }
        let text = |index: Option<usize>| Some(cells.get(index?)).filter(|text| !text.is_empty());
        let figure = |index| {
            let parse = |text| {
                number(&leading_minus(fold(text)))
                    .map(|number| number.value(None))
                    .ok_or_else(|| Invalid(format!("{} is not a number", quoted(text))))
            };
            text(index).map(parse).transpose()
        };
        let mut info = StationInfo {
            name: text(self.name).map(str::to_owned).or_else(|| self.names.name(cells.get(self.id))),
            latitude: figure(Some(self.latitude))?,
            longitude: figure(Some(self.longitude))?,
            elevation: figure(self.elevation)?.filter(|metres| *metres > LEAST_ELEVATION),
            timezone: text(self.timezone).map(str::to_owned),
        };
        // Zeros stand for an unknown position.
        if (info.latitude, info.longitude) == (Some(0.0), Some(0.0)) {
            (info.latitude, info.longitude) = (None, None);
            info.elevation = info.elevation.filter(|metres| *metres != 0.0);
        }
        info.validate()?;
        let id = self.names.id(cells.get(self.id))?;
        id.path_segment()?;
        Ok((id, info))
    }
}
