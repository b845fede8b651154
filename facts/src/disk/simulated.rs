//! A disk in memory that fails and loses power as the worst real ones may, from a seed.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::{Access, Disk, DiskFile, FileLock};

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
    names: HashMap<PathBuf, usize>,
    durable_names: HashMap<PathBuf, usize>,
    locked: Vec<PathBuf>,
    /// The fault to come, and the changing operations that succeed before it.
    plan: Option<(DiskFault, u64)>,
    struck: bool,
    flushes: u64,
}

/// Clones are the same disk.
#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

struct SimulatedFile(SimulatedDisk, usize);

struct SimulatedLock(SimulatedDisk, PathBuf);

impl Drop for SimulatedLock {
    fn drop(&mut self) {
        self.0.0.lock().locked.retain(|path| *path != self.1);
    }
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
    /// Lets `operations` writes, flushes and changes of names succeed, and then has the fault.
    pub fn plan(&self, fault: DiskFault, operations: u64) {
        let mut state = self.0.lock();
        (state.plan, state.struck) = (Some((fault, operations)), false);
    }

    pub fn has_struck(&self) -> bool {
        self.0.lock().struck
    }

    pub fn flushes(&self) -> u64 {
        self.0.lock().flushes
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

    /// Counts an operation. Gives the fault that it meets, unless that is the loss of power.
    fn operate(&self) -> io::Result<(MutexGuard<'_, State>, Option<DiskFault>)> {
        let mut state = self.0.lock();
        match &mut state.plan {
            Some((DiskFault::PowerLoss, 0)) => {
                state.struck = true;
                Err(io::Error::other("the power is off"))
            }
            Some((fault, 0)) => {
                let fault = *fault;
                Ok((state, Some(fault)))
            }
            Some((_, left)) => {
                *left -= 1;
                Ok((state, None))
            }
            None => Ok((state, None)),
        }
    }
}

impl Disk for SimulatedDisk {
    fn prepare(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.into())
    }

    fn lock(&self, path: &Path) -> io::Result<FileLock> {
        let locked = &mut self.0.lock().locked;
        if locked.iter().any(|other| other == path) {
            return Err(io::Error::new(ErrorKind::WouldBlock, "it is locked by this process"));
        }
        locked.push(path.into());
        Ok(Box::new(SimulatedLock(self.clone(), path.into())))
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        let found = self.0.lock().names.get(path).copied();
        let inode = match (found, access) {
            (Some(inode), Access::Read | Access::Write) => inode,
            (None, Access::Read) => return Err(ErrorKind::NotFound.into()),
            _ => {
                let (mut state, _) = self.operate()?;
                let inode = state.inodes.len();
                state.inodes.push(Inode::default());
                state.names.insert(path.into(), inode);
                inode
            }
        };
        Ok(Arc::new(SimulatedFile(self.clone(), inode)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let (mut state, _) = self.operate()?;
        let inode = state.names.remove(from).ok_or(ErrorKind::NotFound)?;
        state.names.insert(to.into(), inode);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.operate()?.0.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn flush_folder(&self, _: &Path) -> io::Result<()> {
        let (mut state, fault) = self.operate()?;
        if fault == Some(DiskFault::FailedFlush) {
            (state.plan, state.struck) = (None, true);
            return Err(io::Error::other("input/output error"));
        }
        state.durable_names = state.names.clone();
        Ok(())
    }
}

impl DiskFile for SimulatedFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.0.lock().inodes[self.1].cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.0.0.lock();
        let rest = state.inodes[self.1].cached.get(offset as usize..).unwrap_or_default();
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        Ok(len)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (mut state, fault) = self.0.operate()?;
        let is_full = fault == Some(DiskFault::Full);
        state.struck |= is_full;
        let bytes = if is_full { &bytes[..bytes.len() / 2] } else { bytes };
        let (start, end) = (offset as usize, offset as usize + bytes.len());
        let inode = &mut state.inodes[self.1];
        inode.cached.resize(end.max(inode.cached.len()), 0);
        inode.cached[start..end].copy_from_slice(bytes);
        inode.dirty.extend(start / SECTOR..end.div_ceil(SECTOR));
        inode.dirty.dedup();
        if is_full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.operate()?.0.inodes[self.1].cached.resize(size as usize, 0);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let (mut state, fault) = self.0.operate()?;
        state.flushes += 1;
        let inode = &mut state.inodes[self.1];
        if fault == Some(DiskFault::FailedFlush) {
            inode.dirty.clear();
            (state.plan, state.struck) = (None, true);
            return Err(io::Error::other("input/output error"));
        }
        inode.write_back(inode.cached.len(), || true);
        Ok(())
    }
}
