//! Arithmetic beyond machine numbers, casts and interpolation. What would take long leaves the worker.

use super::instruction::Operand;
use super::{Context, Machine, Outcome, Stop, weight};
use crate::allocator::LongWork;
use kc3_lang::bytecode::Reg;
use kc3_lang::number::{Arithmetic, Bitwise, size_in_bits};
use kc3_lang::value::Kind;
use kc3_lang::{Fault, Sym, Value, cast, limits, print};
use kc3_scheduler::Job;
use std::cell::RefCell;
use std::pin::Pin;

/// Work is counted in steps of a few nanoseconds. Past this many it is handed to another thread.
pub const LONG_WORK: usize = 100_000;

pub(super) fn compute(
    work: impl FnOnce() -> Result<Value, Fault> + Send + 'static,
) -> Job<Result<Value, Fault>> {
    kc3_scheduler::compute(move || {
        let _long_work = LongWork::begin();
        work()
    })
}

/// Does `work` here if `cost` is small, and else on another thread while the actor waits.
pub fn offload_above(
    cx: &mut Context<'_, '_>,
    cost: usize,
    work: impl FnOnce() -> Result<Value, Fault> + Send + 'static,
) -> Outcome {
    if cost > LONG_WORK {
        return Err(Stop::future(compute(work)));
    }
    cx.charge(cost / 4);
    Ok(work()?)
}

/// The same as the instruction, for the operators as functions.
pub fn arithmetic(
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

    pub(super) fn cast(&mut self, type_name: Sym, src: Reg, take: bool) -> Outcome {
        if let Some(result) = self.poll_job() {
            return result;
        }
        let passes_over_it =
            self.register(src).is_heap() && self.register(src).type_name() != type_name;
        let cost = if passes_over_it { weight(self.register(src)) } else { 0 };
        let mut value = self.fetch(src, take && cost <= LONG_WORK);
        if value.is_cell() && !matches!(type_name.as_str(), "Cow" | "Tag") {
            value = self.cx.state.read_through(value);
        }
        self.work(cost, move || cast::cast(type_name, value))
    }

    pub(super) fn concat(&mut self, first: Reg, count: u16) -> Outcome {
        if let Some(result) = self.poll_job() {
            return result;
        }
        let parts = &mut self.stack[self.cx.base + first.index()..][..count.into()];
        let mut cost = 0;
        for (index, part) in parts.iter_mut().enumerate().filter(|(_, part)| part.is_heap()) {
            *part = self.cx.state.read_through(part.take());
            let grows_in_place = index == 0 && part.is_unique();
            cost += part.as_bytes().map_or_else(
                || 4 * weight(part),
                |bytes| if grows_in_place { 0 } else { bytes.len() / 32 },
            );
        }
        if cost <= LONG_WORK {
            let text = concat(parts)?;
            self.cx.charge(2 + cost / 4);
            return Ok(text);
        }
        let mut parts: Vec<Value> = parts.iter_mut().map(Value::take).collect();
        self.work(cost, move || concat(&mut parts))
    }

    /// An instruction has no frame to wait in, so it is run again until its job is done.
    pub(super) fn work(
        &mut self,
        cost: usize,
        work: impl FnOnce() -> Result<Value, Fault> + Send + 'static,
    ) -> Outcome {
        if cost <= LONG_WORK {
            self.cx.charge(2 + cost / 4);
            return Ok(work()?);
        }
        self.cx.state.extras().job = Some(compute(work));
        self.poll_job().unwrap_or(Err(Stop::Wait))
    }

    #[inline]
    pub(super) fn poll_job(&mut self) -> Option<Outcome> {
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

thread_local!(static TEXT: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

/// The same as [`concat`] for parts that are lent, if each is short and it does not fail.
#[inline]
pub fn concat_short(parts: &[Value]) -> Option<Value> {
    const LONGEST_PART: usize = 256;
    let is_short = |part: &Value| {
        !part.is_heap() || part.as_bytes().is_some_and(|it| it.len() <= LONGEST_PART)
    };
    parts.iter().all(is_short).then_some(())?;
    TEXT.with_borrow_mut(|text| {
        text.clear();
        parts.iter().try_for_each(|part| print::write_text(part, text)).ok()?;
        Some(Value::from_bytes(text))
    })
}

/// The text of the parts, which are taken. A long first part is extended in place.
fn concat(parts: &mut [Value]) -> Result<Value, Fault> {
    const KEPT_CAPACITY: usize = 1 << 16;
    let head = parts.first_mut().filter(|first| first.kind() == Kind::Str).map(Value::take);
    TEXT.with_borrow_mut(|text| {
        text.clear();
        for part in parts.iter_mut().filter(|part| !part.is_void()) {
            print::write_text(part, text)?;
            *part = Value::VOID;
        }
        let joined = match head {
            Some(head) => head.with_appended(text),
            None => Ok(Value::from_bytes(text)),
        };
        text.shrink_to(KEPT_CAPACITY);
        joined
    })
}
