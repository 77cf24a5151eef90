//! What a link asks of a station, and what it answers. These cross from site to site.

use serde::{Deserialize, Serialize};

use crate::station::Change;
use crate::station::format::packed;
use crate::weather::quality::{self, MAX_VERDICTS, Verdict};
use crate::weather::site::{Deletion, Extent, History, Home, MAX_DELETIONS, MAX_HOPS, Version};
use crate::weather::{DataType, Invalid, MAX_SERIES_PER_STATION, Protocol, Reading, StationInfo, Time, TimeRange};

/// The most readings that one question asks for. An instant's values are never split, so an answer may have more.
pub const MAX_BATCH_READINGS: usize = 1 << 16;
/// The most segments in an [`Outline`].
pub const MAX_SEGMENTS: usize = if cfg!(test) { 3 } else { 256 };

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Ask {
    Heading,
    State,
    /// Changes that were made at that home, in order.
    Steps(Home, Vec<Step>),
    /// An outline of each of these series, from that time on.
    Outline(Vec<(DataType, i64)>),
    /// Up to so many readings of the segments that it does not have exactly as outlined.
    Differences(Vec<Outline>, usize),
    Mend(Mend),
    Restore(Restore),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Told {
    Heading(Heading),
    State(Box<State>),
    /// It is behind if it lacks changes before a step, and so needs a repair.
    Stepped {
        is_behind: bool,
    },
    Outlines(Vec<Outline>),
    Differences(Vec<Difference>),
}

/// Enough to tell whether a copy is up to date.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heading {
    pub exists: bool,
    pub is_copy: bool,
    pub home: Option<Home>,
    pub version: Version,
}

impl Heading {
    /// How far it has got as a copy of the station that records at `home`. An error if it is another station.
    pub fn version_as_copy_of(&self, home: &Home) -> Result<Version, String> {
        let moved = |to: &Home| {
            Err(format!(
                "its home has moved to {}: move it at the old home too, and link that with --sync both",
                to.site
            ))
        };
        match &self.home {
            Some(own) if self.is_copy && (own.is_same_as(home) || home.succeeds(own)) => Ok(self.version),
            Some(own) if own.succeeds(home) => moved(own),
            Some(own) if home.succeeds(own) => moved(home),
            _ if !self.exists => Ok(Version::NONE),
            _ => {
                let theirs = self.home.as_ref().map_or("the receiving site".into(), |own| own.site.to_string());
                let remedy = "give the link a --sync-prefix. If they are one site, give it its earlier --site again";
                Err(format!("{} and {theirs} both have a station of this id: {remedy}", home.site))
            }
        }
    }
}

/// All of a station that travels, but its readings.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct State {
    pub heading: Heading,
    pub history: History,
    pub entry: Entry,
    pub types: Vec<DataType>,
    /// Readings before this have expired at its site.
    pub floor: Option<Time>,
}

/// What people have said about a station.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub info: Option<Box<StationInfo>>,
    pub verdicts: Vec<Verdict>,
}

impl Entry {
    /// Its verdicts that `other` neither has nor has overruled.
    pub fn verdicts_unknown_to(&self, other: &[Verdict]) -> impl Iterator<Item = &Verdict> {
        self.verdicts.iter().filter(|verdict| !other.iter().any(|known| known.covers(verdict)))
    }
}

/// One change, and the versions before and after it. This is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub from: Version,
    pub to: Version,
    pub edit: Edit,
}

/// The changes that travel. Keys, flags and expiry are each site's own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Edit {
    Readings(Protocol, #[serde(with = "packed")] Vec<Reading>),
    Delete(Extent),
    Info(Box<StationInfo>),
    Verdict(Verdict),
    Verdicts(Vec<Verdict>),
}

impl Edit {
    pub fn of(change: Change) -> Option<Self> {
        match change {
            Change::Readings { protocol, readings } => Some(Self::Readings(protocol, readings)),
            Change::PutInfo { info, .. } => Some(Self::Info(info)),
            Change::Quality(change) => match *change {
                quality::Change::Verdict(verdict) => Some(Self::Verdict(verdict)),
                quality::Change::Verdicts(verdicts) => Some(Self::Verdicts(verdicts)),
                _ => None,
            },
            other => other.extent().map(Self::Delete),
        }
    }

    /// Roughly how much room it takes, in readings.
    pub fn size(&self) -> usize {
        const TEXT: usize = 50;
        match self {
            Self::Readings(_, readings) => 4 + readings.len(),
            Self::Verdicts(verdicts) => TEXT * (1 + verdicts.len()),
            _ => TEXT,
        }
    }
}

/// A stretch of one series, as checksums of consecutive segments.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outline {
    pub data_type: DataType,
    pub from: i64,
    pub segments: Vec<Segment>,
}

/// The readings from the end of the segment before up to `to`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub to: i64,
    pub count: usize,
    pub checksum: [u8; 8],
}

impl Outline {
    /// Of a series that has no readings from `from` on.
    pub fn empty(data_type: DataType, from: i64) -> Self {
        Self { data_type, from, segments: vec![Segment::REST] }
    }

    pub fn is_empty(&self) -> bool {
        self.segments == [Segment::REST]
    }
}

impl Segment {
    /// All after the last reading.
    pub const REST: Self = Self { to: TimeRange::ALL.to, count: 0, checksum: [0; 8] };
}

/// Readings of one series, as a compressed chunk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Packed {
    pub data_type: DataType,
    pub chunk: Vec<u8>,
}

/// The answer to one [`Outline`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Difference {
    pub readings: Packed,
    pub count: usize,
    /// Whether a segment that differs has readings at the outline's site.
    pub overlaps: bool,
    /// The time to go on from.
    pub next: i64,
}

/// One step of the repair of a copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mend {
    pub home: Home,
    /// The sender's, from before it read any of what it sends.
    pub version: Version,
    /// The copy's [`History::edits`], as the sender last saw them.
    pub edits: u64,
    pub deletions: Vec<Deletion>,
    pub readings: Vec<Packed>,
    /// With the last step.
    pub entry: Option<Entry>,
}

/// One step of giving a home back what it has lost.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restore {
    pub copy_version: Version,
    /// The home's latest deletion when the comparison began. After another, the copy would undo it.
    pub last_deletion: Option<Deletion>,
    /// Whether the copy is known to be the newer. Otherwise it only fills gaps.
    pub is_newer: bool,
    pub deletions: Vec<Deletion>,
    pub readings: Vec<Packed>,
    pub entry: Option<Entry>,
}

impl Ask {
    /// Refuses what no site would send. A station relies on this for all that comes from another site.
    pub fn validate(&self) -> Result<(), Invalid> {
        let is_time = |millis: &i64| (TimeRange::ALL.from..=TimeRange::ALL.to).contains(millis);
        let is_version = |version: &Version| version.0 >= 0 && is_time(&version.0);
        let is_home = |home: &Home| home.former.len() <= MAX_HOPS && home.via.len() <= MAX_HOPS;
        let is_extent = |extent: &Extent| match extent {
            Extent::Station => true,
            Extent::Readings(_, TimeRange { from, to }) => is_time(from) && is_time(to) && from <= to,
        };
        let are_verdicts = |all: &[Verdict]| all.len() <= MAX_VERDICTS && all.iter().all(|it| it.validate().is_ok());
        let is_repair = |version, deletions: &[Deletion], readings: &[Packed], entry: &Option<Entry>| {
            let is_entry = |it: &Entry| it.info.iter().all(|it| it.validate().is_ok()) && are_verdicts(&it.verdicts);
            (is_version(version) && entry.iter().all(is_entry))
                && (deletions.len() <= MAX_DELETIONS && readings.len() <= MAX_SERIES_PER_STATION)
                && deletions.iter().all(|it| is_version(&it.version) && is_extent(&it.extent))
                && readings.iter().all(|it| !it.data_type.is_derived())
        };
        let is_step = |Step { from, to, edit }: &Step| {
            let is_edit = match edit {
                Edit::Readings(_, readings) => readings.iter().all(|it| !it.data_type.is_derived()),
                Edit::Delete(extent) => is_extent(extent),
                Edit::Info(info) => info.validate().is_ok(),
                Edit::Verdict(verdict) => verdict.validate().is_ok(),
                Edit::Verdicts(verdicts) => are_verdicts(verdicts),
            };
            is_edit && is_version(from) && is_version(to) && from < to
        };
        let is_outline = |it: &Outline| {
            let bounds = || [it.from].into_iter().chain(it.segments.iter().map(|segment| segment.to));
            let is_short = it.segments.iter().all(|segment| segment.count <= 2 * MAX_BATCH_READINGS);
            is_short && it.segments.len() <= MAX_SEGMENTS && bounds().all(|it| is_time(&it)) && bounds().is_sorted()
        };
        let is_valid = match self {
            Self::Heading | Self::State => true,
            Self::Steps(home, steps) => is_home(home) && steps.iter().all(is_step),
            Self::Outline(starts) => starts.len() <= MAX_SERIES_PER_STATION && starts.iter().all(|it| is_time(&it.1)),
            Self::Differences(outlines, _) => {
                outlines.len() <= MAX_SERIES_PER_STATION && outlines.iter().all(is_outline)
            }
            Self::Mend(it) => is_home(&it.home) && is_repair(&it.version, &it.deletions, &it.readings, &it.entry),
            Self::Restore(it) => is_repair(&it.copy_version, &it.deletions, &it.readings, &it.entry),
        };
        let cause = format!("the change is out of range, or has passed through more than {MAX_HOPS} sites");
        is_valid.then_some(()).ok_or(Invalid(format!("{cause}: link the sites more directly, and run one release")))
    }
}
