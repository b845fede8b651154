//! CSV and TSV: a row is a subject, a column a predicate. A first pass over the file settles what
//! each column holds, and a second makes the facts.

mod cells;
mod column;
mod dialect;
mod formula;
mod number;
mod oddities;
mod options;
mod read;
mod rows;
mod shape;
mod write;

pub use cells::{CellOptions, Cells, write_cells};
pub use formula::is_like_formula;
pub use options::TableOptions;
pub use read::read_table;
pub use write::{write_row, write_table};
