//! Bodies in gzip, a bounded step at a time.

use bytes::{Buf, Bytes};
use flate2::Compression;
use flate2::write::{GzEncoder, MultiGzDecoder};
use std::io::{self, Write};
use std::task::{Context, Poll};

/// About a millisecond of work.
const STEP_BYTES: usize = 64 << 10;

pub(super) struct Packer {
    encoder: GzEncoder<Vec<u8>>,
    input: Bytes,
    /// The encoder may hold back some of what it was given.
    is_holding: bool,
    has_worked: bool,
    is_finished: bool,
}

impl Default for Packer {
    fn default() -> Self {
        let encoder = GzEncoder::new(Vec::new(), Compression::fast());
        Self {
            encoder,
            input: Bytes::new(),
            is_holding: false,
            has_worked: false,
            is_finished: false,
        }
    }
}

impl Packer {
    /// `None` if it is too long for one step.
    pub fn at_once(bytes: &[u8]) -> Option<Bytes> {
        let mut encoder = (bytes.len() <= STEP_BYTES).then(Self::default)?.encoder;
        encoder.write_all(bytes).and_then(|()| encoder.finish()).ok().map(Bytes::from)
    }

    /// When the source has nothing for now, all that it gave is sent.
    pub fn poll_piece(
        &mut self,
        context: &mut Context<'_>,
        mut source: impl FnMut(&mut Context<'_>) -> Poll<io::Result<Option<Bytes>>>,
    ) -> Poll<io::Result<Option<Bytes>>> {
        while self.encoder.get_ref().is_empty() {
            if self.is_finished {
                return Poll::Ready(Ok(None));
            } else if self.input.is_empty() {
                match source(context)? {
                    Poll::Ready(Some(piece)) => self.input = piece,
                    Poll::Ready(None) => {
                        self.is_finished = true;
                        self.encoder.try_finish()?;
                    }
                    Poll::Pending if std::mem::take(&mut self.is_holding) => {
                        self.encoder.flush()?
                    }
                    Poll::Pending => return Poll::Pending,
                }
            } else if std::mem::take(&mut self.has_worked) {
                context.waker().wake_by_ref();
                return Poll::Pending;
            } else {
                self.encoder.write_all(&self.input.split_to(self.input.len().min(STEP_BYTES)))?;
                (self.is_holding, self.has_worked) = (true, true);
            }
        }
        Poll::Ready(Ok(Some(std::mem::take(self.encoder.get_mut()).into())))
    }
}

pub(super) struct Unpacker {
    decoder: MultiGzDecoder<Vec<u8>>,
    input: Bytes,
    has_begun: bool,
}

impl Default for Unpacker {
    fn default() -> Self {
        Self { decoder: MultiGzDecoder::new(Vec::new()), input: Bytes::new(), has_begun: false }
    }
}

fn damaged(error: io::Error) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the body is not valid gzip: {error}"))
}

impl Unpacker {
    pub fn is_hungry(&self) -> bool {
        self.input.is_empty()
    }

    pub fn feed(&mut self, piece: Bytes) {
        self.has_begun |= !piece.is_empty();
        self.input = piece;
    }

    /// Unpacks some of what it was fed. However well that is packed, it gives little at a time.
    pub fn step(&mut self) -> io::Result<Bytes> {
        const INPUT_BYTES: usize = 1 << 10;
        while !self.is_hungry() && self.decoder.get_ref().len() < STEP_BYTES {
            let some = &self.input[..self.input.len().min(INPUT_BYTES)];
            match self.decoder.write(some).map_err(damaged)? {
                0 => return Err(damaged(io::ErrorKind::WriteZero.into())),
                count => self.input.advance(count),
            }
        }
        if self.is_hungry() {
            self.decoder.flush().map_err(damaged)?;
        }
        Ok(std::mem::take(self.decoder.get_mut()).into())
    }

    /// The last bytes, once the checksum has been found right.
    pub fn finish(mut self) -> io::Result<Bytes> {
        if self.has_begun {
            self.decoder.try_finish().map_err(damaged)?;
        }
        Ok(std::mem::take(self.decoder.get_mut()).into())
    }
}
