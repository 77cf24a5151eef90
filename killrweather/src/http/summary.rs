//! Summaries by time range and calendar bucket.

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use jiff::tz::TimeZone;
use utoipa::ToSchema;

use super::access::Caller;
use super::buckets::BucketWriter;
use super::error::Result;
use super::params::{DeriveParam, Params, QualityParam, SpanParams, Station, UnitsParam};
use super::{App, Role};
use crate::station::{Command, Summary, SummaryQuery};
use crate::weather::{DataType, MAX_BUCKETS, time_zone};

const PARAMETERS: [&str; 14] = [
    "type",
    "from",
    "to",
    "every",
    "dayStart",
    "tz",
    "units",
    "fields",
    "top",
    "by",
    "format",
    "precision",
    "derive",
    "quality",
];

#[derive(ToSchema)]
#[schema(as = Summary)]
#[expect(dead_code, reason = "only described")]
struct SummaryShape {
    station: String,
    r#type: DataType,
    unit: String,
    buckets: Vec<BucketShape>,
}

/// Times carry the offset of `tz`. With `fields`, only `start` and those are present.
#[derive(ToSchema)]
#[schema(as = Bucket, rename_all = "camelCase")]
#[expect(dead_code, reason = "only described")]
struct BucketShape {
    start: String,
    end: Option<String>,
    count: Option<u64>,
    /// For a direction the circular mean, which is null when the directions cancel.
    mean: Option<f64>,
    min: Option<f64>,
    min_at: Option<String>,
    max: Option<f64>,
    max_at: Option<String>,
    /// Of the population.
    stddev: Option<f64>,
    /// For a counter, its rise through resets.
    sum: Option<f64>,
}

/// Summarise one type
///
/// Empty buckets are left out.
#[utoipa::path(
    get, path = "/v1/stations/{id}/summary", tag = "readings", operation_id = "summarize",
    params(
        Station, ("type" = DataType, Query), SpanParams,
        ("every" = Option<String>, Query, example = "day", pattern = "^(minute|hour|day|week|month|year|[1-9][0-9]?[smhd])$",
            description = "The length of a bucket, up to 366d. Without it there is one."),
        ("dayStart" = Option<String>, Query, example = "09:00", description = "The local time at which days begin."),
        UnitsParam, DeriveParam, QualityParam,
        ("format" = Option<String>, Query, pattern = "^(json|csv)$"),
        ("fields" = Option<String>, Query, example = "mean,max", description = "Keeps just these, and `start`."),
        ("top" = Option<u32>, Query, minimum = 1, maximum = 20000, description = "Keeps this many, the largest first."),
        ("by" = Option<String>, Query, pattern = "^(count|mean|min|max|stddev|sum)$",
            description = "What `top` ranks by. Left out, it is `sum` for amounts and counters, and `max` otherwise."),
    ),
    responses((status = 200, description = "The buckets.", content((SummaryShape = "application/json"), (String = "text/csv")))),
)]
pub async fn summary(State(api): App, caller: Caller, Station(station): Station, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params = Params::only(&PARAMETERS, &uri)?;
    let data_type = params.any_type()?;
    let (writer, wants_csv) = (BucketWriter::new(&params, data_type)?, params.wants_csv()?);
    let query = SummaryQuery {
        derive: params.flag("derive")?,
        quality: params.quality()?,
        data_type,
        span: params.span()?,
        every: params.every()?,
        top: params.top(data_type, MAX_BUCKETS)?,
        with_spread: writer.needs_spread(),
    };
    let Summary { zone, buckets } =
        api.region.station(station.clone()).ask(Command::Summarize(Box::new(query))).await?;
    let zone = zone.as_deref().map_or(Ok(TimeZone::UTC), time_zone)?;
    if wants_csv {
        let mut csv = Vec::new();
        writer.csv(&mut csv, &buckets, &zone);
        return api.reply_with_csv(&station, &format!("-{data_type}"), csv);
    }
    // Of these texts, only a unit can have characters that need escaping.
    let unit = serde_json::Value::from(writer.unit.symbol);
    let mut json = format!(r#"{{"station":"{station}","type":"{data_type}","unit":{unit},"buckets":"#).into_bytes();
    writer.json(&mut json, &buckets, &zone);
    json.push(b'}');
    api.reply(json)
}
