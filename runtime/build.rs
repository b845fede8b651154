//! Shortens each start of the commands: packed relocations where the C library reads them, and fewer libraries.

use std::env::var;
use std::process::Command;

const FIRST_GLIBC_WITH_RELR: [u32; 2] = [2, 36];

fn glibc_version() -> Option<Vec<u32>> {
    let said = Command::new("getconf").arg("GNU_LIBC_VERSION").output().ok()?.stdout;
    let version = str::from_utf8(&said).ok()?.trim().strip_prefix("glibc ")?;
    version.split('.').map(|part| part.parse().ok()).collect()
}

/// With it linked in, there is one shared library less to load.
fn static_unwinder() -> Option<String> {
    let said = Command::new("cc").arg("-print-file-name=libgcc_eh.a").output().ok()?.stdout;
    let path = str::from_utf8(&said).ok()?.trim();
    (path.starts_with('/') && !path.contains(',')).then(|| path.to_owned())
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let is_for_this_system =
        var("TARGET").is_ok_and(|it| it.ends_with("-linux-gnu")) && var("TARGET") == var("HOST");
    if is_for_this_system && glibc_version().is_some_and(|it| it[..] >= FIRST_GLIBC_WITH_RELR[..]) {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
    }
    if is_for_this_system && let Some(archive) = static_unwinder() {
        println!("cargo::rustc-link-arg-bins=-Wl,--whole-archive,{archive},--no-whole-archive");
    }
}
