//! One request and its response, in `hyper`'s hands.

use super::body::{Body, poll_data};
use super::wire::{Progress, Wire};
use super::{Failure, HEADER_COUNT};
use crate::socket::Stream;
use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::server::conn::http1;
use parking_lot::Mutex;
use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

/// What `hyper` may hold of a body, on top of a head.
const BUFFER_BYTES: usize = 128 << 10;
/// `hyper` parses this many headers without allocating.
const USUAL_HEADER_COUNT: usize = 100;

/// `hyper` calls this as its service. Only the exchange polls `hyper`, so nobody needs waking.
#[derive(Clone, Default)]
struct Handover(Arc<Mutex<Slots>>);

#[derive(Default)]
struct Slots {
    body: Option<Incoming>,
    response: Option<hyper::Response<Outgoing>>,
}

impl hyper::service::Service<hyper::Request<Incoming>> for Handover {
    type Response = hyper::Response<Outgoing>;
    type Error = Infallible;
    type Future = Self;

    fn call(&self, request: hyper::Request<Incoming>) -> Self {
        self.0.lock().body = Some(request.into_body());
        self.clone()
    }
}

impl Future for Handover {
    type Output = Result<hyper::Response<Outgoing>, Infallible>;

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.lock().response.take().map_or(Poll::Pending, |response| Poll::Ready(Ok(response)))
    }
}

/// `hyper` drops a body when it has taken all of it, or needs none.
struct Outgoing(Body, Arc<Progress>);

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.1.is_complete.store(true, Relaxed);
    }
}

impl hyper::body::Body for Outgoing {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = Pin::new(&mut self.0).poll_frame(context);
        self.1.is_starved.store(frame.is_pending(), Relaxed);
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

pub(super) struct Exchange {
    hyper: http1::Connection<Wire, Handover>,
    handover: Handover,
    progress: Arc<Progress>,
    /// `hyper` has given up, and must not be polled again.
    is_over: bool,
}

impl Exchange {
    /// `received` starts with a whole head, of that many headers and at most `header_bytes`.
    pub fn new(
        stream: Arc<Stream>,
        received: Vec<u8>,
        headers: usize,
        header_bytes: usize,
    ) -> Self {
        let (handover, progress): (Handover, Arc<Progress>) = Default::default();
        let mut builder = http1::Builder::new();
        builder.half_close(true).title_case_headers(true).max_header_size(header_bytes);
        builder.max_buf_size(header_bytes.saturating_add(BUFFER_BYTES));
        if headers > USUAL_HEADER_COUNT {
            builder.max_headers(HEADER_COUNT);
        }
        let hyper = builder
            .serve_connection(Wire::new(stream, received, progress.clone()), handover.clone());
        Self { hyper, handover, progress, is_over: false }
    }

    fn advance(&mut self, context: &mut Context<'_>) {
        self.is_over = self.is_over || self.hyper.poll_without_shutdown(context).is_ready();
    }

    /// The next piece of the request's body.
    pub fn poll_piece(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Failure>> {
        self.advance(context);
        match self.handover.0.lock().body.as_mut().map(|body| poll_data(body, context)) {
            Some(Poll::Ready(piece)) => Poll::Ready(piece.map_err(|error| refusal(&error))),
            _ if self.is_over => Poll::Ready(Err(Failure::Closed)),
            _ => Poll::Pending,
        }
    }

    pub fn answer(&mut self, response: hyper::Response<Body>) {
        self.handover.0.lock().response =
            Some(response.map(|body| Outgoing(body, self.progress.clone())));
    }

    /// Whether the whole response has been written.
    pub fn poll_sent(&mut self, context: &mut Context<'_>) -> Poll<bool> {
        self.advance(context);
        let is_sent = self.progress.is_sent.load(Relaxed);
        if is_sent || self.is_over { Poll::Ready(is_sent) } else { Poll::Pending }
    }

    pub fn is_starved(&self) -> bool {
        self.progress.is_starved.load(Relaxed)
    }

    pub fn written(&self) -> usize {
        self.progress.written.load(Relaxed)
    }

    /// What has been received beyond this request.
    pub fn into_rest(self) -> Vec<u8> {
        let parts = self.hyper.into_parts();
        parts.io.into_rest(&parts.read_buf)
    }
}

fn refusal(error: &hyper::Error) -> Failure {
    let cause = std::error::Error::source(error).and_then(|it| it.downcast_ref::<io::Error>());
    match cause.map(io::Error::kind) {
        Some(io::ErrorKind::UnexpectedEof) => Failure::Refused(400, "the request ends early"),
        _ => Failure::Refused(400, "a chunk or a trailer is malformed or too long"),
    }
}
