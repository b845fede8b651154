//! The frames of a remote REPL: a kind, a length in four bytes (big-endian), and that many bytes.

use std::io::{self, ErrorKind, Read, Write};

use crate::cli::{Piece, Progress};

pub const FRAME_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// From the client, first: a byte for each field of its `Screen`.
    Hello = 1,
    /// From the client: a `Piece`, as `IS_WHOLE FIRST_LINE NAME`, a zero byte and the text.
    /// Answered by a `Progress`, as `SUCCEEDED USED`.
    Evaluate,
    /// From the client, at any time. Not answered.
    Interrupt,
    /// From the client: the start of a name. Answered by the names, one a line.
    Complete,
    /// From the client: source. Answered by a byte that says whether it needs no more lines.
    IsWhole,
    Answer,
    Stdout,
    Stderr,
    /// From the client: a question for an `Observer`, in JSON. Answered in JSON.
    Observe,
}

pub fn send(link: &mut impl Write, kind: Kind, bytes: &[u8]) -> io::Result<()> {
    check_len(bytes.len())?;
    link.write_all(&[&[kind as u8], &(bytes.len() as u32).to_be_bytes()[..], bytes].concat())
}

pub fn receive(link: &mut impl Read) -> io::Result<(Kind, Vec<u8>)> {
    use Kind::*;
    let mut header = [0; 5];
    link.read_exact(&mut header)?;
    let [code, len @ ..] = header;
    let kinds = [Hello, Evaluate, Interrupt, Complete, IsWhole, Answer, Stdout, Stderr, Observe];
    let kind = (kinds.into_iter().find(|kind| *kind as u8 == code))
        .ok_or_else(|| io::Error::new(ErrorKind::InvalidData, format!("unknown frame {code}")))?;
    let len = u32::from_be_bytes(len) as usize;
    check_len(len)?;
    let mut bytes = Vec::new();
    if link.take(len as u64).read_to_end(&mut bytes)? < len {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    Ok((kind, bytes))
}

fn check_len(len: usize) -> io::Result<()> {
    match len {
        ..=FRAME_BYTES => Ok(()),
        _ => Err(io::Error::other(format!("a remote REPL takes {FRAME_BYTES} bytes at a time"))),
    }
}

impl<'a> Piece<'a> {
    pub(super) fn encode(&self) -> String {
        format!("{} {} {}\0{}", self.is_whole, self.first_line, self.name, self.text)
    }

    pub(super) fn decode(frame: &'a str) -> Option<Self> {
        let (header, text) = frame.split_once('\0')?;
        let mut fields = header.splitn(3, ' ');
        let (is_whole, first_line) =
            (fields.next()?.parse().ok()?, fields.next()?.parse::<u32>().ok()? as usize);
        Some(Self { is_whole, first_line, name: fields.next()?, text })
    }
}

impl Progress {
    pub(super) fn encode(&self) -> String {
        format!("{} {}", self.succeeded, self.used)
    }

    pub(super) fn decode(frame: &[u8]) -> Option<Self> {
        let (succeeded, used) = str::from_utf8(frame).ok()?.split_once(' ')?;
        Some(Self { succeeded: succeeded.parse().ok()?, used: used.parse().ok()? })
    }
}
