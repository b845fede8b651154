//! Dynamic scope: finding a name among the variables of the calls in progress.

use super::frame::{self, Frame};
use super::{Guarded, Machine, Stop};
use crate::world::Scoping;
use kc3_lang::bytecode::{Holds, Purpose, Reg};
use kc3_lang::value::Kind;
use kc3_lang::{Sym, Value};

/// A search leaves its result in one frame of this many, so deep recursion is not quadratic.
const FRAMES_PER_SHORTCUT: usize = 16;

fn put(map: &mut Value, name: Value, value: Value) {
    if map.as_map().is_none() {
        *map = Value::map([]);
    }
    map.map_put(name, value);
}

fn is_set(value: &&Value) -> bool {
    value.kind() != Kind::Unset
}

impl Machine<'_, '_> {
    /// The library's functions expose nothing, so their own names hide none of the program's.
    fn variable_of(&self, frame: &Frame<'_>, name: Sym) -> Option<&Value> {
        let in_register = frame.exposed().find_map(|(at, holds)| match holds {
            Holds::Variable(other) => {
                Some(&self.stack[at]).filter(|it| other == name && is_set(it))
            }
            Holds::Variables | Holds::Found => self.stack[at].as_map()?.get(&name.into()),
        });
        in_register
            .or_else(|| self.captures_of(frame).find(|(other, _)| *other == name).map(|it| it.1))
    }

    fn captures_of(&self, frame: &Frame<'_>) -> impl Iterator<Item = (Sym, &Value)> + use<'_> {
        let function = frame::function_of(&self.stack[frame.base]);
        let names =
            function.proto.captures.iter().filter(move |_| !function.proto.exposed.is_empty());
        names.copied().zip(function.captures).filter(|(_, value)| is_set(value))
    }

    /// The newest call that has such a variable gives its value.
    pub(super) fn variable_of_callers(&mut self, name: Sym) -> Option<Value> {
        let state = &*self.cx.state;
        let is_dynamic = state.world.settings.scoping == Scoping::Dynamic;
        let mut routines = state
            .guards
            .iter()
            .rev()
            .filter_map(|guard| match guard {
                Guarded::Routine { base, routine } => Some((*base as usize, routine)),
                _ => None,
            })
            .peekable();
        let mut top_level = state.existing_variables().filter(|_| is_dynamic);
        let (mut shortcuts, mut steps): (Vec<usize>, usize) = (Vec::new(), 0);
        let found = frame::frames(self.stack, self.pc, self.cx.base).skip(1).find_map(|frame| {
            steps += 1;
            if let Some((_, routine)) = routines.next_if(|(base, _)| *base == frame.base) {
                top_level = routine.outer_variables().filter(|_| is_dynamic).or(top_level);
                return routine.variable(name);
            }
            if steps > (shortcuts.len() + 1) * FRAMES_PER_SHORTCUT {
                shortcuts.extend(frame.exposed().find(|it| it.1 == Holds::Found).map(|it| it.0));
            }
            let of_top_level =
                || top_level.filter(|_| frame.proto.purpose == Purpose::Statement)?.get(&name);
            self.variable_of(&frame, name).or_else(of_top_level).cloned()
        });
        self.cx.charge(steps);
        let found = found?;
        shortcuts.into_iter().for_each(|at| put(&mut self.stack[at], name.into(), found.clone()));
        Some(self.cx.state.resolve(found))
    }

    /// Adds the variables of the current frame to a map.
    fn bequeath(&self, frame: &Frame<'_>, heirs: &mut Value) {
        self.captures_of(frame).for_each(|(name, value)| put(heirs, name.into(), value.clone()));
        for (at, holds) in frame.exposed().rev() {
            match (holds, &self.stack[at]) {
                (Holds::Variable(name), value) if is_set(&value) => {
                    put(heirs, name.into(), value.clone())
                }
                (Holds::Variables, map) if let Some(map) = map.as_map() => {
                    map.for_each(|name, value| put(heirs, name.clone(), value.clone()))
                }
                _ => {}
            }
        }
    }

    pub(super) fn tail_call_exposing(
        &mut self,
        base: Reg,
        count: u16,
        used: u16,
    ) -> Result<(), Stop> {
        self.stack[self.cx.base + base.index() - 1] = Value::VOID;
        let caller = frame::frames(self.stack, self.pc, self.cx.base).nth(1);
        let Some(at) = caller.and_then(|caller| caller.heirs()) else {
            return self.call_at(base, count, None);
        };
        let mut heirs = self.stack[at].take();
        let current = frame::frames(self.stack, self.pc, self.cx.base).next();
        current.inspect(|frame| self.bequeath(frame, &mut heirs));
        self.stack[at] = heirs;
        self.call_at(base, count, Some(used))
    }
}
