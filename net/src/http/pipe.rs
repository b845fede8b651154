//! A body that one task writes while another sends it.

use super::alarm::{Alarm, after};
use crate::reactor::remember;
use bytes::Bytes;
use parking_lot::Mutex;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

/// A writer waits while this much is unsent.
const UNSENT_BYTES: usize = 64 << 10;
/// Proxies close a connection that is silent for long, and only a write finds a client that vanished.
const HEARTBEAT: Duration = Duration::from_secs(15);

/// Nobody will read any more of the body.
#[derive(Clone, Copy, Debug)]
pub struct Gone;

impl From<Gone> for io::Error {
    fn from(_: Gone) -> Self {
        Self::new(io::ErrorKind::BrokenPipe, "the stream has ended")
    }
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Finished,
    /// Without its end, so that the other side does not take it for whole.
    Broken,
    /// By a server that stops.
    Dismissed,
}

#[derive(Default)]
struct State {
    unsent: Vec<u8>,
    end: Option<End>,
    is_gone: bool,
    reader: Option<Waker>,
    writers: Vec<Waker>,
    when_gone: Option<Box<dyn FnOnce() + Send>>,
}

pub(super) struct Pipe {
    state: Mutex<State>,
    is_events: bool,
}

impl Pipe {
    fn end(&self, end: End) {
        let mut state = self.state.lock();
        state.end.get_or_insert(end);
        let (reader, _unused) =
            (state.reader.take(), state.when_gone.take_if(|_| end != End::Dismissed));
        drop(state);
        reader.into_iter().for_each(Waker::wake);
    }

    /// The server stops, and cannot wait for events, which have no end.
    pub fn dismiss(&self) {
        if self.is_events {
            self.end(End::Dismissed);
        }
    }
}

pub(super) fn open(is_events: bool) -> (Writer, Reader) {
    let pipe = Arc::new(Pipe { state: Mutex::default(), is_events });
    (Writer(pipe.clone()), Reader { pipe, heartbeat: Box::default(), source: None })
}

type Source = dyn FnMut(&mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> + Send;

/// Events without a writer.
pub(super) fn fed_by(source: Box<Source>) -> Reader {
    let pipe = Arc::new(Pipe { state: Mutex::default(), is_events: true });
    Reader { pipe, heartbeat: Box::default(), source: Some(Mutex::new(source)) }
}

/// Dropping it before [`Writer::finish`] breaks the body off.
pub struct Writer(Arc<Pipe>);

impl Writer {
    /// Adds the bytes in one piece, once there is room.
    pub async fn write(&self, bytes: &[u8]) -> Result<(), Gone> {
        poll_fn(|context| {
            let mut state = self.0.state.lock();
            if state.is_gone || state.end.is_some() {
                return Poll::Ready(Err(Gone));
            } else if state.unsent.len() >= UNSENT_BYTES {
                remember(&mut state.writers, context.waker());
                return Poll::Pending;
            }
            state.unsent.extend_from_slice(bytes);
            let reader = state.reader.take();
            drop(state);
            reader.into_iter().for_each(Waker::wake);
            Poll::Ready(Ok(()))
        })
        .await
    }

    pub fn finish(&self) {
        self.0.end(End::Finished);
    }

    /// Ends the body so that the other side sees that it is not whole.
    pub fn break_off(&self) {
        self.0.end(End::Broken);
    }

    pub fn is_gone(&self) -> bool {
        self.0.state.lock().is_gone
    }

    /// Waits until nobody reads the body any more.
    pub async fn gone(&self) {
        poll_fn(|context| {
            let mut state = self.0.state.lock();
            if state.is_gone {
                return Poll::Ready(());
            }
            remember(&mut state.writers, context.waker());
            Poll::Pending
        })
        .await
    }

    /// Calls `notify` if the reader goes before this writer has ended the body.
    pub fn when_gone(&self, notify: impl FnOnce() + Send + 'static) {
        let mut state = self.0.state.lock();
        if state.is_gone {
            drop(state);
            notify();
        } else {
            state.when_gone = Some(Box::new(notify));
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.break_off();
    }
}

pub(super) struct Reader {
    pipe: Arc<Pipe>,
    heartbeat: Box<(Alarm, Option<Instant>)>,
    /// The lock only lets a body be shared.
    source: Option<Mutex<Box<Source>>>,
}

impl Reader {
    pub fn pipe(&self) -> Arc<Pipe> {
        self.pipe.clone()
    }

    pub fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> {
        let (mut state, (alarm, next_beat)) = (self.pipe.state.lock(), &mut *self.heartbeat);
        if !state.unsent.is_empty() {
            let (piece, writers) =
                (std::mem::take(&mut state.unsent), std::mem::take(&mut state.writers));
            drop(state);
            writers.into_iter().for_each(Waker::wake);
            *next_beat = None;
            return Poll::Ready(Ok(Some(piece.into())));
        }
        match state.end {
            Some(End::Broken) => return Poll::Ready(Err(io::Error::other("the body broke off"))),
            Some(_) => return Poll::Ready(Ok(None)),
            None => state.reader = Some(context.waker().clone()),
        }
        drop(state);
        if let Some(piece @ Poll::Ready(_)) = self.source.as_mut().map(|it| it.get_mut()(context)) {
            *next_beat = None;
            return piece;
        } else if !self.pipe.is_events {
            return Poll::Pending;
        }
        ready!(alarm.poll(context, *next_beat.get_or_insert_with(|| after(HEARTBEAT))));
        *next_beat = None;
        Poll::Ready(Ok(Some(Bytes::from_static(b":\n\n"))))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.pipe.state.lock();
        (state.is_gone, state.unsent, state.reader) = (true, Vec::new(), None);
        let (notify, writers) = (state.when_gone.take(), std::mem::take(&mut state.writers));
        drop(state);
        notify.into_iter().for_each(|notify| notify());
        writers.into_iter().for_each(Waker::wake);
    }
}

/// One server-sent event. The data may have several lines; `None` if the name or the id has.
pub fn event(data: &str, name: Option<&str>, id: Option<&str>) -> Option<String> {
    let mut text = String::with_capacity(data.len() + 8);
    for (field, value) in [("event", name), ("id", id)] {
        match value {
            Some(value) if value.contains(['\r', '\n', '\0']) => return None,
            Some(value) => text.extend([field, ": ", value, "\n"]),
            None => {}
        }
    }
    for line in data.split("\r\n").flat_map(|part| part.split(['\r', '\n'])) {
        text.extend(["data: ", line, "\n"]);
    }
    Some(text + "\n")
}
