//! `killrweather export`: readings as CSV, which `import` reads back exactly.

use std::fs::File;
use std::io::ErrorKind::BrokenPipe;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use reqwest::{Method, StatusCode};
use serde::Deserialize;

use super::client::{self, Client, NOT_OURS};
use crate::formats::table::counted;
use crate::formats::table::export::{HEADER, write_entry, write_type};
use crate::weather::{DataType, Definition, Invalid, StationId, StationInfo};

const STATIONS_PER_PAGE: &str = "1000";

#[derive(clap::Args)]
pub struct Args {
    /// Only this station; repeatable
    #[arg(long = "station", value_name = "ID", allow_hyphen_values = true)]
    stations: Vec<StationId>,
    /// Only this type; repeatable
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',')]
    types: Vec<String>,
    /// From this time on, such as 2024-01-31 or -7d; a date is in each station's own zone
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    from: Option<String>,
    /// Up to this time, which is left out
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    to: Option<String>,
    /// Include the stations' entries and your own types, so that an import restores the whole network
    #[arg(long)]
    entries: bool,
    /// Write this file, in place of standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    client: client::Args,
}

/// What is asked for.
struct Selection {
    args: Args,
    /// Empty for all.
    stations: Vec<Entry>,
    types: Vec<DataType>,
    own_types: Vec<Definition>,
}

#[derive(Clone, Deserialize)]
struct Entry {
    id: StationId,
    #[serde(flatten)]
    info: StationInfo,
}

impl Selection {
    async fn new(client: &Client, mut args: Args) -> Result<Self> {
        let own_types = client.load_types().await?;
        let mut types =
            args.types.iter().map(|name| name.parse()).collect::<Result<Vec<DataType>, _>>().context("--type")?;
        // A station or type given twice would read back as two values for each instant.
        args.stations.sort();
        args.stations.dedup();
        types.sort();
        types.dedup();
        let mut stations = Vec::new();
        for station in &args.stations {
            let entry = client.request(Method::GET, &["v1", "stations", station.path_segment()?]);
            let response = client.send(entry, &[StatusCode::NOT_FOUND]).await?;
            ensure!(response.status().is_success(), "there is no station {station}: check --station and --url");
            stations.push(response.json().await.context(NOT_OURS)?);
        }
        Ok(Self { args, stations, types, own_types })
    }
}

pub async fn run(args: Args) -> Result<()> {
    let client = Client::new(&args.client)?;
    let selection = Selection::new(&client, args).await?;
    let written = match selection.args.output.as_deref().filter(|path| *path != Path::new("-")) {
        Some(path) => export_to_file(&client, &selection, path).await?,
        None => match export(&client, &selection, io::stdout()).await {
            Err(error) if error.downcast_ref().is_some_and(|error: &io::Error| error.kind() == BrokenPipe) => {
                return Ok(());
            }
            written => written?,
        },
    };
    written.left_out.map_or(Ok(()), |cause| Err(cause).context("the export lacks a station"))
}

#[derive(Default)]
struct Written {
    readings: u64,
    /// Why a station could not be asked for. The others are written all the same.
    left_out: Option<Invalid>,
}

async fn export_to_file(client: &Client, selection: &Selection, path: &Path) -> Result<Written> {
    let cannot_write = || format!("cannot write {}", path.display());
    let written = if path.symlink_metadata().is_ok_and(|kind| !kind.is_file()) {
        export(client, selection, File::create(path).with_context(cannot_write)?).await?
    } else {
        // Renamed once whole, so that a failure leaves an earlier export as it was.
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut file =
            tempfile::Builder::new().make_in(folder, |path| File::create_new(path)).with_context(cannot_write)?;
        if let Ok(earlier) = path.metadata() {
            file.as_file().set_permissions(earlier.permissions()).with_context(cannot_write)?;
        }
        let written = export(client, selection, &mut file).await?;
        file.as_file().sync_all().with_context(cannot_write)?;
        file.persist(path).with_context(cannot_write)?;
        written
    };
    let _ = writeln!(io::stderr(), "Wrote {} to {}.", counted(written.readings, "reading"), path.display());
    Ok(written)
}

async fn export(client: &Client, selection: &Selection, output: impl Write) -> Result<Written> {
    let Selection { args, stations, types, own_types } = selection;
    let mut page = if stations.is_empty() { list_stations(client, None).await? } else { (stations.clone(), None) };
    let (mut output, mut written) = (BufWriter::new(output), Written::default());
    writeln!(output, "{HEADER}")?;
    if args.entries {
        own_types.iter().try_for_each(|definition| write_type(definition, &mut output))?;
    }
    loop {
        let (stations, next) = page;
        for Entry { id: station, info } in &stations {
            let Ok(id) = station.path_segment().map_err(|cause| written.left_out = Some(cause)) else { continue };
            if args.entries {
                write_entry(station, info, &mut output)?;
            }
            let every_type = types.is_empty().then_some(None);
            for data_type in types.iter().copied().map(Some).chain(every_type) {
                let copied = copy_readings(client, args, id, data_type, &mut output).await;
                written.readings += copied.with_context(|| format!("the export stopped at station {station}"))?;
            }
        }
        if next.is_none() {
            output.flush()?;
            return Ok(written);
        }
        page = list_stations(client, next.as_deref()).await?;
    }
}

/// One page of entries, and where the next begins.
async fn list_stations(client: &Client, after: Option<&str>) -> Result<(Vec<Entry>, Option<String>)> {
    #[derive(Deserialize)]
    struct Page {
        stations: Vec<Entry>,
        next: Option<String>,
    }
    let request =
        client.request(Method::GET, &["v1", "stations"]).query(&[("limit", Some(STATIONS_PER_PAGE)), ("after", after)]);
    let page: Page = client.send(request, &[]).await?.json().await.context(NOT_OURS)?;
    Ok((page.stations, page.next))
}

/// Copies the server's CSV without its header, and counts the rows.
async fn copy_readings(
    client: &Client,
    args: &Args,
    station: &str,
    data_type: Option<DataType>,
    output: &mut impl Write,
) -> Result<u64> {
    let name = data_type.map(DataType::name);
    let query = [
        ("format", Some("csv")),
        ("type", name.as_deref()),
        ("from", args.from.as_deref()),
        ("to", args.to.as_deref()),
    ];
    let request = client.request(Method::GET, &["v1", "stations", station, "readings"]);
    let mut response = client.send(request.query(&query), &[]).await?;
    let whole_header = format!("{HEADER}\n");
    let (mut header, mut rows) = (whole_header.as_bytes(), 0);
    while let Some(chunk) = response.chunk().await? {
        let (start, rest) = chunk.split_at(header.len().min(chunk.len()));
        header = header.strip_prefix(start).context(NOT_OURS)?;
        output.write_all(rest)?;
        rows += memchr::memchr_iter(b'\n', rest).count() as u64;
    }
    ensure!(header.is_empty(), "the reply was cut short: try again");
    Ok(rows)
}
