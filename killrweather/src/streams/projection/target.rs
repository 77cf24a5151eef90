//! The SQL database that the projection writes.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use async_trait::async_trait;

use super::postgres::PostgresTarget;
use super::sqlite::SqliteTarget;
use crate::store::{CommitNumber, Database, Identity, Location, Position, Shard};
use crate::weather::{Bucket, DataType, Spread, StationId, StationInfo, Time};

/// Which database `--project-to` names. Its `Display` has no password.
#[derive(Clone)]
pub enum Destination {
    File(PathBuf),
    Postgres(Database),
}

/// The tables are another store's. Waiting will not help.
#[derive(Debug, thiserror::Error)]
#[error(
    "its tables belong to another store, or to this one before it was restored: name another database with \
     --project-to, or drop the table weather_offsets. The others are then rebuilt, and keep their expired days"
)]
pub struct Foreign;

impl Destination {
    /// Creates the tables, and an offset for each shard, where they are missing.
    pub(super) async fn open(&self, store: &Identity) -> anyhow::Result<Box<dyn Target>> {
        Ok(match self {
            Self::File(file) => Box::new(SqliteTarget::open(file.clone(), store.clone()).await?),
            Self::Postgres(database) => Box::new(PostgresTarget::open(database, store).await?),
        })
    }
}

impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match Some(text).filter(|text| !text.is_empty()).map(str::parse).transpose()? {
            Some(Location::Postgres(database)) => Ok(Self::Postgres(database)),
            // Absolute, since SQLite gives `:memory:` and `file:` meanings of their own.
            Some(Location::Folder(file)) if !file.is_dir() => {
                std::path::absolute(file).map(Self::File).map_err(|error| error.to_string())
            }
            _ => Err("name an SQLite file, such as daily.db, or a postgres:// URL".into()),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(file) => file.display().fmt(f),
            Self::Postgres(database) => database.fmt(f),
        }
    }
}

/// How much of one shard the tables hold.
#[derive(Clone, Debug, PartialEq)]
pub struct Offset {
    pub shard: Shard,
    /// The cluster id.
    pub store: String,
    /// Rises with each transaction.
    pub version: i64,
    /// Which request for a rebuild it has begun. A new offset has begun none.
    pub build: Option<i64>,
    pub position: Position,
    /// Later events are in log rows above this.
    pub commit: CommitNumber,
    /// While the shard is rebuilt: the id that its stations are done up to.
    pub rebuilt_through: Option<String>,
}

/// The first version of a new offset. It is random, so that one of a dropped table never matches.
pub fn first_version() -> i64 {
    i64::from(rand::random::<u32>()) << 24
}

pub struct StationRow {
    pub station: StationId,
    pub shard: Shard,
    pub info: StationInfo,
    pub last_seen: Option<Time>,
}

/// The types that a station has readings of. Its rows of any other type are deleted.
pub struct KeptTypes {
    pub station: StationId,
    pub types: Vec<DataType>,
    /// Rows before this day stay, whatever their type.
    pub from_day: i32,
}

impl KeptTypes {
    /// Between commas, which no name contains: `,humidity,co2,`.
    pub fn list(&self) -> String {
        self.types.iter().fold(",".into(), |list, data_type| format!("{list}{data_type},"))
    }
}

/// Days of one series, counted from 1970-01-01. Both ends are included.
pub struct Days {
    pub station: StationId,
    pub data_type: DataType,
    pub first: i32,
    pub last: i32,
}

pub struct DayRow {
    pub station: StationId,
    pub data_type: DataType,
    pub day: i32,
    pub bucket: Bucket,
    pub spread: Spread,
}

impl DayRow {
    /// `starts_at`, `min_at` and `max_at`.
    pub fn times(&self) -> [Time; 3] {
        [self.bucket.start, self.spread.low.at, self.spread.high.at].map(Time::clamped)
    }

    /// `mean`, `min`, `max`, `stddev` and `sum`. One that overflowed is null, as in a summary.
    pub fn figures(&self) -> [Option<f64>; 5] {
        let (Bucket { mean, sum, .. }, Spread { low, high, stddev, .. }) = (self.bucket, self.spread);
        [mean, Some(low.value), Some(high.value), stddev, sum].map(|figure| figure.filter(|it| it.is_finite()))
    }
}

/// One transaction's changes, applied in this order.
#[derive(Default)]
pub struct Changes {
    /// With their days.
    pub dropped: Vec<StationId>,
    pub stations: Vec<StationRow>,
    pub kept_types: Vec<KeptTypes>,
    pub cleared: Vec<Days>,
    pub days: Vec<DayRow>,
}

impl Changes {
    pub fn rows(&self) -> usize {
        self.dropped.len() + self.stations.len() + self.kept_types.len() + self.cleared.len() + self.days.len()
    }
}

/// After an error, open another.
#[async_trait]
pub trait Target: Send + Sync {
    /// In the order of their shards.
    async fn offsets(&mut self) -> anyhow::Result<Vec<Offset>>;

    /// The ids in `weather_stations` after `after`, in byte order.
    async fn stations(&mut self, after: &str, limit: usize) -> anyhow::Result<Vec<String>>;

    /// Writes the changes and the offsets together, and raises the versions by one. If any offset's
    /// version is not the stored one, it writes nothing and returns false.
    async fn commit(&mut self, offsets: Vec<Offset>, changes: Changes) -> anyhow::Result<bool>;
}

pub const SELECT_OFFSETS: &str =
    "SELECT shard, store, version, build, position, commit_number, rebuilt_through FROM weather_offsets ORDER BY shard";

pub const REPLACE_STATION: &str = "
    ON CONFLICT (station) DO UPDATE SET name = excluded.name, latitude = excluded.latitude,
        longitude = excluded.longitude, elevation = excluded.elevation, timezone = excluded.timezone,
        last_seen = excluded.last_seen";

/// With the columns named, so that users may add their own.
pub const INSERT_STATION: &str =
    "INSERT INTO weather_stations (station, shard, name, latitude, longitude, elevation, timezone, last_seen)";
pub const INSERT_DAY: &str = "INSERT INTO weather_days (station, type, day, unit, count, starts_at, min_at, max_at, mean, min, max, stddev, sum)";

/// Creates what is missing. The offsets vouch for the other tables, so they go if either of those has.
pub fn create_tables([id, day, instant]: [&str; 3], has_both_others: bool) -> String {
    let create = include_str!("tables.sql").replace("{ID}", id).replace("{DAY}", day).replace("{INSTANT}", instant);
    if has_both_others { create } else { create + "DELETE FROM weather_offsets" }
}
