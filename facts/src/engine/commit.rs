//! Validating and applying a commit.

use std::sync::atomic::Ordering::Relaxed;

use kc3_lang::codec::check_storable;
use parking_lot::MutexGuard;

use super::apply::Applier;
use super::{Engine, Locked, Mode, SerialState};
use crate::base::stripes::ALL_STRIPES;
use crate::base::{Error, Fact, Result};
use crate::change::{Commit, Entry, Lineage, ReadSet, Write};
use crate::index::{Order, Probe, SecondaryIndexes};

pub(crate) enum Verdict {
    Committed,
    /// It would change what the token's holder has read.
    Blocked(Commit),
    /// The database has another sink by now: submit it again.
    Rerouted(Commit),
}

/// Writes a valid commit somewhere, before anyone can see it.
type WriteAhead<'a> = &'a dyn Fn(&Commit) -> Result<()>;

/// The locks of one commit. It has the secondary indexes if it merges into all indexes at once.
struct Locks<'a> {
    locked: Locked<'a>,
    secondary: Option<MutexGuard<'a, SecondaryIndexes>>,
    written: u64,
}

/// Whether it is plain that a commit would change nothing, and so need not be logged.
fn is_idle(commit: &Commit, locked: &mut Locked, lineage: &Lineage) -> bool {
    let mut holds =
        |fact: &Fact| locked.stripe_of(fact).tree.first(&Probe::of(Order::Spo, fact)).is_some();
    match commit {
        Commit::Local { writes, .. } => writes.iter().all(|write| match write {
            Write::Add(fact) => !lineage.shared && holds(fact),
            Write::Remove(fact) => !holds(fact),
            Write::Replace(_) => false,
        }),
        Commit::Remote(delta) => delta.entries.iter().all(|entry| match entry {
            Entry::Commit(origin, mark) => lineage.has(delta.names[*origin as usize], *mark),
            _ => true,
        }),
        Commit::Share => lineage.shared,
        _ => false,
    }
}

impl Engine {
    #[inline(always)]
    fn lock_for(&self, commit: &Commit, read: u64) -> Locks<'_> {
        let Some(written) = commit.stripes() else {
            let (secondary, locked) = self.store.lock_all();
            return Locks { locked, secondary: Some(secondary), written: ALL_STRIPES };
        };
        Locks { locked: self.store.lock(written | read), secondary: None, written }
    }

    /// Validates and applies on this thread, if the sink is still that of `route`. `validate` is
    /// what was read and when, unless the token is held.
    #[inline]
    pub fn commit(
        &self,
        commit: Commit,
        validate: Option<(&ReadSet, u64)>,
        route: Mode,
        write_ahead: Option<WriteAhead>,
    ) -> Result<Verdict> {
        let mut locks = self.lock_for(&commit, validate.map_or(0, |(reads, _)| reads.stripes()));
        let mode = self.mode();
        if !mode.has_sink_of(route) {
            return Ok(Verdict::Rerouted(commit));
        }
        locks.locked.announce(locks.written);
        if let Some((reads, since)) = validate {
            if !locks.locked.spares(reads, since) {
                return Err(Error::Conflict);
            }
            if self.token.blocks(|| commit.footprint()) {
                return Ok(Verdict::Blocked(commit));
            }
        }
        if matches!(commit, Commit::Share) {
            check_all_portable(&locks.locked)?;
        }
        let released =
            self.finish(commit, &mut locks, |commit, locked, serial| match write_ahead {
                Some(_) if is_idle(commit, locked, &serial.lineage) => Ok(false),
                Some(write) => write(commit).map(|()| true),
                None if mode.has(Mode::PORTABLE) => commit.check_portable().map(|()| true),
                None => Ok(true),
            })?;
        self.tidy(locks, released);
        Ok(Verdict::Committed)
    }

    /// Applies a commit that is validated and final already.
    pub fn apply(&self, commit: Commit) {
        let mut locks = self.lock_for(&commit, 0);
        locks.locked.announce(locks.written);
        let released = self.finish(commit, &mut locks, |_, _, _| Ok(true));
        self.tidy(locks, released.expect("only the last check can fail"));
    }

    pub fn is_idle(&self, commit: &Commit) -> bool {
        let mut locked = self.store.lock(commit.stripes().unwrap_or(0));
        is_idle(commit, &mut locked, &self.serial.lock().lineage)
    }

    /// Applies a commit. If commits are serial, it does so only if `last_check` gives true.
    /// Gives the weight of the facts that went.
    #[inline]
    fn finish(
        &self,
        commit: Commit,
        Locks { locked, secondary, written }: &mut Locks,
        last_check: impl FnOnce(&Commit, &mut Locked, &SerialState) -> Result<bool>,
    ) -> Result<u64> {
        let (secondary, written) = (secondary.as_deref_mut(), *written);
        let reconfigures = matches!(commit, Commit::Share | Commit::Session(_));
        if !reconfigures && !self.mode().has(Mode::SERIAL) {
            locked.begin(written);
            return Ok(
                Applier::new(locked, self.origin.load(Relaxed), None).apply(commit, secondary)
            );
        }
        let run = |locked: &mut Locked, serial: &mut SerialState| {
            if !last_check(&commit, locked, serial)? {
                return Ok(0);
            }
            locked.begin(written);
            Ok(Applier::new(locked, serial.lineage.own, Some(serial)).apply(commit, secondary))
        };
        if reconfigures {
            self.reconfigure(locked, run)
        } else {
            run(locked, &mut self.serial.lock())
        }
    }

    /// Lets the locks go, and does the upkeep that the commit has made due.
    #[inline]
    fn tidy(&self, mut locks: Locks, released: u64) {
        let (overdue, urgent) = locks.locked.overdue();
        drop(locks);
        if overdue != 0 {
            self.dictionary.age(self.store.follow(overdue, urgent));
        }
        if self.dictionary.release(released) {
            self.store.follow(ALL_STRIPES, true);
            self.dictionary.sweep_all();
        }
    }
}

pub(super) fn check_all_portable(locked: &Locked) -> Result<()> {
    let mut outcome = Ok(());
    for tree in locked.trees() {
        tree.visit(&Probe::everything(Order::Spo), |fact| {
            if outcome.is_ok() {
                outcome = fact.terms().into_iter().try_for_each(check_storable);
            }
            outcome.is_ok()
        });
    }
    outcome.map_err(Error::NotPortable)
}
