//! Runs the real commands for the tests in `tests/`.
//!
//! `cargo test` builds the commands first. Before a narrower test run, do `cargo build`.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use wait_timeout::ChildExt;

/// A command that runs longer has hung.
pub const PATIENCE: Duration = Duration::from_secs(240);

/// The top folder of the repository.
pub fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

pub fn binary(name: &str) -> PathBuf {
    let test = std::env::current_exe().expect("a test has a path");
    let path = test.ancestors().nth(2).expect("a test lies in target/PROFILE/deps").join(name);
    assert!(path.is_file(), "{} is missing: run `cargo build` first", path.display());
    path
}

pub fn command(name: &str) -> Command {
    let mut command = Command::new(binary(name));
    command.env_remove("KC3_PATH").env_remove("NO_COLOR");
    command
}

#[derive(Debug)]
pub struct Output {
    /// `None` if a signal ended it.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// The standard output of a run that succeeded and logged nothing.
    #[track_caller]
    pub fn clean(self) -> String {
        assert!(
            self.status == Some(0) && self.stderr.is_empty(),
            "status {:?}\n{}\n{}",
            self.status,
            self.stdout,
            self.stderr
        );
        self.stdout
    }

    /// The standard error of a run that failed in an orderly way.
    #[track_caller]
    pub fn failure(self) -> String {
        assert!(self.status == Some(1) && !self.stderr.contains("panicked"), "{self:?}");
        self.stderr
    }
}

/// Runs a command to its end, with that standard input.
pub fn run(command: &mut Command, input: &[u8]) -> Output {
    let [mut stdin, stdout, stderr] =
        [(); 3].map(|()| tempfile::tempfile().expect("a temporary file"));
    stdin.write_all(input).and_then(|()| stdin.rewind()).expect("the input is written");
    let copy = |file: &File| file.try_clone().expect("a second handle");
    let mut child = command
        .stdin(stdin)
        .stdout(copy(&stdout))
        .stderr(copy(&stderr))
        .spawn()
        .expect("the command starts");
    let status = child.wait_timeout(PATIENCE).expect("the command can be awaited");
    if status.is_none() {
        child.kill().and_then(|()| child.wait()).expect("the command can be ended");
    }
    let [stdout, stderr] = [stdout, stderr].map(|mut file| {
        let mut bytes: Vec<u8> = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).expect("the output is read");
        String::from_utf8_lossy(&bytes).into_owned()
    });
    let status =
        status.unwrap_or_else(|| panic!("{command:?} hung after printing:\n{stdout}\n{stderr}"));
    Output { status: status.code(), stdout, stderr }
}

/// A scratch folder in which commands run.
pub struct Folder(tempfile::TempDir);

impl Default for Folder {
    fn default() -> Self {
        Self(tempfile::tempdir().expect("a temporary folder"))
    }
}

impl Folder {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        let path = self.path().join(name);
        std::fs::create_dir_all(path.parent().expect("it is inside the folder"))
            .and_then(|()| std::fs::write(&path, content))
            .expect("the file is written");
        self
    }

    pub fn run(&self, name: &str, arguments: &[&str]) -> Output {
        run(command(name).args(arguments).current_dir(self.path()), b"")
    }
}

/// Runs a script, as `script.kc3` in a folder of its own.
pub fn kc3s(flags: &[&str], source: impl AsRef<[u8]>) -> Output {
    Folder::default().write("script.kc3", source).run("kc3s", &[flags, &["script.kc3"]].concat())
}

/// Pipes text into the REPL.
pub fn ikc3(flags: &[&str], input: impl AsRef<[u8]>) -> Output {
    run(command("ikc3").args(flags).current_dir(Folder::default().path()), input.as_ref())
}

/// What a script prints, with one thread and with several. It must succeed and print the same.
#[track_caller]
pub fn eval(source: &str) -> String {
    let [one, several] = ["1", "3"].map(|threads| kc3s(&["--threads", threads], source).clean());
    assert_eq!(one, several, "the output depends on the number of threads");
    one
}

/// Checks a REPL session: lines that start with `ikc3> ` or `  ... ` are typed, and the others are
/// what it prints. Blank lines are left out, and an expected line may end in `…`.
#[track_caller]
pub fn transcript(name: &str, flag: &str, text: &str) {
    let typed = |line: &'_ str| {
        line.strip_prefix("ikc3> ").or(line.strip_prefix("  ... ")).map(|line| format!("{line}\n"))
    };
    let output = ikc3(&["--bool-ptr", flag], text.lines().filter_map(typed).collect::<String>());
    let mut printed = output.stdout.lines().filter(|line| !line.is_empty());
    for (number, expected) in
        (1..).zip(text.lines()).filter(|(_, line)| !line.is_empty() && typed(line).is_none())
    {
        let line = printed.next().unwrap_or("(nothing)");
        let agrees =
            expected.strip_suffix('…').map_or(line == expected, |start| line.starts_with(start));
        assert!(
            agrees,
            "{name}, line {number}:\nexpected {expected}\n     got {line}\n{}",
            output.stderr
        );
    }
    assert_eq!(printed.next(), None, "{name} printed more");
    output.clean();
}

/// The files with that extension below a folder of the repository, in order.
pub fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let (mut found, mut open): (Vec<PathBuf>, Vec<PathBuf>) =
        (Vec::new(), vec![root().join(folder)]);
    while let Some(path) = open.pop() {
        match std::fs::read_dir(&path) {
            Ok(entries) => {
                open.extend(entries.map(|entry| entry.expect("the folder is read").path()))
            }
            Err(_) => {
                found.extend(path.extension().is_some_and(|it| it == extension).then_some(path))
            }
        }
    }
    assert!(!found.is_empty(), "no .{extension} file in {folder}");
    found.sort();
    found
}
