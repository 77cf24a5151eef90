//! Checks one station over a range of time, a slice at a time, and stores the flags.

use super::pace::Pace;
use super::{QualityControl, compute};
use crate::sharding::Failure;
use crate::station::Command;
use crate::station::quality::{Inspection, Query};
use crate::weather::quality::{self, Change, Flag, Map, Neighbour, Round, Stage};
use crate::weather::{DAY_MILLIS, DataType, HOUR_MILLIS, Point, Reading, StationId, TimeRange};

/// The longest slice. It is a whole number of either stage's blocks.
const SLICE_MILLIS: i64 = 64 * DAY_MILLIS;
/// A slice ends early where a series reaches this many readings.
const SLICE_READINGS: usize = 40_000;
/// The most readings of a series that one day is checked with: a reading a second, with both margins.
const MAX_DAY_READINGS: usize = 270_000;
/// The most readings of one episode that are flagged: a reading a second, for a block and both margins.
const MAX_EPISODE_READINGS: usize = 4 * MAX_DAY_READINGS;

/// One station's round of one stage.
pub struct Judge<'a> {
    pub control: &'a QualityControl,
    pub id: &'a StationId,
    pub station: Inspection,
    pub stage: Stage,
    pub round: Round,
    pub map: &'a Map,
}

impl Judge<'_> {
    /// `rest` must be whole blocks.
    pub async fn run(mut self, mut rest: TimeRange, pace: &mut Pace) -> Result<(), Failure> {
        while rest.from < rest.to {
            // Time with no readings is passed over, but its old flags are still replaced.
            let first = self.station.first_time(rest).await?;
            let (to, flags) = match first.map(|first| self.stage.block_start(first)) {
                None => (rest.to, Vec::new()),
                Some(from) => {
                    let slice = TimeRange { from, to: rest.to.min(from + SLICE_MILLIS) };
                    match self.stage {
                        Stage::Own => self.check_own(slice).await?,
                        Stage::Neighbours => (slice.to, self.compare(slice).await?),
                    }
                }
            };
            let change = Change::Flags(self.stage, self.round, TimeRange { to, ..rest }, flags);
            // Nearly always there were no flags and are none, and then the station need not be woken.
            if self.station.record.apply(&change)? {
                self.control.region.station(self.id.clone()).ask::<()>(Command::Quality(Box::new(change))).await?;
            }
            rest.from = to;
            pace.rest().await;
        }
        Ok(())
    }

    /// The flags of as much of `slice` as fits in memory, and where that ends.
    async fn check_own(&mut self, mut slice: TimeRange) -> Result<(i64, Vec<Flag>), Failure> {
        let (mut series, complete_to) = self.read(Stage::Own.around(slice), SLICE_READINGS).await?;
        slice.to = Stage::Own.block_start(complete_to - Stage::Own.margin());
        if slice.to <= slice.from {
            slice.to = slice.from + DAY_MILLIS;
            series = self.read(Stage::Own.around(slice), MAX_DAY_READINGS).await?.0;
        }
        let check = move || Stage::Own.blocks(slice).flat_map(|day| quality::check_own(&series, day)).collect();
        Ok((slice.to, compute(check).await?))
    }

    /// Up to `limit` readings of each type, and the time up to which none is missing.
    async fn read(&mut self, range: TimeRange, limit: usize) -> Result<(Vec<(DataType, Vec<Point>)>, i64), Failure> {
        let (mut series, mut complete_to) = (Vec::new(), range.to);
        for data_type in self.station.types() {
            let points = self.station.points(data_type, range, limit).await?;
            complete_to = points.get(limit - 1).map_or(complete_to, |last| last.millis().min(complete_to));
            series.push((data_type, points));
        }
        Ok((series, complete_to))
    }

    async fn compare(&mut self, slice: TimeRange) -> Result<Vec<Flag>, Failure> {
        let Some((location, others)) = self.map.around(self.id) else { return Ok(Vec::new()) };
        // With the whole of the hours at both ends, so that the same readings stand for them in any slice.
        let TimeRange { from, to } = Stage::Neighbours.around(slice);
        let window = TimeRange { from: from - HOUR_MILLIS, to: to + HOUR_MILLIS };
        let own = self.station.hourly(window).await?;
        let ask = |id: &StationId| (self.control.shard_of(id), Query::Hourly(id.clone(), window));
        let questions = others.iter().map(|(id, _)| ask(id)).collect();
        let mut theirs = Vec::new();
        for (report, (_, there)) in self.control.ask(questions).await.into_iter().zip(&others) {
            match report {
                Err(Failure::Damaged(_)) => {}
                report => theirs.push((*there, report?.hourly)),
            }
        }
        let find = move || {
            let mut found = Vec::new();
            for own in own.chunk_by(|a, b| a.data_type == b.data_type) {
                let data_type = own[0].data_type;
                let hourly: Vec<_> = theirs.iter().map(|(_, readings)| points_of(readings, data_type)).collect();
                let neighbours: Vec<_> = (theirs.iter().zip(&hourly))
                    .map(|((there, _), hourly)| Neighbour {
                        km_away: location.place.km_to(there.place),
                        km_higher: location.km_below(there),
                        hourly,
                    })
                    .collect();
                let own = points_of(own, data_type);
                for block in Stage::Neighbours.blocks(slice) {
                    let episodes = quality::episodes(data_type, &own, &neighbours, block);
                    found.extend(episodes.into_iter().map(|episode| (data_type, block, episode)));
                }
            }
            found
        };
        let mut flags = Vec::new();
        for (data_type, block, episode) in compute(find).await? {
            let points = self.station.sound_points(data_type, episode.outer, MAX_EPISODE_READINGS).await?;
            flags.extend(episode.flags(&points, block));
        }
        Ok(flags)
    }
}

fn points_of(readings: &[Reading], data_type: DataType) -> Vec<Point> {
    readings.iter().filter(|reading| reading.data_type == data_type).map(|reading| reading.point()).collect()
}
