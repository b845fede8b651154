//! The dispatch loop: the common cases of the common instructions, without bounds checks.

use super::access::fact_field;
use super::frame::{self, Pc, builtin_of, kept};
use super::registers::Registers;
use super::shortcuts::{as_pair, fill_struct, is_var, mixed, scalar};
use super::{Machine, Stop, pattern};
use kc3_lang::Value;
use kc3_lang::bytecode::{Op, Reg};
use kc3_lang::number::Arithmetic;
use kc3_lang::value::{Kind, Var};
use std::hint::cold_path;
use std::sync::atomic::Ordering::Relaxed;

impl Machine<'_, '_> {
    /// Runs until the process cannot go on. `pc` is then the instruction that stopped it.
    pub(super) fn run(&mut self) -> Stop {
        loop {
            if let Err(stop) = self.run_fast() {
                return stop;
            }
        }
    }

    /// Runs up to and through an instruction that needs `step` or starts a routine.
    #[inline(never)]
    fn run_fast(&mut self) -> Result<(), Stop> {
        let bottom = self.stack.as_mut_ptr();
        let end = bottom.wrapping_add(self.stack.len());
        let mut registers = Registers(bottom).skip(self.cx.base);
        let mut pc = self.pc;
        let mut budget = self.cx.budget;

        macro_rules! r {
            ($register:expr) => {
                registers.from($register)
            };
        }
        macro_rules! save {
            () => {{
                (self.pc, self.cx.budget) = (pc, budget);
                self.cx.base = (registers.0.addr() - bottom.addr()) / size_of::<Value>();
            }};
        }
        macro_rules! slow {
            () => {{
                cold_path();
                break;
            }};
        }
        macro_rules! go {
            ($target:expr) => {{
                pc = $target;
                budget -= 1;
                if budget < 0 {
                    cold_path();
                    save!();
                    return Err(Stop::Yield);
                }
                continue;
            }};
        }
        macro_rules! jump_if {
            ($condition:expr, $to:expr) => {
                if $condition {
                    go!(pc.offset($to))
                }
            };
        }
        // Writes a result that can be computed again. Keeping it across a call would spill it.
        macro_rules! put {
            ($dst:expr, $number:expr) => {{
                if r!($dst).get().is_heap() {
                    r!($dst).release();
                    continue;
                }
                r!($dst).set($number.into())
            }};
        }
        macro_rules! arithmetic {
            ($operation:ident, $dst:expr, $a:expr, $b:expr) => {{
                let (a, b): (&Value, &Value) = (r!($a).get(), $b);
                if let (Some(a), Some(b)) = (a.as_int(), b.as_int()) {
                    let Some(result) = Arithmetic::$operation.on_ints(a, b) else { slow!() };
                    put!($dst, result)
                } else if let (Some(a), Some(b)) = (a.as_f64(), b.as_f64()) {
                    put!($dst, Arithmetic::$operation.on_floats(a, b))
                } else {
                    cold_path();
                    let Some((a, b)) = mixed(a, b) else { slow!() };
                    r!($dst).set(Arithmetic::$operation.on_floats(a, b).into())
                }
            }};
        }
        macro_rules! compare {
            ($operator:tt, $a:expr, $b:expr, $to:expr) => {{
                let (a, b): (&Value, &Value) = (r!($a).get(), $b);
                if let (Some(a), Some(b)) = (a.as_int(), b.as_int()) {
                    jump_if!(a $operator b, $to)
                } else if let Some((a, b)) = a.as_f64().zip(b.as_f64()).filter(|(a, b)| a.partial_cmp(b).is_some()) {
                    jump_if!(a $operator b, $to)
                } else if a.kind() >= Kind::Tuple || b.kind() >= Kind::Tuple {
                    slow!()
                } else {
                    cold_path();
                    jump_if!(*a $operator *b, $to)
                }
            }};
        }
        macro_rules! compare_float {
            ($holds:expr, $when:expr, $a:expr, $b:expr, $to:expr) => {{
                if let Some(a) = r!($a).get().as_f64() {
                    jump_if!($holds(a) == $when, $to)
                } else {
                    cold_path();
                    let Some((a, _)) = mixed(r!($a).get(), &scalar($b)) else { slow!() };
                    jump_if!($holds(a) == $when, $to)
                }
            }};
        }
        macro_rules! unpack {
            ($matches:expr, $take:expr, $src:expr, $first:expr, $second:expr, $to:expr) => {{
                let subject = r!($src).get();
                match $matches(subject) {
                    Some(_) if $take => {
                        let (first, second) = r!($src).take().into_pair();
                        r!($first).set(first);
                        r!($second).set(second);
                    }
                    Some((first, second)) => {
                        let (first, second) = (Value::clone(first), Value::clone(second));
                        r!($first).set(first);
                        r!($second).set(second);
                    }
                    None if is_var(subject) => slow!(),
                    None => go!(pc.offset($to)),
                }
            }};
        }
        // Pushes a frame at `$base`, whose first register has been set.
        macro_rules! enter {
            ($base:expr, $code:expr) => {{
                self.calls_left -= 1;
                r!($base).skip(1).set(frame::link($base.index(), pc.offset(1)));
                registers = r!($base);
                go!(Pc::at($code))
            }};
        }
        macro_rules! has_room {
            ($registers:expr, $size:expr) => {
                $registers.skip($size as usize).0 <= end && self.calls_left > 0
            };
        }
        // Calls a function that stays where it is during the call.
        macro_rules! call {
            ($function:expr, $base:expr, $count:expr, $is_in_base:expr) => {{
                let value: &Value = $function;
                let Some(function) = value.as_function() else { slow!() };
                if function.proto.starts_with($count)
                    && has_room!(r!($base), function.proto.frame_size())
                {
                    if !$is_in_base {
                        r!($base).set(frame::borrow(value));
                    }
                    enter!($base, function.proto.code().as_ptr())
                }
                let Some(builtin) =
                    builtin_of(function.proto).filter(|_| function.captures.is_empty())
                else {
                    slow!()
                };
                save!();
                let arguments = r!($base).skip(Reg::ARGUMENTS);
                match builtin.call(&mut self.cx, arguments.slice($count.into())) {
                    Ok(result) => {
                        arguments.clear(0..$count.into());
                        r!($base).set(result);
                        budget = self.cx.budget;
                    }
                    Err(stop) => {
                        let function = value.clone();
                        return self.stop_at_call(stop, function, $base, $count, pc.offset(1));
                    }
                }
            }};
        }
        macro_rules! reuse_frame {
            ($function:expr, $base:expr, $count:expr, $used:expr, $code:expr) => {{
                let (function, code) = ($function, $code);
                let arguments = Reg::ARGUMENTS..Reg::ARGUMENTS + usize::from($count);
                for index in arguments.clone() {
                    registers.skip(index).set(r!($base).skip(index).take());
                }
                registers.clear(arguments.end..$used.into());
                registers.set(function);
                go!(Pc::at(code))
            }};
        }

        loop {
            match *pc.op() {
                Op::Move { take, dst, src } => {
                    if is_var(r!(src).get()) {
                        slow!()
                    }
                    r!(dst).set(r!(src).fetch(take));
                }
                Op::MoveOrGlobal { take, dst, src, .. } => {
                    if r!(src).get().kind() >= Kind::Var {
                        slow!()
                    }
                    r!(dst).set(r!(src).fetch(take));
                }
                Op::Int { dst, value } => r!(dst).set(value.into()),
                Op::Float { dst, value } => r!(dst).set(value.into()),
                Op::Const { dst, ref value } => r!(dst).set(kept(value).clone()),
                Op::Void { dst } => r!(dst).set(Value::VOID),
                Op::Unset { dst } => r!(dst).set(Value::UNSET),
                Op::Global { dst, global } => match global.pinned() {
                    Some(pinned) => r!(dst).set(pinned.value.clone()),
                    None => match global.get().filter(|value| !is_var(value)) {
                        Some(value) => r!(dst).set(value),
                        None => slow!(),
                    },
                },
                Op::Capture { dst, index } => {
                    match frame::function_of(registers.get()).captures.get(usize::from(index)) {
                        Some(value) if !is_var(value) => r!(dst).set(value.clone()),
                        _ => {
                            cold_path();
                            let frame = frame::function_of(registers.get());
                            r!(dst).set(self.cx.state.captured(frame, index));
                        }
                    }
                }
                Op::Myself { dst } => r!(dst).set(frame::own_function(registers.get())),

                Op::Add { dst, a, b, .. } => arithmetic!(Add, dst, a, r!(b).get()),
                Op::Subtract { dst, a, b, .. } => arithmetic!(Subtract, dst, a, r!(b).get()),
                Op::Multiply { dst, a, b, .. } => arithmetic!(Multiply, dst, a, r!(b).get()),
                Op::Divide { dst, a, b, .. } => arithmetic!(Divide, dst, a, r!(b).get()),
                Op::Modulo { dst, a, b, .. } => arithmetic!(Modulo, dst, a, r!(b).get()),
                Op::AddInt { dst, a, b, .. } => arithmetic!(Add, dst, a, &scalar(b)),
                Op::SubtractInt { dst, a, b, .. } => arithmetic!(Subtract, dst, a, &scalar(b)),
                Op::MultiplyInt { dst, a, b, .. } => arithmetic!(Multiply, dst, a, &scalar(b)),
                Op::DivideInt { dst, a, ref b, .. } => {
                    match r!(a).get().as_int().and_then(|a| kept(b).divide(a)) {
                        Some((quotient, _)) => put!(dst, quotient),
                        None => {
                            cold_path();
                            arithmetic!(Divide, dst, a, &scalar(kept(b).value))
                        }
                    }
                }
                Op::ModuloInt { dst, a, ref b, .. } => {
                    match r!(a).get().as_int().and_then(|a| kept(b).divide(a)) {
                        Some((_, remainder)) => put!(dst, remainder),
                        None => {
                            cold_path();
                            arithmetic!(Modulo, dst, a, &scalar(kept(b).value))
                        }
                    }
                }
                Op::SubtractFloat { dst, a, b } => arithmetic!(Subtract, dst, a, &scalar(b)),
                Op::DivideFloat { dst, a, b } => arithmetic!(Divide, dst, a, &scalar(b)),
                Op::AddFloat { dst, a, b } => arithmetic!(Add, dst, a, &scalar(b)),
                Op::MultiplyFloat { dst, a, b } => arithmetic!(Multiply, dst, a, &scalar(b)),
                Op::Bits { operation, dst, a, b } => {
                    let integers = r!(a).get().as_int().zip(r!(b).get().as_int());
                    let Some(result) = integers.and_then(|(a, b)| operation.on_ints(a, b)) else {
                        slow!()
                    };
                    r!(dst).set(result.into());
                }
                Op::BitsInt { operation, dst, a, b } => {
                    let Some(result) = r!(a).get().as_int().and_then(|a| operation.on_ints(a, b))
                    else {
                        slow!()
                    };
                    r!(dst).set(result.into());
                }
                Op::Negate { dst, src } => match (
                    r!(src).get().as_int().and_then(i64::checked_neg),
                    r!(src).get().as_f64(),
                ) {
                    (Some(negated), _) => r!(dst).set(negated.into()),
                    (_, Some(float)) => r!(dst).set((-float).into()),
                    _ => slow!(),
                },

                Op::Jump { to } => go!(pc.offset(to)),
                Op::JumpIf { src, to } => {
                    if r!(src).get().is_cell() {
                        slow!()
                    }
                    jump_if!(r!(src).get().is_true(), to)
                }
                Op::JumpUnless { src, to } => {
                    if r!(src).get().is_cell() {
                        slow!()
                    }
                    jump_if!(!r!(src).get().is_true(), to)
                }
                Op::JumpLess { a, b, to } => compare!(<, a, r!(b).get(), to),
                Op::JumpLessOrEqual { a, b, to } => compare!(<=, a, r!(b).get(), to),
                Op::JumpEqual { a, b, to } => compare!(==, a, r!(b).get(), to),
                Op::JumpNotEqual { a, b, to } => compare!(!=, a, r!(b).get(), to),
                Op::JumpLessInt { a, to, b } => compare!(<, a, &scalar(b), to),
                Op::JumpLessOrEqualInt { a, to, b } => compare!(<=, a, &scalar(b), to),
                Op::JumpGreaterInt { a, to, b } => compare!(>, a, &scalar(b), to),
                Op::JumpGreaterOrEqualInt { a, to, b } => compare!(>=, a, &scalar(b), to),
                Op::JumpEqualInt { a, to, b } => compare!(==, a, &scalar(b), to),
                Op::JumpNotEqualInt { a, to, b } => compare!(!=, a, &scalar(b), to),
                Op::JumpLessFloat { when, a, to, b } => {
                    compare_float!(|a: f64| a < b, when, a, b, to)
                }
                Op::JumpGreaterFloat { when, a, to, b } => {
                    compare_float!(|a: f64| a > b || a.is_nan(), when, a, b, to)
                }
                Op::NextItem { src, head, to } => {
                    if r!(src).get().as_cons().is_some() {
                        let (first, rest) = r!(src).take().into_pair();
                        r!(head).set(first);
                        r!(src).set(rest);
                        go!(pc.offset(to))
                    } else if is_var(r!(src).get()) {
                        slow!()
                    }
                }
                Op::JumpSame { when, a, to, ref b } => {
                    if r!(a).get().is_cell() {
                        slow!()
                    }
                    jump_if!((r!(a).get().words() == kept(b).words()) == when, to)
                }

                Op::MatchCons { take, src, head, tail, to } => {
                    unpack!(Value::as_cons, take, src, head, tail, to)
                }
                Op::MatchPair { take, src, left, right, to } => {
                    unpack!(as_pair, take, src, left, right, to)
                }
                Op::Test { src, to, ref pattern } => {
                    let frame =
                        registers.slice(frame::function_of(registers.get()).proto.frame_size());
                    jump_if!(
                        !pattern::matches(kept(pattern), &frame[src.index()], frame, self.cx.state),
                        to
                    )
                }
                Op::Bind { take, src, ref pattern } => {
                    let subject = r!(src).fetch(take);
                    let frame =
                        registers.slice(frame::function_of(registers.get()).proto.frame_size());
                    pattern::bind(kept(pattern), subject, frame, self.cx.state);
                }

                Op::Tuple { dst, first, count } => {
                    r!(dst).set(Value::tuple(
                        (0..usize::from(count)).map(|index| r!(first).skip(index).take()),
                    ));
                }
                Op::Cons { take, take_tail, dst, head, tail } => {
                    if is_var(r!(head).get()) || is_var(r!(tail).get()) {
                        slow!()
                    }
                    r!(dst).set(Value::cons(r!(head).fetch(take), r!(tail).fetch(take_tail)));
                }
                Op::Record { dst, first, ref shape } => {
                    r!(dst).set(Value::record(kept(shape), |index| r!(first).skip(index).take()));
                }
                Op::Struct { update, dst, first, ref site } => {
                    let site = kept(site);
                    let values = r!(first).skip(update.into()).slice(site.keys.len());
                    let mut record = match site.defaults.pinned() {
                        _ if update => r!(first).take(),
                        Some(defaults) => defaults.value.clone(),
                        None => slow!(),
                    };
                    if fill_struct(&mut record, site, values).is_none() {
                        if update {
                            r!(first).set(record);
                        }
                        slow!()
                    }
                    r!(dst).set(record);
                }
                Op::Var { dst, type_name } => r!(dst).set(Var::new(type_name).into()),
                Op::Closure { dst, first, count, ref proto } => {
                    r!(dst).set(Value::closure(kept(proto), count.into(), |index| {
                        r!(first).skip(index).take()
                    }));
                }
                Op::Field { dst, src, ref hint, key } => {
                    let Some(record) = r!(src).get().as_record() else {
                        cold_path();
                        let field = fact_field(r!(src).get(), key).filter(|value| !is_var(value));
                        let Some(value) = field else { slow!() };
                        r!(dst).set(value.clone());
                        pc = pc.offset(1);
                        continue;
                    };
                    let position = usize::from(hint.0.load(Relaxed));
                    match (record.shape.keys().get(position), record.values.get(position)) {
                        (Some(&found), Some(value)) if found == key && !is_var(value) => {
                            r!(dst).set(value.clone())
                        }
                        _ => slow!(),
                    }
                }
                Op::Index { dst, src, key } => {
                    let (container, key) = (r!(src).get(), r!(key).get());
                    let found = match (container.as_tuple(), key.as_int()) {
                        (Some(items), Some(index)) => items.get(index as usize),
                        _ if key.is_cell() => slow!(),
                        _ => match container.as_map() {
                            Some(map) => map.get(key),
                            None => slow!(),
                        },
                    };
                    if found.is_some_and(is_var) {
                        slow!()
                    }
                    r!(dst).set(found.cloned().unwrap_or_default());
                }

                Op::CallGlobal { base, count, global } => {
                    let Some(pinned) = global.pinned() else { slow!() };
                    if pinned.arity == u32::from(count) && has_room!(r!(base), pinned.frame_size) {
                        r!(base).set(frame::borrow(&pinned.value));
                        enter!(base, pinned.code())
                    }
                    call!(&pinned.value, base, count, false)
                }
                Op::Call { base, count } => call!(r!(base).get(), base, count, true),
                Op::CallLocal { base, count, src } => call!(r!(src).get(), base, count, false),
                Op::CallCapture { base, count, index } => {
                    let Some(function) =
                        frame::function_of(registers.get()).captures.get(usize::from(index))
                    else {
                        slow!()
                    };
                    call!(function, base, count, false)
                }
                Op::TailCallGlobal { base, count, used, global } => {
                    let Some(pinned) = global.pinned() else { slow!() };
                    if pinned.arity == u32::from(count) && has_room!(registers, pinned.frame_size) {
                        reuse_frame!(frame::borrow(&pinned.value), base, count, used, pinned.code())
                    } else if pinned.frame_size > 0 {
                        slow!()
                    }
                    call!(&pinned.value, base, count, false)
                }
                Op::TailCall { base, count, used } => {
                    match r!(base).get().as_function().map(|function| function.proto) {
                        Some(proto)
                            if proto.starts_with(count)
                                && has_room!(registers, proto.frame_size()) =>
                        {
                            reuse_frame!(r!(base).take(), base, count, used, proto.code().as_ptr())
                        }
                        _ => slow!(),
                    }
                }
                Op::Return { src, used } => {
                    if is_var(r!(src).get()) {
                        slow!()
                    }
                    let (result, (distance, resume_at)) =
                        (r!(src).take(), frame::follow(registers.skip(1).get()));
                    registers.clear(Reg::ARGUMENTS..used.into());
                    registers.set(result);
                    (registers, pc) = (Registers(registers.0.wrapping_sub(distance)), resume_at);
                    self.calls_left += 1;
                    continue;
                }
                // Named one by one, so that the dispatch needs no range check.
                Op::Import { .. }
                | Op::Export { .. }
                | Op::Cast { .. }
                | Op::NoClause { .. }
                | Op::List { .. }
                | Op::Map { .. }
                | Op::Concat { .. }
                | Op::Path { .. }
                | Op::Enter { .. }
                | Op::Leave
                | Op::Escape { .. }
                | Op::Continue { .. }
                | Op::ReturnFrom { .. }
                | Op::Resume
                | Op::PeekUntil { .. }
                | Op::SkipMessage { .. } => break,
                Op::Peek => {
                    if self.cx.is_in_transaction() {
                        slow!()
                    } else if self.cx.turn.peek().is_none() {
                        save!();
                        return Err(Stop::Wait);
                    }
                }
                Op::TestMessage { to, ref pattern } => {
                    let frame =
                        registers.slice(frame::function_of(registers.get()).proto.frame_size());
                    let message = self.cx.turn.peek();
                    jump_if!(
                        !message.is_some_and(|it| pattern::matches(
                            kept(pattern),
                            it,
                            frame,
                            self.cx.state
                        )),
                        to
                    )
                }
                Op::TakeMessage { dst } => r!(dst).set(self.cx.turn.take().unwrap_or_default()),
            }
            pc = pc.offset(1);
        }
        save!();
        self.step()
    }
}
