//! What the library takes from C because no safe crate does just the same.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::os::unix::process::CommandExt;
use std::process::Command;

/// `strftime` in UTC. `None` if the year is out of range, or the text longer than `most_bytes`.
pub fn format_time(seconds: i64, format: &CStr, most_bytes: usize) -> Option<Vec<u8>> {
    let mut text: Vec<u8> = vec![0; most_bytes + 1];
    // SAFETY: zeros are a valid `tm`; both calls get live places of the sizes that they are told.
    let len = unsafe {
        let mut fields: libc::tm = std::mem::zeroed();
        libc::gmtime_r(&seconds, &mut fields).as_ref()?;
        fields.tm_zone = c"GMT".as_ptr().cast_mut();
        libc::strftime(text.as_mut_ptr().cast(), text.len(), format.as_ptr(), &fields)
    };
    text.truncate(len);
    (len > 0).then_some(text)
}

/// Starts the program with this soft limit on open files.
pub fn limit_open_files(command: &mut Command, soft_limit: u64) {
    let lower = move || {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: both calls get a live `rlimit`.
        let failed = unsafe {
            libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) != 0 || {
                limit.rlim_cur = soft_limit.min(limit.rlim_max);
                libc::setrlimit(libc::RLIMIT_NOFILE, &limit) != 0
            }
        };
        if failed { Err(std::io::Error::last_os_error()) } else { Ok(()) }
    };
    // SAFETY: after the fork this makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(lower) };
}
