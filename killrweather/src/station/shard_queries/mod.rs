//! One shard's part of a question about the whole network. [`crate::network`] merges the parts.
//!
//! They read the shard's digests, and a station itself only where its digest is not enough. No station is activated.

mod current;
mod rank;
mod summary;

use std::sync::Arc;

pub use current::{CurrentQuery, CurrentRow, Sort, current};
pub use rank::{Rank, Ranked, Window};
pub use summary::{NetworkSummaryQuery, Pools, Ranking, SummaryRow, per_station, pooled, too_many_buckets};

use super::digest::Digest;
use super::reader::Reader;
use super::{LocalShards, Quality, Sought, Station};
use crate::sharding::{Digests, Failure};
use crate::store::Shard;
use crate::weather::{DataType, Selection, StationId};

/// How many stations are copied under one hold of the shard's lock, or read from the store at once.
const STATIONS_AT_ONCE: usize = if cfg!(test) { 3 } else { 256 };

/// Shows `visit` each chosen station. One that cannot be read fails the question, since the answer would be wrong.
fn for_each_chosen<'a>(
    digests: &'a Digests<Station>,
    selection: &'a Selection,
    mut visit: impl FnMut(&'a StationId, &'a Digest),
) -> Result<(), Failure> {
    let consider = |(id, digest): (&'a StationId, &'a Digest)| {
        if selection.includes(id, digest.info.as_ref()) {
            digest.unreadable.as_ref().map_or(Ok(()), |failure| Err((**failure).clone()))?;
            visit(id, digest);
        }
        Ok(())
    };
    if selection.stations.is_empty() {
        digests.iter().try_for_each(consider)
    } else {
        selection.stations.iter().filter_map(|id| Some((id, digests.get(id)?))).try_for_each(consider)
    }
}

/// See [`super::ShardQuery::Find`].
pub async fn find(
    shards: &Arc<LocalShards>,
    shard: Shard,
    sought: &Sought,
    after: Option<&StationId>,
    limit: usize,
) -> Result<Vec<StationId>, Failure> {
    let is_sought = |digest: &Digest| match sought {
        Sought::CopiesFrom(site) => digest.home.as_deref() == Some(site),
        Sought::OlderThan(time) => digest.oldest < time.millis(),
    };
    let read = shards.read_digests(shard, |digests| {
        let found = digests.iter().filter(|(id, digest)| is_sought(digest) && Some(*id) > after);
        found.map(|(id, _)| id.clone()).collect::<Vec<_>>()
    });
    let mut ids = read.await?;
    ids.sort_unstable();
    ids.truncate(limit);
    Ok(ids)
}

/// A reader of each of `ids` that bypasses the cache, with what `also` takes from the station. No `types` means all.
async fn readers<T>(
    shards: &Arc<LocalShards>,
    shard: Shard,
    ids: &[StationId],
    (types, quality): (&[DataType], Quality),
    also: impl Fn(&Station) -> T,
) -> Result<Vec<(Reader, T)>, Failure> {
    let read = |station: &Station| {
        let all = if types.is_empty() { station.types(None) } else { Vec::new() };
        let reader = station.reader(shards, if types.is_empty() { &all } else { types }, quality);
        (reader.bypassing_cache(), also(station))
    };
    shards.read_without_activating(shard, ids, read).await
}
