//! InfluxDB's line protocol: `measurement,tag=text field=value time`.
//!
//! The station is the `station` tag, and the fields are our types in our units. This is the bulk path:
//! a good line allocates nothing but room for its readings.

use std::str::FromStr;

use super::Harvest;
use crate::weather::{DataType, Invalid, Reading, Stamp, StationId, Time, quoted};

/// As in InfluxDB.
const MAX_STRING_BYTES: usize = 64 << 10;
const MAX_KNOWN_KEYS: usize = 64;

/// The unit of the timestamps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tick {
    #[default]
    Nanosecond,
    Microsecond,
    Millisecond,
    Seconds(i64),
}

impl FromStr for Tick {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Ok(match text {
            "" | "n" | "ns" => Self::Nanosecond,
            "u" | "us" | "µ" | "µs" => Self::Microsecond,
            "ms" => Self::Millisecond,
            "s" => Self::Seconds(1),
            "m" => Self::Seconds(60),
            "h" => Self::Seconds(3600),
            _ => return Err(Invalid::text("unknown precision", text, "use ns, us, ms, s, m or h")),
        })
    }
}

impl Tick {
    fn stamp(self, ticks: i64) -> Option<Stamp> {
        let millis = match self {
            Self::Nanosecond => ticks.div_euclid(1_000_000),
            Self::Microsecond => ticks.div_euclid(1000),
            Self::Millisecond => ticks,
            Self::Seconds(each) => return Stamp::from_seconds(ticks.checked_mul(each)?).ok(),
        };
        Time::from_millis(millis).ok().map(Stamp::from)
    }
}

/// A line is taken whole or refused whole. One without a timestamp is dated `now`.
pub fn parse(body: &[u8], tick: Tick, now: Time) -> Harvest {
    let mut harvest = Harvest::default();
    let mut line = Line::default();
    let mut scanner = Scanner { rest: super::json::without_bom(body) };
    // Lines are counted only when one is bad.
    let (mut number, mut counted) = (1, body);
    loop {
        scanner.rest = scanner.rest.trim_ascii_start();
        let start = scanner.rest;
        match start.first() {
            None => return harvest,
            Some(b'#') => {}
            Some(_) => match line.read(&mut scanner, tick, now) {
                Ok(stamp) => {
                    line.store(stamp, &mut harvest);
                    continue;
                }
                Err(cause) => {
                    number += memchr::memchr_iter(b'\n', &counted[..counted.len() - start.len()]).count();
                    counted = start;
                    harvest.refuse(line.station(), &format!("line {number}: {cause}"));
                }
            },
        }
        scanner.rest = &start[memchr::memchr(b'\n', start).unwrap_or(start.len())..];
    }
}

/// What the line in hand holds. It is used again for each.
#[derive(Default)]
struct Line<'a> {
    /// Kept from line to line, since it seldom changes.
    last_station: Option<StationId>,
    has_station: bool,
    values: Vec<(DataType, f64)>,
    ignored: Vec<&'a [u8]>,
    /// The fields' names with their `=`, and their types. The next line most likely has the same, in the same order.
    keys: Vec<(&'a [u8], Option<DataType>)>,
}

impl<'a> Line<'a> {
    fn station(&self) -> Option<&StationId> {
        self.last_station.as_ref().filter(|_| self.has_station)
    }

    fn read(&mut self, scanner: &mut Scanner<'a>, tick: Tick, now: Time) -> Result<Stamp, String> {
        self.has_station = false;
        self.values.clear();
        self.ignored.clear();
        if scanner.name(b',').is_empty() {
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
        if !self.has_station && !self.values.is_empty() {
            return Err("the station tag is missing: write weather,station=ID".into());
        }
        if ticks.is_empty() {
            return Ok(now.into());
        }
        let stamp = integer(ticks).and_then(|ticks| tick.stamp(ticks));
        stamp.ok_or_else(|| format!("bad timestamp {}: check ?precision=, which is ns unless given", shown(ticks)))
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
            (Some(data_type), Some(value)) => self.values.push((data_type, value)),
            (Some(data_type), None) => {
                return Err(format!("{data_type} must be a number, not the text {}", shown(text)));
            }
            (None, _) => self.ignored.push(key),
        }
        Ok(())
    }

    fn store(&self, stamp: Stamp, harvest: &mut Harvest) {
        if let Some(station) = self.station() {
            harvest.readings_of(station).extend(self.values.iter().map(|&(data_type, value)| Reading {
                data_type,
                stamp,
                value,
            }));
        }
        self.ignored.iter().for_each(|key| harvest.ignore(self.station(), &String::from_utf8_lossy(key)));
    }
}

struct Scanner<'a> {
    rest: &'a [u8],
}

impl<'a> Scanner<'a> {
    fn eat(&mut self, byte: u8) -> bool {
        let found = self.rest.first() == Some(&byte);
        self.take(usize::from(found));
        found
    }

    fn take(&mut self, length: usize) -> &'a [u8] {
        let taken;
        (taken, self.rest) = self.rest.split_at(length.min(self.rest.len()));
        taken
    }

    fn skip_spaces(&mut self) {
        while self.eat(b' ') || self.eat(b'\t') {}
    }

    /// Up to a space, a comma, `stop` or the end of the line. Escapes are left in: none of our names has one.
    fn name(&mut self, stop: u8) -> &'a [u8] {
        let mut length = 0;
        while let Some(&byte) = self.rest.get(length) {
            match byte {
                b' ' | b',' | b'\n' => break,
                b'\\' if self.rest.get(length + 1) != Some(&b'\n') => length += 2,
                _ if byte == stop => break,
                _ => length += 1,
            }
        }
        self.take(length)
    }

    fn word(&mut self) -> &'a [u8] {
        self.take(self.rest.iter().position(|&byte| byte <= b' ' || byte == b',').unwrap_or(self.rest.len()))
    }

    /// After the opening quote. It may span lines.
    fn string(&mut self) -> Option<&'a [u8]> {
        let mut length = 0;
        while length <= MAX_STRING_BYTES {
            match self.rest.get(length)? {
                b'"' => return Some(&self.take(length + 1)[..length]),
                b'\\' => length += 2,
                _ => length += 1,
            }
        }
        None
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

fn shown(bytes: &[u8]) -> String {
    quoted(&String::from_utf8_lossy(bytes))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn read(body: &str, precision: &str) -> Harvest {
        parse(body.as_bytes(), precision.parse().unwrap(), Time::clamped(5000))
    }

    #[test]
    fn the_full_syntax_is_read() {
        let body = "# comment\r\n\r\nmy\\ we\\,ather,a\\=b=c\\ d,station=62 note=\"x, \\\"y\\\"\nz=1\",ok=t,temperature=-1.5e1,humidity=80i,UV_index=3u 1\r\n\
                    w,station=63  pressure=1000\ncpu,host=a idle=9 1";
        let harvest = read(body, "s");
        assert_eq!(harvest.totals.refused.count, 0);
        assert_eq!(harvest.totals.ignored.examples, ["note", "ok", "idle"]);
        assert_eq!(
            harvest.lines(),
            [
                "62 temperature 1970-01-01T00:00:01Z -15",
                "62 humidity 1970-01-01T00:00:01Z 80",
                "62 uvindex 1970-01-01T00:00:01Z 3",
                "63 pressure 1970-01-01T00:00:05Z 1000"
            ]
        );
    }

    #[test]
    fn lines_may_have_other_fields_than_the_one_before() {
        let body =
            "w,station=a pressure=1,humidity=2 1\nw,station=a pressure2=3,humidity=4 2\nw,station=a humidity=5 3";
        let values: Vec<_> =
            read(body, "s").lines().iter().map(|line| line.replace(" 1970-01-01T00:00:0", "@")).collect();
        assert_eq!(values, ["a pressure@1Z 1", "a humidity@1Z 2", "a humidity@2Z 4", "a humidity@3Z 5"]);
    }

    #[test]
    fn every_precision_is_read() {
        for (precision, ticks) in [
            ("", "-3599999999999"),
            ("u", "-3600000000"),
            ("ms", "-3600000"),
            ("s", "-3600"),
            ("m", "-60"),
            ("h", "-1"),
        ] {
            let lines = read(&format!("w,station=a humidity=1 {ticks}"), precision).lines();
            assert_eq!(lines, ["a humidity 1969-12-31T23:00:00Z 1"], "{precision}");
        }
    }

    #[test]
    fn a_bad_line_is_refused_with_its_number_and_cause() {
        for (line, cause) in [
            ("w temperature=1", "station tag is missing"),
            ("w,station=a/b temperature=1", "bad station id"),
            ("w,station= temperature=1", "bad tag"),
            ("w,station=a", "bad field"),
            ("w,station=a humidity=1,", "bad field"),
            ("w,station=a humidity=1,temperature=NaN", "bad value \"NaN\""),
            ("w,station=a temperature=1.5i", "bad value"),
            ("w,station=a temperature=\"1\"", "must be a number"),
            ("w,station=a temperature=true", "must be a number"),
            ("w,station=a note=\"open", "no closing quote"),
            ("w,station=a temperature=1 1579106781000000000", "bad timestamp"),
            ("w,station=a temperature=1 1 2", "text after the timestamp"),
            (",station=a temperature=1", "measurement is missing"),
        ] {
            let harvest = read(&format!("w,station=b humidity=1 1\n\n{line}\nw,station=b humidity=2 2"), "s");
            let refused = &harvest.totals.refused.examples;
            assert!(
                refused.len() == 1 && refused[0].starts_with("line 3:") && refused[0].contains(cause),
                "{refused:?}"
            );
            assert_eq!(harvest.count(), 2, "{line}");
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn what_a_client_writes_is_read_back(
            name in r"[a-z][a-z ,=]{0,8}",
            note in r#"[a-z ,="\\\n]{0,12}"#,
            value in prop::num::f64::NORMAL,
            millis in -1i64 << 42..1 << 42,
        ) {
            let name = name.replace(' ', "\\ ").replace(',', "\\,").replace('=', "\\=");
            let note = note.replace('\\', "\\\\").replace('"', "\\\"");
            let line = format!("{name},x{name}={name},station=s x{name}=\"{note}\",dewpoint={value:e} {millis}");
            prop_assert_eq!(read(&line, "ms").lines(), [format!("s dewpoint {} {value}", Time::clamped(millis))]);
        }

        #[test]
        fn good_lines_survive_any_line_between_them(junk in r#"[a-c1 ,=\\#"i\r]{0,20}"#) {
            prop_assert_eq!(read(&format!("w,station=a humidity=1 1\n{junk}\nw,station=a humidity=2 2"), "s").count(), 2);
        }
    }
}
