//! Summaries of many stations: pooled, or station by station.

use std::io::Write;

use axum::body::Body;
use axum::extract::State;
use axum::http::{Uri, header};
use axum::response::{IntoResponse, Response};
use jiff::tz::TimeZone;
use serde_json::json;
use utoipa::ToSchema;

use super::{DEFAULT_PAGE, MAX_PAGE, SELECTION, SelectionParams, admit, quality, selection, streamed, window};
use crate::http::access::Caller;
use crate::http::buckets::BucketWriter;
use crate::http::error::Result;
use crate::http::params::{DeriveParam, Params, SpanParams, UnitsParam};
use crate::http::readings::csv_text;
use crate::http::{Api, App, Role};
use crate::network;
use crate::station::shard_queries::{NetworkSummaryQuery, Rank, Ranking, SummaryRow, Window};
use crate::weather::{DataType, Invalid, Kind, Measure, Pool, time_zone};

const PARAMETERS: [&str; 18] = [
    "type",
    "derive",
    "from",
    "to",
    "tz",
    "every",
    "dayStart",
    "fields",
    "per",
    "top",
    "bottom",
    "by",
    "limit",
    "after",
    "format",
    "units",
    "quality",
    "precision",
];
/// The fields that only a pooled bucket has.
const POOLED_FIELDS: [&str; 3] = ["stations", "minStation", "maxStation"];

#[derive(ToSchema)]
#[schema(as = NetworkSummary)]
#[expect(dead_code, reason = "only described")]
struct SummaryShape {
    r#type: DataType,
    unit: String,
    /// Without `per`: as a station's, plus `stations`, `minStation` and `maxStation`.
    #[schema(value_type = Option<Vec<Object>>)]
    buckets: (),
    /// With `per=station`: the `id` and `buckets` of each.
    #[schema(value_type = Option<Vec<Object>>)]
    stations: (),
    /// With `per=station`: pass it as `after` for the next page. Null on the last.
    next: Option<String>,
}

/// Summarise one type over many stations
///
/// Pooled, amounts and counters give the figures of the stations' totals, and `tz` is UTC if left out.
#[utoipa::path(
    get, path = "/v1/network/summary", tag = "network", operation_id = "networkSummary",
    params(
        ("type" = DataType, Query), SelectionParams, SpanParams, UnitsParam, DeriveParam,
        ("every" = Option<String>, Query, example = "day", description = "The length of a bucket. Without it there is one."),
        ("dayStart" = Option<String>, Query, example = "09:00", description = "The local time at which days begin."),
        ("fields" = Option<String>, Query, example = "mean,max", description = "Keeps just these, and `start`."),
        ("per" = Option<String>, Query, pattern = "^station$", description = "Gives each station's own buckets."),
        ("top" = Option<u32>, Query, minimum = 1, maximum = 100000, description = "Keeps this many stations, or pooled buckets, the largest first."),
        ("bottom" = Option<u32>, Query, minimum = 1, maximum = 100000, description = "Likewise, the smallest first."),
        ("by" = Option<String>, Query, pattern = "^(count|mean|min|max|stddev|sum)$",
            description = "Left out, it is `sum` for amounts and counters, and otherwise `max` for `top` and `min` for `bottom`."),
        ("limit" = Option<u32>, Query, minimum = 1, maximum = 100000, description = "Stations on a page: 1000 if left out."),
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("format" = Option<String>, Query, pattern = "^(json|csv)$"),
        ("quality" = Option<String>, Query, pattern = "^(all|checked)$", description = "`checked` if left out."),
    ),
    responses((status = 200, description = "The buckets.", content((SummaryShape = "application/json"), (String = "text/csv")))),
)]
pub async fn summary(State(api): App, caller: Caller, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params = Params::with_lists(&[&PARAMETERS[..], &SELECTION].concat(), &["station"], &uri)?;
    let data_type = params.any_type()?;
    let (span, every, quality) = (params.span()?, params.every()?, quality(&params)?);
    // So that a bad time or zone is refused even if no station is chosen.
    span.resolve_in(span.zone.as_deref())?;
    let query = NetworkSummaryQuery {
        selection: selection(&params)?,
        data_type,
        span,
        every,
        derive: params.flag("derive")?,
        quality,
    };
    let (ranking, wants_csv) = (ranking(&params, data_type)?, params.wants_csv()?);
    let (body, next) = match params.text("per") {
        None => (pooled(&api, &params, query, ranking).await?, None),
        Some("station") => per_station(&api, &params, query, ranking).await?,
        Some(other) => return Err(Invalid::text("bad per", other, "use per=station, or leave it out to pool").into()),
    };
    let content_type = if wants_csv { "text/csv; charset=utf-8" } else { "application/json" };
    Ok(([(header::CONTENT_TYPE, content_type)], next.map(|next| super::link_to_next(&uri, &next)), body)
        .into_response())
}

/// Reads `top`, `bottom` and `by`.
fn ranking(params: &Params<'_>, data_type: DataType) -> Result<Option<(usize, Ranking)>, Invalid> {
    let (count, highest_first, usual) = match (params.count("top", MAX_PAGE)?, params.count("bottom", MAX_PAGE)?) {
        (Some(count), None) => (count, true, Measure::Max),
        (None, Some(count)) => (count, false, Measure::Min),
        (Some(_), Some(_)) => return Err(Invalid("top and bottom do not go together: give one".into())),
        (None, None) if params.text("by").is_none() => return Ok(None),
        (None, None) => return Err(Invalid("by needs top or bottom: say how many to keep".into())),
    };
    let usual = if matches!(data_type.kind(), Kind::Amount | Kind::Counter) { Measure::Sum } else { usual };
    Ok(Some((count, Ranking { by: params.get("by")?.unwrap_or(usual), highest_first })))
}

fn json_head(data_type: DataType, writer: &BucketWriter, list: &str) -> Vec<u8> {
    format!(r#"{{"type":"{data_type}","unit":{},"{list}":["#, json!(writer.unit.symbol)).into()
}

async fn pooled(
    api: &Api,
    params: &Params<'_>,
    mut query: NetworkSummaryQuery,
    ranking: Option<(usize, Ranking)>,
) -> Result<Body> {
    if params.text("limit").or(params.text("after")).is_some() {
        return Err(Invalid("limit and after page the stations: add per=station, or leave them out".into()).into());
    }
    let (data_type, writer) =
        (query.data_type, BucketWriter::with_other_fields(params, query.data_type, &POOLED_FIELDS)?);
    let zone = time_zone(query.span.zone.get_or_insert_with(|| "UTC".into()))?;
    let _room = admit(DEFAULT_PAGE).await?;
    let mut pools = network::pooled_summary(&api.region, query).await?;
    if let Some((count, Ranking { by, highest_first })) = ranking {
        let figure =
            |pool: &Pool| pool.bucket().figure(by).map_or(f64::INFINITY, |it| if highest_first { -it } else { it });
        pools.sort_by(|a, b| figure(a).total_cmp(&figure(b)));
        pools.truncate(count);
    }
    let mut out = Vec::new();
    if params.wants_csv()? {
        let _ = writeln!(out, "{},{}", writer.csv_header(), POOLED_FIELDS.join(","));
        for pool in &pools {
            writer.csv_cells(&mut out, &pool.bucket(), &zone);
            let _ = writeln!(
                out,
                ",{},{},{}",
                pool.stations,
                csv_text(pool.low.1.as_str()),
                csv_text(pool.high.1.as_str())
            );
        }
    } else {
        out = json_head(data_type, &writer, "buckets");
        for pool in &pools {
            out.push(b'{');
            writer.json_members(&mut out, &pool.bucket(), &zone);
            let (stations, low, high) = (pool.stations, &pool.low.1, &pool.high.1);
            let _ = write!(out, r#","stations":{stations},"minStation":"{low}","maxStation":"{high}"}},"#);
        }
        out.pop_if(|last| *last == b',');
        out.extend(b"]}");
    }
    Ok(api.replies.hold(out)?.into())
}

/// With where the next page starts.
async fn per_station(
    api: &Api,
    params: &Params<'_>,
    query: NetworkSummaryQuery,
    ranking: Option<(usize, Ranking)>,
) -> Result<(Body, Option<Rank>)> {
    let (data_type, writer) = (query.data_type, BucketWriter::new(params, query.data_type)?);
    let window = match (ranking, window(params, DEFAULT_PAGE)?) {
        (None, window) => window,
        (Some((count, _)), Window { after: None, .. }) if params.text("limit").is_none() => {
            Window { after: None, count }
        }
        _ => return Err(Invalid("top and bottom give one page: leave out limit and after".into()).into()),
    };
    let room = admit(window.count).await?;
    let page = network::summary_per_station(&api.region, query, ranking.map(|(_, ranking)| ranking), window).await?;
    let (rows, next) = (page.rows.into_iter(), page.next.filter(|_| ranking.is_none()));
    let zone_of = |row: &SummaryRow| row.zone.as_deref().and_then(|name| time_zone(name).ok()).unwrap_or(TimeZone::UTC);
    let body = if params.wants_csv()? {
        let head = format!("station,{}\n", writer.csv_header());
        let write = move |out: &mut Vec<u8>, _, (rank, row): (Rank, SummaryRow)| {
            let (station, zone) = (csv_text(rank.station.as_str()), zone_of(&row));
            for bucket in &row.buckets {
                let _ = write!(out, "{station},");
                writer.csv_cells(out, bucket, &zone);
                out.push(b'\n');
            }
        };
        streamed((head.into(), Vec::new()), rows, write, room)
    } else {
        let ends = (json_head(data_type, &writer, "stations"), super::json_foot(next.as_ref()));
        let write = move |out: &mut Vec<u8>, number: usize, (rank, row): (Rank, SummaryRow)| {
            let _ = write!(out, r#"{}{{"id":"{}","buckets":"#, if number > 0 { "," } else { "" }, rank.station);
            writer.json(out, &row.buckets, &zone_of(&row));
            out.push(b'}');
        };
        streamed(ends, rows, write, room)
    };
    Ok((body, next))
}
