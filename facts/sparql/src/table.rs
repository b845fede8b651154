//! Solutions, and the standard's formats for them.

use std::io::Write;

use kc3_exchange::{is_like_formula, rdf};
use kc3_lang::{Fault, Value};
use oxrdf::{Term, Variable};
use sparesults::{QueryResultsFormat, QueryResultsSerializer};

/// Rows in which `None` is unbound.
pub struct Table {
    pub(crate) variables: Vec<Variable>,
    pub(crate) len: usize,
    pub(crate) cells: Vec<Option<Value>>,
}

impl Table {
    pub fn header(&self) -> Vec<String> {
        self.variables.iter().map(|variable| variable.as_str().to_owned()).collect()
    }

    pub(crate) fn row(&self, at: usize) -> &[Option<Value>] {
        &self.cells[at * self.variables.len()..][..self.variables.len()]
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[Option<Value>]> {
        (0..self.len).map(|at| self.row(at))
    }

    pub(crate) fn terms(&self, at: usize) -> Result<Vec<Option<Term>>, Fault> {
        self.row(at).iter().map(|cell| cell.as_ref().map(rdf::object).transpose()).collect()
    }

    pub fn write(&self, format: QueryResultsFormat, out: &mut dyn Write) -> Result<(), Fault> {
        let serializer = QueryResultsSerializer::from_format(format);
        let mut writer = serializer.serialize_solutions_to_writer(out, self.variables.clone())?;
        for at in 0..self.len {
            let mut terms = self.terms(at)?;
            if format == QueryResultsFormat::Csv {
                terms.iter_mut().flatten().for_each(guard_formula);
            }
            let cells = self.variables.iter().zip(&terms);
            writer.serialize(cells.filter_map(|(name, term)| Some((name, term.as_ref()?))))?;
        }
        Ok(writer.finish().map(drop)?)
    }
}

/// An apostrophe keeps a spreadsheet from computing a text.
fn guard_formula(term: &mut Term) {
    if let Term::Literal(literal) = term
        && is_like_formula(literal.value())
        && literal.value().parse::<f64>().is_err()
    {
        *literal = format!("'{}", literal.value()).into();
    }
}

pub fn write_truth(
    truth: bool,
    format: QueryResultsFormat,
    out: &mut dyn Write,
) -> Result<(), Fault> {
    QueryResultsSerializer::from_format(format).serialize_boolean_to_writer(out, truth)?;
    Ok(())
}
