//! What was sent and what was acknowledged, to hold every answer against.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::Http;

/// One temperature.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub station: usize,
    pub seconds: i64,
    pub value: f64,
}

impl Write {
    pub fn station_id(&self) -> String {
        station_id(self.station)
    }
}

pub fn station_id(station: usize) -> String {
    format!("load-{station}")
}

/// A point in the order of acknowledgements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(usize);

struct Line {
    value: f64,
    acknowledged: Option<Moment>,
}

#[derive(Default)]
pub struct Ledger {
    /// By station and time.
    lines: BTreeMap<usize, BTreeMap<i64, Line>>,
    acknowledged: usize,
}

impl Ledger {
    /// From now on the write may be in an answer.
    pub fn send(&mut self, write: Write) {
        let line = Line { value: write.value, acknowledged: None };
        self.lines.entry(write.station).or_default().entry(write.seconds).or_insert(line);
    }

    /// From now on it must be.
    pub fn acknowledge(&mut self, write: Write) {
        let line = self.lines.get_mut(&write.station).and_then(|lines| lines.get_mut(&write.seconds)).unwrap();
        if line.acknowledged.is_none() {
            self.acknowledged += 1;
            line.acknowledged = Some(Moment(self.acknowledged));
        }
    }

    pub fn now(&self) -> Moment {
        Moment(self.acknowledged)
    }

    /// Judges all of a station's readings, as given by a query that began at `asked`.
    pub fn check(&self, station: usize, asked: Moment, readings: &[Value]) -> Result<(), String> {
        let (id, none, mut seen) = (station_id(station), BTreeMap::new(), BTreeSet::new());
        let lines = self.lines.get(&station).unwrap_or(&none);
        for reading in readings {
            let seconds = seconds_of(reading);
            if lines.get(&seconds).is_none_or(|line| reading["value"] != line.value) {
                return Err(format!("{id} has {reading}, which was never sent"));
            }
            if !seen.insert(seconds) {
                return Err(format!("{id} has {reading} twice"));
            }
        }
        let due = lines.iter().filter(|(_, line)| line.acknowledged.is_some_and(|at| at <= asked));
        let missing: Vec<_> = due.map(|(seconds, _)| seconds).filter(|seconds| !seen.contains(seconds)).collect();
        if missing.is_empty() { Ok(()) } else { Err(format!("{id} lacks the acknowledged readings of {missing:?}")) }
    }

    /// Judges a summary of the network by station and minute, in which each bucket is one reading.
    pub fn check_network_summary(&self, asked: Moment, stations: &[Value]) -> Result<(), String> {
        let reading = |bucket: &Value| {
            vec![json!({"time": bucket["maxAt"], "value": bucket["max"]}); bucket["count"].as_u64().unwrap() as usize]
        };
        self.lines.keys().try_for_each(|&station| {
            let buckets = rows_of(station, stations).flat_map(|row| row["buckets"].as_array().unwrap());
            self.check(station, asked, &buckets.flat_map(reading).collect::<Vec<_>>())
        })
    }

    /// Judges the network's current readings: each station once, and no earlier than its latest acknowledged write.
    pub fn check_network_current(&self, asked: Moment, stations: &[Value]) -> Result<(), String> {
        self.lines.iter().try_for_each(|(&station, lines)| {
            let due =
                lines.iter().rfind(|(_, line)| line.acknowledged.is_some_and(|at| at <= asked)).map(|(at, _)| *at);
            let shown: Vec<_> =
                rows_of(station, stations).map(|row| seconds_of(&row["readings"]["temperature"])).collect();
            let is_right = shown.len() <= 1 && shown.first().copied() >= due;
            is_right.then_some(()).ok_or(format!("the network has {} at {shown:?}, not {due:?}", station_id(station)))
        })
    }

    /// Asserts that `node` has every acknowledged write, once, and nothing that was not sent.
    pub async fn verify(&self, node: &Http) {
        assert!(self.acknowledged > 0, "nothing was acknowledged");
        for &station in self.lines.keys() {
            let id = station_id(station);
            // Counted apart from the listing, so that a double which only a summary sees is found too.
            let count = node.classic(&id, "temperature", "average").await["readings"].clone();
            let readings = if count == 0 { Vec::new() } else { node.readings(&id, "type=temperature").await };
            self.check(station, self.now(), &readings).unwrap_or_else(|fault| panic!("through {}: {fault}", node.url));
            assert_eq!(count, readings.len(), "the count of {id}");
        }
    }
}

fn seconds_of(reading: &Value) -> i64 {
    reading["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second()
}

fn rows_of(station: usize, rows: &[Value]) -> impl Iterator<Item = &Value> {
    let id = station_id(station);
    rows.iter().filter(move |row| row["id"] == id)
}

#[test]
fn the_ledger_finds_what_is_lost_doubled_or_invented() {
    let mut ledger = Ledger::default();
    let writes = [0, 1].map(|seconds| Write { station: 0, seconds, value: 1.5 });
    let reading = |second, value| json!({"time": format!("1970-01-01T00:00:0{second}Z"), "value": value});
    writes.into_iter().for_each(|write| ledger.send(write));
    let before = ledger.now();
    ledger.acknowledge(writes[0]);
    let check = |readings: &[Value]| ledger.check(0, ledger.now(), readings);
    assert_eq!(ledger.check(0, before, &[]), Ok(()));
    assert_eq!(check(&[reading(0, 1.5)]), Ok(()));
    assert_eq!(check(&[reading(0, 1.5), reading(1, 1.5)]), Ok(()));
    assert!(check(&[reading(1, 1.5)]).unwrap_err().contains("lacks"));
    assert!(check(&[reading(0, 1.5), reading(0, 1.5)]).unwrap_err().contains("twice"));
    assert!(check(&[reading(0, 2.5)]).unwrap_err().contains("never sent"));
    let row = json!({"id": "load-0", "readings": {"temperature": reading(0, 1.5)},
        "buckets": [{"count": 1, "max": 1.5, "maxAt": "1970-01-01T00:00:00Z"}]});
    for check in [Ledger::check_network_current, Ledger::check_network_summary] {
        assert_eq!(
            [0, 1, 2].map(|times| check(&ledger, ledger.now(), &vec![row.clone(); times]).is_ok()),
            [false, true, false]
        );
    }
}
