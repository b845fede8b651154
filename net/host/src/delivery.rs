//! Sending what may be long, at the pace of its reader.

use crate::message::{Answered, Content, Refusal, Reply};
use kc3_lang::Fault;
use kc3_net::http::{Body, Writer};
use kc3_scheduler::block_on;
use kc3_scheduler::limits::THREAD_STACK_BYTES;
use std::io::{self, BufWriter, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A shorter reply is made whole before it is sent.
const WHOLE_BYTES: usize = 256 << 10;
const PIECE_BYTES: usize = 64 << 10;
/// Long replies, imports and backups that go on at once. Each has a thread.
const TRANSFERS: usize = 64;

static RUNNING: AtomicUsize = AtomicUsize::new(0);

struct Place;

impl Drop for Place {
    fn drop(&mut self) {
        RUNNING.fetch_sub(1, Relaxed);
    }
}

/// Starts work that waits for a client. A thread of a shared pool would be kept from others.
pub(crate) fn start_transfer(work: impl FnOnce() + Send + 'static) -> Result<(), Refusal> {
    let (running, place) = (RUNNING.fetch_add(1, Relaxed), Place);
    if running >= TRANSFERS {
        let message = format!("{TRANSFERS} long transfers are under way");
        return Err(Refusal::new(503, "busy", message).with_header("retry-after", "1"));
    }
    let thread =
        std::thread::Builder::new().name("kc3-transfer".into()).stack_size(THREAD_STACK_BYTES);
    thread.spawn(move || {
        let _place = place;
        work();
    })?;
    Ok(())
}

#[derive(Default)]
struct Short {
    bytes: Vec<u8>,
    has_overflowed: bool,
}

impl Write for Short {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.has_overflowed |= self.bytes.len() + bytes.len() > WHOLE_BYTES;
        if self.has_overflowed {
            Err(io::ErrorKind::QuotaExceeded.into())
        } else {
            self.bytes.write(bytes)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Piped<'a>(&'a Writer);

impl Write for Piped<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        Ok(block_on(self.0.write(piece)).map(|()| piece.len())?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A reply of what `write` writes, which is called again if that is long. It is for a thread that may block.
pub(crate) fn written(
    content_type: &str,
    write: impl Fn(&mut dyn Write) -> Result<(), Fault> + Send + 'static,
) -> Answered {
    let mut short = Short::default();
    let outcome = write(&mut short);
    if !short.has_overflowed {
        return Ok(outcome.map(|()| Reply::whole(content_type, short.bytes))?);
    }
    let (writer, body) = Body::streamed();
    start_transfer(move || {
        let mut out = BufWriter::with_capacity(PIECE_BYTES, Piped(&writer));
        // Otherwise the body breaks off, so that no client takes it for whole.
        if write(&mut out).is_ok() && out.flush().is_ok() {
            writer.finish();
        }
    })?;
    Ok(Reply::new(content_type, Content::Streamed(body)))
}
