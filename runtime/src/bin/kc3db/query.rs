//! `kc3db query`. The pattern is read as data: nothing in it is evaluated.

use crate::{Outcome, print, read};
use clap::{Args, ValueEnum};
use kc3_exchange::json::{self, Layout};
use kc3_exchange::write_row;
use kc3_facts::{Cursor, Nested, Part, Step, Term};
use kc3_lang::read::{Reader, to_data};
use kc3_lang::value::Form;
use kc3_lang::{Fault, FaultKind, Source, Sym, Value, sym};
use std::io::Write;
use std::path::PathBuf;
use unicode_width::UnicodeWidthStr;

/// The rows that set the widths of a table. Later ones are printed as they are found.
const MEASURED_ROWS: usize = 10_000;
const WIDEST_COLUMN: usize = 60;

#[derive(Args)]
pub struct Query {
    file: PathBuf,
    /// A list of patterns, such as '[[s = ?, :knows, o = ?], [o, :age, age = ?]]'
    pattern: String,
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Table,
    /// An array with an object for each solution
    Json,
    Csv,
}

#[derive(Default)]
struct Patterns {
    terms: Vec<[Term; 3]>,
    /// The variables by their numbers. One that is not named has `None`.
    names: Vec<Option<Sym>>,
    nested: Nested,
}

impl Patterns {
    fn read(text: &str) -> Outcome<Patterns> {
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
struct Rows {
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
            [] => fact.terms().to_vec(),
            numbers => numbers.iter().filter_map(value).map(|(_, value)| value.clone()).collect(),
        })
    }
}

impl Query {
    pub fn run(self) -> Outcome {
        let patterns = Patterns::read(&self.pattern)?;
        let named =
            (0..).zip(&patterns.names).filter_map(|(n, name)| Some((n, name.as_ref()?.as_str())));
        let (variables, mut header): (Vec<u32>, Vec<&str>) = named.unzip();
        if header.is_empty() {
            header = vec!["subject", "predicate", "object"];
        }
        let cursor = read(&self.file)?.query(&patterns.terms);
        let rows = Rows { cursor, nested: patterns.nested, variables };
        print(|out| match self.format {
            Format::Table => write_table(
                out,
                &header,
                rows.map(|row| row.iter().map(|it| format!("{it:#}")).collect()),
            ),
            Format::Json => write_json(out, &header, rows),
            Format::Csv => write_csv(out, &header, rows),
        })
    }
}

pub fn write_table(
    out: &mut dyn Write,
    header: &[&str],
    mut rows: impl Iterator<Item = Vec<String>>,
) -> Outcome {
    let mut first = vec![header.iter().map(|name| name.to_string()).collect::<Vec<String>>()];
    first.extend(rows.by_ref().take(MEASURED_ROWS));
    let width = |column: usize| first.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let widths: Vec<usize> =
        (0..header.len()).map(|column| width(column).min(WIDEST_COLUMN)).collect();
    first.insert(1, widths.iter().map(|width| "-".repeat(*width)).collect());
    for row in first.into_iter().chain(rows) {
        let padded = |(cell, width): (&String, &usize)| {
            format!("{cell}{}  ", " ".repeat(width.saturating_sub(cell.width())))
        };
        writeln!(out, "{}", row.iter().zip(&widths).map(padded).collect::<String>().trim_end())?;
    }
    Ok(())
}

fn write_json(out: &mut dyn Write, header: &[&str], rows: Rows) -> Outcome {
    // What JSON cannot hold is given as its source.
    let text = |value: &Value| {
        json::write(value, Layout::OneLine)
            .or_else(|_| json::write(&format!("{value:#}").into(), Layout::OneLine))
    };
    let mut lead = "[\n";
    for row in rows {
        let field = |(name, value): (&&str, &Value)| {
            Ok(format!("{}: {}", text(&(*name).into())?, text(value)?))
        };
        let fields = header.iter().zip(&row).map(field).collect::<Outcome<Vec<String>>>()?;
        write!(out, "{}  {{{}}}", std::mem::replace(&mut lead, ",\n"), fields.join(", "))?;
    }
    Ok(writeln!(out, "{}", if lead == ",\n" { "\n]" } else { "[]" })?)
}

fn write_csv(out: &mut dyn Write, header: &[&str], mut rows: Rows) -> Outcome {
    let is_word = |name: &&str| {
        name.starts_with(char::is_alphabetic)
            && name.chars().all(|it| it.is_alphanumeric() || "_-?!".contains(it))
    };
    if header.iter().all(is_word) {
        writeln!(out, "{}", header.join(","))?;
    } else {
        let names: Vec<Value> = header.iter().map(|name| (*name).into()).collect();
        write_row(names.iter().map(Some), ',', out)?;
    }
    rows.try_for_each(|row| write_row(row.iter().map(Some), ',', out))
}
