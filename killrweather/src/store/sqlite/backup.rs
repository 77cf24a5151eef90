//! The tables, to and from a backup file, each way in one transaction on a connection of its own.

use std::path::Path;

use rusqlite::types::Assign;
use rusqlite::{ToSql, TransactionBehavior, params_from_iter};

use super::connections::connect;
use super::{DATA_FILE, SETTINGS, Sqlite, found_cluster, read_identity};
use crate::store::Identity;
use crate::store::backup::{BackupReader, BackupWriter, Field, IS_IN_USE, Kind, Table, check_empty};
use crate::store::migration::check_schema;

/// How to read a table, and how to put one of its rows back.
fn statements(table: Table) -> (&'static str, &'static str) {
    match table {
        Table::Members => (
            "SELECT incarnation, address, http, last_commit FROM members",
            "INSERT INTO members (incarnation, address, http, last_commit, removed) VALUES (?, ?, ?, ?, 1)",
        ),
        Table::Trims => (
            "SELECT incarnation, trimmed FROM members WHERE trimmed > 0",
            "UPDATE members SET trimmed = ?2 WHERE incarnation = ?1",
        ),
        Table::Folds => {
            ("SELECT shard, folded FROM shards WHERE folded > 0", "UPDATE shards SET folded = ?2 WHERE shard = ?1")
        }
        Table::Tails => ("SELECT * FROM tails", "INSERT INTO tails VALUES (?, ?, ?)"),
        Table::Log => ("SELECT * FROM log", "INSERT INTO log VALUES (?, ?, ?, ?)"),
        Table::Stations => (
            "SELECT station, CAST(search_name AS BLOB), record FROM stations",
            "INSERT INTO stations VALUES (?, CAST(? AS TEXT), ?)",
        ),
        Table::Chunks => ("SELECT * FROM chunks", "INSERT INTO chunks VALUES (?, ?, ?, ?, ?)"),
        Table::Settings => ("SELECT * FROM settings", "INSERT INTO settings VALUES (?, ?)"),
    }
}

impl ToSql for Field {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Integer(number) => number.to_sql(to),
            Self::Text(text) => text.to_sql(to),
            Self::Blob(blob) => blob.to_sql(to),
        }
    }
}

pub fn back_up(folder: &Path, backup: &mut BackupWriter) -> anyhow::Result<()> {
    let mut connection = connect(&folder.join(DATA_FILE))?;
    let db = connection.transaction()?;
    check_schema(db.pragma_query_value(None, "user_version", |row| row.get(0))?)?;
    backup.begin(&read_identity(&db)?)?;
    for table in Table::ALL {
        let mut select = db.prepare(statements(table).0)?;
        let mut rows = select.query([])?;
        while let Some(row) = rows.next()? {
            let field = |(column, kind): (usize, &Kind)| match kind {
                Kind::Integer => row.get(column).map(Field::Integer),
                Kind::Text => row.get(column).map(Field::Text),
                Kind::Blob => row.get(column).map(Field::Blob),
            };
            backup.row(table, &table.kinds().iter().enumerate().map(field).collect::<Result<Vec<_>, _>>()?)?;
        }
    }
    Ok(())
}

pub fn restore(folder: &Path, identity: &Identity, mut backup: BackupReader) -> anyhow::Result<()> {
    drop(Sqlite::open_blocking(folder, Some(identity.shards))?);
    let mut connection = connect(&folder.join(DATA_FILE))?;
    connection.execute_batch(SETTINGS)?;
    // Asked first without the lock, which a busy cluster would not give up.
    check_empty(connection.query_row(IS_IN_USE, [], |row| row.get(0))?)?;
    let db = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    check_empty(db.query_row(IS_IN_USE, [], |row| row.get(0))?)?;
    db.execute_batch(
        "DELETE FROM cluster; DELETE FROM members; DELETE FROM shards; DELETE FROM tails; DELETE FROM settings",
    )?;
    found_cluster(&db, identity)?;
    while let Some((table, fields)) = backup.row()? {
        db.prepare_cached(statements(table).1)?.execute(params_from_iter(fields))?;
    }
    Ok(db.commit()?)
}
