//! Everything that is settled about a table of readings before its first row is used.

use std::sync::Arc;

use super::context::{Context, Instants, Levels};
use super::directory::Directory;
use super::identity::{Seen, StationFrom};
use super::layout::Layout;
use super::measures::{self, Measure, Verdict};
use super::metar::RoutineMinutes;
use super::survey::{Channel, Survey};
use super::zone::Zone;
use super::{DateOrder, Error, Input, Item, Options, listed};
use crate::weather::{DataType, quoted};

/// No sea-level pressure stays below this for most of a file.
const LEAST_USUAL_SEA_LEVEL: f64 = 940.0;
/// The lowest ever measured, in a typhoon.
const LEAST_SEA_LEVEL: f64 = 870.0;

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
    /// None during the pass that gathers it.
    pub context: Option<Context>,
    /// Whether it is still to be decided, station by station, if the pressure is at sea level.
    pub doubts_sea_level: bool,
    pub directory: Arc<Directory>,
    pub made_from: Option<&'static str>,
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
        let verdicts = measures::decide(&layout, &survey, options.units, &mut doubts);
        if !survey.any_clock && survey.same_day > 1 && survey.same_day * 3 > survey.rows {
            let remedy = "name the column of the time of day with --column 'HEADER=time', or of the station with \
                          --column 'HEADER=station'";
            doubts.push(format!("many rows have the same date and would replace each other: {remedy}"));
        }
        let order = choose_order(&layout, &survey, options).map_err(|doubt| doubts.push(doubt));
        let station = StationFrom::choose(&layout, &survey.stations, file_name, options)?;
        let station = station.map_err(|doubt| doubts.push(doubt));
        let zone = Zone::choose(&layout, &survey, options.zone.as_ref()).map_err(|doubt| doubts.push(doubt));
        let (Ok(order), Ok(mut zone), Ok(station), true) = (order, zone, station, doubts.is_empty()) else {
            return Err(Error::Unclear(doubts));
        };
        if let StationFrom::Fixed(id, _) = &station {
            zone.name_own(id, &options.directory)?;
        }
        // A plan is kept for each of perhaps thousands of files.
        survey.channels.list.iter_mut().for_each(Channel::shrink);
        (layout.title, survey.stations) = (Vec::new(), Seen::default());
        let directory = options.directory.clone();
        let mut plan = Self {
            layout,
            survey,
            verdicts,
            station,
            zone,
            order,
            context: None,
            doubts_sea_level: false,
            directory,
            made_from: input.made_from(),
        };
        let mut context = plan.context_needed();
        plan.doubts_sea_level = context.levels.is_some();
        if context.is_needed() {
            plan.read(input.open()?, |item| match item {
                Item::Readings { station, readings, .. } => context.see(station, readings),
                _ => Ok(()),
            })?;
        }
        plan.context = Some(context);
        Ok(plan)
    }

    pub fn taken(&self) -> impl Iterator<Item = (&Channel, &Measure)> {
        self.survey
            .channels
            .list
            .iter()
            .zip(&self.verdicts)
            .filter_map(|(channel, verdict)| Some((channel, verdict.taken()?)))
    }

    fn context_needed(&self) -> Context {
        let takes = |data_type| self.taken().any(|(_, measure)| measure.data_type.base() == data_type);
        let levels = self.taken().find_map(|(channel, measure)| {
            let column = &channel.column;
            let least = if column.entry.vague { LEAST_USUAL_SEA_LEVEL } else { LEAST_SEA_LEVEL };
            let is_in_question = measure.data_type == DataType::PRESSURE && !column.told && column.entry.common;
            (is_in_question && !takes(DataType::STATION_PRESSURE) && measure.unit.convert(channel.lowest) < least)
                .then(|| Levels::new(least))
        });
        let with_means = self.survey.is_daily
            && takes(DataType::TEMPERATURE)
            && (takes(DataType::TEMPERATURE_MAX) || takes(DataType::TEMPERATURE_MIN));
        let with_calms = takes(DataType::WIND_SPEED) && takes(DataType::WIND_DIRECTION);
        Context {
            routine: (!self.survey.is_daily && self.taken().any(|(channel, _)| channel.column.entry.metar))
                .then(RoutineMinutes::default),
            levels,
            instants: (self.layout.is_long() && (with_means || with_calms)).then(|| Instants::new(with_means)),
        }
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
