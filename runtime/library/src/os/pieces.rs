//! Files in pieces and by lines, and ways to write them that lose nothing.

use super::batches::{self, BATCH_BYTES};
use super::file::{failure, on, path};
use super::from_os;
use crate::module::Module;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, Sym, Value, limits, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Stop};
use parking_lot::Mutex;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

pub(crate) static FILE: Module = Module {
    name: "File",
    builtins: &[
        Builtin::blocking(
            "append(path, s)",
            "Adds to the end of a file, which it creates if need be. Gives the count of bytes.",
            |a| {
                let bytes = a[1].bytes()?;
                on(&a[0], |path| {
                    File::options().append(true).create(true).open(path)?.write_all(bytes)
                })?;
                Ok(bytes.len().into())
            },
        ),
        Builtin::blocking(
            "replace(path, s)",
            "As `write_str`, but readers and a crash leave either the old content or the new, and it is on the disk at the end.",
            |a| {
                let bytes = a[1].bytes()?;
                on(&a[0], |path| replace(path, None, |file| file.write_all(bytes)))
                    .map(|()| bytes.len().into())
            },
        ),
        Builtin::blocking(
            "copy(old, new)",
            "Copies a file and its permissions, as safely as `replace`. Gives the count of bytes.",
            |a| {
                let mut old = on(&a[0], |path| File::open(path))?;
                let about = on(&a[0], |_| old.metadata().and_then(refuse_folder))?;
                let copied = on(&a[1], |new| {
                    replace(new, Some(about.permissions()), |it| io::copy(&mut old, it))
                });
                copied.map(Value::from)
            },
        ),
        Builtin::blocking(
            "temp_directory()",
            "The path of a new, empty folder that only this user can open. It stays until it is removed.",
            |_| {
                let mut builder = tempfile::Builder::new();
                let folder = builder
                    .prefix("kc3-")
                    .permissions(fs::Permissions::from_mode(0o700))
                    .tempdir()?;
                Ok(from_os(folder.keep()))
            },
        ),
        Builtin::blocking(
            "open(path[, mode])",
            "A handle for `:read` (the default), `:write` (which empties the file), `:append` or `:update` (read and write). \
             It closes when nothing refers to it.",
            open,
        ),
        Builtin::effect(
            "read(file, n)",
            "The next `n` bytes, or fewer at the end; then `void`.",
            read,
        ),
        Builtin::effect("read_line(file)", "The next line without its end, or `void`.", read_line),
        Builtin::blocking(
            "write(file, s)",
            "Writes a string, or a list of them, and keeps nothing back. Gives the count of bytes.",
            |a| match a[1].is_list() {
                true => write(
                    &a[0],
                    &a[1]
                        .clone()
                        .into_vec()?
                        .iter()
                        .map(Argument::bytes)
                        .collect::<Result<Vec<_>, _>>()?
                        .concat(),
                ),
                false => write(&a[0], a[1].bytes()?),
            },
        ),
        Builtin::blocking(
            "seek(file, position)",
            "Goes to that byte, counted from the end if it is negative. Gives the new position.",
            |a| {
                let position = a[1].int()?;
                let to = u64::try_from(position).map_or(SeekFrom::End(position), SeekFrom::Start);
                opened(&a[0])?.with(|file| file.seek(to)).map(Value::from)
            },
        ),
        Builtin::blocking(
            "sync(file)",
            "Waits until what was written is on the disk. Gives `true`.",
            |a| opened(&a[0])?.with(|file| file.get_ref().sync_all()).map(|()| true.into()),
        ),
        Builtin::blocking("close(file)", "Closes a handle. Gives `void`.", |a| {
            opened(&a[0])?.file.lock().take();
            Ok(Value::VOID)
        }),
        Builtin::blocking("lines(path, caller)", "", |a| {
            let caller = a[1].text()?.to_owned();
            let file = on(&a[0], |path| File::open(path)).map_err(|it| it.within(&caller))?;
            let (mut file, path) =
                (BufReader::with_capacity(BATCH_BYTES, file), path(&a[0])?.to_owned());
            let mut is_first = true;
            Ok(batches::start(move |lines| {
                let first =
                    next_line(&mut file).map_err(|it| failure(&path, &it).within(&caller))?;
                let mark = if std::mem::take(&mut is_first) { "\u{feff}".as_bytes() } else { b"" };
                lines.extend(first.as_deref().map(|it| line(it.strip_prefix(mark).unwrap_or(it))));
                lines.extend(std::iter::from_fn(|| buffered_line(&mut file)));
                Ok(())
            }))
        }),
        Builtin::effect("next_batch(batches)", "", batches::next),
    ],
    source: r#"
## each_line(path, f)
## Calls `f(line)` for each line of a file of any size, without its LF or CRLF or a byte-order mark. Gives `true`.
def each_line = fn (path, f) {
  batches = lines(path, "File.each_line")
  while batch = next_batch(batches) do List.do(batch, line, f(line)) end
  true
}

## reduce_lines(path, start, f)
## The same, but folds the lines with `f(line, so_far)`.
def reduce_lines = fn (path, so_far, f) {
  batches = lines(path, "File.reduce_lines")
  while batch = next_batch(batches) do List.do(batch, line, so_far = f(line, so_far)) end
  so_far
}

## with_temp_directory(f)
## Gives `f(path)` for a new folder, which is removed however `f` ends.
def with_temp_directory = fn (f) {
  path = temp_directory()
  unwind_protect(f(path), if exists?(path) do rm_rf(path) end)
}
"#,
};

fn refuse_folder(about: fs::Metadata) -> io::Result<fs::Metadata> {
    if about.is_dir() { Err(ErrorKind::IsADirectory.into()) } else { Ok(about) }
}

/// Has `fill` write a file beside the one at `path`, and then puts it in that one's place. Without
/// `permissions` it gets the old ones.
pub(crate) fn replace<T>(
    path: &Path,
    permissions: Option<fs::Permissions>,
    fill: impl FnOnce(&mut File) -> io::Result<T>,
) -> io::Result<T> {
    let old = fs::metadata(path).ok().map(refuse_folder).transpose()?;
    // A device or a pipe has no content to replace, and must stay what it is.
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return fill(&mut File::options().write(true).open(path)?);
    }
    let path = if old.is_some() { fs::canonicalize(path)? } else { std::path::absolute(path)? };
    let folder = path.parent().ok_or(ErrorKind::IsADirectory)?;
    let permissions = permissions.or(old.as_ref().map(fs::Metadata::permissions));
    let first_mode = fs::Permissions::from_mode(if permissions.is_some() { 0o600 } else { 0o666 });
    let mut draft =
        tempfile::Builder::new().prefix(".kc3-").permissions(first_mode).tempfile_in(folder)?;
    let outcome = fill(draft.as_file_mut())?;
    // Only root can give a file away, and others can still replace one that they may not give.
    old.inspect(|old| {
        drop(std::os::unix::fs::fchown(draft.as_file(), Some(old.uid()), Some(old.gid())))
    });
    permissions.map(|it| draft.as_file().set_permissions(it)).transpose()?;
    draft.as_file().sync_all()?;
    draft.persist(&path)?;
    File::open(folder)?.sync_all().map(|()| outcome)
}

struct Opened {
    path: PathBuf,
    /// `None` once closed.
    file: Mutex<Option<BufReader<File>>>,
}

impl Handle for Opened {
    fn type_name(&self) -> Sym {
        sym!("File")
    }
}

impl Opened {
    /// It may block.
    fn with<T>(
        &self,
        work: impl FnOnce(&mut BufReader<File>) -> io::Result<T>,
    ) -> Result<T, Fault> {
        let outcome = self.file.lock().as_mut().map(work);
        outcome
            .unwrap_or(Err(io::Error::other("it is closed")))
            .map_err(|it| failure(&self.path, &it))
    }

    /// What can be had without waiting.
    fn at_once(&self, take: impl FnOnce(&mut BufReader<File>) -> Option<Value>) -> Option<Value> {
        take(self.file.try_lock()?.as_mut()?)
    }
}

pub(crate) fn is_handle(value: &Value) -> bool {
    value.as_handle::<Opened>().is_some()
}

fn opened(file: &Value) -> Result<&Opened, Fault> {
    let hint = "File.read_all and File.write_str take a path";
    file.handle_of("a handle from File.open").map_err(|fault| fault.with_hint(hint))
}

fn open(arguments: &mut [Value]) -> Result<Value, Fault> {
    let mut options = File::options();
    match arguments.get(1).map_or(Ok(sym!("read")), Argument::sym)?.as_str() {
        "read" => options.read(true),
        "write" => options.write(true).create(true).truncate(true),
        "append" => options.append(true).create(true),
        "update" => options.read(true).write(true).create(true),
        _ => return Err(Fault::expected(":read, :write, :append or :update", &arguments[1])),
    };
    let file = on(&arguments[0], |path| options.open(path))?;
    on(&arguments[0], |_| file.metadata().and_then(refuse_folder))?;
    let file = Mutex::new(Some(BufReader::with_capacity(BATCH_BYTES / 2, file)));
    Ok(Value::handle(Opened { path: path(&arguments[0])?.into(), file }))
}

/// It may block.
pub(crate) fn write(file: &Value, bytes: &[u8]) -> Result<Value, Fault> {
    opened(file)?.with(|file| {
        // Seeking drops what was read ahead, so that the write goes where the reader stands.
        if !file.buffer().is_empty() {
            let position = file.stream_position()?;
            file.seek(SeekFrom::Start(position))?;
        }
        file.get_mut().write_all(bytes).map(|()| bytes.len().into())
    })
}

fn read(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (file, count) = (arguments[0].take(), arguments[1].count()?);
    let at_once = opened(&file)?.at_once(|file| {
        let piece = Value::from_bytes(file.buffer().get(..count)?);
        file.consume(count);
        Some(piece)
    });
    cx.charge(8 + count.min(BATCH_BYTES) / 64);
    at_once.ok_or_else(|| {
        Stop::offload(move || {
            let piece =
                opened(&file)?.with(|file| super::read_string(file.take(count as u64)))??;
            Ok(Some(piece).filter(|piece| count == 0 || *piece != "".into()).into())
        })
    })
}

fn line(bytes: &[u8]) -> Value {
    let without_end = bytes.strip_suffix(b"\n").map(|it| it.strip_suffix(b"\r").unwrap_or(it));
    Value::from_bytes(without_end.unwrap_or(bytes))
}

/// The next line, if all of it has been read ahead.
fn buffered_line(file: &mut BufReader<File>) -> Option<Value> {
    let length = memchr::memchr(b'\n', file.buffer())? + 1;
    let found = line(&file.buffer()[..length]);
    file.consume(length);
    Some(found)
}

/// With its end.
fn next_line(file: &mut BufReader<File>) -> io::Result<Option<Vec<u8>>> {
    let mut bytes: Vec<u8> = Vec::new();
    file.take(limits::BYTES.get() as u64 + 1).read_until(b'\n', &mut bytes)?;
    match limits::BYTES.check(bytes.len()) {
        Ok(()) => Ok((!bytes.is_empty()).then_some(bytes)),
        Err(fault) => {
            Err(io::Error::new(ErrorKind::FileTooLarge, format!("a line is {}", fault.message())))
        }
    }
}

fn read_line(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let file = arguments[0].take();
    cx.charge(8);
    opened(&file)?.at_once(buffered_line).ok_or_else(|| {
        Stop::offload(move || Ok(opened(&file)?.with(next_line)?.map(|bytes| line(&bytes)).into()))
    })
}
