//! Finding the store in a database, and creating it. Any number of nodes may do so at once: each step
//! is one transaction that only one of them can win, and the others look again.

use anyhow::{Context, bail};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::database::describe;
use crate::store::{Identity, Result, SCHEMA_VERSION, StoreError, check_schema};

const MAX_ATTEMPTS: usize = 4;

/// The store's identity, if there is a store.
pub async fn find(db: &Client) -> anyhow::Result<Option<Identity>> {
    if !has_tables(db).await? {
        return Ok(None);
    }
    let row = db.query_opt("SELECT id, shards, secret FROM cluster", &[]).await.map_err(refused)?;
    let Some(row) = row else { return Ok(None) };
    let shards = row.try_get::<_, i64>(1)?.try_into()?;
    Ok(Some(Identity { cluster_id: row.try_get(0)?, shards, secret: row.try_get(2)? }))
}

pub async fn find_or_create(db: &Client, shards: Option<u16>) -> anyhow::Result<Identity> {
    if let Some(identity) = find(db).await? {
        return Ok(identity);
    }
    create_tables(db).await?;
    found_cluster(db, &Identity::generate(shards)).await?;
    find(db).await?.context("it was deleted while it was being created: try again")
}

pub async fn create_tables(db: &Client) -> anyhow::Result<()> {
    let mut cause = String::new();
    for _ in 0..MAX_ATTEMPTS {
        if has_tables(db).await? {
            return Ok(());
        }
        // IF NOT EXISTS would ask for the right to create schemas even of a user who was given this one.
        let schema = db.query_opt("SELECT 1 FROM pg_namespace WHERE nspname = 'killrweather'", &[]).await;
        let schema = if schema.map_err(refused)?.is_some() { "" } else { "CREATE SCHEMA killrweather;" };
        let tables = include_str!("schema.sql");
        match db.batch_execute(&format!("{schema} {tables} INSERT INTO schema_version VALUES ({SCHEMA_VERSION})")).await
        {
            Ok(()) => return Ok(()),
            Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => return Err(refused(error)),
            Err(error) => cause = describe(&error),
        }
    }
    bail!("cannot create its tables ({cause}): see that the schema killrweather is empty or absent")
}

/// False if there is a cluster already.
pub async fn found_cluster(db: &Client, identity: &Identity) -> Result<bool> {
    let sql = "WITH founded AS (
                   INSERT INTO cluster (id, shards, secret) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING shards
               )
               INSERT INTO shards (shard) SELECT generate_series(0, shards - 1) FROM founded";
    let founded = db.execute(sql, &[&identity.cluster_id, &i64::from(identity.shards), &identity.secret]).await;
    Ok(founded? > 0)
}

async fn has_tables(db: &Client) -> anyhow::Result<bool> {
    let exists = "SELECT 1 FROM pg_tables WHERE schemaname = 'killrweather' AND tablename = 'schema_version'";
    if db.query_opt(exists, &[]).await.map_err(refused)?.is_none() {
        return Ok(false);
    }
    let version = db.query_one("SELECT version FROM killrweather.schema_version", &[]).await.map_err(refused)?;
    check_schema(version.try_get(0)?)?;
    Ok(true)
}

fn refused(error: tokio_postgres::Error) -> anyhow::Error {
    if error.code() != Some(&SqlState::INSUFFICIENT_PRIVILEGE) {
        return StoreError::from(error).into();
    }
    anyhow::anyhow!(
        "{}: connect as the owner of the database, or of a schema named killrweather in it",
        describe(&error)
    )
}
