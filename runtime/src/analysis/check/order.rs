//! Which definitions have not taken effect yet when a name is read.

use crate::analysis::workspace::Statement;
use foldhash::HashSet;
use kc3_lang::Place;
use kc3_lang::value::Form;
use std::sync::Arc;

/// Of one top-level statement.
pub(super) struct Order {
    end: usize,
    /// Where those of its definitions start that run once at most, in the order of the text.
    in_turn: HashSet<usize>,
}

impl Order {
    pub fn of(statement: &Statement) -> Self {
        let (mut open, mut in_turn) = (vec![&statement.code], HashSet::default());
        while let Some(code) = open.pop() {
            let Some(node) = code.as_code() else { continue };
            let operation = node.as_operation(Form::Special).or(node.as_operation(Form::Operator));
            match (node.form, operation.map(|(name, operands)| (name.as_str(), operands))) {
                (Form::Block | Form::Paren, _) => open.extend(&*node.items),
                (_, Some(("defmodule" | "if" | ";", operands))) => open.extend(operands),
                (_, Some(("def" | "defstruct" | "defspecial_operator", _))) => {
                    in_turn.extend(node.place.as_ref().map(|place| place.range().start));
                }
                _ => {}
            }
        }
        Self { end: statement.place.range().end, in_turn }
    }

    /// `used` is in this statement, and outside functions.
    pub fn is_later(&self, definition: &Place, used: &Place) -> bool {
        let range = definition.range();
        Arc::ptr_eq(definition.source(), used.source())
            && (range.start >= self.end
                || (self.in_turn.contains(&range.start) && range.end > used.range().start))
    }
}
