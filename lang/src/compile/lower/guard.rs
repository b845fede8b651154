//! The tests after `when`.

use super::{Lowered, Lowerer, without_parentheses};
use crate::compile::tree::{Arm, Expr, Kind, Shape, VarId};
use crate::value::Form;
use crate::{Fault, FaultKind, Value, deep};

/// Whether it only compares names and literals, which no value makes fail.
fn cannot_fail(code: &Value) -> bool {
    let code = without_parentheses(code);
    match code.as_code().map(|node| node.as_operation(Form::Operator)) {
        Some(Some((name, operands))) => {
            matches!(name.as_str(), "<" | "<=" | ">" | ">=" | "==" | "!=" | "&&" | "||" | "!")
                && operands.iter().all(|operand| deep(|| cannot_fail(operand)))
        }
        Some(None) => code.as_form(Form::Ident).is_some(),
        None => !code.is_heap() || code.as_bytes().is_some(),
    }
}

impl Lowerer<'_> {
    /// A test that does not apply to its values, as `Str.size(1)`, is false.
    pub(super) fn guard(&mut self, test: &Value) -> Lowered {
        let frame = self.frame();
        let (loops, blocks) = (std::mem::take(&mut frame.loops), std::mem::take(&mut frame.blocks));
        let returned_early = std::mem::take(&mut frame.returns_early);
        let (lowered, assigned) = self.assigned_in(|this| this.expr(test))?;
        let frame = self.frame();
        (frame.loops, frame.blocks) = (loops, blocks);
        let returns = std::mem::replace(&mut frame.returns_early, returned_early);
        let is_named = |variable: &VarId| {
            frame.variables[*variable].name.is_some()
                || frame.stand_ins.iter().any(|it| it.1 == *variable)
        };
        if returns || assigned.iter().any(is_named) {
            let fault = Fault::new(FaultKind::Syntax, "a guard cannot assign or return");
            return Err(fault.with_hint("to compare, write `==`").at(test.place()));
        }
        Ok(match cannot_fail(test) {
            true => lowered,
            false => self.primitive("guard_outcome", vec![self.make(Kind::Try(lowered))]),
        })
    }

    /// Has the shape bind hidden variables, and notes each with the one that it stands in for.
    fn hide_names(&mut self, shape: &mut Shape, pairs: &mut Vec<(VarId, VarId)>) {
        let mut visit = |inner: &mut Shape| deep(|| self.hide_names(inner, pairs));
        match shape {
            Shape::Tuple(items) | Shape::List(items) => items.iter_mut().for_each(visit),
            Shape::Both(both) => both.iter_mut().for_each(visit),
            Shape::Keyed(_, entries) => entries.iter_mut().for_each(|(_, inner)| visit(inner)),
            Shape::Any | Shape::Equal(_) | Shape::OfType(_) => {}
            Shape::Bind(variable) => {
                let hidden = self.hidden_variable();
                pairs.push((std::mem::replace(variable, hidden), hidden));
            }
        }
    }

    /// The names are bound only once the test has passed, so a clause that fails it binds nothing.
    pub(super) fn guarded_arm(
        &mut self,
        pattern: &Value,
        test: &Value,
        body: &Value,
    ) -> Lowered<Arm> {
        let (mut shape, mut pairs) = (self.pattern(pattern)?, Vec::new());
        self.hide_names(&mut shape, &mut pairs);
        let frame = self.frame();
        let outer = frame.stand_ins.len();
        frame.stand_ins.extend(&pairs);
        let guard = self.guard(test)?;
        self.frame().stand_ins.truncate(outer);
        let bind = |(named, hidden): (VarId, VarId)| {
            self.make(Kind::Assign(Shape::Bind(named), self.make(Kind::Peek(hidden))))
        };
        let mut steps: Vec<Expr> = pairs.into_iter().map(bind).collect();
        steps.push(self.expr(body)?);
        Ok(Arm { shape, guard: Some(guard), body: self.make(Kind::Sequence(steps)) })
    }
}
