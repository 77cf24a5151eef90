//! The station's part in quality control: what [`crate::quality`] reads from stations, and asks of shards.
//!
//! Nothing here activates a station or fills the cache, so checking does not push out what is in use.

use std::iter::Sum;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::format::packed;
use super::reader::Reader;
use super::{Change, Context, LocalShards, Quality, Span, Station};
use crate::sharding::Failure;
use crate::store::Shard;
use crate::weather::quality::{self, Check, Flag, FlagKey, Layout, Location, Map, Record, Stage};
use crate::weather::{DataType, Place, Point, Reading, Selection, StationId, TimeRange};

/// What a shard's directory knows of a station's quality.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// By [`Stage`].
    pub is_unchecked: [bool; 2],
    /// Whether it has flags or verdicts.
    pub has_flags: bool,
    /// None unless it has a position, and readings that neighbours can be compared in.
    pub location: Option<Location>,
    /// See [`Record::neighbourhood`].
    pub neighbourhood: u64,
}

impl Status {
    /// The station's part of the network's layout.
    pub fn layout(&self, id: &StationId) -> Layout {
        self.location.as_ref().map_or(Layout::EMPTY, |location| Layout::of(id, location))
    }

    /// Whether the station's neighbours are other than those that it was last compared with.
    pub fn has_new_neighbours(&self, id: &StationId, map: &Map) -> bool {
        map.neighbourhood(id) != self.neighbourhood
    }
}

/// Some shards' stations in brief.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Census {
    pub stations: usize,
    /// Of those that have a [`Status::location`].
    pub layout: Layout,
}

impl Sum for Census {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            stations: sum.stations + part.stations,
            layout: sum.layout + part.layout,
        })
    }
}

/// What quality control asks of a shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    Census,
    /// The status of each station that is unchecked or takes part in comparisons.
    Survey,
    /// As `Survey`, without those that only wait for their own checks, which in a busy network is nearly all.
    Compared,
    /// The first `limit` of the chosen stations that have flags, from `from` on, in order.
    Flagged {
        selection: Box<Selection>,
        from: Option<StationId>,
        limit: usize,
    },
    /// See [`Inspection::hourly`].
    Hourly(StationId, TimeRange),
    Flags(StationId, Box<FlagsQuery>),
}

/// Asks for a page of one station's flags: those that overlap the span.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlagsQuery {
    pub data_type: Option<DataType>,
    pub span: Span,
    pub after: Option<FlagKey>,
    pub limit: usize,
}

/// The answer to a [`Query`]. Only the part that was asked for is filled.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub census: Census,
    pub stations: Vec<(StationId, Status)>,
    #[serde(with = "packed")]
    pub hourly: Vec<Reading>,
    pub flags: Vec<(FlagKey, Flag)>,
}

impl Station {
    pub(super) fn quality_status(&self) -> Status {
        let is_compared =
            self.series.iter().any(|series| !series.is_empty() && quality::is_compared(series.data_type()));
        let info = self.profile.info.as_deref().filter(|_| is_compared);
        let status = Status {
            is_unchecked: [Stage::Own, Stage::Neighbours].map(|stage| self.quality.unchecked(stage).is_some()),
            has_flags: !self.quality.flags().is_empty() || !self.quality.verdicts().is_empty(),
            location: info.and_then(|info| Some(Location { place: Place::of(info)?, elevation: info.elevation })),
            neighbourhood: self.quality.neighbourhood(),
        };
        if self.unreadable.is_some() { Status::default() } else { status }
    }

    pub(super) fn change_quality(
        &mut self,
        context: &mut Context<'_>,
        change: &quality::Change,
    ) -> Result<(), Failure> {
        // Tried on a copy, since only a change that changes something is worth persisting.
        if self.exists && self.quality.clone().apply(change)? {
            self.change(context, Change::Quality(Box::new(change.clone())))?;
        }
        Ok(())
    }
}

pub(super) async fn answer(shards: Arc<LocalShards>, shard: Shard, query: Query) -> Result<Report, Failure> {
    let mut report = Report::default();
    match query {
        Query::Census => {
            let read = shards.read_digests(shard, |digests| {
                digests.iter().map(|(id, digest)| Census { stations: 1, layout: digest.quality.layout(id) }).sum()
            });
            report.census = read.await?;
        }
        Query::Survey | Query::Compared => {
            let matters = |mut status: Status| {
                status.is_unchecked[Stage::Own as usize] &= matches!(query, Query::Survey);
                Status { has_flags: false, ..status } != Status::default()
            };
            let read = shards.read_digests(shard, |digests| {
                let found = digests.iter().filter(|(_, digest)| matters(digest.quality));
                found.map(|(id, digest)| (id.clone(), digest.quality)).collect()
            });
            report.stations = read.await?;
        }
        Query::Flagged { selection, from, limit } => {
            let read = shards.read_digests(shard, |digests| {
                let flagged =
                    digests.iter().filter(|(id, digest)| digest.quality.has_flags && Some(*id) >= from.as_ref());
                let chosen = flagged.filter(|(id, digest)| selection.includes(id, digest.info.as_ref()));
                chosen.map(|(id, digest)| (id.clone(), digest.quality)).collect()
            });
            report.stations = read.await?;
            report.stations.sort_unstable_by(|a, b| a.0.cmp(&b.0));
            report.stations.truncate(limit);
        }
        Query::Hourly(id, range) => report.hourly = Inspection::of(&shards, shard, id).await?.hourly(range).await?,
        Query::Flags(id, query) => report.flags = Inspection::of(&shards, shard, id).await?.flags(&query).await?,
    }
    Ok(report)
}

/// A copy of one of this node's stations, which can be read at leisure.
pub struct Inspection {
    pub record: Record,
    profile: super::Profile,
    reader: Reader,
}

impl Inspection {
    async fn of(shards: &Arc<LocalShards>, shard: Shard, id: StationId) -> Result<Self, Failure> {
        Self::of_each(shards, shard, &[id]).await?.pop().ok_or_else(super::mismatch)
    }

    /// In the same order, with one read of the store.
    pub async fn of_each(shards: &Arc<LocalShards>, shard: Shard, ids: &[StationId]) -> Result<Vec<Self>, Failure> {
        let copy = |station: &Station| Self {
            record: station.quality.clone(),
            profile: station.profile.clone(),
            reader: station.reader(shards, &station.types(None), Quality::All).bypassing_cache(),
        };
        shards.read_without_activating(shard, ids, copy).await
    }

    pub fn types(&self) -> Vec<DataType> {
        self.reader.types()
    }

    /// The time of the first reading of any type within `range`.
    pub async fn first_time(&mut self, mut range: TimeRange) -> Result<Option<i64>, Failure> {
        let mut first = None;
        for data_type in self.types() {
            if let Some(point) = self.reader.points(data_type, range, 1).await?.first() {
                (first, range.to) = (Some(point.millis()), point.millis() + 1);
            }
        }
        Ok(first)
    }

    /// The first `limit` readings in `range`.
    pub async fn points(&mut self, data_type: DataType, range: TimeRange, limit: usize) -> Result<Vec<Point>, Failure> {
        self.reader.points(data_type, range, limit).await.map(in_fixed_order)
    }

    /// Those of [`Self::points`] that passed the station's own checks.
    pub async fn sound_points(
        &mut self,
        data_type: DataType,
        range: TimeRange,
        limit: usize,
    ) -> Result<Vec<Point>, Failure> {
        let points = self.points(data_type, range, limit).await?;
        Ok(outside(&self.own_flags(data_type), points))
    }

    /// For each type that is compared, the sound reading nearest to each whole hour.
    pub async fn hourly(&mut self, range: TimeRange) -> Result<Vec<Reading>, Failure> {
        let (mut types, mut readings) = (self.types(), Vec::new());
        types.retain(|&data_type| quality::is_compared(data_type));
        for data_type in types {
            let (flagged, mut rest, mut found) = (self.own_flags(data_type), range, Vec::new());
            while let Some(points) = self.reader.next_points(data_type, &mut rest).await? {
                found.extend(quality::hourly(&outside(&flagged, in_fixed_order(points))));
            }
            // Again, for the hours that two chunks share.
            readings.extend(quality::hourly(&found).iter().map(|point| point.reading(data_type)));
        }
        Ok(readings)
    }

    fn own_flags(&self, data_type: DataType) -> Vec<TimeRange> {
        let is_own = |flag: &&Flag| flag.data_type == data_type && flag.check != Check::Neighbours;
        self.record.flags().iter().filter(is_own).map(Flag::range).collect()
    }

    async fn flags(&mut self, query: &FlagsQuery) -> Result<Vec<(FlagKey, Flag)>, Failure> {
        let (range, _) = query.span.resolve(&self.profile)?;
        let is_wanted = |flag: &Flag| {
            let overlaps = flag.first.millis() < range.to && range.from <= flag.last.millis();
            overlaps && query.data_type.is_none_or(|only| only == flag.data_type) && Some(flag.key()) > query.after
        };
        let mut page = Vec::new();
        let mut listed = quality::listed(self.record.flags(), self.record.verdicts());
        listed.retain(is_wanted);
        for mut flag in listed {
            let key = flag.key();
            if flag.count == 0 {
                self.count_readings(&mut flag).await?;
            }
            page.extend((flag.count > 0 || flag.check == Check::Manual).then_some((key, flag)));
            if page.len() == query.limit {
                break;
            }
        }
        Ok(page)
    }

    /// What a verdict leaves of a flag also shrinks to its readings.
    async fn count_readings(&mut self, flag: &mut Flag) -> Result<(), Failure> {
        let mut rest = flag.range();
        while let Some(points) = self.reader.next_points(flag.data_type, &mut rest).await? {
            if let (Some(first), Some(last), true) = (points.first(), points.last(), flag.check != Check::Manual) {
                flag.first = if flag.count == 0 { first.stamp.time() } else { flag.first };
                flag.last = last.stamp.time();
            }
            flag.count += points.len() as u64;
        }
        Ok(())
    }
}

/// Several values of one instant are stored in the order that they came, which must not matter.
fn in_fixed_order(mut points: Vec<Point>) -> Vec<Point> {
    points.sort_by(|a, b| a.millis().cmp(&b.millis()).then(a.value.total_cmp(&b.value)));
    points
}

/// The points that are in none of `ranges`, which are in order.
fn outside(ranges: &[TimeRange], mut points: Vec<Point>) -> Vec<Point> {
    points.retain(|point| {
        let next = ranges.get(ranges.partition_point(|range| range.to <= point.millis()));
        next.is_none_or(|range| point.millis() < range.from)
    });
    points
}
