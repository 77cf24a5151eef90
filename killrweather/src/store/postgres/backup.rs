//! The tables, to and from a backup file, each way in one transaction on a connection of its own.

use std::pin::pin;
use std::time::Duration;

use futures_util::TryStreamExt;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::types::{ToSql, Type};

use super::{Database, connect, get, schema, within};
use crate::store::backup::{BackupReader, BackupWriter, Field, IS_IN_USE, Kind, Table, check_empty};
use crate::store::{Identity, Result};

/// The whole may take any time, so long as each step takes no more than this.
const STEP_TIMEOUT: Duration = Duration::from_secs(120);

/// Its name and columns.
fn layout(table: Table) -> (&'static str, &'static str) {
    match table {
        Table::Members => ("members", "incarnation, address, http, last_commit"),
        Table::Trims => ("trims", "writer, trimmed"),
        Table::Folds => ("folds", "shard, folded"),
        Table::Tails => ("tails", "shard, writer, after_commit"),
        Table::Log => ("log", "writer, commit_number, written_at, entries"),
        Table::Stations => ("stations", "station, search_name, record"),
        Table::Chunks => ("chunks", "station, data_type, first_time, stats, points"),
        Table::Settings => ("settings", "name, value"),
    }
}

async fn step<T>(call: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
    Ok(within(STEP_TIMEOUT, call).await??)
}

/// False if the database has no store.
pub async fn back_up(database: &Database, backup: &mut BackupWriter) -> anyhow::Result<bool> {
    let db = connect(database, Duration::ZERO).await?;
    step(db.batch_execute("SET enable_seqscan = on; BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")).await?;
    let Some(identity) = within(STEP_TIMEOUT, schema::find(&db)).await?? else { return Ok(false) };
    backup.begin(&identity)?;
    for table in Table::ALL {
        let (name, columns) = layout(table);
        let mut rows = pin!(step(db.query_raw(&format!("SELECT {columns} FROM {name}"), [0; 0])).await?);
        while let Some(row) = step(rows.try_next()).await? {
            let field = |(column, kind): (usize, &Kind)| match kind {
                Kind::Integer => get(&row, column).map(Field::Integer),
                Kind::Text => get(&row, column).map(Field::Text),
                Kind::Blob => get(&row, column).map(Field::Blob),
            };
            backup.row(table, &table.kinds().iter().enumerate().map(field).collect::<Result<Vec<_>>>()?)?;
        }
    }
    step(db.batch_execute("COMMIT")).await?;
    Ok(true)
}

pub async fn restore(database: &Database, identity: &Identity, mut backup: BackupReader) -> anyhow::Result<()> {
    let db = connect(database, Duration::ZERO).await?;
    within(STEP_TIMEOUT, schema::migrate(&db)).await??;
    let is_in_use = async || get(&step(db.query_one(IS_IN_USE, &[])).await?, 0);
    // Asked first without a lock, so as never to hold up a cluster that is named by mistake.
    check_empty(is_in_use().await?)?;
    // Deleting the cluster's row waits for a node that is joining, and shuts out any later one.
    step(db.batch_execute("BEGIN; DELETE FROM cluster")).await?;
    check_empty(is_in_use().await?)?;
    let emptied = ["members", "leases", "trims", "shards", "folds", "tails", "settings"];
    step(db.batch_execute(&emptied.map(|table| format!("DELETE FROM {table};")).concat())).await?;
    check_empty(!within(STEP_TIMEOUT, schema::found_cluster(&db, identity)).await??)?;

    let mut next = backup.row()?;
    while let Some((table, _)) = next {
        let (name, columns) = layout(table);
        let sink = step(db.copy_in(&format!("COPY {name} ({columns}) FROM STDIN (FORMAT binary)"))).await?;
        let mut copy = pin!(BinaryCopyInWriter::new(sink, &table.kinds().iter().map(sql_type).collect::<Vec<_>>()));
        while let Some((_, fields)) = next.take_if(|(of, _)| *of == table) {
            step(copy.as_mut().write(&fields.iter().map(sql_value).collect::<Vec<_>>())).await?;
            next = backup.row()?;
        }
        step(copy.finish()).await?;
    }
    let finish = "UPDATE members SET removed = true;
                  UPDATE cluster SET last_incarnation = (SELECT coalesce(max(incarnation), 0) FROM members);
                  COMMIT";
    Ok(step(db.batch_execute(finish)).await?)
}

fn sql_type(kind: &Kind) -> Type {
    match kind {
        Kind::Integer => Type::INT8,
        Kind::Text => Type::TEXT,
        Kind::Blob => Type::BYTEA,
    }
}

fn sql_value(field: &Field) -> &(dyn ToSql + Sync) {
    match field {
        Field::Integer(number) => number,
        Field::Text(text) => text,
        Field::Blob(blob) => blob,
    }
}
