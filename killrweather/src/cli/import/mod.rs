//! `killrweather import`.
//!
//! Every file is read through and understood before anything is stored. Rows are then sent in the files' order, so
//! that of two values for one instant the later stays, and a second run leaves the same readings as the first.

mod convert;
mod files;
mod upload;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jiff::tz::TimeZone;
use tokio::runtime::Handle;

use self::convert::{Converted, convert};
use self::files::{Named, Opened};
use self::upload::{Batcher, Stored};
use super::client::{self, Client};
use crate::formats::table::{DateOrder, Directory, Error, Item, Options, Table, Tally, counted};
use crate::weather::{StationId, Time, UnitSystem, quoted, time_zone};

#[derive(clap::Args)]
pub struct Args {
    /// Tables of readings or lists of stations, as text, JSON, workbooks or WeeWX databases, plain or in gzip or zip;
    /// - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The station of every row, in place of any that the file names
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    station: Option<StationId>,
    /// The zone of times for which the file states none, such as Europe/Berlin or -05:00
    #[arg(long, value_name = "ZONE", value_parser = time_zone, allow_hyphen_values = true)]
    tz: Option<TimeZone>,
    /// The units of columns that state none: metric, us, or a list such as km/h,inHg
    #[arg(long, value_name = "UNITS")]
    units: Option<UnitSystem>,
    /// What a column holds, as in 'Temp=temperature:°F', 'Uhr=time', '#3=station' or 'T2=ignore'; repeatable
    #[arg(long = "column", value_name = "HEADER=type:unit")]
    columns: Vec<String>,
    /// How to read a date such as 03/04/2024: dmy, mdy or ymd
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// The encoding of text that is not UTF-8, UTF-16 or Windows-1252, such as windows-1251, shift_jis or gbk
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    /// Read only this sheet of a workbook
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// Store nothing if any row or value is bad
    #[arg(long)]
    strict: bool,
    /// Show what the files hold, and store nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    client: client::Args,
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("use a name such as windows-1251, shift_jis, gbk or euc-kr")
}

pub async fn run(args: Args) -> Result<()> {
    let client = connect(&args).await?;
    // Only now are the users' own types known, which these may name.
    let columns = args.columns.iter().map(|text| text.parse().with_context(|| format!("--column {}", quoted(text))));
    let options = Options {
        station: args.station.clone(),
        zone: args.tz.clone(),
        columns: columns.collect::<Result<_>>()?,
        date_order: args.date_order,
        units: args.units,
        directory: Arc::new(client.clone().map_or_else(Directory::default, directory)),
    };
    let oldest = match &client {
        Some(client) if args.strict => upload::retention_limit(client).await?,
        _ => None,
    };
    let Some(client) = client.filter(|_| !args.dry_run) else {
        return tokio::task::spawn_blocking(move || import(&args, &options, oldest, None)).await?;
    };
    let (batcher, batches) = Batcher::new();
    let reader = tokio::task::spawn_blocking(move || import(&args, &options, oldest, Some(batcher)));
    // A failed upload closes the channel, which stops the reader: its error is only the echo.
    let mut stored = Stored::default();
    let sent = upload::send_all(&client, batches, &mut stored).await;
    let outcome = sent.and(reader.await?);
    if outcome.is_ok() || !stored.is_nothing() {
        let _ = writeln!(io::stdout(), "{stored}");
    }
    outcome.and(stored.ensure_none_rejected())
}

/// Learns the cluster's types. A dry run goes without a cluster unless one is named, and answers.
async fn connect(args: &Args) -> Result<Option<Arc<Client>>> {
    if args.dry_run && !args.client.names_a_node() {
        return Ok(None);
    }
    let connected = async {
        let client = Client::new(&args.client)?;
        client.load_types().await.map(|_| Some(Arc::new(client)))
    };
    connected.await.or_else(|error| {
        ensure!(args.dry_run, error);
        let _ = writeln!(io::stderr(), "Going on without the stations' zones and your own types: {error:#}");
        Ok(None)
    })
}

/// For the reader's thread, which may block.
fn directory(client: Arc<Client>) -> Directory {
    let runtime = Handle::current();
    Directory::new(move |id| {
        let entry = runtime.block_on(upload::get_station(&client, id));
        entry
            .map(|entry| entry.map(|(info, _)| info))
            .map_err(|error| io::Error::other(format!("station {id}: {error:#}")))
    })
}

/// A table, and where it lies.
struct Found {
    name: String,
    member: usize,
    encoding: Option<&'static Encoding>,
    converted: Option<Converted>,
    table: Table,
}

impl Found {
    fn read(&mut self, opened: &mut Opened, sink: impl FnMut(Item) -> Result<()>) -> Result<Tally> {
        let tally = match &mut self.converted {
            Some(converted) => self.table.read(converted, sink),
            None => self.table.read(&mut opened.member(self.member, self.encoding), sink),
        };
        let lines_before_records = self.converted.as_ref().and_then(|converted| converted.lines_before_records);
        Ok(Tally { lines_before_records, ..tally.with_context(|| self.name.clone())? })
    }
}

/// A dry run has no batcher. With `--strict`, a reading before `oldest` is a fault.
fn import(args: &Args, options: &Options, oldest: Option<Time>, mut batcher: Option<Batcher>) -> Result<()> {
    let files = args.files.iter().map(|path| Named::new(path)).collect::<Result<Vec<_>>>()?;
    let screen = Screen::new();
    let (mut understood, mut refusals) = (Vec::new(), Vec::new());
    for file in &files {
        screen.begin("checking", &file.name);
        let check = |tables| if args.strict { check_strictly(file, tables, oldest, &screen) } else { Ok(tables) };
        match understand(file, args, options, &screen).and_then(check) {
            Ok(tables) => understood.push((file, tables)),
            Err(error) => refusals.push(format!("{}: {error:#}", file.name).replace('\n', "\n  ")),
        }
    }
    ensure!(refusals.is_empty(), "{}\nNothing was stored.", refusals.join("\n"));

    let (mut readings, mut barren) = (0, Vec::new());
    for (file, tables) in understood {
        screen.begin(if batcher.is_some() { "storing" } else { "reading" }, &file.name);
        let mut opened = file.open(&screen.0).with_context(|| file.name.clone())?;
        for mut found in tables {
            screen.print(format_args!("{}\n{}", found.name, found.table));
            let tally = found.read(&mut opened, |item| batcher.as_mut().map_or(Ok(()), |batcher| batcher.add(item)))?;
            screen.print(&tally);
            readings += tally.readings();
            if tally.stations.is_empty() {
                barren.push(found.name);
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

/// Reads the tables as if to store them, and shows the report of the first that has a fault.
fn check_strictly(file: &Named, mut tables: Vec<Found>, oldest: Option<Time>, screen: &Screen) -> Result<Vec<Found>> {
    let mut opened = file.open(&screen.0)?;
    for found in &mut tables {
        let tally = found.read(&mut opened, |_| Ok(()))?;
        let first = tally.types.values().map(|totals| totals.first).min();
        let too_old = first.zip(oldest).filter(|(first, oldest)| first < oldest);
        if let Some(fault) = tally.first_fault().or(too_old.map(|(first, oldest)| first.too_old(oldest).0)) {
            screen.print(format_args!("{}\n{}{tally}", found.name, found.table));
            bail!("{fault}\n--strict allows no such fault: mend the file, or leave out --strict to store the rest");
        }
    }
    Ok(tables)
}

/// In an archive or a workbook, the parts that are no tables are passed over.
fn understand(file: &Named, args: &Args, options: &Options, screen: &Screen) -> Result<Vec<Found>> {
    let mut opened = file.open(&screen.0)?;
    let (mut tables, mut passed) = (Vec::new(), Vec::new());
    for (member, inner) in opened.members() {
        let on_disk = file.on_disk().filter(|_| opened.is_plain());
        let parts = match (convert(&mut opened.member(member, None), on_disk, args.sheet.as_deref()), &inner) {
            (Ok(Some(parts)), _) => parts.into_iter().map(Some).collect(),
            (Ok(None), _) => vec![None],
            (Err(error), Some(inner)) if matches!(error.downcast_ref(), Some(Error::NoTable(_))) => {
                passed.push((inner.clone(), error.to_string()));
                continue;
            }
            (Err(error), Some(inner)) => return Err(error.context(inner.clone())),
            (Err(error), None) => return Err(error),
        };
        for mut converted in parts {
            let sheet = converted.as_ref().and_then(|converted| converted.sheet.clone());
            let inner = inner.iter().cloned().chain(sheet).reduce(|archived, sheet| format!("{archived}/{sheet}"));
            let name = inner.as_ref().map_or_else(|| file.name.clone(), |inner| format!("{}/{inner}", file.name));
            let table = match &mut converted {
                Some(converted) => Table::understand(converted, &name, options),
                None => Table::understand(&mut opened.member(member, args.encoding), &name, options),
            };
            for other in converted.iter().flat_map(|converted| &converted.passed_over) {
                screen.print(format_args!(
                    "{name}: {} is passed over, as only the largest list is read\n",
                    quoted(other)
                ));
            }
            match (table, inner) {
                (Ok(table), _) => tables.push(Found { name, member, encoding: args.encoding, converted, table }),
                (Err(Error::NoTable(reason)), Some(inner)) => passed.push((inner, reason)),
                (Err(error), Some(inner)) => bail!("{inner}: {error}"),
                (Err(error), None) => bail!("{error}"),
            }
        }
    }
    if tables.is_empty() {
        let reasons: String = passed.iter().map(|(inner, reason)| format!("\n{inner}: {reason}")).collect();
        bail!("it holds no table of readings{reasons}");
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
