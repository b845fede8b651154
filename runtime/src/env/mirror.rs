//! `Facts.env_db()`. It is filled when it is first asked for, so that starting up costs nothing.

use super::{OperatorDefinition, World};
use crate::library;
use kc3_facts::{Database, Fact, Subscription};
use kc3_lang::bytecode::Purpose;
use kc3_lang::grammar::{BUILT_IN_OPERATORS, Grammar};
use kc3_lang::value::Code;
use kc3_lang::{Fault, Sym, Value, sym};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(super) struct Mirror {
    value: Value,
    database: Database,
    operators_changed: Arc<AtomicBool>,
    _subscription: Subscription,
}

/// The facts of one definition. The last replaces an older value.
pub(crate) fn definition_facts(module: Sym, name: Sym, value: Value) -> [[Value; 3]; 3] {
    let ident = Code::ident(Some(module), name, None);
    [
        [module.into(), sym!("is_a").into(), sym!("module").into()],
        [module.into(), sym!("symbol").into(), ident.clone()],
        [ident, sym!("symbol_value").into(), value],
    ]
}

fn defined_name(fact: &Fact) -> Option<(Sym, Sym)> {
    let (module, name) = fact
        .subject()
        .as_code()
        .filter(|_| fact.predicate().as_sym() == Some(sym!("symbol_value")))?
        .as_ident()?;
    Some((module.unwrap_or(sym!("KC3")), name))
}

fn built_in_callable(index: usize) -> Option<Value> {
    library::find(sym!("KC3"), Sym::new(&format!("operator_{}", BUILT_IN_OPERATORS.get(index)?.1)))?
        .value()
}

impl World {
    /// The environment database, if a program has asked for it.
    pub fn existing_database(&self) -> Option<Value> {
        self.tables.lock().mirror.as_ref().map(|mirror| mirror.value.clone())
    }

    pub fn database(&'static self) -> Result<Value, Fault> {
        if let Some(database) = self.existing_database() {
            return Ok(database);
        }
        for entry in library::documentation() {
            self.lookup(Sym::new(entry.module), Sym::new(entry.name));
        }
        // The lock keeps definitions from slipping in between the copy and the subscription.
        let mut tables = self.tables.lock();
        if let Some(mirror) = &tables.mirror {
            return Ok(mirror.value.clone());
        }
        let mut facts: Vec<[Value; 3]> = Vec::new();
        let modules = library::modules().chain(tables.modules.iter().copied());
        facts.extend(
            modules.map(|module| [module.into(), sym!("is_a").into(), sym!("module").into()]),
        );
        for (&(module, name), entry) in
            tables.entries.iter().filter(|(key, _)| !key.1.as_str().starts_with('%'))
        {
            facts.extend(
                entry.own.get().into_iter().flat_map(|value| definition_facts(module, name, value)),
            );
        }
        for (index, operator) in
            OperatorDefinition::built_in().chain(tables.operators.iter().cloned()).enumerate()
        {
            facts.extend(operator.facts(built_in_callable(index)));
        }
        for (_, name, ..) in BUILT_IN_OPERATORS {
            let ident = Code::ident(Some(sym!("KC3")), Sym::new(&format!("operator_{name}")), None);
            facts.push([sym!("KC3").into(), sym!("operator").into(), ident]);
        }
        facts.sort();
        let database = Database::new();
        database.transaction(|transaction| {
            facts.iter().try_for_each(|fact| transaction.add(fact.clone()))
        })?;
        let operators_changed = Arc::new(AtomicBool::new(false));
        let changed = operators_changed.clone();
        let _subscription = database.subscribe([None; 3], move |added, removed| {
            self.follow(added, removed, &changed);
            true
        });
        let value = library::facts::to_value(database.clone());
        tables.mirror =
            Some(Mirror { value: value.clone(), database, operators_changed, _subscription });
        Ok(value)
    }

    /// Defines a name from a thread that may block.
    pub fn define_from_outside(&self, module: Sym, name: Sym, value: Value) {
        self.define(module, name, Some(value.clone()));
        let database = self.tables.lock().mirror.as_ref().map(|mirror| mirror.database.clone());
        if let Some(database) = database {
            let [is_module, has_name, has_value] = definition_facts(module, name, value);
            // The cell is set, so the definition holds even if the database cannot be had in time.
            let _ = database.transaction(|transaction| {
                transaction.add(is_module.clone())?;
                transaction.add(has_name.clone())?;
                transaction.replace(has_value.clone())
            });
        }
    }

    /// Brings the cells in step with a commit.
    fn follow(&self, added: &[Fact], removed: &[Fact], operators_changed: &AtomicBool) {
        for (module, name) in removed.iter().filter_map(defined_name) {
            if !added.iter().any(|fact| defined_name(fact) == Some((module, name))) {
                self.define(module, name, None);
            }
        }
        for (fact, (module, name)) in
            added.iter().filter_map(|fact| Some((fact, defined_name(fact)?)))
        {
            self.define(module, name, Some(fact.object().clone()));
        }
        let is_of_operator = |fact: &Fact| {
            fact.object().as_sym() == Some(sym!("op"))
                || fact.predicate().as_sym().is_some_and(|it| it.as_str().starts_with("op_"))
        };
        if added.iter().chain(removed).any(is_of_operator) {
            operators_changed.store(true, SeqCst);
        }
    }

    /// Reads the operators from their facts again, if those have changed.
    pub(super) fn follow_operator_facts(&self) {
        let tables = self.tables.lock();
        let Some(mirror) =
            tables.mirror.as_ref().filter(|mirror| mirror.operators_changed.swap(false, SeqCst))
        else {
            return;
        };
        let (database, special) = (mirror.database.clone(), tables.grammar.special.clone());
        drop(tables);
        let mut ids: Vec<Fact> = database
            .matches([None, Some(&sym!("is_a").into()), Some(&sym!("op").into())])
            .collect();
        // The newest of two with one symbol wins.
        ids.sort_by_key(|fact| {
            (fact.subject().as_sym().map(|id| id.as_bytes().len()), fact.subject().clone())
        });
        let mut grammar = Grammar { special, ..Grammar::default() };
        for id in ids.iter().filter_map(|fact| fact.subject().as_sym()) {
            let field = |name: &str| {
                let fact = database.first([
                    Some(&id.into()),
                    Some(&Sym::new(&format!("op_{name}")).into()),
                    None,
                ]);
                fact.map(|fact| fact.object().clone())
            };
            // Facts that do not yet make a whole operator define none.
            let Ok(mut definition) = OperatorDefinition::from_fields(id, field) else { continue };
            let index = BUILT_IN_OPERATORS.iter().position(|row| {
                row.0 == definition.symbol.as_str() && row.2 == definition.operands
            });
            let is_built_in = |it: &Value| {
                it.as_function()
                    .is_some_and(|it| it.proto.purpose == Purpose::Function && it.proto.native != 0)
            };
            definition.operator.callable.take_if(|it| {
                is_built_in(it) && index.and_then(built_in_callable).as_ref() == Some(it)
            });
            definition.add_to(&mut grammar);
        }
        self.tables.lock().grammar = Arc::new(grammar);
    }
}
