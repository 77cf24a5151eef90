//! Connections: how many, how slow, and how they end.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{HeaderValue, Request, StatusCode, header};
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

use super::error::{ApiError, explain_wrong_method};
use super::socket::{Progress, Socket};
use super::{Api, access, origin, router};
use crate::sharding::ASK_TIMEOUT;
use crate::tls::{self, Stream, Tls};

/// Longer than the 60 s that load balancers keep an idle connection, so that they close it first. Were we
/// first, a request already on its way would fail.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
const TLS_TIMEOUT: Duration = Duration::from_secs(10);
/// The first byte of a TLS connection. No HTTP request begins with it.
const TLS_HANDSHAKE: u8 = 0x16;
/// A connection's read buffer, and so the limit on a request's line and headers.
const MAX_HEADER_BYTES: usize = 32 << 10;
/// Connections over the limit that are being told so. Any more wait in the kernel's queue.
const MAX_REFUSALS: usize = 256;
/// Closing with input unread would reset the connection, and the client would never see why it was refused.
const LINGER: Duration = Duration::from_secs(1);
const MAX_LINGER_BYTES: u64 = 256 << 20;

/// The label that a request is measured under, by the start and the end of its path. The first match counts.
const ROUTE_LABELS: [(&str, &str, &str); 10] = [
    ("/weather/", "", "classic"),
    ("/v1/readings", "", "readings"),
    ("/v1/stations/", "/summary", "summary"),
    ("/v1/stations", "", "stations"),
    ("/write", "", "influx"),
    ("/api/", "", "influx"),
    ("/query", "", "influxql"),
    ("/weatherstation/", "", "console"),
    ("/data/", "", "console"),
    ("", "", "other"),
];

struct Server {
    api: Arc<Api>,
    router: Router,
    tls: Option<Tls>,
    latency: [Histogram; ROUTE_LABELS.len()],
    responses: [IntCounter; 5],
}

/// Why a connection gets one error and is closed.
#[derive(Clone, Copy)]
enum Refusal {
    TooManyConnections,
    NotEncrypted,
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::TooManyConnections => {
                Self::unavailable("this node has too many connections: try again shortly, or raise --max-connections")
            }
            // After a 400, senders such as Telegraf would drop their readings.
            Refusal::NotEncrypted => Self::new(
                StatusCode::FORBIDDEN,
                "this port speaks HTTPS: use https://, or start the node with --allow-http",
            ),
        }
    }
}

/// Serves until the node is told to stop, then finishes the open requests.
pub async fn serve(listeners: Vec<TcpListener>, api: Arc<Api>, tls: Option<Tls>) {
    let server = Arc::new(Server {
        router: origin::with_cors(router(api.clone()), &api.settings.allowed_origins),
        latency: ROUTE_LABELS.map(|(.., label)| api.metrics.request_seconds.with_label_values(&[label])),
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
                    connections.spawn(server.clone().serve_connection(stream, None));
                } else {
                    let refuse = server.clone().serve_connection(stream, Some(Refusal::TooManyConnections));
                    refusals.spawn(timeout(2 * LINGER, refuse));
                }
            }
        }
    }
    drop(listeners);
    let _ = timeout(ASK_TIMEOUT + LINGER, connections.join_all()).await;
}

impl Server {
    /// An error is the client's fault or the network's, and there is nobody to tell.
    async fn serve_connection(self: Arc<Self>, stream: TcpStream, refusal: Option<Refusal>) -> io::Result<()> {
        // A token of its own, so that connections do not contend for the node's.
        let stop = self.api.stop.child_token();
        let Some(opened) = stop.run_until_cancelled(self.open(stream)).await else { return Ok(()) };
        let (mut stream, not_encrypted) = opened?;
        let refusal = refusal.or(not_encrypted);

        let progress = Progress::default();
        let mut socket = Socket::new(&mut stream, &progress);
        let Some(repaired) = stop.run_until_cancelled(timeout(IDLE_TIMEOUT, socket.repair_first_path())).await else {
            return Ok(());
        };
        let service = hyper::service::service_fn(|request| async {
            progress.request_began();
            let response = self.answer(request, refusal).await;
            progress.request_ended();
            Ok::<_, Infallible>(response)
        });
        {
            let mut connection = pin!(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    // hyper starts this clock when the last response ends. `Socket` limits the headers themselves.
                    .header_read_timeout(IDLE_TIMEOUT)
                    .max_buf_size(MAX_HEADER_BYTES)
                    // Only a connection's first request can be repaired.
                    .keep_alive(!repaired?? && refusal.is_none())
                    // Some consoles close their sending side as soon as the upload is out.
                    .half_close(true)
                    .serve_connection(TokioIo::new(socket), service)
            );
            tokio::select! {
                // The connection comes first, so that a request that has been read is begun before it is told to end.
                biased;
                _ = connection.as_mut() => {}
                () = stop.cancelled() => {
                    connection.as_mut().graceful_shutdown();
                    return connection.await.map_err(io::Error::other);
                }
            }
        }
        timeout(LINGER, discard_input(stream)).await?
    }

    /// On a node with a certificate, the first byte tells HTTPS from plain HTTP, so one port can serve both.
    async fn open(&self, stream: TcpStream) -> io::Result<(Stream, Option<Refusal>)> {
        let mut first = [0];
        if self.tls.is_some() {
            timeout(IDLE_TIMEOUT, stream.peek(&mut first)).await??;
        }
        let tls = self.tls.as_ref().filter(|_| first == [TLS_HANDSHAKE]);
        let is_refused = self.tls.is_some() && tls.is_none() && !self.api.settings.allow_http;
        Ok((timeout(TLS_TIMEOUT, Tls::accept(tls, stream)).await??, is_refused.then_some(Refusal::NotEncrypted)))
    }

    async fn answer(&self, mut request: Request<Incoming>, refusal: Option<Refusal>) -> Response {
        let started = Instant::now();
        let path = request.uri().path();
        let matches = |(start, end, _): &(&str, &str, _)| path.strip_prefix(start).is_some_and(|it| it.ends_with(end));
        let latency = ROUTE_LABELS.iter().position(matches).map(|route| &self.latency[route]);
        let mut response = match refusal.map_or_else(|| origin::check(&request, &self.api.settings), |r| Err(r.into()))
        {
            Ok(()) => {
                access::take_token_from_url(&mut request);
                self.api.catch_up_on_types(request.uri().path()).await;
                let method = request.method().clone();
                explain_wrong_method(&method, self.router.clone().call(request).await.into_response())
            }
            Err(error) => error.into_response(),
        };
        response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        latency.inspect(|latency| latency.observe(started.elapsed().as_secs_f64()));
        self.responses.get(usize::from(response.status().as_u16() / 100 - 1)).inspect(|count| count.inc());
        response
    }
}

async fn discard_input(mut stream: Stream) -> io::Result<()> {
    stream.shutdown().await?;
    tokio::io::copy(&mut stream.take(MAX_LINGER_BYTES), &mut tokio::io::sink()).await.map(drop)
}
