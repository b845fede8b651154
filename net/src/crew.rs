//! The threads and sockets of one service, so that it can stop them all.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::socket::Listener;

/// Connections at once, of which each costs two threads at most. More are closed on arrival.
const MAX_CONNECTIONS: usize = 512;
/// The pause after a failed accept, such as when the process has no descriptor left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
struct State {
    stopping: bool,
    threads: Vec<JoinHandle<()>>,
    sockets: HashMap<u64, TcpStream>,
    sockets_seen: u64,
    listeners: Vec<Arc<Listener>>,
}

#[derive(Default)]
pub struct Crew {
    state: Mutex<State>,
    stop: Condvar,
}

/// A socket that is shut down when its crew stops, or when this is dropped.
pub struct Watched(Arc<Crew>, u64);

fn stopped() -> io::Error {
    io::Error::new(ErrorKind::ConnectionAborted, "it was closed on this side")
}

/// Listens on the first address of `HOST:PORT` that can be bound. It may block.
pub fn listen(address: &str) -> io::Result<Arc<Listener>> {
    let bind = || {
        let mut outcome = Err(io::Error::new(ErrorKind::NotFound, "the name has no address"));
        for address in address.to_socket_addrs()? {
            outcome = outcome.or_else(|_| Listener::bind_address(address));
        }
        outcome.map(Arc::new)
    };
    bind().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}

impl Crew {
    pub fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.stopping {
            return Err(stopped());
        }
        state.threads.retain(|thread| !thread.is_finished());
        state.threads.push(thread::Builder::new().name(name.into()).spawn(work)?);
        Ok(())
    }

    pub fn watch(self: &Arc<Crew>, stream: &TcpStream) -> io::Result<Watched> {
        let mut state = self.state.lock();
        if state.stopping {
            return Err(stopped());
        }
        if state.sockets.len() >= MAX_CONNECTIONS {
            return Err(io::Error::other(format!(
                "there are {MAX_CONNECTIONS} connections already"
            )));
        }
        state.sockets_seen += 1;
        let number = state.sockets_seen;
        state.sockets.insert(number, stream.try_clone()?);
        Ok(Watched(self.clone(), number))
    }

    /// Accepts connections on a thread, and serves each on another.
    pub fn serve(
        self: &Arc<Crew>,
        listener: Arc<Listener>,
        serve: impl Fn(TcpStream, Watched) + Send + Sync + 'static,
    ) -> io::Result<()> {
        if listener.is_closed() {
            return Err(io::Error::new(ErrorKind::NotConnected, "the listener is closed"));
        }
        self.state.lock().listeners.push(listener.clone());
        let (crew, serve) = (self.clone(), Arc::new(serve));
        self.spawn("kc3-accept", move || {
            while !listener.is_closed() {
                let Ok(stream) = kc3_scheduler::block_on(listener.accept_blocking()) else {
                    if listener.is_closed() || !crew.pause(ACCEPT_PAUSE) {
                        return;
                    }
                    continue;
                };
                let serve = serve.clone();
                let _refused = (crew.watch(&stream))
                    .and_then(|watched| crew.spawn("kc3-link", move || serve(stream, watched)));
            }
        })
    }

    /// Sleeps, unless the crew stops. False if it does.
    pub fn pause(&self, time: Duration) -> bool {
        let mut state = self.state.lock();
        self.stop.wait_while_for(&mut state, |state| !state.stopping, time);
        !state.stopping
    }

    pub fn is_stopping(&self) -> bool {
        self.state.lock().stopping
    }

    /// Closes the listeners, and starts nothing more.
    pub fn wind_down(&self) {
        let mut state = self.state.lock();
        state.stopping = true;
        state.listeners.drain(..).for_each(|listener| listener.close());
        self.stop.notify_all();
    }

    /// Also closes every socket, and joins every thread.
    pub fn disband(&self) {
        self.wind_down();
        let mut state = self.state.lock();
        state.sockets.values().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        let threads = std::mem::take(&mut state.threads);
        drop(state);
        threads.into_iter().for_each(|thread| _ = thread.join());
    }
}

impl Watched {
    pub fn shut_down(&self) {
        if let Some(socket) = self.0.state.lock().sockets.get(&self.1) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.shut_down();
        self.0.state.lock().sockets.remove(&self.1);
    }
}
