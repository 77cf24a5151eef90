//! A short way for the commonest request there is: a well-formed classic POST that arrives in one piece.
//!
//! The general HTTP machinery is a large share of such a request's cost. This takes only
//! what it knows to be good and plain, and refuses nothing: at the first request of any other kind, the
//! connection goes to hyper for good, with that request's bytes unread.

use std::io::Write;
use std::time::SystemTime;

use axum::http::StatusCode;

use super::access::{Caller, hash};
use super::error::RETRY_AFTER_SECONDS;
use super::{Api, Role, classic, origin};
use crate::formats::json;
use crate::weather::{Reading, StationId};

pub const CLOSE: &str = "connection: close\r\n";
const MAX_HEADERS: usize = 12;
/// Headers that change nothing about how the request is read or answered.
const HARMLESS_HEADERS: [&str; 4] = ["content-type", "accept", "accept-encoding", "user-agent"];

/// The reading in `bytes`, if they are exactly one plain request that is allowed to record it.
pub fn recognize(api: &Api, bytes: &[u8]) -> Option<(StationId, Reading)> {
    let plain = PlainPost::parse(bytes)?;
    let caller = Caller::with_secret(api, plain.token.map(hash));
    if !origin::admits_host(&api.settings, plain.host) || caller.require(Role::Write).is_err() {
        return None;
    }
    Some((plain.station, json::classic(plain.body, None).ok()?))
}

#[derive(Debug, PartialEq)]
struct PlainPost<'a> {
    station: StationId,
    host: &'a str,
    token: Option<&'a [u8]>,
    body: &'a [u8],
}

impl<'a> PlainPost<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let httparse::Status::Complete(head) = request.parse(bytes).ok()? else { return None };
        let station = request.path?.strip_prefix("/weather/")?.parse().ok()?;
        let (mut host, mut length, mut authorization) = (None, None, None);
        for header in request.headers.iter() {
            let is = |name: &str| header.name.eq_ignore_ascii_case(name);
            let slot = match () {
                () if is("host") => &mut host,
                () if is("content-length") => &mut length,
                () if is("authorization") => &mut authorization,
                () if is("connection") && header.value.eq_ignore_ascii_case(b"keep-alive") => continue,
                () if HARMLESS_HEADERS.into_iter().any(is) => continue,
                () => return None,
            };
            if slot.replace(header.value).is_some() {
                return None;
            }
        }
        let body = &bytes[head..];
        let is_whole = length? == itoa::Buffer::new().format(body.len()).as_bytes();
        let token = authorization.and_then(|value| value.strip_prefix(b"Bearer "));
        let host = str::from_utf8(host?).ok()?;
        (is_whole && request.method == Some("POST") && request.version == Some(1)).then_some(Self {
            station,
            host,
            token,
            body,
        })
    }
}

/// Records the reading, and writes the whole response to `out`. Returns its status, and whether the connection stays open.
pub async fn answer(api: &Api, station: StationId, reading: Reading, out: &mut Vec<u8>) -> (StatusCode, bool) {
    let (status, body) = match classic::store(api, station, reading).await {
        Ok(recorded) => (StatusCode::ACCEPTED, recorded),
        Err(failure) => (failure.status, serde_json::to_string(&failure).unwrap_or_default()),
    };
    let stays_open = !api.stop.is_cancelled();
    write_response(out, status, if stays_open { "" } else { CLOSE }, &body);
    (status, stays_open)
}

/// A success is text and an error is JSON. Each of `headers` ends with CR LF.
pub fn write_response(out: &mut Vec<u8>, status: StatusCode, headers: &str, body: &str) {
    let content_type = if status.is_success() { "text/plain; charset=utf-8" } else { "application/json" };
    let (code, reason) = (status.as_str(), status.canonical_reason().unwrap_or_default());
    let mut length = itoa::Buffer::new();
    let length = length.format(body.len());
    let head =
        ["HTTP/1.1 ", code, " ", reason, "\r\ncontent-type: ", content_type, "\r\ncontent-length: ", length, "\r\n"];
    head.iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        let _ = write!(out, "retry-after: {RETRY_AFTER_SECONDS}\r\n");
    }
    let date = httpdate::HttpDate::from(SystemTime::now());
    let _ = write!(out, "{headers}x-content-type-options: nosniff\r\ndate: {date}\r\n\r\n{body}");
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str =
        "POST /weather/62 HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer t\r\nContent-Length: 2\r\n\r\n{}";

    #[test]
    fn only_one_whole_plain_request_is_taken() {
        let expected = PlainPost { station: "62".parse().unwrap(), host: "h", token: Some(b"t"), body: b"{}" };
        assert_eq!(PlainPost::parse(PLAIN.as_bytes()), Some(expected));
        (0..PLAIN.len()).for_each(|cut| assert_eq!(PlainPost::parse(&PLAIN.as_bytes()[..cut]), None));

        let headers = [
            "Transfer-Encoding: chunked",
            "Content-Length: 2",
            "Content-Encoding: gzip",
            "Host: other",
            "Origin: http://example.com",
            "Connection: close",
            "Expect: 100-continue",
        ];
        let with_header = headers.map(|header| PLAIN.replace("Host", &format!("{header}\r\nHost")));
        let edits = [
            ("POST", "PUT"),
            ("1.1", "1.0"),
            ("62", "62?precision=ms"),
            ("62", "a%3Ab"),
            (": 2", ": +2"),
            ("{}", "{}GET"),
        ];
        for other in edits.map(|(from, to)| PLAIN.replace(from, to)).iter().chain(&with_header) {
            assert_eq!(PlainPost::parse(other.as_bytes()), None, "{other}");
        }
    }
}
