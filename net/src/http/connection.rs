//! The server's side of one connection: its requests in turn, each within the limits.

use super::alarm::{Alarm, after};
use super::exchange::Exchange;
use super::server::{Admission, Server};
use super::{Failure, Limits, Request, Response};
use crate::socket::{Stream, pause, within};
use bytes::Bytes;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

/// A body may take `read_time`, and a second more for each such share of it that has arrived.
const SLOWEST_BODY_BYTES_PER_SECOND: f64 = 1024.0;
/// How long a client may go on sending after the last response. Closing with its bytes unread
/// would reset the connection, and it might never see that response.
const LINGER: Duration = Duration::from_secs(2);

const TOO_SLOW: Failure = Failure::Refused(408, "the request came too slowly");
const BODY_TOO_LARGE: Failure = Failure::Refused(413, "the body is too large");

/// The request that is being served.
struct Current {
    exchange: Exchange,
    is_head: bool,
    is_old: bool,
    keeps_alive: bool,
    /// While more of the body may come: when it began, and how much of it has arrived.
    body: Option<(Instant, usize)>,
}

pub struct Connection {
    stream: Arc<Stream>,
    limits: Limits,
    /// Received, and not yet part of an exchange.
    buffer: Vec<u8>,
    current: Option<Box<Current>>,
    alarm: Alarm,
    admission: Option<Admission>,
}

impl Connection {
    pub fn new(stream: impl Into<Arc<Stream>>, limits: Limits) -> Self {
        let stream: Arc<Stream> = stream.into();
        let buffer = stream.take_unread();
        Self { stream, limits, buffer, current: None, alarm: Alarm::default(), admission: None }
    }

    /// It ends when the server stops, though not in the middle of a request.
    pub fn of_server(stream: Stream, limits: Limits, server: Arc<Server>) -> Self {
        Self { admission: Some(Admission::new(server)), ..Self::new(stream, limits) }
    }

    pub fn peer(&self) -> SocketAddr {
        self.stream.peer_addr()
    }

    fn is_stopping(&self) -> bool {
        self.admission.as_ref().is_some_and(Admission::is_stopping)
    }

    /// The next request with its whole body, or `None` when the connection is over. A bad request
    /// is answered here.
    pub async fn next_request(&mut self) -> Option<Request> {
        let read = async {
            let mut request = self.next_head().await?;
            request.body = self.whole_body().await?;
            Ok(request)
        };
        match read.await {
            Ok(request) => Some(request),
            Err(failure) => {
                // Boxed, so that an idle connection does not carry its state.
                Box::pin(self.refuse(failure)).await;
                None
            }
        }
    }

    /// Waits for the first byte of a request. Empty lines before one do not count.
    fn poll_start(
        &mut self,
        context: &mut Context<'_>,
        deadline: Instant,
    ) -> Poll<Result<(), Failure>> {
        self.admission.iter_mut().for_each(|admission| admission.watch(context.waker()));
        let arrival = match self.buffer.is_empty() {
            true => self.stream.poll_append(context, &mut self.buffer),
            false => Poll::Ready(Ok(self.buffer.len())),
        };
        let blank = self.buffer.iter().take_while(|byte| b"\r\n".contains(byte)).count();
        self.buffer.drain(..blank);
        match arrival {
            Poll::Ready(Ok(1..)) if !self.buffer.is_empty() => return Poll::Ready(Ok(())),
            Poll::Ready(Ok(1..)) => context.waker().wake_by_ref(),
            Poll::Ready(_) => return Poll::Ready(Err(Failure::Closed)),
            Poll::Pending => self.buffer = Vec::new(),
        }
        if !self.is_stopping() {
            ready!(self.alarm.poll(context, deadline));
        }
        Poll::Ready(Err(Failure::Closed))
    }

    /// The next request, whose body is still to be read.
    pub async fn next_head(&mut self) -> Result<Request, Failure> {
        let idle_until = after(self.limits.idle_time);
        poll_fn(|context| self.poll_start(context, idle_until)).await?;
        let mut deadline: Option<Instant> = None;
        loop {
            let allowed = &self.buffer[..self.buffer.len().min(self.limits.header_bytes)];
            if let Some(request) = Request::parse(allowed)? {
                return self.begin(&request).map(|()| request);
            } else if allowed.len() == self.limits.header_bytes {
                return Err(match allowed.contains(&b'\n') {
                    true => Failure::Refused(431, "the headers are too large"),
                    false => Failure::Refused(414, "the request line is too long"),
                });
            }
            let deadline = *deadline.get_or_insert_with(|| after(self.limits.read_time));
            pause().await;
            poll_fn(|context| match self.stream.poll_append(context, &mut self.buffer) {
                Poll::Ready(Ok(0)) => {
                    Poll::Ready(Err(Failure::Refused(400, "the request ends early")))
                }
                Poll::Ready(arrival) => Poll::Ready(arrival.map_err(|_| Failure::Closed)),
                Poll::Pending => self.alarm.poll(context, deadline).map(|()| Err(TOO_SLOW)),
            })
            .await?;
        }
    }

    fn begin(&mut self, request: &Request) -> Result<(), Failure> {
        let length = request.announced_length()?;
        if length.is_some_and(|length| length > self.limits.body_bytes as u64) {
            return Err(BODY_TOO_LARGE);
        }
        let mut received = std::mem::take(&mut self.buffer);
        request.simplify(&mut received);
        let (headers, header_bytes) = (request.headers().len(), self.limits.header_bytes);
        self.current = Some(Box::new(Current {
            exchange: Exchange::new(self.stream.clone(), received, headers, header_bytes),
            is_head: request.method == "HEAD",
            is_old: request.is_old,
            keeps_alive: request.keeps_alive(),
            body: (length != Some(0)).then(|| (Instant::now(), 0)),
        }));
        Ok(())
    }

    pub fn expects_body(&self) -> bool {
        self.current.as_ref().is_some_and(|current| current.body.is_some())
    }

    /// The next piece of the current request's body.
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some(Current { exchange, body: body @ Some(_), .. }) = self.current.as_deref_mut()
        else {
            return Ok(None);
        };
        let (start, size) = body.unwrap_or((Instant::now(), 0));
        let earned = Duration::from_secs_f64(size as f64 / SLOWEST_BODY_BYTES_PER_SECOND);
        let left = self.limits.read_time.saturating_add(earned).saturating_sub(start.elapsed());
        let deadline = after(left.min(self.limits.read_time));
        let piece = poll_fn(|context| match exchange.poll_piece(context) {
            Poll::Pending => self.alarm.poll(context, deadline).map(|()| Err(TOO_SLOW)),
            piece => piece,
        })
        .await?;
        *body = piece.as_ref().map(|piece| (start, size + piece.len()));
        if body.is_some_and(|(_, size)| size > self.limits.body_bytes) {
            Err(BODY_TOO_LARGE)
        } else {
            Ok(piece)
        }
    }

    pub async fn whole_body(&mut self) -> Result<Vec<u8>, Failure> {
        const PIECES_PER_TURN: usize = 256;
        let (mut body, mut pieces): (Vec<u8>, usize) = (Vec::new(), 0);
        while let Some(piece) = self.next_piece().await? {
            body.extend_from_slice(&piece);
            pieces += 1;
            if pieces.is_multiple_of(PIECES_PER_TURN) {
                pause().await;
            }
        }
        Ok(body)
    }

    /// Tells the client why it gets no answer, and ends the connection.
    pub async fn refuse(&mut self, failure: Failure) {
        if let Failure::Refused(status, why) = failure {
            self.refuse_with(Response::text(status, format!("{why}\n"))).await;
        }
    }

    pub async fn refuse_with(&mut self, response: Response) {
        // `hyper` answers only a request that it has read, so it gets one that stands for the bad one.
        let (stream, head) = (self.stream.clone(), b"GET / HTTP/1.1\r\n\r\n");
        let exchange = Exchange::new(stream, head.to_vec(), 0, head.len());
        let current =
            Current { exchange, is_head: false, is_old: false, keeps_alive: false, body: None };
        self.current = Some(Box::new(current));
        self.respond(response).await;
    }

    /// Makes the response to the current request the last one.
    pub fn close_after_response(&mut self) {
        self.current.iter_mut().for_each(|current| current.keeps_alive = false);
    }

    /// Answers the current request. True if the connection can take another.
    pub async fn respond(&mut self, response: Response) -> bool {
        let Some(mut current) = self.current.take() else { return false };
        let keeps_alive = current.keeps_alive
            && current.body.is_none()
            && !response.closes()
            && !self.is_stopping();
        current.exchange.answer(response.into_message(
            current.is_head,
            current.is_old,
            keeps_alive,
        ));
        let mut stall: Option<(usize, Instant)> = None;
        if !poll_fn(|context| self.poll_sent(&mut current.exchange, &mut stall, context)).await {
            return false;
        }
        self.buffer = current.exchange.into_rest();
        if !keeps_alive && self.stream.finish_writing().is_ok() {
            Box::pin(within(LINGER, self.discard_input())).await;
        }
        keeps_alive
    }

    /// `stall` is how much had been written when it last moved, and until when that may last.
    fn poll_sent(
        &mut self,
        exchange: &mut Exchange,
        stall: &mut Option<(usize, Instant)>,
        context: &mut Context<'_>,
    ) -> Poll<bool> {
        let mut has_retried = false;
        loop {
            if let Poll::Ready(is_sent) = exchange.poll_sent(context) {
                return Poll::Ready(is_sent);
            }
            match *stall {
                Some((written, _)) if written == exchange.written() && has_retried => {
                    return Poll::Ready(false);
                }
                Some((written, deadline)) if written == exchange.written() => {
                    ready!(self.alarm.poll(context, deadline));
                    self.stream.retry_writing();
                    has_retried = true;
                }
                _ => {
                    let deadline = after(self.limits.idle_time);
                    *stall = Some((exchange.written(), deadline));
                    ready!(self.alarm.poll(context, deadline));
                }
            }
        }
    }

    async fn discard_input(&mut self) {
        while self.stream.append_to(&mut self.buffer).await.is_ok_and(|count| count > 0) {
            self.buffer.clear();
            pause().await;
        }
    }

    /// Gives the socket back without an answer. What follows the request stays to be read.
    pub async fn release(mut self) {
        if let Some(mut current) = self.current.take() {
            // `hyper` must have taken the head, even if no body was asked of it.
            poll_fn(|context| Poll::Ready(current.exchange.poll_piece(context).is_ready())).await;
            self.buffer = current.exchange.into_rest();
        }
        self.stream.put_back(self.buffer);
    }
}
