//! Whether each name that a file uses is there, and takes what it is given.

use super::Checker;
use super::order::Order;
use crate::analysis::project::identity;
use crate::analysis::summary::{Summary, arities, bare};
use crate::analysis::tried::OnlyTried;
use kc3_lang::bytecode::{PRIMITIVES, STRUCT_DEFAULTS};
use kc3_lang::compile::{Mention, Usage};
use kc3_lang::value::Form;
use kc3_lang::{Fault, FaultKind, Sym, Value, habits, sym};
use kc3_vm::nearest;
use std::path::{Path, PathBuf};

/// Past this many findings, there are no more guesses at what was meant.
const MOST_GUESSES: usize = 50;

fn written(mention: &Mention) -> String {
    match (mention.module, &mention.usage) {
        (Some(module), Usage::Struct(_)) => format!("%{module}{{}}"),
        (Some(module), _) => format!("{module}.{}", mention.name),
        (None, _) => mention.name.to_string(),
    }
}

/// The modules in which its name is looked for.
fn modules_of(mention: &Mention) -> impl Iterator<Item = Sym> + use<> {
    let inherits = mention.module.is_none() && mention.home != sym!("KC3");
    [mention.module.unwrap_or(mention.home)].into_iter().chain(inherits.then(|| sym!("KC3")))
}

impl Checker<'_> {
    pub(super) fn hiding(&mut self, mention: &Mention) {
        let is_data = |code: &Value| {
            bare(code)
                .as_code()
                .is_none_or(|it| matches!(it.form, Form::Map | Form::Struct | Form::Operator))
        };
        if let Some(module) = mention.module.filter(|_| !mention.is_in_function)
            && self.variables.contains_key(&mention.name)
            && !self.program.world.library.has_module(module)
            && self.program.definitions(module, mention.name).any(|it| is_data(&it.value))
        {
            let message =
                format!("the variable `{}` hides `{}` here", mention.name, written(mention));
            let fault = Fault::new(FaultKind::Syntax, message).at(mention.place.as_ref());
            self.report(fault.with_hint("give the variable another name"), false);
        }
    }

    pub(super) fn mention(&mut self, mention: &Mention, order: &Order) {
        let (program, name) = (self.program, mention.name);
        let is_global = || modules_of(mention).any(|module| program.defines(module, name));
        let may_be_bound_elsewhere = || {
            self.excused.contains(&name)
                || program.any(|it| it.uncertain.contains(&name))
                || (mention.module.is_none()
                    && program.together[1..].iter().any(|it| it.outer_names.contains(&name)))
        };
        let value = mention.binding.as_ref().and_then(|it| it.value.as_ref()).map(bare);
        let found = match (&mention.usage, value) {
            (Usage::Read | Usage::Call(_), None) if mention.binding.is_some() => None,
            _ if mention.module.is_some_and(|it| it.as_str() == PRIMITIVES) => None,
            _ if mention.binding.is_none() && !is_global() => {
                if may_be_bound_elsewhere() {
                    None
                } else {
                    self.unknown(mention)
                }
            }
            _ if let Some(found) = self.too_early(mention, order)
                && !may_be_bound_elsewhere() =>
            {
                Some(found)
            }
            (Usage::Read, _) => None,
            (Usage::Call(count), value) => {
                let counts: Option<Vec<usize>> = match value {
                    Some(value) => arities(value).map(Vec::from_iter),
                    None => modules_of(mention)
                        .map(|module| program.refusal(module, name, *count))
                        .try_fold(Vec::new(), |all, counts| Some([all, counts?].concat())),
                };
                let counts =
                    counts.filter(|it| !(it.contains(count) || (value.is_some() && is_global())));
                let counts = counts.filter(|_| !may_be_bound_elsewhere());
                counts.map(|counts| (wrong_count(mention, counts, *count), true))
            }
            (Usage::Field(field), value) => {
                let module = value.and_then(|it| it.as_form(Form::Struct)?.first()?.as_sym());
                module.and_then(|module| self.no_field(module, &[*field])).map(|it| (it, false))
            }
            (Usage::Struct(fields), _) => {
                mention.module.and_then(|module| self.no_field(module, fields)).map(|it| (it, true))
            }
        };
        if let Some((fault, is_certain)) = found {
            let index = self.findings.len();
            self.report(fault.at(mention.place.as_ref()), is_certain && !mention.is_tried);
            self.unless_tried.extend(index..self.findings.len());
        }
    }

    pub(super) fn excuse_tried(&mut self, mentions: &[Mention]) {
        if self.unless_tried.is_empty() || !mentions.iter().any(|it| it.is_tried) {
            return;
        }
        let defined = self.program.together[0].definitions.iter().map(|it| (it.name, &it.value));
        let assigned =
            self.variables.iter().filter_map(|(name, it)| Some((*name, it.value.as_ref()?)));
        let functions = defined.chain(assigned).filter(|it| arities(it.1).is_some());
        let functions = functions.filter_map(|(name, code)| Some((code.place()?.range(), name)));
        let tried = OnlyTried::new(functions.collect(), mentions);
        for &index in &self.unless_tried {
            let finding = &mut self.findings[index];
            finding.is_error &= !tried.covers(finding.fault.place());
        }
    }

    /// The error for a use outside functions of what is only defined later, and whether it is certain.
    fn too_early(&self, mention: &Mention, order: &Order) -> Option<(Fault, bool)> {
        let (program, name) = (self.program, mention.name);
        // A tried use is how a program asks whether it still has to define the name.
        if mention.is_in_function
            || mention.is_tried
            || mention.binding.is_some()
            || self.variables.contains_key(&name)
            || modules_of(mention).any(|module| program.world.lookup(module, name).is_some())
        {
            return None;
        }
        let used = mention.place.as_ref()?;
        let places = || modules_of(mention).flat_map(|it| program.definitions(it, name));
        let first =
            places().next().filter(|_| places().all(|it| order.is_later(&it.place, used)))?;
        let message = format!("`{}` is not defined yet", written(mention));
        let hint = match first.place.range().contains(&used.range().start) {
            true => "only a function can use the name that it is being given".to_owned(),
            false => format!("it is defined below, on line {}", first.place.line_and_column().0),
        };
        let is_nearby = !self.runs_alone
            && program.others.iter().flat_map(|it| &it.definitions).any(|it| it.name == name);
        let is_certain = !is_nearby && !program.any(|it| it.defines_unseen);
        Some((Fault::new(FaultKind::Unbound, message).with_hint(hint), is_certain))
    }

    fn no_field(&self, module: Sym, used: &[Sym]) -> Option<Fault> {
        let fields = self.program.fields(module)?;
        let missing = *used.iter().find(|field| !fields.contains(field))?;
        let fault = Fault::new(FaultKind::Type, format!("%{module}{{}} has no field `{missing}`"));
        let guess = nearest(missing, fields).map(|near| format!("did you mean `{near}`?"));
        Some(guess.into_iter().fold(fault, Fault::with_hint))
    }

    /// The error for a name that nothing seen defines, and whether it is certain.
    fn unknown(&self, mention: &Mention) -> Option<(Fault, bool)> {
        let (program, name) = (self.program, mention.name);
        let reads_callers = self.has_dynamic_scope && mention.module.is_none();
        let is_handed_on = || {
            program.any(|it| it.bound.contains(&name) || it.symbols.contains(&name))
                || program.template_words.as_ref().is_some_and(|words| words.contains(&name))
        };
        if mention.module.is_some_and(|module| self.missing_modules.contains(&module))
            || (reads_callers && is_handed_on())
        {
            return None;
        }
        let (message, guess) = match self.findings.len() {
            ..MOST_GUESSES => self.describe(mention),
            _ => (format!("`{}` is not defined", written(mention)), None),
        };
        let fault = Fault::new(FaultKind::Unbound, message);
        let defines_it = |other: &Summary| {
            let is_it =
                |module| other.definitions.iter().any(|it| (it.module, it.name) == (module, name));
            modules_of(mention).any(is_it)
                || (other.defines_unseen
                    && mention.module.is_none()
                    && other.outer_names.contains(&name)
                    && other.bound.contains(&name))
        };
        let doubt = if program.any(|it| it.defines_unseen) {
            Some("unless code that is loaded or made at run time defines it")
        } else if reads_callers
            && mention.is_in_function
            && !matches!(mention.usage, Usage::Call(_))
        {
            Some("unless a caller has a variable of that name")
        } else {
            None
        };
        if let Some(other) = program.others.iter().find(|other| defines_it(other)) {
            let hint = self.how_to_bring_in(mention.module, &other.path);
            return Some((fault.with_hint(hint), self.runs_alone && doubt.is_none()));
        }
        let hints: Vec<String> = doubt.map(String::from).into_iter().chain(guess).collect();
        Some((
            if hints.is_empty() { fault } else { fault.with_hint(hints.join("\n")) },
            doubt.is_none(),
        ))
    }

    fn how_to_bring_in(&self, module: Option<Sym>, file: &Path) -> String {
        let beside: Vec<PathBuf> =
            self.program.together[0].path.ancestors().skip(1).map(Path::to_owned).collect();
        let leads_there = |module: &Sym| {
            kc3_library::file_of_module(*module, &beside).is_some_and(|it| identity(&it) == file)
        };
        match module.filter(leads_there) {
            Some(module) => format!("write `require {module}` first"),
            None => format!("it is in {}, which must be required or loaded first", file.display()),
        }
    }

    /// The message for an unknown name, and a guess at what was meant.
    fn describe(&self, mention: &Mention) -> (String, Option<String>) {
        let (program, name) = (self.program, mention.name);
        let guess =
            |wanted, known| nearest(wanted, known).map(|near| format!("did you mean `{near}`?"));
        let habit = habits::for_name(mention.module.map_or("KC3", Sym::as_str), name.as_str());
        if let Some(module) = mention.module {
            let modules = program.modules();
            if !modules.contains(&module) {
                return (
                    format!("there is no module {module}"),
                    habit.or_else(|| guess(module, modules)),
                );
            } else if name.as_str() == STRUCT_DEFAULTS {
                return (format!("the module {module} defines no struct"), None);
            }
        }
        let mut known: Vec<Sym> = Vec::new();
        for module in modules_of(mention) {
            let built_in = self.library.iter().filter(|entry| entry.module == module.as_str());
            known
                .extend(built_in.map(|entry| Sym::new(entry.name)).chain(program.names_in(module)));
        }
        known.extend(program.together[0].bound.iter().filter(|_| mention.module.is_none()));
        let subtraction = name
            .as_str()
            .contains('-')
            .then(|| format!("to subtract, write spaces: `{}`", name.as_str().replace('-', " - ")));
        let hint = subtraction.or(habit).or_else(|| guess(name, known));
        (format!("`{}` is not defined", written(mention)), hint)
    }
}

fn wrong_count(mention: &Mention, mut counts: Vec<usize>, given: usize) -> Fault {
    counts.sort_unstable();
    counts.dedup();
    let noun = if counts == [1] { "argument" } else { "arguments" };
    let counts: Vec<String> = counts.iter().map(usize::to_string).collect();
    let message =
        format!("`{}` takes {} {noun}, not {given}", written(mention), counts.join(" or "));
    let habit = mention.module.and_then(|it| habits::for_name(it.as_str(), mention.name.as_str()));
    habit.into_iter().fold(Fault::new(FaultKind::NoClause, message), Fault::with_hint)
}
