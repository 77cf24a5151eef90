//! The store for one machine: a folder of SQLite files that any number of processes share.
//!
//! A process that is frozen in the middle of a write holds up the others' writes until it goes on or ends.

pub mod backup;
mod commit;
mod connections;
mod leases;
pub mod polling;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use rusqlite::types::{FromSql, FromSqlResult, ValueRef};
use rusqlite::{Connection, OptionalExtension, Params, Row, params};

use self::connections::{Readers, WriterThread, blocking, connect};
use self::leases::Leases;
use super::*;
use crate::clock::epoch_millis;

/// The file that holds everything durable.
pub const DATA_FILE: &str = "weather.db";
const MIGRATIONS: migration::Steps = [include_str!("migrations/1.sql"), include_str!("migrations/2.sql")];

/// A chunk is a few KB, so small pages waste least. The first two settings count only for a new file.
const SETTINGS: &str = "
    PRAGMA page_size = 1024; PRAGMA auto_vacuum = INCREMENTAL;
    PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
    PRAGMA wal_autocheckpoint = 4096; PRAGMA journal_size_limit = 16777216";
/// How many free pages one step gives back. Commits go between steps.
const RECLAIM_STEP_PAGES: usize = 1024;

/// An open SQLite store.
pub struct Sqlite {
    identity: Identity,
    leases: Arc<Leases>,
    readers: Arc<Readers>,
    writer: WriterThread,
}

impl Sqlite {
    pub async fn open(folder: PathBuf, shards: Option<u16>) -> anyhow::Result<Self> {
        tokio::task::spawn_blocking(move || Self::open_blocking(&folder, shards)).await?
    }

    fn open_blocking(folder: &Path, shards: Option<u16>) -> anyhow::Result<Self> {
        let turn = create_folder(folder).and_then(|()| File::create(folder.join("write.lock")));
        let turn =
            turn.map_err(|error| anyhow::anyhow!("{error}: make it a writable folder, or name another with --store"))?;
        turn.lock().context("its file system cannot lock files: name a local folder with --store")?;
        let mut connection = connect(&folder.join(DATA_FILE)).map_err(unusable)?;
        let version = connection.pragma_query_value(None, "user_version", |row| row.get(0)).map_err(unusable)?;
        let steps = migration::pending(&MIGRATIONS, version)?;
        connection.execute_batch(SETTINGS).map_err(unusable)?;
        anyhow::ensure!(!connection.is_readonly("main")?, "{DATA_FILE} is read-only: make it writable");
        for (version, sql) in steps {
            migrate(&mut connection, version, sql, shards).map_err(unusable)?;
        }
        let identity = read_identity(&connection)?;
        let leases = Arc::new(Leases::open(folder)?);
        turn.unlock()?;
        let writer = WriterThread::start(connection, turn)?;
        Ok(Self { identity, leases, readers: Readers::new(folder.join(DATA_FILE)), writer })
    }

    async fn select<T: Send + 'static>(
        &self,
        sql: &'static str,
        params: impl Params + Send + 'static,
        read_row: fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        self.readers.read(move |db| select(db, sql, params, read_row)).await
    }

    async fn with_leases<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Leases) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let leases = self.leases.clone();
        blocking(move || Ok(work(&leases)?)).await
    }
}

/// Only its owner may look inside: the peers' secret is there.
fn create_folder(folder: &Path) -> std::io::Result<()> {
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

fn unusable(error: rusqlite::Error) -> anyhow::Error {
    match StoreError::from(error) {
        StoreError::Unavailable(cause) => {
            anyhow::anyhow!("{cause}: make its files writable, or name another with --store")
        }
        other => other.into(),
    }
}

/// Takes one step. The caller holds the write lock, so no other process takes it too.
fn migrate(connection: &mut Connection, version: i64, sql: &str, shards: Option<u16>) -> rusqlite::Result<()> {
    let db = connection.transaction()?;
    db.execute_batch(sql)?;
    if version == 1 {
        found_cluster(&db, &Identity::generate(shards))?;
    }
    db.pragma_update(None, "user_version", version)?;
    db.commit()
}

fn found_cluster(db: &Connection, identity: &Identity) -> rusqlite::Result<()> {
    db.execute("INSERT INTO cluster VALUES (?, ?, ?)", params![identity.cluster_id, identity.shards, identity.secret])?;
    (0..identity.shards).try_for_each(|shard| db.execute("INSERT INTO shards (shard) VALUES (?)", [shard]).map(drop))
}

fn read_identity(db: &Connection) -> rusqlite::Result<Identity> {
    db.query_row("SELECT id, shards, secret FROM cluster", [], |row| {
        Ok(Identity { cluster_id: row.get(0)?, shards: row.get(1)?, secret: row.get(2)? })
    })
}

fn select<T>(
    db: &Connection,
    sql: &str,
    params: impl Params,
    read_row: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
) -> rusqlite::Result<Vec<T>> {
    db.prepare_cached(sql)?.query_map(params, read_row)?.collect()
}

impl FromSql for Incarnation {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(Self)
    }
}

#[async_trait]
impl MembershipStore for Sqlite {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    async fn join(&self, address: &str, http: &str) -> Result<Incarnation> {
        let (leases, values) = (self.leases.clone(), [address, http, &self.identity.cluster_id].map(str::to_owned));
        let join = move |db: &Connection| {
            let insert =
                "INSERT INTO members (address, http) SELECT ?, ? FROM cluster WHERE id = ? RETURNING incarnation";
            let member = db.query_row(insert, rusqlite::params_from_iter(values), |row| row.get(0)).optional()?;
            // Before the commit, because a member without a lease counts as dead.
            member.map(|member| leases.grant(member).map(|()| member)).transpose()
        };
        self.writer.write(join).await?.ok_or_else(StoreError::replaced)
    }

    async fn renew(&self, member: Incarnation, report: &Report) -> Result<()> {
        let report = report.clone();
        self.with_leases(move |leases| leases.renew(member, &report)).await?.then_some(()).ok_or(StoreError::Fenced)
    }

    async fn expire(&self, member: Incarnation, beat: Option<i64>) -> Result<bool> {
        self.with_leases(move |leases| leases.expire(member, beat)).await
    }

    async fn view(&self) -> Result<View> {
        let leases = self.leases.clone();
        let view = move |db: &Connection| {
            let present = "SELECT incarnation, address, http, aside FROM members WHERE NOT removed ORDER BY 1";
            let mut members = select(db, present, [], |row| {
                let (incarnation, address, http, excluded) = row.try_into()?;
                Ok(Member { incarnation, address, http, excluded, ..Member::default() })
            })?;
            leases.describe(&mut members)?;
            let shards = select(db, "SELECT owner, target FROM shards ORDER BY shard", [], |row| {
                Ok(Placement { owner: row.get(0)?, target: row.get(1)? })
            })?;
            Ok(View { members, shards, clock: epoch_millis() })
        };
        self.readers.read(view).await
    }

    async fn forget_members(&self, keep: u32) -> Result<()> {
        self.writer.write(move |db| commit::forget_members(db, keep)).await
    }
}

#[async_trait]
impl LogStore for Sqlite {
    async fn commit(&self, fence: Fence, ops: Arc<Vec<Op>>) -> Result<()> {
        self.writer.polling.note_commit(&ops);
        self.writer.write(move |db| commit::commit(db, fence, &ops)).await?.then_some(()).ok_or(StoreError::Fenced)
    }

    async fn replay_plans(&self) -> Result<Vec<ReplayPlan>> {
        let plans = |db: &Connection| {
            select(db, "SELECT shard, folded FROM shards ORDER BY shard", [], |shard| {
                let sql = "SELECT writer, after_commit FROM tails WHERE shard = ?";
                let logs =
                    select(db, sql, [shard.get::<_, i64>(0)?], |row| Ok((row.get(0)?, CommitNumber(row.get(1)?))))?;
                Ok(ReplayPlan { checkpointed: Position(shard.get(1)?), logs })
            })
        };
        self.readers.read(plans).await
    }

    async fn writers(&self) -> Result<Vec<Writer>> {
        let read_row = |row: &Row<'_>| {
            let (incarnation, last_commit, trimmed, removed) = row.try_into()?;
            Ok(Writer { incarnation, last_commit: CommitNumber(last_commit), trimmed: CommitNumber(trimmed), removed })
        };
        self.select("SELECT incarnation, last_commit, trimmed, removed FROM members ORDER BY 1", (), read_row).await
    }

    async fn read_log(
        &self,
        writer: Incarnation,
        after: CommitNumber,
        through: CommitNumber,
        max_bytes: usize,
    ) -> Result<Vec<LogRow>> {
        let read = move |db: &Connection| {
            let mut statement = db.prepare_cached(
                "SELECT commit_number, entries FROM log WHERE writer = ? AND commit_number > ? AND commit_number <= ?
                 ORDER BY 1",
            )?;
            let mut rows = statement.query([writer.0, after.0, through.0])?;
            let (mut page, mut bytes) = (Vec::new(), 0);
            while bytes <= max_bytes
                && page.len() < MAX_LOG_PAGE_ROWS
                && let Some(row) = rows.next()?
            {
                let entries: Vec<u8> = row.get(1)?;
                bytes += entries.len();
                page.push(LogRow { commit: CommitNumber(row.get(0)?), entries });
            }
            Ok(page)
        };
        self.readers.read(read).await
    }

    async fn trim_log(&self, retention: Duration) -> Result<u64> {
        let written_by = epoch_millis().saturating_sub(retention.as_millis().try_into().unwrap_or(i64::MAX));
        let mut trimmed = 0;
        for (writer, through) in self.readers.read(move |db| commit::trimmable(db, written_by)).await? {
            trimmed += self.writer.write(move |db| commit::trim(db, writer, through)).await?;
        }
        Ok(trimmed)
    }
}

#[async_trait]
impl SnapshotStore for Sqlite {
    async fn snapshots(&self, entities: Vec<EntityKey>) -> Result<Vec<(EntityKey, Vec<u8>)>> {
        let read = move |db: &Connection| {
            let mut statement =
                db.prepare_cached("SELECT record FROM stations WHERE station = ? AND record NOTNULL")?;
            let record = |entity: EntityKey| {
                let record = statement.query_row([entity.as_str()], |row| row.get(0)).optional().transpose()?;
                Some(record.map(|record| (entity, record)))
            };
            entities.into_iter().filter_map(record).collect()
        };
        self.readers.read(read).await
    }

    async fn list_entities(&self, after: &str, search: &str, limit: usize) -> Result<Vec<EntityKey>> {
        let sql = "SELECT station FROM stations WHERE station > ?1
                   AND (?2 = '' OR instr(lower(station), ?2) OR instr(search_name, ?2)) ORDER BY 1 LIMIT ?3";
        self.select(sql, (after.to_owned(), search.to_lowercase(), limit as i64), |row| {
            Ok(row.get_ref(0)?.as_str()?.into())
        })
        .await
    }

    async fn chunk_index(&self, entity: &str, series: u32) -> Result<Vec<Vec<u8>>> {
        let sql = "SELECT stats FROM chunks WHERE station = ? AND data_type = ? ORDER BY first_time";
        self.select(sql, (entity.to_owned(), series), |row| row.get(0)).await
    }

    async fn chunk_bodies(&self, spans: Vec<ChunkSpan>) -> Result<Vec<Vec<Vec<u8>>>> {
        let sql = "SELECT points FROM chunks WHERE station = ? AND data_type = ? AND first_time BETWEEN ? AND ?
                   ORDER BY first_time LIMIT ?";
        let read = move |db: &Connection| {
            let of_span = |ChunkSpan { entity, series, starts }: ChunkSpan| {
                let span = params![entity.as_str(), series, starts.start(), starts.end(), MAX_SPAN_CHUNKS];
                select(db, sql, span, |row| row.get(0))
            };
            spans.into_iter().map(of_span).collect()
        };
        self.readers.read(read).await
    }

    async fn reclaim_space(&self, worthwhile: f64) -> Result<()> {
        let pages = |db: &Connection, pragma| db.pragma_query_value(None, pragma, |row| row.get::<_, f64>(0));
        let free_share = move |db: &Connection| Ok(pages(db, "freelist_count")? / pages(db, "page_count")?);
        if self.readers.read(free_share).await? < worthwhile {
            return Ok(());
        }
        // The pragma frees one page for each row that is read from it.
        let step =
            |db: &Connection| select(db, &format!("PRAGMA incremental_vacuum({RECLAIM_STEP_PAGES})"), [], |_| Ok(()));
        while self.writer.write(step).await?.len() == RECLAIM_STEP_PAGES {}
        self.writer.empty_wal().await
    }
}

#[async_trait]
impl SettingStore for Sqlite {
    async fn setting(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.select("SELECT value FROM settings WHERE name = ?", (key.to_owned(),), |row| row.get(0)).await?.pop())
    }

    async fn swap_setting(&self, key: &str, expected: Option<Vec<u8>>, value: Vec<u8>) -> Result<bool> {
        let key = key.to_owned();
        let swap = move |db: &Connection| match expected {
            Some(old) => db.execute("UPDATE settings SET value = ? WHERE name = ? AND value = ?", (value, key, old)),
            None => db.execute("INSERT OR IGNORE INTO settings VALUES (?, ?)", (key, value)),
        };
        Ok(self.writer.write(swap).await? > 0)
    }
}
