//! Airports' precipitation, which counts from one routine hourly report to the next.
//!
//! A special report in between gives the amount so far, which the next routine report gives again. Only the routine
//! ones may be summed. They come at the same minute of every hour, so that minute is found by counting.

use foldhash::HashMap;

use super::Error;
use crate::weather::{DAY_MILLIS, DataType, Reading, StationId, Time};

/// Counted anew this often, since a station may move its minute.
const PERIOD_MILLIS: i64 = 30 * DAY_MILLIS;
const MAX_PERIODS: usize = 100_000;

#[derive(Debug, Default)]
pub struct RoutineMinutes(HashMap<(StationId, i64), [u16; 60]>);

/// The period, and the minute's place in the hour: the full hour comes last.
fn place(time: Time) -> (i64, usize) {
    (time.millis().div_euclid(PERIOD_MILLIS), (time.millis().div_euclid(60_000) - 1).rem_euclid(60) as usize)
}

impl RoutineMinutes {
    pub fn see(&mut self, station: &StationId, readings: &[Reading]) -> Result<(), Error> {
        for reading in readings.iter().filter(|reading| reading.data_type == DataType::PRECIPITATION) {
            let (period, minute) = place(reading.stamp.time());
            let counts = self.0.entry((station.clone(), period)).or_insert([0; 60]);
            counts[minute] = counts[minute].saturating_add(1);
        }
        if self.0.len() > MAX_PERIODS {
            return Err(Error::Unclear(vec![format!(
                "over {MAX_PERIODS} station-months of airport reports: split the file"
            )]));
        }
        Ok(())
    }

    /// Of minutes that are about equally common, as with a report every 20 minutes, the last ends the hour.
    pub fn is_routine(&self, station: &StationId, time: Time) -> bool {
        let (period, minute) = place(time);
        self.0.get(&(station.clone(), period)).is_some_and(|counts| {
            let most = u32::from(counts.iter().copied().max().unwrap_or(0));
            counts.iter().rposition(|count| u32::from(*count) * 5 >= most * 4) == Some(minute)
        })
    }
}
