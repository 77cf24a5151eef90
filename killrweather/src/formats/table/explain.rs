//! Telling the user what was understood of a table.

use std::fmt;

use super::catalog::Role;
use super::identity::StationFrom;
use super::measures::{Measure, Verdict, is_extreme};
use super::plan::Plan;
use super::survey::Channel;
use super::timing::DateFrom;
use crate::weather::{DataType, Kind, quoted};

impl Plan {
    /// The type that a channel is stored as, and what was assumed about it.
    fn describe(&self, channel: &Channel, measure: &Measure) -> (DataType, String) {
        let (column, mut data_type, mut notes) = (&channel.column, measure.data_type, measure.notes.clone());
        if self.survey.is_daily && column.at.is_none() {
            notes.extend((data_type.kind() == Kind::Amount).then_some("a day's total, stamped at the day's end"));
            notes.extend(is_extreme(data_type).then_some("also a temperature, on days with no mean"));
        }
        notes.extend((column.entry.metar && !self.survey.is_daily).then_some("routine hourly reports only"));
        if data_type == DataType::PRESSURE {
            let levels = self.context.as_ref().and_then(|context| context.levels.as_ref());
            match levels.map_or((0, 0), |levels| levels.count()) {
                (0, _) => notes.extend(column.entry.vague.then_some("assumed to be at sea level")),
                (low, all) if low < all => {
                    notes.push("as stationpressure for the stations where it is too low for sea level")
                }
                _ => {
                    data_type = DataType::STATION_PRESSURE;
                    notes.push("too low for sea level");
                }
            }
        }
        let unit = if !measure.by_system.is_empty() {
            " in the unit that each row names".to_owned()
        } else if ["index", ""].contains(&data_type.unit()) {
            String::new()
        } else {
            format!(" in {}", measure.unit)
        };
        let notes = if notes.is_empty() { String::new() } else { format!(" ({})", notes.join("; ")) };
        (data_type, format!("{}{unit}{notes}", quoted(&column.name)))
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (layout, survey) = (&self.layout, &self.survey);
        let name = |index| quoted(layout.name_of(index));
        let mut line = |label: &str, text: &str| writeln!(f, "  {label:<17} {text}");

        let source = layout.source.name;
        let header =
            layout.header.as_ref().map_or("no header".to_owned(), |(line, _)| format!("header on line {line}"));
        let long = if layout.is_long() { ", one row a reading" } else { "" };
        match self.made_from {
            Some(kind) => line("format", &format!("{source}, from {kind}{long}"))?,
            None => line("format", &format!("{source}, separated by {}, {header}{long}", layout.separator.name()))?,
        }
        let station = match &self.station {
            StationFrom::Fixed(id, origin) => format!("{id}, from {origin}"),
            StationFrom::Column(index, names) if names.is_empty() => name(*index),
            StationFrom::Column(index, _) => format!("{}, with its names made into ids", name(*index)),
        };
        line("station", &station)?;

        let mut time = layout.timing.columns().into_iter().map(name).collect::<Vec<_>>().join(", ");
        match layout.timing.date {
            DateFrom::Epoch(_) => time += ", as time since 1970",
            DateFrom::Serial(_) => time += ", as a spreadsheet's day numbers",
            _ if survey.order.matters() => time += &format!(", {} ({})", self.order.0, self.order.1),
            _ => {}
        }
        if survey.is_daily && survey.stamps_ends {
            time += ", the midnight that ends the row's day";
        }
        line("time", &time)?;
        let own_zone =
            if self.zone.told { "each time gives its own, so --tz is not used" } else { "each time gives its own" };
        line("time zone", if survey.any_local || survey.is_daily { &self.zone.explanation } else { own_zone })?;

        let mut ignored: Vec<(&str, &str)> = Vec::new();
        for (channel, verdict) in survey.channels.list.iter().zip(&self.verdicts) {
            let column = &channel.column;
            match verdict {
                Verdict::Leave(reason) => ignored.push((reason, &column.name)),
                Verdict::Take(measure) => {
                    let (data_type, text) = self.describe(channel, measure);
                    line(&data_type.name(), &text)?;
                }
            }
        }

        let mut used = layout.timing.columns();
        used.extend(survey.channels.list.iter().map(|channel| channel.column.index));
        used.extend(survey.channels.long.into_iter().flat_map(|(label, _, unit)| [Some(label), unit]).flatten());
        used.extend(self.station.column().into_iter().chain(layout.index_of(Role::System)).chain(self.zone.column));
        for column in layout.columns.iter().filter(|column| !used.contains(&column.index) && !column.name.is_empty()) {
            ignored.push((if let Role::Ignored(reason) = column.role() { reason } else { "" }, &column.name));
        }
        ignored.sort_by_key(|(reason, _)| (reason.is_empty(), *reason));
        for group in ignored.chunk_by(|one, other| one.0 == other.0) {
            let names = group.iter().map(|(_, name)| quoted(name)).collect::<Vec<_>>().join(", ");
            line("ignored", &if group[0].0.is_empty() { names } else { format!("{names}: {}", group[0].0) })?;
        }
        Ok(())
    }
}
