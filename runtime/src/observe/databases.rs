//! A database has no name of its own, so it is found, and named, by what holds it.

use super::inspect_all;
use kc3_facts::Database;
use kc3_lang::{Sym, Value, View, sym};
use kc3_vm::{Actor, World};
use std::collections::{HashMap, HashSet, VecDeque};

/// A service's databases are held by its first actors.
const MOST_ACTORS: usize = 1000;
/// How many values are looked at inside each one that is held.
const MOST_PARTS: usize = 64;

/// What holds a database. The least gives it its name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Holder {
    Name(String),
    /// A name, and the fields that lead from it.
    Inside(String),
    Unnamed,
}

impl Holder {
    fn inside(&self, field: Option<Sym>) -> Self {
        match (self, field) {
            (Self::Unnamed, _) => Self::Unnamed,
            (Self::Name(name) | Self::Inside(name), None) => Self::Inside(name.clone()),
            (Self::Name(name) | Self::Inside(name), Some(field)) => {
                Self::Inside(format!("{name}.{field}"))
            }
        }
    }
}

type Found = Vec<(Holder, Database)>;

fn search(name: Option<String>, value: &Value, found: &mut Found) {
    let mut parts: VecDeque<(Holder, &Value)> =
        [(name.map_or(Holder::Unnamed, Holder::Name), value)].into();
    for _ in 0..MOST_PARTS {
        let Some((holder, part)) = parts.pop_front() else { return };
        let mut add = |field, value| parts.push_back((holder.inside(field), value));
        match part.view() {
            View::Handle(handle) if handle.type_name() == sym!("Ptr") => {
                let database = kc3_library::facts::database(part).ok().cloned();
                found.extend(database.map(|it| (holder, it)));
            }
            View::Tuple(items) => items.iter().take(MOST_PARTS).for_each(|it| add(None, it)),
            View::Cons(head, tail) => [head, tail].into_iter().for_each(|it| add(None, it)),
            View::Function(function) => {
                function.captures.iter().filter(|it| it.is_heap()).for_each(|it| add(None, it))
            }
            View::Struct(record) => record.entries().for_each(|(key, it)| add(Some(key), it)),
            View::Map(map) if map.len() <= MOST_PARTS => {
                map.for_each(|key, it| add(key.as_sym(), it))
            }
            _ => {}
        }
    }
}

/// Each under a name of its own that is the same at each start: that of a `def` or of a top-level
/// variable, with the fields that lead to it, and with a number if that is not enough.
pub(super) fn databases<'a>(
    world: &World,
    actors: impl Iterator<Item = &'a Actor>,
) -> Vec<(String, Database)> {
    let (mut found, mut definitions): (Found, _) = (Vec::new(), world.values());
    definitions.sort_by_key(|&(module, name, _)| (module, name));
    for (module, name, value) in definitions {
        let name =
            if module.as_str() == "KC3" { name.to_string() } else { format!("{module}.{name}") };
        search(Some(name), &value, &mut found);
    }
    let held = inspect_all(actors.take(MOST_ACTORS), |process| {
        let mut found: Found = Vec::new();
        process
            .visit_values(|name, value| search(name.map(|it| it.to_string()), value, &mut found));
        found.sort_by(|a, b| a.0.cmp(&b.0));
        found
    });
    found.extend(held.into_iter().flatten().flatten());
    found.sort_by_key(|(holder, _)| match holder {
        Holder::Name(_) => 0,
        Holder::Inside(_) => 1,
        Holder::Unnamed => 2,
    });
    let (mut seen, mut uses): (HashSet<u64>, HashMap<String, usize>) = Default::default();
    found.retain(|(_, database)| seen.insert(database.identity()));
    let label = |(holder, database): (Holder, Database)| {
        let name = match holder {
            Holder::Name(name) | Holder::Inside(name) => name,
            Holder::Unnamed => String::new(),
        };
        let count = *uses.entry(name.clone()).and_modify(|it| *it += 1).or_insert(1);
        (if count == 1 && !name.is_empty() { name } else { format!("{name}#{count}") }, database)
    };
    found.into_iter().map(label).collect()
}
