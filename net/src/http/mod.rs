//! HTTP/1.1 on `hyper`, polled by whoever awaits it.
//!
//! `hyper` frames every body and writes every response. It gets a connection for one exchange at a
//! time, once the head is whole: so a waiting connection holds none of its buffers, and a head is
//! kept in the order and the case that it was sent in, which `hyper` forgets.

mod alarm;
mod body;
mod client;
mod connection;
mod exchange;
mod reply;
mod request;
mod response;
mod server;
mod wire;

pub use body::{Body, FilePart};
pub use client::Client;
pub use connection::Connection;
pub use reply::{Reply, read_reply};
pub use request::Request;
pub use response::{BadResponse, Response, check_header, standard_reason};
pub use server::Server;

use std::time::Duration;

const HEADER_COUNT: usize = 128;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The request line and headers together.
    pub header_bytes: usize,
    pub body_bytes: usize,
    /// Between requests, and while the client takes none of a response.
    pub idle_time: Duration,
    /// For the headers once they have begun, and for a pause in the body.
    pub read_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            header_bytes: 32 << 10,
            body_bytes: 8 << 20,
            idle_time: Duration::from_secs(60),
            read_time: Duration::from_secs(10),
        }
    }
}

/// Why no request could be read.
#[derive(Clone, Copy, Debug)]
pub enum Failure {
    /// The client left or stayed silent; there is nobody to answer.
    Closed,
    Refused(u16, &'static str),
}

impl std::fmt::Display for Failure {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Closed => out.write_str("the connection is closed"),
            Self::Refused(_, why) => out.write_str(why),
        }
    }
}

impl std::error::Error for Failure {}

/// Whether a header's value has this among its comma-separated items.
fn lists(value: &[u8], token: &str) -> bool {
    let mut items = value.split(|byte| *byte == b',');
    items.any(|item| item.trim_ascii().eq_ignore_ascii_case(token.as_bytes()))
}
