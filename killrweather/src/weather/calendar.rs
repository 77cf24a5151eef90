//! Buckets of local time: where a zone's hours, days, months and years begin.

use std::fmt;
use std::str::FromStr;

use jiff::civil::{Date, DateTime};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use serde::{Deserialize, Serialize};

use super::{DAY_MILLIS, HOUR_MILLIS, Invalid, Time, same_name};

const LONGEST_STEP: i64 = 366 * DAY_MILLIS;
/// 1970 began on a Thursday; this makes weeks begin on Mondays.
const FIRST_MONDAY: i64 = 4 * DAY_MILLIS;

/// How time is cut into buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Every {
    length: Length,
    day_start: DayStart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Length {
    /// Milliseconds on the local clock.
    Step(i64),
    Months(i64),
}

impl Every {
    pub const HOUR: Every = Every::step(HOUR_MILLIS);
    pub const DAY: Every = Every::step(DAY_MILLIS);
    pub const MONTH: Every = Every { length: Length::Months(1), ..Every::DAY };
    pub const YEAR: Every = Every { length: Length::Months(12), ..Every::DAY };

    /// A positive number of milliseconds on the local clock.
    pub const fn step(millis: i64) -> Self {
        Self { length: Length::Step(millis), day_start: DayStart(0) }
    }

    /// Moves every boundary on the local clock, those of buckets shorter than a day too, so that they still nest.
    pub fn starting_at(self, day_start: DayStart) -> Self {
        Self { day_start, ..self }
    }

    pub fn rough_millis(self) -> i64 {
        match self.length {
            Length::Step(step) => step,
            Length::Months(months) => months * 30 * DAY_MILLIS,
        }
    }
}

impl FromStr for Every {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let named = [
            ("minute", Self::step(60_000)),
            ("hour", Self::HOUR),
            ("day", Self::DAY),
            ("week", Self::step(7 * DAY_MILLIS)),
            ("month", Self::MONTH),
            ("year", Self::YEAR),
        ];
        let by_name = named.into_iter().find(|(name, _)| same_name(text.as_bytes(), name)).map(|(_, every)| every);
        let by_length = || Time::parse_length(text).filter(|step| (1..=LONGEST_STEP).contains(step)).map(Self::step);
        let remedy = "use minute, hour, day, week, month, year, or a length from 1s to 366d such as 15m or 6h";
        by_name.or_else(by_length).ok_or_else(|| Invalid::text("bad every", text, remedy))
    }
}

/// The time on the local clock at which days begin, in milliseconds after midnight. A day has the date that it
/// begins on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DayStart(i64);

/// Reads `09:00` or `9:00`.
impl FromStr for DayStart {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let time = jiff::civil::Time::strptime("%H:%M", text);
        let time =
            time.map_err(|_| Invalid::text("bad dayStart", text, "use a time from 00:00 to 23:59, such as 09:00"))?;
        Ok(Self(i64::from(time.hour()) * HOUR_MILLIS + i64::from(time.minute()) * 60_000))
    }
}

impl fmt::Display for DayStart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02}:{:02}", self.0 / HOUR_MILLIS, self.0 % HOUR_MILLIS / 60_000)
    }
}

/// Finds the buckets of one length in one zone. They tile all time, whatever the clocks did.
pub struct Calendar {
    every: Every,
    zone: TimeZone,
    /// The number and the start of the bucket after the one last found.
    next: Option<(i64, i64)>,
    /// The zone's offset, if it has never changed.
    fixed_offset: Option<i64>,
}

impl Calendar {
    pub fn new(every: Every, zone: TimeZone) -> Self {
        let fixed_offset = zone.to_fixed_offset().ok().map(offset_millis);
        Self { every, zone, next: None, fixed_offset }
    }

    /// The start and the exclusive end of the bucket that holds `time`.
    pub fn bucket(&mut self, time: i64) -> (i64, i64) {
        if let Length::Step(step @ ..=HOUR_MILLIS) = self.every.length {
            return self.short_bucket(time, step);
        }
        if let Some((number, start)) = self.next.filter(|(_, start)| *start <= time) {
            let end = self.start_of(number + 1);
            if time < end {
                self.next = Some((number + 1, end));
                return (start, end);
            }
        }
        let mut number = self.number_on_the_clock(self.local(time));
        // Where clocks go back over a boundary, the clock alone names the wrong bucket.
        while self.start_of(number + 1) <= time {
            number += 1;
        }
        let end = self.start_of(number + 1);
        self.next = Some((number + 1, end));
        (self.start_of(number), end)
    }

    /// The start and the end of the bucket, of a day or longer, that holds the day with that date.
    pub fn bucket_around(&self, date: Date) -> (i64, i64) {
        let midnight = date.duration_since(jiff::civil::date(1970, 1, 1)).as_millis() as i64;
        let number = self.number_on_the_clock(midnight);
        (self.start_of(number), self.start_of(number + 1))
    }

    /// The date that the clock gives to the day of `time`.
    pub fn date(&self, time: i64) -> Date {
        clock(self.local(time)).date()
    }

    /// An hour that the clocks repeat is two buckets, so these follow the offset and end where it changes.
    fn short_bucket(&self, time: i64, step: i64) -> (i64, i64) {
        let start = time - self.local(time).rem_euclid(step);
        // Changes fall on whole seconds, and are looked up by them.
        let second = time - time.rem_euclid(1000);
        let changed = self.zone.preceding(Time::clamped(second + 1000).timestamp()).next();
        let changes = self.zone.following(Time::clamped(second).timestamp()).next();
        (
            changed.map_or(start, |change| start.max(change.timestamp().as_millisecond())),
            changes.map_or(start + step, |change| (start + step).min(change.timestamp().as_millisecond())),
        )
    }

    /// The local clock, set back so that days begin at its midnight.
    fn local(&self, time: i64) -> i64 {
        time + offset_millis(offset_at(&self.zone, time)) - self.every.day_start.0
    }

    fn number_on_the_clock(&self, local: i64) -> i64 {
        match self.every.length {
            Length::Step(step) => (local - FIRST_MONDAY).div_euclid(step),
            Length::Months(months) => {
                let clock = clock(local);
                (i64::from(clock.year()) * 12 + i64::from(clock.month()) - 1).div_euclid(months)
            }
        }
    }

    /// The first instant at which the local clock is in that bucket or beyond.
    fn start_of(&self, number: i64) -> i64 {
        let midnight = match self.every.length {
            Length::Step(step) => number * step + FIRST_MONDAY,
            Length::Months(months) => {
                let (year, month) = ((number * months).div_euclid(12), (number * months).rem_euclid(12) + 1);
                let start =
                    DateTime::new(year as i16, month as i8, 1, 0, 0, 0, 0).and_then(|d| Offset::UTC.to_timestamp(d));
                start.map_or(i64::MAX / 2, |start| start.as_millisecond())
            }
        };
        let local = midnight + self.every.day_start.0;
        if let Some(offset) = self.fixed_offset {
            return local - offset;
        }
        match self.zone.to_ambiguous_timestamp(clock(local)).offset() {
            AmbiguousOffset::Unambiguous { offset } | AmbiguousOffset::Fold { before: offset, .. } => {
                local - offset_millis(offset)
            }
            AmbiguousOffset::Gap { before, after } => {
                let jump = self.zone.following(Time::clamped(local - offset_millis(after)).timestamp()).next();
                jump.map_or(local - offset_millis(before), |jump| jump.timestamp().as_millisecond())
            }
        }
    }
}

/// The zone's offset at `time`, looked up by whole seconds rounded down.
pub fn offset_at(zone: &TimeZone, time: i64) -> Offset {
    zone.to_offset(Time::clamped(time - time.rem_euclid(1000)).timestamp())
}

fn offset_millis(offset: Offset) -> i64 {
    i64::from(offset.seconds()) * 1000
}

fn clock(local: i64) -> DateTime {
    let in_range = jiff::Timestamp::from_millisecond(local).unwrap_or(jiff::Timestamp::MAX);
    Offset::UTC.to_datetime(in_range)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn bucket(every: Every, zone: &str, time: &str) -> (String, f64) {
        let mut calendar = Calendar::new(every, TimeZone::get(zone).unwrap());
        let (start, end) = calendar.bucket(time.parse::<jiff::Timestamp>().unwrap().as_millisecond());
        (Time::clamped(start).to_string(), (end - start) as f64 / HOUR_MILLIS as f64)
    }

    #[test]
    fn buckets_follow_the_local_clock() {
        for (every, zone, time, start, hours) in [
            ("day", "America/Denver", "2014-03-09T20:00Z", "2014-03-09T07:00:00Z", 23.0),
            ("day", "Europe/Berlin", "2024-10-27T12:00Z", "2024-10-26T22:00:00Z", 25.0),
            ("hour", "Europe/Berlin", "2024-10-27T01:30Z", "2024-10-27T01:00:00Z", 1.0),
            ("6h", "Europe/Berlin", "2024-10-27T01:30Z", "2024-10-26T22:00:00Z", 7.0),
            ("hour", "Asia/Kathmandu", "2024-01-01T00:00Z", "2023-12-31T23:15:00Z", 1.0),
            ("day", "America/Sao_Paulo", "2018-11-04T12:00Z", "2018-11-04T03:00:00Z", 23.0),
            ("day", "Australia/Lord_Howe", "2024-10-06T00:00Z", "2024-10-05T13:30:00Z", 23.5),
            ("day", "Pacific/Apia", "2011-12-30T10:00Z", "2011-12-30T10:00:00Z", 24.0),
            ("day", "America/New_York", "1965-04-25T12:00Z", "1965-04-25T05:00:00Z", 23.0),
            ("month", "UTC", "1969-12-31T23:59:59.999Z", "1969-12-01T00:00:00Z", 744.0),
            ("year", "Asia/Tokyo", "1959-12-31T15:00Z", "1959-12-31T15:00:00Z", 8784.0),
            ("week", "UTC", "2024-06-02T12:00Z", "2024-05-27T00:00:00Z", 168.0),
        ] {
            assert_eq!(bucket(every.parse().unwrap(), zone, time), (start.to_owned(), hours), "{every} {zone} {time}");
        }
    }

    #[test]
    fn days_may_begin_at_any_time_on_the_clock() {
        for (every, day_start, time, start, hours) in [
            ("day", "09:00", "2024-06-02T06:59Z", "2024-06-01T07:00:00Z", 24.0),
            ("day", "9:00", "2024-03-30T12:00Z", "2024-03-30T08:00:00Z", 23.0),
            ("day", "02:30", "2024-03-31T12:00Z", "2024-03-31T01:00:00Z", 23.5),
            ("12h", "09:00", "2024-06-02T00:00Z", "2024-06-01T19:00:00Z", 12.0),
            ("month", "09:00", "2024-07-01T06:00Z", "2024-06-01T07:00:00Z", 720.0),
        ] {
            let every = every.parse::<Every>().unwrap().starting_at(day_start.parse().unwrap());
            assert_eq!(bucket(every, "Europe/Berlin", time), (start.to_owned(), hours), "{every:?} {time}");
        }
        for bad in ["", "9", "24:00", "09:60", "-1:00", "09:00:00"] {
            assert!(bad.parse::<DayStart>().is_err(), "{bad}");
        }
    }

    proptest! {
        #![proptest_config(seeded(1000))]

        #[test]
        fn buckets_tile_time(
            every in prop::sample::select(vec!["15m", "7m", "hour", "2h", "day", "week", "366d", "month", "year"]),
            zone in prop::sample::select(vec![
                "America/St_Johns", "Pacific/Apia", "Australia/Lord_Howe", "America/Havana", "Europe/Amsterdam",
            ]),
            anchor in prop_oneof![9 => -3_000_000_000_000i64..2_000_000_000_000, 1 => Just(Time::MAX.millis())],
            nudge in prop_oneof![-DAY_MILLIS..DAY_MILLIS, -2i64..2],
            day_start in prop::sample::select(vec!["00:00", "00:00", "01:30", "02:15", "09:00", "23:59"]),
        ) {
            let zone = TimeZone::get(zone).unwrap();
            let change = zone.following(Time::clamped(anchor).timestamp()).next().map(|c| c.timestamp().as_millisecond());
            let time = Time::clamped(change.unwrap_or(anchor) + nudge).millis();
            let every = every.parse::<Every>().unwrap().starting_at(day_start.parse().unwrap());
            let fresh = || Calendar::new(every, zone.clone());
            let mut calendar = fresh();
            let (start, end) = calendar.bucket(time);
            prop_assert!(start <= time && time < end);
            prop_assert_eq!(fresh().bucket(start), (start, end));
            if end <= Time::MAX.millis() {
                prop_assert_eq!(fresh().bucket(end - 1), (start, end));
                prop_assert_eq!(calendar.bucket(end), fresh().bucket(end));
                prop_assert_eq!(fresh().bucket(end).0, end);
            }
        }
    }
}
