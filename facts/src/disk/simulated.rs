//! A disk in memory that fails and loses power as the worst real ones may, from a seed.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use super::{Disk, DiskFile, Place, draft_path};

const SECTOR: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskFault {
    /// Every operation fails from then on.
    PowerLoss,
    /// One flush fails. What it was to write never reaches the disk, though later flushes succeed.
    FailedFlush,
    /// Writes stop part of the way from then on.
    Full,
    /// One operation of any kind fails. A flush fails as above.
    OneError,
    /// Every operation fails from then on, but what is in the cache stays.
    LastingError,
}

#[derive(Clone, Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// The sectors that the next flush writes.
    dirty: Vec<usize>,
}

#[derive(Default)]
struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<PathBuf, usize>,
    durable_names: BTreeMap<PathBuf, usize>,
    locked: Vec<PathBuf>,
    /// The fault to come, and the operations that succeed before it.
    plan: Option<(DiskFault, u64)>,
    struck: bool,
    flushes: u64,
    operations: u64,
    before_flush: Option<Box<dyn FnOnce() + Send>>,
}

/// Clones are the same disk.
#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

struct SimulatedFile(SimulatedDisk, usize);

struct SimulatedPlace {
    disk: SimulatedDisk,
    path: PathBuf,
    is_open: AtomicBool,
}

impl Drop for SimulatedPlace {
    fn drop(&mut self) {
        self.disk.0.lock().locked.retain(|path| *path != self.path);
    }
}

fn broken() -> io::Error {
    io::Error::other("input/output error")
}

impl Inode {
    /// Sets the durable length, and writes the dirty sectors that `survives` picks.
    fn write_back(&mut self, len: usize, mut survives: impl FnMut() -> bool) {
        self.durable.resize(len, 0);
        for sector in std::mem::take(&mut self.dirty) {
            let range = sector * SECTOR..((sector + 1) * SECTOR).min(len).min(self.cached.len());
            if !range.is_empty() && survives() {
                self.durable[range.clone()].copy_from_slice(&self.cached[range]);
            }
        }
    }
}

impl SimulatedDisk {
    /// Lets `operations` operations of any kind succeed, and then has the fault.
    pub fn plan(&self, fault: DiskFault, operations: u64) {
        let mut state = self.0.lock();
        (state.plan, state.struck) = (Some((fault, operations)), false);
    }

    /// Runs `hook` before the next flush of a file, which waits for it.
    pub fn before_next_flush(&self, hook: impl FnOnce() + Send + 'static) {
        self.0.lock().before_flush = Some(Box::new(hook));
    }

    pub fn has_struck(&self) -> bool {
        self.0.lock().struck
    }

    pub fn flushes(&self) -> u64 {
        self.0.lock().flushes
    }

    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// Ends the process but not the machine, and gives the disk as the next process finds it.
    pub fn restart(&self) -> SimulatedDisk {
        self.0.lock().plan = Some((DiskFault::PowerLoss, 0));
        self.copy()
    }

    /// Another disk in the same state, without a fault or a lock.
    pub fn copy(&self) -> SimulatedDisk {
        let state = self.0.lock();
        let (names, durable_names) = (state.names.clone(), state.durable_names.clone());
        let is_named = |at: &usize| names.values().chain(durable_names.values()).any(|it| it == at);
        let kept = |(at, inode): (usize, &Inode)| {
            if is_named(&at) { inode.clone() } else { Inode::default() }
        };
        let inodes = state.inodes.iter().enumerate().map(kept).collect();
        SimulatedDisk(Arc::new(Mutex::new(State {
            inodes,
            names,
            durable_names,
            ..State::default()
        })))
    }

    pub fn contents(&self, path: &Path) -> Option<Vec<u8>> {
        let state = self.0.lock();
        Some(state.inodes[*state.names.get(path)?].cached.clone())
    }

    /// Puts a durable file on the disk.
    pub fn put(&self, path: &Path, bytes: &[u8]) {
        let mut state = self.0.lock();
        let inode = state.inodes.len();
        state.inodes.push(Inode { cached: bytes.into(), durable: bytes.into(), dirty: Vec::new() });
        state.names.insert(path.into(), inode);
        state.durable_names.insert(path.into(), inode);
    }

    /// The disk as it is found if all that was not flushed is lost.
    pub fn as_flushed(&self) -> SimulatedDisk {
        let (state, after) = (self.0.lock(), SimulatedDisk::default());
        state
            .durable_names
            .iter()
            .for_each(|(path, at)| after.put(path, &state.inodes[*at].durable));
        after
    }

    /// Cuts the power, and gives the disk as it is found afterwards: of all that was not flushed,
    /// each sector, length and name is there or not by chance.
    pub fn reboot(&self, seed: u64) -> SimulatedDisk {
        let mut state = self.0.lock();
        state.plan = Some((DiskFault::PowerLoss, 0));
        let mut random = fastrand::Rng::with_seed(seed);
        let mut paths: Vec<&PathBuf> =
            state.names.keys().chain(state.durable_names.keys()).collect();
        paths.sort();
        paths.dedup();
        let after = SimulatedDisk::default();
        for path in paths {
            let names = if random.bool() { &state.names } else { &state.durable_names };
            let Some(mut inode) = names.get(path).map(|at| state.inodes[*at].clone()) else {
                continue;
            };
            let (old, new) = (inode.durable.len(), inode.cached.len());
            let len = [old, new, random.usize(old.min(new)..=old.max(new))][random.usize(0..3)];
            let odds = [0, 50, 90, 100][random.usize(0..4)];
            inode.write_back(len, || random.u8(0..100) < odds);
            after.put(path, &inode.durable);
        }
        after
    }

    /// Counts an operation that the faults in `borne` do not simply fail. Gives the one it meets.
    fn operate(
        &self,
        borne: &[DiskFault],
    ) -> io::Result<(MutexGuard<'_, State>, Option<DiskFault>)> {
        let mut state = self.0.lock();
        state.operations += 1;
        let fault = match &mut state.plan {
            Some((fault, 0)) => *fault,
            Some((_, left)) => {
                *left -= 1;
                return Ok((state, None));
            }
            None => return Ok((state, None)),
        };
        let is_borne = borne.contains(&fault);
        if matches!(fault, DiskFault::FailedFlush | DiskFault::Full) && !is_borne {
            return Ok((state, None));
        }
        state.struck = true;
        if matches!(fault, DiskFault::FailedFlush | DiskFault::OneError) {
            state.plan = None;
        }
        if is_borne { Ok((state, Some(fault))) } else { Err(broken()) }
    }

    fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        Ok(self.operate(&[])?.0)
    }

    fn file(&self, inode: usize) -> Arc<dyn DiskFile> {
        Arc::new(SimulatedFile(self.clone(), inode))
    }
}

const FAULTS_OF_A_FLUSH: [DiskFault; 3] =
    [DiskFault::FailedFlush, DiskFault::OneError, DiskFault::LastingError];

impl State {
    fn create(&mut self, path: PathBuf) -> usize {
        self.inodes.push(Inode::default());
        self.names.insert(path, self.inodes.len() - 1);
        self.inodes.len() - 1
    }
}

impl Disk for SimulatedDisk {
    fn open_to_read(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.file(*self.state()?.names.get(path).ok_or(ErrorKind::NotFound)?))
    }

    fn claim(&self, path: &Path, _: Option<&Path>) -> io::Result<Box<dyn Place>> {
        let locked = &mut self.state()?.locked;
        if locked.iter().any(|other| other == path) {
            return Err(io::Error::new(ErrorKind::WouldBlock, "it is locked by this process"));
        }
        locked.push(path.into());
        Ok(Box::new(SimulatedPlace {
            disk: self.clone(),
            path: path.into(),
            is_open: false.into(),
        }))
    }
}

impl Place for SimulatedPlace {
    fn path(&self) -> &Path {
        &self.path
    }

    fn open(&self, create: bool) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = self.disk.state()?;
        let inode = match state.names.get(&self.path) {
            Some(inode) => *inode,
            None if create => state.create(self.path.clone()),
            None => return Err(ErrorKind::NotFound.into()),
        };
        self.is_open.store(true, Relaxed);
        Ok(self.disk.file(inode))
    }

    fn create_draft(&self) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.disk.file(self.disk.state()?.create(draft_path(&self.path))))
    }

    fn remove_draft(&self) {
        let _ = self.disk.state().map(|mut state| state.names.remove(&draft_path(&self.path)));
    }

    fn check_replaceable(&self) -> io::Result<()> {
        Ok(())
    }

    fn rename_draft(&self) -> io::Result<()> {
        let mut state = self.disk.state()?;
        if state.names.contains_key(&self.path) && !self.is_open.load(Relaxed) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let inode = state.names.remove(&draft_path(&self.path)).ok_or(ErrorKind::NotFound)?;
        state.names.insert(self.path.clone(), inode);
        self.is_open.store(true, Relaxed);
        Ok(())
    }

    fn flush_folder(&self) -> io::Result<()> {
        let (mut state, None) = self.disk.operate(&FAULTS_OF_A_FLUSH)? else {
            return Err(broken());
        };
        let State { names, durable_names, .. } = &mut *state;
        let is_here = |path: &Path| path.parent() == self.path.parent();
        durable_names.retain(|path, _| !is_here(path));
        durable_names
            .extend(names.iter().filter(|it| is_here(it.0)).map(|(path, at)| (path.clone(), *at)));
        Ok(())
    }
}

impl DiskFile for SimulatedFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.state()?.inodes[self.1].cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.0.state()?;
        let rest = state.inodes[self.1].cached.get(offset as usize..).unwrap_or_default();
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        Ok(len)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (mut state, fault) = self.0.operate(&[DiskFault::Full, DiskFault::OneError])?;
        let bytes = if fault.is_some() { &bytes[..bytes.len() / 2] } else { bytes };
        let (start, end) = (offset as usize, offset as usize + bytes.len());
        let inode = &mut state.inodes[self.1];
        inode.cached.resize(end.max(inode.cached.len()), 0);
        inode.cached[start..end].copy_from_slice(bytes);
        inode.dirty.extend(start / SECTOR..end.div_ceil(SECTOR));
        inode.dirty.dedup();
        match fault {
            Some(DiskFault::Full) => Err(ErrorKind::StorageFull.into()),
            Some(_) => Err(broken()),
            None => Ok(()),
        }
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.state()?.inodes[self.1].cached.resize(size as usize, 0);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let hook = self.0.0.lock().before_flush.take();
        hook.into_iter().for_each(|hook| hook());
        let (mut state, fault) = self.0.operate(&FAULTS_OF_A_FLUSH)?;
        state.flushes += 1;
        let inode = &mut state.inodes[self.1];
        if fault.is_some() {
            inode.dirty.clear();
            return Err(broken());
        }
        inode.write_back(inode.cached.len(), || true);
        Ok(())
    }
}
