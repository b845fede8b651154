use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use kc3_tests::{Folder, Output, binary, root};
use rustix::process::{Pid, Signal, kill_process};

pub fn in_repository(path: &str) -> String {
    root().join(path).display().to_string()
}

/// A scratch folder that is both the working and the home folder of the commands run in it.
pub struct Home(Folder);

impl Home {
    pub fn new() -> Self {
        Self(Folder::default())
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    /// `program` is one of ours, or a tool on `PATH`.
    pub fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command =
            Command::new(if program.contains("kc3") { binary(program) } else { program.into() });
        command.args(arguments).current_dir(self.0.path()).env_clear();
        command.env("HOME", self.0.path()).env("TERM", "xterm").env("PORT", "0");
        command
            .envs(std::env::vars_os().filter(|(name, _)| name == "PATH" || name == "KC3_NATIVE"));
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, program: &str, arguments: &[&str], input: &str) -> Output {
        kc3_tests::run(&mut self.command(program, arguments), input.as_bytes())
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

/// Says what a test leaves out, past the test runner's capture. In CI nothing may be missing.
pub fn skip(what: &str) {
    assert!(std::env::var_os("CI").is_none(), "cannot test {what}");
    std::io::stderr().write_all(format!("skipped {what}\n").as_bytes()).unwrap();
}
