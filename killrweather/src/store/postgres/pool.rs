//! Connections that are kept for the next call. One is kept only after a call that went well, so an error,
//! a timeout and a caller that gives up all close it.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Error, Row, Statement};

use super::database::{Connection, Database};
use super::within;
use crate::store::{Result, StoreError};

/// Every statement is written for an index. A plan that was cached while a table was small must not scan it later.
pub const SESSION: &str = "
    SET search_path = killrweather, pg_temp; SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off";

/// Connecting takes ten round trips.
const LEAST_TIME_TO_CONNECT: Duration = Duration::from_millis(1500);

pub type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

struct Session {
    connection: Connection,
    prepared: HashMap<&'static str, Statement>,
}

impl Session {
    async fn query(&mut self, sql: &'static str, params: Params<'_>) -> Result<Vec<Row>, Error> {
        if !self.prepared.contains_key(sql) {
            self.prepared.insert(sql, self.connection.prepare(sql).await?);
        }
        self.connection.query(&self.prepared[sql], params).await
    }
}

pub struct Pool {
    database: Database,
    idle: Mutex<Vec<Session>>,
    turns: Semaphore,
    patience: Duration,
}

impl Pool {
    /// A call waits for `patience` to get a connection, and as long again for its answer.
    pub fn new(database: &Database, size: usize, patience: Duration) -> Self {
        Self { database: database.clone(), idle: Mutex::default(), turns: Semaphore::new(size), patience }
    }

    pub fn has_open_connection(&self) -> bool {
        self.idle.lock().iter().any(|session| !session.connection.is_stale())
    }

    /// Runs one statement, as a transaction of its own.
    pub async fn query(&self, sql: &'static str, params: Params<'_>) -> Result<Vec<Row>> {
        self.query_within(self.patience, sql, params).await
    }

    /// With less than the pool's patience.
    pub async fn query_within(&self, patience: Duration, sql: &'static str, params: Params<'_>) -> Result<Vec<Row>> {
        let patience = patience.min(self.patience);
        let take = async { (self.turns.acquire().await, self.session().await) };
        let (_turn, session) = within(patience.max(LEAST_TIME_TO_CONNECT), take).await?;
        let mut session = session?;
        session.connection.take_warning();
        // After a timeout the idle ones most likely lead to the same silence, and each would take as long to show it.
        let rows = within(patience, session.query(sql, params)).await.inspect_err(|_| self.idle.lock().clear())?;
        let rows = rows.inspect_err(|error| {
            if error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION) {
                self.database.suspect_failover();
            }
        })?;
        // A commit whose wait for a standby is cancelled reports success, with only a warning to say otherwise.
        if session.connection.take_warning() {
            return Err(StoreError::Unavailable("PostgreSQL may not have waited for its standby".into()));
        }
        self.idle.lock().push(session);
        Ok(rows)
    }

    async fn session(&self) -> Result<Session> {
        let idle = std::iter::from_fn(|| self.idle.lock().pop()).find(|session| !session.connection.is_stale());
        if let Some(session) = idle {
            return Ok(session);
        }
        let connection = self.database.connect(self.patience).await?;
        connection.batch_execute(SESSION).await?;
        Ok(Session { connection, prepared: HashMap::new() })
    }
}
