//! The loop that finds this node's unchecked stations, and takes them through both stages.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use tracing::{debug, warn};

use super::judge::Judge;
use super::pace::Pace;
use super::survey::Survey;
use super::{QualityControl, compute};
use crate::metrics::Metrics;
use crate::sharding::{Failure, Heads};
use crate::station::quality::{Inspection, Query};
use crate::station::{Command, Request, ShardHost};
use crate::store::Shard;
use crate::weather::quality::{Change, Layout, Map, Round, Stage, widen};
use crate::weather::{StationId, TimeRange};

/// The time between sweeps, unless someone is waiting.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// How many stations are sent a change at once, and the fewest that share a round's commits and its survey.
const BATCH: usize = 2048;
/// How many stations are copied with one read of the store.
const INSPECTED_AT_ONCE: usize = 64;
/// A round of own checks takes a census of every station, so a sweep has at most this many.
const MAX_ROUNDS: usize = 8;

struct Checker {
    control: Arc<QualityControl>,
    pace: Pace,
    /// Of this node's stations, when neighbours were last worked out.
    layout: Layout,
    /// Whether the last sweep compared stations. A neighbour may have moved meanwhile.
    has_compared: bool,
    /// How far this node's shards had got when the last complete sweep began.
    swept: Heads,
}

impl QualityControl {
    /// Checks this node's stations until it is dropped.
    pub async fn run(self: Arc<Self>, metrics: Arc<Metrics>) {
        if !self.is_on {
            return;
        }
        let (control, pace) = (self.clone(), Pace::new(metrics));
        let mut checker =
            Checker { control, pace, layout: Layout::EMPTY, has_compared: false, swept: Heads::default() };
        loop {
            let is_wanted = timeout(SWEEP_INTERVAL, self.wanted.notified()).await.is_ok();
            checker.pace.start_work();
            if let Some(host) = self.region.cluster().host()
                && let Err(failure) = checker.sweep(&host, is_wanted).await
            {
                // Usually a shard is moving. What was not finished stays unchecked, for the next sweep.
                debug!("Quality checks are put off: {failure}");
            }
            checker.pace.rest().await;
        }
    }
}

impl Checker {
    async fn sweep(&mut self, host: &ShardHost, is_wanted: bool) -> Result<(), Failure> {
        // All work comes with a commit or with a shard, and a sweep that finds work commits too.
        let heads = host.heads().await?;
        if !is_wanted && heads.commit == self.swept.commit && heads.positions == self.swept.positions {
            return Ok(());
        }
        let shards = host.served_shards();
        let local = self.control.stations(shards.clone(), Query::Survey).await?;
        let unchecked = local.iter().filter(|(_, status)| status.is_unchecked[Stage::Own as usize]);
        let unchecked: Vec<_> = unchecked.map(|(id, _)| id.clone()).collect();
        let layout = local.iter().map(|(id, status)| status.layout(id)).sum();
        let is_told = local.into_iter().any(|(_, status)| status.is_unchecked[Stage::Neighbours as usize]);
        for batch in unchecked.chunks(BATCH.max(unchecked.len().div_ceil(MAX_ROUNDS))) {
            self.check_own(host, batch).await?;
        }

        // An idle node, or one whose stations have no positions, asks nothing of the others.
        let is_compared = !unchecked.is_empty() && layout != Layout::EMPTY;
        if is_compared || is_told || is_wanted || self.has_compared || layout != self.layout {
            let survey = self.control.survey().await?;
            let due = self.due_for_comparison(&survey, &shards).await?;
            self.layout = layout;
            self.has_compared = !due.is_empty();
            for batch in due.chunks(BATCH) {
                self.compare(host, batch, &survey.map).await?;
            }
        }
        self.swept = heads;
        Ok(())
    }

    /// Takes stations through their own checks, and then tells those that have them as neighbours.
    async fn check_own(&mut self, host: &ShardHost, ids: &[StationId]) -> Result<(), Failure> {
        let round = rand::random();
        let checked = self.run_round(host, ids, Stage::Own, round, &Map::default()).await?;
        if self.control.census(host.served_shards()).await?.layout != Layout::EMPTY {
            // Surveyed after the flags are stored: a station that becomes a neighbour later will see them anyway.
            let (map, checked) = (self.control.survey().await?.map, checked.clone());
            let tell_users = move || {
                let mut changed = BTreeMap::new();
                for (id, range) in &checked {
                    map.users_of(id).into_iter().for_each(|user| widen(changed.entry(user).or_default(), *range));
                }
                changed.into_iter().filter_map(|(id, range)| Some((id.clone(), Change::Recheck(range?)))).collect()
            };
            self.send(compute(tell_users).await?).await?;
        }
        self.send(checked.into_iter().map(|(id, _)| (id, Change::Finish(Stage::Own, round, None))).collect()).await
    }

    /// The stations of `shards` that wait to be compared. Those with new neighbours, on any node, are told so here.
    async fn due_for_comparison(&mut self, survey: &Survey, shards: &[Shard]) -> Result<Vec<StationId>, Failure> {
        let mut due = Vec::new();
        for part in &survey.parts {
            self.pace.rest().await;
            let (stations, map) = (self.control.stations(part.clone(), Query::Compared).await?, survey.map.clone());
            let find = move || {
                let (mut found, mut moved) = (Vec::new(), Vec::new());
                for (id, status) in stations {
                    let is_told = status.is_unchecked[Stage::Neighbours as usize];
                    if is_told || status.has_new_neighbours(&id, &map) {
                        moved.extend((!is_told).then(|| (id.clone(), Change::Recheck(TimeRange::ALL))));
                        found.push(id);
                    }
                }
                (found, moved)
            };
            let (found, moved) = compute(find).await?;
            self.send(moved).await?;
            due.extend(found.into_iter().filter(|id| shards.contains(&self.control.shard_of(id))));
        }
        Ok(due)
    }

    async fn compare(&mut self, host: &ShardHost, ids: &[StationId], map: &Map) -> Result<(), Failure> {
        let round = rand::random();
        let checked = self.run_round(host, ids, Stage::Neighbours, round, map).await?;
        let finish = |id| Change::Finish(Stage::Neighbours, round, Some(map.neighbourhood(id)));
        self.send(checked.iter().map(|(id, _)| (id.clone(), finish(id))).collect()).await
    }

    /// Begins a round and stores its flags. Gives the stations that can finish it, and the range that it covered.
    async fn run_round(
        &mut self,
        host: &ShardHost,
        ids: &[StationId],
        stage: Stage,
        round: Round,
        map: &Map,
    ) -> Result<Vec<(StationId, TimeRange)>, Failure> {
        self.send(ids.iter().map(|id| (id.clone(), Change::Begin(stage, round))).collect()).await?;
        let (mut by_shard, mut checked) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        ids.iter().for_each(|id| by_shard.entry(self.control.shard_of(id)).or_default().push(id.clone()));
        for (shard, ids) in by_shard {
            for ids in ids.chunks(INSPECTED_AT_ONCE) {
                // Stations that have moved away are their new owner's to check.
                let stations = Inspection::of_each(&host.shards, shard, ids).await.unwrap_or_default();
                for (id, station) in ids.iter().zip(stations) {
                    self.pace.rest().await;
                    let Some(changed) = station.record.unchecked(stage) else { continue };
                    let is_moved =
                        stage == Stage::Neighbours && station.record.neighbourhood() != map.neighbourhood(id);
                    let range = stage.affected_by(if is_moved { TimeRange::ALL } else { changed });
                    let judge = Judge { control: &self.control, id, station, stage, round, map };
                    match judge.run(range, &mut self.pace).await {
                        Ok(()) => {}
                        // Trying again would not help. Mending the damage changes the readings, which has them checked.
                        Err(Failure::Damaged(cause)) => warn!("Station {id} is not fully checked: {cause}"),
                        Err(failure) => {
                            debug!("Checking station {id} is put off: {failure}");
                            continue;
                        }
                    }
                    checked.push((id.clone(), range));
                }
            }
        }
        Ok(checked)
    }

    async fn send(&mut self, changes: Vec<(StationId, Change)>) -> Result<(), Failure> {
        let request = |(entity, change)| Request { entity, command: Command::Quality(Box::new(change)) };
        let requests: Vec<_> = changes.into_iter().map(request).collect();
        for requests in requests.chunks(BATCH) {
            self.pace.rest().await;
            for outcome in self.control.region.ask_all(requests).await {
                // A damaged station takes no part, and must not hold up the others.
                if let Err(failure @ (Failure::Again(_) | Failure::Unavailable(_))) = outcome {
                    return Err(failure);
                }
            }
        }
        Ok(())
    }
}
