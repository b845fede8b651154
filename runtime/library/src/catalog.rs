//! Every module, and each definition found and compiled at its first use.
//!
//! In a `.kc3` file here, each `def` starts a line and defines a function that uses no macros. The
//! `##` lines above it are its usage and its documentation; without them it is private. Library
//! code sees only the library, so a program's own `def compare` does not change it.

use crate::module::Module;
use crate::{
    actor, c, core, csv, facts, hosting, http, httpd, io, list, load, log, map, math, network,
    node, operator, os, primitive, random, reflection, regex, security, set, testing, text, web,
};
use foldhash::HashMap;
use kc3_lang::bytecode::{Global, PRIMITIVES};
use kc3_lang::compile::{Compiled, Expansions, Host, Setting, Variables, compile};
use kc3_lang::grammar::Grammar;
use kc3_lang::read::Reader;
use kc3_lang::{Source, Sym, Value, sym};
use kc3_vm::{Builtin, Entry, LIBRARY_SOURCE, Library, Settings, World};
use parking_lot::Mutex;
use std::sync::{Arc, LazyLock};

static MODULES: &[&Module] = &[
    &primitive::PRIMITIVE,
    &actor::guard::PRIMITIVE,
    &core::KC3,
    &operator::KC3,
    &load::KC3,
    &load::PRIMITIVE,
    &io::KC3,
    &math::KC3,
    &c::KC3,
    &c::PRIMITIVE,
    &core::OP,
    &core::OLDER_OP,
    &core::TIME,
    &list::LIST,
    &list::ALIST,
    &list::ARRAY,
    &map::MAP,
    &map::STRUCT,
    &text::STR,
    &text::CHARACTER,
    &reflection::SYM,
    &reflection::TAG,
    &reflection::CALL,
    &reflection::IDENT,
    &reflection::MODULE,
    &math::MATH,
    &math::F64,
    &math::RATIO,
    &io::IO,
    &io::ERR,
    &c::POINTER,
    &facts::FACTS,
    &facts::FILES,
    &facts::NETWORK,
    &facts::PRIMITIVE,
    &hosting::FACTS,
    &actor::ACTOR,
    &actor::KC3,
    &actor::task::TASK,
    &actor::task::THREAD,
    &actor::task::LIST,
    &actor::supervisor::SUPERVISOR,
    &actor::shared::MUTEX,
    &actor::shared::COUNTER,
    &actor::group::GROUP,
    &node::NODE,
    &network::SOCKET,
    &network::SOCKET_BUF,
    &network::BUF,
    &http::HTTP,
    &http::client::HTTP,
    &http::request::HTTP,
    &http::response::HTTP,
    &http::router::HTTP,
    &http::stream::HTTP,
    &http::session::SESSION,
    &http::websocket::WEBSOCKET,
    &httpd::handlers::HTTP,
    &httpd::HTTPD,
    &httpd::KC3,
    &httpd::ROUTE,
    &httpd::statics::STATIC,
    &httpd::mime::HTTP,
    &httpd::message::REQUEST,
    &httpd::message::RESPONSE,
    &httpd::message::UPLOAD,
    &httpd::client::CLIENT,
    &security::KC3,
    &web::markdown::MARKDOWN,
    &web::password::CRYPT,
    &web::password::BASE32,
    &web::password::HOTP,
    &web::password::TOTP,
    &text::COMPARE,
    &text::INSPECT,
    &io::terminal::TERMINAL,
    &os::file::FILE,
    &os::file::STAT,
    &os::input::IO,
    &os::process::KC3,
    &os::time::TIME,
    &os::time::STR,
    &web::encoding::BASE64,
    &web::encoding::SHA256,
    &web::encoding::SH,
    &web::encoding::HTML,
    &web::encoding::JSON,
    &web::url::URL,
    &web::template::EKC3,
    &os::pieces::FILE,
    &os::zoned::TIME,
    &os::date::DATE,
    &csv::CSV,
    &log::LOG,
    &regex::REGEX,
    &set::SET,
    &random::UUID,
    &random::RANDOM,
    &random::LIST,
    &testing::KC3,
    &testing::TEST,
];

/// Modules that programs may `require`, though they define nothing.
const TYPE_MODULES: &[&str] = &[
    "Config", "Env", "HTTPS", "Alist", "Block", "Bool", "Callable", "Complex", "Cow", "F32",
    "F128", "Integer", "Ptr", "Quote", "S8", "S16", "S32", "S64", "Sw", "Tuple", "U8", "U16",
    "U32", "U64", "Uw", "Void", "BufRW", "Fact", "Var",
];

/// A runtime's definitions, which start as the library's.
pub fn new_world(settings: Settings) -> &'static World {
    LazyLock::force(&os::time::START);
    World::leak(&Catalog, settings)
}

/// The module whose functions are written in exactly this text.
pub fn module_of_source(text: &str) -> Option<Sym> {
    MODULES.iter().find(|part| !text.is_empty() && part.source == text).map(|it| Sym::new(it.name))
}

struct Catalog;

impl Library for Catalog {
    fn modules(&self) -> Vec<Sym> {
        let names = MODULES.iter().map(|part| part.name).filter(|&name| name != PRIMITIVES);
        names.chain(TYPE_MODULES.iter().copied()).map(Sym::new).collect()
    }

    fn has_module(&self, module: Sym) -> bool {
        MODULES.iter().any(|part| part.name == module.as_str())
            || TYPE_MODULES.contains(&module.as_str())
    }

    fn can_require(&self, module: Sym, from: &str) -> bool {
        let beside = Vec::from_iter(std::path::Path::new(from).parent().map(Into::into));
        crate::load::file_of_module(module, &beside).is_some()
    }

    fn defines(&self, module: Sym, name: Sym) -> bool {
        find(module, name).is_some()
    }

    fn cell(&self, module: Sym, name: Sym, inherits: bool) -> &'static Global {
        global(module, name, inherits)
    }

    fn owns(&self, cell: &Global) -> bool {
        CELLS.lock().get(&(cell.module, cell.name)).is_some_and(|own| std::ptr::eq(*own, cell))
    }

    fn value(&self, module: Sym, name: Sym) -> Option<Value> {
        find(module, name)?.value()
    }

    fn documentation(&self) -> Vec<Entry> {
        documentation().collect()
    }
}

struct Definition {
    module: Sym,
    name: Sym,
    body: Result<&'static Builtin, &'static str>,
}

fn find(module: Sym, name: Sym) -> Option<Definition> {
    let text = name.as_str();
    let is_named = |usage: &str| {
        usage.strip_prefix(text).is_some_and(|rest| rest.is_empty() || rest.starts_with('('))
    };
    let in_source = |source: &'static str| {
        let mut starts =
            memchr::memmem::find_iter(source.as_bytes(), b"\ndef ").map(|at| &source[at + 5..]);
        let rest = starts.find_map(|rest| rest.strip_prefix(text)?.strip_prefix(" = "))?;
        Some(&rest[..rest.find("\n\n").unwrap_or(rest.len())])
    };
    let body = MODULES.iter().filter(|part| part.name == module.as_str()).find_map(|part| {
        part.builtins
            .iter()
            .find(|builtin| is_named(builtin.usage))
            .map(Ok)
            .or_else(|| in_source(part.source).map(Err))
    })?;
    Some(Definition { module, name, body })
}

impl Definition {
    fn value(&self) -> Option<Value> {
        let cell = global(self.module, self.name, false);
        if let (None, Err(source)) = (cell.get(), self.body) {
            let function = self
                .compile(source)
                .unwrap_or_else(|fault| panic!("the library is broken: {fault}"));
            let _one_writer = CELLS.lock();
            cell.set(cell.get().or(function));
        }
        cell.get()
    }

    fn compile(&self, source: &str) -> Result<Option<Value>, kc3_lang::Fault> {
        let code = Reader::new(Source::new(
            format!("{LIBRARY_SOURCE}{}.{}", self.module, self.name),
            source,
        ))
        .first_expression()?;
        let (host, variables) = (LibraryHost(Grammar::standard()), Variables::default());
        let setting = Setting {
            host: &host,
            module: self.module,
            variables: &variables,
            place: None,
            outlives_errors: false,
            is_value_used: true,
        };
        Ok(match compile(&code, Some(self.name), setting, &Expansions::default())? {
            Compiled::Constant(function) => Some(function),
            _ => None,
        })
    }
}

/// The library's own cells, which all runtimes share and no program can change.
static CELLS: LazyLock<Mutex<HashMap<(Sym, Sym), &'static Global>>> = LazyLock::new(Mutex::default);

fn global(module: Sym, name: Sym, inherits: bool) -> &'static Global {
    if let Some(cell) = CELLS.lock().get(&(module, name)) {
        return cell;
    }
    let definition = find(module, name);
    if definition.is_none() && inherits {
        return global(sym!("KC3"), name, false);
    }
    // Making a constant may ask for other cells, so the lock is not held meanwhile.
    let value =
        definition.and_then(|found| found.body.ok()).map(|builtin| builtin.to_value(module));
    CELLS.lock().entry((module, name)).or_insert_with(|| {
        let cell = Global::leak(module, name, false);
        value.iter().for_each(Value::pin_code);
        cell.set(value);
        cell
    })
}

struct LibraryHost(Arc<Grammar>);

impl Host for LibraryHost {
    fn global(&self, module: Sym, name: Sym, inherits: bool) -> &'static Global {
        global(module, name, inherits || module.as_str() == PRIMITIVES)
    }

    fn grammar(&self) -> &Grammar {
        &self.0
    }

    fn is_library(&self, _module: Sym) -> bool {
        true
    }

    fn has_dynamic_scope(&self) -> bool {
        false
    }

    fn warn(&self, warning: kc3_lang::Fault) -> Result<(), kc3_lang::Fault> {
        Err(warning)
    }
}

/// Every function that programs may call, in the order of their modules' parts.
fn documentation() -> impl Iterator<Item = Entry> {
    MODULES.iter().flat_map(|part| {
        let entry = |usage: &'static str, doc: String| Entry {
            module: part.name,
            name: usage.split('(').next().unwrap_or(usage),
            usage,
            doc,
        };
        let built_in = part.builtins.iter().filter(|builtin| !builtin.doc.is_empty());
        let in_source = part.source.split("\n\n").filter_map(move |paragraph| {
            let mut lines = paragraph.lines().filter_map(|line| line.strip_prefix("## "));
            Some(entry(lines.next()?, lines.collect::<Vec<_>>().join(" ")))
        });
        built_in.map(move |builtin| entry(builtin.usage, builtin.doc.to_owned())).chain(in_source)
    })
}

/// The text of `docs/library.md`.
pub fn reference() -> String {
    let mut entries: Vec<Entry> = documentation().collect();
    entries.sort_by_key(|entry| (entry.module != "KC3", entry.module, entry.name));
    let modules: Vec<&[Entry]> = entries.chunk_by(|a, b| a.module == b.module).collect();
    let link = |entries: &&[Entry]| {
        format!("[{0}](#{1})", entries[0].module, entries[0].module.to_lowercase().replace('.', ""))
    };
    let mut page = format!(
        "# The library\n\nThis page is made from the texts that `help(List.map)` prints. Modules need no `require`, and the\n\
         functions of `KC3` no prefix. Arguments in brackets are optional.\n\n{}\n",
        modules.iter().map(link).collect::<Vec<_>>().join(" · ")
    );
    for entries in modules {
        page += &format!("\n## {}\n\n| call | result |\n|---|---|\n", entries[0].module);
        page.extend(
            entries.iter().map(|entry| {
                format!("| `{}` | {} |\n", entry.usage, entry.doc.replace('|', "\\|"))
            }),
        );
    }
    page
}
