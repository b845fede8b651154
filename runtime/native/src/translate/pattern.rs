//! Testing patterns, and taking values apart.

use super::Translator;
use super::data::{shape_of, tuple_head};
use super::state::{Hold, Slot, State, Val};
use crate::ir::{Condition, Word};
use crate::run::queries;
use crate::study::Kinds;
use cranelift_codegen::ir::Block;
use cranelift_codegen::ir::condcodes::IntCC;
use kc3_lang::Value;
use kc3_lang::bytecode::{Pattern, Reg};
use kc3_lang::value::Kind;

const CONS: Kinds = Kinds::only(Kind::Cons);
const TUPLE: Kinds = Kinds::only(Kind::Tuple);
/// Larger patterns are left to the interpreter, which also bounds the recursion here.
const MOST_PARTS: usize = 64;

/// Where a test goes once the value does not match, and the state there.
type Mismatch = (Option<Block>, State);

/// A value that is lent, with its slots if it is virtual.
struct Subject(Val, Option<Vec<Val>>);

impl From<Val> for Subject {
    fn from(val: Val) -> Self {
        Self(val, None)
    }
}

fn is_small(pattern: &Pattern) -> bool {
    let mut open = vec![pattern];
    for _ in 0..MOST_PARTS {
        match open.pop() {
            None => return true,
            Some(Pattern::Tuple(items) | Pattern::List(items)) => open.extend(items),
            Some(Pattern::Both(both)) => open.extend(&**both),
            Some(Pattern::Keyed(_, entries)) => open.extend(entries.iter().map(|(_, value)| value)),
            Some(_) => {}
        }
    }
    false
}

impl Translator<'_> {
    fn subject(&self, register: usize) -> Subject {
        Subject(self.state.describe(register), self.state.fields(register))
    }

    fn slot_of(&mut self, Subject(val, fields): &Subject, index: usize) -> Val {
        fields.as_ref().map_or_else(|| self.field(val, index), |fields| fields[index])
    }

    fn key(&self, key: &Pattern) -> Val {
        match key {
            Pattern::Equal(key) => Val::constant(key),
            Pattern::EqualTo(register) => self.state.describe(self.reg(*register)),
            _ => Val::constant(&Value::VOID),
        }
    }

    /// What a pattern finds under a key; unset for nothing.
    fn entry(&mut self, subject: &Subject, key: &Pattern) -> Val {
        match (shape_of(&subject.0), key) {
            (Some(shape), Pattern::Equal(key)) => {
                match key.as_sym().and_then(|key| shape.position(key)) {
                    Some(position) => self.slot_of(subject, position + 1),
                    None => Val::constant(&Value::UNSET),
                }
            }
            _ => self.ask_for_part(queries::entry as _, &subject.0, &self.key(key)),
        }
    }

    /// Allocates what the pattern cannot look into while it is virtual, and guesses a record's shape.
    fn prepare(&mut self, src: Option<usize>, pattern: &Pattern) {
        let mut pins: Vec<Reg> = Vec::new();
        pattern
            .registers(&mut |register, is_written| pins.extend((!is_written).then_some(register)));
        pins.iter().for_each(|&pin| _ = self.peek(self.reg(pin)));
        let Some(src) = src else { return };
        let is_record = shape_of(&self.state.describe(src)).is_some();
        match pattern {
            Pattern::Tuple(_) | Pattern::List(_) => {}
            Pattern::Keyed(..) if is_record && pins.is_empty() => {}
            _ => _ = self.peek(src),
        }
        self.attempt.expects_others = self.seen().kinds(0).meets(Kinds::CELLS);
        if matches!(pattern, Pattern::Keyed(..)) {
            self.guess_shape(src);
        }
    }

    /// Tests a register, or else the peeked message.
    pub(super) fn test(&mut self, src: Option<Reg>, pattern: &Pattern, to: i32) -> bool {
        if !is_small(pattern) {
            return false;
        }
        let src = src.map(|src| self.reg(src));
        self.prepare(src, pattern);
        let subject = match src {
            Some(src) => self.subject(src),
            None => {
                let run = self.ir.run().into();
                self.ask(queries::peeked as _, &[run], Hold::Outer).within(self.any).into()
            }
        };
        let mut mismatch: Mismatch = (None, self.state.clone());
        if self.fits(&subject, pattern, &mut mismatch).is_some() {
            self.next();
        }
        if let (Some(block), state) = mismatch {
            (self.ir.block, self.state) = (block, state);
            self.jump(to);
        }
        true
    }

    /// Goes on if the condition holds. `None` if it never does, and then the block has ended.
    fn require(&mut self, condition: Condition, mismatch: &mut Mismatch) -> Option<()> {
        if condition != Condition::Known(true) {
            let block = *mismatch.0.get_or_insert_with(|| {
                // All later tests come after this one, so what is known here holds for them.
                mismatch.1 = self.state.clone();
                self.ir.new_block()
            });
            match condition {
                Condition::Known(_) => self.ir.jump(block, &[]),
                _ => self.ir.unless(condition, block),
            }
        }
        (condition != Condition::Known(false)).then_some(())
    }

    fn require_kinds(&mut self, val: &Val, kinds: Kinds, mismatch: &mut Mismatch) -> Option<Val> {
        let condition = self.has_kind(val, kinds);
        self.require(condition, mismatch)?;
        Some(self.narrow(val, kinds))
    }

    fn is_tuple(&mut self, val: &Val, size: usize) -> Condition {
        match val.kinds.meets(TUPLE) {
            true => self.ir.compare(IntCC::Equal, val.head, Word::Known(tuple_head(size))),
            false => Condition::Known(false),
        }
    }

    fn learn_tuple(&mut self, val: &Val, size: usize) -> Val {
        let sized = |copy: Val| Val { head: Word::Known(tuple_head(size)), ..copy.within(TUPLE) };
        self.state.learn(val, sized);
        sized(*val)
    }

    fn fits(
        &mut self,
        subject: &Subject,
        pattern: &Pattern,
        mismatch: &mut Mismatch,
    ) -> Option<()> {
        if matches!(pattern, Pattern::Any | Pattern::Bind(_)) {
            return Some(());
        }
        let cells = if matches!(pattern, Pattern::Equal(_)) { Kinds::CELLS } else { Kinds::VAR };
        let mut subject = Subject(self.guard_not(&subject.0, cells), subject.1.clone());
        let val = subject.0;
        match pattern {
            Pattern::Any | Pattern::Bind(_) => Some(()),
            Pattern::Equal(wanted) if Kinds::of(wanted).is_within(Kinds::CANONICAL) => {
                // Symbols mostly differ from other symbols, so that is tested before the kind.
                if wanted.as_sym().is_some() && val.kinds.meets(Kinds::of(wanted)) {
                    let is_same =
                        self.ir.compare(IntCC::Equal, val.bits, Val::constant(wanted).bits);
                    self.require(is_same, mismatch)?;
                    return self.require_kinds(&val, Kinds::of(wanted), mismatch).map(drop);
                }
                let val = self.require_kinds(&val, Kinds::of(wanted), mismatch)?;
                let is_same = self.is_same(&Val::constant(wanted), &val);
                self.require(is_same, mismatch)
            }
            Pattern::Equal(wanted) if let Some(wanted) = wanted.as_int() => {
                let val = self.guard_not(&val, Kinds::OTHER_NUMBERS);
                let val = self.require_kinds(&val, Kinds::ANY_INT, mismatch)?;
                let is_equal = self.ir.compare(IntCC::Equal, val.bits, wanted);
                self.require(is_equal, mismatch)
            }
            Pattern::Equal(_) | Pattern::EqualTo(_) => {
                let order = self.order(&self.key(pattern), &val);
                self.require(Condition::Int(IntCC::Equal, order, 0.into()), mismatch)
            }
            Pattern::OfType(name) => {
                self.require_answer(queries::has_type as _, &val, (*name).into(), mismatch)
            }
            Pattern::Both(both) => {
                both.iter().try_for_each(|pattern| self.fits(&subject, pattern, mismatch))
            }
            Pattern::Tuple(items) => {
                let is_tuple = self.is_tuple(&val, items.len());
                self.require(is_tuple, mismatch)?;
                subject.0 = self.learn_tuple(&val, items.len());
                items.iter().enumerate().try_for_each(|(index, item)| {
                    let part = self.slot_of(&subject, index);
                    self.fits(&part.into(), item, mismatch)
                })
            }
            Pattern::List(items) => {
                let (rest, firsts) = items.split_last()?;
                for item in firsts {
                    let cell = self.require_kinds(&subject.0, CONS, mismatch)?;
                    let (head, tail) = (self.field(&cell, 0), self.field(&cell, 1));
                    self.fits(&head.into(), item, mismatch)?;
                    subject = tail.into();
                }
                self.fits(&subject, rest, mismatch)
            }
            Pattern::Keyed(module, entries) => {
                match shape_of(&val) {
                    Some(shape) => self.require(
                        Condition::Known(module.is_none() || shape.module() == *module),
                        mismatch,
                    )?,
                    None => self.require_answer(
                        queries::is_keyed as _,
                        &val,
                        (*module).into(),
                        mismatch,
                    )?,
                }
                entries.iter().try_for_each(|(key, item)| {
                    let found = self.entry(&subject, key);
                    let found =
                        self.require_kinds(&found, Kinds::EVERYTHING - Kinds::UNSET, mismatch)?;
                    self.fits(&found.into(), item, mismatch)
                })
            }
        }
    }

    fn require_answer(
        &mut self,
        query: *const (),
        val: &Val,
        name: Value,
        mismatch: &mut Mismatch,
    ) -> Option<()> {
        let name = Val::constant(&name);
        let [answer] = self.ir.call_rust(query, &[val.head, val.bits, name.head, name.bits]);
        self.require(Condition::Int(IntCC::NotEqual, answer, 0.into()), mismatch)
    }

    pub(super) fn bind(&mut self, take: bool, src: Reg, pattern: &Pattern) -> bool {
        let src = self.reg(src);
        if !is_small(pattern) || !self.could_fit(src, pattern) {
            return false;
        }
        self.prepare(Some(src), pattern);
        if self.any.meets(Kinds::VAR) {
            self.guard_no_variables(&self.subject(src), pattern);
        }
        let is_slab = match pattern {
            Pattern::Tuple(items) => !items.is_empty(),
            Pattern::List(items) => items.len() > 1,
            _ => false,
        };
        let take = take && !(is_slab && self.guess_shared(src));
        let subject = self.subject_to_split(take, src);
        let mut bound: Vec<(Reg, usize)> = Vec::new();
        self.destructure(subject, pattern, &mut bound);
        bound.into_iter().for_each(|(dst, scratch)| self.overwrite(self.reg(dst), scratch));
        self.next();
        true
    }

    /// A scratch register with the value to take apart.
    fn subject_to_split(&mut self, take: bool, src: usize) -> usize {
        if take { self.state.set_aside(src) } else { self.state.scratch(self.state.borrow(src)) }
    }

    /// False for a virtual object that the test before can only have let through by way of the interpreter.
    fn could_fit(&self, src: usize, pattern: &Pattern) -> bool {
        let Subject(val, fields) = self.subject(src);
        fields.is_none()
            || match pattern {
                Pattern::Tuple(items) => val.head == Word::Known(tuple_head(items.len())),
                other => !matches!(other, Pattern::List(_)),
            }
    }

    /// A part that is taken apart in its turn could be a variable that is set.
    fn guard_no_variables(&mut self, subject: &Subject, pattern: &Pattern) {
        if matches!(pattern, Pattern::Bind(_)) || !pattern.binds() {
            return;
        }
        let mut subject = Subject(self.guard_not(&subject.0, Kinds::VAR), subject.1.clone());
        match pattern {
            Pattern::Both(both) => {
                both.iter().for_each(|item| self.guard_no_variables(&subject, item))
            }
            Pattern::Tuple(items) => items.iter().enumerate().for_each(|(index, item)| {
                let part = self.slot_of(&subject, index);
                self.guard_no_variables(&part.into(), item);
            }),
            Pattern::List(items) if let Some((rest, firsts)) = items.split_last() => {
                for item in firsts {
                    let (head, tail) = (self.field(&subject.0, 0), self.field(&subject.0, 1));
                    self.guard_no_variables(&head.into(), item);
                    subject = tail.into();
                }
                self.guard_no_variables(&subject, rest);
            }
            Pattern::Keyed(_, entries) => {
                for (key, item) in entries
                    .iter()
                    .filter(|(_, item)| !matches!(item, Pattern::Bind(_)) && item.binds())
                {
                    let found = self.entry(&subject, key);
                    self.guard_no_variables(&found.into(), item);
                }
            }
            _ => {}
        }
    }

    /// Empties a scratch register whose value matches, and lists the scratch register of each name.
    fn destructure(&mut self, register: usize, pattern: &Pattern, bound: &mut Vec<(Reg, usize)>) {
        match pattern {
            Pattern::Bind(dst) => return bound.push((*dst, register)),
            _ if !pattern.binds() => {}
            Pattern::Tuple(items) => {
                self.learn_tuple(&self.state.describe(register), items.len());
                let wanted: Vec<bool> = items.iter().map(Pattern::binds).collect();
                let parts = self.split(register, &wanted);
                parts
                    .into_iter()
                    .zip(items)
                    .for_each(|(part, item)| self.destructure(part, item, bound));
            }
            Pattern::List(items) if let Some((rest, firsts)) = items.split_last() => {
                let mut list = register;
                for item in firsts {
                    self.narrow(&self.state.describe(list), CONS);
                    let parts = self.split(list, &[item.binds(), true]);
                    self.destructure(parts[0], item, bound);
                    list = parts[1];
                }
                return self.destructure(list, rest, bound);
            }
            Pattern::Both(both) => {
                self.peek(register);
                let copy = self.state.scratch(self.state.borrow(register));
                self.destructure(copy, &both[0], bound);
                return self.destructure(register, &both[1], bound);
            }
            Pattern::Keyed(_, entries) => {
                for (key, item) in entries.iter().filter(|(_, item)| item.binds()) {
                    let found = self.entry(&self.subject(register), key);
                    let part = self.state.scratch(if found.kinds == Kinds::UNSET {
                        Slot::Empty
                    } else {
                        found.within(self.any).into()
                    });
                    self.destructure(part, item, bound);
                }
            }
            _ => {}
        }
        self.discard(register);
    }

    /// Moves the two parts of the value in `src` to the targets.
    fn unpack(&mut self, take: bool, src: usize, targets: [Reg; 2]) {
        let subject = self.subject_to_split(take, src);
        let parts = self.split(subject, &[true, true]);
        targets.into_iter().zip(parts).for_each(|(dst, part)| self.overwrite(self.reg(dst), part));
    }

    pub(super) fn match_pair(
        &mut self,
        kind: Kind,
        take: bool,
        src: Reg,
        targets: [Reg; 2],
        to: i32,
    ) -> bool {
        let src = self.reg(src);
        let val = self.expect_not(&self.state.describe(src), 0, Kinds::VAR);
        let matches =
            if kind == Kind::Cons { self.has_kind(&val, CONS) } else { self.is_tuple(&val, 2) };
        self.fork(!matches, to, |this, fails| {
            if fails {
                return this.jump(to);
            }
            _ = if kind == Kind::Cons {
                this.narrow(&val, CONS)
            } else {
                this.learn_tuple(&val, 2)
            };
            let take = take && !this.guess_shared(src);
            this.unpack(take, src, targets);
            this.next();
        });
        true
    }

    pub(super) fn next_item(&mut self, src: Reg, head: Reg, to: i32) -> bool {
        let val = self.expect_not(&self.state.describe(self.reg(src)), 0, Kinds::VAR);
        let has_item = self.has_kind(&val, CONS);
        self.fork(has_item, to, |this, has_item| {
            if has_item {
                this.narrow(&val, CONS);
                this.unpack(true, this.reg(src), [head, src]);
            }
            this.jump(if has_item { to } else { 1 });
        });
        true
    }
}
