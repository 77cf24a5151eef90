//! Keeps the checks out of the way of writes: they run flat out only while none arrive.

use std::panic::resume_unwind;
use std::sync::Arc;
use std::thread;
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
/// Such a thread gets about a tenth of the time of an ordinary one that wants the same core.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 10;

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

/// For long work that cannot stop to rest. It gets a thread of its own, since a priority cannot be raised again.
pub fn at_low_priority<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let give_way_and_work = || {
        // Elsewhere this would lower the whole process.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(NICENESS);
        work()
    };
    thread::scope(|scope| scope.spawn(give_way_and_work).join()).unwrap_or_else(|panic| resume_unwind(panic))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn only_the_work_itself_has_a_low_priority() {
        let niceness = || rustix::process::getpriority_process(None).unwrap();
        let own = niceness();
        assert_eq!((at_low_priority(niceness), niceness()), ((own + NICENESS).min(19), own));
    }
}
