//! Keeping other writers out. The kernel frees a lock when its holder dies.
//!
//! There are two locks. That on the file itself holds under every name. That on `PATH.lock` holds
//! while the file is absent or being replaced, and is the only one that release 43f28d9 knows.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, Stat, fstat, major, minor, openat, statat, unlinkat,
};

use super::access::Access;

const SIGNATURE: &str = "process ";

/// Opens a regular file. It follows no link, and does not wait at a FIFO.
pub(super) fn open_in(folder: &File, name: &OsStr, flags: OFlags, mode: u32) -> io::Result<File> {
    let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    let file = File::from(openat(folder, name, flags, Mode::from_raw_mode(mode as _))?);
    if file.metadata()?.is_file() { Ok(file) } else { Err(not_regular()) }
}

pub(super) fn not_regular() -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, "it is not a regular file")
}

/// What has this name, if anything has.
pub(super) fn named(folder: &File, name: &OsStr) -> io::Result<Option<Stat>> {
    match statat(folder, name, AtFlags::SYMLINK_NOFOLLOW) {
        Err(rustix::io::Errno::NOENT) => Ok(None),
        found => Ok(Some(found?)),
    }
}

pub(super) fn is_named(file: &File, folder: &File, name: &OsStr) -> io::Result<bool> {
    let own = fstat(file)?;
    Ok(named(folder, name)?.is_some_and(|it| (it.st_dev, it.st_ino) == (own.st_dev, own.st_ino)))
}

/// The process that has a lock on a file, where the system tells.
fn holder_of(file: &Stat) -> Option<String> {
    let inode = format!("{:02x}:{:02x}:{}", major(file.st_dev), minor(file.st_dev), file.st_ino);
    let locks = fs::read_to_string("/proc/locks").ok()?;
    let fields = locks.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let process = fields.into_iter().find(|fields| fields.get(5) == Some(&&*inode))?[4];
    let program = fs::read_to_string(format!("/proc/{process}/comm"));
    let program = program.map(|name| format!(" ({})", name.trim_end())).unwrap_or_default();
    Some(format!("{SIGNATURE}{process}{program}"))
}

fn held_by(holder: Option<String>) -> io::Error {
    let holder = holder.unwrap_or_else(|| "another process".into());
    io::Error::new(ErrorKind::WouldBlock, format!("it is locked: {holder} has it open for writing"))
}

/// A locked file. Dropping it unlocks the file, whoever still has that open.
pub(super) struct Locked(pub Arc<File>);

impl Locked {
    pub fn new(file: File) -> io::Result<Locked> {
        match file.try_lock() {
            Ok(()) => Ok(Locked(Arc::new(file))),
            Err(TryLockError::Error(error)) => Err(error),
            Err(TryLockError::WouldBlock) => Err(held_by(
                signature_of(&file)
                    .filter(|line| !line.is_empty())
                    .or_else(|| holder_of(&fstat(&file).ok()?)),
            )),
        }
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

/// The line of a lock file, which may be empty. `None` for a file of another kind.
fn signature_of(file: &File) -> Option<String> {
    let mut bytes = [0; 512];
    let len = file.read_at(&mut bytes, 0).ok().filter(|len| *len < bytes.len())?;
    // A crash may leave zeros for what was written.
    let text = str::from_utf8(&bytes[..len]).ok()?.trim_matches('\0');
    (text.is_empty() || text.starts_with(SIGNATURE)).then(|| text.lines().take(1).collect())
}

/// The file `PATH.lock`, which names its holder.
pub(super) struct NameLock {
    folder: Arc<File>,
    name: OsString,
    locked: Locked,
}

impl NameLock {
    /// `None` if another user's crash has left a lock file that can be neither read nor removed.
    pub fn take(
        folder: &Arc<File>,
        name: &OsStr,
        access: Option<&Access>,
    ) -> io::Result<Option<NameLock>> {
        let mut name = name.to_owned();
        name.push(".lock");
        loop {
            let open = |flags| open_in(folder, &name, flags, 0o666);
            let (file, is_new) = match open(OFlags::RDWR | OFlags::CREATE | OFlags::EXCL) {
                Ok(file) => (file, true),
                // A lock needs no right to write, which one left by another user may not give.
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    match open(OFlags::RDWR).or_else(|_| open(OFlags::RDONLY)) {
                        Ok(file) => (file, false),
                        Err(error) if error.kind() == ErrorKind::NotFound => continue,
                        Err(error) if error.kind() != ErrorKind::PermissionDenied => {
                            let cause = format!("its lock file {}: {error}", name.display());
                            return Err(io::Error::new(error.kind(), cause));
                        }
                        Err(_) if remove_unreadable(folder, &name)? => continue,
                        Err(_) => return Ok(None),
                    }
                }
                Err(error) => return Err(error),
            };
            let locked = Locked::new(file)?;
            // The last holder may have removed the file between our opening and locking it.
            if !is_named(&locked.0, folder, &name)? {
                continue;
            }
            if let Some(access) = access.filter(|_| is_new) {
                let _ = access.give(&locked.0);
            }
            let lock = NameLock { folder: folder.clone(), name, locked };
            lock.sign();
            return Ok(Some(lock));
        }
    }

    /// Somebody's own file of this name is locked, but neither written nor removed.
    fn is_ours(&self) -> bool {
        signature_of(&self.locked.0).is_some()
    }

    fn sign(&self) {
        let program = std::env::current_exe().unwrap_or_default();
        let program = program.file_name().unwrap_or_default().to_string_lossy();
        let line = format!("{SIGNATURE}{} ({program})\n", std::process::id());
        if self.is_ours() {
            // On a full disk the lock still holds, only without a name.
            let file: &dyn super::DiskFile = &*self.locked.0;
            let _ = file.truncate(0).and_then(|()| file.write_at(line.as_bytes(), 0));
        }
    }
}

/// Removes a lock file that this user cannot open, unless it is held. False if it stays.
fn remove_unreadable(folder: &File, name: &OsStr) -> io::Result<bool> {
    let Some(found) = named(folder, name)? else { return Ok(true) };
    if let Some(holder) = holder_of(&found) {
        return Err(held_by(Some(holder)));
    }
    let looks_ours = FileType::from_raw_mode(found.st_mode).is_file() && found.st_size < 512;
    Ok(looks_ours && unlinkat(folder, name, AtFlags::empty()).is_ok())
}

impl Drop for NameLock {
    fn drop(&mut self) {
        if self.is_ours() && is_named(&self.locked.0, &self.folder, &self.name).unwrap_or(false) {
            let _ = unlinkat(&*self.folder, &self.name, AtFlags::empty());
        }
    }
}
