//! Batching without a timer.

use std::time::{Duration, Instant};

/// The most that a batch is delayed, however busy the scheduler is.
const LONGEST_WAIT: Duration = Duration::from_micros(500);

/// Yields to the other tasks up to `turns` times, so that those that are ready can add to a batch before it is
/// sent. Under load that makes fewer and larger commits and writes. It costs an idle node microseconds.
pub async fn gather(turns: usize) {
    let began = Instant::now();
    for _ in (0..turns).take_while(|_| began.elapsed() < LONGEST_WAIT) {
        tokio::task::yield_now().await;
    }
}
