//! HTTP on `hyper`, polled by whoever awaits it.
//!
//! `hyper` frames every body and writes every response. In HTTP/1.1 it gets a connection for one
//! exchange at a time, once the head is whole: so a waiting connection holds none of its buffers,
//! and a head is kept in the order and the case that it was sent in, which `hyper` forgets. In
//! HTTP/2 each stream is a [`Connection`] of its own, which carries one request.

mod alarm;
mod body;
mod caller;
pub mod client;
mod connection;
mod exchange;
mod gzip;
mod multiplex;
mod pipe;
mod reply;
mod request;
mod response;
mod serial;
mod server;
pub mod websocket;
mod wire;

pub use body::{Body, FilePart};
pub use caller::{Caller, Incoming};
pub use connection::{Connection, Multiplexed};
pub use pipe::{Gone, Writer, event};
pub use reply::{Reply, read_reply};
pub use request::Request;
pub use response::{BadResponse, Response, check_header, standard_reason};
pub use server::Server;

use std::time::Duration;

const HEADER_COUNT: usize = 128;

const TOO_SLOW: Failure = Failure::Refused(408, "the request came too slowly");
const BODY_TOO_LARGE: Failure = Failure::Refused(413, "the body is too large");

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
