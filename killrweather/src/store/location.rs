//! Which store `--store` names, and what is done to a store as a whole: opening, backing up and restoring.

use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use tokio::task::spawn_blocking;

use super::backup::{BackupReader, BackupWriter, Contents};
use super::postgres::{self, Postgres};
use super::sqlite::{self, Sqlite};
use super::{Database, PoolSizes, Store};

/// Where a store is. Its `Display` has no password.
#[derive(Clone)]
pub enum Location {
    /// SQLite, in this folder. Only the nodes of one machine can share it.
    Folder(PathBuf),
    /// A schema of this database.
    Postgres(Database),
}

impl Location {
    /// True if opening it would certainly create a new store.
    pub fn is_new(&self) -> bool {
        match self {
            Self::Folder(folder) => !folder.join(sqlite::DATA_FILE).exists(),
            Self::Postgres(_) => false,
        }
    }

    /// Sets how many connections the store may open, if it is PostgreSQL.
    pub fn with_pool_sizes(mut self, sizes: PoolSizes) -> Self {
        if let Self::Postgres(database) = &mut self {
            database.pool_sizes = sizes;
        }
        self
    }

    /// Opens the store, creating it if need be. `shards` must match an existing store's count.
    pub async fn open(&self, shards: Option<u16>) -> anyhow::Result<Arc<dyn Store>> {
        let store: anyhow::Result<Arc<dyn Store>> = match self {
            Self::Folder(folder) => Sqlite::open(folder.clone(), shards).await.map(|store| Arc::new(store) as _),
            Self::Postgres(database) => Postgres::open(database, shards).await.map(|store| Arc::new(store) as _),
        };
        let store = store.with_context(|| format!("cannot open the store {self}"))?;
        let fixed = store.identity().shards;
        if let Some(asked) = shards.filter(|asked| *asked != fixed) {
            anyhow::bail!(
                "the store {self} has {fixed} shards, not {asked}, and the count is fixed when a store is created: \
                 leave --shards out, or name a new store with --store"
            );
        }
        Ok(store)
    }

    /// Copies one snapshot of the store into `file`, and syncs it. It changes nothing in the store.
    pub async fn back_up(&self, file: File) -> anyhow::Result<Contents> {
        const NO_STORE: &str = "there is no store there: name the cluster's store with --store";
        ensure!(!self.is_new(), NO_STORE);
        let mut backup = BackupWriter::new(file);
        match self.clone() {
            Self::Folder(folder) => {
                spawn_blocking(move || sqlite::backup::back_up(&folder, &mut backup).and_then(|()| backup.finish()))
                    .await?
            }
            Self::Postgres(database) => {
                ensure!(postgres::backup::back_up(&database, &mut backup).await?, NO_STORE);
                backup.finish()
            }
        }
    }

    /// Loads all of a backup into an empty store, or none of it.
    pub async fn restore(&self, file: &Path) -> anyhow::Result<Contents> {
        // A bad file must not even leave a new, empty store behind, which a node would happily serve.
        let contents = BackupReader::open(file)?.0.check()?;
        let (backup, identity) = BackupReader::open(file)?;
        match self.clone() {
            Self::Folder(folder) => {
                spawn_blocking(move || sqlite::backup::restore(&folder, &identity, backup)).await??
            }
            Self::Postgres(database) => postgres::backup::restore(&database, &identity, backup).await?,
        }
        Ok(contents)
    }
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const KEYWORDS: [&str; 7] = ["host", "hostaddr", "port", "dbname", "user", "password", "service"];
        let has_keyword = |(at, _)| text[..at].split_whitespace().last().is_some_and(|word| KEYWORDS.contains(&word));
        // A slip in a URL must not become a folder with a password in its name.
        let is_url = text.contains("://") || ["postgres:", "postgresql:"].iter().any(|start| text.starts_with(start));
        match text {
            "" => Err("it is empty: name a folder, or a postgres:// URL".into()),
            _ if is_url || text.match_indices('=').any(has_keyword) => text.parse().map(Self::Postgres),
            _ => Ok(Self::Folder(text.into())),
        }
    }
}

/// Never shows a password.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => std::path::absolute(folder).as_ref().unwrap_or(folder).display().fmt(f),
            Self::Postgres(database) => database.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_looks_like_a_database_is_never_a_folder() {
        for text in ["mysql://u:hush@a/d", "postgres:/u:hush@a/d", "host=a password=hush", "password = hush", ""] {
            let error = text.parse::<Location>().err().expect(text);
            assert!(error.contains("postgres://") && !error.contains("hush"), "{error}");
        }
        for text in ["data", "postgres", "/srv/year=2020/my data", "./host=a"] {
            assert!(matches!(text.parse(), Ok(Location::Folder(_))), "{text}");
        }
        let location: Location = "postgresql://u:hush@a,b:7/d?password=hush".parse().unwrap();
        assert_eq!(location.to_string(), "postgres://u@a:5432,b:7/d");
    }
}
