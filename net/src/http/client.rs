//! Requests to a server over TLS.

use super::body::{Body, poll_data};
use crate::socket::Stream;
use bytes::Bytes;
use hyper::client::conn::http1;
use hyper::header::{ACCEPT, CONTENT_TYPE, HOST, USER_AGENT};
use hyper::rt::ReadBufCursor;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::pin::{Pin, pin};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Waker};

/// The client's side of a connection, which runs only while a request is awaited.
pub(super) struct Link<T: hyper::rt::Read + hyper::rt::Write> {
    sender: http1::SendRequest<Body>,
    connection: http1::Connection<T, Body>,
    is_over: bool,
}

fn failure(error: hyper::Error) -> io::Error {
    let cause = std::error::Error::source(&error).map(ToString::to_string);
    io::Error::other(cause.unwrap_or_else(|| error.to_string()))
}

impl<T: hyper::rt::Read + hyper::rt::Write + Unpin> Link<T> {
    pub async fn open(wire: T) -> io::Result<Self> {
        let opening = http1::Builder::new().title_case_headers(true).handshake(wire);
        let (sender, connection) = opening.await.map_err(failure)?;
        Ok(Self { sender, connection, is_over: false })
    }

    /// Runs the connection until `poll` is ready.
    async fn drive<R>(
        &mut self,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<hyper::Result<R>>,
    ) -> io::Result<R> {
        poll_fn(|context| {
            let mut end: hyper::Result<()> = Ok(());
            if !self.is_over
                && let Poll::Ready(outcome) = self.connection.poll_without_shutdown(context)
            {
                (self.is_over, end) = (true, outcome);
            }
            // What went wrong after a whole answer does not concern that answer.
            match poll(context) {
                Poll::Pending if self.is_over => {
                    Poll::Ready(Err(end.map_or_else(failure, |()| ErrorKind::UnexpectedEof.into())))
                }
                outcome => outcome.map_err(failure),
            }
        })
        .await
    }

    /// Whether the server has kept it open since the last response.
    async fn is_usable(&mut self) -> bool {
        self.drive(|_| Poll::Ready(Ok(()))).await.is_ok() && !self.is_over && self.sender.is_ready()
    }

    /// The body of the answer.
    pub async fn ask(
        &mut self,
        request: hyper::Request<Body>,
        most_bytes: usize,
    ) -> io::Result<Vec<u8>> {
        let mut answer = pin!(self.sender.send_request(request));
        let mut incoming = self.drive(|context| answer.as_mut().poll(context)).await?.into_body();
        let mut body: Vec<u8> = Vec::new();
        while let Some(piece) = self.drive(|context| poll_data(&mut incoming, context)).await? {
            if body.len() + piece.len() > most_bytes {
                let message = format!("the answer is longer than the limit of {most_bytes} bytes");
                return Err(io::Error::new(ErrorKind::QuotaExceeded, message));
            }
            body.extend_from_slice(&piece);
            crate::socket::pause().await;
        }
        Ok(body)
    }

    /// The wire, and what was read from it and not used.
    pub fn into_parts(self) -> (T, Bytes) {
        let parts = self.connection.into_parts();
        (parts.io, parts.read_buf)
    }
}

/// A socket as `rustls` wants it: where it would wait, it gives `WouldBlock` and wakes the task later.
struct Nonblocking(Stream, Waker);

fn or_would_block<T>(poll: Poll<io::Result<T>>) -> io::Result<T> {
    if let Poll::Ready(outcome) = poll { outcome } else { Err(ErrorKind::WouldBlock.into()) }
}

impl Read for Nonblocking {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        or_would_block(self.0.poll_read(&Context::from_waker(&self.1), buffer))
    }
}

impl Write for Nonblocking {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        or_would_block(self.0.poll_write(&Context::from_waker(&self.1), &[IoSlice::new(bytes)]))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

type TlsStream = StreamOwned<ClientConnection, Nonblocking>;

struct Tls(TlsStream);

impl Tls {
    fn poll<T>(
        &mut self,
        context: &Context<'_>,
        operation: impl FnOnce(&mut TlsStream) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        self.0.sock.1.clone_from(context.waker());
        match operation(&mut self.0) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Poll::Pending,
            outcome => Poll::Ready(outcome),
        }
    }
}

impl hyper::rt::Read for Tls {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        mut buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        let mut chunk = [0; 16 << 10];
        let room = chunk.len().min(buffer.remaining());
        let count = self.poll(context, |tls| match tls.read(&mut chunk[..room]) {
            // Many servers close without TLS's own goodbye. `hyper` notices a body that is cut short.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
            outcome => outcome,
        });
        count.map_ok(|count| buffer.put_slice(&chunk[..count]))
    }
}

impl hyper::rt::Write for Tls {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, |tls| tls.write(bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(context, Write::flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Trusts the system's roots, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
static CONFIG: LazyLock<Result<Arc<ClientConfig>, rustls::Error>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let builder = ClientConfig::builder_with_provider(crate::secure::PROVIDER.clone());
    Ok(Arc::new(
        builder
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth(),
    ))
});

/// A connection to an HTTPS server, which is made again if the server has closed it.
pub struct Client {
    host: String,
    port: u16,
    link: Link<Tls>,
}

impl Client {
    pub async fn connect(host: &str, port: u16) -> io::Result<Self> {
        let config = kc3_scheduler::offload(|| CONFIG.clone()).await.map_err(io::Error::other)?;
        let name = host.trim_matches(['[', ']']).to_owned().try_into().map_err(io::Error::other)?;
        let session = ClientConnection::new(config, name).map_err(io::Error::other)?;
        let socket = Nonblocking(Stream::connect(host, port).await?, Waker::noop().clone());
        let mut tls = Tls(StreamOwned::new(session, socket));
        while tls.0.conn.is_handshaking() {
            poll_fn(|context| tls.poll(context, |tls| tls.conn.complete_io(&mut tls.sock))).await?;
        }
        Ok(Self { host: host.to_owned(), port, link: Link::open(tls).await? })
    }

    /// The host, the port and the target in an `https://` URL.
    pub fn split_url(url: &str) -> Option<(String, u16, String)> {
        let uri = url.parse::<hyper::Uri>().ok().filter(|uri| uri.scheme_str() == Some("https"))?;
        let query = uri.query().map_or(String::new(), |query| format!("?{query}"));
        Some((
            uri.host()?.to_owned(),
            uri.port_u16().unwrap_or(443),
            format!("{}{query}", uri.path()),
        ))
    }

    /// The body of the answer to a `GET`, or to a `POST` of an encoded form.
    pub async fn ask(
        &mut self,
        target: &str,
        form: Option<Bytes>,
        most_bytes: usize,
    ) -> io::Result<Vec<u8>> {
        let port = if self.port == 443 { String::new() } else { format!(":{}", self.port) };
        let mut request =
            hyper::Request::builder().uri(target).header(HOST, format!("{}{port}", self.host));
        request = request.header(ACCEPT, "application/json").header(USER_AGENT, "kc3");
        if form.is_some() {
            request =
                request.method("POST").header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        }
        let request = request.body(form.unwrap_or_default().into()).map_err(io::Error::other)?;
        if !self.link.is_usable().await {
            *self = Self::connect(&self.host, self.port).await?;
        }
        self.link.ask(request, most_bytes).await
    }
}
