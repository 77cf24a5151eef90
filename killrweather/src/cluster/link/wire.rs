//! Frames: a length, a call number, a kind and a payload.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

use crate::cluster::gather;

/// The largest payload of a request or a reply.
pub const MAX_FRAME_BYTES: usize = 64 << 20;
/// An outbox that holds more than this takes no more payloads.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// How often the writer yields, so that more frames can share one write.
const GATHERING_TURNS: usize = 2;
/// The length and the call number, each a little-endian `u32`, and the kind.
const HEADER_BYTES: usize = 9;
/// The usual size of a connection's buffers.
const BUFFER_BYTES: usize = 32 << 10;

/// What a frame is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// A check that the link works. The server sends it back.
    Ping = 0,
    /// A request, or its reply.
    Call = 1,
    /// The reply of a peer with no room for the request.
    Busy = 2,
}

/// One message.
pub struct Frame {
    /// The caller's number for a request, which its reply repeats.
    pub call: u32,
    /// What it is for.
    pub kind: Kind,
    /// The request or the reply, which only the hosts understand.
    pub payload: Bytes,
}

/// Frames that wait to be written.
#[derive(Default)]
pub struct Outbox {
    /// The encoded frames.
    queued: Mutex<Vec<u8>>,
    /// Wakes the writer.
    filled: Notify,
}

impl Outbox {
    /// Queues a frame, or returns false if there is no room. A frame with no payload always has room,
    /// so that every call can be answered.
    pub fn push(&self, call: u32, kind: Kind, payload: &[u8]) -> bool {
        let mut queued = self.queued.lock();
        if payload.len() > MAX_FRAME_BYTES || (queued.len() > MAX_QUEUED_BYTES && !payload.is_empty()) {
            return false;
        }
        if queued.is_empty() {
            self.filled.notify_one();
        }
        queued.extend((payload.len() as u32).to_le_bytes());
        queued.extend(call.to_le_bytes());
        queued.push(kind as u8);
        queued.extend_from_slice(payload);
        true
    }

    /// Writes until the connection fails.
    pub async fn drain(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut writing = Vec::new();
        loop {
            self.filled.notified().await;
            gather(GATHERING_TURNS).await;
            std::mem::swap(&mut writing, &mut self.queued.lock());
            writer.write_all(&writing).await?;
            writer.flush().await?;
            writing.clear();
            writing.shrink_to(BUFFER_BYTES);
        }
    }
}

/// Reads frames from a connection.
pub struct Inbox<R> {
    /// The connection.
    reader: R,
    /// Bytes that have been read, and not yet returned as a frame.
    buffer: BytesMut,
}

impl<R: AsyncRead + Unpin> Inbox<R> {
    /// For a connection whose handshake is done.
    pub fn new(reader: R) -> Self {
        Self { reader, buffer: BytesMut::new() }
    }

    /// Waits for the next whole frame.
    pub async fn next(&mut self) -> io::Result<Frame> {
        self.fill(HEADER_BYTES).await?;
        let (length, call) = (self.buffer.get_u32_le() as usize, self.buffer.get_u32_le());
        let kind = self.buffer.get_u8();
        let kind = [Kind::Ping, Kind::Call, Kind::Busy].into_iter().find(|known| *known as u8 == kind);
        let kind = kind.filter(|_| length <= MAX_FRAME_BYTES).ok_or(io::ErrorKind::InvalidData)?;
        self.fill(length).await?;
        // A small frame is copied out, or it would keep the whole buffer alive while its call waits.
        let payload = self.buffer.split_to(length);
        let payload = if length < BUFFER_BYTES { Bytes::copy_from_slice(&payload) } else { payload.freeze() };
        Ok(Frame { call, kind, payload })
    }

    async fn fill(&mut self, bytes: usize) -> io::Result<()> {
        while self.buffer.len() < bytes {
            self.buffer.reserve((bytes - self.buffer.len()).max(BUFFER_BYTES));
            if self.reader.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }
}
