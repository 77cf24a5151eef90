//! The commands that only read a station. Under the shard's lock they do no more than make a [`Reader`](super::reader::Reader).

use super::derived::DerivingReader;
use super::{Bookmark, Context, Overall, Page, Quality, ReadingsQuery, Reply, Station, Summary, SummaryQuery};
use crate::sharding::{Failure, Handled};
use crate::weather::{self, DataType, Point, Reading, Series, Summarizer, TimeRange};

/// A reading dated further ahead than this comes from a wrong clock, and is not the current one.
pub const MAX_LEAD_MILLIS: i64 = 5 * 60_000;

/// The rest of a query, to be run after the lock is released.
pub(super) fn scan(rest: impl Future<Output = Result<Reply, Failure>> + Send + 'static) -> Handled<Reply> {
    Handled::Scan(Box::pin(rest))
}

impl Station {
    pub(super) fn describe(&self) -> Reply {
        Reply::Profile(self.exists.then(|| Box::new(self.profile.clone())))
    }

    pub(super) fn current(&self, context: &Context<'_>, quality: Quality) -> Handled<Reply> {
        let horizon = context.shards().now() + MAX_LEAD_MILLIS;
        // Nearly always it is each series' last reading, which is at hand.
        let last = |series: &Series| {
            let (point, data_type) = (series.last_point()?, series.data_type());
            let is_hidden = quality == Quality::Checked && self.is_left_out(data_type, point);
            (point.millis() <= horizon && !is_hidden).then(|| point.reading(data_type))
        };
        if let Some(readings) = self.series.iter().map(last).collect() {
            return Handled::Reply(Reply::Current(readings));
        }
        let mut reader = self.reader(context.shards(), &self.types(None), quality);
        scan(async move {
            let mut readings = Vec::new();
            for data_type in reader.types() {
                readings.extend(reader.current(data_type, horizon).await?.map(|point| point.reading(data_type)));
            }
            Ok(Reply::Current(readings))
        })
    }

    pub(super) fn overall(&self, context: &Context<'_>, data_type: DataType, with_current: bool) -> Handled<Reply> {
        let horizon = context.shards().now() + MAX_LEAD_MILLIS;
        let mut reader = self.reader(context.shards(), &[data_type], Quality::All);
        scan(async move {
            let stats = reader.read(data_type, weather::overall).await?;
            let current = if with_current { reader.current(data_type, horizon).await? } else { None };
            let current = current.map(|point| (point.stamp.time(), point.value));
            Ok(Reply::Overall(stats.map(|stats| Box::new(Overall { stats, current }))))
        })
    }

    pub(super) fn summarize(&self, context: &Context<'_>, query: &SummaryQuery) -> Result<Handled<Reply>, Failure> {
        let (range, zone) = query.span.resolve(&self.profile)?;
        let summarizer = Summarizer::new(query.data_type, range, query.every, zone, query.top, query.with_spread)?;
        let mut reader = self.deriving_reader(context.shards(), Some(query.data_type), query.derive, query.quality);
        let zone = query.span.zone_name(&self.profile).cloned();
        Ok(scan(async move { Ok(Reply::Summary(Summary { zone, buckets: reader.summarize(summarizer).await? })) }))
    }

    pub(super) fn counter_reach(&self, context: &Context<'_>, data_type: DataType, range: TimeRange) -> Handled<Reply> {
        let mut reader = self.reader(context.shards(), &[data_type], Quality::All);
        scan(async move { reader.read(data_type, |series| weather::rain_reach(series, range)).await.map(Reply::Range) })
    }

    pub(super) fn readings(&self, context: &Context<'_>, query: &ReadingsQuery) -> Result<Handled<Reply>, Failure> {
        let (range, _) = query.span.resolve(&self.profile)?;
        let reader = self.deriving_reader(context.shards(), query.data_type, query.derive, query.quality);
        Ok(scan(read_page(reader, range, query.resume, query.limit)))
    }
}

async fn read_page(
    mut reader: DerivingReader,
    mut range: TimeRange,
    resume: Option<Bookmark>,
    limit: usize,
) -> Result<Reply, Failure> {
    let mut runs = Vec::new();
    for data_type in reader.types() {
        let (mut own, mut skip) = (range, 0);
        if let Some(resume) = resume {
            own.from = own.from.max(resume.time.millis() + i64::from(data_type < resume.data_type));
            skip = if data_type == resume.data_type { usize::from(resume.skip) } else { 0 };
        }
        // One more than the page, to know whether there is a next page.
        let points = reader.points(data_type, own, skip + limit + 1).await?;
        if let Some(past_the_page) = points.get(skip + limit) {
            range.to = past_the_page.millis() + 1;
        }
        let given = points.iter().take(skip).take_while(|point| point.millis() == own.from).count();
        runs.push(Run { data_type, points, next: given });
    }
    Ok(Reply::Readings(merge(runs, limit)))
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
