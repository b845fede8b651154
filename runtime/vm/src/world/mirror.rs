//! A copy of the definitions that a program can read and change as data.

use super::{OperatorDefinition, World};
use kc3_lang::grammar::{self, Grammar};
use kc3_lang::{Fault, Sym, Value};
use std::sync::Arc;

pub trait Mirror: Send + Sync {
    /// The copy, as programs see it.
    fn value(&self) -> Value;

    /// The operators as the copy has them, if they have changed since the last call.
    fn changed_operators(&self) -> Option<Vec<OperatorDefinition>>;
}

/// What a runtime defines at one moment.
pub struct Definitions {
    pub modules: Vec<Sym>,
    /// Each with its module and its name.
    pub values: Vec<(Sym, Sym, Value)>,
    /// The built-in ones first.
    pub operators: Vec<OperatorDefinition>,
}

impl World {
    pub fn existing_mirror(&self) -> Option<Value> {
        self.tables.lock().mirror.as_ref().map(|mirror| mirror.value())
    }

    /// The mirror, made if there is none. Nothing is defined while `make` runs.
    pub fn mirror<M: Mirror + 'static>(
        &self,
        make: impl FnOnce(Definitions) -> Result<M, Fault>,
    ) -> Result<Value, Fault> {
        if let Some(value) = self.existing_mirror() {
            return Ok(value);
        }
        for entry in self.library.documentation() {
            self.lookup(Sym::new(entry.module), Sym::new(entry.name));
        }
        let mut tables = self.tables.lock();
        if let Some(mirror) = &tables.mirror {
            return Ok(mirror.value());
        }
        let named = tables.cells.iter().filter(|(key, _)| !key.1.as_str().starts_with('%'));
        let mirror = make(Definitions {
            modules: self.library.modules().into_iter().chain(tables.modules.clone()).collect(),
            values: named
                .filter_map(|(key, cells)| Some((key.0, key.1, cells.own.get()?)))
                .collect(),
            operators: OperatorDefinition::built_in().chain(tables.operators.clone()).collect(),
        })?;
        Ok(tables.mirror.insert(Arc::new(mirror)).value())
    }

    /// The syntax for the next top-level expression.
    pub fn grammar(&self) -> Arc<Grammar> {
        let mirror = self.tables.lock().mirror.clone();
        let changed = mirror.and_then(|mirror| mirror.changed_operators());
        let mut tables = self.tables.lock();
        if let Some(operators) = changed {
            let mut grammar =
                Grammar { special: tables.grammar.special.clone(), ..Grammar::default() };
            grammar.infix.insert(kc3_lang::Sym::new(grammar::PIPE), grammar::Operator::PIPE);
            operators.iter().for_each(|operator| operator.add_to(&mut grammar));
            tables.grammar = Arc::new(grammar);
            self.revise();
        }
        tables.grammar.clone()
    }
}
