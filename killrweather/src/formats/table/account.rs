//! Telling the user what was understood of a table.

use std::fmt;

use super::catalog::{Quirk, Role};
use super::measures::Verdict;
use super::plan::{Plan, StationFrom};
use super::timing::DateFrom;
use crate::weather::{DataType, quoted};

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (layout, survey) = (&self.layout, &self.survey);
        let name = |index| quoted(layout.name_of(index));
        let mut line = |label: &str, text: &str| writeln!(f, "  {label:<17} {text}");

        let source = if survey.is_export { "a KillrWeather export" } else { layout.source.name };
        let header =
            layout.header.as_ref().map_or("no header".to_owned(), |(line, _)| format!("header on line {line}"));
        let long = if layout.is_long() { ", one row a reading" } else { "" };
        line("format", &format!("{source}, separated by {}, {header}{long}", layout.separator.name()))?;
        let station = match &self.station {
            StationFrom::Fixed(id, origin) => format!("{id}, from {origin}"),
            StationFrom::Ids(index) => name(*index),
            StationFrom::Names(index) => format!("{}, with its names made into ids", name(*index)),
        };
        line("station", &station)?;

        let mut time = layout.timing.columns().into_iter().map(name).collect::<Vec<_>>().join(", ");
        match layout.timing.date {
            DateFrom::Epoch(_) => time += ", as time since 1970",
            DateFrom::Serial(_) => time += ", as a spreadsheet's day numbers",
            _ if survey.order.matters() => time += &format!(", {} ({})", self.order.0, self.order.1),
            _ => {}
        }
        line("time", &time)?;
        let own_zone =
            if self.zone.told { "each time gives its own, so --tz is not used" } else { "each time gives its own" };
        line("time zone", if survey.any_local { &self.zone.account } else { own_zone })?;

        let mut ignored: Vec<(&str, &str)> = Vec::new();
        for (channel, verdict) in survey.channels.list.iter().zip(&self.verdicts) {
            let column = &channel.column;
            match verdict {
                Verdict::Leave(reason) => ignored.push((reason, &column.name)),
                Verdict::Take(measure) => {
                    let mut notes = measure.notes.clone();
                    if measure.data_type == DataType::Precipitation && (column.entry.daily || survey.is_daily()) {
                        notes.push("a day's total, stamped at the day's end");
                    }
                    let is_sample = layout.source.quirk == Some(Quirk::Placeholders);
                    if is_sample && measure.data_type == DataType::Precipitation && measure.unit.to_string() == "mm" {
                        notes.push(
                            "unit assumed; if totals look ten times too low, add --column '#12=precipitation:cm'",
                        );
                    }
                    notes.extend(column.entry.metar.then_some("routine hourly reports only"));
                    let notes = if notes.is_empty() { String::new() } else { format!(" ({})", notes.join("; ")) };
                    let unit = if measure.data_type == DataType::UvIndex {
                        String::new()
                    } else {
                        format!(" in {}", measure.unit)
                    };
                    line(measure.data_type.name(), &format!("{}{unit}{notes}", quoted(&column.name)))?;
                }
            }
        }

        let mut used = layout.timing.columns();
        used.extend(survey.channels.list.iter().map(|channel| channel.column.index));
        used.extend(survey.channels.long.into_iter().flat_map(|(label, _, unit)| [Some(label), unit]).flatten());
        used.extend(self.station.column().into_iter().chain(layout.index_of(Role::System)));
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
