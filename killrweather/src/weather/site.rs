//! What a station stores so that other sites can keep copies of it. All of this is a stored format.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{DataType, Invalid, StationId, TimeRange};

/// The most deletions that a station remembers for copies that have missed them. The oldest is forgotten first.
pub const MAX_DELETIONS: usize = 1000;
/// The most sites that a copy may pass through, and the most times that a home may move.
pub const MAX_HOPS: usize = 16;

/// Written like a station's id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SiteName(StationId);

impl FromStr for SiteName {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        name.parse().map(Self).map_err(|_| Invalid::text("bad site name", name, "use 1 to 64 of A-Z a-z 0-9 . _ : -"))
    }
}

impl fmt::Display for SiteName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a station records.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Home {
    pub site: SiteName,
    /// Its id there. A link may give its copy a prefix.
    pub id: StationId,
    /// Its earlier homes, oldest first.
    pub former: Vec<SiteName>,
    /// The sites between its home and this copy.
    pub via: Vec<SiteName>,
}

impl Home {
    pub fn is_same_as(&self, other: &Self) -> bool {
        (&self.site, &self.id) == (&other.site, &other.id)
    }

    /// Of the same station: whether it tells of more moves, or else of a shorter way.
    pub fn is_better_than(&self, other: &Self) -> bool {
        (self.former.len(), other.via.len()) > (other.former.len(), self.via.len())
    }

    /// Whether the home has moved here from `other`.
    pub fn succeeds(&self, other: &Self) -> bool {
        self.former.len() > other.former.len() && self.former.contains(&other.site)
    }
}

/// Names one state of a station, and rises with each change at its home.
///
/// It is the home's clock in milliseconds, and not a count. A home that is restored from a backup would give a count
/// out a second time, and its copies would take new changes for ones that they have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version(pub i64);

impl Version {
    /// Nothing has happened to the station.
    pub const NONE: Self = Self(0);
    /// Its changes so far were not numbered, since its site had no name.
    pub const UNNUMBERED: Self = Self(1);
}

/// What a deletion covers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Extent {
    Station,
    /// Of one type, or of all.
    Readings(Option<DataType>, TimeRange),
}

impl Extent {
    fn covers(self, other: Self) -> bool {
        match (self, other) {
            (Self::Station, _) => true,
            (Self::Readings(..), Self::Station) => false,
            (Self::Readings(data_type, range), Self::Readings(other_type, other)) => {
                (data_type.is_none() || data_type == other_type) && range.from <= other.from && other.to <= range.to
            }
        }
    }
}

/// A tombstone. Only this makes a copy delete anything: a reading that its home merely lacks may have been lost there.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deletion {
    pub version: Version,
    pub extent: Extent,
}

/// A station's changes since its home last started. Restoring a backup takes a start, so these are what a restored
/// home has and its copies may not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Run {
    /// The version that it started from, or the latest that a copy has given back since.
    pub base: Version,
    /// The version after that.
    pub first: Version,
    /// The span of the readings that it has written.
    pub written: Option<TimeRange>,
    /// Or given a verdict.
    pub has_changed_entry: bool,
}

/// What a station's copies need to know of its past.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// It holds every change up to this one. During a repair, a copy holds some later ones too.
    pub version: Version,
    /// Counts changes at this site, so that a repair can tell when something has come between its steps.
    pub edits: u64,
    /// Oldest first.
    pub deletions: Vec<Deletion>,
    /// At its home only.
    pub run: Run,
    /// At its home only: see [`Home::former`].
    pub former_homes: Vec<SiteName>,
}

impl History {
    pub fn remember(&mut self, deletion: Deletion) {
        self.deletions.retain(|old| old.version > deletion.version || !deletion.extent.covers(old.extent));
        self.deletions.insert(self.deletions.partition_point(|old| old.version < deletion.version), deletion);
        self.deletions.drain(..self.deletions.len().saturating_sub(MAX_DELETIONS));
    }

    /// The deletions of `other` that are later than `version`, and that this one has not made.
    pub fn missed(&self, other: &Self, version: Version) -> Vec<Deletion> {
        // A full list may have forgotten older ones.
        let oldest = self.deletions.first().filter(|_| self.deletions.len() == MAX_DELETIONS);
        let after = oldest.map_or(version, |oldest| oldest.version.max(version));
        let is_missed = |theirs: &&Deletion| {
            let is_made = |own: &Deletion| own.version >= theirs.version && own.extent.covers(theirs.extent);
            theirs.version > after && !self.deletions.iter().any(is_made)
        };
        other.deletions.iter().filter(is_missed).copied().collect()
    }

    /// At a home: if a copy's version is one that it has lost, the last version that the two share.
    pub fn forked_from(&self, copy: Version) -> Option<Version> {
        let is_skipped = self.run.base < copy && copy < self.run.first;
        if is_skipped { Some(self.run.base) } else { (self.version < copy).then_some(self.version) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deletion_replaces_the_earlier_ones_that_it_covers() {
        let deletion = |version, data_type, to| Deletion {
            version: Version(version),
            extent: Extent::Readings(data_type, TimeRange { from: 0, to }),
        };
        let mut history = History::default();
        let (wide, humid) = (deletion(1, None, 9), Some(DataType::HUMIDITY));
        for new in [wide, deletion(2, humid, 5), deletion(4, humid, 20), deletion(3, humid, 1)] {
            history.remember(new);
        }
        assert_eq!(history.deletions, [wide, deletion(3, humid, 1), deletion(4, humid, 20)]);
        history.remember(Deletion { version: Version(5), extent: Extent::Station });
        assert_eq!(history.deletions.len(), 1);
    }

    #[test]
    fn a_home_knows_the_versions_that_it_has_lost() {
        let run = Run { base: Version(10), first: Version(50), ..Run::default() };
        let home = History { version: Version(60), run, ..History::default() };
        let forks = [0, 10, 30, 50, 60, 70].map(|copy| home.forked_from(Version(copy)).map(|shared| shared.0));
        assert_eq!(forks, [None, None, Some(10), None, None, Some(60)]);
    }
}
