//! InfluxDB's line protocol: `measurement,tag=text field=value time`.
//!
//! The station is the `station` tag, and the fields are our types in our units. This is the bulk path: such a
//! line allocates nothing but room for its readings. Lines from WeeWX and Home Assistant have their own names
//! and units, and are recognised by them.

mod home_assistant;
mod scanner;
#[cfg(test)]
mod tests;
mod tick;

use scanner::Scanner;
pub use tick::Tick;

use super::observation::Observation;
use super::{ReadingBatch, weewx};
use crate::weather::{DataType, Invalid, Reading, Stamp, StationId, Time, quoted};

const MAX_KNOWN_KEYS: usize = 64;

/// A line in our own names is taken whole or refused whole. One without a timestamp is dated `now`.
pub fn parse(body: &[u8], tick: Tick, now: Time) -> ReadingBatch {
    let mut batch = ReadingBatch::default();
    let mut line = Line::default();
    let mut scanner = Scanner { rest: super::json::without_bom(body) };
    // Lines are counted only when one is bad.
    let (mut number, mut counted) = (1, body);
    loop {
        scanner.rest = scanner.rest.trim_ascii_start();
        let start = scanner.rest;
        match start.first() {
            None => return batch,
            Some(b'#') => {}
            Some(_) => match line.read(&mut scanner, tick, now) {
                Ok(stamp) => {
                    line.store(stamp, &mut batch);
                    continue;
                }
                Err(cause) => {
                    number += memchr::memchr_iter(b'\n', &counted[..counted.len() - start.len()]).count();
                    counted = start;
                    batch.refuse(line.station(), &format!("line {number}: {cause}"));
                }
            },
        }
        scanner.rest = &start[memchr::memchr(b'\n', start).unwrap_or(start.len())..];
    }
}

/// A program that writes lines in its own names and units.
enum Writer {
    HomeAssistant,
    Weewx,
}

/// A line from a [`Writer`].
struct ForeignLine<'a> {
    measurement: &'a str,
    domain: Option<&'a str>,
    entity: Option<&'a str>,
    numbers: Vec<(&'a str, f64)>,
    texts: Vec<(&'a str, &'a str)>,
}

impl ForeignLine<'_> {
    fn text(&self, name: &str) -> Option<&str> {
        self.texts.iter().find(|(given, _)| *given == name).map(|(_, text)| *text)
    }
}

/// What the line in hand holds. It is used again for each.
#[derive(Default)]
struct Line<'a> {
    /// Kept from line to line, since it seldom changes.
    last_station: Option<StationId>,
    has_station: bool,
    measurement: &'a [u8],
    /// Home Assistant's two tags.
    domain: Option<&'a [u8]>,
    entity: Option<&'a [u8]>,
    /// The fields that are named like our types.
    values: Vec<(&'a [u8], DataType, f64)>,
    /// The other fields, each with its text, and its number if it is one.
    others: Vec<(&'a [u8], &'a [u8], Option<f64>)>,
    /// The fields' names with their `=`, and their types. The next line most likely has the same, in the same order.
    keys: Vec<(&'a [u8], Option<DataType>)>,
}

impl<'a> Line<'a> {
    fn station(&self) -> Option<&StationId> {
        self.last_station.as_ref().filter(|_| self.has_station)
    }

    fn read(&mut self, scanner: &mut Scanner<'a>, tick: Tick, now: Time) -> Result<Stamp, String> {
        (self.has_station, self.domain, self.entity) = (false, None, None);
        self.values.clear();
        self.others.clear();
        self.measurement = scanner.name(b',');
        if self.measurement.is_empty() {
            return Err("the measurement is missing: begin with one, such as weather".into());
        }
        while scanner.eat(b',') {
            self.read_tag(scanner)?;
        }
        scanner.skip_spaces();
        for place in 0.. {
            self.read_field(scanner, place)?;
            if !scanner.eat(b',') {
                break;
            }
        }
        scanner.skip_spaces();
        let ticks = scanner.word();
        scanner.skip_spaces();
        if scanner.rest.first().is_some_and(|byte| !matches!(byte, b'\n' | b'\r')) {
            return Err("there is text after the timestamp: escape spaces in names with \\".into());
        }
        if !self.has_station && (!self.values.is_empty() || self.writer().is_some()) {
            return Err("the station tag is missing: write weather,station=ID".into());
        }
        if ticks.is_empty() {
            return Ok(now.into());
        }
        let stamp = integer(ticks).ok_or("write a whole number").and_then(|ticks| tick.stamp(ticks));
        stamp.map_err(|remedy| format!("bad timestamp {}: {remedy}", shown(ticks)))
    }

    fn read_tag(&mut self, scanner: &mut Scanner<'a>) -> Result<(), String> {
        let key = scanner.name(b'=');
        let value = if scanner.eat(b'=') { scanner.name(b',') } else { b"" };
        if key.is_empty() || value.is_empty() {
            return Err(format!("bad tag {}: write key=value", shown(key)));
        }
        if key == b"station" {
            if self.has_station {
                return Err("the station tag is given twice: give it once".into());
            }
            if self.last_station.as_ref().is_none_or(|last| last.as_str().as_bytes() != value) {
                self.last_station = Some(String::from_utf8_lossy(value).parse().map_err(|Invalid(cause)| cause)?);
            }
            self.has_station = true;
        } else if key == b"domain" {
            self.domain = Some(value);
        } else if key == b"entity_id" {
            self.entity = Some(value);
        }
        Ok(())
    }

    fn read_key(&mut self, scanner: &mut Scanner<'a>, place: usize) -> Result<(&'a [u8], Option<DataType>), String> {
        let start = scanner.rest;
        if let Some(&(known, data_type)) = self.keys.get(place).filter(|(known, _)| start.starts_with(known)) {
            return Ok((&scanner.take(known.len())[..known.len() - 1], data_type));
        }
        let key = scanner.name(b'=');
        if key.is_empty() || !scanner.eat(b'=') {
            return Err(format!("bad field {}: write name=value, with commas between fields", shown(key)));
        }
        let data_type = DataType::from_name(key);
        self.keys.truncate(place);
        self.keys.extend((place < MAX_KNOWN_KEYS).then_some((&start[..=key.len()], data_type)));
        Ok((key, data_type))
    }

    fn read_field(&mut self, scanner: &mut Scanner<'a>, place: usize) -> Result<(), String> {
        let (key, data_type) = self.read_key(scanner, place)?;
        let (text, number) = if scanner.eat(b'"') {
            (scanner.string().ok_or_else(|| format!("the text of {} has no closing quote", shown(key)))?, None)
        } else {
            let word = scanner.word();
            let number = number(word);
            if number.is_none() && !is_boolean(word) {
                return Err(format!("bad value {} for {}: write a finite number", shown(word), shown(key)));
            }
            (word, number)
        };
        match (data_type, number) {
            (Some(data_type), Some(value)) => self.values.push((key, data_type, value)),
            (Some(data_type), None) => {
                return Err(format!("{data_type} must be a number, not the text {}", shown(text)));
            }
            (None, _) => self.others.push((key, text, number)),
        }
        Ok(())
    }

    fn writer(&self) -> Option<Writer> {
        let mut names = self.others.iter().map(|(name, ..)| *name);
        if self.domain.and(self.entity).is_some() || names.clone().any(|name| name.ends_with(b"_unit_str")) {
            Some(Writer::HomeAssistant)
        } else {
            (names.any(weewx::is_telltale) || self.weewx_field_in_measurement().is_some()).then_some(Writer::Weewx)
        }
    }

    /// weewx-influx can write a line for each field, as `outTemp_F value=68` or `record.outTemp_F value=68`.
    fn weewx_field_in_measurement(&self) -> Option<(&'a str, f64)> {
        let ([], [(b"value", _, Some(value))]) = (&self.values[..], &self.others[..]) else { return None };
        let name = text(self.measurement).rsplit('.').next()?;
        weewx::Field::named(name, None)?.ok().map(|_| (name, *value))
    }

    fn foreign(&self) -> ForeignLine<'a> {
        let ours = self.values.iter().map(|&(name, _, value)| (text(name), value));
        let others = self.others.iter().filter_map(|&(name, _, number)| Some((text(name), number?)));
        ForeignLine {
            measurement: text(self.measurement),
            domain: self.domain.map(text),
            entity: self.entity.map(text),
            numbers: self.weewx_field_in_measurement().map_or_else(|| ours.chain(others).collect(), |only| vec![only]),
            texts: self.others.iter().map(|&(name, given, _)| (text(name), text(given))).collect(),
        }
    }

    fn store(&self, stamp: Stamp, batch: &mut ReadingBatch) {
        match (self.station(), self.writer()) {
            (Some(station), Some(Writer::Weewx)) => weewx::record(&self.foreign().numbers, stamp, station, batch),
            (Some(station), Some(Writer::HomeAssistant)) => {
                let mut observation = Observation::new(station, stamp, batch);
                home_assistant::read(&self.foreign(), &mut observation);
                observation.finish();
            }
            (station, _) => {
                let readings = self.values.iter().map(|&(_, data_type, value)| Reading { data_type, stamp, value });
                station.inspect(|station| batch.readings_of(station).extend(readings));
                self.others.iter().for_each(|(name, ..)| batch.ignore(station, &String::from_utf8_lossy(name)));
            }
        }
    }
}

fn integer(word: &[u8]) -> Option<i64> {
    str::from_utf8(word).ok()?.parse().ok()
}

fn number(word: &[u8]) -> Option<f64> {
    match word {
        [digits @ .., b'i'] => integer(digits).map(|whole| whole as f64),
        [digits @ .., b'u'] => str::from_utf8(digits).ok()?.parse::<u64>().ok().map(|whole| whole as f64),
        _ => fast_float2::parse::<f64, _>(word).ok().filter(|value| value.is_finite()),
    }
}

fn is_boolean(word: &[u8]) -> bool {
    matches!(word, b"t" | b"T" | b"true" | b"True" | b"TRUE" | b"f" | b"F" | b"false" | b"False" | b"FALSE")
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap_or("(not UTF-8)")
}

fn shown(bytes: &[u8]) -> String {
    quoted(&String::from_utf8_lossy(bytes))
}
