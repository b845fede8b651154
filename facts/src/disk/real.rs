//! The operating system's files.

use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, FileType, OFlags, RenameFlags, renameat, renameat_with, unlinkat};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::access::Access;
use super::draft::{DRAFT_SUFFIX, draft_path};
use super::lock::{Locked, NameLock, is_named, named, not_regular, open_in};
use super::{Disk, DiskFile, Place};

/// Symbolic links that are followed, as by Linux.
const MOST_LINKS: usize = 40;

pub struct RealDisk;

/// It keeps its folder open: then it follows a folder that is moved, and a compaction needs no
/// new descriptor once it has begun.
struct RealPlace {
    path: PathBuf,
    name: OsString,
    draft_name: OsString,
    folder: Arc<File>,
    like: Option<Access>,
    file: Mutex<Option<Locked>>,
    draft: Mutex<Option<Locked>>,
    /// That of the file's name, and that of the link by which it was reached.
    _name_locks: [Option<NameLock>; 2],
}

/// The path without symbolic links, also those that lead to what does not exist yet.
fn resolve(path: &Path, links: &mut usize) -> io::Result<PathBuf> {
    match path.canonicalize() {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        found => return found,
    }
    let last = path.components().next_back();
    let name = last.ok_or_else(|| io::Error::other("the path names no file"))?;
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    let mut folder = match parent {
        Some(parent) => resolve(parent, links)?,
        None => std::env::current_dir()?,
    };
    if name == Component::ParentDir {
        folder.pop();
        return Ok(folder);
    }
    let Ok(target) = fs::read_link(folder.join(name)) else { return Ok(folder.join(name)) };
    *links += 1;
    if *links > MOST_LINKS {
        return Err(Errno::LOOP.into());
    }
    resolve(&folder.join(target), links)
}

/// Creates a folder and those above it, durably.
fn create_folder(folder: &Path, like: Option<&Access>) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.exists()) else { return Ok(()) };
    create_folder(parent, None)?;
    match DirBuilder::new().mode(like.map_or(0o777, Access::first_mode)).create(folder) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
        made => made.and_then(|()| {
            like.iter().try_for_each(|like| like.give(&File::open(folder)?).map(drop))
        })?,
    }
    File::open(parent)?.sync_all()
}

/// Release 43f28d9 locks the name of a link that leads to no file yet. Where no lock can be made
/// beside the link, it does not start either.
fn lock_link(path: &Path, access: Option<&Access>) -> io::Result<Option<NameLock>> {
    let Some(name) = path.file_name().filter(|_| path.is_symlink()) else { return Ok(None) };
    let folder = File::open(path.with_file_name("."));
    match folder.and_then(|folder| NameLock::take(&Arc::new(folder), name, access)) {
        Err(error) if error.kind() != ErrorKind::WouldBlock => Ok(None),
        taken => taken,
    }
}

impl Disk for RealDisk {
    fn open_to_read(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        if !fs::metadata(path)?.is_file() {
            return Err(not_regular());
        }
        Ok(Arc::new(File::open(path)?))
    }

    fn claim(&self, given: &Path, like: Option<&Path>) -> io::Result<Box<dyn Place>> {
        if given.as_os_str().as_bytes().ends_with(b"/") {
            return Err(not_regular());
        }
        let path = resolve(given, &mut 0)?;
        let (folder, name) = path.parent().zip(path.file_name()).ok_or_else(not_regular)?;
        if name.as_bytes().ends_with(DRAFT_SUFFIX.as_bytes()) {
            return Err(io::Error::other(format!("names that end in {DRAFT_SUFFIX} are reserved")));
        }
        let like = match like.map(|like| Access::for_copy(like, &path)).transpose() {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            like => like?,
        };
        create_folder(folder, like.as_ref().map(Access::for_folder).as_ref())?;
        let folder = Arc::new(File::open(folder)?);
        if named(&folder, name)?.is_some_and(|it| !FileType::from_raw_mode(it.st_mode).is_file()) {
            return Err(not_regular());
        }
        let existing =
            open_in(&folder, name, OFlags::RDONLY, 0).and_then(|it| Access::of(&it)).ok();
        let access = existing.as_ref().or(like.as_ref());
        Ok(Box::new(RealPlace {
            _name_locks: [NameLock::take(&folder, name, access)?, lock_link(given, access)?],
            name: name.into(),
            draft_name: draft_path(name.as_ref()).into(),
            folder,
            like,
            file: Mutex::default(),
            draft: Mutex::default(),
            path,
        }))
    }
}

impl RealPlace {
    /// Also tells whether the file has all of `access`.
    fn create(&self, name: &OsStr, access: Option<&Access>) -> io::Result<(File, bool)> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        let file = open_in(&self.folder, name, flags, access.map_or(0o666, Access::first_mode))?;
        let has_all = access.map_or(Ok(true), |access| access.give(&file))?;
        Ok((file, has_all))
    }

    fn rename_to_free_name(&self) -> io::Result<()> {
        let (folder, from, to) = (&*self.folder, &self.draft_name, &self.name);
        match renameat_with(folder, from, folder, to, RenameFlags::NOREPLACE) {
            // Not every file system can do both in one step.
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) if named(folder, to)?.is_none() => {
                Ok(renameat(folder, from, folder, to)?)
            }
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => Err(Errno::EXIST.into()),
            renamed => Ok(renamed?),
        }
    }
}

impl Place for RealPlace {
    fn path(&self) -> &Path {
        &self.path
    }

    fn open(&self, create: bool) -> io::Result<Arc<dyn DiskFile>> {
        loop {
            let file = match open_in(&self.folder, &self.name, OFlags::RDWR, 0) {
                Err(error) if create && error.kind() == ErrorKind::NotFound => {
                    self.create(&self.name, self.like.as_ref())?.0
                }
                opened => opened?,
            };
            let locked = Locked::new(file)?;
            // Its last writer may have replaced it between our opening and locking it.
            if is_named(&locked.0, &self.folder, &self.name)? {
                return Ok(self.file.lock().insert(locked).0.clone());
            }
        }
    }

    fn create_draft(&self) -> io::Result<Arc<dyn DiskFile>> {
        self.remove_draft();
        let own = self.file.lock().as_ref().map(|file| Access::of(&file.0)).transpose()?;
        let (file, has_all) = self.create(&self.draft_name, own.as_ref().or(self.like.as_ref()))?;
        if own.is_some() && !has_all {
            return Err(io::Error::other(
                "this user cannot give it the group of the file that it replaces",
            ));
        }
        Ok(self.draft.lock().insert(Locked::new(file)?).0.clone())
    }

    fn remove_draft(&self) {
        *self.draft.lock() = None;
        let _ = unlinkat(&*self.folder, &self.draft_name, AtFlags::empty());
    }

    fn check_replaceable(&self) -> io::Result<()> {
        let Some(file) = self.file.lock().as_ref().map(|file| file.0.clone()) else {
            return Ok(());
        };
        match (file.metadata()?.nlink(), is_named(&file, &self.folder, &self.name)?) {
            (1, true) => Ok(()),
            (0, _) if named(&self.folder, &self.name)?.is_none() => Ok(()),
            (_, true) => {
                Err(io::Error::other("it has another hard link, which would be left behind"))
            }
            (_, false) => Err(io::Error::other("it was moved or replaced while it was open")),
        }
    }

    fn rename_draft(&self) -> io::Result<()> {
        let mut file = self.file.lock();
        match *file {
            Some(_) => renameat(&*self.folder, &self.draft_name, &*self.folder, &self.name)?,
            None => self.rename_to_free_name()?,
        }
        *file = self.draft.lock().take();
        Ok(())
    }

    fn flush_folder(&self) -> io::Result<()> {
        self.folder.sync_all()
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
        // Past this limit the system would end the process, unless that handles SIGXFSZ.
        if getrlimit(Resource::Fsize).current.is_some_and(|most| offset + bytes.len() as u64 > most)
        {
            return Err(Errno::FBIG.into());
        }
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn flush(&self) -> io::Result<()> {
        self.sync_data()
    }
}
