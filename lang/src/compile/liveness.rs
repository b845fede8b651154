//! Finds the last use of each variable and makes it a move, so that what nobody else holds can be
//! changed in place and is freed early.

use super::bits::Bits;
use super::emit::Instruction;
use crate::bytecode::{Exposed, Op, Reg, Role};
use smallvec::SmallVec;

/// Past this many instructions times variables the analysis is skipped; the code is still right.
const MOST_WORK: usize = 1 << 28;

struct Facts {
    reads: SmallVec<[Reg; 4]>,
    writes: SmallVec<[Reg; 4]>,
    /// Where it may go without having written anything.
    jumps: SmallVec<[usize; 2]>,
    falls_through: bool,
    /// A jump that writes a register on its way.
    writing_jump: Option<(usize, Reg)>,
}

/// Jumps in `code` are indexes. Registers from `variables` on are temporaries, marked already.
pub(super) fn mark_moves(code: &mut [Instruction], variables: usize, exposed: &[Exposed]) {
    if code.len().saturating_mul(variables) > MOST_WORK {
        return;
    }
    let escapes: Vec<usize> = code
        .iter()
        .filter_map(|instruction| match instruction.op {
            Op::Escape { to, .. } => Some(to as usize),
            _ => None,
        })
        .collect();
    let mut facts: Vec<Facts> =
        code.iter_mut().map(|instruction| facts_of(instruction, &escapes)).collect();
    for (at, facts) in facts.iter_mut().enumerate().filter(|(at, _)| code[*at].exposes) {
        let visible = exposed.iter().filter(|it| it.instructions.contains(&(at as u32)));
        facts.reads.extend(visible.map(|it| it.register));
    }
    let mut live = vec![Bits::none(variables); code.len() + 1];
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for (at, facts) in facts.iter().enumerate().rev() {
            let mut before = live_after(facts, &live[at + 1], variables);
            facts.jumps.iter().for_each(|&to| before.add_all(&live[to]));
            if let Some((to, written)) = facts.writing_jump {
                let mut there = live[to].clone();
                there.set(written.index(), false);
                before.add_all(&there);
            }
            facts.reads.iter().for_each(|register| before.set(register.index(), true));
            changed |= before != live[at];
            live[at] = before;
        }
    }
    for (at, (instruction, facts)) in code.iter_mut().zip(&facts).enumerate() {
        let mut needed = live_after(facts, &live[at + 1], variables);
        // An instruction that jumps takes nothing, but one that fails may have.
        instruction.landings.iter().for_each(|&to| needed.add_all(&live[to]));
        for role in instruction.op.roles() {
            if let Role::Take(register, take) = role
                && register.index() < variables
            {
                let read_once = facts.reads.iter().filter(|&&other| other == register).count() == 1;
                *take |= read_once && !needed.has(register.index());
            }
        }
    }
}

/// What the next instruction needs that this one does not write.
fn live_after(facts: &Facts, next: &Bits, variables: usize) -> Bits {
    let mut live = if facts.falls_through { next.clone() } else { Bits::none(variables) };
    facts.writes.iter().for_each(|register| live.set(register.index(), false));
    live
}

fn facts_of(instruction: &mut Instruction, escapes: &[usize]) -> Facts {
    let mut facts = Facts {
        reads: SmallVec::new(),
        writes: instruction.binds.iter().copied().collect(),
        jumps: instruction.landings.iter().copied().collect(),
        falls_through: instruction.op.falls_through(),
        writing_jump: None,
    };
    if let Op::NextItem { src, head, to } = instruction.op {
        facts.reads.push(src);
        facts.writing_jump = Some((to as usize, head));
        return facts;
    }
    if matches!(instruction.op, Op::Continue { .. }) {
        facts.jumps.extend_from_slice(escapes);
    }
    for role in instruction.op.roles() {
        match role {
            Role::Read(register) | Role::Take(register, _) => facts.reads.push(register),
            Role::Write(register) => facts.writes.push(register),
            Role::Jump(to) => facts.jumps.push(*to as usize),
        }
    }
    facts
}
