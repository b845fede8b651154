//! The formats in which whole databases come and go.

use clap::ValueEnum;
use kc3_facts::Snapshot;
use kc3_lang::{Fault, Value};
use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// A database file of any kind; written as text
    Facts,
    Csv,
    Tsv,
    #[value(aliases = ["ndjson", "json-lines"])]
    Jsonl,
    #[value(aliases = ["nt", "n-triples"])]
    Ntriples,
    #[value(alias = "ttl")]
    Turtle,
    /// Graphviz, for export only
    #[value(aliases = ["graphviz", "gv"])]
    Dot,
}

/// The first of each format is its usual one, and the very first is for a client without a wish.
pub(crate) const MEDIA_TYPES: [(&str, Format); 11] = [
    ("application/x-ndjson", Format::Jsonl),
    ("application/jsonl", Format::Jsonl),
    ("application/jsonlines", Format::Jsonl),
    ("application/x-jsonlines", Format::Jsonl),
    ("application/n-triples", Format::Ntriples),
    ("text/turtle", Format::Turtle),
    ("application/x-turtle", Format::Turtle),
    ("text/csv", Format::Csv),
    ("text/tab-separated-values", Format::Tsv),
    ("text/vnd.graphviz", Format::Dot),
    ("application/x-kc3-facts", Format::Facts),
];

impl Format {
    /// By the extension, or by the one before `.gz`.
    pub fn of_file(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "gz" => Self::of_file(path.file_stem()?.as_ref()),
            "txt" => Some(Self::Csv),
            "json" => Some(Self::Jsonl),
            "tab" => Some(Self::Tsv),
            other => Self::from_str(other, true).ok(),
        }
    }

    pub fn media_type(self) -> &'static str {
        MEDIA_TYPES.iter().find(|(_, format)| *format == self).map_or("", |(name, _)| name)
    }

    pub fn write(self, state: &Snapshot, out: &mut dyn Write) -> Result<(), Fault> {
        let facts = &mut state.matches([None; 3]).map(|fact| fact.to_terms());
        match self {
            Self::Facts => kc3_exchange::write_dump(facts, out),
            Self::Jsonl => kc3_exchange::write_json_lines(facts, out),
            Self::Ntriples => kc3_exchange::write_ntriples(facts, out),
            Self::Turtle => kc3_exchange::write_turtle(facts, out),
            Self::Dot => kc3_exchange::write_graphviz(facts, out),
            Self::Csv | Self::Tsv => {
                let mut predicates: BTreeSet<Value> = BTreeSet::new();
                predicates.extend(state.matches([None; 3]).map(|fact| fact.predicate().clone()));
                let delimiter = if self == Self::Csv { ',' } else { '\t' };
                kc3_exchange::write_table(&predicates, facts, delimiter, out)
            }
        }
    }
}
