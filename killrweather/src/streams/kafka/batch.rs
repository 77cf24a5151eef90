//! From the messages of one fetch to requests for stations. Pure.

use foldhash::{HashMap, HashSet};

use crate::formats::json;
use crate::station::{Command, Request, SourceOffset};
use crate::weather::{Conflict, Protocol, Reading, StationId};

struct Item {
    offset: i64,
    station: StationId,
    protocol: Protocol,
    reading: Reading,
}

#[derive(Default)]
pub struct Batch {
    items: Vec<Item>,
    /// The offset and the cause of each message that is wholly or partly unreadable.
    pub bad: Vec<(i64, String)>,
}

/// Readings of one station and protocol, with the offset of each.
pub struct Parcel {
    pub request: Request,
    pub offsets: Vec<i64>,
}

impl Batch {
    pub fn add(&mut self, offset: i64, key: Option<&[u8]>, value: &[u8]) {
        let (protocol, rows) = match json::message(key, value, None) {
            Ok(message) => message,
            Err(cause) => return self.bad.push((offset, cause.0)),
        };
        self.bad.extend(rows.rejected.into_iter().next().map(|rejection| (offset, rejection.error)));
        for (station, readings, _) in rows.batch.into_stations() {
            let item = |reading| Item { offset, station: station.clone(), protocol, reading };
            self.items.extend(readings.into_iter().map(item));
        }
    }

    /// In rounds, each with at most one parcel for a station. A round must be stored before the next is sent,
    /// because a station skips whatever comes with a lower offset than it has seen.
    pub fn rounds(&mut self, source: u64) -> Vec<Vec<Parcel>> {
        // A value that the same fetch replaces is left out. Read again, it would count as new.
        let mut replaced = HashSet::default();
        let is_last_word = |Item { station, protocol, reading, .. }: &Item| {
            let instant = (station.clone(), reading.data_type, reading.stamp.time());
            if protocol.conflict() == Conflict::Replace {
                replaced.insert(instant)
            } else {
                !replaced.contains(&instant)
            }
        };
        let kept: Vec<_> = self.items.drain(..).rev().filter(is_last_word).collect();
        let mut rounds = Vec::<Vec<Parcel>>::new();
        // Of each station's latest parcel: the protocol, the round, and the place in that round.
        let mut latest = HashMap::<StationId, (Protocol, usize, usize)>::default();
        for Item { offset, station, protocol, reading } in kept.into_iter().rev() {
            let earlier = latest.get(&station);
            if earlier.is_none_or(|(earlier, ..)| *earlier != protocol) {
                let round = earlier.map_or(0, |(_, round, _)| round + 1);
                rounds.resize_with(rounds.len().max(round + 1), Vec::new);
                latest.insert(station.clone(), (protocol, round, rounds[round].len()));
                let command =
                    Command::Consume { source: SourceOffset { source, offset }, protocol, readings: Vec::new() };
                rounds[round]
                    .push(Parcel { request: Request { entity: station.clone(), command }, offsets: Vec::new() });
            }
            let (_, round, place) = latest[&station];
            let parcel = &mut rounds[round][place];
            if let Command::Consume { source, readings, .. } = &mut parcel.request.command {
                source.offset = offset;
                readings.push(reading);
                parcel.offsets.push(offset);
            }
        }
        rounds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fetch_keeps_its_order_and_its_last_word() {
        let mut batch = Batch::default();
        for (offset, (key, value)) in (0..).zip([
            (Some("a"), r#"{"time":1,"humidity":1,"pressure":2}"#),
            (Some("b"), r#"{"eventTime":1,"dataType":"humidity","value":3}"#),
            (Some("a"), r#"[{"time":1,"humidity":4},{"time":"noon","humidity":5}]"#),
            (Some("a"), r#"{"eventTime":1,"dataType":"humidity","value":6}"#),
            (Some("not an id"), r#"{"station":"b","time":2,"humidity":7}"#),
            (Some("not an id"), r#"{"time":2,"humidity":8}"#),
            (None, r#"{"eventTime":1,"dataType":"humidity","value":9}"#),
            (Some("a"), ""),
        ]) {
            batch.add(offset, key.map(str::as_bytes), value.as_bytes());
        }
        let shown = |parcel: &Parcel| match parcel.request.command {
            Command::Consume { source, .. } => {
                format!("{} {:?} to {}", parcel.request.entity, parcel.offsets, source.offset)
            }
            _ => panic!("it must carry its offset"),
        };
        let rounds: Vec<Vec<_>> = batch.rounds(7).iter().map(|round| round.iter().map(shown).collect()).collect();
        assert_eq!(rounds, [["a [0, 2] to 2", "b [1] to 1"], ["a [3] to 3", "b [4] to 4"]]);
        let causes = [(2, "bad time"), (5, "bad station id"), (6, "no key"), (7, "is empty")];
        assert_eq!(batch.bad.len(), causes.len());
        for ((offset, cause), (expected, part)) in batch.bad.iter().zip(causes) {
            assert!(*offset == expected && cause.contains(part), "{offset}: {cause}");
        }
    }
}
