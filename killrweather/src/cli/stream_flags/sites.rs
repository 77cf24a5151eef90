//! The flags for links to other sites.

use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use rustls::RootCertStore;

use crate::cli::{client, secrets};
use crate::streams::sites::{Direction, Glob, Remote, Settings};
use crate::tls;
use crate::weather::StationId;
use crate::weather::site::SiteName;

#[derive(clap::Args)]
#[command(next_help_heading = "Sites")]
#[group(id = "sites")]
pub struct Args {
    /// This cluster's name among the sites that copy each other's stations. Give every node the same, and keep it
    #[arg(long, env = "KILLRWEATHER_SITE", value_name = "NAME")]
    site: Option<SiteName>,
    /// Another site's HTTP address, to connect to. Repeatable. Give every node the same
    // Read as text, because clap would repeat a bad URL, password and all.
    #[arg(long, env = "KILLRWEATHER_SYNC_WITH", value_name = "URL", value_delimiter = ',', requires = "site")]
    sync_with: Vec<String>,
    /// Whether our stations are copied there, theirs here, or both [default: push]
    #[arg(long, env = "KILLRWEATHER_SYNC", value_name = "push|pull|both", requires = "sync_with")]
    sync: Option<Direction>,
    /// Copy only the stations whose ids fit this, with * and ?. Repeatable
    #[arg(
        long,
        env = "KILLRWEATHER_SYNC_STATIONS",
        value_name = "GLOB",
        value_delimiter = ',',
        requires = "sync_with"
    )]
    sync_stations: Vec<Glob>,
    /// Put this before the id of each copy, so that it cannot clash with the receiver's own
    #[arg(long, env = "KILLRWEATHER_SYNC_PREFIX", value_name = "TEXT", requires = "sync_with")]
    sync_prefix: Option<String>,
    /// A file with the other site's token: its write token to push, or its read token to pull. With several links,
    /// one line for all, or one for each in their order
    #[arg(long, env = "KILLRWEATHER_SYNC_TOKEN_FILE", value_name = "FILE", requires = "sync_with")]
    sync_token_file: Option<PathBuf>,
    /// The PEM authority of the other site's certificate [default: the system's]
    #[arg(long, env = "KILLRWEATHER_SYNC_CA", value_name = "FILE", requires = "sync_with")]
    sync_ca: Option<PathBuf>,
}

impl Args {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        let prefix = self.sync_prefix.clone().unwrap_or_default();
        let fits = format!("{prefix}x").parse::<StationId>().is_ok();
        ensure!(fits, "bad --sync-prefix: use a few of A-Z a-z 0-9 . _ : -, such as harbour-");
        let (tokens, mut remotes) = (secrets::read(None, self.sync_token_file.as_deref())?, Vec::<Remote>::new());
        for (place, text) in self.sync_with.iter().enumerate() {
            let url = client::url(text).map_err(|remedy| anyhow!("bad --sync-with: {remedy}"))?;
            ensure!(
                url.username().is_empty() && url.password().is_none() && url.query().is_none(),
                "--sync-with takes only an address: put the token in --sync-token-file"
            );
            let has_tls = url.scheme() == "https";
            let roots = if has_tls { tls::roots(self.sync_ca.as_deref())? } else { RootCertStore::empty() };
            let token = tokens.get(if tokens.len() == self.sync_with.len() { place } else { 0 }).cloned();
            let remote = Remote::new(url, token, roots)?;
            ensure!(
                remotes.iter().all(|other| other.url != remote.url),
                "--sync-with names {remote} twice: name it once"
            );
            remotes.push(remote);
        }
        let has_tls = remotes.iter().any(|remote| remote.url.scheme() == "https");
        ensure!(has_tls || self.sync_ca.is_none(), "--sync-ca needs TLS: write --sync-with https://HOST:PORT");
        let (site, direction) = (self.site.clone(), self.sync.unwrap_or(Direction::Push));
        Ok(Settings { site, remotes, direction, stations: self.sync_stations.clone(), prefix })
    }
}
