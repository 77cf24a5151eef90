//! Runs the scripts in `scenarios/`, with no delays and no chance.
//!
//! A script is blocks of commands, `---` and their output, with blank lines between. To write the output
//! anew, set `KILLRWEATHER_BLESS=1`, and read the difference. Nodes are letters, and members are a letter
//! and an incarnation. Commands:
//!
//! - `cluster SHARDS NODE...`: a new store, with these nodes at rest
//! - `join`, `leave`, `kill`, `pause`, `resume`, each with `NODE...`
//! - `cut NODE NODE...`: the first loses its links to the others; `heal` mends all
//! - `store up`, `store down`, `store full`
//! - `void NODE...`: the host drops its memory, as after a commit that found the store full
//! - `step NODE...`: each renews, looks and acts once; `run MILLIS`: all do so every 100 ms
//! - `status`

use std::collections::BTreeSet;
use std::fmt::Write as _;
use std::path::Path;
use std::time::Duration;

use super::host::Host;
use super::node::Mind;
use super::store::{Batch, ModelStore};
use crate::cluster::ownership::{Action, Held};
use crate::store::{Incarnation, Op, Shard};

const ROUND: Duration = Duration::from_millis(100);

struct Player {
    node: usize,
    mind: Mind,
    host: Host,
    paused: bool,
}

#[derive(Default)]
struct Stage {
    now: Duration,
    store: ModelStore,
    store_is_down: bool,
    players: Vec<Player>,
    cuts: BTreeSet<(usize, usize)>,
    output: String,
}

fn node_of(name: &str) -> usize {
    usize::from(name.as_bytes()[0] - b'a')
}

impl Stage {
    fn name(&self, member: Incarnation) -> String {
        format!("{}{member}", char::from(b'a' + self.store.row(member).node as u8))
    }

    fn place(&self, node: usize) -> Option<usize> {
        self.players.iter().position(|player| player.node == node)
    }

    fn command(&mut self, words: &[&str]) {
        match *words {
            ["cluster", shards, ref nodes @ ..] => {
                let output = std::mem::take(&mut self.output);
                *self = Self { store: ModelStore::new(shards.parse().unwrap()), ..Self::default() };
                nodes.iter().for_each(|name| self.join(node_of(name)));
                self.command(&["run", "1000"]);
                self.output = output;
            }
            ["run", millis] => {
                for _ in 0..millis.parse::<u128>().unwrap() / ROUND.as_millis() {
                    self.now += ROUND;
                    let awake = self.players.iter().filter(|player| !player.paused).map(|player| player.node);
                    awake.collect::<BTreeSet<_>>().into_iter().for_each(|node| self.step(node));
                }
            }
            ["store", state @ ("up" | "down" | "full")] => {
                (self.store_is_down, self.store.full) = (state == "down", state == "full");
            }
            ["cut", from, ref others @ ..] => self.cuts.extend(others.iter().map(|to| (node_of(from), node_of(to)))),
            ["heal"] => self.cuts.clear(),
            ["status"] => self.status(),
            [verb, ref names @ ..] => {
                for node in names.iter().map(|name| node_of(name)) {
                    match (verb, self.place(node)) {
                        ("join", None) => self.join(node),
                        ("step", Some(_)) => self.step(node),
                        ("kill", Some(place)) => drop(self.players.remove(place)),
                        ("leave", Some(place)) => self.players[place].mind.report.leaving = true,
                        ("void", Some(place)) => self.players[place].host.memory.fill(None),
                        ("pause" | "resume", Some(place)) => self.players[place].paused = verb == "pause",
                        _ => panic!("cannot {words:?}"),
                    }
                }
            }
            [] => {}
        }
    }

    fn join(&mut self, node: usize) {
        let (mind, host) = (Mind::new(self.store.join(node).unwrap()), Host::new(self.store.placements.len()));
        self.players.push(Player { node, mind, host, paused: false });
    }

    fn step(&mut self, node: usize) {
        let Some(place) = self.place(node).filter(|_| !self.store_is_down) else { return };
        let mut player = self.players.remove(place);
        let me = player.mind.me;
        if self.store.renew(me, player.mind.report.clone()).is_ok() {
            player.mind.lease.renewed(self.now);
        }
        let hears = |member| {
            let peer = self.players.iter().find(|peer| peer.mind.me == member && !peer.paused);
            let heard = peer.is_some_and(|peer| !self.cuts.contains(&(node, peer.node)));
            (heard, heard)
        };
        for action in player.mind.consider(self.now, &self.store.view(), &player.host, hears) {
            let told = self.act(&mut player, &action);
            writeln!(self.output, "{:.1}s {} {told}", self.now.as_secs_f64(), self.name(me)).unwrap();
            match action {
                Action::Retire => return,
                Action::Quit => return self.join(node),
                _ => {}
            }
        }
        self.players.push(player);
    }

    fn act(&mut self, player: &mut Player, action: &Action) -> String {
        let mut hold = |verb: &str, shards: &[Shard], memory: Option<Vec<_>>| {
            shards.iter().for_each(|shard| player.host.memory[shard.index()] = memory.clone());
            format!("{verb} {:?}", shards.iter().map(|shard| shard.0).collect::<Vec<_>>())
        };
        let ops = match action {
            Action::Load(shards) => return hold("load", shards, Some(Vec::new())),
            Action::Unload(shards) => return hold("unload", shards, None),
            Action::Quit => return "quit, and join again".into(),
            Action::Commit(ops) => ops.clone(),
            Action::Retire => vec![Op::Remove(player.mind.me)],
            Action::Revoke { member, beat } => {
                assert!(self.store.expire(*member, Some(*beat)));
                vec![Op::Remove(*member)]
            }
        };
        let told = ops.iter().map(|op| self.tell(op)).collect::<Vec<_>>().join(", ");
        let fence = player.mind.numbering.next_fence(player.mind.me, 0);
        if self.store.commit(fence, &Batch { ops, entries: Vec::new() }).is_err() {
            return format!("{told}: refused");
        }
        player.mind.numbering.last_commit = fence.next;
        told
    }

    fn tell(&self, op: &Op) -> String {
        match *op {
            Op::Target { shard, target } => format!("{shard}→{}", target.map_or("nobody".into(), |to| self.name(to))),
            Op::Acquire(shard) => format!("acquire {shard}"),
            Op::Release(shard) => format!("release {shard}"),
            Op::SetAside { member, aside } => format!("{} {}", self.name(member), if aside { "aside" } else { "back" }),
            Op::Remove(member) => format!("remove {}", self.name(member)),
            _ => format!("{op:?}"),
        }
    }

    /// What each member owns by the store, and what it would answer for.
    fn status(&mut self) {
        let view = self.store.view();
        let seated = self.players.iter().map(|player| player.mind.me);
        for member in view.members.iter().map(|member| member.incarnation).chain(seated).collect::<BTreeSet<_>>() {
            let player = self.players.iter().find(|it| it.mind.me == member && it.mind.lease.holds(self.now));
            let answers =
                view.placements().filter(|(shard, _)| player.is_some_and(|it| it.host.held(*shard) != Held::No));
            let answers: Vec<_> = answers.map(|(shard, _)| shard.0).collect();
            let owns: Vec<_> = view.owned_by(member).map(|shard| shard.0).collect();
            let state = view.member(member).map_or(" (removed)", |member| if member.aside { " (aside)" } else { "" });
            writeln!(self.output, "{}{state} owns {owns:?}, answers for {answers:?}", self.name(member)).unwrap();
        }
    }
}

/// The script with the output that its commands give now.
fn replay(script: &str) -> String {
    let mut stage = Stage::default();
    let blocks = script.trim_end().split("\n\n").map(|block| {
        let commands = block.split("\n---").next().unwrap_or_default();
        for line in commands.lines().filter(|line| !line.starts_with('#')) {
            stage.command(&line.split_whitespace().collect::<Vec<_>>());
        }
        let output = std::mem::take(&mut stage.output);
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
