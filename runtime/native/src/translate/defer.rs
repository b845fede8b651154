//! `[x | recur(…)]` as a loop.
//!
//! The cell is made before the call, and stands for the caller's frame: its tail holds a [`Deferral`]
//! and the cell before it. A return turns these cells into the list, and a way out into frames.

use super::call::Call;
use super::state::{Hold, Val};
use super::{Position, Translator};
use crate::ir::{Condition, Word};
use crate::profile::Profile;
use crate::run::exit::Deferral;
use crate::study::Kinds;
use cranelift_codegen::ir::condcodes::IntCC;
use kc3_lang::Value;
use kc3_lang::bytecode::{Op, Reg};
use kc3_lang::value::{Kind, raw};
use kc3_vm::Host;

const TAIL: usize = raw::SLOTS + size_of::<Value>();

/// If the instruction is a function's call of itself, whose result is only returned as a tail: the head.
fn head_of_recursion(profile: &Profile, index: usize) -> Option<Reg> {
    let &[
        Op::CallGlobal { base, global, .. },
        Op::Cons { dst, head, tail, .. },
        Op::Return { src, .. },
    ] = profile.proto().code()[index..].first_chunk()?
    else {
        return None;
    };
    let is_itself = global.pinned()?.value.words() == profile.closure.get()?.words();
    (is_itself && tail == base && head.index() < base.index() && src == dst).then_some(head)
}

pub fn may_defer(profile: &Profile) -> bool {
    (0..profile.seen.len()).any(|index| head_of_recursion(profile, index).is_some())
}

impl Translator<'_> {
    /// Ends the call with a jump to `entry`, if nothing but a head waits for it.
    pub(super) fn defer(&mut self, call: Call, entry: usize) -> Option<()> {
        let (cells, profile) =
            (self.state.cells.filter(|_| self.at.scope == 0)?, self.site.profile());
        let head = head_of_recursion(profile, self.at.index)?.index();
        let function = profile.closure.get()?;
        let mut others = (Reg::ARGUMENTS..call.at).filter(|&it| it != head);
        // A variable keeps its object alive until the call returns.
        let owns =
            |it: usize| self.state.slots[it].vals().iter().any(|val| val.hold == Hold::Owned);
        if others.any(owns) || self.state.describe(call.at).bits.known() != Some(function.words().1)
        {
            return None;
        }
        let is_plain = !self.has_kind(&self.state.describe(head), Kinds::VAR | Kinds::UNSET);
        self.bail_unless(is_plain);
        let depth = self.ir.add(self.state.depth, call.at as i64 - (1 << 32));
        self.bail_unless(Condition::Int(IntCC::SignedGreaterThanOrEqual, depth, 0.into()));
        let deferral = self.keep(Deferral {
            function: function.clone(),
            link: Host::link(call.at, self.op()),
            size: profile.proto().frame_size(),
            callee: call.at,
            head,
        });
        let head = self.take(head);
        let cell = self.allocate(
            Kind::Cons as u64,
            &[head, Val { head: deferral, bits: cells.into(), ..head }],
        );
        (self.state.depth, self.state.cells) = (depth, Some(self.ir.int(cell.bits)));
        self.push_frame(Call { is_tail: true, ..call });
        self.go_to(Position { scope: 0, index: entry }, Some(u32::MAX));
        Some(())
    }

    /// The unit's result, given that of its innermost call.
    pub(super) fn complete(&mut self, result: [Word; 2]) -> [Word; 2] {
        let Some(cells) = self.state.cells else { return result };
        let ir = &mut self.ir;
        let (each, done, [head, bits]) =
            (ir.new_block(), ir.new_block(), result.map(|it| ir.int(it)));
        let [cell, tail_head, tail_bits] = [(); 3].map(|()| ir.parameter(each));
        ir.jump(each, &[cells, head, bits]);
        ir.block = each;
        ir.unless(Condition::Int(IntCC::NotEqual, cell, 0.into()), done);
        let (outer, cons) = (ir.load(cell, TAIL + 8), ir.int(Kind::Cons as i64));
        ir.store(tail_head, cell, TAIL);
        ir.store(tail_bits, cell, TAIL + 8);
        ir.jump(each, &[outer, cons, cell]);
        ir.block = done;
        [tail_head.into(), tail_bits.into()]
    }
}
