//! Keeps count of the stations in memory, and passivates those that are idle or least recently used.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::station::Station;
use super::{Settings, ShardHost};

const LONGEST_SWEEP_INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_SWEEP_INTERVAL: Duration = Duration::from_millis(20);

/// Passivation begins at 7/8 of the limit and frees down to 3/4; at the limit, writes wait for it.
pub struct Cache {
    limit: usize,
    idle_limit: Duration,
    bytes: AtomicUsize,
    stations: AtomicUsize,
    crowded: Notify,
}

impl Cache {
    pub fn new(settings: Settings) -> Self {
        Self {
            limit: settings.cache_bytes,
            idle_limit: settings.passivate_after,
            bytes: AtomicUsize::new(0),
            stations: AtomicUsize::new(0),
            crowded: Notify::new(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    pub fn stations(&self) -> usize {
        self.stations.load(Ordering::Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.bytes() > self.limit / 8 * 7
    }

    pub fn is_overflowing(&self) -> bool {
        self.bytes() > self.limit
    }

    pub fn make_room(&self) {
        if self.is_full() {
            self.crowded.notify_one();
        }
    }

    pub fn admit(&self, station: &mut Station) {
        self.stations.fetch_add(1, Ordering::Relaxed);
        self.recount(station);
    }

    pub fn recount(&self, station: &mut Station) {
        let (before, now) = (station.counted_bytes, station.bytes());
        if now != before {
            station.counted_bytes = now;
            self.bytes.fetch_add(now.wrapping_sub(before), Ordering::Relaxed);
            self.make_room();
        }
    }

    pub fn release(&self, station: &Station) {
        self.stations.fetch_sub(1, Ordering::Relaxed);
        self.bytes.fetch_sub(station.counted_bytes, Ordering::Relaxed);
    }
}

impl ShardHost {
    pub fn cache_bytes(&self) -> usize {
        self.cache.bytes()
    }

    pub(super) async fn keep_passivating(&self) {
        let cache = &self.cache;
        loop {
            sleep(SHORTEST_SWEEP_INTERVAL).await;
            let _ = timeout((cache.idle_limit / 2).min(LONGEST_SWEEP_INTERVAL), cache.crowded.notified()).await;
            self.discard_void().await;
            let idle_since = Instant::now().checked_sub(cache.idle_limit);
            let crowded_out = if cache.is_full() { self.least_recent_to_free().await } else { None };
            if let Some(unused_since) = idle_since.max(crowded_out) {
                self.passivate(unused_since).await;
            }
            if cache.is_full() {
                // What is left has changes that must be saved first.
                self.checkpoints.request();
                cache.make_room();
            }
        }
    }

    /// The time of last use up to which saved stations must go to make room.
    async fn least_recent_to_free(&self) -> Option<Instant> {
        let mut saved = Vec::new();
        for shard in self.served_shards() {
            if let Ok(state) = self.serving(&mut *self.lock(shard).await) {
                let stations = state.stations.values().filter(|station| station.is_saved());
                saved.extend(stations.map(|station| (station.last_used, station.counted_bytes)));
            }
        }
        saved.sort_unstable();
        let mut excess = self.cache.bytes().saturating_sub(self.cache.limit / 4 * 3);
        let needed = saved.into_iter().take_while(|(_, bytes)| {
            let short = excess > 0;
            excess = excess.saturating_sub(*bytes);
            short
        });
        needed.last().map(|(last_used, _)| last_used)
    }

    async fn passivate(&self, unused_since: Instant) {
        for shard in self.served_shards() {
            let mut slot = self.lock(shard).await;
            let Ok(state) = self.serving(&mut slot) else { continue };
            for (_, station) in state.stations.extract_if(|_, it| it.last_used <= unused_since && it.is_saved()) {
                self.cache.release(&station);
                self.metrics.passivations.inc();
            }
            state.stations.shrink_to(2 * state.stations.len());
        }
    }
}
