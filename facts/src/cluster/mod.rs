//! A database under consensus, without the consensus: what a member asks of the leader, how the
//! leader validates it, and how every member applies what was agreed.

use std::sync::Arc;

use kc3_lang::Value;
use kc3_lang::codec::{Decoder, Encoder, Malformed};

use crate::base::limits::BULK_WRITES;
use crate::base::stripes::ALL_STRIPES;
use crate::base::wait::Ticket;
use crate::base::{Error, Fact, Gate, Result};
use crate::change::{Commit, Footprint, Image, Read, ReadSet, Write};
use crate::engine::{Engine, Mode, Verdict};
use crate::index::Snapshot;
pub use crate::sink::Lease;
use crate::sink::{Basis, Closed, Detached, Hold, Memory, Pipeline, Sink, Submitted};
use crate::wire::{self, Chunks, Items};

/// The way from a member's database to its cluster. Each ticket is answered in bounded time.
pub trait Coordinator: Send + Sync {
    /// Answers once the request is agreed, or with [`Error::Conflict`]. The request may be with a
    /// leader only during a passage of the gate.
    fn commit(&self, request: Vec<u8>, lease: Option<Lease>, gate: Gate) -> Ticket<()>;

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
        let ticket = self.0.commit(request, lease, basis.gate.get_or_insert_default().clone());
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
    let is_portable = |value| kc3_lang::codec::check_storable(value).is_ok();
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
    let copy = |fact: &Fact| Fact::new(fact.to_terms());
    request(&[[None, None, None]], 0, &Commit::load(facts.by_id().iter().map(copy).collect()))
}

fn nonsense(cause: impl std::fmt::Display) -> Error {
    Error::Io(format!("a member of the cluster sent nonsense: {cause}"))
}

/// A database as the state machine of a cluster.
#[derive(Clone)]
pub struct Machine(Arc<Pipeline>);

/// Commits that the leader has validated, to be agreed on as one entry.
pub struct Round<'a> {
    machine: &'a Machine,
    footprint: Footprint,
}

/// What the leader needs to validate a commit.
pub struct Request {
    /// So many bytes at the start of the request are the commit, as a round holds it.
    pub commit_bytes: usize,
    footprint: Footprint,
    since: u64,
    reads: ReadSet,
}

/// A machine's state at one instant.
pub struct Checkpoint(Image);

impl Machine {
    pub(crate) fn join(
        db: Arc<Pipeline>,
        coordinator: Arc<dyn Coordinator>,
    ) -> Result<(Machine, Snapshot)> {
        let token = db.await_token("a database that joins a cluster")?;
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
        drop(token);
        Ok((Machine(db), held))
    }

    /// A machine under no cluster, to read a member's folder into.
    pub fn detached() -> Machine {
        Machine(Pipeline::new(Engine::new()))
    }

    pub(crate) fn pipeline(&self) -> &Arc<Pipeline> {
        &self.0
    }

    pub fn facts(&self) -> usize {
        self.0.engine.store.lock(ALL_STRIPES).len()
    }

    /// How many commits it has applied. It is the same on every member at the same entry.
    pub fn version(&self) -> u64 {
        self.0.engine.store.version()
    }

    /// Undoes the joining: the database gets back the facts that `join_cluster` gave.
    pub fn undo_join(&self, held: Snapshot) {
        let _coordinator = self.0.engine.exclusively(|all| {
            let last_id = held.rows().map(|fact| fact.id()).max().unwrap_or(0);
            all.install(held, self.version() + 1, last_id);
            all.start_new_lineage();
            self.0.attach(all.serial, Arc::new(Memory))
        });
    }

    /// Makes every later read and write of the database fail.
    pub fn stop(&self) {
        let cause = Error::Unavailable("the cluster is unavailable: the member has stopped".into());
        let closed = Arc::new(Closed { cause, was_clustered: true });
        let _coordinator = self.0.engine.configure(|serial| self.0.attach(serial, closed));
    }

    /// Lets the database of a member that has stopped go on in memory.
    pub fn detach(&self) {
        self.0.engine.exclusively(|all| {
            // All members share the origin that a snapshot came with, so this one must not go on with it.
            all.start_new_lineage();
            self.0.attach(all.serial, Arc::new(Detached::after("it left its cluster")))
        });
    }

    /// Starts a round. Nothing may be applied while it is being filled.
    pub fn round(&self) -> Round<'_> {
        Round { machine: self, footprint: Footprint::default() }
    }

    fn read_items(&self, input: &mut Decoder) -> Result<Items> {
        let mut items = Items::default();
        for _ in 0..input.count().map_err(nonsense)? {
            items
                .read(input.blob().map_err(nonsense)?, &self.0.engine.dictionary)
                .map_err(nonsense)?;
        }
        match items.is_transaction() {
            true => Ok(items),
            false => Err(nonsense("a commit that is no transaction")),
        }
    }

    /// Decodes what a member asks the leader for. It depends on no state.
    pub fn read_request(&self, request: &[u8]) -> Result<Request> {
        let mut input = Decoder::new(request);
        let writes = self.read_items(&mut input)?.writes;
        let footprint = match writes.len() {
            ..=BULK_WRITES => Footprint::of(writes.iter().map(Write::touch)),
            _ => Footprint::everything(),
        };
        let commit_bytes = input.offset();
        let (since, reads) = read_patterns(&mut input).map_err(nonsense)?;
        Ok(Request { commit_bytes, footprint, since, reads })
    }

    /// Applies an agreed round: its `head`, and then the commits of its requests. False, on every
    /// member, if it was validated against another state.
    pub fn apply(&self, round: &[u8]) -> Result<bool> {
        let mut input = Decoder::new(round);
        if input.number().map_err(nonsense)? != self.version() {
            return Ok(false);
        }
        while !input.is_at_end() {
            self.0.engine.apply(self.read_items(&mut input)?.into_commit().map_err(nonsense)?);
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
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<()> {
        wire::write_image(&self.0, &mut |chunk, _| {
            let mut len = Encoder::default();
            len.number(chunk.len() as u64);
            out.extend_from_slice(len.bytes());
            out.extend_from_slice(chunk);
            Ok(())
        })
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

impl Round<'_> {
    /// The version that it is validated against.
    pub fn head(&self) -> Vec<u8> {
        let mut out = Encoder::default();
        out.number(self.machine.version());
        out.into_bytes()
    }

    /// Adds a request, unless it conflicts with the state or with those before it in the round.
    /// One that comes with the current lease cannot conflict.
    pub fn admit(
        &mut self,
        Request { reads, since, footprint, .. }: &Request,
        has_lease: bool,
    ) -> bool {
        let store = &self.machine.0.engine.store;
        let is_valid = has_lease || (!self.footprint.meets(reads) && store.spares(reads, *since));
        if is_valid {
            self.footprint.extend(footprint);
        }
        is_valid
    }
}
