//! The numbers that `kc3db stats` prints of any database.

use kc3_facts::Database;
use kc3_lang::Value;
use std::collections::HashSet;

pub const NAMES: [&str; 5] =
    ["facts", "subjects", "predicates", "objects", "changes kept for peers"];

/// In the order of [`NAMES`].
pub fn numbers(database: &Database) -> [usize; 5] {
    let facts = database.snapshot();
    let distinct = |place: usize| {
        let values = facts.matches([None; 3]).map(|fact| fact.term(place).clone());
        values.collect::<HashSet<Value>>().len()
    };
    [facts.len(), distinct(0), distinct(1), distinct(2), database.bookkeeping().history]
}
