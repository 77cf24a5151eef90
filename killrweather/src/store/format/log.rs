//! A log row: the entries of one group commit, from all of a node's shards.

use serde::{Deserialize, Serialize};

use super::{FormatError, KeyHash, Kind, append, begin, body, packed, seal};
use crate::store::{Position, Shard};
use crate::weather::{DataType, Protocol, Reading, StationId, StationInfo, Time, TimeRange, Upload};

/// Something that happened to a station. Repeats have been taken out before it is logged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Readings {
        protocol: Protocol,
        #[serde(with = "packed")]
        readings: Vec<Reading>,
    },
    /// Of one type, or of all.
    DeleteReadings {
        data_type: Option<DataType>,
        range: TimeRange,
    },
    /// `request` lets a repeat of the same request be known.
    PutInfo {
        info: Box<StationInfo>,
        request: u64,
    },
    DeleteStation,
    SetKey(Option<KeyHash>),
    /// Logged only when there is more to say than the readings do.
    Uploaded(Upload),
}

impl Change {
    /// How many events of the feed this is, and so how many positions it takes.
    pub fn events(&self) -> i64 {
        match self {
            Self::Readings { readings, .. } => readings.len() as i64,
            Self::DeleteReadings { .. } | Self::PutInfo { .. } | Self::DeleteStation => 1,
            Self::SetKey(_) | Self::Uploaded(_) => 0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub shard: Shard,
    /// The shard's position before this entry: its events are numbered from the next.
    pub after: Position,
    pub station: StationId,
    pub received: Time,
    pub change: Change,
}

impl Entry {
    /// The shard's position after this entry.
    pub fn end(&self) -> Position {
        Position(self.after.0 + self.change.events())
    }
}

/// A log row in the making.
#[derive(Default)]
pub struct LogBuffer(Vec<u8>);

impl LogBuffer {
    /// Returns the entry's size in bytes.
    pub fn push(&mut self, entry: &Entry) -> usize {
        if self.0.is_empty() {
            self.0 = begin(Kind::LogRow);
        }
        let before = self.0.len();
        append(&mut self.0, entry);
        self.0.len() - before
    }

    /// None if it has no entries.
    pub fn finish(self) -> Option<Vec<u8>> {
        (!self.0.is_empty()).then(|| seal(self.0))
    }
}

pub fn decode_entries(row: &[u8]) -> Result<Vec<Entry>, FormatError> {
    let (mut rest, mut entries) = (body(Kind::LogRow, row)?, Vec::new());
    while !rest.is_empty() {
        let entry;
        (entry, rest) = postcard::take_from_bytes(rest)?;
        entries.push(entry);
    }
    Ok(entries)
}
