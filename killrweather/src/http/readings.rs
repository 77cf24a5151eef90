//! Readings as they are: recording, the current ones, listing and deleting.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use utoipa::ToSchema;

use super::access::Caller;
use super::classic::AnyTime;
use super::error::{ApiError, Result};
use super::params::{Params, SpanParams, Station};
use super::{Api, App, Role, parsers};
use crate::formats::json::{self, Rejection};
use crate::sharding::{Bookmark, Command, Page, ReadingsQuery};
use crate::weather::{DataType, Invalid, Protocol, Reading, StationId, Time};

const DEFAULT_PAGE: usize = 1000;
const MAX_PAGE: usize = 10_000;
const CSV_PAGE: usize = 4096;

/// Any further field is a type's name, with a number or null.
#[derive(ToSchema)]
#[schema(example = json!({"station": "62", "time": "2020-01-15T16:46:21Z", "temperature": 10.3, "humidity": 80}))]
#[expect(dead_code, reason = "only described")]
struct Row {
    station: StationName,
    time: AnyTime,
    temperature: Option<f64>,
    humidity: Option<f64>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "only described")]
enum StationName {
    Text(StationId),
    Number(u64),
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Recorded {
    /// Readings, those that were there already included.
    stored: usize,
    rejected: Vec<Rejection>,
    /// Rejected rows beyond the thousand that are listed.
    #[serde(skip_serializing_if = "Option::is_none")]
    more_rejected: Option<u64>,
}

/// Record many readings
///
/// The body is a JSON array or JSON Lines, and may be gzipped. A reading replaces what the station had for
/// that type and instant.
#[utoipa::path(
    post, path = "/v1/readings", tag = "readings", operation_id = "recordReadings",
    params(("precision" = Option<String>, Query, pattern = "^(s|ms)$")),
    request_body = Vec<Row>,
    responses(
        (status = 200, description = "All is synced to disk.", body = Recorded),
        (status = 422, description = "Some rows were rejected. The others are synced to disk.", body = Recorded),
    ),
)]
pub async fn record(State(api): App, caller: Caller, request: Request) -> Result<(StatusCode, Json<Recorded>)> {
    let limit = caller.upload_limit()?;
    let precision = Params::only(&["precision"], request.uri())?.get("precision")?;
    let body = api.read_body(request, limit).await?;
    let (rows, _body) = parsers::parse(body, move |body| json::rows(body, precision)).await?;
    if rows.is_err() {
        // With no station named, a key cannot be told from a wrong token.
        caller.require(Role::Write)?;
    }
    let json::Rows { harvest, rejected, .. } = rows?;
    let more_rejected = Some(harvest.totals.refused.count - rejected.len() as u64).filter(|more| *more > 0);
    let status = if rejected.is_empty() { StatusCode::OK } else { StatusCode::UNPROCESSABLE_ENTITY };
    let recorded = Recorded { stored: harvest.count(), rejected, more_rejected };
    api.ingest(&caller, Protocol::Json, harvest).await?;
    Ok((status, Json(recorded)))
}

#[derive(Serialize, ToSchema)]
pub struct Latest {
    #[schema(value_type = String, format = DateTime)]
    time: Time,
    value: f64,
}

/// By the name of the type.
pub type LatestByType = BTreeMap<DataType, Latest>;

pub fn by_type(readings: Vec<Reading>) -> LatestByType {
    readings.into_iter().map(|r| (r.data_type, Latest { time: r.stamp.time(), value: r.value })).collect()
}

#[derive(Serialize, ToSchema)]
pub struct Current {
    station: StationId,
    #[schema(value_type = BTreeMap<String, Latest>)]
    readings: LatestByType,
}

/// The latest reading of each type
///
/// A reading dated more than five minutes ahead is passed over, unless there is no other.
#[utoipa::path(
    get, path = "/v1/stations/{id}/current", tag = "readings", operation_id = "currentReadings", params(Station),
    responses((status = 200, description = "Empty for a station with no readings.", body = Current)),
)]
pub async fn current(State(api): App, caller: Caller, Station(station): Station, uri: Uri) -> Result<Json<Current>> {
    caller.require(Role::Read)?;
    Params::only(&[], &uri)?;
    let readings = by_type(api.region.station(station.clone()).ask(Command::Current).await?);
    Ok(Json(Current { station, readings }))
}

#[derive(Serialize, ToSchema)]
struct Listed {
    #[schema(value_type = String, format = DateTime)]
    time: Time,
    r#type: DataType,
    value: f64,
}

#[derive(Serialize, ToSchema)]
struct ReadingPage {
    readings: Vec<Listed>,
    /// Pass it as `after` for the next page. Null on the last.
    next: Option<String>,
}

/// List raw readings
///
/// In order of time, then type.
#[utoipa::path(
    get, path = "/v1/stations/{id}/readings", tag = "readings", operation_id = "listReadings",
    params(
        Station, SpanParams,
        ("type" = Option<DataType>, Query, description = "All types if left out."),
        ("limit" = Option<u32>, Query, minimum = 1, maximum = 10000, description = "1000 if left out. Not for CSV."),
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("format" = Option<String>, Query, pattern = "^(json|csv)$", description = "`csv` streams the whole range."),
    ),
    responses((status = 200, description = "One page, or all as CSV.", content((ReadingPage = "application/json"), (String = "text/csv")))),
)]
pub async fn list(State(api): App, caller: Caller, Station(station): Station, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params = Params::only(&["type", "from", "to", "tz", "precision", "limit", "after", "format"], &uri)?;
    let limit = params.count("limit", MAX_PAGE)?;
    let query = ReadingsQuery {
        data_type: params.get("type")?,
        span: params.span()?,
        resume: params.text("after").filter(|after| !after.is_empty()).map(read_bookmark).transpose()?,
        limit: limit.unwrap_or(DEFAULT_PAGE),
    };
    match params.text("format") {
        None | Some("json") => {}
        Some("csv") if limit.is_none() => return csv(api, station, ReadingsQuery { limit: CSV_PAGE, ..query }).await,
        Some("csv") => return Err(ApiError::bad_request("limit is for JSON pages: bound a CSV with from and to")),
        Some(other) => return Err(Invalid::text("unknown format", other, "use json or csv").into()),
    }
    let page: Page = api.region.station(station).ask(Command::Readings(Box::new(query))).await?;
    let listed = |r: &Reading| Listed { time: r.stamp.time(), r#type: r.data_type, value: r.value };
    let next = page.next.map(|next| format!("{}.{}.{}", next.time.millis(), next.data_type.code(), next.skip));
    api.reply_with(&ReadingPage { readings: page.readings.iter().map(listed).collect(), next })
}

fn read_bookmark(text: &str) -> Result<Bookmark, Invalid> {
    let read = || {
        let [millis, code, skip] = text.split('.').collect::<Vec<_>>()[..] else { return None };
        let (time, data_type) =
            (Time::from_millis(millis.parse().ok()?).ok()?, DataType::from_code(code.parse().ok()?)?);
        Some(Bookmark { time, data_type, skip: skip.parse().ok()? })
    };
    read().ok_or_else(|| Invalid::text("bad after", text, "pass the next of the page before"))
}

/// A failure after the first page breaks the connection off, so a short file cannot pass for a whole one.
async fn csv(api: Arc<Api>, station: StationId, query: ReadingsQuery) -> Result<Response> {
    let file = format!("attachment; filename=\"station-{}.csv\"", station.as_str().replace(':', "_"));
    let pages = stream::try_unfold(Some(query), move |query| {
        let (api, station) = (api.clone(), station.clone());
        async move {
            let Some(query) = query else { return Ok(None) };
            let page: Page =
                api.region.station(station.clone()).ask(Command::Readings(Box::new(query.clone()))).await?;
            let next = page.next.map(|next| ReadingsQuery { resume: Some(next), ..query });
            Ok::<_, ApiError>(Some((api.replies.hold(csv_rows(&station, &page.readings))?, next)))
        }
    });
    let mut pages = Box::pin(pages);
    let start = ["station,time,type,value\n".into(), pages.next().await.transpose()?.unwrap_or_default()];
    let body = stream::iter(start.map(Ok)).chain(pages.map(|page| page.map_err(|failure| failure.error)));
    let headers = [(header::CONTENT_TYPE, "text/csv; charset=utf-8"), (header::CONTENT_DISPOSITION, &file)];
    Ok((headers, Body::from_stream(body)).into_response())
}

fn csv_rows(station: &StationId, readings: &[Reading]) -> Vec<u8> {
    // A spreadsheet would run an id such as -A1 as a formula. Ids have none of the other characters that start one.
    let guard = if station.as_str().starts_with('-') { "'" } else { "" };
    let (mut rows, mut number) = (Vec::new(), zmij::Buffer::new());
    for Reading { data_type, stamp, value } in readings {
        let _ = writeln!(rows, "{guard}{station},{},{data_type},{}", stamp.time(), number.format(*value));
    }
    rows
}

#[derive(Serialize, ToSchema)]
pub struct Deleted {
    deleted: u64,
}

/// Delete the readings in a range
#[utoipa::path(
    delete, path = "/v1/stations/{id}/readings", tag = "readings", operation_id = "deleteReadings",
    params(
        Station,
        ("from" = String, Query, example = "2020-01-01", description = "Inclusive; written as for a summary."),
        ("to" = String, Query, example = "2020-02-01", description = "Exclusive."),
        ("tz" = Option<String>, Query),
        ("precision" = Option<String>, Query, pattern = "^(s|ms)$"),
        ("type" = Option<DataType>, Query, description = "All types if left out."),
    ),
    responses((status = 200, description = "They are gone from every answer.", body = Deleted)),
)]
pub async fn delete(State(api): App, caller: Caller, Station(station): Station, uri: Uri) -> Result<Json<Deleted>> {
    caller.require(Role::Admin)?;
    let params = Params::only(&["type", "from", "to", "tz", "precision"], &uri)?;
    let span = Box::new(params.span()?);
    if span.from.is_none() || span.to.is_none() {
        return Err(ApiError::bad_request(
            "deleting readings needs both from and to: give them, or delete the station",
        ));
    }
    let command = Command::DeleteReadings { data_type: params.get("type")?, span };
    Ok(Json(Deleted { deleted: api.region.station(station).ask(command).await? }))
}
