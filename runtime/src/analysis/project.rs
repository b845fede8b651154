//! Where a project starts, and which files it has.

use kc3_lang::Fault;
use std::collections::HashSet;
use std::path::{Path, PathBuf};

/// What build tools fill. These are passed over unless they are named.
const GENERATED: [&str; 2] = ["target", "node_modules"];

/// Whether `kc3_httpd` would load an app from there.
pub fn is_app(folder: &Path) -> bool {
    ["config/routes.kc3", "app/controllers", "app/views"].iter().any(|it| folder.join(it).exists())
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

fn is_source(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "kc3")
}

/// The source files right in a folder.
pub fn files_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    entries(folder).filter(|path| is_source(path) && path.is_file())
}

/// The nearest folder, from this one up, that is an app or has KC3 in its `lib/`.
pub fn root(folder: &Path) -> Option<PathBuf> {
    let has_code = |folder: &Path| files_in(folder).next().is_some();
    let is_root = |folder: &&Path| {
        let lib = folder.join("lib");
        is_app(folder)
            || (lib.is_dir() && (has_code(&lib) || has_code(&folder.join("test"))))
            || entries(&lib).any(|inner| has_code(&inner))
    };
    folder.ancestors().filter(|it| it.parent().is_some()).find(is_root).map(Path::to_owned)
}

/// The files with that extension below a folder, in order, among its first `most` entries.
pub fn files_below(folder: &Path, extension: &str, most: usize) -> Result<Vec<PathBuf>, Fault> {
    let (mut found, mut open): (Vec<PathBuf>, Vec<PathBuf>) = (Vec::new(), vec![folder.into()]);
    // Links can lead in a circle.
    let (mut seen, mut count): (HashSet<PathBuf>, usize) = Default::default();
    while let Some(folder) = open.pop().filter(|_| count < most) {
        let failure =
            |error| Fault::from(error).within(format!("cannot read {}", folder.display()));
        if !seen.insert(folder.canonicalize().map_err(failure)?) {
            continue;
        }
        for entry in folder.read_dir().map_err(failure)? {
            let (name, path) = entry.map(|it| (it.file_name(), it.path())).map_err(failure)?;
            count += 1;
            if name.as_encoded_bytes().starts_with(b".") {
                continue;
            } else if path.is_dir() {
                open.extend((!GENERATED.iter().any(|it| name == *it)).then_some(path));
            } else if path.extension().is_some_and(|it| it == extension) {
                // Reading a pipe or a device may never end. A broken link is left to be reported.
                found.extend((path.is_file() || !path.exists()).then_some(path));
            }
        }
    }
    found.sort();
    Ok(found)
}

/// One name for a file, which need not exist.
pub fn identity(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.into())
}
