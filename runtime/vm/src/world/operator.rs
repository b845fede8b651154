//! Operators as structs and as facts.

use super::World;
use kc3_lang::grammar::{BUILT_IN_OPERATORS, Grammar, Operator};
use kc3_lang::{Fault, Sym, Value, sym};
use std::sync::Arc;

#[derive(Clone)]
pub struct OperatorDefinition {
    pub id: Sym,
    pub symbol: Sym,
    pub operands: usize,
    pub operator: Operator,
}

/// The precedence of an operator that names none: that of prefix operators, or of `+`.
fn usual_precedence(operands: usize) -> u8 {
    if operands == 1 { 14 } else { 12 }
}

impl OperatorDefinition {
    pub(super) fn built_in() -> impl Iterator<Item = Self> {
        BUILT_IN_OPERATORS.iter().enumerate().map(|(index, &(symbol, _, operands, precedence))| {
            Self {
                id: Sym::new(&format!("op_{}", index + 1)),
                symbol: Sym::new(symbol),
                operands,
                operator: Operator {
                    precedence,
                    right_to_left: symbol == "=" || operands == 1,
                    special: false,
                    callable: None,
                },
            }
        })
    }

    /// From the fields of a `%KC3.Op{}`, of the older `%KC3.Operator{}`, or of an operator's facts.
    pub fn from_fields(id: Sym, field: impl Fn(&str) -> Option<Value>) -> Result<Self, Fault> {
        let either =
            |name: &str, older: &str| field(name).or_else(|| field(older)).unwrap_or_default();
        let symbol = either("sym", "sym");
        let symbol = symbol
            .as_sym()
            .filter(|it| !it.as_bytes().is_empty())
            .ok_or_else(|| Fault::expected("a symbol in `sym`", &symbol))?;
        let callable = either("callable", "symbol_value");
        let function = callable
            .as_function()
            .ok_or_else(|| Fault::expected("a function for the operator", &callable))?;
        let operands =
            field("arity").unwrap_or_else(|| function.proto.arities().next().unwrap_or(2).into());
        let operands = operands
            .as_int()
            .filter(|it| matches!(it, 1 | 2))
            .ok_or_else(|| Fault::expected("1 or 2 operands", &operands))?
            as usize;
        let precedence = either("precedence", "operator_precedence");
        let precedence = match precedence.as_int().map(u8::try_from) {
            Some(Ok(precedence)) => precedence,
            None if precedence.is_void() => usual_precedence(operands),
            _ => return Err(Fault::expected("a precedence from 0 to 255", &precedence)),
        };
        let associativity = either("associativity", "operator_associativity");
        let right_to_left = associativity == 2.into() || associativity == sym!("right").into();
        let special = either("special", "special").is_true();
        Ok(Self {
            id,
            symbol,
            operands,
            operator: Operator { precedence, right_to_left, special, callable: Some(callable) },
        })
    }

    /// `callable` stands in for a built-in operator's instruction.
    pub fn facts(&self, callable: Option<Value>) -> Vec<[Value; 3]> {
        let fields: [(&str, Value); 7] = [
            ("is_a", sym!("op").into()),
            ("op_sym", self.symbol.into()),
            ("op_arity", self.operands.into()),
            ("op_precedence", u32::from(self.operator.precedence).into()),
            ("op_associativity", (1 + i64::from(self.operator.right_to_left)).into()),
            ("op_special", self.operator.special.into()),
            ("op_callable", self.operator.callable.clone().or(callable).into()),
        ];
        fields
            .into_iter()
            .map(|(predicate, object)| [self.id.into(), Sym::new(predicate).into(), object])
            .collect()
    }

    pub(super) fn add_to(&self, grammar: &mut Grammar) {
        if !matches!(self.symbol.as_str(), "()" | "[]") {
            let table = if self.operands == 1 { &mut grammar.prefix } else { &mut grammar.infix };
            table.insert(self.symbol, self.operator.clone());
        }
    }
}

impl World {
    pub fn define_operator(&self, definition: OperatorDefinition) {
        let mut tables = self.tables.lock();
        definition.add_to(Arc::make_mut(&mut tables.grammar));
        tables.operators.push(definition);
        self.revise();
    }
}
