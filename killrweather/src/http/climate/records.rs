//! The route for a station's records.

use std::collections::{BTreeMap, BTreeSet};

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use serde::Serialize;
use utoipa::ToSchema;

use super::{History, month_name, months_of};
use crate::http::access::Caller;
use crate::http::buckets::local_time;
use crate::http::error::Result;
use crate::http::params::{DayParams, Params, QualityParam, Station, UnitsParam};
use crate::http::{App, Role};
use crate::weather::climate::{self, Peak, Record, Records, Source, Spell};
use crate::weather::{DataType, StationId, TimeRange, Unit, UnitSystem};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Records)]
struct Reply {
    station: StationId,
    timezone: String,
    #[schema(value_type = BTreeMap<String, String>)]
    units: BTreeMap<DataType, &'static str>,
    /// By type, and then `high`, `low`, `highestLow`, `lowestHigh`, `highestDay` or `highestMonth`.
    #[schema(value_type = BTreeMap<String, BTreeMap<String, Extreme>>)]
    all_time: Extremes,
    months: Vec<MonthRecords>,
    spells: Spells,
}

type Extremes = BTreeMap<DataType, BTreeMap<Record, Extreme>>;

#[derive(Serialize, ToSchema)]
struct Extreme {
    value: f64,
    /// The local day, or for `highestMonth` the month.
    date: String,
    /// Absent for a figure of a whole day or month.
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct MonthRecords {
    /// From 1 to 12.
    month: u8,
    #[schema(value_type = BTreeMap<String, BTreeMap<String, Extreme>>)]
    records: Extremes,
}

/// The longest of each. A wet day has 0.2 mm or more.
#[derive(Serialize, ToSchema)]
struct Spells {
    dry: Option<Spell>,
    wet: Option<Spell>,
}

/// A station's records
///
/// Its extremes of all time and of each calendar month, and its longest dry and wet spells.
#[utoipa::path(
    get, path = "/v1/stations/{id}/records", tag = "readings", operation_id = "records",
    params(Station, DayParams, UnitsParam, QualityParam),
    responses((status = 200, description = "Empty for a station with no readings.", body = Reply)),
)]
pub async fn records(State(api): App, caller: Caller, Station(station): Station, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params = Params::only(&["tz", "dayStart", "units", "quality"], &uri)?;
    let units = params.units()?;
    let history = History::open(api.clone(), station, &params).await?;
    let records = history.records().await?;
    let of_month = |(month, records)| MonthRecords { month, records: history.extremes(records, units) };
    api.reply_with(&Reply {
        units: records.all_time.keys().map(|&(data_type, _)| (data_type, Unit::of(data_type, units).symbol)).collect(),
        all_time: history.extremes(&records.all_time, units),
        months: (1..).zip(&records.months).map(of_month).collect(),
        spells: Spells { dry: records.longest_dry, wet: records.longest_wet },
        station: history.station.clone(),
        timezone: history.zone_name.clone(),
    })
}

impl History {
    async fn records(&self) -> Result<Records> {
        let (mut records, mut weather_years) = (Records::default(), BTreeSet::new());
        for &data_type in &self.types {
            if Source::WEATHER.contains(&Source::Daily(data_type)) {
                weather_years.extend(self.years(data_type).await?);
            } else if Records::stands_alone(data_type) {
                for (from, to) in self.years(data_type).await? {
                    records.add_type(data_type, &self.buckets(Source::Daily(data_type), TimeRange { from, to }).await?);
                }
            }
        }
        for (from, to) in weather_years {
            let summaries = self.summaries(&Source::WEATHER, TimeRange { from, to }).await?;
            months_of(self.date(from)).for_each(|month| records.add_month(&climate::days(month, &summaries)));
        }
        Ok(records)
    }

    fn extremes(&self, records: &BTreeMap<(DataType, Record), Peak>, units: UnitSystem) -> Extremes {
        let mut extremes = Extremes::new();
        for (&(data_type, record), peak) in records {
            let extreme = Extreme {
                value: units.convert(data_type, peak.value),
                date: if record == Record::HighestMonth { month_name(peak.date) } else { peak.date.to_string() },
                time: peak.at.map(|at| local_time(at, &self.zone)),
            };
            extremes.entry(data_type).or_default().insert(record, extreme);
        }
        extremes
    }
}
