//! Starts real nodes, on free ports and in temporary folders, and talks to them.

mod http;
mod ledger;
mod line;
mod load;
mod postgres;
mod process;
mod python;
mod roster;
pub mod sandbox;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use http::{Http, Reply, connect, raw};
pub use line::Line;
pub use load::Load;
pub use postgres::Postgres;
pub use process::{Node, PROGRAM, Site};
pub use python::{python, run_client};
pub use roster::{Roster, settled};

/// Only a failing test waits this long, so it can be generous to a busy machine.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Waits until `condition` gives something.
pub async fn eventually<T>(what: &str, mut condition: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(found) = condition().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// A file of the real data, which is not part of the project.
pub fn real_data(file: &str) -> PathBuf {
    let folder = std::env::var_os("KILLRWEATHER_TEST_DATA");
    PathBuf::from(folder.expect("set KILLRWEATHER_TEST_DATA to the folder of real data")).join(file)
}
