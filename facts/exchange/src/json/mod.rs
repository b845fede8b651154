//! JSON: text to values and back, and files of facts and records.

mod compact;
mod escape;
mod export;
mod import;
mod items;
mod read;
mod terms;
mod write;

pub use compact::{encode, iso_8601};
pub use export::write_json_lines;
pub use import::{JsonOptions, read_json};
pub use read::parse;
pub use terms::{parse_terms, read_term, write_fact, write_term};
pub use write::{Layout, write};
