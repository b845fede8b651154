//! Calls of built-ins, and the common cases that some of them let the code work out itself.

use super::Translator;
use super::call::Call;
use super::data::STRINGS;
use super::state::{Hold, Val};
use crate::ir::{Condition, TRUSTED, emit};
use crate::limits;
use crate::run::interpret::{self, BuiltinCall};
use crate::run::queries;
use crate::study::Kinds;
use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::I64;
use kc3_lang::Value;
use kc3_lang::value::{Kind, raw};
use kc3_vm::{Builtin, Shortcut};

impl Translator<'_> {
    pub(super) fn call_known_builtin(&mut self, call: Call, builtin: &Builtin) {
        let shortcut = builtin
            .shortcut
            .filter(|_| self.attempt.number == 0 && builtin.takes(call.count.into()));
        match shortcut.and_then(|shortcut| self.shortcut(shortcut, call)) {
            Some(result) => {
                self.set(call.at, result);
                self.clear(call.arguments());
                self.next();
            }
            None => self.call_builtin(call, Some(builtin)),
        }
    }

    pub(super) fn call_builtin(&mut self, call: Call, builtin: Option<&Builtin>) {
        let builtin = builtin.filter(|builtin| builtin.takes(call.count.into()));
        let is_lent = builtin.is_some_and(Builtin::only_reads);
        let plain = builtin.and_then(|builtin| Some((builtin.plain_body()?, builtin.hashes_key())));
        // What is lent stays in its register, where a way out also finds it.
        let pass =
            |register: usize| if is_lent { self.peek(register) } else { self.take(register) };
        let arguments: Vec<Val> = call.arguments().map(pass).collect();
        let (function, scope) = (self.peek(call.at), self.scope().clone());
        let run = self.fill_buffer(&arguments).into();
        let (op, size) = (self.op_address(), scope.profile.proto().frame_size());
        let site = self.keep(BuiltinCall {
            op,
            base: scope.base,
            size,
            callee: call.base,
            count: call.count,
            is_lent,
            plain,
        });
        let entry = if plain.is_some() { interpret::call_plain } else { interpret::call_builtin };
        self.state.work += limits::INSTRUCTIONS_PER_BUILTIN;
        let words = [run, site, self.state.depth.into(), self.state.budget.into(), function.bits];
        let [budget] = self.ir.call_rust(entry as _, &words);
        self.leave_if_told(budget, scope.calls, None);
        let result = self.read_buffer(0, self.any | Kinds::UNSET);
        self.clear(call.arguments());
        self.set(call.at, result);
        self.next();
    }

    fn search(&mut self, shortcut: Shortcut, call: Call, default: &Val) -> Val {
        let [map, key] = [0, 1].map(|position| self.peek(call.arguments().start + position));
        let (answer, kinds) = match shortcut {
            Shortcut::Entry => (self.look_up(&map, &key, default), self.any),
            _ => (self.ask_for_part(queries::has_key as _, &map, &key), Kinds::only(Kind::Bool)),
        };
        self.state.work += limits::INSTRUCTIONS_PER_BUILTIN;
        self.guard_not(&answer, Kinds::UNSET).within(kinds)
    }

    /// `None` if the arguments are not likely to be the common case.
    fn shortcut(&mut self, shortcut: Shortcut, call: Call) -> Option<Val> {
        let arguments: Vec<Val> = call.arguments().map(|it| self.state.describe(it)).collect();
        let wanted: &[Kinds] = match shortcut {
            Shortcut::Entry | Shortcut::HasEntry => {
                let default = arguments.get(2).copied().unwrap_or(Val::constant(&Value::VOID));
                return (default.hold == Hold::Free).then(|| self.search(shortcut, call, &default));
            }
            Shortcut::SquareRoot => &[Kinds::F64],
            Shortcut::Magnitude if self.likely(&arguments[0], 0).meets(Kinds::INT) => &[Kinds::INT],
            Shortcut::Magnitude => &[Kinds::F64],
            Shortcut::Least | Shortcut::Greatest => &[Kinds::INT, Kinds::INT],
            Shortcut::Head | Shortcut::Tail => &[const { Kinds::only(Kind::Cons) }],
            Shortcut::EndOfList => &[const { Kinds::only(Kind::Nil) }],
            Shortcut::Byte => &[const { Kinds::only(Kind::Str) }, Kinds::ANY_INT],
            Shortcut::Size => &[STRINGS],
            Shortcut::IsInteger => &[Kinds::EVERYTHING],
        };
        let likely = |at: usize| self.likely(&arguments[at], at);
        let is_likely = (0..wanted.len()).all(|at| likely(at).meets(wanted[at]));
        let has_others = (0..wanted.len()).any(|at| !likely(at).is_within(wanted[at]));
        self.attempt.expects_others = is_likely.then_some(has_others)?;
        let vals: Vec<Val> =
            (0..wanted.len()).map(|at| self.expect(&arguments[at], at, wanted[at])).collect();
        let a = vals[0];
        Some(match shortcut {
            Shortcut::SquareRoot => {
                let (float, zero) = (self.ir.float(a.bits), emit!(self.ir, f64const(0.0)));
                self.guard(Condition::Float(FloatCC::GreaterThanOrEqual, float, zero));
                Val::float(emit!(self.ir, sqrt(float)))
            }
            Shortcut::Magnitude if a.kinds == Kinds::F64 => {
                let float = self.ir.float(a.bits);
                Val::float(emit!(self.ir, fabs(float)))
            }
            Shortcut::Magnitude => {
                let int = self.guard_range(&a, (-i64::MAX, i64::MAX));
                let int = self.ir.int(int.bits);
                Val::int(emit!(self.ir, iabs(int)), (0, i64::MAX))
            }
            Shortcut::Least | Shortcut::Greatest => {
                let (opcode, pick): (Opcode, fn(i64, i64) -> i64) = if shortcut == Shortcut::Least {
                    (Opcode::Smin, i64::min)
                } else {
                    (Opcode::Smax, i64::max)
                };
                let b = vals[1];
                Val::int(
                    self.ir.binary(opcode, a.bits, b.bits),
                    (pick(a.range.0, b.range.0), pick(a.range.1, b.range.1)),
                )
            }
            Shortcut::Entry | Shortcut::HasEntry => unreachable!("they have returned"),
            Shortcut::Head => self.field(&a, 0),
            Shortcut::Tail => self.field(&a, 1),
            Shortcut::EndOfList => Val::constant(&Value::FALSE),
            Shortcut::Byte => {
                let size = self.ir.binary(Opcode::Ushr, a.head, 32);
                let is_inside = self.ir.compare(IntCC::UnsignedLessThan, vals[1].bits, size);
                self.guard(is_inside);
                let address = self.ir.binary(Opcode::Iadd, a.bits, vals[1].bits);
                Val::int(emit!(self.ir, uload8(I64, TRUSTED, address, raw::SLOTS as i32)), (0, 255))
            }
            Shortcut::Size => {
                let (long, short) = (
                    self.ir.binary(Opcode::Ushr, a.head, 32),
                    self.ir.binary(Opcode::Ushr, a.head, 8),
                );
                let (short, is_long) = (
                    self.ir.binary(Opcode::Band, short, 0xff),
                    self.has_kind(&a, Kinds::only(Kind::Str)),
                );
                Val::int(self.ir.select(is_long, long, short), (0, u32::MAX.into()))
            }
            Shortcut::IsInteger => {
                match self.has_kind(&a, Kinds::ANY_INT | Kinds::only(Kind::BigInt)) {
                    Condition::Known(truth) => Val::constant(&truth.into()),
                    is_integer => Val::new(
                        0,
                        self.ir.select(is_integer, 1, 0),
                        Kinds::only(Kind::Bool),
                        Hold::Free,
                    ),
                }
            }
        })
    }
}
