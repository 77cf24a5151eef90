//! While a node is busy, the writer thread and those who wait for it poll instead of sleeping.
//!
//! Each commit hands work from thread to thread several times. A core that has gone to sleep in between is slow to wake,
//! above all in a virtual machine, whose host may have given it away.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Long enough for a commit on a fast disk and the wait for the next.
const WINDOW: Duration = Duration::from_millis(3);
/// A yield that lasts this long has lost the core to other work. That work keeps it awake, and more yields would
/// give away our share of it.
const CROWDED_YIELD: Duration = Duration::from_millis(2);
const CROWDED_PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Polling(Mutex<State>);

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
    pub fn begin(&self) {
        self.0.lock().begin(Instant::now());
    }

    /// Lets other threads run. False once it is time to sleep.
    pub fn turn(&self) -> bool {
        let began = Instant::now();
        let is_on = self.0.lock().is_on(began);
        if is_on {
            std::thread::yield_now();
            self.0.lock().yielded(began, Instant::now());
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
