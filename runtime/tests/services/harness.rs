use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub const IKC3: &str = env!("CARGO_BIN_EXE_ikc3");
pub const KC3S: &str = env!("CARGO_BIN_EXE_kc3s");
pub const KC3DB: &str = env!("CARGO_BIN_EXE_kc3db");

pub fn in_package(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

/// A scratch folder that is both the working and the home folder of the commands run in it.
pub struct Home(TempDir);

pub struct Finished {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Home {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.0.path()).env_clear();
        command.env("HOME", self.0.path()).env("TERM", "xterm").env("PORT", "0");
        command.env("PATH", std::env::var_os("PATH").unwrap());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, program: &str, arguments: &[&str], input: &str) -> Finished {
        let mut child = self.command(program, arguments).spawn().unwrap();
        // A command may end without reading its input.
        let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Finished {
            status: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    /// The output of a command that must succeed.
    pub fn output(&self, program: &str, arguments: &[&str], input: &str) -> String {
        let finished = self.run(program, arguments, input);
        assert_eq!(finished.status, Some(0), "{}{}", finished.stdout, finished.stderr);
        finished.stdout
    }

    pub fn start(&self, program: &str, arguments: &[&str]) -> Service {
        let mut child = self.command(program, arguments).stdin(Stdio::null()).spawn().unwrap();
        let stdout = Box::new(BufReader::new(child.stdout.take().unwrap()));
        Service { stdout, stderr: Box::new(BufReader::new(child.stderr.take().unwrap())), child }
    }
}

pub struct Service {
    pub child: Child,
    pub stdout: Box<dyn BufRead>,
    pub stderr: Box<dyn BufRead>,
}

pub fn line(from: &mut dyn BufRead) -> String {
    from.lines().next().expect("the stream has ended").unwrap()
}

/// The port that ends the next line.
pub fn port(from: &mut dyn BufRead) -> String {
    line(from).rsplit([' ', ':']).next().unwrap().to_owned()
}

impl Service {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
