//! Runs a `SELECT`, one series after another.

use std::slice;

use super::super::Api;
use super::super::error::{ApiError, Result};
use super::fetch::{self, Source};
use crate::formats::influxql::{Aggregates, Epoch, Function, RawRows, Select, Series, Windows};
use crate::weather::{StationId, TimeRange};

/// The most stations that one statement may read.
const MAX_STATIONS: usize = 10_000;

/// `room` is the most values that the answer may have.
pub async fn run(api: &Api, mut select: Select, epoch: Epoch, mut room: usize) -> Result<Vec<Series>> {
    let range = select.range();
    if !select.can_match || range.from >= range.to {
        return Ok(Vec::new());
    }
    // `SLIMIT` counts the chosen stations, whether or not they have readings in the range.
    let wanted = if select.by_station { select.series.end() } else { usize::MAX };
    let stations = fetch::stations(api, &select.stations, wanted.min(MAX_STATIONS + 1)).await?;
    if stations.len() > MAX_STATIONS {
        let remedy = "choose fewer with WHERE, or use /v1/network";
        return Err(ApiError::bad_request(format!("too many stations (over {MAX_STATIONS}): {remedy}")));
    }
    if select.has_wildcard() {
        select.expand_wildcards(&fetch::field_keys(api, &select.stations).await?);
    }
    let groups: Vec<_> =
        if select.by_station { stations.iter().map(slice::from_ref).collect() } else { vec![&*stations] };
    let mut answer = Vec::new();
    for group in select.series.of(groups) {
        let series = match select.is_aggregate() {
            true => aggregate(api, &select, group, epoch, room).await?,
            false => raw(api, &select, group, epoch, room).await?,
        };
        room -= series.as_ref().map_or(0, Series::size);
        answer.extend(series.map(|series| if select.by_station { series.of_station(&group[0]) } else { series }));
    }
    if select.descending {
        answer.reverse();
    }
    Ok(answer)
}

async fn raw(api: &Api, select: &Select, group: &[StationId], epoch: Epoch, room: usize) -> Result<Option<Series>> {
    let (mut rows, count) = (RawRows::default(), select.rows.end().min(room + 1));
    for (source, _) in sources(api, select, group) {
        let points = match select.descending {
            true => source.latest(select.range(), count).await?,
            false => source.earliest(select.range(), count).await?,
        };
        rows.add(source.station, source.data_type, &points);
        Series::check_size(rows.size(), room)?;
    }
    Ok(rows.finish(select, epoch, room)?)
}

async fn aggregate(
    api: &Api,
    select: &Select,
    group: &[StationId],
    epoch: Epoch,
    room: usize,
) -> Result<Option<Series>> {
    let mut range = select.range();
    if select.begins_with_the_readings() {
        range.from = first_time(api, select, group).await?;
    }
    let windows = Windows::new(select, range)?;
    let mut aggregates = Aggregates::new(select, &windows);
    for (source, functions) in sources(api, select, group) {
        let (data_type, asks) = (source.data_type, |function| functions.contains(&function));
        if functions.iter().any(|function| !matches!(function, Function::First | Function::Last)) {
            let with_spread = functions.iter().any(|function| function.needs_spread(data_type));
            for (range, every) in windows.summaries() {
                aggregates.add_summary(data_type, &source.summary(range, every, &select.zone, with_spread).await?);
            }
        }
        // Summaries do not keep their first and last values, so these come from the readings.
        if windows.are_several() && (asks(Function::First) || asks(Function::Last)) {
            source.scan(range, usize::MAX, |points| aggregates.add_readings(data_type, points)).await?;
        } else {
            if asks(Function::First) {
                aggregates.add_readings(data_type, &source.earliest(range, 1).await?);
            }
            if asks(Function::Last) {
                aggregates.add_readings(data_type, &source.latest(range, 1).await?);
            }
        }
        Series::check_size(aggregates.size(), room)?;
    }
    Ok(aggregates.finish(epoch, room)?)
}

/// When the first reading that `select` reads counts, or else the end of its range.
async fn first_time(api: &Api, select: &Select, group: &[StationId]) -> Result<i64> {
    let TimeRange { from, to: mut first } = select.range();
    for (source, _) in sources(api, select, group) {
        if let Some(point) = source.earliest(TimeRange { from, to: first }, 1).await?.first() {
            first = (point.millis() - source.data_type.lag()).max(from);
        }
    }
    Ok(first)
}

/// Each type of each station, with the functions asked of it.
fn sources<'a>(api: &'a Api, select: &Select, group: &'a [StationId]) -> Vec<(Source<'a>, Vec<Function>)> {
    let types = select.types();
    let of_station = |station| {
        types
            .iter()
            .map(move |(data_type, functions)| (Source { api, station, data_type: *data_type }, functions.clone()))
    };
    group.iter().flat_map(of_station).collect()
}
