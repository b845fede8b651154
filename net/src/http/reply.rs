//! Reading a response from a socket on which a program has written its own request.

use super::client::link::Link;
use super::wire::Wire;
use super::{HEADER_COUNT, Limits};
use crate::socket::Stream;
use bytes::Bytes;
use hyper::rt::{Read, ReadBufCursor, Write};
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

#[derive(Debug, Default)]
pub struct Reply {
    pub is_old: bool,
    pub status: u16,
    pub reason: String,
    /// In the order and the case sent.
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Vec<u8>,
}

/// `hyper` reads a response only to a request of its own, which this swallows.
struct Overheard {
    wire: Wire,
    has_asked: bool,
}

impl Read for Overheard {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        if self.has_asked {
            Pin::new(&mut self.wire).poll_read(context, buffer)
        } else {
            Poll::Pending
        }
    }
}

impl Write for Overheard {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.has_asked = true;
        context.waker().wake_by_ref();
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// The head that `bytes` start with and its length, or `None` if it is not all there yet.
fn parse(bytes: &[u8]) -> io::Result<Option<(Reply, usize)>> {
    let mut fields = [httparse::EMPTY_HEADER; HEADER_COUNT];
    let mut parsed = httparse::Response::new(&mut fields);
    let httparse::Status::Complete(length) = parsed.parse(bytes).map_err(io::Error::other)? else {
        return Ok(None);
    };
    let reply = Reply {
        is_old: parsed.version == Some(0),
        status: parsed.code.unwrap_or_default(),
        reason: parsed.reason.unwrap_or_default().into(),
        headers: parsed.headers.iter().map(|it| (it.name.into(), it.value.into())).collect(),
        body: Vec::new(),
    };
    Ok(Some((reply, length)))
}

/// The next response. Without `with_body`, what follows its head stays to be read.
pub async fn read_reply(stream: Arc<Stream>, with_body: bool, limits: Limits) -> io::Result<Reply> {
    let mut received = stream.take_unread();
    let (mut reply, length) = loop {
        if let Some(head) = parse(&received)? {
            break head;
        } else if received.len() > limits.header_bytes
            || stream.append_to(&mut received).await? == 0
        {
            return Err(ErrorKind::InvalidData.into());
        }
    };
    if !with_body || reply.status < 200 {
        stream.put_back(received.split_off(length));
        return Ok(reply);
    }
    let wire = Wire::new(stream.clone(), received, Arc::default());
    let mut link = Link::open(Overheard { wire, has_asked: false }).await?;
    let mut body = link.ask(hyper::Request::new(Bytes::new().into())).await?.into_body();
    while let Some(piece) = link.next_piece(&mut body).await? {
        if reply.body.len() + piece.len() > limits.body_bytes {
            return Err(ErrorKind::QuotaExceeded.into());
        }
        reply.body.extend_from_slice(&piece);
    }
    let (overheard, unused) = link.into_parts();
    stream.put_back(overheard.wire.into_rest(&unused));
    Ok(reply)
}
