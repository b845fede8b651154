//! Arithmetic beyond machine numbers. What would take long leaves the worker.

use super::instruction::Operand;
use super::{Context, Machine, Outcome, Stop};
use kc3_lang::bytecode::Reg;
use kc3_lang::number::{Arithmetic, Bitwise, size_in_bits};
use kc3_lang::value::Kind;
use kc3_lang::{Fault, Value, limits};
use kc3_scheduler::offload;
use std::pin::Pin;

/// Work is counted in steps of a few nanoseconds. Past this many it is handed to another thread.
pub(crate) const LONG_WORK: usize = 100_000;

/// Does `work` here if `cost` is small, and else on another thread while the actor waits.
pub(crate) fn offload_above(
    cx: &mut Context<'_, '_>,
    cost: usize,
    work: impl FnOnce() -> Result<Value, Fault> + Send + 'static,
) -> Outcome {
    if cost > LONG_WORK {
        return Err(Stop::offload(work));
    }
    cx.charge(cost / 4);
    Ok(work()?)
}

/// The same as the instruction, for the operators as functions.
pub(crate) fn arithmetic(
    cx: &mut Context<'_, '_>,
    operation: Arithmetic,
    operands: &mut [Value],
) -> Outcome {
    let [a, b] = [0, 1].map(|index| cx.state.read_through(operands[index].take()));
    offload_above(cx, cost(operation, &a, &b), move || operation.apply(a, &b))
}

fn words(value: &Value) -> usize {
    size_in_bits(value) as usize / 64 + 1
}

fn cost(operation: Arithmetic, a: &Value, b: &Value) -> usize {
    match (a.as_bytes(), b.as_bytes()) {
        (Some(first), Some(second)) => {
            (if a.is_unique() { 0 } else { first.len() } + second.len()) / 32
        }
        _ if a.is_list() => 4 * a.items().take(LONG_WORK).count(),
        _ if a.kind() == Kind::Ratio || b.kind() == Kind::Ratio => {
            (words(a) + words(b)).saturating_pow(2).saturating_mul(64)
        }
        _ if matches!(operation, Arithmetic::Add | Arithmetic::Subtract) => {
            words(a).max(words(b)) / 4
        }
        _ => words(a).saturating_mul(words(b)) / 4,
    }
}

impl Machine<'_, '_> {
    pub(super) fn operate(
        &mut self,
        operation: Arithmetic,
        take: bool,
        dst: Reg,
        a: Reg,
        b: Operand<'_>,
    ) -> Outcome {
        if let Some(result) = self.poll_job() {
            return result;
        }
        let (cost, b, cannot_fail) = self.with_operands(a, b, |a, b| {
            let fits =
                |bytes: usize| bytes < limits::BYTES.get().min(limits::INTEGER_BITS.get() / 8);
            let joins = operation == Arithmetic::Add
                && a.as_bytes().zip(b.as_bytes()).is_some_and(|(a, b)| fits(a.len() + b.len()));
            let divides = matches!(operation, Arithmetic::Divide | Arithmetic::Modulo);
            let grows =
                !divides && a.is_integer() && b.is_integer() && fits(8 * (words(a) + words(b)));
            (cost(operation, a, b), b.clone(), joins || grows)
        })?;
        // In `s = s + t` the old `s` is needed only if this fails, so it may change in place.
        let a =
            self.operand(Operand::In(a), cost <= LONG_WORK && (take || (dst == a && cannot_fail)))?;
        self.work(cost, move || operation.apply(a, &b))
    }

    pub(super) fn bits(&mut self, operation: Bitwise, a: Reg, b: Operand<'_>) -> Outcome {
        if let Some(result) = self.poll_job() {
            return result;
        }
        let (a, b) = self.with_operands(a, b, |a, b| (a.clone(), b.clone()))?;
        let shifts = matches!(operation, Bitwise::ShiftLeft | Bitwise::ShiftRight);
        let distance =
            b.as_int().filter(|_| shifts).map_or(0, |bits| bits.unsigned_abs() as usize / 64);
        self.work((words(&a) + words(&b) + distance) / 4, move || operation.apply(&a, &b))
    }

    /// An instruction has no frame to wait in, so it is run again until its job is done.
    fn work(
        &mut self,
        cost: usize,
        work: impl FnOnce() -> Result<Value, Fault> + Send + 'static,
    ) -> Outcome {
        if cost <= LONG_WORK {
            self.cx.charge(2 + cost / 4);
            return Ok(work()?);
        }
        self.cx.state.extras().job = Some(offload(work));
        self.poll_job().unwrap_or(Err(Stop::Wait))
    }

    #[inline]
    fn poll_job(&mut self) -> Option<Outcome> {
        let mut job = self.cx.state.existing_extras()?.job.take()?;
        Some(match self.cx.poll(|cx| Pin::new(&mut job).poll(cx)) {
            Ok(result) => result.map_err(Stop::from),
            Err(wait) => {
                self.cx.state.extras().job = Some(job);
                Err(wait)
            }
        })
    }
}
