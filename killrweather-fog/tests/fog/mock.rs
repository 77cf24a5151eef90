//! A stand-in for a node, which keeps a ledger of what it acknowledged and misbehaves on demand.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::serve::Listener;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub station: u32,
    pub time: i64,
    pub data_type: String,
    pub value: f64,
}

#[derive(Default)]
pub struct Node {
    pub ledger: Vec<Entry>,
    /// When each write arrived, whether it was classic, and its readings.
    pub writes: Vec<(Instant, bool, usize)>,
    pub members: Vec<(String, &'static str)>,
    /// The shards of each of `members`, if they own any. There are two.
    pub shards: Vec<Vec<u16>>,
    /// The stations that were registered.
    pub entries: BTreeMap<u32, Value>,
    pub refuses_entries: bool,
    pub is_frozen: bool,
    /// Answers this many writes with 503 and `Retry-After: 1`.
    pub busy_for: usize,
    pub token: Option<&'static str>,
    pub refused_station: Option<u32>,
    pub largest_batch: Option<usize>,
}

pub struct Mock {
    pub port: u16,
    node: Arc<Mutex<Node>>,
    /// Bound, so that the port stays ours, but refusing connections until it listens.
    socket: Option<TcpSocket>,
}

impl Mock {
    pub fn stopped() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self { port: socket.local_addr().unwrap().port(), node: Arc::default(), socket: Some(socket) }
    }

    pub fn started() -> Self {
        let mut mock = Self::stopped();
        mock.start();
        mock
    }

    pub fn start(&mut self) {
        let listener = self.listen();
        tokio::spawn(axum::serve(listener, self.router()).into_future());
    }

    /// Serves https, and returns the certificate to trust.
    pub fn start_tls(&mut self) -> String {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let key = made.signing_key.serialize_der().try_into().unwrap();
        #[allow(deprecated, reason = "the provider that the fog uses")]
        let config = rustls::ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let config = config.with_single_cert(vec![made.cert.der().clone()], key).unwrap();
        let listener = TlsListener(self.listen(), Arc::new(config).into());
        tokio::spawn(axum::serve(listener, self.router()).into_future());
        made.cert.pem()
    }

    fn listen(&mut self) -> TcpListener {
        self.socket.take().unwrap().listen(1024).unwrap()
    }

    fn router(&self) -> Router {
        Router::new().fallback(answer).with_state(self.node.clone())
    }

    pub fn node(&self) -> MutexGuard<'_, Node> {
        self.node.lock().unwrap()
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn stations(&self) -> Vec<u32> {
        self.times().into_keys().collect()
    }

    /// The ledger without repeats, as a real node would store it.
    pub fn stored(&self) -> Vec<Entry> {
        let mut seen = HashSet::new();
        let mut entries = self.node().ledger.clone();
        entries.retain(|entry| seen.insert(format!("{entry:?}")));
        entries
    }

    /// Each station's event times, in the order that they first arrived.
    pub fn times(&self) -> BTreeMap<u32, Vec<i64>> {
        let mut times = BTreeMap::<u32, Vec<i64>>::new();
        for entry in self.stored() {
            times.entry(entry.station).or_default().push(entry.time);
        }
        times.values_mut().for_each(Vec::dedup);
        times
    }
}

async fn answer(State(node): State<Arc<Mutex<Node>>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let Ok(body) = axum::body::to_bytes(body, usize::MAX).await else { return StatusCode::BAD_REQUEST.into_response() };
    if node.lock().unwrap().is_frozen {
        return std::future::pending().await;
    }
    let mut node = node.lock().unwrap();
    let bearer = head.headers.get("authorization").and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
    match head.uri.path() {
        "/readyz" => StatusCode::OK.into_response(),
        _ if node.token != bearer => failure(StatusCode::UNAUTHORIZED, "a token is needed"),
        "/v1/cluster" => {
            let shards = node.shards.iter().cloned().chain(std::iter::repeat(Vec::new()));
            let members = node.members.iter().zip(shards);
            let members =
                members.map(|((http, status), shards)| json!({"http": http, "status": status, "shards": shards}));
            Json(json!({"shardCount": 2, "members": members.collect::<Vec<_>>()})).into_response()
        }
        path if path.starts_with("/v1/stations/") => {
            if node.refuses_entries {
                return failure(StatusCode::FORBIDDEN, "this key may only record");
            }
            node.entries
                .insert(path.rsplit('/').next().unwrap().parse().unwrap(), serde_json::from_slice(&body).unwrap());
            StatusCode::OK.into_response()
        }
        "/v1/readings" => {
            let reports: Vec<BTreeMap<String, Value>> = serde_json::from_slice(&body).unwrap();
            let entries = reports.into_iter().flat_map(|mut report| {
                let (station, time) = (report.remove("station").unwrap(), report.remove("time").unwrap());
                report.into_iter().map(move |(name, value)| entry(station.as_str().unwrap(), &time, &name, &value))
            });
            node.write(entries.collect(), false)
        }
        path => {
            let json: Value = serde_json::from_slice(&body).unwrap();
            let station = path.strip_prefix("/weather/").unwrap();
            let entry = entry(station, &json["eventTime"], json["dataType"].as_str().unwrap(), &json["value"]);
            node.write(vec![entry], true)
        }
    }
}

fn entry(station: &str, time: &Value, data_type: &str, value: &Value) -> Entry {
    let (time, value) = (time.as_i64().unwrap(), value.as_f64().unwrap());
    Entry { station: station.parse().unwrap(), time, data_type: data_type.to_owned(), value }
}

fn failure(status: StatusCode, error: &str) -> Response {
    (status, Json(json!({"error": error}))).into_response()
}

impl Node {
    fn write(&mut self, entries: Vec<Entry>, is_classic: bool) -> Response {
        self.writes.push((Instant::now(), is_classic, entries.len()));
        if self.busy_for > 0 {
            self.busy_for -= 1;
            return ([("retry-after", "1")], failure(StatusCode::SERVICE_UNAVAILABLE, "overloaded")).into_response();
        }
        if self.largest_batch.is_some_and(|most| entries.len() > most) {
            return failure(StatusCode::PAYLOAD_TOO_LARGE, "too large");
        }
        let (bad, good): (Vec<_>, Vec<_>) = entries.into_iter().partition(|e| Some(e.station) == self.refused_station);
        let stored = good.len();
        self.ledger.extend(good);
        match (is_classic, bad.is_empty()) {
            (true, true) => (StatusCode::ACCEPTED, "DataRecorded").into_response(),
            (true, false) => failure(StatusCode::BAD_REQUEST, "unwelcome station"),
            (false, true) => Json(json!({"stored": stored, "rejected": []})).into_response(),
            (false, false) => {
                let receipt = json!({"stored": stored, "rejected": [{"index": 0, "error": "unwelcome station"}]});
                (StatusCode::UNPROCESSABLE_ENTITY, Json(receipt)).into_response()
            }
        }
    }
}

struct TlsListener(TcpListener, TlsAcceptor);

impl Listener for TlsListener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let (stream, address) = Listener::accept(&mut self.0).await;
            if let Ok(stream) = self.1.accept(stream).await {
                return (stream, address);
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}
