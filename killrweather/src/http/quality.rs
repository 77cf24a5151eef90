//! Quality control: its progress, the flags that it raises, and people's verdicts on them.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::access::Caller;
use super::body::MAX_SMALL_BYTES;
use super::error::{ApiError, Result};
use super::network::{SELECTION, SelectionParams, selection};
use super::params::{Params, SpanParams, Station};
use super::{App, Role};
use crate::station::quality::FlagsQuery;
use crate::station::{Command, Profile};
use crate::weather::quality::{Change, Check, Flag, FlagKey, Verdict};
use crate::weather::{DataType, Invalid, Precision, Stamp, StationId, Time};

const DEFAULT_PAGE: usize = 1000;
const MAX_PAGE: usize = 100_000;

#[derive(Serialize, ToSchema)]
#[schema(as = QualityStatus)]
pub struct Status {
    /// Stations with readings still to check. It is 0 once all that were acknowledged before the request are checked.
    pending: usize,
    /// False under `--quality off`. Nothing is pending then.
    enabled: bool,
}

/// See how far the quality checks have got
#[utoipa::path(
    get, path = "/v1/quality", tag = "quality", operation_id = "getQuality",
    responses((status = 200, description = "For the whole cluster.", body = Status)),
)]
pub async fn status(State(api): App, caller: Caller, uri: Uri) -> Result<Json<Status>> {
    caller.require(Role::Read)?;
    Params::only(&[], &uri)?;
    let enabled = api.quality.is_on;
    Ok(Json(Status { pending: if enabled { api.quality.pending().await? } else { 0 }, enabled }))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Flag)]
struct Listed {
    station: StationId,
    #[serde(rename = "type")]
    data_type: DataType,
    #[schema(value_type = String, format = DateTime)]
    first: Time,
    /// Inclusive.
    #[schema(value_type = String, format = DateTime)]
    last: Time,
    /// How many readings it covers.
    count: u64,
    #[schema(value_type = String, pattern = "^(range|spike|stuck|inconsistent|neighbours|manual)$")]
    check: Check,
    why: String,
}

#[derive(Serialize, ToSchema)]
struct FlagPage {
    flags: Vec<Listed>,
    /// Pass it as `after` for the next page. Null on the last.
    next: Option<String>,
}

/// List flagged stretches of readings
///
/// Those that overlap the range, in order of station and then time.
#[utoipa::path(
    get, path = "/v1/network/flags", tag = "quality", operation_id = "listFlags",
    params(
        ("type" = Option<DataType>, Query, description = "All types if left out."),
        SpanParams,
        SelectionParams,
        ("limit" = Option<u32>, Query, minimum = 1, maximum = 100000, description = "1,000 if left out."),
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
    ),
    responses((status = 200, description = "One page.", body = FlagPage)),
)]
pub async fn flags(State(api): App, caller: Caller, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let known = [&["type", "from", "to", "tz", "precision", "limit", "after"][..], &SELECTION].concat();
    let params = Params::with_lists(&known, &["station"], &uri)?;
    let limit = params.count("limit", MAX_PAGE)?.unwrap_or(DEFAULT_PAGE);
    let (from, after) = params.text("after").filter(|text| !text.is_empty()).map(read_cursor).transpose()?.unzip();
    // One more than the page, to know whether there is a next page.
    let query = FlagsQuery { data_type: params.get("type")?, span: params.span()?, after, limit: limit + 1 };
    // Stations read the range in their own zones, but a bad one is an error even if none has flags.
    query.span.resolve(&Profile::default())?;
    let mut found = api.quality.flags(&selection(&params)?, from, &query).await?;
    let cursor = |(station, (millis, data_type, check), _): &(StationId, FlagKey, Flag)| {
        format!("{station}~{millis}~{data_type}~{check}")
    };
    let next = (found.len() > limit).then(|| cursor(&found[limit - 1]));
    found.truncate(limit);
    let listed = |(station, _, Flag { data_type, first, last, count, check, why, .. })| Listed {
        station,
        data_type,
        first,
        last,
        count,
        check,
        why,
    };
    api.reply_with(&FlagPage { flags: found.into_iter().map(listed).collect(), next })
}

fn read_cursor(text: &str) -> Result<(StationId, FlagKey), Invalid> {
    let read = || {
        let [station, millis, data_type, check] = text.split('~').collect::<Vec<_>>()[..] else { return None };
        Some((station.parse().ok()?, (millis.parse().ok()?, data_type.parse().ok()?, check.parse().ok()?)))
    };
    read().ok_or_else(|| Invalid::text("bad after", text, "pass the next of the page before"))
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Ruling {
    Good,
    Bad,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Verdict)]
pub struct VerdictBody {
    #[serde(rename = "type")]
    data_type: DataType,
    /// RFC 3339, or epoch seconds or milliseconds.
    #[schema(value_type = String, format = DateTime)]
    first: Value,
    /// Inclusive; written like `first`.
    #[schema(value_type = String, format = DateTime)]
    last: Value,
    verdict: Ruling,
    #[serde(default)]
    #[schema(max_length = 200)]
    why: String,
}

/// Overrule the checks for a stretch of readings
///
/// `bad` flags it, and `good` lifts its flags. The verdict lasts through any later checks, until another covers it.
#[utoipa::path(
    post, path = "/v1/stations/{id}/flags", tag = "quality", operation_id = "giveVerdict",
    params(Station, ("precision" = Option<String>, Query, pattern = "^(s|ms)$", description = "The unit of numeric times.")),
    request_body = VerdictBody,
    responses((status = 200, description = "The verdict, as it is stored.", body = VerdictBody)),
)]
pub async fn give_verdict(
    State(api): App,
    caller: Caller,
    Station(id): Station,
    request: Request,
) -> Result<Json<VerdictBody>> {
    caller.require(Role::Admin)?;
    let precision: Option<Precision> = Params::only(&["precision"], request.uri())?.get("precision")?;
    let body = api.read_body(request, MAX_SMALL_BYTES).await?;
    let body: VerdictBody = serde_json::from_slice(body.as_ref()).map_err(|error| {
        let remedy = "send a JSON object with type, first, last, a verdict of good or bad, and optionally why";
        Invalid(format!("bad verdict ({}): {remedy}", crate::weather::excerpt(&error.to_string(), 400)))
    })?;
    let time = |given: &Value| {
        Stamp::parse(&given.as_str().map_or_else(|| given.to_string(), str::to_owned), precision).map(Stamp::time)
    };
    let (first, last) = (time(&body.first)?, time(&body.last)?);
    let verdict =
        Verdict { data_type: body.data_type, first, last, good: body.verdict == Ruling::Good, why: body.why.clone() };
    verdict.validate()?;
    if api.region.station(id.clone()).ask::<Option<Box<Profile>>>(Command::Describe).await?.is_none() {
        return Err(ApiError::new(StatusCode::NOT_FOUND, format!("no station {id}: see /v1/stations for the ids")));
    }
    api.region.station(id).ask::<()>(Command::Quality(Box::new(Change::Verdict(verdict)))).await?;
    Ok(Json(VerdictBody { first: first.to_string().into(), last: last.to_string().into(), ..body }))
}
