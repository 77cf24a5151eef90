//! Connections: how many, how slow, and how they end.

use std::convert::Infallible;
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
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use super::socket::Socket;
use super::{Api, express, origin, router};
use crate::sharding::ASK_TIMEOUT;
use crate::tls::{self, Stream, Tls};

/// For a request's headers to arrive, and so also for an idle connection.
const HEADER_PATIENCE: Duration = Duration::from_secs(30);
const TLS_PATIENCE: Duration = Duration::from_secs(10);
/// A connection's read buffer, and so the limit on a request's line and headers.
const MAX_HEADER_BYTES: usize = 32 << 10;
const EXPRESS_BUFFER_BYTES: usize = 1 << 10;
/// Connections over the limit that are being told so. Any more wait in the kernel's queue.
const MAX_REFUSALS: usize = 256;
/// Closing with input unread would reset the connection, and the client would never see why it was refused.
const LINGER: Duration = Duration::from_secs(1);
const MAX_LINGER_BYTES: u64 = 256 << 20;

/// The label that a request is measured under, by the start and the end of its path. The first match counts.
const ROUTE_LABELS: [(&str, &str, &str); 9] = [
    ("/weather/", "", "classic"),
    ("/v1/readings", "", "readings"),
    ("/v1/stations/", "/summary", "summary"),
    ("/v1/stations", "", "stations"),
    ("/write", "", "influx"),
    ("/api/v2/write", "", "influx"),
    ("/weatherstation/", "", "console"),
    ("/data/report", "", "console"),
    ("", "", "other"),
];

struct Site {
    api: Arc<Api>,
    router: Router,
    tls: Option<Tls>,
    latency: [Histogram; ROUTE_LABELS.len()],
    responses: [IntCounter; 5],
}

/// Serves until the node is told to stop, then finishes the open requests.
pub async fn serve(listeners: Vec<TcpListener>, api: Arc<Api>, tls: Option<Tls>) {
    let site = Arc::new(Site {
        router: router(api.clone()),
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
        // A token of its own, so that connections do not contend for the node's.
        let (mut socket, stop) = (Socket::new(&mut stream), self.api.stop.child_token());
        let Some(other_request) = self.converse_plainly(&mut socket, &stop).await else { return };
        socket.put_back(other_request);
        Box::pin(self.converse_fully(socket, &stop)).await;
        if !stop.is_cancelled() {
            linger(stream).await;
        }
    }

    /// Answers what [`express`] can. Returns the start of the first other request, unless the connection is over.
    async fn converse_plainly(&self, socket: &mut Socket<&mut Stream>, stop: &CancellationToken) -> Option<Vec<u8>> {
        let mut buffer = Vec::with_capacity(EXPRESS_BUFFER_BYTES);
        let (mut idle, mut stopped) = (pin!(sleep(HEADER_PATIENCE)), pin!(stop.cancelled()));
        loop {
            buffer.clear();
            tokio::select! {
                biased;
                read = socket.read_buf(&mut buffer) => read.ok().filter(|bytes| *bytes > 0)?,
                () = &mut stopped => return None,
                () = &mut idle => return None,
            };
            let started = Instant::now();
            let Some((station, reading)) = express::recognize(&self.api, &buffer) else { return Some(buffer) };
            buffer.clear();
            let (status, stays_open) = express::answer(&self.api, station, reading, &mut buffer).await;
            self.count(self.latency_of("/weather/"), started, status);
            socket.write_all(&buffer).await.ok()?;
            socket.flush().await.ok().filter(|()| stays_open)?;
            idle.as_mut().reset((started + HEADER_PATIENCE).into());
        }
    }

    async fn converse_fully(&self, socket: Socket<&mut Stream>, stop: &CancellationToken) {
        let service = hyper::service::service_fn(|request| async { Ok::<_, Infallible>(self.answer(request).await) });
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_PATIENCE)
                .max_buf_size(MAX_HEADER_BYTES)
                // Some consoles close their sending side as soon as the upload is out.
                .half_close(true)
                .serve_connection(TokioIo::new(socket), service)
        );
        tokio::select! {
            // The connection comes first, so that a request that has been read is begun before it is told to end.
            biased;
            _ = connection.as_mut() => return,
            () = stop.cancelled() => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }

    fn latency_of(&self, path: &str) -> Option<&Histogram> {
        let matches = |(start, end, _): &(&str, &str, _)| path.strip_prefix(start).is_some_and(|it| it.ends_with(end));
        self.latency.get(ROUTE_LABELS.iter().position(matches)?)
    }

    fn count(&self, latency: Option<&Histogram>, started: Instant, status: StatusCode) {
        latency.inspect(|latency| latency.observe(started.elapsed().as_secs_f64()));
        self.responses.get(usize::from(status.as_u16() / 100 - 1)).inspect(|count| count.inc());
    }

    async fn answer(&self, request: Request<Incoming>) -> Response {
        let started = Instant::now();
        let latency = self.latency_of(request.uri().path());
        let mut response = match origin::check(&request, &self.api.settings) {
            Ok(()) => self.router.clone().call(request).await.into_response(),
            Err(refusal) => refusal.into_response(),
        };
        response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        self.count(latency, started, response.status());
        response
    }

    async fn refuse(self: Arc<Self>, stream: TcpStream) -> std::io::Result<()> {
        let body = r#"{"error":"this node has too many connections: try again shortly, or raise --max-connections"}"#;
        let mut response = Vec::new();
        express::write_response(&mut response, StatusCode::SERVICE_UNAVAILABLE, express::CLOSE, body);
        self.count(None, Instant::now(), StatusCode::SERVICE_UNAVAILABLE);
        let mut stream = Tls::accept(self.tls.as_ref(), stream).await?;
        // Clients take a reply that comes before their request for a broken connection.
        let _ = timeout(LINGER, stream.read_u8()).await;
        stream.write_all(&response).await?;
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
