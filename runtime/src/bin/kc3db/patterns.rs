//! A list of patterns as text, whose solutions are streamed in the order of `Facts.with`.

use crate::Outcome;
use kc3_facts::{Cursor, Database, Nested, Part, Step, Term};
use kc3_lang::read::{Reader, to_data};
use kc3_lang::value::Form;
use kc3_lang::{Fault, FaultKind, Source, Sym, Value, sym};

#[derive(Default)]
pub struct Patterns {
    terms: Vec<[Term; 3]>,
    /// The variables by their numbers. One that is not named has `None`.
    names: Vec<Option<Sym>>,
    nested: Nested,
}

impl Patterns {
    pub fn read(text: &str) -> Outcome<Patterns> {
        let mut reader = Reader::new(Source::new("pattern", text));
        let wrong = |what: &str| {
            Fault::new(FaultKind::Syntax, what)
                .with_hint("a query looks so: '[[s = ?, :knows, o = ?]]'")
        };
        let (Some((list, _)), None) = (reader.statement()?, reader.statement()?) else {
            return Err(wrong("expected one list of patterns"));
        };
        let mut patterns = Patterns::default();
        for pattern in list.items() {
            let items = pattern.as_tuple().unwrap_or_default().iter().chain(pattern.items());
            let terms =
                items.map(|item| patterns.position(item)).collect::<Outcome<Vec<Term>>>()?;
            if terms.len() < 3 || terms.len().is_multiple_of(2) {
                return Err(wrong(&format!(
                    "{pattern:#} is not a subject, a predicate and an object"
                )));
            }
            let triple = |pair: &[Term]| [&terms[0], &pair[0], &pair[1]].map(Term::clone);
            patterns.terms.extend(terms[1..].chunks(2).map(triple));
        }
        if patterns.terms.is_empty() {
            Err(wrong("expected a list of patterns"))
        } else {
            Ok(patterns)
        }
    }

    /// The names of the columns, and the rows.
    pub fn solve(self, database: &Database) -> (Vec<String>, Rows) {
        let named =
            (0..).zip(&self.names).filter_map(|(n, name)| Some((n, name.as_ref()?.to_string())));
        let (variables, mut header): (Vec<u32>, Vec<String>) = named.unzip();
        if header.is_empty() {
            header = ["subject", "predicate", "object"].map(String::from).into();
        }
        (header, Rows { cursor: database.query(&self.terms), nested: self.nested, variables })
    }

    fn number(&self, name: Sym) -> Option<u32> {
        self.names.iter().position(|known| *known == Some(name)).map(|number| number as u32)
    }

    fn position(&mut self, code: &Value) -> Outcome<Term> {
        let part = Part::read(code, &mut |leaf| self.term(leaf))?;
        Ok(self.nested.term(part))
    }

    fn term(&mut self, code: &Value) -> Outcome<Term> {
        let (name, rest) = match code.as_code().and_then(|code| code.as_operation(Form::Operator)) {
            Some((operator, [name, rest])) if operator == sym!("=") => (name.as_bare_ident(), rest),
            _ => (None, code),
        };
        let refuse = |message: String| Fault::new(FaultKind::Unbound, message).at(code.place());
        if let Some([of_type]) = rest.as_form(Form::Var) {
            let number = name.and_then(|name| self.number(name)).unwrap_or_else(|| {
                self.names.push(name);
                self.names.len() as u32 - 1
            });
            return Ok(Term::Variable(number, of_type.as_sym()));
        }
        if let Some(name) = code.as_bare_ident() {
            return self.number(name).map(|number| Term::Variable(number, None)).ok_or_else(|| {
                refuse(format!("`{name}` is not a variable yet")).with_hint(format!(
                    "write `{name} = ?` for a variable, or `:{name}` for a symbol"
                ))
            });
        }
        match (code.as_form(Form::Quote), to_data(code)?) {
            (Some([quoted]), _) => Ok(Term::Value(quoted.clone())),
            (_, value) if value.as_code().is_none() => Ok(Term::Value(value)),
            _ => Err(refuse(
                "a pattern holds values and variables only; nothing is evaluated".into(),
            )),
        }
    }
}

/// The solutions, as the named variables or, without any, the last pattern's fact.
pub struct Rows {
    cursor: Cursor,
    nested: Nested,
    variables: Vec<u32>,
}

impl Iterator for Rows {
    type Item = Vec<Value>;

    fn next(&mut self) -> Option<Vec<Value>> {
        let mut steps = std::iter::repeat_with(|| self.nested.step(&mut self.cursor));
        steps.find(|step| *step != Step::Paused).filter(|step| *step == Step::Found)?;
        let fact = self.cursor.fact()?;
        let value = |n: &u32| self.nested.bindings(&self.cursor).find(|(number, _)| number == n);
        Some(match &self.variables[..] {
            [] => fact.to_terms().to_vec(),
            numbers => numbers.iter().filter_map(value).map(|(_, value)| value.clone()).collect(),
        })
    }
}
