//! Flags and subcommands. Wiring only.

mod advertise;
mod backup;
mod client;
mod export;
mod health;
mod import;
mod logging;
mod secrets;
mod serve;
mod signals;
mod status;
mod store_flag;
mod stream_flags;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  killrweather                      three nodes in one process; HTTP on ports 17345, 17355 and a free one
  killrweather 7345                 one node; in other terminals, `killrweather 7355` and `killrweather 0` join it
  killrweather 7345 --store postgres://weather@db/weather --bind 0.0.0.0 --advertise node1 --token-file token
  killrweather import readings.csv --station roof --tz Europe/Berlin
  killrweather status

  curl localhost:17345/weather/62 -d '{\"eventTime\": 1579106781, \"dataType\": \"temperature\", \"value\": 10.3}'
  curl 'localhost:17355/weather/62?type=temperature&function=average'";

/// A durable, sharded cluster that records weather readings and answers questions about them
#[derive(Parser)]
#[command(name = "killrweather", version, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Args,
}

#[derive(Subcommand)]
enum Command {
    /// Store the readings or stations of files in a running cluster
    Import(import::Args),
    /// Write a running cluster's readings as CSV
    Export(export::Args),
    /// Print a running cluster's members and shards
    Status(client::Args),
    /// Exit with 0 if a running node is ready to serve, and otherwise say why not
    Health(client::Args),
    /// Copy a store into a file, while its cluster runs
    Backup(backup::BackupArgs),
    /// Load a backup into an empty store of either kind
    Restore(backup::RestoreArgs),
}

/// Leaves a core to the threads that write the store and parse large bodies. A worker that shares its core with
/// another spends much of it on waking that one and being woken.
fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        builder.worker_threads(std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).max(1)));
    }
    // The end of a commit comes through the global queue, and the next commit waits for it to be seen.
    builder.global_queue_interval(2).enable_all().build()
}

/// Runs the `killrweather` command with this process's arguments.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let outcome = runtime().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(async {
            match cli.command {
                None => serve::run(cli.serve).await,
                Some(Command::Import(args)) => import::run(args).await,
                Some(Command::Export(args)) => export::run(args).await,
                Some(Command::Status(args)) => status::run(args).await,
                Some(Command::Health(args)) => health::run(args).await,
                Some(Command::Backup(args)) => backup::back_up(args).await,
                Some(Command::Restore(args)) => backup::restore(args).await,
            }
        });
        // A thread may be stuck on a store that does not answer.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
