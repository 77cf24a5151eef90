//! Questions about the whole network: each shard's owner answers for its stations, and the node that was asked merges.
//!
//! A station is in exactly one shard, and each shard's answer is used exactly once, whoever gives it. So a station is
//! counted once, also during a move. An answer holds every write that was acknowledged before the question, though
//! different shards may answer as of different instants. If a shard cannot answer, the whole question fails.

use crate::sharding::Failure;
use crate::station::shard_queries::{
    CurrentQuery, CurrentRow, NetworkSummaryQuery, Pools, Rank, Ranked, Ranking, SummaryRow, Window, too_many_buckets,
};
use crate::station::{Region, ShardQuery, ShardReply, Sought, mismatch};
use crate::store::Shard;
use crate::weather::{MAX_BUCKETS, Pool, StationId};

/// The most buckets in one page of a summary station by station.
const MAX_PAGE_BUCKETS: usize = 200_000;
/// A shard is asked for its even share of a page, this many standard deviations of that...
const SPARE_DEVIATIONS: usize = 4;
/// ...and this many more rows. Then it seldom has to be asked again.
const SPARE_ROWS: usize = 12;
/// Pooled buckets are gathered from this many shards at a time, which bounds the size of a peer's reply.
const POOLED_SHARDS_AT_ONCE: usize = 25;

/// One page of an ordered answer.
pub struct Page<T> {
    pub rows: Ranked<T>,
    /// Where the next page starts, if there is one.
    pub next: Option<Rank>,
}

pub async fn current(region: &Region, query: CurrentQuery, window: Window) -> Result<Page<CurrentRow>, Failure> {
    let rows = |reply| if let ShardReply::Current(rows) = reply { Some(rows) } else { None };
    first_rows(region, window, |window| ShardQuery::Current(Box::new(query.clone()), window), rows).await
}

pub async fn summary_per_station(
    region: &Region,
    query: NetworkSummaryQuery,
    ranking: Option<Ranking>,
    window: Window,
) -> Result<Page<SummaryRow>, Failure> {
    let (limit, rows) = (window.count, |reply| if let ShardReply::Summaries(rows) = reply { Some(rows) } else { None });
    let ask = |window: Window| {
        let max_buckets = (MAX_PAGE_BUCKETS * window.count / limit).clamp(MAX_BUCKETS, MAX_PAGE_BUCKETS);
        ShardQuery::Summaries { query: Box::new(query.clone()), ranking, window, max_buckets }
    };
    let page = first_rows(region, window, ask, rows).await?;
    let buckets: usize = page.rows.iter().map(|(_, row)| row.buckets.len()).sum();
    if buckets > MAX_PAGE_BUCKETS { Err(too_many_buckets().into()) } else { Ok(page) }
}

/// In time order.
pub async fn pooled_summary(region: &Region, query: NetworkSummaryQuery) -> Result<Vec<Pool>, Failure> {
    let (shards, mut pools) = (region.shards(), Pools::default());
    let at_once = if query.every.is_some() { POOLED_SHARDS_AT_ONCE } else { shards.len() };
    for shards in shards.chunks(at_once) {
        for reply in region.ask_shards(shards, &ShardQuery::Pooled(Box::new(query.clone()))).await? {
            let ShardReply::Pooled(Pools(of_shard)) = reply else { return Err(mismatch()) };
            of_shard.into_iter().try_for_each(|(start, pool)| pools.add(start, pool))?;
        }
    }
    Ok(pools.0.into_values().collect())
}

/// Merges the shards' ordered rows. Each is asked for little more than its share. One that turns out to hold more of the
/// page is asked again for more, and its new answer replaces its old one.
async fn first_rows<T>(
    region: &Region,
    Window { after, count: limit }: Window,
    query: impl Fn(Window) -> ShardQuery,
    rows_of: impl Fn(ShardReply) -> Option<Ranked<T>>,
) -> Result<Page<T>, Failure> {
    // One more than the page, to know whether there is a next.
    let (wanted, mut to_ask) = (limit + 1, region.shards());
    let share = wanted / to_ask.len();
    let mut count = wanted.min(share + SPARE_DEVIATIONS * share.isqrt() + SPARE_ROWS);
    let mut answers: Vec<Ranked<T>> = to_ask.iter().map(|_| Vec::new()).collect();
    let mut may_have_more = vec![true; to_ask.len()];
    while !to_ask.is_empty() {
        let replies = region.ask_shards(&to_ask, &query(Window { after: after.clone(), count })).await?;
        for (shard, reply) in to_ask.iter().zip(replies) {
            answers[shard.index()] = rows_of(reply).ok_or_else(mismatch)?;
            may_have_more[shard.index()] = answers[shard.index()].len() == count && count < wanted;
        }
        let mut ranks: Vec<_> = answers.iter().flatten().map(|(rank, _)| rank).collect();
        let cutoff = (ranks.len() >= wanted).then(|| *ranks.select_nth_unstable(limit).1);
        let ends_early = |rows: &Ranked<T>| rows.last().is_some_and(|(last, _)| cutoff.is_none_or(|it| last < it));
        to_ask = region.shards();
        to_ask.retain(|shard| may_have_more[shard.index()] && ends_early(&answers[shard.index()]));
        count = wanted.min(count * 4);
    }
    let mut rows: Ranked<T> = answers.into_iter().flatten().collect();
    rows.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    let next = (rows.len() > limit).then(|| rows[limit - 1].0.clone());
    rows.truncate(limit);
    Ok(Page { rows, next })
}

/// The first `limit` stations of `shards` after `after`, in order, that are as sought.
pub async fn find(
    region: &Region,
    shards: &[Shard],
    sought: Sought,
    after: Option<StationId>,
    limit: usize,
) -> Result<Vec<StationId>, Failure> {
    let mut ids = Vec::new();
    for reply in region.ask_shards(shards, &ShardQuery::Find { sought, after, limit }).await? {
        let ShardReply::Find(found) = reply else { return Err(mismatch()) };
        ids.extend(found);
    }
    ids.sort_unstable();
    ids.truncate(limit);
    Ok(ids)
}
