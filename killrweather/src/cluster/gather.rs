//! Batching without a timer.

use std::time::{Duration, Instant};

const LONGEST_GATHERING: Duration = Duration::from_micros(500);

/// Lets the tasks that are ready add their part to a batch before it is sent, for up to `turns` turns of the
/// scheduler. That makes fewer and fuller commits and writes under load, and costs an idle node microseconds.
pub async fn gather(turns: usize) {
    let began = Instant::now();
    for _ in (0..turns).take_while(|_| began.elapsed() < LONGEST_GATHERING) {
        tokio::task::yield_now().await;
    }
}
