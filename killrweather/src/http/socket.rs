//! A client's connection, with what hyper does not do for us. It drops a client that is slow with its headers
//! or has stopped reading, and it repairs a path that has no leading slash.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};

/// From the first byte of a request to the end of its headers.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// For a client to take any more of a response, which holds memory meanwhile.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// Enough to see the method and how the path begins, and less than any whole request.
const OPENING_BYTES: usize = 14;
const FIRST_READ_BYTES: usize = 1 << 10;

/// How far a connection's current request has come. The server and the socket share it, within one task.
#[derive(Default)]
pub struct Progress {
    /// Bytes of a request have arrived, but not yet all of its headers.
    in_headers: AtomicBool,
    /// The request is with its handler, so any bytes that arrive are its body.
    in_handler: AtomicBool,
}

impl Progress {
    pub fn request_began(&self) {
        self.in_headers.store(false, Relaxed);
        self.in_handler.store(true, Relaxed);
    }

    pub fn request_ended(&self) {
        self.in_handler.store(false, Relaxed);
    }
}

pub struct Socket<'a, S> {
    stream: S,
    progress: &'a Progress,
    /// What [`Self::repair_first_path`] read, which the next reads give first.
    unread: Bytes,
    header_timer: Timer,
    write_timer: Timer,
}

/// Started only when a client keeps us waiting, so most requests never pay for one.
#[derive(Default)]
struct Timer(Option<Pin<Box<Sleep>>>);

impl Timer {
    fn expire<T>(&mut self, context: &mut Context<'_>, after: Duration) -> Poll<io::Result<T>> {
        let timer = self.0.get_or_insert_with(|| Box::pin(sleep(after)));
        timer.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<'a, S: AsyncRead + Unpin> Socket<'a, S> {
    pub fn new(stream: S, progress: &'a Progress) -> Self {
        Self { stream, progress, unread: Bytes::new(), header_timer: Timer::default(), write_timer: Timer::default() }
    }

    /// A console sends its path as its owner typed it, and hyper refuses `GET data/report`. Returns whether
    /// the slash was missing. Only a connection's first bytes are sure to be a request line and not a body.
    pub async fn repair_first_path(&mut self) -> io::Result<bool> {
        let mut opening = Vec::with_capacity(FIRST_READ_BYTES);
        while opening.len() < OPENING_BYTES && !opening.contains(&b'\n') && self.read_buf(&mut opening).await? > 0 {}
        let missing = missing_slash(&opening);
        missing.inspect(|&at| opening.insert(at, b'/'));
        self.unread = opening.into();
        Ok(missing.is_some())
    }
}

/// Where the path begins, if it lacks its slash. A whole URL in place of the path is valid as it is.
fn missing_slash(opening: &[u8]) -> Option<usize> {
    let path = opening.strip_prefix(b"GET ").or_else(|| opening.strip_prefix(b"POST "))?;
    let is_url = path.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"http"));
    (path.first()?.is_ascii_alphabetic() && !is_url).then_some(opening.len() - path.len())
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let length = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread.split_to(length));
            return Poll::Ready(Ok(()));
        }
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        if self.progress.in_headers.load(Relaxed) {
            return if read.is_ready() { read } else { self.header_timer.expire(context, HEADER_TIMEOUT) };
        }
        self.header_timer = Timer::default();
        ready!(read)?;
        self.progress.in_headers.store(!self.progress.in_handler.load(Relaxed), Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl<S: Unpin> Socket<'_, S> {
    fn timed_write<T>(
        &mut self,
        context: &mut Context<'_>,
        write: impl FnOnce(Pin<&mut S>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let written = write(Pin::new(&mut self.stream), context);
        if written.is_pending() {
            return self.write_timer.expire(context, WRITE_TIMEOUT);
        }
        self.write_timer = Timer::default();
        written
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<'_, S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.timed_write(context, |stream, context| stream.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.timed_write(context, |stream, context| stream.poll_write_vectored(context, parts))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.timed_write(context, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.timed_write(context, AsyncWrite::poll_shutdown)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_path_without_its_slash_is_repaired() {
        assert_eq!(missing_slash(b"GET data/report"), Some(4));
        assert_eq!(missing_slash(b"POST weatherstation"), Some(5));
        for whole in ["GET /data/report", "GET http://host/", "GET HTTPS://host", "OPTIONS * HTTP/1.1", "GET ", ""] {
            assert_eq!(missing_slash(whole.as_bytes()), None, "{whole}");
        }
    }
}
