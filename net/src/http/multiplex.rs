//! The server's side of HTTP/2: many requests at once on one socket.

use super::alarm::{Alarm, after};
use super::body::{Body, poll_data};
use super::caller::{Caller, Piece, Presence};
use super::serial::LINGER;
use super::wire::{Progress, Wire};
use super::{Failure, Limits, Request, Response};
use crate::socket::{Stream, pause, within};
use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use hyper::body::{Body as _, Frame, Incoming, SizeHint};
use hyper::server::conn::http2;
use kc3_scheduler::{Resolver, promise};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

/// Requests at once on one connection, counting those that the client has reset and that still run.
const MOST_STREAMS: usize = 128;
/// What a client may send of one body before the handler reads it.
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
/// Enough that a few unread bodies do not hold up the others.
const CONNECTION_WINDOW_BYTES: u32 = 4 << 20;

type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// What `hyper` leaves for the task that polls it, which is why nobody needs waking.
#[derive(Default)]
struct Left {
    tasks: Vec<Boxed<()>>,
    strands: VecDeque<Strand>,
}

#[derive(Clone)]
struct Desk {
    stream: Arc<Stream>,
    left: Arc<Mutex<Left>>,
    running: Arc<AtomicUsize>,
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Desk {
    fn execute(&self, task: F) {
        self.left.lock().tasks.push(Box::pin(task));
    }
}

impl hyper::service::Service<hyper::Request<Incoming>> for Desk {
    type Response = hyper::Response<Outgoing>;
    type Error = Failure;
    type Future = Boxed<Result<Self::Response, Failure>>;

    fn call(&self, request: hyper::Request<Incoming>) -> Self::Future {
        // A client that resets its requests must not start more work than one that waits for them.
        if self.running.load(Relaxed) >= 2 * MOST_STREAMS {
            return Box::pin(std::future::ready(Err(Failure::Closed)));
        }
        self.running.fetch_add(1, Relaxed);
        let ((parts, body), (answer, answered)) = (request.into_parts(), promise());
        let (presence, progress): (Presence, Arc<Progress>) = Default::default();
        self.left.lock().strands.push_back(Strand {
            stream: self.stream.clone(),
            head: Some(Request::of_parts(&parts)),
            is_head: parts.method == hyper::Method::HEAD,
            body,
            answer: Some(answer),
            client: presence.0.clone(),
            progress: progress.clone(),
            stall: None,
            running: self.running.clone(),
        });
        Box::pin(async move {
            let response: hyper::Response<Body> = answered.await.ok_or(Failure::Closed)?;
            Ok(response.map(|body| Outgoing { body, progress, _presence: presence }))
        })
    }
}

/// `hyper` drops it when it has taken all of it, or when the client has gone.
struct Outgoing {
    body: Body,
    progress: Arc<Progress>,
    _presence: Presence,
}

impl hyper::body::Body for Outgoing {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        self.progress.is_starved.store(frame.is_pending(), Relaxed);
        self.progress.written.fetch_add(usize::from(frame.is_ready()), Relaxed);
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// One request of a connection.
pub(super) struct Strand {
    pub stream: Arc<Stream>,
    pub head: Option<Request>,
    is_head: bool,
    body: Incoming,
    answer: Option<Resolver<hyper::Response<Body>>>,
    client: Caller,
    progress: Arc<Progress>,
    /// How many pieces had been taken at the last look, and when the next look is due.
    stall: Option<(usize, Instant)>,
    running: Arc<AtomicUsize>,
}

impl Strand {
    pub fn announced_length(&self) -> Option<u64> {
        if self.body.is_end_stream() { Some(0) } else { self.body.size_hint().exact() }
    }

    pub fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<Piece> {
        let piece = ready!(poll_data(&mut self.body, context)).map_err(|_| Failure::Closed)?;
        // `hyper` takes a stream that the client has cancelled for one that has ended.
        let is_whole = piece.is_some() || self.body.is_end_stream();
        Poll::Ready(if is_whole { Ok(piece) } else { Err(Failure::Closed) })
    }

    /// Ready once the client has gone, or has been sent all.
    pub fn poll_over(&self, context: &Context<'_>) -> Poll<()> {
        self.client.poll_gone(context)
    }

    pub fn answer(&mut self, response: Response) {
        let mut message = response.into_message(self.is_head, false, true);
        let has_no_body = matches!(message.status().as_u16(), 204 | 304);
        if self.is_head || has_no_body {
            let body = std::mem::replace(message.body_mut(), Bytes::new().into());
            if let Some(length) = body.length().filter(|length| *length > 0 && !has_no_body) {
                message.headers_mut().insert(hyper::header::CONTENT_LENGTH, length.into());
            }
        }
        self.answer.take().into_iter().zip([message]).for_each(|(answer, it)| answer.resolve(it));
    }

    /// Dropping an unread body resets the stream, and some clients then lose the response.
    pub async fn linger(&mut self) {
        let discard_body = async {
            while let Ok(Some(_)) = poll_fn(|context| self.poll_piece(context)).await {
                pause().await;
            }
        };
        within(LINGER, discard_body).await;
    }

    /// A client that takes nothing of a response loses its whole connection.
    pub fn poll_sent(
        &mut self,
        context: &mut Context<'_>,
        alarm: &mut Alarm,
        idle_time: Duration,
    ) -> Poll<bool> {
        while self.poll_over(context).is_pending() {
            let taken = self.progress.written.load(Relaxed);
            let (before, deadline) = *self.stall.get_or_insert_with(|| (taken, after(idle_time)));
            ready!(alarm.poll(context, deadline));
            self.stall = None;
            if taken == before && !self.progress.is_starved.load(Relaxed) {
                self.stream.close();
                return Poll::Ready(false);
            } else if idle_time.is_zero() {
                break;
            }
        }
        Poll::Ready(true)
    }
}

impl Drop for Strand {
    fn drop(&mut self) {
        self.running.fetch_sub(1, Relaxed);
    }
}

pub(super) struct Multiplexer {
    hyper: Pin<Box<http2::Connection<Wire, Desk, Desk>>>,
    desk: Desk,
    tasks: FuturesUnordered<Boxed<()>>,
    limits: Limits,
    alarm: Alarm,
    /// While no request runs: when it is time to take leave, or to stop waiting for the client's.
    deadline: Option<Instant>,
    is_leaving: bool,
}

impl Multiplexer {
    pub fn new(stream: Arc<Stream>, limits: Limits) -> Self {
        let desk = Desk { stream: stream.clone(), left: Arc::default(), running: Arc::default() };
        let hyper = http2::Builder::new(desk.clone())
            .max_concurrent_streams(MOST_STREAMS as u32)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_header_list_size(limits.header_bytes.try_into().unwrap_or(u32::MAX))
            .serve_connection(Wire::new(stream, Vec::new(), Arc::default()), desk.clone());
        let (hyper, tasks, alarm) = (Box::pin(hyper), FuturesUnordered::new(), Alarm::default());
        Self { hyper, desk, tasks, limits, alarm, deadline: None, is_leaving: false }
    }

    /// Takes no new requests, and ends after those that run.
    pub fn take_leave(&mut self) {
        if !std::mem::replace(&mut self.is_leaving, true) {
            self.hyper.as_mut().graceful_shutdown();
            self.deadline = None;
        }
    }

    /// Runs the connection until a request comes. `None` once it is over.
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Strand>> {
        loop {
            if let Some(strand) = self.desk.left.lock().strands.pop_front() {
                return Poll::Ready(Some(strand));
            }
            while let Poll::Ready(Some(())) = self.tasks.poll_next_unpin(context) {}
            if self.hyper.as_mut().poll(context).is_ready() {
                return Poll::Ready(None);
            }
            let new = std::mem::take(&mut self.desk.left.lock().tasks);
            if !new.is_empty() {
                self.deadline = None;
                self.tasks.extend(new);
                continue;
            } else if !self.tasks.is_empty() {
                return Poll::Pending;
            }
            let time = if self.is_leaving { self.limits.read_time } else { self.limits.idle_time };
            ready!(self.alarm.poll(context, *self.deadline.get_or_insert_with(|| after(time))));
            if self.is_leaving {
                return Poll::Ready(None);
            }
            self.take_leave();
        }
    }
}

impl Drop for Multiplexer {
    /// Requests that still run hold the socket too.
    fn drop(&mut self) {
        self.desk.stream.close();
    }
}
