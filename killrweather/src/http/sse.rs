//! Server-sent events in bulk: many to a write, for a bounded number of clients.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderName, header};
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use prometheus::IntGauge;
use serde::Serialize;

use super::Api;
use super::error::{ApiError, Result};

/// A quiet stream says something this often. Only a write shows that the client has gone.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);

/// Events that go out in one write.
#[derive(Default)]
pub struct Frames(Vec<u8>);

impl Frames {
    /// A comment, which clients ignore.
    pub fn heartbeat() -> Self {
        Self(b":\n\n".into())
    }

    /// Names the next event.
    pub fn name(&mut self, name: &str) -> &mut Self {
        self.line("event: ", name)
    }

    /// Gives the next event an id.
    pub fn id(&mut self, id: &str) -> &mut Self {
        self.line("id: ", id)
    }

    pub fn data(&mut self, data: &impl Serialize) {
        self.0.extend_from_slice(b"data: ");
        serde_json::to_writer(&mut self.0, data).expect("our events are JSON");
        self.0.extend_from_slice(b"\n\n");
    }

    /// Moves the client's last event id without an event.
    pub fn bookmark(&mut self, id: &str) {
        self.id(id).0.push(b'\n');
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn line(&mut self, field: &str, value: &str) -> &mut Self {
        [field, value, "\n"].iter().for_each(|part| self.0.extend_from_slice(part.as_bytes()));
        self
    }
}

/// The clients of one kind of stream.
pub struct Audience {
    count: Mutex<IntGauge>,
    most: i64,
}

/// One client's place in an [`Audience`].
pub struct Admission(IntGauge);

impl Audience {
    pub fn new(count: IntGauge, most: i64) -> Self {
        Self { count: Mutex::new(count), most }
    }

    pub fn admit(&self) -> Result<Admission> {
        let count = self.count.lock();
        if count.get() >= self.most {
            let error = format!("this node has {} such streams open, which is the most: try another node", self.most);
            return Err(ApiError::unavailable(error));
        }
        count.inc();
        Ok(Admission(count.clone()))
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Admission {
    /// The stream ends when the node stops.
    pub fn respond(self, api: &Api, frames: impl Stream<Item = Frames> + Send + 'static) -> Response {
        let body = frames.take_until(api.stop.clone().cancelled_owned()).map(move |frames| {
            let _held_to_the_end = &self;
            Ok::<_, Infallible>(frames.0)
        });
        let headers = [
            (header::CONTENT_TYPE, "text/event-stream"),
            (header::CACHE_CONTROL, "no-cache"),
            // Or nginx would hold the events back.
            (HeaderName::from_static("x-accel-buffering"), "no"),
        ];
        (headers, Body::from_stream(body)).into_response()
    }
}
