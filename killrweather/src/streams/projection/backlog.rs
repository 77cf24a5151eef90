//! Reads the journal after the shards' offsets, to find which days of which stations have changed.

use std::collections::BTreeMap;

use super::target::Offset;
use crate::sharding::Event as _;
use crate::sharding::{Heads, Stretch};
use crate::station::LogReader;
use crate::station::{Change, Entry};
use crate::store::{self, CommitNumber, Shard, Store, Writer};
use crate::weather::{DAY_MILLIS, DataType, StationId, TimeRange};

/// One step ends with the log row that passes either of these.
const MAX_STEP_EVENTS: i64 = 500_000;
const MAX_STEP_STATIONS: usize = 20_000;

/// The stretches of time in which a station's series have changed.
#[derive(Debug, Default, PartialEq)]
pub struct Touched {
    pub by_type: BTreeMap<DataType, Vec<TimeRange>>,
    /// Those in which all its series have, whichever it has.
    pub all_types: Vec<TimeRange>,
}

impl Touched {
    pub fn everything() -> Self {
        Self { by_type: BTreeMap::new(), all_types: vec![TimeRange::ALL] }
    }

    fn note(&mut self, change: &Change) {
        match change {
            Change::Readings { readings, .. } => {
                for reading in readings {
                    let time = reading.stamp.time().millis();
                    self.add(reading.data_type, TimeRange { from: time, to: time + 1 });
                }
            }
            Change::DeleteReadings { data_type: Some(data_type), range } => self.add(*data_type, *range),
            Change::DeleteReadings { range, .. } => add_range(&mut self.all_types, *range, DAY_MILLIS),
            // The zone may be another, and with it every day.
            Change::PutInfo { .. } | Change::DeleteStation => *self = Self::everything(),
            _ => {}
        }
    }

    fn add(&mut self, data_type: DataType, range: TimeRange) {
        add_range(self.by_type.entry(data_type).or_default(), range, DAY_MILLIS);
    }
}

/// Widens the last range, if that is no further than `gap` away.
pub fn add_range(ranges: &mut Vec<TimeRange>, range: TimeRange, gap: i64) {
    match ranges.last_mut() {
        Some(last) if range.from <= last.to + gap && last.from <= range.to + gap => {
            *last = TimeRange { from: last.from.min(range.from), to: last.to.max(range.to) };
        }
        _ => ranges.push(range),
    }
}

/// One step through the journal.
#[derive(Default)]
pub struct Backlog {
    pub touched: BTreeMap<StationId, Touched>,
    /// As they will be once the touched days are written.
    pub offsets: BTreeMap<Shard, Offset>,
    /// The journal no longer has these shards' next events.
    pub lost: Vec<Shard>,
    /// The step ended before the heads.
    pub more: bool,
}

impl Backlog {
    /// Reads up to the heads, or as much as one step takes, in the logs of `writers`.
    pub async fn read(
        store: &dyn Store,
        writers: &[Writer],
        offsets: &BTreeMap<Shard, Offset>,
        heads: &Heads,
    ) -> store::Result<Self> {
        let mut backlog = Self { offsets: offsets.clone(), ..Self::default() };
        let is_behind = |offset: &Offset| offset.position < heads.positions[&offset.shard];
        let behind = || offsets.values().filter(|offset| is_behind(offset));
        let (mut left, mut events) = (behind().count(), 0);
        let after = behind().map(|offset| offset.commit).min().unwrap_or_default();
        let stretch = |it: &Writer| Stretch { writer: it.incarnation, after, through: it.last_commit };
        let (mut log, mut reached) = (LogReader::new(store, writers.iter().map(stretch)), after);
        while left > 0
            && let Some(row) = log.next().await?
        {
            // Two writers may have used one number, and an offset cannot lie between them.
            if (events >= MAX_STEP_EVENTS || backlog.touched.len() >= MAX_STEP_STATIONS) && row.commit > reached {
                backlog.more = true;
                break;
            }
            reached = row.commit;
            for entry in &row.entries {
                events += entry.event.positions().max(1);
                if backlog.take(entry, is_behind) {
                    left -= 1;
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        backlog.settle(reached, heads.commit, is_behind);
        Ok(backlog)
    }

    /// True if the entry brings its shard to the head.
    fn take(&mut self, entry: &Entry, is_behind: impl Fn(&Offset) -> bool) -> bool {
        let is_next = |offset: &&mut Offset| is_behind(offset) && entry.after == offset.position;
        let Some(offset) = self.offsets.get_mut(&entry.shard).filter(is_next) else { return false };
        if entry.event.positions() > 0 {
            offset.position = entry.end();
            self.touched.entry(entry.entity.clone()).or_default().note(&entry.event);
        }
        !is_behind(offset)
    }

    fn settle(&mut self, reached: CommitNumber, head: CommitNumber, is_behind: impl Fn(&Offset) -> bool) {
        for offset in self.offsets.values_mut() {
            match (is_behind(offset), self.more) {
                (false, _) => offset.commit = offset.commit.max(head),
                (true, true) => offset.commit = offset.commit.max(reached),
                (true, false) => self.lost.push(offset.shard),
            }
        }
    }
}
