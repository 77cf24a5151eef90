//! Readings, singly and gathered by station.

use foldhash::HashMap;

use super::{DataType, Stamp, StationId};

/// One finite value, in its type's unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub data_type: DataType,
    pub stamp: Stamp,
    pub value: f64,
}

/// A reading within a series, which knows the type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub stamp: Stamp,
    pub value: f64,
}

impl Reading {
    pub fn point(self) -> Point {
        Point { stamp: self.stamp, value: self.value }
    }
}

impl Point {
    pub fn millis(&self) -> i64 {
        self.stamp.time().millis()
    }

    pub fn reading(self, data_type: DataType) -> Reading {
        Reading { data_type, stamp: self.stamp, value: self.value }
    }
}

/// The readings of one request, gathered by station, each station's in the order given.
#[derive(Debug, Default)]
pub struct Batch {
    stations: Vec<(StationId, Vec<Reading>)>,
    places: HashMap<StationId, usize>,
    latest: usize,
}

impl Batch {
    /// The list to push that station's readings on. Quick for the station asked for last.
    pub fn readings_of(&mut self, station: &StationId) -> &mut Vec<Reading> {
        if self.stations.get(self.latest).is_none_or(|(id, _)| id != station) {
            self.latest = *self.places.entry(station.clone()).or_insert_with(|| {
                self.stations.push((station.clone(), Vec::new()));
                self.stations.len() - 1
            });
        }
        &mut self.stations[self.latest].1
    }

    /// The number of readings.
    pub fn count(&self) -> usize {
        self.stations.iter().map(|(_, readings)| readings.len()).sum()
    }

    /// In order of first mention. A station that was only mentioned has an empty list.
    pub fn into_stations(self) -> Vec<(StationId, Vec<Reading>)> {
        self.stations
    }
}
