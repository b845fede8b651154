//! The compiler: code to register bytecode.
//!
//! `lower` expands special forms and macros into a small tree; `emit` resolves its variables to
//! registers and writes instructions; `liveness` turns the last use of each variable into a move.
//!
//! The compiler runs no code. When it meets macros it asks its caller for their expansions, and is
//! then called again.

mod bits;
mod emit;
mod liveness;
mod lower;
mod tree;

pub use lower::fill_template;

use crate::bytecode::{Global, PRIMITIVES};
use crate::grammar::Grammar;
use crate::value::{Code, Form};
use crate::{Fault, Place, Sym, Value};
use foldhash::HashMap;

/// What the compiler asks of the environment.
pub trait Host {
    /// With `inherits`, the cell for a bare name written in `module`.
    fn global(&self, module: Sym, name: Sym, inherits: bool) -> &'static Global;

    fn grammar(&self) -> &Grammar;

    fn is_library(&self, module: Sym) -> bool;

    /// Whether functions may read the variables of their callers.
    fn has_dynamic_scope(&self) -> bool;

    /// Tells of code that is likely a mistake. It may be told again, and the host may refuse it.
    fn warn(&self, warning: Fault) -> Result<(), Fault>;
}

/// Top-level variables.
pub type Variables = HashMap<Sym, Value>;

/// Where a top-level expression stands.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub host: &'a dyn Host,
    pub module: Sym,
    pub variables: &'a Variables,
    pub place: Option<&'a Place>,
    /// Whether what it assigned before an error must be kept. That rules out some moves.
    pub outlives_errors: bool,
    /// If not, it gives `void`, and a match that fails in it gets a warning.
    pub is_value_used: bool,
}

/// A macro call whose result the compiler needs.
pub struct MacroCall {
    site: Value,
    /// A macro, or the code of one that is bound to a local name.
    pub callee: Value,
    pub arguments: Vec<Value>,
    /// Whether it stands inside a `try`, which should get its error.
    pub is_tried: bool,
}

impl MacroCall {
    pub fn place(&self) -> Option<&Place> {
        self.site.place()
    }
}

/// The results of macro calls, by the identity of the call.
#[derive(Default)]
pub struct Expansions(HashMap<u64, (Value, Value)>);

impl Expansions {
    pub fn insert(&mut self, call: MacroCall, result: Value) {
        self.0.insert(call.site.words().1, (call.site, result));
    }

    /// The macro failed, so its call raises that error when it is reached.
    pub fn insert_failure(&mut self, call: MacroCall, fault: &Fault) {
        self.insert(call, raising(fault));
    }

    fn get(&self, site: &Value) -> Option<&Value> {
        self.0.get(&site.words().1).map(|(_, result)| result)
    }
}

/// Code that raises the error.
fn raising(fault: &Fault) -> Value {
    let raise = Code::ident(Some(Sym::new(PRIMITIVES)), crate::sym!("raise"), None);
    Code::node(Form::Call, [raise, Code::node(Form::Quote, [fault.to_value()], None)], None)
}

pub enum Compiled {
    /// The expression needs no running.
    Constant(Value),
    /// A function without parameters that evaluates it.
    Statement(Value),
    NeedsExpansions(Vec<MacroCall>),
}

/// What a [`survey`] is told of the rest of the program, in place of running it.
pub trait Outsider {
    fn may_be_macro(&self, module: Option<Sym>, name: Sym) -> bool;
}

/// Where a variable is first assigned.
#[derive(Clone)]
pub struct Binding {
    pub place: Option<Place>,
    /// The code of its value or of its struct pattern, if it is assigned once.
    pub value: Option<Value>,
    pub count: usize,
}

pub enum Usage {
    Read,
    /// With that many arguments.
    Call(usize),
    Field(Sym),
    /// A literal of the module's struct, with these fields.
    Struct(Vec<Sym>),
}

/// A name that the code reads.
pub struct Mention {
    pub module: Option<Sym>,
    pub name: Sym,
    pub usage: Usage,
    /// The module in which it is written.
    pub home: Sym,
    pub place: Option<Place>,
    /// `None` unless this top-level expression may have assigned that name by then.
    pub binding: Option<Binding>,
    /// Whether the program expects errors there.
    pub is_tried: bool,
    pub is_in_function: bool,
}

#[derive(Default)]
pub struct Survey {
    pub mentions: Vec<Mention>,
    /// The top-level variables that it assigns.
    pub bindings: HashMap<Sym, Binding>,
    pub given_to_macros: Vec<Sym>,
}

/// The errors and warnings of [`compile`], and the names in `code`. No macro is expanded.
pub fn survey(
    code: &Value,
    setting: Setting<'_>,
    outsider: &dyn Outsider,
) -> Result<Survey, Fault> {
    let (survey, doubtful) =
        lower::survey(code, setting, outsider).map_err(|fault| fault.at(setting.place))?;
    // Only for its warnings: a run would emit this in pieces, which meet other limits.
    doubtful.iter().for_each(|statement| drop(emit::statement(statement, setting)));
    Ok(survey)
}

/// With `name`, a function that `code` spells goes by that name.
pub fn compile(
    code: &Value,
    name: Option<Sym>,
    setting: Setting<'_>,
    expansions: &Expansions,
) -> Result<Compiled, Fault> {
    let compiled =
        lower::statement(code, name, setting, expansions).and_then(|lowered| match lowered {
            Ok(statement) => emit::statement(&statement, setting),
            Err(calls) => Ok(Compiled::NeedsExpansions(calls)),
        });
    compiled.map_err(|fault| fault.at(setting.place))
}
