//! The answering end.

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

/// Connections that have yet to prove themselves.
const MAX_STRANGERS: usize = 256;
/// The bytes of peers' requests being worked on, each counted with [`CALL_OVERHEAD_BYTES`].
const MAX_WORKING_BYTES: usize = MAX_FRAME_BYTES + CALL_OVERHEAD_BYTES;
const CALL_OVERHEAD_BYTES: usize = 4096;
/// A caller pings all the time. One that hung up during a partition cannot say so.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);

/// Answers peers until it is dropped.
pub async fn serve_peers<H: Host>(listener: TcpListener, cluster: Arc<Cluster<H>>) {
    let (strangers, room) = (Arc::new(Semaphore::new(MAX_STRANGERS)), Arc::new(Semaphore::new(MAX_WORKING_BYTES)));
    let mut connections = JoinSet::new();
    while let Ok(stranger) = strangers.clone().acquire_owned().await {
        let stream = tls::next_connection(&listener).await;
        while connections.try_join_next().is_some() {}
        connections.spawn(serve(stream, stranger, cluster.clone(), room.clone()));
    }
}

async fn serve<H: Host>(
    stream: TcpStream,
    stranger: OwnedSemaphorePermit,
    cluster: Arc<Cluster<H>>,
    room: Arc<Semaphore>,
) -> io::Result<()> {
    let seated = cluster.seated.read().clone();
    let greet = async {
        let mut stream = Tls::accept(cluster.tls.as_ref(), stream).await?;
        let member = seated.as_ref().map(|(seat, _)| seat.incarnation());
        handshake::accept(&mut stream, member, cluster.store.identity()).await.map(|()| stream)
    };
    let (reader, writer) = tokio::io::split(timeout(handshake::PATIENCE, greet).await??);
    drop(stranger);
    let Some((seat, host)) = seated else { return Ok(()) };

    let outbox = Arc::new(Outbox::default());
    let receive = async {
        // Dropping the connection drops its calls, so that none is carried out long after its caller gave up.
        let (mut inbox, mut calls) = (Inbox::new(reader), JoinSet::new());
        loop {
            let frame = timeout(LONGEST_SILENCE, inbox.next()).await??;
            while calls.try_join_next().is_some() {}
            let weight = (frame.payload.len() + CALL_OVERHEAD_BYTES) as u32;
            let admitted = match (frame.kind, room.clone().try_acquire_many_owned(weight)) {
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
        () = seat.ended().cancelled() => Ok(()),
    }
}
