//! Everything that is settled about a table of readings before its first row is used.

use super::catalog::{Quirk, Role};
use super::layout::Layout;
use super::measures::{self, Verdict};
use super::metar::RoutineMinutes;
use super::survey::Survey;
use super::words::fold;
use super::zone::Zone;
use super::{DateOrder, Error, Input, Item, Options, listed};
use crate::weather::{Invalid, StationId, quoted};

#[derive(Debug)]
pub enum StationFrom {
    /// With where it came from.
    Fixed(StationId, &'static str),
    Ids(usize),
    /// Names such as `New York`, which become ids such as `new-york`.
    Names(usize),
}

impl StationFrom {
    pub fn id(&self, cell: &str) -> Result<StationId, Invalid> {
        match self {
            Self::Fixed(id, _) => Ok(id.clone()),
            Self::Ids(_) => id_in_cell(cell),
            Self::Names(_) => {
                let name = fold(cell);
                name.split(|letter: char| !letter.is_alphanumeric())
                    .filter(|word| !word.is_empty())
                    .collect::<Vec<_>>()
                    .join("-")
                    .parse()
            }
        }
    }

    pub fn column(&self) -> Option<usize> {
        match self {
            Self::Fixed(..) => None,
            Self::Ids(index) | Self::Names(index) => Some(*index),
        }
    }
}

/// An apostrophe keeps a spreadsheet from taking an id for a formula or a number.
pub fn id_in_cell(cell: &str) -> Result<StationId, Invalid> {
    cell.strip_prefix('\'').unwrap_or(cell).parse()
}

#[derive(Debug)]
pub struct Plan {
    pub layout: Layout,
    pub survey: Survey,
    /// One for each of the survey's channels.
    pub verdicts: Vec<Verdict>,
    pub station: StationFrom,
    pub zone: Zone,
    /// With the grounds for it.
    pub order: (DateOrder, String),
    /// Where precipitation grows through each hour.
    pub routine: Option<RoutineMinutes>,
}

impl Plan {
    pub fn make(input: &mut impl Input, file_name: &str, mut layout: Layout, options: &Options) -> Result<Self, Error> {
        let mut survey = Survey::take(input.open()?, &layout, &options.columns)?;
        layout.timing.hour_has_minutes = survey.hour_has_minutes;
        let mut doubts = Vec::new();
        let columns = || layout.columns.iter().chain(survey.channels.list.iter().map(|channel| &channel.column));
        for order in options.columns.iter().filter(|order| !columns().any(|column| order.names(column))) {
            let names = listed(columns().map(|column| quoted(&column.name)));
            doubts.push(format!(
                "--column names {}, which the file does not have: it has {names}",
                quoted(&order.header)
            ));
        }
        let verdicts = measures::decide(&layout, &survey, &mut doubts);
        if !survey.any_clock && survey.same_day > 1 && survey.same_day * 3 > survey.rows {
            let remedy = "name the column of the time of day with --column 'HEADER=time', or of the station with \
                          --column 'HEADER=station'";
            doubts.push(format!("many rows have the same date and would replace each other: {remedy}"));
        }
        let order = choose_order(&layout, &survey, options).map_err(|doubt| doubts.push(doubt));
        let zone = Zone::choose(&layout, options.zone.as_ref()).map_err(|doubt| doubts.push(doubt));
        let station = choose_station(&layout, &survey, file_name, options).map_err(|doubt| doubts.push(doubt));
        let (Ok(order), Ok(zone), Ok(station), true) = (order, zone, station, doubts.is_empty()) else {
            return Err(Error::Unclear(doubts));
        };
        // A plan is kept for each of perhaps thousands of files.
        survey.channels.list.iter_mut().for_each(|channel| channel.sample = Vec::new());
        layout.title = Vec::new();
        let mut plan = Self { layout, survey, verdicts, station, zone, order, routine: None };
        let mut taken = plan.survey.channels.list.iter().zip(&plan.verdicts);
        if taken.any(|(channel, verdict)| channel.column.entry.metar && matches!(verdict, Verdict::Take(_))) {
            let mut routine = RoutineMinutes::default();
            plan.read(input.open()?, |item| match item {
                Item::Readings { station, readings, .. } => routine.see(station, readings),
                Item::Station(..) => Ok(()),
            })?;
            plan.routine = Some(routine);
        }
        Ok(plan)
    }
}

fn choose_order(layout: &Layout, survey: &Survey, options: &Options) -> Result<(DateOrder, String), String> {
    let in_header = DateOrder::in_name(layout.name_of(layout.timing.columns()[0]));
    match (options.date_order, in_header.or(layout.source.order)) {
        (Some(order), _) => Ok((order, "from --date-order".to_owned())),
        // The dates come first, since a spreadsheet rewrites them and leaves the header.
        (None, Some(order)) => Ok(survey.order.decide().unwrap_or((order, "as the header shows".to_owned()))),
        (None, None) => survey.order.decide(),
    }
}

fn choose_station(layout: &Layout, survey: &Survey, file_name: &str, options: &Options) -> Result<StationFrom, String> {
    match (&options.station, layout.index_of(Role::Station), &survey.stations.0[..]) {
        (Some(_), Some(index), [first, second]) => Err(format!(
            "--station would merge the stations of the column {} ({}, {}): leave it out, or add {}",
            quoted(layout.name_of(index)),
            quoted(first),
            quoted(second),
            super::flag(layout.name_of(index), "ignore"),
        )),
        (Some(id), ..) => Ok(StationFrom::Fixed(id.clone(), "--station")),
        (None, Some(index), seen @ [first, ..]) => {
            let are_names =
                ["name", "city", "location", "site"].iter().any(|word| fold(layout.name_of(index)).ends_with(word));
            let bad = seen.iter().filter(|cell| id_in_cell(cell).is_err()).count();
            let from = if bad == seen.len() || (are_names && bad > 0) {
                StationFrom::Names(index)
            } else {
                StationFrom::Ids(index)
            };
            match from.id(first) {
                Err(error) if bad == seen.len() => Err(format!("{error}, or name the station with --station")),
                _ => Ok(from),
            }
        }
        _ => {
            let in_title = layout.title_values(&["stationid", "stationsnummer", "klimatnummer", "climateidentifier"]);
            let in_title =
                in_title.first().and_then(|id| id.parse().ok()).map(|id| StationFrom::Fixed(id, "the title"));
            let in_name = isd_station(file_name).filter(|_| layout.source.quirk == Some(Quirk::IsdLite));
            let found = in_title.or(in_name.map(|id| StationFrom::Fixed(id, "the file's name")));
            found.ok_or_else(|| "the file names no station: add --station ID".to_owned())
        }
    }
}

/// `725755-24101-2014.gz` is station `725755:24101`.
fn isd_station(file_name: &str) -> Option<StationId> {
    let mut parts = file_name.rsplit(['/', '\\']).next()?.split(['-', '.']);
    let (usaf, wban) = (parts.next()?, parts.next()?);
    let fits = usaf.len() == 6
        && wban.len() == 5
        && usaf.bytes().skip(1).chain(wban.bytes()).all(|byte| byte.is_ascii_digit());
    format!("{usaf}:{wban}").parse().ok().filter(|_| fits)
}
