//! Standard output and standard error.

use super::stream::{Output, Stream};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, OnceLock};

/// A pipe that has any room takes this much without blocking.
const PIPE_BYTES: usize = rustix::pipe::PIPE_BUF;

/// The streams of the process, unbuffered.
pub struct Standard;

static WRITING: [Mutex<()>; 2] = [Mutex::new(()), Mutex::new(())];
static READER_HAS_LEFT: AtomicBool = AtomicBool::new(false);

impl Stream {
    fn fd(self) -> BorrowedFd<'static> {
        if self == Self::Out { rustix::stdio::stdout() } else { rustix::stdio::stderr() }
    }

    fn wait_for_room(self, limit: Option<&Timespec>) -> bool {
        poll(&mut [PollFd::from_borrowed_fd(self.fd(), PollFlags::OUT)], limit) == Ok(1)
    }

    fn is_file(self) -> bool {
        static IS_FILE: [OnceLock<bool>; 2] = [OnceLock::new(), OnceLock::new()];
        let is_file =
            |stat: rustix::fs::Stat| rustix::fs::FileType::from_raw_mode(stat.st_mode).is_file();
        *IS_FILE[self as usize].get_or_init(|| rustix::fs::fstat(self.fd()).is_ok_and(is_file))
    }

    fn write_all(self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match rustix::io::write(self.fd(), bytes).map_err(io::Error::from) {
                Ok(count) => bytes = &bytes[count..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // Another program may have left the stream non-blocking.
                Err(error) if error.kind() == ErrorKind::WouldBlock => _ = self.wait_for_room(None),
                Err(error) => {
                    READER_HAS_LEFT.fetch_or(
                        self == Self::Out && error.kind() == ErrorKind::BrokenPipe,
                        Relaxed,
                    );
                    return Err(error);
                }
            }
        }
        Ok(())
    }
}

impl Standard {
    /// Always the same one, so that all who write to it share its queue.
    pub fn shared() -> Arc<dyn Output> {
        static SHARED: LazyLock<Arc<dyn Output>> = LazyLock::new(|| Arc::new(Standard));
        SHARED.clone()
    }

    /// Whether standard output is a pipe that was found closed, as by `head`.
    pub fn reader_has_left() -> bool {
        READER_HAS_LEFT.load(Relaxed)
    }
}

impl Output for Standard {
    fn write(&self, stream: Stream, bytes: &[u8]) -> io::Result<()> {
        let _writing = WRITING[stream as usize].lock();
        stream.write_all(bytes)
    }

    fn try_write(&self, stream: Stream, bytes: &[u8]) -> Option<io::Result<()>> {
        let _writing = WRITING[stream as usize].try_lock()?;
        let is_quick = stream.is_file()
            || (bytes.len() <= PIPE_BYTES && stream.wait_for_room(Some(&Timespec::default())));
        is_quick.then(|| stream.write_all(bytes))
    }
}
