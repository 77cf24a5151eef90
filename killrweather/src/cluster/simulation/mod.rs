//! The ownership protocol under faults: seeded runs here, and scripts in `scenarios`. See docs/learning/simulation.md.
//!
//! All of `protocol` is the real code. The store, the host, the network and the clients are models, so this says
//! nothing of SQL, tasks or sockets.

mod faults;
mod host;
mod member;
mod node;
mod run;
mod scenarios;
mod store;
mod world;

use std::panic::catch_unwind;

macro_rules! counted {
    ($($name:ident),* $(,)?) => {
        /// The cases that the runs must reach, if their passing is to mean anything.
        #[derive(Clone, Copy, Debug)]
        enum Coverage { $($name),* }
        /// Every case, in order.
        const ALL_COVERAGE: &[Coverage] = &[$(Coverage::$name),*];
    };
}

counted! {
    Event, WriteAcknowledged, WriteRepeated, ReadAnswered, LeaseLapsedInRequest, ReadConfirmedLater, PausedInRequest,
    CommitAnswerLost, LateCommitLanded, LateCommitFenced, CommitFenced, FullWhileOutcomeUnknown, MemoryDropped,
    LogOfSeveralWriters, Revoked, RevokedWithinASecond, RevokedAliveWithinASecond, SavedByLastRenewal,
    RenewalWithheldInHang, Rejoined, GaveUpOnStore, Left, CoordinatorDiedInMove, Excluded, Readmitted,
    ConvergedInPartition,
}

/// How often each [`Coverage`] case was reached.
type Counts = [u64; ALL_COVERAGE.len()];

/// A safeguard that is switched off, to show that the simulation notices.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sabotage {
    /// The store lets a removed member commit.
    Fence,
    /// Reads are answered without a look at the lease.
    ReadLease,
    /// A member of release 0.1, which states no lease, is taken to hold the short one.
    UnstatedLease,
    /// A new owner does not number its commits above those of earlier owners.
    CommitOrder,
    /// Clocks drift by more than the lease allows for.
    SteadyClocks,
}

/// What is fixed for a run. The seed chooses the rest.
#[derive(Clone, Copy, Default)]
struct Options {
    /// The number of nodes.
    nodes: Option<usize>,
    /// The number of shards.
    shards: Option<usize>,
    /// The safeguard to switch off.
    sabotage: Option<Sabotage>,
    /// Whether to print every event.
    trace: bool,
}

fn setting(name: &str) -> Option<usize> {
    let text = std::env::var(format!("KILLRWEATHER_SIM_{name}")).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("KILLRWEATHER_SIM_{name} must be a whole number, not {text:?}")))
}

/// The sum of the runs' counts, or the first failure and how to replay it.
fn explore(seeds: std::ops::Range<usize>, options: Options) -> Result<Counts, String> {
    let mut total = Counts::default();
    for seed in seeds {
        let counts = catch_unwind(|| run::run(seed as u64, options)).map_err(|panic| {
            let cause = panic.downcast_ref::<String>().map_or("a panic", String::as_str);
            let sizes = [("NODES", options.nodes), ("SHARDS", options.shards)];
            let sizes = sizes.map(|(name, size)| size.map(|size| format!("KILLRWEATHER_SIM_{name}={size} ")));
            let sizes: String = sizes.into_iter().flatten().collect();
            format!("{cause}\nreplay: KILLRWEATHER_SIM_SEED={seed} {sizes}cargo test --workspace --lib guarantees_hold")
        })?;
        total.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
    }
    Ok(total)
}

#[test]
fn guarantees_hold() {
    const USUAL_SEEDS: usize = 1000;
    let first = setting("SEED");
    let count = setting("SEEDS").unwrap_or(if first.is_some() { 1 } else { USUAL_SEEDS });
    let options = Options { nodes: setting("NODES"), shards: setting("SHARDS"), sabotage: None, trace: count == 1 };
    let first = first.unwrap_or(0);
    let counts = explore(first..first + count, options).unwrap_or_else(|failure| panic!("{failure}"));
    for (case, reached) in ALL_COVERAGE.iter().zip(counts) {
        println!("{reached:>12} {case:?}");
        assert!(reached > 0 || count < USUAL_SEEDS || options.nodes.is_some(), "no run reached {case:?}");
    }
}

#[test]
fn guarantees_hold_in_a_large_cluster() {
    let options = Options { nodes: Some(100), shards: Some(1000), ..Options::default() };
    explore(0..2, options).unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn a_seed_replays_its_run() {
    assert_eq!(explore(0..10, Options::default()), explore(0..10, Options::default()));
    assert_ne!(explore(0..1, Options::default()), explore(1..2, Options::default()));
}

#[test]
fn a_missing_safeguard_is_found() {
    let cases = [
        (Sabotage::Fence, "two writers"),
        (Sabotage::ReadLease, "stale read"),
        (Sabotage::UnstatedLease, "two owners"),
        (Sabotage::CommitOrder, "not recoverable"),
        (Sabotage::SteadyClocks, "two owners"),
    ];
    for (sabotage, symptom) in cases {
        let failure = explore(0..1000, Options { sabotage: Some(sabotage), ..Options::default() }).unwrap_err();
        println!("{sabotage:?}: {failure}");
        assert!(failure.contains(symptom), "{sabotage:?}: {failure}");
    }
}
