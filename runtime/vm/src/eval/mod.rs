//! Evaluating code: each top-level expression is read, expanded, compiled and run before the next,
//! so that it can define the macros and operators that the next one uses.

mod reusable;
pub mod session;

pub use reusable::Reusable;

use crate::machine::{Context, Next, Routine, State, Stop};
use crate::output::Output;
use crate::world::{Scoping, World};
use kc3_lang::bytecode::Global;
use kc3_lang::compile::{Compiled, Expansions, Host, MacroCall, Setting, Variables, compile};
use kc3_lang::grammar::Grammar;
use kc3_lang::read::Reader;
use kc3_lang::value::Form;
use kc3_lang::{Fault, FaultKind, Place, Source, Sym, Value, sym};
use std::sync::Arc;

struct WorldHost {
    world: &'static World,
    grammar: Arc<Grammar>,
    output: Arc<dyn Output>,
}

impl Host for WorldHost {
    fn global(&self, module: Sym, name: Sym, inherits: bool) -> &'static Global {
        self.world.global(module, name, inherits)
    }

    fn grammar(&self) -> &Grammar {
        &self.grammar
    }

    fn is_library(&self, module: Sym) -> bool {
        self.world.library.has_module(module)
    }

    fn has_dynamic_scope(&self) -> bool {
        self.world.settings.scoping == Scoping::Dynamic
    }

    fn warn(&self, warning: Fault) -> Result<(), Fault> {
        self.world.warn(warning, self.output.clone())
    }
}

/// A top-level expression on its way to being run.
struct Statement {
    code: Value,
    place: Option<Place>,
    expansions: Expansions,
    /// The macro calls still to make. The last is the one in progress.
    calls: Vec<MacroCall>,
}

#[derive(Clone, Copy, PartialEq)]
enum Awaiting {
    Nothing,
    Value,
    Expansion,
}

/// The evaluation of a file, a block or one expression. It gives the last value.
pub struct Evaluation {
    reader: Option<Reader>,
    /// What has been read and not yet started, last first.
    queue: Vec<(Value, Option<Place>)>,
    statement: Option<Statement>,
    awaiting: Awaiting,
    last: Value,
    module: Sym,
    name: Option<Sym>,
    outlives_errors: bool,
    is_value_used: bool,
    /// Its own top-level variables before it starts, and the actor's while it runs.
    other_variables: Option<Variables>,
    has_started: bool,
    reusable: Option<Arc<Reusable>>,
}

impl Evaluation {
    pub fn of_code(code: Value, place: Option<Place>) -> Self {
        Self {
            reader: None,
            queue: vec![(code, place)],
            statement: None,
            awaiting: Awaiting::Nothing,
            last: Value::VOID,
            module: sym!("KC3"),
            name: None,
            outlives_errors: true,
            is_value_used: true,
            other_variables: None,
            has_started: false,
            reusable: None,
        }
    }

    pub fn of_source(source: Arc<Source>) -> Self {
        Self { reader: Some(Reader::new(source)), ..Self::of_code(Value::VOID, None) }
    }

    pub fn in_module(self, module: Sym) -> Self {
        Self { module, ..self }
    }

    /// A function that the code spells goes by this name.
    pub fn named(self, name: Option<Sym>) -> Self {
        Self { name, ..self }
    }

    /// With top-level variables of its own, instead of the actor's.
    pub fn with_variables(self, variables: Variables) -> Self {
        Self { other_variables: Some(variables), outlives_errors: false, ..self }
    }

    /// For code that is one expression, and is always evaluated with this `reusable`.
    pub fn reusing(self, reusable: Arc<Reusable>) -> Self {
        Self { reusable: Some(reusable), ..self }
    }

    fn run(&mut self, function: Value) -> Next {
        (self.last, self.statement, self.awaiting) = (Value::VOID, None, Awaiting::Value);
        Next::Call(function, Default::default())
    }

    /// Nobody will look at the variables after an error.
    pub fn ending_at_errors(self) -> Self {
        Self { outlives_errors: false, ..self }
    }

    /// Nobody will look at the last value.
    pub fn for_its_effects(self) -> Self {
        Self { is_value_used: false, ..self }
    }

    /// Makes the running built-in give this evaluation's value.
    pub fn start(self) -> Stop {
        Stop::Routine(Box::new(self))
    }

    /// The next expression that is no plain sequence of others.
    fn next_statement(&mut self, state: &mut State) -> Result<Option<Statement>, Fault> {
        loop {
            let Some((code, place)) = self.queue.pop() else {
                let Some(reader) = &mut self.reader else { return Ok(None) };
                reader.set_grammar(state.world.grammar());
                let Some((code, place)) = reader.statement()? else { return Ok(None) };
                reader.take_warnings().into_iter().try_for_each(|it| state.warn_soon(it))?;
                self.queue.push((code, Some(place)));
                continue;
            };
            let sequence = code
                .as_code()
                .and_then(|node| node.as_operation(Form::Operator))
                .filter(|(name, _)| *name == sym!(";"));
            match code
                .as_form(Form::Block)
                .or(sequence.map(|(_, parts)| parts))
                .filter(|_| !may_return(&code))
            {
                Some(parts) => {
                    self.last = Value::VOID;
                    self.queue.extend(
                        parts
                            .iter()
                            .rev()
                            .map(|part| (part.clone(), part.place().or(place.as_ref()).cloned())),
                    );
                }
                None => {
                    return Ok(Some(Statement {
                        code,
                        place,
                        expansions: Expansions::default(),
                        calls: Vec::new(),
                    }));
                }
            }
        }
    }

    fn swap_variables(&mut self, state: &mut State) {
        if let Some(other) = &mut self.other_variables {
            std::mem::swap(other, state.variables());
        }
    }
}

/// Whether a `return` at the top level would leave this block, which must then be run in one piece.
fn may_return(code: &Value) -> bool {
    let Some(node) = code.as_code().filter(|node| {
        matches!(node.form, Form::Block | Form::Special | Form::Match | Form::Clause)
    }) else {
        return false;
    };
    node.as_operation(Form::Special).is_some_and(|(name, _)| name == sym!("return"))
        || kc3_lang::deep(|| node.items.iter().any(may_return))
}

impl Routine for Evaluation {
    fn resume(&mut self, cx: &mut Context<'_, '_>, input: Value) -> Result<Next, Stop> {
        if !std::mem::replace(&mut self.has_started, true) {
            self.swap_variables(cx.state);
        }
        match (std::mem::replace(&mut self.awaiting, Awaiting::Nothing), &mut self.statement) {
            (Awaiting::Value, _) => self.last = input,
            (Awaiting::Expansion, Some(statement)) => statement
                .calls
                .pop()
                .into_iter()
                .for_each(|call| statement.expansions.insert(call, input.clone())),
            _ => {}
        }
        loop {
            cx.check_budget()?;
            cx.charge(500);
            if self.statement.is_none() {
                self.statement = self.next_statement(cx.state)?;
            }
            let Some(statement) = &mut self.statement else {
                return Ok(Next::Done(self.last.take()));
            };
            let (world, revision) = (cx.world(), cx.world().revision());
            if let Some(function) =
                self.reusable.as_ref().and_then(|it| it.find(world, cx.state.variables()))
            {
                return Ok(self.run(function));
            }
            let host = WorldHost { world, grammar: world.grammar(), output: cx.state.output() };
            let (place, variables) = (statement.place.as_ref(), &*cx.state.variables());
            let setting = Setting {
                host: &host,
                module: self.module,
                variables,
                place,
                outlives_errors: self.outlives_errors,
                is_value_used: self.is_value_used
                    && self.queue.is_empty()
                    && self.reader.as_mut().is_none_or(Reader::is_at_end),
            };
            if let Some(call) = statement.calls.last_mut() {
                if call.callee.as_function().is_none() {
                    // A local macro is compiled by itself: the variables around it have no values yet.
                    let alone = Setting {
                        variables: &Variables::default(),
                        is_value_used: true,
                        ..setting
                    };
                    match compile(&call.callee, None, alone, &statement.expansions)? {
                        Compiled::NeedsExpansions(inner) => statement.calls.extend(inner),
                        Compiled::Constant(function) | Compiled::Statement(function) => {
                            call.callee = function
                        }
                    }
                    continue;
                }
                self.awaiting = Awaiting::Expansion;
                return Ok(Next::Expand(call.callee.clone(), std::mem::take(&mut call.arguments)));
            }
            match compile(&statement.code, self.name, setting, &statement.expansions)? {
                Compiled::NeedsExpansions(calls) => {
                    self.reusable = None;
                    statement.calls.extend(calls.into_iter().rev());
                }
                Compiled::Constant(value) => (self.last, self.statement) = (value, None),
                Compiled::Statement(function) => {
                    self.reusable
                        .iter()
                        .for_each(|it| it.keep(revision, variables, function.clone()));
                    return Ok(self.run(function));
                }
            }
        }
    }

    fn catch(&mut self, fault: &Fault) -> bool {
        let is_expanding = self.awaiting == Awaiting::Expansion && !fault.is(FaultKind::Interrupt);
        let Some(statement) = self.statement.as_mut().filter(|_| is_expanding) else {
            return false;
        };
        let Some(call) = statement.calls.pop_if(|call| call.is_tried) else { return false };
        statement.expansions.insert_failure(call, fault);
        self.awaiting = Awaiting::Nothing;
        true
    }

    /// An error in a macro is shown at the call that was being expanded.
    fn place(&self) -> Option<&Place> {
        self.statement.as_ref()?.calls.last()?.place()
    }

    fn outer_variables(&self) -> Option<&Variables> {
        self.other_variables.as_ref()
    }

    fn close(&mut self, state: &mut State) {
        state.release_warnings();
        if self.has_started {
            self.swap_variables(state);
        }
    }
}
