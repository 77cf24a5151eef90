//! Looks over the whole cluster's stations without holding up writes, however many there are.

use std::sync::Arc;

use super::pace::at_low_priority;
use super::{QualityControl, compute};
use crate::sharding::Failure;
use crate::station::quality::{Census, Query};
use crate::store::Shard;
use crate::weather::quality::Map;

/// About how many stations one question lists. The threads that take writes also send and receive its answer.
const STATIONS_IN_A_PART: usize = 20_000;

/// Who is whose neighbour now, and how to ask about all stations.
pub struct Survey {
    pub map: Arc<Map>,
    /// Every shard, in groups that are small enough for one question.
    pub parts: Vec<Vec<Shard>>,
}

impl QualityControl {
    pub(super) async fn census(&self, shards: Vec<Shard>) -> Result<Census, Failure> {
        let reports = self.ask(shards.into_iter().map(|shard| (shard, Query::Census)).collect()).await;
        reports.into_iter().map(|report| Ok(report?.census)).sum()
    }

    /// Lists the stations' locations only if they are not those of the last map.
    pub(super) async fn survey(&self) -> Result<Survey, Failure> {
        let census = self.census(self.region.shards()).await?;
        let parts = in_parts(&self.region.shards(), census.stations);
        // Held meanwhile, so that two surveys do not both make a new map.
        let mut known = self.map.clone().lock_owned().await;
        if known.layout() == census.layout {
            return Ok(Survey { map: known.clone(), parts });
        }
        // Freed first, or memory would hold two.
        *known = Arc::default();
        let mut locations = Vec::new();
        for part in &parts {
            let stations = self.stations(part.clone(), Query::Compared).await?;
            locations.extend(stations.into_iter().filter_map(|(id, status)| Some((id, status.location?))));
        }
        let make_map = move || {
            *known = Arc::new(at_low_priority(|| Map::new(locations)));
            Survey { map: known.clone(), parts }
        };
        compute(make_map).await
    }
}

fn in_parts(shards: &[Shard], stations: usize) -> Vec<Vec<Shard>> {
    let shards_in_a_part = shards.len() * STATIONS_IN_A_PART / stations.max(1);
    shards.chunks(shards_in_a_part.max(1)).map(<[_]>::to_vec).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_hold_each_shard_once_and_shrink_as_the_network_grows() {
        let shards: Vec<_> = (0..100).map(Shard).collect();
        for (stations, expected) in [(0, 1), (20_000, 1), (60_000, 4), (1_000_000, 50), (100_000_000, 100)] {
            let parts = in_parts(&shards, stations);
            assert_eq!((parts.len(), parts.concat()), (expected, shards.clone()), "{stations} stations");
        }
    }
}
