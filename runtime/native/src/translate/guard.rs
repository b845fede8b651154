//! Tests of what a value is, and where the code goes if one fails.

use super::Translator;
use super::state::Val;
use crate::ir::{Condition, Word};
use crate::study::Kinds;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Opcode};
use kc3_lang::value::Kind;

impl Translator<'_> {
    pub(super) fn has_kind(&mut self, val: &Val, wanted: Kinds) -> Condition {
        let (yes, no) = (val.kinds & wanted, val.kinds - wanted);
        if yes == Kinds::NONE || no == Kinds::NONE {
            return Condition::Known(no == Kinds::NONE);
        }
        let simple = self.simple_test(val.head, yes, no);
        simple.or_else(|| self.simple_test(val.head, no, yes).map(|it| !it)).unwrap_or_else(|| {
            assert!(
                !yes.meets(Kinds::ANY_INT) || !no.meets(Kinds::ANY_INT),
                "a cast is not in the kind"
            );
            let mask = if yes.meets(Kinds::ANY_INT) { yes | Kinds::INT } else { yes };
            let mut kind = self.ir.binary(Opcode::Band, val.head, 0xff);
            if val.kinds.meets(Kinds::UNSET) {
                kind = self.ir.binary(Opcode::Umin, kind, i64::from(Kinds::UNSET_BIT));
            }
            let shifted = self.ir.binary(Opcode::Ushr, i64::from(mask.0), kind);
            Condition::Int(IntCC::NotEqual, self.ir.binary(Opcode::Band, shifted, 1), 0.into())
        })
    }

    /// One comparison that holds for the kinds in `yes` and for none in `no`.
    fn simple_test(&mut self, head: Word, yes: Kinds, no: Kinds) -> Option<Condition> {
        let splits = |kinds: Kinds| yes.is_within(kinds) && !no.meets(kinds);
        Some(if let Some(only) = yes.head() {
            self.ir.compare(IntCC::Equal, head, Word::Known(only))
        } else if splits(Kinds::HEAP) {
            self.ir.compare_byte(IntCC::SignedGreaterThanOrEqual, head, Kind::Tuple as u8)
        } else if splits(Kinds::CELLS) {
            self.ir.compare_byte(IntCC::UnsignedGreaterThanOrEqual, head, Kind::Cow as u8)
        } else if splits(Kinds::VAR | Kinds::UNSET) {
            self.ir.compare_byte(IntCC::UnsignedGreaterThanOrEqual, head, Kind::Var as u8)
        } else {
            let byte =
                yes.kind_byte().filter(|_| !yes.meets(Kinds::ANY_INT) || splits(Kinds::ANY_INT))?;
            self.ir.compare_byte(IntCC::Equal, head, byte)
        })
    }

    /// Notes that a value is of those kinds, and gives it so.
    pub(super) fn narrow(&mut self, val: &Val, kinds: Kinds) -> Val {
        self.state.learn(val, |copy| copy.within(kinds));
        val.within(kinds)
    }

    /// Where the instruction goes if it is not the common case. It has changed nothing until then.
    /// That is out of the unit if the case has never been seen, and else to its next attempt.
    pub(super) fn otherwise(&mut self) -> Block {
        if !self.attempt.expects_others && !self.is_wary && !self.seen().defies_guesses() {
            return self.failed_guess();
        }
        let (block, _, effects) = self.attempt.next.get_or_insert_with(|| {
            let is_rare = !self.attempt.expects_others;
            let block = if is_rare { self.ir.cold_block() } else { self.ir.new_block() };
            (block, self.state.clone(), self.effects)
        });
        assert_eq!(*effects, self.effects, "an instruction tests before it acts");
        *block
    }

    pub(super) fn guard(&mut self, condition: Condition) {
        if condition != Condition::Known(true) {
            let otherwise = self.otherwise();
            self.ir.unless(condition, otherwise);
        }
    }

    /// Goes on only if the value is of those kinds, which it may be.
    pub(super) fn guard_kinds(&mut self, val: &Val, kinds: Kinds) -> Val {
        let condition = self.has_kind(val, kinds);
        self.guard(condition);
        // Past a guard that always fails, anything will do.
        if condition == Condition::Known(false) { *val } else { self.narrow(val, kinds) }
    }

    pub(super) fn guard_not(&mut self, val: &Val, kinds: Kinds) -> Val {
        self.guard_kinds(val, Kinds::EVERYTHING - kinds)
    }

    /// The kinds that operand `position` is likely to have.
    pub(super) fn likely(&self, val: &Val, position: usize) -> Kinds {
        let seen = self.seen().kinds(position) & val.kinds;
        if seen == Kinds::NONE { val.kinds } else { seen }
    }

    /// Guards an operand, and has other kinds that it has shown go to the next attempt.
    pub(super) fn expect(&mut self, val: &Val, position: usize, kinds: Kinds) -> Val {
        let likely = self.likely(val, position);
        self.attempt.expects_others |= !likely.is_within(kinds);
        let is_plain = kinds == Kinds::ANY_INT && likely & kinds == Kinds::INT;
        self.guard_kinds(val, if is_plain { Kinds::INT } else { kinds })
    }

    /// The same for an operand that may be anything but of those kinds.
    pub(super) fn expect_not(&mut self, val: &Val, position: usize, kinds: Kinds) -> Val {
        self.expect(val, position, Kinds::EVERYTHING - kinds)
    }
}
