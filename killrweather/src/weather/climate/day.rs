//! One day's figures, put together from the summaries of several types.

use std::collections::BTreeMap;

use jiff::civil::Date;

use crate::weather::{Bucket, DataType, HOUR_MILLIS};

/// A day with no temperature for this long may have missed its high or its low.
const LONG_GAP_MILLIS: i64 = 6 * HOUR_MILLIS;
/// A complete day has temperatures in this share of the hours that the month's median day has them in.
const ENOUGH_HOURS: f64 = 0.75;

/// A summary that days are made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Daily(DataType),
    Hourly(DataType),
}

impl Source {
    /// What a day's temperatures and precipitation need.
    pub const WEATHER: [Self; 6] = [
        Self::Daily(DataType::TEMPERATURE),
        Self::Hourly(DataType::TEMPERATURE),
        Self::Daily(DataType::TEMPERATURE_MAX),
        Self::Daily(DataType::TEMPERATURE_MIN),
        Self::Daily(DataType::PRECIPITATION),
        Self::Daily(DataType::RAIN_COUNTER),
    ];
    /// What its wind needs.
    pub const WIND: [Self; 4] = [
        Self::Daily(DataType::WIND_SPEED),
        Self::Daily(DataType::WIND_GUST),
        Self::Hourly(DataType::WIND_SPEED),
        Self::Hourly(DataType::WIND_DIRECTION),
    ];

    pub fn data_type(self) -> DataType {
        let (Self::Daily(data_type) | Self::Hourly(data_type)) = self;
        data_type
    }
}

/// Buckets in time order, each with the date of the day that it lies in. A source with none may be left out.
pub type Summaries = BTreeMap<Source, Vec<(Date, Bucket)>>;

/// A highest or lowest value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Peak {
    pub value: f64,
    pub date: Date,
    /// None for a figure of the whole day, and for a high or low that came without its time.
    pub at: Option<i64>,
}

impl Peak {
    pub(super) fn high_of(date: Date, bucket: &Bucket) -> Option<Self> {
        bucket.spread.map(|spread| Self { value: spread.high.value, date, at: Some(spread.high.at) })
    }

    pub(super) fn low_of(date: Date, bucket: &Bucket) -> Option<Self> {
        bucket.spread.map(|spread| Self { value: spread.low.value, date, at: Some(spread.low.at) })
    }

    pub(super) fn untimed(self) -> Self {
        Self { at: None, ..self }
    }

    /// Of equals, the first.
    pub(super) fn highest(peaks: impl IntoIterator<Item = Option<Self>>) -> Option<Self> {
        peaks.into_iter().flatten().reduce(|best, peak| if peak.value > best.value { peak } else { best })
    }

    /// Of equals, the first.
    pub(super) fn lowest(peaks: impl IntoIterator<Item = Option<Self>>) -> Option<Self> {
        peaks.into_iter().flatten().reduce(|best, peak| if peak.value < best.value { peak } else { best })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Day {
    pub date: Date,
    /// Whether it has enough readings for its high, low and mean to be trusted.
    pub complete: bool,
    pub mean: Option<f64>,
    pub high: Option<Peak>,
    pub low: Option<Peak>,
    pub precipitation: Option<f64>,
    pub mean_wind: Option<f64>,
    pub high_wind: Option<Peak>,
    /// The sum of its hours' wind vectors, east and north.
    pub wind_vector: (f64, f64),
}

impl Day {
    pub fn has_readings(&self) -> bool {
        self.high.or(self.low).or(self.high_wind).is_some() || self.precipitation.is_some()
    }
}

/// Every day of the month that `month` lies in.
pub fn days(month: Date, summaries: &Summaries) -> Vec<Day> {
    let dates: Vec<_> =
        month.first_of_month().series(jiff::Span::new().days(1)).take(month.days_in_month() as usize).collect();
    let hours = |date: &Date| buckets(summaries, Source::Hourly(DataType::TEMPERATURE), *date).len();
    let mut counts: Vec<_> = dates.iter().map(hours).filter(|count| *count > 0).collect();
    counts.sort_unstable();
    let usual_hours = counts.get(counts.len() / 2).copied().unwrap_or(0);
    let mut days: Vec<_> = dates.into_iter().map(|date| day(date, summaries, usual_hours)).collect();
    if days.iter().all(|day| day.high.or(day.low).is_none()) {
        // A station with no thermometer, such as a rain gauge that is read once a day.
        days.iter_mut().for_each(|day| day.complete = day.has_readings());
    }
    days
}

fn buckets(summaries: &Summaries, source: Source, date: Date) -> &[(Date, Bucket)] {
    let all = summaries.get(&source).map_or(&[][..], Vec::as_slice);
    &all[all.partition_point(|(day, _)| *day < date)..all.partition_point(|(day, _)| *day <= date)]
}

fn day(date: Date, summaries: &Summaries, usual_hours: usize) -> Day {
    let daily = |data_type| buckets(summaries, Source::Daily(data_type), date).first().map(|(_, bucket)| bucket);
    let hourly = |data_type| buckets(summaries, Source::Hourly(data_type), date);
    let high_of = |data_type| Peak::high_of(date, daily(data_type)?);
    let low_of = |data_type| Peak::low_of(date, daily(data_type)?);

    let (temperature, hours) = (daily(DataType::TEMPERATURE), hourly(DataType::TEMPERATURE));
    let is_covered = temperature.is_some_and(|day| {
        longest_gap(day, hours) < LONG_GAP_MILLIS && hours.len() as f64 >= ENOUGH_HOURS * usual_hours as f64
    });
    let (stated_high, stated_low) = (high_of(DataType::TEMPERATURE_MAX), low_of(DataType::TEMPERATURE_MIN));
    let midrange = stated_high.zip(stated_low).map(|(high, low)| high.value / 2.0 + low.value / 2.0);
    let sums = [DataType::PRECIPITATION, DataType::RAIN_COUNTER].map(|data_type| daily(data_type)?.sum);
    Day {
        date,
        complete: is_covered || midrange.is_some(),
        mean: midrange.filter(|_| !is_covered).or_else(|| temperature?.mean),
        high: Peak::highest([high_of(DataType::TEMPERATURE), stated_high.map(Peak::untimed)]),
        low: Peak::lowest([low_of(DataType::TEMPERATURE), stated_low.map(Peak::untimed)]),
        // A station that sends both measures the same rain twice.
        precipitation: sums.into_iter().flatten().reduce(f64::max),
        mean_wind: daily(DataType::WIND_SPEED).and_then(|day| day.mean),
        high_wind: Peak::highest([high_of(DataType::WIND_GUST), high_of(DataType::WIND_SPEED)]),
        wind_vector: wind_vector(hourly(DataType::WIND_DIRECTION), hourly(DataType::WIND_SPEED)),
    }
}

/// The longest run of the day's hours that have no reading.
fn longest_gap(day: &Bucket, hours: &[(Date, Bucket)]) -> i64 {
    let ends = [day.start].into_iter().chain(hours.iter().map(|(_, hour)| hour.end));
    let starts = hours.iter().map(|(_, hour)| hour.start).chain([day.end]);
    ends.zip(starts).map(|(end, start)| start - end).max().unwrap_or(0)
}

/// Each hour's direction weighs as much as its mean speed, so that a vane at rest in a calm does not count.
fn wind_vector(directions: &[(Date, Bucket)], speeds: &[(Date, Bucket)]) -> (f64, f64) {
    let vector = |(_, hour): &(Date, Bucket)| {
        let speed = match speeds {
            [] => 1.0,
            _ => speeds.iter().find(|(_, speed)| speed.start == hour.start)?.1.mean?,
        };
        let (east, north) = hour.mean?.to_radians().sin_cos();
        Some((east * speed, north * speed))
    };
    directions.iter().filter_map(vector).fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1))
}
