//! Where ways meet: one description that holds for all, and the code that makes each fit it.
//!
//! A loop is translated again for each description with which its head is reached. The first
//! passes find out the types, and from the third on descriptions only widen, so that this ends.

use super::state::{ALL_INTS, Hold, Husk, Slot, State, Val};
use super::{Edge, Position, Translator};
use crate::ir::Word;
use crate::study::Kinds;
use cranelift_codegen::ir::types::{F64, I64};
use cranelift_codegen::ir::{self, Block};
use kc3_lang::Value;

/// One translation of a loop.
pub struct Version {
    description: Vec<Slot>,
    block: Block,
}

const EXACT_VERSIONS: usize = 2;

fn join_vals(a: &Val, b: &Val) -> Val {
    let word = |a: Word, b: Word| if a == b { a } else { Word::Varying };
    let hold = match (a.hold, b.hold) {
        (a, b) if a == b => a,
        (Hold::Free, other) | (other, Hold::Free) => other,
        (Hold::Outer, other) | (other, Hold::Outer) => other,
        _ => Hold::Owned,
    };
    let range = match [a, b].map(|val| val.kinds.meets(Kinds::ANY_INT)) {
        [true, true] => (a.range.0.min(b.range.0), a.range.1.max(b.range.1)),
        [true, false] => a.range,
        [false, true] => b.range,
        [false, false] => ALL_INTS,
    };
    let (kinds, model) = (a.kinds | b.kinds, if a.model == b.model { a.model } else { 0 });
    Val { head: word(a.head, b.head), bits: word(a.bits, b.bits), kinds, hold, range, model }
}

fn vals_or_void(slot: &Slot) -> Vec<Val> {
    if *slot == Slot::Empty { vec![Val::constant(&Value::VOID)] } else { slot.vals().to_vec() }
}

/// Whether both are plain values, or are virtual in the same way.
fn is_alike(a: &Slot, b: &Slot) -> bool {
    match (a, b) {
        (Slot::Virtual(head, a), Slot::Virtual(other, b)) => {
            let model = |fields: &[Val]| Val::slab(*head, Word::Varying, fields.first()).model;
            (head, a.len(), model(a)) == (other, b.len(), model(b))
        }
        (Slot::Alias(a), Slot::Alias(b)) => a == b,
        (Slot::Empty | Slot::Val(_), Slot::Empty | Slot::Val(_)) => true,
        _ => false,
    }
}

/// The slots are alike.
fn join(a: &[Slot], b: &[Slot]) -> Vec<Slot> {
    let join_slots = |(a, b): (&Slot, &Slot)| {
        let vals =
            || vals_or_void(a).into_iter().zip(vals_or_void(b)).map(|(a, b)| join_vals(&a, &b));
        match a {
            _ if a == b => a.clone(),
            Slot::Virtual(head, _) => Slot::Virtual(*head, vals().collect()),
            _ => vals().next().map_or(Slot::Empty, Slot::Val),
        }
    };
    a.iter().zip(b).map(join_slots).collect()
}

/// What may hold in every pass of a loop that can change the registers from `first` on.
fn widen(slots: &[Slot], first: usize) -> Vec<Slot> {
    let mut slots = slots.to_vec();
    for (register, slot) in slots.iter_mut().enumerate() {
        for val in slot.vals_mut() {
            let is_number = val.kinds.is_within(Kinds::ANY_INT | Kinds::F64);
            if val.head.known().is_none() {
                val.head = Word::Varying;
            }
            if val.bits.known().is_none() || (is_number && register >= first) {
                let (least, greatest) = val.range;
                val.bits = Word::Varying;
                val.range = (if least >= 0 { 0 } else { i64::MIN }, greatest.max(i64::MAX - 1));
            }
        }
    }
    slots
}

impl Translator<'_> {
    fn resume(&mut self, edge: Edge) {
        (self.ir.block, self.state) = (edge.block, edge.state);
    }

    /// Allocates the virtual objects in which the current state and `other` differ, here and, in name, there.
    fn make_alike(&mut self, other: &mut State) {
        let differs = |a: &State, b: &State| {
            (0..a.slots.len()).find(|&at| !is_alike(&a.slots[at], &b.slots[at]))
        };
        while let Some(register) = differs(&self.state, other) {
            self.peek(register);
            if other.fields(register).is_some() {
                other.place(other.origin(register), Word::Varying);
            }
        }
    }

    fn state_of(&self, slots: Vec<Slot>) -> State {
        State { slots, loads: Vec::new(), checkpoint: None, husks: Vec::new(), ..self.state }
    }

    /// Jumps from the current state to a block whose parameters are the counters and each varying word.
    fn fit(&mut self, description: &[Slot], block: Block) {
        let mut arguments: Vec<ir::Value> = self.state.counters().map(|it| *it).collect();
        for (register, wanted) in description.iter().enumerate() {
            for (wanted, val) in wanted.vals().iter().zip(vals_or_void(&self.state.slots[register]))
            {
                if wanted.hold == Hold::Owned {
                    self.count(val);
                }
                if wanted.head == Word::Varying {
                    arguments.push(self.ir.int(val.head));
                }
                if wanted.bits == Word::Varying {
                    let is_float = wanted.kinds == Kinds::F64;
                    arguments.push(if is_float {
                        self.ir.float(val.bits)
                    } else {
                        self.ir.int(val.bits)
                    });
                }
            }
        }
        self.ir.jump(block, &arguments);
    }

    /// A block to [`Self::fit`] to, and the state in it.
    fn open(&mut self, description: &[Slot], is_cold: bool) -> Edge {
        let block = self.ir.function.dfg.make_block();
        self.ir.function.layout.append_block(block);
        if is_cold {
            self.ir.function.layout.set_cold(block);
        }
        let mut state = self.state_of(description.to_vec());
        let mut parameter = |width| self.ir.function.dfg.append_block_param(block, width);
        state.counters().for_each(|counter| *counter = parameter(I64));
        for val in state.slots.iter_mut().flat_map(Slot::vals_mut) {
            if val.head == Word::Varying {
                val.head = Word::Int(parameter(I64));
            }
            if val.bits == Word::Varying {
                let is_float = val.kinds == Kinds::F64;
                val.bits =
                    if is_float { Word::Float(parameter(F64)) } else { Word::Int(parameter(I64)) };
            }
        }
        Edge { block, state }
    }

    /// Goes on from all these edges at once.
    pub(super) fn merge(&mut self, mut edges: Vec<Edge>) {
        if edges.len() == 1 {
            return self.resume(edges.remove(0));
        }
        let mut model = edges[0].state.clone();
        // The first round finds what cannot stay virtual, and the second allocates it on the earlier edges.
        for _ in 0..2 {
            for edge in &mut edges {
                self.ir.block = edge.block;
                std::mem::swap(&mut self.state, &mut edge.state);
                self.make_alike(&mut model);
                std::mem::swap(&mut self.state, &mut edge.state);
                edge.block = self.ir.block;
            }
        }
        let description = edges[1..]
            .iter()
            .fold(edges[0].state.slots.clone(), |all, it| join(&all, &it.state.slots));
        let is_cold = edges.iter().all(|edge| self.ir.function.layout.is_cold(edge.block));
        let mut joined = self.open(&description, is_cold);
        joined.state.work = edges.iter().map(|edge| edge.state.work).max().unwrap_or(0);
        let is_common = |husk: &&Husk| edges.iter().all(|edge| edge.state.husks.contains(husk));
        joined.state.husks = edges[0].state.husks.iter().filter(is_common).copied().collect();
        for edge in edges {
            self.resume(edge);
            self.free_husks(&joined.state.husks);
            self.fit(&description, joined.block);
        }
        self.resume(joined);
    }

    /// Jumps back to the head of a loop. True if that takes a new version, which is to be translated now.
    pub(super) fn enter_loop(&mut self, head: Position) -> bool {
        let mut versions = self.loops.remove(&head).unwrap_or_default();
        let first = self.scope().base;
        let mut description = widen(&self.state.slots, first);
        let is_known = versions.iter().any(|version| version.description == description);
        if let Some(last) =
            versions.last().filter(|_| !is_known && versions.len() >= EXACT_VERSIONS)
        {
            let mut last = self.state_of(last.description.clone());
            self.make_alike(&mut last);
            description = widen(&join(&last.slots, &widen(&self.state.slots, first)), first);
        }
        self.free_husks(&[]);
        let known = versions.iter().find(|version| version.description == description);
        let is_new = known.is_none();
        match known {
            Some(version) => self.fit(&description, version.block),
            None => {
                let mut edge = self.open(&description, false);
                self.fit(&description, edge.block);
                versions.push(Version { description, block: edge.block });
                edge.state.work = 0;
                self.resume(edge);
            }
        }
        self.loops.insert(head, versions);
        is_new
    }
}
