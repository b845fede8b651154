//! Calls of KC3 functions: inlined, as jumps back, or on the thread's stack. And returns.
#![allow(unsafe_code)]

use super::state::{Hold, Slot, Val};
use super::{Position, Scope, Translator};
use crate::ir::{Condition, Word};
use crate::limits;
use crate::profile::{Profile, Site, Start, proto_at};
use crate::run::{Run, interpret};
use crate::study::Kinds;
use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::isa::CallConv;
use kc3_lang::bytecode::{Entries, Op, Purpose, Reg};
use kc3_lang::value::{Kind, raw};
use kc3_vm::{Host, builtin_of};
use std::cell::Cell;
use std::ops::Range;

const CLOSURE: Kinds = Kinds::only(Kind::Closure);

#[derive(Clone, Copy)]
pub struct Call {
    pub base: Reg,
    /// The number of that register, which holds the function.
    pub at: usize,
    pub count: u16,
    pub is_tail: bool,
}

impl Call {
    pub fn arguments(&self) -> Range<usize> {
        self.at + Reg::ARGUMENTS..self.at + Reg::ARGUMENTS + usize::from(self.count)
    }
}

impl<'a> Translator<'a> {
    pub(super) fn call(&mut self, base: Reg, count: u16, is_tail: bool) -> bool {
        let call = Call { base, at: self.reg(base), count, is_tail };
        let function = match *self.op() {
            Op::CallGlobal { global, .. } | Op::TailCallGlobal { global, .. } => {
                Some(self.global(global).into())
            }
            Op::CallLocal { src, .. } => Some(self.state.borrow(self.reg(src))),
            Op::CallCapture { index, .. } => Some(self.capture(index).into()),
            _ => None,
        };
        function.into_iter().for_each(|function: Slot| self.set(call.at, function));
        match self.guess_code(call.at) {
            _ if !self.state.describe(call.at).kinds.meets(CLOSURE) => self.bail(),
            0 => self.call_unknown(call),
            code => self.call_known(call, code),
        }
        true
    }

    /// The code of the function in a register, after a guard if it has always been the same; else 0.
    fn guess_code(&mut self, register: usize) -> u64 {
        let val = self.state.describe(register);
        let seen = self.seen().model().filter(|model| model.as_proto().is_some());
        let may_guess = val.model == 0
            && val.kinds.meets(CLOSURE)
            && !self.is_wary
            && !self.seen().defies_guesses();
        let Some(model) = seen.filter(|_| may_guess).map(|model| model.words().1) else {
            return if val.kinds == CLOSURE { val.model } else { 0 };
        };
        let (is_function, exit) = (self.has_kind(&val, CLOSURE), self.failed_guess());
        self.ir.unless(is_function, exit);
        let function = self.narrow(&val, CLOSURE);
        let code = self.field(&function, 0);
        let is_that_code = self.ir.compare(IntCC::Equal, code.bits, Word::Known(model));
        self.ir.unless(is_that_code, exit);
        self.state.learn(&function, |copy| Val { model, ..copy });
        model
    }

    fn call_unknown(&mut self, call: Call) {
        let val = self.peek(call.at);
        let is_function = self.has_kind(&val, CLOSURE);
        self.bail_unless(is_function);
        let function = self.narrow(&val, CLOSURE);
        let (proto, count) = (self.field(&function, 0), usize::from(call.count));
        let code = match count < Entries::ARITIES {
            true => self.ir.load(proto.bits, raw::CALL_ENTRIES + 8 * count),
            false => self.ir.int(0),
        };
        let (lacks_code, state) = (self.ir.cold_block(), self.state.clone());
        self.ir.unless(Condition::Int(IntCC::NotEqual, code, 0.into()), lacks_code);
        if count < Entries::ARITIES {
            self.call_code(call, Some(code.into()), None);
        } else {
            self.bail();
        }
        (self.ir.block, self.state) = (lacks_code, state);
        let [is_builtin] = self.ir.call_rust(interpret::is_builtin as _, &[function.bits]);
        self.bail_unless(Condition::Int(IntCC::NotEqual, is_builtin, 0.into()));
        self.call_builtin(call, None);
    }

    fn call_known(&mut self, call: Call, code: u64) {
        // SAFETY: a model is immortal, or is held by the unit's function.
        let (proto, value) = unsafe { (proto_at(code), raw::value(Kind::Proto as u64, code)) };
        if let Some(builtin) = builtin_of(proto) {
            return self.call_known_builtin(call, builtin);
        }
        // SAFETY: the profile lies in the code.
        let profile: Option<&'a Profile> =
            Profile::of(&value).map(|it| unsafe { &*std::ptr::from_ref(it) });
        let is_callable =
            proto.purpose != Purpose::Macro && usize::from(call.count) <= limits::MOST_ARGUMENTS;
        let Some((profile, entry)) = profile.zip(proto.entry(call.count)).filter(|_| is_callable)
        else {
            return self.bail();
        };
        if self.defer(call, entry).is_some() {
            return;
        }
        if let Some(scope) = self.scope_to_repeat(profile).filter(|_| call.is_tail) {
            self.push_frame(call);
            self.go_to(Position { scope, index: entry }, Some(u32::MAX));
        } else if let Some(scope) = self.scope_to_inline(call, profile, entry) {
            self.push_frame(call);
            self.go_to(Position { scope, index: entry }, None);
        } else {
            (call.at..call.arguments().end)
                .filter(|&it| it != call.at + 1)
                .for_each(|it| _ = self.peek(it));
            let site = self.site_to_call(call, profile, entry);
            let is_own = std::ptr::eq(site, self.site) && !call.is_tail;
            let code = (!is_own).then(|| self.ir.load(Word::of(&site.code), 0).into());
            self.call_code(call, code, Some(site));
        }
    }

    /// The current scope and those around it, each with whether only tail calls lead from it to here.
    fn callers(&self) -> impl Iterator<Item = (usize, bool)> {
        std::iter::successors(Some((self.at.scope, true)), |&(scope, is_tail)| {
            self.scopes[scope]
                .caller
                .map(|(caller, by_tail_call)| (caller, is_tail && by_tail_call))
        })
    }

    /// A scope of that function which has this very frame.
    fn scope_to_repeat(&self, profile: &Profile) -> Option<usize> {
        let mut sharing = self.callers().filter(|(_, is_tail)| *is_tail).map(|(scope, _)| scope);
        sharing.find(|&scope| std::ptr::eq(self.scopes[scope].profile, profile))
    }

    /// Each call is decided once, so that all versions of a loop agree.
    fn scope_to_inline(&mut self, call: Call, profile: &'a Profile, entry: usize) -> Option<usize> {
        if let Some(&decided) = self.inlined.get(&(self.at, profile.owner())) {
            return decided;
        }
        let size = profile.seen.iter().filter(|seen| self.explores || seen.runs() > 0).count();
        let nested =
            self.callers().filter(|(scope, _)| std::ptr::eq(self.scopes[*scope].profile, profile));
        let largest = match nested.count() {
            0 => limits::LARGEST_INLINED,
            1 => limits::LARGEST_INLINED_RECURSION,
            _ => 0,
        };
        let busiest = self.scope().profile.seen.iter().map(|seen| seen.runs()).max().unwrap_or(0);
        let pays = profile.seen[entry].runs() > 0
            && self.seen().runs() >= busiest / limits::RAREST_INLINED;
        // A loop is translated several times, and hides the cost of its call unless it calls back.
        let calls_back = call
            .arguments()
            .map(|it| self.state.describe(it))
            .any(|it| it.kinds == CLOSURE && it.model != 0);
        let pays = pays && (calls_back || !profile.has_loop());
        let fits =
            size <= largest.min(self.room) && self.callers().count() < limits::MOST_INLINED_CALLS;
        let scope = (pays && fits).then(|| {
            let (caller, id) = (self.scope(), self.scopes.len());
            let base = if call.is_tail { caller.base } else { call.at };
            let next = Position { index: self.at.index + 1, ..self.at };
            let scope = Scope {
                profile,
                base,
                size: caller.size.max(base + profile.proto().frame_size()),
                calls: caller.calls + u32::from(!call.is_tail),
                caller: Some((self.at.scope, call.is_tail)),
                returns_to: if call.is_tail { caller.returns_to } else { Some(next) },
                order: [&caller.order[..], &[self.at.index as u32, 1, id as u32]].concat(),
            };
            self.scopes.push(scope);
            self.room -= size;
            id
        });
        self.inlined.insert((self.at, profile.owner()), scope);
        scope
    }

    /// Lays out the callee's frame as the interpreter would, and gives its base.
    pub(super) fn push_frame(&mut self, call: Call) -> usize {
        self.clear(call.arguments().end..self.state.slots.len());
        if !call.is_tail {
            self.set(call.at + 1, Val::constant(&Host::link(call.base.index(), self.op())));
            self.prune(self.at.index + 1, call.at);
            return call.at;
        }
        let base = self.scope().base;
        self.discard(call.at + 1);
        self.clear(base + Reg::ARGUMENTS..call.at);
        self.overwrite(base, call.at);
        call.arguments().for_each(|register| self.overwrite(register - call.at + base, register));
        base
    }

    /// The version of a function that takes the arguments as they are held.
    fn site_to_call(&mut self, call: Call, profile: &'a Profile, entry: usize) -> &'a Site {
        let outlasting = if call.is_tail { self.scope().base } else { call.at };
        let (mut lent, mut either): (u16, u16) = (0, 0);
        for (position, register) in call.arguments().enumerate() {
            match self.state.slots[register].vals().first().map_or(Hold::Free, |val| val.hold) {
                Hold::Free => either |= 1 << position,
                Hold::Outer => lent |= 1 << position,
                Hold::Lent(root) if root < outlasting => lent |= 1 << position,
                Hold::Lent(_) | Hold::Owned => {}
            }
        }
        let start = Cell::new(Start::Call { count: call.count, lent });
        profile.any_site(|site| {
            let suits =
                matches!(site.start, Start::Call { lent: other, .. } if other & !either == lent);
            (suits && site.index == entry).then(|| start.set(site.start)).is_some()
        });
        profile.site(entry, start.get())
    }

    /// Without `code`, the unit calls itself.
    fn call_code(&mut self, call: Call, code: Option<Word>, site: Option<&Site>) {
        let (scope, work) =
            (self.scope().clone(), site.map_or(0, |site| site.proto().code().len() as u32 / 2));
        let (base, calls) =
            if call.is_tail { (scope.base, scope.calls) } else { (call.at, scope.calls + 1) };
        let (depth, budget) = (
            self.ir.add(self.state.depth, base as i64 - (i64::from(calls.max(1)) << 32)),
            self.charged(work),
        );
        let (signs, exit) = (self.ir.binary(Opcode::Bor, depth, budget), self.ir.cold_block());
        self.ir.unless(Condition::Int(IntCC::SignedGreaterThanOrEqual, signs, 0.into()), exit);
        if let Some(code) = code.filter(|_| site.is_some()) {
            let has_code = self.ir.compare(IntCC::NotEqual, code, 0);
            self.ir.unless(has_code, exit);
        }
        (self.state.budget, self.state.work) = (budget, 0);
        let outer = std::mem::replace(&mut self.ir.block, exit);
        self.bail_for(site.map_or(0, Site::address));
        self.ir.block = outer;

        let lent =
            if let Some(Start::Call { lent, .. }) = site.map(|site| site.start) { lent } else { 0 };
        let is_lent = |position: usize| lent >> position & 1 == 1;
        // They leave the state first, so that nothing counts them on the way.
        let mut arguments: Vec<Option<Val>> = vec![None; call.count.into()];
        for (position, register) in
            call.arguments().enumerate().filter(|(position, _)| is_lent(*position))
        {
            arguments[position] = Some(self.peek(register));
            self.discard(register);
        }
        self.push_frame(call);
        let arguments = arguments.into_iter().enumerate();
        let arguments: Vec<Val> = arguments
            .map(|(at, val)| val.unwrap_or_else(|| self.take(base + Reg::ARGUMENTS + at)))
            .collect();
        let function = self.peek(base);
        if site.is_none_or(|site| !site.knows_closure) {
            let run = self.ir.run();
            self.ir.store(function.bits, run, Run::CALLEE);
        }
        let mut words = vec![depth.into(), budget.into()];
        words.extend(arguments.iter().flat_map(Val::words));
        if let Some(code) = code
            && call.is_tail
            && scope.returns_to.is_none()
            && self.state.cells.is_none()
            && matches!(function.hold, Hold::Free | Hold::Outer)
        {
            self.free_husks(&[]);
            words[0] = self.state.depth.into();
            let code = self.ir.int(code);
            return self.ir.tail_call(code, &words);
        }
        let [head, bits, budget] = match code {
            Some(code) => self.ir.call(CallConv::Tail, code, &words),
            None => self.ir.call_itself(&words),
        };
        self.leave_if_told(budget, calls, Some(base));
        self.set(base, Val::new(head, bits, self.any, Hold::Owned));
        if call.is_tail {
            return self.give_back(base);
        }
        self.discard(base + 1);
        self.next();
    }

    pub(super) fn leave_frame(&mut self, src: Reg) -> bool {
        let val = self.state.describe(self.reg(src));
        let is_plain = !self.has_kind(&val, Kinds::VAR);
        self.bail_unless(is_plain);
        self.give_back(self.reg(src));
        true
    }

    /// Ends the current frame, with the value in a register as its result.
    fn give_back(&mut self, register: usize) {
        if self.state.slots[register] == Slot::Empty {
            self.state.slots[register] = self.state.borrow(register);
        }
        let (base, result) = (self.scope().base, self.state.set_aside(register));
        self.clear(base..result);
        match self.scope().returns_to {
            Some(position) => {
                self.state.shift(result, base);
                self.go_to(position, None);
            }
            None => {
                let result = self.take(result);
                self.free_husks(&[]);
                let [head, bits] = self.complete(result.words());
                self.ir.give(&[head, bits, self.state.budget.into()]);
            }
        }
    }
}
