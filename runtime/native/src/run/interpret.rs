//! What machine code has the interpreter do for it: single instructions, and built-ins.
//!
//! Each takes its operands from the buffer and gives the budget, or a negative number to make the code leave.

use super::queries::QUICK_WORK;
use super::{Ending, Run, Words};
use crate::limits::{BUDGET_SHIFT, INSTRUCTIONS_PER_BUILTIN, INSTRUCTIONS_PER_UNIT};
use kc3_lang::bytecode::{Op, Reg};
use kc3_lang::value::Kind;
use kc3_lang::{Fault, Value};
use kc3_vm::{Outcome, PlainBody, builtin_of, guarded, hashing_work};
use std::mem::forget;

pub struct Step {
    /// The address of the instruction.
    pub op: usize,
    pub base: usize,
    pub size: usize,
    /// The registers whose values are in the buffer: first those handed over, then those lent.
    pub operands: Box<[usize]>,
    pub handed_over: usize,
    /// How many of the first come back.
    pub results: usize,
}

#[repr(C)]
pub struct Stepped {
    budget: i64,
    has_jumped: u64,
}

impl Run<'_, '_, '_, '_> {
    /// The budget to go on with, if the code may.
    #[inline(always)]
    fn budget_after(&mut self, before: i64) -> Option<i64> {
        let left = i64::from(*self.host.budget());
        self.spent_outside += ((before >> BUDGET_SHIFT) - left) << BUDGET_SHIFT;
        (left >= 0 && self.is_current())
            .then_some(left << BUDGET_SHIFT | before & ((1 << BUDGET_SHIFT) - 1))
    }
}

pub extern "C" fn step(run: &mut Run, step: &Step, depth: i64, budget: i64) -> Stepped {
    let (base, values) = (depth as u32 as usize + step.base, run.values());
    let op = std::ptr::with_exposed_provenance::<Op>(step.op);
    run.store_budget(budget);
    // SAFETY: the buffer holds the operands, and nothing else uses these registers while the code runs.
    unsafe {
        let registers = run.host.registers(base, step.size);
        for (position, &register) in step.operands.iter().enumerate() {
            registers[register] = values.add(position).read().owned();
        }
        run.host.go_to(base, op);
        let outcome = run.host.step();
        let (budget, has_jumped) = (run.budget_after(budget), run.host.op() != op.add(1));
        let registers = run.host.registers(base, 0);
        let (handed_over, lent) = step.operands.split_at(step.handed_over);
        lent.iter().for_each(|&register| forget(registers[register].take()));
        let (Ok(()), Some(budget)) = (&outcome, budget) else {
            run.ending = outcome.err().flatten().map_or(Ending::Interpret, Ending::Stop);
            return Stepped { budget: -1, has_jumped: 0 };
        };
        for (position, &register) in handed_over.iter().enumerate() {
            let value = registers[register].take();
            if position < step.results {
                values.add(position).write(Words::giving(value));
            }
        }
        Stepped { budget, has_jumped: has_jumped.into() }
    }
}

pub struct BuiltinCall {
    /// The address of the instruction.
    pub op: usize,
    /// That of the calling frame.
    pub base: usize,
    pub size: usize,
    pub callee: Reg,
    pub count: u16,
    pub is_lent: bool,
    /// For [`call_plain`], with whether the built-in hashes its second argument.
    pub plain: Option<(PlainBody, bool)>,
}

/// `function` is the second word of a built-in.
pub extern "C" fn call_builtin(
    run: &mut Run,
    call: &BuiltinCall,
    depth: i64,
    budget: i64,
    function: u64,
) -> i64 {
    let (base, values) = (depth as u32 as usize + call.base, run.values());
    let value = Words(Kind::Closure as u64, function).lent();
    // SAFETY: the code has checked the function, and has put the arguments in the buffer.
    let (function, builtin, arguments) = unsafe {
        let function = value.as_function().unwrap_unchecked();
        let arguments = std::slice::from_raw_parts_mut(values.cast::<Value>(), call.count.into());
        (function, builtin_of(function.proto).unwrap_unchecked(), arguments)
    };
    if let Some(captured) = function.captures.first() {
        run.host.context().captured = captured.clone();
    }
    run.store_budget(budget);
    run.spent_outside += i64::from(INSTRUCTIONS_PER_BUILTIN / INSTRUCTIONS_PER_UNIT);
    let outcome = run.host.call(builtin, function.proto, base, arguments);
    if outcome.is_ok() && !call.is_lent {
        arguments.iter_mut().filter(|it| it.is_heap()).for_each(|it| *it = Value::VOID);
    }
    match (outcome, run.budget_after(budget)) {
        (Ok(result), Some(budget)) => {
            // SAFETY: the arguments are done with.
            unsafe { values.write(Words::giving(result)) };
            budget
        }
        (outcome, _) => leave_call(run, call, base, &value, outcome),
    }
}

/// The same for a built-in that needs no context. The code charges the budget for it.
pub extern "C" fn call_plain(
    run: &mut Run,
    call: &BuiltinCall,
    depth: i64,
    budget: i64,
    function: u64,
) -> i64 {
    let values = run.values();
    // SAFETY: the code has put the arguments in the buffer.
    let arguments =
        unsafe { std::slice::from_raw_parts_mut(values.cast::<Value>(), call.count.into()) };
    let is_quick =
        |&(_, hashes): &(PlainBody, bool)| !hashes || hashing_work(&arguments[1]) < QUICK_WORK;
    let Some((body, _)) = call.plain.filter(is_quick).filter(|_| budget >= 0) else {
        return call_builtin(run, call, depth, budget, function);
    };
    let result = guarded(|| match body {
        PlainBody::Reading(body) => body(arguments).map(Words::giving),
        PlainBody::Taking(body) => {
            let result = body(arguments).map(Words::giving)?;
            arguments.iter_mut().filter(|it| it.is_heap()).for_each(|it| *it = Value::VOID);
            Ok(result)
        }
    });
    match result {
        Ok(result) if run.is_current() => {
            // SAFETY: the arguments are done with.
            unsafe { values.write(result) };
            budget
        }
        result => {
            run.store_budget(budget);
            let value = Words(Kind::Closure as u64, function).lent();
            let blame = |fault: Fault| {
                let proto = value.as_function().expect("the code has checked it").proto;
                builtin_of(proto).expect("and that too").blame(proto, fault.into())
            };
            leave_call(
                run,
                call,
                depth as u32 as usize + call.base,
                &value,
                result.map(Words::owned).map_err(blame),
            )
        }
    }
}

/// Has the interpreter finish a call whose arguments are in the buffer.
#[cold]
fn leave_call(
    run: &mut Run,
    call: &BuiltinCall,
    base: usize,
    function: &Value,
    outcome: Outcome,
) -> i64 {
    // SAFETY: the code leaves next, and writes the rest of that frame.
    let (arguments, registers) = unsafe {
        let arguments =
            std::slice::from_raw_parts_mut(run.values().cast::<Value>(), call.count.into());
        run.host.go_to(base, std::ptr::with_exposed_provenance(call.op));
        (
            arguments,
            &mut run.host.registers(base, call.size)[call.callee.index() + Reg::ARGUMENTS..],
        )
    };
    if !call.is_lent {
        registers.iter_mut().zip(arguments).for_each(|(register, it)| *register = it.take());
    }
    run.ending = Ending::Builtin {
        function: function.clone(),
        base: call.callee,
        count: call.count,
        outcome,
    };
    -1
}

pub extern "C" fn is_builtin(function: u64) -> u64 {
    let value = Words(Kind::Closure as u64, function).lent();
    value.as_function().and_then(|function| builtin_of(function.proto)).is_some().into()
}
