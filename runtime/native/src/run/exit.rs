//! The one way out of machine code. To wait, to be preempted, after a failed guess or at a limit, each
//! frame on the thread's stack writes itself to the interpreter's, the innermost first.

use super::{Run, Words, queries};
use crate::profile::{Request, Site};
use crate::study::Seen;
use kc3_lang::Value;
use kc3_lang::bytecode::Op;
use kc3_lang::value::raw;
use std::sync::atomic::Ordering::Relaxed;

/// Registers are counted from the base of the unit's own frame. Inlined calls have theirs above it.
pub struct Exit {
    pub reason: Reason,
    /// How many registers the frames take.
    pub size: usize,
    /// How many frames it adds to the unit's own.
    pub calls: u32,
    pub writes: Box<[(usize, Recipe)]>,
    /// Registers that get a copy of another.
    pub copies: Box<[(usize, usize)]>,
    pub drops: Box<[Part]>,
    /// Emptied slabs, or 0, with their lengths.
    pub husks: Box<[(Source, usize)]>,
}

/// A frame that only waits to put a head before the result of its call.
pub struct Deferral {
    /// It is immortal.
    pub function: Value,
    pub size: usize,
    /// The registers of the head, and of the callee's frame.
    pub head: usize,
    pub callee: usize,
    pub link: Value,
}

pub enum Reason {
    /// The interpreter goes on at the instruction with this address, in the frame at `base`.
    /// A failed guess counts against `site`, and so does a call that finds it without code.
    At { op: usize, base: usize, site: usize },
    /// What was called has said where it goes on.
    Told,
}

pub enum Recipe {
    Value(Part),
    /// An object that was never allocated.
    Object(u64, Box<[Part]>),
}

pub struct Part {
    pub words: [Source; 2],
    pub is_owned: bool,
}

#[derive(Clone, Copy)]
pub enum Source {
    Known(u64),
    Buffer(usize),
}

impl Source {
    #[inline(always)]
    fn word(self, buffer: *const u64) -> u64 {
        match self {
            Self::Known(word) => word,
            // SAFETY: the code has just stored it.
            Self::Buffer(index) => unsafe { buffer.add(index).read() },
        }
    }
}

impl Part {
    #[inline(always)]
    fn value(&self, buffer: *const u64) -> Value {
        let [head, bits] = self.words.map(|source| source.word(buffer));
        let words = Words(head, bits);
        if self.is_owned { words.owned() } else { Value::clone(&words.lent()) }
    }
}

pub extern "C" fn leave(
    run: &mut Run,
    exit: &Exit,
    depth: i64,
    budget: i64,
    culprit: Option<&Seen>,
    cells: usize,
) {
    let (bottom, buffer) = (depth as u32 as usize, run.words.as_ptr().cast::<u64>());
    if let Reason::At { op, base, site } = exit.reason {
        run.store_budget(budget);
        // SAFETY: that frame is written below. The site is this unit's, or of one that it keeps alive.
        let site = unsafe {
            run.host.go_to(bottom + base, std::ptr::with_exposed_provenance::<Op>(op));
            (site != 0).then(|| Site::at(site))
        };
        culprit.inspect(|seen| seen.note_failure());
        let has_missed = |site: &&Site| culprit.is_some() || site.code.load(Relaxed) == 0;
        run.miss = site.filter(has_missed).map(Request::new);
    }
    run.host.count_calls(exit.calls);
    // SAFETY: the outer frames follow.
    let registers = unsafe { run.host.registers(bottom, exit.size) };
    for (register, recipe) in &exit.writes {
        registers[*register] = match recipe {
            Recipe::Value(part) => part.value(buffer),
            // SAFETY: these are the slots that the instruction would have given it.
            Recipe::Object(head, parts) => unsafe {
                raw::slab(*head, parts.len(), |index| parts[index].value(buffer))
            },
        };
    }
    exit.copies.iter().for_each(|&(to, from)| registers[to] = registers[from].clone());
    exit.drops.iter().for_each(|part| drop(part.value(buffer)));
    let husks = exit.husks.iter().map(|&(address, len)| (address.word(buffer) as usize, len));
    husks
        .filter(|&(address, _)| address != 0)
        .for_each(|(address, len)| queries::give(address, len));
    write_deferred(run, bottom, cells);
}

/// Writes the frames that lie as cells below the one at `base`.
fn write_deferred(run: &mut Run, mut base: usize, mut cell: usize) {
    while cell != 0 {
        // SAFETY: the code has put a head there with its reference, a deferral of its unit, and the next cell.
        unsafe {
            let [head, tail] =
                std::ptr::with_exposed_provenance::<[Words; 2]>(cell + raw::SLOTS).read();
            let deferral = &*std::ptr::with_exposed_provenance::<Deferral>(tail.0 as usize);
            base -= deferral.callee;
            let registers = run.host.registers(base, deferral.size);
            registers[0] = deferral.function.clone();
            registers[deferral.head] = head.owned();
            registers[deferral.callee + 1] = deferral.link.clone();
            queries::give(std::mem::replace(&mut cell, tail.1 as usize), 2);
        }
        run.host.count_calls(1);
    }
}
