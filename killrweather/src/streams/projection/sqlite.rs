//! The projection's tables in an SQLite file, which the nodes of one machine share.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use async_trait::async_trait;
use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, TransactionBehavior, params};

use super::target::*;
use crate::store::{CommitNumber, Identity, Position, Shard};

const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
const WAL_ATTEMPTS: usize = 20;
const WAL_RETRY_PAUSE: Duration = Duration::from_millis(20);
/// SQLite's dates end at the years 0 and 9999.
const FIRST_DAY: i32 = -719_528;
const LAST_DAY: i32 = 2_932_896;

pub struct SqliteTarget(Arc<Mutex<Connection>>);

impl SqliteTarget {
    pub async fn open(file: PathBuf, store: Identity) -> anyhow::Result<Self> {
        let open = move || {
            let mut db = Connection::open(file).context("check that its folder exists and is writable")?;
            prepare(&mut db, &store).map(|()| Self(Arc::new(Mutex::new(db))))
        };
        tokio::task::spawn_blocking(open).await?
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let db = self.0.clone();
        Ok(tokio::task::spawn_blocking(move || work(&mut db.lock())).await??)
    }
}

fn prepare(db: &mut Connection, store: &Identity) -> anyhow::Result<()> {
    let has_both = |db: &Connection, names: [&str; 2]| {
        db.query_row("SELECT count(*) = 2 FROM sqlite_schema WHERE name IN (?, ?)", names, |row| row.get::<_, bool>(0))
    };
    db.busy_timeout(LOCK_TIMEOUT)?;
    ensure!(!has_both(db, ["chunks", "tails"])?, "it is a store's own file: name another with --project-to");
    // With WAL, a long query never holds the projection up. Switching to it does not wait for a lock.
    for attempt in 1.. {
        match db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL") {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) && attempt < WAL_ATTEMPTS => {
                std::thread::sleep(WAL_RETRY_PAUSE);
            }
            outcome => {
                outcome?;
                break;
            }
        }
    }
    let db = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
    db.execute_batch(&create_tables(["TEXT"; 3], has_both(&db, ["weather_stations", "weather_days"])?))?;
    ensure!(!db.prepare("SELECT 1 FROM weather_offsets WHERE store <> ?")?.exists([&store.cluster_id])?, Foreign);
    for shard in 0..store.shards {
        let insert = "INSERT OR IGNORE INTO weather_offsets (shard, store, version) VALUES (?, ?, ?)";
        db.prepare_cached(insert)?.execute(params![shard, store.cluster_id, first_version()])?;
    }
    Ok(db.commit()?)
}

#[async_trait]
impl Target for SqliteTarget {
    async fn offsets(&mut self) -> anyhow::Result<Vec<Offset>> {
        let read_row = |row: &rusqlite::Row<'_>| {
            let (shard, store, version, build, position, commit, rebuilt_through) = row.try_into()?;
            let (shard, position, commit) = (Shard(shard), Position(position), CommitNumber(commit));
            Ok(Offset { shard, store, version, build, position, commit, rebuilt_through })
        };
        self.with(move |db| db.prepare_cached(SELECT_OFFSETS)?.query_map([], read_row)?.collect()).await
    }

    async fn stations(&mut self, after: &str, limit: usize) -> anyhow::Result<Vec<String>> {
        let select = "SELECT station FROM weather_stations WHERE station > ? ORDER BY 1 LIMIT ?";
        let bounds = (after.to_owned(), limit as i64);
        self.with(move |db| db.prepare_cached(select)?.query_map(bounds, |row| row.get(0))?.collect()).await
    }

    async fn commit(&mut self, offsets: Vec<Offset>, changes: Changes) -> anyhow::Result<bool> {
        self.with(move |db| {
            let db = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
            for Offset { shard, version, build, position, commit, rebuilt_through, .. } in offsets {
                let advance = "UPDATE weather_offsets SET version = version + 1, build = ?, position = ?,
                               commit_number = ?, rebuilt_through = ? WHERE shard = ? AND version = ?";
                let values = params![build, position.0, commit.0, rebuilt_through, shard.0, version];
                if db.prepare_cached(advance)?.execute(values)? == 0 {
                    return Ok(false);
                }
            }
            apply(&db, changes)?;
            db.commit().map(|()| true)
        })
        .await
    }
}

fn apply(db: &Connection, changes: Changes) -> rusqlite::Result<()> {
    for station in changes.dropped {
        db.prepare_cached("DELETE FROM weather_days WHERE station = ?")?.execute([station.as_str()])?;
        db.prepare_cached("DELETE FROM weather_stations WHERE station = ?")?.execute([station.as_str()])?;
    }
    let mut put = db.prepare_cached(&format!("{INSERT_STATION} VALUES (?, ?, ?, ?, ?, ?, ?, ?) {REPLACE_STATION}"))?;
    for StationRow { station, shard, info, last_seen } in changes.stations {
        let (id, seen) = (station.as_str(), last_seen.map(|time| time.to_string()));
        put.execute(params![
            id,
            shard.0,
            info.name,
            info.latitude,
            info.longitude,
            info.elevation,
            info.timezone,
            seen
        ])?;
    }
    let mut keep = db.prepare_cached(
        "DELETE FROM weather_days WHERE station = ? AND instr(?, ',' || type || ',') = 0
         AND day >= date(? * 86400, 'unixepoch')",
    )?;
    for kept in changes.kept_types {
        keep.execute(params![kept.station.as_str(), kept.list(), kept.from_day.max(FIRST_DAY)])?;
    }
    let mut clear = db.prepare_cached(
        "DELETE FROM weather_days WHERE station = ? AND type = ?
         AND day BETWEEN date(? * 86400, 'unixepoch') AND date(? * 86400, 'unixepoch')",
    )?;
    for Days { station, data_type, first, last } in changes.cleared {
        clear.execute(params![station.as_str(), data_type.name(), first.max(FIRST_DAY), last.min(LAST_DAY)])?;
    }
    let values = "VALUES (?, ?, date(? * 86400, 'unixepoch'), ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
    let mut put = db.prepare_cached(&format!("{INSERT_DAY} {values}"))?;
    for row in changes.days {
        let [start, min_at, max_at] = row.times().map(|time| time.to_string());
        let [mean, min, max, stddev, sum] = row.figures();
        let (id, name, unit) = (row.station.as_str(), row.data_type.name(), row.data_type.unit());
        let count = row.bucket.count as i64;
        put.execute(params![id, name, row.day, unit, count, start, min_at, max_at, mean, min, max, stddev, sum])?;
    }
    Ok(())
}
