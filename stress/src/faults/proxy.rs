//! A link on loopback that can be cut, delayed or stalled.

use crate::Result;
use parking_lot::{Condvar, Mutex};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Pass,
    /// Connections are closed.
    Cut,
    /// Connections stay open, and nothing moves.
    Stall,
    Delay(Duration),
}

struct State {
    mode: Mode,
    is_closed: bool,
    sockets: Vec<std::sync::Weak<TcpStream>>,
}

struct Shared(Mutex<State>, Condvar);

pub struct Proxy {
    pub address: String,
    shared: Arc<Shared>,
}

/// An address for a process that will be restarted. Where the system has the whole of 127/8, each
/// gets a host of its own, so that no outgoing connection takes its port meanwhile.
pub fn free_address() -> Result<String> {
    let host = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(2..255));
    let listener = TcpListener::bind((host, 0)).or_else(|_| TcpListener::bind("127.0.0.1:0"))?;
    Ok(listener.local_addr()?.to_string())
}

impl Shared {
    fn pump(&self, from: &TcpStream, to: &TcpStream) {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(count @ 1..) = { from }.read(&mut buffer) {
            let mut state = self.0.lock();
            self.1.wait_while(&mut state, |state| state.mode == Mode::Stall);
            let mode = state.mode;
            drop(state);
            if let Mode::Delay(time) = mode {
                std::thread::sleep(time);
            }
            if mode == Mode::Cut || { to }.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = [from, to].map(|socket| socket.shutdown(Shutdown::Both));
    }

    fn forward(self: &Arc<Self>, near: TcpStream, target: &str) -> Result<()> {
        let (near, far) = (Arc::new(near), Arc::new(TcpStream::connect(target)?));
        for (from, to) in [(near.clone(), far.clone()), (far, near)] {
            from.set_nodelay(true)?;
            let mut state = self.0.lock();
            state.sockets.retain(|socket| socket.strong_count() > 0);
            state.sockets.push(Arc::downgrade(&from));
            let shared = self.clone();
            std::thread::Builder::new().spawn(move || shared.pump(&from, &to))?;
        }
        Ok(())
    }
}

impl Proxy {
    pub fn new(target: &str) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let state = State { mode: Mode::Pass, is_closed: false, sockets: Vec::new() };
        let shared = Arc::new(Shared(Mutex::new(state), Condvar::new()));
        let proxy = Self { address: listener.local_addr()?.to_string(), shared: shared.clone() };
        let target = target.to_owned();
        std::thread::Builder::new().spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.0.lock().is_closed) {
                let _target_is_down = shared.forward(near, &target);
            }
        })?;
        Ok(proxy)
    }

    pub fn set(&self, mode: Mode) {
        let mut state = self.shared.0.lock();
        state.mode = mode;
        self.shared.1.notify_all();
        for socket in
            state.sockets.iter().filter(|_| mode == Mode::Cut).filter_map(|it| it.upgrade())
        {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.0.lock().is_closed = true;
        self.set(Mode::Cut);
        let _wakes_the_acceptor = TcpStream::connect(&self.address);
    }
}
