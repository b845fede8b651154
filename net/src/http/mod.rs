//! The server side of HTTP/1.1 (RFC 9112) on one connection.

mod request;
mod response;

use std::time::{Duration, Instant};

pub use request::Request;
pub use response::{BadResponse, Response};

use crate::socket::{Stream, pause, within};
use request::{Framing, Head};

const HEADER_COUNT: usize = 128;
const CHUNK_LINE_BYTES: usize = 1024;
/// A body may take `read_time`, and a second more for each such share of it that has arrived.
const SLOWEST_BODY_BYTES_PER_SECOND: f64 = 1024.0;
/// How long a client may go on sending after the last response. Closing with its bytes unread
/// would reset the connection, and it might never see that response.
const LINGER: Duration = Duration::from_secs(2);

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
enum Failure {
    /// The client left or stayed silent; there is nobody to answer.
    Closed,
    Refused(u16, &'static str),
}

/// What the request that is being served asks of its response.
#[derive(Clone, Copy, Default)]
struct Exchange {
    head_only: bool,
    keep_alive: bool,
    old_client: bool,
}

pub struct Connection {
    stream: Stream,
    limits: Limits,
    buffer: Vec<u8>,
    exchange: Exchange,
}

impl Connection {
    pub fn new(stream: Stream, limits: Limits) -> Self {
        Self { stream, limits, buffer: Vec::new(), exchange: Exchange::default() }
    }

    /// The next request, or `None` when the connection is over. A bad request is answered here.
    pub async fn next_request(&mut self) -> Option<Request> {
        if self.buffer.is_empty() {
            self.buffer = Vec::new();
            let arrival = self.stream.append_to(&mut self.buffer);
            within(self.limits.idle_time, arrival).await?.ok().filter(|count| *count > 0)?;
        } else {
            // A client that pipelines without end must not keep the thread.
            pause().await;
        }
        // Boxed, so that an idle connection does not carry the state of a busy one.
        Box::pin(self.read_or_refuse()).await
    }

    async fn read_or_refuse(&mut self) -> Option<Request> {
        self.exchange = Exchange::default();
        match self.read_request().await {
            Ok(request) => return Some(request),
            Err(Failure::Closed) => {}
            Err(Failure::Refused(status, why)) => {
                self.exchange.keep_alive = false;
                self.respond(&Response::text(status, format!("{why}\n"))).await;
            }
        }
        None
    }

    async fn read_request(&mut self) -> Result<Request, Failure> {
        let Head { mut request, framing, exchange, expects_continue } = self.read_head().await?;
        self.exchange = exchange;
        if matches!(framing, Framing::Length(length) if length > self.limits.body_bytes as u64) {
            return Err(BODY_TOO_LARGE);
        }
        if expects_continue && !self.send(b"HTTP/1.1 100 Continue\r\n\r\n").await {
            return Err(Failure::Closed);
        }
        let start = Instant::now();
        match framing {
            Framing::Length(length) => {
                self.read_exactly(length as usize, &mut request.body, start).await?
            }
            Framing::Chunked => self.read_chunks(&mut request.body, start).await?,
        }
        Ok(request)
    }

    async fn read_head(&mut self) -> Result<Head, Failure> {
        let start = Instant::now();
        loop {
            let allowed = &self.buffer[..self.buffer.len().min(self.limits.header_bytes)];
            if let Some((head, length)) = Head::parse(allowed)? {
                self.buffer.drain(..length);
                return Ok(head);
            }
            if allowed.len() == self.limits.header_bytes {
                return Err(match allowed.contains(&b'\n') {
                    true => Failure::Refused(431, "the headers are too large"),
                    false => Failure::Refused(414, "the request line is too long"),
                });
            }
            self.fill(start, 0).await?;
        }
    }

    /// Reads more of a part that began at `start` and has brought `progress` bytes of body.
    async fn fill(&mut self, start: Instant, progress: usize) -> Result<(), Failure> {
        const TOO_SLOW: Failure = Failure::Refused(408, "the request came too slowly");
        let earned = Duration::from_secs_f64(progress as f64 / SLOWEST_BODY_BYTES_PER_SECOND);
        let allowed = self.limits.read_time.saturating_add(earned);
        let left = allowed.checked_sub(start.elapsed()).ok_or(TOO_SLOW)?;
        pause().await;
        let arrival = self.stream.append_to(&mut self.buffer);
        match within(left.min(self.limits.read_time), arrival).await.ok_or(TOO_SLOW)? {
            Ok(0) => Err(Failure::Refused(400, "the request ends early")),
            Ok(_) => Ok(()),
            Err(_) => Err(Failure::Closed),
        }
    }

    async fn read_exactly(
        &mut self,
        mut length: usize,
        body: &mut Vec<u8>,
        start: Instant,
    ) -> Result<(), Failure> {
        loop {
            let count = length.min(self.buffer.len());
            body.extend_from_slice(&self.buffer[..count]);
            self.buffer.drain(..count);
            length -= count;
            if length == 0 {
                return Ok(());
            }
            self.fill(start, body.len()).await?;
        }
    }

    /// A line of the chunked framing, with its CRLF.
    async fn read_framing_line(
        &mut self,
        start: Instant,
        progress: usize,
    ) -> Result<Vec<u8>, Failure> {
        loop {
            let allowed = &self.buffer[..self.buffer.len().min(CHUNK_LINE_BYTES)];
            match allowed.iter().position(|byte| *byte == b'\n') {
                Some(end) if allowed[..end].ends_with(b"\r") => {
                    return Ok(self.buffer.drain(..=end).collect());
                }
                None if allowed.len() < CHUNK_LINE_BYTES => self.fill(start, progress).await?,
                _ => return Err(BAD_CHUNK),
            }
        }
    }

    async fn read_chunks(&mut self, body: &mut Vec<u8>, start: Instant) -> Result<(), Failure> {
        loop {
            let line = self.read_framing_line(start, body.len()).await?;
            let size = match httparse::parse_chunk_size(&line) {
                Ok(httparse::Status::Complete((_, size))) if line[0].is_ascii_hexdigit() => size,
                _ => return Err(BAD_CHUNK),
            };
            if size == 0 {
                break;
            }
            if size > (self.limits.body_bytes - body.len()) as u64 {
                return Err(BODY_TOO_LARGE);
            }
            self.read_exactly(size as usize, body, start).await?;
            if self.read_framing_line(start, body.len()).await? != b"\r\n" {
                return Err(BAD_CHUNK);
            }
        }
        for _trailer in 0..HEADER_COUNT {
            if self.read_framing_line(start, body.len()).await? == b"\r\n" {
                return Ok(());
            }
        }
        Err(Failure::Refused(431, "there are too many trailers"))
    }

    /// Makes the response to the current request the last one.
    pub fn close_after_response(&mut self) {
        self.exchange.keep_alive = false;
    }

    /// Answers the current request. True if the connection can take another.
    pub async fn respond(&mut self, response: &Response) -> bool {
        let exchange = Exchange {
            keep_alive: self.exchange.keep_alive && !response.closes(),
            ..self.exchange
        };
        let sent = self.send(&response.to_bytes(exchange)).await;
        if sent && !exchange.keep_alive && self.stream.finish_writing().is_ok() {
            within(LINGER, self.discard_input()).await;
        }
        sent && exchange.keep_alive
    }

    async fn discard_input(&mut self) {
        while self.stream.append_to(&mut self.buffer).await.is_ok_and(|count| count > 0) {
            self.buffer.clear();
            pause().await;
        }
    }

    async fn send(&self, mut bytes: &[u8]) -> bool {
        while let Some(Ok(count)) =
            within(self.limits.idle_time, self.stream.write_some(bytes)).await
        {
            bytes = &bytes[count..];
            if bytes.is_empty() {
                return true;
            }
            pause().await;
        }
        false
    }
}

const BODY_TOO_LARGE: Failure = Failure::Refused(413, "the body is too large");
const BAD_CHUNK: Failure = Failure::Refused(400, "a chunk is malformed");
