//! Simulated weather stations that report to a KillrWeather cluster.
//!
//! `stations` takes readings from the `weather` at each `place`, perhaps spoils some with `faults`, and puts them in
//! the `backlog`, which the `spool` mirrors on disk. The `client` delivers them, and registers the stations.

mod backlog;
mod chance;
mod cli;
mod client;
mod faults;
mod place;
mod reading;
mod run;
mod spool;
mod stations;
mod stats;
mod throttle;
mod weather;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::{Mutex, MutexGuard, PoisonError};

use clap::Parser;

#[tokio::main]
async fn main() -> ExitCode {
    let options = cli::Options::parse();
    let in_colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let log = tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).with_ansi(in_colour);
    // Complaining on stderr that stderr is closed would panic.
    log.log_internal_errors(false).init();
    match run::run(&options).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// A panic in any task ends the fog, and the summary should still be printed, so poison is ignored.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
