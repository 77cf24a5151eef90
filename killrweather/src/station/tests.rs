//! Real hosts of stations over a faulty SQLite store, checked against a model. A seed fixes what is asked, though
//! not how the tasks interleave.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::cluster::{Agent, Cluster, Endpoint};
use crate::metrics::Metrics;
use crate::sharding::testing::{self, EAGER, TIMEOUT, faulty_store, until};
use crate::sharding::{Failure, Settings, Stretch};
use crate::store::{LogStore, MembershipStore, Op, SnapshotStore, blob};
use crate::weather::{DataType, Protocol, Reading, Stamp};

const STATIONS: usize = 4;
const FIRST_SECOND: i64 = 1_600_000_000;
/// Takes a checkpoint only when it is told to.
const CALM: Settings = Settings { checkpoint_interval: TIMEOUT, ..EAGER };

type Member = testing::Member<Station>;

/// The second and the value of each reading. Classic readings that differ in value are all kept.
type Readings = BTreeSet<(i64, i64)>;

fn request(station: usize, command: Command) -> Request {
    Request { entity: station.to_string().parse().unwrap(), command }
}

fn record(station: usize, readings: &Readings) -> Request {
    let reading = |&(second, value): &(i64, i64)| Reading {
        data_type: DataType::TEMPERATURE,
        stamp: Stamp::from_seconds(second).unwrap(),
        value: value as f64,
    };
    let readings = readings.iter().map(reading).collect();
    request(station, Command::Record { protocol: Protocol::Classic, readings, remarks: None })
}

fn delete(station: usize, from: i64, to: i64) -> Request {
    let span = Span { from: Some(from.to_string()), to: Some(to.to_string()), ..Span::default() };
    request(station, Command::DeleteReadings { data_type: None, span: Box::new(span) })
}

impl Member {
    async fn readings(&self, station: usize) -> Readings {
        let query = ReadingsQuery {
            data_type: None,
            span: Span::default(),
            resume: None,
            limit: 10_000,
            derive: false,
            quality: Quality::All,
        };
        let reply = self.ask(&request(station, Command::Readings(Box::new(query)))).await;
        let Reply::Readings(Page { readings, .. }) = reply else { panic!("{reply:?}") };
        let distinct: Readings = readings.iter().map(|it| (it.stamp.time().millis() / 1000, it.value as i64)).collect();
        assert_eq!(distinct.len(), readings.len(), "a reading of station {station} is doubled");
        distinct
    }
}

/// Drops `work` at one of its first few awaits.
async fn abandon(work: impl Future, awaits: u32) {
    let (mut work, mut left) = (std::pin::pin!(work), awaits);
    std::future::poll_fn(|context| match (work.as_mut().poll(context), left) {
        (std::task::Poll::Pending, 1..) => {
            left -= 1;
            std::task::Poll::Pending
        }
        _ => std::task::Poll::Ready(()),
    })
    .await;
}

/// Returns how often it reached a lost answer to a commit, a full store, and (in the last hosts) a passivation.
async fn run_with_faults(seed: u64) -> [u64; 3] {
    let ((_folder, store), mut chance) = (faulty_store(seed, 40).await, SmallRng::seed_from_u64(seed));
    let settings = if seed.is_multiple_of(3) { CALM } else { EAGER };
    // Every other run has a cache that holds hardly a chunk.
    let settings = if seed % 2 == 1 { Settings { cache_bytes: 2000, ..settings } } else { settings };
    let (mut owner, mut other) = (Member::join(&store, settings).await, Member::join(&store, settings).await);
    owner.acquire().await;
    let (mut model, mut voidings) = (vec![Readings::new(); STATIONS], 0);
    for step in 0..120 {
        let (station, awaits) = (chance.random_range(0..STATIONS), chance.random_range(0..4));
        let from = FIRST_SECOND + chance.random_range(0..100);
        let to = from + chance.random_range(1..25);
        let fresh: Readings = (from..to).map(|second| (second, step)).collect();
        let expected = &mut model[station];
        let change = match chance.random_range(0..20) {
            0..10 => {
                expected.extend(&fresh);
                Some(record(station, &fresh))
            }
            10 | 11 => {
                expected.retain(|(second, _)| !(from..to).contains(second));
                Some(delete(station, from, to))
            }
            12 => {
                expected.clear();
                Some(request(station, Command::DeleteStation(Condition::Anything)))
            }
            13 | 14 => {
                abandon(owner.checkpoint(false), awaits * 2).await;
                store.trim_log(Duration::ZERO).await.unwrap();
                None
            }
            15 | 16 => {
                owner.hand_over(&other).await;
                std::mem::swap(&mut owner, &mut other);
                None
            }
            17 if step % 4 == 0 => {
                let (write, generation) = (record(station, &fresh), owner.host.generation());
                expected.extend(&fresh);
                store.full.store(true, Ordering::Relaxed);
                // A commit that is in doubt waits for room.
                let _ = timeout(Duration::from_millis(300), owner.host.execute(&[&write])).await;
                store.full.store(false, Ordering::Relaxed);
                voidings += u64::from(owner.host.generation() != generation);
                Some(write)
            }
            _ => {
                owner.crash().await;
                None
            }
        };
        if let Some(change) = change {
            abandon(owner.host.execute(&[&change]), awaits).await;
            if chance.random_ratio(1, 6) {
                let shown = owner.readings(station).await;
                owner.crash().await;
                assert_eq!(owner.readings(station).await, shown, "seed {seed}, step {step}: an answer was not durable");
            }
            owner.ask(&change).await;
        }
        let station = chance.random_range(0..STATIONS);
        assert_eq!(owner.readings(station).await, model[station], "seed {seed}, step {step}, station {station}");
    }
    let passivations = owner.host.shards.metrics.passivations.get() + other.host.shards.metrics.passivations.get();
    owner.crash().await;
    for (station, expected) in model.iter().enumerate() {
        assert_eq!(owner.readings(station).await, *expected, "seed {seed}, at the end, station {station}");
    }
    [store.lost_commit_answers.load(Ordering::Relaxed).into(), voidings, passivations]
}

#[tokio::test]
async fn nothing_is_lost_or_doubled_by_store_faults_moves_and_dropped_requests() {
    let reached = join_all((0..12).map(run_with_faults)).await;
    assert!((0..3).all(|branch| reached.iter().any(|counts| counts[branch] > 0)), "{reached:?}");
}

#[tokio::test]
async fn checkpoints_go_on_when_the_chunks_that_they_would_join_cannot_be_read() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let owner = Member::join(&store, CALM).await;
    owner.acquire().await;
    store.chunks_corrupt.store(true, Ordering::Relaxed);
    let readings: Vec<_> = (0..30).map(|second| (FIRST_SECOND + second, second * 1000)).collect();
    for some in readings.chunks(10) {
        owner.ask(&record(0, &some.iter().copied().collect())).await;
        assert!(owner.checkpoint(true).await);
    }
    assert!(store.chunk_index("0", DataType::TEMPERATURE.code()).await.unwrap().len() >= 3, "none is joined");
    store.chunks_corrupt.store(false, Ordering::Relaxed);
    assert_eq!(owner.readings(0).await, readings.into_iter().collect());
}

#[tokio::test]
async fn a_long_upload_is_stored_in_time_order_and_lets_others_have_the_thread() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let owner = Member::join(&store, EAGER).await;
    owner.acquire().await;
    let expected: Readings = (0..100).map(|second| (FIRST_SECOND + second, second)).collect();
    let mut upload = record(0, &expected);
    let Command::Record { readings, .. } = &mut upload.command else { unreachable!() };
    let in_order = readings.clone();
    readings.reverse();
    owner.ask(&upload).await;
    assert_eq!(owner.readings(0).await, expected);

    let (writer, through) = (owner.session.incarnation(), owner.session.last_commit());
    let mut log = LogReader::new(store.as_ref(), [Stretch { writer, after: Default::default(), through }]);
    let mut runs = Vec::new();
    while let Some(row) = log.next().await.unwrap() {
        runs.extend(row.entries.into_iter().filter_map(|entry| match entry.event {
            Change::Readings { readings, .. } => Some(readings),
            _ => None,
        }));
    }
    assert_eq!((runs.len(), runs.concat()), (in_order.len().div_ceil(commands::MAX_RUN_READINGS), in_order));
}

#[tokio::test]
async fn voided_memory_is_freed_even_if_the_shard_is_never_loaded_again() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let owner = Member::join(&store, EAGER).await;
    owner.acquire().await;
    owner.load().await;
    store.full.store(true, Ordering::Relaxed);
    assert!(owner.host.execute(&[&record(0, &[(FIRST_SECOND, 1)].into())]).await[0].is_err());
    until("the cache is empty", async || owner.host.cache_bytes() == 0).await;
}

#[tokio::test]
async fn a_full_store_is_still_read_while_the_coordinator_cannot_remove_a_member() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let (cluster, metrics) = (Cluster::new(store.clone(), None), Arc::new(Metrics::new()));
    let (region, socket) = (Region::new(cluster.clone(), metrics.clone()), UdpSocket::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap().to_string();
    let endpoint = Endpoint { address: address.clone(), http: String::new() };
    let make_host = Box::new(move |session| ShardHost::new(session, EAGER, metrics.clone(), EAGER.into()));
    let agent = Agent::join(cluster.clone(), endpoint, socket, make_host).await.unwrap();
    let _agent = AbortOnDropHandle::new(tokio::spawn(agent.run()));
    until("the node is ready", async || cluster.unready().is_none()).await;

    store.full.store(true, Ordering::Relaxed);
    // It has no address, so nothing is dialled.
    store.expire(store.join("", "").await.unwrap(), None).await.unwrap();
    until("the dead member is seen", async || cluster.state().members.len() == 2).await;
    let (host, write) = (cluster.host().unwrap(), [record(0, &[(FIRST_SECOND, 1)].into())]);
    until("the memory has been voided twice", async || {
        assert!(region.ask_all(&write).await[0].is_err());
        host.generation() > 2
    })
    .await;
    assert!(matches!(region.ask_all(&[request(0, Command::Describe)]).await[0], Ok(Reply::Profile(None))));
    cluster.leave();
}

fn steady(seconds: impl IntoIterator<Item = i64>, value: i64) -> Readings {
    seconds.into_iter().map(|second| (FIRST_SECOND + second, value)).collect()
}

#[tokio::test]
async fn an_upload_or_a_page_that_spans_more_chunks_than_the_cache_holds_succeeds_at_once() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let owner = Member::join(&store, Settings { cache_bytes: 4000, ..CALM }).await;
    owner.acquire().await;
    let mut expected = steady(0..3000, 1);
    owner.ask(&record(0, &expected)).await;
    for value in [1, 2] {
        assert!(owner.checkpoint(false).await);
        let one_in_each_chunk = steady((0..3000).step_by(16), value);
        assert!(owner.host.execute(&[&record(0, &one_in_each_chunk)]).await[0].is_ok());
        expected.extend(one_in_each_chunk);
        assert_eq!(owner.readings(0).await, expected);
    }
}

#[tokio::test]
async fn scattered_readings_are_seen_at_once_survive_a_crash_and_space_out_checkpoints() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let mut owner = Member::join(&store, Settings { passivate_after: TIMEOUT, ..CALM }).await;
    owner.acquire().await;
    let checkpoint_and_next_wait = async |owner: &Member| {
        assert!(owner.checkpoint(false).await);
        owner.host.log_bytes_between_checkpoints()
    };
    let mut expected = steady((0..1600).step_by(10), 1);
    owner.ask(&record(0, &expected)).await;
    let usual_wait = checkpoint_and_next_wait(&owner).await;
    for offset in [3, 7, 5] {
        let late = steady((offset..1600).step_by(70), offset);
        owner.ask(&record(0, &late)).await;
        let commit = owner.session.last_commit();
        owner.ask(&record(0, &late)).await;
        assert_eq!(owner.session.last_commit(), commit, "a repeat is not logged");
        expected.extend(late);
        assert_eq!(owner.readings(0).await, expected);
    }
    assert!(checkpoint_and_next_wait(&owner).await > usual_wait);
    assert_eq!(checkpoint_and_next_wait(&owner).await, usual_wait);

    let late = steady((1..1600).step_by(70), 2);
    owner.ask(&record(0, &late)).await;
    owner.ask(&delete(0, FIRST_SECOND + 500, FIRST_SECOND + 900)).await;
    expected.extend(late);
    expected.retain(|(second, _)| !(500..900).contains(&(second - FIRST_SECOND)));
    owner.crash().await;
    assert_eq!(owner.readings(0).await, expected);
}

#[tokio::test]
async fn a_query_that_waits_for_the_store_holds_up_no_write_and_survives_a_rewrite() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let owner = Member::join(&store, Settings { passivate_after: TIMEOUT, ..CALM }).await;
    owner.acquire().await;
    owner.ask(&record(0, &steady(0..100, 1))).await;
    assert!(owner.checkpoint(false).await);
    let (reached, resume) = store.hold_next_chunk_read();
    let write = async {
        reached.await.unwrap();
        // This changes where the first chunk starts, so the one that the query is waiting for is gone.
        owner.ask(&delete(0, FIRST_SECOND, FIRST_SECOND + 3)).await;
        assert!(owner.checkpoint(true).await);
        resume.send(()).unwrap();
    };
    assert_eq!(tokio::join!(owner.readings(0), write).0, steady(3..100, 1));
}

#[tokio::test]
async fn asking_for_the_current_readings_takes_no_memory() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let owner = Member::join(&store, Settings { passivate_after: TIMEOUT, ..CALM }).await;
    owner.acquire().await;
    owner.ask(&record(0, &steady(0..6, 1))).await;
    assert!(owner.checkpoint(false).await);
    let before = owner.host.cache_bytes();
    let Reply::Current(current) = owner.ask(&request(0, Command::Current { quality: Quality::All })).await else {
        panic!("another reply")
    };
    assert_eq!((current[0].stamp.time().millis() / 1000, owner.host.cache_bytes()), (FIRST_SECOND + 5, before));
}

#[tokio::test]
async fn writes_survive_a_crash_after_the_last_log_row_was_lost() {
    let (folder, store) = faulty_store(0, u32::MAX).await;
    let mut owner = Member::join(&store, CALM).await;
    owner.acquire().await;
    owner.ask(&record(0, &steady(0..5, 1))).await;
    assert!(owner.checkpoint(false).await);
    // As if the checkpoint had ended after the snapshot, and the log row had then been deleted as damaged.
    let db = rusqlite::Connection::open(folder.path().join("weather.db")).unwrap();
    owner.crash().await;
    db.execute_batch("UPDATE shards SET folded = 0; DELETE FROM log").unwrap();
    owner.ask(&record(0, &steady([9], 1))).await;
    owner.crash().await;
    assert_eq!(owner.readings(0).await, steady([0, 1, 2, 3, 4, 9], 1));
}

#[tokio::test]
async fn a_source_that_is_read_again_brings_back_nothing_that_was_deleted() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let mut owner = Member::join(&store, CALM).await;
    owner.acquire().await;
    let consume = |offset| {
        let Command::Record { protocol, readings, .. } = record(0, &steady([offset], 1)).command else {
            unreachable!()
        };
        request(0, Command::Consume { source: SourceOffset { source: 7, offset }, protocol, readings })
    };
    owner.ask(&consume(1)).await;
    assert!(owner.checkpoint(false).await);
    owner.ask(&request(0, Command::DeleteStation(Condition::Anything))).await;
    owner.crash().await;
    owner.ask(&consume(1)).await;
    assert!(matches!(owner.ask(&request(0, Command::Describe)).await, Reply::Profile(None)));
    owner.ask(&consume(2)).await;
    assert_eq!(owner.readings(0).await, steady([2], 1));
}

#[tokio::test]
async fn a_newer_format_asks_for_an_upgrade_and_cannot_be_deleted() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let owner = Member::join(&store, CALM).await;
    owner.acquire().await;
    let snapshot = blob::seal(vec![b'S', u8::MAX]);
    owner.session.commit(vec![Op::PutSnapshot { entity: "0".into(), snapshot }]).await.unwrap();
    owner.load().await;
    for command in [Command::Describe, Command::DeleteStation(Condition::Anything)] {
        let outcome = owner.host.execute(&[&request(0, command)]).await.remove(0);
        assert!(
            matches!(&outcome, Err(Failure::Unavailable(text)) if text.ends_with(": upgrade killrweather")),
            "{outcome:?}"
        );
    }
}
