//! Keeps a warning that recurs from flooding the log.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::lock;

pub struct Throttle {
    period: Duration,
    last: Mutex<Option<Instant>>,
}

impl Throttle {
    pub fn new(period: Duration) -> Self {
        Self { period, last: Mutex::new(None) }
    }

    /// True the first time, and then once a period.
    pub fn admits(&self) -> bool {
        let mut last = lock(&self.last);
        let is_due = last.is_none_or(|then| then.elapsed() >= self.period);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}
