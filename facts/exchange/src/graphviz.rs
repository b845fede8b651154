//! Graphviz: an edge for each fact.

use kc3_lang::{Fault, Value};

use crate::sink::{Facts, Output};

/// Nodes are named by the source of their values, so `:a` and `"a"` stay apart.
pub fn write_graphviz(facts: Facts<'_>, out: Output<'_>) -> Result<(), Fault> {
    // Graphviz reads backslash sequences and HTML entities in labels.
    let quoted = |value: &Value| {
        format!("{value:#}").replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
    };
    writeln!(out, "digraph facts {{")?;
    for fact in facts {
        let [subject, predicate, object] = fact.each_ref().map(quoted);
        writeln!(out, "  \"{subject}\" -> \"{object}\" [label=\"{predicate}\"];")?;
    }
    Ok(writeln!(out, "}}")?)
}
