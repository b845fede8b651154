//! A REPL into another process, over a link that always needs the secret.

mod client;
mod server;
mod wire;

pub(crate) use client::Client;
pub(super) use server::serve;
