//! `killrweather health`: a readiness check for containers, which have no curl.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use reqwest::Method;

use super::client::{self, Client, HOW_TO_REACH};

/// Shorter than the image's health check allows, so that the check's log shows the cause.
const TIMEOUT: Duration = Duration::from_secs(3);

/// Asks once, unlike the other subcommands: whoever runs a health check does the retrying.
pub async fn run(args: client::Args) -> anyhow::Result<()> {
    let request = Client::new(&args)?.request(Method::GET, &["readyz"]).timeout(TIMEOUT);
    let response = request
        .send()
        .await
        .map_err(|error| anyhow!("{}", anyhow::Error::from(error.without_url()).root_cause()))
        .with_context(|| format!("cannot reach the node ({HOW_TO_REACH})"))?;
    let status = response.status();
    let body = response.text().await.unwrap_or_default();
    if status.is_success() && body.trim() == "ready" {
        let _ = writeln!(std::io::stdout(), "ready");
        return Ok(());
    }
    match serde_json::from_str::<serde_json::Value>(&body).unwrap_or_default()["error"].as_str() {
        Some(cause) => bail!("{cause}"),
        None => bail!("that is not a node's answer ({status}): check that --url names a node's HTTP port"),
    }
}
