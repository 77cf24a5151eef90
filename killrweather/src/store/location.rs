//! Which store `--store` names, and opening it.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::Context;

use super::Store;
use super::sqlite::{self, Sqlite};

#[derive(Clone)]
pub enum Location {
    Folder(PathBuf),
}

impl Location {
    /// True if opening it would certainly create a new store.
    pub fn is_new(&self) -> bool {
        match self {
            Self::Folder(folder) => !folder.join(sqlite::DATA_FILE).exists(),
        }
    }

    /// Opens the store, creating it if need be. `shards` must match an existing store's count.
    pub async fn open(&self, shards: Option<u16>) -> anyhow::Result<Arc<dyn Store>> {
        let store: anyhow::Result<Arc<dyn Store>> = match self {
            Self::Folder(folder) => Sqlite::open(folder.clone(), shards).await.map(|store| Arc::new(store) as _),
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
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self::Folder(text.into()))
    }
}

/// Never shows a password.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => std::path::absolute(folder).as_ref().unwrap_or(folder).display().fmt(f),
        }
    }
}
