//! The route for a station's climate table.

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::{History, month_name, months_of};
use crate::http::access::Caller;
use crate::http::buckets::local_time;
use crate::http::error::Result;
use crate::http::params::{DayParams, Params, QualityParam, Station, UnitsParam};
use crate::http::{App, Role};
use crate::weather::climate::{self, Cell, Period, Quantity, Source};
use crate::weather::{DataType, Every, Invalid, StationId, Time, TimeRange, Unit, UnitSystem};

#[derive(Serialize, ToSchema)]
#[schema(as = Climate)]
struct Reply {
    station: StationId,
    timezone: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    month: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    year: Option<i16>,
    units: ClimateUnits,
    /// For a month: each of its days.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    days: Option<Vec<Line>>,
    /// For a year: each of its months.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    months: Option<Vec<Line>>,
    #[schema(value_type = Object)]
    total: Line,
}

#[derive(Serialize, ToSchema)]
struct ClimateUnits {
    temperature: &'static str,
    precipitation: &'static str,
    wind: &'static str,
}

/// A row as it is written: an object that keeps its order.
struct Line(Vec<(&'static str, Value)>);

impl Serialize for Line {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

/// A month's days or a year's months
///
/// Mean, high and low temperatures, degree days, precipitation and wind. `complete` is false where there are too
/// few readings. With neither `month` nor `year`, it is this month.
#[utoipa::path(
    get, path = "/v1/stations/{id}/climate", tag = "readings", operation_id = "climate",
    params(
        Station,
        ("month" = Option<String>, Query, example = "2024-06", pattern = "^[0-9]{4}-[0-9]{2}$"),
        ("year" = Option<u32>, Query, minimum = 1, maximum = 9998),
        DayParams, UnitsParam, QualityParam,
        ("format" = Option<String>, Query, pattern = "^(json|csv)$"),
    ),
    responses((status = 200, description = "The table.", content((Reply = "application/json"), (String = "text/csv")))),
)]
pub async fn table(State(api): App, caller: Caller, Station(station): Station, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params = Params::only(&["month", "year", "tz", "dayStart", "units", "quality", "format"], &uri)?;
    let (units, wants_csv) = (params.units()?, params.wants_csv()?);
    let (year, month) = (params.count("year", 9998)?, params.text("month").map(read_month).transpose()?);
    if year.is_some() && month.is_some() {
        return Err(Invalid("both month and year are given: use month=2024-06 alone, or year=2024 alone".into()).into());
    }
    let history = History::open(api.clone(), station, &params).await?;
    let year = year.map(|year| jiff::civil::date(year as i16, 1, 1));
    let first = year.or(month).unwrap_or_else(|| history.date(Time::now().millis()).first_of_month());
    let (from, to) = history.calendar(if year.is_some() { Every::YEAR } else { Every::MONTH }).bucket_around(first);
    let summaries = history.summaries(&[&Source::WEATHER[..], &Source::WIND].concat(), TimeRange { from, to }).await?;

    let line = |label: Option<(&'static str, String)>, row: climate::Row| {
        let cells = row.into_iter().map(|(name, cell)| (name, value(cell, units, &history.zone)));
        Line(label.map(|(name, text)| (name, text.into())).into_iter().chain(cells).collect())
    };
    let (mut days, mut lines) = (Vec::new(), Vec::new());
    if year.is_some() {
        for month in months_of(first) {
            let of_month = climate::days(month, &summaries);
            lines.push(line(Some(("month", month_name(month))), Period(&of_month).long_row()));
            days.extend(of_month);
        }
    } else {
        days = climate::days(first, &summaries);
        lines.extend(days.chunks(1).map(|day| line(Some(("date", day[0].date.to_string())), Period(day).short_row())));
    }
    let total = line(None, Period(&days).long_row());

    if wants_csv {
        let period = if year.is_some() { format!("{:04}", first.year()) } else { month_name(first) };
        return api.reply_with_csv(&history.station, &format!("-climate-{period}"), csv(&lines, &total));
    }
    let symbol = |data_type| Unit::of(data_type, units).symbol;
    let (days, months) = if year.is_some() { (None, Some(lines)) } else { (Some(lines), None) };
    api.reply_with(&Reply {
        station: history.station,
        timezone: history.zone_name,
        month: year.is_none().then(|| month_name(first)),
        year: year.map(Date::year),
        units: ClimateUnits {
            temperature: symbol(DataType::TEMPERATURE),
            precipitation: symbol(DataType::PRECIPITATION),
            wind: symbol(DataType::WIND_SPEED),
        },
        days,
        months,
        total,
    })
}

/// Its first day.
fn read_month(text: &str) -> Result<Date, Invalid> {
    let first = format!("{text}-01").parse::<Date>().ok();
    let first = first.filter(|first| (1..=9998).contains(&first.year()) && month_name(*first) == text);
    first.ok_or_else(|| Invalid::text("bad month", text, "write it as 2024-06"))
}

/// Figures are rounded to what a report would show, with a digit to spare.
fn value(cell: Cell, units: UnitSystem, zone: &TimeZone) -> Value {
    let figure = |quantity, stored: f64| {
        let (figure, scale) = match quantity {
            Quantity::Temperature => (units.convert(DataType::TEMPERATURE, stored), 1e2),
            Quantity::DegreeDays => (Unit::of(DataType::TEMPERATURE, units).total(stored, 0), 1e2),
            Quantity::Precipitation => (units.convert(DataType::PRECIPITATION, stored), 1e3),
            Quantity::Wind => (units.convert(DataType::WIND_SPEED, stored), 1e2),
            Quantity::Direction => (stored, 1.0),
        };
        Some((figure * scale).round() / scale + 0.0).filter(|rounded| rounded.is_finite()).unwrap_or(figure)
    };
    match cell {
        Cell::Figure(quantity, stored) => stored.map(|stored| figure(quantity, stored)).into(),
        Cell::Count(count) => count.into(),
        Cell::Flag(flag) => flag.into(),
        Cell::Time(time) => time.map(|time| local_time(time, zone)).into(),
        Cell::Date(date) => date.map(|date| date.to_string()).into(),
    }
}

/// The total is the last line, with the columns that the others have. No cell holds users' text, or a comma.
fn csv(lines: &[Line], total: &Line) -> Vec<u8> {
    let text = |(_, value): &(_, Value)| match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let header: Vec<_> = lines.iter().take(1).flat_map(|line| &line.0).map(|(name, _)| name.to_string()).collect();
    let total = ["total".into()].into_iter().chain(total.0.iter().map(text)).take(header.len()).collect();
    let rows = [header].into_iter().chain(lines.iter().map(|line| line.0.iter().map(text).collect())).chain([total]);
    rows.flat_map(|row: Vec<String>| (row.join(",") + "\n").into_bytes()).collect()
}
