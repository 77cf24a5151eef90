//! Every sample here is invented, in the layout of the source that it names.

mod days;
mod forms;
mod properties;
mod quantities;
mod sources;
mod spellings;

use super::*;

struct Outcome {
    /// `station time type value`, with a `+` after a reading that stands beside another.
    readings: Vec<String>,
    stations: Vec<(StationId, StationInfo)>,
    tally: Tally,
    report: String,
}

impl Outcome {
    /// `type value`, in the file's order.
    fn values(&self) -> String {
        self.readings.iter().map(|line| line.splitn(3, ' ').last().unwrap()).collect::<Vec<_>>().join(", ")
    }

    fn times(&self) -> Vec<&str> {
        let mut times: Vec<&str> = self.readings.iter().map(|line| line.split(' ').nth(1).unwrap()).collect();
        times.dedup();
        times
    }
}

/// Options from words such as `station=s`, `tz=UTC`, `order=dmy`, `units=us` and `HEADER=type`. With `own=UTC`, every
/// station has that zone.
fn options(flags: &[&str]) -> Options {
    let mut options = Options::default();
    for flag in flags {
        match flag.split_once('=').unwrap() {
            ("station", id) => options.station = Some(id.parse().unwrap()),
            ("tz", zone) => options.zone = Some(crate::weather::time_zone(zone).unwrap()),
            ("order", order) => options.date_order = Some(order.parse().unwrap()),
            ("units", units) => options.units = Some(units.parse().unwrap()),
            ("own", zone) => {
                let entry = StationInfo { timezone: Some(zone.to_owned()), ..StationInfo::default() };
                options.directory = Arc::new(Directory::new(move |_| Ok(Some(entry.clone()))));
            }
            _ => options.columns.push(flag.parse().unwrap()),
        }
    }
    options
}

fn try_read(mut bytes: &[u8], flags: &[&str]) -> Result<Outcome, Error> {
    let table = Table::understand(&mut bytes, "data/123456-54321-2020.gz", &options(flags))?;
    let (mut lines, mut stations) = (Vec::new(), Vec::new());
    let tally = table.read(&mut bytes, |item| {
        match item {
            Item::Readings { station, readings, beside } => lines.extend(readings.iter().map(|reading| {
                let Reading { data_type, stamp, value } = reading;
                format!("{station} {} {data_type} {value}{}", stamp.time(), if beside { "+" } else { "" })
            })),
            Item::Station(id, info) => stations.push((id, info)),
            Item::Type(definition) => lines.push(format!("- - type {}", definition.name)),
        }
        Ok::<(), Error>(())
    })?;
    Ok(Outcome { readings: lines, stations, report: format!("{table}{tally}"), tally })
}

#[track_caller]
fn read(text: &str, flags: &[&str]) -> Outcome {
    try_read(text.as_bytes(), flags).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

#[track_caller]
fn assert_refused(text: &str, flags: &[&str], wanted: &[&str]) {
    match try_read(text.as_bytes(), flags) {
        Ok(outcome) => panic!("not refused:\n{}", outcome.report),
        Err(error) => assert!(wanted.iter().all(|words| error.to_string().contains(words)), "{error}"),
    }
}

fn hourly(header: &str, rows: &[&str]) -> String {
    let rows: String = rows.iter().enumerate().map(|(hour, row)| format!("2020-03-14 {hour}:00,{row}\n")).collect();
    format!("time,{header}\n{rows}")
}

const S: &str = "station=s";
