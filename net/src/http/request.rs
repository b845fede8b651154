//! The request line and headers, and what they say about the body and the connection.

use super::{Exchange, Failure, HEADER_COUNT};

#[derive(Debug, Default, PartialEq)]
pub struct Request {
    pub method: String,
    /// Still percent-encoded.
    pub path: String,
    /// What follows the `?`, still percent-encoded.
    pub query: String,
    /// Names in lower case, each once: repeated fields are joined.
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Vec<u8>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_slice())
    }

    fn add_header(&mut self, name: String, value: &[u8]) {
        match self.headers.iter_mut().find(|(known, _)| *known == name) {
            Some((_, joined)) => {
                joined.extend_from_slice(if name == "cookie" { b"; " } else { b", " });
                joined.extend_from_slice(value);
            }
            None => self.headers.push((name, value.to_vec())),
        }
    }

    fn lists(&self, name: &str, token: &str) -> bool {
        self.header(name).is_some_and(|value| lists(value, token))
    }

    /// Anything that two servers could frame differently is refused, against request smuggling.
    fn framing(&self, old_client: bool) -> Result<Framing, Failure> {
        match (self.header("transfer-encoding"), self.header("content-length")) {
            (None, None) => Ok(Framing::Length(0)),
            (None, Some(digits)) if !digits.is_empty() && digits.iter().all(u8::is_ascii_digit) => {
                Ok(Framing::Length(String::from_utf8_lossy(digits).parse().unwrap_or(u64::MAX)))
            }
            (None, Some(_)) => Err(Failure::Refused(400, "Content-Length is not one number")),
            (Some(coding), None) if !old_client => match coding.eq_ignore_ascii_case(b"chunked") {
                true => Ok(Framing::Chunked),
                false => Err(Failure::Refused(501, "the only transfer coding here is chunked")),
            },
            (Some(_), _) => Err(Failure::Refused(400, "the length of the body is ambiguous")),
        }
    }
}

pub(super) fn lists(value: &[u8], token: &str) -> bool {
    value
        .split(|byte| *byte == b',')
        .any(|item| item.trim_ascii().eq_ignore_ascii_case(token.as_bytes()))
}

pub(super) enum Framing {
    Length(u64),
    Chunked,
}

pub(super) struct Head {
    pub request: Request,
    pub framing: Framing,
    pub exchange: Exchange,
    pub expects_continue: bool,
}

impl Head {
    /// The head and its length in bytes, or `None` if it is not all there yet.
    pub fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, Failure> {
        let mut fields = [httparse::EMPTY_HEADER; HEADER_COUNT];
        let mut parsed = httparse::Request::new(&mut fields);
        let length = match parsed.parse(bytes) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(httparse::Status::Partial) => return Ok(None),
            Err(httparse::Error::TooManyHeaders) => {
                return Err(Failure::Refused(431, "there are too many headers"));
            }
            Err(httparse::Error::Version) if names_other_version(bytes) => {
                return Err(Failure::Refused(505, "the versions here are HTTP/1.0 and HTTP/1.1"));
            }
            Err(_) => return Err(Failure::Refused(400, "the request is malformed")),
        };
        let target = parsed.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let mut request = Request {
            method: parsed.method.unwrap_or_default().into(),
            path: origin_path(path)
                .ok_or(Failure::Refused(400, "the target is not a path"))?
                .into(),
            query: query.into(),
            ..Request::default()
        };
        for field in parsed.headers.iter() {
            request.add_header(field.name.to_ascii_lowercase(), field.value);
        }
        let old_client = parsed.version == Some(0);
        let exchange = Exchange {
            head_only: request.method == "HEAD",
            keep_alive: !request.lists("connection", "close")
                && (!old_client || request.lists("connection", "keep-alive")),
            old_client,
        };
        let head = Self {
            framing: request.framing(old_client)?,
            expects_continue: !old_client && request.lists("expect", "100-continue"),
            request,
            exchange,
        };
        Ok(Some((head, length)))
    }
}

fn names_other_version(bytes: &[u8]) -> bool {
    let version = bytes.trim_ascii_start().split(u8::is_ascii_whitespace).nth(2);
    matches!(version, Some([b'H', b'T', b'T', b'P', b'/', b'0'..=b'9', b'.', b'0'..=b'9']))
}

/// The path of a target, which a proxy's client may write as a whole URL.
fn origin_path(target: &str) -> Option<&str> {
    if target.starts_with('/') || target == "*" {
        return Some(target);
    }
    let (_, rest) = target.split_once("://")?;
    Some(rest.find('/').map_or("/", |start| &rest[start..]))
}
