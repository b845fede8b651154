//! What is known of a function before it is compiled: from its bytecode, and from watching it run.

mod flow;
mod kinds;
mod operands;
mod seen;

pub use flow::Flow;
pub use kinds::Kinds;
pub use operands::Operands;
pub use seen::Seen;
