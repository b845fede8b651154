//! An established link. Neither half holds the TLS session while it waits on the socket, so a
//! blocked writer never stops the reader.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

const WIRE_BUFFER_BYTES: usize = 32 << 10;

struct Shared {
    stream: TcpStream,
    session: Option<Mutex<rustls::Connection>>,
}

/// Reads and writes block, within the time limits set on [`Link::stream`].
pub struct Link {
    reader: ReadHalf,
    writer: WriteHalf,
}

pub struct ReadHalf {
    shared: Arc<Shared>,
    wire: Vec<u8>,
    /// The part of `wire` that the session has not taken yet.
    unfed: Range<usize>,
}

/// Unbuffered: a write has reached the socket when it returns. After an error the link is dead.
pub struct WriteHalf {
    shared: Arc<Shared>,
    wire: Vec<u8>,
}

impl Link {
    pub(super) fn new(stream: TcpStream, session: Option<rustls::Connection>) -> Self {
        let wire = vec![0; if session.is_some() { WIRE_BUFFER_BYTES } else { 0 }];
        let shared = Arc::new(Shared { stream, session: session.map(Mutex::new) });
        let reader = ReadHalf { shared: shared.clone(), wire, unfed: 0..0 };
        Self { reader, writer: WriteHalf { shared, wire: Vec::new() } }
    }

    /// The socket, for its addresses, its time limits and `shutdown`.
    pub fn stream(&self) -> &TcpStream {
        self.reader.stream()
    }

    pub fn split(self) -> (ReadHalf, WriteHalf) {
        (self.reader, self.writer)
    }
}

impl ReadHalf {
    pub fn stream(&self) -> &TcpStream {
        &self.shared.stream
    }
}

impl WriteHalf {
    pub fn stream(&self) -> &TcpStream {
        &self.shared.stream
    }
}

/// A closed socket reads as the end of the stream, so messages must show where they end.
impl Read for ReadHalf {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut stream = &self.shared.stream;
        let Some(session) = &self.shared.session else {
            return stream.read(buffer);
        };
        loop {
            let mut session = session.lock();
            match session.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
            if self.unfed.is_empty() {
                drop(session);
                self.unfed = 0..stream.read(&mut self.wire)?;
                if self.unfed.is_empty() {
                    return Ok(0);
                }
            } else {
                self.unfed.start += session.read_tls(&mut &self.wire[self.unfed.clone()])?;
                (session.process_new_packets())
                    .map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
            }
        }
    }
}

impl Write for WriteHalf {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut stream = &self.shared.stream;
        let Some(session) = &self.shared.session else {
            return stream.write(bytes);
        };
        let mut session = session.lock();
        let count = session.writer().write(bytes)?;
        self.wire.clear();
        while session.wants_write() {
            session.write_tls(&mut self.wire)?;
        }
        drop(session);
        stream.write_all(&self.wire)?;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Link {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.reader.read(buffer)
    }
}

impl Write for Link {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
