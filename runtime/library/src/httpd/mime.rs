//! The types of files, by their extensions.

use crate::load;
use crate::module::Module;
use foldhash::HashMap;
use kc3_lang::{Fault, FaultKind, Place, Source, Sym, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Stop};
use parking_lot::RwLock;
use std::sync::{Arc, LazyLock};

#[derive(Default)]
struct Table {
    /// By extensions in lower case.
    types: HashMap<Vec<u8>, Sym>,
    /// The built-in types that have been asked for, which are slow to find.
    built_in: HashMap<Vec<u8>, Sym>,
    /// An app with a file of its own gets no built-in types.
    has_file: bool,
}

static TABLE: LazyLock<RwLock<Table>> = LazyLock::new(RwLock::default);

pub(crate) static HTTP: Module = Module {
    name: "HTTP",
    builtins: &[
        Builtin::pure(
            "mime_type(extension)",
            "A symbol such as `:\"text/plain\"` for `\"txt\"`; by default `:\"application/octet-stream\"`.",
            |a| Ok(of_extension(a[0].bytes()?).into()),
        ),
        Builtin::effect("mime_type_def(extension, type)", "Adds a type. Gives `true`.", |_, a| {
            TABLE.write().types.insert(a[0].bytes()?.to_ascii_lowercase(), Sym::new(a[1].text()?));
            Ok(true.into())
        }),
        Builtin::effect(
            "mime_type_load(path)",
            "Adds the types of a file in nginx's form, which take the place of the built-in ones. Gives `true`.",
            |cx, a| {
                let path = crate::os::os_str(&a[0])?.to_owned();
                load::trace(cx, &path.to_string_lossy());
                Err(Stop::offload(move || {
                    let types = parse(&load::read_source(path.as_ref())?)?;
                    let mut table = TABLE.write();
                    table.types.extend(types);
                    table.has_file = true;
                    Ok(true.into())
                }))
            },
        ),
    ],
    source: "",
};

fn of_extension(extension: &[u8]) -> Sym {
    let (extension, table) = (extension.to_ascii_lowercase(), TABLE.read());
    let has_built_in = !table.has_file;
    let remembered = || table.built_in.get(&extension).filter(|_| has_built_in);
    if let Some(&known) = table.types.get(&extension).or_else(remembered) {
        return known;
    }
    drop(table);
    let name = str::from_utf8(&extension).ok().filter(|_| has_built_in);
    let Some(found) = name.and_then(|it| mime_guess::from_ext(it).first_raw()).map(Sym::new) else {
        return sym!("application/octet-stream");
    };
    TABLE.write().built_in.insert(extension, found);
    found
}

pub(super) fn of_path(path: &[u8]) -> Sym {
    let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
    let dot = name.iter().rposition(|byte| *byte == b'.').filter(|&dot| dot > 0);
    of_extension(dot.map_or(&[], |dot| &name[dot + 1..]))
}

/// The words and the marks `{`, `}` and `;`, without comments.
fn tokens(text: &str) -> impl Iterator<Item = &str> {
    const MARKS: [char; 3] = ['{', '}', ';'];
    let code = text
        .lines()
        .flat_map(|line| line.split_whitespace().take_while(|word| !word.starts_with('#')));
    let parts = code.flat_map(|word| word.split_inclusive(MARKS));
    parts
        .flat_map(|part| <[&str; 2]>::from(part.split_at(part.trim_end_matches(MARKS).len())))
        .filter(|it| !it.is_empty())
}

fn parse(source: &Arc<Source>) -> Result<Vec<(Vec<u8>, Sym)>, Fault> {
    let text = source.text();
    let expected = |what: &str, found: Option<&str>| {
        let start =
            found.map_or(text.trim_end().len(), |it| it.as_ptr().addr() - text.as_ptr().addr());
        let place = Place::new(source, start..start + found.map_or(0, str::len));
        Fault::new(FaultKind::Syntax, format!("expected {what}")).at(Some(&place))
    };
    let (mut tokens, mut types) = (tokens(text), Vec::new());
    for wanted in ["types", "{"] {
        let found = tokens.next();
        found.filter(|&it| it == wanted).ok_or_else(|| expected(&format!("`{wanted}`"), found))?;
    }
    loop {
        let name = match tokens.next() {
            Some("}") => {
                return tokens
                    .next()
                    .map_or(Ok(types), |more| Err(expected("the end of the file", Some(more))));
            }
            Some(name) if name.contains('/') => Sym::new(name.trim_matches('"')),
            found => return Err(expected("a type such as text/plain, or `}`", found)),
        };
        loop {
            match tokens.next() {
                Some(";") => break,
                Some(extension) if !extension.contains(['/', '{', '}']) => {
                    types.push((extension.to_ascii_lowercase().into_bytes(), name))
                }
                found => return Err(expected("an extension or `;`", found)),
            }
        }
    }
}
