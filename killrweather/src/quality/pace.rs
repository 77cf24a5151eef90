//! Keeps the checks out of the way of writes: they run flat out only while none arrive.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::metrics::Metrics;

/// A node is busy above this many readings a second.
const BUSY_RATE: f64 = 500.0;
/// How many times as long as it has worked the checker rests, on a busy node and on one with a few writes.
const REST_WHEN_BUSY: u32 = 19;
const REST_WHEN_QUIET: u32 = 3;
/// Less work than this is not worth a rest yet.
const MIN_WORK: Duration = Duration::from_millis(10);
/// Work that took long because it waited for another node must not stop the checks for minutes.
const MAX_REST: Duration = Duration::from_secs(30);
/// The rate of writes is measured over at least this long.
const SAMPLE: Duration = Duration::from_millis(300);

pub struct Pace {
    metrics: Arc<Metrics>,
    working_since: Instant,
    /// When the count of stored readings was last read, and what it was.
    sample: (Instant, u64),
    rate: f64,
}

impl Pace {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        let now = Instant::now();
        Self { sample: (now, metrics.readings_stored.get()), metrics, working_since: now, rate: 0.0 }
    }

    /// Call this after any wait that was not work.
    pub fn start_work(&mut self) {
        self.working_since = Instant::now();
    }

    /// Rests for the work done so far. The rest ends early if the writes stop.
    pub async fn rest(&mut self) {
        let (worked, since) = (self.working_since.elapsed(), Instant::now());
        if worked >= MIN_WORK {
            while let Some(left) = (worked * self.rest_factor()).min(MAX_REST).checked_sub(since.elapsed()) {
                sleep(left.min(SAMPLE)).await;
            }
            self.start_work();
        }
    }

    fn rest_factor(&mut self) -> u32 {
        let ((then, before), stored) = (self.sample, self.metrics.readings_stored.get());
        if then.elapsed() >= SAMPLE {
            self.rate = (stored - before) as f64 / then.elapsed().as_secs_f64();
            self.sample = (Instant::now(), stored);
        }
        match self.rate {
            0.0 => 0,
            ..BUSY_RATE => REST_WHEN_QUIET,
            _ => REST_WHEN_BUSY,
        }
    }
}
