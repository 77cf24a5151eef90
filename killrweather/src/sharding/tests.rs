//! Real hosts over a faulty SQLite store, checked against a ledger. A seed fixes what is asked, though
//! not how the tasks interleave.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::cluster::{Agent, Cluster, Endpoint, Host, Seat};
use crate::metrics::Metrics;
use crate::store::faulty::Faulty;
use crate::store::format::Change;
use crate::store::{Location, Op, Shard, Store};
use crate::weather::{DataType, Protocol, Reading, Stamp};

const SHARDS: [Shard; 2] = [Shard(0), Shard(1)];
const STATIONS: usize = 4;
const FIRST_SECOND: i64 = 1_600_000_000;
const PATIENCE: Duration = Duration::from_secs(60);
const EAGER: Settings = Settings {
    cache_bytes: 1 << 20,
    passivate_after: Duration::from_millis(10),
    may_poll: true,
    checkpoint_interval: Duration::from_millis(150),
};

/// The second and the value of each reading. Classic readings that differ in value are all kept.
type Readings = BTreeSet<(i64, i64)>;

async fn faulty_store(seed: u64, odds: u32) -> (TempDir, Arc<Faulty>) {
    let folder = TempDir::new().unwrap();
    let store = Location::Folder(folder.path().into()).open(Some(SHARDS.len() as u16)).await.unwrap();
    (folder, Faulty::new(store, seed, odds))
}

async fn until(what: &str, mut is_done: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_done().await {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        sleep(Duration::from_millis(10)).await;
    }
}

fn request(station: usize, command: Command) -> Request {
    Request { station: station.to_string().parse().unwrap(), command }
}

fn record(station: usize, readings: &Readings) -> Request {
    let reading = |&(second, value): &(i64, i64)| Reading {
        data_type: DataType::Temperature,
        stamp: Stamp::from_seconds(second).unwrap(),
        value: value as f64,
    };
    let readings = readings.iter().map(reading).collect();
    request(station, Command::Record { protocol: Protocol::Classic, readings, remarks: None })
}

/// A host with no agent: the test moves the shards.
struct Member {
    host: Arc<ShardHost>,
    _upkeep: AbortOnDropHandle<()>,
}

impl Member {
    async fn join(store: &Arc<Faulty>, settings: Settings) -> Self {
        let seat = Seat::take(store.clone(), "", "").await.unwrap();
        let host = Arc::new(ShardHost::new(seat, settings, Arc::new(Metrics::new())));
        Self { _upkeep: AbortOnDropHandle::new(tokio::spawn(host.clone().run())), host }
    }

    async fn acquire(&self) {
        let target = Some(self.host.seat.incarnation());
        let ops = SHARDS.into_iter().flat_map(|shard| [Op::Target { shard, target }, Op::Acquire(shard)]);
        self.host.seat.commit(ops.collect()).await.unwrap();
    }

    async fn load(&self) {
        let missing: Vec<_> = SHARDS.into_iter().filter(|shard| !self.host.is_serving(*shard)).collect();
        if !missing.is_empty() {
            let _ = self.host.load(&missing).await;
        }
    }

    async fn ask(&self, request: &Request) -> Reply {
        let mut reply = None;
        until("the request is answered", async || {
            self.load().await;
            match self.host.execute(&[request]).await.remove(0) {
                Err(Failure::Again(_) | Failure::Unavailable(_)) => {}
                outcome => reply = Some(outcome.unwrap()),
            }
            reply.is_some()
        })
        .await;
        reply.unwrap()
    }

    async fn readings(&self, station: usize) -> Readings {
        let query = ReadingsQuery { data_type: None, span: Span::default(), resume: None, limit: 10_000 };
        let reply = self.ask(&request(station, Command::Readings(Box::new(query)))).await;
        let Reply::Readings(Page { readings, .. }) = reply else { panic!("{reply:?}") };
        let distinct: Readings = readings.iter().map(|it| (it.stamp.time().millis() / 1000, it.value as i64)).collect();
        assert_eq!(distinct.len(), readings.len(), "a reading of station {station} is doubled");
        distinct
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.host.seat.ended().cancel();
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

/// Replaces the owner wherever its tasks happen to be.
async fn take_over(owner: &mut Member, store: &Arc<Faulty>, settings: Settings) {
    let dead = std::mem::replace(owner, Member::join(store, settings).await).host.seat.incarnation();
    store.expire(dead, None).await.unwrap();
    owner.host.seat.commit(vec![Op::Remove(dead)]).await.unwrap();
    owner.acquire().await;
}

/// Returns how often it reached a lost answer to a commit, a full store, and (in the last hosts) a passivation.
async fn torment(seed: u64) -> [u64; 3] {
    let ((_folder, store), mut chance) = (faulty_store(seed, 40).await, SmallRng::seed_from_u64(seed));
    let settings = if seed.is_multiple_of(3) { Settings { checkpoint_interval: PATIENCE, ..EAGER } } else { EAGER };
    let (mut owner, mut other) = (Member::join(&store, settings).await, Member::join(&store, settings).await);
    owner.acquire().await;
    let (mut ledger, mut voidings) = (vec![Readings::new(); STATIONS], 0);
    for step in 0..120 {
        let (station, awaits) = (chance.random_range(0..STATIONS), chance.random_range(0..4));
        let from = FIRST_SECOND + chance.random_range(0..100);
        let to = from + chance.random_range(1..25);
        let fresh: Readings = (from..to).map(|second| (second, step)).collect();
        let expected = &mut ledger[station];
        let change = match chance.random_range(0..20) {
            0..10 => {
                expected.extend(&fresh);
                Some(record(station, &fresh))
            }
            10 | 11 => {
                expected.retain(|(second, _)| !(from..to).contains(second));
                let span = Span { from: Some(from.to_string()), to: Some(to.to_string()), ..Span::default() };
                Some(request(station, Command::DeleteReadings { data_type: None, span: Box::new(span) }))
            }
            12 => {
                expected.clear();
                Some(request(station, Command::DeleteStation(Condition::Anything)))
            }
            13 | 14 => {
                abandon(owner.host.fold(&SHARDS, checkpoint::PARTING_JOINS), awaits * 2).await;
                store.trim_log(Duration::ZERO).await.unwrap();
                None
            }
            15 | 16 => {
                owner.host.unload(&SHARDS).await;
                owner.host.seat.commit(SHARDS.map(Op::Release).into()).await.unwrap();
                std::mem::swap(&mut owner, &mut other);
                owner.acquire().await;
                None
            }
            17 if step % 4 == 0 => {
                let (write, generation) = (record(station, &fresh), owner.host.journal.generation());
                expected.extend(&fresh);
                store.full.store(true, Ordering::Relaxed);
                // A commit that is in doubt waits for room.
                let _ = timeout(Duration::from_millis(300), owner.host.execute(&[&write])).await;
                store.full.store(false, Ordering::Relaxed);
                voidings += u64::from(owner.host.journal.generation() != generation);
                Some(write)
            }
            _ => {
                take_over(&mut owner, &store, settings).await;
                None
            }
        };
        if let Some(change) = change {
            abandon(owner.host.execute(&[&change]), awaits).await;
            if chance.random_ratio(1, 6) {
                let shown = owner.readings(station).await;
                take_over(&mut owner, &store, settings).await;
                assert_eq!(owner.readings(station).await, shown, "seed {seed}, step {step}: an answer was not durable");
            }
            owner.ask(&change).await;
        }
        let station = chance.random_range(0..STATIONS);
        assert_eq!(owner.readings(station).await, ledger[station], "seed {seed}, step {step}, station {station}");
    }
    let passivations = owner.host.metrics.passivations.get() + other.host.metrics.passivations.get();
    take_over(&mut owner, &store, settings).await;
    for (station, expected) in ledger.iter().enumerate() {
        assert_eq!(owner.readings(station).await, *expected, "seed {seed}, at the end, station {station}");
    }
    [store.lost_commit_answers.load(Ordering::Relaxed).into(), voidings, passivations]
}

#[tokio::test]
async fn nothing_is_lost_or_doubled_by_store_faults_moves_and_dropped_requests() {
    let reached = join_all((0..12).map(torment)).await;
    assert!((0..3).all(|branch| reached.iter().any(|counts| counts[branch] > 0)), "{reached:?}");
}

#[tokio::test]
async fn checkpoints_go_on_when_the_chunks_that_they_would_join_cannot_be_read() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let owner = Member::join(&store, Settings { checkpoint_interval: PATIENCE, ..EAGER }).await;
    owner.acquire().await;
    store.chunks_corrupt.store(true, Ordering::Relaxed);
    let readings: Vec<_> = (0..30).map(|second| (FIRST_SECOND + second, second * 1000)).collect();
    for some in readings.chunks(10) {
        owner.ask(&record(0, &some.iter().copied().collect())).await;
        assert!(owner.host.fold(&SHARDS, usize::MAX).await);
    }
    assert!(
        store.chunk_index(&"0".parse().unwrap(), DataType::Temperature).await.unwrap().len() >= 3,
        "none is joined"
    );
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

    let (writer, through) = (owner.host.seat.incarnation(), owner.host.seat.last_commit());
    let mut log = LogReader::new(store.as_ref(), [Stretch { writer, after: Default::default(), through }]);
    let mut runs = Vec::new();
    while let Some(row) = log.next().await.unwrap() {
        runs.extend(row.entries.into_iter().filter_map(|entry| match entry.change {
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
    until("the cache is empty", async || owner.host.cache.bytes() == 0).await;
}

#[tokio::test]
async fn a_full_store_is_still_read_while_the_coordinator_cannot_remove_a_member() {
    let (_folder, store) = faulty_store(0, u32::MAX).await;
    let (cluster, metrics) = (Cluster::new(store.clone(), None), Arc::new(Metrics::new()));
    let (region, socket) = (Region::new(cluster.clone(), metrics.clone()), UdpSocket::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap().to_string();
    let endpoint = Endpoint { address: address.clone(), http: String::new() };
    let make_host = Box::new(move |seat| ShardHost::new(seat, EAGER, metrics.clone()));
    let agent = Agent::join(cluster.clone(), endpoint, socket, make_host).await.unwrap();
    let _agent = AbortOnDropHandle::new(tokio::spawn(agent.run()));
    until("the node is ready", async || cluster.unready().is_none()).await;

    store.full.store(true, Ordering::Relaxed);
    // It has no address, so nothing is dialled.
    store.expire(store.join("", "").await.unwrap(), None).await.unwrap();
    until("the dead member is seen", async || cluster.roster().members.len() == 2).await;
    let (host, write) = (cluster.host().unwrap(), [record(0, &[(FIRST_SECOND, 1)].into())]);
    until("the memory has been voided twice", async || {
        assert!(region.ask_all(&write).await[0].is_err());
        host.journal.generation().0 > 2
    })
    .await;
    assert!(matches!(region.ask_all(&[request(0, Command::Describe)]).await[0], Ok(Reply::Profile(None))));
    host.seat.ended().cancel();
}
