//! Conditions, as jumps.

use super::expression::plain_int;
use super::{Emitted, Emitter, Label, Target};
use crate::Value;
use crate::bytecode::{Op, Reg};
use crate::compile::tree::{Expr, Kind};
use crate::number::Comparison::{self, *};
use crate::value::Kind as ValueKind;

impl Comparison {
    /// The order is total, so this holds for NaN too.
    fn negated(self) -> Self {
        [GreaterOrEqual, Greater, LessOrEqual, Less, NotEqual, Equal][self as usize]
    }

    fn mirrored(self) -> Self {
        [Greater, GreaterOrEqual, Less, LessOrEqual, Equal, NotEqual][self as usize]
    }
}

/// Whether every value that equals this one has the same two words.
pub(super) fn is_canonical(value: &Value) -> bool {
    use ValueKind::*;
    matches!(value.kind(), Void | Bool | Char | Sym | ShortStr | Nil)
}

impl<'a> Emitter<'a> {
    /// Jumps to `to` if the truth of `test` is `when`.
    pub(super) fn branch(&mut self, test: &'a Expr, when: bool, to: Label) -> Emitted {
        self.scoped(test, |this| {
            match &*test.kind {
                Kind::Const(value) if value.as_cow().is_none() => {
                    if value.is_true() == when {
                        this.emit(Op::Jump { to });
                    }
                }
                &Kind::NextItem { list, item } => {
                    assert!(when, "only a loop tests for the next item");
                    let (src, head) = (this.register_of(list), this.register_to_assign(item));
                    this.emit(Op::NextItem { src, head, to });
                    this.primitive("end_of_list", Some(src))?;
                    this.mark_assigned(item);
                }
                Kind::Not(inner) => this.branch(inner, !when, to)?,
                Kind::And(left, right) | Kind::Or(left, right) => {
                    // The truth of the left side that settles the whole.
                    let decisive = matches!(*test.kind, Kind::Or(..));
                    let past = this.new_label();
                    this.branch(left, decisive, if decisive == when { to } else { past })?;
                    let assigned = this.clause().assigned.clone();
                    this.branch(right, when, to)?;
                    this.clause().assigned = assigned;
                    this.bind(past);
                }
                Kind::Compare(comparison, a, b) => {
                    this.compare(if when { *comparison } else { comparison.negated() }, a, b, to)?
                }
                _ => {
                    let src = this.loose_operand(test)?;
                    this.emit(if when {
                        Op::JumpIf { src, to }
                    } else {
                        Op::JumpUnless { src, to }
                    });
                }
            }
            Ok(())
        })
    }

    fn compare(&mut self, comparison: Comparison, a: &'a Expr, b: &'a Expr, to: Label) -> Emitted {
        if a.constant().is_some() && b.constant().is_none() {
            return self.compare(comparison.mirrored(), b, a, to);
        }
        let op = if let Some(b) = plain_int(b) {
            compare_with_int(comparison, self.loose_operand(a)?, b, to)
        } else if let Some(b) = b
            .constant()
            .and_then(Value::as_f64)
            .filter(|b| !b.is_nan() && !matches!(comparison, Equal | NotEqual))
        {
            let (a, when) = (self.loose_operand(a)?, matches!(comparison, Less | Greater));
            if matches!(comparison, Less | GreaterOrEqual) {
                Op::JumpLessFloat { when, a, to, b }
            } else {
                Op::JumpGreaterFloat { when, a, to, b }
            }
        } else if let (Equal | NotEqual, Some(value)) =
            (comparison, b.constant().filter(|it| is_canonical(it)))
        {
            let a = self.loose_operand(a)?;
            Op::JumpSame {
                when: comparison == Equal,
                a,
                to,
                b: self.writer().kept.value(value.clone()),
            }
        } else {
            let (a, b) = self.loose_operands(a, b)?;
            match comparison {
                Less => Op::JumpLess { a, b, to },
                LessOrEqual => Op::JumpLessOrEqual { a, b, to },
                Greater => Op::JumpLess { a: b, b: a, to },
                GreaterOrEqual => Op::JumpLessOrEqual { a: b, b: a, to },
                Equal => Op::JumpEqual { a, b, to },
                NotEqual => Op::JumpNotEqual { a, b, to },
            }
        };
        self.emit(op);
        Ok(())
    }

    /// Emits one of two ways, by the truth of `test`.
    pub(super) fn either(
        &mut self,
        test: &'a Expr,
        target: Target,
        mut way: impl FnMut(&mut Self, bool) -> Emitted,
    ) -> Emitted {
        let (otherwise, end) = (self.new_label(), self.new_label());
        self.branch(test, false, otherwise)?;
        let (before, used) = (self.clause().assigned.clone(), self.clause().used);
        way(self, true)?;
        let jump_at = self.writer().lines.len();
        if target == Target::Return {
            self.clause().used = used;
        } else {
            self.emit(Op::Jump { to: end });
        }
        let after_first = std::mem::replace(&mut self.clause().assigned, before);
        self.bind(otherwise);
        let start = self.writer().lines.len();
        way(self, false)?;
        if self.writer().lines.len() == start && target != Target::Return {
            self.writer().lines.remove(jump_at);
        }
        self.clause().assigned.keep_common(&after_first);
        self.bind(end);
        Ok(())
    }

    /// `a && b`, which gives `b` if both are true and else `false`; and `a || b`.
    pub(super) fn logical(
        &mut self,
        is_and: bool,
        left: &'a Expr,
        right: &'a Expr,
        target: Target,
    ) -> Emitted {
        let (result, no, end) = (self.temporary()?, self.new_label(), self.new_label());
        if is_and {
            self.branch(left, false, no)?;
        } else {
            self.expr(left, Target::Register(result))?;
            self.emit(Op::JumpIf { src: result, to: end });
        }
        let assigned = self.clause().assigned.clone();
        let is_boolean = matches!(*right.kind, Kind::Compare(..) | Kind::Not(_));
        if !is_and && target == Target::Return {
            self.expr(right, target)?;
        } else {
            self.expr(right, Target::Register(result))?;
        }
        if is_and {
            self.emit(if is_boolean {
                Op::Jump { to: end }
            } else {
                Op::JumpIf { src: result, to: end }
            });
            self.bind(no);
            self.constant(&Value::FALSE, result);
        }
        self.clause().assigned = assigned;
        self.bind(end);
        self.deliver(result, target);
        Ok(())
    }
}

pub(super) fn compare_with_int(comparison: Comparison, a: Reg, b: i64, to: Label) -> Op {
    match comparison {
        Less => Op::JumpLessInt { a, to, b },
        LessOrEqual => Op::JumpLessOrEqualInt { a, to, b },
        Greater => Op::JumpGreaterInt { a, to, b },
        GreaterOrEqual => Op::JumpGreaterOrEqualInt { a, to, b },
        Equal => Op::JumpEqualInt { a, to, b },
        NotEqual => Op::JumpNotEqualInt { a, to, b },
    }
}
