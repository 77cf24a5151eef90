//! A station's events. They are a stored format: add variants only at the end.

use serde::{Deserialize, Serialize};

use super::SourceOffset;
use super::copies::SiteChange;
use super::format::{KeyHash, packed};
use crate::sharding::Event;
use crate::weather::{DataType, Protocol, Reading, StationInfo, Time, TimeRange, Upload, quality};

/// Something that happened to a station. Repeats have been taken out before it is logged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Readings {
        protocol: Protocol,
        #[serde(with = "packed")]
        readings: Vec<Reading>,
    },
    /// Of one type, or of all.
    DeleteReadings {
        data_type: Option<DataType>,
        range: TimeRange,
    },
    /// `request` lets a repeat of the same request be known.
    PutInfo {
        info: Box<StationInfo>,
        request: u64,
    },
    DeleteStation,
    SetKey(Option<KeyHash>),
    /// Logged only when there is more to say than the readings do.
    Uploaded(Upload),
    /// The readings before this came from a source that can be read again.
    Consumed(SourceOffset),
    /// Flags, a verdict, or the progress of the checks. The feed does not show these.
    Quality(Box<quality::Change>),
    /// For copies at other sites.
    Site(Box<SiteChange>),
    /// Its readings before `before` have expired, if any have. None is now earlier than `oldest`.
    Expired {
        before: Option<Time>,
        oldest: i64,
    },
}

impl Change {
    /// Whether the station exists after it, if it did not before.
    pub(super) fn creates_station(&self) -> bool {
        !matches!(self, Self::Consumed(_) | Self::Quality(_) | Self::Site(_) | Self::Expired { .. })
    }
}

impl Event for Change {
    /// Version 1 has only the first 13 types, and no variant after `Uploaded`.
    const LOG_VERSION: u8 = 2;

    /// One for each event of the feed.
    fn positions(&self) -> i64 {
        match self {
            Self::Readings { readings, .. } => readings.len() as i64,
            Self::DeleteReadings { .. } | Self::PutInfo { .. } | Self::DeleteStation => 1,
            _ => 0,
        }
    }

    fn items_stored(&self) -> u64 {
        if let Self::Readings { readings, .. } = self { readings.len() as u64 } else { 0 }
    }
}
