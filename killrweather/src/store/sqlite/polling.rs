//! While a node is busy, the writer thread and those who wait for it poll instead of sleeping.
//!
//! Each commit hands work from thread to thread several times. A core that has gone to sleep in between is slow to wake,
//! above all in a virtual machine, whose host may have given it away.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::store::Op;

/// The store is busy while log rows arrive faster than a byte in this time: about 4,000 single writes a second.
const BUSY_TIME_A_BYTE: Duration = Duration::from_micros(8);
/// The log row of a few single writes. A smaller one says nothing of their rate.
const MIN_BUSY_BYTES: usize = 120;
/// Larger commits come from bulk loads and checkpoints, which have work for every core.
const MAX_BUSY_BYTES: usize = 32 << 10;
/// Long enough for a commit on a fast disk and the wait for the next.
const WINDOW: Duration = Duration::from_millis(3);
/// A yield that lasts this long has lost the core to other work. That work keeps it awake, and more yields would
/// give away our share of it.
const CROWDED_YIELD: Duration = Duration::from_millis(2);
const CROWDED_PAUSE: Duration = Duration::from_millis(20);

/// With one core, polling would only take time from the thread that is waited for.
static IS_ALLOWED: LazyLock<AtomicBool> =
    LazyLock::new(|| std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1).into());

/// Makes this process sleep between commits however busy it is.
pub fn forbid_polling() {
    IS_ALLOWED.store(false, Ordering::Relaxed);
}

/// Whether a commit is one of a stream of small ones, whose rate depends on how soon threads wake.
fn is_busy(bytes: usize, since_last: Duration) -> bool {
    (MIN_BUSY_BYTES..=MAX_BUSY_BYTES).contains(&bytes) && since_last < BUSY_TIME_A_BYTE * bytes as u32
}

/// Decides when to poll, from the commits that it is shown.
#[derive(Default)]
pub struct Polling {
    state: Mutex<State>,
    last_commit: Mutex<Option<Instant>>,
}

#[derive(Default)]
enum State {
    #[default]
    Off,
    OnUntil(Instant),
    PausedUntil(Instant),
}

impl State {
    fn begin(&mut self, now: Instant) {
        if !matches!(*self, Self::PausedUntil(end) if now < end) {
            *self = Self::OnUntil(now + WINDOW);
        }
    }

    fn is_on(&self, now: Instant) -> bool {
        matches!(*self, Self::OnUntil(end) if now < end)
    }

    fn yielded(&mut self, from: Instant, to: Instant) {
        if to - from >= CROWDED_YIELD {
            *self = Self::PausedUntil(to + CROWDED_PAUSE);
        }
    }
}

impl Polling {
    /// Turns polling on for a moment if this commit shows that the store is busy.
    pub fn note_commit(&self, ops: &[Op]) {
        let now = Instant::now();
        let bytes = ops.iter().map(Op::payload_bytes).sum();
        let previous = self.last_commit.lock().replace(now);
        if previous.is_some_and(|previous| is_busy(bytes, now - previous)) && IS_ALLOWED.load(Ordering::Relaxed) {
            self.state.lock().begin(now);
        }
    }

    /// Lets other threads run. False once it is time to sleep.
    pub fn turn(&self) -> bool {
        let began = Instant::now();
        let is_on = self.state.lock().is_on(began);
        if is_on {
            std::thread::yield_now();
            self.state.lock().yielded(began, Instant::now());
        }
        is_on
    }

    /// Keeps this worker awake for `work`, while polling is on. Any task that is ready goes first.
    pub async fn wait_for<T>(&self, work: impl Future<Output = T>) -> T {
        let poll = async {
            tokio::task::yield_now().await;
            while self.turn() {
                tokio::task::yield_now().await;
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            outcome = work => outcome,
            never = poll => never,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_many_small_writes_make_a_store_busy() {
        let is_busy = |bytes, millis| is_busy(bytes, Duration::from_millis(millis));
        assert!(is_busy(1000, 1));
        assert!(!is_busy(1000, 10), "3,200 a second, as on a slow disk");
        assert!(!is_busy(50, 0), "one client on a fast disk");
        assert!(!is_busy(250_000, 10), "a bulk load");
    }

    #[test]
    fn polling_ends_by_itself() {
        let (mut state, start) = (State::default(), Instant::now());
        assert!(!state.is_on(start));
        state.begin(start);
        state.yielded(start, start + CROWDED_YIELD / 2);
        assert!(state.is_on(start + WINDOW / 2));
        assert!(!state.is_on(start + WINDOW));
    }

    #[test]
    fn polling_pauses_on_a_crowded_machine() {
        let (mut state, start) = (State::default(), Instant::now());
        state.begin(start);
        let back = start + CROWDED_YIELD;
        state.yielded(start, back);
        state.begin(back);
        assert!(!state.is_on(back));
        state.begin(back + CROWDED_PAUSE);
        assert!(state.is_on(back + CROWDED_PAUSE));
    }
}
