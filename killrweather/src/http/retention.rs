//! How long readings are kept.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::Uri;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::access::Caller;
use super::body::MAX_SMALL_BYTES;
use super::error::Result;
use super::params::Params;
use super::{Api, App, Role};
use crate::formats::json;
use crate::retention::{Keep, Tally};
use crate::weather::Time;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Retention)]
pub struct Policy {
    /// Null is for ever.
    keep: Option<String>,
    /// Readings before this expire.
    #[schema(value_type = Option<String>, format = DateTime)]
    #[serde(skip_serializing_if = "Option::is_none")]
    before: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dry_run: Option<bool>,
    /// In a dry run: how many would expire now.
    #[serde(skip_serializing_if = "Option::is_none")]
    readings: Option<u64>,
    /// How many stations those are of.
    #[serde(skip_serializing_if = "Option::is_none")]
    stations: Option<u64>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewPolicy {
    /// Required even when null, so that an empty object cannot turn expiry off.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required, example = "400d", pattern = "^[1-9][0-9]{0,8}[shdw]$")]
    keep: Option<String>,
}

impl Api {
    async fn describe_policy(&self, keep: Option<Keep>, is_dry_run: bool) -> Result<Json<Policy>> {
        let before = keep.as_ref().map(|keep| Time::clamped(self.now().millis() - keep.millis));
        let Tally { readings, stations } = match before.filter(|_| is_dry_run) {
            Some(before) => self.retention.count(before).await?,
            None => Tally::default(),
        };
        let [readings, stations] = [readings, stations].map(|count| is_dry_run.then_some(count));
        Ok(Json(Policy {
            keep: keep.map(|keep| keep.text),
            before,
            dry_run: is_dry_run.then_some(true),
            readings,
            stations,
        }))
    }
}

/// How long readings are kept
#[utoipa::path(
    get, path = "/v1/retention", tag = "operations", operation_id = "getRetention",
    params(("dryRun" = Option<bool>, Query, description = "Also counts the readings that are due to expire.")),
    responses((status = 200, description = "The policy.", body = Policy)),
)]
pub async fn get(State(api): App, caller: Caller, uri: Uri) -> Result<Json<Policy>> {
    caller.require(Role::Admin)?;
    let is_dry_run = Params::only(&["dryRun"], &uri)?.flag("dryRun")?;
    api.describe_policy(api.retention.policy().await?, is_dry_run).await
}

/// Have readings expire
///
/// Older readings begin to expire at once, at this site only, and cannot be brought back.
#[utoipa::path(
    put, path = "/v1/retention", tag = "operations", operation_id = "putRetention",
    params(("dryRun" = Option<bool>, Query, description = "Changes nothing, and counts what would expire.")),
    request_body = NewPolicy,
    responses((status = 200, description = "The policy.", body = Policy)),
)]
pub async fn put(State(api): App, caller: Caller, request: Request) -> Result<Json<Policy>> {
    caller.require(Role::Admin)?;
    let is_dry_run = Params::only(&["dryRun"], request.uri())?.flag("dryRun")?;
    let body = api.read_body(request, MAX_SMALL_BYTES).await?;
    let malformed = |error| json::malformed(&error, r#"send {"keep": "400d"}, or {"keep": null} for ever"#);
    let mut fields: serde_json::Map<_, _> =
        serde_json::from_slice(json::without_bom(body.as_ref())).map_err(malformed)?;
    // What GET gave can be edited and sent back.
    fields.remove("before");
    let NewPolicy { keep } = serde_json::from_value(fields.into()).map_err(malformed)?;
    let keep = keep.map(|text| text.parse::<Keep>()).transpose()?;
    if !is_dry_run {
        api.retention.set_policy(keep.as_ref()).await?;
    }
    api.describe_policy(keep, is_dry_run).await
}
