//! Turns the sockets' readiness events into wake-ups, for whichever thread the scheduler has wait for them.

use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use foldhash::HashMap;
use kc3_scheduler::EventSource;
use mio::event::{Event, Source};
use mio::{Events, Interest, Registry, Token};
use parking_lot::Mutex;

const EVENTS_PER_POLL: usize = 1024;
/// Those of sockets start at 1.
const INTERRUPT: Token = Token(0);

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// Events are edge-triggered, so readiness is remembered until an operation would block.
#[derive(Default)]
struct Side {
    blocked: bool,
    wakers: Vec<Waker>,
}

/// Operations run under this lock, so no event slips between a failed attempt and the wait.
struct Slot<S> {
    /// `None` once closed.
    source: Option<S>,
    sides: [Side; 2],
    /// Whether the end of the input has been announced, which happens only once.
    has_ended: bool,
}

trait Notify: Send + Sync {
    fn notify(&self, event: &Event, woken: &mut Vec<Waker>);
}

impl<S: Send> Notify for Mutex<Slot<S>> {
    fn notify(&self, event: &Event, woken: &mut Vec<Waker>) {
        let slot = &mut *self.lock();
        slot.has_ended |= event.is_read_closed() || event.is_error();
        let writable = event.is_writable() || event.is_write_closed() || event.is_error();
        let ready = [event.is_readable() || slot.has_ended, writable];
        for (side, _) in slot.sides.iter_mut().zip(ready).filter(|(_, ready)| *ready) {
            side.blocked = false;
            woken.append(&mut side.wakers);
        }
    }
}

#[derive(Default)]
struct Sources {
    by_token: HashMap<usize, Arc<dyn Notify>>,
    last_token: usize,
}

struct Reactor {
    registry: Registry,
    sources: Mutex<Sources>,
    poll: Mutex<(mio::Poll, Events)>,
    interrupt: mio::Waker,
}

static REACTOR: OnceLock<&Reactor> = OnceLock::new();

fn reactor() -> io::Result<&'static Reactor> {
    static STARTING: Mutex<()> = Mutex::new(());
    if let Some(reactor) = REACTOR.get() {
        return Ok(reactor);
    }
    let _starting = STARTING.lock();
    if let Some(reactor) = REACTOR.get() {
        return Ok(reactor);
    }
    raise_file_limit();
    let poll = mio::Poll::new()?;
    let reactor = Box::leak(Box::new(Reactor {
        registry: poll.registry().try_clone()?,
        sources: Mutex::default(),
        interrupt: mio::Waker::new(poll.registry(), INTERRUPT)?,
        poll: Mutex::new((poll, Events::with_capacity(EVENTS_PER_POLL))),
    }));
    kc3_scheduler::serve_events(reactor)?;
    Ok(REACTOR.get_or_init(|| reactor))
}

static FIRST_FILE_LIMIT: OnceLock<u64> = OnceLock::new();

/// The soft limit on open files that this process started with, if it has been raised since.
pub fn file_limit_before_raising() -> Option<u64> {
    FIRST_FILE_LIMIT.get().copied()
}

/// The usual soft limit of 1,024 open files is far below what a server needs.
pub fn raise_file_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    if let Some(current) = limit.current.filter(|_| limit.current != limit.maximum) {
        FIRST_FILE_LIMIT.get_or_init(|| current);
    }
    limit.current = limit.maximum;
    // Where this is refused, the old limit holds and `accept` reports when it is reached.
    let _ = setrlimit(Resource::Nofile, limit);
}

impl EventSource for Reactor {
    fn collect(&self, waits: bool, woken: &mut Vec<Waker>) {
        let (poll, events) = &mut *self.poll.lock();
        match poll.poll(events, (!waits).then_some(Duration::ZERO)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return,
            outcome => outcome.expect("the socket reactor cannot poll"),
        }
        for event in events.iter() {
            let source = self.sources.lock().by_token.get(&event.token().0).cloned();
            source.into_iter().for_each(|source| source.notify(event, woken));
        }
    }

    fn interrupt(&self) {
        self.interrupt.wake().expect("the socket reactor cannot be woken");
    }
}

/// A socket that the reactor watches until it is closed or dropped.
pub(crate) struct Watched<S: Source> {
    slot: Arc<Mutex<Slot<S>>>,
    token: usize,
    reactor: &'static Reactor,
}

impl<S: Source + Send + 'static> Watched<S> {
    pub fn new(source: S) -> io::Result<Self> {
        let reactor = reactor()?;
        let slot = Arc::new(Mutex::new(Slot {
            source: Some(source),
            sides: Default::default(),
            has_ended: false,
        }));
        let mut sources = reactor.sources.lock();
        sources.last_token += 1;
        let token = sources.last_token;
        sources.by_token.insert(token, slot.clone());
        drop(sources);
        let watched = Self { slot, token, reactor };
        let both = Interest::READABLE | Interest::WRITABLE;
        watched.with(|source| reactor.registry.register(source, Token(token), both))?;
        Ok(watched)
    }
}

impl<S: Source> Watched<S> {
    pub fn with<T>(&self, operation: impl FnOnce(&mut S) -> io::Result<T>) -> io::Result<T> {
        operation(self.slot.lock().source.as_mut().ok_or_else(closed)?)
    }

    /// Tries a non-blocking operation, and if it would block, wakes the task when it may not.
    pub fn poll<T>(
        &self,
        direction: Direction,
        context: &Context<'_>,
        operation: impl FnMut(&mut S) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        self.poll_draining(direction, context, operation, |_| false)
    }

    /// The same, but a result that `has_drained` the socket spares the attempt that would block.
    pub fn poll_draining<T>(
        &self,
        direction: Direction,
        context: &Context<'_>,
        mut operation: impl FnMut(&mut S) -> io::Result<T>,
        has_drained: impl Fn(&T) -> bool,
    ) -> Poll<io::Result<T>> {
        let slot = &mut *self.slot.lock();
        let source = slot.source.as_mut().ok_or_else(closed)?;
        let side = &mut slot.sides[direction as usize];
        while !side.blocked {
            match operation(source) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => side.blocked = true,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => {
                    side.blocked = !slot.has_ended && outcome.as_ref().is_ok_and(&has_drained);
                    return Poll::Ready(outcome);
                }
            }
        }
        remember(&mut side.wakers, context.waker());
        Poll::Pending
    }

    /// Waits until the other end has closed or failed, without reading what it sent before.
    pub fn poll_ended(&self, context: &Context<'_>) -> Poll<()> {
        let slot = &mut *self.slot.lock();
        if slot.has_ended || slot.source.is_none() {
            return Poll::Ready(());
        }
        remember(&mut slot.sides[Direction::Read as usize].wakers, context.waker());
        Poll::Pending
    }

    /// Makes the next poll try its operation, though no event has come.
    pub fn retry(&self, direction: Direction) {
        self.slot.lock().sides[direction as usize].blocked = false;
    }

    /// Forgets a task that gave up its wait.
    pub fn forget(&self, direction: Direction, waker: &Waker) {
        self.slot.lock().sides[direction as usize].wakers.retain(|known| !known.will_wake(waker));
    }

    pub fn is_closed(&self) -> bool {
        self.slot.lock().source.is_none()
    }

    /// Closes the socket and wakes those who wait on it.
    pub fn close(&self) {
        let Some(mut source) = self.slot.lock().source.take() else { return };
        // Closing the descriptor ends the registration even if this fails.
        let _ = self.reactor.registry.deregister(&mut source);
        drop(source);
        self.reactor.sources.lock().by_token.remove(&self.token);
        let sides = std::mem::take(&mut self.slot.lock().sides);
        sides.into_iter().flat_map(|side| side.wakers).for_each(Waker::wake);
    }
}

impl<S: Source> Drop for Watched<S> {
    fn drop(&mut self) {
        self.close();
    }
}

/// Adds a task to those that wait, once.
pub(crate) fn remember(wakers: &mut Vec<Waker>, waker: &Waker) {
    if !wakers.iter().any(|known| known.will_wake(waker)) {
        wakers.push(waker.clone());
    }
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "the socket is closed")
}
