//! The latest readings of many stations.

use axum::extract::State;
use axum::http::Uri;
use axum::response::{IntoResponse, Response};
use jiff::tz::TimeZone;
use serde::Serialize;
use utoipa::ToSchema;

use super::formats::Format;
use super::{DEFAULT_PAGE, MAX_PAGE, SELECTION, SelectionParams, admit, link_to_next, quality, selection, window};
use crate::http::access::Caller;
use crate::http::error::Result;
use crate::http::params::{DeriveParam, Params, UnitsParam};
use crate::http::readings::{Latest, LatestByType};
use crate::http::{App, Role};
use crate::network;
use crate::station::shard_queries::{CurrentQuery, Sort};
use crate::weather::{DataType, Invalid, MAX_SERIES_PER_STATION, Selection, StationId, Time};

const PARAMETERS: [&str; 12] =
    ["type", "at", "within", "silent", "sort", "limit", "after", "format", "units", "quality", "precision", "derive"];

/// A station and its latest readings.
#[derive(Serialize, ToSchema)]
#[schema(as = NetworkStation)]
pub(super) struct Row {
    pub id: StationId,
    pub name: Option<String>,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    pub elevation: Option<f64>,
    /// In km from `near`, if that was given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distance: Option<f64>,
    pub shard: u16,
    /// The usual seconds between its readings.
    pub interval: Option<f64>,
    /// It has missed three of those intervals, and five minutes at least.
    pub silent: bool,
    #[schema(value_type = BTreeMap<String, Latest>)]
    pub readings: LatestByType,
}

#[derive(ToSchema)]
#[schema(as = NetworkCurrent)]
#[expect(dead_code, reason = "only described")]
struct PageShape {
    stations: Vec<Row>,
    /// Pass it as `after` for the next page. Null on the last.
    next: Option<String>,
}

/// The latest readings of many stations
///
/// If there is a next page, the `Link` header names it, in every format.
#[utoipa::path(
    get, path = "/v1/network/current", tag = "network", operation_id = "networkCurrent",
    params(
        SelectionParams, UnitsParam, DeriveParam,
        ("type" = Option<String>, Query, example = "temperature,humidity", description = "A station with none of them is left out."),
        ("at" = Option<String>, Query, description = "Takes the last readings at or before this time."),
        ("within" = Option<String>, Query, example = "1h", description = "Leaves out readings that are older."),
        ("silent" = Option<bool>, Query, description = "Keeps just the silent stations, or just the others."),
        ("sort" = Option<String>, Query, example = "-temperature", description = "`id`, `distance`, a type, or `-type` for highest first."),
        ("limit" = Option<u32>, Query, minimum = 1, maximum = 100000, description = "1000 if left out; for Prometheus, the most."),
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("format" = Option<String>, Query, pattern = "^(json|geojson|csv|prometheus)$"),
        ("quality" = Option<String>, Query, pattern = "^(all|checked)$", description = "`checked` if left out."),
    ),
    responses((status = 200, description = "One page.", content(
        (PageShape = "application/json"), (Object = "application/geo+json"), (String = "text/csv"), (String = "text/plain"),
    ))),
)]
pub async fn current(State(api): App, caller: Caller, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params = Params::with_lists(&[&PARAMETERS[..], &SELECTION].concat(), &["station", "type"], &uri)?;
    let (format, units, selection) =
        (params.get("format")?.unwrap_or(Format::Json), params.units()?, selection(&params)?);
    let query = CurrentQuery {
        types: types(&params)?,
        now: api.now().millis(),
        at: params.text("at").map(|at| instant(at, &params, api.now())).transpose()?,
        within: params.text("within").map(millis).transpose()?,
        silent: params.text("silent").map(|_| params.flag("silent")).transpose()?,
        sort: sort(params.text("sort"), &selection)?,
        derive: params.flag("derive")?,
        quality: quality(&params)?,
        selection,
    };
    // A scraper cannot follow pages.
    let window = window(&params, if format == Format::Prometheus { MAX_PAGE } else { DEFAULT_PAGE })?;
    let room = admit(window.count).await?;
    let page = network::current(&api.region, query.clone(), window).await?;
    let link = page.next.as_ref().map(|next| link_to_next(&uri, next));
    Ok((link, format.reply(page, query, units, api.cluster().store().identity().shards, room)).into_response())
}

/// In the order given, each once.
fn types(params: &Params<'_>) -> Result<Vec<DataType>, Invalid> {
    let mut types = Vec::new();
    for data_type in params.list::<_, Vec<_>>("type", DataType::parse_any)? {
        if !types.contains(&data_type) {
            types.push(data_type);
        }
        if types.len() > MAX_SERIES_PER_STATION {
            return Err(Invalid(format!("over {MAX_SERIES_PER_STATION} types: leave type out, to get all")));
        }
    }
    Ok(types)
}

fn instant(text: &str, params: &Params<'_>, now: Time) -> Result<i64, Invalid> {
    match Time::parse_relative(text, now) {
        Some(time) => Ok(time.millis()),
        None => Time::parse_bound(text, params.get("precision")?, &TimeZone::UTC).map(Time::millis),
    }
}

fn millis(text: &str) -> Result<i64, Invalid> {
    let bad = |_| Invalid::text("bad within", text, "give a length of time, such as 90s, 15m, 1h or 7d");
    let longest = (Time::MAX.millis() - Time::MIN.millis()) as u128;
    Ok(humantime::parse_duration(text).map_err(bad)?.as_millis().min(longest) as i64)
}

fn sort(text: Option<&str>, selection: &Selection) -> Result<Sort, Invalid> {
    match (text, selection.near) {
        (Some("id"), _) | (None, None) => Ok(Sort::Id),
        (Some("distance") | None, Some(_)) => Ok(Sort::Distance),
        (Some("distance"), None) => {
            Err(Invalid("sort=distance needs near: give the centre, as in near=51.05,3.72".into()))
        }
        (Some(text), _) => {
            let bad = |_| Invalid::text("cannot sort by", text, "use id, distance, a type, or -type for highest first");
            let data_type = DataType::parse_any(text.strip_prefix('-').unwrap_or(text)).map_err(bad)?;
            Ok(Sort::Value { data_type, highest_first: text.starts_with('-') })
        }
    }
}
