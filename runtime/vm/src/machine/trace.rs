//! Where an error happened, and why a name has no value.

use super::frame::{self, Frame};
use super::{Guarded, Machine};
use crate::world::{Scoping, is_library_source};
use kc3_lang::bytecode::{Global, PRIMITIVES, Proto, Purpose, STRUCT_DEFAULTS};
use kc3_lang::{Fault, FaultKind, Place, Sym, Value, habits};

const MOST_LINES: usize = 24;
/// How far out to look for the user's own code.
const MOST_FRAMES: usize = 256;

pub(super) fn lines<'a>(frames: impl Iterator<Item = Frame<'a>>) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    let mut last: Option<String> = None;
    let shown = frames
        .take(MOST_FRAMES)
        .filter(|frame| frame.proto.module.is_none_or(|module| module.as_str() != PRIMITIVES));
    for frame in shown {
        let line = match frame.place().filter(|place| !is_library_source(place)) {
            Some(place) => format!("in {} at {place}", frame.proto.label()),
            None => format!("in {}", frame.proto.label()),
        };
        if last.as_ref() == Some(&line) {
            lines.pop();
            lines.push(format!("{line}, again and again"));
        } else if lines.len() < MOST_LINES {
            lines.push(last.insert(line).clone());
        } else {
            lines.push("…".to_owned());
            break;
        }
    }
    lines
}

pub(super) fn functions<'a>(mut frames: impl Iterator<Item = Frame<'a>>) -> Vec<String> {
    /// More than this are not walked for one sample.
    const DEEPEST: usize = 2000;
    let mut protos: Vec<&Proto> = frames.by_ref().take(DEEPEST).map(|it| it.proto).collect();
    protos.retain(|proto| proto.module.is_none_or(|module| module.as_str() != PRIMITIVES));
    protos.dedup_by(|a, b| std::ptr::eq(*a, *b));
    let label = |proto: &&Proto| match proto.source.place().filter(|it| !is_library_source(it)) {
        Some(place) if proto.name.is_none() && proto.purpose != Purpose::Statement => {
            format!("fn at {}:{}", place.source().name(), place.line_and_column().0)
        }
        _ => proto.label(),
    };
    let is_cut = protos.len() > MOST_FRAMES || frames.next().is_some();
    let inner = protos.iter().take(MOST_FRAMES).rev().map(label);
    is_cut.then(|| "…".to_owned()).into_iter().chain(inner).collect()
}

impl Machine<'_, '_> {
    /// Adds the place and the call stack, unless the error has them.
    pub(super) fn locate(&self, fault: Fault) -> Fault {
        let fault = fault.at(self.place().as_ref());
        let frames = frame::frames(self.stack, self.pc, self.cx.base);
        if fault.trace().is_empty() { fault.with_trace(lines(frames)) } else { fault }
    }

    /// Warns of what the current instruction does. The warning is made only if it will be used.
    #[cold]
    pub(super) fn warn(&self, warning: impl FnOnce() -> Fault) -> Result<(), Fault> {
        self.tiering.need_frames()?;
        let place = self.place();
        match self.cx.world().heeds_warning_at(place.as_ref()) {
            true => self.cx.state.warn(warning().at(place.as_ref())),
            false => Ok(()),
        }
    }

    /// The innermost place in the program's own code.
    fn place(&self) -> Option<Place> {
        let frames = || frame::frames(self.stack, self.pc, self.cx.base);
        // A call that no clause takes is the caller's mistake.
        let skipped = usize::from(matches!(self.pc.op(), kc3_lang::bytecode::Op::NoClause { .. }));
        let own_place =
            |frame: Frame<'_>| frame.place().filter(|place| !is_library_source(place)).cloned();
        let of_routine = |guard: &Guarded| match guard {
            Guarded::Routine { routine, .. } => routine.place().cloned(),
            _ => None,
        };
        (frames().take(MOST_FRAMES).skip(skipped).find_map(own_place))
            .or_else(|| self.cx.state.guards.iter().rev().find_map(of_routine))
            .or_else(|| frames().next().and_then(own_place))
    }

    /// The value of a global whose cell is empty: a library function on its first use, a variable
    /// that a file has just brought in, a variable of a caller, or none.
    #[cold]
    pub(super) fn missing(&mut self, global: &'static Global) -> Result<Value, Fault> {
        self.tiering.need_frames()?;
        let proto = frame::function_of(&self.stack[self.cx.base]).proto;
        let is_bare = global.inherits || global.module == kc3_lang::sym!("KC3");
        let sees_variables = is_bare && proto.purpose == Purpose::Statement;
        let variables =
            if sees_variables { self.cx.state.variables().clone() } else { Default::default() };
        if let Some(value) =
            variables.get(&global.name).cloned().or_else(|| self.cx.world().load(global))
        {
            return Ok(value);
        }
        if let Some(value) = is_bare.then(|| self.variable_of_callers(global.name)).flatten() {
            return Ok(value);
        }
        let world = self.cx.world();
        let fault = |message: String| Fault::new(FaultKind::Unbound, message);
        let written = if is_bare { "KC3" } else { global.module.as_str() };
        let habit = habits::for_name(written, global.name.as_str());
        if !world.has_module(global.module) && !is_bare {
            let place = self.place();
            let from = place.as_ref().map_or("", |place| place.source().name());
            let hint = match nearest(global.module, world.modules()) {
                _ if world.library.can_require(global.module, from) => {
                    format!("write `require {}` first", global.module)
                }
                _ if let Some(habit) = habit => habit,
                Some(near) => format!("did you mean `{near}`?"),
                None => format!("if it is in a file of yours, `require {}` first", global.module),
            };
            return Err(fault(format!("there is no module {}", global.module)).with_hint(hint));
        } else if global.name.as_str() == STRUCT_DEFAULTS {
            return Err(fault(format!("the module {} defines no struct", global.module)));
        }
        let mut known: Vec<Sym> = variables.into_keys().collect();
        if is_bare {
            known.extend(world.names_in(kc3_lang::sym!("KC3")));
            names_written(&proto.source, &mut known);
        }
        known.extend(world.names_in(global.module));
        let name = global.name.as_str();
        let mut hints: Vec<String> = Vec::from_iter(match name.contains('-') {
            true => Some(format!("to subtract, write spaces: `{}`", name.replace('-', " - "))),
            false => habit.or_else(|| {
                nearest(global.name, known).map(|near| format!("did you mean `{near}`?"))
            }),
        });
        if let Scoping::LexicalWithHint(hint) = world.settings.scoping
            && is_bare
            && !sees_variables
        {
            hints.push(hint.to_owned());
        }
        let fault = fault(format!("`{global}` is not defined"));
        Err(if hints.is_empty() { fault } else { fault.with_hint(hints.join("\n")) })
    }
}

/// The names in a function's source, which are the best guesses for a misspelt variable.
fn names_written(code: &Value, names: &mut Vec<Sym>) {
    names.extend(code.as_bare_ident());
    let parts = code.as_code().map(|code| &*code.items).or(code.as_tuple()).unwrap_or_default();
    parts.iter().chain(code.items()).for_each(|part| kc3_lang::deep(|| names_written(part, names)));
}

/// The name that `wanted` is most likely a misspelling of.
pub fn nearest(wanted: Sym, known: Vec<Sym>) -> Option<Sym> {
    const LONGEST_NAME: usize = 64;
    let allowed = Some(wanted.as_str().len())
        .filter(|&len| len <= LONGEST_NAME)?
        .div_ceil(3)
        .min(wanted.as_str().len().saturating_sub(1));
    let others =
        known.into_iter().filter(|&name| name != wanted && name.as_str().len() <= LONGEST_NAME);
    let scored = others.map(|name| (strsim::osa_distance(wanted.as_str(), name.as_str()), name));
    scored.min().filter(|&(distance, _)| distance <= allowed).map(|(_, name)| name)
}
