//! The projection's tables in PostgreSQL. Rows go as arrays, so a transaction is a few statements.

use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, ensure};
use async_trait::async_trait;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Error, Row, Transaction};

use super::target::*;
use crate::store::{CommitNumber, Connection, Database, Identity, Position, Shard, StoreError, describe};
use crate::weather::Time;

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(20);
/// For a server that is too stuck to cancel a statement.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// A node that froze within a transaction must not keep the next owner from its offsets.
const SESSION: &str = "SET idle_in_transaction_session_timeout = '10s'";
/// Nodes that start together would collide in creating the tables.
const TAKE_TURN: &str = "SELECT pg_advisory_xact_lock(hashtext('killrweather projection'))";

pub struct PostgresTarget(Connection);

impl PostgresTarget {
    pub async fn open(database: &Database, store: &Identity) -> anyhow::Result<Self> {
        let mut connection = database.connect(STATEMENT_TIMEOUT).await.map_err(StoreError::into_cause)?;
        ensure!(patiently(prepare(&mut connection, store)).await?, Foreign);
        Ok(Self(connection))
    }
}

async fn patiently<T>(call: impl Future<Output = Result<T, Error>>) -> anyhow::Result<T> {
    let answer = tokio::time::timeout(CALL_TIMEOUT, call).await.ok();
    answer.with_context(|| format!("no answer in {} s", CALL_TIMEOUT.as_secs()))?.map_err(|it| anyhow!(describe(&it)))
}

/// False if the tables are another store's.
async fn prepare(connection: &mut Connection, store: &Identity) -> Result<bool, Error> {
    connection.batch_execute(SESSION).await?;
    let db = connection.transaction().await?;
    db.batch_execute(TAKE_TURN).await?;
    let has_both = "SELECT to_regclass('weather_stations') NOTNULL AND to_regclass('weather_days') NOTNULL";
    let has_both = db.query_one(has_both, &[]).await?.try_get(0)?;
    db.batch_execute(&create_tables([r#"TEXT COLLATE "C""#, "DATE", "TIMESTAMPTZ"], has_both)).await?;
    if !db.query("SELECT 1 FROM weather_offsets WHERE store <> $1 LIMIT 1", &[&store.cluster_id]).await?.is_empty() {
        return Ok(false);
    }
    let insert = "INSERT INTO weather_offsets (shard, store, version)
                  SELECT generate_series(0, $1 - 1), $2, $3 ON CONFLICT DO NOTHING";
    db.execute(insert, &[&i32::from(store.shards), &store.cluster_id, &first_version()]).await?;
    db.commit().await.map(|()| true)
}

#[async_trait]
impl Target for PostgresTarget {
    async fn offsets(&mut self) -> anyhow::Result<Vec<Offset>> {
        let read_row = |row: &Row| {
            Ok(Offset {
                shard: Shard(row.try_get::<_, i32>(0)? as u16),
                store: row.try_get(1)?,
                version: row.try_get(2)?,
                build: row.try_get(3)?,
                position: Position(row.try_get(4)?),
                commit: CommitNumber(row.try_get(5)?),
                rebuilt_through: row.try_get(6)?,
            })
        };
        patiently(async { self.0.query(SELECT_OFFSETS, &[]).await?.iter().map(read_row).collect() }).await
    }

    async fn stations(&mut self, after: &str, limit: usize) -> anyhow::Result<Vec<String>> {
        let select = "SELECT station FROM weather_stations WHERE station > $1 ORDER BY 1 LIMIT $2";
        let limit = limit as i64;
        patiently(async { self.0.query(select, &[&after, &limit]).await?.iter().map(|row| row.try_get(0)).collect() })
            .await
    }

    async fn commit(&mut self, offsets: Vec<Offset>, changes: Changes) -> anyhow::Result<bool> {
        patiently(async {
            let db = self.0.transaction().await?;
            if !advance(&db, &offsets).await? {
                return db.rollback().await.map(|()| false);
            }
            apply(&db, &changes).await?;
            db.commit().await.map(|()| true)
        })
        .await
    }
}

type Column<'a> = Box<dyn ToSql + Send + Sync + 'a>;

fn column<'a, R, T: ToSql + Send + Sync + 'a>(rows: &'a [R], cell: impl Fn(&'a R) -> T) -> Column<'a> {
    Box::new(rows.iter().map(cell).collect::<Vec<_>>())
}

async fn run(db: &Transaction<'_>, sql: &str, columns: &[Column<'_>]) -> Result<u64, Error> {
    db.execute(sql, &columns.iter().map(|column| &**column as _).collect::<Vec<_>>()).await
}

fn instant(time: Time) -> SystemTime {
    let distance = Duration::from_millis(time.millis().unsigned_abs());
    if time.millis() < 0 { SystemTime::UNIX_EPOCH - distance } else { SystemTime::UNIX_EPOCH + distance }
}

async fn advance(db: &Transaction<'_>, offsets: &[Offset]) -> Result<bool, Error> {
    let update = "
        UPDATE weather_offsets AS stored SET version = stored.version + 1, build = given.build,
            position = given.position, commit_number = given.commit_number, rebuilt_through = given.rebuilt_through
        FROM unnest($1::int4[], $2::int8[], $3::int8[], $4::int8[], $5::int8[], $6::text[])
            AS given (shard, version, build, position, commit_number, rebuilt_through)
        WHERE stored.shard = given.shard AND stored.version = given.version";
    let columns = [
        column(offsets, |it| i32::from(it.shard.0)),
        column(offsets, |it| it.version),
        column(offsets, |it| it.build),
        column(offsets, |it| it.position.0),
        column(offsets, |it| it.commit.0),
        column(offsets, |it| it.rebuilt_through.as_deref()),
    ];
    Ok(run(db, update, &columns).await? == offsets.len() as u64)
}

async fn apply(
    db: &Transaction<'_>,
    Changes { dropped, stations, kept_types, cleared, days }: &Changes,
) -> Result<(), Error> {
    if !dropped.is_empty() {
        let drop = "WITH days AS (DELETE FROM weather_days WHERE station = ANY ($1::text[]))
                    DELETE FROM weather_stations WHERE station = ANY ($1::text[])";
        run(db, drop, &[column(dropped, |station| station.as_str())]).await?;
    }
    if !stations.is_empty() {
        let rows = "SELECT * FROM unnest($1::text[], $2::int4[], $3::text[], $4::float8[], $5::float8[], $6::float8[],
                    $7::text[], $8::timestamptz[])";
        let columns = [
            column(stations, |it| it.station.as_str()),
            column(stations, |it| i32::from(it.shard.0)),
            column(stations, |it| it.info.name.as_deref()),
            column(stations, |it| it.info.latitude),
            column(stations, |it| it.info.longitude),
            column(stations, |it| it.info.elevation),
            column(stations, |it| it.info.timezone.as_deref()),
            column(stations, |it| it.last_seen.map(instant)),
        ];
        run(db, &format!("{INSERT_STATION} {rows} {REPLACE_STATION}"), &columns).await?;
    }
    if !kept_types.is_empty() {
        let keep = "
            DELETE FROM weather_days USING unnest($1::text[], $2::text[], $3::int4[]) AS kept (station, types, from_day)
            WHERE weather_days.station = kept.station AND strpos(kept.types, ',' || type || ',') = 0
            AND day - DATE 'epoch' >= kept.from_day";
        let columns = [
            column(kept_types, |it| it.station.as_str()),
            column(kept_types, |it| it.list()),
            column(kept_types, |it| it.from_day),
        ];
        run(db, keep, &columns).await?;
    }
    if !cleared.is_empty() {
        // The subquery keeps the planner from joining on the series alone, and reading all its days.
        let clear = "
            DELETE FROM weather_days WHERE ctid = ANY (ARRAY(
                SELECT found.ctid
                FROM unnest($1::text[], $2::text[], $3::int4[], $4::int4[]) AS given (station, type, first, last),
                LATERAL (SELECT ctid FROM weather_days WHERE station = given.station AND type = given.type
                    AND day BETWEEN DATE 'epoch' + given.first AND DATE 'epoch' + given.last OFFSET 0) AS found))";
        let columns = [
            column(cleared, |it| it.station.as_str()),
            column(cleared, |it| it.data_type.name()),
            column(cleared, |it| it.first),
            column(cleared, |it| it.last),
        ];
        run(db, clear, &columns).await?;
    }
    if !days.is_empty() {
        let rows = "
            SELECT station, type, DATE 'epoch' + day, unit, count, starts_at, min_at, max_at, mean, min, max, stddev, sum
            FROM unnest($1::text[], $2::text[], $3::int4[], $4::text[], $5::int8[], $6::timestamptz[], $7::timestamptz[],
                $8::timestamptz[], $9::float8[], $10::float8[], $11::float8[], $12::float8[], $13::float8[])
            AS given (station, type, day, unit, count, starts_at, min_at, max_at, mean, min, max, stddev, sum)";
        let mut columns = vec![
            column(days, |it| it.station.as_str()),
            column(days, |it| it.data_type.name()),
            column(days, |it| it.day),
            column(days, |it| it.data_type.unit()),
            column(days, |it| it.bucket.count as i64),
        ];
        columns.extend((0..3).map(|time| column(days, |it| instant(it.times()[time]))));
        columns.extend((0..5).map(|figure| column(days, |it| it.figures()[figure])));
        run(db, &format!("{INSERT_DAY} {rows}"), &columns).await?;
    }
    Ok(())
}
