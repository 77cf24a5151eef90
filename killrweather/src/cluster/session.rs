//! One incarnation's membership: the I/O around its [`Lease`] and its [`Commits`].
//!
//! A host needs two things from it. Writes go through [`Session::commit`], which the store refuses once the
//! member is revoked. Reads never reach the store, so they end with [`Session::confirm_read`].

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, error, warn};

use super::protocol::STORE_TIMEOUT;
use super::protocol::failure_detector::FAILURE_TIMEOUT;
use super::protocol::fencing::{self, Commits, RESEND_PAUSE, Verdict};
use super::protocol::lease::{HUNG_AFTER, LEASE, Lease, RENEW_INTERVAL};
use super::protocol::stopwatch::Uptime;
use crate::clock::epoch_millis;
use crate::store::{self, CommitNumber, Incarnation, Op, Report, Store, StoreError};

/// A smaller difference between our wall clock and the store's may be only the delay of its reply, and is ignored.
const NOTABLE_SKEW_MILLIS: i64 = 5000;

/// A node's membership, from joining until it leaves or is revoked. An ended session never resumes: the node
/// drops what it had in memory, and joins with a new one.
pub struct Session {
    /// The store that all members share.
    store: Arc<dyn Store>,
    /// The number that the store gave this member.
    incarnation: Incarnation,
    /// The zero of [`Session::uptime`].
    started: Instant,
    /// The lease, and the wall time at which its last renewal was sent.
    lease: Mutex<(Lease, SystemTime)>,
    /// Signalled after each attempt at a renewal.
    renewal_attempted: Notify,
    /// What the next renewal tells the other members.
    report: Mutex<Report>,
    /// Brings the next renewal forward, because the report has news for the coordinator.
    report_changed: Notify,
    /// Held for the whole of a commit, so that commits go one at a time.
    committing: tokio::sync::Mutex<()>,
    /// The commit numbers.
    commits: Mutex<Commits>,
    /// The store's wall clock minus ours, in milliseconds.
    skew: AtomicI64,
    /// Cancelled when the session ends.
    ended: CancellationToken,
}

impl Session {
    /// Adds a member to the store, and keeps its lease renewed until the session ends.
    pub async fn join(store: Arc<dyn Store>, address: &str, http: &str) -> store::Result<Arc<Self>> {
        let incarnation = store.join(address, http).await?;
        let session = Arc::new(Self {
            store,
            incarnation,
            started: Instant::now(),
            lease: Mutex::new((Lease::new(LEASE), SystemTime::UNIX_EPOCH)),
            renewal_attempted: Notify::new(),
            report: Mutex::default(),
            report_changed: Notify::new(),
            committing: tokio::sync::Mutex::new(()),
            commits: Mutex::new(Commits::new(incarnation)),
            skew: AtomicI64::new(0),
            ended: CancellationToken::new(),
        });
        // If the caller stops waiting, nobody would end the session.
        let abandoned = session.ended.clone().drop_guard();
        let first_renewal = session.renewal_attempted.notified();
        let started = session.clone().start_renewing();
        started.map_err(|error| StoreError::Unavailable(format!("no thread for the lease: {error}")))?;
        // Only members with a lease get shards. Nodes that start together should all be counted from the first.
        session.ended.run_until_cancelled(first_renewal).await;
        abandoned.disarm();
        Ok(session)
    }

    /// Renewal has a thread of its own, so that it never queues behind requests.
    fn start_renewing(self: Arc<Self>) -> std::io::Result<()> {
        let span = tracing::Span::current();
        let renew = move || {
            let _end_session = self.ended.clone().drop_guard();
            if let Ok(runtime) = tokio::runtime::Builder::new_current_thread().enable_all().build() {
                runtime.block_on(self.ended.run_until_cancelled(self.keep_renewing()).instrument(span));
            }
        };
        std::thread::Builder::new().name("lease".into()).spawn(renew).map(drop)
    }

    /// Returns when the store says that the lease has been revoked.
    async fn keep_renewing(&self) {
        // Only the first of a run of failures is logged.
        let mut was_renewed = true;
        loop {
            let (sent_at, wall_time, report) = (self.uptime(), SystemTime::now(), self.report.lock().clone());
            let report = self.lease.lock().0.next_renewal(sent_at, &report);
            let outcome = match report {
                Some(report) => Some(self.store.renew(self.incarnation, &report).await),
                None => None,
            };
            match &outcome {
                Some(Ok(())) => {
                    let mut lease = self.lease.lock();
                    lease.0.renewed(sent_at);
                    lease.1 = wall_time;
                }
                Some(Err(StoreError::Fenced)) => return,
                _ if !was_renewed => {}
                Some(Err(error)) => warn!("Cannot renew the lease: {error}"),
                None => error!(
                    "This node's workers have hung for {} s, so it lets others take its shards. If it does not \
                     recover, restart it",
                    HUNG_AFTER.as_secs()
                ),
            }
            was_renewed = matches!(outcome, Some(Ok(())));
            self.renewal_attempted.notify_waiters();
            let pause = (sent_at + RENEW_INTERVAL).saturating_sub(self.uptime());
            let _ = timeout(pause, self.report_changed.notified()).await;
        }
    }

    /// The store that this is a member of.
    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    /// The number that the store gave this member.
    pub fn incarnation(&self) -> Incarnation {
        self.incarnation
    }

    /// The monotonic clock that the protocol runs on.
    pub(super) fn uptime(&self) -> Uptime {
        self.started.elapsed()
    }

    /// Epoch milliseconds by the store's clock, so that all nodes agree on the time to within a few seconds.
    pub fn now(&self) -> i64 {
        epoch_millis() + self.skew.load(Ordering::Relaxed)
    }

    /// Corrects [`Session::now`] by a reading of the store's clock.
    pub(super) fn set_clock(&self, store_millis: i64) {
        let skew = store_millis - epoch_millis();
        self.skew.store(if skew.abs() > NOTABLE_SKEW_MILLIS { skew } else { 0 }, Ordering::Relaxed);
    }

    /// Sets what the next renewal tells the other members.
    pub(super) fn set_report(&self, report: Report) {
        let mut current = self.report.lock();
        if (current.leaving, &current.cut_off_from) != (report.leaving, &report.cut_off_from) {
            self.report_changed.notify_one();
        }
        *current = report;
    }

    /// See [`Lease::note_progress`].
    pub(super) fn note_progress(&self) {
        self.lease.lock().0.note_progress();
    }

    /// Whether what was just read from memory may be given out, because nobody else can have owned the shard then.
    ///
    /// Call it after the read: the process could be paused between an earlier check and the read. It usually
    /// returns at once. If renewals are slow it waits for the next one, so hold no lock.
    pub async fn confirm_read(&self) -> bool {
        let (uptime, wall_time) = (self.uptime(), SystemTime::now());
        let is_covered = || {
            let (lease, renewed_at) = *self.lease.lock();
            // The wall clock is checked too, since the monotonic one stands still while a machine is suspended.
            lease.covers(uptime) && wall_time < renewed_at + LEASE && !self.ended.is_cancelled()
        };
        let wait_for_renewal = || async {
            while self.is_renewing() && self.uptime() < uptime + FAILURE_TIMEOUT {
                let attempted = self.renewal_attempted.notified();
                if is_covered() {
                    return true;
                }
                let _ = timeout(RENEW_INTERVAL, attempted).await;
            }
            false
        };
        // Boxed, so that this rare wait does not enlarge every request's future.
        is_covered() || Box::pin(wait_for_renewal()).await
    }

    /// Whether renewals are getting through. One slow renewal does not change this, so readiness does not flap.
    pub(super) fn is_renewing(&self) -> bool {
        self.lease.lock().0.is_being_renewed(self.uptime()) && !self.ended.is_cancelled()
    }

    /// The number of this member's last successful commit.
    pub fn last_commit(&self) -> CommitNumber {
        self.commits.lock().last()
    }

    /// Gives all later commits a higher number than `commit`. A shard's new owner calls this, so that commit
    /// numbers put the shard's log in order whoever wrote it.
    pub fn order_commits_after(&self, commit: CommitNumber) {
        self.commits.lock().order_after(commit);
    }

    /// Commits `ops` atomically, sending them again until the outcome is known.
    ///
    /// [`StoreError::Full`] means that nothing was committed. Any other error ends the session.
    pub async fn commit(&self, ops: Vec<Op>) -> store::Result<()> {
        let _turn = self.committing.lock().await;
        // If the caller stops waiting, the commit may still be applied, and memory could differ from the store.
        let outcome_unknown = self.ended.clone().drop_guard();
        let outcome = match self.ended.run_until_cancelled(timeout(STORE_TIMEOUT, self.send_until_known(ops))).await {
            Some(outcome) => outcome.unwrap_or_else(|_| Err(fencing::timed_out())),
            None => Err(StoreError::Fenced),
        };
        match &outcome {
            Ok(()) | Err(StoreError::Full(_)) => drop(outcome_unknown.disarm()),
            Err(StoreError::Fenced) => {}
            Err(error) => warn!("Giving up this node's shards: {error}"),
        }
        outcome
    }

    async fn send_until_known(&self, ops: Vec<Op>) -> store::Result<()> {
        let (ops, fence) = (Arc::new(ops), self.commits.lock().begin(self.uptime(), self.now()));
        let mut warned = false;
        loop {
            let reply = self.store.commit(fence, ops.clone()).await;
            match self.commits.lock().on_reply(self.uptime(), reply) {
                Verdict::Committed => return Ok(()),
                Verdict::Rejected(error) | Verdict::EndSession(error) => return Err(error),
                Verdict::Unknown(_) if warned => {}
                Verdict::Unknown(error) => warn!("A commit will be sent again: {error}"),
            }
            warned = true;
            sleep(RESEND_PAUSE).await;
        }
    }

    /// From now on nothing is committed, no read is confirmed, and the lease is not renewed.
    pub(super) fn end(&self) {
        self.ended.cancel();
    }

    /// Cancelled when the session ends. Cancelling it ends the session.
    pub fn ended(&self) -> &CancellationToken {
        &self.ended
    }
}
