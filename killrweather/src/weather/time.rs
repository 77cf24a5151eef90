//! Instants, in milliseconds, and the ways clients write them.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use jiff::civil;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::Invalid;

pub const HOUR_MILLIS: i64 = 3_600_000;
pub const DAY_MILLIS: i64 = 24 * HOUR_MILLIS;

/// A number of smaller magnitude is seconds; this many seconds is the year 5138.
const SECONDS_BELOW: f64 = 1e11;

/// Milliseconds since 1970, within the years 1 to 9998.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

/// The unit of a numeric time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Precision {
    Seconds,
    Milliseconds,
}

impl FromStr for Precision {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text {
            "s" => Ok(Self::Seconds),
            "ms" => Ok(Self::Milliseconds),
            _ => Err(Invalid::text("unknown precision", text, "use s or ms")),
        }
    }
}

impl Time {
    pub const MIN: Time = Time(-62_135_596_800_000);
    pub const MAX: Time = Time(253_370_764_799_999);

    pub fn from_millis(millis: i64) -> Result<Self, Invalid> {
        if (Self::MIN.0..=Self::MAX.0).contains(&millis) { Ok(Self(millis)) } else { Err(out_of_range(millis)) }
    }

    /// The nearest time that is in range.
    pub fn clamped(millis: i64) -> Self {
        Self(millis.clamp(Self::MIN.0, Self::MAX.0))
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    /// By this machine's clock.
    pub fn now() -> Self {
        Self::clamped(Timestamp::now().as_millisecond())
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_millisecond(self.0).expect("the range of Time lies within that of Timestamp")
    }

    /// Why a reading at this time is not stored, where those before `limit` expire.
    pub fn too_old(self, limit: Time) -> Invalid {
        Invalid(format!("{self} is older than the retention limit, {limit}: check its time, or see /v1/retention"))
    }

    /// Reads a length such as `90s`, `15m`, `6h`, `7d` or `2w`, as milliseconds.
    pub fn parse_length(text: &str) -> Option<i64> {
        let units = [('s', 1000), ('m', 60_000), ('h', HOUR_MILLIS), ('d', DAY_MILLIS), ('w', 7 * DAY_MILLIS)];
        let (count, unit) = units.into_iter().find_map(|(letter, unit)| Some((text.strip_suffix(letter)?, unit)))?;
        count.parse::<i64>().ok().filter(|count| *count >= 0)?.checked_mul(unit)
    }

    /// Reads `now`, `-7d`, `+1h` or `now-7d`. None for any other text.
    pub fn parse_relative(text: &str, now: Time) -> Option<Self> {
        let shift = match text.strip_prefix("now") {
            Some("") => 0,
            // An unescaped `+` in a URL arrives as a space.
            rest => match rest.unwrap_or(text).split_at_checked(1)? {
                ("-", length) => -Self::parse_length(length)?,
                ("+" | " ", length) => Self::parse_length(length)?,
                _ => return None,
            },
        };
        Some(Self::clamped(now.0.saturating_add(shift)))
    }

    /// Reads a bound of a range: anything a [`Stamp`] takes, or a date or clock time in `zone`.
    pub fn parse_bound(text: &str, precision: Option<Precision>, zone: &TimeZone) -> Result<Self, Invalid> {
        bound_millis(text, precision, zone).map(Self::clamped)
    }
}

/// A date before or after all times is the millisecond before or after them. A number that is out of range is
/// an error, since it is probably in the wrong unit.
fn bound_millis(text: &str, precision: Option<Precision>, zone: &TimeZone) -> Result<i64, Invalid> {
    let (before_all, after_all) = (Time::MIN.0 - 1, Time::MAX.0 + 1);
    if let Ok(number) = text.parse::<f64>() {
        let millis = Stamp::from_number(number, precision).map(|stamp| stamp.time().0);
        let scale = if precision == Some(Precision::Seconds) { 1000.0 } else { 1.0 };
        return if number * scale == after_all as f64 { Ok(after_all) } else { millis };
    }
    // An unescaped `+` in a URL arrives as a space.
    let with_plus = text.rsplit_once(' ').filter(|(clock, _)| clock.contains(':'));
    let with_plus = with_plus.map(|(clock, offset)| format!("{clock}+{offset}"));
    let instant = with_plus.as_deref().unwrap_or(text).parse::<Timestamp>();
    match instant.or_else(|_| zone.to_timestamp(text.parse::<civil::DateTime>()?)) {
        Ok(instant) => Ok(floor_millis(instant).clamp(before_all, after_all)),
        // The usual way to write "for ever", and just beyond what a `Timestamp` holds.
        Err(_) if text.starts_with("9999-12-3") => Ok(after_all),
        Err(_) => {
            let remedy = "use a date (2020-01-15), RFC 3339 (2020-01-15T16:46:21Z), epoch seconds or milliseconds, \
                          now, or a time from now in s, m, h, d or w (-7d)";
            Err(Invalid::text("bad time", text, remedy))
        }
    }
}

/// Rounds down, so that an instant before 1970 stays in its own millisecond.
fn floor_millis(timestamp: Timestamp) -> i64 {
    timestamp.as_millisecond() - i64::from(timestamp.subsec_nanosecond() % 1_000_000 < 0)
}

fn out_of_range(time: impl fmt::Debug) -> Invalid {
    Invalid(format!("time {time:?} is out of range: use epoch seconds or milliseconds within the years 1 to 9998"))
}

impl TryFrom<Timestamp> for Time {
    type Error = Invalid;

    fn try_from(timestamp: Timestamp) -> Result<Self, Invalid> {
        Self::from_millis(floor_millis(timestamp)).map_err(|_| out_of_range(timestamp))
    }
}

/// RFC 3339, in UTC.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.timestamp().fmt(f)
    }
}

impl Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() { serializer.collect_str(self) } else { serializer.serialize_i64(self.0) }
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time = if deserializer.is_human_readable() {
            Stamp::parse(&String::deserialize(deserializer)?, None).map(Stamp::time)
        } else {
            Self::from_millis(i64::deserialize(deserializer)?)
        };
        time.map_err(serde::de::Error::custom)
    }
}

/// A reading's time, and whether it came as whole epoch seconds: the classic route answers in the
/// unit that it was sent. The flag is the lowest bit, so it takes no memory and compresses away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(i64);

impl Stamp {
    pub fn from_seconds(seconds: i64) -> Result<Self, Invalid> {
        let time = Time::from_millis(seconds.saturating_mul(1000)).map_err(|_| out_of_range(seconds))?;
        Ok(Self(time.0 << 1))
    }

    /// Every time in range is exact as an `f64`.
    pub fn from_number(number: f64, precision: Option<Precision>) -> Result<Self, Invalid> {
        let in_seconds = precision.map_or(number.abs() < SECONDS_BELOW, |unit| unit == Precision::Seconds);
        let stamp = if !number.is_finite() {
            None
        } else if in_seconds && number.fract() == 0.0 {
            Self::from_seconds(number as i64).ok()
        } else {
            let millis = if in_seconds { number * 1000.0 } else { number };
            Time::from_millis(millis.round() as i64).ok().map(Self::from)
        };
        stamp.ok_or_else(|| out_of_range(number))
    }

    /// Reads RFC 3339, or a number written as text.
    pub fn parse(text: &str, precision: Option<Precision>) -> Result<Self, Invalid> {
        if let Ok(number) = text.parse() {
            return Self::from_number(number, precision);
        }
        let remedy = "use RFC 3339 with a zone (2020-01-15T16:46:21Z), or epoch seconds or milliseconds";
        let instant: Timestamp = text.parse().map_err(|_| Invalid::text("bad time", text, remedy))?;
        Time::try_from(instant).map(Self::from)
    }

    pub fn time(self) -> Time {
        Time(self.0 >> 1)
    }

    pub fn came_as_seconds(self) -> bool {
        self.0 & 1 == 0
    }

    /// The stored form.
    pub fn to_bits(self) -> i64 {
        self.0
    }

    pub fn from_bits(bits: i64) -> Option<Self> {
        (Time::MIN.0..=Time::MAX.0).contains(&(bits >> 1)).then_some(Self(bits))
    }
}

impl From<Time> for Stamp {
    fn from(time: Time) -> Self {
        Self(time.0 << 1 | 1)
    }
}

/// Milliseconds from `from`, inclusive, to `to`, exclusive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimeRange {
    pub from: i64,
    pub to: i64,
}

impl TimeRange {
    /// Wider than every time by a margin, so that it may be shifted.
    pub const ALL: TimeRange = TimeRange { from: Time::MIN.0 - 2, to: Time::MAX.0 + 2 };

    /// Reads bounds as [`Time::parse_bound`] does, but lets them lie just outside all times, to take in the
    /// first and the last.
    pub fn parse(
        from: Option<&str>,
        to: Option<&str>,
        precision: Option<Precision>,
        zone: &TimeZone,
    ) -> Result<Self, Invalid> {
        let bound = |name: &str, text: Option<&str>| {
            let millis = text.map(|text| bound_millis(text, precision, zone)).transpose();
            millis.map_err(|error| Invalid(format!("{name}: {error}")))
        };
        let (from, to) = (bound("from", from)?.unwrap_or(Self::ALL.from), bound("to", to)?.unwrap_or(Self::ALL.to));
        if from > to {
            let [from, to] = [from, to].map(Time::clamped);
            return Err(Invalid(format!("from ({from}) is after to ({to}): swap them")));
        }
        Ok(Self { from, to })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_of_a_number_tells_its_unit() {
        let read = |number, precision| Stamp::from_number(number, precision).map(|s| (s.time().0, s.came_as_seconds()));
        assert_eq!(read(1_579_106_781.0, None), Ok((1_579_106_781_000, true)));
        assert_eq!(read(1_579_106_781_123.0, None), Ok((1_579_106_781_123, false)));
        assert_eq!(read(1_579_106_781.5, None), Ok((1_579_106_781_500, false)));
        assert_eq!(read(-86_400.0, None), Ok((-86_400_000, true)));
        assert_eq!(read(1e11, None), Ok((100_000_000_000, false)));
        assert_eq!(read(5.0, Some(Precision::Milliseconds)), Ok((5, false)));
        for bad in [1e18, -9e10, f64::NAN, f64::INFINITY] {
            assert!(read(bad, None).unwrap_err().0.contains("out of range"));
        }
    }

    #[test]
    fn the_ends_of_the_range_can_be_written() {
        assert_eq!(Time::MIN.to_string(), "0001-01-01T00:00:00Z");
        assert_eq!(Time::MAX.to_string(), "9998-12-31T23:59:59.999Z");
        assert_eq!(Stamp::parse("1969-12-31T23:59:59.9995Z", None).unwrap().time(), Time(-1));
    }

    #[test]
    fn a_range_can_take_in_the_first_and_the_last_millisecond() {
        let tokyo = TimeZone::get("Asia/Tokyo").unwrap();
        let everything = Ok(TimeRange { from: Time::MIN.0 - 1, to: Time::MAX.0 + 1 });
        for to in ["9999-01-01T00:00:00Z", "9999-06-01", "9999-12-31", "9999-12-31T23:59:59Z", "253370764800000"] {
            assert_eq!(TimeRange::parse(Some("0001-01-01"), Some(to), None, &tokyo), everything, "{to}");
        }
        assert!(TimeRange::parse(None, Some("1579106781000000"), None, &tokyo).unwrap_err().0.contains("out of range"));
    }

    #[test]
    fn times_may_be_relative() {
        let read = |text| Time::parse_relative(text, Time(0)).map(Time::millis);
        let hours = [0, -168, -336, 1, 1].map(|hours| Some(hours * HOUR_MILLIS));
        assert_eq!(["now", "-7d", "now-2w", " 1h", "now+60m"].map(read), hours);
        assert_eq!(read("-99999999d"), Some(Time::MIN.0));
        assert_eq!(["", "7d", "-5", "--7d", "-7x", "nowhere", "é", "-99999999999999999d"].map(read), [None; 8]);
    }

    #[test]
    fn bounds_may_be_local_dates() {
        let denver = TimeZone::get("America/Denver").unwrap();
        let read = |text| Time::parse_bound(text, None, &denver).unwrap().to_string();
        assert_eq!(read("2014-03-10"), "2014-03-10T06:00:00Z");
        assert_eq!(read("2014-03-09 01:30"), "2014-03-09T08:30:00Z");
        assert_eq!(read("2014-03-09T12:00:00 02:00"), "2014-03-09T10:00:00Z");
        assert_eq!(read("0"), "1970-01-01T00:00:00Z");
    }
}
