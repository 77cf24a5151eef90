//! Connections: how many, how slow, and how they end.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{HeaderValue, Request, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::select_all;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::{Histogram, IntCounter};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tower_service::Service;

use super::error::RETRY_AFTER_SECONDS;
use super::stall::StallGuard;
use super::{Api, origin, router};
use crate::sharding::ASK_TIMEOUT;
use crate::tls::{self, Stream, Tls};

/// For a request's headers to arrive, and so also for an idle connection.
const HEADER_PATIENCE: Duration = Duration::from_secs(30);
const TLS_PATIENCE: Duration = Duration::from_secs(10);
/// A connection's read buffer, and so the limit on a request's line and headers.
const MAX_HEADER_BYTES: usize = 32 << 10;
/// Connections over the limit that are being told so. Any more wait in the kernel's queue.
const MAX_REFUSALS: usize = 256;
/// Closing with input unread would reset the connection, and the client would never see why it was refused.
const LINGER: Duration = Duration::from_secs(1);
const MAX_LINGER_BYTES: u64 = 256 << 20;

/// The label that a request is measured under, by a part of its path. The first match counts.
const ROUTE_LABELS: [(&str, &str); 8] = [
    ("/weather/", "classic"),
    ("/v1/readings", "readings"),
    ("/summary", "summary"),
    ("/v1/stations", "stations"),
    ("/write", "influx"),
    ("/weatherstation/", "console"),
    ("/data/report", "console"),
    ("", "other"),
];

struct Site {
    api: Arc<Api>,
    router: Router,
    tls: Option<Tls>,
    latency: [(&'static str, Histogram); ROUTE_LABELS.len()],
    responses: [IntCounter; 5],
}

/// Serves until the node is told to stop, then finishes the open requests.
pub async fn serve(listeners: Vec<TcpListener>, api: Arc<Api>, tls: Option<Tls>) {
    let site = Arc::new(Site {
        router: router(api.clone()),
        latency: ROUTE_LABELS.map(|(part, label)| (part, api.metrics.request_seconds.with_label_values(&[label]))),
        responses: ["1xx", "2xx", "3xx", "4xx", "5xx"].map(|class| api.metrics.responses.with_label_values(&[class])),
        api: api.clone(),
        tls,
    });
    let (mut connections, mut refusals) = (JoinSet::new(), JoinSet::new());
    loop {
        let accept = select_all(listeners.iter().map(|listener| Box::pin(tls::next_connection(listener))));
        tokio::select! {
            biased;
            () = api.stop.cancelled() => break,
            Some(_) = connections.join_next() => {}
            Some(_) = refusals.join_next() => {}
            (stream, ..) = accept, if refusals.len() < MAX_REFUSALS => {
                if connections.len() < api.settings.max_connections {
                    connections.spawn(site.clone().converse(stream));
                } else {
                    refusals.spawn(timeout(2 * LINGER, site.clone().refuse(stream)));
                }
            }
        }
    }
    drop(listeners);
    let _ = timeout(ASK_TIMEOUT + LINGER, connections.join_all()).await;
}

impl Site {
    async fn converse(self: Arc<Self>, stream: TcpStream) {
        let Ok(Ok(mut stream)) = timeout(TLS_PATIENCE, Tls::accept(self.tls.as_ref(), stream)).await else { return };
        let stopped = {
            let service =
                hyper::service::service_fn(|request| async { Ok::<_, Infallible>(self.answer(request).await) });
            let mut connection = pin!(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(HEADER_PATIENCE)
                    .max_buf_size(MAX_HEADER_BYTES)
                    // Some consoles close their sending side as soon as the upload is out.
                    .half_close(true)
                    .serve_connection(TokioIo::new(StallGuard::new(&mut stream)), service)
            );
            let stopped = self.api.stop.child_token().run_until_cancelled(connection.as_mut()).await.is_none();
            if stopped {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
            stopped
        };
        if !stopped {
            linger(stream).await;
        }
    }

    async fn answer(&self, request: Request<Incoming>) -> Response {
        let started = Instant::now();
        let latency = self.latency.iter().find(|(part, _)| request.uri().path().contains(part));
        let mut response = match origin::check(&request, &self.api.settings) {
            Ok(()) => self.router.clone().call(request).await.into_response(),
            Err(refusal) => refusal.into_response(),
        };
        response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        latency.inspect(|(_, latency)| latency.observe(started.elapsed().as_secs_f64()));
        self.responses.get(usize::from(response.status().as_u16() / 100 - 1)).inspect(|count| count.inc());
        response
    }

    async fn refuse(self: Arc<Self>, stream: TcpStream) -> std::io::Result<()> {
        let body = r#"{"error":"this node has too many connections: try again shortly, or raise --max-connections"}"#;
        let response = format!(
            "HTTP/1.1 503 Service Unavailable\r\nretry-after: {RETRY_AFTER_SECONDS}\r\nconnection: close\r\n\
             content-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        );
        self.responses[4].inc();
        let mut stream = Tls::accept(self.tls.as_ref(), stream).await?;
        // Clients take a reply that comes before their request for a broken connection.
        let _ = timeout(LINGER, stream.read_u8()).await;
        stream.write_all(response.as_bytes()).await?;
        linger(stream).await;
        Ok(())
    }
}

async fn linger(mut stream: Stream) {
    let discard = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream.take(MAX_LINGER_BYTES), &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, discard).await;
}
