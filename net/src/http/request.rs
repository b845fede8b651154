//! The head of a request, as it was sent.

use super::{Failure, HEADER_COUNT, lists};
use std::mem::MaybeUninit;
use std::ops::Range;

#[derive(Debug, Default)]
pub struct Request {
    pub method: String,
    /// Still percent-encoded.
    pub path: String,
    /// What follows the `?`, still percent-encoded.
    pub query: String,
    /// HTTP/1.0.
    pub is_old: bool,
    /// Filled by [`super::Connection::next_request`].
    pub body: Vec<u8>,
    /// What the names and the values lie in.
    text: Vec<u8>,
    fields: Vec<[Range<usize>; 2]>,
}

impl Request {
    /// In the order and the case sent. The host of an absolute target takes the place of `Host`.
    pub fn headers(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> + DoubleEndedIterator {
        self.fields
            .iter()
            .map(|[name, value]| (&self.text[name.clone()], &self.text[value.clone()]))
    }

    /// The values of the headers of that name, in any case.
    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
        self.headers().filter(|(it, _)| it.eq_ignore_ascii_case(name.as_bytes())).map(|it| it.1)
    }

    fn lists(&self, name: &str, token: &str) -> bool {
        self.values(name).any(|value| lists(value, token))
    }

    /// Whether its `Accept-Encoding` allows gzip.
    pub fn accepts_gzip(&self) -> bool {
        let codings = self.values("accept-encoding").flat_map(|it| it.split(|byte| *byte == b','));
        codings.filter_map(|coding| str::from_utf8(coding).ok()).any(|coding| {
            let (name, weight) = coding.split_once(';').unwrap_or((coding, "q=1"));
            let weight = weight.split_once('=').and_then(|(_, it)| it.trim().parse::<f32>().ok());
            name.trim().eq_ignore_ascii_case("gzip") && weight.is_some_and(|it| it > 0.0)
        })
    }

    /// The head of a request of HTTP/2, whose authority takes the place of `Host`.
    pub(super) fn of_parts(parts: &hyper::http::request::Parts) -> Self {
        let mut request = Self {
            method: parts.method.as_str().into(),
            path: parts.uri.path().into(),
            query: parts.uri.query().unwrap_or_default().into(),
            ..Self::default()
        };
        let host = parts.uri.authority().and_then(|it| it.as_str().rsplit('@').next());
        host.inspect(|host| request.add_header(b"host", host.as_bytes()));
        for (name, value) in &parts.headers {
            if host.is_none() || name != hyper::header::HOST {
                request.add_header(name.as_ref(), value.as_bytes());
            }
        }
        request
    }

    pub(super) fn keeps_alive(&self) -> bool {
        !self.lists("connection", "close")
            && (!self.is_old || self.lists("connection", "keep-alive"))
    }

    /// The length that it announces for its body, or `None` for one in chunks. Anything that two
    /// servers could frame differently is refused, against request smuggling.
    pub(super) fn announced_length(&self) -> Result<Option<u64>, Failure> {
        let (mut codings, mut lengths) =
            (self.values("transfer-encoding"), self.values("content-length"));
        let is_chunked = |coding: &[u8]| coding.trim_ascii().eq_ignore_ascii_case(b"chunked");
        match (codings.next(), lengths.next(), lengths.next()) {
            (None, None, _) => Ok(Some(0)),
            (None, Some(digits), None)
                if !digits.is_empty() && digits.iter().all(u8::is_ascii_digit) =>
            {
                Ok(Some(String::from_utf8_lossy(digits).parse().unwrap_or(u64::MAX)))
            }
            (None, ..) => Err(Failure::Refused(400, "Content-Length is not one number")),
            (Some(first), None, _) if !self.is_old => match codings.last() {
                None if is_chunked(first) => Ok(None),
                last if last
                    .unwrap_or(first)
                    .rsplit(|it| *it == b',')
                    .next()
                    .is_some_and(is_chunked) =>
                {
                    Err(Failure::Refused(501, "the only transfer coding here is chunked"))
                }
                _ => Err(Failure::Refused(400, "the last transfer coding is not chunked")),
            },
            _ => Err(Failure::Refused(400, "the length of the body is ambiguous")),
        }
    }

    fn add_text(&mut self, text: &[u8]) -> Range<usize> {
        self.text.extend_from_slice(text);
        self.text.len() - text.len()..self.text.len()
    }

    fn add_header(&mut self, name: &[u8], value: &[u8]) {
        let field = [self.add_text(name), self.add_text(value)];
        self.fields.push(field);
    }

    /// The request that `bytes` start with, or `None` if its head is not all there yet.
    pub(super) fn parse(bytes: &[u8]) -> Result<Option<Self>, Failure> {
        let mut fields = [const { MaybeUninit::uninit() }; HEADER_COUNT];
        let mut parsed = httparse::Request::new(&mut []);
        let length = match parsed.parse_with_uninit_headers(bytes, &mut fields) {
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
        let (target, query) = target.split_once('?').unwrap_or((target, ""));
        let (host, path) =
            host_and_path(target).ok_or(Failure::Refused(400, "the target is not a path"))?;
        let mut request = Self {
            method: parsed.method.unwrap_or_default().into(),
            path: path.into(),
            query: query.into(),
            is_old: parsed.version == Some(0),
            body: Vec::new(),
            text: Vec::with_capacity(length),
            fields: Vec::with_capacity(parsed.headers.len()),
        };
        let mut hosts = 0;
        for field in parsed.headers.iter() {
            let is_host = field.name.eq_ignore_ascii_case("host");
            hosts += usize::from(is_host);
            let value = host.filter(|_| is_host).map_or(field.value, str::as_bytes);
            request.add_header(field.name.as_bytes(), value);
        }
        match (hosts, host) {
            (2.., _) => return Err(Failure::Refused(400, "there is more than one Host")),
            (0, Some(host)) => request.add_header(b"Host", host.as_bytes()),
            _ => {}
        }
        Ok(Some(request))
    }

    /// Puts a plain first line in the place of this request's, for `hyper` to read: that refuses
    /// some targets that clients send, and would answer an old client as HTTP/1.0.
    pub(super) fn simplify(&self, received: &mut Vec<u8>) {
        let end = received.iter().position(|byte| *byte == b'\n').unwrap_or_default();
        let line: &[u8] = match self.method.as_str() {
            "HEAD" => b"HEAD / HTTP/1.1",
            // An old client must not get a `100 Continue`.
            _ if self.is_old && self.values("expect").next().is_some() => b"A / HTTP/1.0",
            _ => b"A / HTTP/1.1",
        };
        received.splice(..end, line.iter().copied());
    }
}

fn names_other_version(bytes: &[u8]) -> bool {
    let version = bytes.trim_ascii_start().split(u8::is_ascii_whitespace).nth(2);
    matches!(version, Some([b'H', b'T', b'T', b'P', b'/', b'0'..=b'9', b'.', b'0'..=b'9']))
}

/// A proxy's client may write the target as a whole URL.
fn host_and_path(target: &str) -> Option<(Option<&str>, &str)> {
    if target.starts_with('/') || target == "*" {
        return Some((None, target));
    }
    let (_, rest) = target.split_once("://")?;
    let (authority, path) = rest.find('/').map_or((rest, "/"), |start| rest.split_at(start));
    Some((authority.rsplit('@').next(), path))
}
