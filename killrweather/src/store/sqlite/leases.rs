//! Leases, in a database of their own, so that no commit and no full disk can hold up a renewal.
//!
//! Renewals are not synced: whatever loses its last writes also ends every process that held a lease.
//! Each member also holds a lock on a file. The kernel drops it when the process ends, which proves
//! a death at once, where a silent beat takes a whole lease to.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, params};

use super::connections::connect;
use crate::store::{Incarnation, Member, Report};

/// The write-ahead log restarts this early, so that it soon stops asking the disk for room.
const SCHEMA: &str = "
    PRAGMA page_size = 512; PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 4;
    CREATE TABLE IF NOT EXISTS leases (incarnation INTEGER PRIMARY KEY, beat INTEGER NOT NULL, report TEXT NOT NULL)";

pub struct Leases {
    folder: PathBuf,
    connection: Mutex<Connection>,
    held: Mutex<HashMap<Incarnation, File>>,
    _in_use: File,
}

impl Leases {
    /// The caller keeps other processes from opening at the same time.
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        let in_use = File::create(folder.join("open.lock"))?;
        if in_use.try_lock().is_ok() {
            // A power cut may have damaged it, and with no process alive nothing in it matters.
            for name in ["leases.db-wal", "leases.db-shm", "leases.db"] {
                let _ = fs::remove_file(folder.join(name));
            }
            in_use.unlock()?;
        }
        in_use.lock_shared()?;
        let connection = connect(&folder.join("leases.db"))?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self {
            folder: folder.to_owned(),
            connection: Mutex::new(connection),
            held: Mutex::default(),
            _in_use: in_use,
        })
    }

    fn lock_file(&self, member: Incarnation) -> PathBuf {
        self.folder.join(format!("member-{member}.lock"))
    }

    pub fn grant(&self, member: Incarnation) -> rusqlite::Result<()> {
        // A file that nobody holds would say that this member is dead, so none is better.
        match File::create(self.lock_file(member)).ok().filter(|file| file.try_lock().is_ok()) {
            Some(file) => drop(self.held.lock().insert(member, file)),
            None => drop(fs::remove_file(self.lock_file(member))),
        }
        self.connection.lock().execute("INSERT OR REPLACE INTO leases VALUES (?, 0, '{}')", [member.0]).map(drop)
    }

    /// False once the lease is expired.
    pub fn renew(&self, member: Incarnation, report: &Report) -> rusqlite::Result<bool> {
        let connection = self.connection.lock();
        let mut renew =
            connection.prepare_cached("UPDATE leases SET beat = beat + 1, report = ? WHERE incarnation = ?")?;
        Ok(renew.execute(params![report.to_text(), member.0])? == 1)
    }

    pub fn expire(&self, member: Incarnation, beat: Option<i64>) -> rusqlite::Result<bool> {
        let connection = self.connection.lock();
        let expire = "DELETE FROM leases WHERE incarnation = ?1 AND beat = coalesce(?2, beat)";
        connection.execute(expire, params![member.0, beat])?;
        let ended = lease(&connection, member)?.is_none();
        if ended {
            self.held.lock().remove(&member);
            let _ = fs::remove_file(self.lock_file(member));
        }
        Ok(ended)
    }

    /// Fills in what the leases know of `members`.
    pub fn describe(&self, members: &mut [Member]) -> rusqlite::Result<()> {
        for member in members {
            let lease = lease(&self.connection.lock(), member.incarnation)?;
            let unlocked = |file: File| file.try_lock_shared().is_ok();
            member.ended = lease.is_none() || File::open(self.lock_file(member.incarnation)).is_ok_and(unlocked);
            (member.beat, member.report) = lease.unwrap_or_default();
        }
        Ok(())
    }
}

fn lease(connection: &Connection, member: Incarnation) -> rusqlite::Result<Option<(i64, Report)>> {
    connection
        .prepare_cached("SELECT beat, report FROM leases WHERE incarnation = ?")?
        .query_row([member.0], |row| Ok((row.get(0)?, Report::from_text(&row.get::<_, String>(1)?))))
        .optional()
}
