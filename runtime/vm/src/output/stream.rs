//! What text is written to.

use std::io;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Out,
    Error,
}

pub trait Output: Send + Sync {
    /// Writes all of `bytes` in one piece, so that the lines of different actors do not mix.
    fn write(&self, stream: Stream, bytes: &[u8]) -> io::Result<()>;

    /// The same, or `None` and nothing written if that might wait for a reader.
    fn try_write(&self, _stream: Stream, _bytes: &[u8]) -> Option<io::Result<()>> {
        None
    }
}
