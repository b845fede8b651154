//! Facts to and from the formats of other tools, and JSON for the library.
//!
//! Layers: message, decimal, source, gzip < sink, encoding < input, subjects < dump, graphviz, json, rdf < table
//!
//! Invariants:
//! - Readers and writers stream: memory follows the longest record, and a hash for each subject.
//! - All input passes through [`Input`], the one place that knows marks, encodings and line ends.
//! - A guess is certain, or is told in a notice, or is an error that names the flag that settles it.

mod decimal;
mod dump;
mod encoding;
mod graphviz;
mod gzip;
mod input;
pub mod json;
mod message;
pub mod rdf;
mod sink;
mod source;
mod subjects;
mod table;

pub use dump::write_dump;
pub use graphviz::write_graphviz;
pub use gzip::unpack;
pub use input::{Input, RECORD_BYTES};
pub use json::{JsonOptions, read_json, write_json_lines};
pub use rdf::{Blanks, read_ntriples, read_turtle, write_ntriples, write_turtle};
pub use sink::{Facts, Output, Sink, Triple};
pub use subjects::Subject;
pub use table::{
    CellOptions, Cells, TableOptions, is_like_formula, read_table, write_cells, write_row,
    write_table,
};
