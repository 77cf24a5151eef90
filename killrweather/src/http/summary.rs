//! Summaries by time range and calendar bucket.

use std::str::FromStr;

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use jiff::fmt::temporal::DateTimePrinter;
use jiff::tz::TimeZone;
use utoipa::ToSchema;

use super::access::Caller;
use super::error::{ApiError, Result};
use super::params::{Params, SpanParams, Station};
use super::{App, Role};
use crate::sharding::{Command, Summary, SummaryQuery};
use crate::weather::{Bucket, DataType, Invalid, MAX_BUCKETS, Measure, Time, Unit, offset_at, time_zone};

const PARAMETERS: [&str; 10] = ["type", "from", "to", "every", "tz", "units", "fields", "top", "by", "precision"];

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
    /// For wind direction the circular mean, which is null when the directions cancel.
    mean: Option<f64>,
    min: Option<f64>,
    min_at: Option<String>,
    max: Option<f64>,
    max_at: Option<String>,
    /// Of the population.
    stddev: Option<f64>,
    /// For a rain counter, its rise through resets and glitches.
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
        ("units" = Option<String>, Query, pattern = "^(metric|us)$", description = "`us` gives °F, inHg, mph and in."),
        ("fields" = Option<String>, Query, example = "mean,max", description = "Keeps just these, and `start`."),
        ("top" = Option<u32>, Query, minimum = 1, maximum = 20000, description = "Keeps this many, the largest first."),
        ("by" = Option<String>, Query, pattern = "^(count|mean|min|max|stddev|sum)$",
            description = "What `top` ranks by. Left out, it is `sum` for rain and `max` otherwise."),
    ),
    responses((status = 200, description = "The buckets.", body = SummaryShape)),
)]
pub async fn summary(State(api): App, caller: Caller, Station(station): Station, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params = Params::only(&PARAMETERS, &uri)?;
    let data_type = params.data_type()?;
    let unit = Unit::of(data_type, params.get("units")?.unwrap_or_default());
    let wanted: Option<Vec<Field>> =
        params.text("fields").map(|list| list.split(',').map(str::parse).collect()).transpose()?;
    let fields: Vec<_> =
        FIELDS.into_iter().filter(|(_, field)| wanted.as_ref().is_none_or(|w| w.contains(field))).collect();
    let is_rain = matches!(data_type, DataType::Precipitation | DataType::RainCounter);
    let top = match (params.count("top", MAX_BUCKETS)?, params.get("by")?) {
        (None, Some(_)) => return Err(ApiError::bad_request("by needs top: say how many buckets to keep")),
        (top, by) => top.map(|top| (top, by.unwrap_or(if is_rain { Measure::Sum } else { Measure::Max }))),
    };
    let with_spread =
        fields.iter().any(|(_, field)| !matches!(field, Field::End | Field::Count | Field::Mean | Field::Sum));
    let query = SummaryQuery { data_type, span: params.span()?, every: params.get("every")?, top, with_spread };
    let Summary { zone, buckets } =
        api.region.station(station.clone()).ask(Command::Summarize(Box::new(query))).await?;

    // Written by hand, since `fields` picks the keys and a year of days is the most common query.
    let head = format!(r#"{{"station":"{station}","type":"{data_type}","unit":"{}","buckets":["#, unit.symbol);
    let mut json = Writer { out: head.into_bytes(), zone: zone.as_deref().map(time_zone).transpose()?, unit };
    let keys: Vec<_> = fields.iter().map(|&(name, field)| (format!(r#","{name}":"#), field)).collect();
    json.out.reserve(buckets.len() * 32 * (fields.len() + 1));
    for (place, bucket) in buckets.iter().enumerate() {
        json.out.extend((place > 0).then_some(b','));
        json.out.extend_from_slice(br#"{"start":"#);
        json.time(bucket.start);
        for (key, field) in &keys {
            json.out.extend_from_slice(key.as_bytes());
            json.field(*field, bucket);
        }
        json.out.push(b'}');
    }
    json.out.extend_from_slice(b"]}");
    api.reply(json.out)
}

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Start,
    End,
    Count,
    Mean,
    Min,
    MinAt,
    Max,
    MaxAt,
    Stddev,
    Sum,
}

/// Those that may follow `start`, in order.
const FIELDS: [(&str, Field); 9] = [
    ("end", Field::End),
    ("count", Field::Count),
    ("mean", Field::Mean),
    ("min", Field::Min),
    ("minAt", Field::MinAt),
    ("max", Field::Max),
    ("maxAt", Field::MaxAt),
    ("stddev", Field::Stddev),
    ("sum", Field::Sum),
];

impl FromStr for Field {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let mut known = FIELDS.into_iter().chain([("start", Self::Start)]);
        let found = known.find(|(name, _)| name.eq_ignore_ascii_case(text.trim())).map(|(_, field)| field);
        found.ok_or_else(|| {
            Invalid::text("unknown field", text, &format!("use {}", FIELDS.map(|(name, _)| name).join(", ")))
        })
    }
}

struct Writer {
    out: Vec<u8>,
    zone: Option<TimeZone>,
    unit: Unit,
}

impl Writer {
    fn field(&mut self, field: Field, bucket: &Bucket) {
        let unit = self.unit;
        match (field, &bucket.spread) {
            (Field::Start, _) => self.time(bucket.start),
            (Field::End, _) => self.time(bucket.end),
            (Field::Count, _) => self.out.extend_from_slice(itoa::Buffer::new().format(bucket.count).as_bytes()),
            (Field::Mean, _) => self.number(bucket.mean.map(|mean| unit.value(mean))),
            (Field::Sum, _) => self.number(bucket.sum.map(|sum| unit.total(sum, bucket.count))),
            (Field::Min, Some(spread)) => self.number(Some(unit.value(spread.low.value))),
            (Field::MinAt, Some(spread)) => self.time(spread.low.at),
            (Field::Max, Some(spread)) => self.number(Some(unit.value(spread.high.value))),
            (Field::MaxAt, Some(spread)) => self.time(spread.high.at),
            (Field::Stddev, Some(spread)) => self.number(spread.stddev.map(|stddev| unit.total(stddev, 0))),
            (_, None) => self.number(None),
        }
    }

    fn number(&mut self, number: Option<f64>) {
        let mut digits = zmij::Buffer::new();
        self.out
            .extend_from_slice(number.filter(|n| n.is_finite()).map_or("null", |n| digits.format_finite(n)).as_bytes());
    }

    /// With the local offset, so that a local day reads as its own date. RFC 3339 cannot write the odd
    /// seconds of the offsets before standard time, so those times are in UTC.
    fn time(&mut self, millis: i64) {
        const PRINTER: DateTimePrinter = DateTimePrinter::new();
        let instant = jiff::Timestamp::from_millisecond(millis).unwrap_or(Time::MAX.timestamp());
        let offset = self.zone.as_ref().map(|zone| offset_at(zone, millis));
        self.out.push(b'"');
        let _ = match offset.filter(|offset| !offset.is_zero() && offset.seconds() % 60 == 0) {
            Some(offset) => PRINTER.print_timestamp_with_offset(&instant, offset, &mut self.out),
            None => PRINTER.print_timestamp(&instant, &mut self.out),
        };
        self.out.push(b'"');
    }
}
