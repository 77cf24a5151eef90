//! Dates and times of day as files spell them.

use jiff::civil::Date;
use jiff::tz::Offset;

use super::DateOrder;
use super::words::fold;
use crate::weather::{DAY_MILLIS, HOUR_MILLIS};

/// Two-digit years below this are in the 2000s.
const CENTURY_PIVOT: i64 = 70;
/// A row of digits is a date only within these years, which tells `2018091500` from epoch seconds.
const COMPACT_YEARS: std::ops::Range<i64> = 1750..2100;

/// How the names begin in English, German, French, Spanish and Dutch.
const MONTHS: [&[&str]; 12] = [
    &["jan", "ene"],
    &["feb", "fev"],
    &["mar", "mrz", "mrt", "maa"],
    &["apr", "avr", "abr"],
    &["may", "mai", "mei"],
    &["jun", "juin"],
    &["jul", "juil"],
    &["aug", "aou", "ago"],
    &["sep"],
    &["oct", "okt"],
    &["nov"],
    &["dec", "dez", "dic"],
];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
/// Hours from UTC. Those with several meanings, such as CST, BST and IST, are left out.
const ZONES: &[(i8, &[&str])] = &[
    (0, &["z", "utc", "ut", "gmt", "wet"]),
    (1, &["cet", "mez"]),
    (2, &["cest", "mesz", "eet"]),
    (3, &["eest"]),
    (9, &["jst"]),
    (10, &["aest"]),
    (11, &["aedt"]),
    (-4, &["edt"]),
    (-5, &["est", "cdt"]),
    (-6, &["mdt"]),
    (-7, &["mst", "pdt"]),
    (-8, &["pst"]),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WrittenDate {
    Plain(Date),
    /// Three numbers whose order the text does not show.
    Open {
        fields: [i64; 3],
        separator: char,
    },
}

impl WrittenDate {
    pub fn in_order(self, order: DateOrder) -> Option<Date> {
        match (self, order) {
            (Self::Plain(date), _) => Some(date),
            (Self::Open { fields: [day, month, year], .. }, DateOrder::Dmy)
            | (Self::Open { fields: [month, day, year], .. }, DateOrder::Mdy)
            | (Self::Open { fields: [year, month, day], .. }, DateOrder::Ymd) => date(full_year(year), month, day),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WrittenZone {
    None,
    Offset(Offset),
    /// An abbreviation that we cannot place.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Clock {
    /// Since midnight, up to and including 24:00.
    pub millis: i64,
    pub zone: WrittenZone,
}

pub fn full_year(year: i64) -> i64 {
    match year {
        0..CENTURY_PIVOT => year + 2000,
        CENTURY_PIVOT..100 => year + 1900,
        _ => year,
    }
}

pub fn date(year: i64, month: i64, day: i64) -> Option<Date> {
    Date::new(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?).ok()
}

pub fn month_number(name: &str) -> Option<i64> {
    let name = fold(name);
    MONTHS.iter().position(|starts| starts.iter().any(|start| name.starts_with(start))).map(|index| index as i64 + 1)
}

/// A date, and the time of day if one follows it.
pub fn parse_date(text: &str) -> Option<(WrittenDate, Option<Clock>)> {
    let text = if text.is_ascii() { text.to_ascii_lowercase() } else { fold(text) };
    let mut rest = Scanner(&text);
    if WEEKDAYS.iter().any(|day| text.starts_with(day)) {
        rest.letters();
        rest.skip(", .");
    }
    let date = rest.compact_date().or_else(|| rest.date())?;
    rest.skip(" t,_:-");
    rest.word("at ");
    Some((date, if rest.0.is_empty() { None } else { Some(rest.clock()?) }))
}

pub fn parse_clock(text: &str) -> Option<Clock> {
    Scanner(&fold(text)).clock()
}

/// `Z`, `CET`, `+02:00`, `UTC+1`, `+0000 UTC` and the like, in lower case.
pub fn parse_zone(text: &str) -> Option<WrittenZone> {
    let mut rest = Scanner(text);
    let name = rest.letters();
    rest.skip(" ");
    let named = ZONES.iter().find(|(_, names)| names.contains(&name)).map(|(hours, _)| *hours);
    let sign = if rest.word("+") { 1 } else { -i32::from(rest.word("-")) };
    if sign == 0 {
        return match named {
            _ if !rest.0.is_empty() && !rest.0.starts_with('[') => None,
            Some(hours) => Some(WrittenZone::Offset(Offset::constant(hours))),
            None if name.is_empty() => Some(WrittenZone::None),
            None => (3..=5).contains(&name.len()).then_some(WrittenZone::Unknown),
        };
    }
    let digits = rest.digits(4);
    let (hours, minutes) = match digits.len() {
        3.. => digits.split_at(digits.len() - 2),
        _ => (digits, if rest.word(":") { rest.digits(2) } else { "0" }),
    };
    let (hours, minutes) = (hours.parse::<i32>().ok()?, minutes.parse::<i32>().ok()?);
    let sound = hours <= 14 && minutes < 60 && (name.is_empty() || named == Some(0));
    let ends = rest.0.is_empty() || rest.0.starts_with([' ', '[']);
    Offset::from_seconds(sign * (hours * 3600 + minutes * 60)).ok().filter(|_| sound && ends).map(WrittenZone::Offset)
}

/// What is left of a text in lower case.
struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    fn take(&mut self, most: usize, wanted: impl Fn(&u8) -> bool) -> &'a str {
        let (taken, rest) = self.0.split_at(self.0.bytes().take(most).take_while(wanted).count());
        self.0 = rest;
        taken
    }

    fn digits(&mut self, most: usize) -> &'a str {
        self.take(most, u8::is_ascii_digit)
    }

    fn letters(&mut self) -> &'a str {
        self.take(usize::MAX, u8::is_ascii_alphabetic)
    }

    fn skip(&mut self, any_of: &str) -> &'a str {
        self.take(usize::MAX, |byte| any_of.as_bytes().contains(byte))
    }

    fn word(&mut self, word: &str) -> bool {
        self.0.strip_prefix(word).map(|rest| self.0 = rest).is_some()
    }

    /// `YYYYMMDD`, which `HH`, `HHMM` or `HHMMSS` may follow at once.
    fn compact_date(&mut self) -> Option<WrittenDate> {
        let length = self.0.bytes().take_while(u8::is_ascii_digit).count();
        let field = |range: std::ops::Range<usize>| self.0[range].parse().ok();
        if !matches!(length, 8 | 10 | 12 | 14) || !COMPACT_YEARS.contains(&field(0..4)?) {
            return None;
        }
        let date = date(field(0..4)?, field(4..6)?, field(6..8)?)?;
        self.0 = &self.0[8..];
        Some(WrittenDate::Plain(date))
    }

    fn date(&mut self) -> Option<WrittenDate> {
        let (mut fields, mut named, mut year_first, mut separator) = ([0; 3], None, false, ' ');
        for (place, field) in fields.iter_mut().enumerate() {
            let digits = self.digits(5);
            if digits.is_empty() && named.is_none() {
                (*field, named) = (month_number(self.letters())?, Some(place));
            } else {
                *field = digits.parse().ok().filter(|_| matches!(digits.len(), 1 | 2 | 4))?;
                year_first |= place == 0 && digits.len() == 4;
                ["st", "nd", "rd", "th"].iter().any(|ordinal| self.word(ordinal));
            }
            if place < 2 {
                separator = self.skip("-/., ").chars().next().unwrap_or(separator);
            }
        }
        let open = WrittenDate::Open { fields, separator };
        match named {
            _ if year_first => date(fields[0], fields[1], fields[2]).map(WrittenDate::Plain),
            Some(0) => open.in_order(DateOrder::Mdy).map(WrittenDate::Plain),
            Some(1) => open.in_order(DateOrder::Dmy).map(WrittenDate::Plain),
            Some(_) => None,
            None => Some(open),
        }
    }

    fn clock(&mut self) -> Option<Clock> {
        let digits = self.digits(6);
        let mut fields = match digits.len() {
            1 | 2 => [digits, "0", "0"],
            3 | 4 => [&digits[..digits.len() - 2], &digits[digits.len() - 2..], "0"],
            6 => [&digits[..2], &digits[2..4], &digits[4..]],
            _ => return None,
        };
        for field in &mut fields[1..] {
            let bytes = self.0.as_bytes();
            // Only a colon may have a single digit after it: `13.5` is not five past one.
            let two_digits = bytes.get(1..3).is_some_and(|next| next.iter().all(u8::is_ascii_digit));
            if digits.len() <= 2 && (self.word(":") || (two_digits && (self.word(".") || self.word("h")))) {
                *field = self.digits(2);
            }
        }
        let has_seconds = fields[2].len() == 2;
        let fraction = if has_seconds && (self.word(".") || self.word(",")) { self.digits(usize::MAX) } else { "" };
        let millis = fraction.bytes().chain([b'0'; 3]).take(3).fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
        let [mut hour, minute, second]: [i64; 3] =
            [fields[0].parse().ok()?, fields[1].parse().ok()?, fields[2].parse().ok()?];
        self.skip(" ");
        if let Some(afternoon) = self.half_of_day() {
            hour = Some(hour).filter(|hour| *hour <= 12)? % 12 + 12 * i64::from(afternoon);
        }
        self.word("uhr");
        self.skip(" ");
        let millis = hour * HOUR_MILLIS + minute * 60_000 + second * 1000 + millis;
        (minute < 60 && second < 60 && millis <= DAY_MILLIS).then_some(Clock { millis, zone: parse_zone(self.0)? })
    }

    /// True after noon.
    fn half_of_day(&mut self) -> Option<bool> {
        let (word, rest) = self.0.split_once(' ').unwrap_or((self.0, ""));
        let afternoon = match word {
            "am" | "a.m." | "a" => false,
            "pm" | "p.m." | "p" => true,
            _ => return None,
        };
        self.0 = rest;
        Some(afternoon)
    }
}
