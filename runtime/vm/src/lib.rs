//! The KC3 virtual machine, and the interfaces that a library of built-ins implements.
//!
//! Layers: allocator, arguments, output < world < machine < eval
//!
//! Invariants:
//! - It names no built-in and no command line. Functions come from a [`Library`], and databases
//!   reach it only as [`Transactions`], a [`Scope`] and a [`Mirror`].
//! - All KC3 code runs in actors, and no built-in blocks a worker or recurses into the VM.
//! - `unsafe` code is only in `machine::registers`, `machine::frame`, `machine::tier`, `machine::fast::dispatch`
//!   and `allocator`.

mod allocator;
pub mod arguments;
mod eval;
mod machine;
pub mod output;
mod world;

pub use allocator::Allocator;
pub use eval::session::{Answer, Session};
pub use eval::{Evaluation, Reusable};
pub use machine::{
    Actor, Builtin, Context, Host, LONG_WORK, Next, Outcome, Owned, Pace, PlainBody, Process,
    Report, Routine, Sampler, Samples, Scope, Shortcut, State, Stop, Tier, Transactions, access,
    actor_value, arithmetic, as_actor, builtin_of, compared, concat_short, conflicts, exit_fault,
    guarded, hashing_work, install_tier, kept, nearest, offload_above, takes_only_one, weight,
};
pub use world::{
    Definitions, Entry, LIBRARY_SOURCE, Library, Mirror, OperatorDefinition, Scoping, Settings,
    Warnings, World, is_library_source,
};

/// Makes [`Allocator`] that of a command, whose `main` then calls [`Allocator::start_small`].
#[macro_export]
macro_rules! use_allocator {
    () => {
        #[global_allocator]
        static ALLOCATOR: $crate::Allocator = $crate::Allocator;

        // The standard library allocates before `main`.
        #[cfg(target_os = "linux")]
        #[allow(unsafe_code)]
        #[unsafe(link_section = ".init_array")]
        #[used]
        static BEFORE_MAIN: extern "C" fn() = $crate::Allocator::before_main;
    };
}
