//! The user's own files: the history and the secret of remote REPLs.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use kc3_lang::{Fault, FaultKind};
use kc3_net::secure::Secret;

/// `variable` if it is set, else `name` in KC3's folder under the XDG base directory `base`.
fn locate(variable: &str, base: &str, base_in_home: &str, name: &str) -> Option<PathBuf> {
    let path_in =
        |variable| std::env::var_os(variable).filter(|it| !it.is_empty()).map(PathBuf::from);
    path_in(variable).or_else(|| {
        let base = path_in(base).or_else(|| Some(std::env::home_dir()?.join(base_in_home)))?;
        Some(base.join("kc3").join(name))
    })
}

fn create_folder_of(path: &Path) -> io::Result<()> {
    path.parent()
        .map_or(Ok(()), |folder| DirBuilder::new().recursive(true).mode(0o700).create(folder))
}

pub fn history_path() -> Option<PathBuf> {
    locate("KC3_HISTORY", "XDG_STATE_HOME", ".local/state", "history")
        .filter(|path| create_folder_of(path).is_ok())
}

/// Reads the secret. A server makes one if there is none.
pub fn secret(create: bool) -> Result<Secret, Fault> {
    let path =
        locate("KC3_SECRET_FILE", "XDG_CONFIG_HOME", ".config", "secret").ok_or_else(|| {
            Fault::new(FaultKind::Io, "there is no home folder for the secret")
                .with_hint("KC3_SECRET_FILE names its file")
        })?;
    let place = format!("the secret file {}", path.display());
    let failure = |error: io::Error| Fault::from(error).within(&place);
    if create && !path.exists() {
        create_secret(&path).map_err(failure)?;
    }
    let mut file = File::open(&path).map_err(|error| {
        failure(error).with_hint("copy it from the server, or name it in KC3_SECRET_FILE")
    })?;
    if file.metadata().map_err(failure)?.permissions().mode() & 0o077 != 0 {
        return Err(Fault::new(FaultKind::Io, format!("{place} is open to other users"))
            .with_hint(format!("chmod 600 {}", path.display())));
    }
    let mut text = Vec::new();
    file.read_to_end(&mut text).map_err(failure)?;
    match text.trim_ascii() {
        [] => Err(Fault::new(FaultKind::Io, format!("{place} is empty"))),
        text => Ok(Secret::new(text)),
    }
}

/// The file appears whole, and of two servers that start together both use the first one's.
fn create_secret(path: &Path) -> io::Result<()> {
    create_folder_of(path)?;
    let draft = path.with_added_extension(std::process::id().to_string());
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let linked = writeln!(file, "{}", Secret::generate_text()?)
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::hard_link(&draft, path));
    fs::remove_file(&draft)?;
    linked
        .or_else(|error| if error.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
}
