//! References: who counts which, when objects are really allocated, and when they are freed.
//!
//! A copy borrows from its source, and is counted only if it is stored, or if the source goes first.
#![allow(unsafe_code)]

use super::Translator;
use super::state::{Hold, Husk, Slot, Val};
use crate::backend::{FIRST, ROOM, write_give};
use crate::ir::{Condition, Ir, TRUSTED, Word, emit};
use crate::limits;
use crate::run::Run;
use crate::study::Kinds;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{self};
use cranelift_codegen::isa::CallConv;
use kc3_lang::Value;
use kc3_lang::value::raw;
use std::ops::Range;

fn slot_offset(index: usize) -> usize {
    raw::SLOTS + index * size_of::<Value>()
}

/// The header of a slab with one reference.
fn sole_header(len: usize) -> Word {
    Word::Known(1 | (len as u64) << (8 * raw::LENGTH))
}

/// The thread's spare slabs, and where those of that length are.
fn spare(ir: &mut Ir, len: usize) -> (ir::Value, usize) {
    let run = ir.run();
    (ir.load(run, Run::SPARE), len * size_of::<raw::Class>())
}

fn call_stub(ir: &mut Ir, stub: Word, words: [Word; 2]) {
    let [] = ir.call(CallConv::PreserveAll, stub, &words);
}

fn take_spare(ir: &mut Ir, len: usize, refill: Word) -> ir::Value {
    let (classes, class) = spare(ir, len);
    let (first, empty, ready) = (ir.load(classes, class + FIRST), ir.cold_block(), ir.new_block());
    let object = ir.parameter(ready);
    emit!(ir, brif(first, ready, &[first.into()], empty, &[]));
    ir.block = empty;
    call_stub(ir, refill, [Word::Known(len as u64); 2]);
    let first = ir.load(classes, class + FIRST);
    ir.jump(ready, &[first]);
    ir.block = ready;
    let (next, room) = (ir.load(object, 0), ir.load(classes, class + ROOM));
    let room = ir.add(room, 1);
    ir.store(room, classes, class + ROOM);
    ir.store(next, classes, class + FIRST);
    ir.store(sole_header(len), object, 0);
    object
}

impl Translator<'_> {
    fn change_count(&mut self, val: &Val, stub: Word) {
        self.effect();
        let is_object = self.has_kind(val, Kinds::HEAP);
        self.ir.when(is_object, false, |ir| call_stub(ir, stub, val.words()));
    }

    /// The value with a reference of its own.
    pub(super) fn count(&mut self, val: Val) -> Val {
        if matches!(val.hold, Hold::Free | Hold::Owned) {
            return val;
        }
        self.change_count(&val, self.stubs.retain);
        Val { hold: Hold::Owned, ..val }
    }

    fn release(&mut self, val: &Val) {
        if val.hold == Hold::Owned {
            self.change_count(val, self.stubs.release);
        }
    }

    /// Counts all that borrows from a register. Where a borrower is one of `spare`, it takes that reference.
    fn settle(&mut self, root: usize, spare: &mut [Val]) {
        for register in 0..self.state.slots.len() {
            if self.state.slots[register] == Slot::Alias(root)
                && let (Slot::Virtual(head, _), Some(fields)) =
                    (&self.state.slots[root], self.state.fields(root))
            {
                self.state.slots[register] = Slot::Virtual(*head, fields);
            }
            for index in 0..self.state.slots[register].vals().len() {
                let val = self.state.slots[register].vals()[index];
                if val.hold != Hold::Lent(root) {
                    continue;
                }
                let same =
                    spare.iter_mut().find(|it| it.hold == Hold::Owned && it.words() == val.words());
                match same {
                    Some(owner) => owner.hold = Hold::Free,
                    None => _ = self.count(val),
                }
                self.state.slots[register].vals_mut()[index].hold = Hold::Owned;
            }
        }
    }

    /// Allocates a slab of values that are counted.
    pub(super) fn allocate(&mut self, head: u64, fields: &[Val]) -> Val {
        self.effect();
        let (ir, husks, len) = (&mut self.ir, &mut self.state.husks, fields.len());
        let object = match husks.iter().rposition(|husk| husk.len == len) {
            None => take_spare(ir, len, self.stubs.refill),
            Some(position) => {
                let (husk, lacking, ready) =
                    (husks.remove(position).address, ir.new_block(), ir.new_block());
                emit!(ir, brif(husk, ready, &[husk.into()], lacking, &[]));
                ir.block = lacking;
                let spare = take_spare(ir, len, self.stubs.refill);
                ir.jump(ready, &[spare]);
                ir.block = ready;
                ir.parameter(ready)
            }
        };
        for (index, field) in fields.iter().enumerate() {
            ir.store(field.head, object, slot_offset(index));
            ir.store(field.bits, object, slot_offset(index) + 8);
        }
        Val::slab(head, object.into(), fields.first())
    }

    /// Gives all husks but those to the thread's spare slabs.
    pub(super) fn free_husks(&mut self, kept: &[Husk]) {
        let (husks, give) =
            (std::mem::replace(&mut self.state.husks, kept.to_vec()), self.stubs.give);
        for Husk { len, address } in husks.into_iter().filter(|husk| !kept.contains(husk)) {
            self.effect();
            self.ir.when(Condition::Int(IntCC::NotEqual, address, 0.into()), false, |ir| {
                let class = spare(ir, len);
                write_give(ir, class, [address.into(), Word::Known(len as u64)], give);
            });
        }
    }

    /// The value in a register, lent. A virtual object is allocated.
    pub(super) fn peek(&mut self, register: usize) -> Val {
        let origin = self.state.origin(register);
        if let Slot::Virtual(head, fields) = self.state.slots[origin].clone() {
            let fields: Vec<Val> = fields.into_iter().map(|field| self.count(field)).collect();
            let object = self.allocate(head, &fields);
            self.state.place(origin, object.bits);
        }
        self.state.describe(register)
    }

    /// Empties a register, and gives its value with a reference.
    pub(super) fn take(&mut self, register: usize) -> Val {
        let lent = self.peek(register);
        self.settle(register, &mut []);
        match std::mem::replace(&mut self.state.slots[register], Slot::Empty) {
            Slot::Val(val) => self.count(val),
            _ => lent,
        }
    }

    pub(super) fn fetch(&mut self, register: usize, take: bool) -> Val {
        if take {
            return self.take(register);
        }
        let val = self.peek(register);
        self.count(val)
    }

    /// Empties a register, and gives up what it owns.
    pub(super) fn discard(&mut self, register: usize) {
        if self.state.slots[register] == Slot::Empty {
            return;
        }
        if let Some(heir) = self.state.slots.iter().position(|slot| *slot == Slot::Alias(register))
        {
            self.state.slots[heir] = Slot::Empty;
            return self.state.shift(register, heir);
        }
        let mut gone = std::mem::replace(&mut self.state.slots[register], Slot::Empty);
        self.settle(register, gone.vals_mut());
        gone.vals().iter().for_each(|val| self.release(val));
    }

    /// Discards registers: first those that only borrow, which then need no counting.
    pub(super) fn clear(&mut self, registers: Range<usize>) {
        for register in registers.clone() {
            if self.state.slots[register].vals().iter().all(|val| val.hold != Hold::Owned) {
                self.discard(register);
            }
        }
        // An object that moved to its alias is met again.
        while let Some(register) = registers.clone().find(|&it| self.state.slots[it] != Slot::Empty)
        {
            self.discard(register);
        }
    }

    /// Moves one register over another.
    pub(super) fn overwrite(&mut self, dst: usize, src: usize) {
        if dst != src {
            self.discard(dst);
            self.state.shift(src, dst);
        }
    }

    pub(super) fn set(&mut self, dst: usize, slot: impl Into<Slot>) {
        // It may borrow from what it replaces.
        let scratch = self.state.scratch(slot);
        self.overwrite(dst, scratch);
        self.state.slots.pop();
    }

    /// Slot `index` of a slab that is lent.
    pub(super) fn field(&mut self, object: &Val, index: usize) -> Val {
        if let [Word::Known(head), Word::Known(bits)] = object.words() {
            // SAFETY: a constant outlives the unit.
            let object = unsafe { raw::value(head, bits) };
            // Where it has no such slot, a test that was not folded keeps this code from running.
            return Val::constant(raw::slots(&object).get(index).unwrap_or(&Value::VOID));
        }
        let hold = object.hold_of_parts();
        let mut loads = self.state.loads.iter();
        let known = loads.find(|it| (it.0, it.1) == (object.bits, index)).map(|it| it.2);
        let val = known.unwrap_or_else(|| {
            let [head, bits] =
                [0, 8].map(|word| self.ir.load(object.bits, slot_offset(index) + word));
            let val = Val::new(head, bits, self.any, Hold::Outer);
            self.state.loads.push((object.bits, index, val));
            val
        });
        if val.hold == Hold::Free { val } else { Val { hold, ..val } }
    }

    /// Empties a register that holds a slab of at least `wanted.len()` values, and gives scratch
    /// registers with those that are wanted. They are moved out if nothing else holds the slab.
    pub(super) fn split(&mut self, register: usize, wanted: &[bool]) -> Vec<usize> {
        let (object, len) = (self.state.describe(register).lent_by(register), wanted.len());
        let is_own = matches!(self.state.slots[register], Slot::Val(Val { hold: Hold::Owned, .. }));
        let mut parts = match self.state.fields(register) {
            Some(fields) => fields,
            None => (0..len).map(|index| self.field(&object, index)).collect(),
        };
        if is_own && len < raw::CLASSES {
            let object = self.take(register);
            self.take_apart(&object, &parts, wanted);
            parts
                .iter_mut()
                .for_each(|part| *part = Val { hold: Hold::Owned, ..*part }.within(self.any));
        }
        let parts = parts.into_iter().zip(wanted);
        let parts =
            parts.map(|(part, &is_wanted)| if is_wanted { part.into() } else { Slot::Empty });
        let scratch = parts.map(|part| self.state.scratch(part)).collect();
        self.discard(register);
        scratch
    }

    /// True, after a guard, if a variable holds a slab that others hold too. It can then keep that,
    /// so that the parts are borrowed and not counted.
    pub(super) fn guess_shared(&mut self, register: usize) -> bool {
        let Slot::Val(object @ Val { hold: Hold::Owned, .. }) = self.state.slots[register] else {
            return false;
        };
        let variables = self.scope().profile.proto().first_temporary(self.at.index);
        let may_guess = register < self.scope().base + variables
            && !self.scope().profile.has_loop()
            && self.seen().had_only_shared_objects()
            && !self.seen().defies_guesses()
            && !self.is_wary;
        if may_guess {
            let (address, exit) = (self.ir.int(object.bits), self.failed_guess());
            let count = emit!(self.ir, atomic_load(I32, TRUSTED, address));
            self.ir.unless(Condition::Int(IntCC::NotEqual, count, 1.into()), exit);
        }
        may_guess
    }

    /// Trades a reference to a slab for references to the wanted ones of its parts.
    fn take_apart(&mut self, object: &Val, parts: &[Val], wanted: &[bool]) {
        self.effect();
        let latest = self.state.husks.len().saturating_sub(limits::MOST_HUSKS - 1);
        let kept = self.state.husks[latest..].to_vec();
        self.free_husks(&kept);
        let (address, shared, done) =
            (self.ir.int(object.bits), self.ir.new_block(), self.ir.new_block());
        let header = emit!(self.ir, atomic_load(I64, TRUSTED, address));
        let counted = |is_wanted: bool| {
            let parts = parts.iter().zip(wanted).filter(move |(_, it)| **it == is_wanted);
            parts.map(|(part, _)| part).filter(|part| part.hold != Hold::Free)
        };
        // A fact has more slots than items, and so goes the way of the shared.
        self.ir.unless(Condition::Int(IntCC::Equal, header, sole_header(parts.len())), shared);
        counted(false).for_each(|part| self.change_count(part, self.stubs.release));
        self.ir.jump(done, &[address]);
        self.ir.block = shared;
        counted(true).for_each(|part| self.change_count(part, self.stubs.retain));
        self.change_count(object, self.stubs.release);
        let none = self.ir.int(0);
        self.ir.jump(done, &[none]);
        self.ir.block = done;
        self.state.husks.push(Husk { len: parts.len(), address: self.ir.parameter(done) });
    }

    /// Puts a virtual object in `dst`, made of these registers, which are emptied.
    pub(super) fn gather(&mut self, dst: usize, head: u64, registers: &[usize]) {
        registers.iter().for_each(|&register| _ = self.peek(register));
        let object = self.state.scratch(Slot::Virtual(head, Vec::new()));
        for &register in registers {
            let val = match std::mem::replace(&mut self.state.slots[register], Slot::Empty) {
                Slot::Val(val) => val,
                _ => Val::constant(&Value::VOID),
            };
            if let Slot::Virtual(_, fields) = &mut self.state.slots[object] {
                fields.push(val);
            }
            self.state.reroot(register, object);
        }
        self.overwrite(dst, object);
    }
}
