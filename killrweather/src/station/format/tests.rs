use proptest::prelude::*;

use super::*;
use crate::sharding::{LogBuffer, decode_entries};
use crate::station::{Change, Entry, Station};
use crate::store::blob::{FormatError, SETTING, seal};
use crate::store::{Position, Shard, StoreError};
use crate::testing::seeded;
use crate::weather::{DataType, Point, Protocol, Stamp, Tail, Time};

fn points() -> impl Strategy<Value = Vec<Point>> {
    let finite = prop::num::f64::ANY.prop_filter("finite", |value| value.is_finite());
    let values = prop_oneof![
        prop::collection::vec((-500..500).prop_map(|tenths| f64::from(tenths) / 10.0), 1..600),
        prop::collection::vec(any::<i32>().prop_map(|parts| f64::from(parts) / 1e4), 1..50),
        prop::collection::vec(prop_oneof![finite, Just(-0.0), Just(f64::MAX), Just(5e-324), Just(0.1)], 1..300),
    ];
    let gap = prop_oneof![Just(0), Just(3600), 0..100_000i64, Just(1 << 40)];
    let start = prop_oneof![Just(Time::MIN.millis()), -4_000_000_000_000i64..4_000_000_000_000];
    (values, start, prop::collection::vec((gap, any::<bool>()), 600)).prop_map(|(values, mut millis, gaps)| {
        let point = |(value, (gap, in_seconds)): (f64, (i64, bool))| {
            let time = Time::clamped(millis + gap * 1000);
            millis = time.millis();
            let whole = Stamp::from_seconds(millis / 1000).ok().filter(|stamp| in_seconds && stamp.time() == time);
            Point { stamp: whole.unwrap_or(time.into()), value }
        };
        values.into_iter().zip(gaps).map(point).collect()
    })
}

fn bits(points: impl IntoIterator<Item = Point>) -> Vec<(i64, u64)> {
    points.into_iter().map(|point| (point.stamp.to_bits(), point.value.to_bits())).collect()
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn chunks_come_back_bit_for_bit(points in points()) {
        prop_assert_eq!(bits(decode_points(&encode_points(&points)).unwrap()), bits(points));
    }

    #[test]
    fn tails_come_back_bit_for_bit_and_can_be_added_to(points in points(), cut: prop::sample::Index) {
        let (saved, added) = points.split_at(cut.index(points.len()));
        let mut tail = Tail::from_packed(Tail::from(saved.to_vec()).pack()).unwrap();
        added.iter().for_each(|point| tail.push(*point));
        prop_assert_eq!(bits(tail.last_point()), bits(points.last().copied()));
        prop_assert_eq!((tail.count(), tail.end()), (points.len(), points.last().map(Point::millis)));
        prop_assert_eq!(bits(tail.take()), bits(points));
    }

    #[test]
    fn log_rows_come_back_bit_for_bit(points in points()) {
        let readings = points.iter().rev().map(|point| point.reading(DataType::UV_INDEX)).collect();
        let change = Change::Readings { protocol: Protocol::Json, readings };
        let mut row = LogBuffer::default();
        row.push(&Entry { shard: Shard(7), after: Position(1), entity: "a".parse().unwrap(), received: 0, event: change });
        let Change::Readings { readings, .. } = decode_entries::<Station>(&row.finish().unwrap()).unwrap().remove(0).event else {
            panic!("another kind of change");
        };
        prop_assert_eq!(bits(readings.into_iter().rev().map(|reading| reading.point())), bits(points));
    }

    #[test]
    fn damage_is_always_noticed(points in points(), place: prop::sample::Index, flip in 1u8..) {
        let mut blob = encode_points(&points);
        let place = place.index(blob.len());
        prop_assert!(matches!(decode_points(&blob[..place]), Err(FormatError::Damaged(_))));
        blob[place] ^= flip;
        prop_assert!(matches!(decode_points(&blob), Err(FormatError::Damaged(_))));
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let error = decode_points(&seal(vec![CHUNK_POINTS.tag, 2, 0])).unwrap_err();
    assert_eq!(
        error.about("the chunk", "restore it"),
        StoreError::Newer(
            "the chunk is in format version 2, and this killrweather reads up to 1: upgrade killrweather".into()
        )
    );
    let station = StationRecord::decode(&seal(vec![RECORD.tag, 4, 0]));
    assert_eq!(station, Err(FormatError::Newer { found: 4, known: 3 }));
}

#[test]
fn a_steady_sensor_takes_a_byte_a_reading_in_a_tail() {
    let bytes = |rise: i32, count: i32| {
        let point = |minute: i32| Point {
            stamp: Stamp::from_seconds(i64::from(minute) * 60).unwrap(),
            value: f64::from(minute * rise) / 10.0,
        };
        let points: Vec<_> = (0..count).map(point).collect();
        let packed = Tail::from(points.clone()).pack().to_vec();
        assert_eq!(Tail::from_packed(&packed).unwrap().points(), points);
        packed.len()
    };
    assert_eq!([-126, -125, 0, 127, 128].map(|rise| bytes(rise, 102) - bytes(rise, 2)), [400, 100, 100, 100, 400]);
}

#[test]
fn one_kind_is_not_taken_for_another() {
    assert_eq!(decode_stats(&SETTING.encode(&0)), Err(FormatError::Damaged("wrong format tag")));
}
