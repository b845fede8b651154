//! The address of a request.

use hyper::header::HeaderValue;
use hyper::http::uri::{Authority, PathAndQuery};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use std::fmt;

/// What a URL cannot hold as it is. Bytes beyond ASCII are always escaped.
const UNFIT: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Origin {
    pub is_secure: bool,
    /// In lower case; an IPv6 address keeps its brackets.
    pub host: String,
    pub port: u16,
}

impl Origin {
    /// What the header `Host` says.
    pub(super) fn authority(&self) -> String {
        match (self.is_secure, self.port) {
            (false, 80) | (true, 443) => self.host.clone(),
            (_, port) => format!("{}:{port}", self.host),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "http{}://{}", if self.is_secure { "s" } else { "" }, self.authority())
    }
}

#[derive(Clone)]
pub struct Url {
    pub origin: Origin,
    pub(super) target: PathAndQuery,
    /// The `Authorization` for a `user:password@` in it.
    pub(super) login: Option<HeaderValue>,
}

/// Without the login and the query, which may hold secrets.
impl fmt::Display for Url {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", self.origin, self.target.path())
    }
}

impl Url {
    /// Reads an `http://` or `https://` URL, or its twin for WebSocket, and adds an encoded `query`.
    pub fn parse(text: &[u8], query: &str) -> Result<Self, &'static str> {
        let text = percent_encode(text, UNFIT).to_string();
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let is_secure = match scheme.to_ascii_lowercase().as_str() {
            "http" | "ws" => false,
            "https" | "wss" => true,
            _ => return Err("it does not start with http:// or https://"),
        };
        let rest = rest.split('#').next().unwrap_or_default();
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (login, address) = authority.rsplit_once('@').unwrap_or(("", authority));
        let parsed = address.parse::<Authority>().ok().filter(|it| !it.host().is_empty());
        let host = parsed.as_ref().ok_or("its host is not a name in ASCII or an address")?.host();
        let port = match &address[host.len()..] {
            "" | ":" => {
                if is_secure {
                    443
                } else {
                    80
                }
            }
            port => port[1..].parse().map_err(|_| "its port is not from 0 to 65535")?,
        };
        let root = if target.starts_with('/') { "" } else { "/" };
        let joint = if query.is_empty() {
            ""
        } else if target.contains('?') {
            "&"
        } else {
            "?"
        };
        let target = [root, target, joint, query].concat();
        Ok(Self {
            origin: Origin { is_secure, host: host.to_ascii_lowercase(), port },
            target: target.try_into().map_err(|_| "it is too long")?,
            login: (!login.is_empty()).then(|| basic(login)).flatten(),
        })
    }

    /// Where a redirect from here leads.
    pub(super) fn follow(&self, location: &[u8]) -> Result<Self, &'static str> {
        let base = oxiri::Iri::parse_unchecked(format!("{}{}", self.origin, self.target));
        let next = base.resolve_unchecked(&percent_encode(location, UNFIT).to_string());
        let mut next = Self::parse(next.as_str().as_bytes(), "")?;
        if next.origin == self.origin && next.login.is_none() {
            next.login = self.login.clone();
        }
        Ok(next)
    }
}

fn basic(login: &str) -> Option<HeaderValue> {
    let mut pair: Vec<u8> = percent_decode_str(login).collect();
    pair.extend((!login.contains(':')).then_some(b':'));
    format!("Basic {}", data_encoding::BASE64.encode(&pair)).try_into().ok()
}
