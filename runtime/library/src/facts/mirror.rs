//! `Facts.env_db()`. It is filled when it is first asked for, so that starting up costs nothing.

use kc3_facts::{Database, Fact, Subscription};
use kc3_lang::grammar::BUILT_IN_OPERATORS;
use kc3_lang::value::Code;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_vm::{Definitions, Library, Mirror, OperatorDefinition, World};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

struct Environment {
    library: &'static dyn Library,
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

fn operator_name(name: &str) -> Sym {
    Sym::new(&format!("operator_{name}"))
}

fn built_in_callable(library: &dyn Library, index: usize) -> Option<Value> {
    library.value(sym!("KC3"), operator_name(BUILT_IN_OPERATORS.get(index)?.1))
}

fn facts_of(library: &dyn Library, definitions: Definitions) -> Vec<[Value; 3]> {
    let is_module = |module: Sym| [module.into(), sym!("is_a").into(), sym!("module").into()];
    let mut facts: Vec<[Value; 3]> = definitions.modules.into_iter().map(is_module).collect();
    for (module, name, value) in definitions.values {
        facts.extend(definition_facts(module, name, value));
    }
    for (index, operator) in definitions.operators.iter().enumerate() {
        facts.extend(operator.facts(built_in_callable(library, index)));
    }
    for (_, name, ..) in BUILT_IN_OPERATORS {
        let ident = Code::ident(Some(sym!("KC3")), operator_name(name), None);
        facts.push([sym!("KC3").into(), sym!("operator").into(), ident]);
    }
    facts.sort();
    facts
}

pub(super) fn database(world: &'static World) -> Result<Value, Fault> {
    world.mirror(|definitions| {
        let (database, facts) = (Database::new(), facts_of(world.library, definitions));
        database.transaction(|transaction| {
            facts.iter().try_for_each(|fact| transaction.add(fact.clone()))
        })?;
        let operators_changed = Arc::new(AtomicBool::new(false));
        let changed = operators_changed.clone();
        let _subscription = database.subscribe([None; 3], move |added, removed| {
            follow(world, added, removed);
            changed.fetch_or(added.iter().chain(removed).any(is_of_operator), SeqCst);
            true
        });
        let (library, value) = (world.library, super::to_value(database.clone()));
        Ok(Environment { library, value, database, operators_changed, _subscription })
    })
}

/// Defines a name from a thread that may block.
pub fn define_from_outside(world: &World, module: Sym, name: Sym, value: Value) {
    world.define(module, name, Some(value.clone()));
    if let Some(mirror) = world.existing_mirror()
        && let Ok(database) = super::database(&mirror)
    {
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
fn follow(world: &World, added: &[Fact], removed: &[Fact]) {
    for (module, name) in removed.iter().filter_map(defined_name) {
        if !added.iter().any(|fact| defined_name(fact) == Some((module, name))) {
            world.define(module, name, None);
        }
    }
    for (fact, (module, name)) in added.iter().filter_map(|fact| Some((fact, defined_name(fact)?)))
    {
        world.define(module, name, Some(fact.object().clone()));
    }
}

fn is_of_operator(fact: &Fact) -> bool {
    fact.object().as_sym() == Some(sym!("op"))
        || fact.predicate().as_sym().is_some_and(|it| it.as_str().starts_with("op_"))
}

impl Environment {
    /// `None` for facts that do not yet make a whole operator.
    fn operator(&self, id: Sym) -> Option<OperatorDefinition> {
        let field = |name: &str| {
            let predicate = Sym::new(&format!("op_{name}")).into();
            let fact = self.database.first([Some(&id.into()), Some(&predicate), None]);
            fact.map(|fact| fact.object().clone())
        };
        let mut definition = OperatorDefinition::from_fields(id, field).ok()?;
        let index = BUILT_IN_OPERATORS
            .iter()
            .position(|row| row.0 == definition.symbol.as_str() && row.2 == definition.operands);
        let built_in = index.and_then(|index| built_in_callable(self.library, index));
        definition.operator.callable.take_if(|it| built_in.as_ref() == Some(it));
        Some(definition)
    }
}

impl Mirror for Environment {
    fn value(&self) -> Value {
        self.value.clone()
    }

    fn changed_operators(&self) -> Option<Vec<OperatorDefinition>> {
        self.operators_changed.swap(false, SeqCst).then(|| {
            let facts =
                self.database.matches([None, Some(&sym!("is_a").into()), Some(&sym!("op").into())]);
            let mut ids: Vec<Sym> = facts.filter_map(|fact| fact.subject().as_sym()).collect();
            // The newest of two with one symbol wins.
            ids.sort_by_key(|&id| (id.as_bytes().len(), id));
            ids.into_iter().filter_map(|id| self.operator(id)).collect()
        })
    }
}
