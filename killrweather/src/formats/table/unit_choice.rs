//! What unit a column is in.

use super::catalog::{Quirk, Role};
use super::flag;
use super::heading::Stated;
use super::layout::Layout;
use super::survey::{Channel, Survey};
use super::units::Unit;
use crate::weather::{DataType, UnitSystem, quoted};

/// The size of a pressure that is in millimetres of mercury, or in hectopascals in the mountains.
const MERCURY_OR_MOUNTAIN: std::ops::Range<f64> = 680.0..800.0;

pub struct Evidence<'a> {
    pub layout: &'a Layout,
    pub survey: &'a Survey,
    /// From `--units`.
    pub units: Option<UnitSystem>,
}

pub struct Found {
    pub unit: Unit,
    /// How we know, unless the file or its source states it.
    pub note: Option<&'static str>,
}

impl Evidence<'_> {
    /// A sample, in rising order.
    pub fn values(&self, channel: &Channel) -> Vec<f64> {
        let mut values: Vec<f64> = channel.sample.iter().map(|number| number.value(self.survey.grouping)).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    fn median(&self, channel: &Channel) -> Option<f64> {
        let values = self.values(channel);
        values.get(values.len().saturating_sub(1) / 2).copied()
    }

    /// None if nothing tells it, and the type's own may be assumed.
    pub fn unit(&self, channel: &Channel, data_type: DataType) -> Result<Option<Found>, String> {
        let column = &channel.column;
        let found = |unit, note| Ok(Some(Found { unit, note }));
        // Snow is measured in centimetres where rain is in millimetres, but not everywhere.
        let units = self.units.filter(|_| data_type.base() != DataType::SNOW_DEPTH);
        let from_flag = units.map(|system| Unit::in_system(data_type, system));
        let or_flag = || match from_flag {
            Some(unit) => found(unit, Unit::us(data_type).map(|_| "unit from --units")),
            None => Err(self.ask(channel, data_type)),
        };
        let by_size = self.unit_by_size(channel, data_type);
        let told_by_size = Some("unit told by the size of the values");
        let in_cells = channel.sample.iter().find_map(|number| number.unit);
        match (&column.unit, in_cells, &column.entry.units[..]) {
            // A spreadsheet keeps 85% as 0.85.
            (Stated::Unit(unit), None, _) if data_type == DataType::HUMIDITY && !column.told && channel.count > 1 => {
                by_size.ok().flatten().map_or(found(*unit, None), |unit| found(unit, told_by_size))
            }
            (&Stated::Unit(unit), ..) | (Stated::Nothing, Some(unit), _) => found(unit, None),
            (Stated::Unknown(text), ..) => Err(format!(
                "unknown unit {} for {}: only if it is another way to write one of {}, add {}; otherwise add {}",
                quoted(text),
                quoted(&column.name),
                Unit::names(data_type),
                flag(&column.name, &format!("{data_type}:UNIT")),
                flag(&column.name, "ignore"),
            )),
            (_, _, [only]) => Unit::parse(only, data_type).map_or_else(or_flag, |unit| found(unit, None)),
            (_, _, []) => match by_size {
                Ok(Some(unit)) => found(unit, told_by_size),
                Ok(None) if from_flag.is_none() => Ok(None),
                // `--units km/h` implies hPa, which says nothing about a pressure that does not look like it.
                Err(()) if from_flag == Some(Unit::own(data_type)) => Err(self.ask(channel, data_type)),
                _ => or_flag(),
            },
            _ if self.goes_by_row(channel) => found(Unit::own(data_type), None),
            (_, _, choices) => {
                let chosen = |(system, note)| Some((Unit::parse(choices.get::<usize>(system)?, data_type)?, note));
                match self.system().and_then(chosen).filter(|_| from_flag.is_none()) {
                    Some((unit, note)) => found(unit, Some(note)),
                    None => or_flag(),
                }
            }
        }
    }

    /// Whether each row says which of the column's units it is in.
    pub fn goes_by_row(&self, channel: &Channel) -> bool {
        let column = &channel.column;
        column.unit == Stated::Nothing && column.entry.units.len() > 1 && self.layout.index_of(Role::System).is_some()
    }

    fn ask(&self, channel: &Channel, data_type: DataType) -> String {
        let name = &channel.column.name;
        let remedy = if data_type == DataType::PRESSURE
            && self.median(channel).is_some_and(|median| MERCURY_OR_MOUNTAIN.contains(&median))
        {
            format!(
                "{}, or {} for a station in the mountains",
                flag(name, "pressure:mmHg"),
                flag(name, "stationpressure:hPa")
            )
        } else {
            let (unit, ignore) = (flag(name, &format!("{data_type}:UNIT")), flag(name, "ignore"));
            format!("{unit} with one of {}, or {ignore}", Unit::names(data_type))
        };
        let for_all = Unit::us(data_type).is_some() && ![DataType::PRESSURE, DataType::SNOW_DEPTH].contains(&data_type);
        let for_all = if for_all && self.units.is_none() { "; --units gives those of all columns" } else { "" };
        format!("the file does not tell the unit of {}: add {remedy}{for_all}", quoted(name))
    }

    /// The unit, where only one gives possible values. An error if none does, or several.
    fn unit_by_size(&self, channel: &Channel, data_type: DataType) -> Result<Option<Unit>, ()> {
        let Some(median) = self.median(channel) else { return Ok(None) };
        let values = self.values(channel);
        let is_fraction = values[values.len() - 1] <= 1.0 && values.iter().any(|value| value.fract() != 0.0);
        let name = match (data_type.unit(), median) {
            _ if data_type.is_user_defined() => return Ok(None),
            ("°C", 200.0..330.0) if values[0] > 170.0 && channel.decimals > 0 => "K",
            ("°C", 135.0..) if channel.count > 1 => return Err(()),
            ("hPa", 15.0..33.0) => "inHg",
            ("hPa", 50.0..115.0) => "kPa",
            ("hPa", _) if MERCURY_OR_MOUNTAIN.contains(&median) => return Err(()),
            ("hPa", 500.0..1150.0) => "hPa",
            ("hPa", 8000.0..11_500.0) => "0.1 hPa",
            ("hPa", 50_000.0..115_000.0) => "Pa",
            ("hPa", _) if channel.count > 1 => return Err(()),
            ("%" | "oktas", _) if is_fraction => "fraction",
            ("oktas", _) if values.iter().filter(|value| **value > 10.0).count() * 10 > values.len() => "%",
            _ => return Ok(None),
        };
        Ok(Unit::parse(name, data_type))
    }

    pub fn looks_fahrenheit(&self, channel: &Channel, data_type: DataType) -> bool {
        data_type.unit() == "°C" && !data_type.is_user_defined() && channel.looks_fahrenheit()
    }

    /// Which of a source's choices of units the file has, and how we know.
    fn system(&self) -> Option<(usize, &'static str)> {
        let channel = |types: &[DataType]| {
            let wanted =
                |channel: &&Channel| channel.column.role().data_type().is_some_and(|found| types.contains(&found));
            self.survey.channels.list.iter().filter(wanted).find(|channel| channel.count > 0)
        };
        let pressure =
            channel(&[DataType::PRESSURE, DataType::STATION_PRESSURE]).and_then(|channel| self.median(channel));
        let by_pressure = pressure.map(|median| (usize::from(median > 33.0), "unit assumed to go with the pressure's"));
        let by_decimals = "unit assumed from the decimals";
        let temperature_decimals =
            channel(&[DataType::TEMPERATURE, DataType::TEMPERATURE_MAX, DataType::TEMPERATURE_MIN])
                .map(|channel| channel.decimals);
        match self.layout.source.quirk? {
            Quirk::Lcd => by_pressure.or(temperature_decimals.map(|decimals| (decimals.min(1), by_decimals))),
            Quirk::Davis => by_pressure,
            Quirk::WeeWx => by_pressure.filter(|(system, _)| *system == 0),
            // Anyone may call a column PRCP; GHCN's ids have eleven characters.
            Quirk::Ghcn if self.survey.stations.filled().next()?.trim_start_matches("GHCND:").len() != 11 => None,
            Quirk::Ghcn => match channel(&[DataType::PRECIPITATION]) {
                Some(rain) if rain.decimals > 0 => Some((2 - rain.decimals, by_decimals)),
                Some(rain) if rain.highest > 0.0 && temperature_decimals.unwrap_or(0) == 0 => Some((2, by_decimals)),
                _ => temperature_decimals.filter(|decimals| *decimals > 0).map(|_| (1, by_decimals)),
            },
            _ => None,
        }
    }
}
