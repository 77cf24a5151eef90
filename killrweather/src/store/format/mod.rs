//! The stored blobs. Each is a kind byte, a version byte, a body, and a CRC-32 of all that.
//!
//! Bodies are postcard, which has no field names: to change one, raise its version and keep reading
//! the old. The golden files beside this module hold every version that has been released.

mod appender;
mod chunk;
#[cfg(test)]
mod golden;
mod log;
pub mod packed;
mod station;
#[cfg(test)]
mod tests;

use serde::Serialize;
use serde::de::DeserializeOwned;

use appender::append;
pub use chunk::{decode_points, decode_stats, encode_points, encode_stats};
pub use log::{Change, Entry, LogBuffer, decode_entries};
pub use station::{KeyHash, Profile, StationRecord};

/// Spares a typical blob its first several reallocations.
const FIRST_CAPACITY: usize = 256;

#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Kind {
    LogRow = b'L',
    Station = b'S',
    ChunkStats = b'T',
    ChunkPoints = b'P',
    Setting = b'V',
}

impl Kind {
    /// The version that is written. All from 1 up to it are read.
    fn version(self) -> u8 {
        if matches!(self, Self::Station) { 2 } else { 1 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("is damaged ({0})")]
    Damaged(&'static str),
    #[error("is in format version {found}, and this killrweather reads up to {known}")]
    Newer { found: u8, known: u8 },
}

impl FormatError {
    /// Says what is wrong with `what`, and what to do: `remedy` if it is damaged.
    pub fn about(&self, what: impl std::fmt::Display, remedy: &str) -> super::StoreError {
        let remedy = if matches!(self, Self::Newer { .. }) { "upgrade killrweather" } else { remedy };
        super::StoreError::Corrupt(format!("{what} {self}: {remedy}"))
    }
}

impl From<postcard::Error> for FormatError {
    fn from(_: postcard::Error) -> Self {
        Self::Damaged("unreadable contents")
    }
}

fn begin(kind: Kind) -> Vec<u8> {
    let mut blob = Vec::with_capacity(FIRST_CAPACITY);
    blob.extend([kind as u8, kind.version()]);
    blob
}

/// With no tag and no checksum, for the peer link.
pub fn message(value: &(impl Serialize + ?Sized)) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(FIRST_CAPACITY);
    append(&mut bytes, value);
    bytes
}

fn seal(mut blob: Vec<u8>) -> Vec<u8> {
    blob.extend(crc32fast::hash(&blob).to_le_bytes());
    blob
}

fn body(kind: Kind, blob: &[u8]) -> Result<&[u8], FormatError> {
    version_and_body(kind, blob).map(|(_, body)| body)
}

fn version_and_body(kind: Kind, blob: &[u8]) -> Result<(u8, &[u8]), FormatError> {
    let (sealed, checksum) = blob.split_last_chunk().ok_or(FormatError::Damaged("cut short"))?;
    match sealed {
        _ if crc32fast::hash(sealed).to_le_bytes() != *checksum => Err(FormatError::Damaged("wrong checksum")),
        [tag, found, ..] if *tag == kind as u8 && *found > kind.version() => {
            Err(FormatError::Newer { found: *found, known: kind.version() })
        }
        [tag, version @ (1..), body @ ..] if *tag == kind as u8 => Ok((*version, body)),
        _ => Err(FormatError::Damaged("wrong format tag")),
    }
}

pub fn encode(kind: Kind, value: &impl Serialize) -> Vec<u8> {
    let mut blob = begin(kind);
    append(&mut blob, value);
    seal(blob)
}

pub fn decode<T: DeserializeOwned>(kind: Kind, blob: &[u8]) -> Result<T, FormatError> {
    Ok(postcard::from_bytes(body(kind, blob)?)?)
}
