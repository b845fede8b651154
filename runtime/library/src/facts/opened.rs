//! The files that this process has open as databases, so that opening one again gives the same.

use kc3_facts::file::{Options, Sync};
use kc3_facts::{Database, WeakDatabase};
use kc3_lang::{Fault, FaultKind};
use parking_lot::Mutex;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

static OPENED: Mutex<Vec<(PathBuf, Sync, WeakDatabase)>> = Mutex::new(Vec::new());

/// Asked anew each time, since compacting replaces a file.
fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|it| (it.dev(), it.ino()))
}

/// Opens the file as `wanted`, or else as a new database, unless it is open as one that will do.
pub(super) fn open(
    wanted: Option<Database>,
    path: &Path,
    options: &Options,
) -> Result<Database, Fault> {
    // Held throughout, so that of two actors that open one file the second finds the first's.
    let mut opened = OPENED.lock();
    opened.retain(|(.., database)| database.upgrade().is_some_and(|it| it.file_size().is_some()));
    let (real, file) = (path.canonicalize().ok(), identity(path));
    let is_same = |other: &PathBuf| {
        real.as_ref() == Some(other) || (file.is_some() && identity(other) == file)
    };
    if let Some((_, sync, known)) = opened.iter().find(|(other, ..)| is_same(other))
        && let Some(database) = known.upgrade()
        && wanted.as_ref().is_none_or(|wanted| known.is(wanted))
    {
        let message = format!("{} is open already, with another `sync`", path.display());
        return if *sync == options.sync {
            Ok(database)
        } else {
            Err(Fault::new(FaultKind::Io, message))
        };
    }
    let database = wanted.unwrap_or_default();
    database.open(path, options)?.iter().for_each(|notice| super::tell("notice", notice));
    if let Some(folder) = kc3_cluster::seeded_by(path) {
        let (path, folder) = (path.display(), folder.display());
        super::tell(
            "warning",
            format_args!(
                "{path} has seeded the cluster in {folder}, which does not see changes to it"
            ),
        );
    }
    opened.retain(|(.., other)| !other.is(&database));
    opened.push((
        path.canonicalize().unwrap_or_else(|_| path.into()),
        options.sync,
        database.downgrade(),
    ));
    Ok(database)
}
