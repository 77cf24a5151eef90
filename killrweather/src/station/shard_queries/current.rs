//! The latest readings of a shard's stations.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::rank::Best;
use super::{Rank, Ranked, STATIONS_AT_ONCE, Window, for_each_chosen, readers};
use crate::sharding::Failure;
use crate::station::digest::{Digest, Rhythm};
use crate::station::format::packed;
use crate::station::queries::MAX_LEAD_MILLIS;
use crate::station::{LocalShards, Quality, Station};
use crate::store::Shard;
use crate::weather::{DataType, Reading, Selection, Series, StationId, StationInfo, derived};

/// Asks for each chosen station's latest readings.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CurrentQuery {
    pub selection: Selection,
    /// Empty for all that are stored. Otherwise a station that has none of them is left out.
    pub types: Vec<DataType>,
    /// Fixed by the node that was asked, so that every shard has the same.
    pub now: i64,
    /// Takes the last readings up to this time, in place of the latest.
    pub at: Option<i64>,
    /// Leaves out readings that are more than this many milliseconds older than `at`, or than now.
    pub within: Option<i64>,
    pub silent: Option<bool>,
    pub sort: Sort,
    /// Whether to fill in a measured type, where it can be computed and was not measured.
    pub derive: bool,
    pub quality: Quality,
}

/// The order of the stations.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Sort {
    Id,
    Distance,
    Value { data_type: DataType, highest_first: bool },
}

/// One station of the answer. Its id is in its [`Rank`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CurrentRow {
    pub info: Option<StationInfo>,
    pub rhythm: Rhythm,
    #[serde(with = "packed")]
    pub readings: Vec<Reading>,
}

impl CurrentQuery {
    /// The stored types that the answer and its order rest on. Empty for all.
    fn needed_types(&self) -> Vec<DataType> {
        let mut types = self.types.clone();
        if let Sort::Value { data_type, .. } = self.sort {
            types.extend(Some(data_type).filter(|it| !types.contains(it)));
        }
        if self.derive || self.types.is_empty() || types.iter().any(|it| it.is_derived()) { Vec::new() } else { types }
    }

    fn horizon(&self) -> i64 {
        self.at.unwrap_or(self.now + MAX_LEAD_MILLIS)
    }

    fn oldest(&self) -> i64 {
        self.within.map_or(i64::MIN, |within| self.at.unwrap_or(self.now) - within)
    }

    /// Puts a station's readings of the `needed` types into `readings`. False if its digest does not tell them all.
    fn take_from_digest(&self, digest: &Digest, needed: &[DataType], readings: &mut Vec<Reading>) -> bool {
        readings.clear();
        for latest in digest.latest.iter().filter(|it| needed.is_empty() || needed.contains(&it.data_type)) {
            match latest.point {
                Some(point) if point.millis() < self.oldest() => {}
                Some(point)
                    if point.millis() <= self.horizon() && !(latest.is_flagged && self.quality == Quality::Checked) =>
                {
                    readings.push(point.reading(latest.data_type));
                }
                _ => return false,
            }
        }
        true
    }

    /// Ranks a station by its stored `readings`, and leaves just those that are asked for. None if it is left out.
    fn rank(&self, id: &StationId, info: Option<&StationInfo>, readings: &mut Vec<Reading>) -> Option<Rank> {
        let sorts_by_derived = matches!(self.sort, Sort::Value { data_type, .. } if data_type.is_derived());
        if self.derive || sorts_by_derived || self.types.iter().any(|it| it.is_derived()) {
            let mut derived = derived::current(readings, info.and_then(|info| info.elevation));
            let is_named = |data_type: DataType| sorts_by_derived || self.types.contains(&data_type);
            derived.retain(|it| if it.data_type.is_derived() { is_named(it.data_type) } else { self.derive });
            readings.retain(|stale| derived.iter().all(|it| it.data_type != stale.data_type));
            readings.extend(derived);
        }
        let rank = match self.sort {
            Sort::Id => Rank::by_id(id),
            Sort::Distance => Rank::new(self.selection.distance(info), false, id),
            Sort::Value { data_type, highest_first } => {
                Rank::new(readings.iter().find(|it| it.data_type == data_type).map(|it| it.value), highest_first, id)
            }
        };
        readings.retain(|reading| self.types.is_empty() || self.types.contains(&reading.data_type));
        (self.types.is_empty() || !readings.is_empty()).then_some(rank)
    }
}

/// The shard's first rows within the window.
pub async fn current(
    shards: &Arc<LocalShards>,
    shard: Shard,
    query: &CurrentQuery,
    window: &Window,
) -> Result<Ranked<CurrentRow>, Failure> {
    let (needed, mut best, mut to_read) = (query.needed_types(), Best::new(window), Vec::new());
    shards
        .read_digests(shard, |digests| {
            // Rows are made only for the stations that come out on top.
            let (mut first, mut readings) = (Best::new(window), Vec::new());
            for_each_chosen(digests, &query.selection, |id, digest| {
                let is_off_the_page = query.sort == Sort::Id && !first.wants(&Rank::by_id(id));
                if is_off_the_page || query.silent.is_some_and(|silent| silent != digest.rhythm.is_silent(query.now)) {
                    return;
                }
                if !query.take_from_digest(digest, &needed, &mut readings) {
                    to_read.push(id.clone());
                } else if let Some(rank) = query.rank(id, digest.info.as_ref(), &mut readings) {
                    first.offer(rank, digest);
                }
            })?;
            for (rank, digest) in first.finish() {
                query.take_from_digest(digest, &needed, &mut readings);
                query.rank(&rank.station, digest.info.as_ref(), &mut readings);
                best.offer(
                    rank,
                    CurrentRow { info: digest.info.clone(), rhythm: digest.rhythm, readings: readings.clone() },
                );
            }
            Ok::<_, Failure>(())
        })
        .await??;

    for ids in to_read.chunks(STATIONS_AT_ONCE) {
        let stations = readers(shards, shard, ids, (&needed, query.quality), Station::make_digest).await?;
        for (id, (mut reader, Digest { info, rhythm, .. })) in ids.iter().zip(stations) {
            let mut readings = Vec::new();
            for data_type in reader.types() {
                let last = |series: &Series| match query.at {
                    Some(at) => Ok(series.points_before(at + 1, 1)?.pop()),
                    None => series.current(query.horizon()),
                };
                let point = reader.read(data_type, last).await?.filter(|point| point.millis() >= query.oldest());
                readings.extend(point.map(|point| point.reading(data_type)));
            }
            if let Some(rank) = query.rank(id, info.as_ref(), &mut readings) {
                best.offer(rank, CurrentRow { info, rhythm, readings });
            }
        }
    }
    Ok(best.finish())
}
