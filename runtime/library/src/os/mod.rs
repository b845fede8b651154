//! The operating system: files, clocks, standard input and other processes.

pub(crate) mod batches;
mod calendar;
pub(crate) mod date;
pub(crate) mod file;
pub(crate) mod input;
pub(crate) mod pieces;
pub(crate) mod process;
pub(crate) mod time;
pub(crate) mod zoned;

use kc3_lang::{Fault, Value, limits};
use kc3_vm::arguments::Argument;
use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

pub(crate) fn os_str(value: &Value) -> Result<&OsStr, Fault> {
    match value.bytes()? {
        bytes if bytes.contains(&0) => Err(Fault::expected("a string without NUL", value)),
        bytes => Ok(OsStr::from_bytes(bytes)),
    }
}

fn from_os(text: impl AsRef<OsStr>) -> Value {
    Value::from_bytes(text.as_ref().as_bytes())
}

/// All that the source gives, as one string. The outer error is the source's own.
fn read_string(source: impl Read) -> io::Result<Result<Value, Fault>> {
    let mut bytes = Vec::new();
    source.take(limits::BYTES.get() as u64 + 1).read_to_end(&mut bytes)?;
    Ok(limits::BYTES.check(bytes.len()).map(|()| Value::from_bytes(&bytes)))
}
