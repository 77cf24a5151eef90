//! The queries of our own that InfluxQL is answered from.

use std::collections::{BTreeSet, VecDeque};

use jiff::tz::TimeZone;

use super::super::Api;
use super::super::error::{ApiError, Result};
use crate::formats::influxql::StationFilter;
use crate::station::{Answer, Command, Page, ReadingsQuery, Request, Span, Summary, SummaryQuery};
use crate::weather::{Bucket, DataType, Every, HOUR_MILLIS, Point, Precision, Reading, StationId, TimeRange};

const STATIONS_A_PAGE: usize = 5000;
/// A pattern can be slow, so other tasks get a turn after this many ids.
const MATCHES_A_TURN: usize = 32;
/// The fields are the types that this many stations have, since finding out wakes each of them.
const MAX_STATIONS_FOR_FIELDS: usize = 1000;
const READINGS_A_PAGE: usize = 10_000;
/// The most readings of one station and type that are read one by one.
const MAX_SCANNED_READINGS: usize = 5_000_000;
/// How much further back each try looks for the latest readings.
const LOOK_BACK_FACTOR: i64 = 8;

/// The first `most` stations that pass `filter`, in order of id.
pub async fn stations(api: &Api, filter: &StationFilter, most: usize) -> Result<Vec<StationId>> {
    let (mut chosen, mut after) = (Vec::new(), None);
    loop {
        let mut page = api.region.list(after.as_ref(), "", STATIONS_A_PAGE).await?;
        for ids in page.chunks(MATCHES_A_TURN) {
            chosen.extend(ids.iter().filter(|id| filter.admits(id.as_str())).cloned());
            tokio::task::yield_now().await;
        }
        if page.len() < STATIONS_A_PAGE || chosen.len() >= most {
            chosen.truncate(most);
            return Ok(chosen);
        }
        after = page.pop();
    }
}

/// The types that the stations have readings of, in order of name.
pub async fn field_keys(api: &Api, filter: &StationFilter) -> Result<Vec<DataType>> {
    let stations = stations(api, filter, MAX_STATIONS_FOR_FIELDS).await?;
    let requests: Vec<_> = stations
        .into_iter()
        .map(|station| Request { entity: station, command: Command::Current { quality: Default::default() } })
        .collect();
    let mut types = BTreeSet::new();
    for outcome in api.region.ask_all(&requests).await {
        types.extend(Vec::<Reading>::from_outcome(outcome)?.iter().map(|reading| reading.data_type));
    }
    let mut types = Vec::from_iter(types);
    types.sort_by_key(|data_type| data_type.name());
    Ok(types)
}

/// One type of one station.
pub struct Source<'a> {
    pub api: &'a Api,
    pub station: &'a StationId,
    pub data_type: DataType,
}

impl Source<'_> {
    async fn ask<A: Answer>(&self, command: Command) -> Result<A> {
        Ok(self.api.region.station(self.station.clone()).ask(command).await?)
    }

    pub async fn summary(
        &self,
        range: TimeRange,
        every: Option<Every>,
        zone: &TimeZone,
        with_spread: bool,
    ) -> Result<Vec<Bucket>> {
        let query = SummaryQuery {
            data_type: self.data_type,
            span: span(range, zone),
            every,
            top: None,
            with_spread,
            derive: false,
            quality: Default::default(),
        };
        let summary: Summary = self.ask(Command::Summarize(Box::new(query))).await?;
        Ok(summary.buckets)
    }

    /// Gives `take` the first `most` readings of the range, a page at a time.
    pub async fn scan(&self, range: TimeRange, most: usize, mut take: impl FnMut(&[Point])) -> Result<()> {
        let (mut resume, mut taken) = (None, 0);
        while taken < MAX_SCANNED_READINGS {
            let (span, limit) = (span(range, &TimeZone::UTC), READINGS_A_PAGE.min(most - taken));
            let query = ReadingsQuery {
                data_type: Some(self.data_type),
                span,
                resume,
                limit,
                derive: false,
                quality: Default::default(),
            };
            let page: Page = self.ask(Command::Readings(Box::new(query))).await?;
            take(&page.readings.iter().map(|reading| reading.point()).collect::<Vec<_>>());
            (resume, taken) = (page.next, taken + page.readings.len());
            if resume.is_none() || taken >= most {
                return Ok(());
            }
        }
        let remedy = "use a shorter range, or another function than first and last";
        Err(ApiError::bad_request(format!("too many readings to go through (over {MAX_SCANNED_READINGS}): {remedy}")))
    }

    pub async fn earliest(&self, range: TimeRange, count: usize) -> Result<Vec<Point>> {
        let mut points = Vec::new();
        self.scan(range, count, |page| points.extend_from_slice(page)).await?;
        Ok(points)
    }

    /// In order of time. Readings can be read only forwards, so this tries ever earlier stretches, starting at the
    /// current reading.
    pub async fn latest(&self, range: TimeRange, count: usize) -> Result<Vec<Point>> {
        let current: Vec<Reading> = self.ask(Command::Current { quality: Default::default() }).await?;
        let current = current.iter().find(|reading| reading.data_type == self.data_type);
        let anchor = current.map_or(self.api.now(), |reading| reading.stamp.time()).millis().min(range.to);
        let (mut points, mut to, mut look_back) = (Vec::new(), range.to, HOUR_MILLIS);
        while points.len() < count && to > range.from {
            let (from, wanted) = ((anchor - look_back).max(range.from), count - points.len());
            let mut last = VecDeque::new();
            let keep_last = |page: &[Point]| {
                last.extend(page.iter().copied());
                last.drain(..last.len().saturating_sub(wanted));
            };
            self.scan(TimeRange { from, to }, usize::MAX, keep_last).await?;
            points.splice(..0, last);
            (to, look_back) = (from, look_back * LOOK_BACK_FACTOR);
        }
        Ok(points)
    }
}

fn span(range: TimeRange, zone: &TimeZone) -> Span {
    Span {
        from: Some(range.from.to_string()),
        to: Some(range.to.to_string()),
        precision: Some(Precision::Milliseconds),
        zone: Some(zone.iana_name().unwrap_or("UTC").to_owned()),
    }
}
