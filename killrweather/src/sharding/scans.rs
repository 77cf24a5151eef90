//! Runs long queries away from the shards' locks and from the threads that take writes.
//!
//! Scans have a thread for each core. Only so many run at once, which is the budget for their memory: the rest queue.

use std::sync::LazyLock;
use std::task::Poll;

use futures_util::future::BoxFuture;
use futures_util::poll;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use super::Failure;

/// More than there are cores, so that a short scan shares them with long ones and does not wait for those to end.
const SCANS_PER_CORE: usize = 4;
/// How many of one call's questions to shards run at once.
pub const MAX_SCANS_OF_A_CALL: usize = 16;

/// The threads and the permits, which the nodes of one process share.
struct Pool {
    runtime: Runtime,
    permits: Semaphore,
}

static POOL: LazyLock<std::io::Result<Pool>> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let runtime = Builder::new_multi_thread().worker_threads(cores).thread_name("scan").enable_all().build()?;
    Ok(Pool { runtime, permits: Semaphore::new(cores * SCANS_PER_CORE) })
});

/// Runs a scan to its end, or until the caller stops waiting.
///
/// Most queries need so little work that changing threads would cost more, so a scan starts on the caller's. It moves
/// the first time that it yields, which it must do before any long work and before it waits for a lock or the store.
pub async fn run<T: Send + 'static>(mut scan: BoxFuture<'static, Result<T, Failure>>) -> Result<T, Failure> {
    // A call may hold thousands of small queries, which together must not keep the thread.
    tokio::task::coop::consume_budget().await;
    if let Poll::Ready(outcome) = poll!(&mut scan) {
        return outcome;
    }
    let pool = POOL.as_ref().map_err(|error| Failure::Unavailable(format!("no threads for queries: {error}")))?;
    let _permit = pool.permits.acquire().await;
    let outcome = AbortOnDropHandle::new(pool.runtime.spawn(scan)).await;
    outcome.unwrap_or_else(|error| Err(Failure::Unavailable(format!("the query failed: {error}"))))
}
