//! A query as text. It is read as data: nothing in it is evaluated.

use hashbrown::HashMap;
use kc3_lang::read::{Reader, to_data};
use kc3_lang::value::Form;
use kc3_lang::{Fault, FaultKind, Source, Sym, Value, sym};

use super::query::Query;
use super::read::{Leaves, read};
use crate::query::Term;

struct Names<'a> {
    parameter: &'a dyn Fn(&str) -> Option<Value>,
    /// With whether some `name = ?` declares it.
    numbers: HashMap<Sym, (usize, bool)>,
}

fn operands(code: &Value, operator: Sym) -> Option<&[Value]> {
    let (name, operands) = code.as_code()?.as_operation(Form::Operator)?;
    (name == operator).then_some(operands)
}

/// The name in `^ name`.
fn pinned(code: &Value) -> Option<Sym> {
    if let [name] = operands(code, sym!("^"))? { name.as_bare_ident() } else { None }
}

impl Names<'_> {
    fn number(&mut self, name: Sym, code: &Value, declares: bool, query: &mut Query) -> u32 {
        let declare = || (query.declare(Some(name), code.place().cloned()), false);
        let known = self.numbers.entry(name).or_insert_with(declare);
        known.1 |= declares;
        known.0 as u32
    }
}

impl Leaves for Names<'_> {
    fn term(&mut self, code: &Value, query: &mut Query) -> Result<Term, Fault> {
        let refuse = |message: String| Fault::new(FaultKind::Type, message).at(code.place());
        let (name, rest) = match operands(code, sym!("=")) {
            Some([name, rest]) if let Some(name) = name.as_bare_ident() => (Some(name), rest),
            _ => (None, code),
        };
        if let Some([of_type]) = rest.as_form(Form::Var) {
            let number = match name {
                Some(name) => self.number(name, code, true, query),
                None => query.declare(None, code.place().cloned()) as u32,
            };
            return Ok(Term::Variable(number, of_type.as_sym()));
        } else if let Some(name) = code.as_bare_ident() {
            return Ok(Term::Variable(self.number(name, code, false, query), None));
        } else if let Some(name) = pinned(code) {
            let missing = || refuse(format!("there is no parameter `{name}`"));
            return (self.parameter)(name.as_str()).map(Term::Value).ok_or_else(missing);
        }
        match (code.as_form(Form::Quote), to_data(code)?) {
            (Some([quoted]), _) => Ok(Term::Value(quoted.clone())),
            (_, value) if !holds_code(&value) => Ok(Term::Value(value)),
            _ => {
                Err(refuse("a query holds values and variables only; nothing is evaluated".into()))
            }
        }
    }

    fn predicate(&mut self, code: &Value) -> Option<Value> {
        Some(Sym::from_bytes((self.parameter)(pinned(code)?.as_str())?.as_bytes()?).into())
    }
}

/// A name or a call inside a map would be compared as code, which its writer cannot have meant.
fn holds_code(value: &Value) -> bool {
    let inner = |part: &Value| kc3_lang::deep(|| holds_code(part));
    value.as_code().is_some()
        || value.as_tuple().unwrap_or_default().iter().chain(value.items()).any(inner)
        || value
            .as_map()
            .is_some_and(|map| map.entries().iter().any(|it| inner(&it.0) || inner(it.1)))
}

impl Query {
    /// Reads a map, or a list that stands for its `where`. `^ name` is what `parameter` gives for
    /// that name; as a predicate, a string that it gives is a symbol.
    pub fn from_text(
        text: &str,
        parameter: &dyn Fn(&str) -> Option<Value>,
    ) -> Result<Query, Fault> {
        let mut reader = Reader::new(Source::new("query", text));
        let wrong = || {
            Fault::new(FaultKind::Syntax, "expected one query")
                .with_hint("a query looks so: %{where: [[s = ?, :knows, o = ?]], find: [s, o]}")
        };
        let (Some((code, _)), None) = (reader.statement()?, reader.statement()?) else {
            return Err(wrong());
        };
        let entries: Vec<(Value, &Value)> = match code.as_form(Form::Map) {
            Some(items) => items.chunks(2).map(|pair| (pair[0].clone(), &pair[1])).collect(),
            None if code.is_list() => vec![(sym!("where").into(), &code)],
            None => return Err(wrong().at(code.place())),
        };
        let mut names = Names { parameter, numbers: HashMap::new() };
        let query = read(&entries, &mut names).map_err(|fault| fault.at(code.place()))?;
        match names.numbers.iter().filter(|(_, known)| !known.1).min_by_key(|(_, known)| known.0) {
            Some((name, (number, _))) => {
                Err(query.fault(*number, "{} is not a variable").with_hint(format!(
                    "write `{name} = ?` once for a variable, or `:{name}` for a symbol"
                )))
            }
            None => Ok(query),
        }
    }
}
