//! RDF: its terms as values, N-Triples and Turtle.

mod import;
mod terms;
mod turtle;

use kc3_lang::Fault;
use oxttl::TurtleSyntaxError;

pub use import::Blanks;
use import::Import;
pub use terms::{PREFIXES, object, value_of};
pub use turtle::{read_turtle, write_turtle};

use crate::input::Input;
use crate::message::refusal;
use crate::sink::{Facts, Output, Sink};

fn syntax_error(line: u64, error: &TurtleSyntaxError) -> Fault {
    let (cause, column) = (error.message(), error.location().start.column + 1);
    refusal(line, format!("{} at column {column}", &cause[..cause.floor_char_boundary(200)]))
}

pub fn read_ntriples(input: &Input, blanks: Blanks, sink: &mut dyn Sink) -> Result<(), Fault> {
    let mut import = Import::new(blanks, sink);
    input.each_line(|line, text| {
        let mut triples = oxttl::NTriplesParser::new().for_slice(text.as_bytes());
        triples
            .try_for_each(|it| import.triple(line, it.map_err(|error| syntax_error(line, &error))?))
    })?;
    import.finish();
    Ok(())
}

/// Writes triples that [`read_ntriples`] reads back to equal facts.
pub fn write_ntriples(facts: Facts<'_>, out: Output<'_>) -> Result<(), Fault> {
    for [subject, predicate, object] in facts {
        let (subject, predicate) = (terms::node(&subject)?, terms::named(&predicate)?);
        writeln!(out, "{subject} {predicate} {} .", terms::object(&object)?)?;
    }
    Ok(())
}
