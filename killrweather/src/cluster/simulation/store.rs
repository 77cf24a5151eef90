//! A store in memory. A shard's data is the list of the writes that it took.

use std::collections::BTreeSet;

use crate::store::{
    self, CommitNumber, Fence, Incarnation, Member, Op, Placement, Position, ReplayPlan, Report, Shard, StoreError,
    View,
};

/// A write is only a number that no other has.
pub type Write = u32;

/// One write in a member's log.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    /// The shard that it changes.
    pub shard: Shard,
    /// How many writes of the shard came before it.
    pub after: usize,
    /// The write itself.
    pub write: Write,
}

/// The contents of one commit.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    /// Checkpoints and changes of ownership.
    pub ops: Vec<Op>,
    /// Writes.
    pub entries: Vec<Entry>,
}

/// All that the store holds of one member.
#[derive(Default)]
pub struct Row {
    /// The machine that it runs on.
    pub node: usize,
    /// The number that its next fence must expect.
    pub last_commit: CommitNumber,
    /// Whether it has left or been revoked.
    pub removed: bool,
    /// Whether it lost in a partition.
    excluded: bool,
    /// The beat and the report, until the lease is expired.
    pub lease: Option<(i64, Report)>,
    /// Its writes, each with the number of its commit.
    log: Vec<(CommitNumber, Entry)>,
}

/// It keeps the real stores' promises, and asserts that only a shard's owner writes to it.
#[derive(Default)]
pub struct ModelStore {
    /// Whether removed members may commit, as a sabotage.
    pub unfenced: bool,
    /// Whether it is out of disk space.
    pub full: bool,
    /// By shard, its owner and target.
    pub placements: Vec<Placement>,
    /// By shard, every write in the order of its commit. It is the truth that all else is checked against.
    pub history: Vec<Vec<Write>>,
    /// How often an owner or a target has changed.
    pub moves: u64,
    /// By incarnation, from 1.
    rows: Vec<Row>,
    /// By shard, its last checkpoint and the logs that hold its later writes.
    replay_plans: Vec<ReplayPlan>,
}

impl ModelStore {
    pub fn new(shards: usize) -> Self {
        Self {
            placements: vec![Placement::default(); shards],
            history: vec![Vec::new(); shards],
            replay_plans: vec![ReplayPlan::default(); shards],
            ..Self::default()
        }
    }

    pub fn row(&self, member: Incarnation) -> &Row {
        &self.rows[member.0 as usize - 1]
    }

    fn row_mut(&mut self, member: Incarnation) -> &mut Row {
        &mut self.rows[member.0 as usize - 1]
    }

    fn room(&self) -> store::Result<()> {
        if self.full { Err(StoreError::Full("no room".into())) } else { Ok(()) }
    }

    pub fn join(&mut self, node: usize) -> store::Result<Incarnation> {
        self.room()?;
        self.rows.push(Row { node, lease: Some((0, Report::default())), ..Row::default() });
        Ok(Incarnation(self.rows.len() as i64))
    }

    pub fn renew(&mut self, member: Incarnation, report: Report) -> store::Result<()> {
        let lease = self.row_mut(member).lease.as_mut().ok_or(StoreError::Fenced)?;
        *lease = (lease.0 + 1, report);
        Ok(())
    }

    pub fn expire(&mut self, member: Incarnation, beat: Option<i64>) -> bool {
        let lease = &mut self.row_mut(member).lease;
        lease.take_if(|(current, _)| beat.is_none_or(|beat| beat == *current));
        lease.is_none()
    }

    pub fn view(&self) -> View {
        let mut members = Vec::new();
        for (place, row) in self.rows.iter().enumerate() {
            if !row.removed {
                let (beat, report) = row.lease.clone().unwrap_or_default();
                let (incarnation, excluded, ended) = (Incarnation(place as i64 + 1), row.excluded, row.lease.is_none());
                let (address, http) = (String::new(), String::new());
                members.push(Member { incarnation, address, http, excluded, beat, ended, report });
            }
        }
        View { members, shards: self.placements.clone(), clock: 0 }
    }

    pub fn commit(&mut self, fence: Fence, batch: &Batch) -> store::Result<()> {
        // Even a repeated commit can fail as full, since SQLite may group it with another in one transaction.
        self.room()?;
        let (me, row) = (fence.member, self.row(fence.member));
        if row.last_commit != fence.expected || (row.removed && !self.unfenced) {
            return if row.last_commit == fence.next { Ok(()) } else { Err(StoreError::Fenced) };
        }
        self.row_mut(me).last_commit = fence.next;
        for &entry in &batch.entries {
            let Entry { shard, after, write } = entry;
            self.check_writer(me, shard);
            let history = &mut self.history[shard.index()];
            assert!(!history.contains(&write), "stored twice: write {write} in shard {shard}");
            assert_eq!(after, history.len(), "a gap or a fork: member {me} in shard {shard}");
            history.push(write);
            self.row_mut(me).log.push((fence.next, entry));
        }
        batch.ops.iter().for_each(|op| self.apply(fence, op));
        Ok(())
    }

    fn check_writer(&self, member: Incarnation, shard: Shard) {
        let owner = self.placements[shard.index()].owner;
        assert!(owner == Some(member), "two writers: member {member} wrote shard {shard}, whose owner is {owner:?}");
    }

    fn apply(&mut self, Fence { member: me, next: commit, .. }: Fence, op: &Op) {
        self.moves += u64::from(!matches!(op, Op::Checkpoint { .. }));
        match *op {
            Op::Checkpoint { shard, position, after } => {
                self.check_writer(me, shard);
                self.replay_plans[shard.index()] = ReplayPlan { checkpointed: position, logs: vec![(me, after)] };
            }
            Op::Target { target: Some(target), .. } if self.row(target).removed => {}
            Op::Target { shard, target } => self.placements[shard.index()].target = target,
            Op::Acquire(shard) => {
                let (placement, logs) =
                    (&mut self.placements[shard.index()], &mut self.replay_plans[shard.index()].logs);
                if *placement == (Placement { owner: None, target: Some(me) }) {
                    placement.owner = Some(me);
                    logs.extend(logs.iter().all(|(writer, _)| *writer != me).then_some((me, commit)));
                }
            }
            Op::Release(shard) => drop(self.placements[shard.index()].owner.take_if(|owner| *owner == me)),
            Op::SetExcluded { member, excluded } => self.row_mut(member).excluded = excluded,
            Op::Remove(member) => {
                assert!(member == me || self.row(member).lease.is_none(), "member {member} was removed with a lease");
                self.row_mut(member).removed = true;
                for placement in &mut self.placements {
                    placement.owner.take_if(|owner| *owner == member);
                    placement.target.take_if(|target| *target == member);
                }
            }
            _ => unreachable!("the simulation does not commit {op:?}"),
        }
    }

    pub fn highest_commit(&self) -> CommitNumber {
        self.rows.iter().map(|row| row.last_commit).max().unwrap_or_default()
    }

    /// What a new owner would find: the checkpointed writes, then the later logs in the order of commit numbers.
    /// Also says how many writers' logs that took.
    pub fn recover(&self, shard: Shard) -> (Vec<Write>, usize) {
        let ReplayPlan { checkpointed: Position(checkpointed), logs } = &self.replay_plans[shard.index()];
        let mut replayed = Vec::new();
        for &(writer, after) in logs {
            let needed = |(commit, entry): &&(_, Entry)| {
                entry.shard == shard && *commit > after && entry.after >= *checkpointed as usize
            };
            replayed.extend(
                self.row(writer).log.iter().filter(needed).map(|(commit, entry)| (*commit, writer, entry.write)),
            );
        }
        replayed.sort_by_key(|&(commit, writer, _)| (commit, writer));
        let writers = replayed.iter().map(|(_, writer, _)| writer).collect::<BTreeSet<_>>().len();
        let checkpointed = self.history[shard.index()][..*checkpointed as usize].iter().copied();
        (checkpointed.chain(replayed.iter().map(|&(.., write)| write)).collect(), writers)
    }
}
