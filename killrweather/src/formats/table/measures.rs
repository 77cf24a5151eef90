//! Deciding which columns are taken, and as what.

use super::catalog::Role;
use super::heading::Stated;
use super::layout::Layout;
use super::survey::{Channel, Survey};
use super::unit_choice::{Evidence, Found};
use super::units::Unit;
use super::words::key;
use super::{flag, listed};
use crate::weather::{DataType, UnitSystem, quoted};

/// Fewer impossible values are a faulty sensor, or a marker that we do not know.
const LEAST_MISFITS: usize = 3;

#[derive(Clone, Debug)]
pub enum Verdict {
    Take(Measure),
    /// With the reason, if there is more to say than that the name is unknown.
    Leave(String),
}

impl Verdict {
    pub fn taken(&self) -> Option<&Measure> {
        if let Self::Take(measure) = self { Some(measure) } else { None }
    }
}

#[derive(Clone, Debug)]
pub struct Measure {
    pub data_type: DataType,
    pub unit: Unit,
    /// In place of `unit`, one for each system of units that a row may name.
    pub by_system: Vec<Unit>,
    /// What was assumed or inferred.
    pub notes: Vec<&'static str>,
}

/// A verdict for each channel. What only the user can settle is added to `doubts`.
pub fn decide(layout: &Layout, survey: &Survey, units: Option<UnitSystem>, doubts: &mut Vec<String>) -> Vec<Verdict> {
    let channels = &survey.channels.list[..];
    let verdicts = channels.iter().map(|channel| first_look(channel, survey)).collect();
    let mut judge = Judge { evidence: Evidence { layout, survey, units }, channels, verdicts, doubts };
    judge.keep_one_of_each();
    judge.choose_units();
    judge.check_values();
    judge.verdicts
}

pub fn is_extreme(data_type: DataType) -> bool {
    matches!(data_type, DataType::TEMPERATURE_MAX | DataType::TEMPERATURE_MIN)
}

/// Whether a file is refused for a doubt about this column. The further sensors' columns are left out instead.
fn is_essential(channel: &Channel, data_type: DataType) -> bool {
    channel.column.told || data_type.is_released() || is_extreme(data_type)
}

/// Whether the column is called just what its type is, which implies the type's own unit.
fn has_type_name(channel: &Channel, data_type: DataType) -> bool {
    channel.column.name == data_type.name()
}

fn first_look(channel: &Channel, survey: &Survey) -> Verdict {
    let leave = |reason: &str| Verdict::Leave(reason.to_owned());
    let (column, entry) = (&channel.column, &channel.column.entry);
    let data_type = match column.role() {
        Role::Measure(data_type) => data_type,
        Role::Ignored(reason) => return leave(reason),
        _ => return leave(""),
    };
    let take = |data_type| {
        Verdict::Take(Measure { data_type, unit: Unit::own(data_type), by_system: Vec::new(), notes: Vec::new() })
    };
    let has_temperature = || {
        let mut others = survey.channels.list.iter().filter(|other| other.count > 0);
        others.any(|other| other.column.role() == Role::Measure(DataType::TEMPERATURE))
    };
    let has_better_rain = || {
        let place = |channel: &Channel| (channel.column.entry.spare, channel.column.preference());
        let mut others = survey.channels.list.iter().filter(|other| other.count > 0 && place(other) < place(channel));
        others.any(|other| other.column.role().data_type().is_some_and(DataType::is_rain))
    };
    match data_type {
        _ if channel.count + channel.unreadable == 0 => leave("empty"),
        DataType::SKY_CONDITION if channel.count == 0 => leave("words, not oktas"),
        _ if column.told || has_type_name(channel, data_type) && !entry.peak => take(data_type),
        _ if channel.count == 0 && !is_essential(channel, data_type) => leave("words, not numbers"),
        _ if entry.optional && (channel.lowest, channel.highest) == (0.0, 0.0) => {
            leave("only zeros, so no such sensor")
        }
        _ if entry.spare && has_better_rain() => leave("rain that another column also holds"),
        _ if entry.peak && survey.has_a_row_a_day => leave("the day's maximum"),
        _ if is_extreme(data_type) && !survey.has_a_row_a_day && has_temperature() => leave("an extreme"),
        _ if column.at.is_some() && !survey.is_daily && !survey.stamps_ends => {
            leave("read at another time than the row's")
        }
        DataType::RAIN_COUNTER if entry.daily && survey.has_a_row_a_day => take(DataType::PRECIPITATION),
        _ => take(data_type),
    }
}

struct Judge<'a> {
    evidence: Evidence<'a>,
    channels: &'a [Channel],
    verdicts: Vec<Verdict>,
    doubts: &'a mut Vec<String>,
}

impl Judge<'_> {
    /// The places and types of the channels that are taken so far.
    fn taken(&self) -> Vec<(usize, DataType)> {
        let places = self.verdicts.iter().enumerate();
        places.filter_map(|(place, verdict)| Some((place, verdict.taken()?.data_type))).collect()
    }

    fn doubt(&mut self, place: usize, data_type: DataType, doubt: String) {
        if is_essential(&self.channels[place], data_type) {
            self.doubts.push(doubt.clone());
        }
        self.verdicts[place] = Verdict::Leave(doubt);
    }

    fn set_unit(&mut self, place: usize, unit: Unit, note: Option<&'static str>) {
        if let Verdict::Take(measure) = &mut self.verdicts[place] {
            measure.unit = unit;
            measure.notes.extend(note);
            let channel = &self.channels[place];
            if self.evidence.goes_by_row(channel) {
                let units = channel.column.entry.units.iter();
                measure.by_system = units.filter_map(|unit| Unit::parse(unit, measure.data_type)).collect();
            }
        }
    }

    /// Of several columns for a type, keeps the one that the user or the source prefers.
    fn keep_one_of_each(&mut self) {
        let (channels, survey) = (self.channels, self.evidence.survey);
        let slot = |&(place, data_type): &(usize, DataType)| {
            (data_type, channels[place].column.at.filter(|_| survey.is_daily))
        };
        let mut taken = self.taken();
        taken.sort_by_key(|each| (slot(each), channels[each.0].column.preference()));
        for rivals in taken.chunk_by(|one, other| slot(one) == slot(other)) {
            let (first, data_type) = rivals[0];
            let (best, mut tied) = (&channels[first].column, Vec::new());
            for (place, _) in &rivals[1..] {
                let other = &channels[*place].column;
                if survey.channels.long.is_some() && (other.told || key(&other.name) == key(&best.name)) {
                    continue;
                }
                if other.told || (!best.told && (best.entry.common || best.entry.rank == other.entry.rank)) {
                    tied.push(other);
                }
                self.verdicts[*place] =
                    Verdict::Leave(format!("{} is a column of {data_type} too", quoted(&best.name)));
            }
            let Some(other) = tied.first() else { continue };
            let names = listed([best].iter().chain(&tied).map(|column| quoted(&column.name)));
            let header = if other.name == best.name { format!("#{}", best.index + 1) } else { best.name.clone() };
            let remedy = if best.told {
                "give it to one of them only".to_owned()
            } else {
                format!("choose one, as in {}", flag(&header, &data_type.name()))
            };
            self.doubt(first, data_type, format!("more than one column holds {data_type} ({names}): {remedy}"));
        }
    }

    fn choose_units(&mut self) {
        let (mut unitless, mut looks_us) = (Vec::new(), false);
        for (place, data_type) in self.taken() {
            let channel = &self.channels[place];
            match self.evidence.unit(channel, data_type) {
                Ok(Some(Found { unit, note })) => {
                    looks_us |= Some(unit) == Unit::us(data_type) && !data_type.is_user_defined();
                    self.set_unit(place, unit, note);
                }
                Ok(None) => {
                    looks_us |= self.evidence.looks_fahrenheit(channel, data_type) && is_essential(channel, data_type);
                    unitless.push((place, data_type));
                }
                Err(doubt) => self.doubt(place, data_type, doubt),
            }
        }
        let is_known = |place: &usize| unitless.iter().all(|(other, _)| other != place);
        let thermometer =
            self.taken().into_iter().find(|(place, data_type)| *data_type == DataType::TEMPERATURE && is_known(place));
        let scale = thermometer.and_then(|(place, _)| Some(self.verdicts[place].taken()?.unit));
        let mut flags = Vec::new();
        for (place, data_type) in unitless {
            let (channel, own) = (&self.channels[place], Unit::own(data_type));
            let Some(us) = Unit::us(data_type) else { continue };
            let is_temperature = own == Unit::own(DataType::TEMPERATURE);
            let flag = flag(&channel.column.name, &format!("{data_type}:{us}"));
            match scale {
                Some(unit) if is_temperature && !data_type.is_released() => {
                    self.set_unit(place, unit, Some("unit assumed to be the temperature's"));
                }
                _ if is_essential(channel, data_type) && looks_us => flags.push(flag),
                _ if is_essential(channel, data_type)
                    || (!looks_us
                        && (is_temperature || has_type_name(channel, data_type))
                        && !self.evidence.looks_fahrenheit(channel, data_type)) =>
                {
                    self.set_unit(place, own, Some("unit assumed; --units or --column changes it"));
                }
                _ => self.verdicts[place] = Verdict::Leave("no unit is stated: give one with --column".to_owned()),
            }
        }
        if !flags.is_empty() {
            self.doubts.push(format!(
                "the file seems to use US units, and does not state them all: if every station in it does, add \
                 --units us, which stands for {}; if not, give the right units there, or split the file by station",
                flags.join(" ")
            ));
        }
    }

    /// Doubts the columns whose values are not those of the type that their name suggests.
    fn check_values(&mut self) {
        for (place, data_type) in self.taken() {
            let channel = &self.channels[place];
            let (column, name) = (&channel.column, quoted(&channel.column.name));
            let is_open = |measure: &&Measure| !column.told && measure.by_system.is_empty();
            let Some(Measure { unit, .. }) = self.verdicts[place].taken().filter(is_open) else { continue };
            // A plain pressure may yet turn out to be the station's own.
            let range = if data_type == DataType::PRESSURE { DataType::STATION_PRESSURE } else { data_type }.possible();
            let values = self.evidence.values(channel);
            let mut misfits: Vec<f64> =
                values.iter().copied().filter(|value| !range.contains(&unit.convert(*value))).collect();
            // A radiometer reads a little below zero all night.
            misfits.retain(|value| *value > 0.0 || data_type.base() != DataType::SOLAR_RADIATION);
            let is_widespread = misfits.len() * 3 > values.len();
            misfits.dedup();
            let doubt = if is_widespread && misfits.len() >= LEAST_MISFITS && column.unit == Stated::Nothing {
                format!(
                    "the values of {name}, such as {}, do not fit {data_type} in {unit}: say what it holds with {}, or \
                     add {}",
                    misfits[misfits.len() / 2],
                    flag(&column.name, "TYPE:UNIT"),
                    flag(&column.name, "ignore"),
                )
            } else if data_type == DataType::PRECIPITATION && column.entry.common && channel.looks_like_a_counter() {
                let (counter, amount) = (flag(&column.name, "raincounter"), flag(&column.name, "precipitation"));
                format!(
                    "{name} keeps its value between rises, like a running total: add {counter}, or {amount} if each row is an amount"
                )
            } else {
                continue;
            };
            self.doubt(place, data_type, doubt);
        }
    }
}
