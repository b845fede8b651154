//! The code that hands the registers back to the interpreter: by ways out, and for single instructions.

use super::Translator;
use super::state::{Checkpoint, Hold, Slot, Val};
use crate::ir::{Condition, Word};
use crate::limits;
use crate::run::Run;
use crate::run::exit::{self, Exit, Part, Reason, Recipe, Source};
use crate::run::interpret::{self, Step};
use crate::study::{Kinds, Operands};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{self, Block};
use kc3_lang::bytecode::Op;

impl Translator<'_> {
    /// Something has been done that the interpreter must not do again.
    pub(super) fn effect(&mut self) {
        self.state.checkpoint = None;
        self.effects += 1;
    }

    /// The address of something that lives as long as the unit.
    pub(super) fn keep<T: Send + Sync + 'static>(&mut self, thing: T) -> Word {
        let thing = Box::new(thing);
        let address = Word::of::<T>(&*thing);
        self.kept.push(thing);
        address
    }

    pub(super) fn op_address(&self) -> usize {
        std::ptr::from_ref(self.op()).expose_provenance()
    }

    /// Ends the current block with a way out. The register `dropped` is given up, not written.
    fn write_exit(&mut self, reason: Reason, calls: u32, dropped: Option<usize>, culprit: Word) {
        let mut stored: Vec<Word> = Vec::new();
        let mut source = |word: Word| match word {
            Word::Known(word) => Source::Known(word),
            word => Source::Buffer(stored.iter().position(|&it| it == word).unwrap_or_else(|| {
                stored.push(word);
                stored.len() - 1
            })),
        };
        let husks =
            self.state.husks.iter().map(|husk| (source(husk.address.into()), husk.len)).collect();
        let mut part = |val: &Val| Part {
            is_owned: matches!(val.hold, Hold::Owned | Hold::Free),
            words: val.words().map(&mut source),
        };
        let (mut writes, mut copies, mut drops) = (Vec::new(), Vec::new(), Vec::new());
        for (register, slot) in self.state.slots.iter().enumerate() {
            match slot {
                _ if dropped == Some(register) => drops
                    .extend(slot.vals().iter().filter(|it| it.hold == Hold::Owned).map(&mut part)),
                Slot::Empty => {}
                Slot::Val(val) => writes.push((register, Recipe::Value(part(val)))),
                Slot::Virtual(head, fields) => writes.push((
                    register,
                    Recipe::Object(*head, fields.iter().map(&mut part).collect()),
                )),
                Slot::Alias(origin) => copies.push((register, *origin)),
            }
        }
        self.is_too_large |= stored.len() > limits::MOST_WORDS;
        let (run, size) = (self.ir.run(), self.scope().size);
        stored
            .iter()
            .enumerate()
            .for_each(|(at, &word)| self.ir.store(word, run, Run::WORDS + 8 * at));
        let (writes, copies, drops) = (writes.into(), copies.into(), drops.into());
        let exit = self.keep(Exit { reason, size, calls, writes, copies, drops, husks });
        let mut arguments: Vec<ir::Value> = vec![self.ir.int(exit), self.ir.int(culprit)];
        arguments.extend(self.state.counters().map(|it| *it));
        let door = self.door();
        self.ir.jump(door, &arguments);
    }

    /// What all ways out end with.
    fn door(&mut self) -> Block {
        *self.door.get_or_insert_with(|| {
            let (ir, mut state) = (&mut self.ir, self.state.clone());
            let block = ir.cold_block();
            let [exit, culprit] = [(); 2].map(|()| Word::Int(ir.parameter(block)));
            state.counters().for_each(|counter| *counter = ir.parameter(block));
            let outer = std::mem::replace(&mut ir.block, block);
            let [run, depth, budget] = [ir.run(), state.depth, state.budget].map(Word::Int);
            let cells = state.cells.map_or(0.into(), Word::Int);
            let [] = ir.call_rust(exit::leave as _, &[run, exit, depth, budget, culprit, cells]);
            ir.give(&[0.into(), 0.into(), (-1).into()]);
            ir.block = outer;
            block
        })
    }

    /// A cold block that `write` fills.
    fn aside(&mut self, write: impl FnOnce(&mut Self, Block)) -> Block {
        let block = self.ir.cold_block();
        let outer = std::mem::replace(&mut self.ir.block, block);
        write(self, block);
        self.ir.block = outer;
        block
    }

    fn write_exit_here(&mut self, site: usize, culprit: Word) {
        let reason = Reason::At { op: self.op_address(), base: self.scope().base, site };
        self.write_exit(reason, self.scope().calls, None, culprit);
    }

    /// Has the interpreter go on here, or a few instructions back. Without a culprit it is no failure.
    pub(super) fn exit_to_checkpoint(&mut self, culprit: Word) -> Block {
        let fresh = self.state.checkpoint.filter(|it| it.age < limits::OLDEST_CHECKPOINT);
        let checkpoint = fresh.unwrap_or_else(|| Checkpoint {
            age: 0,
            block: self.aside(|this, block| {
                let culprit = this.ir.parameter(block).into();
                this.write_exit_here(this.site.address(), culprit);
            }),
        });
        self.state.checkpoint = Some(checkpoint);
        self.aside(|this, _| {
            let culprit = this.ir.int(culprit);
            this.ir.jump(checkpoint.block, &[culprit]);
        })
    }

    pub(super) fn failed_guess(&mut self) -> Block {
        let current = self.attempt.exit.filter(|&(_, effects)| effects == self.effects);
        let block =
            current.map_or_else(|| self.exit_to_checkpoint(Word::of(self.seen())), |it| it.0);
        self.attempt.exit = Some((block, self.effects));
        block
    }

    /// Ends the instruction by leaving it to the interpreter, outside the unit.
    pub(super) fn bail(&mut self) {
        self.bail_for(0);
    }

    /// The same. If the site at `wanted` has no code, that is asked for.
    pub(super) fn bail_for(&mut self, wanted: usize) {
        self.write_exit_here(wanted, 0.into());
    }

    pub(super) fn bail_unless(&mut self, condition: Condition) {
        if condition != Condition::Known(true) {
            let exit = self.aside(|this, _| this.bail());
            self.ir.unless(condition, exit);
        }
    }

    /// Takes the budget from something that was called, and leaves if that says so.
    pub(super) fn leave_if_told(&mut self, budget: ir::Value, calls: u32, dropped: Option<usize>) {
        self.effect();
        self.state.loads.clear();
        self.state.budget = budget;
        let exit = self.aside(|this, _| this.write_exit(Reason::Told, calls, dropped, 0.into()));
        self.ir.unless(Condition::Int(IntCC::SignedGreaterThanOrEqual, budget, 0.into()), exit);
    }

    pub(super) fn fill_buffer(&mut self, vals: &[Val]) -> ir::Value {
        self.is_too_large |= 2 * vals.len() > limits::MOST_WORDS;
        let run = self.ir.run();
        let words = vals.iter().flat_map(Val::words).enumerate();
        words.for_each(|(at, word)| self.ir.store(word, run, Run::WORDS + 8 * at));
        run
    }

    /// A value that comes with its reference.
    pub(super) fn read_buffer(&mut self, position: usize, kinds: Kinds) -> Val {
        let run = self.ir.run();
        let [head, bits] = [0, 8].map(|word| self.ir.load(run, Run::WORDS + 16 * position + word));
        Val::new(head, bits, kinds, Hold::Owned)
    }

    /// Has the interpreter run the instruction, and goes on after it.
    pub(super) fn step(&mut self) {
        let (Operands { reads, takes, writes, jump, .. }, base) =
            (Operands::of(self.op()), self.scope().base);
        let mut operands: Vec<usize> = Vec::new();
        let mut add = |registers: &[usize]| {
            for register in registers {
                operands.extend((!operands.contains(register)).then_some(*register));
            }
            operands.len()
        };
        let (written, handed_over, _) = (add(&writes), add(&takes), add(&reads));
        // One that may jump may leave its operands as they were.
        let results = if jump.is_some() { handed_over } else { written };
        let mut vals: Vec<Val> =
            operands[..handed_over].iter().map(|it| self.take(base + it)).collect();
        vals.extend(operands[handed_over..].iter().map(|it| self.peek(base + it)));
        let run = self.fill_buffer(&vals).into();
        let (op, size) = (self.op_address(), self.scope().profile.proto().frame_size());
        let step = self.keep(Step {
            op,
            base,
            size,
            operands: operands.clone().into(),
            handed_over,
            results,
        });
        let arguments = [run, step, self.state.depth.into(), self.state.budget.into()];
        let [budget, has_jumped] = self.ir.call_rust(interpret::step as _, &arguments);
        self.leave_if_told(budget, self.scope().calls, None);
        for (position, register) in operands[..results].iter().enumerate() {
            let unset = match self.op() {
                Op::Import { .. } => Kinds::UNSET,
                Op::Move { .. } => {
                    vals.iter().fold(Kinds::NONE, |all, it| all | it.kinds) & Kinds::UNSET
                }
                _ if jump.is_some() => vals[position].kinds & Kinds::UNSET,
                _ => Kinds::NONE,
            };
            self.state.slots[base + register] = self.read_buffer(position, self.any | unset).into();
        }
        match jump {
            Some(to) => self.branch(Condition::Int(IntCC::NotEqual, has_jumped, 0.into()), to),
            None => self.next(),
        }
    }
}
