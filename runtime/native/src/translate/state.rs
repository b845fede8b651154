//! What is known of each register at one point of the code, and where its value is.

use crate::ir::Word;
use crate::study::Kinds;
use cranelift_codegen::ir::{self, Block};
use kc3_lang::Value;
use kc3_lang::value::{Kind, raw};

/// Whose reference keeps a value alive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hold {
    /// It needs none: it is no object, or is immortal.
    Free,
    /// That of something that outlasts the unit: a caller, a function's constants.
    Outer,
    /// That of the register with this number, which holds it or something that holds it.
    Lent(usize),
    Owned,
}

pub const ALL_INTS: (i64, i64) = (i64::MIN, i64::MAX);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Val {
    pub head: Word,
    pub bits: Word,
    pub kinds: Kinds,
    pub hold: Hold,
    /// The least and the greatest that it can be, if it is an integer.
    pub range: (i64, i64),
    /// The second word of a record's shape or a closure's code; 0 if that is not known.
    pub model: u64,
}

impl Val {
    pub fn new(head: impl Into<Word>, bits: impl Into<Word>, kinds: Kinds, hold: Hold) -> Self {
        let head = kinds.head().map_or(head.into(), Word::Known);
        let hold = if kinds.meets(Kinds::HEAP) { hold } else { Hold::Free };
        Self { head, bits: bits.into(), kinds, hold, range: ALL_INTS, model: 0 }
    }

    /// `value` outlives the unit.
    pub fn constant(value: &Value) -> Self {
        let ((head, bits), hold) =
            (value.words(), if value.is_pinned() { Hold::Free } else { Hold::Outer });
        let has_model = matches!(value.kind(), Kind::Record | Kind::Closure);
        Self {
            range: value.as_int().map_or(ALL_INTS, |int| (int, int)),
            model: if has_model { raw::slots(value)[0].words().1 } else { 0 },
            ..Self::new(Word::Known(head), Word::Known(bits), Kinds::of(value), hold)
        }
    }

    pub fn int(bits: impl Into<Word>, range: (i64, i64)) -> Self {
        let bits = if range.0 == range.1 { range.0.into() } else { bits.into() };
        Self { range, ..Self::new(0, bits, Kinds::INT, Hold::Free) }
    }

    pub fn float(number: ir::Value) -> Self {
        Self::new(0, Word::Float(number), Kinds::F64, Hold::Free)
    }

    /// A new slab, whose first value is given.
    pub fn slab(head: u64, bits: Word, first: Option<&Self>) -> Self {
        let kinds = Kinds(1 << (head & 0xff));
        let has_model = kinds.meets(Kinds::all(&[Kind::Record, Kind::Closure]));
        let model = first.filter(|_| has_model).and_then(|first| first.bits.known()).unwrap_or(0);
        Self { model, ..Self::new(Word::Known(head), bits, kinds, Hold::Owned) }
    }

    pub fn words(&self) -> [Word; 2] {
        [self.head, self.bits]
    }

    /// What keeps the parts of an object alive, which is lent.
    pub fn hold_of_parts(&self) -> Hold {
        if self.hold == Hold::Free { Hold::Outer } else { self.hold }
    }

    /// A copy of what register `owner` holds.
    pub fn lent_by(self, owner: usize) -> Self {
        if self.hold == Hold::Owned { Self { hold: Hold::Lent(owner), ..self } } else { self }
    }

    /// The same, once it is known to be of those kinds.
    pub fn within(self, kinds: Kinds) -> Self {
        let narrow = Self::new(self.head, self.bits, self.kinds & kinds, self.hold);
        Self { range: self.range, model: self.model, ..narrow }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Slot {
    /// Nothing needs it. It reads as `void`.
    Empty,
    Val(Val),
    /// A tuple, a record or a closure that has not been allocated: its first word and its slots.
    Virtual(u64, Vec<Val>),
    /// A copy of the virtual object in that register.
    Alias(usize),
}

impl Slot {
    pub fn vals(&self) -> &[Val] {
        match self {
            Self::Val(val) => std::slice::from_ref(val),
            Self::Virtual(_, fields) => fields,
            Self::Empty | Self::Alias(_) => &[],
        }
    }

    pub fn vals_mut(&mut self) -> &mut [Val] {
        match self {
            Self::Val(val) => std::slice::from_mut(val),
            Self::Virtual(_, fields) => fields,
            Self::Empty | Self::Alias(_) => &mut [],
        }
    }
}

impl From<Val> for Slot {
    fn from(val: Val) -> Self {
        Self::Val(val)
    }
}

/// A way out to an earlier instruction, after which nothing has happened that cannot be done again.
#[derive(Clone, Copy)]
pub struct Checkpoint {
    /// Its parameter is the `Seen` of the instruction whose guess failed, or 0.
    pub block: Block,
    pub age: usize,
}

/// A slab whose values have been moved out, kept for the next of its length.
#[derive(Clone, Copy, PartialEq)]
pub struct Husk {
    pub len: usize,
    /// 0 if the object turned out to be shared.
    pub address: ir::Value,
}

#[derive(Clone)]
pub struct State {
    /// The registers of the unit's frame and of the calls inlined in it. Scratch ones may follow.
    pub slots: Vec<Slot>,
    pub budget: ir::Value,
    pub depth: ir::Value,
    /// In a unit that [defers](super::defer) frames, the cell for the innermost, or 0.
    pub cells: Option<ir::Value>,
    /// Instructions that have not been charged to the budget yet.
    pub work: u32,
    /// What has been read from objects, by the object's address and the position.
    pub loads: Vec<(Word, usize, Val)>,
    pub checkpoint: Option<Checkpoint>,
    pub husks: Vec<Husk>,
}

impl State {
    /// What changes as the unit runs, beside its registers.
    pub fn counters(&mut self) -> impl Iterator<Item = &mut ir::Value> {
        let deferring = self.cells.as_mut().map(|cells| [&mut self.depth, cells]);
        std::iter::once(&mut self.budget).chain(deferring.into_iter().flatten())
    }

    /// The register that really holds what this one does.
    pub fn origin(&self, register: usize) -> usize {
        if let Slot::Alias(origin) = self.slots[register] { origin } else { register }
    }

    /// A copy of a register that counts no reference.
    pub fn borrow(&self, register: usize) -> Slot {
        match &self.slots[register] {
            Slot::Empty => Val::constant(&Value::VOID).into(),
            Slot::Val(val) => val.lent_by(register).into(),
            Slot::Virtual(..) | Slot::Alias(_) => Slot::Alias(self.origin(register)),
        }
    }

    /// The same as a value. That of a virtual object has no address.
    pub fn describe(&self, register: usize) -> Val {
        let origin = self.origin(register);
        match &self.slots[origin] {
            Slot::Val(val) => val.lent_by(origin),
            Slot::Virtual(head, fields) => Val::slab(*head, Word::Varying, fields.first()),
            Slot::Empty | Slot::Alias(_) => Val::constant(&Value::VOID),
        }
    }

    /// The slots of a virtual object, lent.
    pub fn fields(&self, register: usize) -> Option<Vec<Val>> {
        let origin = self.origin(register);
        let Slot::Virtual(_, fields) = &self.slots[origin] else { return None };
        Some(fields.iter().map(|field| field.lent_by(origin)).collect())
    }

    /// Notes that the virtual object in a register now lies at that address.
    pub fn place(&mut self, register: usize, address: Word) {
        let object = Val { bits: address, ..self.describe(register) };
        self.slots[register] = object.into();
        for slot in self.slots.iter_mut().filter(|slot| **slot == Slot::Alias(register)) {
            *slot = object.lent_by(register).into();
        }
    }

    /// Makes what borrows from one register borrow from another.
    pub fn reroot(&mut self, from: usize, to: usize) {
        for slot in &mut self.slots {
            if *slot == Slot::Alias(from) {
                *slot = Slot::Alias(to);
            }
            let borrowers = slot.vals_mut().iter_mut().filter(|val| val.hold == Hold::Lent(from));
            borrowers.for_each(|val| val.hold = Hold::Lent(to));
        }
    }

    /// Moves a register into an empty one, from which nothing borrows.
    pub fn shift(&mut self, from: usize, to: usize) {
        if from != to {
            debug_assert_eq!(self.slots[to], Slot::Empty);
            self.slots.swap(from, to);
            self.reroot(from, to);
        }
    }

    /// A register that lasts to the end of the instruction, and is empty by then.
    pub fn scratch(&mut self, slot: impl Into<Slot>) -> usize {
        self.slots.push(slot.into());
        self.slots.len() - 1
    }

    /// Moves a register to a scratch one.
    pub fn set_aside(&mut self, register: usize) -> usize {
        let scratch = self.scratch(Slot::Empty);
        self.shift(register, scratch);
        scratch
    }

    /// Changes what is known of every copy of a value.
    pub fn learn(&mut self, subject: &Val, change: impl Fn(Val) -> Val) {
        let is_copy = |val: &&mut Val| val.bits == subject.bits && val.bits.known().is_none();
        let loaded = self.loads.iter_mut().map(|(.., val)| val);
        let all = self.slots.iter_mut().flat_map(Slot::vals_mut).chain(loaded);
        all.filter(is_copy).for_each(|val| *val = change(*val));
    }
}
