//! HTTP, with the token, the trusted certificates and the limits.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, RETRY_AFTER};
use reqwest::{Certificate, Client, RequestBuilder, StatusCode, redirect};

use super::{Endpoint, MAX_LANES};

/// Longer than the 10 s for which a node may hold a write during a failover.
const WRITE_TIMEOUT: Duration = Duration::from_secs(15);
/// For requests that a node answers from memory.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REPLY_BYTES: usize = 4 << 20;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);

pub struct Transport {
    /// For loopback, which a proxy could not reach.
    direct: Client,
    proxied: Client,
}

pub struct Reply {
    pub status: StatusCode,
    pub retry_after: Option<Duration>,
    pub body: Vec<u8>,
}

impl Transport {
    pub fn new(endpoints: &[Endpoint], token: Option<String>, ca: Option<&Path>) -> Result<Self> {
        // Fails only if a provider is installed already, which serves as well.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is much quicker to build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut headers = HeaderMap::new();
        if let Some(token) = token {
            let value = HeaderValue::from_str(&format!("Bearer {token}"));
            let mut value = value.ok().context("the token must be one line of printable text")?;
            value.set_sensitive(true);
            headers.insert(AUTHORIZATION, value);
        }
        // Plain HTTP must not need the system's certificates: a small container has none.
        let roots = match ca {
            Some(path) => Some(read_certificates(path).with_context(|| format!("cannot use --ca {path:?}"))?),
            None => endpoints.iter().all(|endpoint| !endpoint.is_https).then(Vec::new),
        };
        let builder = || {
            let builder = Client::builder()
                .user_agent(concat!("killrweather-fog/", env!("CARGO_PKG_VERSION")))
                .default_headers(headers.clone())
                .redirect(redirect::Policy::none())
                .pool_max_idle_per_host(MAX_LANES);
            match roots.clone() {
                Some(roots) => builder.tls_certs_only(roots),
                None => builder,
            }
        };
        let remedy = "cannot set up TLS (give --ca a PEM file with the cluster's CA certificate)";
        Ok(Self { direct: builder().no_proxy().build().context(remedy)?, proxied: builder().build().context(remedy)? })
    }

    pub async fn get(&self, endpoint: &Endpoint, route: &str) -> Result<Reply> {
        exchange(self.client(endpoint).get(format!("{endpoint}{route}")).timeout(PROBE_TIMEOUT)).await
    }

    pub async fn post(&self, endpoint: &Endpoint, route: &str, json: String) -> Result<Reply> {
        write(self.client(endpoint).post(format!("{endpoint}{route}")), json).await
    }

    /// `condition` is an `If-Match` or `If-None-Match` header.
    pub async fn put(
        &self,
        endpoint: &Endpoint,
        route: &str,
        condition: (HeaderName, &str),
        json: String,
    ) -> Result<Reply> {
        write(self.client(endpoint).put(format!("{endpoint}{route}")).header(condition.0, condition.1), json).await
    }

    fn client(&self, endpoint: &Endpoint) -> &Client {
        if endpoint.is_loopback { &self.direct } else { &self.proxied }
    }
}

fn read_certificates(path: &Path) -> Result<Vec<Certificate>> {
    let certificates = Certificate::from_pem_bundle(&fs::read(path)?)?;
    ensure!(!certificates.is_empty(), "it holds no PEM certificate");
    Ok(certificates)
}

async fn write(request: RequestBuilder, json: String) -> Result<Reply> {
    exchange(request.timeout(WRITE_TIMEOUT).header(CONTENT_TYPE, "application/json").body(json)).await
}

async fn exchange(request: RequestBuilder) -> Result<Reply> {
    let mut response = request.send().await.map_err(explain)?;
    let retry_after = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
    let retry_after = retry_after.and_then(|text| parse_retry_after(text, Timestamp::now()));
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(explain)? {
        if body.len() + chunk.len() > MAX_REPLY_BYTES {
            bail!("its reply is longer than {MAX_REPLY_BYTES} bytes");
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Reply { status: response.status(), retry_after, body })
}

/// Keeps the innermost cause: the layers above it say only that a request failed.
fn explain(error: reqwest::Error) -> anyhow::Error {
    if error.is_timeout() {
        return anyhow!("no answer in time");
    }
    let cause = anyhow::Error::new(error).root_cause().to_string();
    let remedy = if cause.contains("UnknownIssuer") {
        "; give --ca the cluster's CA certificate"
    } else if ["InvalidContentType", "invalid HTTP version", "unexpected message"].iter().any(|it| cause.contains(it)) {
        "; check that this is its HTTP port, such as 17345, and whether it speaks http or https"
    } else {
        ""
    };
    anyhow!("{cause}{remedy}")
}

/// Reads seconds or an HTTP date.
fn parse_retry_after(text: &str, now: Timestamp) -> Option<Duration> {
    let wait = match text.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => now.duration_until(DateTimeParser::new().parse_timestamp(text).ok()?).try_into().ok()?,
    };
    Some(wait.min(MAX_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_is_capped() {
        let seconds = |text| parse_retry_after(text, "2020-01-15T16:46:21Z".parse().unwrap()).map(|d| d.as_secs());
        assert_eq!(seconds("2"), Some(2));
        assert_eq!(seconds("Wed, 15 Jan 2020 16:46:30 GMT"), Some(9));
        assert_eq!(seconds("18446744073709551615"), Some(MAX_RETRY_AFTER.as_secs()));
        assert_eq!(seconds("Wed, 15 Jan 2020 16:00:00 GMT"), None);
        assert_eq!(seconds("soon"), None);
    }
}
