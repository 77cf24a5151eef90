//! Drops entities from memory: those that are idle, and the least recently used when the cache is full.
//! Only a saved entity is dropped, so its next request can load it from its snapshot alone.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::shard::{Residency, ShardState};
use super::{Entity, LocalShards};

/// Idle entities are looked for at least this often.
const LONGEST_SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// A cache that stays full is swept no more often than this.
const SHORTEST_SWEEP_INTERVAL: Duration = Duration::from_millis(20);
/// A shard that is locked for longer is left for the next sweep, so that it does not keep the others' memory.
const LOCK_TIMEOUT: Duration = Duration::from_millis(20);
/// When entities are being crowded out, a checkpoint starts at this share of the cache, while there is still time for it.
const CROWDED_UNSAVED_SHARE: f64 = 0.4;

/// Sweeps until it is dropped.
pub async fn run<E: Entity>(shards: Arc<LocalShards<E>>, idle_limit: Duration) {
    let cache = &shards.cache;
    loop {
        sleep(SHORTEST_SWEEP_INTERVAL).await;
        let _ = timeout((idle_limit / 2).min(LONGEST_SWEEP_INTERVAL), cache.filled.notified()).await;
        shards.discard_void().await;
        let idle_since = Instant::now().checked_sub(idle_limit);
        let crowded_out = if cache.is_full() { least_recent_to_free(&shards).await } else { None };
        if let Some(unused_since) = idle_since.max(crowded_out) {
            for_each_shard(&shards, |state| passivate(&shards, state, unused_since)).await;
        }
        if cache.is_full() || (crowded_out.is_some() && cache.unsaved_share() > CROWDED_UNSAVED_SHARE) {
            // What is left has changes that must be saved first.
            shards.checkpoint_trigger.request();
            cache.make_room();
        }
    }
}

async fn for_each_shard<E: Entity>(shards: &LocalShards<E>, mut visit: impl FnMut(&mut ShardState<E>)) {
    for shard in shards.served() {
        if let Ok(mut slot) = timeout(LOCK_TIMEOUT, shards.lock(shard)).await
            && let Ok(state) = shards.serving(&mut slot)
        {
            visit(state);
        }
    }
}

/// The time of last use up to which saved entities must go to make room.
async fn least_recent_to_free<E: Entity>(shards: &LocalShards<E>) -> Option<Instant> {
    let mut saved = Vec::new();
    for_each_shard(shards, |state| {
        let statuses = state.entities.values().map(|active| &active.status).filter(|status| status.is_saved());
        saved.extend(statuses.map(|status| (status.last_used, status.usage.bytes)));
    })
    .await;
    saved.sort_unstable();
    let mut excess = shards.cache.excess_bytes();
    let needed = saved.into_iter().take_while(|(_, bytes)| {
        let is_needed = excess > 0;
        excess = excess.saturating_sub(*bytes);
        is_needed
    });
    needed.last().map(|(last_used, _)| last_used)
}

fn passivate<E: Entity>(shards: &LocalShards<E>, state: &mut ShardState<E>, unused_since: Instant) {
    state.log.directory.take_if(|directory| directory.is_unused());
    let unused = state.entities.extract_if(|_, it| it.status.last_used <= unused_since && it.status.is_saved());
    for (id, mut active) in unused {
        if let Some(directory) = &mut state.log.directory {
            directory.refresh(&id, &mut active);
        }
        shards.cache.release(&active.status);
        state.residency = Residency::new();
        shards.metrics.passivations.inc();
    }
    state.entities.shrink_to(2 * state.entities.len());
}
