//! The server's side of HTTP/1.1: the requests of one socket, in turn.

use super::alarm::{Alarm, after};
use super::caller::Piece;
use super::exchange::Exchange;
use super::server::Admission;
use super::{Failure, Limits, Request, Response, TOO_SLOW};
use crate::socket::{Stream, pause, within};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

/// How long a client may go on sending after the last response. Closing with its bytes unread
/// would reset the connection, and it might never see that response.
pub(super) const LINGER: Duration = Duration::from_secs(2);

/// The request that is being served.
struct Current {
    exchange: Exchange,
    is_head: bool,
    is_old: bool,
    keeps_alive: bool,
    /// How much had been written when the response last moved, and until when that may last.
    stall: Option<(usize, Instant)>,
}

pub(super) struct Serial {
    pub stream: Arc<Stream>,
    /// Received, and not yet part of an exchange.
    buffer: Vec<u8>,
    current: Option<Box<Current>>,
}

impl Serial {
    pub fn new(stream: Arc<Stream>) -> Self {
        Self { buffer: stream.take_unread(), stream, current: None }
    }

    /// Waits for the first byte of a request, and gives false at the end of the stream. Empty lines
    /// before one do not count.
    fn poll_start(&mut self, context: &mut Context<'_>) -> Poll<bool> {
        let arrival = match self.buffer.is_empty() {
            true => self.stream.poll_append(context, &mut self.buffer),
            false => Poll::Ready(Ok(self.buffer.len())),
        };
        let blank = self.buffer.iter().take_while(|byte| b"\r\n".contains(byte)).count();
        self.buffer.drain(..blank);
        match arrival {
            Poll::Ready(Ok(1..)) if !self.buffer.is_empty() => return Poll::Ready(true),
            Poll::Ready(Ok(1..)) => context.waker().wake_by_ref(),
            Poll::Ready(_) => return Poll::Ready(false),
            Poll::Pending => self.buffer = Vec::new(),
        }
        Poll::Pending
    }

    pub async fn next_head(
        &mut self,
        limits: &Limits,
        alarm: &mut Alarm,
        admission: &mut Option<Admission>,
    ) -> Result<Request, Failure> {
        let idle_until = after(limits.idle_time);
        poll_fn(|context| {
            admission.iter_mut().for_each(|admission| admission.watch(context.waker()));
            match self.poll_start(context) {
                Poll::Ready(true) => Poll::Ready(Ok(())),
                Poll::Pending if !admission.as_ref().is_some_and(Admission::is_stopping) => {
                    alarm.poll(context, idle_until).map(|()| Err(Failure::Closed))
                }
                _ => Poll::Ready(Err(Failure::Closed)),
            }
        })
        .await?;
        let mut deadline: Option<Instant> = None;
        loop {
            let allowed = &self.buffer[..self.buffer.len().min(limits.header_bytes)];
            if let Some(request) = Request::parse(allowed)? {
                return Ok(request);
            } else if allowed.len() == limits.header_bytes {
                return Err(match allowed.contains(&b'\n') {
                    true => Failure::Refused(431, "the headers are too large"),
                    false => Failure::Refused(414, "the request line is too long"),
                });
            }
            let deadline = *deadline.get_or_insert_with(|| after(limits.read_time));
            pause().await;
            poll_fn(|context| match self.stream.poll_append(context, &mut self.buffer) {
                Poll::Ready(Ok(0)) => {
                    Poll::Ready(Err(Failure::Refused(400, "the request ends early")))
                }
                Poll::Ready(arrival) => Poll::Ready(arrival.map_err(|_| Failure::Closed)),
                Poll::Pending => alarm.poll(context, deadline).map(|()| Err(TOO_SLOW)),
            })
            .await?;
        }
    }

    /// Hands the request whose head has come to `hyper`.
    pub fn begin(&mut self, request: &Request, header_bytes: usize) {
        let (mut received, headers) = (std::mem::take(&mut self.buffer), request.headers().len());
        request.simplify(&mut received);
        self.current = Some(Box::new(Current {
            exchange: Exchange::new(self.stream.clone(), received, headers, header_bytes),
            is_head: request.method == "HEAD",
            is_old: request.is_old,
            keeps_alive: request.keeps_alive(),
            stall: None,
        }));
    }

    /// `hyper` answers only a request that it has read, so it gets one that stands for a bad one.
    pub fn begin_stand_in(&mut self) {
        let (stream, head) = (self.stream.clone(), b"GET / HTTP/1.1\r\n\r\n");
        let exchange = Exchange::new(stream, head.to_vec(), 0, head.len());
        let current =
            Current { exchange, is_head: false, is_old: false, keeps_alive: false, stall: None };
        self.current = Some(Box::new(current));
    }

    pub fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<Piece> {
        let closed = Poll::Ready(Err(Failure::Closed));
        self.current.as_mut().map_or(closed, |current| current.exchange.poll_piece(context))
    }

    pub fn close_after_response(&mut self) {
        self.current.iter_mut().for_each(|current| current.keeps_alive = false);
    }

    pub fn answer(&mut self, response: Response) {
        let Some(current) = &mut self.current else { return };
        current.keeps_alive &=
            !response.closes() && (!current.is_old || response.body().length().is_some());
        let message = response.into_message(current.is_head, current.is_old, current.keeps_alive);
        current.exchange.answer(message);
    }

    /// Whether the whole response has been written.
    pub fn poll_sent(
        &mut self,
        context: &mut Context<'_>,
        alarm: &mut Alarm,
        idle_time: Duration,
    ) -> Poll<bool> {
        let Some(Current { exchange, stall, .. }) = self.current.as_deref_mut() else {
            return Poll::Ready(false);
        };
        let mut has_retried = false;
        loop {
            if let Poll::Ready(is_sent) = exchange.poll_sent(context) {
                return Poll::Ready(is_sent);
            } else if exchange.is_starved() {
                *stall = None;
                return Poll::Pending;
            }
            match *stall {
                Some((written, _)) if written == exchange.written() && has_retried => {
                    return Poll::Ready(false);
                }
                Some((written, deadline)) if written == exchange.written() => {
                    ready!(alarm.poll(context, deadline));
                    self.stream.retry_writing();
                    has_retried = true;
                }
                _ => {
                    let deadline = after(idle_time);
                    *stall = Some((exchange.written(), deadline));
                    ready!(alarm.poll(context, deadline));
                }
            }
        }
    }

    /// Takes the socket back from `hyper`. True if it can take another request.
    pub fn end_exchange(&mut self) -> bool {
        self.current.take().is_some_and(|current| {
            self.buffer = current.exchange.into_rest();
            current.keeps_alive
        })
    }

    pub async fn linger(&mut self) {
        let discard_input = async {
            while self.stream.append_to(&mut self.buffer).await.is_ok_and(|count| count > 0) {
                self.buffer.clear();
                pause().await;
            }
        };
        within(LINGER, discard_input).await;
    }

    /// Leaves what follows the last exchange to whoever reads the socket next.
    pub fn put_back(&mut self) {
        self.stream.put_back(std::mem::take(&mut self.buffer));
    }
}
