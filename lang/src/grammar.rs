//! The part of the syntax that programs can extend: operators and special operators.

use crate::{Sym, Value};
use foldhash::HashMap;
use std::sync::{Arc, LazyLock};

#[derive(Clone)]
pub struct Operator {
    pub precedence: u8,
    pub right_to_left: bool,
    /// Whether it gets its operands as code.
    pub special: bool,
    /// `None` for a built-in operator, which compiles to an instruction.
    pub callable: Option<Value>,
}

pub const PIPE: &str = "|>";

impl Operator {
    /// It is syntax and has no id, so that programs' own operators keep theirs. One of those replaces it.
    pub const PIPE: Self =
        Self { precedence: 11, right_to_left: false, special: false, callable: None };
}

/// A function or macro that is called without parentheses.
#[derive(Clone, Copy)]
pub struct SpecialOperator {
    pub module: Sym,
    pub operands: usize,
}

#[derive(Clone, Default)]
pub struct Grammar {
    pub prefix: HashMap<Sym, Operator>,
    pub infix: HashMap<Sym, Operator>,
    pub special: HashMap<Sym, SpecialOperator>,
}

/// The symbol, name, number of operands and precedence of each built-in operator, in the order of
/// their ids, from `:op_1`.
#[rustfmt::skip]
pub const BUILT_IN_OPERATORS: [(&str, &str, usize, u8); 33] = [
    ("()", "paren", 1, 16), ("[]", "brackets", 2, 15),
    ("~", "bnot", 1, 14), ("-", "neg", 1, 14), ("!", "not", 1, 14),
    ("*", "dereference", 1, 14), ("&", "address", 1, 14), ("^", "pin", 1, 14),
    ("/", "div", 2, 13), ("mod", "mod", 2, 13), ("%", "percent", 2, 13),
    ("**", "pow", 2, 13), ("*", "mul", 2, 13),
    ("+", "add", 2, 12), ("+i", "addi", 2, 12), ("-", "sub", 2, 12),
    ("<<", "shift_left", 2, 11), (">>", "shift_right", 2, 11),
    ("<", "lt", 2, 10), ("<=", "lte", 2, 10), (">", "gt", 2, 10), (">=", "gte", 2, 10),
    ("==", "eq", 2, 9), ("!=", "not_eq", 2, 9),
    ("&", "band", 2, 8), ("^", "bxor", 2, 7), ("bor", "bor", 2, 6),
    ("&&", "and", 2, 5), ("||", "or", 2, 4),
    ("<-", "assign", 2, 3), ("←", "assign_arrow", 2, 3),
    ("=", "equal", 2, 2), (";", "semicolon", 2, 1),
];

static STANDARD: LazyLock<Arc<Grammar>> = LazyLock::new(|| {
    let mut grammar = Grammar::default();
    // Parentheses and brackets are read as syntax of their own.
    for &(symbol, _, operands, precedence) in &BUILT_IN_OPERATORS[2..] {
        let operator =
            Operator { precedence, right_to_left: symbol == "=", special: false, callable: None };
        let table = if operands == 1 { &mut grammar.prefix } else { &mut grammar.infix };
        table.insert(Sym::new(symbol), operator);
    }
    grammar.infix.insert(Sym::new(PIPE), Operator::PIPE);
    Arc::new(grammar)
});

impl Grammar {
    pub fn standard() -> Arc<Self> {
        STANDARD.clone()
    }
}
