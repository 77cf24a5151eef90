//! How a station is stored: a record, which is its snapshot, and chunks of readings.
//!
//! The golden files beside this module hold every version that has been released.

mod chunk;
#[cfg(test)]
mod golden;
pub mod packed;
mod record;
#[cfg(test)]
mod tests;

pub use chunk::{decode_points, decode_stats, encode_points, encode_stats};
pub use record::{KeyHash, Profile, StationRecord};

use crate::store::blob::Format;

const RECORD: Format = Format { tag: b'S', version: 3 };
const CHUNK_STATS: Format = Format { tag: b'T', version: 1 };
const CHUNK_POINTS: Format = Format { tag: b'P', version: 1 };
/// What each of a counter's chunks adds. It can be computed again, so one that cannot be read is ignored.
pub const RISES: Format = Format { tag: b'R', version: 1 };
