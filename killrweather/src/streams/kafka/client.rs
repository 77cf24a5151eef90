//! Connections to the brokers, with TLS and SASL, and the leader of each partition.
//!
//! A connection carries one request at a time. It is kept for the next only after a whole reply, so a request
//! may be dropped at any point.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use rsasl::prelude::{Mechname, SASLClient, SASLConfig};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;

use super::protocol::{self, Fetched, Leaders, Request};
use super::{Login, Settings};
use crate::tls::Stream;

const BROKER_TIMEOUT: Duration = Duration::from_secs(10);
const FETCH_BYTES: i32 = 1 << 20;
const MAX_REPLY_BYTES: u32 = 32 << 20;
/// To each broker.
const MAX_IDLE_CONNECTIONS: usize = super::MAX_FETCHES_AT_ONCE;

pub struct Client {
    settings: Settings,
    idle: Mutex<HashMap<String, Vec<Stream>>>,
    leaders: Mutex<Leaders>,
    /// Which of the listed brokers answered last.
    preferred: AtomicUsize,
}

impl Client {
    pub fn new(settings: Settings) -> Self {
        Self { settings, idle: Mutex::default(), leaders: Mutex::default(), preferred: AtomicUsize::new(0) }
    }

    pub fn topic(&self) -> &str {
        &self.settings.topic
    }

    /// Asks the listed brokers in turn for the topic's partitions, and remembers their leaders.
    pub async fn find_partitions(&self) -> Result<Vec<i32>> {
        let (brokers, first) = (&self.settings.brokers, self.preferred.load(Ordering::Relaxed));
        let mut outcome = Err(anyhow!("no broker is listed"));
        for place in (first..brokers.len()).chain(0..first) {
            outcome = self.call(&brokers[place], protocol::metadata(self.topic())).await;
            if outcome.is_ok() {
                self.preferred.store(place, Ordering::Relaxed);
                break;
            }
        }
        let leaders = outcome?;
        ensure!(!leaders.is_empty(), "there is no topic {}: create it, or check --kafka-topic", self.topic());
        let is_used = |address: &String| brokers.iter().chain(leaders.values().flatten()).any(|it| it == address);
        self.idle.lock().retain(|address, _| is_used(address));
        let partitions = leaders.keys().copied().collect();
        *self.leaders.lock() = leaders;
        Ok(partitions)
    }

    pub async fn earliest_offset(&self, partition: i32) -> Result<i64> {
        self.call(&self.leader(partition)?, protocol::earliest_offset(self.topic(), partition)).await
    }

    pub async fn fetch(&self, partition: i32, offset: i64) -> Result<Fetched> {
        self.call(&self.leader(partition)?, protocol::fetch(self.topic(), partition, offset, FETCH_BYTES)).await
    }

    fn leader(&self, partition: i32) -> Result<String> {
        self.leaders.lock().get(&partition).cloned().flatten().context("the partition has no leader")
    }

    async fn call<T>(&self, address: &str, request: Request<T>) -> Result<T> {
        let silence = |_| anyhow!("no answer from a broker in {} s ({address})", BROKER_TIMEOUT.as_secs());
        request.read(timeout(BROKER_TIMEOUT, self.send(address, &request.bytes)).await.map_err(silence)??)
    }

    async fn send(&self, address: &str, request: &[u8]) -> Result<Bytes> {
        let kept = self.idle.lock().get_mut(address).and_then(Vec::pop);
        // Brokers close connections that are idle or whose login has expired. That is no fault: open another.
        if let Some(mut stream) = kept
            && let Ok(reply) = exchange(&mut stream, request).await
        {
            self.keep(address, stream);
            return Ok(reply);
        }
        let mut stream = self.connect(address).await.with_context(|| format!("cannot connect to {address}"))?;
        let reply = exchange(&mut stream, request).await.with_context(|| {
            let remedy = if self.settings.login.is_none() { " (if it wants a login, give --kafka-sasl)" } else { "" };
            format!("{address} did not answer{remedy}")
        })?;
        self.keep(address, stream);
        Ok(reply)
    }

    fn keep(&self, address: &str, stream: Stream) {
        let mut idle = self.idle.lock();
        let streams = idle.entry(address.to_owned()).or_default();
        if streams.len() < MAX_IDLE_CONNECTIONS {
            streams.push(stream);
        }
    }

    async fn connect(&self, address: &str) -> Result<Stream> {
        let stream = TcpStream::connect(address).await.context("check --kafka, and that the brokers are up")?;
        stream.set_nodelay(true)?;
        let mut stream = match &self.settings.tls {
            None => Either::Left(stream),
            Some(config) => {
                let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
                let stream = TlsConnector::from(config.clone()).connect(ServerName::try_from(host.to_owned())?, stream);
                let stream = stream.await.context("TLS failed (check --kafka-ca, and that this port speaks TLS)")?;
                Either::Right(Box::new(stream.into()))
            }
        };
        let versions = protocol::api_versions();
        let remedy = if self.settings.tls.is_some() { "--kafka-cert" } else { "--kafka-tls" };
        let reply = exchange(&mut stream, &versions.bytes).await;
        versions.read(reply.with_context(|| format!("it does not answer as Kafka (check the port, and {remedy})"))?)?;
        if let Some(login) = &self.settings.login {
            log_in(&mut stream, login).await?;
        }
        Ok(stream)
    }
}

async fn exchange(stream: &mut Stream, request: &[u8]) -> Result<Bytes> {
    stream.write_all(request).await?;
    stream.flush().await?;
    let length = stream.read_u32().await?;
    ensure!(length <= MAX_REPLY_BYTES, "its reply is over the limit of {} MiB", MAX_REPLY_BYTES >> 20);
    let mut reply = vec![0; length as usize];
    stream.read_exact(&mut reply).await?;
    Ok(reply.into())
}

async fn log_in(stream: &mut Stream, Login { mechanism, user, password }: &Login) -> Result<()> {
    let handshake = protocol::sasl_handshake(mechanism);
    handshake.read(exchange(stream, &handshake.bytes).await?)?;
    let config = SASLConfig::with_credentials(None, user.clone(), password.clone())?;
    let mut session = SASLClient::new(config).start_suggested(&[Mechname::parse(mechanism.as_bytes())?])?;
    let mut challenge: Option<Bytes> = None;
    loop {
        let mut message = Vec::new();
        let state =
            session.step(challenge.as_deref(), &mut message).map_err(|error| anyhow!("SASL failed: {error}"))?;
        if state.has_sent_message() {
            let step = protocol::sasl_authenticate(&message);
            let reply = exchange(stream, &step.bytes).await.context("the login failed (check --kafka-user)")?;
            challenge = Some(step.read(reply)?);
        }
        if state.is_finished() {
            return Ok(());
        }
    }
}
