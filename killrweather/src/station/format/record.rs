//! A station's record: all that is needed to take its next reading, in one row.

use serde::{Deserialize, Serialize};

use super::RECORD;
use crate::station::SourceOffset;
use crate::store::Position;
use crate::store::blob::FormatError;
use crate::weather::quality::Record;
use crate::weather::site::{History, Home};
use crate::weather::{DataType, Head, ShortChunks, StationInfo, Stats, Tail, Time, TimeRange, Upload};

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
    /// If it is a copy of another site's station.
    pub home: Option<Box<Home>>,
    /// Just after the latest reading that has expired.
    pub expired_before: Option<Time>,
}

/// A station's snapshot.
#[derive(Clone, Debug, PartialEq)]
pub struct StationRecord {
    /// The record and the station's chunks hold its events up to this position of the shard.
    pub position: Position,
    /// False for a deleted station, whose record stays only for its offsets and its history.
    pub exists: bool,
    pub profile: Profile,
    pub heads: Vec<Head>,
    pub offsets: Vec<SourceOffset>,
    pub quality: Record,
    pub history: Option<Box<History>>,
    /// It has no reading before this time.
    pub oldest: i64,
}

/// A [`Head`], with its tail packed.
type StoredHead<'a> = (DataType, Option<Stats>, bool, Option<ShortChunks>, &'a [u8]);
type StoredHeadV1<'a> = (DataType, Option<Stats>, bool, &'a [u8]);

impl StationRecord {
    pub fn encode(mut self) -> Vec<u8> {
        let heads = self.heads.iter_mut().map(|head| {
            (head.data_type, head.last_chunk, head.has_earlier_chunks, head.earlier_shorts, head.tail.pack())
        });
        let heads: Vec<StoredHead<'_>> = heads.collect();
        let extras = (self.exists, &self.offsets, &self.quality, &self.history, self.oldest);
        RECORD.encode(&(self.position, &self.profile, extras, heads))
    }

    pub fn decode(blob: &[u8]) -> Result<Self, FormatError> {
        let (version, body) = RECORD.open(blob)?;
        let ((position, info, revision, revised_by, key, last_seen, last_upload), rest) =
            postcard::take_from_bytes(body)?;
        let ((home, expired_before, exists, offsets, quality, history, oldest), heads) = if version < 3 {
            ((None, None, true, Vec::new(), Record::never_checked(), None, TimeRange::ALL.from), rest)
        } else {
            postcard::take_from_bytes(rest)?
        };
        let heads: Option<Vec<_>> = if version == 1 {
            let upgrade = |(data_type, last_chunk, has_earlier_chunks, tail): StoredHeadV1<'_>| {
                let tail = Tail::from_packed_v1(tail)?;
                Some(Head { data_type, last_chunk, has_earlier_chunks, earlier_shorts: None, tail })
            };
            postcard::from_bytes::<Vec<_>>(heads)?.into_iter().map(upgrade).collect()
        } else {
            let head = |(data_type, last_chunk, has_earlier_chunks, earlier_shorts, tail): StoredHead<'_>| {
                Some(Head { data_type, last_chunk, has_earlier_chunks, earlier_shorts, tail: Tail::from_packed(tail)? })
            };
            postcard::from_bytes::<Vec<_>>(heads)?.into_iter().map(head).collect()
        };
        let is_possible = |head: &Head| {
            if head.has_earlier_chunks { head.last_chunk.is_some() } else { head.earlier_shorts.is_none() }
        };
        let heads = heads.filter(|heads| heads.iter().all(is_possible));
        Ok(Self {
            position,
            exists,
            profile: Profile { info, revision, revised_by, key, last_seen, last_upload, home, expired_before },
            offsets,
            quality,
            history,
            oldest,
            heads: heads.ok_or(FormatError::Damaged("impossible series"))?,
        })
    }
}
