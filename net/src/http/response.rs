//! A response that is well formed by construction.

use std::io::Write;
use std::time::SystemTime;

use super::Exchange;
use super::request::lists;

#[derive(Debug, PartialEq)]
pub enum BadResponse {
    Status(i64),
    HeaderName(String),
    /// The value of this header holds a line break or another control character.
    HeaderValue(String),
}

impl std::fmt::Display for BadResponse {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Status(status) => write!(out, "the status {status} is not from 200 to 599"),
            Self::HeaderName(name) => write!(out, "{name:?} cannot be the name of a header"),
            Self::HeaderValue(name) => {
                write!(out, "the header {name:?} holds a line break or a control character")
            }
        }
    }
}

impl std::error::Error for BadResponse {}

#[derive(Debug)]
pub struct Response {
    status: u16,
    /// Header lines, ready to send.
    fields: Vec<u8>,
    has_type: bool,
    has_date: bool,
    closes: bool,
    body: Vec<u8>,
}

impl Response {
    pub fn new(status: i64, body: impl Into<Vec<u8>>) -> Result<Self, BadResponse> {
        match status {
            200..=599 => Ok(Self::text(status as u16, body)),
            _ => Err(BadResponse::Status(status)),
        }
    }

    /// Plain text, unless a `Content-Type` is added.
    pub fn text(status: u16, body: impl Into<Vec<u8>>) -> Self {
        let (fields, body) = (Vec::new(), body.into());
        Self { status, fields, has_type: false, has_date: false, closes: false, body }
    }

    /// Headers that frame the message are the connection's business, and are left out.
    pub fn add_header(&mut self, name: &[u8], value: &[u8]) -> Result<(), BadResponse> {
        let shown = || String::from_utf8_lossy(name).into_owned();
        let in_token =
            |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
        if name.is_empty() || !name.iter().all(in_token) {
            return Err(BadResponse::HeaderName(shown()));
        }
        if value.iter().any(|byte| byte.is_ascii_control() && *byte != b'\t') {
            return Err(BadResponse::HeaderValue(shown()));
        }
        let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        self.has_type |= is("content-type");
        self.has_date |= is("date");
        self.closes |= is("connection") && lists(value, "close");
        if !(is("connection") || is("content-length") || is("transfer-encoding")) {
            self.fields.extend([name, b": ", value, b"\r\n"].concat());
        }
        Ok(())
    }

    pub(super) fn closes(&self) -> bool {
        self.closes
    }

    pub(super) fn to_bytes(&self, exchange: Exchange) -> Vec<u8> {
        let mut out = Vec::with_capacity(200 + self.fields.len() + self.body.len());
        // Writing to a vector cannot fail.
        let _ = write!(out, "HTTP/1.1 {} {}\r\n", self.status, reason_phrase(self.status));
        out.extend(&self.fields);
        if !self.has_date {
            let _ = write!(out, "Date: {}\r\n", httpdate::HttpDate::from(SystemTime::now()));
        }
        let has_body = !matches!(self.status, 204 | 304);
        if has_body {
            let _ = write!(out, "Content-Length: {}\r\n", self.body.len());
        }
        if has_body && !self.has_type {
            out.extend(b"Content-Type: text/plain; charset=utf-8\r\n");
        }
        if !exchange.keep_alive {
            out.extend(b"Connection: close\r\n");
        } else if exchange.old_client {
            out.extend(b"Connection: keep-alive\r\n");
        }
        out.extend(b"\r\n");
        if has_body && !exchange.head_only {
            out.extend(&self.body);
        }
        out
    }
}

/// The phrase is optional, so rare statuses go without.
fn reason_phrase(status: u16) -> &'static str {
    match status {
        200 => "OK",
        201 => "Created",
        202 => "Accepted",
        204 => "No Content",
        206 => "Partial Content",
        301 => "Moved Permanently",
        302 => "Found",
        303 => "See Other",
        304 => "Not Modified",
        307 => "Temporary Redirect",
        308 => "Permanent Redirect",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        409 => "Conflict",
        410 => "Gone",
        413 => "Content Too Large",
        414 => "URI Too Long",
        415 => "Unsupported Media Type",
        422 => "Unprocessable Content",
        429 => "Too Many Requests",
        431 => "Request Header Fields Too Large",
        500 => "Internal Server Error",
        501 => "Not Implemented",
        502 => "Bad Gateway",
        503 => "Service Unavailable",
        504 => "Gateway Timeout",
        505 => "HTTP Version Not Supported",
        _ => "",
    }
}
