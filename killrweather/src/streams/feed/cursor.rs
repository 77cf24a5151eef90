//! A place in the feed. It counts by writer, not by shard, so it stays short whatever the shard count.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ring::hmac;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::FeedError;
use crate::sharding::Stretch;
use crate::store::{CommitNumber, Identity, Incarnation, Writer};

const VERSION: u8 = 1;
const SEAL_BYTES: usize = 8;

/// How much of one writer's log has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub after: CommitNumber,
    /// Events of the next row.
    pub skip: usize,
}

/// Clients keep these, so the fields are a stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// Writers up to here have a place, or else are removed and read to their end.
    known: Incarnation,
    places: BTreeMap<Incarnation, Place>,
    /// Where the writers above `known` begin.
    floor: CommitNumber,
    /// The highest commit of the writers that are read to their end.
    finished: CommitNumber,
    /// The latest row that was read. A restored store must have it.
    pub(super) latest: Option<(CommitNumber, Incarnation)>,
    /// Stands for the cluster id, which a restore changes.
    pub(super) era: u32,
}

impl Cursor {
    /// After every row up to `commit`. Each shard's rows are in that order, so what follows has no gap.
    pub(super) fn at(writers: &[Writer], commit: CommitNumber, era: u32) -> Self {
        let mut cursor = Self { floor: commit.min(last_commit(writers)), era, ..Self::default() };
        // These may have a commit in flight that is numbered below the floor.
        if let Some(behind) = writers.iter().rfind(|writer| writer.last_commit < cursor.floor) {
            cursor.meet(writers, behind.incarnation);
        }
        cursor.forget_finished(writers, CommitNumber(0));
        cursor
    }

    /// None if the writer is read to its end.
    pub(super) fn place(&self, writer: Incarnation) -> Option<Place> {
        let unmet = (writer > self.known).then_some(Place { after: self.floor, skip: 0 });
        self.places.get(&writer).copied().or(unmet)
    }

    pub fn has_passed(&self, writer: Incarnation, commit: CommitNumber) -> bool {
        self.place(writer).is_none_or(|place| commit <= place.after)
    }

    /// Gives a place to each writer up to `last`.
    pub(super) fn meet(&mut self, writers: &[Writer], last: Incarnation) {
        if last > self.known {
            for writer in writers.iter().filter(|it| self.known < it.incarnation && it.incarnation <= last) {
                self.places.insert(writer.incarnation, Place { after: self.floor.min(writer.last_commit), skip: 0 });
            }
            self.known = last;
        }
    }

    /// The writer must have been met.
    pub(super) fn set(&mut self, writer: Incarnation, place: Place) {
        self.places.insert(writer, place);
    }

    /// Drops the places of removed writers, given that all rows below `reached` have been read.
    pub(super) fn forget_finished(&mut self, writers: &[Writer], reached: CommitNumber) {
        for writer in writers.iter().filter(|writer| writer.removed) {
            let is_read = |place: &Place| writer.last_commit <= place.after || writer.last_commit < reached;
            if self.places.get(&writer.incarnation).is_some_and(is_read) {
                self.places.remove(&writer.incarnation);
                self.finished = self.finished.max(writer.last_commit);
            }
        }
    }

    /// What is left to read, up to `ceiling`.
    pub(super) fn unread(&self, writers: &[Writer], ceiling: CommitNumber) -> Vec<Stretch> {
        let stretch = |writer: &Writer| {
            let (after, through) = (self.place(writer.incarnation)?.after, writer.last_commit.min(ceiling));
            (after < through).then_some(Stretch { writer: writer.incarnation, after, through })
        };
        writers.iter().filter_map(stretch).collect()
    }

    /// Fails unless reading on from here gives every later event.
    pub(super) fn check(&self, writers: &[Writer]) -> Result<(), FeedError> {
        // After a restore, incarnations are given out a second time.
        let is_other = |writer: &Writer| match self.places.get(&writer.incarnation) {
            Some(place) => place.after > writer.last_commit,
            None => writer.incarnation <= self.known && (!writer.removed || writer.last_commit > self.finished),
        };
        let newest = writers.last().map(|writer| writer.incarnation).unwrap_or_default();
        if self.known > newest || self.floor > last_commit(writers) || writers.iter().any(is_other) {
            return Err(FeedError::Ahead);
        }
        let is_overtaken = |it: &Writer| self.place(it.incarnation).is_some_and(|place| it.trimmed > place.after);
        // The store forgets a writer long after its log is gone.
        let is_forgotten = |writer| !writers.iter().any(|it| it.incarnation == writer);
        if writers.iter().any(is_overtaken) || self.places.keys().copied().any(is_forgotten) {
            Err(FeedError::Expired)
        } else {
            Ok(())
        }
    }
}

fn last_commit(writers: &[Writer]) -> CommitNumber {
    writers.iter().map(|writer| writer.last_commit).max().unwrap_or_default()
}

/// Writes cursors as text that only this store, and its restored backups, will read.
pub struct Seal(hmac::Key);

impl Seal {
    pub fn new(identity: &Identity) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, &[b"feed cursor", &identity.secret[..]].concat()))
    }

    pub fn write(&self, cursor: &Cursor) -> String {
        let mut bytes = postcard::to_extend(cursor, vec![VERSION]).expect("a cursor serializes, and a Vec grows");
        bytes.extend_from_slice(&hmac::sign(&self.0, &bytes).as_ref()[..SEAL_BYTES]);
        BASE64_URL_SAFE_NO_PAD.encode(bytes)
    }

    pub fn read(&self, text: &str) -> Option<Cursor> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (body, seal) = bytes.split_last_chunk::<SEAL_BYTES>()?;
        let is_ours: bool = hmac::sign(&self.0, body).as_ref()[..SEAL_BYTES].ct_eq(seal).into();
        postcard::from_bytes(body.strip_prefix(&[VERSION]).filter(|_| is_ours)?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From each one's last commit, trimmed commit and whether it is removed.
    fn writers(rows: &[(i64, i64, bool)]) -> Vec<Writer> {
        let writer = |(&(last, trimmed, removed), number)| Writer {
            incarnation: Incarnation(number),
            last_commit: CommitNumber(last),
            trimmed: CommitNumber(trimmed),
            removed,
        };
        rows.iter().zip(1..).map(writer).collect()
    }

    fn seal(secret: u8) -> Seal {
        Seal::new(&Identity { cluster_id: String::new(), shards: 1, secret: vec![secret; 32] })
    }

    #[test]
    fn a_cursor_is_short_however_many_nodes_there_have_been() {
        let now = 1_800_000_000_000_000;
        let history = writers(&(0..5000).map(|n| (now + n, 0, n < 4997)).collect::<Vec<_>>());
        for commit in [0, now + 2500, i64::MAX] {
            let cursor = Cursor::at(&history, CommitNumber(commit), 7);
            assert_eq!(cursor.check(&history), Ok(()));
            assert!(seal(1).write(&cursor).len() < 100, "{cursor:?}");
        }
    }

    #[test]
    fn only_an_unchanged_cursor_of_this_store_is_read() {
        let cursor = Cursor::at(&writers(&[(10, 0, false), (20, 0, false)]), CommitNumber(15), 7);
        let text = seal(1).write(&cursor);
        assert_eq!(seal(1).read(&text), Some(cursor));
        assert_eq!(seal(2).read(&text), None);
        for at in 0..text.len() {
            let other = if &text[at..=at] == "A" { "B" } else { "A" };
            assert_eq!(seal(1).read(&format!("{}{other}{}", &text[..at], &text[at + 1..])), None);
            assert_eq!(seal(1).read(&text[..at]), None);
        }
    }

    #[test]
    fn a_cursor_that_would_skip_events_is_refused() {
        let cursor = Cursor::at(&writers(&[(10, 0, true), (20, 0, false), (30, 0, false)]), CommitNumber(30), 7);
        let check = |rows: &[_]| cursor.check(&writers(rows));
        assert_eq!(check(&[(10, 10, true), (50, 20, true), (60, 30, false), (70, 0, false)]), Ok(()));
        assert_eq!(check(&[(10, 10, true), (50, 21, false), (60, 0, false)]), Err(FeedError::Expired));
        assert_eq!(check(&[(10, 0, true), (20, 0, true), (30, 0, true), (70, 65, true)]), Err(FeedError::Expired));
        assert_eq!(check(&[(10, 0, true)]), Err(FeedError::Ahead));
        assert_eq!(check(&[(10, 0, true), (19, 0, true), (90, 0, false)]), Err(FeedError::Ahead));
        assert_eq!(check(&[(80, 0, true), (85, 0, false), (90, 0, false)]), Err(FeedError::Ahead));
    }
}
