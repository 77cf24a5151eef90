//! The command line.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use clap::builder::RangedU64ValueParser;

use crate::client::Endpoint;
use crate::faults;
use crate::weather::MAX_INTERVAL_FOR_FRONTS;

const MAX_STATIONS: i64 = 10_000_000;
const MAX_BATCH: u64 = 100_000;
const MAX_BUFFER: u64 = 100_000_000;
const MAX_INTERVAL: &str = "1day";
/// Keeps times well after 1973, before which the cluster reads a number as seconds.
const MAX_BACKFILL: &str = "30years";

const EXAMPLES: &str = "\
Examples:
  killrweather-fog                              50 stations report to the local cluster
  killrweather-fog --backfill 7d --count 0      send a week of history, then exit
  killrweather-fog --faults                     five sensors are broken: watch them get caught
  killrweather-fog --stations 5000 --batch 1000 --direct
  killrweather-fog --spool fog-spool            unsent readings survive a kill
  killrweather-fog https://wx1:17345 --ca ca.pem --token-file token.txt";

/// Simulated weather stations that report to a KillrWeather cluster.
// No Debug: it would print the token.
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
pub struct Options {
    /// Nodes' HTTP addresses: PORT, HOST:PORT or URL. Station n reports to endpoint n mod their count
    #[arg(value_name = "PORT | URL", default_values = ["17345", "17355"])]
    endpoints: Vec<String>,

    /// How many stations; their ids count from 1
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=MAX_STATIONS))]
    pub stations: u32,

    /// Time between rounds; in a round each station takes a reading of each type
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = interval)]
    pub interval: Duration,

    /// Take N rounds, then exit; the status is success only if every reading was acknowledged
    #[arg(long, value_name = "N")]
    pub count: Option<u64>,

    /// The same seed, station and time give the same weather
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,

    /// First send this much history, such as 7d
    #[arg(long, value_name = "TIME", value_parser = |text: &str| duration(text, MAX_BACKFILL))]
    #[arg(default_value_if("faults", "true", faults::HISTORY))]
    pub backfill: Option<Duration>,

    /// Break a sensor at each of stations 1 to 5. Implies --backfill 1d, as some faults show only over hours
    #[arg(long)]
    pub faults: bool,

    /// Leave out the cold fronts that cross the region in time-lapse, every two minutes
    #[arg(long)]
    no_fronts: bool,

    /// Send each station's readings to the node that owns its shard, so that no node has to forward them
    #[arg(long)]
    pub direct: bool,

    /// Send up to N readings a request to /v1/readings, not one classic POST each
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_BATCH))]
    pub batch: Option<usize>,

    /// Most readings that may wait unacknowledged; beyond it the stations pause, and catch up later
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_BUFFER))]
    pub buffer: usize,

    /// Keep unacknowledged readings in this folder, and first send those it holds
    #[arg(long, value_name = "DIR")]
    pub spool: Option<PathBuf>,

    /// Bearer token that may write
    #[arg(long, env = "KILLRWEATHER_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,

    /// Read the token from a file; overrides --token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Trust these PEM certificates, not the system's; PORT and HOST:PORT then mean https
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
}

impl Options {
    pub fn endpoints(&self) -> Result<Vec<Endpoint>> {
        self.endpoints.iter().map(|text| Endpoint::parse(text, self.ca.is_some())).collect()
    }

    pub fn has_fronts(&self) -> bool {
        !self.no_fronts && self.interval <= MAX_INTERVAL_FOR_FRONTS
    }

    pub fn token(&self) -> Result<Option<String>> {
        let token = match &self.token_file {
            Some(path) => fs::read_to_string(path).with_context(|| format!("cannot read --token-file {path:?}"))?,
            None => self.token.clone().unwrap_or_default(),
        };
        Ok(Some(token.trim().to_owned()).filter(|token| !token.is_empty()))
    }
}

fn duration(text: &str, most: &str) -> Result<Duration, String> {
    let parse = |text| humantime::parse_duration(text).map_err(|error| format!("{error}; write 500ms, 3s, 2h or 7d"));
    let duration = parse(text)?;
    if duration > parse(most)? { Err(format!("use {most} at most")) } else { Ok(duration) }
}

/// Whole milliseconds and at least one, so that every round has an event time of its own.
fn interval(text: &str) -> Result<Duration, String> {
    duration(text, MAX_INTERVAL).map(|interval| Duration::from_millis((interval.as_millis() as u64).max(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_are_those_of_the_local_cluster() {
        let options = Options::parse_from(["killrweather-fog"]);
        let endpoints: Vec<String> = options.endpoints().unwrap().iter().map(Endpoint::to_string).collect();
        assert_eq!(endpoints, ["http://127.0.0.1:17345", "http://127.0.0.1:17355"]);
        assert_eq!((options.stations, options.interval), (50, Duration::from_secs(3)));
    }
}
