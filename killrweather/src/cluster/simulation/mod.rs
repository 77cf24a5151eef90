//! The ownership protocol under faults: seeded runs here, and scripts in `scenarios`. See docs/simulation.md.
//!
//! `ownership`, `balance`, `lease`, `fencing` and `reachability` are the real ones. The store, the host,
//! the clients and the shell around them are models, so this says nothing of SQL, tasks or sockets.

mod faults;
mod host;
mod node;
mod run;
mod scenarios;
mod store;
mod world;

use std::panic::catch_unwind;

macro_rules! counted {
    ($($name:ident),* $(,)?) => {
        /// What the runs must have come across, if their passing is to mean anything.
        #[derive(Clone, Copy, Debug)]
        enum Rare { $($name),* }
        const ALL_RARE: &[Rare] = &[$(Rare::$name),*];
    };
}

counted! {
    Event, WriteAcknowledged, WriteRepeated, ReadAnswered, LeaseLapsedInRequest, PausedAfterCheck,
    CommitAnswerLost, LateCommitLanded, LateCommitFenced, CommitFenced, FullWhileInDoubt, MemoryVoided,
    TailOfSeveralWriters, Revoked, SavedByLastRenewal, Rejoined, GaveUpOnStore, Retired,
    CoordinatorDiedInMove, SetAside, TakenBack, RestedInPartition,
}

type Tally = [u64; ALL_RARE.len()];

/// A safeguard that is switched off, to show that the simulation notices.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sabotage {
    /// The store lets a removed member commit.
    Fence,
    ReadLease,
    /// A new owner does not number its commits above those of earlier owners.
    CommitOrder,
    /// Clocks drift by more than the lease's margin allows for.
    SteadyClocks,
}

/// The seed chooses the sizes that are not given.
#[derive(Clone, Copy, Default)]
struct Plan {
    nodes: Option<usize>,
    shards: Option<usize>,
    sabotage: Option<Sabotage>,
    trace: bool,
}

fn setting(name: &str) -> Option<usize> {
    let text = std::env::var(format!("KILLRWEATHER_SIM_{name}")).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("KILLRWEATHER_SIM_{name} must be a whole number, not {text:?}")))
}

/// The sum of the runs' tallies, or the first failure and how to replay it.
fn explore(seeds: std::ops::Range<usize>, plan: Plan) -> Result<Tally, String> {
    let mut total = Tally::default();
    for seed in seeds {
        let tally = catch_unwind(|| run::run(seed as u64, plan)).map_err(|panic| {
            let cause = panic.downcast_ref::<String>().map_or("a panic", String::as_str);
            let sizes = [("NODES", plan.nodes), ("SHARDS", plan.shards)];
            let sizes = sizes.map(|(name, size)| size.map(|size| format!("KILLRWEATHER_SIM_{name}={size} ")));
            let sizes: String = sizes.into_iter().flatten().collect();
            format!("{cause}\nreplay: KILLRWEATHER_SIM_SEED={seed} {sizes}cargo test --workspace --lib guarantees_hold")
        })?;
        total.iter_mut().zip(tally).for_each(|(total, count)| *total += count);
    }
    Ok(total)
}

#[test]
fn guarantees_hold() {
    const USUAL_SEEDS: usize = 1000;
    let first = setting("SEED");
    let count = setting("SEEDS").unwrap_or(if first.is_some() { 1 } else { USUAL_SEEDS });
    let plan = Plan { nodes: setting("NODES"), shards: setting("SHARDS"), sabotage: None, trace: count == 1 };
    let first = first.unwrap_or(0);
    let tally = explore(first..first + count, plan).unwrap_or_else(|failure| panic!("{failure}"));
    for (rare, reached) in ALL_RARE.iter().zip(tally) {
        println!("{reached:>12} {rare:?}");
        assert!(reached > 0 || count < USUAL_SEEDS || plan.nodes.is_some(), "no run reached {rare:?}");
    }
}

#[test]
fn guarantees_hold_in_a_large_cluster() {
    let plan = Plan { nodes: Some(100), shards: Some(1000), ..Plan::default() };
    explore(0..2, plan).unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn a_seed_replays_its_run() {
    assert_eq!(explore(0..10, Plan::default()), explore(0..10, Plan::default()));
    assert_ne!(explore(0..1, Plan::default()), explore(1..2, Plan::default()));
}

#[test]
fn a_missing_safeguard_is_found() {
    let cases = [
        (Sabotage::Fence, "two writers"),
        (Sabotage::ReadLease, "stale read"),
        (Sabotage::CommitOrder, "not recoverable"),
        (Sabotage::SteadyClocks, "two owners"),
    ];
    for (sabotage, symptom) in cases {
        let failure = explore(0..1000, Plan { sabotage: Some(sabotage), ..Plan::default() }).unwrap_err();
        println!("{sabotage:?}: {failure}");
        assert!(failure.contains(symptom), "{sabotage:?}: {failure}");
    }
}
