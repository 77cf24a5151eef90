//! The calling end of the peer link.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::io::AsyncRead;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, warn};

use super::handshake;
use super::wire::{Inbox, Kind, Outbox};
use crate::store::{Identity, Member};
use crate::tls::{Stream, Tls};

/// A link is pinged this often, so that silence means a fault even when there are no calls.
const PING_INTERVAL: Duration = Duration::from_millis(250);
/// After this many pings with nothing heard, the connection is dropped and its calls fail.
const MAX_UNANSWERED_PINGS: u64 = 12;
/// The shortest time between two attempts to connect. A connection that breaks is retried at once, to find out
/// whether the member has died before a restarted process takes its port.
const RECONNECT_INTERVAL: Duration = Duration::from_millis(100);

/// Why a call got no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkError {
    /// There is no connection, or it broke. The request may or may not have been carried out.
    Down,
    /// A queue at either end was full. The request was not carried out.
    Busy,
}

/// Passes a reply to the caller that waits for it.
type Waiter = oneshot::Sender<Result<Bytes, LinkError>>;

/// An open connection.
struct Connection {
    /// The calls that wait to be sent.
    outbox: Arc<Outbox>,
    /// The calls that wait for a reply, by their number.
    waiters: HashMap<u32, Waiter>,
}

/// The way to call one other member. It reconnects by itself.
#[derive(Default)]
pub struct Link {
    /// None while it is connecting.
    connection: Mutex<Option<Connection>>,
    /// The number of the next call.
    calls: AtomicU32,
    /// See [`Link::take_heard`].
    heard: AtomicBool,
    /// See [`Link::is_refused`].
    refused: AtomicBool,
    /// The pings sent since anything last came back.
    unanswered_pings: AtomicU64,
}

/// Fails the calls in flight, however the connection's task ends.
struct DisconnectGuard<'a>(&'a Link);

impl Drop for DisconnectGuard<'_> {
    fn drop(&mut self) {
        *self.0.connection.lock() = None;
    }
}

impl Link {
    /// Starts to connect to `member`. The link works until the handle is dropped.
    pub(in crate::cluster) fn start(
        member: &Member,
        identity: Identity,
        tls: Option<Tls>,
    ) -> (Arc<Self>, AbortOnDropHandle<()>) {
        let (link, member) = (Arc::new(Self::default()), member.clone());
        let task = link.clone().stay_connected(member, identity, tls);
        (link, AbortOnDropHandle::new(tokio::spawn(task.in_current_span())))
    }

    async fn stay_connected(self: Arc<Self>, member: Member, identity: Identity, tls: Option<Tls>) {
        let mut warned = false;
        loop {
            let connect = handshake::connect(&member.address, member.incarnation, &identity, tls.as_ref());
            let next_attempt = Instant::now() + RECONNECT_INTERVAL;
            match timeout(handshake::TIMEOUT, connect).await {
                Ok(Ok(stream)) => {
                    self.refused.store(false, Ordering::Relaxed);
                    let _ = self.exchange_frames(stream).await;
                }
                Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    self.refused.store(true, Ordering::Relaxed);
                }
                // A wrong certificate, version or store needs an operator. A member that is only down is logged
                // when it becomes unreachable.
                Ok(Err(error))
                    if !warned && matches!(error.kind(), io::ErrorKind::Other | io::ErrorKind::InvalidData) =>
                {
                    warned = true;
                    warn!("Cannot link to {}: {error}", member.address);
                }
                _ => {}
            }
            sleep_until(next_attempt).await;
        }
    }

    async fn exchange_frames(&self, stream: Stream) -> io::Result<()> {
        let (reader, writer) = tokio::io::split(stream);
        let outbox = Arc::new(Outbox::default());
        *self.connection.lock() = Some(Connection { outbox: outbox.clone(), waiters: HashMap::default() });
        let _disconnect = DisconnectGuard(self);
        self.unanswered_pings.store(0, Ordering::Relaxed);
        let ping = async {
            while self.unanswered_pings.fetch_add(1, Ordering::Relaxed) < MAX_UNANSWERED_PINGS {
                outbox.push(0, Kind::Ping, &[]);
                sleep(PING_INTERVAL).await;
            }
            Ok(())
        };
        tokio::select! {
            biased;
            ended = self.receive(Inbox::new(reader)) => ended,
            ended = outbox.drain(writer) => ended,
            ended = ping => ended,
        }
    }

    async fn receive(&self, mut inbox: Inbox<impl AsyncRead + Unpin>) -> io::Result<()> {
        loop {
            let frame = inbox.next().await?;
            self.heard.store(true, Ordering::Relaxed);
            self.unanswered_pings.store(0, Ordering::Relaxed);
            let reply = match frame.kind {
                Kind::Ping => continue,
                Kind::Call => Ok(frame.payload),
                Kind::Busy => Err(LinkError::Busy),
            };
            let waiter = self.connection.lock().as_mut().and_then(|connection| connection.waiters.remove(&frame.call));
            let _ = waiter.map(|waiter| waiter.send(reply));
        }
    }

    /// Has the member's [`Host::answer`](crate::cluster::Host::answer) answer `request`.
    pub async fn call(&self, request: Vec<u8>) -> Result<Bytes, LinkError> {
        let (call, (waiter, reply)) = (self.calls.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        {
            let mut connection = self.connection.lock();
            let connection = connection.as_mut().ok_or(LinkError::Down)?;
            if !connection.outbox.push(call, Kind::Call, &request) {
                return Err(LinkError::Busy);
            }
            connection.waiters.insert(call, waiter);
        }
        drop(request);
        reply.await.unwrap_or(Err(LinkError::Down))
    }

    /// Whether, since it was last connected, it has found the member's port closed, or another incarnation there.
    pub(in crate::cluster) fn is_refused(&self) -> bool {
        self.refused.load(Ordering::Relaxed)
    }

    /// Whether a call could be sent now.
    pub fn is_connected(&self) -> bool {
        self.connection.lock().is_some()
    }

    /// Whether anything has come from the member since this was last asked.
    pub(in crate::cluster) fn take_heard(&self) -> bool {
        self.heard.swap(false, Ordering::Relaxed)
    }
}
