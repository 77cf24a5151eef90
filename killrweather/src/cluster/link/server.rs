//! The answering end of the peer link.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::handshake;
use super::wire::{Inbox, Kind, MAX_FRAME_BYTES, Outbox};
use crate::cluster::{Cluster, Host};
use crate::tls::{self, Tls};

/// The most connections that may be in their handshake at once.
const MAX_HANDSHAKES: usize = 256;
/// The most bytes of peers' requests that may be in progress. Further calls are answered as busy.
const MAX_WORKING_BYTES: usize = MAX_FRAME_BYTES + CALL_OVERHEAD_BYTES;
/// What a call counts for beyond its payload, so that the number of small calls is limited too.
const CALL_OVERHEAD_BYTES: usize = 4096;
/// Callers ping all the time, so a connection this silent was closed by its caller during a partition.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// Answers other members' calls until the future is dropped.
pub async fn serve_peers<H: Host>(listener: TcpListener, cluster: Arc<Cluster<H>>) {
    let (handshakes, budget) = (Arc::new(Semaphore::new(MAX_HANDSHAKES)), Arc::new(Semaphore::new(MAX_WORKING_BYTES)));
    let mut connections = JoinSet::new();
    while let Ok(handshake_permit) = handshakes.clone().acquire_owned().await {
        let stream = tls::next_connection(&listener).await;
        while connections.try_join_next().is_some() {}
        connections.spawn(serve(stream, handshake_permit, cluster.clone(), budget.clone()));
    }
}

async fn serve<H: Host>(
    stream: TcpStream,
    handshake_permit: OwnedSemaphorePermit,
    cluster: Arc<Cluster<H>>,
    budget: Arc<Semaphore>,
) -> io::Result<()> {
    let joined = cluster.joined.read().clone();
    let greet = async {
        let mut stream = Tls::accept(cluster.tls.as_ref(), stream).await?;
        let member = joined.as_ref().map(|(session, _)| session.incarnation());
        handshake::accept(&mut stream, member, cluster.store.identity()).await.map(|()| stream)
    };
    let (reader, writer) = tokio::io::split(timeout(handshake::TIMEOUT, greet).await??);
    drop(handshake_permit);
    let Some((session, host)) = joined else { return Ok(()) };

    let outbox = Arc::new(Outbox::default());
    let receive = async {
        // Dropping the connection drops its calls, so that none is carried out long after its caller gave up.
        let (mut inbox, mut calls) = (Inbox::new(reader), JoinSet::new());
        loop {
            let frame = timeout(IDLE_TIMEOUT, inbox.next()).await??;
            while calls.try_join_next().is_some() {}
            let weight = (frame.payload.len() + CALL_OVERHEAD_BYTES) as u32;
            let admitted = match (frame.kind, budget.clone().try_acquire_many_owned(weight)) {
                (Kind::Call, Ok(admitted)) => admitted,
                (kind, _) => {
                    outbox.push(frame.call, if kind == Kind::Call { Kind::Busy } else { Kind::Ping }, &[]);
                    continue;
                }
            };
            let (host, outbox) = (host.clone(), outbox.clone());
            calls.spawn(async move {
                let reply = host.answer(frame.payload).await;
                let _ = outbox.push(frame.call, Kind::Call, &reply) || outbox.push(frame.call, Kind::Busy, &[]);
                drop(admitted);
            });
        }
    };
    tokio::select! {
        biased;
        ended = receive => ended,
        ended = outbox.drain(writer) => ended,
        () = session.ended().cancelled() => Ok(()),
    }
}
