//! The `File` module.

use super::{from_os, os_str, read_string};
use crate::module::{Module, field, struct_defaults};
use base64::Engine;
use kc3_lang::number::IntType;
use kc3_lang::{Fault, FaultKind, Sym, Value, limits, sym};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;
use ring::digest;
use rustix::fs::Access;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

pub(crate) static FILE: Module = Module {
    name: "File",
    builtins: &[
        Builtin::pure("basename(path)", "What follows the last `/`.", |a| {
            Ok(Value::from_bytes(split(&a[0])?.1))
        }),
        Builtin::pure("name(path)", "As `basename`.", |a| Ok(Value::from_bytes(split(&a[0])?.1))),
        Builtin::pure("dirname(path)", "Up to and including the last `/`.", |a| {
            Ok(Value::from_bytes(split(&a[0])?.0))
        }),
        Builtin::pure(
            "ext(path)",
            "What follows the last dot of the name, unless that starts it.",
            |a| {
                let name = split(&a[0])?.1;
                Ok(Value::from_bytes(
                    name.iter()
                        .rposition(|byte| *byte == b'.')
                        .filter(|dot| *dot > 0)
                        .map_or(&[], |dot| &name[dot + 1..]),
                ))
            },
        ),
        Builtin::blocking("exists?(path)", "Whether something is there.", |a| {
            Ok(path(&a[0])?.exists().into())
        }),
        Builtin::blocking("is_directory?(path)", "Whether it is a folder.", |a| {
            Ok(path(&a[0])?.is_dir().into())
        }),
        Builtin::blocking("is_regular?(path)", "Whether it is a plain file.", |a| {
            Ok(path(&a[0])?.is_file().into())
        }),
        Builtin::blocking(
            "access?(path, mode)",
            "Whether it may be read, written or run: `:r`, `:w`, `:x`, or several as in `:rw`.",
            access,
        ),
        Builtin::blocking("read_all(path)", "The content.", |a| read(&a[0], 0, usize::MAX)),
        Builtin::blocking("read_max(path, n)", "The first `n` bytes at most.", |a| {
            read(&a[0], 0, a[1].count()?)
        }),
        Builtin::blocking(
            "read_slice(path, start, end)",
            "The bytes from `start` up to, and without, `end`.",
            |a| read(&a[0], a[1].count()?, a[2].count()?.saturating_sub(a[1].count()?)),
        ),
        Builtin::blocking(
            "write_str(path, s)",
            "Creates or replaces the file. Gives the count of bytes.",
            |a| {
                let bytes = a[1].bytes()?;
                on(&a[0], |path| fs::write(path, bytes))
                    .map(|()| IntType::Sw.wrap(bytes.len() as i128))
            },
        ),
        Builtin::blocking("size(path)", "The count of bytes.", |a| {
            Ok(IntType::Uw.wrap(on(&a[0], |path| fs::metadata(path))?.len().into()))
        }),
        Builtin::blocking(
            "stat(path)",
            "A `File.Stat`, with the fields of C's `struct stat`.",
            |a| Ok(stat(&on(&a[0], |path| fs::metadata(path))?)),
        ),
        Builtin::blocking("list(folder)", "The names in it, with `\".\"` and `\"..\"`.", |a| {
            let names = on(&a[0], |path| {
                fs::read_dir(path)?
                    .map(|entry| Ok(from_os(entry?.file_name())))
                    .collect::<io::Result<Vec<_>>>()
            })?;
            Ok(Value::list([".".into(), "..".into()].into_iter().chain(names)))
        }),
        Builtin::blocking(
            "list_recursive(folder)",
            "The paths of the files below it. Links to folders are not followed.",
            list_recursive,
        ),
        Builtin::blocking(
            "ensure_directory(path[, mode])",
            "Creates a folder and its parents, unless they exist. Gives `true`.",
            |a| {
                let mode = a.get(1).map_or(Ok(0o777), |mode| {
                    mode.count()
                        .ok()
                        .filter(|mode| *mode <= 0o7777)
                        .ok_or_else(|| Fault::expected("a mode such as 0o755", mode))
                })?;
                on(&a[0], |path| {
                    fs::DirBuilder::new().recursive(true).mode(mode as u32).create(path)
                })
                .map(|()| true.into())
            },
        ),
        Builtin::blocking("rename(old, new)", "Moves a file. Gives `true`.", |a| {
            between(a, |old, new| fs::rename(old, new))
        }),
        Builtin::blocking("link(old, new)", "Makes a hard link. Gives `true`.", |a| {
            between(a, |old, new| fs::hard_link(old, new))
        }),
        Builtin::blocking("unlink(path)", "Removes a file. Gives `true`.", |a| {
            on(&a[0], |path| fs::remove_file(path)).map(|()| true.into())
        }),
        Builtin::blocking(
            "rm_rf(path)",
            "Removes a file, or a folder with all that is in it. Gives `true`.",
            |a| {
                let remove = |path: &Path| {
                    if fs::symlink_metadata(path)?.is_dir() {
                        fs::remove_dir_all(path)
                    } else {
                        fs::remove_file(path)
                    }
                };
                on(&a[0], remove).map(|()| true.into())
            },
        ),
        Builtin::blocking(
            "sha1_base64url(path)",
            "The SHA-1 of the content, in URL-safe Base64.",
            |a| hash(&a[0], &digest::SHA1_FOR_LEGACY_USE_ONLY),
        ),
        Builtin::blocking(
            "sha512_base64url(path)",
            "The SHA-512 of the content, in URL-safe Base64.",
            |a| hash(&a[0], &digest::SHA512),
        ),
        Builtin::blocking(
            "which(name)",
            "The first program of that name on `PATH`, or `void`.",
            which,
        ),
    ],
    source: "",
};

pub(crate) static STAT: Module = Module {
    name: "File.Stat",
    builtins: &[Builtin::constant("%struct", "", || {
        struct_defaults(sym!("File.Stat"), STAT_FIELDS.map(|name| field(name, (), None)).into())
    })],
    source: "",
};

const STAT_FIELDS: [&str; 13] = [
    "st_dev",
    "st_ino",
    "st_mode",
    "st_nlink",
    "st_uid",
    "st_gid",
    "st_rdev",
    "st_size",
    "st_blksize",
    "st_blocks",
    "st_atim",
    "st_mtim",
    "st_ctim",
];

pub(crate) fn path(value: &Value) -> Result<&Path, Fault> {
    os_str(value).map(Path::new)
}

pub(crate) fn failure(path: &Path, error: &io::Error) -> Fault {
    Fault::new(FaultKind::Io, format!("{path:?}: {error}"))
}

/// An operation whose error names the path.
pub(crate) fn on<T>(
    value: &Value,
    operation: impl FnOnce(&Path) -> io::Result<T>,
) -> Result<T, Fault> {
    let path = path(value)?;
    operation(path).map_err(|error| failure(path, &error))
}

fn between(
    arguments: &[Value],
    operation: fn(&Path, &Path) -> io::Result<()>,
) -> Result<Value, Fault> {
    let (old, new) = (path(&arguments[0])?, path(&arguments[1])?);
    operation(old, new)
        .map(|()| true.into())
        .map_err(|error| Fault::new(FaultKind::Io, format!("{old:?} to {new:?}: {error}")))
}

/// The folder with its `/`, and the name.
fn split(path: &Value) -> Result<(&[u8], &[u8]), Fault> {
    let bytes = path.bytes()?;
    Ok(bytes.split_at(bytes.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1)))
}

fn access(arguments: &mut [Value]) -> Result<Value, Fault> {
    let wanted = arguments[1].sym()?.as_bytes().iter().map(|letter| match letter {
        b'r' => Ok(Access::READ_OK),
        b'w' => Ok(Access::WRITE_OK),
        b'x' => Ok(Access::EXEC_OK),
        _ => Err(Fault::expected("a mode made of r, w and x", &arguments[1])),
    });
    Ok(rustix::fs::access(path(&arguments[0])?, wanted.collect::<Result<_, _>>()?).is_ok().into())
}

fn read(path: &Value, start: usize, count: usize) -> Result<Value, Fault> {
    on(path, |path| {
        let mut file = File::open(path)?;
        let (metadata, start) = (file.metadata()?, start as u64);
        if count.min(metadata.len().saturating_sub(start) as usize) > limits::BYTES.get() {
            return Ok(Err(limits::BYTES.exceeded()));
        }
        if start > 0 {
            file.seek(SeekFrom::Start(if metadata.len() > 0 {
                start.min(metadata.len())
            } else {
                start
            }))?;
        }
        read_string(file.take(count as u64))
    })?
}

fn stat(metadata: &fs::Metadata) -> Value {
    let kind = metadata.file_type();
    let kinds = [
        (kind.is_file(), "file"),
        (kind.is_dir(), "directory"),
        (kind.is_fifo(), "fifo"),
        (kind.is_socket(), "socket"),
        (kind.is_char_device(), "character_device"),
        (kind.is_block_device(), "block_device"),
    ];
    let number = |number: u64| IntType::Uw.wrap(number.into());
    let values = [
        number(metadata.dev()),
        number(metadata.ino()),
        kinds.iter().filter(|(is, _)| *is).map(|(_, name)| Value::from(Sym::new(name))).collect(),
        number(metadata.nlink()),
        number(metadata.uid().into()),
        number(metadata.gid().into()),
        number(metadata.rdev()),
        number(metadata.size()),
        number(metadata.blksize()),
        number(metadata.blocks()),
        Value::time(metadata.atime(), metadata.atime_nsec()),
        Value::time(metadata.mtime(), metadata.mtime_nsec()),
        Value::time(metadata.ctime(), metadata.ctime_nsec()),
    ];
    Value::structure(sym!("File.Stat"), STAT_FIELDS.map(Sym::new).into_iter().zip(values))
}

fn list_recursive(arguments: &mut [Value]) -> Result<Value, Fault> {
    let (mut folders, mut files) = (vec![path(&arguments[0])?.to_owned()], Vec::new());
    while let Some(folder) = folders.pop() {
        let mut visit = || -> io::Result<()> {
            for entry in fs::read_dir(&folder)? {
                let entry = entry?;
                if entry.file_type()?.is_dir() {
                    folders.push(entry.path());
                } else if !entry.path().is_dir() {
                    files.push(from_os(entry.path()));
                }
            }
            Ok(())
        };
        visit().map_err(|error| failure(&folder, &error))?;
    }
    Ok(Value::list(files))
}

fn hash(path: &Value, algorithm: &'static digest::Algorithm) -> Result<Value, Fault> {
    on(path, |path| {
        let (mut file, mut context, mut chunk) =
            (File::open(path)?, digest::Context::new(algorithm), vec![0; 64 << 10]);
        loop {
            match file.read(&mut chunk)? {
                0 => {
                    return Ok(base64::prelude::BASE64_URL_SAFE_NO_PAD
                        .encode(context.finish())
                        .into());
                }
                count => context.update(&chunk[..count]),
            }
        }
    })
}

fn which(arguments: &mut [Value]) -> Result<Value, Fault> {
    let name = path(&arguments[0])?;
    if name.is_absolute() {
        return Ok(from_os(name));
    }
    let is_program =
        |path: &PathBuf| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    let folders = std::env::var_os("PATH").unwrap_or_default();
    Ok(std::env::split_paths(&folders)
        .map(|folder| folder.join(name))
        .find(is_program)
        .map(from_os)
        .into())
}
