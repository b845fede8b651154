//! Moving values, building them, taking them apart, and receiving them.

use super::cursor::{Cursor, Detour, Done, slow};
use crate::machine::State;
use crate::machine::access::fact_field;
use crate::machine::{frame, pattern};
use kc3_lang::bytecode::{Global, Hint, Pattern, Reg, StructSite};
use kc3_lang::value::Kind;
use kc3_lang::{Sym, Value};
use std::cell::Cell;
use std::hint::cold_path;
use std::sync::atomic::Ordering::Relaxed;

#[inline(always)]
pub(super) fn is_var(value: &Value) -> bool {
    value.kind() == Kind::Var
}

#[inline(always)]
pub fn as_pair(value: &Value) -> Option<(&Value, &Value)> {
    match value.as_tuple()? {
        [first, second] => Some((first, second)),
        _ => None,
    }
}

/// Changes the fields of a struct, if the site's hints are right and no field converts its value.
#[inline(always)]
fn fill_struct(record: &mut Value, site: &StructSite, values: &mut [Value]) -> Option<()> {
    let shape = record.as_record().filter(|record| record.module() == Some(site.module))?.shape;
    // A byte a field. Hints are read once, since another core may change them meanwhile.
    let mut positions: u64 = 0;
    for index in (0..values.len()).rev() {
        let (key, hint) = site.keys.get(index)?;
        let position = usize::from(hint.0.load(Relaxed));
        let is_as_cast = |to: Sym| values[index].as_f64().is_some() && to == kc3_lang::sym!("F64");
        let fits = shape.keys().get(position)? == key
            && shape.fields().get(position)?.cast.is_none_or(is_as_cast);
        positions =
            (fits && position < 256 && index < 8).then_some(positions << 8 | position as u64)?;
    }
    let fields = record.record_values_mut();
    for value in values {
        fields[(positions & 0xff) as usize] = value.take();
        positions >>= 8;
    }
    Some(())
}

impl Cursor<'_, '_, '_> {
    #[inline(always)]
    pub fn copy(&mut self, take: bool, dst: Reg, src: Reg) -> Done {
        if is_var(self.get(src)) { slow() } else { self.set(dst, self.at(src).fetch(take)) }
    }

    #[inline(always)]
    pub fn copy_if_set(&mut self, take: bool, dst: Reg, src: Reg) -> Done {
        if self.get(src).kind() >= Kind::Var {
            slow()
        } else {
            self.set(dst, self.at(src).fetch(take))
        }
    }

    #[inline(always)]
    pub fn global(&mut self, dst: Reg, global: &Global) -> Done {
        if let Some(pinned) = global.pinned() {
            return self.set(dst, pinned.value.clone());
        }
        let Some(value) = global.get().filter(|value| !is_var(value)) else { return slow() };
        self.set(dst, value)
    }

    #[inline(always)]
    pub fn capture(&mut self, dst: Reg, index: u16) -> Done {
        let function = frame::function_of(self.registers.get());
        match function.captures.get(usize::from(index)) {
            Some(value) if !is_var(value) => self.set(dst, value.clone()),
            _ => {
                cold_path();
                self.set(dst, self.machine.cx.state.captured(function, index))
            }
        }
    }

    #[inline(always)]
    fn take_pair(&mut self, src: Reg, [first, second]: [Reg; 2]) {
        let parts = self.at(src).take().into_pair();
        self.at(first).set(parts.0);
        self.at(second).set(parts.1);
    }

    #[inline(always)]
    pub fn next_item(&mut self, src: Reg, head: Reg, to: i32) -> Done {
        if self.get(src).as_cons().is_some() {
            self.take_pair(src, [head, src]);
            self.jump_if(true, to)
        } else if is_var(self.get(src)) {
            slow()
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    pub fn unpack(
        &mut self,
        parts: impl Fn(&Value) -> Option<(&Value, &Value)>,
        take: bool,
        src: Reg,
        targets: [Reg; 2],
        to: i32,
    ) -> Done {
        match parts(self.get(src)) {
            Some(_) if take => self.take_pair(src, targets),
            Some((first, second)) => {
                let (first, second) = (first.clone(), second.clone());
                self.at(targets[0]).set(first);
                self.at(targets[1]).set(second);
            }
            None if is_var(self.get(src)) => return slow(),
            None => return self.jump_if(true, to),
        }
        Ok(())
    }

    #[inline(always)]
    pub fn test(&mut self, src: Reg, pattern: &Pattern, to: i32) -> Done {
        let frame = self.frame();
        let Some(fits) = quick_match(pattern, &frame[src.index()], frame, self.machine.cx.state)
        else {
            return slow();
        };
        self.jump_if(!fits, to)
    }

    #[inline(always)]
    pub fn bind(&mut self, take: bool, src: Reg, pattern: &Pattern) -> Done {
        pattern::bind(pattern, self.at(src).fetch(take), self.frame(), self.machine.cx.state);
        Ok(())
    }

    /// Each register comes with whether to take it.
    #[inline(always)]
    pub fn cons(&mut self, dst: Reg, head: (Reg, bool), tail: (Reg, bool)) -> Done {
        if is_var(self.get(head.0)) || is_var(self.get(tail.0)) {
            return slow();
        }
        self.set(dst, Value::cons(self.at(head.0).fetch(head.1), self.at(tail.0).fetch(tail.1)))
    }

    #[inline(always)]
    pub fn structure(&mut self, update: bool, dst: Reg, first: Reg, site: &StructSite) -> Done {
        let values = self.at(first).skip(update.into()).slice(site.keys.len());
        let mut record = match site.defaults.pinned() {
            _ if update => self.at(first).take(),
            Some(defaults) => defaults.value.clone(),
            None => return slow(),
        };
        if fill_struct(&mut record, site, values).is_none() {
            if update {
                self.at(first).set(record);
            }
            return slow();
        }
        self.set(dst, record)
    }

    #[inline(always)]
    pub fn field(&mut self, dst: Reg, src: Reg, hint: &Hint, key: Sym) -> Done {
        let Some(record) = self.get(src).as_record() else {
            cold_path();
            return match fact_field(self.get(src), key) {
                Some(value) if !is_var(value) => self.set(dst, value.clone()),
                _ => slow(),
            };
        };
        let position = usize::from(hint.0.load(Relaxed));
        match (record.shape.keys().get(position), record.values.get(position)) {
            (Some(&found), Some(value)) if found == key && !is_var(value) => {
                self.set(dst, value.clone())
            }
            _ => slow(),
        }
    }

    #[inline(always)]
    pub fn index(&mut self, dst: Reg, src: Reg, key: Reg) -> Done {
        let (container, key) = (self.get(src), self.get(key));
        let found = match (container.as_tuple(), key.as_int()) {
            (Some(items), Some(index)) => items.get(index as usize),
            _ if key.is_heap() && (key.is_cell() || !is_small_key(key)) => return slow(),
            _ => match container.as_map() {
                Some(map) => map.get(key),
                None => return slow(),
            },
        };
        if found.is_some_and(is_var) {
            slow()
        } else {
            self.set(dst, found.cloned().unwrap_or_default())
        }
    }

    #[inline(always)]
    pub fn peek(&mut self) -> Done {
        if self.machine.cx.is_in_transaction() {
            slow()
        } else if self.machine.cx.turn.peek().is_none() {
            Err(Detour::Wait)
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    pub fn test_message(&mut self, pattern: &Pattern, to: i32) -> Done {
        let (frame, cx) = (self.frame(), &mut self.machine.cx);
        let fits =
            cx.turn.peek().map_or(Some(false), |it| quick_match(pattern, it, frame, cx.state));
        let Some(fits) = fits else { return slow() };
        self.jump_if(!fits, to)
    }

    #[inline(always)]
    pub fn take_message(&mut self, dst: Reg) -> Done {
        match self.machine.cx.turn.take() {
            Some(message) => self.set(dst, message),
            None => self.set(dst, Value::VOID),
        }
    }
}

/// `None` if it would take long.
#[inline(always)]
fn quick_match(pattern: &Pattern, value: &Value, frame: &[Value], state: &State) -> Option<bool> {
    let is_quick = Cell::new(true);
    let give_up = |_: &Value, _: &Value| {
        is_quick.set(false);
        false
    };
    let fits = pattern::matches(pattern, value, frame, state, &give_up);
    is_quick.get().then_some(fits)
}

/// Whether hashing it costs too little to count.
#[inline(never)]
fn is_small_key(key: &Value) -> bool {
    crate::machine::hashing_work(key) < 256
}
