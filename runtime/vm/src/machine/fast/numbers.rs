//! Arithmetic and comparisons of machine numbers.

use super::cursor::{Cursor, Done, slow};
use kc3_lang::Value;
use kc3_lang::bytecode::Reg;
use kc3_lang::number::{Arithmetic, Bitwise, Comparison, Divisor};
use kc3_lang::value::Kind;
use std::hint::cold_path;

/// A number as a value that needs no dropping.
#[inline(always)]
pub(super) fn scalar(number: impl Into<Value>) -> std::mem::ManuallyDrop<Value> {
    std::mem::ManuallyDrop::new(number.into())
}

/// An `F64` and an integer as floats, unless that would change the integer.
#[inline(always)]
fn mixed(a: &Value, b: &Value) -> Option<(f64, f64)> {
    let widen = |value: &Value| {
        value.as_int().filter(|it| it.unsigned_abs() <= 1 << 53).map(|it| it as f64)
    };
    a.as_f64().zip(widen(b)).or_else(|| widen(a).zip(b.as_f64()))
}

impl Cursor<'_, '_, '_> {
    /// Writes a number. If `dst` holds something to free, that is freed and the instruction is run
    /// again, since keeping the number across the call would spill it.
    #[inline(always)]
    fn put(&mut self, dst: Reg, number: impl Into<Value>) -> Done {
        if self.get(dst).is_heap() {
            self.at(dst).release();
            return self.continue_at(self.pc);
        }
        self.set(dst, number.into())
    }

    #[inline(always)]
    pub fn arithmetic(&mut self, operation: Arithmetic, dst: Reg, a: Reg, b: &Value) -> Done {
        let a = self.get(a);
        if let (Some(a), Some(b)) = (a.as_int(), b.as_int()) {
            let Some(result) = operation.on_ints(a, b) else { return slow() };
            self.put(dst, result)
        } else if let (Some(a), Some(b)) = (a.as_f64(), b.as_f64()) {
            self.put(dst, operation.on_floats(a, b))
        } else {
            cold_path();
            let Some((a, b)) = mixed(a, b) else { return slow() };
            self.set(dst, operation.on_floats(a, b).into())
        }
    }

    /// The quotient or the remainder by a constant.
    #[inline(always)]
    pub fn divide(&mut self, operation: Arithmetic, dst: Reg, a: Reg, b: &Divisor) -> Done {
        match self.get(a).as_int().and_then(|a| b.divide(a)) {
            Some((quotient, _)) if operation == Arithmetic::Divide => self.put(dst, quotient),
            Some((_, remainder)) => self.put(dst, remainder),
            None => {
                cold_path();
                self.arithmetic(operation, dst, a, &scalar(b.value))
            }
        }
    }

    #[inline(always)]
    pub fn bits(&mut self, operation: Bitwise, dst: Reg, a: Reg, b: Option<i64>) -> Done {
        match self.get(a).as_int().zip(b).and_then(|(a, b)| operation.on_ints(a, b)) {
            Some(result) => self.set(dst, result.into()),
            None => slow(),
        }
    }

    #[inline(always)]
    pub fn negate(&mut self, dst: Reg, src: Reg) -> Done {
        match (self.get(src).as_int().and_then(i64::checked_neg), self.get(src).as_f64()) {
            (Some(negated), _) => self.set(dst, negated.into()),
            (_, Some(float)) => self.set(dst, (-float).into()),
            _ => slow(),
        }
    }

    #[inline(always)]
    pub fn compare(&mut self, test: Comparison, a: Reg, b: &Value, to: i32) -> Done {
        let a = self.get(a);
        let are_ordered = |(a, b): &(f64, f64)| a.partial_cmp(b).is_some();
        if let (Some(a), Some(b)) = (a.as_int(), b.as_int()) {
            self.jump_if(test.holds(a, b), to)
        } else if let Some((a, b)) = a.as_f64().zip(b.as_f64()).filter(are_ordered) {
            self.jump_if(test.holds(a, b), to)
        } else if a.kind() >= Kind::Tuple || b.kind() >= Kind::Tuple {
            slow()
        } else {
            cold_path();
            self.jump_if(test.holds(a, b), to)
        }
    }

    /// Jumps if `a`, as a float to compare with `b`, passes the test.
    #[inline(always)]
    pub fn compare_float(&mut self, a: Reg, b: f64, test: impl Fn(f64) -> bool, to: i32) -> Done {
        if let Some(a) = self.get(a).as_f64() {
            return self.jump_if(test(a), to);
        }
        cold_path();
        let Some((a, _)) = mixed(self.get(a), &scalar(b)) else { return slow() };
        self.jump_if(test(a), to)
    }
}
