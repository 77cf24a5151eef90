//! Blobs as a release wrote them. These files never change: a new version gets new ones beside them.

use super::*;
use crate::sharding::{LogBuffer, decode_entries};
use crate::station::copies::{Edit, SiteChange, Step};
use crate::station::{Change, Entry, SourceOffset, Station};
use crate::store::{Position, Shard};
use crate::weather::site::*;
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
        ..Profile::default()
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
        history: None,
        oldest: TimeRange::ALL.from,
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
    let changes = changes.chain(site_changes().into_iter().map(|change| Change::Site(Box::new(change))));
    let changes = changes.chain([
        Change::Expired { before: Some(Time::clamped(3)), oldest: 4 },
        Change::Quality(Box::new(quality::Change::Verdicts(Vec::new()))),
    ]);
    changes.map(|event| Entry { event, ..entries().remove(0) }).chain(entries()).collect()
}

fn home() -> Home {
    let (former, via) = (vec!["pier".parse().unwrap()], vec!["town".parse().unwrap()]);
    Home { site: "harbour".parse().unwrap(), id: "roof".parse().unwrap(), former, via }
}

fn deletion() -> Deletion {
    Deletion { version: Version(6), extent: Extent::Readings(Some(DataType::HUMIDITY), TimeRange { from: -5, to: 5 }) }
}

fn site_changes() -> Vec<SiteChange> {
    let (from, to) = (Version(7), Version(9));
    let [.., quality::Change::Verdict(verdict)] = quality_changes() else { panic!("the last is a verdict") };
    let edits = [
        Edit::Readings(Protocol::Sync, vec![oddities()[0].reading(DataType::HUMIDITY)]),
        Edit::Delete(deletion().extent),
        Edit::Info(info()),
        Edit::Verdict(verdict.clone()),
        Edit::Verdicts(vec![verdict]),
    ];
    let others = [
        SiteChange::Numbered { from, to, starts_run: true, has_change: false, deletes: Some(Extent::Station) },
        SiteChange::Repaired(to),
        SiteChange::Deleted(deletion()),
        SiteChange::Rewound(from),
        SiteChange::Follows { home: home(), is_new: true },
        SiteChange::Records(home().former),
    ];
    edits.map(|edit| SiteChange::Copied(Step { from, to, edit })).into_iter().chain(others).collect()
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
    let written = Some(TimeRange { from: 1, to: 2 });
    let run = Run { base: Version(7), first: Version(8), written, has_changed_entry: true };
    let history =
        History { version: Version(9), edits: 3, deletions: vec![deletion()], run, former_homes: home().former };
    let mut record = StationRecord { offsets: vec![OFFSET], history: Some(history.into()), oldest: 4, ..record_v2() };
    (record.profile.home, record.profile.expired_before) = (Some(home().into()), Some(Time::clamped(3)));
    record.heads[1].data_type = DataType::SOIL_MOISTURE.with_channel(2).unwrap();
    quality_changes().iter().for_each(|change| assert_eq!(record.quality.apply(change), Ok(true)));
    record
}

/// Enough flags to be deflated.
fn record_v3_with_many_flags() -> StationRecord {
    use quality::{Change, Flag, Stage};
    let mut record = record_v3();
    let model = record.quality.flags()[0].clone();
    let flag = |day: i64| {
        let [first, last] = [0, day].map(|millis| Time::clamped(day * DAY_MILLIS + millis));
        Flag { first, last, why: format!("why {}", day % 3), continued: day % 2 == 0, ..model.clone() }
    };
    record.quality.readings_changed(TimeRange::ALL);
    let flags = Change::Flags(Stage::Own, 8, TimeRange::ALL, (0..100).map(flag).collect());
    for change in [Change::Begin(Stage::Own, 8), flags] {
        assert_eq!(record.quality.apply(&change), Ok(true));
    }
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
    assert_eq!(StationRecord::decode(include_bytes!("station-with-many-flags.v3")), Ok(record_v3_with_many_flags()));
}

/// Chunks and deflated flags are left out, since a compressor may pack the same data in other ways.
#[test]
fn what_is_written_has_not_changed_without_a_new_version() {
    let golden = [&include_bytes!("log-row.v2")[..], include_bytes!("station.v3")];
    assert_eq!([row(&entries_v2()), record_v3().encode()], golden);
    assert_eq!(encode_stats(&stats()), include_bytes!("stats.v1"));
}
