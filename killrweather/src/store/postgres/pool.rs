//! Connections that are kept for the next call. One is kept only after a call that went well, so an error,
//! a timeout and a caller that gives up all close it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::sleep;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Error, Row, Statement};
use tokio_util::task::AbortOnDropHandle;

use super::database::{Connection, Database};
use super::within;
use crate::store::{Result, StoreError};

/// Every statement is written for an index. A plan that was cached while a table was small must not scan it later.
pub const SESSION: &str = "
    SET search_path = killrweather, pg_temp; SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off";

/// A connection that has been unused for this long is closed within as long again, unless it is the pool's last.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// The values of a statement's parameters.
pub type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

/// How many connections a process may have for each kind of work, besides one for each node's lease.
///
/// The kinds have separate pools, so that no number of reads can hold up a commit or a failover.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PoolSizes {
    /// For views and revocations. A node makes one such call at a time.
    pub control: usize,
    /// For commits, of which a node also makes one at a time.
    pub writers: usize,
    /// For everything else.
    pub readers: usize,
}

impl PoolSizes {
    /// Connections for each node, by default. Three nodes then fit in the 15 that small hosted databases allow.
    pub const DEFAULT_PER_NODE: u16 = 5;
    /// One for the lease, and one in each pool.
    pub const MIN_PER_NODE: u16 = 4;

    /// For a process that runs `nodes` nodes, with `per_node` connections for each.
    pub fn new(per_node: u16, nodes: usize) -> Self {
        let readers = 1 + usize::from(per_node.saturating_sub(Self::MIN_PER_NODE));
        Self { control: nodes, writers: nodes, readers: readers * nodes }
    }
}

/// A connection of a pool.
struct Pooled {
    connection: Connection,
    /// The statements that have been prepared on it, by their text.
    prepared: HashMap<&'static str, Statement>,
    /// When it was last put back.
    used_at: Instant,
    /// A clone of [`Shared::open`].
    _counted: Arc<()>,
}

impl Pooled {
    async fn query(&mut self, sql: &'static str, params: Params<'_>) -> Result<Vec<Row>, Error> {
        if !self.prepared.contains_key(sql) {
            self.prepared.insert(sql, self.connection.prepare(sql).await?);
        }
        self.connection.query(&self.prepared[sql], params).await
    }
}

/// What a pool shares with the task that resizes it.
struct Shared {
    /// The connections that are not in use, the most recently used last.
    idle: Mutex<Vec<Pooled>>,
    /// A permit for each connection that may be in use.
    permits: Semaphore,
    /// The permits that have been taken away for a while, because the server refused a further connection.
    withheld: AtomicUsize,
    /// Each open connection holds a clone, so its reference count tells whether there are any.
    open: Arc<()>,
}

impl Shared {
    async fn keep_resizing(self: Arc<Self>) {
        loop {
            sleep(IDLE_TIMEOUT).await;
            self.permits.add_permits(self.withheld.swap(0, Ordering::Relaxed));
            let mut idle = self.idle.lock();
            let unused = idle.partition_point(|pooled| pooled.used_at.elapsed() >= IDLE_TIMEOUT);
            // One stays open, since logging in can take seconds.
            let closed = unused.min(idle.len().saturating_sub(1));
            idle.drain(..closed);
        }
    }
}

/// Opens connections as calls need them, up to a limit.
pub struct Pool {
    database: Database,
    shared: Arc<Shared>,
    /// The limit for a statement, and for the wait for a free connection. Logging in has its own.
    timeout: Duration,
    _resizer: AbortOnDropHandle<()>,
}

impl Pool {
    /// A pool of at most `size` connections. It belongs to the caller's runtime.
    pub fn new(database: &Database, size: usize, timeout: Duration) -> Self {
        let (idle, withheld, open) = Default::default();
        let shared = Arc::new(Shared { idle, permits: Semaphore::new(size), withheld, open });
        let resizer = AbortOnDropHandle::new(tokio::spawn(shared.clone().keep_resizing()));
        Self { database: database.clone(), shared, timeout, _resizer: resizer }
    }

    /// Whether an idle connection is still usable.
    pub fn has_open_connection(&self) -> bool {
        self.shared.idle.lock().iter().any(|pooled| !pooled.connection.is_stale())
    }

    /// Runs one statement, as a transaction of its own.
    pub async fn query(&self, sql: &'static str, params: Params<'_>) -> Result<Vec<Row>> {
        self.query_within(self.timeout, sql, params).await
    }

    /// The same, with a shorter timeout than the pool's.
    pub async fn query_within(&self, timeout: Duration, sql: &'static str, params: Params<'_>) -> Result<Vec<Row>> {
        let (timeout, idle) = (timeout.min(self.timeout), &self.shared.idle);
        let (_permit, mut pooled) = self.take(timeout).await?;
        pooled.connection.take_warning();
        // After a timeout the idle ones most likely lead to the same silent server, and would each time out too.
        let rows = within(timeout, pooled.query(sql, params)).await.inspect_err(|_| idle.lock().clear())?;
        let rows = rows.inspect_err(|error| {
            if error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION) {
                self.database.suspect_failover();
            }
        })?;
        // A commit whose wait for a standby is cancelled reports success, with only a warning to say otherwise.
        if pooled.connection.take_warning() {
            return Err(StoreError::Unavailable("PostgreSQL may not have waited for its standby".into()));
        }
        pooled.used_at = Instant::now();
        idle.lock().push(pooled);
        Ok(rows)
    }

    /// An idle connection, or else a new one.
    async fn take(&self, timeout: Duration) -> Result<(SemaphorePermit<'_>, Pooled)> {
        let Shared { idle, permits, withheld, open } = &*self.shared;
        loop {
            let permit = within(timeout, permits.acquire()).await?.expect("the semaphore is never closed");
            if let Some(pooled) = std::iter::from_fn(|| idle.lock().pop()).find(|it| !it.connection.is_stale()) {
                return Ok((permit, pooled));
            }
            // Boxed, so that the rare login does not enlarge every call's future.
            match Box::pin(self.connect()).await {
                Ok(pooled) => return Ok((permit, pooled)),
                // The server is probably at its limit. Shrink the pool, and queue for a connection that we have.
                Err(_) if Arc::strong_count(open) > 1 => {
                    permit.forget();
                    withheld.fetch_add(1, Ordering::Relaxed);
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn connect(&self) -> Result<Pooled> {
        let connection = self.database.connect(self.timeout).await?;
        within(self.timeout, connection.batch_execute(SESSION)).await??;
        Ok(Pooled { connection, prepared: HashMap::new(), used_at: Instant::now(), _counted: self.shared.open.clone() })
    }
}
