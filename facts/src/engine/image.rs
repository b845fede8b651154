//! Taking and replacing the whole state.

use super::commit::check_all_portable;
use super::{Engine, Locked, SerialState};
use crate::base::limits::PRIVATE_ORIGINS;
use crate::base::stripes::ALL_STRIPES;
use crate::base::{Fact, Result, fresh_name};
use crate::change::{Dump, Image, Lineage, Mark, Origin, Volume};
use crate::index::{Order, Probe, SecondaryIndexes, Snapshot};

/// An engine with every lock held.
pub(crate) struct Exclusive<'a, 'store> {
    secondary: &'a mut SecondaryIndexes,
    locked: &'a mut Locked<'store>,
    pub serial: &'a mut SerialState,
}

impl Exclusive<'_, '_> {
    pub fn snapshot(&self) -> Snapshot {
        self.locked.snapshot(self.secondary)
    }

    pub fn image(&self, with_history: bool) -> Image {
        Image::of(self.snapshot(), self.locked.store.last_id(), &self.serial.lineage, with_history)
    }

    pub fn check_portable(&self) -> Result<()> {
        check_all_portable(self.locked)
    }

    /// Makes `state` all that the engine holds, and tells the subscribers the difference.
    pub fn install(&mut self, state: Snapshot, version: u64, last_id: u64) {
        if !self.serial.subscribers.is_empty() {
            let old = self.snapshot();
            let lacks = |other: &Snapshot, fact: &Fact| {
                let equal = other.probe(&Probe::of(Order::Spo, fact)).next();
                equal.is_none_or(|equal| !equal.identical(fact))
            };
            let added: Vec<Fact> = state.rows().filter(|fact| lacks(&old, fact)).collect();
            let removed: Vec<Fact> = old.rows().filter(|fact| lacks(&state, fact)).collect();
            self.serial.subscribers.tell(&added, &removed);
        }
        self.locked.begin(ALL_STRIPES);
        self.locked.install(self.secondary, state);
        self.locked.set_clock(version, last_id);
    }

    /// Takes over the facts and the lineage of an engine that nobody else holds.
    pub fn take_over(&mut self, other: &Engine, version: u64) {
        self.install(other.store.snapshot(), version, other.store.last_id());
        let mut theirs = other.serial.lock();
        std::mem::replace(&mut theirs.lineage, Lineage::new()).succeed(&mut self.serial.lineage);
    }

    /// Gives all facts one new origin.
    pub fn start_new_lineage(&mut self) {
        self.snapshot().rows().for_each(|row| row.identify(0, row.id()));
        let seen = Mark { commits: 1, counter: self.locked.store.last_id() };
        self.serial.lineage = Lineage::of(vec![Origin { name: fresh_name(), seen, floor: 1 }], 0);
    }
}

impl Engine {
    pub fn of_dump(dump: Dump) -> Engine {
        let engine = Engine::new();
        engine.exclusively(|all| {
            all.locked.begin(ALL_STRIPES);
            all.locked.set_clock(dump.version, dump.last_id);
            all.locked.merge(all.secondary, &dump.facts, &dump.sorted, None);
            all.locked.store.change_weight(Volume::of(&dump.facts).weight, 0);
            all.serial.lineage = dump.lineage;
        });
        engine
    }

    pub fn exclusively<T>(&self, work: impl FnOnce(&mut Exclusive) -> T) -> T {
        let (mut secondary, mut locked) = self.store.lock_all();
        self.reconfigure(&mut locked, |locked, serial| {
            work(&mut Exclusive { secondary: &mut secondary, locked, serial })
        })
    }

    /// The image, and what `also` reads at the same instant.
    pub fn image_with<T>(
        &self,
        with_history: bool,
        also: impl FnOnce(&mut SerialState) -> T,
    ) -> (Image, T) {
        self.exclusively(|all| (all.image(with_history), also(all.serial)))
    }

    pub fn image(&self, with_history: bool) -> Image {
        self.exclusively(|all| all.image(with_history))
    }

    /// Starts a new lineage, if very many sessions wrote the facts and no peer knows of any.
    /// Nobody else may hold the facts yet.
    pub fn fold_private_origins(&self) -> bool {
        self.exclusively(|all| {
            let lineage = &all.serial.lineage;
            let is_due = !lineage.shared && lineage.origins.len() > PRIVATE_ORIGINS;
            if is_due {
                all.start_new_lineage();
            }
            is_due
        })
    }
}
