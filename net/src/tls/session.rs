//! TLS on a socket that never blocks.

use crate::reactor::{Direction, Watched};
use mio::net::TcpStream;
use rustix::net::SendFlags;
use rustls::CertificateError;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::task::{Context, Poll, Waker, ready};

pub(crate) const HTTP2: &[u8] = b"h2";

/// `rustls` has only the names of its variants for the commonest faults of a certificate.
fn refusal(error: rustls::Error) -> io::Error {
    let cause = match &error {
        rustls::Error::InvalidCertificate(fault) => match fault {
            CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                Some("no trusted authority has signed it; give its own as `ca_file`")
            }
            CertificateError::Other(other) if other.to_string() == "CaUsedAsEndEntity" => {
                Some("it is an authority's and no server's; make it with basicConstraints=CA:FALSE")
            }
            _ => None,
        },
        _ => None,
    };
    match cause {
        Some(cause) => {
            io::Error::new(ErrorKind::InvalidData, format!("the certificate is refused: {cause}"))
        }
        None => io::Error::new(ErrorKind::InvalidData, error),
    }
}

/// A write that raises no signal if the other end has gone.
pub(crate) fn send(socket: &TcpStream, parts: &[IoSlice<'_>]) -> io::Result<usize> {
    socket2::SockRef::from(socket)
        .send_vectored_with_flags(parts, SendFlags::NOSIGNAL.bits() as i32)
}

struct Sending<'a>(&'a TcpStream);

impl Write for Sending<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        send(self.0, &[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        send(self.0, parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

type Socket = Watched<TcpStream>;

pub(crate) struct Session(pub(super) rustls::Connection);

impl Session {
    pub fn speaks_http2(&self) -> bool {
        self.0.alpn_protocol() == Some(HTTP2)
    }

    pub fn poll_flush(&mut self, socket: &Socket, context: &Context<'_>) -> Poll<io::Result<()>> {
        while self.0.wants_write() {
            ready!(
                socket.poll(Direction::Write, context, |it| self.0.write_tls(&mut Sending(it)))
            )?;
        }
        Poll::Ready(Ok(()))
    }

    /// Takes in some records, and counts their bytes.
    fn poll_receive(&mut self, socket: &Socket, context: &Context<'_>) -> Poll<io::Result<usize>> {
        let count = ready!(socket.poll(Direction::Read, context, |it| self.0.read_tls(it)))?;
        let outcome = self.0.process_new_packets();
        // An alert, or an answer to new keys. The next write reports a failure to send it.
        let _ = self.poll_flush(socket, context);
        Poll::Ready(outcome.map(|_| count).map_err(refusal))
    }

    pub fn poll_handshake(
        &mut self,
        socket: &Socket,
        context: &Context<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.poll_flush(socket, context))?;
            if !self.0.is_handshaking() {
                return Poll::Ready(Ok(()));
            } else if ready!(self.poll_receive(socket, context))? == 0 {
                let message = "the connection ended during the TLS handshake";
                return Poll::Ready(Err(io::Error::new(ErrorKind::UnexpectedEof, message)));
            }
        }
    }

    pub fn poll_read(
        &mut self,
        socket: &Socket,
        context: &Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        const READS_PER_TURN: usize = 64;
        for _ in 0..READS_PER_TURN {
            match self.0.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Many close without TLS's own goodbye. HTTP notices a body that is cut short.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    return Poll::Ready(Ok(0));
                }
                outcome => return Poll::Ready(outcome),
            }
            ready!(self.poll_receive(socket, context))?;
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }

    /// What it has counted may still wait for a flush.
    pub fn poll_write(
        &mut self,
        socket: &Socket,
        context: &Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_flush(socket, context))?;
        let count = self.0.writer().write_vectored(parts)?;
        let _ = self.poll_flush(socket, context)?;
        Poll::Ready(Ok(count))
    }

    /// Tells of the end, if there is room for that.
    pub fn say_goodbye(&mut self, socket: &Socket) {
        self.0.send_close_notify();
        let _ = self.poll_flush(socket, &Context::from_waker(Waker::noop()));
    }
}
