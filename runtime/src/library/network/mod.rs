//! Sockets and HTTP.

pub(super) mod http;
pub(crate) mod socket;
