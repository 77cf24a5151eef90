//! From a local time to an instant.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use super::catalog::Quirk;
use super::dates::{WrittenZone, parse_zone};
use super::layout::Layout;
use super::words::{brackets, fold, words};
use crate::weather::{quoted, time_zone};

/// The zone of the times that carry no offset.
#[derive(Debug)]
pub struct Zone {
    zone: TimeZone,
    /// Whether the file keeps to standard time all year.
    standard: bool,
    /// Whether times before 2000 are an hour ahead of UTC.
    mez_before_2000: bool,
    /// Whether the user named it.
    pub told: bool,
    /// The zone and the grounds for it.
    pub account: String,
}

/// Where a series of rows stands, for placing the hour that comes twice when daylight saving ends.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub last: Option<Timestamp>,
    /// Within that hour, whether the rows run backwards.
    in_fold: Option<bool>,
}

impl Zone {
    pub fn choose(layout: &Layout, told: Option<&TimeZone>) -> Result<Self, String> {
        let names: Vec<&str> = layout.timing.columns().into_iter().map(|index| layout.name_of(index)).collect();
        let says_standard = names.iter().flat_map(|name| words(name)).any(|word| word == "lst" || word == "standard");
        let in_header = names.iter().find_map(|name| zone_in_name(name));
        let standard = in_header.is_none() && (layout.source.in_standard_time || says_standard);
        let mut mez_before_2000 = false;
        let (zone, grounds) = if let Some(zone) = told {
            (
                zone.clone(),
                if standard {
                    "from --tz, without daylight saving as this source writes it"
                } else if in_header.as_ref().or(layout.source.zone.as_ref()).is_some_and(|own| own != zone) {
                    "from --tz, although the file has a zone of its own"
                } else {
                    "from --tz"
                },
            )
        } else if let Some(zone) = in_header {
            (zone, "from the header")
        } else if let Some(zone) = zone_in_title(layout)? {
            (zone, "from the title")
        } else if let Some(zone) = &layout.source.zone {
            mez_before_2000 = layout.source.quirk == Some(Quirk::Dwd)
                && layout.columns.iter().any(|column| column.name.ends_with("_10"));
            (
                zone.clone(),
                if mez_before_2000 {
                    "and UTC+1 before 2000, as this source writes it"
                } else {
                    "as this source writes it"
                },
            )
        } else if standard {
            (TimeZone::UTC, "assumed, but this source writes local standard time: name the zone with --tz")
        } else {
            (TimeZone::UTC, "assumed, as the file names no zone; --tz changes it")
        };
        let offset = zone.to_offset(Timestamp::UNIX_EPOCH);
        let name = zone.iana_name().map_or_else(|| format!("UTC{offset}"), str::to_owned);
        Ok(Self { account: format!("{name} ({grounds})"), zone, standard, mez_before_2000, told: told.is_some() })
    }

    /// A day's first instant, which exists even where the clocks skip midnight.
    pub fn day_start(&self, midnight: DateTime) -> Option<Timestamp> {
        self.zone.to_timestamp(midnight).ok()
    }

    /// None for a time that the clocks skipped.
    pub fn place(&self, local: DateTime, progress: &mut Progress) -> Option<Timestamp> {
        if self.mez_before_2000 && local.year() < 2000 {
            return Offset::constant(1).to_timestamp(local).ok();
        }
        if self.standard {
            return self.standard_offset(self.zone.to_timestamp(local).ok()?).to_timestamp(local).ok();
        }
        let in_fold = progress.in_fold.take();
        let (first, second) = match self.zone.to_ambiguous_timestamp(local).offset() {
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

    fn standard_offset(&self, near: Timestamp) -> Offset {
        let now = self.zone.to_offset_info(near);
        let before = || self.zone.preceding(near).find(|change| !change.dst().is_dst()).map(|change| change.offset());
        if now.dst().is_dst() { before().unwrap_or(now.offset()) } else { now.offset() }
    }
}

fn zone_in_text(text: &str) -> Option<TimeZone> {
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

fn zone_in_title(layout: &Layout) -> Result<Option<TimeZone>, String> {
    // Open-Meteo shifts a whole file by one offset, even across a change of the clocks.
    let offsets = layout.title_values(&["utcoffsetseconds"]);
    if let Some(seconds) = offsets.first().and_then(|text| text.parse().ok()) {
        if offsets.iter().any(|other| other.parse::<i32>().is_ok_and(|other| other != seconds)) {
            return Err("the title gives several offsets from UTC: import one place at a time".to_owned());
        }
        return Ok(Offset::from_seconds(seconds).ok().map(TimeZone::fixed));
    }
    let Some(name) = layout.title_values(&["timezone", "tz", "zeitzone"]).into_iter().next() else { return Ok(None) };
    zone_in_text(&name)
        .map(Some)
        .ok_or_else(|| format!("the title names the zone {}, which we do not know: name it with --tz", quoted(&name)))
}
