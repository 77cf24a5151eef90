//! The routes of Apache Pekko's sample.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::{StatusCode, Uri};
use serde::Serialize;
use utoipa::ToSchema;

use super::access::Caller;
use super::body::MAX_SMALL_BYTES;
use super::error::Result;
use super::params::{Params, Station};
use super::{App, Role};
use crate::formats::json;
use crate::station::{Command, Overall};
use crate::weather::{DataType, Invalid, Protocol, StationId, same_name};

#[derive(ToSchema)]
#[schema(rename_all = "camelCase", example = json!({"eventTime": 1579106781, "dataType": "temperature", "value": 10.3}))]
#[expect(dead_code, reason = "only described")]
struct ClassicReading {
    event_time: AnyTime,
    data_type: DataType,
    value: f64,
}

/// Epoch seconds (below 10^11) or milliseconds, or RFC 3339.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "only described")]
pub enum AnyTime {
    Epoch(f64),
    /// RFC 3339, or a number in quotes.
    Text(String),
}

/// Record one reading
///
/// A different value for the same instant is kept beside the first. An exact repeat is stored once.
#[utoipa::path(
    post, path = "/weather/{id}", tag = "classic", operation_id = "recordClassic",
    params(Station, ("precision" = Option<String>, Query, pattern = "^(s|ms)$")),
    request_body = ClassicReading,
    responses((status = 202, description = "The reading is synced to disk.", body = String, content_type = "text/plain")),
)]
pub async fn record(
    State(api): App,
    caller: Caller,
    Station(id): Station,
    request: Request,
) -> Result<(StatusCode, String)> {
    caller.may_write(&api, &id, Protocol::Classic).await?;
    let precision = Params::lenient(request.uri()).get("precision")?;
    let body = api.read_body(request, MAX_SMALL_BYTES).await?;
    let reading =
        json::classic(body.as_ref(), precision).map_err(|cause| api.turn_away(&id, Protocol::Classic, cause))?;
    let time = in_unit(reading.stamp.time().millis(), reading.stamp.came_as_seconds());
    let recorded = ["DataRecorded(", id.as_str(), ") from event time: ", itoa::Buffer::new().format(time)].concat();
    let command = Command::Record { protocol: Protocol::Classic, readings: vec![reading], remarks: None };
    api.region.station(id).ask::<()>(command).await?;
    Ok((StatusCode::ACCEPTED, recorded))
}

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Function {
    Average,
    HighLow,
    Current,
}

impl std::str::FromStr for Function {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        [("average", Self::Average), ("highlow", Self::HighLow), ("current", Self::Current)]
            .into_iter()
            .find_map(|(name, function)| same_name(text.as_bytes(), name).then_some(function))
            .ok_or_else(|| Invalid::text("unknown function", text, FUNCTIONS))
    }
}

const FUNCTIONS: &str = "use one of average, highlow, current";

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct QueryResult {
    wsid: StationId,
    data_type: DataType,
    func: Function,
    readings: u64,
    value: Vec<Window>,
}

/// Times are in seconds while every reading of the series came as epoch seconds, else in milliseconds.
#[derive(Serialize, ToSchema)]
struct Window {
    start: i64,
    end: i64,
    /// Null for wind directions that cancel.
    value: Option<f64>,
}

/// Ask for the average, the low and high, or the current value
#[utoipa::path(
    get, path = "/weather/{id}", tag = "classic", operation_id = "queryClassic",
    params(Station, ("type" = DataType, Query), ("function" = inline(Function), Query)),
    responses((status = 200, description = "With no readings, `value` is empty.", body = QueryResult)),
)]
pub async fn query(State(api): App, caller: Caller, Station(id): Station, uri: Uri) -> Result<Json<QueryResult>> {
    caller.require(Role::Read)?;
    let params = Params::lenient(&uri);
    let data_type = params.data_type()?;
    let func = params.get("function")?.ok_or_else(|| Invalid(format!("missing parameter function: {FUNCTIONS}")))?;
    let command = Command::Overall { data_type, with_current: func == Function::Current };
    let overall: Option<Box<Overall>> = api.region.station(id.clone()).ask(command).await?;
    let (readings, value) = overall.map_or((0, Vec::new()), |overall| (overall.stats.count, windows(func, &overall)));
    Ok(Json(QueryResult { wsid: id, data_type, func, readings, value }))
}

fn windows(function: Function, Overall { stats, current }: &Overall) -> Vec<Window> {
    let window = |start, end, value| Window {
        start: in_unit(start, stats.all_in_seconds),
        end: in_unit(end, stats.all_in_seconds),
        value,
    };
    let whole = |value| window(stats.first, stats.last, value);
    match function {
        Function::Average => vec![whole(stats.mean())],
        Function::HighLow => vec![whole(Some(stats.low.value)), whole(Some(stats.high.value))],
        Function::Current => {
            current.iter().map(|(time, value)| window(time.millis(), time.millis(), Some(*value))).collect()
        }
    }
}

fn in_unit(millis: i64, seconds: bool) -> i64 {
    if seconds { millis / 1000 } else { millis }
}
