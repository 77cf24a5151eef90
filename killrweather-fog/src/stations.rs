//! Takes the stations' readings: first any history, then a round every interval.
//!
//! A full buffer loses nothing. The stations pause, and as their weather is a function of time, they
//! take the rounds they missed once there is room.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use tokio::task::{block_in_place, yield_now};
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use crate::backlog::Backlog;
use crate::cli::Options;
use crate::faults::Faults;
use crate::reading::Reading;
use crate::stats::Stats;
use crate::throttle::Throttle;
use crate::weather::Site;

/// History is spaced by the first of these that gives `MIN_HISTORY_ROUNDS`, or else the last.
const HISTORY_SPACINGS_MS: [i64; 4] = [600_000, 60_000, 10_000, 1000];
const MIN_HISTORY_ROUNDS: i64 = 60;
/// Readings added to the backlog, and synced to the spool, at once.
const MAX_CHUNK: usize = 8192;
/// When the wall clock gets this far ahead of the schedule, as after a suspend, the stations follow it.
const MAX_CLOCK_LEAD_MS: i64 = 60_000;
const FULL_WARNING_PERIOD: Duration = Duration::from_secs(30);

pub struct Stations<'a> {
    options: &'a Options,
    backlog: &'a Backlog,
    stats: &'a Stats,
    full_warnings: Throttle,
}

impl<'a> Stations<'a> {
    pub fn new(options: &'a Options, backlog: &'a Backlog, stats: &'a Stats) -> Self {
        Self { options, backlog, stats, full_warnings: Throttle::new(FULL_WARNING_PERIOD) }
    }

    /// Returns when the last of `--count` rounds is in the backlog.
    pub async fn run(self) -> Result<()> {
        let options = self.options;
        let interval = options.interval.as_millis() as i64;
        let (mut due, mut time) = (Instant::now(), Timestamp::now().as_millisecond());
        let mut previous = time - interval;
        let network = Network::starting_at(time, options);

        if let Some(span) = options.backfill {
            let (spacing, times) = history(time, span.as_millis() as i64);
            let pretty = humantime::format_duration(Duration::from_millis(spacing as u64));
            info!("Sending history first: {} rounds, {pretty} apart", times.clone().count());
            previous = times.clone().last().unwrap_or(previous);
            self.take(times.flat_map(|time| network.round(time - spacing, time, true))).await?;
        }
        for _ in 0..options.count.unwrap_or(u64::MAX) {
            sleep_until(due).await;
            let by_wall_clock = Timestamp::now().as_millisecond() - due.elapsed().as_millis() as i64;
            if by_wall_clock > time + MAX_CLOCK_LEAD_MS {
                (previous, time) = (by_wall_clock - interval, by_wall_clock);
            }
            self.take(network.round(previous, time, false)).await?;
            (previous, time, due) = (time, time + interval, due + options.interval);
        }
        Ok(())
    }

    async fn take(&self, mut readings: impl Iterator<Item = Reading>) -> Result<()> {
        let buffer = self.options.buffer;
        loop {
            let chunk: Vec<Reading> = readings.by_ref().take(MAX_CHUNK.min(buffer.div_ceil(2))).collect();
            if chunk.is_empty() {
                return Ok(());
            }
            let room_at = buffer - chunk.len();
            if self.backlog.waiting() > room_at {
                self.report_full();
                self.backlog.until_at_most(room_at).await;
            }
            block_in_place(|| self.backlog.add(&chunk))?;
            // Lets signals and the status line through during a long history.
            yield_now().await;
        }
    }

    fn report_full(&self) {
        self.stats.count_full_buffer();
        if self.full_warnings.admits() {
            warn!(
                "The buffer is full (--buffer {}): the stations pause, and will catch up as readings are acknowledged",
                self.options.buffer
            );
        }
    }
}

/// What the readings of one run are computed from.
#[derive(Clone, Copy)]
struct Network<'a> {
    options: &'a Options,
    fronts_from: Option<i64>,
    faults: Option<Faults>,
}

impl<'a> Network<'a> {
    fn starting_at(now: i64, options: &'a Options) -> Self {
        let faults = options.faults.then(|| Faults::begin(options, now));
        Self { options, fronts_from: options.has_fronts().then_some(now), faults }
    }

    /// Every station's readings at `time`, which follow those at `previous`.
    fn round(self, previous: i64, time: i64, is_history: bool) -> impl Iterator<Item = Reading> {
        (1..=self.options.stations).flat_map(move |station| {
            let mut shown = Site::new(self.options.seed, station, self.fronts_from).observe(previous, time);
            if let Some(faults) = self.faults {
                faults.spoil(station, previous, time, &mut shown);
            }
            shown.map(|(sensor, tenths)| Reading { station, time, sensor, tenths, is_history })
        })
    }
}

/// The spacing and the times of the `span` before `now`. They are multiples of the spacing, so a
/// second backfill repeats the first one's readings and does not count its rain twice.
fn history(now: i64, span: i64) -> (i64, impl Iterator<Item = i64> + Clone) {
    let [.., finest] = HISTORY_SPACINGS_MS;
    let spacing = HISTORY_SPACINGS_MS.into_iter().find(|step| span / step >= MIN_HISTORY_ROUNDS).unwrap_or(finest);
    let step_from = |time: i64| (time + spacing - 1).div_euclid(spacing);
    (spacing, (step_from(now - span)..step_from(now)).map(move |step| step * spacing))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn history_is_aligned_and_ends_before_now() {
        for now in [1_704_067_200_000, 1_704_067_200_001, 1_704_067_199_999] {
            for (span, spacing, rounds) in [(604_800_000, 600_000, 1008), (3_600_000, 60_000, 60), (5000, 1000, 5)] {
                let (chosen, times) = history(now, span);
                assert_eq!((chosen, times.clone().count()), (spacing, rounds));
                assert!(times.into_iter().all(|time| time % spacing == 0 && (now - span..now).contains(&time)));
            }
        }
    }
}
