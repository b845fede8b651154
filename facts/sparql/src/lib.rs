//! SPARQL 1.1 on one graph: the facts, as `kc3_exchange::rdf` maps them to terms.
//!
//! Layers: table, extent, algebra < native, dataset, template < solve < query, update
//!
//! Invariants:
//! - What means the same in `Facts.query` is planned and run by the store; `spareval` does the rest.
//! - No text, however deep or large its answer, escapes its budget or its stack.
//! - Nothing is fetched: named graphs, `SERVICE` and `LOAD` are refused when the text is read.

mod algebra;
mod dataset;
mod extent;
mod native;
mod query;
mod solve;
mod table;
mod template;
mod update;

pub use query::{Answer, Form, Query};
pub use sparesults::QueryResultsFormat as TableFormat;
pub use table::{Table, write_truth};
pub use update::Update;
