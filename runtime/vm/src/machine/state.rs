//! What an actor keeps beside its stack.

use super::frame::Pc;
use super::{Actor, Process, Routine, Transactions};
use crate::output::{self, Output, Unheard};
use crate::world::{Warnings, World};
use kc3_lang::bytecode::Reg;
use kc3_lang::compile::Variables;
use kc3_lang::value::Function;
use kc3_lang::{Fault, FaultKind, Value, sym};
use kc3_scheduler::{Job, Resolver, Turn};
use std::any::Any;
use std::sync::Arc;
use thin_vec::ThinVec;

/// Where a guard goes on.
#[derive(Clone, Copy)]
pub struct Landing {
    pub(super) base: u32,
    pub(super) slot: Reg,
    pub(super) pc: Pc,
}

/// Something to be done if the actor unwinds past this point.
pub(super) enum Guarded {
    Try(Landing),
    /// A `try` that was open when the actor was told to end, and so catches nothing.
    Disarmed(u32),
    Protect(Landing),
    Block(Landing, Value),
    Transaction {
        commit: Landing,
        retry: Pc,
        level: usize,
    },
    Routine {
        base: u32,
        routine: Box<dyn Routine>,
    },
    Scope(u32, Box<dyn Scope>),
}

/// What a built-in keeps open while the form that called it runs, such as a query.
pub trait Scope: Any + Send {
    /// Called once, however the form is left.
    fn close(&mut self, state: &mut State);
}

/// What a built-in keeps for an actor. It is dropped when the actor ends, however it does.
pub trait Owned: Any + Send {
    /// The actor has failed, and nobody takes over its work.
    fn abandon(&self) {}
}

/// Takes the result of an actor's function, or why it ended without one.
pub struct Report {
    pub outcome: Resolver<Result<Value, Fault>>,
    pub unheard: Arc<Unheard>,
}

pub struct State {
    pub world: &'static World,
    /// The actor as a value, once it has been asked for. Before the first turn, its function.
    pub(super) me: Value,
    pub(super) guards: ThinVec<Guarded>,
    extras: Option<Box<Extras>>,
}

/// What most actors never need.
#[derive(Default)]
pub struct Extras {
    pub variables: Variables,
    /// What open queries have bound: each variable, and its value once there is a solution.
    pub bindings: Vec<(Value, Option<Value>)>,
    transactions: Option<Box<dyn Transactions>>,
    /// `None` is the standard streams.
    pub output: Option<Arc<dyn Output>>,
    pub report: Option<Report>,
    /// The outcome to report once a commit that was under way at the end is decided.
    late_report: Option<Box<(Report, Result<Value, Fault>)>>,
    owned: Vec<Box<dyn Owned>>,
    /// The reason, once the actor is ending.
    pub(super) ending: Option<Value>,
    pub(super) job: Option<Job<Result<Value, Fault>>>,
    /// What a built-in has asked to warn of, and then whether that has been done.
    pub(super) warning: Option<Fault>,
    pub(super) has_warned: bool,
    /// `{a, b, are_equal}` for the long comparisons that the current match has made.
    pub(super) verdicts: Vec<Value>,
    held_warnings: Vec<Fault>,
    pub(super) retried_call: Option<u16>,
    pub(super) sweep: Option<Box<super::Sweep>>,
    /// With where it waits to be awaited, if the actor is a task.
    failure: Option<(Fault, Option<Arc<Unheard>>)>,
}

impl State {
    pub(super) fn new(world: &'static World, function: Value) -> Self {
        Self { world, me: function, guards: ThinVec::new(), extras: None }
    }

    pub(super) fn take_function(&mut self) -> Value {
        self.me.take()
    }

    #[inline(always)]
    pub fn extras(&mut self) -> &mut Extras {
        #[cold]
        fn first() -> Box<Extras> {
            Box::default()
        }
        match &mut self.extras {
            Some(extras) => extras,
            none => none.insert(first()),
        }
    }

    #[inline]
    pub fn existing_extras(&mut self) -> Option<&mut Extras> {
        self.extras.as_deref_mut()
    }

    /// The top-level variables.
    pub fn variables(&mut self) -> &mut Variables {
        &mut self.extras().variables
    }

    /// The actor's `T`, made if it has none.
    pub fn owned<T: Owned + Default>(&mut self) -> &mut T {
        if self.peek_owned::<T>().is_none() {
            self.extras().owned.push(Box::new(T::default()));
        }
        self.existing_owned().expect("it was found or made above")
    }

    pub fn existing_owned<T: Owned>(&mut self) -> Option<&mut T> {
        let mut owned = self.extras.as_mut()?.owned.iter_mut();
        owned.find_map(|thing| (&mut **thing as &mut dyn Any).downcast_mut())
    }

    pub fn peek_owned<T: Owned>(&self) -> Option<&T> {
        self.extras.as_ref()?.owned.iter().find_map(|thing| (&**thing as &dyn Any).downcast_ref())
    }

    /// The actor's transactions, made if it has none. A runtime has one type of them.
    #[inline]
    pub fn transactions<T: Transactions + Default>(&mut self) -> &mut T {
        if self.any_transactions().is_none() {
            self.start_transactions::<T>();
        }
        let all = self.any_transactions().and_then(|all| (all as &mut dyn Any).downcast_mut());
        all.expect("a runtime has one type of them")
    }

    #[cold]
    fn start_transactions<T: Transactions + Default>(&mut self) {
        self.extras().transactions = Some(Box::new(T::default()));
    }

    /// `None` if the actor has never used a database.
    #[inline]
    pub fn any_transactions(&mut self) -> Option<&mut dyn Transactions> {
        self.existing_extras()?.transactions.as_deref_mut()
    }

    /// The reason for which the actor is ending, while its clean-ups run.
    pub fn ending(&self) -> Option<&Value> {
        self.extras.as_ref()?.ending.as_ref()
    }

    pub fn output(&self) -> Arc<dyn Output> {
        self.extras
            .as_ref()
            .and_then(|extras| extras.output.clone())
            .unwrap_or_else(|| self.world.output())
    }

    /// Writes a report on the error stream, without waiting for its reader.
    pub fn post(&self, text: String) {
        output::post(self.output(), text);
    }

    pub fn warn(&self, warning: Fault) -> Result<(), Fault> {
        self.world.warn(warning, self.output())
    }

    /// Warns once the turn or the evaluation is over, so that a short script's own output comes first.
    pub(crate) fn warn_soon(&mut self, warning: Fault) -> Result<(), Fault> {
        if self.world.settings.warnings == Warnings::Errors {
            return Err(warning);
        }
        self.extras().held_warnings.push(warning);
        Ok(())
    }

    #[inline(always)]
    pub fn release_warnings(&mut self) {
        if self.existing_extras().is_some_and(|it| !it.held_warnings.is_empty()) {
            self.give_held_warnings();
        }
    }

    #[cold]
    fn give_held_warnings(&mut self) {
        // None is refused: only those that are not errors are held.
        let held = std::mem::take(&mut self.extras().held_warnings);
        held.into_iter().for_each(|it| drop(self.warn(it)));
    }

    pub(super) fn existing_variables(&self) -> Option<&Variables> {
        self.extras.as_ref().map(|extras| &extras.variables)
    }

    /// The value of a variable that is set, for good or by a query of this actor.
    #[inline]
    pub fn binding<'a>(&'a self, value: &'a Value) -> Option<&'a Value> {
        value.as_var()?.get().or_else(|| {
            let bindings = &self.extras.as_ref()?.bindings;
            bindings
                .iter()
                .rev()
                .find(|(variable, _)| variable.words() == value.words())?
                .1
                .as_ref()
        })
    }

    /// Reads through a variable that is set.
    #[inline(always)]
    pub fn resolve(&self, value: Value) -> Value {
        if value.as_var().is_some() { self.resolve_variable(value) } else { value }
    }

    #[inline(never)]
    fn resolve_variable(&self, variable: Value) -> Value {
        self.follow(&variable).clone()
    }

    #[inline]
    fn follow<'a>(&'a self, mut value: &'a Value) -> &'a Value {
        while let Some(bound) = self.binding(value) {
            value = bound;
        }
        value
    }

    /// What a function has captured, read through a variable that is set.
    #[inline(never)]
    pub(super) fn captured(&self, function: Function<'_>, index: u16) -> Value {
        self.follow(&function.captures[usize::from(index)]).clone()
    }

    /// Reads through variables and cows, as operators do.
    pub fn read_through(&self, mut value: Value) -> Value {
        // Cows can hold each other in a ring.
        const MOST_CELLS: usize = 64;
        for _ in 0..MOST_CELLS {
            value = self.resolve(value);
            match value.as_cow() {
                Some(cow) => value = cow.get(),
                None => break,
            }
        }
        value
    }

    /// Removes the innermost guard, whose form has ended in the normal way.
    pub(super) fn leave(&mut self) {
        if let Some(Guarded::Scope(_, mut scope)) = self.guards.pop() {
            scope.close(self);
        }
    }

    /// The actor's function has ended. Gives the exit reason.
    pub(super) fn end(&mut self, outcome: Result<Value, Fault>) -> Value {
        self.me = Value::VOID;
        if self.extras.is_none() && outcome.is_ok() {
            return sym!("normal").into();
        }
        let has_failed = self
            .ending()
            .map_or(outcome.is_err(), |reason| reason.as_sym() != Some(sym!("normal")));
        // A task's error goes on in whoever awaits it, who may still want the connections.
        if has_failed && self.extras().report.is_none() {
            self.extras().owned.iter().for_each(|thing| thing.abandon());
        }
        // What it holds is let go before anyone hears that it has ended.
        let Extras { report, ending, output, mut transactions, .. } = std::mem::take(self.extras());
        transactions.take_if(|transactions| transactions.let_go());
        self.extras().transactions = transactions;
        self.extras().output = output;
        let reason = ending.clone().unwrap_or_else(|| {
            outcome.as_ref().map_or_else(Fault::to_value, |_| sym!("normal").into())
        });
        // The reason stands, so nobody else will hear of this.
        if let (Some(_), Err(fault)) = (&ending, &outcome) {
            self.post(format!("{}\n    in a clean-up\n", fault.render(false)));
        }
        let outcome = ending.map_or(outcome, |reason| Err(exit_fault(&reason)));
        let is_error = |fault: &&Fault| !fault.is(FaultKind::Exit) || fault.place().is_some();
        let failure = outcome.as_ref().err().filter(is_error).cloned();
        let unheard = report.as_ref().map(|report| report.unheard.clone());
        match report {
            Some(report) if self.any_transactions().is_some() => {
                self.extras().late_report = Some(Box::new((report, outcome)))
            }
            Some(report) => report.outcome.resolve(outcome),
            None => {}
        }
        self.extras().failure = failure.map(|fault| (fault, unheard));
        reason
    }

    /// Whether no commit of this actor can still be made, so that others may hear of its end.
    #[inline]
    pub(super) fn may_end(&mut self, turn: &mut Turn<'_, Process>) -> bool {
        let Some(transactions) = self.any_transactions() else { return true };
        let may_end = transactions.may_end(turn);
        if let Some(late) = self.extras().late_report.take_if(|_| may_end) {
            late.0.outcome.resolve(late.1);
        }
        may_end
    }

    pub(super) fn log_failure(&mut self, me: &Actor) {
        if let Some((fault, unheard)) = self.existing_extras().and_then(|it| it.failure.take()) {
            let text = format!("{}\n    in actor {}\n", fault.render(false), me.id());
            match unheard {
                Some(unheard) => unheard.hold(me.id(), self.output(), text),
                None => self.post(text),
            }
        }
    }
}

/// The error for waiting on an actor that ended with `reason`.
pub fn exit_fault(reason: &Value) -> Fault {
    let (cause, trace) = match Fault::from_value(reason) {
        Some(error) => (error.message().to_owned(), error.trace().to_vec()),
        None => (kc3_lang::print::brief(reason), Vec::new()),
    };
    let fault = Fault::new(FaultKind::Exit, format!("the actor ended: {cause}"));
    match trace.first() {
        Some(place) => fault.with_hint(format!("the error was raised {place}")),
        None => fault,
    }
}
