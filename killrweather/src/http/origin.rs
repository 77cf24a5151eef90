//! Which web pages may use a node.
//!
//! A browser can reach a node that has no tokens, so any page that its user opens could write to it, delete
//! from it or stop it. Such requests are refused. The operator lets chosen origins in with `--allow-origin`.

use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use axum::Router;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Request, StatusCode, Uri, header};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use super::Settings;
use super::error::{ApiError, Result};

/// How long a browser may remember that it was let in.
const PREFLIGHT_MAX_AGE: Duration = Duration::from_secs(600);

/// A value of `--allow-origin`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AllowedOrigin {
    Any,
    /// As a browser writes it: in lower case, with no path and no default port.
    Exactly(String),
}

impl FromStr for AllowedOrigin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == "*" {
            return Ok(Self::Any);
        }
        let remedy = "write a scheme and a host with no path, such as https://example.com or http://localhost:8080";
        let url: Uri = text.to_ascii_lowercase().parse().map_err(|_| remedy)?;
        let (scheme, host) = url.scheme_str().zip(url.authority()).ok_or(remedy)?;
        if url.path() != "/" || url.query().is_some() || host.as_str().contains(['*', '@']) {
            return Err(remedy);
        }
        let is_default_port = matches!((scheme, host.port_u16()), ("http", Some(80)) | ("https", Some(443)));
        Ok(Self::Exactly(format!("{scheme}://{}", if is_default_port { host.host() } else { host.as_str() })))
    }
}

fn is_allowed(allowed: &[AllowedOrigin], origin: &HeaderValue) -> bool {
    allowed.iter().any(|allowed| match allowed {
        AllowedOrigin::Any => true,
        AllowedOrigin::Exactly(allowed) => origin == allowed,
    })
}

/// Answers preflight requests, and lets the allowed origins read responses. They still need a token, if the node has any.
pub fn with_cors(router: Router, allowed: &[AllowedOrigin]) -> Router {
    if allowed.is_empty() {
        return router;
    }
    let allowed = allowed.to_vec();
    router.layer(
        CorsLayer::new()
            .allow_origin(AllowOrigin::predicate(move |origin, _| is_allowed(&allowed, origin)))
            .allow_methods(AllowMethods::mirror_request())
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers(tower_http::cors::Any)
            .max_age(PREFLIGHT_MAX_AGE),
    )
}

/// Refuses what a browser sends to a node with no tokens on behalf of a page that is not allowed.
pub fn check<B>(request: &Request<B>, settings: &Settings) -> Result<()> {
    if !settings.tokens.is_empty() {
        return Ok(());
    }
    let headers = request.headers();
    let host = text(headers, header::HOST.as_str());
    // A page can point its own name at 127.0.0.1, and is then of the same origin.
    if host.zip(settings.loopback_name.as_deref()).is_some_and(|(host, own_name)| !is_local(host, own_name)) {
        return Err(forbidden(
            "a node without tokens answers only to localhost or its IP address: use one, or start it with --token",
        ));
    }
    // Consoles upload with GET, so the method does not tell a write from a read. Only the dashboard may be linked to.
    if request.uri().path() != "/"
        && is_from_elsewhere(headers, host)
        && !headers.get(header::ORIGIN).is_some_and(|origin| is_allowed(&settings.allowed_origins, origin))
    {
        return Err(forbidden("a page of another origin may not use this node: name its origin with --allow-origin"));
    }
    Ok(())
}

fn forbidden(error: &str) -> ApiError {
    ApiError::new(StatusCode::FORBIDDEN, error)
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn is_local(host: &str, own_name: &str) -> bool {
    host.starts_with("127.0.0.1:")
        || host.parse::<Authority>().is_ok_and(|host| {
            let name = host.host();
            let is_address = name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
            is_address || name.eq_ignore_ascii_case("localhost") || name.eq_ignore_ascii_case(own_name)
        })
}

fn is_from_elsewhere(headers: &HeaderMap, host: Option<&str>) -> bool {
    let other_host =
        |url: &str| url.split('/').nth(2).zip(host).is_none_or(|(theirs, ours)| !theirs.eq_ignore_ascii_case(ours));
    match text(headers, "sec-fetch-site") {
        Some(site) => !matches!(site, "same-origin" | "none"),
        None => text(headers, header::ORIGIN.as_str())
            .or_else(|| text(headers, header::REFERER.as_str()))
            .is_some_and(other_host),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn origins_are_written_as_a_browser_would() {
        for (given, written) in
            [("HTTPS://Example.com:443/", "https://example.com"), ("http://[::1]:8080", "http://[::1]:8080")]
        {
            assert_eq!(given.parse(), Ok(AllowedOrigin::Exactly(written.into())));
        }
        for bad in ["example.com", "https://example.com/page", "https://*.example.com", "null", ""] {
            assert!(bad.parse::<AllowedOrigin>().is_err(), "{bad}");
        }
    }
}
