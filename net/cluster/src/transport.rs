//! Requests and replies on a protected link, many at a time. Each link has two threads.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Instant;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{oneshot, watch};

use super::limits::{LINK_HEARTBEAT, LINK_SILENCE, REDIAL};
use super::protocol::{Envelope, Reply, VERSION, most_bytes_of_request};
use super::stored::encode;
use kc3_net::crew::{Crew, Watched};
use kc3_net::frame::{FrameReader, FrameWriter, dial, frames, nonsense};
use kc3_net::secure::{self, Link, Purpose, Secret};

const HELLO: u8 = 1;
const HEARTBEAT: u8 = 2;
/// A number that pairs a reply with its request, and then one of them.
const MESSAGE: u8 = 3;

/// Why a call has no reply.
#[derive(Clone, Debug)]
pub enum Failure {
    NotSent(String),
    /// The other end has another secret or protocol.
    Rejected(String),
    /// The request may have arrived.
    Lost(String),
}

impl std::fmt::Display for Failure {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Failure::NotSent(cause) | Failure::Rejected(cause) | Failure::Lost(cause)) = self;
        out.write_str(cause)
    }
}

impl std::error::Error for Failure {}

fn greet(link: Link) -> io::Result<(FrameReader, FrameWriter)> {
    let (mut input, mut output) = frames(link, LINK_SILENCE, LINK_SILENCE)?;
    output.send(HELLO, &[VERSION]).and_then(|()| output.flush())?;
    match input.next(|_, _| 64)? {
        (HELLO, [VERSION, ..]) => Ok((input, output)),
        (HELLO, [other, ..]) => Err(io::Error::new(
            ErrorKind::InvalidData,
            format!("the other end has cluster protocol {other}, and this one {VERSION}"),
        )),
        _ => Err(nonsense("no greeting")),
    }
}

/// What the writing thread is to send. `None` ends it.
type Outgoing<T> = Option<(u64, T)>;

fn write_all<T: Serialize>(
    mut output: FrameWriter,
    queue: mpsc::Receiver<Outgoing<T>>,
) -> io::Result<()> {
    loop {
        match queue.recv_timeout(LINK_HEARTBEAT) {
            Err(RecvTimeoutError::Timeout) => output.send(HEARTBEAT, &[])?,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            Ok(first) => {
                for message in std::iter::once(first).chain(queue.try_iter()) {
                    let Some(message) = message else { return Ok(()) };
                    output.send(MESSAGE, &encode(&message))?;
                }
            }
        }
        output.flush()?;
    }
}

/// Runs a link until it fails, and gives the cause.
fn pump<Out: Serialize + Send, In: DeserializeOwned>(
    (mut input, output): (FrameReader, FrameWriter),
    socket: Watched,
    (sender, queue): (mpsc::Sender<Outgoing<Out>>, mpsc::Receiver<Outgoing<Out>>),
    most: fn(&[u8]) -> usize,
    mut receive: impl FnMut(u64, In),
) -> io::Error {
    let mut read_all = || loop {
        match input.next(|kind, start| if kind == MESSAGE { most(start) } else { 0 })? {
            (HEARTBEAT, _) => {}
            (MESSAGE, bytes) => {
                let (number, message) = postcard::from_bytes(bytes).map_err(nonsense)?;
                receive(number, message);
            }
            (kind, _) => return Err(nonsense(format!("a frame of kind {kind}"))),
        }
    };
    std::thread::scope(|scope| {
        let writer = std::thread::Builder::new().name("kc3-member-send".into());
        let writer = writer
            .spawn_scoped(scope, || write_all(output, queue).inspect_err(|_| socket.shut_down()));
        let Err::<std::convert::Infallible, _>(cause) = writer.and_then(|_| read_all());
        socket.shut_down();
        let _ = sender.send(None);
        cause
    })
}

/// Sends the reply to one request.
pub struct Responder(u64, mpsc::Sender<Outgoing<Reply>>);

impl Responder {
    pub fn send(self, reply: Reply) {
        let _ = self.1.send(Some((self.0, reply)));
    }
}

/// Serves a connection that was accepted. An error is one of the greeting.
pub fn serve(
    stream: TcpStream,
    socket: Watched,
    secret: Option<&Secret>,
    handle: impl Fn(Envelope, Responder),
) -> io::Result<()> {
    let frames = greet(secure::accept(stream, Purpose::Cluster, secret)?)?;
    let (sender, queue) = mpsc::channel();
    let receive = |number, envelope| handle(envelope, Responder(number, sender.clone()));
    pump(frames, socket, (sender.clone(), queue), most_bytes_of_request, receive);
    Ok(())
}

#[derive(Clone)]
enum State {
    Down(Option<(Instant, Failure)>),
    Dialing,
    Up,
}

#[derive(Default)]
struct Calls {
    sender: Option<mpsc::Sender<Outgoing<Envelope>>>,
    waiting: HashMap<u64, oneshot::Sender<Reply>>,
    made: u64,
}

/// The way to one address. It connects when it is needed.
pub struct Channel {
    address: String,
    secret: Option<Secret>,
    crew: Arc<Crew>,
    state: watch::Sender<State>,
    calls: Mutex<Calls>,
}

/// A request that was sent.
pub struct Call(pub oneshot::Receiver<Reply>);

impl Call {
    /// May be dropped and called again.
    pub async fn reply(&mut self) -> Result<Reply, Failure> {
        (&mut self.0).await.map_err(|_| Failure::Lost("the link was lost".into()))
    }
}

impl Channel {
    pub fn new(address: &str, secret: Option<Secret>, crew: Arc<Crew>) -> Arc<Channel> {
        let state = watch::Sender::new(State::Down(None));
        Arc::new(Channel { address: address.into(), secret, crew, state, calls: Mutex::default() })
    }

    fn connect(&self) -> io::Result<io::Error> {
        let stream = dial(&self.address)?;
        let socket = self.crew.watch(&stream)?;
        let frames = greet(secure::connect(stream, Purpose::Cluster, self.secret.as_ref())?)?;
        let (sender, queue) = mpsc::channel();
        self.calls.lock().sender = Some(sender.clone());
        self.state.send_replace(State::Up);
        Ok(pump(
            frames,
            socket,
            (sender, queue),
            |start| start.len(),
            |number, reply| {
                self.calls.lock().waiting.remove(&number).map(|caller| caller.send(reply));
            },
        ))
    }

    fn went_down(&self, error: &io::Error, in_greeting: bool) {
        *self.calls.lock() = Calls::default();
        let cause = format!("{}: {error}", self.address);
        let failure = match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::InvalidData if in_greeting => {
                Failure::Rejected(cause)
            }
            _ => Failure::NotSent(cause),
        };
        self.state.send_replace(State::Down(Some((Instant::now(), failure))));
    }

    pub async fn send(self: &Arc<Channel>, envelope: Envelope) -> Result<Call, Failure> {
        let must_dial = self.state.send_if_modified(|state| match state {
            State::Down(last) if last.as_ref().is_none_or(|(at, _)| at.elapsed() > REDIAL) => {
                *state = State::Dialing;
                true
            }
            _ => false,
        });
        if must_dial {
            let channel = self.clone();
            let run = move || match channel.connect() {
                Ok(cause) => channel.went_down(&cause, false),
                Err(cause) => channel.went_down(&cause, true),
            };
            self.crew
                .spawn("kc3-member", run)
                .unwrap_or_else(|error| self.went_down(&error, false));
        }
        let mut state = self.state.subscribe();
        if let Ok(state) = state.wait_for(|state| !matches!(state, State::Dialing)).await
            && let State::Down(Some((_, failure))) = &*state
        {
            return Err(failure.clone());
        }
        let mut calls = self.calls.lock();
        calls.made += 1;
        let number = calls.made;
        if calls.sender.as_ref().is_none_or(|sender| sender.send(Some((number, envelope))).is_err())
        {
            return Err(Failure::NotSent(format!("{}: the link was lost", self.address)));
        }
        let (caller, call) = oneshot::channel();
        calls.waiting.insert(number, caller);
        Ok(Call(call))
    }

    pub async fn call(self: &Arc<Channel>, envelope: Envelope) -> Result<Reply, Failure> {
        self.send(envelope).await?.reply().await
    }
}
