//! A database has no name of its own, so it is found, and named, by what holds it.

use super::inspect_all;
use kc3_facts::Database;
use kc3_lang::{Value, View, sym};
use kc3_vm::{Actor, World};
use std::collections::{BTreeMap, HashSet};

/// A service's databases are held by its first actors.
const MOST_ACTORS: usize = 1000;
/// How many values are looked at inside each one that is held.
const MOST_PARTS: usize = 64;

type Found = Vec<(Option<String>, Database)>;

fn search(name: Option<String>, value: &Value, found: &mut Found) {
    let (mut parts, mut next): (Vec<&Value>, usize) = (vec![value], 0);
    while let Some(&part) = parts.get(next).filter(|_| next < MOST_PARTS) {
        match part.view() {
            View::Handle(handle) if handle.type_name() == sym!("Ptr") => {
                let database = kc3_library::facts::database(part).ok().cloned();
                found.extend(database.map(|it| (name.clone().filter(|_| next == 0), it)));
            }
            View::Tuple(items) => parts.extend(items.iter().take(MOST_PARTS)),
            View::Cons(head, tail) => parts.extend([head, tail]),
            View::Function(function) => {
                parts.extend(function.captures.iter().filter(|it| it.is_heap()))
            }
            View::Struct(record) => parts.extend(record.entries().map(|(_, value)| value)),
            View::Map(map) if map.len() <= MOST_PARTS => map.for_each(|_, value| parts.push(value)),
            _ => {}
        }
        next += 1;
    }
}

/// Each under a name of its own: that of a `def`, of a top-level variable, or a number.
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
    found.sort_by_key(|(name, _)| name.is_none());
    let (mut named, mut taken): (BTreeMap<u64, (String, Database)>, HashSet<String>) =
        Default::default();
    for (name, database) in found {
        let identity = database.identity();
        named.entry(identity).or_insert_with(|| {
            (name.filter(|it| taken.insert(it.clone())).unwrap_or(format!("#{identity}")), database)
        });
    }
    named.into_values().collect()
}
