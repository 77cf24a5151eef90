//! Loads shards: the entities' snapshots, plus the log since the last checkpoint, whoever wrote it.
//! A move and a takeover are the same here. Only the entities that have events to replay are brought into memory.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use super::shard::{Residency, SNAPSHOTS_AT_ONCE, ShardLog, ShardState, Slot};
use super::{Entity, Entry, Event, Failure, LocalShards, LogReader, Stretch};
use crate::store::{self, CommitNumber, Shard, StoreError};

/// Events are gathered up to this many before they are replayed, so that their entities load together.
const REPLAY_BATCH: i64 = 100_000;

/// A shard that is being loaded, and the entries that have been read for it but not yet replayed.
struct Recovering<E: Entity> {
    state: ShardState<E>,
    gathered: Vec<Entry<E>>,
}

/// Loads `shards`, which this node must own, and starts to serve them.
pub async fn recover<E: Entity>(local: &LocalShards<E>, shards: &[Shard]) -> store::Result<()> {
    let mut recovering = BTreeMap::new();
    let outcome = replay_logs(local, shards, &mut recovering).await;
    for &shard in shards {
        let recovered = recovering.remove(&shard).map_or(Slot::Away, |done| Slot::Serving(done.state));
        let slot = match &outcome {
            Ok(()) => recovered,
            Err(failure) => {
                local.discard(recovered);
                // Requests wait out a passing fault, but are told of a lasting one.
                if let Failure::Again(_) = failure { Slot::Away } else { Slot::Failed(failure.clone()) }
            }
        };
        local.replace(shard, slot).await;
    }
    // The earlier owners' logs are kept until there has been a checkpoint.
    local.checkpoint_trigger.request();
    outcome.map_err(|failure| match failure {
        Failure::Again(cause) => StoreError::Unavailable(cause.into()),
        lasting => StoreError::Corrupt(lasting.to_string()),
    })
}

async fn replay_logs<E: Entity>(
    local: &LocalShards<E>,
    shards: &[Shard],
    recovering: &mut BTreeMap<Shard, Recovering<E>>,
) -> Result<(), Failure> {
    let (store, generation) = (local.store(), local.journal.generation());
    let (plans, writers) = (store.replay_plans().await?, store.writers().await?);
    // This keeps each shard's log rows in the order of their commit numbers, from one owner to the next.
    local.session.order_commits_after(writers.iter().map(|writer| writer.last_commit).max().unwrap_or_default());
    let mut starts = BTreeMap::<_, CommitNumber>::new();
    for &shard in shards {
        let plan = &plans[shard.index()];
        for &(writer, after) in &plan.logs {
            starts.entry(writer).and_modify(|start| *start = after.min(*start)).or_insert(after);
        }
        let log =
            ShardLog { shard, generation, position: plan.checkpointed, changed: VecDeque::new(), directory: None };
        let state = ShardState { log, entities: HashMap::default(), residency: Residency::new() };
        recovering.insert(shard, Recovering { state, gathered: Vec::new() });
    }
    let stretch = |writer: &store::Writer| {
        let after = *starts.get(&writer.incarnation)?;
        Some(Stretch { writer: writer.incarnation, after, through: writer.last_commit })
    };
    let stretches: Vec<_> = writers.iter().filter_map(stretch).collect();
    let (mut log, mut gathered) = (LogReader::<E>::new(store, stretches), 0);
    while let Some(row) = log.next().await? {
        for entry in row.entries {
            let Some(shard) = recovering.get_mut(&entry.shard) else { continue };
            // We may be reading from an earlier row for another shard's sake. This one's checkpoint covers such rows.
            let plan = &plans[entry.shard.index()];
            let is_planned = plan.logs.iter().any(|&(writer, after)| writer == row.writer && row.commit > after);
            if is_planned && entry.after >= plan.checkpointed {
                gathered += entry.event.positions().max(1);
                shard.gathered.push(entry);
            }
        }
        if gathered >= REPLAY_BATCH {
            gathered = 0;
            replay_gathered(local, recovering).await?;
        }
    }
    replay_gathered(local, recovering).await
}

/// All shards' entities are read together, since requests wait for every round trip to the store.
async fn activate_gathered<E: Entity>(
    local: &LocalShards<E>,
    recovering: &mut BTreeMap<Shard, Recovering<E>>,
) -> Result<(), Failure> {
    let mut passive = Vec::new();
    for Recovering { state, gathered } in recovering.values() {
        passive
            .extend(gathered.iter().map(|entry| &entry.entity).filter(|id| !state.entities.contains_key(*id)).cloned());
    }
    passive.sort_unstable();
    passive.dedup();
    for ids in passive.chunks(SNAPSHOTS_AT_ONCE) {
        for loaded in local.read_entities(ids.to_vec()).await? {
            let shard = recovering.get_mut(&local.shard_of(&loaded.0)).expect("its entry was gathered for that shard");
            local.admit(&mut shard.state, [loaded]);
        }
    }
    Ok(())
}

async fn replay_gathered<E: Entity>(
    local: &LocalShards<E>,
    recovering: &mut BTreeMap<Shard, Recovering<E>>,
) -> Result<(), Failure> {
    activate_gathered(local, recovering).await?;
    for Recovering { state, gathered } in recovering.values_mut().filter(|shard| !shard.gathered.is_empty()) {
        for entry in gathered.drain(..) {
            let active = state.entities.get_mut(&entry.entity).expect("it was just activated");
            // A checkpoint that was cut short has saved some entities past the shard's position.
            if entry.after >= active.status.loaded_at {
                active.entity.replay(&entry, local.store()).await?;
                state.log.advance(&entry.entity, &mut active.status, entry.end());
                local.cache.recount(active);
            }
        }
        tokio::task::yield_now().await;
    }
    Ok(())
}
