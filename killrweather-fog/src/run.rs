//! One run of the fog, from its options to its summary.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::task::block_in_place;
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};
use tracing::info;

use crate::backlog::Backlog;
use crate::cli::Options;
use crate::client::{self, Client, Endpoint, Transport};
use crate::reading::Sensor;
use crate::spool::{Recovered, Spool};
use crate::stations::Stations;
use crate::stats::{Stats, Totals};

const STATUS_PERIOD: Duration = Duration::from_secs(3);
/// Out of step with the default interval, or each line would catch a round that has just begun.
const FIRST_STATUS: Duration = Duration::from_secs(2);
/// How long a stopping fog goes on sending what waits.
const STOP_GRACE: Duration = Duration::from_secs(2);

pub async fn run(options: &Options) -> Result<()> {
    let began = Instant::now();
    let mut signals = Signals::new().context("cannot listen for signals")?;
    let endpoints = options.endpoints()?;
    let transport = Transport::new(&endpoints, options.token()?, options.ca.as_deref())?;
    let (spool, recovered) = options.spool.as_deref().map(Spool::open).transpose()?.unzip();
    let Recovered { readings: recovered, damaged } = recovered.unwrap_or_default();
    announce(options, &endpoints, recovered.len());

    let backlog = Arc::new(Backlog::new(client::lane_count(endpoints.len(), options.batch), spool, recovered));
    let stats = Arc::new(Stats::default());
    let client = Client::new(transport, endpoints, options, backlog.clone(), stats.clone());
    let mut senders = client.start();

    let mut took_every_round = false;
    let measure = async {
        Stations::new(options, &backlog, &stats).run().await?;
        took_every_round = true;
        backlog.until_at_most(0).await;
        anyhow::Ok(())
    };
    let register = async {
        // A run that only empties the spool has no stations of its own.
        if options.count != Some(0) || options.backfill.is_some() {
            client.register(options.stations).await;
        }
        Ok(())
    };
    let work = async { tokio::try_join!(measure, register).map(drop) };
    let outcome = tokio::select! {
        result = work => result,
        result = report(&client, &backlog, &stats) => result,
        Some(ended) = senders.join_next() => Err(match ended {
            Ok(Err(error)) => error,
            Err(panic) => panic.into(),
        }),
        () = signals.next() => Ok(()),
    };
    if outcome.is_ok() && backlog.waiting() > 0 {
        info!(
            "Stopping: {} readings get {STOP_GRACE:?} more to be sent. Ctrl-C again stops at once",
            backlog.waiting()
        );
        tokio::select! {
            _ = timeout(STOP_GRACE, backlog.until_at_most(0)) => {}
            () = signals.next() => {}
        }
    }
    senders.shutdown().await;
    let spooled = block_in_place(|| backlog.finish_spool());

    let (totals, waiting) = (stats.totals(), backlog.waiting());
    // A closed pipe is no reason to change the exit status.
    let _ = writeln!(io::stdout(), "{}", summary(options, &totals, waiting, began.elapsed()));
    outcome.and(spooled)?;
    if options.count.is_some() {
        let missing = totals.refused + waiting + damaged;
        let causes = format!("{} refused, {waiting} unsent, {damaged} damaged in the spool", totals.refused);
        ensure!(missing == 0, "{missing} readings were not acknowledged: {causes}");
        ensure!(took_every_round, "stopped before the last round");
    }
    Ok(())
}

fn announce(options: &Options, endpoints: &[Endpoint], recovered: usize) {
    info!(
        "Stations: {}, each with {} readings every {}, reporting to {} (seed {})",
        options.stations,
        Sensor::ALL.len(),
        humantime::format_duration(options.interval),
        endpoints.iter().map(Endpoint::to_string).collect::<Vec<_>>().join(", "),
        options.seed,
    );
    if recovered > 0 {
        info!("Recovered {recovered} readings from the spool; they go first");
    }
}

/// Logs the status line and keeps the spool small. Returns only if the spool fails.
async fn report(client: &Client, backlog: &Backlog, stats: &Stats) -> Result<()> {
    let mut ticks = interval_at(Instant::now() + FIRST_STATUS, STATUS_PERIOD);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        block_in_place(|| backlog.tidy_spool())?;
        let line = stats.totals().line(backlog.waiting(), &stats.take_recent());
        match client.node_counts() {
            (0, _) => info!("{line}; waiting for the cluster"),
            (available, known) => info!("{line}; {available} of {known} nodes available"),
        }
    }
}

fn summary(options: &Options, totals: &Totals, waiting: usize, elapsed: Duration) -> String {
    let seconds = elapsed.as_secs_f64();
    let rate = totals.sent as f64 / seconds;
    let mut lines =
        vec![format!("In {seconds:.1} s ({rate:.0} readings/s): {}", totals.line(waiting, &totals.latencies))];
    if totals.full_buffers > 0 {
        lines.push(format!("Pauses for a full buffer: {}.", totals.full_buffers));
    }
    if waiting > 0 {
        lines.push(match &options.spool {
            Some(folder) => format!("{waiting} unsent readings stay in {} for the next run.", folder.display()),
            None => format!("{waiting} unsent readings are lost; --spool DIR would keep them."),
        });
    }
    lines.join("\n")
}

/// Ctrl-C and SIGTERM, heard from the moment this is made.
#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(windows)]
struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    fn new() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) {
        self.0.recv().await;
    }
}
