//! The commands on one file.

use crate::remote::Access;
use crate::{
    Outcome, member_folder, open, print, read, read_contents, read_member, tell, with_progress,
};
use kc3_facts::file::{self, Format, Sync};
use kc3_host::summary;
use kc3_lang::{Fault, FaultKind};
use std::path::{Path, PathBuf};

pub fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    match count.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

pub fn check(path: &Path) -> Outcome {
    let (database, torn) = match member_folder(path) {
        Some(folder) => {
            let found = read_member(&folder, path)?;
            found.loss.map_or(Ok(()), |loss| Err(Fault::new(FaultKind::Io, loss)))?;
            (found.database, None)
        }
        None => {
            let found = read_contents(path)?;
            (found.database, Some((found.torn_bytes, found.bytes - found.torn_bytes)))
        }
    };
    print(|out| {
        writeln!(out, "{}: ok, {}", path.display(), counted(database.len(), "fact"))?;
        if let Some((bytes @ 1.., offset)) = torn {
            let tail = counted(bytes, "byte");
            writeln!(
                out,
                "a torn tail of {tail} at offset {offset} will be cut when the file is opened"
            )?;
        }
        Ok(())
    })
}

pub fn repair(path: &Path, to: Option<PathBuf>) -> Outcome {
    let to = to.unwrap_or_else(|| path.with_added_extension("repaired"));
    let (saved, lost) = with_progress(path, |options| {
        let (database, lost) = file::salvage(path, options)?;
        database.save(&to, path, options).map(|()| (database.len(), lost))
    })?;
    print(|out| {
        for range in &lost {
            writeln!(
                out,
                "left out {} at offset {}",
                counted(range.end - range.start, "byte"),
                range.start
            )?;
        }
        Ok(writeln!(out, "saved {} to {}", counted(saved, "fact"), to.display())?)
    })?;
    if !lost.is_empty() {
        tell("warning: the transactions left out are undone, so facts that they removed are back");
    }
    Ok(())
}

pub fn compact(path: &Path) -> Outcome {
    let size = || {
        let failed =
            |error| Fault::new(FaultKind::Io, format!("cannot open {}: {error}", path.display()));
        path.metadata().map(|found| found.len()).map_err(failed)
    };
    let (before, database) = (size()?, open(path, Sync::Commit)?);
    with_progress(path, |_| database.compact().and_then(|()| database.close()))?;
    print(|out| Ok(writeln!(out, "{}: {before} bytes, now {}", path.display(), size()?)?))
}

pub fn backup(path: &Path, to: &Path, access: &Access) -> Outcome {
    let mut download: Option<tempfile::NamedTempFile> = None;
    if let Some(remote) = access.remote(path)? {
        let file = download.insert(tempfile::NamedTempFile::new()?);
        remote.ask("/backup", "application/octet-stream", None, file)?;
    }
    let path = download.as_ref().map_or(path, |file| file.path());
    let mut database = read(path)?;
    let folder = member_folder(path);
    if folder.is_some() {
        // The copy starts a line of its own, whatever becomes of the cluster.
        let facts = std::mem::take(&mut database).snapshot();
        database.transaction(|transaction| transaction.add_all(&facts))?;
    }
    let like = folder.map_or(path.into(), |folder| kc3_cluster::log_file(&folder));
    with_progress(path, |options| database.save(to, &like, options))?;
    print(|out| Ok(writeln!(out, "saved {} to {}", counted(database.len(), "fact"), to.display())?))
}

pub fn stats(path: &Path, access: &Access) -> Outcome {
    let mut rows: Vec<(&str, String)> = Vec::new();
    if let Some(remote) = access.remote(path)? {
        let numbers = remote.ask_json("/stats", None)?;
        return print_stats(&summary::NAMES.map(|name| (name, numbers[name].to_string())));
    }
    let database = if member_folder(path).is_some() {
        rows.push(("format", "the folder of a cluster's member".into()));
        read(path)?
    } else {
        let found = read_contents(path)?;
        let format = match found.format {
            Format::Native(version) => format!("version {version}"),
            Format::ReferenceText => "text, of KC3 0.1".into(),
            _ => "binary, of KC3 0.1".into(),
        };
        rows.extend([
            ("format", format),
            ("bytes", found.bytes.to_string()),
            ("bytes in the dump", found.dump_bytes.to_string()),
            ("bytes in a torn tail", found.torn_bytes.to_string()),
            ("transactions in the log", found.transactions.to_string()),
        ]);
        found.database
    };
    rows.extend(
        summary::NAMES.into_iter().zip(summary::numbers(&database).map(|it| it.to_string())),
    );
    print_stats(&rows)
}

fn print_stats(rows: &[(&str, String)]) -> Outcome {
    print(|out| {
        rows.iter()
            .try_for_each(|(name, value)| Ok(writeln!(out, "{:25}{value}", format!("{name}:"))?))
    })
}
