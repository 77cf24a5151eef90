//! `killrweather import`.
//!
//! Every file is read through and understood before anything is stored. Rows are then sent in the files' order, so
//! that of two values for one instant the later stays, and a second run leaves the same readings as the first.

mod files;
mod upload;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jiff::tz::TimeZone;

use self::files::Named;
use self::upload::{Batcher, Stored};
use super::client::{self, Client};
use crate::formats::table::{DateOrder, Error, Options, Override, Table, counted};
use crate::weather::{StationId, time_zone};

#[derive(clap::Args)]
pub struct Args {
    /// Tables of readings or lists of stations, plain or in gzip or zip; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The station of every row, in place of any that the file names
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    station: Option<StationId>,
    /// The zone of times that carry no offset, such as Europe/Berlin or -05:00
    #[arg(long, value_name = "ZONE", value_parser = time_zone, allow_hyphen_values = true)]
    tz: Option<TimeZone>,
    /// What a column holds, as in 'Temp=temperature:°F', 'Uhr=time', '#3=station' or 'T2=ignore'; repeatable
    #[arg(long = "column", value_name = "HEADER=type:unit")]
    columns: Vec<Override>,
    /// How to read a date such as 03/04/2024: dmy, mdy or ymd
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// Show what the files hold, and store nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    client: client::Args,
}

pub async fn run(args: Args) -> Result<()> {
    let options = Options { station: args.station, zone: args.tz, columns: args.columns, date_order: args.date_order };
    if args.dry_run {
        return tokio::task::spawn_blocking(move || import(&args.files, &options, None)).await?;
    }
    let client = Client::new(&args.client)?;
    let (batcher, batches) = Batcher::new();
    let reader = tokio::task::spawn_blocking(move || import(&args.files, &options, Some(batcher)));
    // A failed upload closes the channel, which stops the reader: its error is only the echo.
    let mut stored = Stored::default();
    let sent = upload::send_all(&client, batches, &mut stored).await;
    let outcome = sent.and(reader.await?);
    if outcome.is_ok() || !stored.is_nothing() {
        let _ = writeln!(io::stdout(), "{stored}");
    }
    outcome
}

/// A table, and where it lies.
struct Found {
    member: usize,
    name: String,
    table: Table,
}

/// A dry run has no batcher.
fn import(paths: &[PathBuf], options: &Options, mut batcher: Option<Batcher>) -> Result<()> {
    let files = paths.iter().map(|path| Named::new(path)).collect::<Result<Vec<_>>>()?;
    let screen = Screen::new();
    let (mut understood, mut refusals) = (Vec::new(), Vec::new());
    for file in &files {
        screen.begin("checking", &file.name);
        match understand(file, options, &screen) {
            Ok(tables) => understood.push((file, tables)),
            Err(error) => refusals.push(format!("{}: {error:#}", file.name).replace('\n', "\n  ")),
        }
    }
    ensure!(refusals.is_empty(), "{}\nNothing was stored.", refusals.join("\n"));

    let (mut readings, mut barren) = (0, Vec::new());
    for (file, tables) in understood {
        screen.begin(if batcher.is_some() { "storing" } else { "reading" }, &file.name);
        let mut opened = file.open(&screen.0).with_context(|| file.name.clone())?;
        for Found { member, name, table } in tables {
            screen.print(format_args!("{name}\n{table}"));
            let tally = table
                .read(&mut opened.member(member), |item| batcher.as_mut().map_or(Ok(()), |batcher| batcher.add(item)));
            let tally = tally.with_context(|| name.clone())?;
            screen.print(&tally);
            readings += tally.readings();
            if tally.stations.is_empty() {
                barren.push(name);
            }
        }
    }
    match batcher {
        Some(mut batcher) => batcher.flush()?,
        None => screen.print(format_args!("Dry run: {} read, nothing stored.\n", counted(readings, "reading"))),
    }
    ensure!(barren.is_empty(), "no readings in {}: see the ignored columns and bad rows above", barren.join(", "));
    Ok(())
}

/// In an archive, files that are no tables are passed over.
fn understand(file: &Named, options: &Options, screen: &Screen) -> Result<Vec<Found>> {
    let mut opened = file.open(&screen.0)?;
    let (mut tables, mut passed) = (Vec::new(), Vec::new());
    for (member, inner) in opened.members() {
        let name = inner.as_ref().map_or_else(|| file.name.clone(), |inner| format!("{}/{inner}", file.name));
        match (Table::understand(&mut opened.member(member), &name, options), inner) {
            (Ok(table), _) => tables.push(Found { member, name, table }),
            (Err(Error::NoTable(reason)), Some(inner)) => passed.push((inner, reason)),
            (Err(error), Some(inner)) => bail!("{inner}: {error}"),
            (Err(error), None) => bail!("{error}"),
        }
    }
    if tables.is_empty() {
        let reasons: String = passed.iter().map(|(inner, reason)| format!("\n{inner}: {reason}")).collect();
        bail!("the archive holds no table of readings{reasons}");
    }
    for (inner, _) in passed {
        screen.print(format_args!("{}/{inner} is passed over: it holds no readings that we recognise\n", file.name));
    }
    Ok(tables)
}

/// The report on standard output, above a progress bar that shows only on a terminal.
struct Screen(ProgressBar);

impl Screen {
    fn new() -> Self {
        let style = ProgressStyle::with_template("{wide_msg} {bar:30} {bytes}/{total_bytes}, {eta} left");
        let bar = ProgressBar::new(0).with_style(style.expect("the template is sound"));
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    fn begin(&self, doing: &str, name: &str) {
        self.0.reset();
        self.0.set_message(format!("{doing} {name}"));
    }

    /// The import goes on if nobody reads the report.
    fn print(&self, text: impl Display) {
        let _ = self.0.suspend(|| write!(io::stdout(), "{text}"));
    }
}
