//! Turtle.

use kc3_lang::{Fault, FaultKind};
use oxrdf::Triple;
use oxttl::{TurtleParser, TurtleSerializer};
use std::io::BufRead;

use super::import::Import;
use super::{Blanks, PREFIXES, syntax_error, terms};
use crate::input::Input;
use crate::sink::{Facts, Output, Sink};

/// Its blank nodes are new ones. `base` is what relative IRIs are resolved against, until an `@base`.
pub fn read_turtle(input: &Input, base: Option<&str>, sink: &mut dyn Sink) -> Result<(), Fault> {
    let parser =
        base.iter().try_fold(TurtleParser::new(), |parser, base| parser.with_base_iri(*base));
    let wrong_base = |error| Fault::new(FaultKind::Syntax, format!("--base is no IRI: {error}"));
    let (mut parser, mut import) =
        (parser.map_err(wrong_base)?.low_level(), Import::new(Blanks::Fresh, sink));
    let (mut text, mut line): (_, u64) = (input.text_with_own_line_ends()?, 1);
    while !parser.is_end() {
        // Line by line, so that a notice has its place.
        let rest = text.fill_buf()?;
        let piece = rest.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default();
        let (length, ends_line) = (piece.len(), piece.ends_with(b"\n"));
        if piece.is_empty() {
            parser.end()
        } else {
            parser.extend_from_slice(piece)
        }
        text.consume(length);
        while let Some(triple) = parser.parse_next() {
            let triple = triple.map_err(|error| {
                let fault = syntax_error(error.location().start.line + 1, &error);
                match error.message().contains("No scheme found") {
                    true => fault.with_hint("a relative IRI needs `@base` in the file, or --base"),
                    false => fault,
                }
            })?;
            import.triple(line, triple)?;
        }
        line += u64::from(ends_line);
    }
    import.finish();
    Ok(())
}

/// Writes what [`read_turtle`] reads back to equal facts, but for the labels of blank nodes.
pub fn write_turtle(facts: Facts<'_>, out: Output<'_>) -> Result<(), Fault> {
    let with_prefix =
        |all: TurtleSerializer, (name, iri): &(&str, &str)| all.with_prefix(*name, *iri);
    let serializer = PREFIXES.iter().try_fold(TurtleSerializer::new(), with_prefix);
    let mut writer = serializer.unwrap_or_default().for_writer(out);
    for [subject, predicate, object] in facts {
        let (subject, object) = (terms::node(&subject)?, terms::object(&object)?);
        writer.serialize_triple(&Triple::new(subject, terms::named(&predicate)?, object))?;
    }
    Ok(writer.finish().map(drop)?)
}
