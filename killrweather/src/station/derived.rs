//! Lets a query read derived series as it reads stored ones.

use std::sync::Arc;

use tokio::task::yield_now;

use super::reader::Reader;
use super::{LocalShards, Quality, Station};
use crate::sharding::Failure;
use crate::weather::derived::{self, Deriver};
use crate::weather::{Bucket, DataType, Point, Summarizer, TimeRange};

/// A [`Reader`] that computes some of its types from the others.
pub struct DerivingReader {
    reader: Reader,
    /// Those that were asked for, in their order. The reader also has their inputs.
    types: Vec<DataType>,
    /// Whether measured types are filled in where they were not measured.
    fills_in: bool,
    elevation: Option<f64>,
}

impl Station {
    /// Reads one type, or with none, all the measured ones.
    pub(super) fn deriving_reader(
        &self,
        shards: &Arc<LocalShards>,
        only: Option<DataType>,
        fills_in: bool,
        quality: Quality,
    ) -> DerivingReader {
        let mut types = only.map_or_else(|| self.types(None), |only| vec![only]);
        if fills_in && only.is_none() {
            types.extend(self.types(None).into_iter().flat_map(derived::led_by).filter(|it| !it.is_derived()));
            types.sort_unstable();
            types.dedup();
        }
        let needed = only.map_or_else(|| self.types(None), |only| needed_for(only, fills_in));
        DerivingReader::new(self.reader(shards, &needed, quality), types, fills_in, self.elevation())
    }

    pub(super) fn elevation(&self) -> Option<f64> {
        self.profile.info.as_ref()?.elevation
    }
}

/// The series that a query for one type may have to read.
pub fn needed_for(data_type: DataType, fills_in: bool) -> Vec<DataType> {
    derived::inputs_of(data_type).filter(|_| is_computed(data_type, fills_in)).chain([data_type]).collect()
}

/// Whether a query for that type computes any of its readings.
pub fn is_computed(data_type: DataType, fills_in: bool) -> bool {
    (fills_in || data_type.is_derived()) && derived::inputs_of(data_type).next().is_some()
}

impl DerivingReader {
    /// `reader` must have what is [`needed_for`] each of `types`.
    pub fn new(reader: Reader, types: Vec<DataType>, fills_in: bool, elevation: Option<f64>) -> Self {
        Self { reader, types, fills_in, elevation }
    }

    pub fn types(&self) -> Vec<DataType> {
        self.types.clone()
    }

    /// The first `count` readings in `range`, or all if there are fewer.
    pub async fn points(&mut self, data_type: DataType, range: TimeRange, count: usize) -> Result<Vec<Point>, Failure> {
        if !is_computed(data_type, self.fills_in) {
            return self.reader.points(data_type, range, count).await;
        }
        let mut found = Vec::new();
        let take = |points: &[Point]| {
            found.extend(points.iter().take(count - found.len()));
            found.len() < count
        };
        self.compute(data_type, range, take).await?;
        Ok(found)
    }

    /// Runs a summary to its end.
    pub async fn summarize(&mut self, mut summarizer: Summarizer) -> Result<Vec<Bucket>, Failure> {
        let (data_type, range) = (summarizer.data_type(), summarizer.range());
        if !is_computed(data_type, self.fills_in) {
            return self.reader.summarize(summarizer).await;
        }
        self.compute(data_type, range, |points| summarizer.add_computed(points)).await?;
        Ok(summarizer.finish()?)
    }

    /// Gives `take` the series a run at a time, for as long as it returns true.
    async fn compute(
        &mut self,
        data_type: DataType,
        range: TimeRange,
        mut take: impl FnMut(&[Point]) -> bool,
    ) -> Result<(), Failure> {
        let mut deriver = Deriver::new(data_type, self.elevation, range);
        let mut unread: Vec<_> = deriver.inputs().map(|input| (input, deriver.reach())).collect();
        loop {
            let mut points = Vec::new();
            let dry_input = deriver.advance(&mut points);
            let (true, Some(place)) = (take(&points), dry_input) else { return Ok(()) };
            let (input, range) = &mut unread[place];
            deriver.supply(place, self.reader.next_points(*input, range).await?.as_deref());
            // Cached chunks come without waiting, and writes share this thread.
            yield_now().await;
        }
    }
}
