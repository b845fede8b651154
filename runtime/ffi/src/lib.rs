//! Calls from KC3 into C, on libffi.
//!
//! Invariants:
//! - C sees copies. KC3 values stay immutable, and only a [`Reference`] is updated by a call.
//! - Every argument is checked against the declaration before C runs. Whether the declaration is
//!   true of the C function cannot be checked, and is the caller's risk.
//! - Memory that C points to is read through the kernel, so a bad address is an error.
//! - All `unsafe` code is in `raw` and `system`.

mod call;
mod layout;
mod long_double;
mod marshal;
mod raw;
mod reference;
mod system;

pub use call::{Call, open_library};
pub use layout::{Structs, field_offset, type_size};
pub use reference::{Reference, dereference, set_pointer};
pub use system::{format_time, limit_open_files};
