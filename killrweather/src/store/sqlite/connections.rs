//! Runs SQL off the async threads: one thread that writes, and a few connections that read.

use std::any::Any;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, TransactionBehavior, ffi};
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::polling::Polling;
use crate::store::{Result, StoreError};

const MAX_READERS: usize = 4;
const MAX_QUEUED_WRITES: usize = 64;
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
/// Readers that always overlap keep the write-ahead log from restarting. Past this size we wait for a gap.
const MAX_WAL_BYTES: u64 = 64 << 20;
const WAL_CHECK_INTERVAL: Duration = Duration::from_secs(2);
const WAL_GAP_TIMEOUT: Duration = Duration::from_millis(100);

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        // A quota or a file size limit shows as a failed write, not as a full disk.
        let no_room = [ffi::SQLITE_FULL, ffi::SQLITE_IOERR_WRITE, ffi::SQLITE_IOERR_SHMSIZE];
        match error.sqlite_error() {
            Some(cause) if no_room.contains(&cause.extended_code.get()) => Self::Full(error.to_string()),
            Some(cause) if !matches!(cause.code, ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                Self::Unavailable(error.to_string())
            }
            _ => Self::damaged(error),
        }
    }
}

pub fn connect(file: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open(file)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(32);
    Ok(connection)
}

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| closed())?
}

fn closed() -> StoreError {
    StoreError::Unavailable("it is being closed".into())
}

/// A small pool of read-only connections.
pub struct Readers {
    file: PathBuf,
    idle: Mutex<Vec<Connection>>,
    turns: Arc<Semaphore>,
}

impl Readers {
    pub fn new(file: PathBuf) -> Arc<Self> {
        Arc::new(Self { file, idle: Mutex::default(), turns: Arc::new(Semaphore::new(MAX_READERS)) })
    }

    /// Runs `work` on one snapshot.
    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (readers, turn) = (self.clone(), self.turns.clone().acquire_owned().await);
        blocking(move || {
            let idle = readers.idle.lock().pop();
            let mut connection = idle.map_or_else(|| readers.connect(), Ok)?;
            let result = work(&*connection.transaction()?);
            readers.idle.lock().push(connection);
            drop(turn);
            Ok(result?)
        })
        .await
    }

    fn connect(&self) -> rusqlite::Result<Connection> {
        let connection = connect(&self.file)?;
        // Any write empties a reader's cache, so a large one would be wasted.
        connection.execute_batch("PRAGMA query_only = ON; PRAGMA cache_size = -256")?;
        Ok(connection)
    }
}

type Outcome = Box<dyn Any + Send>;
type Work = Box<dyn FnOnce(&Connection) -> rusqlite::Result<Outcome> + Send>;
type Job = (Work, oneshot::Sender<Result<Outcome>>);

/// The one thread that writes. Everything that is queued when the thread comes round shares one transaction and one sync, so
/// the nodes of one process do not wait for each other's.
pub struct WriterThread {
    jobs: Option<mpsc::Sender<Job>>,
    thread: Option<JoinHandle<()>>,
    pub polling: Arc<Polling>,
    /// Asks the thread to empty the write-ahead log after its next transaction.
    empty_wal: Arc<AtomicBool>,
}

impl WriterThread {
    /// Processes take turns through a lock on the file `turn`: unlike SQLite's busy handler, which
    /// sleeps and polls, it wakes the next one at once.
    pub fn start(connection: Connection, turn: File) -> std::io::Result<Self> {
        let (jobs, queue) = mpsc::channel(MAX_QUEUED_WRITES);
        let (polling, empty_wal) = (Arc::<Polling>::default(), Arc::<AtomicBool>::default());
        let shared = (polling.clone(), empty_wal.clone());
        let thread = std::thread::Builder::new()
            .name("sqlite".into())
            .spawn(move || serve(connection, &turn, queue, &shared.0, &shared.1))?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), polling, empty_wal })
    }

    /// Moves the write-ahead log into the data file, which is when either of them shrinks.
    pub async fn empty_wal(&self) -> Result<()> {
        self.empty_wal.store(true, Ordering::Relaxed);
        self.write(|_| Ok(())).await
    }

    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, outcome) = oneshot::channel();
        let work: Work = Box::new(move |connection| Ok(Box::new(work(connection)?)));
        self.jobs.as_ref().ok_or_else(closed)?.send((work, reply)).await.map_err(|_| closed())?;
        let outcome = self.polling.wait_for(outcome).await.map_err(|_| closed())??;
        Ok(*outcome.downcast().expect("the outcome of this same work"))
    }
}

impl Drop for WriterThread {
    /// Waits, because closing the last connection is what folds the write-ahead log into the file.
    fn drop(&mut self) {
        self.jobs = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn serve(
    mut connection: Connection,
    turn: &File,
    mut queue: mpsc::Receiver<Job>,
    polling: &Polling,
    empty_wal: &AtomicBool,
) {
    let mut wal_checked = Instant::now();
    while let Some(first) = queue.blocking_recv() {
        // The lock only orders the waiting; SQLite's own keeps writers apart if it fails.
        let _ = turn.lock();
        let queued = std::iter::from_fn(|| queue.try_recv().ok()).take(MAX_QUEUED_WRITES);
        let (works, replies): (Vec<_>, Vec<_>) = std::iter::once(first).chain(queued).unzip();
        let outcomes = transact(&mut connection, works).map_err(StoreError::from);
        let is_asked = empty_wal.swap(false, Ordering::Relaxed);
        if is_asked || wal_checked.elapsed() > WAL_CHECK_INTERVAL {
            wal_checked = Instant::now();
            let _ = restart_wal(&connection, if is_asked { 0 } else { MAX_WAL_BYTES });
        }
        let _ = turn.unlock();
        match outcomes {
            Ok(outcomes) => replies.into_iter().zip(outcomes).for_each(|(reply, done)| drop(reply.send(Ok(done)))),
            Err(error) => replies.into_iter().for_each(|reply| drop(reply.send(Err(error.clone())))),
        }
        while queue.is_empty() && polling.turn() {}
    }
}

fn transact(connection: &mut Connection, works: Vec<Work>) -> rusqlite::Result<Vec<Outcome>> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let outcomes = works.into_iter().map(|work| work(&transaction)).collect::<rusqlite::Result<_>>()?;
    transaction.commit()?;
    Ok(outcomes)
}

fn restart_wal(connection: &Connection, tolerated_bytes: u64) -> rusqlite::Result<()> {
    let wal = std::fs::metadata(format!("{}-wal", connection.path().unwrap_or_default()));
    if wal.is_ok_and(|wal| wal.len() > tolerated_bytes) {
        connection.busy_timeout(WAL_GAP_TIMEOUT)?;
        let restarted = connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        connection.busy_timeout(BUSY_TIMEOUT)?;
        restarted?;
    }
    Ok(())
}
