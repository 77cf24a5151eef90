//! The journal, read as events.
//!
//! From a cursor, on any node, it gives every later event once, in order within each shard, or else says
//! that it cannot. It reads only the store, so owners and their failures do not matter to it. Events of
//! different shards are only roughly in order of time.

mod cursor;
mod event;
mod rows;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use tokio::sync::Semaphore;

pub use self::cursor::Cursor;
use self::cursor::{Place, Seal};
pub use self::event::{Event, Kind};
use self::rows::{IndexedRow, KEPT_FOR, KeptRows};
use crate::sharding::Event as _;
use crate::station::{Entry, LogReader, Row};
use crate::store::{CommitNumber, Store, StoreError, Writer};
use crate::weather::{Invalid, StationId, Time};

/// Each holds a log row in memory, and a connection to the store.
const MAX_READS_AT_ONCE: usize = 3;
/// A page ends when it has looked at this many events, however few of them were wanted.
const MAX_SCANNED_EVENTS: usize = 500_000;
/// What fetching a row costs, in events.
const ROW_COST: usize = 25;
/// The oldest events are trimmed every second, so a reader who began with the very oldest could be overtaken at once.
const HEAD_START: Duration = Duration::from_secs(60);
const SHORTEST_RETENTION_WITH_HEAD_START: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum FeedError {
    #[error(
        "events after this cursor are older than --feed-retention, and are gone: take a cursor with after=now, \
         read the stations again, and go on from that cursor"
    )]
    Expired,
    #[error(
        "this cursor is ahead of the store, which must have been restored from an older backup: take a cursor with \
         after=now, read the stations again, and go on from that cursor"
    )]
    Ahead,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// An empty part lets everything through.
#[derive(Default)]
pub struct Filter {
    pub stations: HashSet<StationId>,
    pub shards: Vec<RangeInclusive<u16>>,
}

impl Filter {
    fn wants(&self, entry: &Entry) -> bool {
        (self.stations.is_empty() || self.stations.contains(&entry.entity))
            && (self.shards.is_empty() || self.shards.iter().any(|range| range.contains(&entry.shard.0)))
    }
}

/// Where a read ended.
pub struct Progress {
    pub next: Cursor,
    /// It stopped before the end of the journal.
    pub more: bool,
}

pub struct Feed {
    store: Arc<dyn Store>,
    retention: Duration,
    seal: Seal,
    era: u32,
    kept: KeptRows,
    turns: Semaphore,
}

impl Feed {
    pub(super) fn new(store: Arc<dyn Store>, retention: Duration) -> Self {
        Self {
            seal: Seal::new(store.identity()),
            era: crc32fast::hash(store.identity().cluster_id.as_bytes()),
            kept: KeptRows::default(),
            turns: Semaphore::new(MAX_READS_AT_ONCE),
            retention,
            store,
        }
    }

    pub(super) async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(KEPT_FOR).await;
            self.kept.drop_unused();
        }
    }

    /// After everything that has been acknowledged.
    pub async fn end(&self) -> Result<Cursor, StoreError> {
        Ok(Cursor::at(&self.store.writers().await?, CommitNumber(i64::MAX), self.era))
    }

    /// The oldest point from which nothing is missing.
    pub async fn start(&self, now: Time) -> Result<Cursor, StoreError> {
        let writers = self.store.writers().await?;
        let mut start = writers.iter().map(|writer| writer.trimmed).max().unwrap_or_default();
        if self.retention >= SHORTEST_RETENTION_WITH_HEAD_START {
            // Commit numbers are never below the clock's microseconds.
            let age = i64::try_from((self.retention - HEAD_START).as_micros()).unwrap_or(i64::MAX);
            start = start.max(CommitNumber((now.millis() * 1000).saturating_sub(age)));
        }
        Ok(Cursor::at(&writers, start, self.era))
    }

    pub fn cursor_text(&self, cursor: &Cursor) -> String {
        self.seal.write(cursor)
    }

    pub fn parse_cursor(&self, text: &str) -> Result<Cursor, Invalid> {
        let remedy = "give `now`, or a page's `next` or an event's id from this store, unchanged";
        self.seal.read(text).ok_or_else(|| Invalid::text("bad cursor", text, remedy))
    }

    /// Gives `take` up to `limit` events, each with the cursor after it. After an error, throw them away.
    pub async fn read(
        &self,
        from: &Cursor,
        filter: &Filter,
        limit: usize,
        take: impl FnMut(Event<'_>, &Cursor),
    ) -> Result<Progress, FeedError> {
        let _turn = self.turns.acquire().await;
        let writers = self.store.writers().await?;
        from.check(&writers)?;
        let mut cursor = from.clone();
        if std::mem::replace(&mut cursor.era, self.era) != self.era {
            self.check_restored(from, &writers).await?;
        }
        let mut scan =
            Scan { writers: &writers, cursor, filter, room: limit, scanned: 0, reached: CommitNumber(0), take };
        let more = self.scan(&mut scan).await?;
        self.conclude(from, &writers, Progress { next: scan.cursor, more }, scan.reached).await
    }

    /// Gives `take` whole rows of the log, hidden entries included, until it returns false.
    pub async fn read_rows(&self, from: &Cursor, mut take: impl FnMut(Row) -> bool) -> Result<Progress, FeedError> {
        let _turn = self.turns.acquire().await;
        let writers = self.store.writers().await?;
        from.check(&writers)?;
        if from.era != self.era {
            return Err(FeedError::Ahead);
        }
        let mut log = LogReader::new(self.store.as_ref(), from.unread(&writers, CommitNumber(i64::MAX)));
        let (mut progress, mut reached) = (Progress { next: from.clone(), more: false }, CommitNumber(0));
        while !progress.more
            && let Some(row) = log.next().await?
        {
            progress.next.meet(&writers, row.writer);
            progress.next.set(row.writer, Place { after: row.commit, skip: 0 });
            (reached, progress.more) = (row.commit, !take(row));
            tokio::task::coop::consume_budget().await;
        }
        self.conclude(from, &writers, progress, reached).await
    }

    /// Ends a read that began at `from`, and has seen all rows below `reached`.
    async fn conclude(
        &self,
        from: &Cursor,
        writers: &[Writer],
        Progress { next: mut cursor, more }: Progress,
        reached: CommitNumber,
    ) -> Result<Progress, FeedError> {
        if !from.unread(writers, CommitNumber(i64::MAX)).is_empty() {
            // Rows may have been trimmed from under the read.
            from.check(&self.store.writers().await?)?;
        }
        if !more {
            for stretch in cursor.unread(writers, CommitNumber(i64::MAX)) {
                cursor.meet(writers, stretch.writer);
                cursor.set(stretch.writer, Place { after: stretch.through, skip: 0 });
            }
        }
        cursor.forget_finished(writers, reached);
        Ok(Progress { next: cursor, more })
    }

    /// True if it stopped before the end.
    async fn scan(&self, scan: &mut Scan<'_, impl FnMut(Event<'_>, &Cursor)>) -> Result<bool, StoreError> {
        let read = |scan: &mut Scan<'_, _>, row: Arc<IndexedRow>| {
            let is_whole = scan.read(&row);
            if !is_whole {
                self.kept.keep(row);
            }
            is_whole && scan.scanned < MAX_SCANNED_EVENTS
        };
        loop {
            let begun = self.kept.begun_by(&scan.cursor);
            let ceiling = CommitNumber(begun.as_ref().map_or(i64::MAX, |row| row.commit.0 - 1));
            let mut log = LogReader::new(self.store.as_ref(), scan.cursor.unread(scan.writers, ceiling));
            while let Some(row) = log.next().await? {
                let previous = scan.cursor.place(row.writer).unwrap_or_default().after;
                if !read(scan, Arc::new(IndexedRow::new(row, previous))) {
                    return Ok(true);
                }
                tokio::task::coop::consume_budget().await;
            }
            let Some(row) = begun else { return Ok(false) };
            if !read(scan, row) {
                return Ok(true);
            }
        }
    }

    /// A cursor from before a restore holds only if the backup had all that it has read.
    async fn check_restored(&self, cursor: &Cursor, writers: &[Writer]) -> Result<(), FeedError> {
        let Some((commit, writer)) = cursor.latest else { return Ok(()) };
        let is_trimmed = writers.iter().any(|it| it.incarnation == writer && it.trimmed >= commit);
        let is_lost =
            !is_trimmed && self.store.read_log(writer, CommitNumber(commit.0 - 1), commit, 0).await?.is_empty();
        if is_lost { Err(FeedError::Ahead) } else { Ok(()) }
    }
}

/// One page in the making.
struct Scan<'a, F> {
    writers: &'a [Writer],
    cursor: Cursor,
    filter: &'a Filter,
    room: usize,
    scanned: usize,
    reached: CommitNumber,
    take: F,
}

impl<F: FnMut(Event<'_>, &Cursor)> Scan<'_, F> {
    /// False if the row has a wanted event that the page has no room for.
    fn read(&mut self, row: &IndexedRow) -> bool {
        self.cursor.meet(self.writers, row.writer);
        let skip = self.cursor.place(row.writer).unwrap_or_default().skip;
        (self.reached, self.scanned) = (row.commit, self.scanned + ROW_COST + row.events.saturating_sub(skip));
        for (first, entry) in row.entries_from(skip).iter().filter(|(_, entry)| self.filter.wants(entry)) {
            for number in skip.max(*first)..first + entry.event.positions() as usize {
                if self.room == 0 {
                    pass(&mut self.cursor, row, number);
                    return false;
                }
                self.room -= 1;
                pass(&mut self.cursor, row, number + 1);
                if let Some(event) = Event::of(entry, number - first, (row.writer, row.commit)) {
                    (self.take)(event, &self.cursor);
                }
            }
        }
        pass(&mut self.cursor, row, row.events);
        true
    }
}

/// Puts the cursor after the row's first `events`.
fn pass(cursor: &mut Cursor, row: &IndexedRow, events: usize) {
    // Past its last event, a cursor must not need the row any more.
    let (after, skip) = if events == row.events { (row.commit, 0) } else { (row.previous, events) };
    cursor.set(row.writer, Place { after, skip });
    if events > 0 {
        cursor.latest = cursor.latest.max(Some((row.commit, row.writer)));
    }
}
