//! The definitions of one runtime: globals, modules and operators.
//!
//! Compiled code reads them from cells. Once a program has asked for a [`Mirror`], that holds them too.

mod library;
mod mirror;
mod operator;
mod warning;

pub use library::{Entry, LIBRARY_SOURCE, Library, is_library_source};
pub use mirror::{Definitions, Mirror};
pub use operator::OperatorDefinition;
pub use warning::Warnings;

use crate::output::{Output, Standard};
use foldhash::{HashMap, HashSet};
use kc3_lang::bytecode::{Global, PRIMITIVES, Purpose, STRUCT_DEFAULTS};
use kc3_lang::grammar::{BUILT_IN_OPERATORS, Grammar, SpecialOperator};
use kc3_lang::{Sym, Value, sym};
use parking_lot::{Mutex, RwLock};
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};

#[derive(Clone, Copy, Default)]
pub struct Settings {
    pub scoping: Scoping,
    pub warnings: Warnings,
    /// Whether each file is named on standard error as it loads.
    pub traces_loading: bool,
}

/// Where a name is looked for that its function does not bind and that is no global.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Scoping {
    /// Nowhere.
    #[default]
    Lexical,
    /// Nowhere, and the error gives this advice on how to get `Dynamic`.
    LexicalWithHint(&'static str),
    /// In the calls in progress.
    Dynamic,
}

/// Never freed, since code and actors point into it. Dropping its runtime empties it.
pub struct World {
    pub library: &'static dyn Library,
    pub settings: Settings,
    tables: Mutex<Tables>,
    /// The hashes of the places that have had their warning.
    warned: Mutex<HashSet<u64>>,
    output: RwLock<Arc<dyn Output>>,
    /// What `args()` gives.
    pub arguments: Mutex<Vec<String>>,
    fresh_symbols: AtomicU64,
    revision: AtomicU64,
}

struct Tables {
    library: &'static dyn Library,
    cells: HashMap<(Sym, Sym), Cells>,
    /// For each name, the modules that have a bare cell for it.
    heirs: HashMap<Sym, Vec<Sym>>,
    modules: HashSet<Sym>,
    grammar: Arc<Grammar>,
    operators: Vec<OperatorDefinition>,
    mirror: Option<Arc<dyn Mirror>>,
}

/// The cells of one name in one module.
struct Cells {
    own: &'static Global,
    bare: Option<&'static Global>,
    /// A library function that is compiled at its first use.
    is_awaited: bool,
}

impl Tables {
    fn entry(&mut self, module: Sym, name: Sym) -> &mut Cells {
        self.cells.entry((module, name)).or_insert_with(|| {
            let own = Global::leak(module, name, false);
            let is_defined = self.library.defines(module, name);
            let value = is_defined.then(|| self.library.cell(module, name, false).get()).flatten();
            let is_awaited = is_defined && value.is_none();
            value.into_iter().for_each(|value| own.set(Some(value)));
            Cells { own, bare: None, is_awaited }
        })
    }

    fn refresh_bare(&mut self, module: Sym, name: Sym) {
        let entry = self.entry(module, name);
        if let Some(bare) = entry.bare {
            let (own, is_awaited) = (entry.own.get(), entry.is_awaited);
            bare.set(if own.is_some() || is_awaited {
                own
            } else {
                self.entry(sym!("KC3"), name).own.get()
            });
        }
    }

    fn store(&mut self, module: Sym, name: Sym, value: Option<Value>) {
        let entry = self.entry(module, name);
        entry.is_awaited = false;
        if entry.own.get().map(|old| old.words()) != value.as_ref().map(Value::words) {
            entry.own.set(value);
        }
        let heirs = if module == sym!("KC3") {
            self.heirs.get(&name).cloned().unwrap_or_default()
        } else {
            vec![module]
        };
        heirs.into_iter().for_each(|heir| self.refresh_bare(heir, name));
    }
}

impl World {
    pub fn leak(library: &'static dyn Library, settings: Settings) -> &'static Self {
        Box::leak(Box::new(Self {
            library,
            settings,
            warned: Mutex::default(),
            tables: Mutex::new(Tables {
                library,
                cells: HashMap::default(),
                heirs: HashMap::default(),
                modules: HashSet::default(),
                grammar: Grammar::standard(),
                operators: Vec::new(),
                mirror: None,
            }),
            output: RwLock::new(Standard::shared()),
            arguments: Mutex::default(),
            revision: AtomicU64::new(0),
            fresh_symbols: AtomicU64::new(BUILT_IN_OPERATORS.len() as u64),
        }))
    }

    /// Drops every definition.
    pub fn clear(&self) {
        let mut tables = self.tables.lock();
        let remains = (
            std::mem::take(&mut tables.cells),
            tables.mirror.take(),
            std::mem::take(&mut tables.operators),
        );
        tables.grammar = Grammar::standard();
        drop(tables);
        remains
            .0
            .values()
            .flat_map(|entry| entry.bare.into_iter().chain([entry.own]))
            .for_each(|cell| cell.set(None));
    }

    pub fn output(&self) -> Arc<dyn Output> {
        self.output.read().clone()
    }

    /// Where actors print that have no output of their own.
    pub fn set_output(&self, output: Arc<dyn Output>) {
        *self.output.write() = output;
    }

    /// Changes after each definition, and so whenever code might compile to something else.
    pub(crate) fn revision(&self) -> u64 {
        self.revision.load(Acquire)
    }

    fn revise(&self) {
        self.revision.fetch_add(1, Release);
    }

    /// A symbol that nothing has used yet.
    pub fn fresh_symbol(&self, prefix: &[u8]) -> Sym {
        loop {
            let number = self.fresh_symbols.fetch_add(1, Relaxed) + 1;
            let name = [prefix, format!("_{number}").as_bytes()].concat();
            if Sym::find(&name).is_none() {
                return Sym::from_bytes(&name);
            }
        }
    }

    pub fn global(&self, module: Sym, name: Sym, inherits: bool) -> &'static Global {
        if module.as_str() == PRIMITIVES {
            return self.library.cell(module, name, true);
        }
        let mut tables = self.tables.lock();
        let entry = tables.entry(module, name);
        if !inherits || module == sym!("KC3") {
            return entry.own;
        } else if let Some(bare) = entry.bare {
            return bare;
        }
        let bare = *entry.bare.insert(Global::leak(module, name, true));
        tables.heirs.entry(name).or_default().push(module);
        tables.refresh_bare(module, name);
        bare
    }

    /// Fills an empty cell from the library, if that has the name.
    pub fn load(&self, global: &'static Global) -> Option<Value> {
        if self.library.owns(global) {
            return self.library.value(global.module, global.name);
        }
        for module in std::iter::once(global.module).chain(global.inherits.then(|| sym!("KC3"))) {
            if self.tables.lock().entry(module, global.name).is_awaited {
                // Compiling asks for cells, so the lock is not held meanwhile.
                let value = self.library.value(module, global.name);
                let mut tables = self.tables.lock();
                if tables.entry(module, global.name).is_awaited {
                    tables.store(module, global.name, value);
                }
                break;
            }
        }
        global.get()
    }

    /// The definition of `module.name`.
    pub fn lookup(&self, module: Sym, name: Sym) -> Option<Value> {
        let global = self.global(module, name, false);
        global.get().or_else(|| self.load(global))
    }

    /// The cell whose current definition this very function is.
    pub fn cell_of(&self, function: &Value) -> Option<&'static Global> {
        let proto = function.as_function()?.proto;
        let cell = self.tables.lock().cells.get(&(proto.module?, proto.name?))?.own;
        cell.get().is_some_and(|current| current.words() == function.words()).then_some(cell)
    }

    /// The shape of the struct that a module defines.
    pub fn struct_shape(&self, module: Sym) -> Option<Value> {
        self.lookup(module, Sym::new(STRUCT_DEFAULTS))?.record_shape().cloned()
    }

    /// Gives the definition that it replaces.
    pub fn define(&self, module: Sym, name: Sym, value: Option<Value>) -> Option<Value> {
        let mut tables = self.tables.lock();
        let old = tables.entry(module, name).own.get();
        tables.modules.insert(module);
        tables.store(module, name, value);
        self.revise();
        old
    }

    /// The defined functions that were compiled with a call of `name`, each with its module and name.
    pub fn callers_of(&self, name: Sym) -> Vec<(Sym, Sym, Value)> {
        let calls = |value: &Value| {
            let proto = value.as_function().map(|function| function.proto);
            proto.is_some_and(|proto| {
                proto.callees.iter().any(|callee| callee.name == name && !self.library.owns(callee))
            })
        };
        let tables = self.tables.lock();
        let defined = tables
            .cells
            .iter()
            .filter_map(|(&(module, name), entry)| Some((module, name, entry.own.get()?)));
        let mut callers: Vec<(Sym, Sym, Value)> =
            defined.filter(|(_, caller, value)| *caller != name && calls(value)).collect();
        // Macros first, since the functions may use them.
        callers.sort_by_key(|(module, name, value)| {
            (value.as_function().map(|it| it.proto.purpose != Purpose::Macro), *module, *name)
        });
        callers
    }

    /// Every definition in use, with its module and name, in no order.
    pub fn values(&self) -> Vec<(Sym, Sym, Value)> {
        let tables = self.tables.lock();
        let cells = tables.cells.iter();
        cells
            .filter_map(|(&(module, name), entry)| Some((module, name, entry.own.get()?)))
            .collect()
    }

    /// Tells whether the module is new.
    pub fn add_module(&self, module: Sym) -> bool {
        self.tables.lock().modules.insert(module)
    }

    pub fn forget_module(&self, module: Sym) {
        self.tables.lock().modules.remove(&module);
    }

    pub fn has_module(&self, module: Sym) -> bool {
        self.library.has_module(module) || self.tables.lock().modules.contains(&module)
    }

    /// In order.
    pub fn modules(&self) -> Vec<Sym> {
        sorted(self.library.modules().into_iter().chain(self.tables.lock().modules.iter().copied()))
    }

    /// What a module defines, in order.
    pub fn names_in(&self, module: Sym) -> Vec<Sym> {
        let tables = self.tables.lock();
        let defined =
            tables.cells.iter().filter(|(key, entry)| key.0 == module && entry.own.get().is_some());
        let built_in = self
            .library
            .documentation()
            .into_iter()
            .filter(|entry| entry.module == module.as_str());
        let names = defined.map(|(key, _)| key.1).chain(built_in.map(|entry| Sym::new(entry.name)));
        sorted(names.filter(|name| name.as_str() != STRUCT_DEFAULTS))
    }

    pub fn define_special(&self, module: Sym, name: Sym, operands: usize) {
        Arc::make_mut(&mut self.tables.lock().grammar)
            .special
            .insert(name, SpecialOperator { module, operands });
    }
}

fn sorted(names: impl Iterator<Item = Sym>) -> Vec<Sym> {
    let mut names: Vec<Sym> = names.collect();
    names.sort_unstable();
    names.dedup();
    names
}
