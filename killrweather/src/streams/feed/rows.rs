//! Large log rows that a page ended in. Without them, each page of a bulk write would read all of it again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Cursor;
use crate::sharding::Event as _;
use crate::station::Entry;
use crate::station::Row;
use crate::store::{CommitNumber, Incarnation};
use crate::weather::Reading;

/// The row that was used last stays, whatever its size.
const MAX_KEPT_BYTES: usize = 64 << 20;
const SMALLEST_KEPT_BYTES: usize = 64 << 10;
pub const KEPT_FOR: Duration = Duration::from_secs(10);

/// A log row whose events can be found by number.
pub struct IndexedRow {
    pub writer: Incarnation,
    pub commit: CommitNumber,
    /// The writer has no row between this commit and `commit`.
    pub previous: CommitNumber,
    pub events: usize,
    /// Each with the number of the row's events before it.
    entries: Vec<(usize, Entry)>,
}

impl IndexedRow {
    pub fn new(Row { writer, commit, entries }: Row, previous: CommitNumber) -> Self {
        let mut events = 0;
        let number = |entry: Entry| {
            let first = events;
            events += entry.event.positions() as usize;
            (first, entry)
        };
        let entries = entries.into_iter().filter(|entry| entry.event.positions() > 0).map(number).collect();
        Self { writer, commit, previous, events, entries }
    }

    /// From the entry that holds event number `event`.
    pub fn entries_from(&self, event: usize) -> &[(usize, Entry)] {
        &self.entries[self.entries.partition_point(|(first, _)| *first <= event).saturating_sub(1)..]
    }

    fn bytes(&self) -> usize {
        self.entries.len() * size_of::<(usize, Entry)>() + self.events * size_of::<Reading>()
    }
}

/// Most recently used first.
#[derive(Default)]
pub struct KeptRows(Mutex<VecDeque<(Instant, Arc<IndexedRow>)>>);

impl KeptRows {
    /// The earliest of the kept rows that the cursor is in the middle of.
    pub fn begun_by(&self, cursor: &Cursor) -> Option<Arc<IndexedRow>> {
        let is_begun = |row: &&Arc<IndexedRow>| {
            cursor.place(row.writer).is_some_and(|at| at.skip > 0 && (row.previous..row.commit).contains(&at.after))
        };
        self.0.lock().iter().map(|(_, row)| row).filter(is_begun).min_by_key(|row| row.commit).cloned()
    }

    pub fn keep(&self, row: Arc<IndexedRow>) {
        if row.bytes() >= SMALLEST_KEPT_BYTES {
            let (mut rows, mut bytes) = (self.0.lock(), row.bytes());
            rows.retain(|(_, other)| {
                (other.writer, other.commit) != (row.writer, row.commit) && {
                    bytes += other.bytes();
                    bytes <= MAX_KEPT_BYTES
                }
            });
            rows.push_front((Instant::now(), row));
        }
    }

    pub fn drop_unused(&self) {
        self.0.lock().retain(|(used, _)| used.elapsed() < KEPT_FOR);
    }
}
