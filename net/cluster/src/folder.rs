//! A member's folder: opening it, reading it from outside, and finding what it has lost.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use kc3_facts::cluster::Machine;
use kc3_facts::file::{Bookmark, Options, RecordFile, Records};
use kc3_facts::{Database, Error, Result};
use openraft::{EntryPayload, LogId};

use super::log_store::{Log, LogStore};
use super::shelf::{self, Shelf, Warn};
use super::state_machine::{Applied, StateMachine};
use super::stored::{Identity, LOG_FILE, PROGRESS_FILE, Progress, SNAPSHOT_FILE, Standing};

/// Whether a folder is a member's.
pub fn is_folder(path: &Path) -> bool {
    log_file(path).is_file()
}

/// The folder of the cluster that a file has seeded, also if `path` is a link to that file.
pub fn seeded_by(path: &Path) -> Option<PathBuf> {
    let names = [Some(path.into()), path.canonicalize().ok()].into_iter().flatten();
    names.map(|name: PathBuf| name.with_added_extension("cluster")).find(|it| is_folder(it))
}

/// The file whose permissions are those of the member's facts.
pub fn log_file(folder: &Path) -> PathBuf {
    folder.join(LOG_FILE)
}

/// The log with what `progress` adds to it, and what the two show to be lost.
fn read_log(
    found: &Records,
    progress: Option<Vec<u8>>,
    applied: &Applied,
    folder: &Path,
) -> Result<(Log, Option<String>)> {
    let (path, (salt, len)) = (log_file(folder), found.extent());
    let mut log = Log::from_records(&found.records, &path)?;
    let progress = progress.and_then(|bytes| postcard::from_bytes::<Progress>(&bytes).ok());
    let committed = progress.and_then(|progress| progress.committed).map(LogId::from);
    let is_here = |id: &LogId<u64>| log.entries.get(&id.index).is_some_and(|it| it.log_id == *id);
    log.committed = log.committed.max(committed.filter(is_here));
    let loss = match progress {
        _ if applied.last() < log.purged => {
            log = Log::without_entries(&log);
            Some(format!("{} lacks the snapshot that its log follows", folder.display()))
        }
        _ if let Some(missing) = log.cut_at_gap(applied.last()) => {
            Some(format!("{} lacks its entry {missing}", path.display()))
        }
        Some(progress) if progress.salt == salt && progress.flushed > len => Some(format!(
            "{}: at offset {len}: the file is damaged: it was flushed up to offset {}",
            path.display(),
            progress.flushed
        )),
        _ if len == 0 && (progress.is_some() || applied.last().is_some()) => {
            Some(format!("{} is missing", path.display()))
        }
        _ => None,
    };
    Ok((log, loss))
}

/// Those that vote, by the last list of members.
fn voters(log: &Log, applied: &Applied) -> BTreeSet<u64> {
    let in_log = log.entries.values().rev().find_map(|entry| match &entry.payload {
        EntryPayload::Membership(members) if Some(entry.log_id) > applied.last() => Some(members),
        _ => None,
    });
    in_log.unwrap_or(applied.members().membership()).voter_ids().collect()
}

/// The files of a member, locked and read.
pub struct Folder {
    path: PathBuf,
    records: (RecordFile, Records),
    progress: (Bookmark, Option<Vec<u8>>),
    snapshot: (RecordFile, Records),
}

impl Folder {
    pub fn lock(path: &Path, id: u64, options: &Options) -> Result<Folder> {
        let records = RecordFile::open(&log_file(path), options)?;
        let owner =
            Log::from_records(&records.1.records, records.0.path())?.identity.map(|it| it.id);
        if let Some(owner) = owner.filter(|owner| *owner != id) {
            let folder = path.display();
            return Err(Error::Usage(format!(
                "{folder} belongs to member {owner}, not to member {id}"
            )));
        }
        let mut options = options.clone();
        options.like = Some(log_file(path)).filter(|_| owner.is_some()).or(options.like);
        let snapshot = RecordFile::open(&path.join(SNAPSHOT_FILE), &options)?;
        let progress = Bookmark::open(&path.join(PROGRESS_FILE), &options)?;
        Ok(Folder { path: path.into(), records, progress, snapshot })
    }

    /// Loads the snapshot into `machine`. If the folder has lost anything that the member may have
    /// acknowledged, the member starts as one with an empty folder does.
    pub fn load(self, id: u64, machine: Machine, warn: Warn) -> Result<(LogStore, StateMachine)> {
        let Folder {
            path,
            records: (mut file, found),
            progress,
            snapshot: (mut shelved, snapshot),
        } = self;
        let snapshot = shelf::parse(snapshot, shelved.path())?;
        let applied = Applied::new(machine, snapshot.as_ref())?;
        let (mut log, loss) = read_log(&found, progress.1, &applied, &path)?;
        if let Some(loss) = loss {
            if voters(&log, &applied) == BTreeSet::from([id]) {
                return Err(Error::Io(format!(
                    "{loss}, and no other member has a copy; `kc3db backup` saves what is left, to seed a new cluster"
                )));
            }
            warn(format!(
                "{loss}; the member does not vote until it has caught up with the others"
            ));
            let cluster =
                log.identity.and_then(|identity| identity.cluster).or(applied.ledger.cluster);
            log.identity = Some(Identity { id, cluster, standing: Standing::Blank });
            file.rewrite(&log.to_records())??;
        } else if found.torn_bytes > 0 {
            warn(format!(
                "{}: cut a torn tail of {} bytes",
                file.path().display(),
                found.torn_bytes
            ));
        }
        file.resume()?;
        shelved.resume()?;
        let shelf = Shelf::new(shelved, snapshot.map(|(meta, _)| meta), warn);
        Ok((LogStore::new(log, file, progress.0, shelf.clone()), StateMachine::new(applied, shelf)))
    }
}

/// What a member's folder holds.
#[non_exhaustive]
pub struct FolderContents {
    /// The facts that it shows to be agreed.
    pub database: Database,
    /// Rounds of commits that it has, but does not know to be agreed.
    pub unsettled_rounds: usize,
    /// What it has lost, if it has.
    pub loss: Option<String>,
}

/// Reads a folder without changing it, also while the member runs.
pub fn read_folder(folder: &Path, options: &Options) -> Result<FolderContents> {
    // In this order, what is written meanwhile only adds to what was read before it.
    let progress = Bookmark::read(&folder.join(PROGRESS_FILE), options)?;
    let found = RecordFile::read(&log_file(folder), options)?;
    let path = folder.join(SNAPSHOT_FILE);
    let snapshot = shelf::parse(RecordFile::read(&path, options)?, &path)?;
    let machine = Machine::detached();
    let mut applied = Applied::new(machine.clone(), snapshot.as_ref())?;
    let (log, loss) = read_log(&found, progress, &applied, folder)?;
    let (start, mut unsettled_rounds) = (applied.last(), 0);
    for entry in log.entries.values().filter(|entry| start < Some(entry.log_id)) {
        if Some(entry.log_id) <= log.committed {
            applied.apply(entry)?;
        } else {
            unsettled_rounds +=
                usize::from(matches!(&entry.payload, EntryPayload::Normal(it) if it.is_round()));
        }
    }
    Ok(FolderContents { database: Database::from(&machine), unsettled_rounds, loss })
}

#[cfg(test)]
mod tests;
