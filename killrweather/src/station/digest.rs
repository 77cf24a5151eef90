//! The little of a station that questions about the whole network need. It stays in memory when the station does not.

use super::Station;
use crate::sharding::Failure;
use crate::weather::site::SiteName;
use crate::weather::{Bounds, DAY_MILLIS, DataType, Point, Series, StationInfo};

/// A station is silent once it has missed this many of its usual intervals...
const MISSED_INTERVALS: i64 = 3;
/// ...but never sooner than this, since quick stations often send their readings in batches.
const SHORTEST_SILENCE_MILLIS: i64 = 5 * 60_000;

/// A station's entry and its latest readings.
pub struct Digest {
    /// Not boxed, so that choosing stations by place reads memory in order.
    pub info: Option<StationInfo>,
    /// In the order of their types.
    pub latest: Box<[Latest]>,
    /// When it was last heard from, and how often it reports.
    pub rhythm: Rhythm,
    pub quality: super::quality::Status,
    /// Of a copy.
    pub home: Option<Box<SiteName>>,
    /// It has no reading before this time.
    pub oldest: i64,
    pub unreadable: Option<Box<Failure>>,
}

/// The last reading of one series.
pub struct Latest {
    pub data_type: DataType,
    /// None if it lies in a stored chunk, as it does after the newest readings were deleted.
    pub point: Option<Point>,
    /// Whether `quality=checked` leaves it out.
    pub is_flagged: bool,
    /// They let a search for the highest or lowest pass over most stations unread.
    pub bounds: Option<Bounds>,
}

/// In milliseconds.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Rhythm {
    /// The time of its latest reading.
    pub last: Option<i64>,
    /// The usual time between its readings.
    pub interval: Option<i64>,
}

impl Rhythm {
    /// Whether a reading is overdue. With no interval to go by, that takes a day.
    pub fn is_silent(self, now: i64) -> bool {
        let allowed = self.interval.map_or(DAY_MILLIS, |usual| (usual * MISSED_INTERVALS).max(SHORTEST_SILENCE_MILLIS));
        self.last.is_none_or(|last| now - last > allowed)
    }
}

impl Station {
    pub(super) fn make_digest(&self) -> Digest {
        let latest = |series: &Series| {
            let (data_type, point) = (series.data_type(), series.last_point());
            Latest {
                data_type,
                point,
                bounds: series.recent_bounds(),
                is_flagged: point.is_some_and(|point| self.is_left_out(data_type, point)),
            }
        };
        let series = self.series.iter().filter(|series| !series.is_empty());
        // Of those that were reported last, the first type is the likeliest to be reported every time.
        let newest = series.clone().rev().max_by_key(|series| series.end());
        Digest {
            info: self.profile.info.as_deref().cloned(),
            latest: series.map(latest).collect(),
            rhythm: Rhythm { last: newest.and_then(Series::end), interval: newest.and_then(Series::usual_interval) },
            quality: self.quality_status(),
            home: self.profile.home.as_ref().map(|home| Box::new(home.site.clone())),
            oldest: self.oldest,
            unreadable: self.unreadable.clone(),
        }
    }

    pub(super) fn is_left_out(&self, data_type: DataType, point: Point) -> bool {
        self.left_out(data_type).iter().any(|range| (range.from..range.to).contains(&point.millis()))
    }
}
