//! A process under test: this program, started under another name.
//!
//! It reads requests, each a line of a number and integers, and answers each with that number and
//! integers, or with `!` and an error. It ends with its input, so it never outlives the test.

use super::{cluster, crash, replication};
use crate::Result;
use parking_lot::{Mutex, RwLock};
use rustix::process::{Pid, Signal, kill_process};
use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, Stdio};
use std::sync::{Arc, mpsc};
use std::time::Duration;

pub const NAME: &str = "kc3-stress-node";
/// Longer than any call may take by the store's own limits.
const HANG: Duration = Duration::from_secs(80);
/// The number under which a node says that it has started.
const READY: u64 = 0;

pub type Handler = Box<dyn Fn(&[i64]) -> Result<Vec<i64>> + Send + Sync>;

#[derive(Debug)]
pub enum Reply {
    Done(Vec<i64>),
    Failed(String),
    /// The node was down.
    NotSent,
    /// The node went down before it answered.
    Lost,
}

fn joined(numbers: &[i64]) -> String {
    numbers.iter().map(|number| format!(" {number}")).collect()
}

fn answer(number: u64, outcome: Result<Vec<i64>>) {
    let line = match outcome {
        Ok(numbers) => format!("{number} {}\n", joined(&numbers)),
        Err(error) => format!("{number} !{}\n", error.to_string().replace('\n', " ")),
    };
    let _ = std::io::stdout().write_all(line.as_bytes());
}

fn numbers(text: &str) -> Vec<i64> {
    text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

/// The node's own `main`. The arguments are its threads, its role, and what the role takes.
pub fn main() -> ! {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let started = match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [_, "writer", rest @ ..] => crash::start_node(rest),
        [_, "peer", rest @ ..] => replication::start_node(rest),
        [_, "member", rest @ ..] => cluster::start_node(rest),
        [_, "time" | "memory", rest @ ..] => crate::bench::store::start_node(rest),
        _ => Err("unknown role".into()),
    };
    let handler = started.unwrap_or_else(|error| {
        answer(READY, Err(error));
        std::process::exit(1)
    });
    answer(READY, Ok(Vec::new()));
    let serve = || {
        let mut line = String::new();
        while std::io::stdin().read_line(&mut line).is_ok_and(|read| read > 0) {
            if let [number, request @ ..] = &numbers(&std::mem::take(&mut line))[..] {
                answer(*number as u64, handler(request));
            }
        }
        std::process::exit(0)
    };
    std::thread::scope(|scope| {
        (1..arguments[0].parse().unwrap_or(1)).for_each(|_: u32| _ = scope.spawn(serve));
        serve()
    })
}

/// Who waits for which answer. `None` once the process has ended.
type Waiting = Mutex<Option<HashMap<u64, mpsc::SyncSender<Reply>>>>;

struct Process {
    child: Mutex<Child>,
    /// The input, and the number of the last request.
    input: Mutex<(ChildStdin, u64)>,
    waiting: Arc<Waiting>,
}

/// A place for a process, which may be down. It is killed on drop.
#[derive(Default)]
pub struct Node(RwLock<Option<Arc<Process>>>);

fn await_reply(replied: &mpsc::Receiver<Reply>) -> Reply {
    match replied.recv_timeout(HANG) {
        Ok(reply) => reply,
        Err(mpsc::RecvTimeoutError::Disconnected) => Reply::Lost,
        Err(mpsc::RecvTimeoutError::Timeout) => Reply::Failed(format!("a call hung for {HANG:?}")),
    }
}

impl Node {
    /// Starts the process, and waits until it takes requests.
    pub fn start(&self, threads: u32, arguments: &[String]) -> Result<()> {
        self.kill();
        let mut command = crate::own_command(NAME)?;
        // Freed memory goes back at once, so that what is resident is what is used.
        command.envs((arguments[0] == "memory").then_some(("MIMALLOC_PURGE_DELAY", "0")));
        command
            .arg(threads.to_string())
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = command.spawn()?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).ok_or("no pipes")?;
        let (reply, replied) = mpsc::sync_channel(1);
        let waiting = Arc::new(Mutex::new(Some(HashMap::from([(READY, reply)]))));
        let process =
            Process { child: Mutex::new(child), input: Mutex::new((input, READY)), waiting };
        let waiting = process.waiting.clone();
        *self.0.write() = Some(Arc::new(process));
        std::thread::Builder::new().spawn(move || {
            let (mut output, mut line) = (BufReader::new(output), String::new());
            while output.read_line(&mut line).is_ok() && line.ends_with('\n') {
                let (number, rest) = line.split_once(' ').unwrap_or_default();
                let reply = match rest.strip_prefix('!') {
                    Some(error) => Reply::Failed(error.trim_end().into()),
                    None => Reply::Done(numbers(rest)),
                };
                let caller = number.parse().ok().and_then(|n| waiting.lock().as_mut()?.remove(&n));
                caller.map(|caller| caller.send(reply));
                line.clear();
            }
            *waiting.lock() = None;
        })?;
        match await_reply(&replied) {
            Reply::Done(_) => Ok(()),
            other => Err(format!("a process did not start: {other:?}").into()),
        }
    }

    pub fn call(&self, request: &[i64]) -> Reply {
        let Some(process) = self.0.read().clone() else { return Reply::NotSent };
        let (reply, replied) = mpsc::sync_channel(1);
        let mut input = process.input.lock();
        input.1 += 1;
        let number = input.1;
        if process.waiting.lock().as_mut().map(|all| all.insert(number, reply)).is_none() {
            return Reply::NotSent;
        }
        let _ = input.0.write_all(format!("{number}{}\n", joined(request)).as_bytes());
        drop(input);
        await_reply(&replied)
    }

    /// The answer to a request that must succeed.
    pub fn ask(&self, request: &[i64]) -> Result<Vec<i64>> {
        match self.call(request) {
            Reply::Done(numbers) => Ok(numbers),
            other => Err(format!("request {request:?}: {other:?}").into()),
        }
    }

    /// Whether the process has ended without having been killed.
    pub fn has_died(&self) -> bool {
        self.0.read().as_ref().is_some_and(|process| process.waiting.lock().is_none())
    }

    /// `kill -9`.
    pub fn kill(&self) {
        if let Some(process) = self.0.write().take() {
            let mut child = process.child.lock();
            let _ = child.kill().and_then(|()| child.wait());
        }
    }

    pub fn set_paused(&self, paused: bool) -> Result<()> {
        let signal = if paused { Signal::STOP } else { Signal::CONT };
        let send =
            |process: &Arc<Process>| kill_process(Pid::from_child(&process.child.lock()), signal);
        Ok(self.0.read().iter().try_for_each(send)?)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}
