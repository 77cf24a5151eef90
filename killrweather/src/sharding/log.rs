//! The log's rows: how entries are written into one, and how the logs of several writers are read as one.

use std::collections::VecDeque;
use std::marker::PhantomData;

use serde::{Deserialize, Serialize};

use super::{Entity, Event};
use crate::store::blob::{self, Format, FormatError};
use crate::store::{self, CommitNumber, Incarnation, LogRow, Position, Shard, Store};

/// Shared among the writers, for the rows that are read ahead.
const READ_AHEAD_BYTES: usize = 2 << 20;

/// An event in the log, with whose it is and its place in the shard's order. This is a stored format.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Entry<E: Entity> {
    pub shard: Shard,
    /// The shard's position before this entry.
    pub after: Position,
    pub entity: E::Id,
    /// When the owner took it, in epoch milliseconds.
    pub received: i64,
    pub event: E::Event,
}

impl<E: Entity> Entry<E> {
    /// The format of the rows that hold such entries.
    const ROW: Format = Format { tag: b'L', version: E::Event::LOG_VERSION };

    /// The shard's position after this entry.
    pub fn end(&self) -> Position {
        Position(self.after.0 + self.event.positions())
    }
}

/// A log row in the making: the entries of one group commit, from all of a node's shards.
#[derive(Default)]
pub struct LogBuffer(Vec<u8>);

impl LogBuffer {
    /// Returns the entry's size in bytes.
    pub fn push<E: Entity>(&mut self, entry: &Entry<E>) -> usize {
        if self.0.is_empty() {
            self.0 = Entry::<E>::ROW.begin();
        }
        let before = self.0.len();
        blob::append(&mut self.0, entry);
        self.0.len() - before
    }

    /// None if it has no entries.
    pub fn finish(self) -> Option<Vec<u8>> {
        (!self.0.is_empty()).then(|| blob::seal(self.0))
    }
}

pub fn decode_entries<E: Entity>(row: &[u8]) -> Result<Vec<Entry<E>>, FormatError> {
    let (mut rest, mut entries) = (Entry::<E>::ROW.open(row)?.1, Vec::new());
    while !rest.is_empty() {
        let entry;
        (entry, rest) = postcard::take_from_bytes(rest)?;
        entries.push(entry);
    }
    Ok(entries)
}

/// A stretch of one writer's log.
#[derive(Clone, Copy, Debug)]
pub struct Stretch {
    pub writer: Incarnation,
    pub after: CommitNumber,
    pub through: CommitNumber,
}

/// A decoded log row.
pub struct Row<E: Entity> {
    pub writer: Incarnation,
    pub commit: CommitNumber,
    pub entries: Vec<Entry<E>>,
}

/// Reads stretches in the order of their commit numbers, which keeps each shard's entries in order, whoever owned it when.
/// For a view with no gaps, take every `through` from one call of [`store::LogStore::writers`].
pub struct LogReader<'a, E> {
    entity: PhantomData<fn() -> E>,
    store: &'a dyn Store,
    sources: Vec<(Stretch, VecDeque<LogRow>)>,
}

impl<'a, E: Entity> LogReader<'a, E> {
    pub fn new(store: &'a dyn Store, stretches: impl IntoIterator<Item = Stretch>) -> Self {
        Self {
            entity: PhantomData,
            store,
            sources: stretches.into_iter().map(|stretch| (stretch, VecDeque::new())).collect(),
        }
    }

    pub async fn next(&mut self) -> store::Result<Option<Row<E>>> {
        let share = READ_AHEAD_BYTES / self.sources.len().max(1);
        for (unread, rows) in &mut self.sources {
            if rows.is_empty() && unread.after < unread.through {
                *rows = self.store.read_log(unread.writer, unread.after, unread.through, share).await?.into();
                unread.after = rows.back().map_or(unread.through, |row| row.commit);
            }
        }
        self.sources.retain(|(_, rows)| !rows.is_empty());
        let earliest = self.sources.iter_mut().min_by_key(|(stretch, rows)| (rows[0].commit, stretch.writer));
        let Some((writer, LogRow { commit, entries })) =
            earliest.and_then(|(stretch, rows)| Some((stretch.writer, rows.pop_front()?)))
        else {
            return Ok(None);
        };
        let entries = decode_entries(&entries).map_err(|error| {
            let remedy = "restore a backup, or delete that row from the table `log` and lose what it held";
            error.about(format_args!("the log row of writer {writer} with commit number {commit}"), remedy)
        })?;
        Ok(Some(Row { writer, commit, entries }))
    }
}
