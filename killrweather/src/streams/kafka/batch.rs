//! From the messages of one fetch to requests for stations. Pure.

use foldhash::{HashMap, HashSet};

use crate::formats::json;
use crate::sharding::{Command, Request};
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
    pub fn add(&mut self, offset: i64, key: Option<&[u8]>, value: Option<&[u8]>) {
        let (protocol, rows) = match json::message(key, value.unwrap_or_default()) {
            Ok(message) => message,
            Err(cause) => return self.bad.push((offset, cause.0)),
        };
        self.bad.extend(rows.rejected.into_iter().next().map(|rejection| (offset, rejection.error)));
        for (station, readings, _) in rows.harvest.into_stations() {
            let item = |reading| Item { offset, station: station.clone(), protocol, reading };
            self.items.extend(readings.into_iter().map(item));
        }
    }

    /// Each station's are in the order of their messages.
    pub fn parcels(&mut self) -> Vec<Parcel> {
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
        let (mut parcels, mut latest) = (Vec::<Parcel>::new(), HashMap::<StationId, (Protocol, usize)>::default());
        for Item { offset, station, protocol, reading } in kept.into_iter().rev() {
            if latest.get(&station).is_none_or(|(earlier, _)| *earlier != protocol) {
                latest.insert(station.clone(), (protocol, parcels.len()));
                let command = Command::Record { protocol, readings: Vec::new(), remarks: None };
                parcels.push(Parcel { request: Request { station: station.clone(), command }, offsets: Vec::new() });
            }
            let parcel = &mut parcels[latest[&station].1];
            if let Command::Record { readings, .. } = &mut parcel.request.command {
                readings.push(reading);
                parcel.offsets.push(offset);
            }
        }
        parcels
    }
}

impl Parcel {
    /// One for each reading.
    pub fn split(self) -> Vec<Self> {
        let Request { station, command: Command::Record { protocol, readings, .. } } = self.request else {
            return Vec::new();
        };
        let single = |(reading, offset)| {
            let command = Command::Record { protocol, readings: vec![reading], remarks: None };
            Self { request: Request { station: station.clone(), command }, offsets: vec![offset] }
        };
        readings.into_iter().zip(self.offsets).map(single).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_split_parcel_knows_the_message_of_each_reading() {
        let mut batch = Batch::default();
        batch.add(7, Some(b"a"), Some(br#"{"time":1,"humidity":1,"pressure":2}"#));
        batch.add(9, Some(b"a"), Some(br#"{"time":2,"humidity":3}"#));
        let single = |parcel: Parcel| match parcel.request.command {
            Command::Record { readings, .. } if readings.len() == 1 => (parcel.offsets[0], readings[0].value),
            other => panic!("{other:?}"),
        };
        let singles: Vec<_> = batch.parcels().into_iter().flat_map(Parcel::split).map(single).collect();
        assert_eq!(singles, [(7, 1.0), (7, 2.0), (9, 3.0)]);
    }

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
            batch.add(offset, key.map(str::as_bytes), Some(value.as_bytes()));
        }
        let parcels: Vec<_> =
            batch.parcels().into_iter().map(|it| (it.request.station.to_string(), it.offsets)).collect();
        assert_eq!(
            parcels,
            [("a", vec![0, 2]), ("b", vec![1]), ("a", vec![3]), ("b", vec![4])].map(|(id, at)| (id.into(), at))
        );
        let causes = [(2, "bad time"), (5, "bad station id"), (6, "no key"), (7, "is empty")];
        assert_eq!(batch.bad.len(), causes.len());
        for ((offset, cause), (expected, part)) in batch.bad.iter().zip(causes) {
            assert!(*offset == expected && cause.contains(part), "{offset}: {cause}");
        }
    }
}
