//! A database over HTTP, for `kc3db serve --http` and `Facts.http_handler`; and what those share
//! with the commands on files.
//!
//! Layers: message, format, network, rows, summary < access, delivery, import, metrics
//! < bulk, changes, page, query, transact < sparql < routes < server
//!
//! Invariants:
//! - Nothing that a client sends is evaluated, and no URL is fetched.
//! - A write is answered only once it is durable.
//! - Nothing here blocks whoever polls it. What a client costs is bounded, however slowly it reads.

mod access;
mod bulk;
mod changes;
mod delivery;
pub mod format;
pub mod import;
mod message;
pub mod metrics;
mod network;
mod page;
mod query;
mod routes;
pub mod rows;
mod server;
pub mod sparql;
pub mod summary;
mod transact;

pub use access::Tokens;
pub use message::{Ask, Content, Reply};
pub use network::Network;
pub use query::QueryLimits;
pub use routes::Host;
pub use server::Server;
