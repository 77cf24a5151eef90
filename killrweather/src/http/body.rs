//! Request bodies and large replies, within a budget of memory.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::error::{ApiError, Result};
use super::{Api, parse_pool};
use crate::weather::quoted;

/// For a body of many readings, both as it is sent and decompressed.
pub const MAX_BULK_BYTES: usize = 16 << 20;
/// For a body of one reading, one upload or one registry entry.
pub const MAX_SMALL_BYTES: usize = 64 << 10;

/// For all bodies in flight on a node, and again for all replies.
const BUDGET_BYTES: usize = 64 << 20;
/// This much of each is free, so that large ones cannot crowd out single readings.
const FREE_BYTES: usize = 4 << 10;
/// A body has this long to arrive, and a second more for each [`SLOWEST_BYTES_PER_SECOND`] that does.
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
const SLOWEST_BYTES_PER_SECOND: u64 = 64 << 10;
const INFLATE_STEP_BYTES: usize = 32 << 10;

#[derive(Clone)]
pub struct Budget(Arc<Semaphore>);

/// Bytes that count against a budget for as long as they live.
#[derive(Default)]
pub struct Held {
    bytes: Vec<u8>,
    permit: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Held {
    /// Refuses before it grows, and never reserves more than `limit`: a `Vec` left to itself would take up to twice that.
    fn extend(&mut self, more: &[u8], what: &str, limit: usize) -> Result<()> {
        let needed = self.bytes.len() + more.len();
        if needed > limit {
            return Err(too_large(what, limit));
        }
        if needed > self.bytes.capacity() {
            self.bytes.reserve_exact((2 * self.bytes.capacity()).clamp(needed, limit) - self.bytes.len());
        }
        self.bytes.extend_from_slice(more);
        Ok(())
    }
}

impl Budget {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(BUDGET_BYTES)))
    }

    /// Takes from the budget what `held` has grown by.
    fn cover(&self, held: &mut Held) -> Result<()> {
        let covered = FREE_BYTES + held.permit.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        if held.bytes.len() > covered {
            let more = self.0.clone().try_acquire_many_owned((held.bytes.len() - covered) as u32);
            let more = more.map_err(|_| ApiError::unavailable("this node is overloaded: try again shortly"))?;
            match &mut held.permit {
                Some(permit) => permit.merge(more),
                none => *none = Some(more),
            }
        }
        Ok(())
    }

    pub fn hold(&self, bytes: Vec<u8>) -> Result<Bytes> {
        let mut held = Held { bytes, permit: None };
        self.cover(&mut held).map(|()| Bytes::from_owner(held))
    }

    fn inflate(&self, sent: &Held, limit: usize) -> Result<Held> {
        let (mut gzip, mut held) = (flate2::bufread::MultiGzDecoder::new(sent.as_ref()), Held::default());
        let bad = |error| ApiError::bad_request(format!("the body is not good gzip ({error}): check Content-Encoding"));
        let mut step = [0; INFLATE_STEP_BYTES];
        while let length @ 1.. = gzip.read(&mut step).map_err(bad)? {
            held.extend(&step[..length], "the decompressed body", limit)?;
            self.cover(&mut held)?;
        }
        Ok(held)
    }
}

impl Api {
    /// The whole body, decompressed. Keep it until the request is answered: it stands for all the request's memory.
    pub(super) async fn read_body(&self, request: Request, limit: usize) -> Result<Held> {
        let (parts, body) = request.into_parts();
        let encoding =
            parts.headers.get(header::CONTENT_ENCODING).map(|value| String::from_utf8_lossy(value.as_bytes()));
        let is =
            |names: &[&str]| encoding.as_ref().is_some_and(|given| names.iter().any(|n| given.eq_ignore_ascii_case(n)));
        let gzipped = is(&["gzip", "x-gzip"]);
        if let Some(other) = encoding.as_ref().filter(|_| !gzipped && !is(&["identity", ""])) {
            let error = format!("unknown Content-Encoding {}: send gzip or none", quoted(other));
            return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, error));
        }
        let sent = self.receive(body, limit).await?;
        // `curl --data-binary @file.gz` sends no Content-Encoding, and no text begins with these bytes.
        if (gzipped && !sent.bytes.is_empty()) || sent.bytes.starts_with(&[0x1f, 0x8b]) {
            let budget = self.bodies.clone();
            parse_pool::run(move || budget.inflate(&sent, limit)).await?
        } else {
            Ok(sent)
        }
    }

    async fn receive(&self, mut body: Body, limit: usize) -> Result<Held> {
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large("the body", limit));
        }
        let (mut held, started) = (Held::default(), Instant::now());
        while !body.is_end_stream() {
            let earned = Duration::from_secs(held.bytes.len() as u64 / SLOWEST_BYTES_PER_SECOND);
            let late = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly: send less at a time");
            let Some(frame) = timeout_at(started + BODY_TIMEOUT + earned, body.frame()).await.map_err(late)? else {
                break;
            };
            let frame =
                frame.map_err(|_| ApiError::bad_request("the body is cut short or badly chunked: send it again"))?;
            held.extend(frame.data_ref().map_or(&[], |data| data), "the body", limit)?;
            self.bodies.cover(&mut held)?;
        }
        Ok(held)
    }

    /// A JSON reply that may be large.
    pub(super) fn reply(&self, json: Vec<u8>) -> Result<Response> {
        Ok(([(header::CONTENT_TYPE, "application/json")], self.replies.hold(json)?).into_response())
    }

    pub(super) fn reply_with(&self, value: &impl serde::Serialize) -> Result<Response> {
        self.reply(serde_json::to_vec(value).expect("our replies are JSON"))
    }
}

fn too_large(what: &str, limit: usize) -> ApiError {
    let error = format!("{what} is too large: the limit here is {limit} bytes, so send less at a time");
    ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_fills_its_limit_and_reserves_no_more() {
        let mut held = Held::default();
        for _ in 0..10 {
            assert!(held.extend(&[7; 100], "the body", 1000).is_ok());
        }
        assert!(held.extend(&[7], "the body", 1000).is_err());
        assert_eq!((held.bytes.len(), held.bytes.capacity()), (1000, 1000));
    }
}
