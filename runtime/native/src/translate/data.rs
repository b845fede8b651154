//! Moving values, building them, reading their parts, and receiving them.
#![allow(unsafe_code)]

use super::Translator;
use super::state::{Hold, Slot, Val};
use crate::ir::{Condition, Word};
use crate::limits;
use crate::run::queries;
use crate::study::Kinds;
use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::condcodes::IntCC;
use kc3_lang::bytecode::{Global, Reg, StructSite};
use kc3_lang::value::{Kind, Shape, raw};
use kc3_lang::{Sym, Value, sym};

pub const RECORD: Kinds = Kinds::only(Kind::Record);
pub const STRINGS: Kinds = Kinds::all(&[Kind::Str, Kind::ShortStr]);
const MAPS: Kinds = Kinds::all(&[Kind::Record, Kind::Trie]);

pub fn tuple_head(size: usize) -> u64 {
    Kind::Tuple as u64 | (size as u64) << 32
}

/// The shape of a record, if that is known.
pub fn shape_of<'a>(val: &Val) -> Option<&'a Shape> {
    if val.kinds != RECORD || val.model == 0 {
        return None;
    }
    // SAFETY: a model is a constant, or is held by the notes of a function that outlives the unit.
    unsafe {
        raw::value(Kind::Shape as u64, val.model)
            .as_shape()
            .map(|shape| &*std::ptr::from_ref(shape))
    }
}

impl<'a> Translator<'a> {
    /// Ends the instruction with its result.
    pub(super) fn finish(&mut self, dst: Reg, result: impl Into<Slot>) -> bool {
        self.set(self.reg(dst), result);
        self.next();
        true
    }

    /// Calls one of `queries` that gives a value, or an unset one to refuse.
    pub(super) fn ask(&mut self, query: *const (), arguments: &[Word], hold: Hold) -> Val {
        let [head, bits] = self.ir.call_rust(query, arguments);
        Val::new(head, bits, self.any | Kinds::UNSET, hold)
    }

    /// The same for a part of `container`.
    pub(super) fn ask_for_part(&mut self, query: *const (), container: &Val, key: &Val) -> Val {
        self.ask(query, [container.words(), key.words()].as_flattened(), container.hold_of_parts())
    }

    /// The same for a map. The default needs no reference.
    pub(super) fn look_up(&mut self, map: &Val, key: &Val, default: &Val) -> Val {
        let words = [map.words(), key.words(), default.words()];
        self.ask(queries::look_up as _, words.as_flattened(), map.hold_of_parts())
    }

    fn bail_if_refused(&mut self, val: Val) -> Val {
        let is_given = !self.has_kind(&val, Kinds::UNSET);
        self.bail_unless(is_given);
        val.within(self.any)
    }

    pub(super) fn copy(&mut self, take: bool, dst: Reg, src: Reg, must_be_set: bool) -> bool {
        let (dst, src) = (self.reg(dst), self.reg(src));
        let refused = if must_be_set { Kinds::VAR | Kinds::UNSET } else { Kinds::VAR };
        self.expect_not(&self.state.describe(src), 0, refused);
        if take && self.state.slots[src] != Slot::Empty {
            let moved = self.state.set_aside(src);
            self.overwrite(dst, moved);
        } else {
            self.set(dst, self.state.borrow(src));
        }
        self.next();
        true
    }

    /// The value of a cell that is immortal and seldom replaced. The unit then depends on it.
    fn assume(&mut self, global: &'static Global) -> Option<&'static Value> {
        let value = &global.watch().then(|| global.pinned())??.value;
        self.assumptions.globals.push((global, value.words()));
        Some(value).filter(|value| value.kind() != Kind::Var)
    }

    pub(super) fn global(&mut self, global: &'static Global) -> Val {
        if let Some(value) = self.assume(global) {
            return Val::constant(value);
        }
        let (arguments, is_steady) = ([self.ir.run().into(), Word::of(global)], global.watch());
        let val = match is_steady {
            true => self.ask(queries::read_global as _, &arguments, Hold::Outer),
            false => self.ask(queries::fetch_global as _, &arguments, Hold::Owned),
        };
        if is_steady && !self.is_wary {
            // It may have begun to change often, which the next version will know.
            let (is_given, exit) = (!self.has_kind(&val, Kinds::UNSET), self.failed_guess());
            self.ir.unless(is_given, exit);
        } else {
            self.bail_if_refused(val);
            self.effect();
        }
        val.within(self.any - Kinds::VAR)
    }

    pub(super) fn capture(&mut self, index: u16) -> Val {
        let (function, slot) = (self.scope().base, usize::from(index) + 1);
        let any = self.any;
        self.any = any | Kinds::UNSET;
        let val = match self.state.fields(function) {
            Some(fields) => fields[slot],
            None => self.field(&self.state.describe(function), slot),
        };
        self.any = any;
        if !val.kinds.meets(Kinds::VAR) {
            return val;
        } else if !self.is_wary && !self.seen().defies_guesses() {
            let (is_plain, exit) = (!self.has_kind(&val, Kinds::VAR), self.failed_guess());
            self.ir.unless(is_plain, exit);
            return if is_plain == Condition::Known(false) {
                val
            } else {
                self.narrow(&val, val.kinds - Kinds::VAR)
            };
        }
        let run = self.ir.run().into();
        let found = self.ask(queries::follow as _, &[run, val.head, val.bits], Hold::Outer);
        let found = self.bail_if_refused(found);
        self.count(found)
    }

    /// A tuple, or a record or a closure that starts with `model`, of a run of registers.
    pub(super) fn slab(
        &mut self,
        kind: Kind,
        dst: Reg,
        model: Option<&Value>,
        first: Reg,
        count: usize,
    ) -> bool {
        if count + usize::from(model.is_some()) >= raw::CLASSES {
            return false;
        }
        let model = model.map(|model| self.state.scratch(Val::constant(model)));
        let registers: Vec<usize> =
            model.into_iter().chain(self.reg(first)..self.reg(first) + count).collect();
        let head = if kind == Kind::Tuple { tuple_head(count) } else { kind as u64 };
        self.gather(self.reg(dst), head, &registers);
        self.next();
        true
    }

    pub(super) fn record(&mut self, dst: Reg, first: Reg, shape: &Value) -> bool {
        let count = shape.as_shape().map_or(0, |shape| shape.keys().len());
        self.slab(Kind::Record, dst, Some(shape), first, count)
    }

    /// Guards a register to be a record of the one shape that the instruction has seen, if there is one.
    pub(super) fn guess_shape(&mut self, register: usize) -> Val {
        let val = self.state.describe(register);
        let Some(model) = self.shape_to_guess(&val) else { return val };
        let record = self.guard_kinds(&val, RECORD);
        let (found, model) = (self.field(&record, 0), model.words().1);
        let is_that_shape = self.ir.compare(IntCC::Equal, found.bits, Word::Known(model));
        self.guard(is_that_shape);
        self.state.learn(&record, |copy| Val { model, ..copy });
        Val { model, ..record }
    }

    /// The shape that [`Self::guess_shape`] would give.
    fn likely_shape(&self, register: usize) -> Option<&Shape> {
        let val = self.state.describe(register);
        shape_of(&val).or(self.shape_to_guess(&val).and_then(Value::as_shape))
    }

    fn shape_to_guess(&self, val: &Val) -> Option<&'a Value> {
        let is_open = val.model == 0 && self.likely(val, 0) == RECORD && !self.is_wary;
        self.seen().model().filter(|model| is_open && model.as_shape().is_some())
    }

    pub(super) fn structure(
        &mut self,
        update: bool,
        dst: Reg,
        first: Reg,
        site: &StructSite,
    ) -> bool {
        let (old, first) = (self.reg(first), self.reg(first) + usize::from(update));
        let defaults = if update { None } else { self.assume(site.defaults) };
        let shape = if update {
            self.likely_shape(old)
        } else {
            defaults.and_then(Value::as_record).map(|it| it.shape)
        };
        let Some(shape) = shape
            .filter(|it| it.module() == Some(site.module) && it.keys().len() + 1 < raw::CLASSES)
        else {
            return false;
        };
        // For each value, its slot and whether that converts to a float.
        let place = |(key, _): &(Sym, _)| {
            let position = shape.position(*key)?;
            let cast = shape.fields()[position].cast;
            cast.is_none_or(|cast| cast == sym!("F64")).then_some((position + 1, cast.is_some()))
        };
        let len = shape.keys().len() + 1;
        let Some(places) = site.keys.iter().map(place).collect::<Option<Vec<_>>>() else {
            return false;
        };
        for (offset, _) in places.iter().enumerate().filter(|(_, (_, is_float))| *is_float) {
            self.guard_kinds(&self.state.describe(first + offset), Kinds::F64);
        }
        let source = match defaults {
            Some(defaults) => self.state.scratch(Val::constant(defaults)),
            None => {
                let model = self.guess_shape(old).model;
                // SAFETY: as in `shape_of`.
                let shape = Val::constant(&*unsafe { raw::value(Kind::Shape as u64, model) });
                if let Slot::Val(record) = self.state.slots[old] {
                    self.state.loads.insert(0, (record.bits, 0, shape));
                }
                old
            }
        };
        let wanted: Vec<bool> =
            (0..len).map(|slot| places.iter().all(|place| place.0 != slot)).collect();
        let mut registers = self.split(source, &wanted);
        places
            .iter()
            .enumerate()
            .for_each(|(offset, place)| self.overwrite(registers[place.0], first + offset));
        registers.truncate(len);
        self.gather(self.reg(dst), Kind::Record as u64, &registers);
        self.next();
        true
    }

    /// Each register comes with whether to take it.
    pub(super) fn cons(&mut self, dst: Reg, head: (Reg, bool), tail: (Reg, bool)) -> bool {
        for (position, (register, _)) in [head, tail].into_iter().enumerate() {
            self.expect_not(&self.state.describe(self.reg(register)), position, Kinds::VAR);
        }
        let parts = [head, tail].map(|(register, take)| self.fetch(self.reg(register), take));
        let cell = self.allocate(Kind::Cons as u64, &parts);
        self.finish(dst, cell)
    }

    pub(super) fn list(&mut self, dst: Reg, first: Reg, count: usize) -> bool {
        if !(1..=raw::CLASSES).contains(&count) {
            return false;
        }
        let first = self.reg(first);
        let mut list = self.take(first + count - 1);
        for register in (first..first + count - 1).rev() {
            let head = self.take(register);
            list = self.allocate(Kind::Cons as u64, &[head, list]);
        }
        self.finish(dst, list)
    }

    pub(super) fn concat(&mut self, dst: Reg, first: Reg, count: usize) -> bool {
        if count > limits::MOST_ARGUMENTS {
            return false;
        }
        let registers = self.reg(first)..self.reg(first) + count;
        let parts: Vec<Val> = registers.clone().map(|register| self.peek(register)).collect();
        let words = [self.fill_buffer(&parts).into(), Word::Known(count as u64)];
        let text = self.ask(queries::concat as _, &words, Hold::Owned);
        self.attempt.expects_others = true;
        let text = self.guard_not(&text, Kinds::UNSET).within(STRINGS);
        self.effect();
        self.state.work += limits::INSTRUCTIONS_PER_BUILTIN;
        self.clear(registers);
        self.finish(dst, text)
    }

    /// Slot `index` of the slab in a register, lent.
    pub(super) fn part(&mut self, register: usize, index: usize) -> Val {
        match self.state.fields(register) {
            Some(fields) => fields.get(index).copied().unwrap_or(Val::constant(&Value::VOID)),
            None => self.field(&self.state.describe(register), index),
        }
    }

    pub(super) fn read_field(&mut self, dst: Reg, src: Reg, key: Sym) -> bool {
        let src = self.reg(src);
        let found = match self.likely_shape(src).map(|shape| shape.position(key)) {
            Some(None) => return false,
            Some(Some(position)) => {
                self.guess_shape(src);
                self.part(src, position + 1)
            }
            None => {
                let container = self.peek(src);
                self.ask_for_part(queries::entry as _, &container, &Val::constant(&key.into()))
            }
        };
        let found = self.guard_not(&found, Kinds::VAR | Kinds::UNSET);
        self.finish(dst, found)
    }

    pub(super) fn index(&mut self, dst: Reg, src: Reg, key: Reg) -> bool {
        let (src, key, tuples) = (self.reg(src), self.reg(key), Kinds::only(Kind::Tuple));
        let [container, position] = [src, key].map(|register| self.state.describe(register));
        let is_positional = self.likely(&position, 1).meets(Kinds::ANY_INT);
        let ways = [tuples, MAPS].into_iter().filter(|&way| way == MAPS || is_positional);
        let way =
            ways.filter(|&way| self.likely(&container, 0).meets(way)).nth(self.attempt.number);
        let found = match way {
            None => return false,
            Some(MAPS) => {
                let [map, key] = [src, key].map(|register| self.peek(register));
                self.attempt.expects_others = !self.likely(&map, 0).is_within(MAPS | tuples);
                self.look_up(&map, &key, &Val::constant(&Value::VOID))
            }
            Some(_) => self.item(src, position),
        };
        let found = self.guard_not(&found, Kinds::VAR | Kinds::UNSET);
        self.finish(dst, found)
    }

    fn item(&mut self, src: usize, position: Val) -> Val {
        let tuple =
            if position.bits.known().is_some() { self.state.describe(src) } else { self.peek(src) };
        self.attempt.expects_others = !self.likely(&position, 1).is_within(Kinds::ANY_INT);
        let tuple = self.expect(&tuple, 0, Kinds::only(Kind::Tuple));
        let position = self.expect(&position, 1, Kinds::ANY_INT);
        let size = match tuple.head {
            Word::Known(head) => Word::Known(head >> 32),
            head => self.ir.binary(Opcode::Ushr, head, 32).into(),
        };
        let is_inside = self.ir.compare(IntCC::UnsignedLessThan, position.bits, size);
        self.guard(is_inside);
        if let Some(index) =
            position.bits.known().filter(|&index| index < 1 << 16 || tuple.bits == Word::Varying)
        {
            return self.part(src, index as usize);
        }
        let offset =
            self.ir.binary(Opcode::Ishl, position.bits, i64::from(size_of::<Value>().ilog2()));
        let shifted = self.ir.binary(Opcode::Iadd, tuple.bits, offset);
        self.field(&Val { bits: shifted.into(), ..tuple }, 0)
    }

    pub(super) fn peek_message(&mut self) -> bool {
        let run = self.ir.run().into();
        let message = self.ask(queries::peek as _, &[run], Hold::Outer);
        self.bail_if_refused(message);
        self.next();
        true
    }

    pub(super) fn take_message(&mut self, dst: Reg) -> bool {
        let run = self.ir.run().into();
        let message = self.ask(queries::take_message as _, &[run], Hold::Owned);
        self.effect();
        self.finish(dst, message.within(self.any))
    }
}
