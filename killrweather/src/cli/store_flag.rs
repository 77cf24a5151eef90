//! `--store`, which the server, `backup` and `restore` share, and the server's `--store-connections`.

use crate::store::{Location, PoolSizes};

const DEFAULT_FOLDER: &str = "killrweather-data";

#[derive(clap::Args)]
pub struct StoreFlag {
    /// A folder for SQLite, or a postgres:// URL. All nodes of a cluster share one [default: ./killrweather-data]
    // Read as text, because clap would repeat a bad URL, password and all.
    #[arg(long, env = "KILLRWEATHER_STORE", hide_env_values = true, value_name = "DIR|URL")]
    store: Option<String>,
}

impl StoreFlag {
    pub fn is_given(&self) -> bool {
        self.store.is_some()
    }

    pub fn location(&self) -> anyhow::Result<Location> {
        self.store.as_deref().unwrap_or(DEFAULT_FOLDER).parse().map_err(|cause| anyhow::anyhow!("bad --store: {cause}"))
    }
}

#[derive(clap::Args)]
pub struct ConnectionsFlag {
    /// The most connections to PostgreSQL for each node. Three have fixed jobs, and the rest are for reads
    #[arg(
        long, env = "KILLRWEATHER_STORE_CONNECTIONS", value_name = "N", default_value_t = PoolSizes::DEFAULT_PER_NODE,
        value_parser = clap::value_parser!(u16).range(i64::from(PoolSizes::MIN_PER_NODE)..)
    )]
    store_connections: u16,
}

impl ConnectionsFlag {
    /// For a process that runs so many `nodes`.
    pub fn pool_sizes(&self, nodes: usize) -> PoolSizes {
        PoolSizes::new(self.store_connections, nodes)
    }
}
