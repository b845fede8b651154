//! Messages on a link between databases, and the setting up of such a link.
//!
//! A frame is a little-endian `u32` length, a kind, and that many bytes. The top bit of the kind
//! says that the message goes on in the next frame.

use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::secure::{Link, ReadHalf, WriteHalf};

const MAX_FRAME_BYTES: usize = 1 << 20;
const BUFFER_BYTES: usize = 32 << 10;
const CONTINUED: u8 = 0x80;
const CONNECT_TIME: Duration = Duration::from_secs(3);

pub fn nonsense(what: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("the other end sent nonsense: {what}"))
}

/// Connects to the first address of `HOST:PORT` that answers.
pub fn dial(address: &str) -> io::Result<TcpStream> {
    let mut failure = io::Error::new(ErrorKind::NotFound, "the name has no address");
    for address in address.to_socket_addrs()? {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        match socket.connect_timeout(&address.into(), CONNECT_TIME) {
            // With nobody listening, a connection to a port of this host can meet itself.
            Ok(()) if socket.local_addr()?.as_socket() == Some(address) => {
                failure = ErrorKind::ConnectionRefused.into();
            }
            Ok(()) => return Ok(socket.into()),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

pub struct FrameReader {
    input: BufReader<ReadHalf>,
    message: Vec<u8>,
}

pub struct FrameWriter(BufWriter<WriteHalf>);

/// Splits a link. A read fails after `silence`, and a write after `stall`, without progress.
pub fn frames(
    link: Link,
    silence: Duration,
    stall: Duration,
) -> io::Result<(FrameReader, FrameWriter)> {
    link.stream().set_read_timeout(Some(silence))?;
    link.stream().set_write_timeout(Some(stall))?;
    let (input, output) = link.split();
    let input = BufReader::with_capacity(BUFFER_BYTES, input);
    Ok((
        FrameReader { input, message: Vec::new() },
        FrameWriter(BufWriter::with_capacity(BUFFER_BYTES, output)),
    ))
}

fn reworded(error: io::Error, when_late: &str) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => {
            io::Error::new(ErrorKind::TimedOut, when_late)
        }
        ErrorKind::UnexpectedEof => io::Error::new(error.kind(), "the other end closed the link"),
        _ => error,
    }
}

impl FrameReader {
    /// The kind and the bytes of the next message. Memory is taken only as bytes arrive.
    /// From its kind and its first frame, `most` tells how long it may be.
    pub fn next(&mut self, most: impl Fn(u8, &[u8]) -> usize) -> io::Result<(u8, &[u8])> {
        self.message.clear();
        self.message.shrink_to(MAX_FRAME_BYTES);
        let silent = |error| reworded(error, "the other end fell silent");
        let first = self.frame().map_err(silent)?;
        let (kind, mut last) = (first & !CONTINUED, first);
        let most = most(kind, &self.message);
        while self.message.len() + usize::from(last & CONTINUED != 0) <= most {
            if last & !CONTINUED != kind {
                return Err(nonsense("a message that changes its kind"));
            }
            if last & CONTINUED == 0 {
                return Ok((kind, &self.message));
            }
            last = self.frame().map_err(silent)?;
        }
        Err(nonsense(format!("a message of kind {kind} and more than {most} bytes")))
    }

    fn frame(&mut self) -> io::Result<u8> {
        let mut head = [0; 5];
        self.input.read_exact(&mut head)?;
        let [length @ .., kind] = head;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_FRAME_BYTES || (kind & CONTINUED != 0 && length < MAX_FRAME_BYTES) {
            return Err(nonsense(format!("a frame of {length} bytes")));
        }
        match (&mut self.input).take(length as u64).read_to_end(&mut self.message)? {
            read if read == length => Ok(kind),
            _ => Err(ErrorKind::UnexpectedEof.into()),
        }
    }
}

impl FrameWriter {
    /// Sends a message, or buffers it until `flush`.
    pub fn send(&mut self, kind: u8, mut message: &[u8]) -> io::Result<()> {
        loop {
            let (frame, rest) = message.split_at(message.len().min(MAX_FRAME_BYTES));
            let [a, b, c, d] = (frame.len() as u32).to_le_bytes();
            let head = [a, b, c, d, if rest.is_empty() { kind } else { kind | CONTINUED }];
            self.0.write_all(&head).and_then(|()| self.0.write_all(frame)).map_err(stalled)?;
            if rest.is_empty() {
                return Ok(());
            }
            message = rest;
        }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.0.flush().map_err(stalled)
    }
}

fn stalled(error: io::Error) -> io::Error {
    reworded(error, "the other end stopped reading")
}
