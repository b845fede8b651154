//! Rows on their way from step to step.

use kc3_lang::value::Kind;
use kc3_lang::{Fault, FaultKind, Value};

/// What a variable is until something binds it.
pub(super) static VOID: Value = Value::VOID;

/// Why rows have stopped flowing before their end.
pub(super) enum Halt {
    /// Whoever takes them has all that it wants.
    Enough,
    Fault(Fault),
}

pub(super) type Flow<T = ()> = Result<T, Halt>;

impl From<Fault> for Halt {
    fn from(fault: Fault) -> Halt {
        Halt::Fault(fault)
    }
}

impl Halt {
    pub fn into_fault(self) -> Fault {
        match self {
            Halt::Fault(fault) => fault,
            Halt::Enough => Fault::new(FaultKind::Interrupt, "the query was stopped"),
        }
    }
}

/// A row has a cell for each variable of the query.
#[derive(Clone)]
pub(super) struct Batch<'a> {
    width: usize,
    cells: Vec<&'a Value>,
    /// For each row, which one it stems from of those that entered the enclosing `optional`.
    pub origins: Vec<u32>,
}

impl<'a> Batch<'a> {
    pub fn new(width: usize, rows: usize) -> Batch<'a> {
        let width = width.max(1);
        Batch { width, cells: Vec::with_capacity(rows * width), origins: Vec::with_capacity(rows) }
    }

    /// One row in which nothing is bound.
    pub fn unit(width: usize) -> Batch<'a> {
        let width = width.max(1);
        Batch { width, cells: vec![&VOID; width], origins: vec![0] }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.origins.len()
    }

    pub fn is_empty(&self) -> bool {
        self.origins.is_empty()
    }

    pub fn width(&self) -> usize {
        self.width
    }

    #[inline]
    pub fn row(&self, at: usize) -> &[&'a Value] {
        &self.cells[at * self.width..][..self.width]
    }

    #[inline]
    pub fn rows(&self) -> impl Iterator<Item = &[&'a Value]> {
        self.cells.chunks_exact(self.width)
    }

    /// Gives the new row, to bind more in it.
    #[inline]
    pub fn push(&mut self, row: &[&'a Value], origin: u32) -> &mut [&'a Value] {
        let start = self.cells.len();
        self.cells.extend(row.iter().copied());
        self.origins.push(origin);
        &mut self.cells[start..]
    }

    /// That row alone.
    pub fn only(&self, at: usize) -> Batch<'a> {
        Batch { width: self.width, cells: self.row(at).to_vec(), origins: vec![self.origins[at]] }
    }

    #[inline]
    pub fn retain(&mut self, mut keep: impl FnMut(usize, &mut [&'a Value]) -> bool) {
        let (width, mut kept) = (self.width, 0);
        for at in 0..self.len() {
            if keep(at, &mut self.cells[at * width..][..width]) {
                if kept < at {
                    self.cells.copy_within(at * width..(at + 1) * width, kept * width);
                    self.origins[kept] = self.origins[at];
                }
                kept += 1;
            }
        }
        self.cells.truncate(kept * width);
        self.origins.truncate(kept);
    }
}

/// Where the solutions end. Each thread has one.
pub(super) trait Collector<'a>: Send + Sized {
    fn take(&mut self, rows: &Batch<'a>) -> Flow;

    /// Does on its own thread what can be done before merging.
    fn settle(&mut self) {}

    fn merge(&mut self, other: Self) -> Result<(), Fault>;
}

#[inline]
pub(super) fn same(a: &Value, b: &Value, is_exact: bool) -> bool {
    if is_exact { a.identical(b) } else { a == b }
}

/// Alike for equal values. A symbol is hashed by its address, which saves a visit to it.
#[inline]
pub(super) fn hash_of<'a>(values: impl IntoIterator<Item = &'a Value>) -> u64 {
    values.into_iter().fold(0, |hash, value| {
        let own = if value.kind() == Kind::Sym { value.words().1 } else { value.hash64() };
        let product = u128::from(hash.rotate_left(23) ^ own) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    })
}
