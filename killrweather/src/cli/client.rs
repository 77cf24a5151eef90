//! How the subcommands talk to a running cluster.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use reqwest::{RequestBuilder, Response, StatusCode, Url};
use rustls::RootCertStore;
use serde::Deserialize;

use super::secrets;
use crate::tls;
use crate::weather::Definition;

pub const NOT_OURS: &str = "the reply is not KillrWeather's: check --url";
pub const HOW_TO_REACH: &str = "start killrweather, or check --ca and --url, which takes an HTTP port such as 17345";
const DEFAULT_URL: &str = "http://127.0.0.1:17345";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than a node holds a request during a failover.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// For how long a request is sent again, once the node has answered any.
const RETRY_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
#[group(id = "client")]
pub struct Args {
    #[arg(long, env = "KILLRWEATHER_URL", value_parser = url)]
    #[arg(help = format!("Any node of the cluster [default: {DEFAULT_URL}]"))]
    url: Option<Url>,
    /// The token, if the cluster needs one
    #[arg(long, env = "KILLRWEATHER_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A file whose first line is the token
    #[arg(long, env = "KILLRWEATHER_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The PEM authority of the node's certificate [default: the system's]
    #[arg(long, env = "KILLRWEATHER_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
}

impl Args {
    pub fn names_a_node(&self) -> bool {
        self.url.is_some()
    }
}

pub fn url(text: &str) -> Result<Url, &'static str> {
    let full = match text.parse::<u16>() {
        Ok(port) => format!("http://127.0.0.1:{port}"),
        Err(_) if text.contains("://") => text.to_owned(),
        Err(_) => format!("http://{text}"),
    };
    let url = Url::parse(&full).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("write a node's HTTP address, such as http://127.0.0.1:17345")
}

pub struct Client {
    http: reqwest::Client,
    base: Url,
    token: Option<String>,
    has_answered: std::sync::atomic::AtomicBool,
}

impl Client {
    pub fn new(args: &Args) -> anyhow::Result<Self> {
        let base = args.url.clone().map_or_else(|| DEFAULT_URL.parse(), Ok)?;
        let roots = if base.scheme() == "https" { tls::roots(args.ca.as_deref())? } else { RootCertStore::empty() };
        let http = tls::http_client(roots).connect_timeout(CONNECT_TIMEOUT).read_timeout(READ_TIMEOUT).build()?;
        let token = secrets::read(args.token.as_deref(), args.token_file.as_deref())?.into_iter().next();
        Ok(Self { http, base, token, has_answered: false.into() })
    }

    /// Makes the users' own types known to this process, and gives them. An older node has none.
    pub async fn load_types(&self) -> anyhow::Result<Vec<Definition>> {
        #[derive(Deserialize)]
        struct Reply {
            types: Vec<Listed>,
        }
        #[derive(Deserialize)]
        struct Listed {
            #[serde(flatten)]
            definition: Definition,
            #[serde(rename = "builtIn")]
            built_in: bool,
        }
        let response =
            self.send(self.request(reqwest::Method::GET, &["v1", "types"]), &[StatusCode::NOT_FOUND]).await?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(Vec::new());
        }
        let reply: Reply = response.json().await.context(NOT_OURS)?;
        let own = reply.types.into_iter().filter(|listed| !listed.built_in);
        own.map(|Listed { definition, .. }| Ok(definition.register().map(|_| definition)?)).collect()
    }

    /// A request for the path made of `segments`.
    pub fn request(&self, method: reqwest::Method, segments: &[&str]) -> RequestBuilder {
        let mut url = self.base.clone();
        url.path_segments_mut().expect("an HTTP URL has a path").pop_if_empty().extend(segments);
        let request = self.http.request(method, url);
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    /// Sends until there is an answer other than 503, which is safe for every route. An error status
    /// becomes an error with the node's own words, unless it is `expected`.
    pub async fn send(&self, request: RequestBuilder, expected: &[StatusCode]) -> anyhow::Result<Response> {
        use std::sync::atomic::Ordering::Relaxed;
        let (node, deadline) = (self.base.origin().ascii_serialization(), Instant::now() + RETRY_TIMEOUT);
        loop {
            let failure = match request.try_clone().context("the request cannot be repeated")?.send().await {
                Ok(response) => {
                    self.has_answered.store(true, Relaxed);
                    match response.status() {
                        status if status.is_success() || expected.contains(&status) => return Ok(response),
                        StatusCode::SERVICE_UNAVAILABLE => refusal(&node, response).await,
                        _ => return Err(refusal(&node, response).await),
                    }
                }
                Err(error) => {
                    let cause = anyhow::Error::from(error.without_url()).root_cause().to_string();
                    if !self.has_answered.load(Relaxed) {
                        bail!("cannot reach {node} ({cause}): {HOW_TO_REACH}");
                    }
                    anyhow!("{node} has stopped answering ({cause}): run this again, which is safe")
                }
            };
            if Instant::now() > deadline {
                return Err(failure);
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

async fn refusal(node: &str, response: Response) -> anyhow::Error {
    let status = response.status();
    let body = response.json::<serde_json::Value>().await.unwrap_or_default();
    match (status, body["error"].as_str()) {
        (StatusCode::UNAUTHORIZED, _) => anyhow!("{node} needs a token, or another one: give --token or --token-file"),
        (_, Some(error)) => anyhow!("{node} answered {status}: {error}"),
        (_, None) => anyhow!("{node} answered {status}: check that --url names a node's HTTP port"),
    }
}
