//! The commands that only read a station.

use super::commands::Visit;
use super::{Bookmark, Failure, Outcome, Overall, Page, ReadingsQuery, Reply, Summary, SummaryQuery};
use crate::weather::{self, DataType, Point, Reading, Summarizer, TimeRange};

/// A reading dated further ahead than this comes from a wrong clock, and is not the current one.
const MAX_LEAD_MILLIS: i64 = 5 * 60_000;

impl Visit<'_> {
    pub(super) fn describe(&self) -> Reply {
        Reply::Profile(self.station.exists.then(|| Box::new(self.station.profile.clone())))
    }

    async fn current_of(&mut self, data_type: DataType) -> Result<Option<Point>, Failure> {
        let horizon = self.host.seat.now().millis() + MAX_LEAD_MILLIS;
        self.station.with_series(self.host, data_type, |series| series.current(horizon)).await
    }

    pub(super) async fn current(&mut self) -> Outcome {
        let mut readings = Vec::new();
        for data_type in self.station.types(None) {
            readings.extend(self.current_of(data_type).await?.map(|point| point.reading(data_type)));
        }
        Ok(Reply::Current(readings))
    }

    pub(super) async fn overall(&mut self, data_type: DataType, with_current: bool) -> Outcome {
        let stats = self.station.with_series(self.host, data_type, |series| weather::overall(series)).await?;
        let current = if with_current { self.current_of(data_type).await? } else { None };
        let current = current.map(|point| (point.stamp.time(), point.value));
        Ok(Reply::Overall(stats.map(|stats| Box::new(Overall { stats, current }))))
    }

    pub(super) async fn summarize(&mut self, query: &SummaryQuery) -> Outcome {
        let (range, zone) = query.span.resolve(&self.station.profile)?;
        let mut summarizer = Summarizer::new(query.data_type, range, query.every, zone, query.top, query.with_spread)?;
        self.station.with_series(self.host, query.data_type, |series| summarizer.advance(series)).await?;
        Ok(Reply::Summary(Summary {
            zone: query.span.zone_name(&self.station.profile).cloned(),
            buckets: summarizer.finish()?,
        }))
    }

    pub(super) async fn rain_reach(&mut self, range: TimeRange) -> Outcome {
        let reach = |series: &mut weather::Series| weather::rain_reach(series, range);
        self.station.with_series(self.host, DataType::RainCounter, reach).await.map(Reply::Range)
    }

    pub(super) async fn readings(&mut self, query: &ReadingsQuery) -> Outcome {
        let (range, _) = query.span.resolve(&self.station.profile)?;
        // One more than the page from each type, to know whether there is a next page.
        let mut runs = Vec::new();
        for data_type in self.station.types(query.data_type) {
            let (mut range, mut skip) = (range, 0);
            if let Some(resume) = query.resume {
                range.from = range.from.max(resume.time.millis() + i64::from(data_type < resume.data_type));
                skip = if data_type == resume.data_type { usize::from(resume.skip) } else { 0 };
            }
            let read = |series: &mut weather::Series| series.points_in(range, skip + query.limit + 1);
            let points = self.station.with_series(self.host, data_type, read).await?;
            let given = points.iter().take(skip).take_while(|point| point.millis() == range.from).count();
            runs.push(Run { data_type, points, next: given });
        }
        Ok(Reply::Readings(merge(runs, query.limit)))
    }
}

/// The readings of one type, from the start of an instant on.
struct Run {
    data_type: DataType,
    points: Vec<Point>,
    next: usize,
}

fn merge(mut runs: Vec<Run>, limit: usize) -> Page {
    let mut readings: Vec<Reading> = Vec::new();
    loop {
        let heads = runs.iter_mut().filter_map(|run| Some((*run.points.get(run.next)?, run)));
        let Some((point, run)) = heads.min_by_key(|(point, _)| point.millis()) else {
            return Page { readings, next: None };
        };
        if readings.len() == limit {
            let given = run.points[..run.next].iter().rev().take_while(|earlier| earlier.millis() == point.millis());
            let next = Bookmark { time: point.stamp.time(), data_type: run.data_type, skip: given.count() as u16 };
            return Page { readings, next: Some(next) };
        }
        readings.push(point.reading(run.data_type));
        run.next += 1;
    }
}
