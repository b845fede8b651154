//! A function's loops, and the registers that each instruction still needs.

use super::Operands;
use cranelift_codegen::bitset::CompoundBitSet;
use kc3_lang::bytecode::{Op, Proto};

pub struct Flow {
    live: Vec<CompoundBitSet>,
    /// For the head of a loop, the last instruction that jumps back to it.
    loop_ends: Vec<Option<u32>>,
    /// From where to where. The rare case of a match lies at the end, and jumps back too.
    pub back_jumps: Vec<(usize, usize)>,
}

fn add_all(set: &mut CompoundBitSet, more: &CompoundBitSet) {
    more.iter().for_each(|register| _ = set.insert(register));
}

impl Flow {
    pub fn of(proto: &Proto) -> Self {
        let code = proto.code();
        let operands: Vec<Operands> = code.iter().map(Operands::of).collect();
        let target = |at: usize, to: i32| at.wrapping_add_signed(to as isize);
        let (mut loop_ends, mut back_jumps) = (vec![None; code.len()], Vec::new());
        let mut landings: Vec<usize> = Vec::new();
        for (at, operands) in operands.iter().enumerate() {
            if let Some(to @ ..=0) = operands.jump {
                loop_ends[target(at, to)] = Some(at as u32);
                back_jumps.push((at, target(at, to)));
            }
            landings.extend(operands.landings.iter().map(|&to| target(at, to)));
        }
        let mut live = vec![CompoundBitSet::new(); code.len() + 1];
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            // Any instruction is taken to be inside every guard.
            let mut landing = CompoundBitSet::new();
            landings.iter().for_each(|&at| add_all(&mut landing, &live[at]));
            for (at, operands) in operands.iter().enumerate().rev() {
                let mut ways = [
                    code[at].falls_through().then_some(at + 1),
                    operands.jump.map(|to| target(at, to)),
                ];
                if matches!(code[at], Op::NextItem { .. }) {
                    ways.reverse();
                }
                let mut needed = ways[0].map(|to| live[to].clone()).unwrap_or_default();
                operands.writes.iter().for_each(|&register| _ = needed.remove(register));
                ways[1].inspect(|&to| add_all(&mut needed, &live[to]));
                operands.reads.iter().for_each(|&register| _ = needed.insert(register));
                add_all(&mut needed, &landing);
                has_changed |= needed.len() != live[at].len();
                live[at] = needed;
            }
        }
        Self { live, loop_ends, back_jumps }
    }

    pub fn is_live(&self, instruction: usize, register: usize) -> bool {
        self.live[instruction].contains(register)
    }

    pub fn loop_end(&self, head: usize) -> Option<u32> {
        self.loop_ends[head]
    }
}
