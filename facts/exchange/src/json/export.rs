//! Facts as JSON Lines.

use kc3_lang::Fault;

use super::terms::write_term;
use crate::sink::{Facts, Output};

/// Writes lines that `read_json` reads back to equal facts.
pub fn write_json_lines(facts: Facts<'_>, out: Output<'_>) -> Result<(), Fault> {
    for [subject, predicate, object] in facts {
        let (subject, object) = (write_term(&subject, false)?, write_term(&object, false)?);
        let predicate = write_term(&predicate, true)?;
        writeln!(out, r#"{{"subject": {subject}, "predicate": {predicate}, "object": {object}}}"#)?;
    }
    Ok(())
}
