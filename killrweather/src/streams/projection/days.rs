//! Works out the rows of touched days, by asking the stations what `/summary` asks them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use jiff::tz::TimeZone;
use tracing::error;

use super::backlog::{Touched, add_range};
use super::target::{Changes, DayRow, Days, KeptTypes, StationRow};
use crate::sharding::Failure;
use crate::station::Profile;
use crate::station::{Answer, Command, Overall, Region, Request, Span, Summary, SummaryQuery};
use crate::weather::{
    Calendar, DAY_MILLIS, DataType, Every, Kind, Precision, Reading, StationId, StationInfo, Time, TimeRange,
    offset_at, time_zone,
};

/// The most days that are asked for at once. A summary may have five times as many.
const MAX_DAYS_AT_ONCE: i64 = 4000;

/// A stretch of one series whose rows are to be replaced.
struct Job {
    station: StationId,
    data_type: DataType,
    /// Named in each question, so that all rows follow the zone in the station's row.
    zone: Zone,
    range: TimeRange,
}

#[derive(Clone)]
struct Zone {
    name: String,
    rules: TimeZone,
}

impl Zone {
    fn of(info: &StationInfo) -> Result<Self, Failure> {
        let name = info.timezone.clone().unwrap_or("UTC".into());
        Ok(Self { rules: time_zone(&name)?, name })
    }

    /// The local date, in days from 1970, of the day that begins at `start`.
    fn day(&self, start: i64) -> i32 {
        (start + i64::from(offset_at(&self.rules, start).seconds()) * 1000).div_euclid(DAY_MILLIS) as i32
    }

    fn day_around(&self, time: i64) -> (i64, i64) {
        Calendar::new(Every::DAY, self.rules.clone()).bucket(time)
    }

    fn whole_days(&self, range: TimeRange) -> TimeRange {
        TimeRange { from: self.day_around(range.from).0, to: self.day_around(range.to - 1).1 }
    }
}

impl Job {
    fn days(&self) -> i64 {
        (self.range.to - self.range.from) / DAY_MILLIS + 1
    }

    fn within(&self, range: TimeRange) -> Self {
        Self { station: self.station.clone(), data_type: self.data_type, zone: self.zone.clone(), range }
    }

    fn ask(&self, command: Command) -> Request {
        Request { entity: self.station.clone(), command }
    }

    fn summary(&self) -> Request {
        let bound = |millis: i64| Time::from_millis(millis).ok().map(|_| millis.to_string());
        let span = Span {
            from: bound(self.range.from),
            to: bound(self.range.to),
            precision: Some(Precision::Milliseconds),
            zone: Some(self.zone.name.clone()),
        };
        let query = SummaryQuery {
            data_type: self.data_type,
            span,
            every: Some(Every::DAY),
            top: None,
            with_spread: true,
            derive: false,
            quality: Default::default(),
        };
        self.ask(Command::Summarize(Box::new(query)))
    }

    fn cleared(&self) -> Days {
        let [first, last] =
            [self.range.from, self.range.to - 1].map(|time| self.zone.day(self.zone.day_around(time).0));
        // Rows of an earlier zone may lie a day further out.
        let first = if self.range.from <= TimeRange::ALL.from { first - 2 } else { first };
        let last = if self.range.to >= TimeRange::ALL.to { last + 2 } else { last };
        Days { station: self.station.clone(), data_type: self.data_type, first, last }
    }
}

/// The work that some touched stations need, to be done a bounded step at a time.
pub struct Recount<'a> {
    region: &'a Region,
    /// Each covers whole days, and no two overlap.
    jobs: VecDeque<Job>,
}

impl<'a> Recount<'a> {
    /// Adds the stations' own rows to `changes`.
    pub async fn plan(
        region: &'a Region,
        stations: Vec<(StationId, Touched)>,
        changes: &mut Changes,
    ) -> Result<Self, Failure> {
        let mut recount = Self { region, jobs: VecDeque::new() };
        let describe = |(station, _): &(StationId, _)| Request { entity: station.clone(), command: Command::Describe };
        let profiles = recount.ask::<Option<Box<Profile>>>(stations.iter().map(describe).collect()).await?;
        let current = |station: &StationId| Request {
            entity: station.clone(),
            command: Command::Current { quality: Default::default() },
        };
        let wholly_touched = stations.iter().filter(|(_, touched)| !touched.all_types.is_empty());
        let currents = recount.ask::<Vec<Reading>>(wholly_touched.map(|(id, _)| current(id)).collect()).await?;
        let mut currents = currents.into_iter();
        for ((station, Touched { mut by_type, all_types }), profile) in stations.into_iter().zip(profiles) {
            let current = if all_types.is_empty() { None } else { currents.next().flatten() };
            let Some(profile) = profile else { continue };
            // A station with only a key, or only refused uploads, has had no event.
            let Some(profile) = profile.filter(|it| it.info.is_some() || it.last_seen.is_some()) else {
                changes.dropped.push(station);
                continue;
            };
            let info = profile.info.map(|info| *info).unwrap_or_default();
            let zone = Zone::of(&info)?;
            if let Some(current) = current {
                // Each series has a current reading, so these are all the station's types.
                let types: Vec<_> = current.iter().map(|reading| reading.data_type).collect();
                types.iter().for_each(|&data_type| by_type.entry(data_type).or_default().extend(&all_types));
                changes.kept_types.push(KeptTypes { station: station.clone(), types, from_day: i32::MIN });
            }
            for (data_type, ranges) in by_type {
                if data_type.is_user_defined() && !data_type.is_known() {
                    return Err(Failure::Again("this node has yet to load a new type's name".into()));
                }
                let series = Job { station: station.clone(), data_type, zone: zone.clone(), range: TimeRange::ALL };
                recount.add(series, ranges).await?;
            }
            let shard = region.cluster().shard_of(station.as_str());
            changes.stations.push(StationRow { station, shard, info, last_seen: profile.last_seen });
        }
        recount.narrow_long_jobs(changes).await?;
        Ok(recount)
    }

    async fn add(&mut self, series: Job, mut ranges: Vec<TimeRange>) -> Result<(), Failure> {
        if series.data_type.kind() == Kind::Counter && !ranges.contains(&TimeRange::ALL) {
            let requests =
                ranges.iter().map(|range| series.ask(Command::CounterReach(series.data_type, *range))).collect();
            ranges = self.ask::<TimeRange>(requests).await?.into_iter().flatten().collect();
        }
        let lag = series.data_type.lag();
        let mut days = Vec::new();
        ranges.sort_unstable_by_key(|range| range.from);
        for TimeRange { from, to } in ranges {
            add_range(&mut days, series.zone.whole_days(TimeRange { from: from - lag, to }), 0);
        }
        self.jobs.extend(days.into_iter().map(|range| series.within(range)));
        Ok(())
    }

    /// Cuts each long job down to where its series has readings, and clears the days on either side.
    async fn narrow_long_jobs(&mut self, changes: &mut Changes) -> Result<(), Failure> {
        let long: VecDeque<_>;
        (long, self.jobs) = self.jobs.drain(..).partition(|job| job.days() > MAX_DAYS_AT_ONCE);
        let extent = |job: &Job| job.ask(Command::Overall { data_type: job.data_type, with_current: false });
        let extents = self.ask::<Option<Box<Overall>>>(long.iter().map(extent).collect()).await?;
        for (job, overall) in long.into_iter().zip(extents) {
            let Some(overall) = overall else { continue };
            let filled =
                overall.map(|it| job.zone.whole_days(TimeRange { from: it.stats.first - 1, to: it.stats.last + 1 }));
            let filled = filled.map(|it| TimeRange { from: it.from.max(job.range.from), to: it.to.min(job.range.to) });
            let Some(filled) = filled.filter(|it| it.from < it.to) else {
                changes.cleared.push(job.cleared());
                continue;
            };
            let sides = [TimeRange { to: filled.from, ..job.range }, TimeRange { from: filled.to, ..job.range }];
            changes.cleared.extend(sides.into_iter().filter(|it| it.from < it.to).map(|it| job.within(it).cleared()));
            self.jobs.push_back(job.within(filled));
        }
        Ok(())
    }

    /// Adds up to [`MAX_DAYS_AT_ONCE`] days to `changes`. False if there were none left.
    pub async fn step(&mut self, changes: &mut Changes) -> Result<bool, Failure> {
        let (mut jobs, mut room) = (Vec::new(), MAX_DAYS_AT_ONCE);
        while room > 1
            && let Some(mut job) = self.jobs.pop_front()
        {
            if job.days() > room {
                let cut = job.zone.day_around(job.range.from + (room - 2) * DAY_MILLIS).1;
                if cut < job.range.to {
                    self.jobs.push_front(job.within(TimeRange { from: cut, ..job.range }));
                    job.range.to = cut;
                }
            }
            room -= job.days();
            jobs.push(job);
        }
        let summaries = self.ask::<Summary>(jobs.iter().map(Job::summary).collect()).await?;
        for (job, summary) in jobs.iter().zip(summaries) {
            let Some(Summary { buckets, .. }) = summary else { continue };
            changes.cleared.push(job.cleared());
            changes.days.extend(buckets.into_iter().filter_map(|bucket| {
                Some(DayRow {
                    station: job.station.clone(),
                    data_type: job.data_type,
                    day: job.zone.day(bucket.start),
                    spread: bucket.spread?,
                    bucket,
                })
            }));
        }
        // Local answers need never wait, and ingest shares this thread.
        tokio::task::yield_now().await;
        Ok(!jobs.is_empty())
    }

    /// Takes out of `changes` the days that have lost readings to expiry, so that their rows stay as they are.
    /// It asks after the rows were computed, and so knows of any expiry that those reflect.
    pub async fn spare_expired(region: &'a Region, changes: &mut Changes) -> Result<(), Failure> {
        let named = changes.cleared.iter().map(|it| &it.station).chain(changes.kept_types.iter().map(|it| &it.station));
        let stations: BTreeSet<_> = named.cloned().collect();
        let describe = |station: &StationId| Request { entity: station.clone(), command: Command::Describe };
        let recount = Self { region, jobs: VecDeque::new() };
        let profiles = recount.ask::<Option<Box<Profile>>>(stations.iter().map(describe).collect()).await?;
        let mut whole_from = BTreeMap::new();
        for (station, profile) in stations.into_iter().zip(profiles) {
            if let Some(Profile { expired_before: Some(before), info, .. }) = profile.flatten().map(|it| *it) {
                let zone = Zone::of(&info.unwrap_or_default())?;
                whole_from.insert(station, zone.day(zone.day_around(before.millis() - 1).1));
            }
        }
        let first_day = |station: &StationId| whole_from.get(station).copied().unwrap_or(i32::MIN);
        changes.kept_types.iter_mut().for_each(|kept| kept.from_day = first_day(&kept.station));
        changes.cleared.iter_mut().for_each(|days| days.first = days.first.max(first_day(&days.station)));
        changes.days.retain(|row| row.day >= first_day(&row.station));
        Ok(())
    }

    /// None for a station that is damaged: it must not hold up all the others.
    async fn ask<A: Answer>(&self, requests: Vec<Request>) -> Result<Vec<Option<A>>, Failure> {
        let answer = |outcome| match A::from_outcome(outcome) {
            Err(Failure::Damaged(damage)) => {
                error!("The projection keeps some old rows until it is rebuilt, since {damage}");
                Ok(None)
            }
            answer => answer.map(Some),
        };
        self.region.ask_all(&requests).await.into_iter().map(answer).collect()
    }
}
