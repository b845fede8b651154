//! Replication without a network: what to send a peer, and how to take in what it sends.
//!
//! A link keeps one [`Feed`] and one [`Inbox`]. It must deliver chunks whole and in order.

use std::sync::Arc;
use std::task::Waker;

use hashbrown::HashMap;
use kc3_lang::codec::{Decoder, Encoder, Malformed};
use parking_lot::Mutex;

pub use crate::base::limits::MAX_CHUNK_BYTES;
use crate::base::limits::{FEED_ENTRIES, MAX_ORIGINS};
use crate::base::{Error, Result};
use crate::change::{Commit, Delta, Entry, Image, Lineage, Mark};
use crate::engine::{Engine, Mode};
use crate::sink::Pipeline;
use crate::wire::{self, Arrival};

/// A version vector: how much of each origin's writes a database holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Seen(HashMap<u64, Mark>);

impl Seen {
    fn mark(&self, name: u64) -> Mark {
        self.0.get(&name).copied().unwrap_or_default()
    }

    /// True if that is news.
    fn raise(&mut self, name: u64, mark: Mark) -> bool {
        let is_news = mark.commits > self.mark(name).commits && self.0.len() < MAX_ORIGINS;
        if is_news {
            self.0.insert(name, mark);
        }
        is_news
    }

    pub fn join(&mut self, other: &Seen) {
        for (name, mark) in &other.0 {
            self.raise(*name, *mark);
        }
    }

    /// How many transactions this has that `other` lacks.
    pub fn lead_over(&self, other: &Seen) -> u64 {
        let lead =
            |(name, mark): (&u64, &Mark)| mark.commits.saturating_sub(other.mark(*name).commits);
        self.0.iter().map(lead).fold(0, u64::saturating_add)
    }

    /// The part of this that is ahead of `other`.
    pub fn beyond(&self, other: &Seen) -> Seen {
        let is_ahead = |(name, mark): &(&u64, &Mark)| mark.commits > other.mark(**name).commits;
        Seen(self.0.iter().filter(is_ahead).map(|(name, mark)| (*name, *mark)).collect())
    }

    pub fn encode(&self, out: &mut Encoder) {
        out.number(self.0.len() as u64);
        for (name, mark) in &self.0 {
            [*name, mark.commits, mark.counter].into_iter().for_each(|number| out.number(number));
        }
    }

    pub fn decode(input: &mut Decoder) -> Result<Seen, Malformed> {
        let mut seen = Seen::default();
        for _ in 0..input.count()? {
            seen.raise(
                input.number()?,
                Mark { commits: input.number()?, counter: input.number()? },
            );
        }
        Ok(seen)
    }
}

/// A database that has peers.
#[derive(Clone)]
pub struct Replica(Arc<Pipeline>);

/// What a database keeps for the sake of its peers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bookkeeping {
    pub origins: usize,
    pub history: usize,
    pub hidden: usize,
}

impl Bookkeeping {
    pub(crate) fn of(engine: &Engine) -> Bookkeeping {
        let lineage = &engine.serial.lock().lineage;
        let (origins, history) = (lineage.origins.len(), lineage.history.len());
        Bookkeeping { origins, history, hidden: lineage.shadows().count() }
    }
}

impl Replica {
    pub(crate) fn of(db: Arc<Pipeline>) -> Result<Replica> {
        let replica = Replica(db);
        if !replica.0.engine.serial.lock().lineage.shared {
            replica.commit(Commit::Share)?;
        }
        Ok(replica)
    }

    fn commit(&self, commit: Commit) -> Result<()> {
        if self.0.engine.mode().has(Mode::CLUSTERED) {
            return Err(Error::Usage("a member of a cluster cannot have peers".into()));
        }
        self.0.commit_blindly(commit, "a peer")
    }

    /// Names this session of this database among its peers.
    pub fn name(&self) -> u64 {
        let lineage = &self.0.engine.serial.lock().lineage;
        lineage.names[lineage.own as usize]
    }

    pub fn seen(&self) -> Seen {
        let origins = &self.0.engine.serial.lock().lineage.origins;
        let written = origins.iter().filter(|origin| origin.seen.commits > 0);
        Seen(written.map(|origin| (origin.name, origin.seen)).collect())
    }

    pub fn holds(&self, seen: &Seen) -> bool {
        let lineage = &self.0.engine.serial.lock().lineage;
        seen.0.iter().all(|(name, mark)| lineage.has(*name, *mark))
    }

    /// Whether a new link should [start with the peer's state](Feed::start_with_state). That may
    /// fit the limit on memory where the history that led to it does not.
    pub fn wants_state(&self) -> bool {
        self.0.engine.serial.lock().wants_state
    }

    /// The two ends of a link to a peer that says it has seen `theirs`.
    pub fn link(&self, theirs: Seen) -> (Feed, Inbox) {
        let known = Arc::new(Mutex::new(theirs));
        let feed = Feed {
            replica: self.clone(),
            known: known.clone(),
            position: None,
            skips_history: false,
        };
        (feed, Inbox { replica: self.clone(), known, arrival: Arrival::default() })
    }
}

/// Finds what a peer lacks. It holds a position and no changes, so a slow peer costs no memory.
pub struct Feed {
    replica: Replica,
    /// What the peer has, or will have once it has read all that was sent.
    known: Arc<Mutex<Seen>>,
    /// The epoch, and the next entry of history to look at.
    position: Option<(u64, u64)>,
    skips_history: bool,
}

/// One message for a peer.
pub struct Outgoing(Content);

enum Content {
    Delta(Delta),
    /// Everything, for a peer that has seen this much.
    State(Box<Image>, Seen),
}

impl Feed {
    /// Has what the peer lacks so far sent as the whole state.
    pub fn start_with_state(&mut self) {
        self.skips_history = true;
    }

    /// The next message. If there is none, `waker` is woken when there may be one.
    pub fn next(&mut self, waker: &Waker) -> Option<Outgoing> {
        let engine = &self.replica.0.engine;
        let mut known = self.known.lock();
        let mut serial = engine.serial.lock();
        let lineage = &mut serial.lineage;
        let at = match self.position {
            Some((epoch, at)) if epoch == lineage.epoch && at >= lineage.forgotten => {
                Some((at - lineage.forgotten) as usize)
            }
            _ => first_missed(lineage, &known),
        };
        let skips_history = std::mem::take(&mut self.skips_history);
        let Some(mut at) = at.filter(|at| !skips_history || *at == lineage.history.len()) else {
            drop(serial);
            let image = engine.image(false);
            let before = known.clone();
            image.origins.iter().for_each(|origin| _ = known.raise(origin.name, origin.seen));
            self.position = None;
            return Some(Outgoing(Content::State(Box::new(image), before)));
        };
        let (mut entries, mut start) = (Vec::new(), at);
        while at < lineage.history.len() && entries.len() < FEED_ENTRIES {
            at += 1;
            if let Entry::Commit(origin, mark) = lineage.history[at - 1] {
                if known.raise(lineage.names[origin as usize], mark) {
                    entries.extend(lineage.history.range(start..at).cloned());
                }
                start = at;
            }
        }
        self.position = Some((lineage.epoch, lineage.forgotten + at as u64));
        if entries.is_empty() {
            if !lineage.waiting.iter().any(|other| other.will_wake(waker)) {
                lineage.waiting.push(waker.clone());
            }
            return None;
        }
        Some(Outgoing(Content::Delta(Delta { names: lineage.names.clone(), entries })))
    }

    /// Whether the peer has all of `seen` once it has read what `next` gave.
    pub fn has_sent(&self, seen: &Seen) -> bool {
        seen.lead_over(&self.known.lock()) == 0
    }

    /// Stops a waker that `next` was given from being kept.
    pub fn forget(&self, waker: &Waker) {
        self.replica.0.engine.serial.lock().lineage.waiting.retain(|other| !other.will_wake(waker));
    }
}

/// Where in the history the first transaction that a peer lacks begins, if all are there.
fn first_missed(lineage: &Lineage, known: &Seen) -> Option<usize> {
    let mut missed = 0u64;
    for origin in &lineage.origins {
        let theirs = known.mark(origin.name).commits;
        if theirs < origin.floor {
            return None;
        }
        missed = missed.saturating_add(origin.seen.commits.saturating_sub(theirs));
    }
    for (at, entry) in lineage.history.iter().enumerate().rev() {
        match entry {
            Entry::Commit(..) if missed == 0 => return Some(at + 1),
            Entry::Commit(origin, mark) => {
                let theirs = known.mark(lineage.names[*origin as usize]);
                missed -= u64::from(mark.commits > theirs.commits);
            }
            _ => {}
        }
    }
    (missed == 0).then_some(0)
}

impl Outgoing {
    /// Whether this is the whole database, because the history no longer has all that the peer lacks.
    pub fn is_whole_state(&self) -> bool {
        matches!(self.0, Content::State(..))
    }

    /// Gives the message to `send` in chunks, each with whether it is the last.
    pub fn encode(self, send: &mut dyn FnMut(&[u8], bool) -> Result<()>) -> Result<()> {
        match self.0 {
            Content::Delta(delta) => wire::write_delta(&delta, send),
            Content::State(image, theirs) => {
                let counters = image.origins.iter().map(|origin| theirs.mark(origin.name).counter);
                wire::write_state(&image, &counters.collect::<Vec<u64>>(), send)
            }
        }
    }
}

/// Takes in a peer's messages.
pub struct Inbox {
    replica: Replica,
    known: Arc<Mutex<Seen>>,
    arrival: Arrival,
}

impl Inbox {
    /// Whether a chunk from a peer can begin with these bytes.
    pub fn may_start_with(bytes: &[u8]) -> bool {
        bytes.first().is_none_or(|tag| wire::is_for_peers(*tag))
    }

    /// Notes what the peer says it has, so that this is not sent.
    pub fn learn(&self, theirs: &Seen) {
        self.known.lock().join(theirs);
    }

    /// Takes a chunk, and after the last commits the message. It may block. After an error the
    /// link must start anew.
    pub fn receive(&mut self, chunk: &[u8], last: bool) -> Result<()> {
        let outcome = self.take_in(chunk, last);
        if let Err(Error::Limit(_)) = outcome {
            self.replica.0.engine.serial.lock().wants_state = true;
        }
        outcome
    }

    fn take_in(&mut self, chunk: &[u8], last: bool) -> Result<()> {
        let db = &self.replica.0;
        let nonsense =
            |cause: &dyn std::fmt::Display| Error::Io(format!("the peer sent nonsense: {cause}"));
        self.arrival.take(chunk, &db.engine.dictionary).map_err(|cause| nonsense(&cause))?;
        let most = db.engine.most_in_a_message();
        if self.arrival.memory() > most {
            return Err(Error::Limit(format!(
                "the peer's message is past the limit of {most} bytes of memory"
            )));
        }
        if !last {
            return Ok(());
        }
        let commit =
            std::mem::take(&mut self.arrival).into_commit().map_err(|cause| nonsense(&cause))?;
        let mut sent = Seen::default();
        let origins = match &commit {
            Commit::Remote(delta) => {
                for entry in &delta.entries {
                    if let Entry::Commit(origin, mark) = entry {
                        sent.raise(delta.names[*origin as usize], *mark);
                    }
                }
                delta.names.len()
            }
            Commit::Merge(state) => {
                state.origins.iter().for_each(|origin| _ = sent.raise(origin.name, origin.seen));
                state.origins.len()
            }
            _ => return Err(nonsense(&"a message that only a file may hold")),
        };
        self.learn(&sent);
        if self.replica.holds(&sent) {
            return Ok(());
        }
        if db.engine.serial.lock().lineage.origins.len() + origins > MAX_ORIGINS {
            return Err(Error::Io(format!("more than {MAX_ORIGINS} sessions have written here")));
        }
        let is_state = matches!(commit, Commit::Merge(_));
        self.replica.commit(commit)?;
        db.engine.serial.lock().wants_state &= !is_state;
        match self.replica.holds(&sent) {
            true => Ok(()),
            false => Err(nonsense(&"a transaction before one that it follows")),
        }
    }
}
