//! A database under consensus, without the consensus: what a member asks of the leader, how the
//! leader validates it, and how every member applies what was agreed.

use std::any::Any;
use std::sync::Arc;

use kc3_lang::Value;
use kc3_lang::codec::{Decoder, Encoder, Malformed};

use crate::commit::{Input, check_all_portable};
use crate::database::Sink;
use crate::message::{self, Chunks, Image, Parts};
use crate::replica::Lineage;
use crate::transaction::{Footprint, Read, ReadSet};
use crate::{Database, Error, Fact, Result, Snapshot, Ticket};

/// The cluster's token. While it lasts, the leader commits nothing else.
/// Dropping it gives it back.
pub struct Lease(pub Box<dyn Any + Send + Sync>);

/// The way from a member's database to its cluster. Each ticket is answered in bounded time.
pub trait Coordinator: Send + Sync {
    /// Answers once the request is agreed, or with [`Error::Conflict`].
    fn commit(&self, request: Vec<u8>, lease: Option<Lease>) -> Ticket<()>;

    /// Answers once this member has applied every write that was acknowledged before the call.
    fn barrier(&self) -> Ticket<()>;

    /// Answers once the lease is granted and this member has applied all before it.
    fn lease(&self, owner: &Value) -> Ticket<Lease>;
}

/// The chunks of a commit, then the version and the patterns that its transaction read.
pub(crate) fn request(
    patterns: &[[Option<Value>; 3]],
    since: u64,
    input: &Input,
) -> Result<Vec<u8>> {
    let mut out = Encoder::default();
    let chunks = Chunks::of(input)?.chunks;
    out.number(chunks.len() as u64);
    chunks.iter().for_each(|chunk| out.blob(chunk));
    out.number(since);
    // No commit can change the answer to a pattern whose values cannot be stored.
    let is_portable = |value| kc3_lang::codec::check_portable(value).is_ok();
    for pattern in patterns.iter().filter(|pattern| pattern.iter().flatten().all(is_portable)) {
        for term in pattern {
            out.byte(term.is_some().into());
            term.iter().try_for_each(|value| out.value(value)).map_err(Error::NotPortable)?;
        }
    }
    Ok(out.into_bytes())
}

/// A request that adds `facts` to a cluster, and conflicts if anything was ever committed to it.
pub fn seed_request(facts: &Snapshot) -> Result<Vec<u8>> {
    let copy = |fact: &Fact| Fact::new(fact.terms().clone());
    request(&[[None, None, None]], 0, &Input::load(facts.by_id().iter().map(copy).collect()))
}

fn nonsense(cause: impl std::fmt::Display) -> Error {
    Error::Io(format!("a member of the cluster sent nonsense: {cause}"))
}

/// A database as the state machine of a cluster.
#[derive(Clone)]
pub struct Machine(Database);

/// Commits that the leader has validated, to be agreed on as one entry.
pub struct Round {
    machine: Machine,
    /// The version that they were validated against, and then each commit.
    out: Encoder,
    footprint: Footprint,
}

/// A machine's state at one instant.
pub struct Checkpoint(Image);

impl Database {
    /// Empties the database and puts it under a cluster. Gives the facts that it held.
    pub fn join_cluster(&self, coordinator: Arc<dyn Coordinator>) -> Result<(Machine, Snapshot)> {
        let shared = &self.0;
        let (mut followers, mut locked) = shared.store.lock_all();
        check_all_portable(&locked)?;
        let held = locked.snapshot(&followers);
        shared.reconfigure(&mut locked, |locked, journal| {
            if journal.lineage.shared || !matches!(*shared.sink.read(), Sink::Memory) {
                let cause = "a database that has a file, peers or a cluster cannot join a cluster";
                return Err(Error::Usage(cause.into()));
            }
            shared.transplant(
                (&mut followers, locked),
                journal,
                Database::new().snapshot(),
                (0, 0),
            );
            journal.lineage = Lineage::new();
            *shared.sink.write() = Sink::Cluster(coordinator);
            Ok((Machine(self.clone()), held))
        })
    }
}

impl Machine {
    /// A machine under no cluster, to read a member's folder into.
    pub fn detached() -> Machine {
        Machine(Database::new())
    }

    pub fn database(&self) -> &Database {
        &self.0
    }

    /// How many commits it has applied. It is the same on every member at the same entry.
    pub fn version(&self) -> u64 {
        self.0.0.store.version()
    }

    /// Takes the database out of the cluster. It keeps its facts in memory, or gets back those
    /// that `join_cluster` gave.
    pub fn leave(&self, held: Option<Snapshot>) {
        let shared = &self.0.0;
        let (mut followers, mut locked) = shared.store.lock_all();
        let _coordinator = shared.reconfigure(&mut locked, |locked, journal| {
            if let Some(held) = held {
                let last_id = held.rows().map(|fact| fact.id()).max().unwrap_or(0);
                shared.transplant(
                    (&mut followers, locked),
                    journal,
                    held,
                    (self.version() + 1, last_id),
                );
            }
            // All members share the origin that a snapshot came with, so this one must not go on with it.
            journal.lineage = Lineage::new();
            locked.snapshot(&followers).rows().for_each(|fact| fact.identify(0, fact.id()));
            journal.lineage.count_own_commit(shared.store.last_id());
            std::mem::take(&mut *shared.sink.write())
        });
        drop((followers, locked));
    }

    /// Starts a round. Nothing may be applied while it is being filled.
    pub fn round(&self) -> Round {
        let mut out = Encoder::default();
        out.number(self.version());
        Round { machine: self.clone(), out, footprint: Footprint::default() }
    }

    fn read_input<'a>(&self, input: &mut Decoder<'a>) -> Result<(Input, Vec<&'a [u8]>)> {
        let count = input.count().map_err(nonsense)?;
        let chunks =
            (0..count).map(|_| input.blob()).collect::<Result<Vec<_>, _>>().map_err(nonsense)?;
        let mut parts = Parts::default();
        for chunk in &chunks {
            parts.read(chunk, &self.0.0.dictionary).map_err(nonsense)?;
        }
        match parts.into_input().map_err(nonsense)? {
            input @ (Input::Local { .. } | Input::Load(_)) => Ok((input, chunks)),
            _ => Err(nonsense("a commit that is no transaction")),
        }
    }

    /// Applies an agreed round. False, on every member, if it was validated against another state.
    pub fn apply(&self, round: &[u8]) -> Result<bool> {
        let mut input = Decoder::new(round);
        if input.number().map_err(nonsense)? != self.version() {
            return Ok(false);
        }
        while !input.is_at_end() {
            self.0.0.apply(self.read_input(&mut input)?.0);
        }
        Ok(true)
    }

    /// Takes O(1).
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint(Image::take(&self.0.0, false))
    }

    /// Makes the state that of an encoded checkpoint.
    pub fn restore(&self, checkpoint: &[u8]) -> Result<()> {
        let shared = &self.0.0;
        let (mut input, mut parts) = (Decoder::new(checkpoint), Parts::default());
        while !input.is_at_end() {
            parts.read(input.blob().map_err(nonsense)?, &shared.dictionary).map_err(nonsense)?;
        }
        let restored = parts.into_database().map_err(nonsense)?;
        let state = restored.snapshot();
        let clock = (state.version(), restored.0.store.last_id());
        let lineage = std::mem::replace(&mut restored.0.journal.lock().lineage, Lineage::new());
        let (mut followers, mut locked) = shared.store.lock_all();
        shared.reconfigure(&mut locked, |locked, journal| {
            shared.transplant((&mut followers, locked), journal, state, clock);
            journal.lineage = lineage;
        });
        Ok(())
    }
}

impl Checkpoint {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut out = Encoder::default();
        message::write_image(&self.0, &mut |chunk, _| {
            out.blob(chunk);
            Ok(())
        })?;
        Ok(out.into_bytes())
    }
}

fn read_patterns(input: &mut Decoder) -> Result<(u64, ReadSet), Malformed> {
    let (since, mut reads) = (input.number()?, ReadSet::default());
    while !input.is_at_end() {
        let mut term = || if input.byte()? == 0 { Ok(None) } else { input.value().map(Some) };
        let pattern = [term()?, term()?, term()?];
        reads.insert(&Read::new(pattern.each_ref().map(Option::as_ref)));
    }
    Ok((since, reads))
}

impl Round {
    /// Adds a request, unless it conflicts with the state or with those before it in the round.
    /// One that comes with the current lease cannot conflict.
    pub fn admit(&mut self, request: &[u8], has_lease: bool) -> Result<()> {
        let mut input = Decoder::new(request);
        let (commit, chunks) = self.machine.read_input(&mut input)?;
        let (since, reads) = read_patterns(&mut input).map_err(nonsense)?;
        let store = &self.machine.0.0.store;
        if !has_lease && (self.footprint.meets(&reads) || !store.spares(&reads, since)) {
            return Err(Error::Conflict);
        }
        self.footprint.extend(&commit.footprint());
        self.out.number(chunks.len() as u64);
        chunks.iter().for_each(|chunk| self.out.blob(chunk));
        Ok(())
    }

    pub fn size(&self) -> usize {
        self.out.bytes().len()
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.out.into_bytes()
    }
}
