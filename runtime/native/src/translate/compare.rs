//! Jumps by order, by equality and by truth.

use super::Translator;
use super::numbers::Operand;
use super::state::Val;
use crate::ir::Condition;
use crate::run::queries;
use crate::study::Kinds;
use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::{self, Opcode};
use kc3_lang::Value;
use kc3_lang::bytecode::Reg;
use kc3_lang::number::Comparison::{self, *};
use kc3_lang::value::Kind;

/// Kinds that are false exactly when their second word is 0.
const FALSE_AT_ZERO: Kinds =
    Kinds(Kinds::ANY_INT.0 | Kinds::all(&[Kind::Void, Kind::Bool, Kind::Char]).0);
/// Kinds that are true although their second word may be 0.
const TRUE_AT_ZERO: Kinds = Kinds::all(&[Kind::Nil, Kind::ShortStr]);

fn codes(test: Comparison) -> (IntCC, FloatCC) {
    match test {
        Less => (IntCC::SignedLessThan, FloatCC::LessThan),
        LessOrEqual => (IntCC::SignedLessThanOrEqual, FloatCC::LessThanOrEqual),
        Greater => (IntCC::SignedGreaterThan, FloatCC::GreaterThan),
        GreaterOrEqual => (IntCC::SignedGreaterThanOrEqual, FloatCC::GreaterThanOrEqual),
        Equal => (IntCC::Equal, FloatCC::Equal),
        NotEqual => (IntCC::NotEqual, FloatCC::NotEqual),
    }
}

impl Translator<'_> {
    pub(super) fn compare(&mut self, test: Comparison, a: Reg, b: Operand, to: i32) -> bool {
        let vals = self.operands(a, b);
        let (pairs, _) = self.likely_pairs(&vals);
        let condition = match self.guard_pair(vals) {
            Some([a, b]) if !pairs[self.attempt.number].contains(&Kinds::F64) => {
                return self.compare_ints(test, a, b, to);
            }
            Some([a, b]) => {
                let (a, b) = (self.as_float(&a), self.as_float(&b));
                self.guard(Condition::Float(FloatCC::Ordered, a, b));
                Condition::Float(codes(test).1, a, b)
            }
            None if self.attempt.number > pairs.len() => return false,
            None => {
                let registers = [Some(a), if let Operand::In(b) = b { Some(b) } else { None }];
                registers.into_iter().flatten().for_each(|it| _ = self.peek(self.reg(it)));
                self.compare_others(test, self.operands(a, b))
            }
        };
        self.branch(condition, to);
        true
    }

    fn compare_ints(&mut self, test: Comparison, a: Val, b: Val, to: i32) -> bool {
        let condition = self.ir.compare(codes(test).0, a.bits, b.bits);
        self.fork(condition, to, |this, truth| {
            let (low, high, gap) = match (test, truth) {
                (Less, true) | (GreaterOrEqual, false) => (a, b, 1),
                (LessOrEqual, true) | (Greater, false) => (a, b, 0),
                (Greater, true) | (LessOrEqual, false) => (b, a, 1),
                (GreaterOrEqual, true) | (Less, false) => (b, a, 0),
                (Equal | NotEqual, _) => return this.jump(if truth { to } else { 1 }),
            };
            this.learn_range(&low, (i64::MIN, high.range.1.saturating_sub(gap)));
            this.learn_range(&high, (low.range.0.saturating_add(gap), i64::MAX));
            this.jump(if truth { to } else { 1 });
        });
        true
    }

    fn compare_others(&mut self, test: Comparison, [a, b]: [Val; 2]) -> Condition {
        let is_canonical = |position: &usize| {
            self.likely(&[a, b][*position], *position).is_within(Kinds::CANONICAL)
        };
        match (0..2).find(is_canonical).filter(|_| matches!(test, Equal | NotEqual)) {
            Some(position) => {
                let canonical =
                    self.guard_kinds(&[a, b][position], self.likely(&[a, b][position], position));
                let other = self.expect_not(&[b, a][position], 1 - position, Kinds::CELLS);
                let is_same = self.is_same(&canonical, &other);
                if test == Equal { is_same } else { !is_same }
            }
            None => Condition::Int(codes(test).0, self.order(&a, &b), 0.into()),
        }
    }

    /// -1, 0 or 1, if that is quickly found.
    pub(super) fn order(&mut self, a: &Val, b: &Val) -> ir::Value {
        let [order] = self.ir.call_rust(queries::compare as _, &[a.head, a.bits, b.head, b.bits]);
        self.guard(Condition::Int(IntCC::NotEqual, order, queries::UNCOMPARED.into()));
        order
    }

    /// Whether two values have the same words. The first is of a canonical kind.
    pub(super) fn is_same(&mut self, a: &Val, b: &Val) -> Condition {
        let is_whole_kind =
            a.kinds.is_within(Kinds::only(Kind::Nil)) || a.kinds.is_within(Kinds::only(Kind::Void));
        if is_whole_kind || !a.kinds.meets(b.kinds) {
            return self.has_kind(b, a.kinds);
        }
        match [(a.head, b.head), (a.bits, b.bits)].map(|(a, b)| self.ir.compare(IntCC::Equal, a, b))
        {
            [Condition::Known(true), other] | [other, Condition::Known(true)] => other,
            [Condition::Known(false), _] | [_, Condition::Known(false)] => Condition::Known(false),
            _ => {
                let [heads, bits] = [(b.head, a.head), (b.bits, a.bits)]
                    .map(|(b, a)| self.ir.binary(Opcode::Bxor, b, a));
                Condition::Int(IntCC::Equal, self.ir.binary(Opcode::Bor, heads, bits), 0.into())
            }
        }
    }

    pub(super) fn jump_if_same(&mut self, when: bool, a: Reg, b: &Value, to: i32) -> bool {
        let (a, b) = (self.state.describe(self.reg(a)), Val::constant(b));
        let a = self.expect_not(&a, 0, Kinds::CELLS);
        let (same, other) = if when { (to, 1) } else { (1, to) };
        // The kind alone mostly tells, and what follows can use it.
        let is_of_kind = self.has_kind(&a, b.kinds);
        self.fork(is_of_kind, same, |this, truth| {
            let a = this.narrow(&a, if truth { b.kinds } else { a.kinds - b.kinds });
            let is_same = if truth { this.is_same(&b, &a) } else { Condition::Known(false) };
            this.fork(is_same, same, |this, truth| this.jump(if truth { same } else { other }));
        });
        true
    }

    pub(super) fn jump_by_truth(&mut self, src: Reg, when: bool, to: i32) -> bool {
        let val = self.state.describe(self.reg(src));
        let (likely, zeros) = (self.likely(&val, 0), Kinds::OTHER_NUMBERS | Kinds::CELLS);
        if likely.is_within(zeros) {
            return false;
        }
        let is_boolean = likely == Kinds::only(Kind::Bool) || likely == Kinds::INT;
        let val = self.expect(&val, 0, if is_boolean { likely } else { Kinds::EVERYTHING - zeros });
        let truth = if !val.kinds.meets(FALSE_AT_ZERO) {
            Condition::Known(true)
        } else if let Some(bits) = val.bits.known().filter(|_| !val.kinds.meets(TRUE_AT_ZERO)) {
            Condition::Known(bits != 0)
        } else {
            let is_true_anyway = self.has_kind(&val, TRUE_AT_ZERO);
            let bits = match is_true_anyway {
                Condition::Known(false) => val.bits,
                _ => self.ir.select(is_true_anyway, 1, val.bits).into(),
            };
            self.ir.compare(IntCC::NotEqual, bits, 0)
        };
        self.branch(if when { truth } else { !truth }, to);
        true
    }
}
