//! A whole database at one instant: the start of a file, a peer's state, a cluster's snapshot.

use super::{Head, Parts};
use crate::database::Shared;
use crate::fact::MAX_ID;
use crate::index::Sorted;
use crate::journal::Journal;
use crate::limits::PRIVATE_ORIGINS;
use crate::replica::{Entry, Lineage, Mark, Origin, fresh_name};
use crate::stripe::ALL_STRIPES;
use crate::{Database, Fact, Snapshot};

pub(crate) struct Image {
    pub facts: Snapshot,
    pub last_id: u64,
    pub origins: Vec<Origin>,
    pub own: u32,
    pub shared: bool,
    pub shadows: Vec<Fact>,
    pub history: Vec<Entry>,
}

impl Image {
    pub fn take(shared: &Shared, with_history: bool) -> Image {
        Image::take_with(shared, with_history, || ()).0
    }

    /// The image, and what `also` reads at the same instant.
    pub fn take_with<T>(shared: &Shared, history: bool, also: impl FnOnce() -> T) -> (Image, T) {
        let (followers, mut locked) = shared.store.lock_all();
        let image = shared.reconfigure(&mut locked, |locked, journal| {
            Image::of(locked.snapshot(&followers), shared.store.last_id(), journal, history)
        });
        (image, also())
    }

    /// How many facts it mentions.
    pub fn rows(&self) -> u64 {
        (self.facts.len() + self.shadows.len() + self.history.len()) as u64
    }

    pub fn of(facts: Snapshot, last_id: u64, journal: &Journal, with_history: bool) -> Image {
        let lineage = &journal.lineage;
        Image {
            facts,
            last_id,
            origins: lineage.origins.clone(),
            own: lineage.own,
            shared: lineage.shared,
            shadows: lineage.shadows().cloned().collect(),
            history: lineage.history.iter().take_while(|_| with_history).cloned().collect(),
        }
    }
}

impl Parts {
    /// Makes a database of an image.
    pub fn into_database(self) -> Result<Database, &'static str> {
        self.check()?;
        let Some(Head::Image { version, last_id, own, shared }) = self.head else {
            return Err("the first record is not a dump");
        };
        if own >= self.origins.len() as u64
            || last_id > MAX_ID / 2
            || version > u64::MAX / 2
            || self.visible.iter().any(|row| !(1..=last_id).contains(&row.id()))
        {
            return Err("the counters of the dump do not fit its facts");
        }
        let mut lineage = Lineage::of(self.origins, own as u32);
        lineage.shared = shared;
        lineage.history = self.history.into();
        for row in self.shadows {
            let [subject, predicate, _] = row.terms().clone();
            match row.stamp() {
                Some(_) => lineage.losers.entry([subject, predicate]).or_default().push(row),
                None => lineage.twins.entry(row.terms().clone()).or_default().push(row),
            }
        }
        let db = Database::new();
        let sorted = Sorted::new(&self.visible);
        if sorted.by_object.len() < self.visible.len() {
            return Err("the dump holds a fact twice");
        }
        let (mut followers, mut locked) = db.0.store.lock_all();
        db.0.reconfigure(&mut locked, |locked, journal| {
            locked.begin(ALL_STRIPES);
            locked.set_clock(version, last_id);
            locked.merge(&mut followers, &self.visible, &sorted, None);
            journal.lineage = lineage;
        });
        drop((followers, locked));
        Ok(db)
    }
}

impl Database {
    /// Gives all facts one new origin, if very many sessions wrote them and no peer knows of any.
    /// Nobody else may hold the facts yet.
    pub(crate) fn fold_private_origins(&self) -> bool {
        let facts = self.snapshot();
        self.0.reconfigure(&mut self.0.store.lock(ALL_STRIPES), |_, journal| {
            let lineage = &mut journal.lineage;
            let is_due = !lineage.shared && lineage.origins.len() > PRIVATE_ORIGINS;
            if is_due {
                facts.rows().for_each(|row| row.identify(0, row.id()));
                let seen = Mark { commits: 1, counter: self.0.store.last_id() };
                *lineage = Lineage::of(vec![Origin { name: fresh_name(), seen, floor: 1 }], 0);
            }
            is_due
        })
    }
}
