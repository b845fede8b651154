//! `kc3 check` and `kc3 fmt`.

use super::{complain, say, wants_error_colour};
use crate::analysis::{Finding, Workspace, project};
use crate::cli::options::Nesting;
use kc3_lang::{Fault, FaultKind, Source, Sym};
use kc3_vm::output::{Output, Standard, Stream};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(clap::Args)]
pub struct Check {
    /// Fail for warnings too
    #[arg(long)]
    strict: bool,
    /// The code runs with --dynamic-scope; an app of kc3_httpd is known to
    #[arg(long)]
    dynamic_scope: bool,
    /// A module or a name that comes from outside, as from a program that embeds KC3; may be repeated
    #[arg(long, value_name = "NAME")]
    defined: Vec<String>,
    #[command(flatten)]
    nesting: Nesting,
    /// Files and folders; `-` is standard input
    #[arg(default_value = ".")]
    paths: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct Format {
    /// Change nothing, name the files that would change, and fail if there are any
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    nesting: Nesting,
    /// Files and folders; `-` is standard input, which goes to standard output
    #[arg(default_value = ".")]
    paths: Vec<PathBuf>,
}

pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The files that are named, and the source files below the folders.
pub(super) fn files(paths: &[PathBuf]) -> Result<Vec<PathBuf>, Fault> {
    let mut files: Vec<PathBuf> = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let below = project::files_below(path, "kc3", usize::MAX)?;
        files.extend(below.iter().map(|file| file.strip_prefix(".").unwrap_or(file).to_owned()));
    }
    if files.is_empty() {
        let folders = Vec::from_iter(paths.iter().map(|path| path.display().to_string()));
        return Err(Fault::new(
            FaultKind::Io,
            format!("there is no .kc3 file in {}", folders.join(", ")),
        ));
    }
    Ok(files)
}

fn is_input(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn read(path: &Path) -> Result<(Vec<u8>, Arc<Source>), Fault> {
    let name = if is_input(path) { "stdin".into() } else { path.to_string_lossy() };
    let mut bytes: Vec<u8> = Vec::new();
    let read = match is_input(path) {
        true => io::stdin().read_to_end(&mut bytes),
        false => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    read.map_err(|error| Fault::from(error).within(format!("cannot read {name}")))?;
    Source::decode(&name, &bytes).map(|source| (bytes, source))
}

impl Check {
    pub fn run(&self) -> Result<bool, Fault> {
        self.nesting.set()?;
        let files = files(&self.paths)?;
        let (mut workspace, colour) = (Workspace::new(&files), wants_error_colour());
        workspace.defined_outside = self.defined.iter().map(|name| Sym::new(name)).collect();
        let (mut errors, mut warnings): (usize, usize) = (0, 0);
        for file in &files {
            let findings = match read(file) {
                Ok((_, source)) => workspace.check(file, source, self.dynamic_scope).findings,
                Err(fault) => vec![Finding { fault, is_error: true }],
            };
            for Finding { fault, is_error } in findings {
                let text =
                    if is_error { fault.render(colour) } else { fault.render_as_warning(colour) };
                Standard.write(Stream::Error, (text + "\n").as_bytes())?;
                *(if is_error { &mut errors } else { &mut warnings }) += 1;
            }
        }
        let counts = [(errors, "error"), (warnings, "warning"), (files.len(), "file")];
        let [error_count, warning_count, files] = counts.map(|(count, noun)| counted(count, noun));
        say(&format!("{error_count} and {warning_count} in {files}\n"))?;
        Ok(errors == 0 && !(self.strict && warnings > 0))
    }
}

/// For the benchmark: does for a text what the language server does after a key, and counts the findings.
pub fn findings_counter(path: PathBuf) -> impl FnMut(&str) -> usize {
    let mut workspace = Workspace::new(&[]);
    move |text| {
        workspace.refresh(None);
        workspace.check(&path, Source::new(path.to_string_lossy(), text), false).findings.len()
    }
}

/// At any moment the file, or a draft beside it, holds all of the old text or all of the new.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let path = path.canonicalize()?;
    // Renaming would go round a file's own protection.
    let mut file = std::fs::File::options().write(true).open(&path)?;
    let old = file.metadata()?;
    if !old.is_file() || old.permissions().readonly() {
        return Err(io::Error::other("it is read-only, or no plain file"));
    }
    let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(Path::new("/")))?;
    draft.write_all(text.as_bytes())?;
    // Only root may give a file away, and for anyone else a new owner is how editors save too.
    let _ = std::os::unix::fs::fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
    draft.as_file().set_permissions(old.permissions())?;
    draft.as_file().sync_all()?;
    if old.nlink() == 1 {
        return Ok(draft.persist(&path).map(drop)?);
    }
    // Renaming would part the file from its other hard links.
    let written = file.write_all(text.as_bytes()).and_then(|()| file.set_len(text.len() as u64));
    written.and_then(|()| file.sync_all()).or_else(|error| {
        let (_, draft) = draft.keep()?;
        Err(io::Error::other(format!("{error}; its whole text is in {}", draft.display())))
    })
}

impl Format {
    pub fn run(&self) -> Result<bool, Fault> {
        self.nesting.set()?;
        let files = files(&self.paths)?;
        let (mut workspace, mut succeeded) = (Workspace::new(&files), true);
        for file in &files {
            succeeded &= self.format(&mut workspace, file).unwrap_or_else(|fault| {
                complain(&fault);
                false
            });
        }
        Ok(succeeded)
    }

    fn format(&self, workspace: &mut Workspace, file: &Path) -> Result<bool, Fault> {
        let (bytes, source) = read(file)?;
        let text = workspace.format(file, source.clone())?;
        let is_changed = text.as_bytes() != bytes;
        if self.check && is_changed {
            say(&format!("{}\n", source.name()))?;
        } else if !self.check && is_input(file) {
            say(&text)?;
        } else if is_changed {
            let failure =
                |error| Fault::from(error).within(format!("cannot write {}", file.display()));
            replace(file, &text).map_err(failure)?;
        }
        Ok(!(self.check && is_changed))
    }
}
