//! A store's faulty twin, for tests.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use tokio::sync::oneshot;

use super::*;

/// Commits and reads of data are delayed, lost, or carried out with their answer lost. Leases always work.
pub struct Faulty {
    pub inner: Arc<dyn Store>,
    /// No commit finds room.
    pub full: AtomicBool,
    /// The database cannot read any chunk's body.
    pub chunks_corrupt: AtomicBool,
    pub lost_commit_answers: AtomicU32,
    /// One call in this many goes wrong.
    odds: u32,
    chance: Mutex<SmallRng>,
    held_chunk_read: Mutex<Option<(oneshot::Sender<()>, oneshot::Receiver<()>)>>,
}

impl Faulty {
    pub fn new(inner: Arc<dyn Store>, seed: u64, odds: u32) -> Arc<Self> {
        let chance = Mutex::new(SmallRng::seed_from_u64(seed));
        Arc::new(Self {
            inner,
            full: AtomicBool::new(false),
            chunks_corrupt: AtomicBool::new(false),
            lost_commit_answers: AtomicU32::new(0),
            odds,
            chance,
            held_chunk_read: Mutex::default(),
        })
    }

    /// Makes the next read of chunks wait. Returns word that it has begun, and the means to let it go on.
    pub fn hold_next_chunk_read(&self) -> (oneshot::Receiver<()>, oneshot::Sender<()>) {
        let ((begun, reached), (resume, resumed)) = (oneshot::channel(), oneshot::channel());
        *self.held_chunk_read.lock() = Some((begun, resumed));
        (reached, resume)
    }

    async fn maybe_fail(&self) -> Result<()> {
        let roll = self.chance.lock().random_range(0..self.odds);
        match roll {
            0 => return Err(StoreError::Unavailable("by a test's design".into())),
            1..4 => tokio::time::sleep(Duration::from_millis(3)).await,
            _ => {}
        }
        Ok(())
    }
}

#[async_trait]
impl MembershipStore for Faulty {
    fn identity(&self) -> &Identity {
        self.inner.identity()
    }

    async fn join(&self, address: &str, http: &str) -> Result<Incarnation> {
        self.inner.join(address, http).await
    }

    async fn renew(&self, member: Incarnation, report: &Report) -> Result<()> {
        self.inner.renew(member, report).await
    }

    async fn expire(&self, member: Incarnation, beat: Option<i64>) -> Result<bool> {
        self.inner.expire(member, beat).await
    }

    async fn view(&self) -> Result<View> {
        self.inner.view().await
    }

    async fn forget_members(&self, keep: u32) -> Result<()> {
        self.inner.forget_members(keep).await
    }
}

#[async_trait]
impl LogStore for Faulty {
    async fn commit(&self, fence: Fence, ops: Arc<Vec<Op>>) -> Result<()> {
        self.maybe_fail().await?;
        if self.full.load(Ordering::Relaxed) {
            return Err(StoreError::Full("by a test's design".into()));
        }
        self.inner.commit(fence, ops).await?;
        let answer = self.maybe_fail().await;
        self.lost_commit_answers.fetch_add(answer.is_err().into(), Ordering::Relaxed);
        answer
    }

    async fn replay_plans(&self) -> Result<Vec<ReplayPlan>> {
        self.maybe_fail().await.and(self.inner.replay_plans().await)
    }

    async fn writers(&self) -> Result<Vec<Writer>> {
        self.maybe_fail().await.and(self.inner.writers().await)
    }

    async fn read_log(
        &self,
        writer: Incarnation,
        after: CommitNumber,
        through: CommitNumber,
        max_bytes: usize,
    ) -> Result<Vec<LogRow>> {
        self.maybe_fail().await.and(self.inner.read_log(writer, after, through, max_bytes).await)
    }

    async fn trim_log(&self, retention: Duration) -> Result<u64> {
        self.inner.trim_log(retention).await
    }
}

#[async_trait]
impl SnapshotStore for Faulty {
    async fn snapshots(&self, entities: Vec<EntityKey>) -> Result<Vec<(EntityKey, Vec<u8>)>> {
        self.maybe_fail().await.and(self.inner.snapshots(entities).await)
    }

    async fn list_entities(&self, after: &str, search: &str, limit: usize) -> Result<Vec<EntityKey>> {
        self.inner.list_entities(after, search, limit).await
    }

    async fn chunk_index(&self, entity: &str, series: u32) -> Result<Vec<Vec<u8>>> {
        self.maybe_fail().await.and(self.inner.chunk_index(entity, series).await)
    }

    async fn chunk_bodies(&self, spans: Vec<ChunkSpan>) -> Result<Vec<Vec<Vec<u8>>>> {
        let held = self.held_chunk_read.lock().take();
        if let Some((begun, resumed)) = held {
            let _ = (begun.send(()), resumed.await);
        }
        if self.chunks_corrupt.load(Ordering::Relaxed) {
            return Err(StoreError::damaged("by a test's design"));
        }
        self.maybe_fail().await.and(self.inner.chunk_bodies(spans).await)
    }

    async fn reclaim_space(&self, worthwhile: f64) -> Result<()> {
        self.inner.reclaim_space(worthwhile).await
    }
}

#[async_trait]
impl SettingStore for Faulty {
    async fn setting(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.inner.setting(key).await
    }

    async fn swap_setting(&self, key: &str, expected: Option<Vec<u8>>, value: Vec<u8>) -> Result<bool> {
        self.inner.swap_setting(key, expected, value).await
    }
}
