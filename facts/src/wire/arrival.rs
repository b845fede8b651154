//! A peer's message while it arrives. Each chunk is checked as it comes, so that nonsense is not
//! collected until its end.

use hashbrown::{HashMap, HashSet};

use super::{Head, Items};
use crate::base::Fact;
use crate::base::dictionary::Dictionary;
use crate::base::fact::Dot;
use crate::base::limits::MAX_ORIGINS;
use crate::change::{Commit, Entry, Volume};

/// Which additions a message has named. Dots of one origin lie close, so a bit each will do.
#[derive(Default)]
struct Dots(HashMap<(u32, u64), u64>);

impl Dots {
    /// False if it was there.
    fn insert(&mut self, dot: Dot) -> bool {
        let (word, bit) =
            (self.0.entry((dot.origin, dot.counter / 64)).or_default(), 1 << (dot.counter % 64));
        std::mem::replace(word, *word | bit) & bit == 0
    }
}

#[derive(Default)]
pub(crate) struct Arrival {
    items: Items,
    names: HashSet<u64>,
    held: Dots,
    /// By origin, the number of its last transaction.
    commits: HashMap<u32, u64>,
    /// Removals since the end of the last transaction.
    removed: Dots,
    volume: Volume,
}

impl Arrival {
    /// About the bytes that it takes so far.
    pub fn memory(&self) -> u64 {
        self.volume.memory()
    }

    pub fn take(&mut self, chunk: &[u8], dictionary: &Dictionary) -> Result<(), String> {
        let mut new = Items::default();
        new.read(chunk, dictionary).map_err(|malformed| malformed.to_string())?;
        self.check(&new)?;
        self.volume = self.volume + new.volume();
        self.items.append(new);
        Ok(())
    }

    fn check(&mut self, new: &Items) -> Result<(), &'static str> {
        let has_state = !(new.visible.is_empty() && new.shadows.is_empty() && new.kept.is_empty());
        match (self.items.head, new.head) {
            (Some(_), Some(_)) => return Err("a message has two heads"),
            (None, None) => return Err("a message has no head"),
            _ if !new.writes.is_empty() => return Err("a message that only a file may hold"),
            (Some(Head::Remote), _) | (_, Some(Head::Remote)) if !has_state => {}
            (Some(Head::Merge), _) | (_, Some(Head::Merge)) if new.history.is_empty() => {}
            _ => return Err("a message that only a file may hold"),
        }
        if !new.origins.iter().all(|origin| self.names.insert(origin.name))
            || self.names.len() > MAX_ORIGINS
        {
            return Err("an origin is declared twice");
        }
        let known = &self.items.origins;
        let origin =
            |at: u32| known.get(at as usize).or_else(|| new.origins.get(at as usize - known.len()));
        let rows = new.visible.iter().chain(&new.shadows).map(Fact::dot);
        for dot in rows.chain(new.kept.iter().copied()) {
            if origin(dot.origin).is_none_or(|origin| dot.counter > origin.seen.counter) {
                return Err("a fact has an origin that is not declared");
            }
            if !self.held.insert(dot) {
                return Err("an addition is named twice");
            }
        }
        for entry in &new.history {
            origin(entry.origin()).ok_or("a fact has an origin that is not declared")?;
            let is_new = match entry {
                Entry::Added(fact) => self.held.insert(fact.dot()),
                Entry::Removed(fact) => self.removed.insert(fact.dot()),
                Entry::Commit(origin, mark) => {
                    self.removed = Dots::default();
                    self.commits.insert(*origin, mark.commits).unwrap_or(0) < mark.commits
                }
            };
            if !is_new {
                return Err("a change or a transaction is named twice");
            }
        }
        Ok(())
    }

    pub fn into_commit(self) -> Result<Commit, &'static str> {
        self.items.into_commit()
    }
}
