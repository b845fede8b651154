//! Executable memory. Each piece is written, then made executable, and never written again.

use memmap2::{Mmap, MmapMut};
use parking_lot::Mutex;
use std::fs::File;
use std::io::{self, Write};
use std::sync::LazyLock;

pub struct Code(Mmap);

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
        let mut pages = MmapMut::map_anon(bytes.len())?;
        pages.copy_from_slice(bytes);
        let code = Self(pages.make_exec()?);
        if let Some(file) = &*PERF_MAP {
            let line =
                format!("{:x} {:x} {}\n", code.address(), bytes.len(), name().replace('\n', " "));
            file.lock().write_all(line.as_bytes()).ok();
        }
        Ok(code)
    }

    pub fn address(&self) -> usize {
        self.0.as_ptr().expose_provenance()
    }
}
