//! Reports a fault that lasts: when it begins, now and then while it goes on, and when it ends.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::IntCounter;
use tracing::{info, warn};

const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

pub struct Trouble {
    subject: String,
    failures: IntCounter,
    /// The latest cause, and when one was last logged.
    present: Mutex<Option<(String, Instant)>>,
}

impl Trouble {
    pub fn new(subject: String, failures: IntCounter) -> Self {
        Self { subject, failures, present: Mutex::new(None) }
    }

    pub fn report(&self, error: &anyhow::Error) {
        self.failures.inc();
        let (cause, mut present) = (format!("{error:#}"), self.present.lock());
        let logged = present.as_ref().map(|(_, at)| *at).filter(|at| at.elapsed() < REMINDER_INTERVAL);
        if logged.is_none() {
            warn!("{} is held up, and will be tried again: {cause}", self.subject);
        }
        *present = Some((cause, logged.unwrap_or_else(Instant::now)));
    }

    pub fn clear(&self) {
        if self.present.lock().take().is_some() {
            info!("{} works again", self.subject);
        }
    }

    pub fn cause(&self) -> Option<String> {
        self.present.lock().as_ref().map(|(cause, _)| cause.clone())
    }
}
