//! Reads the logs of several writers as one, in the order of their commit numbers. That keeps each
//! shard's entries in order, whoever owned it when.

use std::collections::VecDeque;

use crate::store::format::{Entry, decode_entries};
use crate::store::{self, CommitNumber, Incarnation, LogRow, Store};

/// Shared among the writers, for the rows that are read ahead.
const READ_AHEAD_BYTES: usize = 2 << 20;

/// A stretch of one writer's log.
#[derive(Clone, Copy, Debug)]
pub struct Stretch {
    pub writer: Incarnation,
    pub after: CommitNumber,
    pub through: CommitNumber,
}

pub struct Row {
    pub writer: Incarnation,
    pub commit: CommitNumber,
    pub entries: Vec<Entry>,
}

/// For a view with no gaps, take every `through` from one call of [`Store::writers`].
pub struct LogReader<'a> {
    store: &'a dyn Store,
    sources: Vec<(Stretch, VecDeque<LogRow>)>,
}

impl<'a> LogReader<'a> {
    pub fn new(store: &'a dyn Store, stretches: impl IntoIterator<Item = Stretch>) -> Self {
        Self { store, sources: stretches.into_iter().map(|stretch| (stretch, VecDeque::new())).collect() }
    }

    pub async fn next(&mut self) -> store::Result<Option<Row>> {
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
