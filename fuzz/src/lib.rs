//! The program's pure modules, taken in by path. That keeps them private to the program, and the build short.
#![allow(dead_code, unused_imports, reason = "the fuzzers use only a part of each module")]

#[path = "../../killrweather/src/formats/mod.rs"]
pub mod formats;
#[path = "../../killrweather/src/weather/mod.rs"]
pub mod weather;

#[path = "../../killrweather/src/store"]
pub mod store {
    mod appender;
    pub mod blob;
    mod error;
    mod records;

    pub use error::StoreError;
    pub use records::*;
}

#[path = "../../killrweather/src/station"]
pub mod station {
    pub mod format;

    /// Stands in for the real one, whose module needs the cluster. Both are stored as two numbers.
    pub type SourceOffset = (u64, i64);
}

/// Whatever a parser gives out must be fit to store.
pub fn check(batch: formats::ReadingBatch) {
    for (_, readings, _) in batch.into_stations() {
        readings.iter().for_each(check_reading);
    }
}

pub fn check_reading(reading: &weather::Reading) {
    assert!(reading.value.is_finite() && weather::Stamp::from_bits(reading.stamp.to_bits()).is_some());
}
