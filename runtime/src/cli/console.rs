//! Output that shares a terminal with a line being edited.

use std::io::{self, IsTerminal};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustyline::ExternalPrinter;

use kc3_vm::output::{Output, Standard, Stream};

/// Printing actors wait when the terminal is this far behind.
const BACKLOG_BYTES: usize = 1 << 20;

#[derive(Default)]
struct State {
    editing: bool,
    backlog: Vec<u8>,
    /// The last text left the cursor inside a line, which a prompt would overwrite.
    inside_line: bool,
}

/// While a line is edited, text goes through the editor, which redraws the line below it.
#[derive(Default)]
pub(crate) struct Console {
    state: Mutex<State>,
    changed: Condvar,
}

impl Console {
    /// The printer blocks until the editor takes its text, so it has a thread of its own.
    pub fn attach(
        self: &Arc<Self>,
        mut printer: impl ExternalPrinter + Send + 'static,
    ) -> io::Result<()> {
        let console = self.clone();
        let forward = move || {
            let mut state = console.state.lock();
            loop {
                console.changed.wait_while(&mut state, |state| state.backlog.is_empty());
                let text =
                    String::from_utf8_lossy(&std::mem::take(&mut state.backlog)).into_owned();
                console.changed.notify_all();
                // If the terminal is gone, the editor reports it.
                let _ = MutexGuard::unlocked(&mut state, || printer.print(text));
            }
        };
        std::thread::Builder::new().name("kc3-console".into()).spawn(forward).map(drop)
    }

    pub fn while_editing<T>(&self, edit: impl FnOnce() -> T) -> io::Result<T> {
        let mut state = self.state.lock();
        if std::mem::take(&mut state.inside_line) {
            Standard.write(Stream::Out, b"\n")?;
        }
        state.editing = true;
        let outcome = MutexGuard::unlocked(&mut state, edit);
        state.editing = false;
        self.changed.notify_all();
        Standard.write(Stream::Out, &std::mem::take(&mut state.backlog))?;
        Ok(outcome)
    }
}

impl Output for Console {
    fn write(&self, stream: Stream, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() || (stream == Stream::Error && !io::stderr().is_terminal()) {
            return Standard.write(stream, bytes);
        }
        let mut state = self.state.lock();
        self.changed
            .wait_while(&mut state, |state| state.editing && state.backlog.len() > BACKLOG_BYTES);
        if state.editing {
            state.backlog.extend_from_slice(bytes);
            self.changed.notify_all();
            return Ok(());
        }
        state.inside_line = !bytes.ends_with(b"\n");
        Standard.write(stream, bytes)
    }
}
