//! Where each variable lives: in a register, in the closure, or not at all, and then it is a global.

use super::{Emitted, Emitter, Line, closed};
use crate::Sym;
use crate::bytecode::{Global, Op, Purpose, Reg};
use crate::compile::tree::{Clause, Function, Shape, VarId, Variable};

pub(super) struct Binding<'a> {
    pub variable: &'a Variable,
    pub register: Option<Reg>,
    /// Whether an assignment may have run before this point.
    may_be_assigned: bool,
    needs_initial_value: bool,
    is_argument: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Location {
    Register(Reg),
    Capture(u16),
    Myself,
    Nowhere,
}

/// With whether the variable is surely bound there.
type Found = (Location, bool);

impl<'a> Emitter<'a> {
    fn is_top_level(&self, level: usize) -> bool {
        self.writers[level].function.purpose == Purpose::Statement
    }

    pub(super) fn place_variables(&mut self, clause: &'a Clause) -> Emitted {
        let is_top_level = self.is_top_level(self.writers.len() - 1);
        for (id, variable) in clause.variables.iter().enumerate() {
            let position = clause
                .parameters
                .iter()
                .rposition(|shape| matches!(shape, Shape::Bind(it) if *it == id));
            let is_shared = is_top_level && variable.is_outermost;
            let is_imported = is_shared
                && variable.name.is_some_and(|name| self.setting.variables.contains_key(&name));
            let register = match position {
                Some(position) => Some(Reg::new(Reg::ARGUMENTS + position)),
                None => {
                    (variable.is_assigned || is_imported).then(|| self.temporary()).transpose()?
                }
            };
            let is_bound = position.is_some() || is_imported;
            self.clause().assigned.set(id, is_bound);
            self.clause().bindings.push(Binding {
                variable,
                register,
                may_be_assigned: is_bound,
                needs_initial_value: is_shared && register.is_some(),
                is_argument: position.is_some(),
            });
        }
        let writer = self.writer();
        writer.clause.first_temporary = writer.clause.top;
        writer.most_variables = writer.most_variables.max(writer.clause.top);
        Ok(())
    }

    /// The registers of the variables that nothing sets before the clause's own code.
    pub(super) fn uninitialised(&mut self) -> Vec<Reg> {
        let bindings = self.clause().bindings.iter();
        let named = bindings.filter(|it| it.variable.name.is_some());
        named
            .filter(|it| !it.is_argument && !it.needs_initial_value)
            .filter_map(|it| it.register)
            .collect()
    }

    /// Whether a parameter needs no code.
    pub(super) fn is_in_place(&self, shape: &Shape, argument: Reg) -> bool {
        let bindings = &self.writers[self.writers.len() - 1].clause.bindings;
        match shape {
            Shape::Bind(id) => {
                bindings[*id].register == Some(argument) || bindings[*id].is_argument
            }
            shape => matches!(shape, Shape::Any),
        }
    }

    pub(super) fn initialise_variables(&mut self) {
        let level = self.writers.len() - 1;
        for id in 0..self.clause().bindings.len() {
            let Binding { variable, register: Some(dst), needs_initial_value: true, .. } =
                self.clause().bindings[id]
            else {
                continue;
            };
            let fallback = self.global_behind(id).map(|global| Line::Fallback(dst, global));
            self.writer().lines.extend(fallback);
            match variable.name.filter(|_| variable.is_outermost) {
                Some(name) if self.is_top_level(level) => self.emit(Op::Import { dst, name }),
                Some(name) => {
                    let (location, _) = self.find_outside(level, name);
                    self.load(location, dst);
                }
                None => self.emit(Op::Unset { dst }),
            }
        }
    }

    /// The register of a variable that is about to be assigned.
    pub(super) fn register_to_assign(&mut self, id: VarId) -> Reg {
        self.clause().bindings[id].may_be_assigned = true;
        self.register_of(id)
    }

    pub(super) fn register_of(&mut self, id: VarId) -> Reg {
        self.clause().bindings[id].register.expect("each assigned variable has a register")
    }

    pub(super) fn mark_assigned(&mut self, id: VarId) {
        self.clause().assigned.set(id, true);
    }

    /// The registers of the top-level variables, with whether this statement assigns each.
    pub(super) fn shared_variables(&mut self) -> Vec<(Sym, Reg, bool)> {
        let shared =
            self.clause().bindings.iter_mut().filter(|binding| binding.variable.is_outermost);
        let row = |binding: &mut Binding<'_>| {
            binding.may_be_assigned |= binding.register.is_some();
            Some((binding.variable.name?, binding.register?, binding.variable.is_assigned))
        };
        shared.filter_map(row).collect()
    }

    pub(super) fn find(&mut self, id: VarId) -> Found {
        self.find_at(self.writers.len() - 1, id)
    }

    fn find_at(&mut self, level: usize, id: VarId) -> Found {
        let clause = &mut self.writers[level].clause;
        let binding = &mut clause.bindings[id];
        let name = binding.variable.name.filter(|_| binding.variable.is_outermost);
        match binding.register {
            Some(register) if clause.assigned.has(id) => (Location::Register(register), true),
            Some(register) if binding.may_be_assigned => {
                binding.needs_initial_value = !binding.is_argument;
                (
                    Location::Register(register),
                    name.is_some_and(|name| self.find_outside(level, name).1),
                )
            }
            _ => name.map_or((Location::Nowhere, false), |name| self.find_outside(level, name)),
        }
    }

    /// What a name means to the function at `level` before that assigns it.
    fn find_outside(&mut self, level: usize, name: Sym) -> Found {
        let function = self.writers[level].function;
        if function.sees_itself && function.name == Some(name) {
            return (Location::Myself, true);
        }
        let Some((&id, outer_level)) = function.outer.get(&name).zip(level.checked_sub(1)) else {
            return (Location::Nowhere, false);
        };
        let (location, is_bound) = crate::deep(|| self.find_at(outer_level, id));
        if location == Location::Nowhere {
            return (location, false);
        }
        let captures = &mut self.writers[level].captures;
        let index = captures.iter().position(|&other| other == name).unwrap_or_else(|| {
            captures.push(name);
            captures.len() - 1
        });
        (Location::Capture(index as u16), is_bound)
    }

    /// The global that a variable means while it is not bound.
    pub(super) fn global_behind(&mut self, id: VarId) -> Option<&'static Global> {
        let name = self.clause().bindings[id].variable.name?;
        Some(self.setting.host.global(self.setting.module, name, true))
    }

    pub(super) fn load(&mut self, location: Location, dst: Reg) {
        match location {
            Location::Register(src) if src == dst => {}
            Location::Register(src) => self.emit(Op::Move { take: false, dst, src }),
            Location::Capture(index) => self.emit(Op::Capture { dst, index }),
            Location::Myself => self.emit(Op::Myself { dst }),
            Location::Nowhere => self.emit(Op::Unset { dst }),
        }
    }

    pub(super) fn read(&mut self, id: VarId, dst: Reg) -> Emitted {
        let (location, is_bound) = self.find(id);
        let global = (!is_bound).then(|| self.global_behind(id)).flatten();
        global.into_iter().for_each(|global| self.note_read(global));
        match (location, global) {
            (_, None) => self.load(location, dst),
            (Location::Nowhere, Some(global)) => self.emit(Op::Global { dst, global }),
            (Location::Register(src), Some(global)) => {
                self.emit(Op::MoveOrGlobal { take: false, dst, src, global })
            }
            (_, Some(global)) => {
                let src = self.temporary()?;
                self.load(location, src);
                self.emit(Op::MoveOrGlobal { take: true, dst, src, global });
            }
        }
        Ok(())
    }

    pub(super) fn closure(&mut self, function: &'a Function, dst: Reg) -> Emitted {
        let proto = self.function(function)?;
        if proto.captures.is_empty() {
            self.constant(&closed(proto), dst);
            return Ok(());
        }
        let first = self.temporaries(proto.captures.len())?;
        for (index, name) in proto.captures.iter().enumerate() {
            let (location, _) = self.find(function.outer[name]);
            self.load(location, Reg::new(first.index() + index));
        }
        let count = proto.captures.len() as u16;
        let proto = self.writer().kept.value(proto.into());
        self.emit(Op::Closure { dst, first, count, proto });
        Ok(())
    }
}
