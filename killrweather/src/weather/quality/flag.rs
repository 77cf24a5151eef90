//! Flags, which the checks raise, and verdicts, with which people overrule them. Both are stored.

use serde::{Deserialize, Serialize};

use crate::weather::{DataType, HOUR_MILLIS, Invalid, Time, TimeRange};

/// Why readings are doubted. Stored: add only at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Check {
    Range,
    Spike,
    Stuck,
    Inconsistent,
    Neighbours,
    /// A person's verdict.
    Manual,
}

/// Consecutive readings of one series that failed a check. As stored, it lies within one UTC day,
/// so that a day's flags can be replaced without touching the next day's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flag {
    pub data_type: DataType,
    pub first: Time,
    /// Inclusive.
    pub last: Time,
    pub count: u64,
    pub check: Check,
    pub why: String,
    /// Whether this goes on from the flag before it, which was cut at midnight.
    pub continued: bool,
}

/// A person's ruling on a stretch of one series. It also covers readings that arrive later.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    pub data_type: DataType,
    pub first: Time,
    /// Inclusive.
    pub last: Time,
    pub good: bool,
    pub why: String,
}

/// A flag's place among its station's: its first millisecond, and the codes of its type and its check.
pub type FlagKey = (i64, u32, u8);

/// A flag is not joined to one that ended longer before it.
const MAX_JOINED_GAP: i64 = 6 * HOUR_MILLIS;
const MAX_WHY_CHARS: usize = 200;

impl Flag {
    pub fn key(&self) -> FlagKey {
        (self.first.millis(), self.data_type.code(), self.check as u8)
    }

    pub fn range(&self) -> TimeRange {
        TimeRange { from: self.first.millis(), to: self.last.millis() + 1 }
    }
}

impl Verdict {
    pub fn validate(&self) -> Result<(), Invalid> {
        let Self { first, last, why, .. } = self;
        if first > last {
            Err(Invalid(format!("first ({first}) is after last ({last}): swap them")))
        } else if why.chars().count() > MAX_WHY_CHARS || why.contains(char::is_control) {
            Err(Invalid(format!("why must be one line of {MAX_WHY_CHARS} characters at most: shorten it")))
        } else {
            Ok(())
        }
    }

    /// Whether it rules on all the readings that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        self.data_type == other.data_type && self.first <= other.first && other.last <= self.last
    }

    pub fn range(&self) -> TimeRange {
        TimeRange { from: self.first.millis(), to: self.last.millis() + 1 }
    }
}

/// The stretches of a series that `quality=checked` leaves out, in order and disjoint. `verdicts`
/// are oldest first: each overrules the flags and the verdicts before it.
pub fn left_out(flags: &[Flag], verdicts: &[Verdict], data_type: DataType) -> Vec<TimeRange> {
    let mut ranges: Vec<_> = flags.iter().filter(|flag| flag.data_type == data_type).map(Flag::range).collect();
    for verdict in verdicts.iter().filter(|verdict| verdict.data_type == data_type) {
        if verdict.good {
            ranges = without(&ranges, verdict.range());
        } else {
            ranges.push(verdict.range());
        }
    }
    ranges.sort_unstable_by_key(|range| range.from);
    ranges.dedup_by(|next, kept| {
        let touches = next.from <= kept.to;
        if touches {
            kept.to = kept.to.max(next.to);
        }
        touches
    });
    ranges
}

/// Flags as people see them, in order: joined across midnights, less what verdicts cover, and with bad verdicts as
/// manual flags. Where a verdict has set a flag's bounds its count is 0, since only the readings can tell it.
pub fn listed(flags: &[Flag], verdicts: &[Verdict]) -> Vec<Flag> {
    let mut listed: Vec<Flag> = Vec::new();
    for flag in flags {
        let is_alike = |earlier: &&mut Flag| (earlier.data_type, earlier.check) == (flag.data_type, flag.check);
        let earlier = flag.continued.then(|| listed.iter_mut().rfind(is_alike)).flatten();
        match earlier.filter(|earlier| flag.first.millis() - earlier.last.millis() <= MAX_JOINED_GAP) {
            Some(earlier) => (earlier.last, earlier.count) = (flag.last, earlier.count + flag.count),
            None => listed.push(flag.clone()),
        }
    }
    for verdict @ &Verdict { data_type, first, last, good, .. } in verdicts {
        let is_covered = |flag: &mut Flag| flag.data_type == data_type && flag.first <= last && first <= flag.last;
        for flag in listed.extract_if(.., is_covered).collect::<Vec<_>>() {
            for TimeRange { from, to } in without(&[flag.range()], verdict.range()) {
                listed.push(Flag { first: Time::clamped(from), last: Time::clamped(to - 1), count: 0, ..flag.clone() });
            }
        }
        if !good {
            let why = verdict.why.clone();
            listed.push(Flag { data_type, first, last, count: 0, check: Check::Manual, why, continued: false });
        }
    }
    listed.sort_by_key(Flag::key);
    listed
}

/// The parts of `ranges` that lie outside `cut`.
pub fn without(ranges: &[TimeRange], cut: TimeRange) -> Vec<TimeRange> {
    let sides =
        |&TimeRange { from, to }| [TimeRange { from, to: to.min(cut.from) }, TimeRange { from: from.max(cut.to), to }];
    ranges.iter().flat_map(sides).filter(|side| side.from < side.to).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flag(data_type: DataType, first: i64, last: i64) -> Flag {
        let (first, last) = (Time::clamped(first), Time::clamped(last));
        Flag { data_type, first, last, count: 1, check: Check::Stuck, why: String::new(), continued: false }
    }

    fn verdict(first: i64, last: i64, good: bool) -> Verdict {
        let (first, last) = (Time::clamped(first), Time::clamped(last));
        Verdict { data_type: DataType::TEMPERATURE, first, last, good, why: String::new() }
    }

    #[test]
    fn the_latest_verdict_wins() {
        let flags = [flag(DataType::TEMPERATURE, 10, 29), flag(DataType::HUMIDITY, 0, 99)];
        let left = |verdicts: &[Verdict]| -> Vec<_> {
            left_out(&flags, verdicts, DataType::TEMPERATURE).iter().map(|range| (range.from, range.to)).collect()
        };
        assert_eq!(left(&[]), [(10, 30)]);
        assert_eq!(left(&[verdict(15, 19, true)]), [(10, 15), (20, 30)]);
        assert_eq!(left(&[verdict(15, 19, true), verdict(0, 16, false)]), [(0, 17), (20, 30)]);
        assert_eq!(left(&[verdict(0, 16, false), verdict(0, 99, true)]), []);
    }
}
