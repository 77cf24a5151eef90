//! Finding the store in a database, and creating or migrating it. Any number of nodes may do so at once: each step
//! is one transaction that only one of them can win, and the others look again.

use anyhow::{Context, bail};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::database::describe;
use crate::store::{Identity, Result, StoreError, migration};

const MIGRATIONS: migration::Steps = [include_str!("migrations/1.sql"), include_str!("migrations/2.sql")];
/// How often a step may fail, as it does when another node takes it first.
const MAX_ATTEMPTS: usize = 4;

/// The store's identity, if there is a store.
pub async fn find(db: &Client) -> anyhow::Result<Option<Identity>> {
    if version(db).await? == 0 {
        return Ok(None);
    }
    let row = db.query_opt("SELECT id, shards, secret FROM cluster", &[]).await.map_err(refused)?;
    let Some(row) = row else { return Ok(None) };
    let shards = row.try_get::<_, i64>(1)?.try_into()?;
    Ok(Some(Identity { cluster_id: row.try_get(0)?, shards, secret: row.try_get(2)? }))
}

pub async fn find_or_create(db: &Client, shards: Option<u16>) -> anyhow::Result<Identity> {
    migrate(db).await?;
    if let Some(identity) = find(db).await? {
        return Ok(identity);
    }
    found_cluster(db, &Identity::generate(shards)).await?;
    find(db).await?.context("it was deleted while it was being created: try again")
}

/// Takes the steps that the tables still need: all of them, if there are none yet.
pub async fn migrate(db: &Client) -> anyhow::Result<()> {
    let mut failures = 0;
    while let Some((step, sql)) = { migration::pending(&MIGRATIONS, version(db).await?)?.next() } {
        let transaction = if step == 1 {
            // IF NOT EXISTS would ask for the right to create schemas even of a user who was given this one.
            let schema = db.query_opt("SELECT 1 FROM pg_namespace WHERE nspname = 'killrweather'", &[]).await;
            let schema = if schema.map_err(refused)?.is_some() { "" } else { "CREATE SCHEMA killrweather;" };
            format!("{schema} {sql} INSERT INTO schema_version VALUES (1)")
        } else {
            format!(
                "DO $claim$ BEGIN
                     UPDATE schema_version SET version = {step} WHERE version = {step} - 1;
                     IF NOT FOUND THEN RAISE 'another node has taken this step'; END IF;
                 END $claim$;
                 {sql}"
            )
        };
        match db.batch_execute(&transaction).await {
            Ok(()) => {}
            Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => return Err(refused(error)),
            Err(_) if failures < MAX_ATTEMPTS => failures += 1,
            Err(error) if step == 1 => {
                bail!(
                    "cannot create its tables ({}): see that the schema killrweather is empty or absent",
                    describe(&error)
                )
            }
            Err(error) => bail!("cannot migrate it to schema version {step} ({}): start again", describe(&error)),
        }
    }
    Ok(())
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

/// The schema version, or 0 if there are no tables.
async fn version(db: &Client) -> anyhow::Result<i64> {
    let exists = "SELECT 1 FROM pg_tables WHERE schemaname = 'killrweather' AND tablename = 'schema_version'";
    if db.query_opt(exists, &[]).await.map_err(refused)?.is_none() {
        return Ok(0);
    }
    let version = db.query_one("SELECT version FROM killrweather.schema_version", &[]).await.map_err(refused)?;
    let version = version.try_get(0)?;
    migration::check_schema(version).map(|()| version)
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
