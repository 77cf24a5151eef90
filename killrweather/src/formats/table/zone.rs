//! From a local time to an instant.

use std::io;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use super::catalog::{Convention, Quirk, Role};
use super::dates::{WrittenZone, parse_zone};
use super::directory::Directory;
use super::layout::Layout;
use super::survey::Survey;
use super::words::{brackets, fold, words};
use crate::weather::{StationId, quoted, time_zone};

/// The zone of the times that carry no offset.
#[derive(Debug)]
pub struct Zone {
    /// For the rows that have none by their station or by `column`.
    pub usual: TimeZone,
    /// Whether a station's own zone comes first.
    by_station: bool,
    /// The column that gives each row's zone.
    pub column: Option<usize>,
    /// Whether the file keeps to standard time all year.
    standard: bool,
    /// Whether times before 2000 are an hour ahead of UTC.
    mez_before_2000: bool,
    /// Whether the user named it.
    pub told: bool,
    /// The zone and the grounds for it.
    pub explanation: String,
}

/// Where a series of rows stands, for placing the hour that comes twice when daylight saving ends.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub last: Option<Timestamp>,
    /// Within that hour, whether the rows run backwards.
    in_fold: Option<bool>,
}

impl Zone {
    /// What a file or its source states of its times comes before `--tz`. A day, though, is the station's day.
    pub fn choose(layout: &Layout, survey: &Survey, told: Option<&TimeZone>) -> Result<Self, String> {
        let names: Vec<&str> = layout.timing.columns().into_iter().map(|index| layout.name_of(index)).collect();
        let says =
            |wanted: &[&str]| names.iter().flat_map(|name| words(name)).any(|word| wanted.contains(&word.as_str()));
        let in_header = names.iter().find_map(|name| zone_in_name(name));
        let in_title = zone_in_title(layout, survey.is_daily).or_else(|doubt| told.map(|_| None).ok_or(doubt))?;
        let convention = &layout.source.zone;
        let (always, usually) = match convention {
            Convention::Always(zone) => (Some(zone.clone()), None),
            Convention::Usually(zone) => (None, Some(zone.clone())),
            _ => (None, None),
        };
        let column = layout.index_of(Role::Zone).filter(|_| in_header.is_none());
        let stated =
            [(in_header, "from the header"), (in_title, "from the title"), (always, "as this source writes it")];
        let stated = stated.into_iter().find_map(|(zone, grounds)| Some((zone?, grounds)));
        let is_fixed = stated.is_some() && !survey.is_daily;
        let standard =
            !is_fixed && !survey.is_daily && (matches!(convention, Convention::Standard) || says(&["lst", "standard"]));
        let is_local = standard || matches!(convention, Convention::Local) || says(&["local"]);
        let by_station = told.is_none() && !is_fixed && (survey.is_daily || is_local);
        let from_flag = told.filter(|_| !is_fixed).map(|zone| (zone.clone(), "from --tz"));
        let (usual, grounds) =
            from_flag.or(stated).or(usually.map(|zone| (zone, "as this source usually writes it"))).unwrap_or((
                TimeZone::UTC,
                if is_local {
                    "assumed, but these are local times: name the zone with --tz"
                } else {
                    "assumed, as the file names no zone; --tz changes it"
                },
            ));
        let mez_before_2000 =
            layout.source.quirk == Some(Quirk::Dwd) && layout.columns.iter().any(|column| column.name.ends_with("_10"));
        let remarks = [
            Some(grounds),
            told.is_some_and(|told| *told != usual).then_some("so --tz is not used"),
            mez_before_2000.then_some("but UTC+1 before 2000"),
        ];
        let mut explanation =
            format!("{} ({})", name(&usual), Vec::from_iter(remarks.into_iter().flatten()).join(", "));
        if by_station {
            explanation = format!("the station's own if it has one, else {explanation}");
        }
        if let Some(index) = column {
            explanation = format!("as {} says, else {explanation}", quoted(layout.name_of(index)));
        }
        let explanation = explanation + standard_remark(standard);
        Ok(Self { usual, by_station, column, standard, mez_before_2000, told: told.is_some(), explanation })
    }

    /// The station's own zone, if these times are in it.
    pub fn of_station(&self, station: &StationId, directory: &Directory) -> io::Result<Option<TimeZone>> {
        let entry = if self.by_station { directory.entry(station)? } else { None };
        Ok(entry.and_then(|entry| time_zone(&entry.timezone?).ok()))
    }

    /// Names the zone of a table that is all of one station.
    pub fn name_own(&mut self, station: &StationId, directory: &Directory) -> io::Result<()> {
        if let Some(zone) = self.of_station(station, directory)?.filter(|_| self.column.is_none()) {
            self.explanation = format!("{} (the station's own){}", name(&zone), standard_remark(self.standard));
        }
        Ok(())
    }

    /// None for a time that the clocks skipped.
    pub fn place(&self, zone: &TimeZone, local: DateTime, progress: &mut Progress) -> Option<Timestamp> {
        if self.mez_before_2000 && local.year() < 2000 {
            return Offset::constant(1).to_timestamp(local).ok();
        }
        if self.standard {
            return standard_offset(zone, zone.to_timestamp(local).ok()?).to_timestamp(local).ok();
        }
        let in_fold = progress.in_fold.take();
        let (first, second) = match zone.to_ambiguous_timestamp(local).offset() {
            AmbiguousOffset::Unambiguous { offset } => return offset.to_timestamp(local).ok(),
            AmbiguousOffset::Gap { .. } => return None,
            AmbiguousOffset::Fold { before, after } => {
                (before.to_timestamp(local).ok()?, after.to_timestamp(local).ok()?)
            }
        };
        let Some(last) = progress.last else {
            progress.in_fold = Some(false);
            return Some(first);
        };
        let backwards = *progress.in_fold.insert(in_fold.unwrap_or(last > second));
        Some(if (backwards && second < last) || (!backwards && first <= last) { second } else { first })
    }
}

fn standard_offset(zone: &TimeZone, near: Timestamp) -> Offset {
    let now = zone.to_offset_info(near);
    let before = || zone.preceding(near).find(|change| !change.dst().is_dst()).map(|change| change.offset());
    if now.dst().is_dst() { before().unwrap_or(now.offset()) } else { now.offset() }
}

fn standard_remark(standard: bool) -> &'static str {
    if standard { ", without daylight saving as this source writes it" } else { "" }
}

fn name(zone: &TimeZone) -> String {
    zone.iana_name().map_or_else(|| format!("UTC{}", zone.to_offset(Timestamp::UNIX_EPOCH)), str::to_owned)
}

pub fn zone_in_text(text: &str) -> Option<TimeZone> {
    match parse_zone(&fold(text)) {
        Some(WrittenZone::Offset(offset)) => Some(TimeZone::fixed(offset)),
        _ => time_zone(text).ok(),
    }
}

/// As in `Time (UTC)`, `Date (Europe/Oslo)`, `Time, GMT-05:00` and `dateutc`.
fn zone_in_name(name: &str) -> Option<TimeZone> {
    let bracketed = || brackets(name).into_iter().find_map(|part| zone_in_text(part[1..part.len() - 1].trim()));
    let from_utc = || {
        let name = fold(name);
        let rest = &name[name.find("utc").or_else(|| name.find("gmt"))?..];
        let has_offset = rest[3..].trim_start().starts_with(['+', '-']);
        if has_offset { zone_in_text(rest.trim_end_matches([')', ']'])) } else { Some(TimeZone::UTC) }
    };
    let last_word = || words(name).pop().filter(|word| word.len() > 2).and_then(|word| zone_in_text(&word));
    bracketed().or_else(from_utc).or_else(last_word)
}

fn zone_in_title(layout: &Layout, is_daily: bool) -> Result<Option<TimeZone>, String> {
    let name = layout.title_values(&["timezone", "tz", "zeitzone"]).into_iter().next();
    let named = name.as_deref().and_then(zone_in_text);
    // Open-Meteo shifts a whole file's times by one offset, even across a change of the clocks.
    let offsets = layout.title_values(&["utcoffsetseconds"]);
    if let Some(seconds) = offsets.first().and_then(|text| text.parse().ok()) {
        if offsets.iter().any(|other| other.parse::<i32>().is_ok_and(|other| other != seconds)) {
            return Err("the title gives several offsets from UTC: import one place at a time".to_owned());
        }
        return Ok(named.filter(|_| is_daily).or(Offset::from_seconds(seconds).ok().map(TimeZone::fixed)));
    }
    let Some(name) = name else { return Ok(None) };
    named
        .map(Some)
        .ok_or_else(|| format!("the title names the zone {}, which we do not know: name it with --tz", quoted(&name)))
}
