//! Static files and listings of folders.

use super::conditions::{BadRange, Conditions, range_in};
use super::mime;
use super::structs::{field_of, header, pair, response};
use crate::http::response::FileBody;
use crate::module::Module;
use httpdate::HttpDate;
use kc3_lang::value::Code;
use kc3_lang::{Fault, FaultKind, Value, sym};
use kc3_net::http::FilePart;
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Stop};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use std::fs::File;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

/// Without `NONBLOCK`, opening a named pipe would wait for its writer.
const READING: OFlags =
    OFlags::RDONLY.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC).union(OFlags::NOCTTY);

pub(crate) static STATIC: Module = Module {
    name: "HTTPd.Static",
    builtins: &[
        Builtin::effect("find(request, root, url)", "", |_, a| {
            let value = |name: &str| header(&a[0], name.as_bytes()).map(Option::<&Value>::cloned);
            let method = field_of(&a[0], sym!("method"))?.as_sym();
            let conditions = Conditions {
                only_reads: method == Some(sym!("GET")) || method == Some(sym!("HEAD")),
                range: value("range")?.filter(|_| method == Some(sym!("GET"))),
                if_range: value("if-range")?,
                if_match: value("if-match")?,
                if_none_match: value("if-none-match")?,
                if_modified_since: value("if-modified-since")?,
                if_unmodified_since: value("if-unmodified-since")?,
            };
            match a[2].is_void() {
                true => find(conditions, Some(crate::os::os_str(&a[1])?.as_encoded_bytes().into())),
                false => find(conditions, path_of(a[1].bytes()?, a[2].bytes()?)),
            }
        }),
        Builtin::effect("find_range(range, root, url)", "", |_, a| {
            let range = Some(a[0].take()).filter(Value::is_true);
            range.as_ref().map(Argument::bytes).transpose()?;
            find(
                Conditions { range, ..Conditions::default() },
                path_of(a[1].bytes()?, a[2].bytes()?),
            )
        }),
        Builtin::blocking("entries(root, url)", "", entries),
    ],
    source: include_str!("statics.kc3"),
};

pub(super) fn default_controller() -> Value {
    static CONTROLLER: Builtin = Builtin::native("static(request)", "", serve_default);
    CONTROLLER
        .with_captured(Value::VOID, Code::ident(Some(sym!("HTTPd.Static")), sym!("default"), None))
}

fn serve_default(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    static DEFAULT: OnceLock<Value> = OnceLock::new();
    let controller = DEFAULT
        .get_or_init(|| cx.world().library.value(sym!("HTTPd.Static"), sym!("default")).into());
    Err(Stop::call(controller.clone(), [arguments[0].take()]))
}

/// `None` for a URL that could leave the root.
fn path_of(root: &[u8], url: &[u8]) -> Option<Vec<u8>> {
    let leaves =
        url.contains(&0) || url.split(|byte| *byte == b'/').any(|segment| segment == b"..");
    let slash: &[u8] = if url.starts_with(b"/") || root.is_empty() { b"" } else { b"/" };
    (!leaves).then(|| [root, slash, url].concat())
}

/// Gives a response, `:directory`, or `void` if nothing is there. A name that the kernel has cached
/// is opened here, and any other on another thread.
fn find(conditions: Conditions, path: Option<Vec<u8>>) -> Outcome {
    let Some(path) = path else { return Ok(Value::VOID) };
    match rustix::fs::openat2(CWD, &path, READING, Mode::empty(), ResolveFlags::CACHED) {
        opened @ (Ok(_) | Err(Errno::NOENT)) => {
            Ok(answer(&conditions, &path, opened.map(File::from))?)
        }
        Err(_) => Err(Stop::offload(move || {
            answer(
                &conditions,
                &path,
                rustix::fs::open(&path, READING, Mode::empty()).map(File::from),
            )
        })),
    }
}

fn answer(
    conditions: &Conditions,
    path: &[u8],
    opened: Result<File, Errno>,
) -> Result<Value, Fault> {
    let file = match opened {
        Ok(file) => file,
        Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG | Errno::LOOP | Errno::NXIO) => {
            return Ok(Value::VOID);
        }
        Err(Errno::ACCESS) => return Ok(sym!("forbidden").into()),
        Err(error) => {
            return Err(Fault::new(FaultKind::Io, format!("\"{}\": {error}", path.escape_ascii())));
        }
    };
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Ok(metadata.is_dir().then_some(sym!("directory")).into());
    }
    let size = metadata.len();
    let modified =
        HttpDate::from(metadata.modified()?.min(SystemTime::now()).max(SystemTime::UNIX_EPOCH));
    let last_modified = pair("Last-Modified", modified.to_string());
    if let Some(status) = conditions.refusal(modified) {
        return Ok(response(status, Value::list([last_modified]), "".into()));
    }
    let part = match conditions.range(modified).map(|header| range_in(header, size)) {
        Some(Err(BadRange::Unsatisfiable(_))) => {
            return Ok(response(
                416,
                Value::list([pair("Content-Range", format!("bytes */{size}"))]),
                "".into(),
            ));
        }
        part => part.and_then(Result::ok),
    };
    let content_range = part
        .as_ref()
        .map(|it| pair("Content-Range", format!("bytes {}-{}/{size}", it.start, it.end - 1)));
    let (status, range) = part.map_or((200, 0..size), |range| (206, range));
    let headers = [
        pair("Content-Disposition", "inline"),
        pair("Content-Type", mime::of_path(path).as_str()),
        pair("Content-Length", range.end - range.start),
        last_modified,
    ];
    let body = Value::handle(FileBody(FilePart { file: Arc::new(file), range }));
    Ok(response(status, headers.into_iter().chain(content_range).collect(), body))
}

/// The visible names in a folder, in order, each with whether it is a folder. Else `void`.
fn entries(arguments: &mut [Value]) -> Result<Value, Fault> {
    let Some(path) = path_of(arguments[0].bytes()?, arguments[1].bytes()?) else {
        return Ok(Value::VOID);
    };
    let path = Value::from_bytes(&path);
    let Ok(folder) = std::fs::read_dir(crate::os::os_str(&path)?) else { return Ok(Value::VOID) };
    let mut entries: Vec<Value> = Vec::new();
    for entry in folder {
        let (name, path) =
            entry.map(|entry| (entry.file_name().into_encoded_bytes(), entry.path()))?;
        entries.extend(
            (!name.starts_with(b".")).then(|| pair(Value::from_bytes(&name), path.is_dir())),
        );
    }
    entries.sort();
    Ok(Value::list(entries))
}
