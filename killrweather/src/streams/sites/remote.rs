//! The other site, over HTTP.

use std::fmt;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use reqwest::{StatusCode, Url};
use rustls::RootCertStore;
use tokio::task::spawn_blocking;

use super::status::Meters;
use super::wire::{self, Answer, Call};
use crate::sharding::Failure;
use crate::tls;
use crate::weather::excerpt;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the other site waits for a change and then for a failover.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ERROR_CHARS: usize = 400;

#[derive(Clone)]
pub struct Remote {
    pub url: Url,
    token: Option<String>,
    http: reqwest::Client,
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.url.as_str().trim_end_matches('/'))
    }
}

impl Remote {
    pub fn new(url: Url, token: Option<String>, roots: RootCertStore) -> anyhow::Result<Self> {
        let http = tls::http_client(roots).connect_timeout(CONNECT_TIMEOUT).timeout(CALL_TIMEOUT).build()?;
        Ok(Self { url, token, http })
    }

    pub(super) async fn call(&self, call: Call, meters: &Meters) -> anyhow::Result<Answer> {
        let (mut url, body) = (self.url.clone(), spawn_blocking(move || wire::encode(&call)).await?);
        url.path_segments_mut().expect("an HTTP URL has a path").pop_if_empty().extend(wire::PATH);
        let (sent, request) = (body.len(), self.http.post(url).body(body));
        let unreachable = |error: reqwest::Error| {
            let cause = anyhow::Error::from(error.without_url()).root_cause().to_string();
            let remedy =
                if cause.contains("certificate") { "give its authority with --sync-ca" } else { "check the line" };
            anyhow!("cannot reach {self} ({cause}): {remedy}")
        };
        let mut response =
            self.token.iter().fold(request, |it, token| it.bearer_auth(token)).send().await.map_err(unreachable)?;
        let mut bytes = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            ensure!(bytes.len() + chunk.len() <= wire::MAX_BYTES, "{self} sent too long an answer: check --sync-with");
            bytes.extend_from_slice(&chunk);
        }
        meters.sent_bytes.inc_by(sent as u64);
        meters.received_bytes.inc_by(bytes.len() as u64);
        match response.status() {
            StatusCode::OK => Ok(spawn_blocking(move || wire::decode(&bytes)).await??),
            status => Err(self.refusal(status, &bytes)),
        }
    }

    fn refusal(&self, status: StatusCode, body: &[u8]) -> anyhow::Error {
        let body = serde_json::from_slice::<serde_json::Value>(body).unwrap_or_default();
        let words = body["error"].as_str().map(|error| excerpt(error, MAX_ERROR_CHARS).replace(char::is_control, " "));
        match (status, words) {
            (StatusCode::UNAUTHORIZED, _) => anyhow!("{self} needs a token, or another one: give --sync-token-file"),
            // Of the calls about one station, only some may need more than the token allows.
            (StatusCode::FORBIDDEN, Some(words)) => {
                Failure::Conflict(format!("{self} refuses the token of --sync-token-file ({words})")).into()
            }
            (StatusCode::NOT_FOUND, _) => {
                anyhow!("{self} has no route for sites: check --sync-with, or upgrade that site")
            }
            (_, Some(words)) => anyhow!("{self} answered {status}: {words}"),
            (_, None) => anyhow!("{self} answered {status}: check that --sync-with names a node's HTTP port"),
        }
    }
}
