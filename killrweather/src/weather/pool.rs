//! Pools the buckets of several stations into one.

use serde::{Deserialize, Serialize};

use super::stats::{Extreme, Sum, circular_mean, circular_stddev, steady};
use super::{Bucket, Spread, StationId};

/// Some stations' figures for one stretch of time. Pools merge, so each shard makes its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pool {
    start: i64,
    end: i64,
    readings: u64,
    pub stations: u64,
    /// How many values the figures are of: readings, or stations' totals.
    values: f64,
    mean: f64,
    deviation: f64,
    sum: Option<Sum>,
    resultant: Option<(f64, f64)>,
    pub low: (Extreme, StationId),
    pub high: (Extreme, StationId),
}

impl Pool {
    /// Of a bucket's readings. None if it was made without its spread.
    pub fn of_readings(station: &StationId, bucket: &Bucket) -> Option<Self> {
        let spread = bucket.spread?;
        Some(Self {
            start: bucket.start,
            end: bucket.end,
            readings: bucket.count,
            stations: 1,
            values: bucket.count as f64,
            mean: bucket.mean.unwrap_or_default(),
            deviation: spread.stddev.unwrap_or_default(),
            sum: bucket.sum.map(Sum::from),
            resultant: spread.resultant,
            low: (spread.low, station.clone()),
            high: (spread.high, station.clone()),
        })
    }

    /// Of a bucket's total, as one value. For rain, the wettest station means more than the wettest reading.
    pub fn of_total(station: &StationId, bucket: &Bucket) -> Option<Self> {
        let total = bucket.sum.unwrap_or(f64::MAX.copysign(bucket.mean?));
        let extreme = (Extreme { value: total, at: bucket.start }, station.clone());
        let pool = Self::of_readings(station, bucket)?;
        Some(Self { values: 1.0, mean: total, deviation: 0.0, low: extreme.clone(), high: extreme, ..pool })
    }

    /// Of equal extremes the earliest is kept, and then the lowest id, so the order of merging does not show.
    pub fn merge(&mut self, other: Self) {
        let values = self.values + other.values;
        let (ours, theirs) = (self.values / values, other.values / values);
        let between = (other.mean / 2.0 - self.mean / 2.0) * (ours * theirs).sqrt() * 2.0;
        self.deviation = (self.deviation * ours.sqrt()).hypot(other.deviation * theirs.sqrt()).hypot(between);
        (self.mean, self.values) = (self.mean * ours + other.mean * theirs, values);
        (self.start, self.end) = (self.start.min(other.start), self.end.max(other.end));
        (self.readings, self.stations) = (self.readings + other.readings, self.stations + other.stations);
        self.sum = self.sum.zip(other.sum).map(|(mut sum, other)| {
            sum.merge(other);
            sum
        });
        self.resultant = self.resultant.zip(other.resultant).map(|(a, b)| (a.0 + b.0, a.1 + b.1));
        for (kept, other, sign) in [(&mut self.low, other.low, 1.0), (&mut self.high, other.high, -1.0)] {
            if (other.0.value * sign, other.0.at, &other.1) < (kept.0.value * sign, kept.0.at, &kept.1) {
                *kept = other;
            }
        }
    }

    pub fn bucket(&self) -> Bucket {
        let (mean, stddev) = match self.resultant {
            Some(resultant) => (circular_mean(resultant, self.readings), circular_stddev(resultant, self.readings)),
            None => (Some(steady(self.mean)), Some(steady(self.deviation))),
        };
        Bucket {
            start: self.start,
            end: self.end,
            count: self.readings,
            mean,
            sum: self.sum.map(|sum| steady(sum.value())).filter(|sum| sum.is_finite()),
            spread: Some(Spread { low: self.low.0, high: self.high.0, stddev, resultant: self.resultant }),
        }
    }
}
