//! Requests to other servers, over HTTP/1.1 on connections that are kept for the next.
//!
//! Nothing here has a time limit: the caller sets one around the whole of its request.

pub(super) mod link;
mod pool;
mod url;

pub use hyper::Method;
pub use hyper::header::{self, HeaderMap, HeaderValue};
pub use pool::{forget, prepare};
pub use url::{Origin, Url};

use super::Body;
use super::gzip::Unpacker;
use crate::socket::{Stream, pause};
use crate::tls::Trust;
use bytes::Bytes;
use hyper::body::Incoming;
use pool::{Key, Pooled};
use std::io::{self, ErrorKind};
use std::sync::Arc;

/// Of the caller's headers, only these follow a redirect to another origin: any other may be a secret.
const HARMLESS: [header::HeaderName; 6] = [
    header::ACCEPT,
    header::ACCEPT_ENCODING,
    header::ACCEPT_LANGUAGE,
    header::CONTENT_TYPE,
    header::RANGE,
    header::USER_AGENT,
];
/// The body of a redirect is read up to this size, to keep its connection.
const REDIRECT_BODY_BYTES: usize = 16 << 10;

pub struct Ask {
    pub method: Method,
    pub url: Url,
    /// Those that frame the message are left out. With `Accept-Encoding`, the body comes as it is sent.
    pub headers: HeaderMap,
    pub body: Body,
    pub trust: Trust,
    /// How many are followed. With 0, a redirect is the answer.
    pub redirects: usize,
}

impl Ask {
    pub fn new(method: Method, url: Url) -> Self {
        let (headers, body) = (HeaderMap::new(), Bytes::new().into());
        Self { method, url, headers, body, trust: Trust::System, redirects: 10 }
    }

    /// A copy, unless its body can be sent only once.
    pub fn again(&self) -> Option<Self> {
        Some(Self {
            method: self.method.clone(),
            url: self.url.clone(),
            headers: self.headers.clone(),
            body: self.body.again()?,
            trust: self.trust.clone(),
            redirects: self.redirects,
        })
    }

    fn unpacks(&self) -> bool {
        ![header::ACCEPT_ENCODING, header::RANGE].iter().any(|it| self.headers.contains_key(it))
    }

    fn message(&mut self) -> io::Result<hyper::Request<Body>> {
        let body = self.body.again();
        let body = body.unwrap_or_else(|| std::mem::replace(&mut self.body, used_up()));
        let is_bare = body.length() == Some(0);
        let mut message = hyper::Request::new(body);
        (*message.method_mut(), *message.uri_mut()) =
            (self.method.clone(), self.url.target.clone().into());
        let headers = message.headers_mut();
        headers.insert(
            header::HOST,
            self.url.origin.authority().try_into().map_err(io::Error::other)?,
        );
        headers.insert(header::USER_AGENT, HeaderValue::from_static("kc3"));
        if self.unpacks() {
            headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        }
        headers.extend(self.url.login.clone().map(|login| (header::AUTHORIZATION, login)));
        if !self.headers.is_empty() {
            headers.extend(self.headers.clone());
            headers.remove(header::CONTENT_LENGTH);
            headers.remove(header::TRANSFER_ENCODING);
        }
        if is_bare && matches!(self.method, Method::POST | Method::PUT | Method::PATCH) {
            headers.insert(header::CONTENT_LENGTH, 0.into());
        }
        Ok(message)
    }

    /// One exchange. It is repeated only if the method is idempotent and a kept connection fails.
    async fn once(&mut self) -> io::Result<Answer> {
        let key: Key = (self.url.origin.clone(), self.trust.clone());
        let may_repeat = self.method.is_idempotent() && self.body.length().is_some();
        while let Some(mut kept) = pool::take(&key) {
            if !may_repeat {
                kept.stream.retry_reading();
            }
            if kept.link.is_usable().await {
                match kept.link.ask(self.message()?).await {
                    Ok(head) => return Ok(Answer::new(self, head, key, kept)),
                    Err(_) if may_repeat => break,
                    Err(error) => return Err(error),
                }
            }
        }
        let mut fresh = Box::pin(Pooled::connect(&key)).await?;
        let head = fresh.link.ask(self.message()?).await?;
        Ok(Answer::new(self, head, key, fresh))
    }

    /// Sends it and follows its redirects. The body of the answer is still to be read.
    pub async fn send(mut self) -> io::Result<Answer> {
        let mut followed = 0;
        loop {
            let mut answer = self.once().await?;
            let is_redirect = matches!(answer.status, 301 | 302 | 303 | 307 | 308);
            let location = answer.headers.get(header::LOCATION);
            let Some(location) = location.filter(|_| is_redirect && self.redirects > 0) else {
                return Ok(answer);
            };
            if followed == self.redirects {
                let message = format!("it redirects more than {followed} times");
                return Err(io::Error::new(ErrorKind::QuotaExceeded, message));
            }
            followed += 1;
            self.redirect(answer.status, location.as_bytes())
                .map_err(|why| io::Error::other(format!("a redirect cannot be followed: {why}")))?;
            if answer.headers.contains_key(header::CONTENT_LENGTH) {
                drop(answer.whole_body(REDIRECT_BODY_BYTES).await);
            }
        }
    }

    fn redirect(&mut self, status: u16, location: &[u8]) -> Result<(), &'static str> {
        let next = self.url.follow(location)?;
        if self.url.origin.is_secure && !next.origin.is_secure {
            return Err("it leads from HTTPS to plain HTTP");
        } else if (status == 303 && self.method != Method::HEAD)
            || (status < 303 && self.method == Method::POST)
        {
            (self.method, self.body) = (Method::GET, Bytes::new().into());
            self.headers.remove(header::CONTENT_TYPE);
        } else if self.body.length().is_none() {
            return Err("a streamed body can be sent only once");
        }
        if next.origin != self.url.origin {
            let kept = self.headers.iter().filter(|(name, _)| HARMLESS.contains(name));
            self.headers = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
        }
        self.url = next;
        Ok(())
    }
}

/// What stands for a streamed body once that is sent.
fn used_up() -> Body {
    Body::streamed().1
}

/// Its connection is kept once the body has been read to its end, and else closed.
pub struct Answer {
    pub status: u16,
    /// Without the length and the encoding of a body that is unpacked.
    pub headers: HeaderMap,
    body: Incoming,
    unpacker: Option<Box<Unpacker>>,
    connection: Option<(Key, Box<Pooled>)>,
}

impl Answer {
    fn new(ask: &Ask, head: hyper::Response<Incoming>, key: Key, connection: Box<Pooled>) -> Self {
        let (mut head, body) = head.into_parts();
        let is_gzip = |coding: &HeaderValue| coding.as_bytes().eq_ignore_ascii_case(b"gzip");
        let is_packed =
            ask.unpacks() && head.headers.get(header::CONTENT_ENCODING).is_some_and(is_gzip);
        if is_packed {
            head.headers.remove(header::CONTENT_ENCODING);
            head.headers.remove(header::CONTENT_LENGTH);
        }
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            body,
            unpacker: is_packed.then(Box::default),
            connection: Some((key, connection)),
        }
    }

    async fn next_as_sent(&mut self) -> io::Result<Option<Bytes>> {
        let Some((_, connection)) = &mut self.connection else { return Ok(None) };
        let piece = connection.link.next_piece(&mut self.body).await?;
        if piece.is_none()
            && connection.link.is_usable().await
            && let Some((key, connection)) = self.connection.take()
        {
            pool::keep(key, connection);
        }
        self.connection.take_if(|_| piece.is_none());
        Ok(piece)
    }

    /// The next piece of the body, which may be empty.
    pub async fn next_piece(&mut self) -> io::Result<Option<Bytes>> {
        if self.unpacker.as_ref().is_none_or(|unpacker| unpacker.is_hungry()) {
            match (self.next_as_sent().await?, &mut self.unpacker) {
                (Some(piece), Some(unpacker)) => unpacker.feed(piece),
                (None, unpacker) => return unpacker.take().map(|it| it.finish()).transpose(),
                (piece, None) => return Ok(piece),
            }
        }
        pause().await;
        self.unpacker.as_mut().map(|unpacker| unpacker.step()).transpose()
    }

    /// Past `most_bytes`, unpacked, the error is of kind `QuotaExceeded`.
    pub async fn whole_body(&mut self, most_bytes: usize) -> io::Result<Vec<u8>> {
        let mut body: Vec<u8> = Vec::new();
        while let Some(piece) = self.next_piece().await? {
            if body.len() + piece.len() > most_bytes {
                let message = format!("the answer is longer than the limit of {most_bytes} bytes");
                return Err(io::Error::new(ErrorKind::QuotaExceeded, message));
            }
            body.extend_from_slice(&piece);
        }
        Ok(body)
    }

    /// The socket after a 101, with what followed the head still to be read.
    pub(super) fn into_stream(self) -> Option<Arc<Stream>> {
        let Pooled { link, stream } = *self.connection?.1;
        let (wire, unused) = link.into_parts();
        stream.put_back(wire.into_rest(&unused));
        Some(stream)
    }
}
