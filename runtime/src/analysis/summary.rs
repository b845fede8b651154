//! What a file offers the rest of a program: definitions, operators, and the files that it loads.

use foldhash::HashSet;
use kc3_lang::bytecode::STRUCT_DEFAULTS;
use kc3_lang::grammar::{Grammar, Operator, SpecialOperator};
use kc3_lang::value::{Code, Form};
use kc3_lang::{Fault, Place, Sym, Value, View, deep, sym};
use std::path::PathBuf;

/// A `def`, or a `defstruct` under the name of its defaults.
pub struct Definition {
    pub module: Sym,
    pub name: Sym,
    pub name_place: Place,
    pub place: Place,
    /// Code.
    pub value: Value,
}

#[derive(Clone)]
pub(super) enum Extension {
    Operator { symbol: Sym, is_prefix: bool, operator: Operator },
    Special(Sym, SpecialOperator),
}

impl Extension {
    pub fn replaces(&self, other: &Self) -> bool {
        let key = |extension: &Self| match *extension {
            Self::Operator { symbol, is_prefix, .. } => (symbol, Some(is_prefix)),
            Self::Special(name, _) => (name, None),
        };
        key(self) == key(other)
    }

    pub fn add_to(&self, grammar: &mut Grammar) {
        match self {
            Self::Special(name, special) => _ = grammar.special.insert(*name, *special),
            Self::Operator { symbol, is_prefix, operator } => {
                let table = if *is_prefix { &mut grammar.prefix } else { &mut grammar.infix };
                table.insert(*symbol, operator.clone());
            }
        }
    }
}

/// What a statement does to the reading of the next.
pub(super) enum Event {
    Extends(Extension),
    Requires(Requirement),
    Loads(String, Site),
    LoadsFolder(String, Site),
}

/// Where a file brings in another.
#[derive(Clone)]
pub(super) struct Site {
    pub place: Option<Place>,
    /// Whether it may fail, or never run, in a program that works.
    pub is_tried: bool,
}

/// What a name is given, if that might be a macro.
pub(super) enum Suspect {
    Macro,
    Name(Option<Sym>, Sym),
    Computed,
}

pub(super) struct Requirement {
    pub module: Sym,
    pub place: Place,
    pub file: Option<PathBuf>,
    /// Whether it may fail, or never run, in a program that works.
    pub is_tried: bool,
}

#[derive(Default)]
pub struct Summary {
    pub path: PathBuf,
    pub definitions: Vec<Definition>,
    pub modules: Vec<(Sym, Place)>,
    /// The names in its patterns.
    pub bound: HashSet<Sym>,
    pub(super) symbols: HashSet<Sym>,
    /// The names outside its functions, among which are its top-level variables.
    pub(super) outer_names: HashSet<Sym>,
    /// What quoted code, or code with a syntax error, may bind or define in any module.
    pub(super) uncertain: HashSet<Sym>,
    pub(super) suspects: Vec<(Sym, Suspect)>,
    pub(super) has_unnamed_macro: bool,
    pub(super) imports: Vec<(PathBuf, Site)>,
    /// The literal paths that it loads, and that lead nowhere.
    pub(super) missing_files: Vec<(String, Site)>,
    /// The first reason why it cannot be read.
    pub(super) error: Option<Fault>,
    pub(super) requires: Vec<Requirement>,
    /// Its own, and those of the files that it loads.
    pub(super) extensions: Vec<Extension>,
    /// Whether it may define names, or operators, that only a run would show.
    pub(super) defines_unseen: bool,
    pub(super) extends_unseen: bool,
    pub(super) writes_files: bool,
    pub(super) adds_tests: bool,
    /// A controller sees the parameters of its request, even without dynamic scope.
    pub(super) has_routes: bool,
    /// The operators that it spells, but not right after `defoperator`.
    spelled: Vec<Extension>,
}

#[derive(Clone, Copy)]
struct Position {
    module: Sym,
    is_quoted: bool,
    is_pattern: bool,
    is_outer: bool,
    is_tried: bool,
}

pub(super) fn bare(mut code: &Value) -> &Value {
    while let Some([inner]) = code.as_form(Form::Paren) {
        code = inner;
    }
    code
}

fn ident(code: &Value) -> Option<(Option<Sym>, Sym)> {
    bare(code).as_code()?.as_ident()
}

fn assignment(code: &Value) -> Option<(&Value, &Value)> {
    match bare(code).as_code()?.as_operation(Form::Operator)? {
        (operator, [target, value]) if operator == sym!("=") => Some((bare(target), bare(value))),
        _ => None,
    }
}

/// The numbers of arguments of a function or a macro that is spelled out.
pub(super) fn arities(code: &Value) -> Option<impl Iterator<Item = usize>> {
    let clauses = bare(code).as_form(Form::Fn).or(bare(code).as_form(Form::Macro))?;
    Some(clauses.iter().filter_map(|it| Some(it.as_form(Form::Clause)?.first()?.items().count())))
}

/// A string of literals, `+` and interpolation.
fn constant_text(code: &Value) -> Option<String> {
    let code = bare(code);
    let parts = match code.as_code().and_then(|it| it.as_operation(Form::Operator)) {
        Some((operator, parts)) if operator == sym!("+") => Some(parts),
        _ => code.as_form(Form::Interpolation),
    };
    match parts {
        Some(parts) => parts.iter().map(|part| deep(|| constant_text(part))).collect(),
        None => code.as_str().map(String::from),
    }
}

/// The operator of a `%KC3.Op{}` or a `%KC3.Operator{}`, if its fields are literals.
fn operator(code: &Value) -> Option<Extension> {
    let [module, _, entries @ ..] = bare(code).as_form(Form::Struct)? else { return None };
    let is_older = module.as_sym()? == sym!("KC3.Operator");
    if !is_older && module.as_sym()? != sym!("KC3.Op") {
        return None;
    }
    let field = |names: &[&str]| {
        let is_named = |key: &Value| key.as_sym().is_some_and(|key| names.contains(&key.as_str()));
        entries.as_chunks::<2>().0.iter().find(|[key, _]| is_named(key)).map(|[_, it]| bare(it))
    };
    let callable = field(&["callable", "symbol_value"]);
    let is_prefix = match field(&["arity"]) {
        Some(arity) => arity.as_int()? == 1,
        None => is_older && callable.and_then(arities).and_then(|mut it| it.next()) == Some(1),
    };
    let precedence = match field(&["precedence", "operator_precedence"]) {
        Some(given) => u8::try_from(given.as_int()?).ok()?,
        None if is_older => 12 + 2 * u8::from(is_prefix),
        None => 0,
    };
    let right_to_left = field(&["associativity", "operator_associativity"])
        .is_some_and(|it| it.as_int() == Some(2) || it.as_sym() == Some(sym!("right")));
    let is_function = |code: &Value| code.as_form(Form::Fn).or(code.as_form(Form::Cfn)).is_some();
    let special =
        field(&["special"]).is_some_and(Value::is_true) || !callable.is_none_or(is_function);
    Some(Extension::Operator {
        symbol: field(&["sym"]).map_or(Some(sym!("+")), Value::as_sym)?,
        is_prefix,
        operator: Operator { precedence, right_to_left, special, callable: Some(Value::VOID) },
    })
}

impl Summary {
    pub(super) fn of(path: PathBuf) -> Self {
        Self { path, ..Self::default() }
    }

    /// Takes in a top-level expression.
    pub(super) fn add(&mut self, code: &Value) -> Vec<Event> {
        let at = Position {
            module: sym!("KC3"),
            is_quoted: false,
            is_pattern: false,
            is_outer: true,
            is_tried: false,
        };
        let mut walk = Walk { summary: self, events: Vec::new() };
        walk.any(code, at);
        walk.events
    }
}

struct Walk<'a> {
    summary: &'a mut Summary,
    events: Vec<Event>,
}

impl Walk<'_> {
    fn all(&mut self, codes: &[Value], at: Position) {
        codes.iter().for_each(|code| self.any(code, at));
    }

    fn any(&mut self, code: &Value, at: Position) {
        match code.view() {
            View::Code(node) if node.form == Form::Ident => self.name(node, at),
            View::Code(node) => deep(|| self.node(code, node, at)),
            View::Tuple(items) => deep(|| self.all(items, at)),
            View::Cons(..) => deep(|| {
                let mut items = code.items();
                items.by_ref().for_each(|item| self.any(item, at));
                self.any(items.rest(), at);
            }),
            View::Sym(symbol) => {
                self.summary.extends_unseen |= symbol == sym!("op_sym");
                self.summary.symbols.insert(symbol);
            }
            _ => {}
        }
    }

    fn name(&mut self, node: &Code, at: Position) {
        let Some((module, name)) = node.as_ident() else { return };
        let summary = &mut *self.summary;
        match (module.map_or("KC3", Sym::as_str), name.as_str()) {
            ("Facts", "env_db" | "env_facts") | ("Tag", "from_str") => {
                summary.defines_unseen = true
            }
            ("KC3", "load" | "load!" | "load_directory" | "load_directory!") if !at.is_pattern => {
                (summary.defines_unseen, summary.extends_unseen) = (true, true);
            }
            ("Test", "add") => summary.adds_tests = true,
            ("HTTPd", _) => summary.has_routes = true,
            ("File", "write" | "open" | "copy" | "write_str" | "rename" | "link")
            | ("KC3", "system") => {
                summary.writes_files = true;
            }
            _ => {}
        }
        if at.is_pattern {
            let names = if at.is_quoted { &mut summary.uncertain } else { &mut summary.bound };
            names.insert(name);
        }
        if at.is_outer && module.is_none() {
            summary.outer_names.insert(name);
        }
    }

    fn node(&mut self, code: &Value, node: &Code, at: Position) {
        let inner = Position { is_outer: false, is_pattern: false, ..at };
        match (node.form, &*node.items) {
            (Form::Special, [_, operands @ ..]) => self.special(node, operands, at),
            (Form::Call, [callee, arguments @ ..]) => self.call(callee, arguments, at),
            (Form::Operator, _) if let Some((target, value)) = assignment(code) => {
                self.assignment(target, value, at);
            }
            (Form::Operator, [_, operands @ ..]) => self.all(operands, at),
            (Form::Quote, items) => self.all(items, Position { is_quoted: true, ..inner }),
            (Form::Fn | Form::Macro, clauses) => {
                self.summary.has_unnamed_macro |= node.form == Form::Macro;
                self.all(clauses, inner);
            }
            (Form::Clause, [patterns, rest @ ..]) => {
                self.any(patterns, Position { is_pattern: true, ..at });
                self.all(rest, at);
            }
            (_, items) => {
                self.summary.spelled.extend(operator(code));
                self.all(items, at);
            }
        }
    }

    fn assignment(&mut self, target: &Value, value: &Value, at: Position) {
        self.any(target, Position { is_pattern: true, ..at });
        let (Some((_, name)), Some(node)) = (ident(target), value.as_code()) else {
            return self.any(value, at);
        };
        let suspect = match (node.form, node.as_ident()) {
            (Form::Macro | Form::CfnMacro, _) => {
                self.summary.suspects.push((name, Suspect::Macro));
                return self.all(&node.items, Position { is_outer: false, ..at });
            }
            (_, Some((module, other))) => Some(Suspect::Name(module, other)),
            (Form::Fn, _) => None,
            _ => Some(Suspect::Computed),
        };
        self.summary.suspects.extend(suspect.map(|suspect| (name, suspect)));
        self.any(value, at);
    }

    fn call(&mut self, callee: &Value, arguments: &[Value], at: Position) {
        let names = ident(callee).map(|(module, name)| (module.map(Sym::as_str), name.as_str()));
        let path = || arguments.first().and_then(constant_text);
        let site =
            || Site { place: callee.place().cloned(), is_tried: at.is_tried || at.is_quoted };
        match names {
            Some((None | Some("KC3"), "load" | "load!")) if let Some(path) = path() => {
                self.events.push(Event::Loads(path, site()));
            }
            Some((None | Some("KC3"), "load_directory" | "load_directory!"))
                if let Some(path) = path() =>
            {
                self.events.push(Event::LoadsFolder(path, site()));
            }
            Some((Some("List"), "do" | "map_filter" | "map_join")) if arguments.len() > 1 => {
                self.any(&arguments[1], Position { is_pattern: true, ..at });
            }
            _ => self.any(callee, Position { is_outer: false, is_pattern: false, ..at }),
        }
        let tries = matches!(names, Some((_, "try" | "ignore_errors" | "assert_raise")));
        self.all(arguments, Position { is_tried: at.is_tried || tries, ..at });
    }

    fn special(&mut self, node: &Code, operands: &[Value], mut at: Position) {
        let keyword = node.as_operation(Form::Special).map_or("", |(name, _)| name.as_str());
        match (keyword, operands) {
            ("def" | "defspecial_operator", [binding]) => {
                at.is_outer = false;
                self.definition(node, binding, keyword != "def", at);
            }
            ("try", _) => at.is_tried = true,
            ("defstruct", [fields]) => {
                self.define(node, (at.module, Sym::new(STRUCT_DEFAULTS)), None, fields, at);
            }
            ("defmodule", [name, _]) => match name.as_sym().zip(node.place.clone()) {
                Some((module, place)) => {
                    self.summary.modules.push((module, place));
                    (at.module, at.is_outer) = (module, false);
                }
                None => self.summary.defines_unseen = true,
            },
            ("defoperator", [given]) => match operator(given) {
                Some(extension) => self.events.push(Event::Extends(extension)),
                None => {
                    self.summary.extends_unseen = true;
                    self.all(operands, at);
                    return self.events.extend(self.summary.spelled.drain(..).map(Event::Extends));
                }
            },
            ("require", [name]) => match name.as_sym().zip(node.place.clone()) {
                Some((module, place)) => {
                    let is_tried = at.is_quoted || at.is_tried;
                    self.events.push(Event::Requires(Requirement {
                        module,
                        place,
                        file: None,
                        is_tried,
                    }));
                }
                None => (self.summary.defines_unseen, self.summary.extends_unseen) = (true, true),
            },
            _ => {}
        }
        self.all(operands, at);
    }

    fn definition(&mut self, node: &Code, binding: &Value, is_special: bool, at: Position) {
        let parts =
            assignment(binding).and_then(|(target, value)| Some((ident(target)?, target, value)));
        let Some(((module, name), target, value)) = parts else {
            self.summary.defines_unseen |= at.is_quoted;
            return;
        };
        let module = module.unwrap_or(at.module);
        self.define(node, (module, name), target.place(), value, at);
        let type_name = value.as_form(Form::Struct).and_then(|items| items.first()?.as_sym());
        if is_special {
            let operands = arities(value).and_then(|mut it| it.next());
            self.summary.extends_unseen |= operands.is_none();
            let special = SpecialOperator { module, operands: operands.unwrap_or(1) };
            self.events.push(Event::Extends(Extension::Special(name, special)));
        } else if type_name == Some(sym!("KC3.Operator")) {
            self.summary.extends_unseen |= operator(value).is_none();
            self.events.extend(operator(value).map(Event::Extends));
        }
    }

    fn define(
        &mut self,
        node: &Code,
        (module, name): (Sym, Sym),
        name_place: Option<&Place>,
        value: &Value,
        at: Position,
    ) {
        let Some(place) = node.place.clone().filter(|_| !at.is_quoted) else {
            self.summary.uncertain.insert(name);
            return;
        };
        let name_place = name_place.unwrap_or(&place).clone();
        let value = value.clone();
        self.summary.definitions.push(Definition { module, name, name_place, place, value });
    }
}
