//! Broken sensors, for `--faults`: one for each of the cluster's quality checks.

use tracing::info;

use crate::cli::Options;
use crate::place::Place;
use crate::reading::Sensor;
use crate::weather::{Observation, Site};

/// The default `--backfill` with `--faults`. The checks need healthy hours to compare the broken ones with.
pub const HISTORY: &str = "1d";
/// The sensors broke this many milliseconds before the fog started, or in the last third of a shorter history.
const MAX_AGE: i64 = 8 * 3_600_000;
const ROUNDS_BETWEEN_SPIKES: i64 = 20;

#[derive(Clone, Copy)]
enum Fault {
    Spikes,
    OutOfRange,
    Inconsistent,
    Stuck,
    Offset,
}

/// Those of stations 1, 2, 3 and so on.
const FAULTS: [(Fault, &str); 5] = [
    (Fault::Spikes, "its thermometer now and then jumps by 20 °C"),
    (Fault::OutOfRange, "its hygrometer reads 100 points too high"),
    (Fault::Inconsistent, "its dew point is 4 °C above its temperature"),
    (Fault::Stuck, "its thermometer is stuck"),
    (Fault::Offset, "its thermometer reads 8 °C too high"),
];

#[derive(Clone, Copy)]
pub struct Faults {
    seed: u64,
    /// When the sensors broke, in epoch milliseconds.
    onset: i64,
}

impl Faults {
    /// Says which sensors are broken, in a fog that starts at `now`.
    pub fn begin(options: &Options, now: i64) -> Self {
        for (station, (_, description)) in (1..=options.stations).zip(FAULTS) {
            info!("Station {station} ({}) is broken: {description}", Place::of(station).name());
        }
        let history = options.backfill.unwrap_or_default().as_millis() as i64;
        Self { seed: options.seed, onset: now - MAX_AGE.min(history / 3) }
    }

    /// Changes what a broken station shows at `time`. Its last round was at `previous`.
    pub fn spoil(self, station: u32, previous: i64, time: i64, shown: &mut Observation) {
        let Some((fault, _)) = FAULTS.get(station as usize - 1).filter(|_| time >= self.onset) else { return };
        let tenths = |shown: &Observation, sensor: Sensor| shown[sensor as usize].1;
        let temperature = tenths(shown, Sensor::Temperature);
        let (sensor, wrong) = match fault {
            Fault::Spikes if (time / (time - previous)) % ROUNDS_BETWEEN_SPIKES != 0 => return,
            Fault::Spikes => (Sensor::Temperature, temperature + 200),
            Fault::OutOfRange => (Sensor::Humidity, tenths(shown, Sensor::Humidity) + 1000),
            Fault::Inconsistent => (Sensor::Dewpoint, temperature + 40),
            Fault::Stuck => {
                let last_good = Site::new(self.seed, station, None).observe(self.onset, self.onset);
                (Sensor::Temperature, tenths(&last_good, Sensor::Temperature))
            }
            Fault::Offset => (Sensor::Temperature, temperature + 80),
        };
        shown[sensor as usize].1 = wrong;
    }
}
