//! Blobs as a release wrote them. These files never change: a new version gets new ones beside them.

use super::*;
use crate::sharding::{LogBuffer, decode_entries};
use crate::station::{Change, Entry, SourceOffset, Station};
use crate::store::{Position, Shard};
use crate::weather::*;

const OFFSET: SourceOffset = SourceOffset { source: 7, offset: 1234 };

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
    Stats::of(DataType::TEMPERATURE, &points([1.0, -3.0, 5.0])).unwrap()
}

fn info() -> Box<StationInfo> {
    let (name, timezone) = (Some("Großer Arber".into()), Some("Europe/Berlin".into()));
    Box::new(StationInfo { name, latitude: Some(49.1), longitude: None, elevation: Some(1456.0), timezone })
}

fn upload() -> Upload {
    Upload { time: Time::clamped(1), protocol: Protocol::Ecowitt, stored: 2, remarks: Some(Remarks::refusal("why")) }
}

fn entries() -> Vec<Entry> {
    let readings =
        || oddities().into_iter().zip(DataType::RELEASED.into_iter().rev()).map(|(it, kind)| it.reading(kind));
    let changes = [
        Change::Readings { protocol: Protocol::Classic, readings: readings().collect() },
        Change::Readings { protocol: Protocol::Influx, readings: readings().take(1).collect() },
        Change::DeleteReadings { data_type: Some(DataType::WIND_GUST), range: TimeRange { from: -5, to: 5 } },
        Change::PutInfo { info: info(), request: 77 },
        Change::DeleteStation,
        Change::SetKey(Some([9; 32])),
        Change::Uploaded(upload()),
    ];
    let station: StationId = "725030:14732".parse().unwrap();
    let entry = |change| Entry {
        shard: Shard(40),
        after: Position(300),
        entity: station.clone(),
        received: Time::MAX.millis(),
        event: change,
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
        data_type: DataType::TEMPERATURE,
        last_chunk: Some(stats()),
        has_earlier_chunks: true,
        earlier_shorts: None,
        tail: oddities().into(),
    };
    StationRecord {
        position: Position(300),
        exists: true,
        profile,
        heads: vec![head],
        offsets: Vec::new(),
        quality: quality::Record::never_checked(),
    }
}

fn record_v2() -> StationRecord {
    let mut record = record();
    let earlier_shorts = Some(ShortChunks { from: -86_400_000, count: 600 });
    let head =
        Head { data_type: DataType::DEWPOINT, earlier_shorts, tail: decimals().into(), ..record.heads[0].clone() };
    record.heads.push(head);
    record
}

/// What version 2 of the log added.
fn entries_v2() -> Vec<Entry> {
    let probe = DataType::SOIL_MOISTURE.with_channel(2).unwrap();
    let readings = oddities().into_iter().map(|point| point.reading(probe)).collect();
    let changes = [Change::Readings { protocol: Protocol::WsLink, readings }, Change::Consumed(OFFSET)];
    let changes = changes.into_iter().chain(quality_changes().map(|change| Change::Quality(Box::new(change))));
    changes.map(|event| Entry { event, ..entries().remove(0) }).chain(entries()).collect()
}

fn quality_changes() -> [quality::Change; 5] {
    use quality::{Change, Check, Flag, Stage, Verdict};
    let (data_type, first, last, why) =
        (DataType::TEMPERATURE, Time::clamped(1), Time::clamped(2), String::from("why"));
    let flag = Flag { data_type, first, last, count: 2, check: Check::Stuck, why: why.clone(), continued: true };
    [
        Change::Begin(Stage::Own, 5),
        Change::Flags(Stage::Own, 5, TimeRange { from: 0, to: 9 }, vec![flag]),
        Change::Finish(Stage::Own, 5, Some(6)),
        Change::Recheck(TimeRange { from: -5, to: 5 }),
        Change::Verdict(Verdict { data_type, first, last, good: true, why }),
    ]
}

fn record_v3() -> StationRecord {
    let mut record = StationRecord { offsets: vec![OFFSET], ..record_v2() };
    record.heads[1].data_type = DataType::SOIL_MOISTURE.with_channel(2).unwrap();
    quality_changes().iter().for_each(|change| assert_eq!(record.quality.apply(change), Ok(true)));
    record
}

fn row(entries: &[Entry]) -> Vec<u8> {
    let mut row = LogBuffer::default();
    entries.iter().for_each(|entry| assert!(row.push(entry) > 0));
    row.finish().unwrap()
}

#[test]
fn version_1_is_read() {
    let read = decode_entries::<Station>(include_bytes!("log-row.v1")).unwrap();
    assert_eq!(row(&read), row(&entries()));
    assert_eq!(StationRecord::decode(include_bytes!("station.v1")), Ok(record()));
    assert_eq!(decode_stats(include_bytes!("stats.v1")), Ok(stats()));
    assert_eq!(decode_points(include_bytes!("decimal-chunk.v1")), Ok(decimals()));
    assert_eq!(decode_points(include_bytes!("float-chunk.v1")), Ok(oddities()));
}

#[test]
fn version_2_is_read() {
    assert_eq!(StationRecord::decode(include_bytes!("station.v2")), Ok(record_v2()));
    let read = decode_entries::<Station>(include_bytes!("log-row.v2")).unwrap();
    assert_eq!(row(&read), row(&entries_v2()));
}

#[test]
fn version_3_is_read() {
    assert_eq!(StationRecord::decode(include_bytes!("station.v3")), Ok(record_v3()));
}

/// Chunks are left out, since pco may pack the same numbers in other ways.
#[test]
fn what_is_written_has_not_changed_without_a_new_version() {
    let golden = [&include_bytes!("log-row.v2")[..], include_bytes!("station.v3")];
    assert_eq!([row(&entries_v2()), record_v3().encode()], golden);
    assert_eq!(encode_stats(&stats()), include_bytes!("stats.v1"));
}
