//! `hyper`'s side of one connection to a server.

use crate::http::body::{Body, poll_data};
use bytes::Bytes;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::task::{Context, Poll};

/// What a server may send as the head of a response, and what is read from it at a time.
const BUFFER_BYTES: usize = 256 << 10;
const HEADER_COUNT: usize = 256;

/// It runs only while something of it is awaited.
pub(in crate::http) struct Link<T: hyper::rt::Read + hyper::rt::Write> {
    sender: http1::SendRequest<Body>,
    connection: http1::Connection<T, Body>,
    is_over: bool,
}

fn failure(error: hyper::Error) -> io::Error {
    // `hyper` has one text for both limits, and tells them from other faults only on a server.
    if error.to_string() == "message head is too large" {
        let limits = format!("{HEADER_COUNT} headers or {BUFFER_BYTES} bytes");
        return io::Error::other(format!("the head of the response is past the limit of {limits}"));
    }
    let cause = std::error::Error::source(&error).map(ToString::to_string);
    io::Error::other(cause.unwrap_or_else(|| error.to_string()))
}

impl<T: hyper::rt::Read + hyper::rt::Write + Unpin> Link<T> {
    pub async fn open(wire: T) -> io::Result<Self> {
        let opening = http1::Builder::new()
            .title_case_headers(true)
            .max_headers(HEADER_COUNT)
            .max_buf_size(BUFFER_BYTES)
            .handshake(wire);
        let (sender, connection) = opening.await.map_err(failure)?;
        Ok(Self { sender, connection, is_over: false })
    }

    /// Runs the connection until `poll` is ready.
    async fn drive<R>(
        &mut self,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<hyper::Result<R>>,
    ) -> io::Result<R> {
        poll_fn(|context| {
            let mut end: hyper::Result<()> = Ok(());
            if !self.is_over
                && let Poll::Ready(outcome) = self.connection.poll_without_shutdown(context)
            {
                (self.is_over, end) = (true, outcome);
            }
            // What went wrong after a whole answer does not concern that answer.
            match poll(context) {
                Poll::Pending if self.is_over => {
                    Poll::Ready(Err(end.map_or_else(failure, |()| ErrorKind::UnexpectedEof.into())))
                }
                outcome => outcome.map_err(failure),
            }
        })
        .await
    }

    /// Whether the server has kept it open since the last response.
    pub async fn is_usable(&mut self) -> bool {
        self.drive(|_| Poll::Ready(Ok(()))).await.is_ok() && !self.is_over && self.sender.is_ready()
    }

    /// The head of the answer.
    pub async fn ask(
        &mut self,
        request: hyper::Request<Body>,
    ) -> io::Result<hyper::Response<Incoming>> {
        let mut answer = pin!(self.sender.send_request(request));
        self.drive(|context| answer.as_mut().poll(context)).await
    }

    pub async fn next_piece(&mut self, body: &mut Incoming) -> io::Result<Option<Bytes>> {
        self.drive(|context| poll_data(body, context)).await
    }

    /// The wire, and what was read from it and not used.
    pub fn into_parts(self) -> (T, Bytes) {
        let parts = self.connection.into_parts();
        (parts.io, parts.read_buf)
    }
}
