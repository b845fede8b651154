//! The client of a request, as other tasks than its connection's see it.

use super::{BODY_TOO_LARGE, Failure};
use crate::reactor::remember;
use bytes::Bytes;
use parking_lot::Mutex;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

pub(super) type Piece = Result<Option<Bytes>, Failure>;

#[derive(Default)]
struct State {
    wants_piece: bool,
    wants_farewell: bool,
    /// The end of the body, or its failure, stays here.
    piece: Option<Piece>,
    is_gone: bool,
    connection: Option<Waker>,
    waiting: Vec<Waker>,
}

/// The connection does nothing for it until it is asked.
#[derive(Clone, Default)]
pub struct Caller(Arc<Mutex<State>>);

impl Caller {
    /// One that has gone already.
    pub fn departed() -> Self {
        Presence::default().0.clone()
    }

    /// Gives what `look` finds, or else raises that flag for the connection and waits.
    fn poll_for<T>(
        &self,
        context: &Context<'_>,
        look: impl FnOnce(&mut State) -> Result<T, &mut bool>,
    ) -> Poll<T> {
        let mut state = self.0.lock();
        let is_news = match look(&mut state) {
            Ok(found) => return Poll::Ready(found),
            Err(wish) => !std::mem::replace(wish, true),
        };
        remember(&mut state.waiting, context.waker());
        let connection = state.connection.take_if(|_| is_news);
        drop(state);
        connection.into_iter().for_each(Waker::wake);
        Poll::Pending
    }

    /// The next piece of the request's body, if the connection has left that unread.
    pub async fn next_piece(&self) -> Piece {
        poll_fn(|context| {
            self.poll_for(context, |state| match state.piece.clone() {
                Some(piece) => {
                    state.piece.take_if(|it| matches!(it, Ok(Some(_))));
                    Ok(piece)
                }
                None if state.is_gone => Ok(Err(Failure::Closed)),
                None => Err(&mut state.wants_piece),
            })
        })
        .await
    }

    /// Waits until the client has left, or has been sent the whole response.
    pub async fn gone(&self) {
        poll_fn(|context| self.poll_gone(context)).await
    }

    pub fn poll_gone(&self, context: &Context<'_>) -> Poll<()> {
        self.poll_for(context, |it| it.is_gone.then_some(()).ok_or(&mut it.wants_farewell))
    }

    /// Whether a piece is wanted, and whether word of the client's leaving is.
    pub(super) fn wishes(&self, connection: &Waker) -> (bool, bool) {
        let mut state = self.0.lock();
        if state.connection.is_none() {
            state.connection = Some(connection.clone());
        }
        (state.wants_piece, state.wants_farewell && !state.is_gone)
    }

    fn tell(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.0.lock();
        change(&mut state);
        let waiting = std::mem::take(&mut state.waiting);
        drop(state);
        waiting.into_iter().for_each(Waker::wake);
    }

    pub(super) fn bring(&self, piece: Piece) {
        self.tell(|state| (state.piece, state.wants_piece) = (Some(piece), false));
    }

    pub(super) fn leave(&self) {
        self.tell(|state| state.is_gone = true);
    }
}

/// Its caller is gone once this is dropped.
#[derive(Default)]
pub(super) struct Presence(pub Caller);

impl Drop for Presence {
    fn drop(&mut self) {
        self.0.tell(|state| (state.is_gone, state.connection) = (true, None));
    }
}

/// The body of a request in pieces, whether the server has read it already or streams it.
pub enum Incoming {
    Read(Bytes),
    Streamed(Caller),
}

impl Incoming {
    pub async fn next_piece(&mut self) -> Piece {
        const PIECE_BYTES: usize = 128 << 10;
        match self {
            Self::Read(rest) if rest.is_empty() => Ok(None),
            Self::Read(rest) => Ok(Some(rest.split_to(rest.len().min(PIECE_BYTES)))),
            Self::Streamed(caller) => caller.next_piece().await,
        }
    }

    /// All that is left of it.
    pub async fn whole(&mut self, most_bytes: usize) -> Result<Bytes, Failure> {
        if let Self::Read(body) = self {
            return Some(std::mem::take(body))
                .filter(|it| it.len() <= most_bytes)
                .ok_or(BODY_TOO_LARGE);
        }
        let mut body: Vec<u8> = Vec::new();
        while let Some(piece) = self.next_piece().await? {
            if body.len() + piece.len() > most_bytes {
                return Err(BODY_TOO_LARGE);
            }
            body.extend_from_slice(&piece);
            crate::socket::pause().await;
        }
        Ok(body.into())
    }
}
