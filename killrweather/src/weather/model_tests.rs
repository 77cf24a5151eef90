//! Series and summaries against a naive model, through checkpoints and restarts.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;
use proptest::prelude::*;

use super::series::CHUNK_POINTS;
use super::*;
use crate::testing::seeded;

/// Noon on the Thursday before Berlin's clocks went back.
const START: i64 = 1_729_764_000_000;
const STEP: i64 = 1_800_000;

#[derive(Clone, Copy, Debug)]
struct Checkpoint {
    restart: bool,
    eagerly: bool,
    /// Which of the chunks that a join asks for is not delivered.
    unreadable: Option<usize>,
}

const RESTART: Checkpoint = Checkpoint { restart: true, eagerly: false, unreadable: None };

/// A series and a store for it.
struct Stored {
    series: Series,
    chunks: BTreeMap<i64, (Stats, Vec<Point>)>,
    chunk_reads: usize,
    points_written: usize,
    rises: ChunkRises,
}

impl Stored {
    fn new(data_type: DataType) -> Self {
        Self {
            series: Series::new(data_type),
            chunks: BTreeMap::new(),
            chunk_reads: 0,
            points_written: 0,
            rises: ChunkRises::new(),
        }
    }

    fn run<T>(&mut self, mut operation: impl FnMut(&mut Series) -> Result<T, Need>) -> T {
        loop {
            match operation(&mut self.series) {
                Ok(result) => return result,
                Err(Need::Index) => self.series.supply_index(self.chunks.values().map(|chunk| chunk.0).collect()),
                Err(Need::Chunk(first)) => {
                    self.chunk_reads += 1;
                    assert!(self.series.supply_chunk(first, self.chunks[&first].1.clone().into()));
                }
            }
        }
    }

    fn checkpoint(&mut self, Checkpoint { restart, eagerly, unreadable }: Checkpoint) {
        if let Some(join) = self.series.spill(eagerly) {
            let stored = self.chunks.range(join.starts.clone()).enumerate();
            let read = stored.filter(|(place, _)| Some(*place) != unreadable).map(|(_, (_, chunk))| chunk.1.clone());
            self.series.reopen(*join.starts.start(), read.collect());
        }
        let (head, changes) = self.series.save(<[Point]>::to_vec);
        self.points_written += changes.put.iter().map(|chunk| chunk.1.len()).sum::<usize>();
        changes.remove.iter().for_each(|first| assert!(self.chunks.remove(first).is_some()));
        changes.put.into_iter().for_each(|chunk| assert!(self.chunks.insert(chunk.0.first, chunk).is_none()));
        if restart {
            self.series = head.into();
        }
    }

    fn summary(&mut self, range: TimeRange, every: Option<Every>) -> Vec<Bucket> {
        let [full, brief] = [true, false].map(|with_spread| {
            let mut summarizer =
                Summarizer::new(self.series.data_type(), range, every, berlin(), None, with_spread).unwrap();
            loop {
                match self.run(|series| summarizer.advance(series)) {
                    Progress::Done => break,
                    Progress::Paused => {}
                    Progress::WantsRises => summarizer.supply_rises(self.rises.clone()),
                }
            }
            self.rises = summarizer.take_new_rises().unwrap_or(self.rises.clone());
            summarizer.finish().unwrap()
        });
        assert_eq!(brief, full.iter().map(|bucket| Bucket { spread: None, ..*bucket }).collect::<Vec<_>>());
        full
    }
}

fn berlin() -> TimeZone {
    TimeZone::get("Europe/Berlin").unwrap()
}

fn point(step: i64, value: f64) -> Point {
    Point { stamp: Time::clamped(START + step * STEP).into(), value }
}

fn range(a: i64, b: i64) -> TimeRange {
    TimeRange { from: START + a.min(b) * STEP, to: START + a.max(b) * STEP }
}

#[derive(Clone, Debug)]
enum Step {
    Write(Point, Conflict),
    Delete(TimeRange),
    /// After the latest reading.
    Append(f64),
    Checkpoint(Checkpoint),
    Summary(TimeRange, bool),
}

/// Either readings in any order, or mostly appended ones with a checkpoint after every few.
fn steps(value: impl Strategy<Value = f64> + 'static) -> impl Strategy<Value = Vec<Step>> {
    let value = value.boxed();
    prop_oneof![steps_with(value.clone(), 0.0), steps_with(value, 0.95)]
}

fn steps_with(value: impl Strategy<Value = f64>, appends: f64) -> impl Strategy<Value = Vec<Step>> {
    let conflict = prop_oneof![Just(Conflict::KeepBoth), Just(Conflict::Replace)];
    let step = prop_oneof![
        60 => (0..240i64, value, conflict, prop::bool::weighted(appends)).prop_map(|(at, value, conflict, append)| {
            if append { Step::Append(value) } else { Step::Write(point(at, value), conflict) }
        }),
        1 => (0..240i64, 0..60i64).prop_map(|(at, length)| Step::Delete(range(at, at + length))),
        if appends > 0.0 { 20 } else { 4 } => (any::<bool>(), prop::bool::weighted(0.2), prop::option::weighted(0.1, 0..3usize))
            .prop_map(|(restart, eagerly, unreadable)| Step::Checkpoint(Checkpoint { restart, eagerly, unreadable })),
        4 => (-9..250i64, -9..250i64, any::<bool>()).prop_map(|(a, b, daily)| Step::Summary(range(a, b), daily)),
    ];
    prop::collection::vec(step, 0..400)
}

fn close(actual: f64, expected: f64, scale: f64) -> bool {
    (actual - expected).abs() <= 1e-9 * scale
}

fn check_summary(stored: &mut Stored, model: &[Point], range: TimeRange, daily: bool) {
    let data_type = stored.series.data_type();
    let amounts = if data_type == DataType::RAIN_COUNTER { rain::amounts(model) } else { vec![0.0; model.len()] };
    let mut days: BTreeMap<_, Vec<(Point, f64)>> = BTreeMap::new();
    for (point, amount) in model.iter().zip(amounts) {
        let time = point.millis() - data_type.lag();
        if (range.from..range.to).contains(&time) {
            let day = daily.then(|| berlin().to_datetime(Time::clamped(time).timestamp()).date());
            days.entry(day).or_default().push((*point, amount));
        }
    }
    let buckets = stored.summary(range, daily.then_some(Every::DAY));
    assert_eq!(buckets.len(), days.len());
    for (bucket, day) in buckets.iter().zip(days.values()) {
        let values = || day.iter().map(|(point, _)| point.value);
        let (count, scale) = (day.len() as f64, values().fold(1.0, |most: f64, value| most.max(value.abs())));
        let first_at = |value: f64| day.iter().find(|(point, _)| point.value == value).unwrap().0.millis();
        let (low, high) = (values().fold(f64::MAX, f64::min), values().fold(f64::MIN, f64::max));
        assert_eq!(bucket.count, day.len() as u64);
        let spread = bucket.spread.unwrap();
        assert_eq!((spread.low.value, spread.low.at), (low, first_at(low)));
        assert_eq!((spread.high.value, spread.high.at), (high, first_at(high)));
        if data_type == DataType::WIND_DIRECTION {
            let east: f64 = values().map(|value| value.to_radians().sin()).sum();
            let north: f64 = values().map(|value| value.to_radians().cos()).sum();
            let miss =
                bucket.mean.map(|mean| (mean - east.atan2(north).to_degrees() + 180.0).rem_euclid(360.0) - 180.0);
            assert!(miss.map_or(east.hypot(north) < 1e-6, |miss| miss.abs() < 1e-6), "{bucket:?}");
            continue;
        }
        let mean: f64 = values().map(|value| value / scale / count).sum();
        let variance: f64 = values().map(|value| (value / scale - mean).powi(2) / count).sum();
        assert!(close(bucket.mean.unwrap() / scale, mean, 1.0), "{bucket:?}");
        assert!(close(spread.stddev.unwrap() / scale, variance.sqrt(), 1.0), "{bucket:?}");
        match data_type {
            DataType::RAIN_COUNTER => assert!(close(bucket.sum.unwrap(), day.iter().map(|pair| pair.1).sum(), 1e3)),
            DataType::PRECIPITATION => assert!(close(bucket.sum.unwrap(), values().sum(), 1e3)),
            _ => {}
        }
    }
}

/// Returns after how many steps some chunk was in blocks.
fn check(data_type: DataType, steps: Vec<Step>) -> usize {
    let (mut stored, mut model, mut scattered_steps) = (Stored::new(data_type), Vec::<Point>::new(), 0);
    for step in steps {
        match step {
            Step::Write(point, conflict) => {
                let before = model.clone();
                model.retain(|old| conflict == Conflict::KeepBoth || old.stamp != point.stamp);
                if !model.iter().any(|old| old.stamp == point.stamp && old.value.to_bits() == point.value.to_bits()) {
                    model.push(point);
                }
                model.sort_by_key(Point::millis);
                let written = stored.run(|series| series.write(point, conflict));
                assert_eq!(written == Written::Repeat, format!("{model:?}") == format!("{before:?}"));
            }
            Step::Delete(range) => {
                let before = model.len();
                model.retain(|point| !(range.from..range.to).contains(&point.millis()));
                assert_eq!(stored.run(|series| series.delete(range)), (before - model.len()) as u64);
            }
            Step::Append(value) => {
                model.push(point(model.last().map_or(0, |last| (last.millis() - START) / STEP + 1), value));
                assert_eq!(stored.series.write(model[model.len() - 1], Conflict::KeepBoth), Ok(Written::Stored));
            }
            Step::Checkpoint(checkpoint) => stored.checkpoint(checkpoint),
            Step::Summary(range, daily) => {
                let current = model.iter().rfind(|point| point.millis() <= range.from).or(model.last());
                assert_eq!(stored.run(|series| series.current(range.from)).as_ref(), current);
                check_summary(&mut stored, &model, range, daily);
            }
        }
        scattered_steps += usize::from(stored.series.scattered_points() > 0);
    }
    stored.checkpoint(RESTART);
    assert_eq!(stored.run(|series| overall(series)).map_or(0, |stats| stats.count), model.len() as u64);
    check_summary(&mut stored, &model, TimeRange::ALL, true);
    assert_eq!(stored.run(|series| series.points_in(TimeRange::ALL, usize::MAX)), model);
    scattered_steps
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn temperatures_match_the_model(steps in steps(prop_oneof![
        8 => (-3..3).prop_map(|tenths| f64::from(tenths) / 10.0),
        8 => -50.0..50.0,
        1 => prop::sample::select(vec![f64::MAX, f64::MIN, 5e-324, -0.0, 1e300]),
    ])) {
        check(DataType::TEMPERATURE, steps);
    }

    #[test]
    fn directions_match_the_model(steps in steps((0..=36).prop_map(|tens| f64::from(tens * 10)))) {
        check(DataType::WIND_DIRECTION, steps);
    }

    #[test]
    fn amounts_match_the_model(steps in steps((0..99).prop_map(|tenths| f64::from(tenths) / 10.0))) {
        check(DataType::PRECIPITATION, steps);
    }

    #[test]
    fn counters_match_the_model(steps in steps(prop_oneof![0.0..5.0, 80.0..81.0, 0.0..900.0])) {
        check(DataType::RAIN_COUNTER, steps);
    }
}

#[test]
fn a_trickle_is_packed_like_a_bulk_load() {
    let sizes = |checkpoint_every: i64| {
        let mut stored = Stored::new(DataType::TEMPERATURE);
        for step in 0..200 {
            stored.run(|series| series.write(point(step, 1.0), Conflict::Replace));
            if step % checkpoint_every == checkpoint_every - 1 {
                stored.checkpoint(RESTART);
            }
        }
        stored.chunks.values().map(|chunk| chunk.1.len()).filter(|&size| size >= CHUNK_POINTS).collect::<Vec<_>>()
    };
    assert_eq!(sizes(1), sizes(200));
    assert_eq!(sizes(1).len(), 199 / CHUNK_POINTS);
}

#[test]
fn the_work_and_memory_of_a_trickle_do_not_grow_with_its_history() {
    let trickle = |eagerly: bool, steps: i64| {
        let (mut stored, mut most_bytes) = (Stored::new(DataType::TEMPERATURE), 0);
        for step in 0..steps {
            assert_eq!(stored.series.write(point(step, 1.0), Conflict::Replace), Ok(Written::Stored));
            stored.checkpoint(Checkpoint { restart: false, eagerly, unreadable: None });
            most_bytes = most_bytes.max(stored.series.heap_bytes());
        }
        (stored.points_written as f64 / steps as f64, most_bytes)
    };
    let (short, long, eager) = (trickle(false, 200), trickle(false, 4000), trickle(true, 4000));
    assert!(long.0 < 2.5 && eager.0 > 3.0, "each point was written {} times, or eagerly {}", long.0, eager.0);
    assert_eq!(long.1, short.1);
}

#[test]
fn late_batches_leave_no_slivers_between_chunks() {
    let mut stored = Stored::new(DataType::TEMPERATURE);
    let history = (0..100).map(|step| step * 1000).collect();
    let late = (0..10).map(|batch| vec![batch * 1000 + 1, batch * 1000 + 2]);
    for batch in std::iter::once(history).chain(late) {
        for step in batch {
            stored.run(|series| series.write(point(step, 1.0), Conflict::Replace));
        }
        stored.checkpoint(RESTART);
    }
    let sizes: Vec<_> = stored.chunks.values().map(|chunk| chunk.1.len()).collect();
    assert!(sizes.iter().rev().skip(1).all(|&size| size >= CHUNK_POINTS), "{sizes:?}");
}

#[test]
fn batches_that_overtake_each_other_end_up_in_order_and_packed() {
    let mut stored = Stored::new(DataType::TEMPERATURE);
    for step in [2, 0, 1, 5, 4, 3].into_iter().flat_map(|batch| batch * 20..batch * 20 + 20) {
        stored.run(|series| series.write(point(step, 1.0), Conflict::Replace));
    }
    stored.checkpoint(RESTART);
    let expected: Vec<_> = (0..120).map(|step| point(step, 1.0)).collect();
    assert_eq!(stored.run(|series| series.points_in(TimeRange::ALL, usize::MAX)), expected);
    assert!(stored.chunks.values().rev().skip(1).all(|chunk| chunk.1.len() >= CHUNK_POINTS));
}

/// Each of `0..count` once, far from the one before.
fn shuffled(count: i64) -> impl Iterator<Item = i64> {
    const PRIME: i64 = 7919;
    (0..count).map(move |step| step * PRIME % count)
}

/// Every other step, saved; then the steps between them, in no order.
fn backfilled(count: i64) -> Stored {
    let mut stored = Stored::new(DataType::TEMPERATURE);
    (0..=count).for_each(|step| assert!(stored.series.write(point(2 * step, 1.0), Conflict::Replace).is_ok()));
    stored.checkpoint(RESTART);
    for step in shuffled(count).take(count as usize / 2) {
        assert_eq!(stored.run(|series| series.write(point(2 * step + 1, 2.0), Conflict::Replace)), Written::Stored);
    }
    stored
}

#[test]
fn scattered_readings_match_the_model_through_repeats_crowded_instants_and_deletions() {
    let mut steps = Vec::new();
    for (round, conflict) in [Conflict::KeepBoth; 6].into_iter().chain([Conflict::Replace; 2]).enumerate() {
        for at in shuffled(210) {
            let values = if at % 70 == 0 { 6 } else { 2 };
            let write = Step::Write(point(at, (round % values) as f64), conflict);
            steps.extend([write.clone(), write]);
            steps.extend((at % 50 == 0).then(|| Step::Summary(range(at - 70, at + 70), false)));
            steps.extend((at == 100).then(|| Step::Delete(range(20 * round as i64, 20 * round as i64 + 35))));
        }
        steps.extend((round % 2 == 0).then_some(Step::Checkpoint(RESTART)));
    }
    let count = steps.len();
    let scattered = check(DataType::RAIN_COUNTER, steps);
    assert!(scattered > count / 4, "{scattered} of {count}");
}

#[test]
fn scattered_readings_read_each_chunk_once_and_keep_it_in_blocks() {
    let mut stored = backfilled(1600);
    assert_eq!(stored.chunk_reads, stored.chunks.len());
    let (scattered, unsaved) = (stored.series.scattered_points(), stored.series.unsaved_points());
    assert!(scattered > unsaved * 9 / 10, "{scattered} of {unsaved}");
    stored.checkpoint(RESTART);
    let sizes: Vec<_> = stored.chunks.values().map(|chunk| chunk.1.len()).collect();
    assert!(sizes.iter().rev().skip(1).all(|size| (CHUNK_POINTS..2 * CHUNK_POINTS).contains(size)), "{sizes:?}");
}

#[test]
fn a_snapshot_does_not_see_later_scattered_readings() {
    let mut stored = backfilled(160);
    let snapshot = stored.series.snapshot(Vec::new());
    let read = |series: &Series| (overall(series).unwrap().unwrap(), series.points_in(TimeRange::ALL, usize::MAX));
    let before = read(&snapshot);
    shuffled(320).for_each(|step| assert!(stored.series.write(point(step, 3.0), Conflict::Replace).is_ok()));
    assert_eq!(read(&snapshot), before);
    assert_eq!(read(&stored.series).0.count, 321);
}

#[test]
fn a_late_batch_is_not_taken_for_scattered_readings() {
    let mut stored = Stored::new(DataType::TEMPERATURE);
    for step in (0..100).map(|step| step * 1000).chain(2500..2600) {
        stored.run(|series| series.write(point(step, 1.0), Conflict::Replace));
        assert_eq!(stored.series.scattered_points(), 0);
    }
}

#[test]
fn the_longest_top_is_picked_from_many_more_buckets() {
    let (mut series, count) = (Series::new(DataType::TEMPERATURE), 5 * MAX_BUCKETS as i64);
    let value = |step: i64| (step * 7919 % count) as f64;
    (0..count).for_each(|step| assert!(series.write(point(step, value(step)), Conflict::Replace).is_ok()));
    let (every, top) = (Some(Every::step(STEP)), Some((MAX_BUCKETS, Measure::Max)));
    let mut summarizer =
        Summarizer::new(DataType::TEMPERATURE, TimeRange::ALL, every, TimeZone::UTC, top, false).unwrap();
    let pauses = std::iter::from_fn(|| (summarizer.advance(&series) == Ok(Progress::Paused)).then_some(())).count();
    assert!(pauses > 1000, "a long summary gives up the thread, but only {pauses} times");
    let means = summarizer.finish().unwrap().into_iter().map(|bucket| bucket.mean.unwrap() as i64);
    assert!(means.eq((0..count).rev().take(MAX_BUCKETS)));
}

#[test]
fn a_long_range_reads_only_the_chunks_at_its_ends() {
    let mut stored = Stored::new(DataType::TEMPERATURE);
    (0..200).for_each(|step| assert!(stored.series.write(point(step, 1.0), Conflict::Replace).is_ok()));
    stored.checkpoint(RESTART);
    assert_eq!(stored.summary(range(3, 190), None)[0].count, 187);
    assert_eq!(stored.chunk_reads, 2);
}

#[test]
fn a_counters_total_comes_from_its_chunks_rises_until_a_reading_near_them_changes() {
    let (mut stored, count) = (Stored::new(DataType::RAIN_COUNTER), 12 * counter::CONTEXT as i64);
    (0..count).for_each(|step| assert!(stored.series.write(point(step, step as f64), Conflict::Replace).is_ok()));
    let total = |stored: &mut Stored| {
        stored.checkpoint(RESTART);
        stored.chunk_reads = 0;
        (stored.summary(TimeRange::ALL, None)[0].sum.unwrap() as i64, stored.chunk_reads)
    };
    let (first, again) = (total(&mut stored), total(&mut stored));
    assert_eq!((first.0, again.0), (count - 1, count - 1));
    assert!(again.1 * 3 < first.1, "it read {} chunks, and then {}", first.1, again.1);
    // The counter starts 10 lower.
    stored.run(|series| series.write(point(0, -10.0), Conflict::Replace));
    assert_eq!(total(&mut stored).0, count + 9);
}

#[test]
fn hidden_readings_are_in_no_answer() {
    let mut stored = Stored::new(DataType::TEMPERATURE);
    (0..200).for_each(|step| assert!(stored.series.write(point(step, step as f64), Conflict::Replace).is_ok()));
    stored.checkpoint(RESTART);
    stored.series = stored.series.snapshot(vec![range(3, 5), range(7, 90), range(150, 999)]);
    let shown: Vec<_> = (0..3).chain(5..7).chain(90..150).map(|step| point(step, step as f64)).collect();
    assert_eq!(stored.run(|series| series.current(START + 999 * STEP)), shown.last().copied());
    assert_eq!(stored.chunk_reads, 1, "a wholly hidden chunk is not read");
    assert_eq!(stored.run(|series| series.points_in(TimeRange::ALL, usize::MAX)), shown);
    check_summary(&mut stored, &shown, TimeRange::ALL, false);
    check_summary(&mut stored, &shown, TimeRange::ALL, true);
}
