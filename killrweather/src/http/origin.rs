//! Keeps web pages away from a node that has no tokens. Its user's browser can reach it, so any page
//! that the user opens could otherwise write to it, delete from it or stop it.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, Request, StatusCode, header};

use super::Settings;
use super::error::{ApiError, Result};

pub fn check<B>(request: &Request<B>, settings: &Settings) -> Result<()> {
    if !settings.tokens.is_empty() {
        return Ok(());
    }
    let headers = request.headers();
    let host = text(headers, header::HOST.as_str());
    if host.is_some_and(|host| !admits_host(settings, host)) {
        return Err(forbidden(
            "a node without tokens answers only to localhost or its IP address: use one, or start it with --token",
        ));
    }
    // Consoles upload with GET, so the method does not tell a write from a read. Only the dashboard may be linked to.
    if request.uri().path() != "/" && is_from_elsewhere(headers, host) {
        return Err(forbidden("a page of another origin may not use a node without tokens: start it with --token"));
    }
    Ok(())
}

/// A page can point its own name at 127.0.0.1, and is then of the same origin.
pub fn admits_host(settings: &Settings, host: &str) -> bool {
    !settings.tokens.is_empty() || settings.loopback_name.as_deref().is_none_or(|own_name| is_local(host, own_name))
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
