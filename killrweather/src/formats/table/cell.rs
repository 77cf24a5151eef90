//! One cell of a measured column: a number in any spelling, or a marker.

use super::catalog::Entry;
use super::units::Unit;
use super::words::{fold, key};
use crate::weather::{DataType, Kind};

/// As keys. A cell with no letter or digit, such as `--` or `*`, is missing too.
const MISSING: &[&str] = &[
    "m",
    "mm",
    "mq",
    "na",
    "nan",
    "nd",
    "nv",
    "ka",
    "null",
    "nil",
    "none",
    "missing",
    "nodata",
    "x",
    "unknown",
    "unavailable",
    "notreported",
    "undefined",
];
const TRACE: &[&str] = &["t", "ts", "tr", "trace", "tce", "ip", "spur"];
const NO_DIRECTION: &[&str] = &["vrb", "var", "variable", "calm", "clm"];
const COMPASS: [&str; 16] =
    ["n", "nne", "ne", "ene", "e", "ese", "se", "sse", "s", "ssw", "sw", "wsw", "w", "wnw", "nw", "nnw"];
/// Agencies' marks after a value: suspect, estimated, variable.
const FLAGS: &[&str] = &["s", "*", "e", "v", "vs"];
const NEGATIVE_MARKERS: &[f64] =
    &[-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -6999.0, -7999.0];
const POSITIVE_MARKERS: &[f64] = &[999.9, 9999.0, 9999.9, 99999.0];

/// What a number shows of the file's punctuation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mark {
    None,
    Decimal(char),
    /// As in `1,013`: a decimal mark or a thousands separator.
    Either(char),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Number {
    /// With a doubtful mark read as the decimal one.
    value: f64,
    pub mark: Mark,
    /// Written in the cell itself.
    pub unit: Option<Unit>,
}

impl Number {
    fn plain(value: f64) -> Self {
        Self { value, mark: Mark::None, unit: None }
    }

    /// The value, in a file whose thousands separator is `grouping`.
    pub fn value(self, grouping: Option<char>) -> f64 {
        match self.mark {
            Mark::Either(mark) if Some(mark) == grouping => (self.value * 1000.0).round(),
            _ => self.value,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell {
    Number(Number),
    Missing,
    Unreadable,
}

impl Cell {
    pub fn parse(text: &str, data_type: DataType, entry: &Entry) -> Self {
        let text = match entry.part {
            // Each value of a packed cell is followed by its quality, where 3 and 7 mean erroneous.
            Some(part) if matches!(text.split(',').nth(part + 1), Some("3" | "7")) => "",
            Some(part) => text.split(',').nth(part).unwrap_or(""),
            None => text,
        };
        let cell = match number(text) {
            Some(number) => Self::Number(number),
            None if text.is_empty() => Self::Missing,
            None => Self::parse_text(&leading_minus(fold(text)), data_type),
        };
        match cell {
            Self::Number(number) if entry.trace == Some(number.value) => Self::Number(Number::plain(0.0)),
            Self::Number(number) if entry.missing.contains(&number.value) || is_marker(number.value, data_type) => {
                Self::Missing
            }
            _ => cell,
        }
    }

    fn parse_text(text: &str, data_type: DataType) -> Self {
        let is_numeral = |letter: char| letter.is_ascii_digit() || "+-.,' ".contains(letter);
        let (digits, suffix) = text.split_at(text.find(|letter| !is_numeral(letter)).unwrap_or(text.len()));
        if let Some(number) = number(digits.trim().trim_start_matches('\'')) {
            let unit = Unit::parse(suffix, data_type);
            let known = suffix.is_empty() || unit.is_some() || FLAGS.contains(&suffix);
            return if known { Self::Number(Number { unit, ..number }) } else { Self::Unreadable };
        }
        let word = key(text);
        let zero = Self::Number(Number::plain(0.0));
        match data_type.base() {
            _ if is_missing(text) => Self::Missing,
            DataType::PRECIPITATION | DataType::SNOW_DEPTH
                if TRACE.contains(&word.as_str()) || text.starts_with("<0") =>
            {
                zero
            }
            DataType::WIND_SPEED | DataType::WIND_GUST if word == "calm" => zero,
            // Below the speed at which gusts are reported.
            DataType::WIND_GUST if text.starts_with('<') => Self::Missing,
            _ if data_type.kind() != Kind::Direction => Self::Unreadable,
            _ if NO_DIRECTION.contains(&word.as_str()) => Self::Missing,
            _ => {
                let letters =
                    ["north", "east", "south", "west"].iter().fold(word, |word, full| word.replace(full, &full[..1]));
                let point = COMPASS.iter().position(|point| *point == letters);
                point.map_or(Self::Unreadable, |point| Self::Number(Number::plain(point as f64 * 22.5)))
            }
        }
    }
}

/// Whether the text is one of the usual ways to write that there is no value.
pub fn is_missing(text: &str) -> bool {
    let word = key(text);
    word.is_empty() || MISSING.contains(&word.as_str())
}

/// Rewrites the negatives of accountants' spreadsheets, `(5.2)` and `5.2-`.
pub fn leading_minus(text: String) -> String {
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    match bracketed.or(text.strip_suffix('-')).map(str::trim) {
        Some(digits) if !digits.starts_with(['-', '+']) && number(digits).is_some() => format!("-{digits}"),
        _ => text,
    }
}

/// Rows of nines, wherever they cannot be a real value.
fn is_marker(value: f64, data_type: DataType) -> bool {
    if value < 0.0 {
        // In tenths of a degree these are still colder than it has ever been.
        return NEGATIVE_MARKERS.contains(&value)
            && !(data_type.is_user_defined() && data_type.possible().contains(&value));
    }
    match data_type.base() {
        _ if data_type.kind() == Kind::Direction && value == 999.0 => true,
        DataType::RAIN_COUNTER => value == 9999.9,
        DataType::PRESSURE | DataType::STATION_PRESSURE => value == 9999.9 || value == 0.0,
        DataType::PRECIPITATION => POSITIVE_MARKERS.contains(&value),
        _ => POSITIVE_MARKERS.contains(&value) && !data_type.possible().contains(&value),
    }
}

/// A finite number with a decimal point or comma, and perhaps with its thousands set apart.
pub fn number(text: &str) -> Option<Number> {
    let finite = |text: &str| text.parse().ok().filter(|value: &f64| value.is_finite());
    let Some(last) = text.bytes().rposition(|byte| byte == b'.' || byte == b',') else {
        return finite(text).or_else(|| finite(&ungrouped(text)?)).map(Number::plain);
    };
    let (whole, mark, fraction) = (&text[..last], char::from(text.as_bytes()[last]), &text[last + 1..]);
    let value = finite(text).or_else(|| finite(&format!("{whole}.{fraction}")));
    let Some(value) = value else {
        let value = finite(&format!("{}.{fraction}", ungrouped(whole).filter(|_| !whole.contains(mark))?))?;
        return Some(Number { value, mark: Mark::Decimal(mark), unit: None });
    };
    let doubtful = fraction.len() == 3 && is_group(fraction) && leads_groups(whole);
    Some(Number { value, mark: if doubtful { Mark::Either(mark) } else { Mark::Decimal(mark) }, unit: None })
}

pub fn whole(text: &str) -> Option<i64> {
    text.parse()
        .ok()
        .or_else(|| Some(number(text)?.value(None)).filter(|value| value.fract() == 0.0).map(|value| value as i64))
}

/// `1 013` or `1,013` without its separator.
fn ungrouped(text: &str) -> Option<String> {
    let groups: Vec<&str> = text.split(['.', ',', ' ', '\'']).collect();
    (leads_groups(groups[0]) && groups[1..].iter().all(|group| is_group(group))).then(|| groups.concat())
}

fn is_group(digits: &str) -> bool {
    digits.len() == 3 && digits.bytes().all(|byte| byte.is_ascii_digit())
}

fn leads_groups(digits: &str) -> bool {
    let digits = digits.trim_start_matches(['-', '+']);
    (1..=3).contains(&digits.len()) && !digits.starts_with('0')
}
