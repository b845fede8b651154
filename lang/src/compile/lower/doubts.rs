//! Code that keeps its meaning, but is nearly always a mistake.

use super::{Lowered, Lowerer, without_parentheses};
use crate::compile::tree::{Expr, Kind, Shape, VarId};
use crate::value::{Code, Form};
use crate::{Fault, FaultKind, Sym, Value, deep, print};
use foldhash::HashSet;

/// How far inside a list of patterns a `x = ?` is looked for.
const QUERY_DEPTH: usize = 4;

fn operation(code: &Value, form: Form) -> Option<(&'static str, &[Value])> {
    code.as_code()?.as_operation(form).map(|(name, operands)| (name.as_str(), operands))
}

fn bound_variables(shape: &Shape, found: &mut Vec<VarId>) {
    let mut visit = |inner: &Shape| deep(|| bound_variables(inner, found));
    match shape {
        Shape::Bind(variable) => found.push(*variable),
        Shape::Tuple(items) | Shape::List(items) => items.iter().for_each(visit),
        Shape::Both(both) => both.iter().for_each(visit),
        Shape::Keyed(_, entries) => entries.iter().for_each(|(_, inner)| visit(inner)),
        Shape::Any | Shape::Equal(_) | Shape::OfType(_) => {}
    }
}

/// Each `x = ?` in the lists and tuples of a query, by its name.
fn query_variables<'a>(code: &'a Value, depth: usize, found: &mut Vec<(Sym, &'a Value)>) {
    if let Some(("=", [name, value])) = operation(code, Form::Operator) {
        found.extend(name.as_bare_ident().zip(value.as_form(Form::Var).map(|_| name)));
    } else if depth > 0 {
        let items = code.as_tuple().unwrap_or_default().iter().chain(code.items());
        items.for_each(|item| query_variables(item, depth - 1, found));
    }
}

/// The statements of a block, also those that `;` joins.
fn statements(body: &Value) -> Vec<&Value> {
    let (mut open, mut found): (Vec<&Value>, Vec<&Value>) = (vec![body], Vec::new());
    while let Some(code) = open.pop() {
        match (code.as_form(Form::Block), operation(code, Form::Operator)) {
            (Some(parts), _) | (_, Some((";", parts))) => open.extend(parts.iter().rev()),
            _ => found.push(code),
        }
    }
    found
}

impl Lowerer<'_> {
    fn doubt(&self, code: &Value, message: String, hint: impl Into<String>) -> Fault {
        Fault::new(FaultKind::Syntax, message)
            .with_hint(hint)
            .at(code.place())
            .at(self.place.as_ref())
    }

    fn warn(&self, code: &Value, message: String, hint: impl Into<String>) -> Lowered<()> {
        self.setting.host.warn(self.doubt(code, message, hint))
    }

    /// `site` is `left symbol …`, with a built-in operator.
    pub(super) fn check_grouping(&self, site: &Value, symbol: &str, left: &Value) -> Lowered<()> {
        if let (Some(("-", [_])), "**") = (operation(left, Form::Operator), symbol) {
            let hint = "write `-(a ** b)`, or else those parentheses";
            return self.warn(site, "`-a ** b` means `(-a) ** b`".into(), hint);
        }
        let Some((inner, [_, _])) = operation(left, Form::Operator) else { return Ok(()) };
        let hint = match (inner, symbol) {
            ("*" | "/" | "mod" | "%" | "**", "**") => {
                format!("write `a {inner} (b ** c)`, or else those parentheses")
            }
            ("<" | "<=" | ">" | ">=", "<" | "<=" | ">" | ">=") | ("==" | "!=", "==" | "!=") => {
                format!("write `a {inner} b && b {symbol} c`")
            }
            _ => return Ok(()),
        };
        self.warn(site, format!("`a {inner} b {symbol} c` means `(a {inner} b) {symbol} c`"), hint)
    }

    /// `shapes` are one pattern, or the parameters of one clause.
    pub(super) fn check_names<'s>(
        &mut self,
        site: &Value,
        shapes: impl IntoIterator<Item = &'s Shape>,
    ) -> Lowered<()> {
        let (mut bound, mut seen): (Vec<VarId>, HashSet<VarId>) = Default::default();
        shapes.into_iter().for_each(|shape| bound_variables(shape, &mut bound));
        let variables = &self.frame().variables;
        let mut twice =
            bound.into_iter().filter(|id| !seen.insert(*id)).filter_map(|id| variables[id].name);
        match twice.find(|name| !name.as_str().starts_with('_')) {
            Some(name) => self.warn(
                site,
                format!(
                    "`{name}` stands twice in this pattern, which does not ask for equal values"
                ),
                "give the two different names, and compare them with `==`",
            ),
            None => Ok(()),
        }
    }

    pub(super) fn check_query<'v>(&self, terms: impl Iterator<Item = &'v Value>) -> Lowered<()> {
        let (mut found, mut seen): (Vec<(Sym, &Value)>, HashSet<Sym>) = Default::default();
        terms.for_each(|term| query_variables(term, QUERY_DEPTH, &mut found));
        match found
            .into_iter()
            .find(|(name, _)| !name.as_str().starts_with('_') && !seen.insert(*name))
        {
            Some((name, again)) => self.warn(
                again,
                format!("a second `{name} = ?` makes another variable, so nothing is joined"),
                format!("write `{name}` alone after the first"),
            ),
            None => Ok(()),
        }
    }

    /// `code` stands where a block is run.
    pub(super) fn check_block(&self, code: &Value) -> Lowered<()> {
        match without_parentheses(code).as_form(Form::Fn) {
            Some(_) => self.warn(
                code,
                "a block is wanted here, so this function is never called".into(),
                "write `do … end`; to give the function as a value, put it inside that",
            ),
            None => Ok(()),
        }
    }

    pub(super) fn check_definitions(&self, module_body: &Value) -> Lowered<()> {
        let mut defined: HashSet<(Option<Sym>, Sym)> = HashSet::default();
        for statement in statements(module_body) {
            if let Some(("def", [binding])) = operation(statement, Form::Special)
                && let Some(("=", [target, _])) =
                    operation(without_parentheses(binding), Form::Operator)
                && let Some(name) = target.as_code().and_then(Code::as_ident)
                && !defined.insert(name)
            {
                let hint = "give one function several clauses: fn { (a) { … } (a, b) { … } }";
                self.warn(target, format!("this replaces the `{}` defined above", name.1), hint)?;
            }
        }
        Ok(())
    }

    pub(super) fn warn_of_hiding(&self, module: Sym, name: Sym) -> Lowered<()> {
        let message = format!("the variable `{name}` hides `{module}.{name}` here");
        self.warn(&Value::VOID, message, "give the variable another name")
    }

    /// `assignment` is `left = …`.
    pub(super) fn check_assignment(&mut self, left: &Value, assignment: Expr) -> Expr {
        let hint = match without_parentheses(left).as_code().map(|node| node.form) {
            Some(Form::Field) => {
                "values never change: write `m = Map.put(m, :key, x)`, or use `Struct.put`"
            }
            Some(Form::Index) => "values never change: write `m = Map.put(m, key, x)`",
            _ => return assignment,
        };
        self.surveying.iter_mut().for_each(|it| it.has_doubt = true);
        let message =
            format!("this matches against `{}`, and does not change it", print::brief(left));
        self.make(Kind::Useless(self.doubt(left, message, hint), assignment))
    }
}
