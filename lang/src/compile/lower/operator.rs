//! Operators, built in or defined by the program.

use super::{Lowered, Lowerer};
use crate::compile::tree::Kind;
use crate::grammar::BUILT_IN_OPERATORS;
use crate::number::{Arithmetic, Bitwise, Comparison};
use crate::value::Form;
use crate::{Fault, FaultKind, Sym, Value};

impl Lowerer<'_> {
    pub(super) fn operator(&mut self, site: &Value, symbol: Sym, operands: &[Value]) -> Lowered {
        let grammar = self.setting.host.grammar();
        let table = if operands.len() == 1 { &grammar.prefix } else { &grammar.infix };
        if let Some(operator) = table.get(&symbol)
            && let Some(callable) = operator.callable.clone()
        {
            if operator.special
                || callable
                    .as_function()
                    .is_some_and(|it| it.proto.purpose == crate::bytecode::Purpose::Macro)
            {
                return self.call_with_code(site, callable, operands);
            }
            return self
                .all(operands)
                .map(|operands| self.make(Kind::Call(self.constant(callable), operands)));
        }
        if let ("|>", [first, call]) = (symbol.as_str(), operands) {
            return self.pipe(site, first, call);
        } else if let [left, _] = operands {
            self.check_grouping(site, symbol.as_str(), left)?;
        }
        let kind = match (symbol.as_str(), operands) {
            ("=", [left, right]) => {
                return self.equal(left, right).map(|it| self.check_assignment(left, it));
            }
            ("^", [pinned]) => return self.expr(pinned),
            ("!", [operand]) => Kind::Not(self.expr(operand)?),
            ("-", [operand]) => Kind::Negate(self.expr(operand)?),
            (";", [_, _]) => Kind::Sequence(self.all(operands)?),
            ("&&", [left, right]) => Kind::And(self.expr(left)?, self.expr(right)?),
            ("||", [left, right]) => Kind::Or(self.expr(left)?, self.expr(right)?),
            (text, [left, right]) if let Some(operation) = arithmetic(text) => {
                Kind::Arithmetic(operation, self.expr(left)?, self.expr(right)?)
            }
            (text, [left, right]) if let Some(operation) = bitwise(text) => {
                Kind::Bitwise(operation, self.expr(left)?, self.expr(right)?)
            }
            (text, [left, right]) if let Some(comparison) = comparison(text) => {
                Kind::Compare(comparison, self.expr(left)?, self.expr(right)?)
            }
            (text, _) => {
                let built_in =
                    BUILT_IN_OPERATORS.iter().find(|row| row.0 == text && row.2 == operands.len());
                let (_, name, ..) = built_in.ok_or_else(|| {
                    Fault::new(FaultKind::Unbound, format!("`{symbol}` is no operator"))
                })?;
                return self
                    .all(operands)
                    .map(|operands| self.primitive(&format!("operator_{name}"), operands));
            }
        };
        Ok(self.make(kind))
    }

    /// `x |> f(a)` is `f(x, a)`, and `x |> f` is `f(x)`.
    fn pipe(&mut self, site: &Value, first: &Value, call: &Value) -> Lowered {
        let parts = call.as_form(Form::Call).and_then(<[Value]>::split_first);
        let (callee, rest) = parts.unwrap_or((call, &[]));
        if call.as_form(Form::Operator).is_some() {
            let fault = Fault::new(FaultKind::Syntax, "expected a call or a function after `|>`");
            return Err(fault.with_hint("put the pipe in parentheses: `(x |> f) + 1`"));
        }
        // An error of the call points at the call.
        self.place = call.place().cloned().or(self.place.take());
        self.call(site, callee, &[std::slice::from_ref(first), rest].concat())
    }
}

fn arithmetic(symbol: &str) -> Option<Arithmetic> {
    use Arithmetic::*;
    let symbol = if symbol == "%" { "mod" } else { symbol };
    [Add, Subtract, Multiply, Divide, Modulo]
        .into_iter()
        .find(|operation| operation.symbol() == symbol)
}

fn bitwise(symbol: &str) -> Option<Bitwise> {
    use Bitwise::*;
    [And, Or, Xor, ShiftLeft, ShiftRight].into_iter().find(|operation| operation.symbol() == symbol)
}

fn comparison(symbol: &str) -> Option<Comparison> {
    Some(match symbol {
        "<" => Comparison::Less,
        "<=" => Comparison::LessOrEqual,
        ">" => Comparison::Greater,
        ">=" => Comparison::GreaterOrEqual,
        "==" => Comparison::Equal,
        "!=" => Comparison::NotEqual,
        _ => return None,
    })
}
