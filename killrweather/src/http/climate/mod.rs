//! A station's climate table and its records. Both are put together from its summaries, a year at a time.

pub mod records;
pub mod table;

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::civil::Date;
use jiff::tz::TimeZone;

use super::Api;
use super::error::Result;
use super::params::Params;
use crate::station::{Answer, Command, Quality, Request, Span, Summary, SummaryQuery};
use crate::weather::climate::{Source, Summaries};
use crate::weather::{Bucket, Calendar, DataType, DayStart, Every, Precision, StationId, Time, TimeRange, time_zone};

/// Asks one station for summaries, all with the same days and the same choice of readings.
struct History {
    api: Arc<Api>,
    station: StationId,
    /// Named in each question, so that a change of the station's zone cannot mix two in one answer.
    zone_name: String,
    zone: TimeZone,
    day_start: DayStart,
    quality: Quality,
    /// Those that it has readings of.
    types: BTreeSet<DataType>,
}

impl History {
    /// Reads `tz`, `dayStart` and `quality`.
    async fn open(api: Arc<Api>, station: StationId, params: &Params<'_>) -> Result<Self> {
        let (day_start, quality) = (params.day_start()?, params.quality()?);
        let (info, current) = api.info_and_current(&station, Quality::All).await?;
        let zone_name = params.zone_name().or(info.timezone).unwrap_or("UTC".into());
        let types = current.iter().map(|reading| reading.data_type).collect();
        Ok(Self { api, station, zone: time_zone(&zone_name)?, zone_name, day_start, quality, types })
    }

    fn calendar(&self, every: Every) -> Calendar {
        Calendar::new(every.starting_at(self.day_start), self.zone.clone())
    }

    /// The date of the day that `time` lies in.
    fn date(&self, time: i64) -> Date {
        self.calendar(Every::DAY).date(time)
    }

    fn question(&self, data_type: DataType, every: Every, range: TimeRange, with_spread: bool) -> Request {
        let bound = |millis: i64| Time::from_millis(millis).ok().map(|_| millis.to_string());
        let span = Span {
            from: bound(range.from),
            to: bound(range.to),
            precision: Some(Precision::Milliseconds),
            zone: Some(self.zone_name.clone()),
        };
        let query = SummaryQuery {
            data_type,
            span,
            every: Some(every.starting_at(self.day_start)),
            top: None,
            with_spread,
            derive: false,
            quality: self.quality,
        };
        Request { entity: self.station.clone(), command: Command::Summarize(Box::new(query)) }
    }

    async fn ask(&self, question: Request) -> Result<Vec<Bucket>> {
        let outcome = self.api.region.ask_all(&[question]).await.remove(0);
        Ok(Summary::from_outcome(outcome)?.buckets)
    }

    /// The years in which it has readings of that type, each as its start and end.
    async fn years(&self, data_type: DataType) -> Result<Vec<(i64, i64)>> {
        let years = self.ask(self.question(data_type, Every::YEAR, TimeRange::ALL, false)).await?;
        Ok(years.iter().map(|year| (year.start, year.end)).collect())
    }

    /// `range` is whole days, and no more than a year, which keeps hours within a summary's limit.
    async fn buckets(&self, source: Source, range: TimeRange) -> Result<Vec<(Date, Bucket)>> {
        let question = match source {
            Source::Daily(data_type) => self.question(data_type, Every::DAY, range, true),
            Source::Hourly(data_type) => self.question(data_type, Every::HOUR, range, false),
        };
        let (buckets, days) = (self.ask(question).await?, self.calendar(Every::DAY));
        Ok(buckets.into_iter().map(|bucket| (days.date(bucket.start), bucket)).collect())
    }

    async fn summaries(&self, sources: &[Source], range: TimeRange) -> Result<Summaries> {
        let mut summaries = Summaries::new();
        for &source in sources.iter().filter(|source| self.types.contains(&source.data_type())) {
            summaries.insert(source, self.buckets(source, range).await?);
        }
        Ok(summaries)
    }
}

/// The first days of the months of the year that `date` lies in.
fn months_of(date: Date) -> impl Iterator<Item = Date> {
    (1..=12).map(move |month| jiff::civil::date(date.year(), month, 1))
}

/// As in `2024-06`.
fn month_name(date: Date) -> String {
    format!("{:04}-{:02}", date.year(), date.month())
}
