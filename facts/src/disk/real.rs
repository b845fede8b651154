//! The operating system's files.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Access, Disk, DiskFile, FileLock, with_suffix};

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The operating system's files.
pub struct RealDisk;

/// A file `PATH.lock` that names its holder. The kernel frees the lock if the holder dies.
struct LockFile(PathBuf, #[expect(dead_code, reason = "closing it frees the lock")] File);

impl Drop for LockFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Disk for RealDisk {
    fn prepare(&self, path: &Path) -> io::Result<PathBuf> {
        if let Ok(real) = path.canonicalize() {
            return Ok(real);
        }
        let name = path.file_name().ok_or_else(|| io::Error::other("the path names no file"))?;
        let folder = folder_of(path);
        let is_missing = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
        let missing: Vec<&Path> = folder.ancestors().take_while(is_missing).collect();
        fs::create_dir_all(folder)?;
        missing.into_iter().try_for_each(|made| self.flush_folder(made))?;
        Ok(folder.canonicalize()?.join(name))
    }

    fn lock(&self, path: &Path) -> io::Result<FileLock> {
        let path = with_suffix(path, ".lock");
        loop {
            let file = OpenOptions::new().write(true).create(true).truncate(false).open(&path)?;
            match file.try_lock() {
                Ok(()) => {}
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) => {
                    let holder = fs::read_to_string(&path).unwrap_or_default();
                    let holder = holder.lines().next().unwrap_or("another process");
                    let message = format!("it is locked: {holder} has it open for writing");
                    return Err(io::Error::new(ErrorKind::WouldBlock, message));
                }
            }
            // The last holder may have removed the file between our opening and locking it.
            if fs::metadata(&path).map(|named| named.ino()).ok() == Some(file.metadata()?.ino()) {
                let program = std::env::current_exe().unwrap_or_default();
                let program = program.file_name().unwrap_or_default().to_string_lossy();
                let holder = format!("process {} ({program})\n", std::process::id());
                // On a full disk the lock still holds, only without a name.
                let _ = file.write_all_at(holder.as_bytes(), 0);
                return Ok(Box::new(LockFile(path, file)));
            }
        }
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut options = OpenOptions::new();
        options.read(true);
        Ok(Arc::new(match access {
            Access::Read => options.open(path)?,
            Access::Write => options.write(true).create(true).open(path)?,
            Access::ReplaceLike(model) => {
                let model = fs::metadata(model).ok();
                let mode = model.as_ref().map_or(0o666, MetadataExt::mode);
                let file = options.write(true).create(true).truncate(true).mode(mode).open(path)?;
                if let Some(model) = model {
                    file.set_permissions(model.permissions())?;
                    // Only root may, and only root needs to: its compaction must not take the file.
                    let _ = std::os::unix::fs::fchown(&file, Some(model.uid()), Some(model.gid()));
                }
                file
            }
        }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn flush_folder(&self, path: &Path) -> io::Result<()> {
        File::open(folder_of(path))?.sync_all()
    }
}

impl DiskFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn flush(&self) -> io::Result<()> {
        self.sync_data()
    }
}
