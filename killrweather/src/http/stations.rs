//! The registry of stations, and their upload keys.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use super::access::{self, Caller};
use super::body::MAX_SMALL_BYTES;
use super::error::{ApiError, Result};
use super::params::{Params, Station, UnitsParam};
use super::readings::{Latest, LatestByType, by_type};
use super::{Api, App, Role};
use crate::formats::json;
use crate::sharding::Failure;
use crate::station::Profile;
use crate::station::{Answer, Command, Condition};
use crate::store::Position;
use crate::weather::{Invalid, Notes, Protocol, StationId, StationInfo, Time, Upload};

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;
const WRITABLE: [&str; 5] = ["name", "latitude", "longitude", "elevation", "timezone"];
/// These are passed over in a PUT, so that what GET gave can be edited and sent back.
const READ_ONLY: [&str; 8] = ["id", "home", "shard", "node", "revision", "hasKey", "lastSeen", "lastUpload"];

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Station)]
pub struct Description {
    id: StationId,
    #[serde(flatten)]
    info: StationInfo,
    /// The site where it records. Null if that is this one, and it has no name.
    home: Option<String>,
    shard: u16,
    /// The address of its shard's owner.
    node: Option<String>,
    /// The ETag, without its quotes.
    revision: i64,
    has_key: bool,
    /// When a new reading last arrived.
    #[schema(value_type = Option<String>, format = DateTime)]
    last_seen: Option<Time>,
    last_upload: Option<LastUpload>,
    /// In the list, with `current=true`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<std::collections::BTreeMap<String, Latest>>)]
    current: Option<LatestByType>,
    /// In the list, for a station that is damaged.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct LastUpload {
    #[schema(value_type = String, format = DateTime)]
    time: Time,
    protocol: Protocol,
    /// New readings in it.
    stored: u32,
    /// Fields that are not our types.
    ignored: Notes,
    /// Missing markers, impossible values, bad lines and wrong keys.
    refused: Notes,
}

impl Api {
    fn describe(&self, id: StationId, profile: Profile) -> Description {
        let shard = self.cluster().shard_of(id.as_str()).0;
        let last_upload = profile.last_upload.map(|Upload { time, protocol, stored, remarks }| {
            let remarks = *remarks.unwrap_or_default();
            LastUpload { time, protocol, stored, ignored: remarks.ignored, refused: remarks.refused }
        });
        let state = self.cluster().state();
        Description {
            id,
            info: *profile.info.unwrap_or_default(),
            home: profile.home.map(|home| home.site).or_else(|| self.streams.sites.name()).map(|site| site.to_string()),
            shard,
            node: state.members.iter().find(|member| member.shards.contains(&shard)).map(|owner| owner.address.clone()),
            revision: profile.revision.0,
            has_key: profile.key.is_some(),
            last_seen: profile.last_seen,
            last_upload,
            current: None,
            error: None,
        }
    }

    pub(super) async fn entry(&self, id: StationId, command: Command) -> Result<Response> {
        let profile: Option<Box<Profile>> = self.region.station(id.clone()).ask(command).await?;
        let unknown = || ApiError::new(StatusCode::NOT_FOUND, format!("no station {id}: PUT it, or send it a reading"));
        let profile = profile.ok_or_else(unknown)?;
        Ok(([(header::ETAG, format!("\"{}\"", profile.revision))], Json(self.describe(id, *profile))).into_response())
    }
}

#[derive(Serialize, ToSchema)]
struct StationPage {
    stations: Vec<Description>,
    /// Pass it as `after` for the next page. Null on the last.
    next: Option<String>,
}

/// List the stations of the whole cluster
///
/// In order of id, compared as text.
#[utoipa::path(
    get, path = "/v1/stations", tag = "stations", operation_id = "listStations",
    params(
        ("limit" = Option<u32>, Query, minimum = 1, maximum = 1000, description = "100 if left out."),
        ("after" = Option<String>, Query, pattern = "^[A-Za-z0-9._:-]{0,64}$", description = "The `next` of the page before."),
        ("search" = Option<String>, Query, description = "A part of the id or name, in any letter case."),
        ("current" = Option<bool>, Query, description = "Adds each station's latest readings."),
        UnitsParam,
    ),
    responses((status = 200, description = "One page.", body = StationPage)),
)]
pub async fn list(State(api): App, caller: Caller, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params = Params::only(&["limit", "after", "search", "current", "units"], &uri)?;
    let limit = params.count("limit", MAX_PAGE)?.unwrap_or(DEFAULT_PAGE);
    let after = params.text("after").filter(|after| !after.is_empty()).map(str::parse::<StationId>).transpose()?;
    let (search, with_current) = (params.text("search").unwrap_or_default(), params.flag("current")?);
    let units = params.units()?;
    if search.contains(char::is_control) {
        // No id or name has these, and PostgreSQL would refuse a NUL.
        return api.reply_with(&StationPage { stations: Vec::new(), next: None });
    }
    let questions = if with_current {
        &[Command::Describe, Command::Current { quality: Default::default() }][..]
    } else {
        &[Command::Describe]
    };

    let mut ids = api.region.list(after.as_ref(), search, limit + 1).await?;
    let next = (ids.len() > limit).then(|| ids[limit - 1].to_string());
    ids.truncate(limit);
    let ask =
        |id: &StationId, command: &Command| crate::station::Request { entity: id.clone(), command: command.clone() };
    let requests: Vec<_> = ids.iter().flat_map(|id| questions.iter().map(move |command| ask(id, command))).collect();
    let mut outcomes = api.region.ask_all(&requests).await.into_iter();
    let mut stations = Vec::new();
    for id in ids {
        let mut answers = outcomes.by_ref().take(questions.len());
        let profile = answers.next().map_or(Ok(None), <Option<Box<Profile>>>::from_outcome);
        let current = answers
            .next()
            .map(|outcome| Vec::from_outcome(outcome).map(|readings| by_type(&readings, units)))
            .transpose();
        stations.push(match (profile, current) {
            (Ok(Some(profile)), Ok(current)) => Description { current, ..api.describe(id, *profile) },
            (Ok(None), _) => continue,
            (Err(Failure::Damaged(damage)), _) | (_, Err(Failure::Damaged(damage))) => {
                Description { error: Some(damage), ..api.describe(id, Profile::default()) }
            }
            (Err(failure), _) | (_, Err(failure)) => return Err(failure.into()),
        });
    }
    api.reply_with(&StationPage { stations, next })
}

/// A station's entry, its place in the cluster and its last upload
#[utoipa::path(
    get, path = "/v1/stations/{id}", tag = "stations", operation_id = "getStation", params(Station),
    responses((status = 200, description = "The station.", body = Description, headers(("ETag" = String)))),
)]
pub async fn get(State(api): App, caller: Caller, Station(id): Station, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    Params::only(&[], &uri)?;
    api.entry(id, Command::Describe).await
}

/// Replace a station's entry
///
/// A field that is left out is cleared. The readings are not touched.
#[utoipa::path(
    put, path = "/v1/stations/{id}", tag = "stations", operation_id = "putStation",
    params(
        Station,
        ("If-Match" = Option<String>, Header, description = "The ETag that the entry must still have; else 412."),
        ("If-None-Match" = Option<String>, Header, description = "`*`: there must be no such station yet; else 412."),
    ),
    request_body = StationInfo,
    responses((status = 200, description = "The station.", body = Description, headers(("ETag" = String)))),
)]
pub async fn put(State(api): App, caller: Caller, Station(id): Station, request: Request) -> Result<Response> {
    caller.require(Role::Write)?;
    Params::only(&[], request.uri())?;
    let condition = condition(request.headers());
    let info = Box::new(read_info(api.read_body(request, MAX_SMALL_BYTES).await?.as_ref())?);
    api.entry(id, Command::PutInfo { info, condition, request: rand::random_range(1..=u64::MAX) }).await
}

fn read_info(body: &[u8]) -> Result<StationInfo, Invalid> {
    let remedy = format!("send an object with any of {}", WRITABLE.join(", "));
    let fields: serde_json::Map<_, _> =
        serde_json::from_slice(json::without_bom(body)).map_err(|error| json::malformed(&error, &remedy))?;
    for (name, value) in fields.iter().filter(|(name, _)| !READ_ONLY.contains(&name.as_str())) {
        match name.as_str() {
            _ if !WRITABLE.contains(&name.as_str()) => return Err(Invalid::text("unknown field", name, &remedy)),
            _ if value.is_null() => {}
            "name" | "timezone" if !value.is_string() => return Err(Invalid(format!("{name} must be text, or null"))),
            "name" | "timezone" => {}
            _ if !value.is_number() => return Err(Invalid(format!("{name} must be a number, or null"))),
            _ => {}
        }
    }
    let info: StationInfo = serde_json::from_value(fields.into()).map_err(|error| json::malformed(&error, &remedy))?;
    info.validate().map(|()| info)
}

fn condition(headers: &HeaderMap) -> Condition {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default().trim());
    let revision = |tag: &str| tag.trim().trim_matches('"').parse().ok().map(Position);
    match (text(header::IF_MATCH), text(header::IF_NONE_MATCH)) {
        (Some("*"), _) => Condition::Exists,
        (Some(tags), _) => Condition::RevisionIn(tags.split(',').filter_map(revision).collect()),
        (None, Some("*")) => Condition::Absent,
        (None, _) => Condition::Anything,
    }
}

/// Delete a station, with all its readings and its key
#[utoipa::path(
    delete, path = "/v1/stations/{id}", tag = "stations", operation_id = "deleteStation",
    params(Station, ("If-Match" = Option<String>, Header, description = "The ETag that the entry must still have; else 412.")),
    responses((status = 204, description = "There is no such station now.")),
)]
pub async fn delete(
    State(api): App,
    caller: Caller,
    Station(id): Station,
    uri: Uri,
    headers: HeaderMap,
) -> Result<StatusCode> {
    caller.require(Role::Admin)?;
    Params::only(&[], &uri)?;
    api.region.station(id).ask::<()>(Command::DeleteStation(condition(&headers))).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize, ToSchema)]
struct UploadKey {
    station: StationId,
    key: String,
}

/// Issue an upload key, in place of any earlier one
///
/// It can write this station's readings and nothing else. Only its hash is kept, so it is shown just once.
#[utoipa::path(
    post, path = "/v1/stations/{id}/key", tag = "stations", operation_id = "issueKey", params(Station),
    responses((status = 200, description = "The new key.", body = UploadKey)),
)]
pub async fn issue_key(State(api): App, caller: Caller, Station(station): Station) -> Result<Response> {
    caller.require(Role::Admin)?;
    let key = access::new_key();
    api.region.station(station.clone()).ask::<()>(Command::SetKey(Some(access::hash(key.as_bytes())))).await?;
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(UploadKey { station, key })).into_response())
}

/// Revoke the upload key
#[utoipa::path(
    delete, path = "/v1/stations/{id}/key", tag = "stations", operation_id = "revokeKey", params(Station),
    responses((status = 204, description = "The station has no key now.")),
)]
pub async fn revoke_key(State(api): App, caller: Caller, Station(station): Station) -> Result<StatusCode> {
    caller.require(Role::Admin)?;
    api.region.station(station).ask::<()>(Command::SetKey(None)).await?;
    Ok(StatusCode::NO_CONTENT)
}
