//! Compiles hot bytecode to machine code, with Cranelift. `docs/internals/native.md` says how the tiers fit together.
//!
//! Layers: limits, memory, ir, study < profile < run < backend < translate < tier
//!
//! Invariants:
//! - A program means the same in both tiers. Machine code has only the common cases of an instruction,
//!   and leaves everything else to the interpreter.
//! - Machine code holds the same references as the interpreter would, but for dead temporaries, for
//!   copies that another reference outlives, and for a shared object that a pattern has taken apart.
//! - Nothing waits, and no panic unwinds, while machine code is on the thread's stack.
//! - It names no built-in.

mod backend;
mod ir;
mod limits;
mod memory;
mod profile;
mod run;
mod study;
mod tier;
mod translate;

use kc3_lang::{Fault, FaultKind};
#[doc(hidden)]
pub use tier::Native;

/// Turns the compiler on for this process, as `KC3_NATIVE` asks. It does no work until code is hot.
pub fn install() -> Result<(), Fault> {
    let tier = match std::env::var_os("KC3_NATIVE").unwrap_or_default() {
        value if value == "off" => return Ok(()),
        value if value == "always" => &Native::ALWAYS,
        value if value.is_empty() || value == "on" => &Native::USUAL,
        value => {
            let message = format!("KC3_NATIVE is {value:?}; it may be on, off or always");
            return Err(Fault::new(FaultKind::Type, message));
        }
    };
    if backend::KNOWS_THIS_MACHINE {
        kc3_vm::install_tier(tier);
    }
    Ok(())
}
