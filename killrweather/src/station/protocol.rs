//! What can be asked of a station, and what it answers. These cross the peer link.

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::format::{KeyHash, Profile, packed};
use super::shard_queries::{CurrentQuery, CurrentRow, NetworkSummaryQuery, Pools, Ranked, Ranking, SummaryRow, Window};
use crate::sharding::Failure;
use crate::store::Position;
use crate::weather::site::SiteName;
use crate::weather::{
    Bucket, DataType, Every, Invalid, Measure, Precision, Protocol, Reading, Remarks, StationId, StationInfo, Stats,
    Time, TimeRange, time_zone,
};

/// What a station can be asked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Stores readings. Those that the station has already are passed over.
    Record {
        protocol: Protocol,
        #[serde(with = "packed")]
        readings: Vec<Reading>,
        remarks: Option<Box<Remarks>>,
    },
    /// As `Record`, but does nothing unless the offset is above all that the station has had from that source.
    /// So a source that is read again after a crash cannot bring back deleted readings.
    Consume {
        source: SourceOffset,
        protocol: Protocol,
        #[serde(with = "packed")]
        readings: Vec<Reading>,
    },
    /// Remembers an upload that was turned away, if the station exists.
    NoteRefusal {
        protocol: Protocol,
        remarks: Box<Remarks>,
    },
    DeleteReadings {
        data_type: Option<DataType>,
        span: Box<Span>,
    },
    /// `request` is the same in each attempt, and in no other request.
    PutInfo {
        info: Box<StationInfo>,
        condition: Condition,
        request: u64,
    },
    DeleteStation(Condition),
    SetKey(Option<KeyHash>),
    /// Changes the flags, the verdicts or the progress of the checks, if the station exists.
    Quality(Box<crate::weather::quality::Change>),
    /// From a link to another site.
    Link(Box<super::copies::Ask>),
    /// To that site, where it has that id.
    MoveHome(Box<(SiteName, StationId)>),
    /// Drops, or only counts, its readings before that time.
    Expire {
        limit: Time,
        is_dry_run: bool,
    },
    Describe,
    /// The current reading of each type.
    Current {
        quality: Quality,
    },
    /// The stats of a whole series, and its current reading if asked for.
    Overall {
        data_type: DataType,
        with_current: bool,
    },
    Summarize(Box<SummaryQuery>),
    Readings(Box<ReadingsQuery>),
    /// A range, widened to all that counter's readings whose rise depends on those within it.
    CounterReach(DataType, TimeRange),
}

impl Command {
    /// Whether only the station's home may take it.
    pub(super) fn needs_home(&self) -> bool {
        match self {
            Self::Record { .. } | Self::Consume { .. } | Self::PutInfo { .. } | Self::SetKey(Some(_)) => true,
            Self::DeleteReadings { .. } | Self::DeleteStation(_) => true,
            Self::Quality(change) => matches!(**change, crate::weather::quality::Change::Verdict(_)),
            _ => false,
        }
    }
}

/// What a shard of stations can be asked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ShardQuery {
    /// How many events it has had.
    Position,
    /// Its stations' latest readings.
    Current(Box<CurrentQuery>, Window),
    /// One summary of all its stations.
    Pooled(Box<NetworkSummaryQuery>),
    /// A summary of each of its stations.
    Summaries { query: Box<NetworkSummaryQuery>, ranking: Option<Ranking>, window: Window, max_buckets: usize },
    /// What quality control needs to know.
    Quality(super::quality::Query),
    /// The first `limit` of its stations after `after`, in order, that are as sought.
    Find { sought: Sought, after: Option<StationId>, limit: usize },
}

/// Which stations a [`ShardQuery::Find`] names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Sought {
    /// Copies of those that record at this site.
    CopiesFrom(SiteName),
    /// Those that may have readings before this time.
    OlderThan(Time),
}

/// The answer to the [`ShardQuery`] of the same name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ShardReply {
    Position(Position),
    Current(Ranked<CurrentRow>),
    Pooled(Pools),
    Summaries(Ranked<SummaryRow>),
    Quality(super::quality::Report),
    Find(Vec<StationId>),
}

/// A place in a source that can be read again, such as a Kafka partition. This is a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceOffset {
    pub source: u64,
    pub offset: i64,
}

/// Which readings a query sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Quality {
    #[default]
    All,
    /// Flagged readings are left out.
    Checked,
}

impl std::str::FromStr for Quality {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text {
            "all" => Ok(Self::All),
            "checked" => Ok(Self::Checked),
            _ => Err(Invalid::text("unknown quality", text, "use all or checked")),
        }
    }
}

/// What a station answers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Deleted(u64),
    /// None if there is no such station.
    Profile(Option<Box<Profile>>),
    Current(#[serde(with = "packed")] Vec<Reading>),
    Overall(Option<Box<Overall>>),
    Summary(Summary),
    Readings(Page),
    Range(TimeRange),
    Link(Box<super::copies::Told>),
}

/// What the registry entry must be for a change to go ahead.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Condition {
    Anything,
    Exists,
    Absent,
    RevisionIn(Vec<Position>),
}

/// A time range as the client wrote it. Its dates are read by the station, which knows its own zone.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Span {
    pub from: Option<String>,
    pub to: Option<String>,
    pub precision: Option<Precision>,
    pub zone: Option<String>,
}

impl Span {
    pub(super) fn zone_name<'a>(&'a self, profile: &'a Profile) -> Option<&'a String> {
        self.zone.as_ref().or(profile.info.as_ref().and_then(|info| info.timezone.as_ref()))
    }

    pub fn resolve(&self, profile: &Profile) -> Result<(TimeRange, TimeZone), Invalid> {
        self.resolve_in(self.zone_name(profile).map(String::as_str))
    }

    /// With its dates read in the zone of that name, or else in UTC.
    pub fn resolve_in(&self, zone: Option<&str>) -> Result<(TimeRange, TimeZone), Invalid> {
        let zone = zone.map_or(Ok(TimeZone::UTC), time_zone)?;
        Ok((TimeRange::parse(self.from.as_deref(), self.to.as_deref(), self.precision, &zone)?, zone))
    }
}

/// Asks for the figures of one series, bucket by bucket.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SummaryQuery {
    pub data_type: DataType,
    pub span: Span,
    pub every: Option<Every>,
    pub top: Option<(usize, Measure)>,
    pub with_spread: bool,
    /// Whether to fill in a measured type, where it can be computed and was not measured.
    pub derive: bool,
    pub quality: Quality,
}

/// The answer to a [`SummaryQuery`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    /// The zone that the buckets follow, if it is not UTC.
    pub zone: Option<String>,
    pub buckets: Vec<Bucket>,
}

/// A whole series at a glance.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overall {
    pub stats: Stats,
    pub current: Option<(Time, f64)>,
}

/// Asks for one page of readings, of one type or of all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadingsQuery {
    pub data_type: Option<DataType>,
    pub span: Span,
    pub resume: Option<Bookmark>,
    pub limit: usize,
    /// Whether to fill in a measured type, where it can be computed and was not measured.
    pub derive: bool,
    pub quality: Quality,
}

/// The next reading in the order of time, then type, then arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    pub time: Time,
    pub data_type: DataType,
    /// How many values of that type and instant come before it.
    pub skip: u16,
}

/// The answer to a [`ReadingsQuery`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    #[serde(with = "packed")]
    pub readings: Vec<Reading>,
    pub next: Option<Bookmark>,
}

impl From<Invalid> for Failure {
    fn from(Invalid(cause): Invalid) -> Self {
        Self::Invalid(cause)
    }
}

/// How a command ended.
pub type Outcome = Result<Reply, Failure>;
