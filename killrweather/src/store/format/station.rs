//! A station's record: all that is needed to take its next reading, in one row.

use serde::{Deserialize, Serialize};

use super::{FormatError, Kind, decode, encode, packed};
use crate::store::Position;
use crate::weather::{DataType, Head, Reading, StationInfo, Stats, Time, Upload};

/// The SHA-256 of an upload key.
pub type KeyHash = [u8; 32];

/// All about a station but its readings. The rare parts are boxed, since many stations are in memory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub info: Option<Box<StationInfo>>,
    /// The position of the last change of `info`. It never repeats, even if the station is deleted.
    pub revision: Position,
    /// The request that made that change.
    pub revised_by: u64,
    pub key: Option<Box<KeyHash>>,
    /// When a new reading last arrived.
    pub last_seen: Option<Time>,
    pub last_upload: Option<Upload>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct StationRecord {
    /// The record and the station's chunks hold its events up to this position of the shard.
    pub position: Position,
    pub profile: Profile,
    pub heads: Vec<Head>,
}

#[derive(Serialize, Deserialize)]
struct StoredHead {
    data_type: DataType,
    last_chunk: Option<Stats>,
    has_earlier_chunks: bool,
    #[serde(with = "packed")]
    tail: Vec<Reading>,
}

impl StationRecord {
    pub fn encode(&self) -> Vec<u8> {
        let stored = |&Head { data_type, last_chunk, has_earlier_chunks, ref tail }| {
            let tail = tail.iter().map(|point| point.reading(data_type)).collect();
            StoredHead { data_type, last_chunk, has_earlier_chunks, tail }
        };
        encode(Kind::Station, &(self.position, &self.profile, self.heads.iter().map(stored).collect::<Vec<_>>()))
    }

    pub fn decode(blob: &[u8]) -> Result<Self, FormatError> {
        let (position, profile, heads): (_, _, Vec<_>) = decode(Kind::Station, blob)?;
        let head = |StoredHead { data_type, last_chunk, has_earlier_chunks, tail }| {
            let mut tail: Vec<_> = tail.into_iter().map(Reading::point).collect();
            tail.shrink_to_fit();
            Head { data_type, last_chunk, has_earlier_chunks, tail }
        };
        Ok(Self { position, profile, heads: heads.into_iter().map(head).collect() })
    }
}
