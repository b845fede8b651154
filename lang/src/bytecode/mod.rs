//! Compiled functions: what the compiler makes and the VM runs.
//!
//! A frame is a run of registers. The first holds the running function and later its result, the
//! second links to the caller, and the arguments follow. A call's frame starts at the `base`
//! register of its caller, so that arguments are not copied.

mod global;
mod native;
mod op;
mod pattern;

pub use global::{Global, Pinned};
pub(crate) use native::end_epoch;
pub use native::{Entries, epoch};
pub(crate) use op::Role;
pub use op::{Guard, Hint, Op};
pub use pattern::Pattern;

use crate::number::Divisor;
use crate::{Place, Sym, Value};
use std::marker::PhantomData;

/// A register. It holds twice its index, which processors scale to an address for free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reg(u16);

impl Reg {
    /// How many registers a frame can have.
    pub const LIMIT: usize = 1 << 15;
    /// The index of the first argument.
    pub const ARGUMENTS: usize = 2;

    pub const fn new(index: usize) -> Self {
        Self((index * 2) as u16)
    }

    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize / 2
    }

    /// The distance from the start of the frame, in words.
    #[inline(always)]
    pub const fn words(self) -> usize {
        self.0 as usize
    }
}

/// The address of something that the instruction's [`Proto`] keeps alive.
pub struct Kept<T>(usize, PhantomData<T>);

impl<T> Kept<T> {
    #[inline(always)]
    pub fn as_ptr(&self) -> *const T {
        std::ptr::with_exposed_provenance(self.0)
    }
}

/// Owns what instructions point to. Each thing has a box of its own, so that it never moves.
#[derive(Default)]
#[expect(clippy::vec_box)]
pub(crate) struct Keeper {
    values: Vec<Box<Value>>,
    patterns: Vec<Box<Pattern>>,
    sites: Vec<Box<StructSite>>,
    divisors: Vec<Box<Divisor>>,
}

fn keep<T>(owner: &mut Vec<Box<T>>, thing: T) -> Kept<T> {
    owner.push(Box::new(thing));
    Kept(std::ptr::from_ref::<T>(&owner[owner.len() - 1]).expose_provenance(), PhantomData)
}

impl Keeper {
    pub fn value(&mut self, value: Value) -> Kept<Value> {
        keep(&mut self.values, value)
    }

    pub fn pattern(&mut self, pattern: Pattern) -> Kept<Pattern> {
        keep(&mut self.patterns, pattern)
    }

    pub fn divisor(&mut self, divisor: Divisor) -> Kept<Divisor> {
        keep(&mut self.divisors, divisor)
    }

    pub fn site(&mut self, site: StructSite) -> Kept<StructSite> {
        keep(&mut self.sites, site)
    }
}

/// One `%M{…}` in the source.
pub struct StructSite {
    pub module: Sym,
    /// Holds the struct with all its defaults.
    pub defaults: &'static Global,
    pub keys: Box<[(Sym, Hint)]>,
}

/// The name, in each module, of the global that `defstruct` sets.
pub const STRUCT_DEFAULTS: &str = "%struct";
/// The module of the built-ins that special forms compile to.
pub const PRIMITIVES: &str = "KC3.Primitive";

/// A register that callees can read, under dynamic scope, while one of these instructions calls.
pub struct Exposed {
    pub instructions: std::ops::Range<u32>,
    pub register: Reg,
    pub holds: Holds,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Holds {
    /// A variable, which may be unset.
    Variable(Sym),
    /// A map from names to values, or anything else for none.
    Variables,
    /// The same for what was found further out, so that it is found sooner next time.
    Found,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Purpose {
    #[default]
    Function,
    Macro,
    /// A top-level expression.
    Statement,
    /// A built-in that also gets a map of the variables that are visible at its call.
    TakesVariables,
}

/// The code that all closures made from one `fn` share.
#[derive(Default)]
pub struct Proto {
    pub(crate) code: Box<[Op]>,
    pub(crate) frame_size: u32,
    /// The number of arguments for which the code starts at its first instruction.
    pub(crate) arity: Option<u16>,
    /// Where it starts for each number of arguments that it takes.
    pub(crate) entries: Box<[(u16, u32)]>,
    pub(crate) kept: Keeper,
    /// For each instruction that can fail, in order.
    pub(crate) places: Box<[(u32, Place)]>,
    /// From each of these instructions on, the global that a register means while it is unset.
    pub(crate) fallbacks: Box<[(u32, Reg, &'static Global)]>,
    /// From each of these instructions on, the first register that is a temporary.
    pub(crate) temporaries: Box<[(u32, Reg)]>,
    pub machine_code: Entries,
    /// Those that hide others come first.
    pub exposed: Box<[Exposed]>,
    /// Whether no call of it can lead to a read of its callers' variables.
    pub is_self_contained: bool,
    /// Opaque here: the runtime's description of a built-in, or 0.
    pub native: usize,
    pub purpose: Purpose,
    /// The `fn` as it was read, for printing.
    pub source: Value,
    pub module: Option<Sym>,
    pub name: Option<Sym>,
    /// The names of the captured variables, in the order of a closure's slots.
    pub captures: Box<[Sym]>,
    /// The globals that it or its inner functions call: it is stale if one becomes a macro.
    pub callees: Box<[&'static Global]>,
}

impl Proto {
    pub fn built_in(
        native: usize,
        purpose: Purpose,
        module: Sym,
        name: Sym,
        source: Value,
    ) -> Self {
        Self { native, purpose, module: Some(module), name: Some(name), source, ..Self::default() }
    }

    #[inline(always)]
    pub fn code(&self) -> &[Op] {
        &self.code
    }

    /// No instruction touches a register past this many.
    #[inline(always)]
    pub fn frame_size(&self) -> usize {
        self.frame_size as usize
    }

    /// Whether a call with that many arguments starts at the first instruction.
    #[inline(always)]
    pub fn starts_with(&self, arguments: u16) -> bool {
        self.arity == Some(arguments)
    }

    /// Where a call with that many arguments starts.
    #[inline(always)]
    pub fn entry(&self, arguments: u16) -> Option<usize> {
        self.entries.iter().find(|entry| entry.0 == arguments).map(|entry| entry.1 as usize)
    }

    /// The numbers of arguments that it takes.
    pub fn arities(&self) -> impl Iterator<Item = usize> {
        self.entries.iter().map(|entry| entry.0.into())
    }

    /// Where the instruction at `index` was written.
    pub fn place_of(&self, index: usize) -> Option<&Place> {
        let after = self.places.partition_point(|(at, _)| *at as usize <= index);
        self.places[..after].last().map(|(_, place)| place).or(self.source.place())
    }

    /// The first register that holds no variable at the instruction at `index`.
    pub fn first_temporary(&self, index: usize) -> usize {
        let after = self.temporaries.partition_point(|(at, _)| *at as usize <= index);
        self.temporaries[..after].last().map_or(0, |(_, register)| register.index())
    }

    /// The global that the instruction at `index` reads if its operand in `register` is unset.
    pub fn fallback(&self, index: usize, register: Reg) -> Option<&'static Global> {
        self.fallbacks
            .iter()
            .rfind(|row| row.0 as usize <= index && row.1 == register)
            .map(|row| row.2)
    }

    /// The global that the call at `index` calls if the variable that it names holds no function.
    pub fn call_fallback(&self, index: usize, base: Reg) -> Option<&'static Global> {
        self.fallbacks.iter().rfind(|row| row.0 as usize == index && row.1 == base).map(|row| row.2)
    }

    /// `Mod.name`, as it shows in a call stack.
    pub fn label(&self) -> String {
        match (self.purpose, self.module.filter(|&module| module != crate::sym!("KC3")), self.name)
        {
            (Purpose::Statement, ..) => "the top level".to_owned(),
            (_, Some(module), Some(name)) => format!("{module}.{name}"),
            (_, _, Some(name)) => name.to_string(),
            (_, _, None) => "fn".to_owned(),
        }
    }

    pub(crate) fn pin_constants(&self) {
        // Other constants may come from a macro, and hold something that must be dropped one day.
        let inert = |value: &Value| {
            value.as_proto().is_some() || value.as_shape().is_some() || value.as_bytes().is_some()
        };
        let lacks_captures =
            |value: &Value| value.as_function().is_some_and(|it| it.captures.is_empty());
        self.kept
            .values
            .iter()
            .filter(|value| inert(value) || lacks_captures(value))
            .for_each(|value| value.pin_code());
    }
}
