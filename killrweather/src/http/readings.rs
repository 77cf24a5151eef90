//! Readings as they are: recording, the current ones, listing and deleting.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderName, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use utoipa::ToSchema;

use super::access::Caller;
use super::classic::AnyTime;
use super::error::{ApiError, Result};
use super::params::{DeriveParam, Params, QualityParam, SpanParams, Station, UnitsParam};
use super::{Api, App, Role, parse_pool};
use crate::formats::json::{self, Rejection};
use crate::station::{Answer, Bookmark, Command, Page, Profile, Quality, ReadingsQuery};
use crate::weather::{DataType, Invalid, Protocol, Reading, StationId, StationInfo, Time, Unit, UnitSystem, derived};

const DEFAULT_PAGE: usize = 1000;
const MAX_PAGE: usize = 10_000;
const CSV_PAGE: usize = 4096;

/// Any further field is a type's name, with a number, a number as text, or null.
#[derive(ToSchema)]
#[schema(example = json!({"station": "62", "time": "2020-01-15T16:46:21Z", "temperature": 10.3, "humidity": 80}))]
#[expect(dead_code, reason = "only described")]
struct Row {
    station: StationName,
    /// Without it, the time of arrival.
    time: Option<AnyTime>,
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
    params(("precision" = Option<String>, Query, pattern = "^(s|ms)$"), UnitsParam),
    request_body = Vec<Row>,
    responses(
        (status = 200, description = "All is synced to disk.", body = Recorded),
        (status = 422, description = "Some rows were rejected. The others are synced to disk.", body = Recorded),
    ),
)]
pub async fn record(State(api): App, caller: Caller, request: Request) -> Result<(StatusCode, Json<Recorded>)> {
    let limit = caller.upload_limit()?;
    let params = Params::only(&["precision", "units"], request.uri())?;
    let options = json::Options {
        precision: params.get("precision")?,
        units: params.units()?,
        now: Some(Time::now()),
        oldest: api.retention.limit(),
    };
    let body = api.read_body(request, limit).await?;
    let (rows, _body) = parse_pool::parse(body, move |body| json::rows(body, options)).await?;
    if rows.is_err() {
        // With no station named, a key cannot be told from a wrong token.
        caller.require(Role::Write)?;
    }
    let json::Rows { batch, rejected, .. } = rows?;
    let more_rejected = Some(batch.totals.refused.count - rejected.len() as u64).filter(|more| *more > 0);
    let status = if rejected.is_empty() { StatusCode::OK } else { StatusCode::UNPROCESSABLE_ENTITY };
    let recorded = Recorded { stored: batch.count(), rejected, more_rejected };
    api.ingest(&caller, Protocol::Json, batch).await?;
    Ok((status, Json(recorded)))
}

#[derive(Serialize, ToSchema)]
pub struct Latest {
    #[schema(value_type = String, format = DateTime)]
    pub time: Time,
    pub value: f64,
}

/// By the name of the type.
pub type LatestByType = BTreeMap<DataType, Latest>;

/// Of two readings of one type, the later in the list counts.
pub fn by_type(readings: &[Reading], units: UnitSystem) -> LatestByType {
    let latest =
        |r: &Reading| (r.data_type, Latest { time: r.stamp.time(), value: units.convert(r.data_type, r.value) });
    readings.iter().map(latest).collect()
}

#[derive(Serialize, ToSchema)]
pub struct Current {
    station: StationId,
    #[schema(value_type = BTreeMap<String, Latest>)]
    readings: LatestByType,
    /// What follows from them: feels-like and the like, and dew point, humidity or pressure if not measured.
    #[schema(value_type = BTreeMap<String, Latest>)]
    derived: LatestByType,
    /// Of each type, if `units` was given.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    units: Option<BTreeMap<DataType, &'static str>>,
}

impl Api {
    /// Both in one round trip to the station's owner.
    pub(super) async fn info_and_current(
        &self,
        station: &StationId,
        quality: Quality,
    ) -> Result<(StationInfo, Vec<Reading>)> {
        let ask = |command| crate::station::Request { entity: station.clone(), command };
        let mut outcomes = self.region.ask_all(&[Command::Describe, Command::Current { quality }].map(ask)).await;
        let profile = <Option<Box<Profile>>>::from_outcome(outcomes.remove(0))?;
        let info = profile.and_then(|profile| profile.info).unwrap_or_default();
        Ok((*info, Vec::from_outcome(outcomes.remove(0))?))
    }
}

/// The latest reading of each type
///
/// A reading dated more than five minutes ahead is passed over, unless there is no other.
#[utoipa::path(
    get, path = "/v1/stations/{id}/current", tag = "readings", operation_id = "currentReadings",
    params(Station, UnitsParam, DeriveParam, QualityParam),
    responses((status = 200, description = "Empty for a station with no readings.", body = Current)),
)]
pub async fn current(State(api): App, caller: Caller, Station(station): Station, uri: Uri) -> Result<Json<Current>> {
    caller.require(Role::Read)?;
    let params = Params::only(&["units", "derive", "quality"], &uri)?;
    let (units, fills_in) = (params.units()?, params.flag("derive")?);
    let (info, mut readings) = api.info_and_current(&station, params.quality()?).await?;
    let derived = derived::current(&readings, info.elevation);
    readings.extend(derived.iter().filter(|reading| fills_in && !reading.data_type.is_derived()));
    let symbol = |reading: &Reading| (reading.data_type, Unit::of(reading.data_type, units).symbol);
    Ok(Json(Current {
        station,
        readings: by_type(&readings, units),
        derived: by_type(&derived, units),
        units: params.text("units").map(|_| readings.iter().chain(&derived).map(symbol).collect()),
    }))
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
        Station, SpanParams, UnitsParam, DeriveParam, QualityParam,
        ("type" = Option<DataType>, Query, description = "All types if left out."),
        ("limit" = Option<u32>, Query, minimum = 1, maximum = 10000, description = "1000 if left out. Not for CSV."),
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("format" = Option<String>, Query, pattern = "^(json|csv)$", description = "`csv` streams the whole range."),
    ),
    responses((status = 200, description = "One page, or all as CSV.", content((ReadingPage = "application/json"), (String = "text/csv")))),
)]
pub async fn list(State(api): App, caller: Caller, Station(station): Station, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params = Params::only(
        &["type", "from", "to", "tz", "precision", "limit", "after", "format", "units", "derive", "quality"],
        &uri,
    )?;
    let (limit, units) = (params.count("limit", MAX_PAGE)?, params.units()?);
    let query = ReadingsQuery {
        derive: params.flag("derive")?,
        quality: params.quality()?,
        data_type: params.text("type").map(DataType::parse_any).transpose()?,
        span: params.span()?,
        resume: params.text("after").filter(|after| !after.is_empty()).map(read_bookmark).transpose()?,
        limit: limit.unwrap_or(DEFAULT_PAGE),
    };
    match (params.wants_csv()?, limit) {
        (false, _) => {}
        (true, None) => return csv(api, station, ReadingsQuery { limit: CSV_PAGE, ..query }, units).await,
        (true, _) => return Err(ApiError::bad_request("limit is for JSON pages: bound a CSV with from and to")),
    }
    let page: Page = api.region.station(station).ask(Command::Readings(Box::new(query))).await?;
    let listed =
        |r: &Reading| Listed { time: r.stamp.time(), r#type: r.data_type, value: units.convert(r.data_type, r.value) };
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
async fn csv(api: Arc<Api>, station: StationId, query: ReadingsQuery, units: UnitSystem) -> Result<Response> {
    let headers = csv_headers(&station, "");
    let pages = stream::try_unfold(Some(query), move |query| {
        let (api, station) = (api.clone(), station.clone());
        async move {
            let Some(query) = query else { return Ok(None) };
            let page: Page =
                api.region.station(station.clone()).ask(Command::Readings(Box::new(query.clone()))).await?;
            let next = page.next.map(|next| ReadingsQuery { resume: Some(next), ..query });
            Ok::<_, ApiError>(Some((api.replies.hold(csv_rows(&station, &page.readings, units))?, next)))
        }
    });
    let mut pages = Box::pin(pages);
    // A file that is not in the stored units says so, or it could be imported as if it were.
    let header =
        if units == UnitSystem::METRIC { "station,time,type,value\n" } else { "station,time,type,value,unit\n" };
    let start = [header.into(), pages.next().await.transpose()?.unwrap_or_default()];
    let body = stream::iter(start.map(Ok)).chain(pages.map(|page| page.map_err(|failure| failure.error)));
    Ok((headers, Body::from_stream(body)).into_response())
}

/// `subject` follows the station in the file's name.
fn csv_headers(station: &StationId, subject: &str) -> [(HeaderName, String); 2] {
    let file = format!("attachment; filename=\"station-{}{subject}.csv\"", station.as_str().replace(':', "_"));
    [(header::CONTENT_TYPE, "text/csv; charset=utf-8".into()), (header::CONTENT_DISPOSITION, file)]
}

impl Api {
    pub(super) fn reply_with_csv(&self, station: &StationId, subject: &str, csv: Vec<u8>) -> Result<Response> {
        Ok((csv_headers(station, subject), self.replies.hold(csv)?).into_response())
    }
}

fn csv_rows(station: &StationId, readings: &[Reading], units: UnitSystem) -> Vec<u8> {
    let station = csv_text(station.as_str());
    let (mut rows, mut number) = (Vec::new(), zmij::Buffer::new());
    for &Reading { data_type, stamp, value } in readings {
        let unit = Unit::of(data_type, units);
        let _ = write!(rows, "{station},{},{data_type},{}", stamp.time(), number.format(unit.value(value)));
        if units != UnitSystem::METRIC {
            let _ = write!(rows, ",{}", csv_text(unit.symbol));
        }
        rows.push(b'\n');
    }
    rows
}

/// Users' text as one cell. A spreadsheet would run text such as -A1 as a formula, so that gets an apostrophe.
pub fn csv_text(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    if text.contains([',', ';', '"', '\n', '\r']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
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
