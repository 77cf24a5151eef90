//! Inflates and parses bodies off the async threads.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

use super::body::Held;
use super::error::{ApiError, Result};

/// Parsing more than this would hold up the other requests on its thread.
const MAX_INLINE_BYTES: usize = 64 << 10;

/// One thread for each core, and none of the shared blocking ones: the allocator keeps a body's worth of memory for each
/// thread that has parsed one. The bodies' budget and the limit on connections bound the queue.
static THREADS: LazyLock<Runtime> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let built = Builder::new_current_thread().max_blocking_threads(cores).thread_name("parser").build();
    built.expect("a runtime with no drivers opens nothing")
});

pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    THREADS.spawn_blocking(work).await.map_err(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => ApiError::unavailable("this node is stopping: send the request to another"),
    })
}

/// Gives the body back, since it stands for the request's memory.
pub async fn parse<T: Send + 'static>(
    body: Held,
    parser: impl FnOnce(&[u8]) -> T + Send + 'static,
) -> Result<(T, Held)> {
    let is_small = body.as_ref().len() <= MAX_INLINE_BYTES;
    let work = move || (parser(body.as_ref()), body);
    if is_small { Ok(work()) } else { run(work).await }
}
