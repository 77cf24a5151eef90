//! A store's faulty twin, for tests.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

/// Commits and reads of data are delayed, lost, or carried out with their answer lost. Leases always work.
pub struct Faulty {
    pub inner: Arc<dyn Store>,
    /// No commit finds room.
    pub full: AtomicBool,
    /// The database cannot read any chunk's points.
    pub chunks_corrupt: AtomicBool,
    pub lost_commit_answers: AtomicU32,
    /// One call in this many goes wrong.
    odds: u32,
    chance: Mutex<SmallRng>,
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
        })
    }

    async fn mishap(&self) -> Result<()> {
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
impl Store for Faulty {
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

    async fn commit(&self, fence: Fence, ops: Arc<Vec<Op>>) -> Result<()> {
        self.mishap().await?;
        if self.full.load(Ordering::Relaxed) {
            return Err(StoreError::Full("by a test's design".into()));
        }
        self.inner.commit(fence, ops).await?;
        let answer = self.mishap().await;
        self.lost_commit_answers.fetch_add(answer.is_err().into(), Ordering::Relaxed);
        answer
    }

    async fn tails(&self) -> Result<Vec<ShardTail>> {
        self.mishap().await.and(self.inner.tails().await)
    }

    async fn writers(&self) -> Result<Vec<Writer>> {
        self.mishap().await.and(self.inner.writers().await)
    }

    async fn read_log(
        &self,
        writer: Incarnation,
        after: CommitNumber,
        through: CommitNumber,
        max_bytes: usize,
    ) -> Result<Vec<LogRow>> {
        self.mishap().await.and(self.inner.read_log(writer, after, through, max_bytes).await)
    }

    async fn trim_log(&self, retention: Duration) -> Result<u64> {
        self.inner.trim_log(retention).await
    }

    async fn station_records(&self, stations: Vec<StationId>) -> Result<Vec<(StationId, Vec<u8>)>> {
        self.mishap().await.and(self.inner.station_records(stations).await)
    }

    async fn list_stations(&self, after: &str, search: &str, limit: usize) -> Result<Vec<StationId>> {
        self.inner.list_stations(after, search, limit).await
    }

    async fn chunk_index(&self, station: &StationId, data_type: DataType) -> Result<Vec<Vec<u8>>> {
        self.mishap().await.and(self.inner.chunk_index(station, data_type).await)
    }

    async fn chunk_points(&self, spans: Vec<ChunkSpan>) -> Result<Vec<Vec<Vec<u8>>>> {
        if self.chunks_corrupt.load(Ordering::Relaxed) {
            return Err(StoreError::damaged("by a test's design"));
        }
        self.mishap().await.and(self.inner.chunk_points(spans).await)
    }

    async fn setting(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.inner.setting(key).await
    }

    async fn tidy(&self) -> Result<()> {
        self.inner.tidy().await
    }
}
