//! One incarnation's place in the cluster: its fence, and its lease.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, warn};

use super::fencing::{Doubt, Numbering};
use super::lease::{LEASE, RENEW_INTERVAL, ReadLease, Uptime};
use crate::store::{self, CommitNumber, Fence, Incarnation, Op, Report, Store, StoreError};
use crate::weather::Time;

/// How long the store may stay out of reach before the seat is given up.
pub const STORE_PATIENCE: Duration = Duration::from_secs(15);
const COMMIT_RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A smaller difference between our clock and the store's is only the delay of the answer.
const NOTABLE_SKEW_MILLIS: i64 = 5000;

pub struct Seat {
    store: Arc<dyn Store>,
    incarnation: Incarnation,
    started: Instant,
    /// With the wall time of the renewal: the monotonic clock stands still while a machine sleeps.
    lease: Mutex<(ReadLease, SystemTime)>,
    report: Mutex<Report>,
    report_changed: Notify,
    /// Commits go one at a time, each from the number of the last.
    committing: tokio::sync::Mutex<()>,
    numbering: Mutex<Numbering>,
    /// The store's clock less ours, in milliseconds.
    skew: AtomicI64,
    ended: CancellationToken,
}

impl Seat {
    /// Joins, and keeps the lease renewed until the seat ends.
    pub async fn take(store: Arc<dyn Store>, address: &str, http: &str) -> store::Result<Arc<Self>> {
        let seat = Arc::new(Self {
            incarnation: store.join(address, http).await?,
            store,
            started: Instant::now(),
            lease: Mutex::new((ReadLease::default(), SystemTime::UNIX_EPOCH)),
            report: Mutex::default(),
            report_changed: Notify::new(),
            committing: tokio::sync::Mutex::new(()),
            numbering: Mutex::default(),
            skew: AtomicI64::new(0),
            ended: CancellationToken::new(),
        });
        seat.clone()
            .start_renewing()
            .map_err(|error| StoreError::Unavailable(format!("no thread for the lease: {error}")))?;
        Ok(seat)
    }

    /// Renewal has a thread of its own, so that it never queues behind ingest.
    fn start_renewing(self: Arc<Self>) -> std::io::Result<()> {
        let span = tracing::Span::current();
        let renew = move || match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => drop(runtime.block_on(self.ended.run_until_cancelled(self.renew()).instrument(span))),
            Err(_) => self.end(),
        };
        std::thread::Builder::new().name("lease".into()).spawn(renew).map(drop)
    }

    async fn renew(&self) {
        let mut failing = false;
        loop {
            let (sent_at, wall_time, report) = (self.uptime(), SystemTime::now(), self.report.lock().clone());
            let renewal = self.store.renew(self.incarnation, &report).await;
            match &renewal {
                Ok(()) => {
                    let mut lease = self.lease.lock();
                    lease.0.renewed(sent_at);
                    lease.1 = wall_time;
                }
                Err(StoreError::Fenced) => return self.end(),
                Err(error) if !failing => warn!("Cannot renew the lease: {error}"),
                Err(_) => {}
            }
            failing = renewal.is_err();
            let _ = timeout(RENEW_INTERVAL, self.report_changed.notified()).await;
        }
    }

    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    pub fn incarnation(&self) -> Incarnation {
        self.incarnation
    }

    pub(super) fn uptime(&self) -> Uptime {
        self.started.elapsed()
    }

    /// The time by the store's clock, so that all nodes agree on which readings lie in the future.
    pub fn now(&self) -> Time {
        Time::clamped(Time::now().millis() + self.skew.load(Ordering::Relaxed))
    }

    pub(super) fn set_clock(&self, store_millis: i64) {
        let skew = store_millis - Time::now().millis();
        self.skew.store(if skew.abs() > NOTABLE_SKEW_MILLIS { skew } else { 0 }, Ordering::Relaxed);
    }

    pub(super) fn report(&self, report: Report) {
        let mut current = self.report.lock();
        if (current.leaving, &current.cut_off_from) != (report.leaving, &report.cut_off_from) {
            self.report_changed.notify_one();
        }
        *current = report;
    }

    /// Whether nobody else can have taken this seat's shards yet. Ask after reading, not before.
    pub fn may_read(&self) -> bool {
        let (lease, wall_time) = *self.lease.lock();
        lease.holds(self.uptime()) && SystemTime::now() < wall_time + LEASE && !self.ended.is_cancelled()
    }

    pub fn last_commit(&self) -> CommitNumber {
        self.numbering.lock().last_commit
    }

    /// Numbers all later commits above `commit`.
    pub fn follow(&self, commit: CommitNumber) {
        self.numbering.lock().follow(commit);
    }

    /// Commits, and sends the same commit again until its outcome is known. The only error that leaves
    /// the seat usable is [`StoreError::Full`], and then nothing was committed.
    pub async fn commit(&self, ops: Vec<Op>) -> store::Result<()> {
        let _turn = self.committing.lock().await;
        // A commit that is abandoned midway may still land, so the seat cannot go on after one.
        let unsettled = self.ended.clone().drop_guard();
        let fence = self.numbering.lock().next_fence(self.incarnation, self.now().millis());
        let outcome = match self.ended.run_until_cancelled(timeout(STORE_PATIENCE, self.settle(fence, ops))).await {
            Some(Ok(outcome)) => outcome,
            Some(Err(_)) => Err(StoreError::Unavailable(format!("no commit for {} s", STORE_PATIENCE.as_secs()))),
            None => Err(StoreError::Fenced),
        };
        match &outcome {
            Ok(()) => self.numbering.lock().last_commit = fence.next,
            Err(StoreError::Full(_)) => {}
            Err(StoreError::Fenced) => return outcome,
            Err(error) => {
                warn!("Giving up this node's shards: {error}");
                return outcome;
            }
        }
        unsettled.disarm();
        outcome
    }

    async fn settle(&self, fence: Fence, ops: Vec<Op>) -> store::Result<()> {
        let (ops, mut doubt) = (Arc::new(ops), Doubt::default());
        loop {
            let (is_first, answer) = (!doubt.raised, self.store.commit(fence, ops.clone()).await);
            if doubt.is_settled_by(&answer) {
                return answer;
            }
            if is_first && let Err(error) = answer {
                warn!("A commit will be sent again: {error}");
            }
            sleep(COMMIT_RETRY_PAUSE).await;
        }
    }

    pub(super) fn end(&self) {
        self.ended.cancel();
    }

    pub fn ended(&self) -> &CancellationToken {
        &self.ended
    }
}
