//! The text format of the C implementation, one fact a line.

use kc3_lang::Fault;

use crate::sink::{Facts, Output};
use crate::source::source_of;

pub fn write_dump(facts: Facts<'_>, out: Output<'_>) -> Result<(), Fault> {
    writeln!(out, "%{{module: KC3.Facts.Dump,\n  version: 1}}")?;
    for fact in facts {
        let [subject, predicate, object] = fact.each_ref().map(source_of);
        writeln!(out, "add {{{}, {}, {}}}", subject?, predicate?, object?)?;
    }
    Ok(())
}
