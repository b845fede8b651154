//! Where actors print.

use std::io::{self, Write};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    Out,
    Error,
}

pub(crate) trait Output: Send + Sync {
    /// Writes all of `bytes` in one piece, so that the lines of different actors do not mix.
    fn write(&self, stream: Stream, bytes: &[u8]) -> io::Result<()>;
}

/// The streams of the process, flushed at each write.
pub(crate) struct Standard;

impl Output for Standard {
    fn write(&self, stream: Stream, bytes: &[u8]) -> io::Result<()> {
        match stream {
            Stream::Out => {
                let mut out = io::stdout().lock();
                out.write_all(bytes).and_then(|()| out.flush())
            }
            Stream::Error => io::stderr().lock().write_all(bytes),
        }
    }
}
