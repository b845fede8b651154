//! The layout of code.

use super::page::{Page, Printed};
use crate::value::{Code, Form};
use crate::{Sym, Value, deep, sym};

const INDENT: usize = 2;

fn statements(body: &Value) -> &[Value] {
    body.as_form(Form::Block).or(body.as_form(Form::Braces)).unwrap_or(std::slice::from_ref(body))
}

fn pairs(items: &[Value]) -> Vec<(Value, &Value)> {
    items.as_chunks::<2>().0.iter().map(|[key, value]| (key.clone(), value)).collect()
}

impl Page {
    pub(super) fn code(&mut self, code: &Code) -> Printed {
        if let Some((module, name)) = code.as_ident() {
            return self.ident(module, name);
        }
        match (code.form, &*code.items) {
            (Form::Call, [callee, arguments @ ..]) => {
                self.value(callee).and_then(|()| self.arguments(arguments))
            }
            (Form::Operator, [operator, left, right]) => self.spaced([left, operator, right]),
            (Form::Special, [keyword, test, branches @ ..])
                if keyword.as_bare_ident() == Some(sym!("if")) =>
            {
                self.conditional(test, branches)
            }
            (Form::Operator | Form::Special, items) => self.spaced(items),
            (Form::Paren, items) => self.arguments(items),
            (Form::Field, [target, key]) => {
                self.value(target)?;
                self.put(".")?;
                self.put(key.as_sym().map_or("", Sym::as_str))
            }
            (Form::Index, [target, keys @ ..]) => {
                self.value(target)?;
                keys.iter().try_for_each(|key| self.between("[", key, "]"))
            }
            (Form::Interpolation, parts) => {
                self.put("\"")?;
                for part in parts {
                    match part.as_bytes() {
                        Some(text) => self.escaped(text)?,
                        None => self.between("#{", part, "}")?,
                    }
                }
                self.put("\"")
            }
            (Form::Cast, [_, float]) if crate::number::Decimal::of(float).is_some() => {
                self.value(float)
            }
            (Form::Cast, [type_name, operand])
                if let Some(name) = type_name.as_sym()
                    && crate::cast::sized_array(name.as_str()).is_some() =>
            {
                self.put(&format!("({name}) ")).and_then(|()| self.value(operand))
            }
            (Form::Cast, [type_name, operand]) => {
                self.between("(", type_name, ") ").and_then(|()| self.value(operand))
            }
            (Form::Block, []) => self.put("do end"),
            (Form::Block, body) => self.put("do").and_then(|()| self.lines(body, "end")),
            (Form::Braces, body) => {
                self.put("{ ")?;
                for (index, statement) in body.iter().enumerate() {
                    self.between(if index > 0 { "; " } else { "" }, statement, "")?;
                }
                self.put(if body.is_empty() { "}" } else { " }" })
            }
            (Form::Quote, [inner]) => self.between("quote ", inner, ""),
            (Form::Unquote, [inner]) => self.between("unquote ", inner, ""),
            (Form::Fn | Form::Macro, clauses) => {
                self.put(if code.form == Form::Fn { "fn " } else { "macro " })?;
                match clauses {
                    [only] => self.value(only),
                    _ => self.put("{").and_then(|()| self.lines(clauses, "}")),
                }
            }
            (Form::Clause, [patterns, body, guard @ ..]) => {
                self.arguments(patterns.items())?;
                guard.iter().try_for_each(|test| self.between(" when ", test, ""))?;
                self.between(" ", body, "")
            }
            (Form::Cfn | Form::CfnMacro, [result, name, types]) => {
                self.put(if code.form == Form::Cfn { "cfn " } else { "cfn_macro " })?;
                self.spaced([result, name])?;
                self.put(" ")?;
                self.arguments(types.items())
            }
            (Form::Map, items) => {
                let mut entries = pairs(items);
                entries.sort_by(|a, b| a.0.cmp(&b.0));
                self.put("%{").and_then(|()| self.entries(&entries, true))
            }
            (Form::Struct, [module, old, items @ ..]) => {
                self.between("%", module, "{")?;
                old.items().try_for_each(|old| self.between("", old, " | "))?;
                self.entries(&pairs(items), old.is_nil())
            }
            (Form::Var, [type_name]) => self.variable(type_name.as_sym()),
            (Form::Match, [subject, clauses @ ..]) => {
                self.between("match ", subject, "")?;
                self.arms(clauses, &Value::VOID)
            }
            (Form::Receive, [after, clauses @ ..]) => {
                self.put("receive do").and_then(|()| self.arms(clauses, after))
            }
            (form, items) => self.put(&format!("{form:?}")).and_then(|()| self.arguments(items)),
        }
    }

    fn between(&mut self, before: &str, value: &Value, after: &str) -> Printed {
        self.put(before)?;
        self.value(value)?;
        self.put(after)
    }

    fn spaced<'a>(&mut self, items: impl IntoIterator<Item = &'a Value>) -> Printed {
        items
            .into_iter()
            .enumerate()
            .try_for_each(|(index, item)| self.between(if index > 0 { " " } else { "" }, item, ""))
    }

    fn arguments<'a>(&mut self, items: impl IntoIterator<Item = &'a Value>) -> Printed {
        self.put("(")?;
        self.separated(items, None)?;
        self.put(")")
    }

    fn indented(&mut self, print: impl FnOnce(&mut Self) -> Printed) -> Printed {
        self.margin += INDENT;
        deep(|| print(self))?;
        self.margin -= INDENT;
        Ok(())
    }

    fn statements(&mut self, body: &[Value]) -> Printed {
        self.indented(|page| {
            body.iter()
                .try_for_each(|item| page.new_line(page.margin).and_then(|()| page.value(item)))
        })
    }

    /// One item a line, indented, and then `closer` on a line of its own.
    fn lines(&mut self, body: &[Value], closer: &str) -> Printed {
        self.statements(body)?;
        self.new_line(self.margin)?;
        self.put(closer)
    }

    fn conditional(&mut self, test: &Value, branches: &[Value]) -> Printed {
        self.between("if ", test, " do")?;
        branches.iter().enumerate().try_for_each(|(index, branch)| {
            self.lines(statements(branch), if index + 1 < branches.len() { "else" } else { "end" })
        })
    }

    fn arms(&mut self, clauses: &[Value], after: &Value) -> Printed {
        let labelled = clauses.iter().map(|clause| ("", clause)).chain([("after ", after)]);
        self.indented(|page| {
            for (label, clause) in labelled {
                let Some([patterns, body, guard @ ..]) = clause.as_form(Form::Clause) else {
                    continue;
                };
                page.new_line(page.margin)?;
                page.put(label)?;
                page.separated(patterns.items(), None)?;
                guard.iter().try_for_each(|test| page.between(" when ", test, ""))?;
                page.put(" →")?;
                page.statements(statements(body))?;
            }
            Ok(())
        })?;
        self.lines(&[], "end")
    }
}
