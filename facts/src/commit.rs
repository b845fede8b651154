//! The one path by which anything is committed.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use kc3_lang::codec::check_portable;

use crate::database::Shared;
use crate::edit::Edit;
use crate::fact::Stamp;
use crate::followers::Followers;
use crate::index::{Order, Probe, Sorted};
use crate::journal::Journal;
use crate::limits::BULK_WRITES;
use crate::message::Chunks;
use crate::query::Snapshot;
use crate::replica::{Delta, Entry, Lineage, State};
use crate::store::Locked;
use crate::stripe::{ALL_STRIPES, stripe_bit};
use crate::transaction::{Claim, Footprint, ReadSet, Touch, Write, Writes};
use crate::{Error, Fact, Result};

/// One commit, as the log and the cluster carry it.
pub(crate) enum Input {
    /// A transaction of this database. Its replacements are stamped.
    Local { writes: Vec<Write>, stripes: u64 },
    /// A transaction that only adds, and adds much.
    Load(Box<(Vec<Fact>, Sorted)>),
    /// Transactions of peers.
    Remote(Box<Delta>),
    /// All that a peer holds.
    Merge(Box<State>),
    /// From here on the database has peers.
    Share,
    /// From here on its own additions have this origin.
    Session(u64),
}

pub(crate) enum Verdict {
    Committed,
    /// It would change what the token's holder has read.
    Blocked(Input),
    /// The database got a file or joined a cluster meanwhile: propose it again.
    Rerouted(Input),
}

/// A commit on its way to the log's thread.
pub(crate) struct Proposal {
    pub input: Input,
    pub chunks: Chunks,
    pub footprint: Footprint,
    pub reads: ReadSet,
    pub since: u64,
    /// The token, kept until the commit is applied.
    pub claim: Option<Claim>,
}

impl Proposal {
    pub fn new(input: Input, reads: ReadSet, since: u64, claim: Option<Claim>) -> Result<Proposal> {
        let (chunks, footprint) = (Chunks::of(&input)?, input.footprint());
        Ok(Proposal { input, chunks, footprint, reads, since, claim })
    }
}

impl Input {
    #[inline]
    pub fn local(writes: Writes, shared: &Shared) -> Input {
        let stripes = writes.stripes();
        let writes = writes.into_list();
        if writes.len() >= BULK_WRITES && writes.iter().all(|w| matches!(w, Write::Add(_))) {
            let mut facts: Vec<Fact> = writes.into_iter().map(Write::into_fact).collect();
            facts.shrink_to_fit();
            return Input::load(facts);
        }
        let mut stamp = None;
        for write in &writes {
            if let Write::Replace(fact) = write {
                fact.set_stamp(*stamp.get_or_insert_with(|| shared.stamp()));
            }
        }
        Input::Local { writes, stripes }
    }

    pub fn of_writes(writes: Vec<Write>) -> Input {
        let stripes = writes.iter().fold(0, |set, write| set | stripe_bit(write.fact()));
        Input::Local { writes, stripes }
    }

    pub fn load(facts: Vec<Fact>) -> Input {
        let sorted = Sorted::new(&facts);
        Input::Load(Box::new((facts, sorted)))
    }

    /// The stripes that it may write. `None` if it merges into all indexes at once.
    #[inline]
    fn stripes(&self) -> Option<u64> {
        match self {
            Input::Local { stripes, .. } => Some(*stripes),
            Input::Remote(delta) => Some(delta.facts().fold(0, |set, fact| set | stripe_bit(fact))),
            Input::Load(_) | Input::Merge(_) | Input::Share | Input::Session(_) => None,
        }
    }

    pub fn footprint(&self) -> Footprint {
        match self {
            Input::Local { writes, .. } => Footprint::of(writes.iter().map(Write::touch)),
            // A stamped fact may hide or uncover a sibling.
            Input::Remote(delta) => {
                Footprint::of(delta.facts().map(|fact| Touch::new(fact, fact.stamp().is_some())))
            }
            Input::Load(_) | Input::Merge(_) => Footprint::everything(),
            Input::Share | Input::Session(_) => Footprint::default(),
        }
    }

    /// Refuses values that were written before the database had peers.
    fn check_portable(&self) -> Result<()> {
        let check = |fact: &Fact| fact.terms().iter().try_for_each(check_portable);
        match self {
            Input::Local { writes, .. } => writes.iter().try_for_each(|write| check(write.fact())),
            Input::Load(load) => load.0.iter().try_for_each(check),
            _ => Ok(()),
        }
        .map_err(Error::NotPortable)
    }

    /// Whether it is plain that this would change nothing, and so need not be logged.
    fn is_idle(&self, locked: &mut Locked, lineage: &Lineage) -> bool {
        let mut holds =
            |fact: &Fact| locked.stripe_of(fact).tree.first(&Probe::of(Order::Spo, fact)).is_some();
        match self {
            Input::Local { writes, .. } => writes.iter().all(|write| match write {
                Write::Add(fact) => !lineage.shared && holds(fact),
                Write::Remove(fact) => !holds(fact),
                Write::Replace(_) => false,
            }),
            Input::Remote(delta) => delta.entries.iter().all(|entry| match entry {
                Entry::Commit(origin, mark) => lineage.has(delta.names[*origin as usize], *mark),
                _ => true,
            }),
            Input::Share => lineage.shared,
            _ => false,
        }
    }
}

impl Shared {
    fn stamp(&self) -> Stamp {
        let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let time = since_1970.as_secs() * 1_000_000 + u64::from(since_1970.subsec_micros());
        let time = time.saturating_add_signed(self.clock_error.load(Relaxed));
        Stamp { priority: self.priority.load(Relaxed), time: time.max(1) }
    }

    /// Commits on this thread. `validate` is what was read and when, unless the token is held.
    #[inline]
    pub fn commit(&self, input: Input, validate: Option<(&ReadSet, u64)>) -> Result<Verdict> {
        let read = validate.map_or(0, |(reads, _)| reads.stripes());
        let stripes = input.stripes();
        let written = stripes.unwrap_or(ALL_STRIPES);
        let (mut followers, mut locked) = match stripes {
            Some(_) => (None, self.store.lock(written | read)),
            None => {
                let (followers, locked) = self.store.lock_all();
                (Some(followers), locked)
            }
        };
        let mode = self.mode();
        if mode.is_grouped() || mode.is_clustered() {
            return Ok(Verdict::Rerouted(input));
        }
        locked.announce(written);
        if let Some((reads, since)) = validate {
            if !locked.spares(reads, since) {
                return Err(Error::Conflict);
            }
            if self.token.blocks(|| input.footprint()) {
                return Ok(Verdict::Blocked(input));
            }
        }
        if matches!(input, Input::Share) {
            check_all_portable(&locked)?;
        }
        self.finish(input, followers.as_deref_mut(), &mut locked, written, mode.is_portable())?;
        self.tidy(followers, locked);
        Ok(Verdict::Committed)
    }

    /// Applies an input that is validated and durable already.
    pub fn apply(&self, input: Input) {
        let stripes = input.stripes();
        let written = stripes.unwrap_or(ALL_STRIPES);
        let (mut followers, mut locked) = match stripes {
            Some(_) => (None, self.store.lock(written)),
            None => {
                let (followers, locked) = self.store.lock_all();
                (Some(followers), locked)
            }
        };
        locked.announce(written);
        let applied = self.finish(input, followers.as_deref_mut(), &mut locked, written, false);
        debug_assert!(applied.is_ok(), "only logging can fail");
        self.tidy(followers, locked);
    }

    pub fn is_idle(&self, input: &Input) -> bool {
        let mut locked = self.store.lock(input.stripes().unwrap_or(0));
        input.is_idle(&mut locked, &self.journal.lock().lineage)
    }

    #[inline]
    fn finish(
        &self,
        input: Input,
        followers: Option<&mut Followers>,
        locked: &mut Locked,
        written: u64,
        export: bool,
    ) -> Result<()> {
        let run = |locked: &mut Locked, journal: &mut Journal, input, followers| {
            if export {
                match self.mode().is_logged().then(|| self.log()).flatten() {
                    Some(_) if Input::is_idle(&input, locked, &journal.lineage) => return Ok(()),
                    Some(log) => log.append_now(&Chunks::of(&input)?)?,
                    None => input.check_portable()?,
                }
            }
            locked.begin(written);
            Edit::new(locked, journal.lineage.own, Some(journal)).apply(input, followers);
            Ok(())
        };
        if matches!(input, Input::Share | Input::Session(_)) {
            self.reconfigure(locked, |locked, journal| run(locked, journal, input, followers))
        } else if self.mode().is_journaled() {
            run(locked, &mut self.journal.lock(), input, followers)
        } else {
            locked.begin(written);
            Edit::new(locked, self.origin.load(Relaxed), None).apply(input, followers);
            Ok(())
        }
    }

    /// Lets the locks go, and does the upkeep that the commit has made due.
    #[inline]
    fn tidy<G>(&self, followers: Option<G>, mut locked: Locked) {
        let (overdue, urgent) = locked.overdue();
        drop((locked, followers));
        if overdue != 0 {
            self.dictionary.age(self.store.follow(overdue, urgent));
        }
    }

    /// Makes `state` all that the database holds, and tells the subscribers the difference.
    pub fn transplant(
        &self,
        (followers, locked): (&mut Followers, &mut Locked),
        journal: &mut Journal,
        state: Snapshot,
        (version, last_id): (u64, u64),
    ) {
        if !journal.audience.is_empty() {
            let old = locked.snapshot(followers);
            let lacks = |other: &Snapshot, fact: &Fact| {
                let equal = other.probe(&Probe::of(Order::Spo, fact)).next();
                equal.is_none_or(|equal| !equal.identical(fact))
            };
            let added: Vec<Fact> = state.rows().filter(|fact| lacks(&old, fact)).collect();
            let removed: Vec<Fact> = old.rows().filter(|fact| lacks(&state, fact)).collect();
            journal.audience.tell(&added, &removed);
        }
        locked.begin(ALL_STRIPES);
        locked.install(followers, state);
        locked.set_clock(version, last_id);
    }
}

pub(crate) fn check_all_portable(locked: &Locked) -> Result<()> {
    let mut outcome = Ok(());
    for tree in locked.trees() {
        tree.visit(&Probe::everything(Order::Spo), |fact| {
            if outcome.is_ok() {
                outcome = fact.terms().iter().try_for_each(check_portable);
            }
            outcome.is_ok()
        });
    }
    outcome.map_err(Error::NotPortable)
}
