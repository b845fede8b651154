//! The tree between code and bytecode: no macros, few forms, and names turned into variables.

use crate::bytecode::{Global, Purpose};
use crate::number::{Arithmetic, Bitwise, Comparison};
use crate::{Fault, Place, Sym, Value};

/// An index into the variables of a clause.
pub type VarId = usize;
/// Tells apart the places that a jump can leave to.
pub type ExitId = usize;

/// Leaves the function.
pub const RETURN: ExitId = 0;

pub struct Variable {
    /// `None` for one that the compiler made.
    pub name: Option<Sym>,
    /// Whether it means the same name of the enclosing function, until it is assigned.
    pub is_outermost: bool,
    pub is_assigned: bool,
}

pub struct Function {
    pub source: Value,
    pub purpose: Purpose,
    pub name: Option<Sym>,
    /// Whether its name, inside it, means itself.
    pub sees_itself: bool,
    pub clauses: Vec<Clause>,
    /// The variable of the enclosing clause that each name stands for.
    pub outer: foldhash::HashMap<Sym, VarId>,
    pub callees: Vec<&'static Global>,
}

pub struct Clause {
    pub variables: Vec<Variable>,
    pub parameters: Vec<Shape>,
    pub guard: Option<Expr>,
    pub body: Expr,
    pub returns_early: bool,
}

/// A clause of `match` or `receive`.
pub struct Arm {
    pub shape: Shape,
    pub guard: Option<Expr>,
    pub body: Expr,
}

impl From<(Shape, Expr)> for Arm {
    fn from((shape, body): (Shape, Expr)) -> Self {
        Self { shape, guard: None, body }
    }
}

/// A pattern.
pub enum Shape {
    Any,
    Bind(VarId),
    /// Evaluated before the match.
    Equal(Expr),
    OfType(Sym),
    Tuple(Vec<Shape>),
    /// The first items, and last the rest.
    List(Vec<Shape>),
    Keyed(Option<Sym>, Vec<(Expr, Shape)>),
    Both(Box<[Shape; 2]>),
}

pub struct Expr {
    pub kind: Box<Kind>,
    pub place: Option<Place>,
    /// Whether evaluating it may assign a variable.
    pub assigns: bool,
}

pub enum Kind {
    Const(Value),
    /// A variable or, while that is not bound, the global of its name.
    Read(VarId),
    /// A variable, which may be unset.
    Peek(VarId),
    Global(&'static Global),
    /// Gives the value, or `void` if it does not match.
    Assign(Shape, Expr),
    /// The warning is given if the value is not used.
    Useless(Fault, Expr),
    /// Gives a variable of `let` a value that may be unset.
    Seed(VarId, Expr),
    /// The body of a `let`, after the variable that holds its map and those that it has seeded.
    Let(VarId, Vec<VarId>, Expr),
    Sequence(Vec<Expr>),
    If(Expr, Expr, Expr),
    And(Expr, Expr),
    Or(Expr, Expr),
    Not(Expr),
    Arithmetic(Arithmetic, Expr, Expr),
    Bitwise(Bitwise, Expr, Expr),
    Compare(Comparison, Expr, Expr),
    Negate(Expr),
    Cast(Sym, Expr),
    Call(Expr, Vec<Expr>),
    Tuple(Vec<Expr>),
    /// The items, and last the tail.
    List(Vec<Expr>),
    Record(Vec<Sym>, Vec<Expr>),
    /// Keys and values in turn.
    Map(Vec<Expr>),
    /// With one value more than keys, the first is the struct to change.
    Struct(Sym, Vec<Sym>, Vec<Expr>),
    Concat(Vec<Expr>),
    Var(Option<Sym>),
    Field(Expr, Sym),
    Index(Expr, Vec<Expr>),
    Function(Function),
    Match(Expr, Vec<Arm>),
    /// The same, but it is no mistake if no arm fits.
    Select(Expr, Vec<Arm>),
    Receive(Vec<Arm>, Option<(Expr, Expr)>),
    While {
        test: Expr,
        body: Expr,
        stop: ExitId,
        next: ExitId,
        assigned: Vec<VarId>,
    },
    /// The test of a loop over a list: moves its first item into a variable, if it has one.
    NextItem {
        list: VarId,
        item: VarId,
    },
    /// With a name, `return_from` finds it from any depth of calls.
    Block {
        exit: ExitId,
        name: Option<Expr>,
        body: Expr,
    },
    Exit(ExitId, Expr),
    ReturnFrom(Expr, Expr),
    Try(Expr),
    Protect(Expr, Expr),
    Transaction {
        database: Expr,
        body: Expr,
        assigned: Vec<VarId>,
    },
    /// The first enters a guard that lasts through the second.
    Guarded(Expr, Expr),
    /// A call that reads and writes the top-level variables.
    Synced(Expr),
    /// Stores the top-level variables.
    Export,
}

impl Expr {
    pub fn constant(&self) -> Option<&Value> {
        match &*self.kind {
            Kind::Const(value) => Some(value),
            _ => None,
        }
    }
}

/// A chain of a million `+` is a tree of that depth.
impl Drop for Expr {
    fn drop(&mut self) {
        if !matches!(*self.kind, Kind::Const(_) | Kind::Read(_) | Kind::Export) {
            let kind = std::mem::replace(&mut *self.kind, Kind::Export);
            crate::deep(|| drop(kind));
        }
    }
}
