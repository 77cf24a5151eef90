//! `--store`, which the server, `backup` and `restore` share.

use crate::store::Location;

const DEFAULT_FOLDER: &str = "killrweather-data";

#[derive(clap::Args)]
pub struct StoreFlag {
    /// A folder, or a postgres:// URL. All nodes of a cluster share one [default: ./killrweather-data]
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
