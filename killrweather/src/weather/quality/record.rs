//! What a station stores about the quality of its readings: flags, verdicts, and what is still to check.

use serde::{Deserialize, Serialize};

use super::{Check, Flag, Stage, Verdict, left_out, packed};
use crate::weather::{DataType, Invalid, Time, TimeRange};

/// The most flags that a station keeps. Beyond this its oldest are forgotten.
pub const MAX_FLAGS: usize = 20_000;
pub const MAX_VERDICTS: usize = 1000;

/// A stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// In order of their first readings.
    #[serde(with = "packed")]
    flags: Vec<Flag>,
    /// Oldest first.
    verdicts: Vec<Verdict>,
    /// By [`Stage`].
    progress: [Progress; 2],
    /// A hash of the neighbours that the station was last compared with, or 0 for none.
    neighbourhood: u64,
}

/// Changes that come during a round wait for the next, so a station that is written to all the time still finishes rounds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Progress {
    waiting: Option<TimeRange>,
    /// The round that is under way, and what it covers.
    checking: Option<(Round, TimeRange)>,
}

/// A random number that names one attempt at checking. After a shard has moved, it tells the new
/// owner's results from any that the old owner still sends.
pub type Round = u64;

/// A change to a [`Record`]: both the command and the event. Applying one twice does no harm.
/// A stored format: add only at the end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    /// Readings that the neighbours stage uses have changed, here or at a neighbour.
    Recheck(TimeRange),
    /// Starts a round, which covers all that is unchecked.
    Begin(Stage, Round),
    /// Replaces the stage's flags that start within the range.
    Flags(Stage, Round, TimeRange, Vec<Flag>),
    /// Ends a round. The neighbours stage gives the hash of the neighbours that it used.
    Finish(Stage, Round, Option<u64>),
    Verdict(Verdict),
    /// Replaces all verdicts with another site's.
    Verdicts(Vec<Verdict>),
}

impl Record {
    /// For a station that was stored before there were checks.
    pub fn never_checked() -> Self {
        let mut record = Self::default();
        record.readings_changed(TimeRange::ALL);
        record
    }

    /// Call this for every write and deletion.
    #[inline]
    pub fn readings_changed(&mut self, range: TimeRange) {
        widen(&mut self.progress[Stage::Own as usize].waiting, range);
    }

    /// Forgets the flags of readings that have expired.
    pub fn expire(&mut self, before: Time) {
        self.flags.retain(|flag| flag.last >= before);
    }

    /// The span of the changes that `stage` has not finished with.
    pub fn unchecked(&self, stage: Stage) -> Option<TimeRange> {
        let Progress { mut waiting, checking } = self.progress[stage as usize];
        checking.into_iter().for_each(|(_, range)| widen(&mut waiting, range));
        waiting
    }

    /// The [`super::Map::neighbourhood`] that the station was last compared in.
    pub fn neighbourhood(&self) -> u64 {
        self.neighbourhood
    }

    pub fn flags(&self) -> &[Flag] {
        &self.flags
    }

    pub fn verdicts(&self) -> &[Verdict] {
        &self.verdicts
    }

    /// The stretches that `quality=checked` leaves out, in order and disjoint.
    pub fn left_out(&self, data_type: DataType) -> Vec<TimeRange> {
        left_out(&self.flags, &self.verdicts, data_type)
    }

    pub fn heap_bytes(&self) -> usize {
        // A reason is about as long as the struct that holds it.
        2 * (size_of_val(&self.flags[..]) + size_of_val(&self.verdicts[..]))
    }

    /// Whether anything changed. If not, there is nothing to persist.
    pub fn apply(&mut self, change: &Change) -> Result<bool, Invalid> {
        let before = (self.progress, self.neighbourhood);
        match *change {
            Change::Recheck(range) => widen(&mut self.progress[Stage::Neighbours as usize].waiting, range),
            Change::Begin(stage, round) => {
                let checking = self.unchecked(stage).map(|range| (round, range));
                self.progress[stage as usize] = Progress { waiting: None, checking };
            }
            Change::Flags(stage, round, range, ref flags) if self.is_current(stage, round) => {
                return Ok(self.replace_flags(stage, range, flags));
            }
            Change::Finish(stage, round, neighbourhood) if self.is_current(stage, round) => {
                self.progress[stage as usize].checking = None;
                self.neighbourhood = neighbourhood.unwrap_or(self.neighbourhood);
            }
            Change::Flags(..) | Change::Finish(..) => {}
            Change::Verdict(ref verdict) => return self.add_verdict(verdict),
            Change::Verdicts(ref all) => return Ok(std::mem::replace(&mut self.verdicts, all.clone()) != *all),
        }
        Ok(before != (self.progress, self.neighbourhood))
    }

    fn is_current(&self, stage: Stage, round: Round) -> bool {
        self.progress[stage as usize].checking.is_some_and(|(current, _)| current == round)
    }

    fn replace_flags(&mut self, stage: Stage, range: TimeRange, new: &[Flag]) -> bool {
        let before = |time| self.flags.partition_point(|flag| flag.first.millis() < time);
        let within = before(range.from)..before(range.to);
        let is_of_other_stage = |flag: &&Flag| (flag.check == Check::Neighbours) != (stage == Stage::Neighbours);
        let mut flags: Vec<_> =
            self.flags[within.clone()].iter().filter(is_of_other_stage).chain(new).cloned().collect();
        flags.sort_by_key(Flag::key);
        if flags == self.flags[within.clone()] {
            return false;
        }
        self.flags.splice(within, flags);
        self.flags.drain(..self.flags.len().saturating_sub(MAX_FLAGS));
        true
    }

    fn add_verdict(&mut self, new: &Verdict) -> Result<bool, Invalid> {
        if self.verdicts.last() == Some(new) {
            return Ok(false);
        }
        let stands = |old: &Verdict| !new.covers(old);
        if self.verdicts.iter().filter(|old| stands(old)).count() >= MAX_VERDICTS {
            let remedy = "give one that covers several of them, which it then replaces";
            return Err(Invalid(format!("the station has {MAX_VERDICTS} verdicts already: {remedy}")));
        }
        self.verdicts.retain(stands);
        self.verdicts.push(new.clone());
        Ok(true)
    }
}

/// Makes `span` cover `range` too.
#[inline]
pub fn widen(span: &mut Option<TimeRange>, range: TimeRange) {
    let old = span.unwrap_or(range);
    *span = Some(TimeRange { from: old.from.min(range.from), to: old.to.max(range.to) });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_clears_only_what_came_before_it_began() {
        let (early, late) = (TimeRange { from: 0, to: 10 }, TimeRange { from: 50, to: 60 });
        let mut record = Record::default();
        record.readings_changed(early);
        record.apply(&Change::Begin(Stage::Own, 1)).unwrap();
        record.apply(&Change::Begin(Stage::Own, 2)).unwrap();
        record.readings_changed(late);
        assert_eq!(record.apply(&Change::Finish(Stage::Own, 1, None)), Ok(false), "round 2 has taken over");
        assert_eq!(record.unchecked(Stage::Own), Some(TimeRange { from: 0, to: 60 }));
        assert_eq!(record.apply(&Change::Finish(Stage::Own, 2, None)), Ok(true));
        assert_eq!(record.unchecked(Stage::Own), Some(late));
    }
}
