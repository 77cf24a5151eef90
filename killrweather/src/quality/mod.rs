//! Runs the checks of [`crate::weather::quality`] in the background, and reports on them.
//!
//! Each station stores the span of time in which its readings have changed since they were checked. Each node's
//! [`checker`] looks for such stations in the shards that it owns, and has them [`judge`]d. The span is cleared only
//! after the flags are stored, so the work goes on after a crash or a move. [`pace`] keeps it out of the way of writes.

mod checker;
mod judge;
mod pace;
mod survey;

use std::sync::Arc;

use tokio::sync::{Mutex, Notify};
use tokio::task::spawn_blocking;

use crate::sharding::{Failure, ShardRequest};
use crate::station::quality::{FlagsQuery, Query, Report, Status};
use crate::station::{Region, ShardQuery, ShardReply, mismatch};
use crate::store::Shard;
use crate::weather::quality::{Flag, FlagKey, Map};
use crate::weather::{Selection, StationId};

/// How many stations with flags each shard names at a time.
const FLAGGED_AT_ONCE: usize = 200;
/// How many stations' flags are fetched at a time.
const LISTED_AT_ONCE: usize = 32;

/// Quality control on one node.
pub struct QualityControl {
    region: Arc<Region>,
    /// Whether this node checks its stations.
    pub is_on: bool,
    /// The last map that was made. It is made again when a station's location changes.
    map: Arc<Mutex<Arc<Map>>>,
    /// Tells the checker that someone is waiting for it.
    wanted: Notify,
}

impl QualityControl {
    pub fn new(region: Arc<Region>, is_on: bool) -> Arc<Self> {
        Arc::new(Self { region, is_on, map: Arc::default(), wanted: Notify::new() })
    }

    /// How many stations have readings still to check.
    pub async fn pending(&self) -> Result<usize, Failure> {
        // Shards are not read at one instant, so a station may pass work to a shard that has been read, and finish
        // before its own is. That work was stored before the first survey ended, so a second one sees it.
        for _ in 0..2 {
            let (survey, mut pending) = (self.survey().await?, 0);
            for part in survey.parts {
                let (stations, map) = (self.stations(part, Query::Survey).await?, survey.map.clone());
                let is_pending = move |(id, status): &(StationId, Status)| {
                    status.is_unchecked.contains(&true) || status.has_new_neighbours(id, &map)
                };
                pending += compute(move || stations.into_iter().filter(is_pending).count()).await?;
            }
            if pending > 0 {
                self.wanted.notify_one();
                return Ok(pending);
            }
        }
        Ok(0)
    }

    /// Up to `query.limit` flags of the chosen stations, in order of station and time. They start at station `from`,
    /// to which alone `query.after` applies.
    pub async fn flags(
        &self,
        selection: &Selection,
        from: Option<StationId>,
        query: &FlagsQuery,
    ) -> Result<Vec<(StationId, FlagKey, Flag)>, Failure> {
        let (mut flags, mut done) = (Vec::new(), None);
        loop {
            let (selection, start) = (Box::new(selection.clone()), done.clone().or_else(|| from.clone()));
            let flagged = Query::Flagged { selection, from: start, limit: FLAGGED_AT_ONCE };
            let mut ids: Vec<_> =
                self.stations(self.region.shards(), flagged).await?.into_iter().map(|found| found.0).collect();
            ids.sort_unstable();
            let is_last = ids.len() < FLAGGED_AT_ONCE;
            ids.truncate(FLAGGED_AT_ONCE);
            ids.retain(|id| Some(id) != done.as_ref());
            for ids in ids.chunks(LISTED_AT_ONCE) {
                let ask = |id: &StationId| {
                    let (after, limit) = (query.after.filter(|_| Some(id) == from.as_ref()), query.limit - flags.len());
                    (
                        self.shard_of(id),
                        Query::Flags(id.clone(), Box::new(FlagsQuery { after, limit, ..query.clone() })),
                    )
                };
                let questions: Vec<_> = ids.iter().map(ask).collect();
                for (id, report) in ids.iter().zip(self.ask(questions).await) {
                    flags.extend(report?.flags.into_iter().map(|(key, flag)| (id.clone(), key, flag)));
                }
                if flags.len() >= query.limit {
                    flags.truncate(query.limit);
                    return Ok(flags);
                }
            }
            if is_last {
                return Ok(flags);
            }
            done = ids.pop();
        }
    }

    /// The stations that `shards` name in answer to `query`, in no particular order.
    async fn stations(&self, shards: Vec<Shard>, query: Query) -> Result<Vec<(StationId, Status)>, Failure> {
        let mut stations = Vec::new();
        for report in self.ask(shards.into_iter().map(|shard| (shard, query.clone())).collect()).await {
            stations.extend(report?.stations);
        }
        Ok(stations)
    }

    async fn ask(&self, questions: Vec<(Shard, Query)>) -> Vec<Result<Report, Failure>> {
        let request = |(shard, query)| ShardRequest { shard, query: ShardQuery::Quality(query) };
        let requests: Vec<_> = questions.into_iter().map(request).collect();
        let report = |reply| match reply? {
            ShardReply::Quality(report) => Ok(report),
            _ => Err(mismatch()),
        };
        self.region.ask_all(&requests).await.into_iter().map(report).collect()
    }

    fn shard_of(&self, id: &StationId) -> Shard {
        self.region.cluster().shard_of(id.as_str())
    }
}

/// Runs long work away from the threads that take writes.
async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Failure> {
    spawn_blocking(work).await.map_err(|error| Failure::Unavailable(format!("a quality check failed: {error}")))
}
