//! `GET /changes`: an event for each commit, written only as fast as its client reads.

use crate::message::{Answered, Ask, Content, Refusal, Reply};
use bytes::Bytes;
use kc3_exchange::json::{parse_terms, read_term, write_fact};
use kc3_facts::{Database, Fact, Subscription};
use kc3_lang::{Fault, Value};
use kc3_net::http::Body;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

/// A client whose unsent facts take more than this is told so, and dropped.
const BACKLOG_BYTES: u64 = 16 << 20;
/// One commit counts for no more, so that a client that keeps up gets an import of any size.
const COMMIT_BYTES: u64 = BACKLOG_BYTES / 4;
const PIECE_BYTES: usize = 32 << 10;
const OVERFLOW: &str = "event: overflow\ndata: {\"error\": \"overflow\", \"message\": \"the client reads too slowly, and has missed changes\"}\n\n";

struct Commit {
    added: Vec<Fact>,
    removed: Vec<Fact>,
    bytes: u64,
}

#[derive(Default)]
struct Backlog {
    commits: VecDeque<Commit>,
    bytes: u64,
    has_overflowed: bool,
    reader: Option<Waker>,
}

impl Backlog {
    /// False if the subscription is to end.
    fn note(&mut self, added: &[Fact], removed: &[Fact]) -> bool {
        let sizes = added.iter().chain(removed).take(COMMIT_BYTES as usize / 64).map(Fact::memory);
        let bytes = (sizes.sum::<u64>() + size_of::<Commit>() as u64).min(COMMIT_BYTES);
        self.bytes += bytes;
        self.has_overflowed = self.bytes > BACKLOG_BYTES;
        if self.has_overflowed {
            self.commits = VecDeque::new();
        } else {
            self.commits.push_back(Commit { added: added.into(), removed: removed.into(), bytes });
        }
        self.reader.take().into_iter().for_each(Waker::wake);
        !self.has_overflowed
    }
}

struct Feed {
    backlog: Arc<Mutex<Backlog>>,
    /// The commit that is being written, and how many of its facts are.
    current: Option<(Commit, usize)>,
    text: String,
    is_over: bool,
    _subscription: Subscription,
}

impl Feed {
    fn write_next_fact(&mut self) -> Result<(), Fault> {
        let Some((Commit { added, removed, .. }, done)) = &mut self.current else { return Ok(()) };
        if *done == added.len() {
            self.text += r#"], "removed": ["#;
        }
        let Some(fact) = added.get(*done).or_else(|| removed.get(*done - added.len())) else {
            self.text += "]}\n\n";
            self.current = None;
            return Ok(());
        };
        self.text += if *done == 0 || *done == added.len() { "" } else { ", " };
        self.text += &write_fact(fact.terms().map(Some))?;
        *done += 1;
        Ok(())
    }

    fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<std::io::Result<Option<Bytes>>> {
        while self.text.len() < PIECE_BYTES && !self.is_over {
            if self.current.is_some() {
                self.write_next_fact().map_err(std::io::Error::other)?;
                continue;
            }
            let mut backlog = self.backlog.lock();
            if let Some(commit) = backlog.commits.pop_front() {
                backlog.bytes -= commit.bytes;
                self.text += r#"data: {"added": ["#;
                self.current = Some((commit, 0));
            } else if backlog.has_overflowed {
                self.text += OVERFLOW;
                self.is_over = true;
            } else if self.text.is_empty() {
                backlog.reader = Some(context.waker().clone());
                return Poll::Pending;
            } else {
                break;
            }
        }
        Poll::Ready(Ok(
            Some(Bytes::from(std::mem::take(&mut self.text))).filter(|it| !it.is_empty())
        ))
    }
}

pub(crate) async fn answer(database: Database, ask: Ask) -> Answered {
    const PLACES: [&str; 3] = ["subject", "predicate", "object"];
    let mut pattern: [Option<Value>; 3] = Default::default();
    for (name, text) in ask.parameters()? {
        let place = PLACES.iter().position(|it| *it == name).filter(|at| pattern[*at].is_none());
        let place = place.ok_or_else(|| {
            Refusal::bad(format!(
                "{name:?}: the parameters are subject, predicate and object, each at most once"
            ))
        })?;
        let json = parse_terms(text.as_bytes()).unwrap_or_else(|_| text.into());
        pattern[place] = Some(read_term(&json, place == 1)?);
    }
    let backlog: Arc<Mutex<Backlog>> = Arc::default();
    let noted = backlog.clone();
    let subscribe = move || {
        let pattern = pattern.each_ref().map(Option::as_ref);
        database.subscribe(pattern, move |added, removed| noted.lock().note(added, removed))
    };
    let _subscription = kc3_scheduler::offload(subscribe).await;
    // The comment tells the client that no commit from here on is missed.
    let mut feed = Feed {
        backlog,
        current: None,
        text: ": listening\n\n".into(),
        is_over: false,
        _subscription,
    };
    let body = Body::events_from(move |context| feed.poll_piece(context));
    Ok(Reply::new("text/event-stream", Content::Streamed(body)))
}
