//! Code as data: what the reader gives, `quote` keeps and macros receive.
//!
//! Lists, tuples and literals in code are the plain values. Everything else is a [`Code`] node.

use super::Value;
use crate::{Place, Sym, sym};

/// The kind of a node, with the layout of its items. The numbers are stored in database files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Form {
    /// `Mod.name`: the module or `void`, and the name.
    Ident = 0,
    /// `f(a, b)`: the callee and the arguments.
    Call = 1,
    /// `a + b`, `- a`: the operator's identifier and the operands.
    Operator = 2,
    /// `while a b`, `def a`: the keyword's identifier and the operands.
    Special = 3,
    /// `(a)`.
    Paren = 4,
    /// `a.b`: the target and a symbol.
    Field = 5,
    /// `a[b][c]`: the target and the keys.
    Index = 6,
    /// `"a#{b}"`: the parts.
    Interpolation = 7,
    /// `(T) a`: the type and the operand.
    Cast = 8,
    /// `do … end`: the statements.
    Block = 9,
    /// `{ … }` after the parameters of a function: the statements.
    Braces = 10,
    Quote = 11,
    Unquote = 12,
    /// The clauses.
    Fn = 13,
    Macro = 14,
    /// The list of patterns, a block, and perhaps a guard.
    Clause = 15,
    /// `cfn T "name" (A, B)`: the result type, the name and the list of argument types.
    Cfn = 16,
    CfnMacro = 17,
    /// `%{k => v}`: keys and values in turn, as written.
    Map = 18,
    /// `%M{old | k: v}`: the module, a list of none or one struct to update, then keys and values.
    Struct = 19,
    /// `?`: its type or `void`.
    Var = 20,
    /// The subject and the clauses.
    Match = 21,
    /// The `after` clause or `void`, and the other clauses.
    Receive = 22,
}

impl Form {
    pub fn from_byte(byte: u8) -> Option<Self> {
        use Form::*;
        const ALL: [Form; 23] = [
            Ident,
            Call,
            Operator,
            Special,
            Paren,
            Field,
            Index,
            Interpolation,
            Cast,
            Block,
            Braces,
            Quote,
            Unquote,
            Fn,
            Macro,
            Clause,
            Cfn,
            CfnMacro,
            Map,
            Struct,
            Var,
            Match,
            Receive,
        ];
        ALL.get(usize::from(byte)).copied()
    }
}

/// A node of code. Its place takes no part in comparisons. Since `unquote` can put any value
/// anywhere, users of a node check its layout.
pub struct Code {
    pub form: Form,
    pub items: Box<[Value]>,
    pub place: Option<Place>,
}

impl Code {
    pub fn node(form: Form, items: impl Into<Box<[Value]>>, place: Option<Place>) -> Value {
        Self { form, items: items.into(), place }.into()
    }

    pub fn ident(module: Option<Sym>, name: Sym, place: Option<Place>) -> Value {
        Self::node(Form::Ident, [module.into(), name.into()], place)
    }

    /// The module and the name of an identifier.
    pub fn as_ident(&self) -> Option<(Option<Sym>, Sym)> {
        match (self.form, &*self.items) {
            (Form::Ident, [module, name]) => Some((module.as_sym(), name.as_sym()?)),
            _ => None,
        }
    }

    /// The name and the operands of an operator or a special form.
    pub fn as_operation(&self, form: Form) -> Option<(Sym, &[Value])> {
        let (head, operands) = self.items.split_first().filter(|_| self.form == form)?;
        Some((head.as_code()?.as_ident()?.1, operands))
    }

    pub fn type_name(&self) -> Sym {
        match self.form {
            Form::Ident => sym!("Ident"),
            Form::Block | Form::Braces => sym!("Block"),
            Form::Quote => sym!("Quote"),
            Form::Unquote => sym!("Unquote"),
            Form::Fn | Form::Macro | Form::Cfn | Form::CfnMacro => sym!("Callable"),
            Form::Map => sym!("Map"),
            Form::Struct => self.items.first().and_then(Value::as_sym).unwrap_or(sym!("Struct")),
            Form::Var => sym!("Var"),
            _ => sym!("Call"),
        }
    }
}

impl Value {
    /// The items of a node of that form.
    pub fn as_form(&self, form: Form) -> Option<&[Value]> {
        self.as_code().filter(|code| code.form == form).map(|code| &*code.items)
    }

    /// The name of an identifier that has no module.
    pub fn as_bare_ident(&self) -> Option<Sym> {
        match self.as_code()?.as_ident()? {
            (None, name) => Some(name),
            _ => None,
        }
    }

    /// Where this code was written.
    pub fn place(&self) -> Option<&Place> {
        self.as_code()?.place.as_ref()
    }
}
