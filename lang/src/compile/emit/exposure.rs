//! Dynamic scope: keeping a function's variables for the functions that it calls.
//!
//! A call that may lead to a read of a free name keeps the variables in their registers, and a table
//! says where they are. Other calls, and functions that make only those, are compiled as without it.

use super::{Emitted, Emitter, Label, Line, Target};
use crate::bytecode::{Exposed, Global, Holds, Op, Purpose, Reg};
use crate::compile::tree::{Expr, Function, VarId};

/// Whose variables a call may come to read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    Nobody,
    /// The same as the function being written, since it calls that.
    AsItself,
    Callers,
}

pub(super) struct Exposure {
    is_on: bool,
    reaches_callers: bool,
    /// Each register from one label up to another.
    rows: Vec<(Label, Label, Reg, Holds)>,
}

impl Exposure {
    pub fn new(is_on: bool) -> Self {
        Self { is_on, reaches_callers: false, rows: Vec::new() }
    }

    pub fn is_self_contained(&self) -> bool {
        self.is_on && !self.reaches_callers
    }

    pub fn into_table(self, positions: &[usize]) -> Box<[Exposed]> {
        let at = |label: Label| positions[label as usize] as u32;
        let rows = self.rows.into_iter().filter(|_| self.reaches_callers);
        rows.map(|(from, to, register, holds)| Exposed {
            instructions: at(from)..at(to),
            register,
            holds,
        })
        .collect()
    }
}

impl<'a> Emitter<'a> {
    /// Which of the functions being written `def` is about to give this name, from the innermost.
    fn depth_of_name(&self, global: &Global) -> Option<usize> {
        let is_it =
            |function: &Function| !function.sees_itself && function.name == Some(global.name);
        let depth = self.writers.iter().rev().position(|writer| is_it(writer.function));
        depth.filter(|_| global.module == self.setting.module)
    }

    /// A name that may have no variable is read: unless it is defined, it is free.
    pub(super) fn note_read(&mut self, global: &Global) {
        if self.writer().exposure.is_on
            && global.get().is_none()
            && self.depth_of_name(global).is_none()
        {
            self.writer().exposure.reaches_callers = true;
        }
    }

    /// Notes a call of a global, or else of a function that is not known yet.
    pub(super) fn reach_of(&mut self, callee: Option<&Global>) -> Reach {
        if !self.writer().exposure.is_on {
            return Reach::Nobody;
        }
        let depth = callee.and_then(|global| self.depth_of_name(global));
        if depth == Some(0) {
            return Reach::AsItself;
        }
        // What `def` names is compiled again when a callee stops being self-contained. Other code is not.
        let is_renewed = self
            .writers
            .iter()
            .any(|writer| writer.function.name.is_some() && !writer.function.sees_itself);
        let definition = callee.filter(|_| depth.is_none()).and_then(Global::get);
        let proto = definition.as_ref().and_then(|value| value.as_function()).map(|it| it.proto);
        if proto.is_some_and(|it| it.is_self_contained && (it.native != 0 || is_renewed)) {
            return Reach::Nobody;
        }
        self.writer().exposure.reaches_callers = true;
        Reach::Callers
    }

    pub(super) fn register_for_found(&mut self) -> Emitted<Option<Reg>> {
        if !self.writer().exposure.is_on || self.writer().function.purpose == Purpose::Statement {
            return Ok(None);
        }
        let register = self.temporary()?;
        self.clause().first_temporary = self.clause().top;
        Ok(Some(register))
    }

    fn expose(&mut self, variable: VarId, from: Label, to: Label) {
        let binding = &self.clause().bindings[variable];
        let holds = binding.variable.name.map_or(Holds::Variables, Holds::Variable);
        let row = binding.register.map(|register| (from, to, register, holds));
        self.writer().exposure.rows.extend(row);
    }

    /// Comes before the code of a clause, which lasts until `end`.
    pub(super) fn expose_clause(&mut self, found: Option<Reg>, end: Label) {
        if !self.writer().exposure.is_on {
            return;
        }
        let unset = self.uninitialised().into_iter().chain(found);
        let unset =
            unset.map(|dst| Line::Instruction(self.instruction(Op::Unset { dst }))).collect();
        self.writer().lines.push(Line::Either(Vec::new(), unset));
        let start = self.new_label();
        self.bind(start);
        for variable in 0..self.clause().bindings.len() {
            if self.clause().bindings[variable].variable.is_outermost {
                self.expose(variable, start, end);
            }
        }
        self.writer()
            .exposure
            .rows
            .extend(found.map(|register| (start, end, register, Holds::Found)));
    }

    /// Callees see every key of the map, also those that the body does not name.
    pub(super) fn let_body(
        &mut self,
        map: VarId,
        variables: &[VarId],
        body: &'a Expr,
        target: Target,
    ) -> Emitted {
        let (start, end) = (self.new_label(), self.new_label());
        self.bind(start);
        self.expr(body, target)?;
        self.bind(end);
        variables.iter().chain([&map]).for_each(|&variable| self.expose(variable, start, end));
        Ok(())
    }
}
