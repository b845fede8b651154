//! The server's side of a connection: its requests in turn, each within the limits.

use super::alarm::{Alarm, after};
use super::caller::{Caller, Piece, Presence};
use super::multiplex::{Multiplexer, Strand};
use super::serial::Serial;
use super::server::{Admission, Server};
use super::websocket::Upgraded;
use super::{BODY_TOO_LARGE, Failure, Limits, Request, Response, TOO_SLOW};
use crate::socket::{Stream, pause, within};
use crate::tls::Identity;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

/// A body may take `read_time`, and a second more for each such share of it that has arrived.
const SLOWEST_BODY_BYTES_PER_SECOND: f64 = 1024.0;

enum Protocol {
    One(Serial),
    Two(Box<Strand>),
}

/// A body of which more may come. Only the time spent waiting for it counts against the client.
#[derive(Default)]
struct Upload {
    size: usize,
    waited: Duration,
    /// When the wait for the next piece began, and when it must end.
    wait: Option<(Instant, Instant)>,
}

pub struct Connection {
    protocol: Protocol,
    limits: Limits,
    upload: Option<Box<Upload>>,
    presence: Option<Presence>,
    alarm: Alarm,
    admission: Option<Admission>,
}

/// A connection of HTTP/2, which must be polled for as long as its requests run.
pub struct Multiplexed {
    multiplexer: Multiplexer,
    limits: Limits,
    admission: Option<Admission>,
}

impl Multiplexed {
    /// The connection that carries the next request, or `None` when all is over.
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Connection>> {
        if let Some(admission) = &mut self.admission {
            admission.watch(context.waker());
            if admission.is_stopping() {
                self.multiplexer.take_leave();
            }
        }
        Poll::Ready(ready!(self.multiplexer.poll_next(context)).map(|strand| {
            let admission = self.admission.as_ref().map(Admission::another);
            Connection::of(Protocol::Two(Box::new(strand)), self.limits, admission)
        }))
    }
}

impl Connection {
    fn of(protocol: Protocol, limits: Limits, admission: Option<Admission>) -> Self {
        Self { protocol, limits, upload: None, presence: None, alarm: Alarm::default(), admission }
    }

    pub fn new(stream: impl Into<Arc<Stream>>, limits: Limits) -> Self {
        Self::of(Protocol::One(Serial::new(stream.into())), limits, None)
    }

    /// It ends when the server stops, though not in the middle of a request.
    pub fn of_server(stream: Stream, limits: Limits, server: Arc<Server>) -> Self {
        Self { admission: Some(Admission::new(server)), ..Self::new(stream, limits) }
    }

    /// The same after a handshake of TLS, or else a connection of HTTP/2 if the client chose that.
    /// `None` if the handshake fails.
    pub async fn secured(
        stream: Stream,
        identity: &Identity,
        limits: Limits,
        server: Arc<Server>,
    ) -> Option<Result<Self, Box<Multiplexed>>> {
        let stream = within(limits.read_time, stream.secured_as(identity)).await?.ok()?;
        Some(if stream.speaks_http2() {
            let (multiplexer, admission) =
                (Multiplexer::new(stream.into(), limits), Some(Admission::new(server)));
            Err(Box::new(Multiplexed { multiplexer, limits, admission }))
        } else {
            Ok(Self::of_server(stream, limits, server))
        })
    }

    fn stream(&self) -> &Arc<Stream> {
        match &self.protocol {
            Protocol::One(serial) => &serial.stream,
            Protocol::Two(strand) => &strand.stream,
        }
    }

    pub fn peer(&self) -> SocketAddr {
        self.stream().peer_addr()
    }

    pub fn is_secure(&self) -> bool {
        self.stream().is_secure()
    }

    fn is_stopping(&self) -> bool {
        self.admission.as_ref().is_some_and(Admission::is_stopping)
    }

    /// The next request with its whole body, or `None` when the connection is over. A bad request
    /// is answered here.
    pub async fn next_request(&mut self) -> Option<Request> {
        self.next_or_refuse(true).await
    }

    /// The same, but without `with_body` that is left to be read.
    pub async fn next_or_refuse(&mut self, with_body: bool) -> Option<Request> {
        let read = async {
            let mut request = self.next_head().await?;
            if with_body {
                request.body = self.whole_body().await?;
            }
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

    /// The next request, whose body is still to be read.
    pub async fn next_head(&mut self) -> Result<Request, Failure> {
        let (request, length) = match &mut self.protocol {
            Protocol::One(serial) => {
                let request =
                    serial.next_head(&self.limits, &mut self.alarm, &mut self.admission).await?;
                let length = request.announced_length()?;
                (request, length)
            }
            Protocol::Two(strand) => {
                (strand.head.take().ok_or(Failure::Closed)?, strand.announced_length())
            }
        };
        if length.is_some_and(|length| length > self.limits.body_bytes as u64) {
            return Err(BODY_TOO_LARGE);
        } else if let Protocol::One(serial) = &mut self.protocol {
            serial.begin(&request, self.limits.header_bytes);
        }
        self.upload = (length != Some(0)).then(Box::default);
        Ok(request)
    }

    pub fn expects_body(&self) -> bool {
        self.upload.is_some()
    }

    fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<Piece> {
        let Some(upload) = &mut self.upload else { return Poll::Ready(Ok(None)) };
        let arrival = match &mut self.protocol {
            Protocol::One(serial) => serial.poll_piece(context)?,
            Protocol::Two(strand) => strand.poll_piece(context)?,
        };
        let Poll::Ready(piece) = arrival else {
            let (_, deadline) = *upload.wait.get_or_insert_with(|| {
                let earned = upload.size as f64 / SLOWEST_BODY_BYTES_PER_SECOND;
                let all = self.limits.read_time.saturating_add(Duration::from_secs_f64(earned));
                (
                    Instant::now(),
                    after(all.saturating_sub(upload.waited).min(self.limits.read_time)),
                )
            });
            return self.alarm.poll(context, deadline).map(|()| Err(TOO_SLOW));
        };
        upload.waited += upload.wait.take().map_or(Duration::ZERO, |(since, _)| since.elapsed());
        upload.size += piece.as_ref().map_or(0, |piece| piece.len());
        if upload.size > self.limits.body_bytes {
            return Poll::Ready(Err(BODY_TOO_LARGE));
        } else if piece.is_none() {
            self.upload = None;
        }
        Poll::Ready(Ok(piece))
    }

    /// The next piece of the current request's body.
    pub async fn next_piece(&mut self) -> Piece {
        poll_fn(|context| self.poll_piece(context)).await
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

    /// The client of the current request, for another task. It is served during [`Self::attend`]
    /// and [`Self::respond`].
    pub fn caller(&mut self) -> Caller {
        self.presence.get_or_insert_default().0.clone()
    }

    /// A client of HTTP/1.1 that has closed its side counts as gone.
    fn poll_gone(&self, context: &Context<'_>) -> Poll<()> {
        match &self.protocol {
            Protocol::One(serial) => serial.stream.poll_ended(context),
            Protocol::Two(strand) => strand.poll_over(context),
        }
    }

    fn serve_caller(&mut self, context: &mut Context<'_>) {
        let Some(Presence(caller)) = &self.presence else { return };
        let (wants_piece, wants_farewell) = caller.wishes(context.waker());
        if wants_farewell && self.poll_gone(context).is_ready() {
            caller.leave();
        }
        if wants_piece && let Poll::Ready(piece) = self.poll_piece(context) {
            self.caller().bring(piece);
        }
    }

    /// Awaits the work on the current request, and meanwhile serves its [`Caller`].
    pub async fn attend<F: Future>(&mut self, work: F) -> F::Output {
        let mut work = pin!(work);
        poll_fn(|context| {
            let progress = work.as_mut().poll(context);
            if progress.is_pending() {
                self.serve_caller(context);
            }
            progress
        })
        .await
    }

    /// Tells the client why it gets no answer, and ends the connection.
    pub async fn refuse(&mut self, failure: Failure) {
        if let Failure::Refused(status, why) = failure {
            self.refuse_with(Response::text(status, format!("{why}\n"))).await;
        }
    }

    pub async fn refuse_with(&mut self, response: Response) {
        if let Protocol::One(serial) = &mut self.protocol {
            serial.begin_stand_in();
        }
        self.respond(response).await;
    }

    /// Makes the response to the current request the last one.
    pub fn close_after_response(&mut self) {
        if let Protocol::One(serial) = &mut self.protocol {
            serial.close_after_response();
        }
    }

    /// Answers the current request. True if the connection can take another.
    pub async fn respond(&mut self, mut response: Response) -> bool {
        if self.expects_body() || self.is_stopping() {
            self.close_after_response();
        }
        let (pipe, successor) = (response.body().pipe(), response.successor.take());
        match &mut self.protocol {
            Protocol::One(serial) => serial.answer(response),
            Protocol::Two(strand) => strand.answer(response),
        }
        let is_sent = poll_fn(|context| {
            if let Some(pipe) = &pipe {
                self.admission.iter_mut().for_each(|admission| admission.watch(context.waker()));
                if self.is_stopping() {
                    pipe.dismiss();
                }
                self.serve_caller(context);
            }
            let (alarm, idle_time) = (&mut self.alarm, self.limits.idle_time);
            match match &mut self.protocol {
                Protocol::One(serial) => serial.poll_sent(context, alarm, idle_time),
                Protocol::Two(strand) => strand.poll_sent(context, alarm, idle_time),
            } {
                // With nothing to write, no write would fail.
                Poll::Pending if pipe.is_some() => self.poll_gone(context).map(|()| false),
                progress => progress,
            }
        })
        .await;
        self.presence = None;
        let serial = match &mut self.protocol {
            Protocol::One(serial) => serial,
            Protocol::Two(strand) => {
                if is_sent && strand.announced_length() != Some(0) {
                    Box::pin(strand.linger()).await;
                }
                return false;
            }
        };
        let keeps_alive = serial.end_exchange();
        if !is_sent {
            return false;
        } else if let Some(successor) = successor {
            serial.put_back();
            successor.resolve(Upgraded::new(serial.stream.clone(), self.admission.take()));
            return false;
        } else if !keeps_alive && serial.stream.finish_writing().is_ok() {
            Box::pin(serial.linger()).await;
        }
        keeps_alive
    }

    /// Gives the socket back without an answer. What follows the request stays to be read.
    pub async fn release(mut self) {
        if let Protocol::One(serial) = &mut self.protocol {
            // `hyper` must have taken the head, even if no body was asked of it.
            poll_fn(|context| Poll::Ready(serial.poll_piece(context).is_ready())).await;
            serial.end_exchange();
            serial.put_back();
        }
    }
}
