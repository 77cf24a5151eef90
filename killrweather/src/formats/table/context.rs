//! What a row's readings depend on in other rows. It is gathered in a pass of its own, for the tables that need it.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};

use super::Error;
use super::directory::MAX_STATIONS;
use super::metar::RoutineMinutes;
use crate::weather::{DataType, Reading, StationId, Time};

/// Calms and daily means in a table with one row a reading. Each takes about 10 bytes.
const MAX_INSTANTS: usize = 20_000_000;

#[derive(Debug, Default)]
pub struct Context {
    /// Where precipitation grows through each hour.
    pub routine: Option<RoutineMinutes>,
    /// Where some pressures are too low for sea level.
    pub levels: Option<Levels>,
    /// Where a row holds one reading, and so cannot show a calm beside a direction, or a mean beside a high.
    pub instants: Option<Instants>,
}

impl Context {
    pub fn is_needed(&self) -> bool {
        self.routine.is_some() || self.levels.is_some() || self.instants.is_some()
    }

    pub fn see(&mut self, station: &StationId, readings: &[Reading]) -> Result<(), Error> {
        self.routine.iter_mut().try_for_each(|routine| routine.see(station, readings))?;
        for reading in readings {
            self.levels.iter_mut().try_for_each(|levels| levels.see(station, reading))?;
            self.instants.iter_mut().try_for_each(|instants| instants.see(station, reading))?;
        }
        Ok(())
    }
}

fn too_many(limit: usize, what: &str) -> Error {
    Error::Unclear(vec![format!("it has over {limit} {what}: split the file")])
}

/// Which stations' pressures are their own, not reduced to sea level.
#[derive(Debug)]
pub struct Levels {
    least_at_sea_level: f64,
    /// For each station, how many more of its pressures are below that than not.
    balance: HashMap<StationId, i64>,
}

impl Levels {
    pub fn new(least_at_sea_level: f64) -> Self {
        Self { least_at_sea_level, balance: HashMap::default() }
    }

    /// Until the levels are known, every pressure in question comes as a station's own.
    fn see(&mut self, station: &StationId, reading: &Reading) -> Result<(), Error> {
        if reading.data_type == DataType::STATION_PRESSURE {
            let is_low = reading.value < self.least_at_sea_level;
            *self.balance.entry(station.clone()).or_default() += if is_low { 1 } else { -1 };
        }
        if self.balance.len() > MAX_STATIONS { Err(too_many(MAX_STATIONS, "stations")) } else { Ok(()) }
    }

    pub fn is_low(&self, station: &StationId) -> bool {
        self.balance.get(station).is_some_and(|balance| *balance > 0)
    }

    /// How many stations' pressures are too low for sea level, and how many stations have any.
    pub fn count(&self) -> (usize, usize) {
        (self.balance.values().filter(|balance| **balance > 0).count(), self.balance.len())
    }
}

/// When each station had a calm, and on which days it has a mean temperature. Kept as hashes of 64 bits.
#[derive(Debug, Default)]
pub struct Instants {
    with_means: bool,
    hashes: HashSet<u64>,
}

impl Instants {
    pub fn new(with_means: bool) -> Self {
        Self { with_means, ..Self::default() }
    }

    fn see(&mut self, station: &StationId, reading: &Reading) -> Result<(), Error> {
        if is_calm(reading) || (self.with_means && reading.data_type == DataType::TEMPERATURE) {
            self.hashes.insert(hash(station, reading.data_type, reading.stamp.time()));
        }
        if self.hashes.len() > MAX_INSTANTS { Err(too_many(MAX_INSTANTS, "calms and daily means")) } else { Ok(()) }
    }

    /// For a wind speed, whether there was a calm.
    pub fn has(&self, station: &StationId, data_type: DataType, time: Time) -> bool {
        self.hashes.contains(&hash(station, data_type, time))
    }
}

fn hash(station: &StationId, data_type: DataType, time: Time) -> u64 {
    FixedState::default().hash_one((station, data_type, time.millis()))
}

pub fn is_calm(reading: &Reading) -> bool {
    reading.data_type.base() == DataType::WIND_SPEED && reading.value == 0.0
}
