//! KC3 on actors, with the Facts database. This crate is the runtime, and its embedding API.
//!
//! ```
//! use kc3::{Runtime, Value};
//!
//! let runtime = Runtime::new();
//! runtime.register("Host.double", |arguments| {
//!     let number = arguments.first().and_then(Value::as_int).ok_or("expected an integer")?;
//!     Ok(Value::from(i128::from(number) * 2))
//! });
//! assert_eq!(runtime.eval("Host.double(20) + 2")?, Value::from(42));
//! # Ok::<(), kc3::Error>(())
//! ```
//!
//! Invariants:
//! - All KC3 code runs in actors, and no built-in blocks a worker or recurses into the VM.
//! - `unsafe` code is only in `vm::registers`, `vm::frame` and the allocator.

mod allocator;
#[doc(hidden)]
pub mod cli;
mod embed;
mod env;
mod eval;
mod library;
mod output;
mod signals;
mod vm;

pub use embed::{Database, Error, Runtime, Transaction, Value};
#[doc(hidden)]
pub use library::reference as library_reference;
