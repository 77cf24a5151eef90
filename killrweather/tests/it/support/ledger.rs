//! What was sent and what was acknowledged, to hold every answer against.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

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
            let seconds = reading["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second();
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

#[test]
fn the_ledger_finds_what_is_lost_doubled_or_invented() {
    let mut ledger = Ledger::default();
    let writes = [0, 1].map(|seconds| Write { station: 0, seconds, value: 1.5 });
    let reading = |second, value| serde_json::json!({"time": format!("1970-01-01T00:00:0{second}Z"), "value": value});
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
}
