//! `kc3 test`. Each file has a process of its own.

use super::sources::{counted, files};
use super::test_file::{Counts, run_file};
use super::{complain, say};
use crate::analysis::project;
use crate::cli::options::{Limits, threads};
use kc3_lang::{Fault, FaultKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(clap::Args)]
pub struct Options {
    /// Only the tests whose name has this text
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    only: Option<String>,
    /// How long one test, or the top level of a file, may take
    #[arg(long, value_name = "MS", default_value_t = 60_000)]
    timeout: u32,
    /// Threads that run actors [default: one a core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    #[command(flatten)]
    limits: Limits,
    /// Run one file in this process, and write its counts there.
    #[arg(long, hide = true)]
    counts: Option<PathBuf>,
    /// Files and folders [default: the project's test/]
    paths: Vec<PathBuf>,
}

impl Options {
    pub fn run(&self, root: Option<PathBuf>) -> Result<bool, Fault> {
        self.limits.set()?;
        if let (Some(counts), [file]) = (&self.counts, &self.paths[..]) {
            let timeout = Duration::from_millis(self.timeout.into());
            run_file(file, counts, self.only.clone(), timeout, threads(self.threads))?;
            return Ok(true);
        }
        let usual = [root.as_deref().unwrap_or(Path::new("")).join("test")];
        if self.paths.is_empty() && !usual[0].is_dir() {
            let fault =
                Fault::new(FaultKind::Io, format!("there is no folder {}", usual[0].display()));
            return Err(
                fault.with_hint("name the files to test, or start a project with `kc3 new`")
            );
        }
        let (mut passed, mut failed, mut broken): (usize, usize, usize) = (0, 0, 0);
        for file in files(if self.paths.is_empty() { &usual } else { &self.paths })? {
            let counts = self.run_apart(&file)?;
            (passed, failed) = (passed + counts.passed, failed + counts.failed);
            broken += usize::from(!counts.has_ended);
        }
        let also = if broken > 0 {
            format!(", {} did not finish", counted(broken, "file"))
        } else {
            String::new()
        };
        say(&format!("{passed} passed, {failed} failed{also}\n"))?;
        if passed + failed + broken == 0 {
            let cause = self.only.as_ref().map_or("these files add no test".to_owned(), |text| {
                format!("no test has {text:?} in its name")
            });
            complain(&Fault::new(FaultKind::Assertion, cause));
        }
        Ok(passed > 0 && failed + broken == 0)
    }

    /// In the folder of the file's project.
    fn run_apart(&self, file: &Path) -> Result<Counts, Fault> {
        let (counts, whole) = (tempfile::NamedTempFile::new()?, std::path::absolute(file)?);
        let mut command = std::process::Command::new(std::env::current_exe()?);
        command
            .args(["test", "--timeout", &self.timeout.to_string(), "--counts"])
            .arg(counts.path());
        command.args(self.limits.flags()).args(self.threads.map(|it| format!("--threads={it}")));
        command.args(self.only.iter().flat_map(|text| ["--only", text])).arg("--");
        let root = whole.parent().and_then(|folder| project::root(&project::identity(folder)));
        let name = root.as_ref().map_or(file, |root| whole.strip_prefix(root).unwrap_or(&whole));
        let status =
            command.arg(name).current_dir(root.as_deref().unwrap_or(Path::new("."))).status()?;
        let mut counts = Counts::read(counts.path())?;
        counts.has_ended &= status.success();
        if !counts.has_ended {
            say(&format!("FAILED {}: it ended with {status}\n\n", name.display()))?;
        }
        Ok(counts)
    }
}
