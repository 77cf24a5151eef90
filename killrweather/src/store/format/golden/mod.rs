//! Blobs as a release wrote them. These files never change: a new version gets new ones beside them.

use super::*;
use crate::store::{Position, Shard};
use crate::weather::*;

fn points(values: impl IntoIterator<Item = f64>) -> Vec<Point> {
    let stamp = |hour: i64| Stamp::from_seconds((hour + hour / 7 - 3) * 3600).unwrap();
    (0..).zip(values).map(|(hour, value)| Point { stamp: stamp(hour), value }).collect()
}

fn decimals() -> Vec<Point> {
    points((0..300).map(|step| f64::from(step * 7 % 90 - 20) / 10.0))
}

fn oddities() -> Vec<Point> {
    points([0.1, 1015.9166, 1.0 / 3.0, -0.0, f64::MAX])
}

fn stats() -> Stats {
    Stats::of(DataType::Temperature, &points([1.0, -3.0, 5.0])).unwrap()
}

fn info() -> Box<StationInfo> {
    let (name, timezone) = (Some("Großer Arber".into()), Some("Europe/Berlin".into()));
    Box::new(StationInfo { name, latitude: Some(49.1), longitude: None, elevation: Some(1456.0), timezone })
}

fn upload() -> Upload {
    Upload { time: Time::clamped(1), protocol: Protocol::Ecowitt, stored: 2, remarks: Some(Remarks::refusal("why")) }
}

fn entries() -> Vec<Entry> {
    let readings = || oddities().into_iter().zip(DataType::ALL.into_iter().rev()).map(|(it, kind)| it.reading(kind));
    let changes = [
        Change::Readings { protocol: Protocol::Classic, readings: readings().collect() },
        Change::Readings { protocol: Protocol::Influx, readings: readings().take(1).collect() },
        Change::DeleteReadings { data_type: Some(DataType::WindGust), range: TimeRange { from: -5, to: 5 } },
        Change::PutInfo { info: info(), request: 77 },
        Change::DeleteStation,
        Change::SetKey(Some([9; 32])),
        Change::Uploaded(upload()),
    ];
    let station: StationId = "725030:14732".parse().unwrap();
    let entry = |change| Entry {
        shard: Shard(40),
        after: Position(300),
        station: station.clone(),
        received: Time::MAX,
        change,
    };
    changes.map(entry).into()
}

fn record() -> StationRecord {
    let profile = Profile {
        info: Some(info()),
        revision: Position(12),
        revised_by: 77,
        key: Some(Box::new([9; 32])),
        last_seen: Some(Time::MIN),
        last_upload: Some(upload()),
    };
    let head = Head {
        data_type: DataType::Temperature,
        last_chunk: Some(stats()),
        has_earlier_chunks: true,
        earlier_shorts: None,
        tail: oddities().into(),
    };
    StationRecord { position: Position(300), profile, heads: vec![head] }
}

fn record_v2() -> StationRecord {
    let mut record = record();
    let earlier_shorts = Some(Shorts { from: -86_400_000, count: 600 });
    let head =
        Head { data_type: DataType::Dewpoint, earlier_shorts, tail: decimals().into(), ..record.heads[0].clone() };
    record.heads.push(head);
    record
}

fn row() -> Vec<u8> {
    let mut row = LogBuffer::default();
    entries().iter().for_each(|entry| assert!(row.push(entry) > 0));
    row.finish().unwrap()
}

#[test]
fn version_1_is_read() {
    assert_eq!(decode_entries(include_bytes!("log-row.v1")), Ok(entries()));
    assert_eq!(StationRecord::decode(include_bytes!("station.v1")), Ok(record()));
    assert_eq!(decode_stats(include_bytes!("stats.v1")), Ok(stats()));
    assert_eq!(decode_points(include_bytes!("decimal-chunk.v1")), Ok(decimals()));
    assert_eq!(decode_points(include_bytes!("float-chunk.v1")), Ok(oddities()));
}

#[test]
fn version_2_is_read() {
    assert_eq!(StationRecord::decode(include_bytes!("station.v2")), Ok(record_v2()));
}

/// Chunks are left out, since pco may pack the same numbers in other ways.
#[test]
fn what_is_written_has_not_changed_without_a_new_version() {
    assert_eq!(row(), include_bytes!("log-row.v1"));
    assert_eq!(record_v2().encode(), include_bytes!("station.v2"));
    assert_eq!(encode_stats(&stats()), include_bytes!("stats.v1"));
}
