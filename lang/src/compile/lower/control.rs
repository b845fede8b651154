//! Conditionals, loops, blocks, and the calls that are really control forms.

use super::pattern::bound_name;
use super::{Lowered, Lowerer, malformed, without_parentheses};
use crate::compile::tree::{Arm, ExitId, Expr, Kind, Shape, VarId};
use crate::value::Form;
use crate::{Fault, FaultKind, Sym, Value, sym};

/// What a loop over a list keeps of its passes.
#[derive(Clone, Copy, PartialEq)]
enum Keep {
    Last,
    All,
    NotVoid,
}

impl Lowerer<'_> {
    pub(super) fn new_exit(&mut self) -> ExitId {
        self.exits_made += 1;
        self.exits_made
    }

    pub(super) fn special(&mut self, site: &Value, name: Sym, operands: &[Value]) -> Lowered {
        let kind = match (name.as_str(), operands) {
            ("if", [test, then]) => Kind::If(self.expr(test)?, self.expr(then)?, self.void()),
            ("if", [test, then, otherwise]) => {
                Kind::If(self.expr(test)?, self.expr(then)?, self.expr(otherwise)?)
            }
            ("while", [test, body]) => {
                return self.repeat(|this| this.expr(test), |this| this.expr(body));
            }
            ("let", [map, body]) => return self.let_form(map, body),
            ("try", [body]) => Kind::Try(self.tried(body)?),
            ("cow", [content]) => {
                return self.expr(content).map(|content| self.primitive("cow", vec![content]));
            }
            ("block", [name, body]) => {
                let (exit, lowered_name) = (self.new_exit(), self.expr(name)?);
                self.frame().blocks.push((name.as_sym(), exit));
                let body = self.expr(body)?;
                self.frame().blocks.pop();
                Kind::Block { exit, name: Some(lowered_name), body }
            }
            ("return", [] | [_]) => {
                let value = self.expr(operands.first().unwrap_or(&Value::VOID))?;
                self.frame().returns_early = true;
                Kind::Exit(self.frame().blocks.last().map_or(0, |block| block.1), value)
            }
            ("return_from", [name] | [name, _]) => {
                self.return_from(name, operands.get(1).unwrap_or(&Value::VOID))?
            }
            _ => return self.definition(site, name, operands),
        };
        Ok(self.make(kind))
    }

    /// An argument that is code to run, and no function to call.
    fn block_argument(&mut self, body: &Value) -> Lowered {
        self.check_block(body).and_then(|()| self.expr(body))
    }

    fn transaction_body(&mut self, body: &Value) -> Lowered {
        let lowered = self.expr(body)?;
        Ok(match without_parentheses(body).as_code().map(|node| node.form) {
            Some(Form::Fn) => self.make(Kind::Call(lowered, Vec::new())),
            Some(Form::Ident) => self.primitive("call_if_function", vec![lowered]),
            _ => lowered,
        })
    }

    fn tried(&mut self, body: &Value) -> Lowered {
        self.open_tries += 1;
        let body = self.block_argument(body)?;
        self.open_tries -= 1;
        Ok(body)
    }

    fn return_from(&mut self, name: &Value, value: &Value) -> Lowered<Kind> {
        let value = self.expr(value)?;
        if let Some(name) = name.as_sym() {
            if let Some(&(_, exit)) =
                self.frame().blocks.iter().rev().find(|block| block.0 == Some(name))
            {
                self.frame().returns_early = true;
                return Ok(Kind::Exit(exit, value));
            }
            // A tail call would take away the frame that this leaves.
            self.frames
                .iter_mut()
                .filter(|frame| frame.name == Some(name))
                .for_each(|it| it.is_left_by_name = true);
        }
        Ok(Kind::ReturnFrom(self.expr(name)?, value))
    }

    fn repeat(
        &mut self,
        test: impl FnOnce(&mut Self) -> Lowered,
        body: impl FnOnce(&mut Self) -> Lowered,
    ) -> Lowered {
        let (stop, next) = (self.new_exit(), self.new_exit());
        self.frame().loops.push((stop, next));
        let ((test, body), assigned) = self.assigned_in(|this| Ok((test(this)?, body(this)?)))?;
        self.frame().loops.pop();
        Ok(self.make(Kind::While { test, body, stop, next, assigned }))
    }

    pub(super) fn leave_loop(&mut self, word: Sym) -> Lowered {
        let Some(&(stop, next)) = self.frame().loops.last() else {
            return Err(Fault::new(FaultKind::Syntax, format!("`{word}` outside a loop"))
                .with_hint("to leave a callback, use `return` or `return_from`"));
        };
        Ok(self.make(Kind::Exit(if word == sym!("break") { stop } else { next }, self.void())))
    }

    pub(super) fn arms(&mut self, clauses: &[Value]) -> Lowered<Vec<Arm>> {
        let arm = |clause| match arm_parts(clause)? {
            (pattern, body, None) => Ok((self.pattern(pattern)?, self.expr(body)?).into()),
            (pattern, body, Some(test)) => self.guarded_arm(pattern, test, body),
        };
        clauses.iter().map(arm).collect()
    }

    pub(super) fn receive(&mut self, clauses: &[Value], after: &Value) -> Lowered<Kind> {
        let after = (!after.is_void()).then(|| arm_parts(after)).transpose()?;
        let limit = after.map(|(limit, ..)| self.expr(limit)).transpose()?;
        let arms = self.arms(clauses)?;
        Ok(Kind::Receive(arms, limit.zip(after.map(|(_, body, _)| self.expr(body)).transpose()?)))
    }

    /// The built-ins whose arguments are code to run in the caller's scope.
    pub(super) fn call_form(
        &mut self,
        module: Sym,
        name: Sym,
        arguments: &[Value],
    ) -> Lowered<Option<Expr>> {
        let kind = match (module.as_str(), name.as_str(), arguments) {
            ("KC3", "try", [body]) => Kind::Try(self.tried(body)?),
            ("KC3", "unwind_protect", [body, cleanup]) => {
                Kind::Protect(self.block_argument(body)?, self.block_argument(cleanup)?)
            }
            ("KC3", "ignore_errors", [body]) => {
                let (body, value) = (self.tried(body)?, self.hidden_variable());
                let success = Shape::Tuple(vec![Shape::Any, Shape::Bind(value)]);
                Kind::Select(
                    self.make(Kind::Try(body)),
                    vec![(success, self.make(Kind::Peek(value))).into()],
                )
            }
            ("KC3", "module", []) => Kind::Const(self.setting.module.into()),
            ("Facts", "with_transaction", [database, body]) => {
                let database = self.expr(database)?;
                let (body, assigned) = self.assigned_in(|this| this.transaction_body(body))?;
                Kind::Transaction { database, body, assigned }
            }
            ("Facts", "with_macro", [query @ .., body]) if query.len() == 2 => {
                self.each_solution("query", query, body)?
            }
            ("Facts", "with_tuple_macro", [query @ .., body]) if query.len() == 2 => {
                self.each_solution("query_tuple", query, body)?
            }
            ("Facts", "with_tags_macro", [query @ .., body]) if query.len() == 4 => {
                self.each_solution("query_tags", query, body)?
            }
            ("Facts", "first_with_macro", [query @ .., body]) if query.len() == 2 => {
                self.first_solution("query", query, body)?
            }
            ("Facts", "first_with_tags_macro", [query @ .., body]) if query.len() == 4 => {
                self.first_solution("query_tags", query, body)?
            }
            ("Facts", "collect_with_macro", [query @ .., body]) if query.len() == 2 => {
                self.all_solutions("query", query, body)?
            }
            ("Facts", "collect_with_tags_macro", [query @ .., body]) if query.len() == 4 => {
                self.all_solutions("query_tags", query, body)?
            }
            ("List", "do", [list, pattern, body]) => {
                self.each_item(list, pattern, body, Keep::Last)?
            }
            ("List", "map_filter", [list, pattern, body]) => {
                self.each_item(list, pattern, body, Keep::NotVoid)?
            }
            ("List", "map_join", [list, pattern, separator, body]) => {
                let items = self.each_item(list, pattern, body, Keep::All)?;
                let arguments = vec![self.make(items), self.expr(separator)?];
                return Ok(Some(self.primitive("join", arguments)));
            }
            _ => return Ok(None),
        };
        Ok(Some(self.make(kind)))
    }

    fn open_query(&mut self, opener: &str, query: &[Value]) -> Lowered {
        self.all(query).map(|arguments| self.primitive(opener, arguments))
    }

    fn each_solution(&mut self, opener: &str, query: &[Value], body: &Value) -> Lowered<Kind> {
        let open = self.open_query(opener, query)?;
        Ok(Kind::Guarded(
            open,
            self.repeat(
                |this| Ok(this.primitive("next_solution", Vec::new())),
                |this| this.block_argument(body),
            )?,
        ))
    }

    fn first_solution(&mut self, opener: &str, query: &[Value], body: &Value) -> Lowered<Kind> {
        let (open, body) = (self.open_query(opener, query)?, self.block_argument(body)?);
        Ok(Kind::Guarded(
            open,
            self.make(Kind::If(self.primitive("next_solution", Vec::new()), body, self.void())),
        ))
    }

    fn all_solutions(&mut self, opener: &str, query: &[Value], body: &Value) -> Lowered<Kind> {
        let (open, kept) = (self.open_query(opener, query)?, self.hidden_variable());
        let passes = self.repeat(
            |this| Ok(this.primitive("next_solution", Vec::new())),
            |this| this.block_argument(body).map(|value| this.keep(kept, value, Keep::All)),
        )?;
        Ok(Kind::Guarded(open, self.make(self.collected(kept, passes))))
    }

    fn assign(&mut self, variable: VarId, value: Expr) -> Expr {
        self.make(Kind::Assign(Shape::Bind(variable), value))
    }

    /// Adds a value to the reversed list in `kept`.
    fn keep(&mut self, kept: VarId, value: Expr, keep: Keep) -> Expr {
        let item = self.hidden_variable();
        let longer =
            self.make(Kind::List(vec![self.make(Kind::Peek(item)), self.make(Kind::Peek(kept))]));
        let skip_void = (keep == Keep::NotVoid).then(|| (Shape::Equal(self.void()), self.void()));
        let arms = skip_void
            .into_iter()
            .chain([(Shape::Bind(item), self.assign(kept, longer))])
            .map(Arm::from)
            .collect();
        self.make(Kind::Select(value, arms))
    }

    fn collected(&self, kept: VarId, passes: Expr) -> Kind {
        let start = self.make(Kind::Assign(Shape::Bind(kept), self.constant(Value::NIL)));
        Kind::Sequence(vec![
            start,
            passes,
            self.primitive("reverse", vec![self.make(Kind::Peek(kept))]),
        ])
    }

    /// Runs `body` for each item of `list` that matches `pattern`.
    fn each_item(
        &mut self,
        list: &Value,
        pattern: &Value,
        body: &Value,
        keep: Keep,
    ) -> Lowered<Kind> {
        let (rest, kept) = (self.hidden_variable(), self.hidden_variable());
        let list = self.expr(list)?;
        let start = self.assign(rest, list);
        let name = bound_name(pattern).filter(|&name| name != sym!("_"));
        let item = match name {
            Some(name) => self.variable(name),
            None => self.hidden_variable(),
        };
        let passes = self.repeat(
            |this| {
                this.note_assignment(item);
                Ok(this.make(Kind::NextItem { list: rest, item }))
            },
            |this| {
                let (shape, value) = (this.pattern(pattern)?, this.block_argument(body)?);
                let pass = if keep == Keep::Last { value } else { this.keep(kept, value, keep) };
                Ok(if name.is_some() {
                    pass
                } else {
                    this.make(Kind::Select(this.make(Kind::Peek(item)), vec![(shape, pass).into()]))
                })
            },
        )?;
        let result =
            if keep == Keep::Last { passes } else { self.make(self.collected(kept, passes)) };
        Ok(Kind::Sequence(vec![start, result]))
    }
}

/// The pattern, the body and the guard.
fn arm_parts(clause: &Value) -> Lowered<(&Value, &Value, Option<&Value>)> {
    match clause.as_form(Form::Clause) {
        Some([patterns, body, test @ ..]) if test.len() < 2 => {
            let pattern = patterns.items().next().ok_or_else(|| malformed("a clause", clause))?;
            Ok((pattern, body, test.first()))
        }
        _ => Err(malformed("a clause", clause)),
    }
}
