//! KC3 on actors, with the Facts database. This crate is the Rust API, and the commands.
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
//! Layers: analysis, embed, observe < cli < tools

mod analysis;
#[doc(hidden)]
pub mod cli;
mod embed;
mod observe;
#[doc(hidden)]
pub mod tools;

pub use embed::{Database, Error, Runtime, Transaction, Value};
#[doc(hidden)]
pub use kc3_library::reference as library_reference;
