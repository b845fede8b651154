//! WebSocket: `hyper` carries the handshake, and `tungstenite` the frames.

use super::Response;
use super::alarm::{Alarm, after};
use super::client::{Ask, HeaderValue, header};
use super::server::Admission;
use crate::socket::Stream;
use bytes::Bytes;
use data_encoding::BASE64;
use kc3_scheduler::{Promise, promise};
use parking_lot::Mutex;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};
use tungstenite::error::ProtocolError;
use tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tungstenite::{Error, Message};

pub const VERSION: &str = "13";
/// The codes with which a connection closes, from RFC 6455.
pub const NORMAL: u16 = 1000;
const GOING_AWAY: u16 = 1001;
const PROTOCOL_ERROR: u16 = 1002;
const NO_CODE: u16 = 1005;
const BROKEN: u16 = 1006;
const BAD_TEXT: u16 = 1007;
const TOO_LARGE: u16 = 1009;
pub const INTERNAL_ERROR: u16 = 1011;

/// How long the other end has to answer a close.
const FAREWELL: Duration = Duration::from_secs(2);
const READ_BUFFER_BYTES: usize = 4 << 10;
/// Between two turns, so that a flood of frames holds up nobody.
const BYTES_PER_TURN: usize = 256 << 10;

#[derive(Clone, Copy)]
pub struct Settings {
    pub message_bytes: usize,
    /// For a write that does not move, and for silence, which is broken halfway by a ping.
    pub idle_time: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { message_bytes: 8 << 20, idle_time: Duration::from_secs(60) }
    }
}

fn proof_of(key: &[u8]) -> HeaderValue {
    let hash =
        digest(&SHA1_FOR_LEGACY_USE_ONLY, &[key, b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"].concat());
    BASE64.encode(hash.as_ref()).try_into().expect("Base64 fits in a header")
}

/// The answer to a handshake with this `Sec-WebSocket-Key`, and the socket once that is sent.
/// `None` if the key is malformed.
pub fn accept(key: &[u8]) -> Option<(Response, Promise<Upgraded>)> {
    BASE64.decode(key).ok().filter(|nonce| nonce.len() == 16)?;
    let (successor, socket) = promise();
    Some((Response::upgrade(proof_of(key), successor), socket))
}

pub async fn connect(mut ask: Ask, settings: Settings) -> io::Result<WebSocket> {
    let mut nonce = [0; 16];
    getrandom::fill(&mut nonce).map_err(io::Error::other)?;
    let key = BASE64.encode(&nonce);
    let proof = proof_of(key.as_bytes());
    ask.headers.insert(header::SEC_WEBSOCKET_KEY, key.try_into().map_err(io::Error::other)?);
    ask.headers.insert(header::SEC_WEBSOCKET_VERSION, HeaderValue::from_static(VERSION));
    ask.headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    ask.headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    ask.redirects = 0;
    let answer = ask.send().await?;
    if answer.status != 101 {
        return Err(io::Error::other(format!("the server answers with status {}", answer.status)));
    }
    let is_proved = answer.headers.get(header::SEC_WEBSOCKET_ACCEPT) == Some(&proof);
    let stream = answer.into_stream().filter(|_| is_proved);
    let stream = stream.ok_or_else(|| io::Error::other("the server's handshake is wrong"))?;
    Ok(WebSocket::new(Upgraded::new(stream, None), Role::Client, settings))
}

/// A socket on which the handshake is done.
pub struct Upgraded {
    stream: Arc<Stream>,
    admission: Option<Admission>,
}

impl Upgraded {
    pub(super) fn new(stream: Arc<Stream>, mut admission: Option<Admission>) -> Self {
        admission.iter_mut().for_each(Admission::unwatch);
        Self { stream, admission }
    }

    pub fn serve(self, settings: Settings) -> WebSocket {
        WebSocket::new(self, Role::Server, settings)
    }
}

/// A socket as `tungstenite` wants it: where it would wait, it gives `WouldBlock` and wakes the task later.
struct Nonblocking {
    stream: Arc<Stream>,
    waker: Waker,
    /// The bytes that have been read in this turn, and those that were ever written.
    read: usize,
    written: usize,
}

fn or_would_block<T>(poll: Poll<io::Result<T>>) -> io::Result<T> {
    if let Poll::Ready(outcome) = poll { outcome } else { Err(ErrorKind::WouldBlock.into()) }
}

impl Read for Nonblocking {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.read > BYTES_PER_TURN {
            self.read = 0;
            self.waker.wake_by_ref();
            return Err(ErrorKind::WouldBlock.into());
        }
        let count =
            or_would_block(self.stream.poll_read(&Context::from_waker(&self.waker), buffer))?;
        self.read += count;
        Ok(count)
    }
}

impl Write for Nonblocking {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let context = Context::from_waker(&self.waker);
        let count = or_would_block(self.stream.poll_write(&context, &[IoSlice::new(bytes)]))?;
        self.written += count;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        or_would_block(self.stream.poll_flush(&Context::from_waker(&self.waker)))
    }
}

pub enum Event {
    Text(Bytes),
    Binary(Bytes),
    /// The last one, with a code and a reason.
    Closed(u16, String),
}

type Frames = tungstenite::WebSocket<Nonblocking>;

struct State {
    frames: Frames,
    admission: Option<Admission>,
    alarm: Alarm,
    /// When silence calls for a ping, or for the end if one has been sent or this is closing.
    deadline: Option<Instant>,
    has_pinged: bool,
    /// A pong is unsent, and no more is read until it has gone.
    owes_pong: bool,
    /// Why it is closing, from whichever end said so first.
    closing: Option<(u16, String)>,
    receiver: Option<Waker>,
}

impl State {
    fn poll<T>(
        &mut self,
        waker: &Waker,
        operation: impl FnOnce(&mut Frames) -> Result<T, Error>,
    ) -> Poll<Result<T, Error>> {
        self.frames.get_mut().waker.clone_from(waker);
        match operation(&mut self.frames) {
            Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => Poll::Pending,
            outcome => Poll::Ready(outcome),
        }
    }

    fn begin_closing(&mut self, code: u16, reason: &str) {
        if self.closing.is_none() {
            (self.closing, self.deadline) = (Some((code, reason.into())), Some(after(FAREWELL)));
            let frame = CloseFrame { code: code.into(), reason: reason.into() };
            // The receiver sends what is left of it, and finds any failure.
            drop(self.poll(Waker::noop(), |frames| frames.close(Some(frame))));
        }
    }

    /// The next message, or `None` once the connection is over.
    fn poll_message(&mut self, context: &Context<'_>) -> Poll<Option<Event>> {
        loop {
            let read = |frames: &mut Frames| frames.read().map(Some);
            let outcome = match self.owes_pong {
                true => ready!(self.poll(context.waker(), |it| it.flush().map(|()| None))),
                false => ready!(self.poll(context.waker(), read)),
            };
            if self.closing.is_none() {
                (self.deadline, self.has_pinged) = (None, false);
            }
            self.owes_pong = matches!(outcome, Ok(Some(Message::Ping(_))));
            let (code, reason) = match outcome {
                Ok(Some(Message::Text(text))) => {
                    return Poll::Ready(Some(Event::Text(text.into())));
                }
                Ok(Some(Message::Binary(bytes))) => return Poll::Ready(Some(Event::Binary(bytes))),
                Ok(Some(Message::Close(frame))) => {
                    let told = frame.map(|frame| (frame.code.into(), frame.reason.to_string()));
                    self.closing.get_or_insert(told.unwrap_or((NO_CODE, String::new())));
                    self.deadline = Some(after(FAREWELL));
                    continue;
                }
                Ok(_) => continue,
                Err(Error::Capacity(_)) => (TOO_LARGE, "the message is too large"),
                Err(Error::Utf8(_)) => (BAD_TEXT, "the text is not UTF-8"),
                Err(Error::Protocol(error))
                    if error != ProtocolError::ResetWithoutClosingHandshake =>
                {
                    (PROTOCOL_ERROR, "a frame is malformed")
                }
                Err(_) => return Poll::Ready(None),
            };
            self.begin_closing(code, reason);
            return Poll::Ready(None);
        }
    }
}

/// Any task may send. One must receive until the end, or pings and closes go unanswered.
pub struct WebSocket {
    state: Mutex<State>,
    stream: Arc<Stream>,
    idle_time: Duration,
}

impl WebSocket {
    fn new(Upgraded { stream, admission }: Upgraded, role: Role, settings: Settings) -> Self {
        let config = WebSocketConfig::default()
            .read_buffer_size(READ_BUFFER_BYTES)
            .write_buffer_size(0)
            .max_message_size(Some(settings.message_bytes))
            .max_frame_size(Some(settings.message_bytes.max(125)));
        let socket = Nonblocking {
            stream: stream.clone(),
            waker: Waker::noop().clone(),
            read: 0,
            written: 0,
        };
        let state = State {
            frames: Frames::from_partially_read(socket, stream.take_unread(), role, Some(config)),
            admission,
            alarm: Alarm::default(),
            deadline: None,
            has_pinged: false,
            owes_pong: false,
            closing: None,
            receiver: None,
        };
        Self { state: Mutex::new(state), stream, idle_time: settings.idle_time }
    }

    /// Whether it is closing, as it is once its server stops. The task is woken when that begins.
    pub fn poll_closing(&self, context: &Context<'_>) -> bool {
        let state = &mut *self.state.lock();
        state.receiver.get_or_insert_with(|| context.waker().clone());
        if let Some(admission) = &mut state.admission {
            admission.watch(context.waker());
            if admission.is_stopping() {
                state.begin_closing(GOING_AWAY, "the server stops");
            }
        }
        state.closing.is_some()
    }

    pub fn poll_receive(&self, context: &mut Context<'_>) -> Poll<Event> {
        self.poll_closing(context);
        let state = &mut *self.state.lock();
        let reason = loop {
            match state.poll_message(context) {
                Poll::Ready(Some(event)) => return Poll::Ready(event),
                Poll::Ready(None) => break "the connection broke",
                Poll::Pending => {}
            }
            let deadline = *state.deadline.get_or_insert_with(|| after(self.idle_time / 2));
            ready!(state.alarm.poll(context, deadline));
            if state.has_pinged || state.closing.is_some() {
                break "the other end is silent";
            }
            (state.deadline, state.has_pinged) = (None, true);
            drop(state.poll(context.waker(), |frames| frames.send(Message::Ping(Bytes::new()))));
        };
        self.stream.close();
        (state.admission, state.receiver, state.alarm) = (None, None, Alarm::default());
        let (code, reason) = state.closing.get_or_insert_with(|| (BROKEN, reason.into())).clone();
        Poll::Ready(Event::Closed(code, reason))
    }

    /// Waits until the message is written. False if the connection is over, as it is once the other
    /// end has taken nothing for too long. Text must be UTF-8.
    pub async fn send(&self, bytes: Bytes, is_text: bool) -> bool {
        let text = is_text.then(|| bytes.clone().try_into().ok()).flatten();
        let mut message = Some(text.map_or(Message::Binary(bytes), Message::Text));
        let (mut alarm, mut stall): (Alarm, Option<(usize, Instant)>) = Default::default();
        poll_fn(|context| {
            let state = &mut *self.state.lock();
            if state.closing.is_some() && message.is_some() {
                return Poll::Ready(false);
            }
            // What others have sent goes first, so that the buffer holds one message at most.
            let progress = state.poll(context.waker(), |frames| {
                frames.flush()?;
                message.take().map_or(Ok(()), |message| frames.send(message))
            });
            if let Poll::Ready(outcome) = progress {
                return Poll::Ready(outcome.is_ok());
            }
            let written = state.frames.get_ref().written;
            stall.take_if(|(before, _)| *before != written);
            ready!(
                alarm
                    .poll(context, stall.get_or_insert_with(|| (written, after(self.idle_time))).1)
            );
            state.closing.get_or_insert_with(|| (BROKEN, "the other end reads nothing".into()));
            self.stream.close();
            Poll::Ready(false)
        })
        .await
    }

    /// Begins the end. The reason takes at most 123 bytes.
    pub fn close(&self, code: u16, reason: &str) {
        let mut state = self.state.lock();
        state.begin_closing(code, reason);
        let receiver = state.receiver.take();
        drop(state);
        receiver.into_iter().for_each(Waker::wake);
    }

    /// Whether an endpoint may send this code.
    pub fn is_code(code: u16) -> bool {
        tungstenite::protocol::frame::coding::CloseCode::from(code).is_allowed()
    }
}
