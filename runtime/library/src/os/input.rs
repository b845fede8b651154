//! Standard input.

use crate::module::Module;
use kc3_lang::{Fault, Value, limits};
use kc3_scheduler::offload;
use kc3_vm::{Builtin, Outcome, Stop};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use std::collections::VecDeque;
use std::io::{self, PipeReader};

const CHUNK_BYTES: usize = 64 << 10;

pub(crate) static IO: Module = Module {
    name: "IO",
    builtins: &[
        Builtin::effect(
            "read_line()",
            "The next line of standard input without its end, or `void` when there is none.",
            |_, _| read(Unread::line),
        ),
        Builtin::effect("read_all()", "The rest of standard input.", |_, _| read(Unread::all)),
    ],
    source: "
## gets([prompt])
## Writes the prompt, and gives the next line of standard input with a newline, or `void`.
def gets = fn {
  () { if line = read_line() do line + \"\\n\" end }
  (prompt) {
    write_str(prompt)
    gets()
  }
}
",
};

struct Unread {
    bytes: VecDeque<u8>,
    /// How many of them are known to hold no line end.
    searched: usize,
}

static UNREAD: Mutex<Unread> = Mutex::new(Unread { bytes: VecDeque::new(), searched: 0 });

impl Unread {
    fn line(&mut self, at_end: bool) -> Option<Value> {
        let end = self
            .bytes
            .range(self.searched..)
            .position(|byte| *byte == b'\n')
            .map(|at| self.searched + at + 1);
        self.searched = self.bytes.len();
        let mut line: Vec<u8> =
            self.bytes.drain(..end.or(at_end.then_some(self.searched))?).collect();
        self.searched = 0;
        if line.pop_if(|last| *last == b'\n').is_some() {
            line.pop_if(|last| *last == b'\r');
        } else if line.is_empty() {
            return Some(Value::VOID);
        }
        Some(Value::from_bytes(&line))
    }

    fn all(&mut self, at_end: bool) -> Option<Value> {
        self.searched = 0;
        at_end.then(|| Value::from_bytes(&Vec::from(std::mem::take(&mut self.bytes))))
    }
}

fn read(take: fn(&mut Unread, bool) -> Option<Value>) -> Outcome {
    if let Some(value) = UNREAD.try_lock().and_then(|mut unread| take(&mut unread, false)) {
        return Ok(value);
    }
    let (abandoned, waiting) = io::pipe()?;
    let job = offload(move || wait_for(take, &abandoned));
    Err(Stop::future(async move {
        let _waiting = waiting;
        job.await
    }))
}

/// Gives up when the other end of `abandoned` closes, so that an interrupted read does not take
/// what is typed at the next prompt.
fn wait_for(
    take: fn(&mut Unread, bool) -> Option<Value>,
    abandoned: &PipeReader,
) -> Result<Value, Fault> {
    let (stdin, mut unread) = (io::stdin(), UNREAD.lock());
    let (mut chunk, mut at_end) = (vec![0; CHUNK_BYTES], false);
    loop {
        if let Some(value) = take(&mut unread, at_end) {
            return Ok(value);
        }
        let mut ends = [PollFd::new(&stdin, PollFlags::IN), PollFd::new(abandoned, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut ends, None)).map_err(io::Error::from)?;
        if !ends[1].revents().is_empty() {
            return Ok(Value::VOID);
        }
        let count = rustix::io::retry_on_intr(|| rustix::io::read(&stdin, &mut chunk[..]))
            .map_err(io::Error::from)?;
        limits::BYTES.check(unread.bytes.len() + count)?;
        unread.bytes.extend(&chunk[..count]);
        at_end = count == 0;
    }
}
