//! Brings a store's tables up to date, one numbered step at a time.
//!
//! Step `n` turns schema version `n - 1` into `n`, in one transaction; a new store starts at version 0 and takes every
//! step. A released step never changes. Nodes of the release before may still be running while a step is taken, so a
//! step only adds. Those nodes cannot start again afterwards: they say that they must be upgraded.

/// The version that this release writes.
pub const SCHEMA_VERSION: usize = 2;

/// The SQL of each step, for one kind of store.
pub type Steps = [&'static str; SCHEMA_VERSION];

/// The steps that a store of `version` still needs, each with the version that it leads to.
pub fn pending(steps: &Steps, version: i64) -> anyhow::Result<impl Iterator<Item = (i64, &'static str)>> {
    check_schema(version)?;
    Ok((1..).zip(*steps).filter(move |(step, _)| *step > version))
}

/// Refuses a store that a later release has migrated.
pub fn check_schema(version: i64) -> anyhow::Result<()> {
    anyhow::ensure!(
        version <= SCHEMA_VERSION as i64,
        "it has schema version {version}, and this killrweather reads up to {SCHEMA_VERSION}: upgrade killrweather"
    );
    Ok(())
}
