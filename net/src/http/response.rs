//! A response that is well formed by construction.

use super::websocket::Upgraded;
use super::{Body, lists};
use bytes::Bytes;
use hyper::StatusCode;
use hyper::ext::ReasonPhrase;
use hyper::header::{self, HeaderName, HeaderValue};
use kc3_scheduler::Resolver;

#[derive(Debug, PartialEq)]
pub enum BadResponse {
    Status(i64),
    HeaderName(String),
    /// The value of this header holds a line break or another control character.
    HeaderValue(String),
    Reason,
    TooManyHeaders,
}

impl std::fmt::Display for BadResponse {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Status(status) => write!(out, "the status {status} is not from 200 to 599"),
            Self::Reason => write!(out, "the message holds a line break or a control character"),
            Self::TooManyHeaders => write!(out, "there are too many headers"),
            Self::HeaderName(name) => write!(out, "{name:?} cannot be the name of a header"),
            Self::HeaderValue(name) => {
                write!(out, "the header {name:?} holds a line break or a control character")
            }
        }
    }
}

impl std::error::Error for BadResponse {}

/// The phrase is optional, so rare statuses go without.
pub fn standard_reason(status: u16) -> &'static str {
    StatusCode::from_u16(status).ok().and_then(|it| it.canonical_reason()).unwrap_or_default()
}

/// Refuses what could pass for another header, or for the end of the head.
pub fn check_header(name: &[u8], value: &[u8]) -> Result<(HeaderName, HeaderValue), BadResponse> {
    let shown = || String::from_utf8_lossy(name).into_owned();
    Ok((
        HeaderName::from_bytes(name).map_err(|_| BadResponse::HeaderName(shown()))?,
        HeaderValue::from_bytes(value).map_err(|_| BadResponse::HeaderValue(shown()))?,
    ))
}

pub struct Response {
    message: hyper::Response<Body>,
    /// What a `Content-Length` header said, which only the answer to a `HEAD` goes by.
    stated_length: Option<u64>,
    closes: bool,
    names_connection: bool,
    /// Who gets the socket once this is sent.
    pub(super) successor: Option<Resolver<Upgraded>>,
}

impl Response {
    pub fn new(status: i64, body: impl Into<Body>) -> Result<Self, BadResponse> {
        let code = u16::try_from(status).ok().filter(|code| (200..=599).contains(code));
        let code = code.and_then(|code| StatusCode::from_u16(code).ok());
        let mut response = Self::of(body.into());
        *response.message.status_mut() = code.ok_or(BadResponse::Status(status))?;
        // Or `hyper` would write `<none>`.
        if standard_reason(response.status()).is_empty() {
            response.set_reason(b"")?;
        }
        Ok(response)
    }

    fn of(body: Body) -> Self {
        let message = hyper::Response::new(body);
        Self {
            message,
            stated_length: None,
            closes: false,
            names_connection: false,
            successor: None,
        }
    }

    /// The last response of HTTP on its connection, which goes on as a WebSocket.
    pub(super) fn upgrade(accept: HeaderValue, successor: Resolver<Upgraded>) -> Self {
        let mut response = Self { successor: Some(successor), ..Self::of(Bytes::new().into()) };
        *response.message.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
        let headers = response.message.headers_mut();
        headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
        headers.insert(header::SEC_WEBSOCKET_ACCEPT, accept);
        response
    }

    /// Plain text, with a status that is known to be one.
    pub fn text(status: u16, body: impl Into<Bytes>) -> Self {
        let mut response = Self::of(body.into().into());
        *response.message.status_mut() = StatusCode::from_u16(status).unwrap_or_default();
        response.default_to_plain_text();
        response
    }

    pub fn status(&self) -> u16 {
        self.message.status().as_u16()
    }

    /// Without a type, a browser might take users' text for HTML.
    pub fn default_to_plain_text(&mut self) {
        if !matches!(self.status(), 101 | 204 | 304) {
            let plain = HeaderValue::from_static("text/plain; charset=utf-8");
            self.message.headers_mut().entry(header::CONTENT_TYPE).or_insert(plain);
        }
    }

    pub fn set_reason(&mut self, reason: &[u8]) -> Result<(), BadResponse> {
        let reason = ReasonPhrase::try_from(reason).map_err(|_| BadResponse::Reason)?;
        self.message.extensions_mut().insert(reason);
        Ok(())
    }

    /// Makes room for that many, beside those that the connection adds.
    pub fn reserve_headers(&mut self, count: usize) {
        // Too many are refused when they are added.
        let _ = self.message.headers_mut().try_reserve(count + 1);
    }

    /// Headers that frame the message are the connection's business. A `Connection` other than
    /// `close` asks it to say whether it stays open.
    pub fn add_header(&mut self, name: &[u8], value: &[u8]) -> Result<(), BadResponse> {
        const MOST_HEADERS: usize = 10_000;
        let (name, checked) = check_header(name, value)?;
        match name {
            header::CONNECTION => {
                self.names_connection = true;
                self.closes |= lists(value, "close");
            }
            header::CONTENT_LENGTH => {
                self.stated_length = checked.to_str().ok().and_then(|it| it.parse().ok())
            }
            header::TRANSFER_ENCODING => {}
            _ if self.message.headers().len() >= MOST_HEADERS => {
                return Err(BadResponse::TooManyHeaders);
            }
            name => _ = self.message.headers_mut().append(name, checked),
        }
        Ok(())
    }

    /// Packs a long text with gzip, for a client that `accepts` it.
    pub fn compress(&mut self, accepts: impl FnOnce() -> bool) {
        const FEWEST_BYTES: u64 = 1024;
        let (headers, body) = (self.message.headers(), self.message.body());
        if body.length().is_some_and(|length| length < FEWEST_BYTES)
            || headers.contains_key(header::CONTENT_ENCODING)
            || headers.contains_key(header::CONTENT_RANGE)
            || !headers.get(header::CONTENT_TYPE).is_some_and(is_text)
        {
            return;
        }
        let headers = self.message.headers_mut();
        headers.append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
        if accepts() {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
            // A strong tag promises the very bytes.
            if let Some(tag) = headers.get_mut(header::ETAG)
                && tag.as_bytes().starts_with(b"\"")
                && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat())
            {
                *tag = weak;
            }
            let body = self.message.body_mut();
            *body = std::mem::replace(body, Bytes::new().into()).gzipped();
        }
    }

    pub(super) fn body(&self) -> &Body {
        self.message.body()
    }

    pub(super) fn closes(&self) -> bool {
        self.closes
    }

    pub(super) fn into_message(
        self,
        is_head: bool,
        is_old: bool,
        keeps_alive: bool,
    ) -> hyper::Response<Body> {
        let mut message = self.message;
        if message.status() == StatusCode::RESET_CONTENT {
            *message.body_mut() = Bytes::new().into();
        } else if let Some(length) =
            self.stated_length.filter(|_| is_head && message.body().length() == Some(0))
        {
            message.headers_mut().insert(header::CONTENT_LENGTH, length.into());
        }
        // An old client knows no chunks, so the end of the connection ends the body.
        if is_old && message.body().length().is_none() {
            *message.version_mut() = hyper::Version::HTTP_10;
        }
        if message.status() != StatusCode::SWITCHING_PROTOCOLS
            && (!keeps_alive || is_old || self.names_connection)
        {
            let state = HeaderValue::from_static(if keeps_alive { "keep-alive" } else { "close" });
            message.headers_mut().insert(header::CONNECTION, state);
        }
        message
    }
}

/// Events are left out, as proxies hold back what is packed.
fn is_text(content_type: &HeaderValue) -> bool {
    let name = content_type.to_str().unwrap_or_default().split(';').next().unwrap_or_default();
    (name.starts_with("text/") && name != "text/event-stream")
        || ["json", "xml", "javascript"].iter().any(|end| name.trim_end().ends_with(end))
}
