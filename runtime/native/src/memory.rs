//! Executable memory. Each piece is written, then made executable, and never written again.

use memmap2::{Mmap, MmapMut};
use parking_lot::Mutex;
use std::fs::File;
use std::io::{self, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Code {
    pages: Mmap,
    start: usize,
}

const PAGE: usize = 4096;
const CACHE_LINE: usize = 64;

/// Each piece starts in its page where the last ended in its own. Were all at the start, they would
/// evict each other from the same few sets of the processor's caches.
static NEXT_START: AtomicUsize = AtomicUsize::new(0);

/// Where `perf` looks for the names of code that no file holds.
static PERF_MAP: LazyLock<Option<Mutex<File>>> = LazyLock::new(|| {
    std::env::var_os("KC3_PERF_MAP").filter(|value| value == "1")?;
    let path = format!("/tmp/perf-{}.map", std::process::id());
    // Others can write to that folder, so a link there is not followed.
    let file = std::fs::remove_file(&path).or(Ok(())).and_then(|()| File::create_new(&path));
    file.inspect_err(|error| eprintln!("warning: cannot write {path}: {error}"))
        .ok()
        .map(Mutex::new)
});

impl Code {
    pub fn new(bytes: &[u8], name: impl FnOnce() -> String) -> io::Result<Self> {
        let start = NEXT_START.fetch_add(bytes.len().next_multiple_of(CACHE_LINE), Relaxed) % PAGE;
        let mut pages = MmapMut::map_anon(start + bytes.len())?;
        pages[start..].copy_from_slice(bytes);
        let code = Self { pages: pages.make_exec()?, start };
        if let Some(file) = &*PERF_MAP {
            let line =
                format!("{:x} {:x} {}\n", code.address(), bytes.len(), name().replace('\n', " "));
            file.lock().write_all(line.as_bytes()).ok();
        }
        Ok(code)
    }

    pub fn address(&self) -> usize {
        self.pages[self.start..].as_ptr().expose_provenance()
    }
}
