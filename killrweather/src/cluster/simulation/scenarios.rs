//! Runs the scripts in `scenarios/`, with no delays and no chance.
//!
//! A script is blocks of commands, `---` and their output, with blank lines between. To write the output
//! anew, set `KILLRWEATHER_BLESS=1`, and read the difference. Nodes are letters, and members are a letter
//! and an incarnation. Commands:
//!
//! - `cluster SHARDS NODE...`: a new store, which these nodes have shared out
//! - `join`, `leave`, `pause`, `resume`, each with `NODE...`; `join-old` starts nodes of release 0.1
//! - `kill NODE...`: the process ends, and its port refuses connections; `unplug NODE...`: the machine vanishes
//! - `hang NODE...`: its async workers stop until `resume`, but not the lease's thread
//! - `cut NODE NODE...`: the first loses its links to the others; `reject` is the same, but with its connections
//!   refused; `heal` mends all
//! - `store up`, `store down`, `store full`
//! - `drop-memory NODE...`: as after a commit that found the store full
//! - `step NODE...`: each renews, reads the store and acts once; `run MILLIS`: all do so every 100 ms
//! - `status`

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::path::Path;
use std::time::Duration;

use super::member::{Release, SimulatedMember};
use super::store::{Batch, ModelStore};
use crate::cluster::protocol::PeerSignals;
use crate::cluster::protocol::fencing::Verdict;
use crate::cluster::protocol::ownership::Action;
use crate::store::{Incarnation, Op, Shard};

/// The time between two steps of a node.
const ROUND: Duration = Duration::from_millis(100);

/// A running process.
struct Process {
    /// Its current incarnation.
    member: SimulatedMember,
    /// None of its threads run.
    paused: bool,
    /// Its async workers do not run.
    hung: bool,
}

/// The state of a script.
#[derive(Default)]
struct Scenario {
    /// The time on every node's clock.
    now: Duration,
    /// The store that the nodes share.
    store: ModelStore,
    /// Whether no node can reach it.
    store_is_down: bool,
    /// By node.
    processes: BTreeMap<usize, Process>,
    /// The members whose ports refuse connections.
    killed: BTreeSet<Incarnation>,
    /// The links that are cut, by caller and callee, and whether the caller is refused.
    cuts: BTreeMap<(usize, usize), bool>,
    /// What the current block has printed.
    output: String,
}

fn node_of(name: &str) -> usize {
    usize::from(name.as_bytes()[0] - b'a')
}

impl Scenario {
    fn name(&self, member: Incarnation) -> String {
        format!("{}{member}", char::from(b'a' + self.store.row(member).node as u8))
    }

    fn command(&mut self, words: &[&str]) {
        match *words {
            ["cluster", shards, ref nodes @ ..] => {
                let output = std::mem::take(&mut self.output);
                *self = Self { store: ModelStore::new(shards.parse().unwrap()), ..Self::default() };
                nodes.iter().for_each(|name| self.join(node_of(name), Release::Current));
                self.command(&["run", "1000"]);
                self.output = output;
            }
            ["run", millis] => {
                for _ in 0..millis.parse::<u128>().unwrap() / ROUND.as_millis() {
                    self.now += ROUND;
                    let nodes: Vec<_> = self.processes.keys().copied().collect();
                    nodes.into_iter().for_each(|node| self.step(node));
                }
            }
            ["store", state @ ("up" | "down" | "full")] => {
                (self.store_is_down, self.store.full) = (state == "down", state == "full");
            }
            [verb @ ("cut" | "reject"), from, ref others @ ..] => {
                self.cuts.extend(others.iter().map(|to| ((node_of(from), node_of(to)), verb == "reject")));
            }
            ["heal"] => self.cuts.clear(),
            ["status"] => self.status(),
            [verb, ref names @ ..] => {
                for node in names.iter().map(|name| node_of(name)) {
                    match (verb, self.processes.get_mut(&node)) {
                        ("join", None) => self.join(node, Release::Current),
                        ("join-old", None) => self.join(node, Release::Old),
                        ("step", Some(_)) => self.step(node),
                        ("kill", Some(_)) => self.killed.extend(self.processes.remove(&node).map(|it| it.member.me)),
                        ("unplug", Some(_)) => drop(self.processes.remove(&node)),
                        ("leave", Some(process)) => process.member.report.leaving = true,
                        ("drop-memory", Some(process)) => process.member.host.memory.fill(None),
                        ("pause" | "hang" | "resume", Some(process)) => {
                            (process.paused, process.hung) = (verb == "pause", verb != "resume");
                        }
                        _ => panic!("cannot {words:?}"),
                    }
                }
            }
            [] => {}
        }
    }

    fn join(&mut self, node: usize, release: Release) {
        let mut member = SimulatedMember::new(self.store.join(node).unwrap(), release, self.store.placements.len());
        self.renew(&mut member, false);
        self.processes.insert(node, Process { member, paused: false, hung: false });
    }

    fn renew(&mut self, member: &mut SimulatedMember, hung: bool) {
        if member.next_renewal(self.now, hung).is_some_and(|report| self.store.renew(member.me, report).is_ok()) {
            member.lease.renewed(self.now);
        }
    }

    fn step(&mut self, node: usize) {
        if self.store_is_down || self.processes[&node].paused {
            return;
        }
        let mut process = self.processes.remove(&node).unwrap();
        let member = &mut process.member;
        self.renew(member, process.hung);
        let signals = |peer| {
            let peer_node = self.store.row(peer).node;
            let cut = self.cuts.get(&(node, peer_node));
            let heard =
                cut.is_none() && self.processes.get(&peer_node).is_some_and(|it| it.member.me == peer && !it.hung);
            let refused = cut.copied().unwrap_or(self.killed.contains(&peer));
            PeerSignals { heard_on_link: heard, heard_by_gossip: heard, refused }
        };
        let leaving = member.report.leaving;
        let step = (!process.hung).then(|| member.step(self.now, &self.store.view(), leaving, signals));
        for action in step.into_iter().flat_map(|step| step.actions) {
            let told = self.carry_out(member, &action);
            writeln!(self.output, "{:.1}s {} {told}", self.now.as_secs_f64(), self.name(member.me)).unwrap();
            match action {
                Action::Leave => return,
                Action::Rejoin => return self.join(node, member.release),
                _ => {}
            }
        }
        self.processes.insert(node, process);
    }

    /// Returns a description of what was done.
    fn carry_out(&mut self, member: &mut SimulatedMember, action: &Action) -> String {
        let mut set_memory = |verb: &str, shards: &[Shard], memory: Option<Vec<_>>| {
            shards.iter().for_each(|shard| member.host.memory[shard.index()] = memory.clone());
            format!("{verb} {:?}", shards.iter().map(|shard| shard.0).collect::<Vec<_>>())
        };
        let ops = match action {
            Action::Load(shards) => return set_memory("load", shards, Some(Vec::new())),
            Action::Unload(shards) => return set_memory("unload", shards, None),
            Action::Rejoin => return "drop all state, and join again".into(),
            Action::Commit(ops) => ops.clone(),
            Action::Leave => vec![Op::Remove(member.me)],
            Action::Revoke { member: dead, beat } => {
                assert!(self.store.expire(*dead, Some(*beat)));
                vec![Op::Remove(*dead)]
            }
        };
        let told = ops.iter().map(|op| self.describe(op)).collect::<Vec<_>>().join(", ");
        let reply = self.store.commit(member.commits.begin(self.now, 0), &Batch { ops, entries: Vec::new() });
        if member.commits.on_reply(self.now, reply) == Verdict::Committed { told } else { format!("{told}: refused") }
    }

    fn describe(&self, op: &Op) -> String {
        match *op {
            Op::Target { shard, target } => format!("{shard}→{}", target.map_or("nobody".into(), |to| self.name(to))),
            Op::Acquire(shard) => format!("acquire {shard}"),
            Op::Release(shard) => format!("release {shard}"),
            Op::SetExcluded { member, excluded } => {
                format!("{} {}", if excluded { "exclude" } else { "readmit" }, self.name(member))
            }
            Op::Remove(member) => format!("remove {}", self.name(member)),
            _ => format!("{op:?}"),
        }
    }

    /// What each member owns by the store, and what it would answer for.
    fn status(&mut self) {
        let view = self.store.view();
        let running = || self.processes.values().map(|process| &process.member);
        let in_store = view.members.iter().map(|member| member.incarnation);
        for member in in_store.chain(running().map(|it| it.me)).collect::<BTreeSet<_>>() {
            let leased = running().find(|it| it.me == member && it.lease.covers(self.now));
            let shards = view.placements().map(|(shard, _)| shard.index());
            let answers: Vec<_> =
                shards.filter(|&shard| leased.is_some_and(|it| it.host.memory[shard].is_some())).collect();
            let owns: Vec<_> = view.owned_by(member).map(|shard| shard.0).collect();
            let state =
                view.member(member).map_or(" (removed)", |member| if member.excluded { " (excluded)" } else { "" });
            writeln!(self.output, "{}{state} owns {owns:?}, answers for {answers:?}", self.name(member)).unwrap();
        }
    }
}

/// The script with the output that its commands give now.
fn replay(script: &str) -> String {
    let mut scenario = Scenario::default();
    let blocks = script.trim_end().split("\n\n").map(|block| {
        let commands = block.split("\n---").next().unwrap_or_default();
        for line in commands.lines().filter(|line| !line.starts_with('#')) {
            scenario.command(&line.split_whitespace().collect::<Vec<_>>());
        }
        let output = std::mem::take(&mut scenario.output);
        format!("{commands}\n---\n{}", if output.is_empty() { "ok\n" } else { &output })
    });
    blocks.collect::<Vec<_>>().join("\n")
}

#[test]
fn scripts_give_their_recorded_output() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/cluster/simulation/scenarios");
    let files: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty());
    for file in files {
        let recorded = std::fs::read_to_string(&file).unwrap();
        let replayed = replay(&recorded);
        if std::env::var_os("KILLRWEATHER_BLESS").is_some() {
            std::fs::write(&file, replayed).unwrap();
        } else {
            assert!(recorded == replayed, "{} now gives:\n{replayed}", file.display());
        }
    }
}
