//! The bounds on what is compiled, and on the stack and the budget that it uses.

/// Machine code gets this power of two of units for each of the interpreter's.
pub const BUDGET_SHIFT: u32 = 3;
pub const INSTRUCTIONS_PER_UNIT: u32 = 4;
pub const INSTRUCTIONS_PER_BUILTIN: u32 = 48;

/// Larger functions stay with the interpreter.
pub const MOST_INSTRUCTIONS: usize = 4000;
pub const MOST_REGISTERS: usize = 400;
pub const MOST_ARGUMENTS: usize = 16;
/// The instructions translated for one unit, copies of loops and inlined calls included.
pub const MOST_TRANSLATED: usize = 6000;
/// The words that pass between machine code and Rust at once.
pub const MOST_WORDS: usize = 1024;
/// Of the thread's stack, for one call.
pub const MOST_FRAME_BYTES: usize = 2048;
/// What calls of machine code leave of the thread's stack for built-ins.
pub const STACK_RESERVE_BYTES: usize = 1 << 20;

pub const MOST_INLINED_CALLS: usize = 6;
/// Counted in the instructions that have been seen to run.
pub const LARGEST_INLINED: usize = 48;
pub const LARGEST_INLINED_RECURSION: usize = 12;
pub const MOST_INLINED: usize = 128;
/// A call is not inlined if another instruction of its function runs this many times as often.
pub const RAREST_INLINED: u32 = 16;

/// Emptied objects that wait in registers to be used again.
pub const MOST_HUSKS: usize = 4;
/// A function is compiled for at most this many ways of lending its arguments.
pub const MOST_LENDINGS: usize = 4;
/// From this version of a unit on, nothing is guessed.
pub const FIRST_WARY_VERSION: u32 = 12;
/// Old versions may still be running, and are freed only with their function.
pub const MOST_VERSIONS: u32 = 48;
/// How many instructions the interpreter shows after a failed guess.
pub const SHOWN_AFTER_FAILURE: u32 = 256;
/// A guess that fails goes back at most this many instructions, so that the cause is among those shown.
pub const OLDEST_CHECKPOINT: usize = 32;
