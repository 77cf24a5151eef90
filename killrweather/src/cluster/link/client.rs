//! The calling end.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::io::AsyncRead;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, warn};

use super::handshake;
use super::wire::{Inbox, Kind, Outbox};
use crate::store::{Identity, Member};
use crate::tls::{Stream, Tls};

const PING_INTERVAL: Duration = Duration::from_millis(250);
/// After this many pings with nothing heard, the connection is dropped and its calls fail.
const MAX_UNANSWERED_PINGS: u64 = 12;
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkError {
    /// The request may or may not have been carried out.
    Down,
    /// It was not carried out, for want of room.
    Busy,
}

type Waiter = oneshot::Sender<Result<Bytes, LinkError>>;

struct Connection {
    outbox: Arc<Outbox>,
    waiters: HashMap<u32, Waiter>,
}

/// A connection to one member that mends itself.
#[derive(Default)]
pub struct Link {
    connection: Mutex<Option<Connection>>,
    calls: AtomicU32,
    heard: AtomicBool,
    unanswered_pings: AtomicU64,
}

/// Fails the calls in flight, however the connection's task ends.
struct Hangup<'a>(&'a Link);

impl Drop for Hangup<'_> {
    fn drop(&mut self) {
        *self.0.connection.lock() = None;
    }
}

impl Link {
    /// The link works until the handle is dropped.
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
            match timeout(handshake::PATIENCE, connect).await {
                Ok(Ok(stream)) => drop(self.converse(stream).await),
                // A wrong certificate, version or store needs a person; a member that is away is told of elsewhere.
                Ok(Err(error))
                    if !warned && matches!(error.kind(), io::ErrorKind::Other | io::ErrorKind::InvalidData) =>
                {
                    warned = true;
                    warn!("Cannot link to {}: {error}", member.address);
                }
                _ => {}
            }
            sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn converse(&self, stream: Stream) -> io::Result<()> {
        let (reader, writer) = tokio::io::split(stream);
        let outbox = Arc::new(Outbox::default());
        *self.connection.lock() = Some(Connection { outbox: outbox.clone(), waiters: HashMap::default() });
        let _hangup = Hangup(self);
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

    pub fn is_connected(&self) -> bool {
        self.connection.lock().is_some()
    }

    /// Whether anything has come from the member since this was last asked.
    pub(in crate::cluster) fn take_heard(&self) -> bool {
        self.heard.swap(false, Ordering::Relaxed)
    }
}
