//! Whether a flush on the real disk is one. A kill cannot show that, since the system keeps what
//! was written. So the system is asked whether it still has pages of the file to write.
#![allow(unsafe_code)]

use super::Recorder;
use crate::Result;
use crate::summary::Summary;
use kc3_facts::Database;
use kc3_facts::file::{Options, RecordFile};
use kc3_lang::Value;
use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::Instant;

const ROUNDS: i64 = 20;

/// The pages of a file that have yet to reach the disk. Linux tells from 6.5 on.
fn unwritten_pages(path: &Path) -> Option<u64> {
    const CACHESTAT: libc::c_long = 451;
    let (file, whole, mut counts) = (File::open(path).ok()?, [0u64; 2], [0u64; 5]);
    // SAFETY: `cachestat` reads two words of a range, and writes five words of counts.
    let call = || unsafe {
        libc::syscall(CACHESTAT, file.as_raw_fd(), &raw const whole, &raw mut counts, 0)
    };
    let is_known = cfg!(target_os = "linux") && { call }() == 0;
    let [_cached, dirty, being_written, ..] = counts;
    is_known.then_some(dirty + being_written)
}

/// Whether a flush shows in this folder, as it does not on one in memory.
fn can_tell(folder: &Path) -> Result<bool> {
    let path = folder.join("control");
    let mut file = File::create(&path)?;
    file.write_all(b"control")?;
    let before = unwritten_pages(&path);
    // Straight to the kernel, past any library that stands in for the call.
    rustix::fs::fsync(&file)?;
    Ok(before > Some(0) && unwritten_pages(&path) == Some(0))
}

pub fn run() -> Result<Option<Summary>> {
    let (folder, recorder) = (tempfile::tempdir()?, Recorder::new("flushes of the real disk"));
    if !can_tell(folder.path())? {
        println!("flushes of the real disk: not checked, as this system does not show them");
        return Ok(None);
    }
    let check = |what: &str, path: &Path, began| match unwritten_pages(path) {
        Some(0) => recorder.operation(true, 0, began),
        _ => recorder.violation(format_args!("{what} was acknowledged before it was on the disk")),
    };
    let [path, log] = ["flushed.facts", "raft.log"].map(|name| folder.path().join(name));
    let (database, options) = (Database::new(), Options::default());
    database.open(&path, &options)?;
    let mut records = RecordFile::open(&log, &options)?.0;
    for n in (0..ROUNDS).take_while(|_| recorder.is_clean()) {
        let (began, copy) = (Instant::now(), folder.path().join(format!("backup-{n}")));
        database.add([n, n, n].map(Value::from))?;
        check("a commit", &path, began);
        database.compact()?;
        check("a compaction", &path, began);
        database.save(&copy, &path, &options)?;
        check("a backup", &copy, began);
        records.append(&[n.to_le_bytes()])?;
        check("an entry of a member's log", &log, began);
    }
    Ok(Some(recorder.finish()))
}
