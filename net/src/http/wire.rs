//! A socket as `hyper` reads and writes it.

use crate::socket::Stream;
use bytes::{Buf, Bytes};
use hyper::rt::{Read, ReadBufCursor, Write};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

/// After this much in one go, others get a turn.
const BYTES_PER_TURN: usize = 256 << 10;

/// What the owner of a connection knows of the wire that `hyper` holds.
#[derive(Default)]
pub(super) struct Progress {
    pub written: AtomicUsize,
    /// `hyper` has the whole response.
    pub is_complete: AtomicBool,
    /// And has written it.
    pub is_sent: AtomicBool,
    /// `hyper` waits for more of a streamed body, and so not for the client.
    pub is_starved: AtomicBool,
}

pub(super) struct Wire {
    stream: Arc<Stream>,
    /// Received already, and given out first.
    ahead: Bytes,
    progress: Arc<Progress>,
    since_pause: usize,
}

impl Wire {
    pub fn new(stream: Arc<Stream>, ahead: Vec<u8>, progress: Arc<Progress>) -> Self {
        Self { stream, ahead: ahead.into(), progress, since_pause: 0 }
    }

    /// The bytes that belong to the next message, given those that `hyper` has not used.
    pub fn into_rest(self, unused: &[u8]) -> Vec<u8> {
        [unused, &self.ahead].concat()
    }

    fn poll_turn(&mut self, context: &Context<'_>) -> Poll<()> {
        if self.since_pause < BYTES_PER_TURN {
            return Poll::Ready(());
        }
        self.since_pause = 0;
        context.waker().wake_by_ref();
        Poll::Pending
    }
}

impl Read for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        mut buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        if !self.ahead.is_empty() {
            let count = self.ahead.len().min(room);
            buffer.put_slice(&self.ahead[..count]);
            self.ahead.advance(count);
            return Poll::Ready(Ok(()));
        }
        ready!(self.poll_turn(context));
        self.since_pause +=
            ready!(self.stream.poll_chunk(context, room, |it| buffer.put_slice(it)))?;
        Poll::Ready(Ok(()))
    }
}

impl Write for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_turn(context));
        let count = ready!(self.stream.poll_write(context, parts))?;
        self.since_pause += count;
        self.progress.written.fetch_add(count, Relaxed);
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// The last flush never ends, which keeps `hyper` from going on to the next request.
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.stream.poll_flush(context))?;
        let is_last = self.progress.is_complete.load(Relaxed);
        self.progress.is_sent.store(is_last, Relaxed);
        if is_last { Poll::Pending } else { Poll::Ready(Ok(())) }
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
