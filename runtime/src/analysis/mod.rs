//! What the tools learn from source without running it, by the one reader and compiler.

mod check;
mod format;
mod layout;
mod program;
pub mod project;
mod summary;
mod tried;
mod workspace;

pub use check::{Checked, Finding};
pub use program::Program;
pub use summary::{Definition, Summary};
pub use workspace::Workspace;
