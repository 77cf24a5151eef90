//! Loading a shard: its stations' records, plus the tail of the log. A move and a takeover are the same here.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;
use tracing::error;

use super::host::{Ledger, ShardState, Slot};
use super::log::{LogReader, Stretch};
use super::station::Station;
use super::{Failure, ShardHost};
use crate::store::format::{Change, Entry};
use crate::store::{self, CommitNumber, Shard, StoreError};

/// Events are gathered up to this many before they are replayed, so that their stations load together.
const REPLAY_EVENTS: i64 = 100_000;

struct Recovering {
    state: ShardState,
    gathered: Vec<Entry>,
}

impl ShardHost {
    pub(super) async fn recover(&self, shards: &[Shard]) -> store::Result<()> {
        let mut recovering = BTreeMap::new();
        let outcome = self.replay_tails(shards, &mut recovering).await;
        for &shard in shards {
            let recovered = recovering.remove(&shard).map_or(Slot::Away, |done| Slot::Serving(done.state));
            let slot = match &outcome {
                Ok(()) => recovered,
                Err(error) => {
                    self.discard(recovered);
                    if let StoreError::Corrupt(_) = error { Slot::Damaged(error.clone().into()) } else { Slot::Away }
                }
            };
            self.replace(shard, slot).await;
        }
        // The earlier owners' logs are kept until this is folded.
        self.checkpoints.request();
        outcome
    }

    async fn replay_tails(&self, shards: &[Shard], recovering: &mut BTreeMap<Shard, Recovering>) -> store::Result<()> {
        let (store, generation) = (self.seat.store(), self.journal.generation());
        let (tails, writers) = (store.tails().await?, store.writers().await?);
        self.seat.follow(writers.iter().map(|writer| writer.last_commit).max().unwrap_or_default());
        let mut starts = BTreeMap::<_, CommitNumber>::new();
        for &shard in shards {
            let tail = &tails[shard.index()];
            for &(writer, after) in &tail.logs {
                starts.entry(writer).and_modify(|start| *start = after.min(*start)).or_insert(after);
            }
            let ledger = Ledger { shard, generation, position: tail.folded, dirty: VecDeque::new() };
            let state = ShardState { ledger, stations: HashMap::default() };
            recovering.insert(shard, Recovering { state, gathered: Vec::new() });
        }
        let stretches = writers.iter().filter_map(|writer| {
            Some(Stretch {
                writer: writer.incarnation,
                after: *starts.get(&writer.incarnation)?,
                through: writer.last_commit,
            })
        });
        let (mut log, mut gathered) = (LogReader::new(store.as_ref(), stretches), 0);
        while let Some(row) = log.next().await? {
            for entry in row.entries {
                let Some(shard) = recovering.get_mut(&entry.shard) else { continue };
                // A stretch may start early for another shard's sake, and then holds what this one has folded.
                let tail = &tails[entry.shard.index()];
                if entry.after >= tail.folded
                    && tail.logs.iter().any(|&(by, after)| by == row.writer && row.commit > after)
                {
                    gathered += entry.change.events().max(1);
                    shard.gathered.push(entry);
                }
            }
            if gathered >= REPLAY_EVENTS {
                gathered = 0;
                self.replay_gathered(recovering).await?;
            }
        }
        self.replay_gathered(recovering).await
    }

    async fn replay_gathered(&self, recovering: &mut BTreeMap<Shard, Recovering>) -> store::Result<()> {
        for Recovering { state, gathered } in recovering.values_mut() {
            self.activate(state, gathered.iter().map(|entry| &entry.station)).await?;
            for entry in gathered.drain(..) {
                state.ledger.position = entry.end();
                let Some(station) = state.stations.get_mut(&entry.station) else { continue };
                if entry.after < station.saved_at {
                    continue;
                }
                match self.replay(station, &entry.change).await {
                    Ok(()) => {}
                    Err(Failure::Damaged(cause)) => {
                        // The remedy for a damaged chunk would not work: until it is recovered, a station takes no changes.
                        let what = cause.rsplit_once(": ").map_or(&*cause, |(what, _)| what);
                        let damage = Failure::Damaged(format!("{what}: restore a backup, or delete the station"));
                        error!("Station {} cannot be recovered: {damage}", station.id);
                        station.damage = Some(Box::new(damage));
                    }
                    Err(other) => return Err(StoreError::Unavailable(other.to_string())),
                }
                state.ledger.advance(station, &entry);
                self.cache.recount(station);
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn replay(&self, station: &mut Station, change: &Change) -> Result<(), Failure> {
        match change {
            _ if station.damage.is_some() => {}
            Change::Readings { protocol, readings } => {
                for reading in readings {
                    while let Err(need) =
                        station.series_mut(reading.data_type).write(reading.point(), protocol.conflict())
                    {
                        station.fetch(self, reading.data_type, need).await?;
                    }
                }
            }
            Change::DeleteReadings { data_type, range } => {
                for data_type in station.types(*data_type) {
                    station.with_series(self, data_type, |series| series.delete(*range)).await?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}
