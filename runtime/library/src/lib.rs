//! The KC3 library: built-ins in Rust and functions in KC3, a module or a folder for each subject.
//!
//! Layers: timer_watch, difference, module, signals, unicode < security < c, log, map, os, random, set, testing, web
//! < csv, list, network, node, operator, regex < facts, math, text < shutdown < actor, census, io, load < core, primitive
//! < http, reflection < hosting, httpd < catalog
//!
//! Invariants:
//! - A subject reaches the library as a whole only through its runtime's [`kc3_vm::Library`].
//! - It knows nothing of command lines.

mod actor;
mod c;
mod catalog;
pub mod census;
mod core;
mod csv;
mod difference;
pub mod facts;
mod hosting;
mod http;
mod httpd;
mod io;
mod list;
mod load;
mod log;
mod map;
mod math;
mod module;
mod network;
mod node;
mod operator;
mod os;
mod primitive;
mod random;
mod reflection;
mod regex;
mod security;
mod set;
mod shutdown;
pub mod signals;
mod testing;
mod text;
mod timer_watch;
mod unicode;
mod web;

pub use catalog::{module_of_source, new_world, reference};
pub use load::{file_name_of, file_of_module, hides_module, read_source, search_also};
pub use network::port;
pub use node::stop_node;
pub use shutdown::{before_exit, exit, finish_closed_servers};
pub use testing::{UnfinishedTests, set_test_runner};
pub use timer_watch::TimerWatch;
