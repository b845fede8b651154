//! `load`, `require` and `eval`.

use crate::module::Module;
use kc3_lang::bytecode::PRIMITIVES;
use kc3_lang::compile::Variables;
use kc3_lang::{Fault, FaultKind, Place, Source, Sym, Value, sym};
use kc3_scheduler::{Job, offload};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Evaluation, Next, Outcome, Owned, Routine, State, Stop};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[
        Builtin::effect(
            "load(path)",
            "Evaluates a file. Its definitions and variables remain. Gives `true`.",
            |_, a| {
                let path = PathBuf::from(a[0].text()?);
                Err(Loading::start(None, move || Ok(vec![read_source(&path)?])))
            },
        ),
        Builtin::effect(
            "load_directory(path)",
            "Loads each `.kc3` file below a folder, in sorted order. Gives `true`.",
            |_, a| {
                let folder = PathBuf::from(a[0].text()?);
                Err(Loading::start(None, move || sources_below(&folder, 0)))
            },
        ),
        Builtin::effect("load!(path)", "As `load`, but a failure ends the process.", |cx, a| {
            Err(or_exit(cx, "load", a[0].take()))
        }),
        Builtin::effect(
            "load_directory!(path)",
            "As `load_directory`, but a failure ends the process.",
            |cx, a| Err(or_exit(cx, "load_directory", a[0].take())),
        ),
        Builtin::native(
            "eval(code[, variables])",
            "Evaluates quoted code. A map gives its variables.",
            |_, a| {
                let variables =
                    a.get(1).map(crate::module::variables_of).transpose()?.unwrap_or_default();
                Err(Evaluation::of_code(a[0].clone(), a[0].place().cloned())
                    .with_variables(variables)
                    .start())
            },
        ),
    ],
    source: "",
};

pub(crate) static PRIMITIVE: Module = Module {
    name: PRIMITIVES,
    builtins: &[Builtin::effect("require(module, from)", "", require)],
    source: "",
};

/// Calls a function of the library, and ends the process if that fails.
struct OrExit(Option<Next>, Option<Fault>);

fn or_exit(cx: &Context<'_, '_>, name: &str, path: Value) -> Stop {
    let function = cx.world().library.value(sym!("KC3"), Sym::new(name));
    Stop::Routine(Box::new(OrExit(
        Some(Next::Call(function.into(), [path].into_iter().collect())),
        None,
    )))
}

impl Routine for OrExit {
    fn resume(&mut self, cx: &mut Context<'_, '_>, result: Value) -> Result<Next, Stop> {
        if let Some(fault) = &self.1 {
            cx.state.post(fault.render(false) + "\n");
            crate::shutdown::exit(1);
        }
        Ok(self.0.take().unwrap_or(Next::Done(result)))
    }

    fn catch(&mut self, fault: &Fault) -> bool {
        self.1 = Some(fault.clone());
        !fault.is(FaultKind::Interrupt)
    }
}

pub(crate) fn trace(cx: &Context<'_, '_>, path: &str) {
    if cx.world().settings.traces_loading {
        cx.state.post(format!("loading {path}\n"));
    }
}

pub fn read_source(path: &Path) -> Result<Arc<Source>, Fault> {
    let name = path.to_string_lossy();
    let bytes = std::fs::read(path)
        .map_err(|error| Fault::new(FaultKind::Io, format!("cannot read {name}: {error}")))?;
    Source::decode(&name, &bytes)
}

fn sources_below(folder: &Path, depth: usize) -> Result<Vec<Arc<Source>>, Fault> {
    /// Links can lead in a circle.
    const DEEPEST: usize = 32;
    let entries = match std::fs::read_dir(folder) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(Vec::new()),
        _ if depth > DEEPEST => {
            return Err(Fault::new(
                FaultKind::Limit,
                format!("{} is nested too deep", folder.display()),
            ));
        }
        entries => entries.map_err(|error| Fault::from(error).within(folder.display()))?,
    };
    let mut paths: Vec<PathBuf> =
        entries.map(|entry| entry.map(|entry| entry.path())).collect::<Result<_, _>>()?;
    paths.retain(|path| {
        path.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."))
    });
    paths.sort();
    let mut sources: Vec<Arc<Source>> = Vec::new();
    for path in paths {
        if path.is_dir() {
            sources.extend(sources_below(&path, depth + 1)?);
        } else if path.extension().is_some_and(|extension| extension == "kc3") {
            sources.push(read_source(&path)?);
        }
    }
    Ok(sources)
}

/// Programs may have had modules of these names before the library did, so their files still load.
const NEWER_MODULES: &[&str] = &[
    "Base32",
    "Compare",
    "Config",
    "Crypt",
    "Env",
    "HOTP",
    "HTTPS",
    "HTTPd",
    "Inspect",
    "Markdown",
    "TOTP",
    "Terminal",
    "BufRW",
    "Fact",
    "Var",
    "Session",
    "WebSocket",
    "Node",
    "Group",
    "CSV",
    "Date",
    "Log",
    "Regex",
    "Set",
    "UUID",
];

/// `A.BigName` is in `a/big_name.kc3`.
pub fn file_name_of(module: Sym) -> PathBuf {
    let mut path = String::new();
    let mut after_lower_case = false;
    for character in module.as_str().chars() {
        if after_lower_case && character.is_uppercase() {
            path.push('_');
        }
        after_lower_case = character.is_lowercase();
        path.extend(if character == '.' { '/' } else { character }.to_lowercase());
    }
    (path + ".kc3").into()
}

static PROJECT_FOLDER: OnceLock<PathBuf> = OnceLock::new();

/// Has `require` look there too, before `KC3_PATH`. Only the first call has an effect.
pub fn search_also(folder: PathBuf) {
    PROJECT_FOLDER.get_or_init(|| folder);
}

/// The file that `require` reads for a module, from files in these folders.
pub fn file_of_module(module: Sym, beside: &[PathBuf]) -> Option<PathBuf> {
    candidates(module, beside).into_iter().find(|path| path.is_file())
}

/// Whether `require` reads no file for this module of the library.
pub fn hides_module(module: Sym) -> bool {
    let first_name = module.as_str().split('.').next().unwrap_or_default();
    !NEWER_MODULES.contains(&first_name) && !module.as_str().starts_with("HTTP.")
}

/// The files that may hold the module, in the order in which they are tried.
fn candidates(module: Sym, beside: &[PathBuf]) -> Vec<PathBuf> {
    let mut folders: Vec<PathBuf> =
        beside.iter().flat_map(|folder| [folder.clone(), folder.join("lib")]).collect();
    folders.push("lib".into());
    folders.extend(PROJECT_FOLDER.get().cloned());
    folders.extend(std::env::var_os("KC3_PATH").iter().flat_map(std::env::split_paths));
    folders.dedup();
    folders.iter().map(|folder| folder.join(file_name_of(module))).collect()
}

/// Gives a module of the library, after a warning if a file of the user's defines it too.
fn warn_if_hidden(module: Sym, beside: Vec<PathBuf>) -> Stop {
    let defines_it = move |path: &PathBuf| {
        let words = |source: &Source| {
            let words: Vec<&str> = source.text().split_whitespace().collect();
            words.windows(2).any(|pair| pair == ["defmodule", module.as_str()])
        };
        path.is_file() && read_source(path).is_ok_and(|source| words(&source))
    };
    let mut search = offload(move || candidates(module, &beside).into_iter().find(defines_it));
    let mut hidden: Option<PathBuf> = None;
    Stop::poll(move |cx| {
        if hidden.is_none() {
            hidden = cx.poll(|cx| Pin::new(&mut search).poll(cx))?;
        }
        if let Some(path) = &hidden {
            let message =
                format!("the library has a module {module}, so {} is not read", path.display());
            let hint = "give yours another name, or add to the library's with `load`";
            cx.warn(|| Fault::new(FaultKind::Syntax, message).with_hint(hint))?;
        }
        Ok(module.into())
    })
}

fn require(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let module = arguments[0].as_sym().filter(|name| name.is_module());
    let module =
        module.ok_or_else(|| Fault::expected("a module's name after `require`", &arguments[0]))?;
    // A module in `a/b.kc3` finds its neighbours from the folder of the file that required it.
    let running = arguments[1]
        .as_str()
        .into_iter()
        .map(PathBuf::from)
        .chain(cx.state.owned::<Requirers>().0.iter().rev().cloned());
    let beside: Vec<PathBuf> = running.filter_map(|file| Some(file.parent()?.to_owned())).collect();
    let is_in_library = cx.world().library.has_module(module);
    if is_in_library && hides_module(module) {
        return Err(warn_if_hidden(module, beside));
    } else if !cx.world().add_module(module) {
        return Ok(module.into());
    }
    cx.state.owned::<Requirers>().0.push(arguments[1].as_str().unwrap_or_default().into());
    Err(Loading::start(Some(module), move || {
        let paths = candidates(module, &beside);
        let path = paths.iter().find(|path| path.is_file());
        if path.is_none() && is_in_library {
            return Ok(Vec::new());
        }
        let path = path.ok_or_else(|| {
            let tried: Vec<String> = paths.iter().map(|path| path.display().to_string()).collect();
            Fault::new(FaultKind::Io, format!("cannot find the module {module}"))
                .with_hint(format!("tried {}; KC3_PATH adds folders", tried.join(", ")))
        })?;
        Ok(vec![read_source(path)?])
    }))
}

/// The files whose `require` is in progress.
#[derive(Default)]
struct Requirers(Vec<PathBuf>);

impl Owned for Requirers {}

type Sources = Result<Vec<Arc<Source>>, Fault>;

/// Reads files on another thread, then evaluates them in turn.
struct Loading {
    /// The module being required, which has variables of its own.
    module: Option<Sym>,
    reading: Option<Job<Sources>>,
    /// Last first.
    sources: Vec<Arc<Source>>,
    current: Option<Evaluation>,
    is_done: bool,
}

impl Loading {
    fn start(module: Option<Sym>, read: impl FnOnce() -> Sources + Send + 'static) -> Stop {
        Stop::Routine(Box::new(Self {
            module,
            reading: Some(offload(read)),
            sources: Vec::new(),
            current: None,
            is_done: false,
        }))
    }
}

impl Routine for Loading {
    fn resume(&mut self, cx: &mut Context<'_, '_>, mut input: Value) -> Result<Next, Stop> {
        if let Some(reading) = &mut self.reading {
            let sources = cx.poll(|cx| Pin::new(reading).poll(cx))?;
            self.reading = None;
            self.sources = sources?.into_iter().rev().collect();
        }
        loop {
            if let Some(evaluation) = &mut self.current {
                match evaluation.resume(cx, input.take())? {
                    Next::Done(_) => evaluation.close(cx.state),
                    call => return Ok(call),
                }
            }
            self.sources.last().inspect(|source| trace(cx, source.name()));
            let evaluation =
                self.sources.pop().map(|it| Evaluation::of_source(it).for_its_effects());
            self.current = evaluation.map(|it| {
                if self.module.is_some() { it.with_variables(Default::default()) } else { it }
            });
            if self.current.is_none() {
                self.is_done = true;
                return Ok(Next::Done(self.module.map_or(true.into(), Value::from)));
            }
        }
    }

    fn catch(&mut self, fault: &Fault) -> bool {
        self.current.as_mut().is_some_and(|evaluation| evaluation.catch(fault))
    }

    fn place(&self) -> Option<&Place> {
        self.current.as_ref()?.place()
    }

    fn outer_variables(&self) -> Option<&Variables> {
        self.current.as_ref()?.outer_variables()
    }

    fn close(&mut self, state: &mut State) {
        self.current.iter_mut().for_each(|evaluation| evaluation.close(state));
        if let Some(module) = self.module {
            state.owned::<Requirers>().0.pop();
            if !self.is_done {
                state.world.forget_module(module);
            }
        }
    }
}
