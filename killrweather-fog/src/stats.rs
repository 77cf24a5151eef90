//! Counts and latencies, for the status line and the summary.

use std::fmt;
use std::sync::Mutex;
use std::time::Duration;

use crate::lock;

/// Makes a bucket 4% wide.
const BUCKETS_PER_DOUBLING: f64 = 16.0;
/// Enough for 2^26 µs, which is longer than any request may take.
const BUCKETS: usize = 26 * 16;

#[derive(Default)]
pub struct Stats {
    totals: Mutex<Totals>,
    recent: Mutex<Latencies>,
}

#[derive(Clone, Default)]
pub struct Totals {
    /// Readings acknowledged.
    pub sent: usize,
    /// Readings whose request failed and was to be made again, once for each failure.
    pub retried: usize,
    pub refused: usize,
    pub full_buffers: usize,
    pub latencies: Latencies,
}

impl Stats {
    pub fn count_answer(&self, sent: usize, refused: usize, latency: Duration) {
        lock(&self.recent).record(latency);
        let mut totals = lock(&self.totals);
        totals.sent += sent;
        totals.refused += refused;
        totals.latencies.record(latency);
    }

    pub fn count_retry(&self, readings: usize) {
        lock(&self.totals).retried += readings;
    }

    pub fn count_full_buffer(&self) {
        lock(&self.totals).full_buffers += 1;
    }

    pub fn totals(&self) -> Totals {
        lock(&self.totals).clone()
    }

    /// The latencies since the last call.
    pub fn take_recent(&self) -> Latencies {
        std::mem::take(&mut lock(&self.recent))
    }
}

impl Totals {
    pub fn line(&self, waiting: usize, latencies: &Latencies) -> String {
        let Self { sent, retried, refused, .. } = self;
        format!("sent {sent}, retried {retried}, refused {refused}, waiting {waiting}, latency {latencies}")
    }
}

/// A histogram of fixed size.
#[derive(Clone)]
pub struct Latencies {
    counts: Vec<u64>,
    longest: Duration,
}

impl Default for Latencies {
    fn default() -> Self {
        Self { counts: vec![0; BUCKETS], longest: Duration::ZERO }
    }
}

impl Latencies {
    fn record(&mut self, latency: Duration) {
        let bucket = ((latency.as_micros() as f64).log2() * BUCKETS_PER_DOUBLING).ceil() as usize;
        self.counts[bucket.min(BUCKETS - 1)] += 1;
        self.longest = self.longest.max(latency);
    }

    fn percentile_ms(&self, percent: u64) -> Option<f64> {
        let rank = (self.counts.iter().sum::<u64>() * percent).div_ceil(100).max(1);
        let mut seen = 0;
        let bucket = self.counts.iter().position(|count| {
            seen += count;
            seen >= rank
        })?;
        Some((bucket as f64 / BUCKETS_PER_DOUBLING).exp2().min(self.longest.as_micros() as f64) / 1000.0)
    }
}

impl fmt::Display for Latencies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match [50, 99, 100].map(|percent| self.percentile_ms(percent)) {
            [Some(p50), Some(p99), Some(max)] => write!(f, "p50 {p50:.1} ms, p99 {p99:.1} ms, max {max:.1} ms"),
            _ => f.write_str("none"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_a_bucket() {
        let mut latencies = Latencies::default();
        assert_eq!(latencies.to_string(), "none");
        (0..=1000).for_each(|ms| latencies.record(Duration::from_millis(ms)));
        assert!((500.0..525.0).contains(&latencies.percentile_ms(50).unwrap()));
        assert!((990.0..=1000.0).contains(&latencies.percentile_ms(99).unwrap()));
        assert!(latencies.to_string().ends_with("max 1000.0 ms"));
    }
}
