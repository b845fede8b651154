//! From bytecode to Cranelift's instructions, in one pass that follows the code as the interpreter would.
//!
//! It keeps a [`State`] of what each register holds. Each instruction tries its common cases, with
//! guards where the state does not tell, and ends by sending the state on to what comes next.

mod builtin;
mod call;
mod compare;
mod count;
mod data;
mod defer;
mod guard;
mod instruction;
mod leave;
mod merge;
mod numbers;
mod pattern;
mod state;

use crate::backend::{Backend, Stubs};
use crate::ir::{Condition, Ir, Word};
use crate::limits;
use crate::profile::{Assumptions, Profile, Site, Start, Unit};
use crate::run::Run;
use crate::study::{Kinds, Seen};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{self, Block};
use cranelift_codegen::isa::CallConv;
use kc3_lang::bytecode::{Op, Reg};
use kc3_lang::value::Kind;
use state::{Hold, Slot, State, Val};
use std::any::Any;
use std::collections::BTreeMap;
use std::sync::LazyLock;

/// Takes the blame for leaving at code that had not run, which is no fault of that code's guesses.
static UNSEEN: LazyLock<Seen> = LazyLock::new(Seen::default);

/// The unit's own function, or a call that is inlined.
#[derive(Clone)]
struct Scope<'a> {
    profile: &'a Profile,
    /// Where its frame starts, and where the highest of the open frames ends.
    base: usize,
    size: usize,
    /// How many frames it lies above the unit's.
    calls: u32,
    /// The scope whose call it is, with whether that is a tail call.
    caller: Option<(usize, bool)>,
    returns_to: Option<Position>,
    /// Sorts it between that call and the instruction after it.
    order: Vec<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    scope: usize,
    index: usize,
}

/// An open block that is to go on somewhere.
struct Edge {
    block: Block,
    state: State,
}

struct Waiting {
    position: Position,
    is_loop: bool,
    edges: Vec<Edge>,
}

/// One try at the current instruction.
#[derive(Default)]
struct Attempt {
    number: usize,
    /// Whether cases that it does not cover have been seen.
    expects_others: bool,
    /// Where its guards go, with the number of effects at that time.
    exit: Option<(Block, usize)>,
    next: Option<(Block, State, usize)>,
}

struct Translator<'a> {
    ir: Ir,
    state: State,
    at: Position,
    attempt: Attempt,
    effects: usize,
    site: &'a Site,
    scopes: Vec<Scope<'a>>,
    /// The scope of each call that has been considered for inlining, by its place and its callee.
    inlined: BTreeMap<(Position, u64), Option<usize>>,
    /// How many more instructions may be inlined.
    room: usize,
    /// In the order of the code, so that all ways to a place are there when its turn comes.
    waiting: BTreeMap<Vec<u32>, Waiting>,
    loops: BTreeMap<Position, Vec<merge::Version>>,
    door: Option<Block>,
    stubs: Stubs,
    /// The kinds of a value of which nothing is known.
    any: Kinds,
    explores: bool,
    is_wary: bool,
    is_too_large: bool,
    assumptions: Assumptions,
    kept: Vec<Box<dyn Any + Send + Sync>>,
}

/// With `explores`, code that has not been seen to run is translated too. If `is_wary`, nothing is guessed.
pub fn compile(backend: &Backend, site: &Site, explores: bool, is_wary: bool) -> Option<Unit> {
    let stubs = backend.stubs()?;
    [limits::MOST_INLINED, 0].into_iter().find_map(|room| {
        let (mut translator, passed) = Translator::new(site, stubs);
        (translator.room, translator.explores, translator.is_wary) =
            (room, explores || is_wary, is_wary);
        translator.translate()?;
        let Translator { ir, assumptions, kept, .. } = translator;
        let code = backend.assemble(ir, || name(site))?;
        Some(Unit { address: code.address(), passed, assumptions, _parts: Box::new((code, kept)) })
    })
}

fn name(site: &Site) -> String {
    let (proto, label) = (site.proto(), site.proto().label());
    proto.place_of(site.index).map_or(label.clone(), |place| format!("{label} at {place}"))
}

impl<'a> Translator<'a> {
    /// With the registers that the unit takes.
    fn new(site: &'a Site, stubs: Stubs) -> (Self, Box<[usize]>) {
        let (profile, proto, index) = (site.profile(), site.proto(), site.index);
        let (count, lent) = match site.start {
            Start::Call { count, lent } => (usize::from(count), lent),
            Start::Resume => (0, 0),
        };
        let (mut ir, parameters) = Ir::new(CallConv::Tail, 2 + 2 * count, 3);
        let cells = defer::may_defer(profile).then(|| ir.int(0));
        let (unborn, size) = (Kinds::unborn(), proto.frame_size());
        let (slots, budget) = (vec![Slot::Empty; size], parameters[1]);
        let scope = Scope {
            profile,
            base: 0,
            size,
            calls: 0,
            caller: None,
            returns_to: None,
            order: Vec::new(),
        };
        let mut this = Self {
            ir,
            state: State {
                slots,
                budget,
                depth: parameters[0],
                cells,
                work: 0,
                loads: Vec::new(),
                checkpoint: None,
                husks: Vec::new(),
            },
            at: Position { scope: 0, index },
            attempt: Attempt::default(),
            effects: 0,
            site,
            scopes: vec![scope],
            inlined: BTreeMap::new(),
            room: 0,
            waiting: BTreeMap::new(),
            loops: BTreeMap::new(),
            door: None,
            stubs,
            any: Kinds::EVERYTHING - Kinds::UNSET - unborn,
            explores: false,
            is_wary: false,
            is_too_large: false,
            assumptions: Assumptions { globals: Vec::new(), unborn },
            kept: Vec::new(),
        };
        let function = profile.closure.get().map(Val::constant).unwrap_or_else(|| {
            let run = this.ir.run();
            let bits = this.ir.load(run, Run::CALLEE);
            let function = Val::new(0, bits, Kinds::only(Kind::Closure), Hold::Outer);
            Val { model: profile.owner(), ..function }
        });
        this.state.slots[0] = function.into();
        for (position, words) in parameters[2..].chunks(2).enumerate() {
            let hold = if lent >> position & 1 == 1 { Hold::Outer } else { Hold::Owned };
            this.state.slots[Reg::ARGUMENTS + position] =
                Val::new(words[0], words[1], this.any, hold).into();
        }
        let passed = match site.start {
            Start::Call { .. } => (Reg::ARGUMENTS..Reg::ARGUMENTS + count).collect(),
            Start::Resume => this.read_frame(),
        };
        (this, passed)
    }

    /// Reads from the buffer the registers that are needed, or may keep something alive.
    fn read_frame(&mut self) -> Box<[usize]> {
        let (profile, index) = (self.scope().profile, self.at.index);
        let variables = profile.proto().first_temporary(index);
        let matters = |&register: &usize| {
            profile.flow().is_live(index, register)
                || (register < variables && profile.seen[index].held_object(register))
        };
        let passed: Box<[usize]> = (Reg::ARGUMENTS..self.scope().size).filter(matters).collect();
        for (position, &register) in passed.iter().enumerate() {
            self.state.slots[register] = self.read_buffer(position, self.any | Kinds::UNSET).into();
        }
        passed
    }

    fn scope(&self) -> &Scope<'a> {
        &self.scopes[self.at.scope]
    }

    fn op(&self) -> &'a Op {
        &self.scope().profile.proto().code()[self.at.index]
    }

    fn seen(&self) -> &'a Seen {
        &self.scope().profile.seen[self.at.index]
    }

    /// The number of a register of the current frame.
    fn reg(&self, register: Reg) -> usize {
        self.scope().base + register.index()
    }

    fn translate(&mut self) -> Option<()> {
        self.go_to(self.at, None);
        for _ in 0..limits::MOST_TRANSLATED {
            let Some((_, Waiting { position, is_loop, edges })) = self.waiting.pop_first() else {
                return (!self.is_too_large).then_some(());
            };
            self.at = position;
            self.merge(edges);
            if is_loop {
                if !self.enter_loop(position) {
                    continue;
                }
                let preempted = self.exit_to_checkpoint(0.into());
                let has_budget =
                    Condition::Int(IntCC::SignedGreaterThanOrEqual, self.state.budget, 0.into());
                self.ir.unless(has_budget, preempted);
            }
            self.state.work += 1;
            self.state.checkpoint.iter_mut().for_each(|checkpoint| checkpoint.age += 1);
            self.try_attempts();
        }
        None
    }

    fn try_attempts(&mut self) {
        for number in 0.. {
            self.attempt = Attempt { number, ..Attempt::default() };
            if !self.instruction() {
                return self.step();
            }
            let Some((block, state, _)) = self.attempt.next.take() else { return };
            (self.ir.block, self.state) = (block, state);
        }
    }

    /// The budget without the work so far and `more` instructions.
    fn charged(&mut self, more: u32) -> ir::Value {
        let units = (self.state.work + more) / limits::INSTRUCTIONS_PER_UNIT + 1;
        self.ir.add(self.state.budget, -i64::from(units))
    }

    /// Empties the registers of the current frame, below `end`, that instruction `index` no longer needs.
    /// A variable keeps its object alive to the end, as in the interpreter.
    fn prune(&mut self, index: usize, end: usize) {
        let (base, profile) = (self.scope().base, self.scope().profile);
        let variables = base + profile.proto().first_temporary(index);
        for register in (base + Reg::ARGUMENTS..end).rev() {
            let slot = &self.state.slots[register];
            let is_idle = |val: &Val| matches!(val.hold, Hold::Free | Hold::Outer);
            let keeps_nothing =
                || self.state.slots[self.state.origin(register)].vals().iter().all(is_idle);
            if *slot != Slot::Empty
                && !profile.flow().is_live(index, register - base)
                && (register >= variables || keeps_nothing())
            {
                self.discard(register);
            }
        }
    }

    /// Ends the current block with an edge. One that closes a loop says where in its scope the loop ends.
    fn go_to(&mut self, position: Position, loop_end: Option<u32>) {
        let from = std::mem::replace(&mut self.at, position);
        let size = self.scope().size;
        self.state.slots.resize(size.max(self.state.slots.len()), Slot::Empty);
        if self.seen().runs() == 0 && !self.explores {
            let exit = self.exit_to_checkpoint(Word::of(&*UNSEEN));
            if self.ir.function.layout.first_inst(self.ir.block).is_none()
                && self.ir.function.layout.entry_block() != Some(self.ir.block)
            {
                self.ir.function.layout.set_cold(self.ir.block);
            }
            self.ir.jump(exit, &[]);
        } else {
            self.prune(position.index, size);
            debug_assert!(self.state.slots[size..].iter().all(|slot| *slot == Slot::Empty));
            self.state.slots.truncate(size);
            let mut order = self.scope().order.clone();
            match loop_end {
                Some(end) => {
                    self.state.budget = self.charged(0);
                    order.extend([end, 2, u32::MAX - position.index as u32]);
                }
                None => order.extend([position.index as u32, 0]),
            }
            let slots = std::mem::take(&mut self.state.slots);
            let edge = Edge { block: self.ir.block, state: State { slots, ..self.state.clone() } };
            let waiting = Waiting { position, is_loop: loop_end.is_some(), edges: Vec::new() };
            self.waiting.entry(order).or_insert(waiting).edges.push(edge);
        }
        self.at = from;
    }

    fn next(&mut self) {
        self.jump(1);
    }

    fn jump(&mut self, to: i32) {
        let index = self.at.index.wrapping_add_signed(to as isize);
        let loop_end = self.scope().profile.flow().loop_end(index).filter(|_| to <= 0);
        self.go_to(Position { index, ..self.at }, loop_end);
    }

    /// Ends the instruction, with a jump if the condition holds.
    fn branch(&mut self, condition: Condition, to: i32) {
        self.fork(condition, to, |this, truth| this.jump(if truth { to } else { 1 }));
    }

    /// Has `way` end the instruction for each truth that the condition can have. `to` is where the true one leads.
    fn fork(&mut self, condition: Condition, to: i32, mut way: impl FnMut(&mut Self, bool)) {
        if let Condition::Known(truth) = condition {
            return way(self, truth);
        }
        let (yes, no, state) = (self.ir.new_block(), self.ir.new_block(), self.state.clone());
        let runs = |to: i32| {
            let seen =
                self.scope().profile.seen.get(self.at.index.wrapping_add_signed(to as isize));
            seen.map_or(0, Seen::runs)
        };
        // The first target of a branch is laid out next.
        if runs(to) > runs(1) {
            self.ir.branch(condition, yes, no);
        } else {
            self.ir.branch(!condition, no, yes);
        }
        self.ir.block = yes;
        way(self, true);
        (self.ir.block, self.state) = (no, state);
        way(self, false);
    }
}
