//! The store for many machines: the schema `killrweather` of a PostgreSQL database.
//!
//! Every call is one statement and one transaction, so a client that freezes holds no lock, and a read is
//! of one snapshot. Every call has a time limit. Only a server that takes writes is used.
//!
//! It leaves replication and failover to the database: what a promoted standby never received is lost.

pub mod backup;
mod commit;
mod database;
mod pool;
mod pooler;
mod schema;
mod sslmode;
#[cfg(test)]
mod tests;
mod url;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_postgres::Row;
use tokio_postgres::types::FromSql;

pub use self::database::{Connection, Database, describe};
use self::pool::Pool;
pub use self::pool::PoolSizes;
use super::*;

const OPEN_TIMEOUT: Duration = Duration::from_secs(30);
/// Two renewals in a row may go unanswered before the failure timeout.
const RENEW_TIMEOUT: Duration = Duration::from_secs(1);
const CONTROL_TIMEOUT: Duration = Duration::from_secs(3);
const READ_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(14);
/// For each writer, in one call: deleting takes time by the byte.
const MAX_TRIMMED_BYTES: i64 = 32 << 20;

pub struct Postgres {
    identity: Identity,
    database: Database,
    /// For views and membership, which must not queue behind data.
    control: Pool,
    readers: Pool,
    writers: Pool,
    /// A connection for each member, driven by the runtime that renews its lease, and closed with it.
    renewers: Mutex<HashMap<Incarnation, Arc<Pool>>>,
}

impl Postgres {
    pub async fn open(database: &Database, shards: Option<u16>) -> anyhow::Result<Self> {
        let connection = connect(database, OPEN_TIMEOUT).await?;
        let identity = within(OPEN_TIMEOUT, schema::find_or_create(&connection, shards)).await??;
        Ok(Self {
            identity,
            database: database.clone(),
            control: Pool::new(database, database.pool_sizes.control, CONTROL_TIMEOUT),
            readers: Pool::new(database, database.pool_sizes.readers, READ_TIMEOUT),
            writers: Pool::new(database, database.pool_sizes.writers, WRITE_TIMEOUT),
            renewers: Mutex::default(),
        })
    }
}

/// A connection outside the pools, for a command that ends if there is none.
async fn connect(database: &Database, statement_time_limit: Duration) -> anyhow::Result<Connection> {
    let connection = database.connect(statement_time_limit).await.map_err(StoreError::into_cause)?;
    within(OPEN_TIMEOUT, connection.batch_execute(pool::SESSION)).await?.map_err(StoreError::from)?;
    Ok(connection)
}

async fn within<T>(time_limit: Duration, call: impl Future<Output = T>) -> Result<T> {
    let silent =
        |_| StoreError::Unavailable(format!("no answer from PostgreSQL in {} s", time_limit.as_secs_f64().ceil()));
    timeout(time_limit, call).await.map_err(silent)
}

fn get<'a, T: FromSql<'a>>(row: &'a Row, column: usize) -> Result<T> {
    row.try_get(column).map_err(|error| StoreError::damaged(database::describe(&error)))
}

fn single<'a, T: FromSql<'a>>(rows: &'a [Row]) -> Result<T> {
    get(rows.first().ok_or_else(|| StoreError::damaged("a row is missing"))?, 0)
}

fn blobs(rows: Vec<Row>) -> Result<Vec<Vec<u8>>> {
    rows.iter().map(|row| get(row, 0)).collect()
}

fn entity(row: &Row) -> Result<EntityKey> {
    get::<&str>(row, 0).map(EntityKey::new)
}

fn bigint(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

#[async_trait]
impl MembershipStore for Postgres {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    async fn join(&self, address: &str, http: &str) -> Result<Incarnation> {
        let sql = "WITH counted AS (
                       UPDATE cluster SET last_incarnation = last_incarnation + 1 WHERE id = $3 RETURNING last_incarnation
                   ), leased AS (
                       INSERT INTO leases (incarnation) SELECT last_incarnation FROM counted
                   )
                   INSERT INTO members (incarnation, address, http) SELECT last_incarnation, $1, $2 FROM counted
                   RETURNING incarnation";
        let rows = self.writers.query(sql, &[&address, &http, &self.identity.cluster_id]).await?;
        get(rows.first().ok_or_else(StoreError::replaced)?, 0).map(Incarnation)
    }

    async fn renew(&self, member: Incarnation, report: &Report) -> Result<()> {
        let pool = {
            let mut renewers = self.renewers.lock();
            renewers.retain(|_, pool| Arc::strong_count(pool) > 1 || pool.has_open_connection());
            renewers.entry(member).or_insert_with(|| Arc::new(Pool::new(&self.database, 1, RENEW_TIMEOUT))).clone()
        };
        let sql = "UPDATE leases SET beat = beat + 1, report = $2 WHERE incarnation = $1 RETURNING 1";
        pool.query(sql, &[&member.0, &report.to_text()]).await?.pop().map(drop).ok_or(StoreError::Fenced)
    }

    async fn expire(&self, member: Incarnation, beat: Option<i64>) -> Result<bool> {
        single(&self.control.query("SELECT expire_lease($1, $2)", &[&member.0, &beat]).await?)
    }

    async fn view(&self) -> Result<View> {
        // The row of the shards comes first. A store that was put in this one's place has none.
        let sql = "SELECT NULL AS incarnation, NULL, NULL, NULL, clock_millis(), NULL,
                       ARRAY(SELECT owner FROM shards ORDER BY shard), ARRAY(SELECT target FROM shards ORDER BY shard)
                   FROM cluster WHERE id = $1
                   UNION ALL
                   SELECT incarnation, address, http, aside, beat, report, NULL, NULL
                   FROM members LEFT JOIN leases USING (incarnation) WHERE NOT removed
                   ORDER BY incarnation NULLS FIRST";
        let rows = self.control.query(sql, &[&self.identity.cluster_id]).await?;
        let is_of_shards = |row: &Row| matches!(row.try_get::<_, Option<i64>>(0), Ok(None));
        let (head, members) =
            rows.split_first().filter(|(head, _)| is_of_shards(head)).ok_or_else(StoreError::replaced)?;
        let member = |row: &Row| {
            let beat: Option<i64> = get(row, 4)?;
            Ok(Member {
                incarnation: Incarnation(get(row, 0)?),
                address: get(row, 1)?,
                http: get(row, 2)?,
                excluded: get(row, 3)?,
                beat: beat.unwrap_or_default(),
                ended: beat.is_none(),
                report: get::<Option<&str>>(row, 5)?.map(Report::from_text).unwrap_or_default(),
            })
        };
        let column =
            |index| get::<Vec<Option<i64>>>(head, index).map(|all| all.into_iter().map(|one| one.map(Incarnation)));
        Ok(View {
            members: members.iter().map(member).collect::<Result<_>>()?,
            shards: column(6)?.zip(column(7)?).map(|(owner, target)| Placement { owner, target }).collect(),
            clock: get(head, 4)?,
        })
    }

    async fn forget_members(&self, keep: u32) -> Result<()> {
        static SQL: LazyLock<String> = LazyLock::new(|| {
            format!(
                "WITH forgettable AS ({FORGETTABLE}), heir AS (
                 SELECT min(incarnation) AS heir FROM (SELECT * FROM forgettable ORDER BY 1 DESC LIMIT $1) AS kept
             ), gone AS (
                 DELETE FROM members USING heir WHERE incarnation < heir AND incarnation IN (TABLE forgettable)
                 RETURNING incarnation, last_commit
             ), gone_trims AS (
                 DELETE FROM trims WHERE writer IN (SELECT incarnation FROM gone) RETURNING trimmed
             ), inherited_trim AS (
                 INSERT INTO trims SELECT heir, max(trimmed) FROM heir, gone_trims GROUP BY heir
                 ON CONFLICT (writer) DO UPDATE SET trimmed = greatest(trims.trimmed, excluded.trimmed)
             )
             UPDATE members SET last_commit = greatest(last_commit, (SELECT max(last_commit) FROM gone))
             FROM heir WHERE incarnation = heir AND EXISTS (TABLE gone)"
            )
        });
        self.readers.query(&SQL, &[&bigint(keep)]).await.map(drop)
    }
}

#[async_trait]
impl LogStore for Postgres {
    async fn commit(&self, fence: Fence, ops: Arc<Vec<Op>>) -> Result<()> {
        commit::commit(&self.writers, fence, &ops).await
    }

    async fn replay_plans(&self) -> Result<Vec<ReplayPlan>> {
        let sql = "SELECT coalesce(folded, 0),
                       ARRAY(SELECT writer FROM tails WHERE tails.shard = shards.shard ORDER BY writer),
                       ARRAY(SELECT after_commit FROM tails WHERE tails.shard = shards.shard ORDER BY writer)
                   FROM shards LEFT JOIN folds USING (shard) ORDER BY shard";
        let plan = |row: &Row| {
            let (writers, commits): (Vec<i64>, Vec<i64>) = (get(row, 1)?, get(row, 2)?);
            let logs = writers.into_iter().map(Incarnation).zip(commits.into_iter().map(CommitNumber)).collect();
            Ok(ReplayPlan { checkpointed: Position(get(row, 0)?), logs })
        };
        self.readers.query(sql, &[]).await?.iter().map(plan).collect()
    }

    async fn writers(&self) -> Result<Vec<Writer>> {
        let sql = "SELECT incarnation, last_commit, coalesce(trimmed, 0), removed
                   FROM members LEFT JOIN trims ON writer = incarnation ORDER BY incarnation";
        let writer = |row: &Row| {
            Ok(Writer {
                incarnation: Incarnation(get(row, 0)?),
                last_commit: CommitNumber(get(row, 1)?),
                trimmed: CommitNumber(get(row, 2)?),
                removed: get(row, 3)?,
            })
        };
        self.readers.query(sql, &[]).await?.iter().map(writer).collect()
    }

    async fn read_log(
        &self,
        writer: Incarnation,
        after: CommitNumber,
        through: CommitNumber,
        max_bytes: usize,
    ) -> Result<Vec<LogRow>> {
        // A blob's length is known without fetching it.
        let sql = "SELECT commit_number, entries FROM (
                       SELECT commit_number, entries, sum(octet_length(entries))
                           OVER (ORDER BY commit_number ROWS UNBOUNDED PRECEDING) - octet_length(entries) AS bytes_before
                       FROM log WHERE writer = $1 AND commit_number > $2 AND commit_number <= $3
                       ORDER BY commit_number LIMIT $4
                   ) AS page WHERE bytes_before <= $5 ORDER BY commit_number";
        let (max_rows, max_bytes) = (bigint(MAX_LOG_PAGE_ROWS), bigint(max_bytes));
        let rows = self.readers.query(sql, &[&writer.0, &after.0, &through.0, &max_rows, &max_bytes]).await?;
        rows.into_iter().map(|row| Ok(LogRow { commit: CommitNumber(get(&row, 0)?), entries: get(&row, 1)? })).collect()
    }

    async fn trim_log(&self, retention: Duration) -> Result<u64> {
        let (sql, retention) = ("SELECT trim_log($1, $2, $3)", bigint(retention.as_millis()));
        single(&self.readers.query(sql, &[&retention, &MAX_TRIMMED_ROWS, &MAX_TRIMMED_BYTES]).await?)
            .map(i64::unsigned_abs)
    }
}

#[async_trait]
impl SnapshotStore for Postgres {
    async fn snapshots(&self, entities: Vec<EntityKey>) -> Result<Vec<(EntityKey, Vec<u8>)>> {
        let sql = "SELECT station, record FROM stations WHERE station = ANY($1) AND record IS NOT NULL";
        let entities: Vec<_> = entities.iter().map(EntityKey::as_str).collect();
        self.readers.query(sql, &[&entities]).await?.iter().map(|row| Ok((entity(row)?, get(row, 1)?))).collect()
    }

    async fn list_entities(&self, after: &str, search: &str, limit: usize) -> Result<Vec<EntityKey>> {
        let sql = "SELECT station FROM stations WHERE station > $1
                   AND (position($2 IN search_name) > 0 OR position($2 IN convert_to(lower(station), 'UTF8')) > 0)
                   ORDER BY station LIMIT $3";
        // Ids are printable ASCII. This keeps the place of any text among them, in a form that every database takes.
        let after: String = after.chars().map(|letter| letter.clamp('\x01', '\x7f')).collect();
        let search = search.to_lowercase().into_bytes();
        self.readers.query(sql, &[&after, &search, &bigint(limit)]).await?.iter().map(entity).collect()
    }

    async fn chunk_index(&self, entity: &str, series: u32) -> Result<Vec<Vec<u8>>> {
        let sql = "SELECT stats FROM chunks WHERE station = $1 AND data_type = $2 ORDER BY first_time";
        blobs(self.readers.query(sql, &[&entity, &bigint(series)]).await?)
    }

    async fn chunk_bodies(&self, spans: Vec<ChunkSpan>) -> Result<Vec<Vec<Vec<u8>>>> {
        let sql = "SELECT place, points
                   FROM unnest($1::text[], $2::int8[], $3::int8[], $4::int8[])
                        WITH ORDINALITY AS spans (station, data_type, earliest, latest, place),
                   LATERAL (SELECT first_time, points FROM chunks
                            WHERE chunks.station = spans.station AND chunks.data_type = spans.data_type
                            AND first_time BETWEEN earliest AND latest ORDER BY first_time LIMIT $5) AS found
                   ORDER BY place, first_time";
        let (entities, series, earliest, latest): (Vec<&str>, Vec<i64>, Vec<i64>, Vec<i64>) = spans
            .iter()
            .map(|span| (span.entity.as_str(), bigint(span.series), *span.starts.start(), *span.starts.end()))
            .collect();
        let mut found = vec![Vec::new(); spans.len()];
        for row in self.readers.query(sql, &[&entities, &series, &earliest, &latest, &MAX_SPAN_CHUNKS]).await? {
            found[get::<i64>(&row, 0)? as usize - 1].push(get(&row, 1)?);
        }
        Ok(found)
    }

    /// The server's autovacuum makes the space reusable.
    async fn reclaim_space(&self, _worthwhile: f64) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl SettingStore for Postgres {
    async fn setting(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(blobs(self.readers.query("SELECT value FROM settings WHERE name = $1", &[&key]).await?)?.pop())
    }

    async fn swap_setting(&self, key: &str, expected: Option<Vec<u8>>, value: Vec<u8>) -> Result<bool> {
        let update = "UPDATE settings SET value = $2 WHERE name = $1 AND value = $3 RETURNING 1";
        let insert = "INSERT INTO settings VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING 1";
        let changed = match expected {
            Some(old) => self.writers.query(update, &[&key, &value, &old]).await?,
            None => self.writers.query(insert, &[&key, &value]).await?,
        };
        Ok(!changed.is_empty())
    }
}
