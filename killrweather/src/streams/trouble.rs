//! Reports a fault that lasts: when it begins or its cause changes, now and then while it goes on, and when it ends.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::IntCounter;
use tracing::{info, warn};

const REMINDER_INTERVAL: Duration = Duration::from_secs(60);
/// In one such interval. Causes that hold a number may all differ, and must not flood the log.
const MAX_CAUSES_LOGGED: usize = 4;

pub struct Trouble {
    subject: String,
    failures: IntCounter,
    present: Mutex<Option<Fault>>,
}

struct Fault {
    latest_cause: String,
    /// The causes that have been logged since `logged_since`.
    logged: Vec<String>,
    logged_since: Instant,
}

impl Trouble {
    pub fn new(subject: String, failures: IntCounter) -> Self {
        Self { subject, failures, present: Mutex::new(None) }
    }

    pub fn report(&self, error: &anyhow::Error) {
        self.failures.inc();
        let (cause, mut present) = (format!("{error:#}"), self.present.lock());
        let recent = present.take().filter(|fault| fault.logged_since.elapsed() < REMINDER_INTERVAL);
        let (mut logged, logged_since) = recent.map_or((Vec::new(), Instant::now()), |it| (it.logged, it.logged_since));
        if logged.len() < MAX_CAUSES_LOGGED && !logged.contains(&cause) {
            warn!("{} is held up, and will be tried again: {cause}", self.subject);
            logged.push(cause.clone());
        }
        *present = Some(Fault { latest_cause: cause, logged, logged_since });
    }

    pub fn clear(&self) {
        if self.present.lock().take().is_some() {
            info!("{} works again", self.subject);
        }
    }

    pub fn cause(&self) -> Option<String> {
        self.present.lock().as_ref().map(|fault| fault.latest_cause.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_new_cause_is_logged_once_up_to_a_limit() {
        let trouble = Trouble::new("Kafka".into(), IntCounter::new("failures", "Failures.").unwrap());
        for cause in ["refused", "refused", "no topic", "refused", "1", "2", "3"] {
            trouble.report(&anyhow::anyhow!(cause));
        }
        assert_eq!(trouble.present.lock().as_ref().unwrap().logged, ["refused", "no topic", "1", "2"]);
        assert_eq!(trouble.cause().as_deref(), Some("3"));
    }
}
