//! Gathering rows into requests, and sending them in order.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::Write;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use reqwest::header::{CONTENT_TYPE, ETAG, HeaderValue, IF_MATCH, IF_NONE_MATCH};
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use tokio::sync::mpsc;

use crate::cli::client::{Client, NOT_OURS};
use crate::formats::table::{Item, counted};
use crate::weather::{Definition, Reading, StationId, StationInfo, Time};

const MAX_BATCH_ROWS: usize = 5000;
/// With one more row, a request stays within the server's 8 MiB.
const MAX_BATCH_BYTES: usize = 4 << 20;
/// Ready to go while one is being sent.
const MAX_WAITING_BATCHES: usize = 2;
const MAX_STATIONS_AT_ONCE: usize = 32;
/// How often to try again when someone else edits the station at the same moment.
const MAX_EDIT_ATTEMPTS: usize = 5;

#[derive(Default)]
pub struct Batch {
    rows: usize,
    /// Sent first.
    types: Vec<Definition>,
    json_lines: Vec<u8>,
    /// Sent after the lines, by the classic route: only that keeps a second value for an instant.
    beside: Vec<(StationId, Reading)>,
    stations: BTreeMap<StationId, StationInfo>,
}

/// Blocks while the cluster is behind.
pub struct Batcher {
    batch: Batch,
    sender: mpsc::Sender<Batch>,
}

impl Batcher {
    pub fn new() -> (Self, mpsc::Receiver<Batch>) {
        let (sender, receiver) = mpsc::channel(MAX_WAITING_BATCHES);
        (Self { batch: Batch::default(), sender }, receiver)
    }

    pub fn add(&mut self, item: Item) -> Result<()> {
        let batch = &mut self.batch;
        match item {
            Item::Type(definition) => batch.types.push(definition),
            Item::Station(id, info) => {
                let earlier = batch.stations.remove(&id).unwrap_or_default();
                batch.stations.insert(id, merged(&info, earlier));
            }
            Item::Readings { station, readings, beside: true } => {
                batch.beside.extend(readings.iter().map(|reading| (station.clone(), *reading)));
            }
            Item::Readings { station, readings, beside: false } => {
                for together in readings.chunk_by(|one, other| one.stamp == other.stamp) {
                    // Neither an id nor a type's name has a character that JSON escapes.
                    write!(
                        batch.json_lines,
                        r#"{{"station":"{station}","time":{}"#,
                        together[0].stamp.time().millis()
                    )?;
                    for Reading { data_type, value, .. } in together {
                        write!(batch.json_lines, r#","{data_type}":{}"#, zmij::Buffer::new().format_finite(*value))?;
                    }
                    batch.json_lines.extend(b"}\n");
                }
            }
        }
        batch.rows += 1;
        if batch.rows == MAX_BATCH_ROWS || batch.json_lines.len() > MAX_BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        self.sender.blocking_send(std::mem::take(&mut self.batch)).ok().context("the upload has stopped")
    }
}

/// What the cluster has acknowledged, and what it has not.
#[derive(Default)]
pub struct Stored {
    readings: u64,
    /// The parts of one entry may come in several batches.
    stations: BTreeSet<StationId>,
    /// Rows that the node would not take, and why it rejected the first.
    rejected: u64,
    first_rejection: Option<String>,
}

impl Stored {
    fn reject(&mut self, rows: u64, cause: String) {
        self.rejected += rows;
        self.first_rejection.get_or_insert(cause);
    }

    pub fn ensure_none_rejected(&self) -> Result<()> {
        let Some(cause) = &self.first_rejection else { return Ok(()) };
        bail!("the node rejected {}, and stored the rest. The first: {cause}", counted(self.rejected, "row"))
    }

    pub fn is_nothing(&self) -> bool {
        self.readings == 0 && self.stations.is_empty()
    }
}

impl fmt::Display for Stored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (readings, stations) = (counted(self.readings, "reading"), counted(self.stations.len() as u64, "station"));
        match (self.readings, self.stations.len()) {
            (_, 0) => write!(f, "Stored {readings}."),
            (0, _) => write!(f, "Stored {stations}."),
            _ => write!(f, "Stored {readings} and {stations}."),
        }
    }
}

/// Goes on after a rejected row: a history that begins before the retention limit still has newer rows.
pub async fn send_all(client: &Client, mut batches: mpsc::Receiver<Batch>, stored: &mut Stored) -> Result<()> {
    while let Some(batch) = batches.recv().await {
        for definition in &batch.types {
            put_type(client, definition).await.with_context(|| format!("cannot add the type {}", definition.name))?;
        }
        if !batch.json_lines.is_empty() {
            post_lines(client, batch.json_lines.into(), stored).await?;
        }
        for (station, reading) in &batch.beside {
            post_beside(client, station, *reading, stored).await?;
        }
        let stations = stream::iter(batch.stations.iter().map(Ok));
        stations.try_for_each_concurrent(MAX_STATIONS_AT_ONCE, |(id, info)| put_station(client, id, info)).await?;
        stored.stations.extend(batch.stations.into_keys());
    }
    Ok(())
}

/// The node's reason for not taking a row.
#[derive(Deserialize)]
struct Rejection {
    error: String,
}

async fn post_lines(client: &Client, lines: Bytes, stored: &mut Stored) -> Result<()> {
    #[derive(Deserialize)]
    struct Reply {
        stored: u64,
        rejected: Vec<Rejection>,
        #[serde(default, rename = "moreRejected")]
        more_rejected: u64,
    }
    let request = client
        .request(Method::POST, &["v1", "readings"])
        .query(&[("precision", "ms")])
        .header(CONTENT_TYPE, "application/x-ndjson");
    let response = client.send(request.body(lines), &[StatusCode::UNPROCESSABLE_ENTITY, StatusCode::CONFLICT]).await?;
    if response.status() == StatusCode::CONFLICT {
        let Rejection { error } = response.json().await.context(NOT_OURS)?;
        bail!("{error}\nThe import stopped there. Other stations' rows up to it, and perhaps beyond, are stored.");
    }
    let reply: Reply = response.json().await.context(NOT_OURS)?;
    stored.readings += reply.stored;
    if let Some(first) = reply.rejected.first() {
        stored.reject(reply.rejected.len() as u64 + reply.more_rejected, first.error.clone());
    }
    Ok(())
}

async fn post_beside(client: &Client, station: &StationId, reading: Reading, stored: &mut Stored) -> Result<()> {
    let body =
        serde_json::json!({"eventTime": reading.stamp.time(), "dataType": reading.data_type, "value": reading.value});
    let request = client.request(Method::POST, &["weather", station.path_segment()?]);
    let response = client.send(request.json(&body), &[StatusCode::BAD_REQUEST]).await?;
    if response.status().is_success() {
        stored.readings += 1;
    } else {
        stored.reject(1, response.json::<Rejection>().await.context(NOT_OURS)?.error);
    }
    Ok(())
}

/// The time before which the cluster rejects readings. None if there is none, or if our token may not ask.
pub async fn retention_limit(client: &Client) -> Result<Option<Time>> {
    #[derive(Deserialize)]
    struct Policy {
        before: Option<String>,
    }
    let untold = [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN, StatusCode::NOT_FOUND];
    let response = client.send(client.request(Method::GET, &["v1", "retention"]), &untold).await?;
    if !response.status().is_success() {
        return Ok(None);
    }
    let Policy { before } = response.json().await.context(NOT_OURS)?;
    let before = before.map(|text| text.parse::<jiff::Timestamp>()).transpose().context(NOT_OURS)?;
    Ok(before.map(|before| Time::clamped(before.as_millisecond())))
}

/// Only a type that the cluster lacks is sent, since that takes the admin token.
async fn put_type(client: &Client, definition: &Definition) -> Result<()> {
    let path = ["v1", "types", &definition.name];
    if client.send(client.request(Method::GET, &path), &[StatusCode::NOT_FOUND]).await?.status().is_success() {
        return Ok(());
    }
    client.send(client.request(Method::PUT, &path).json(definition), &[]).await.map(drop)
}

/// A station's entry and its revision, if there is such a station.
pub async fn get_station(client: &Client, id: &StationId) -> Result<Option<(StationInfo, Option<HeaderValue>)>> {
    let Ok(id) = id.path_segment() else { return Ok(None) };
    let response = client.send(client.request(Method::GET, &["v1", "stations", id]), &[StatusCode::NOT_FOUND]).await?;
    if response.status() == StatusCode::NOT_FOUND {
        return Ok(None);
    }
    let revision = response.headers().get(ETAG).cloned();
    Ok(Some((response.json().await.context(NOT_OURS)?, revision)))
}

fn merged(listed: &StationInfo, kept: StationInfo) -> StationInfo {
    StationInfo {
        name: listed.name.clone().or(kept.name),
        latitude: listed.latitude.or(kept.latitude),
        longitude: listed.longitude.or(kept.longitude),
        elevation: listed.elevation.or(kept.elevation),
        timezone: listed.timezone.clone().or(kept.timezone),
    }
}

/// Keeps what the entry has and the list lacks, such as the owner's time zone.
async fn put_station(client: &Client, id: &StationId, listed: &StationInfo) -> Result<()> {
    let path = ["v1", "stations", id.path_segment()?];
    for _ in 0..MAX_EDIT_ATTEMPTS {
        let (old, revision) = get_station(client, id).await?.unzip();
        let new = merged(listed, old.clone().unwrap_or_default());
        if old.as_ref() == Some(&new) {
            return Ok(());
        }
        let request = client.request(Method::PUT, &path).json(&new);
        let request = match revision.flatten() {
            Some(revision) => request.header(IF_MATCH, revision),
            None => request.header(IF_NONE_MATCH, "*"),
        };
        let response =
            client.send(request, &[StatusCode::PRECONDITION_FAILED]).await.with_context(|| format!("station {id}"))?;
        if response.status() != StatusCode::PRECONDITION_FAILED {
            return Ok(());
        }
    }
    bail!("someone else keeps editing station {id}")
}
