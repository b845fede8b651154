//! Services, the REPL and the system library, through the real commands.

mod exchange;
mod failures;
pub mod harness;
mod log;
mod nodes;
mod repl;
mod scripts;
pub mod terminal;
