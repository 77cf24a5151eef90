//! Deciding which columns are taken, and in what units.

use super::catalog::{Quirk, Role};
use super::heading::Stated;
use super::layout::Layout;
use super::survey::{Channel, Survey};
use super::units::Unit;
use super::words::key;
use super::{flag, listed};
use crate::weather::{DataType, quoted};

/// No sea-level pressure stays below this for most of a file.
const LEAST_USUAL_SEA_LEVEL: f64 = 940.0;
/// Rare in °C, and everyday in °F.
const FAHRENHEIT_LIKE: std::ops::Range<f64> = 50.0..135.0;
/// Fewer values do not show whether a column is a counter.
const LEAST_COUNTER_ROWS: u64 = 12;

#[derive(Clone, Debug)]
pub enum Verdict {
    Take(Measure),
    /// With the reason, if there is more to say than that the name is unknown.
    Leave(String),
}

#[derive(Clone, Debug)]
pub struct Measure {
    pub data_type: DataType,
    pub unit: Unit,
    /// What was assumed or inferred.
    pub notes: Vec<&'static str>,
}

/// A verdict for each channel. What only the user can settle is added to `doubts`.
pub fn decide(layout: &Layout, survey: &Survey, doubts: &mut Vec<String>) -> Vec<Verdict> {
    let judge = Judge { layout, survey };
    let channels = &survey.channels.list;
    let mut verdicts: Vec<Verdict> = channels.iter().map(|channel| judge.first_look(channel)).collect();
    if survey.is_export {
        return verdicts;
    }
    for data_type in DataType::ALL {
        judge.keep_one(data_type, &mut verdicts, doubts);
    }
    let mut unitless = Vec::new();
    let mut looks_us = false;
    for (place, (channel, verdict)) in channels.iter().zip(&mut verdicts).enumerate() {
        let Verdict::Take(measure) = verdict else { continue };
        match judge.unit(channel, measure) {
            Ok(true) => looks_us |= Some(measure.unit) == Unit::us(measure.data_type),
            Ok(false) => {
                looks_us |= judge.looks_fahrenheit(channel, measure.data_type);
                unitless.push(place);
            }
            Err(doubt) => doubts.push(doubt),
        }
        if measure.data_type == DataType::Precipitation && looks_like_a_counter(channel) {
            let name = &channel.column.name;
            let (counter, amount) = (flag(name, "raincounter"), flag(name, "precipitation"));
            doubts.push(format!("{} keeps its value between rises, like a running total: add {counter}, or {amount} if each row is an amount", quoted(name)));
        }
    }
    let mut flags = Vec::new();
    for place in unitless {
        let Verdict::Take(measure) = &mut verdicts[place] else { continue };
        match Unit::us(measure.data_type) {
            Some(unit) if looks_us => {
                flags.push(flag(&channels[place].column.name, &format!("{}:{unit}", measure.data_type)))
            }
            Some(_) => measure.notes.push("unit assumed; --column changes it"),
            None => {}
        }
    }
    if !flags.is_empty() {
        doubts.push(format!("the file seems to use US units, and does not state them all: if it does, add {}; if not, give the right units there", flags.join(" ")));
    }
    judge.place_pressure(&mut verdicts);
    verdicts
}

fn looks_like_a_counter(channel: &Channel) -> bool {
    channel.column.entry.common
        && !channel.column.told
        && channel.count >= LEAST_COUNTER_ROWS
        && channel.holds * 2 > channel.count
        && channel.rises > 2 * channel.falls.max(1)
}

struct Judge<'a> {
    layout: &'a Layout,
    survey: &'a Survey,
}

impl Judge<'_> {
    fn values(&self, channel: &Channel) -> Vec<f64> {
        let mut values: Vec<f64> = channel.sample.iter().map(|number| number.value(self.survey.grouping)).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    fn median(&self, channel: &Channel) -> Option<f64> {
        let values = self.values(channel);
        values.get(values.len().saturating_sub(1) / 2).copied()
    }

    fn first_look(&self, channel: &Channel) -> Verdict {
        let leave = |reason: &str| Verdict::Leave(reason.to_owned());
        let title_says =
            |words| self.layout.title.iter().flat_map(|row| row.iter()).any(|cell| cell.starts_with(words));
        match channel.column.role() {
            Role::Measure(_) if channel.count + channel.unreadable == 0 && !self.survey.is_export => leave("empty"),
            Role::Measure(DataType::SkyCondition) if channel.count == 0 && !self.survey.is_export => {
                leave("words, not oktas")
            }
            Role::Measure(DataType::Temperature)
                if self.layout.source.quirk == Some(Quirk::Smhi)
                    && !channel.column.told
                    && (title_says("min,") || title_says("max,")) =>
            {
                leave("an extreme")
            }
            Role::Measure(data_type) => {
                Verdict::Take(Measure { data_type, unit: Unit::own(data_type), notes: Vec::new() })
            }
            Role::Ignored(reason) => leave(reason),
            _ => leave(""),
        }
    }

    /// Of several columns for a type, keeps the one that the user or the source prefers.
    fn keep_one(&self, data_type: DataType, verdicts: &mut [Verdict], doubts: &mut Vec<String>) {
        let channels = &self.survey.channels.list;
        let is_rival =
            |place: &usize| matches!(&verdicts[*place], Verdict::Take(measure) if measure.data_type == data_type);
        let mut rivals: Vec<usize> = (0..channels.len()).filter(is_rival).collect();
        rivals.sort_by_key(|place| channels[*place].column.preference());
        let Some(best) = rivals.first().map(|place| &channels[*place].column) else { return };
        let is_long = self.survey.channels.long.is_some();
        let mut tied = Vec::new();
        for place in rivals.into_iter().skip(1) {
            let other = &channels[place].column;
            if is_long && (other.told || key(&other.name) == key(&best.name)) {
                continue;
            }
            if other.told || (!best.told && (best.entry.common || best.entry.rank == other.entry.rank)) {
                tied.push(other);
            }
            verdicts[place] = Verdict::Leave(format!("{} gives {data_type}", quoted(&best.name)));
        }
        if let Some(other) = tied.first() {
            let names = listed([best].iter().chain(&tied).map(|column| quoted(&column.name)));
            let header = if other.name == best.name { format!("#{}", best.index + 1) } else { best.name.clone() };
            let remedy = if best.told {
                "give it to one of them only".to_owned()
            } else {
                format!("choose one, as in {}", flag(&header, data_type.name()))
            };
            doubts.push(format!("more than one column holds {data_type} ({names}): {remedy}"));
        }
    }

    /// Sets the unit. False if nothing tells it, so that the type's own stays.
    fn unit(&self, channel: &Channel, measure: &mut Measure) -> Result<bool, String> {
        let (column, data_type) = (&channel.column, measure.data_type);
        let ask = |cause: String| {
            let flag = flag(&column.name, &format!("{data_type}:UNIT"));
            format!(
                "{cause}: add {flag} with one of {}, or {}",
                Unit::names(data_type),
                super::flag(&column.name, "ignore")
            )
        };
        let unsaid = || ask(format!("the file does not tell the unit of {}", quoted(&column.name)));
        let in_cells = channel.sample.iter().find_map(|number| number.unit);
        measure.unit = match (&column.unit, in_cells, &column.entry.units[..]) {
            (Stated::Unit(unit), ..) => *unit,
            (Stated::Unknown(text), ..) => {
                return Err(ask(format!("unknown unit {} for {}", quoted(text), quoted(&column.name))));
            }
            (_, Some(unit), _) => unit,
            (_, _, [only]) => Unit::parse(only, data_type).ok_or_else(unsaid)?,
            (_, _, []) => {
                let Some(unit) = self.unit_by_size(channel, data_type).map_err(|()| unsaid())? else {
                    return Ok(false);
                };
                measure.notes.push("unit told by the size of the values");
                unit
            }
            (_, _, choices) => {
                let (system, note) = self.system().ok_or_else(unsaid)?;
                measure.notes.push(note);
                choices.get(system).and_then(|unit| Unit::parse(unit, data_type)).ok_or_else(unsaid)?
            }
        };
        Ok(true)
    }

    /// The unit, where only one gives possible values. An error if none does.
    fn unit_by_size(&self, channel: &Channel, data_type: DataType) -> Result<Option<Unit>, ()> {
        use DataType::*;
        let Some(median) = self.median(channel) else { return Ok(None) };
        let values = self.values(channel);
        let highest = values[values.len() - 1];
        let name = match (data_type, median) {
            (Temperature | Dewpoint, 200.0..330.0) if values[0] > 170.0 && channel.decimals > 0 => "K",
            (Temperature | Dewpoint, 135.0..) if channel.count > 1 => return Err(()),
            (Pressure | StationPressure, 15.0..33.0) => "inHg",
            (Pressure | StationPressure, 50.0..115.0) => "kPa",
            // Millimetres of mercury, or hectopascals in the mountains.
            (Pressure | StationPressure, 680.0..800.0) => return Err(()),
            (Pressure | StationPressure, 500.0..1150.0) => "hPa",
            (Pressure | StationPressure, 8000.0..11_500.0) => "0.1 hPa",
            (Pressure | StationPressure, 50_000.0..115_000.0) => "Pa",
            (Pressure | StationPressure, _) if channel.count > 1 => return Err(()),
            (Humidity | SkyCondition, _) if highest <= 1.0 && values.iter().any(|value| value.fract() != 0.0) => {
                "fraction"
            }
            (SkyCondition, _) if values.iter().filter(|value| **value > 10.0).count() * 10 > values.len() => "%",
            _ => return Ok(None),
        };
        Ok(Unit::parse(name, data_type))
    }

    fn looks_fahrenheit(&self, channel: &Channel, data_type: DataType) -> bool {
        let values = self.values(channel);
        let hot = values.iter().filter(|value| FAHRENHEIT_LIKE.contains(value)).count();
        // One wild value among cool ones is a fault of the sensor.
        matches!(data_type, DataType::Temperature | DataType::Dewpoint)
            && ((hot > 1 && hot * 20 > values.len()) || hot * 2 > values.len())
    }

    /// Which of a source's choices of units the file has, and how we know.
    fn system(&self) -> Option<(usize, &'static str)> {
        let channel = |types: &[DataType]| {
            let wanted =
                |channel: &&Channel| channel.column.role().data_type().is_some_and(|found| types.contains(&found));
            self.survey.channels.list.iter().filter(wanted).find(|channel| channel.count > 0)
        };
        let pressure =
            channel(&[DataType::Pressure, DataType::StationPressure]).and_then(|channel| self.median(channel));
        let by_pressure = pressure.map(|median| (usize::from(median > 33.0), "unit assumed to go with the pressure's"));
        let by_decimals = "unit assumed from the decimals";
        let temperature_decimals = channel(&[DataType::Temperature]).map(|channel| channel.decimals);
        match self.layout.source.quirk? {
            Quirk::Lcd => by_pressure.or(temperature_decimals.map(|decimals| (decimals.min(1), by_decimals))),
            Quirk::Davis => by_pressure,
            Quirk::WeeWx => match &self.survey.systems.0[..] {
                [] => by_pressure.filter(|(system, _)| *system == 0),
                [code] => Some((["1", "16", "17"].iter().position(|known| known == code)?, "unit from usUnits")),
                _ => None,
            },
            // Anyone may call a column PRCP; GHCN's ids have eleven characters.
            Quirk::Ghcn if self.survey.stations.0.first()?.trim_start_matches("GHCND:").len() != 11 => None,
            Quirk::Ghcn => match channel(&[DataType::Precipitation]) {
                Some(rain) if rain.decimals > 0 => Some((2 - rain.decimals, by_decimals)),
                Some(rain) if rain.rises > 0 && temperature_decimals.unwrap_or(0) == 0 => Some((2, by_decimals)),
                _ => temperature_decimals.filter(|decimals| *decimals > 0).map(|_| (1, by_decimals)),
            },
            _ => None,
        }
    }

    /// A plain `Pressure` is at sea level, unless it is too low for that.
    fn place_pressure(&self, verdicts: &mut [Verdict]) {
        let is_station = |verdict: &Verdict| matches!(verdict, Verdict::Take(measure) if measure.data_type == DataType::StationPressure);
        if verdicts.iter().any(is_station) {
            return;
        }
        for (channel, verdict) in
            self.survey.channels.list.iter().zip(verdicts).filter(|(channel, _)| channel.column.entry.vague)
        {
            let Verdict::Take(measure) = verdict else { continue };
            if self.median(channel).is_some_and(|median| measure.unit.convert(median) < LEAST_USUAL_SEA_LEVEL) {
                measure.data_type = DataType::StationPressure;
                measure.notes.push("too low for sea level");
            } else {
                measure.notes.push("assumed to be at sea level");
            }
        }
    }
}
