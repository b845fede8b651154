//! Code that is evaluated again and again with other variables, such as a template.

use crate::world::World;
use kc3_lang::bytecode::Purpose;
use kc3_lang::compile::Variables;
use kc3_lang::{Sym, Value};
use parking_lot::Mutex;

/// Code is seldom evaluated with more sets of names than this.
const MOST_VERSIONS: usize = 8;

/// What one expression has been compiled to. That depends on the names of its variables and on
/// the definitions, and holds only if no macro took part.
#[derive(Default)]
pub struct Reusable(Mutex<Vec<Version>>);

struct Version {
    revision: u64,
    names: Vec<Sym>,
    function: Value,
}

impl Reusable {
    pub(super) fn find(&self, world: &World, variables: &Variables) -> Option<Value> {
        let is_macro = |value: &Value| {
            value.as_function().is_some_and(|it| it.proto.purpose == Purpose::Macro)
        };
        let fits = |version: &&Version| {
            version.revision == world.revision()
                && version.names.len() == variables.len()
                && version
                    .names
                    .iter()
                    .all(|name| variables.get(name).is_some_and(|it| !is_macro(it)))
        };
        self.0.lock().iter().find(fits).map(|version| version.function.clone())
    }

    /// `revision` is the world's from before the function was compiled.
    pub(super) fn keep(&self, revision: u64, variables: &Variables, function: Value) {
        let mut versions = self.0.lock();
        versions.truncate(MOST_VERSIONS - 1);
        versions
            .insert(0, Version { revision, names: variables.keys().copied().collect(), function });
    }
}
