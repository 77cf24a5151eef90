//! Readings, series and summaries. Pure: nothing here does I/O or knows of the cluster.

mod calendar;
pub mod climate;
pub mod counter;
mod data_type;
pub mod derived;
#[cfg(test)]
mod model_tests;
mod pool;
pub mod quality;
mod rain;
mod reading;
mod selection;
mod series;
pub mod site;
mod station;
mod stats;
mod summary;
mod tail;
mod time;
pub mod unit;
mod upload;

pub use calendar::{Calendar, DayStart, Every, offset_at};
pub use data_type::{DataType, Definition, Kind, MAX_SERIES_PER_STATION, MAX_USER_TYPES, too_many_series};
pub use pool::Pool;
pub use reading::{Point, Reading};
pub use selection::{Place, Selection};
pub use series::{Bounds, ChunkVersion, Conflict, Head, MAX_VALUES_PER_INSTANT, Need, Series, ShortChunks, Written};
pub use station::{StationId, StationInfo, time_zone};
pub use stats::Stats;
pub use summary::{
    Bucket, ChunkRises, MAX_BUCKETS, Measure, Progress, Spread, Summarizer, overall, rain_reach, too_many_buckets,
};
pub use tail::{Tail, scaled};
pub use time::{DAY_MILLIS, HOUR_MILLIS, Precision, Stamp, Time, TimeRange};
pub use unit::{Unit, UnitSystem};
pub use upload::{Notes, Protocol, Remarks, Upload};

/// How much of a user's text an error repeats.
const MAX_QUOTED_CHARS: usize = 80;

/// Input that we refuse. The text names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, serde::Serialize, serde::Deserialize)]
#[error("{0}")]
pub struct Invalid(pub String);

impl Invalid {
    pub fn text(cause: &str, text: &str, remedy: &str) -> Self {
        Self(format!("{cause} {}: {remedy}", quoted(text)))
    }
}

/// A user's text, shortened and escaped so that it is safe in a message or a log.
pub fn quoted(text: &str) -> String {
    let shown = excerpt(text, MAX_QUOTED_CHARS);
    format!("{shown:?}{}", if shown.len() < text.len() { "…" } else { "" })
}

/// The first `chars` characters.
pub fn excerpt(text: &str, chars: usize) -> &str {
    text.char_indices().nth(chars).map_or(text, |(end, _)| &text[..end])
}

/// Whether `given` spells the lower-case name `known`, in any letter case and ignoring `_` and `-`.
pub fn same_name(given: &[u8], known: &str) -> bool {
    given.iter().filter(|byte| !matches!(byte, b'_' | b'-')).map(u8::to_ascii_lowercase).eq(known.bytes())
}
