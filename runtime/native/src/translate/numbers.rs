//! Arithmetic on machine numbers. What is known of an integer's range spares checks for overflow.

use super::Translator;
use super::state::{ALL_INTS, Val};
use crate::ir::{Condition, Word, emit};
use crate::study::Kinds;
use cranelift_codegen::ir::condcodes::IntCC::*;
use cranelift_codegen::ir::types::F64;
use cranelift_codegen::ir::{self, Opcode};
use kc3_lang::bytecode::Reg;
use kc3_lang::number::{Arithmetic, Bitwise, Divisor};

#[derive(Clone, Copy)]
pub enum Operand {
    In(Reg),
    Is(Val),
}

/// The pairs of machine numbers, in the order in which they are tried.
const PAIRS: [[Kinds; 2]; 4] = [
    [Kinds::ANY_INT, Kinds::ANY_INT],
    [Kinds::F64, Kinds::F64],
    [Kinds::F64, Kinds::ANY_INT],
    [Kinds::ANY_INT, Kinds::F64],
];

/// Integers up to this size are floats exactly.
const EXACT: i64 = 1 << 53;

/// The range of a sum, a difference or a product, which may be past that of machine integers.
fn bounds(operation: Arithmetic, a: (i64, i64), b: (i64, i64)) -> (i128, i128) {
    let corners = [(a.0, b.0), (a.0, b.1), (a.1, b.0), (a.1, b.1)].map(|(a, b)| {
        let (a, b) = (i128::from(a), i128::from(b));
        match operation {
            Arithmetic::Add => a + b,
            Arithmetic::Subtract => a - b,
            _ => a * b,
        }
    });
    (corners.into_iter().fold(i128::MAX, i128::min), corners.into_iter().fold(i128::MIN, i128::max))
}

impl Translator<'_> {
    pub(super) fn operands(&self, a: Reg, b: Operand) -> [Val; 2] {
        [Operand::In(a), b].map(|operand| match operand {
            Operand::In(register) => self.state.describe(self.reg(register)),
            Operand::Is(val) => val,
        })
    }

    /// The pairs of machine numbers that the operands have been seen to be, and whether they have been others.
    pub(super) fn likely_pairs(&self, vals: &[Val; 2]) -> (Vec<[Kinds; 2]>, bool) {
        let likely = [0, 1].map(|position| self.likely(&vals[position], position));
        let is_likely = |pair: &[Kinds; 2]| likely[0].meets(pair[0]) && likely[1].meets(pair[1]);
        // Of an instruction that has never run, only the first pair is worth its code.
        let most = if self.seen().runs() == 0 { 1 } else { PAIRS.len() };
        let has_others = !(likely[0] | likely[1]).is_within(Kinds::ANY_INT | Kinds::F64);
        (PAIRS.into_iter().filter(is_likely).take(most).collect(), has_others)
    }

    /// Guards the operands to be the pair of the current attempt, if there is one.
    pub(super) fn guard_pair(&mut self, vals: [Val; 2]) -> Option<[Val; 2]> {
        let (pairs, has_others) = self.likely_pairs(&vals);
        let pair = *pairs.get(self.attempt.number)?;
        self.attempt.expects_others = has_others || self.attempt.number + 1 < pairs.len();
        let kinds = [0, 1].map(|position| {
            let is_plain = self.likely(&vals[position], position) & pair[position] == Kinds::INT;
            if is_plain { Kinds::INT } else { pair[position] }
        });
        let a = self.guard_kinds(&vals[0], kinds[0]);
        let b = if vals[0] == vals[1] && kinds[0] == kinds[1] {
            a
        } else {
            self.guard_kinds(&vals[1], kinds[1])
        };
        Some([a, b])
    }

    /// Goes on only if an integer is in that range, and gives it so.
    pub(super) fn guard_range(&mut self, val: &Val, (least, greatest): (i64, i64)) -> Val {
        let condition = match (val.range.0 >= least, val.range.1 <= greatest) {
            (true, true) => Condition::Known(true),
            (true, false) => self.ir.compare(SignedLessThanOrEqual, val.bits, greatest),
            (false, true) => self.ir.compare(SignedGreaterThanOrEqual, val.bits, least),
            (false, false) => {
                let offset = self.ir.add(val.bits, least.wrapping_neg());
                self.ir.compare(UnsignedLessThanOrEqual, offset, greatest.wrapping_sub(least))
            }
        };
        self.guard(condition);
        self.learn_range(val, (least, greatest))
    }

    pub(super) fn learn_range(&mut self, val: &Val, (least, greatest): (i64, i64)) -> Val {
        let range = (val.range.0.max(least), val.range.1.min(greatest));
        // An empty range belongs to code that never runs.
        let range = if range.0 <= range.1 { range } else { val.range };
        self.state.learn(val, |copy| Val { range, ..copy });
        Val { range, ..*val }
    }

    /// A float, or an integer that is one exactly.
    pub(super) fn as_float(&mut self, val: &Val) -> ir::Value {
        if val.kinds == Kinds::F64 {
            return self.ir.float(val.bits);
        }
        match self.guard_range(val, (-EXACT, EXACT)).bits {
            Word::Known(int) => emit!(self.ir, f64const(int as i64 as f64)),
            bits => {
                let int = self.ir.int(bits);
                emit!(self.ir, fcvt_from_sint(F64, int))
            }
        }
    }

    pub(super) fn arithmetic(
        &mut self,
        operation: Arithmetic,
        dst: Reg,
        a: Reg,
        b: Operand,
    ) -> bool {
        let vals = self.operands(a, b);
        let pair = self.likely_pairs(&vals).0.get(self.attempt.number).copied();
        if operation == Arithmetic::Modulo && pair != Some(PAIRS[0]) {
            return false;
        }
        let Some([a, b]) = self.guard_pair(vals) else { return false };
        let result = if pair != Some(PAIRS[0]) {
            let (a, b) = (self.as_float(&a), self.as_float(&b));
            Val::float(match operation {
                Arithmetic::Add => emit!(self.ir, fadd(a, b)),
                Arithmetic::Subtract => emit!(self.ir, fsub(a, b)),
                Arithmetic::Multiply => emit!(self.ir, fmul(a, b)),
                _ => emit!(self.ir, fdiv(a, b)),
            })
        } else if matches!(operation, Arithmetic::Divide | Arithmetic::Modulo) {
            self.divide(operation == Arithmetic::Modulo, a, b)
        } else {
            self.checked(operation, a, b)
        };
        self.finish(dst, result)
    }

    /// A sum, a difference or a product of integers, unless it overflows.
    fn checked(&mut self, operation: Arithmetic, mut a: Val, b: Val) -> Val {
        let clamp = |bound: i128| bound.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        if let (Word::Known(constant), false) = (b.bits, operation == Arithmetic::Multiply) {
            let step =
                i128::from(constant as i64) * if operation == Arithmetic::Add { 1 } else { -1 };
            a = self.guard_range(
                &a,
                (clamp(i128::from(i64::MIN) - step), clamp(i128::from(i64::MAX) - step)),
            );
        }
        let (mut least, greatest) = bounds(operation, a.range, b.range);
        let fits = i64::try_from(least).is_ok() && i64::try_from(greatest).is_ok();
        if operation == Arithmetic::Multiply && a.bits == b.bits {
            least = least.max(0);
        }
        let (x, y) = (self.ir.int(a.bits), self.ir.int(b.bits));
        let result = match operation {
            Arithmetic::Add if fits => emit!(self.ir, iadd(x, y)),
            Arithmetic::Subtract if fits => emit!(self.ir, isub(x, y)),
            _ if fits => emit!(self.ir, imul(x, y)),
            _ => {
                let (result, overflows) = match operation {
                    Arithmetic::Add => emit!(self.ir, sadd_overflow(x, y)),
                    Arithmetic::Subtract => emit!(self.ir, ssub_overflow(x, y)),
                    _ => emit!(self.ir, smul_overflow(x, y)),
                };
                self.guard(Condition::Int(Equal, overflows, 0.into()));
                result
            }
        };
        Val::int(result, (clamp(least), clamp(greatest)))
    }

    /// A quotient is cut toward zero, and a remainder has the sign of the divisor.
    fn divide(&mut self, wants_remainder: bool, a: Val, b: Val) -> Val {
        if let Some(divisor) = b.bits.known().and_then(|b| Divisor::new(b as i64)) {
            return self.divide_by_constant(wants_remainder, a, &divisor);
        }
        let b = self.guard_range(&b, (1, i64::MAX));
        if !wants_remainder {
            return Val::int(
                self.ir.binary(Opcode::Sdiv, a.bits, b.bits),
                (a.range.0.min(0), a.range.1.max(0)),
            );
        }
        let mut rest = self.ir.binary(Opcode::Srem, a.bits, b.bits);
        if a.range.0 < 0 {
            let sign = self.ir.binary(Opcode::Sshr, rest, 63);
            let correction = self.ir.binary(Opcode::Band, sign, b.bits);
            rest = self.ir.binary(Opcode::Iadd, rest, correction);
        }
        Val::int(rest, (0, b.range.1.max(1) - 1))
    }

    fn divide_by_constant(&mut self, wants_remainder: bool, a: Val, divisor: &Divisor) -> Val {
        let (ir, b) = (&mut self.ir, divisor.value);
        if wants_remainder && b.count_ones() == 1 {
            return Val::int(ir.binary(Opcode::Band, a.bits, b - 1), (0, b - 1));
        }
        // Flipping all bits mirrors the negative numbers, and gives the quotient that is rounded down.
        let sign = (a.range.0 < 0).then(|| ir.binary(Opcode::Sshr, a.bits, 63));
        let size = sign.map_or(a.bits, |sign| ir.binary(Opcode::Bxor, a.bits, sign).into());
        let high = ir.binary(Opcode::Umulhi, size, Word::Known(divisor.reciprocal));
        let floor = ir.binary(Opcode::Ushr, high, i64::from(divisor.shift));
        let mut quotient = sign.map_or(floor, |sign| ir.binary(Opcode::Bxor, floor, sign));
        if wants_remainder || sign.is_some() {
            let product = ir.binary(Opcode::Imul, quotient, b);
            let rest = ir.binary(Opcode::Isub, a.bits, product);
            if let (Some(sign), false) = (sign, wants_remainder) {
                let correction = ir.select(Condition::Int(NotEqual, rest, 0.into()), sign, 0);
                quotient = ir.binary(Opcode::Isub, quotient, correction);
            } else {
                return Val::int(rest, (0, b - 1));
            }
        }
        Val::int(quotient, (a.range.0 / b, a.range.1 / b))
    }

    pub(super) fn bits(&mut self, operation: Bitwise, dst: Reg, a: Reg, b: Operand) -> bool {
        let vals = self.operands(a, b);
        if self.likely_pairs(&vals).0.first() != Some(&PAIRS[0]) {
            return false;
        }
        let Some([a, b]) = self.guard_pair(vals) else { return false };
        let natural = |val: &Val| Some(val.range.1).filter(|_| val.range.0 >= 0);
        let result = match operation {
            Bitwise::And => {
                let most = natural(&a).into_iter().chain(natural(&b)).min();
                Val::int(
                    self.ir.binary(Opcode::Band, a.bits, b.bits),
                    most.map_or(ALL_INTS, |most| (0, most)),
                )
            }
            Bitwise::Or | Bitwise::Xor => {
                let opcode = if operation == Bitwise::Or { Opcode::Bor } else { Opcode::Bxor };
                let filled =
                    |(a, b): (i64, i64)| (0, (u64::MAX >> (a | b | 1).leading_zeros()) as i64);
                Val::int(
                    self.ir.binary(opcode, a.bits, b.bits),
                    natural(&a).zip(natural(&b)).map_or(ALL_INTS, filled),
                )
            }
            Bitwise::ShiftRight => {
                let b = self.guard_range(&b, (0, 63));
                let least = b.range.0.clamp(0, 63);
                let range = ((a.range.0 >> least).min(0), (a.range.1 >> least).max(-1));
                Val::int(self.ir.binary(Opcode::Sshr, a.bits, b.bits), range)
            }
            Bitwise::ShiftLeft => {
                let b = self.guard_range(&b, (0, 63));
                let most = b.range.1.clamp(0, 63);
                let shifted = self.ir.binary(Opcode::Ishl, a.bits, b.bits);
                let bound = |bound: i64| i64::try_from(i128::from(bound) << most).ok();
                let range = bound(a.range.0.min(0)).zip(bound(a.range.1.max(0)));
                if range.is_none() {
                    let back = self.ir.binary(Opcode::Sshr, shifted, b.bits);
                    self.guard(Condition::Int(Equal, back, a.bits));
                }
                Val::int(shifted, range.unwrap_or(ALL_INTS))
            }
        };
        self.finish(dst, result)
    }

    /// The kind of machine number that the first operand is likely to be.
    pub(super) fn likely_number(&self, val: &Val) -> Option<Kinds> {
        [Kinds::ANY_INT, Kinds::F64].into_iter().find(|&kinds| self.likely(val, 0).meets(kinds))
    }

    pub(super) fn negate(&mut self, dst: Reg, src: Reg) -> bool {
        let val = self.state.describe(self.reg(src));
        let Some(kinds) = self.likely_number(&val) else { return false };
        let val = self.expect(&val, 0, kinds);
        let result = if kinds == Kinds::F64 {
            let float = self.ir.float(val.bits);
            Val::float(emit!(self.ir, fneg(float)))
        } else {
            self.checked(Arithmetic::Subtract, Val::int(0, (0, 0)), val)
        };
        self.finish(dst, result)
    }

    pub(super) fn cast_to_float(&mut self, dst: Reg, src: Reg) -> bool {
        let val = self.state.describe(self.reg(src));
        let Some(kinds) = self.likely_number(&val) else { return false };
        let val = self.expect(&val, 0, kinds);
        let float = self.as_float(&val);
        self.finish(dst, Val::float(float))
    }
}
