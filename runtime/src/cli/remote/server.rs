//! The far end of a remote REPL: a session, and threads, for each client that proves the secret.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::thread;
use std::time::Duration;

use kc3_lang::Fault;
use kc3_net::secure::{self, Purpose, Secret, WriteHalf};
use parking_lot::Mutex;

use super::wire::{self, FRAME_BYTES, Kind};
use crate::cli::local::Local;
use crate::cli::{Piece, Screen, TopLevel, files};
use crate::observe::Observer;
use kc3_vm::output::{Output, Stream};
use kc3_vm::{Process, Session, World};

/// Connections that have not proved the secret yet. A new one pushes out the oldest, so that
/// silent strangers can neither use up the threads nor keep a real client waiting.
const UNPROVED_CONNECTIONS: usize = 32;
/// A client that takes no output for this long is dropped, since printing actors wait for it.
const STALL_TIME: Duration = Duration::from_secs(2);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

struct Server {
    world: &'static World,
    pool: kc3_scheduler::Handle<Process>,
    secret: Secret,
    unproved: Mutex<VecDeque<(SocketAddr, TcpStream)>>,
}

/// Serves in the background for as long as the process lives.
pub(crate) fn serve(
    world: &'static World,
    pool: kc3_scheduler::Handle<Process>,
    host: &str,
    port: u16,
) -> Result<SocketAddr, Fault> {
    let secret = files::secret(true)?;
    let listener = TcpListener::bind((host, port)).map_err(|error| {
        Fault::from(error).within(format_args!("cannot listen on {host} port {port}"))
    })?;
    let address = listener.local_addr()?;
    let hold = pool.hold();
    let server = Arc::new(Server { world, pool, secret, unproved: Mutex::default() });
    thread::Builder::new().name("kc3-server".into()).spawn(move || {
        let _hold = hold;
        loop {
            if listener.accept().and_then(|(stream, peer)| server.admit(stream, peer)).is_err() {
                thread::sleep(ACCEPT_RETRY);
            }
        }
    })?;
    Ok(address)
}

impl Server {
    fn admit(self: &Arc<Self>, stream: TcpStream, peer: SocketAddr) -> io::Result<()> {
        let mut unproved = self.unproved.lock();
        if unproved.len() == UNPROVED_CONNECTIONS
            && let Some((_, oldest)) = unproved.pop_front()
        {
            let _ = oldest.shutdown(Shutdown::Both);
        }
        unproved.push_back((peer, stream.try_clone()?));
        let server = self.clone();
        thread::Builder::new()
            .name("kc3-remote".into())
            .spawn(move || server.attend(stream, peer))
            .map(drop)
    }

    fn log(&self, line: String) {
        // There is nowhere else to say that the log cannot be written.
        let _ =
            self.world.output().write(Stream::Error, format!("remote REPL: {line}\n").as_bytes());
    }

    fn attend(&self, stream: TcpStream, peer: SocketAddr) {
        let link = secure::accept(stream, Purpose::Repl, Some(&self.secret));
        self.unproved.lock().retain(|(other, _)| *other != peer);
        match link {
            Err(error) => self.log(format!("refused {peer}: {error}")),
            Ok(link) => {
                self.log(format!("{peer} connected"));
                match self.converse(link) {
                    Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
                        self.log(format!("{peer} dropped: {error}"))
                    }
                    _ => self.log(format!("{peer} left")),
                }
            }
        }
    }

    fn converse(&self, link: secure::Link) -> io::Result<()> {
        link.stream().set_write_timeout(Some(STALL_TIME))?;
        let (mut reader, writer) = link.split();
        let (_, hello) = wire::receive(&mut reader)?;
        let [is_terminal, colour, error_colour] = [0, 1, 2].map(|at| hello.get(at) == Some(&1));
        let screen = Screen { is_terminal, colour, error_colour };
        let remote = Arc::new(Remote { world: self.world, link: Mutex::new(Some(writer)) });
        let session = Session::new(self.world, self.pool.clone(), Some(remote.clone()));
        let top = Local::new(session, remote.clone(), screen);
        let (requests, pending) = sync_channel::<(Kind, Vec<u8>)>(1);
        thread::scope(|scope| {
            let (top, remote) = (&top, &*remote);
            let builder =
                thread::Builder::new().stack_size(kc3_scheduler::limits::THREAD_STACK_BYTES);
            builder.spawn_scoped(scope, move || {
                let mut observer = Observer::new(self.world, self.pool.clone());
                for (kind, bytes) in pending {
                    let text = String::from_utf8_lossy(&bytes);
                    let answer = match kind {
                        Kind::Evaluate => {
                            let progress =
                                Piece::decode(&text).and_then(|piece| top.evaluate(piece).ok());
                            progress.map_or(Vec::new(), |progress| progress.encode().into())
                        }
                        Kind::Observe => {
                            let question = serde_json::from_str(&text).unwrap_or_default();
                            observer.answer(&question).to_string().into()
                        }
                        Kind::Complete => top.complete(&text).join("\n").into(),
                        _ => vec![top.is_whole(&text).into()],
                    };
                    remote.send(Kind::Answer, &answer);
                }
                top.close();
            })?;
            let error = loop {
                match wire::receive(&mut reader) {
                    Ok((Kind::Interrupt, _)) => top.interrupt(),
                    // This fails only if the other thread has panicked, which the scope passes on.
                    Ok(request) => drop(requests.send(request)),
                    Err(error) => break error,
                }
            };
            // Nobody is left to stop an evaluation that never ends.
            remote.link.lock().take();
            drop(requests);
            top.interrupt();
            Err(error)
        })
    }
}

/// The client's screen. Actors that outlive the connection print on the service's own.
struct Remote {
    world: &'static World,
    link: Mutex<Option<WriteHalf>>,
}

impl Remote {
    fn send(&self, kind: Kind, bytes: &[u8]) -> bool {
        let mut link = self.link.lock();
        let mut frames = bytes.chunks(FRAME_BYTES).chain(bytes.is_empty().then_some(bytes));
        if let Some(broken) =
            link.take_if(|link| frames.any(|frame| wire::send(link, kind, frame).is_err()))
        {
            let _ = broken.stream().shutdown(Shutdown::Both);
        }
        link.is_some()
    }
}

impl Output for Remote {
    fn write(&self, stream: Stream, bytes: &[u8]) -> io::Result<()> {
        let kind = if stream == Stream::Out { Kind::Stdout } else { Kind::Stderr };
        if self.send(kind, bytes) { Ok(()) } else { self.world.output().write(stream, bytes) }
    }
}
