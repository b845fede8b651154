//! The mistakes that show without a run. What may still work when it runs is only a warning.

mod imports;
mod names;
mod order;

use super::program::Program;
use super::summary::{Requirement, Summary};
use super::workspace::{Document, Workspace};
use foldhash::{HashMap, HashSet};
use kc3_lang::bytecode::Global;
use kc3_lang::compile::{Binding, Host, Mention, Setting, Variables, survey};
use kc3_lang::grammar::Grammar;
use kc3_lang::syntax::is_operator_char;
use kc3_lang::{Fault, FaultKind, Source, Sym, sym};
use kc3_vm::{Entry, World};
use order::Order;
use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

const MOST_FINDINGS: usize = 1000;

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
        let of_imports = self.check_imports(&program);
        let runs_alone =
            program.any(|it| it.adds_tests) && self.is_among_tests(&document.summary.path);
        let first_line = document.source.text().lines().next().unwrap_or_default();
        let mut checker = Checker {
            program: &program,
            library: &self.library,
            has_dynamic_scope: dynamic_scope
                || program.template_words.is_some()
                || program.any(|it| it.has_routes)
                || (first_line.starts_with("#!") && first_line.contains("--dynamic-scope")),
            runs_alone,
            variables: HashMap::default(),
            excused: self.defined_outside.clone(),
            missing_modules: self.defined_outside.clone(),
            unless_tried: Vec::new(),
            findings: Vec::new(),
        };
        checker.syntax(&document);
        checker.requires();
        of_imports.into_iter().for_each(|it| checker.report(it.fault, it.is_error));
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
    /// `kc3 test` runs it, and so no file nearby is loaded with it.
    runs_alone: bool,
    /// The top-level variables so far.
    variables: HashMap<Sym, Binding>,
    /// Names that a macro, or a statement that does not compile, may have bound.
    excused: HashSet<Sym>,
    missing_modules: HashSet<Sym>,
    findings: Vec<Finding>,
    /// Those of the findings that a `try` would catch.
    unless_tried: Vec<usize>,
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
                    || (!self.runs_alone && program.others.iter().any(|other| declares(other)));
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
            let order = Order::of(statement);
            for mention in &mut surveyed.mentions {
                let earlier = self
                    .variables
                    .get(&mention.name)
                    .filter(|_| mention.module.is_none_or(|module| module == sym!("KC3")));
                match &mut mention.binding {
                    Some(binding) => {
                        binding.value = binding.value.take().filter(|_| earlier.is_none())
                    }
                    None => mention.binding = earlier.cloned(),
                }
                self.hiding(mention);
                self.mention(mention, &order);
            }
            for (name, binding) in surveyed.bindings {
                let again = |first: &mut Binding| first.value = None;
                self.variables.entry(name).and_modify(again).or_insert(binding);
            }
            mentions.append(&mut surveyed.mentions);
        }
        mentions
    }
}
