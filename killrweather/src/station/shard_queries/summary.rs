//! Summaries of a shard's stations: pooled, or station by station.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::rank::Best;
use super::{Rank, Ranked, STATIONS_AT_ONCE, Window, for_each_chosen, readers};
use crate::sharding::Failure;
use crate::station::derived::{DerivingReader, is_computed, needed_for};
use crate::station::digest::Latest;
use crate::station::{LocalShards, Quality, Span, Station};
use crate::store::Shard;
use crate::weather::{
    Bucket, DAY_MILLIS, DataType, Every, Invalid, Kind, Measure, Pool, Selection, StationId, Summarizer, TimeRange,
};

/// The most buckets in a pooled answer: a year of hours fits. Every shard sends as many.
const MAX_POOLED_BUCKETS: usize = 10_000;

/// Asks for a summary of one type at each chosen station.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NetworkSummaryQuery {
    pub selection: Selection,
    pub data_type: DataType,
    /// Without a zone, each station reads it in its own.
    pub span: Span,
    pub every: Option<Every>,
    /// Whether to fill in a measured type, where it can be computed and was not measured.
    pub derive: bool,
    pub quality: Quality,
}

/// An order by a figure of the whole range.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ranking {
    pub by: Measure,
    pub highest_first: bool,
}

/// One station of the answer. Its id is in its [`Rank`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SummaryRow {
    /// The zone that the buckets follow, if it is not UTC.
    pub zone: Option<String>,
    pub buckets: Vec<Bucket>,
}

/// Pooled buckets, by their start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pools(pub BTreeMap<i64, Pool>);

impl Pools {
    pub fn add(&mut self, start: i64, pool: Pool) -> Result<(), Invalid> {
        match self.0.entry(start) {
            Entry::Occupied(mut known) => known.get_mut().merge(pool),
            Entry::Vacant(vacant) => drop(vacant.insert(pool)),
        }
        if self.0.len() > MAX_POOLED_BUCKETS {
            return Err(crate::weather::too_many_buckets(MAX_POOLED_BUCKETS));
        }
        Ok(())
    }
}

pub async fn pooled(shards: &Arc<LocalShards>, shard: Shard, query: &NetworkSummaryQuery) -> Result<Pools, Failure> {
    let of_totals = matches!(query.data_type.kind(), Kind::Amount | Kind::Counter);
    let (mut pools, pool_of) = (Pools::default(), if of_totals { Pool::of_total } else { Pool::of_readings });
    for stations in candidates(shards, shard, query, |id, _| Rank::by_id(id)).await?.chunks(STATIONS_AT_ONCE) {
        summarize_each(shards, shard, query, stations, |id, row| {
            for (bucket, pool) in row.buckets.iter().filter_map(|bucket| Some((bucket, pool_of(id, bucket)?))) {
                // Without `every` there is one bucket, though each station's may start with its own first reading.
                pools.add(query.every.map_or(0, |_| bucket.start), pool)?;
            }
            Ok(())
        })
        .await?;
    }
    Ok(pools)
}

/// The shard's first rows within the window: by `ranking`, or else by id. They may hold `max_buckets` in all.
///
/// Stations are read in the order of the best rank that each could have, until none of the rest could be among the first.
pub async fn per_station(
    shards: &Arc<LocalShards>,
    shard: Shard,
    query: &NetworkSummaryQuery,
    (ranking, window): (Option<Ranking>, &Window),
    max_buckets: usize,
) -> Result<Ranked<SummaryRow>, Failure> {
    // A station reads dates in its own zone, which may be up to a day ahead.
    let earliest = query.span.resolve_in(query.span.zone.as_deref())?.0.from - DAY_MILLIS;
    // The bounds of stored readings say nothing of computed ones.
    let has_bounds = !is_computed(query.data_type, query.derive);
    let best_possible = |id: &StationId, latest: &Latest| match ranking {
        Some(ranking) => ranking.best_possible(id, Some(latest).filter(|_| has_bounds), earliest),
        None => Rank::by_id(id),
    };
    let mut stations = candidates(shards, shard, query, best_possible).await?;
    stations.retain(|rank| window.after.as_ref().is_none_or(|after| after < rank));
    let (mut best, mut rows) = (Best::new(window), 0);
    let (first, rest) = stations.split_at(stations.len().min(window.count).min(STATIONS_AT_ONCE));
    for batch in std::iter::once(first).chain(rest.chunks(STATIONS_AT_ONCE)) {
        let hopeful = &batch[..batch.partition_point(|rank| best.wants(rank))];
        if hopeful.is_empty() {
            break;
        }
        summarize_each(shards, shard, query, hopeful, |id, row| {
            rows += 1;
            if row.buckets.len() * rows.min(window.count) > max_buckets {
                return Err(too_many_buckets());
            }
            best.offer(ranking.map_or_else(|| Rank::by_id(id), |ranking| ranking.rank(id, &row.buckets)), row);
            Ok(())
        })
        .await?;
        best.trim();
    }
    Ok(best.finish())
}

impl Ranking {
    fn rank(self, id: &StationId, buckets: &[Bucket]) -> Rank {
        let whole = match buckets {
            [only] => Some(*only),
            several => {
                let mut pools = several.iter().filter_map(|bucket| Pool::of_readings(id, bucket));
                pools.next().map(|mut all| {
                    pools.for_each(|next| all.merge(next));
                    all.bucket()
                })
            }
        };
        Rank::new(whole.and_then(|whole| whole.figure(self.by)), self.highest_first, id)
    }

    /// The station's rank, over a range that starts at `from` or later, cannot come before this.
    fn best_possible(self, id: &StationId, latest: Option<&Latest>, from: i64) -> Rank {
        let bounds = latest.and_then(|latest| latest.bounds);
        let bounds = bounds.filter(|it| it.since <= from && matches!(self.by, Measure::Min | Measure::Max));
        let (low, high) = bounds.map_or((f64::NEG_INFINITY, f64::INFINITY), |bounds| (bounds.low, bounds.high));
        Rank::new(Some(if self.highest_first { high } else { low }), self.highest_first, id)
    }
}

pub fn too_many_buckets() -> Invalid {
    Invalid("too many buckets for one page: use a smaller limit, a longer every, or a shorter range".into())
}

/// The chosen stations that have the type or what it is computed from, in the order of `rank`.
async fn candidates(
    shards: &Arc<LocalShards>,
    shard: Shard,
    query: &NetworkSummaryQuery,
    rank: impl Fn(&StationId, &Latest) -> Rank,
) -> Result<Vec<Rank>, Failure> {
    let (mut ranks, needed) = (Vec::new(), needed_for(query.data_type, query.derive));
    shards
        .read_digests(shard, |digests| {
            for_each_chosen(digests, &query.selection, |id, digest| {
                ranks.extend(digest.latest.iter().find(|it| needed.contains(&it.data_type)).map(|it| rank(id, it)));
            })
        })
        .await??;
    ranks.sort_unstable();
    Ok(ranks)
}

/// Gives `take` the summary of each of `stations` that has readings in the range.
async fn summarize_each(
    shards: &Arc<LocalShards>,
    shard: Shard,
    query: &NetworkSummaryQuery,
    stations: &[Rank],
    mut take: impl FnMut(&StationId, SummaryRow) -> Result<(), Invalid>,
) -> Result<(), Failure> {
    let ids: Vec<_> = stations.iter().map(|rank| rank.station.clone()).collect();
    let place_of = |station: &Station| (query.span.zone_name(&station.profile).cloned(), station.elevation());
    let needed = needed_for(query.data_type, query.derive);
    let readers = readers(shards, shard, &ids, (needed.as_slice(), query.quality), place_of).await?;
    // Most stations share a few zones.
    let mut ranges = BTreeMap::<Option<String>, (TimeRange, TimeZone)>::new();
    for (id, (reader, (zone, elevation))) in ids.iter().zip(readers) {
        if !ranges.contains_key(&zone) {
            ranges.insert(zone.clone(), query.span.resolve_in(zone.as_deref())?);
        }
        let (range, time_zone) = ranges[&zone].clone();
        let mut reader = DerivingReader::new(reader, vec![query.data_type], query.derive, elevation);
        let buckets =
            reader.summarize(Summarizer::new(query.data_type, range, query.every, time_zone, None, true)?).await?;
        if !buckets.is_empty() {
            take(id, SummaryRow { zone, buckets })?;
        }
    }
    Ok(())
}
