//! Readings as they are stored, for any number of subscribers.
//!
//! While a node has subscribers, one task follows the journal for them all. Writers know nothing of it,
//! so they pay nothing for it and cannot be slowed by it.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{Notify, broadcast};
use tokio::time::sleep;
use tracing::error;

use super::feed::{Cursor, Event, Feed, FeedError, Filter, Kind};
use crate::store::{CommitNumber, Incarnation, StoreError};
use crate::weather::{DataType, StationId, Time, UnitSystem};

const POLL_INTERVAL: Duration = Duration::from_millis(25);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const MAX_BATCH_READINGS: usize = 1000;
const BATCHES_PER_READ: usize = 10;
/// All subscribers share these, so the memory does not grow with their number.
const MAX_UNREAD_BATCHES: usize = 256;

#[derive(Clone, Serialize)]
pub struct LiveReading {
    station: StationId,
    time: Time,
    r#type: DataType,
    value: f64,
    #[serde(skip)]
    row: (Incarnation, CommitNumber),
}

impl LiveReading {
    pub fn in_units(self, units: UnitSystem) -> Self {
        Self { value: units.convert(self.r#type, self.value), ..self }
    }
}

/// Readings were passed over, for this reason.
#[derive(Clone, Copy, Serialize)]
pub struct Missed {
    cause: &'static str,
}

type Batch = Result<Arc<[LiveReading]>, Missed>;

pub struct Live {
    feed: Arc<Feed>,
    batches: broadcast::Sender<Batch>,
    /// Where the journal was when the first subscriber came. None while nobody listens.
    start: Mutex<Option<Cursor>>,
    wanted: Notify,
}

pub struct Subscription {
    batches: broadcast::Receiver<Batch>,
    since: Cursor,
    stations: HashSet<StationId>,
    types: Vec<DataType>,
}

impl Live {
    pub(super) fn new(feed: Arc<Feed>) -> Self {
        Self {
            feed,
            batches: broadcast::Sender::new(MAX_UNREAD_BATCHES),
            start: Mutex::new(None),
            wanted: Notify::new(),
        }
    }

    /// To every reading that is stored after this returns. No stations, or no types, is all.
    pub async fn subscribe(
        &self,
        stations: HashSet<StationId>,
        types: Vec<DataType>,
    ) -> Result<Subscription, StoreError> {
        let batches = self.batches.subscribe();
        let since = self.feed.end().await?;
        self.start.lock().get_or_insert_with(|| since.clone());
        self.wanted.notify_one();
        Ok(Subscription { batches, since, stations, types })
    }

    pub(super) async fn run(self: Arc<Self>) {
        loop {
            self.wanted.notified().await;
            let Some(mut cursor) = self.start.lock().clone() else { continue };
            while self.start.lock().take_if(|_| self.batches.receiver_count() == 0).is_none() {
                match self.publish(&mut cursor).await {
                    Ok(true) => tokio::task::yield_now().await,
                    Ok(false) => sleep(POLL_INTERVAL).await,
                    Err(error) => {
                        self.recover(error, &mut cursor).await;
                        sleep(RETRY_PAUSE).await;
                    }
                }
            }
        }
    }

    /// True if more is waiting.
    async fn publish(&self, cursor: &mut Cursor) -> Result<bool, FeedError> {
        let mut readings = Vec::new();
        let take = |Event { station, time, kind, row, .. }: Event<'_>, _: &Cursor| {
            if let Kind::Reading { r#type, value, .. } = kind {
                readings.push(LiveReading { station: station.clone(), time, r#type, value, row });
            }
        };
        let progress = self.feed.read(cursor, &Filter::default(), BATCHES_PER_READ * MAX_BATCH_READINGS, take).await?;
        for batch in readings.chunks(MAX_BATCH_READINGS) {
            let _ = self.batches.send(Ok(batch.into()));
        }
        *cursor = progress.next;
        Ok(progress.more)
    }

    /// Waits out a store that is away, and goes to the end of a journal that cannot be read on.
    async fn recover(&self, error: FeedError, cursor: &mut Cursor) {
        match error {
            FeedError::Store(StoreError::Corrupt(damage)) => error!("Live readings were passed over: {damage}"),
            FeedError::Store(_) => return,
            FeedError::Expired | FeedError::Ahead => {}
        }
        if let Ok(end) = self.feed.end().await {
            *cursor = end;
            let _ = self.batches.send(Err(Missed { cause: "this node lost its place in the journal" }));
        }
    }
}

impl Subscription {
    /// Waits for at least one wanted reading. It may be cancelled without loss.
    pub async fn next(&mut self) -> Result<Vec<LiveReading>, Missed> {
        loop {
            let too_slow = Missed { cause: "readings came faster than this subscriber took them" };
            let batch = self.batches.recv().await.map_err(|_| too_slow)??;
            let wanted: Vec<_> = batch.iter().filter(|reading| self.wants(reading)).cloned().collect();
            if !wanted.is_empty() {
                return Ok(wanted);
            }
        }
    }

    fn wants(&self, LiveReading { station, r#type, row: (writer, commit), .. }: &LiveReading) -> bool {
        (self.stations.is_empty() || self.stations.contains(station))
            && (self.types.is_empty() || self.types.contains(r#type))
            && !self.since.has_passed(*writer, *commit)
    }
}
