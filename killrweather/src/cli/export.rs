//! `killrweather export`: readings as CSV, which `import` reads back exactly.

use std::fs::File;
use std::io::ErrorKind::BrokenPipe;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use reqwest::{Method, StatusCode};
use serde::Deserialize;

use super::client::{self, Client};
use crate::formats::table::counted;
use crate::weather::{DataType, Invalid, StationId};

const HEADER: &[u8] = b"station,time,type,value\n";
const NOT_OURS: &str = "the reply is not KillrWeather's: check --url";
const STATIONS_PER_PAGE: &str = "1000";

#[derive(clap::Args)]
pub struct Args {
    /// Only this station; repeatable
    #[arg(long = "station", value_name = "ID", allow_hyphen_values = true)]
    stations: Vec<StationId>,
    /// Only this type; repeatable
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',')]
    types: Vec<DataType>,
    /// From this time on; a date is in each station's own zone
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    from: Option<String>,
    /// Up to this time, which is left out
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    to: Option<String>,
    /// Write this file, in place of standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    client: client::Args,
}

pub async fn run(mut args: Args) -> Result<()> {
    // A station or type given twice would read back as two values for each instant.
    args.stations.sort();
    args.stations.dedup();
    args.types.sort();
    args.types.dedup();
    let client = Client::new(&args.client)?;
    for station in &args.stations {
        // Else a mistyped id would give an empty export.
        let entry = client.request(Method::GET, &["v1", "stations", station.path_segment()?]);
        let status = client.send(entry, &[StatusCode::NOT_FOUND]).await?.status();
        ensure!(status != StatusCode::NOT_FOUND, "there is no station {station}: check --station and --url");
    }
    let written = match args.output.as_deref().filter(|path| *path != Path::new("-")) {
        Some(path) => export_to_file(&client, &args, path).await?,
        None => match export(&client, &args, io::stdout()).await {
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

async fn export_to_file(client: &Client, args: &Args, path: &Path) -> Result<Written> {
    let cannot_write = || format!("cannot write {}", path.display());
    let written = if path.symlink_metadata().is_ok_and(|kind| !kind.is_file()) {
        export(client, args, File::create(path).with_context(cannot_write)?).await?
    } else {
        // Renamed once whole, so that a failure leaves an earlier export as it was.
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut file =
            tempfile::Builder::new().make_in(folder, |path| File::create_new(path)).with_context(cannot_write)?;
        if let Ok(earlier) = path.metadata() {
            file.as_file().set_permissions(earlier.permissions()).with_context(cannot_write)?;
        }
        let written = export(client, args, &mut file).await?;
        file.as_file().sync_all().with_context(cannot_write)?;
        file.persist(path).with_context(cannot_write)?;
        written
    };
    let _ = writeln!(io::stderr(), "Wrote {} to {}.", counted(written.readings, "reading"), path.display());
    Ok(written)
}

async fn export(client: &Client, args: &Args, output: impl Write) -> Result<Written> {
    let mut page =
        if args.stations.is_empty() { list_stations(client, None).await? } else { (args.stations.clone(), None) };
    let (mut output, mut written) = (BufWriter::new(output), Written::default());
    output.write_all(HEADER)?;
    loop {
        let (stations, next) = page;
        for station in &stations {
            let Ok(id) = station.path_segment().map_err(|cause| written.left_out = Some(cause)) else { continue };
            let every_type = args.types.is_empty().then_some(None);
            for data_type in args.types.iter().copied().map(Some).chain(every_type) {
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

/// One page of ids, and where the next begins.
async fn list_stations(client: &Client, after: Option<&str>) -> Result<(Vec<StationId>, Option<String>)> {
    #[derive(Deserialize)]
    struct Page {
        stations: Vec<Entry>,
        next: Option<String>,
    }
    #[derive(Deserialize)]
    struct Entry {
        id: StationId,
    }
    let request =
        client.request(Method::GET, &["v1", "stations"]).query(&[("limit", Some(STATIONS_PER_PAGE)), ("after", after)]);
    let page: Page = client.send(request, &[]).await?.json().await.context(NOT_OURS)?;
    Ok((page.stations.into_iter().map(|entry| entry.id).collect(), page.next))
}

/// Copies the server's CSV without its header, and counts the rows.
async fn copy_readings(
    client: &Client,
    args: &Args,
    station: &str,
    data_type: Option<DataType>,
    output: &mut impl Write,
) -> Result<u64> {
    let query = [
        ("format", Some("csv")),
        ("type", data_type.map(DataType::name)),
        ("from", args.from.as_deref()),
        ("to", args.to.as_deref()),
    ];
    let request = client.request(Method::GET, &["v1", "stations", station, "readings"]);
    let mut response = client.send(request.query(&query), &[]).await?;
    let (mut header, mut rows) = (HEADER, 0);
    while let Some(chunk) = response.chunk().await? {
        let (start, rest) = chunk.split_at(header.len().min(chunk.len()));
        header = header.strip_prefix(start).context(NOT_OURS)?;
        output.write_all(rest)?;
        rows += memchr::memchr_iter(b'\n', rest).count() as u64;
    }
    ensure!(header.is_empty(), "the reply was cut short: try again");
    Ok(rows)
}
