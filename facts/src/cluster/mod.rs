//! A database under consensus, without the consensus: what a member asks of the leader, how the
//! leader validates it, and how every member applies what was agreed.

use std::sync::Arc;

use kc3_lang::Value;
use kc3_lang::codec::{Decoder, Encoder, Malformed};

use crate::base::wait::Ticket;
use crate::base::{Error, Fact, Result};
use crate::change::{Commit, Footprint, Image, Read, ReadSet};
use crate::engine::{Engine, Mode, Verdict};
use crate::index::Snapshot;
pub use crate::sink::Lease;
use crate::sink::{Basis, Hold, Memory, Pipeline, Sink, Submitted};
use crate::wire::{self, Chunks, Items};

/// The way from a member's database to its cluster. Each ticket is answered in bounded time.
pub trait Coordinator: Send + Sync {
    /// Answers once the request is agreed, or with [`Error::Conflict`].
    fn commit(&self, request: Vec<u8>, lease: Option<Lease>) -> Ticket<()>;

    /// Answers once this member has applied every write that was acknowledged before the call.
    fn barrier(&self) -> Ticket<()>;

    /// Answers once the lease is granted and this member has applied all before it.
    fn lease(&self, owner: &Value) -> Ticket<Lease>;
}

/// A commit is final once the cluster has agreed on it.
struct Consensus(Arc<dyn Coordinator>);

impl Sink for Consensus {
    fn flags(&self) -> u32 {
        Mode::ROUTED | Mode::SERIAL | Mode::PORTABLE | Mode::CLUSTERED
    }

    fn submit(&self, _: &Engine, commit: Commit, basis: Basis) -> Result<Submitted> {
        // Without patterns, the transaction began before the database joined.
        let request = request(basis.patterns.ok_or(Error::Conflict)?, basis.since, &commit)?;
        let lease = match std::mem::take(basis.hold) {
            Hold::Lease(lease) => Some(lease),
            _ => None,
        };
        let ticket = self.0.commit(request, lease);
        Ok(Submitted::Pending(Box::pin(async { ticket.await.map(|()| Verdict::Committed) })))
    }

    fn barrier(&self) -> Option<Ticket<()>> {
        Some(self.0.barrier())
    }

    fn lease(&self, owner: &Value) -> Option<Ticket<Lease>> {
        Some(self.0.lease(owner))
    }
}

/// The chunks of a commit, then the version and the patterns that its transaction read.
fn request(patterns: &[[Option<Value>; 3]], since: u64, commit: &Commit) -> Result<Vec<u8>> {
    let mut out = Encoder::default();
    let chunks = Chunks::of(commit)?.chunks;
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
    request(&[[None, None, None]], 0, &Commit::load(facts.by_id().iter().map(copy).collect()))
}

fn nonsense(cause: impl std::fmt::Display) -> Error {
    Error::Io(format!("a member of the cluster sent nonsense: {cause}"))
}

/// A database as the state machine of a cluster.
#[derive(Clone)]
pub struct Machine(Arc<Pipeline>);

/// Commits that the leader has validated, to be agreed on as one entry.
pub struct Round {
    machine: Machine,
    /// The version that they were validated against, and then each commit.
    out: Encoder,
    footprint: Footprint,
}

/// A machine's state at one instant.
pub struct Checkpoint(Image);

impl Machine {
    pub(crate) fn join(
        db: Arc<Pipeline>,
        coordinator: Arc<dyn Coordinator>,
    ) -> Result<(Machine, Snapshot)> {
        let held = db.engine.exclusively(|all| {
            all.check_portable()?;
            if db.engine.mode().has(Mode::PORTABLE) {
                let cause = "a database that has a file, peers or a cluster cannot join a cluster";
                return Err(Error::Usage(cause.into()));
            }
            let held = all.snapshot();
            all.take_over(&Engine::new(), 0);
            db.attach(all.serial, Arc::new(Consensus(coordinator)));
            Ok(held)
        })?;
        Ok((Machine(db), held))
    }

    /// A machine under no cluster, to read a member's folder into.
    pub fn detached() -> Machine {
        Machine(Pipeline::new(Engine::new()))
    }

    pub(crate) fn pipeline(&self) -> &Arc<Pipeline> {
        &self.0
    }

    /// How many commits it has applied. It is the same on every member at the same entry.
    pub fn version(&self) -> u64 {
        self.0.engine.store.version()
    }

    /// Takes the database out of the cluster. It keeps its facts in memory, or gets back those
    /// that `join_cluster` gave.
    pub fn leave(&self, held: Option<Snapshot>) {
        let _coordinator = self.0.engine.exclusively(|all| {
            if let Some(held) = held {
                let last_id = held.rows().map(|fact| fact.id()).max().unwrap_or(0);
                all.install(held, self.version() + 1, last_id);
            }
            // All members share the origin that a snapshot came with, so this one must not go on with it.
            all.start_new_lineage();
            self.0.attach(all.serial, Arc::new(Memory))
        });
    }

    /// Starts a round. Nothing may be applied while it is being filled.
    pub fn round(&self) -> Round {
        let mut out = Encoder::default();
        out.number(self.version());
        Round { machine: self.clone(), out, footprint: Footprint::default() }
    }

    fn read_commit<'a>(&self, input: &mut Decoder<'a>) -> Result<(Commit, Vec<&'a [u8]>)> {
        let count = input.count().map_err(nonsense)?;
        let chunks =
            (0..count).map(|_| input.blob()).collect::<Result<Vec<_>, _>>().map_err(nonsense)?;
        let mut items = Items::default();
        for chunk in &chunks {
            items.read(chunk, &self.0.engine.dictionary).map_err(nonsense)?;
        }
        match items.into_commit().map_err(nonsense)? {
            commit @ (Commit::Local { .. } | Commit::Load(_)) => Ok((commit, chunks)),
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
            self.0.engine.apply(self.read_commit(&mut input)?.0);
        }
        Ok(true)
    }

    /// Takes O(1).
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint(self.0.engine.image(false))
    }

    /// Makes the state that of an encoded checkpoint.
    pub fn restore(&self, checkpoint: &[u8]) -> Result<()> {
        let engine = &self.0.engine;
        let (mut input, mut items) = (Decoder::new(checkpoint), Items::default());
        while !input.is_at_end() {
            items.read(input.blob().map_err(nonsense)?, &engine.dictionary).map_err(nonsense)?;
        }
        let restored = Engine::of_dump(items.into_dump().map_err(nonsense)?);
        engine.exclusively(|all| all.take_over(&restored, restored.store.version()));
        Ok(())
    }
}

impl Checkpoint {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut out = Encoder::default();
        wire::write_image(&self.0, &mut |chunk, _| {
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
        let (commit, chunks) = self.machine.read_commit(&mut input)?;
        let (since, reads) = read_patterns(&mut input).map_err(nonsense)?;
        let store = &self.machine.0.engine.store;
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
