//! The mistakes that show without a run. What may still work when it runs is only a warning.

use super::program::Program;
use super::summary::{Requirement, Summary, arities, bare};
use super::tried::OnlyTried;
use super::workspace::{Document, Workspace};
use foldhash::{HashMap, HashSet};
use kc3_lang::bytecode::{Global, PRIMITIVES, STRUCT_DEFAULTS};
use kc3_lang::compile::{Binding, Host, Mention, Setting, Usage, Variables, survey};
use kc3_lang::grammar::Grammar;
use kc3_lang::syntax::is_operator_char;
use kc3_lang::value::Form;
use kc3_lang::{Fault, FaultKind, Source, Sym, Value, habits, sym};
use kc3_vm::{Entry, World, nearest};
use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

/// Past these a file gets no more findings, and no more guesses at what was meant.
const MOST_FINDINGS: usize = 1000;
const MOST_GUESSES: usize = 50;

pub struct Finding {
    pub fault: Fault,
    pub is_error: bool,
}

pub struct Checked {
    /// In the order of the text.
    pub findings: Vec<Finding>,
    /// With the top-level variables among their bindings.
    pub mentions: Vec<Mention>,
    pub program: Program,
}

struct Surveyor<'a> {
    world: &'static World,
    grammar: &'a Grammar,
    warnings: RefCell<Vec<Fault>>,
}

impl Host for Surveyor<'_> {
    fn global(&self, module: Sym, name: Sym, inherits: bool) -> &'static Global {
        self.world.global(module, name, inherits)
    }

    fn grammar(&self) -> &Grammar {
        self.grammar
    }

    fn is_library(&self, module: Sym) -> bool {
        self.world.library.has_module(module)
    }

    fn has_dynamic_scope(&self) -> bool {
        false
    }

    fn warn(&self, warning: Fault) -> Result<(), Fault> {
        self.warnings.borrow_mut().push(warning);
        Ok(())
    }
}

impl Workspace {
    pub fn check(&mut self, path: &Path, source: Arc<Source>, dynamic_scope: bool) -> Checked {
        let (document, program, _) = self.open(path, source, false);
        let first_line = document.source.text().lines().next().unwrap_or_default();
        let mut checker = Checker {
            program: &program,
            library: &self.library,
            has_dynamic_scope: dynamic_scope
                || program.template_words.is_some()
                || program.any(|it| it.has_routes)
                || (first_line.starts_with("#!") && first_line.contains("--dynamic-scope")),
            variables: HashMap::default(),
            excused: self.defined_outside.clone(),
            missing_modules: self.defined_outside.clone(),
            unless_tried: Vec::new(),
            findings: Vec::new(),
        };
        checker.syntax(&document);
        checker.requires();
        let mentions = checker.statements(&document);
        checker.excuse_tried(&mentions);
        let mut findings = checker.findings;
        let start = |it: &Finding| it.fault.place().map(|place| place.range().start);
        findings.sort_by_key(start);
        findings.dedup_by(|a, b| start(a) == start(b) && a.fault.message() == b.fault.message());
        Checked { findings, mentions, program }
    }
}

struct Checker<'a> {
    program: &'a Program,
    library: &'a [Entry],
    has_dynamic_scope: bool,
    /// The top-level variables so far.
    variables: HashMap<Sym, Binding>,
    /// Names that a macro, or a statement that does not compile, may have bound.
    excused: HashSet<Sym>,
    missing_modules: HashSet<Sym>,
    findings: Vec<Finding>,
    /// Those of the findings that a `try` would catch.
    unless_tried: Vec<usize>,
}

fn written(mention: &Mention) -> String {
    mention.module.map_or(mention.name.to_string(), |module| format!("{module}.{}", mention.name))
}

/// The modules in which its name is looked for.
fn modules_of(mention: &Mention) -> impl Iterator<Item = Sym> + use<> {
    let inherits = mention.module.is_none() && mention.home != sym!("KC3");
    [mention.module.unwrap_or(mention.home)].into_iter().chain(inherits.then(|| sym!("KC3")))
}

impl Checker<'_> {
    fn report(&mut self, fault: Fault, is_error: bool) {
        let fault = match self.findings.len() {
            ..MOST_FINDINGS => fault,
            MOST_FINDINGS => fault.with_hint("later findings in this file are left out"),
            // Only so that the status is right.
            _ if is_error && !self.findings.iter().rev().any(|it| it.is_error) => fault,
            _ => return,
        };
        self.findings.push(Finding { fault, is_error });
    }

    fn syntax(&mut self, document: &Document) {
        let may_have_operators = self.program.any(|it| it.extends_unseen);
        for fault in &document.errors {
            let at = fault.place().map_or(0, |place| place.range().start);
            let could_be_operator = fault.message().starts_with("expected an operator")
                || (document.source.text()[at..].starts_with(is_operator_char)
                    && fault.message().starts_with("expected"));
            match may_have_operators && could_be_operator {
                true => {
                    self.report(fault.clone().within("unless a run defines an operator"), false)
                }
                false => self.report(fault.clone(), true),
            }
        }
        document.warnings.iter().for_each(|warning| self.report(warning.clone(), false));
    }

    fn requires(&mut self) {
        let program = self.program;
        for Requirement { module, place, file, is_tried } in &program.together[0].requires {
            let is_library = program.world.library.has_module(*module);
            let declares = |summary: &Summary| {
                summary.modules.iter().any(|it| it.0 == *module)
                    || summary.definitions.iter().any(|it| it.module == *module)
            };
            if let Some(file) =
                file.as_ref().filter(|_| is_library && kc3_library::hides_module(*module))
            {
                let file = super::project::identity(file);
                if program.others.iter().any(|other| other.path == file && declares(other)) {
                    let message = format!(
                        "the library has a module {module}, so {} is not read",
                        file.display()
                    );
                    let hint = "give yours another name, or add to the library's with `load`";
                    self.report(
                        Fault::new(FaultKind::Syntax, message).with_hint(hint).at(Some(place)),
                        false,
                    );
                }
            } else if file.is_none()
                && !is_library
                && !self.missing_modules.contains(module)
                && !program.any(declares)
            {
                let may_appear = program.any(|it| it.defines_unseen || it.writes_files)
                    || program.others.iter().any(|other| declares(other));
                let fault = Fault::new(FaultKind::Io, format!("cannot find the module {module}"));
                let hint =
                    "it is looked for beside this file, in lib/ and in the folders of KC3_PATH";
                self.report(fault.with_hint(hint).at(Some(place)), !may_appear && !is_tried);
                self.missing_modules.insert(*module);
            }
        }
    }

    fn statements(&mut self, document: &Document) -> Vec<Mention> {
        let module = kc3_library::module_of_source(document.source.text()).unwrap_or(sym!("KC3"));
        let (mut mentions, no_variables) = (Vec::new(), Variables::default());
        for statement in &document.statements {
            let (world, grammar) = (self.program.world, &*statement.grammar);
            let host = Surveyor { world, grammar, warnings: RefCell::default() };
            let setting = Setting {
                host: &host,
                module,
                variables: &no_variables,
                place: Some(&statement.place),
                outlives_errors: false,
                is_value_used: false,
            };
            let surveyed = survey(&statement.code, setting, self.program);
            host.warnings.take().into_iter().for_each(|warning| self.report(warning, false));
            let mut surveyed = match surveyed {
                Ok(surveyed) => surveyed,
                Err(fault) => {
                    let text = &document.source.text()[statement.place.range()];
                    self.excused.extend(super::workspace::words(text));
                    self.report(fault, true);
                    continue;
                }
            };
            if self.program.any(|it| it.defines_unseen) {
                self.excused.extend(surveyed.given_to_macros);
            }
            surveyed.mentions.iter().for_each(|mention| self.hiding(mention));
            for (name, binding) in surveyed.bindings {
                let again = |first: &mut Binding| first.value = None;
                self.variables.entry(name).and_modify(again).or_insert(binding);
            }
            for mention in &mut surveyed.mentions {
                if mention.module.is_none() && mention.binding.is_none() {
                    mention.binding = self.variables.get(&mention.name).cloned();
                }
                self.mention(mention);
            }
            mentions.append(&mut surveyed.mentions);
        }
        mentions
    }

    fn hiding(&mut self, mention: &Mention) {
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

    fn mention(&mut self, mention: &Mention) {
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

    fn excuse_tried(&mut self, mentions: &[Mention]) {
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
        if let Some(other) = program.others.iter().find(|other| defines_it(other)) {
            let hint = format!(
                "it is in {}, which must be required or loaded first",
                other.path.display()
            );
            return Some((fault.with_hint(hint), false));
        }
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
        let hints: Vec<String> = doubt.map(String::from).into_iter().chain(guess).collect();
        Some((
            if hints.is_empty() { fault } else { fault.with_hint(hints.join("\n")) },
            doubt.is_none(),
        ))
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
