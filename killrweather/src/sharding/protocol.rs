//! What can be asked of a station, and what it answers. These cross the peer link.

use std::borrow::Cow;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use crate::store::format::{KeyHash, Profile, packed};
use crate::store::{Position, StoreError};
use crate::weather::{
    Bucket, DataType, Every, Invalid, Measure, Precision, Protocol, Reading, Remarks, StationId, StationInfo, Stats,
    Time, TimeRange, time_zone,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub station: StationId,
    pub command: Command,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    Record {
        protocol: Protocol,
        #[serde(with = "packed")]
        readings: Vec<Reading>,
        remarks: Option<Box<Remarks>>,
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
    Describe,
    /// The current reading of each type.
    Current,
    /// The stats of a whole series, and its current reading if asked for.
    Overall {
        data_type: DataType,
        with_current: bool,
    },
    Summarize(Box<SummaryQuery>),
    Readings(Box<ReadingsQuery>),
    /// A range, widened to all the rain counter's readings whose rise depends on those within it.
    RainReach(TimeRange),
    /// Of the station's shard. The station itself is not woken.
    Position,
}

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
    Position(Position),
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

    pub(super) fn resolve(&self, profile: &Profile) -> Result<(TimeRange, TimeZone), Invalid> {
        let zone = self.zone_name(profile).map_or(Ok(TimeZone::UTC), |name| time_zone(name))?;
        let bound = |name: &str, text: &Option<String>| {
            let time = text.as_ref().map(|text| Time::parse_bound(text, self.precision, &zone)).transpose();
            time.map_err(|error| Invalid(format!("{name}: {error}")))
        };
        Ok((TimeRange::new(bound("from", &self.from)?, bound("to", &self.to)?)?, zone))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SummaryQuery {
    pub data_type: DataType,
    pub span: Span,
    pub every: Option<Every>,
    pub top: Option<(usize, Measure)>,
    pub with_spread: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    /// The zone that the buckets follow, if it is not UTC.
    pub zone: Option<String>,
    pub buckets: Vec<Bucket>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overall {
    pub stats: Stats,
    pub current: Option<(Time, f64)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadingsQuery {
    pub data_type: Option<DataType>,
    pub span: Span,
    pub resume: Option<Bookmark>,
    pub limit: usize,
}

/// The next reading in the order of time, then type, then arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    pub time: Time,
    pub data_type: DataType,
    /// How many values of that type and instant come before it.
    pub skip: u16,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    #[serde(with = "packed")]
    pub readings: Vec<Reading>,
    pub next: Option<Bookmark>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize, Deserialize)]
pub enum Failure {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("the station is not as If-Match or If-None-Match expects: GET it again for its present ETag")]
    ConditionFailed,
    /// The router tries again until the time is up.
    #[error("{0}")]
    Again(Cow<'static, str>),
    /// The client should try again later. A write may or may not have been stored.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Damaged(String),
}

impl Failure {
    pub(super) const MOVING: Self = Self::Again(Cow::Borrowed("the station's shard is between owners"));
    pub(super) const NO_LEASE: Self = Self::Again(Cow::Borrowed("the station's owner cannot reach the store"));
    pub(super) const BEHIND: Self = Self::Again(Cow::Borrowed("readings are coming faster than they can be stored"));
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Fenced => Self::MOVING,
            StoreError::Unavailable(_) => Self::Again(error.to_string().into()),
            StoreError::Full(_) => Self::Unavailable(error.to_string()),
            StoreError::Corrupt(message) => Self::Damaged(message),
        }
    }
}

pub type Outcome = Result<Reply, Failure>;
