//! Writes stations' latest readings as JSON, GeoJSON, CSV or Prometheus metrics.

use std::collections::BTreeSet;
use std::io::Write;
use std::str::FromStr;
use std::sync::Arc;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tokio::sync::SemaphorePermit;

use super::current::Row;
use super::{json_foot, streamed};
use crate::cluster::shard_of;
use crate::http::readings::{by_type, csv_text};
use crate::network::Page;
use crate::station::shard_queries::{CurrentQuery, CurrentRow, Rank};
use crate::weather::{DataType, Invalid, Unit, UnitSystem};

/// The metrics that each station has, with their help. A scraper wants all samples of one metric together.
const METRICS: [(&str, &str); 5] = [
    ("reading", "The latest reading of a station."),
    ("reading_timestamp_seconds", "When that reading was taken."),
    ("station_silent", "1 if the station has missed three of its usual intervals, and five minutes at least."),
    ("station_interval_seconds", "The usual time between the station's readings."),
    ("station_info", "Always 1. It carries the station's name."),
];

/// The value of `format`.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Json,
    GeoJson,
    Csv,
    Prometheus,
}

impl FromStr for Format {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text {
            "json" => Ok(Self::Json),
            "geojson" => Ok(Self::GeoJson),
            "csv" => Ok(Self::Csv),
            "prometheus" => Ok(Self::Prometheus),
            _ => Err(Invalid::text("unknown format", text, "use json, geojson, csv or prometheus")),
        }
    }
}

impl Format {
    pub fn reply(
        self,
        Page { rows, next }: Page<CurrentRow>,
        query: CurrentQuery,
        units: UnitSystem,
        shards: u16,
        room: SemaphorePermit<'static>,
    ) -> Response {
        let found: BTreeSet<_> = rows.iter().flat_map(|(_, row)| &row.readings).map(|it| it.data_type).collect();
        let types = if query.types.is_empty() { found.into_iter().collect() } else { query.types.clone() };
        let (has_distance, is_whole) = (query.selection.near.is_some(), next.is_none());
        let rows = rows.into_iter().map(move |(rank, row)| describe(rank, row, &query, units, shards));
        let json_ends = |head: &str| (head.into(), json_foot(next.as_ref()));
        let (content_type, body) = match self {
            Self::Json => ("application/json", streamed(json_ends(r#"{"stations":["#), rows, write_json, room)),
            Self::GeoJson => {
                let ends = json_ends(r#"{"type":"FeatureCollection","features":["#);
                ("application/geo+json", streamed(ends, rows.map(feature), write_json, room))
            }
            Self::Csv => ("text/csv; charset=utf-8", csv(rows, types, has_distance, room)),
            Self::Prometheus => {
                ("text/plain; version=0.0.4; charset=utf-8", metrics(rows.collect(), units, is_whole, room))
            }
        };
        ([(header::CONTENT_TYPE, content_type)], body).into_response()
    }
}

fn describe(
    Rank { station: id, .. }: Rank,
    row: CurrentRow,
    query: &CurrentQuery,
    units: UnitSystem,
    shards: u16,
) -> Row {
    let distance = query.selection.distance(row.info.as_ref()).map(|km| (km * 1000.0).round() / 1000.0);
    let info = row.info.unwrap_or_default();
    Row {
        shard: shard_of(id.as_str().as_bytes(), shards).0,
        id,
        name: info.name,
        latitude: info.latitude,
        longitude: info.longitude,
        elevation: info.elevation,
        distance,
        interval: row.rhythm.interval.map(|millis| millis as f64 / 1000.0),
        silent: row.rhythm.is_silent(query.now),
        readings: by_type(&row.readings, units),
    }
}

fn write_json(out: &mut Vec<u8>, number: usize, item: impl serde::Serialize) {
    out.extend((number > 0).then_some(b','));
    let _ = serde_json::to_writer(out, &item);
}

/// A station with no position has a null geometry.
fn feature(row: Row) -> Value {
    let point = row.longitude.zip(row.latitude).map(|place| json!({"type": "Point", "coordinates": place}));
    json!({"type": "Feature", "id": row.id, "geometry": point, "properties": row})
}

/// A line for each station, with a value and a time for each type.
fn csv(
    rows: impl ExactSizeIterator<Item = Row> + Send + 'static,
    types: Vec<DataType>,
    has_distance: bool,
    room: SemaphorePermit<'static>,
) -> Body {
    let columns: String = types.iter().map(|data_type| format!(",{data_type},{data_type}At")).collect();
    let head =
        format!("station,name,latitude,longitude,elevation{}{columns}\n", if has_distance { ",distance" } else { "" });
    let write = move |out: &mut Vec<u8>, _, row: Row| {
        let _ = write!(out, "{},{}", csv_text(row.id.as_str()), csv_text(&row.name.unwrap_or_default()));
        for number in
            [row.latitude, row.longitude, row.elevation].into_iter().chain(has_distance.then_some(row.distance))
        {
            let _ = write!(out, ",{}", number.map(|number| number.to_string()).unwrap_or_default());
        }
        for data_type in &types {
            let _ = match row.readings.get(data_type) {
                Some(latest) => write!(out, ",{:?},{}", latest.value, latest.time),
                None => write!(out, ",,"),
            };
        }
        out.push(b'\n');
    };
    streamed((head.into(), Vec::new()), rows, write, room)
}

fn metrics(rows: Arc<[Row]>, units: UnitSystem, is_whole: bool, room: SemaphorePermit<'static>) -> Body {
    let label = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    let header =
        |name: &str, help: &str| format!("# HELP killrweather_{name} {help}\n# TYPE killrweather_{name} gauge\n");
    let foot = header("stations_left_out", "1 if there were more stations than the limit.")
        + &format!("killrweather_stations_left_out {}\n", u8::from(!is_whole));
    let samples = 0..METRICS.len() * rows.len();
    let write = move |out: &mut Vec<u8>, _, sample: usize| {
        let ((name, help), row) = (METRICS[sample / rows.len()], &rows[sample % rows.len()]);
        if sample.is_multiple_of(rows.len()) {
            out.extend(header(name, help).bytes());
        }
        let mut put = |labels: String, value: f64| {
            let _ = writeln!(out, "killrweather_{name}{{station=\"{}\"{labels}}} {value:?}", row.id);
        };
        match name {
            "reading" => row.readings.iter().for_each(|(data_type, latest)| {
                put(
                    format!(",type=\"{data_type}\",unit=\"{}\"", label(Unit::of(*data_type, units).symbol)),
                    latest.value,
                );
            }),
            "reading_timestamp_seconds" => row.readings.iter().for_each(|(data_type, latest)| {
                put(format!(",type=\"{data_type}\""), latest.time.millis() as f64 / 1000.0);
            }),
            "station_silent" => put(String::new(), row.silent.into()),
            "station_interval_seconds" => row.interval.into_iter().for_each(|seconds| put(String::new(), seconds)),
            _ => put(format!(",name=\"{}\"", label(row.name.as_deref().unwrap_or_default())), 1.0),
        }
    };
    streamed((Vec::new(), foot.into()), samples, write, room)
}
