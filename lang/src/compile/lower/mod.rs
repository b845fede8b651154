//! From code to the compiler's tree: names, data and calls. Other forms have modules of their own.

mod control;
mod definition;
mod doubts;
mod guard;
mod operator;
mod pattern;
mod quote;
mod scope;
mod survey;

pub use quote::fill_template;

use super::tree::{Clause, Expr, Function, Kind};
use super::{Expansions, MacroCall, Outsider, Setting, Survey, Usage};
use crate::bytecode::{Global, PRIMITIVES, Purpose};
use crate::value::{Code, Form, Map};
use crate::{Fault, FaultKind, Place, Sym, Value, View, deep, limits, print, read, sym};
use scope::Frame;
use survey::Surveying;

type Lowered<T = Expr> = Result<T, Fault>;

/// Longer literals are built in pieces, so that they fit the registers.
const LONGEST_RUN: usize = 128;

/// A macro that calls itself twice would fill the memory long before it nests too deep.
const MOST_EXPANSIONS: usize = 100_000;

struct Lowerer<'a> {
    setting: Setting<'a>,
    expansions: &'a Expansions,
    wanted: Vec<MacroCall>,
    /// The clauses being lowered, outermost first.
    frames: Vec<Frame>,
    place: Option<Place>,
    exits_made: usize,
    expansion_depth: usize,
    pattern_depth: usize,
    open_tries: usize,
    surveying: Option<Surveying<'a>>,
}

/// The expression as a function without parameters, or the macro calls that stand in the way.
pub(super) fn statement(
    code: &Value,
    name: Option<Sym>,
    setting: Setting<'_>,
    expansions: &Expansions,
) -> Lowered<Result<Function, Vec<MacroCall>>> {
    let mut lowerer = Lowerer::new(setting, expansions, None);
    let body = lowerer.top_level(code, name)?;
    if !lowerer.wanted.is_empty() {
        return Ok(Err(lowerer.wanted));
    }
    Ok(Ok(without_parameters(lowerer.frames.pop().unwrap_or_default(), body)))
}

/// With the expression itself, if emitting it may give a warning.
pub(super) fn survey(
    code: &Value,
    setting: Setting<'_>,
    outsider: &dyn Outsider,
) -> Lowered<(Survey, Option<Function>)> {
    let expansions = Expansions::default();
    let mut lowerer = Lowerer::new(setting, &expansions, Some(Surveying::new(outsider)));
    let body = lowerer.top_level(code, None)?;
    let mut frame = lowerer.frames.pop().unwrap_or_default();
    lowerer.settle_mentions(0, &frame.bindings);
    let (survey, has_doubt) =
        lowerer.surveying.map(|it| (it.survey, it.has_doubt)).unwrap_or_default();
    let survey = Survey { bindings: std::mem::take(&mut frame.bindings), ..survey };
    Ok((survey, has_doubt.then(|| without_parameters(frame, body))))
}

fn without_parameters(frame: Frame, body: Expr) -> Function {
    Function {
        source: Value::VOID,
        purpose: Purpose::Statement,
        name: None,
        sees_itself: false,
        clauses: vec![Clause {
            variables: frame.variables,
            parameters: Vec::new(),
            guard: None,
            body,
            returns_early: false,
        }],
        outer: Default::default(),
        callees: Vec::new(),
    }
}

fn malformed(what: &str, code: &Value) -> Fault {
    Fault::new(FaultKind::Syntax, format!("expected {what}, found {}", print::brief(code)))
        .at(code.place())
}

fn without_parentheses(mut code: &Value) -> &Value {
    while let Some([inner]) = code.as_form(Form::Paren) {
        code = inner;
    }
    code
}

impl<'a> Lowerer<'a> {
    fn new(
        setting: Setting<'a>,
        expansions: &'a Expansions,
        surveying: Option<Surveying<'a>>,
    ) -> Self {
        Self {
            setting,
            expansions,
            wanted: Vec::new(),
            frames: vec![Frame::default()],
            place: setting.place.cloned(),
            exits_made: 0,
            expansion_depth: 0,
            pattern_depth: 0,
            open_tries: 0,
            surveying,
        }
    }

    fn make(&self, kind: Kind) -> Expr {
        let assigns =
            !matches!(kind, Kind::Const(_) | Kind::Read(_) | Kind::Peek(_) | Kind::Global(_));
        Expr { kind: Box::new(kind), place: self.place.clone(), assigns }
    }

    fn constant(&self, value: impl Into<Value>) -> Expr {
        self.make(Kind::Const(value.into()))
    }

    fn void(&self) -> Expr {
        self.constant(Value::VOID)
    }

    fn primitive(&self, name: &str, arguments: Vec<Expr>) -> Expr {
        let global = self.setting.host.global(Sym::new(PRIMITIVES), Sym::new(name), false);
        self.make(Kind::Call(self.make(Kind::Global(global)), arguments))
    }

    fn expr(&mut self, code: &Value) -> Lowered {
        let outer_place = code.place().map(|place| self.place.replace(place.clone()));
        let assignments = self.frame().assignments.len();
        let lowered = deep(|| self.any(code)).map_err(|fault| fault.at(self.place.as_ref()));
        if let Some(place) = outer_place {
            self.place = place;
        }
        let mut expr = lowered?;
        expr.assigns = self.frame().assignments.len() > assignments;
        Ok(expr)
    }

    fn all<'v>(&mut self, codes: impl IntoIterator<Item = &'v Value>) -> Lowered<Vec<Expr>> {
        codes.into_iter().map(|code| self.expr(code)).collect()
    }

    fn any(&mut self, code: &Value) -> Lowered {
        match code.view() {
            View::Code(node) => self.node(code, node),
            View::Tuple(items) if code.as_fact().is_none() => {
                self.all(items).map(|items| self.tuple(items))
            }
            View::Cons(..) => {
                self.check_query(code.items())?;
                let mut items = code.items();
                let lowered = self.all(items.by_ref())?;
                let tail = self.expr(items.rest())?;
                Ok(self.list(lowered, tail))
            }
            View::Map(map) => {
                let entries = map.entries_as_printed();
                self.all(entries.iter().flat_map(|(key, value)| [key, *value]))
                    .map(|items| self.map(items))
            }
            _ => Ok(self.constant(code.clone())),
        }
    }

    fn node(&mut self, code: &Value, node: &Code) -> Lowered {
        let bad = || malformed("well-formed code", code);
        if let Some((module, name)) = node.as_ident() {
            return self.ident(module, name);
        }
        let kind = match (node.form, &*node.items) {
            (Form::Call, [callee, arguments @ ..]) => return self.call(code, callee, arguments),
            (Form::Operator, _) => {
                let (name, operands) = node.as_operation(Form::Operator).ok_or_else(bad)?;
                return self.operator(code, name, operands);
            }
            (Form::Special, _) => {
                let (name, operands) = node.as_operation(Form::Special).ok_or_else(bad)?;
                return self.special(code, name, operands);
            }
            (Form::Paren, [inner]) => return self.expr(inner),
            (Form::Field, [target, key]) => {
                let (lowered, key) = (self.expr(target)?, key.as_sym().ok_or_else(bad)?);
                self.note_usage(target, Usage::Field(key));
                Kind::Field(lowered, key)
            }
            (Form::Index, [target, keys @ ..]) => Kind::Index(self.expr(target)?, self.all(keys)?),
            (Form::Interpolation, parts) => return self.all(parts).map(|parts| self.concat(parts)),
            (Form::Cast, [type_name, operand]) => {
                Kind::Cast(type_name.as_sym().ok_or_else(bad)?, self.expr(operand)?)
            }
            (Form::Block | Form::Braces, statements) => Kind::Sequence(self.all(statements)?),
            (Form::Quote, [inner]) => return self.quote(inner),
            (Form::Unquote, _) => {
                return Err(Fault::new(FaultKind::Syntax, "`unquote` outside a `quote`"));
            }
            (Form::Fn | Form::Macro, _) => return self.function(code, None, false),
            (Form::Cfn | Form::CfnMacro, _) => {
                return Ok(self.primitive("cfn", vec![self.constant(code.clone())]));
            }
            (Form::Map, items) if items.len() % 2 == 0 => {
                return self.all(items).map(|items| self.map(items));
            }
            (Form::Struct, [module, old, entries @ ..]) => {
                let entries = entries.as_chunks::<2>().0;
                let keys = entries
                    .iter()
                    .map(|[key, _]| key.as_sym().ok_or_else(|| malformed("a field's name", key)));
                let keys = keys.collect::<Lowered<Vec<Sym>>>()?;
                self.note_struct(module.as_sym(), &keys);
                let values =
                    self.all(old.items().take(1).chain(entries.iter().map(|[_, value]| value)))?;
                Kind::Struct(module.as_sym().ok_or_else(bad)?, keys, values)
            }
            (Form::Var, [type_name]) => Kind::Var(type_name.as_sym()),
            (Form::Match, [subject, clauses @ ..]) => {
                Kind::Match(self.expr(subject)?, self.arms(clauses)?)
            }
            (Form::Receive, [after, clauses @ ..]) => self.receive(clauses, after)?,
            _ => return Err(bad()),
        };
        Ok(self.make(kind))
    }

    fn ident(&mut self, module: Option<Sym>, name: Sym) -> Lowered {
        if module.is_none() && (name == sym!("break") || name == sym!("continue")) {
            return self.leave_loop(name);
        }
        self.mention(module, name, Usage::Read);
        match module {
            Some(module) if !self.is_hidden_by_variable(module, name) => {
                Ok(self.make(Kind::Global(self.setting.host.global(module, name, false))))
            }
            Some(module) => {
                self.warn_of_hiding(module, name)?;
                let variable = self.variable(name);
                Ok(self.make(Kind::Read(variable)))
            }
            None => {
                let variable = self.variable(name);
                Ok(self.make(Kind::Read(variable)))
            }
        }
    }

    /// In the C implementation a variable `x` also hides `Mod.x`. That is kept only outside
    /// functions, and only for the data that a program's own module defines.
    fn is_hidden_by_variable(&self, module: Sym, name: Sym) -> bool {
        let host = self.setting.host;
        self.frames.len() == 1
            && self.setting.variables.contains_key(&name)
            && !host.is_library(module)
            && host
                .global(module, name, false)
                .get()
                .is_some_and(|value| value.as_function().is_none())
    }

    fn tuple(&self, items: Vec<Expr>) -> Expr {
        match constants(&items) {
            Some(values) => self.constant(Value::tuple(values)),
            None if items.len() > LONGEST_RUN => {
                self.primitive("tuple", vec![self.list(items, self.constant(Value::NIL))])
            }
            None => self.make(Kind::Tuple(items)),
        }
    }

    fn list(&self, mut items: Vec<Expr>, tail: Expr) -> Expr {
        if let Some((values, tail)) =
            tail.constant().and_then(|tail| Some((constants(&items)?, tail)))
        {
            return self.constant(Value::list_with_tail(values, tail.clone()));
        }
        if items.len() <= LONGEST_RUN {
            items.push(tail);
            return self.make(Kind::List(items));
        }
        let mut second = self.list(items.split_off(items.len() / 2), tail);
        second.assigns = true;
        self.make(Kind::Arithmetic(
            crate::number::Arithmetic::Add,
            self.list(items, self.constant(Value::NIL)),
            second,
        ))
    }

    fn map(&self, items: Vec<Expr>) -> Expr {
        if let Some(values) = constants(&items) {
            return self.constant(Value::map(
                values.as_chunks::<2>().0.iter().map(|[k, v]| (k.clone(), v.clone())),
            ));
        } else if items.len() > LONGEST_RUN {
            return self.primitive("map", vec![self.list(items, self.constant(Value::NIL))]);
        }
        let keys: Option<Vec<Sym>> =
            items.iter().step_by(2).map(|key| key.constant()?.as_sym()).collect();
        let are_distinct = |keys: &[Sym]| (1..keys.len()).all(|at| !keys[..at].contains(&keys[at]));
        self.make(match keys.filter(|keys| keys.len() <= Map::RECORD_KEYS && are_distinct(keys)) {
            Some(keys) => Kind::Record(keys, items.into_iter().skip(1).step_by(2).collect()),
            None => Kind::Map(items),
        })
    }

    fn concat(&self, mut parts: Vec<Expr>) -> Expr {
        if parts.len() > LONGEST_RUN {
            let second = parts.split_off(parts.len() / 2);
            parts = vec![self.concat(parts), self.concat(second)];
        }
        self.make(Kind::Concat(parts))
    }

    fn call(&mut self, site: &Value, callee: &Value, arguments: &[Value]) -> Lowered {
        let mut definition: Option<Value> = None;
        let (mut is_load, mut expects_error) = (false, false);
        if let Some((module, name)) = callee.as_code().and_then(Code::as_ident) {
            if self.may_be_macro(module, name) {
                self.expr(callee)?;
                self.note_usage(callee, Usage::Call(arguments.len()));
                return self.unexpanded(arguments);
            }
            expects_error = self.surveying.is_some() && name == sym!("assert_raise");
            if module == Some(sym!("Facts")) {
                self.check_query(arguments.iter())?;
            }
            if module.is_none()
                && (self.is_variable(name) || self.macro_in_variable(name).is_some())
            {
                definition = self.macro_in_variable(name);
            } else {
                let global = self.setting.host.global(
                    module.unwrap_or(self.setting.module),
                    name,
                    module.is_none(),
                );
                definition = global.get();
                let is_built_in =
                    |value: &Value| value.as_function().is_some_and(|it| it.proto.native != 0);
                if let Some(built_in) =
                    definition.as_ref().filter(|it| is_built_in(it)).and_then(Value::as_function)
                    && let Some((module, name)) = built_in.proto.module.zip(built_in.proto.name)
                {
                    if let Some(form) = self.call_form(module, name, arguments)? {
                        return Ok(form);
                    }
                    is_load = module == sym!("KC3")
                        && matches!(name.as_str().trim_end_matches('!'), "load" | "load_directory");
                }
                self.note_callee(global);
            }
        }
        let purpose = definition.as_ref().map(|it| {
            it.as_function().map_or(it.as_form(Form::Macro).map(|_| Purpose::Macro), |it| {
                Some(it.proto.purpose)
            })
        });
        if let (Some(Some(Purpose::Macro)), Some(definition)) = (purpose, definition) {
            return self.expand(site, definition, arguments);
        }
        let lowered = self.expr(callee)?;
        self.note_usage(callee, Usage::Call(arguments.len()));
        self.open_tries += usize::from(expects_error);
        let (callee, mut arguments) = (lowered, self.all(arguments)?);
        self.open_tries -= usize::from(expects_error);
        if purpose == Some(Some(Purpose::TakesVariables)) {
            arguments.push(self.visible_variables());
        }
        let call = self.make(Kind::Call(callee, arguments));
        Ok(if is_load && self.frames.len() == 1 { self.synced(call) } else { call })
    }

    fn note_callee(&mut self, global: &'static Global) {
        for frame in &mut self.frames[1..] {
            frame.callees.push(global);
        }
    }

    /// A call of a function or a macro whose operands are not evaluated.
    fn call_with_code(&mut self, site: &Value, callee: Value, operands: &[Value]) -> Lowered {
        if self.surveying.is_some() {
            return self.unexpanded(operands);
        } else if callee
            .as_function()
            .is_some_and(|function| function.proto.purpose == Purpose::Macro)
        {
            return self.expand(site, callee, operands);
        }
        let operands =
            operands.iter().map(|code| self.constant(read::expose_maps(code, false))).collect();
        Ok(self.make(Kind::Call(self.constant(callee), operands)))
    }

    fn expand(&mut self, site: &Value, callee: Value, arguments: &[Value]) -> Lowered {
        if self.surveying.is_some() {
            return self.unexpanded(arguments);
        }
        let is_tried = self.open_tries > 0;
        let expansion = self.expansions.get(site);
        let mut room = limits::NESTING.check(self.expansion_depth + 1);
        if expansion.is_none() && self.expansions.0.len() > MOST_EXPANSIONS {
            room = Err(Fault::new(
                FaultKind::Limit,
                format!("past the limit of {MOST_EXPANSIONS} calls in one expression"),
            ));
        }
        match room.map_err(|fault| fault.within("expanding macros")) {
            Err(fault) if is_tried => return self.expr(&super::raising(&fault)),
            room => room?,
        }
        let Some(expansion) = expansion else {
            let arguments = arguments.iter().map(|code| read::expose_maps(code, false)).collect();
            self.wanted.push(MacroCall { site: site.clone(), callee, arguments, is_tried });
            return Ok(self.void());
        };
        self.expansion_depth += 1;
        let lowered = self.expr(expansion)?;
        self.expansion_depth -= 1;
        Ok(lowered)
    }
}

fn constants(items: &[Expr]) -> Option<Vec<Value>> {
    items.iter().map(|item| item.constant().cloned()).collect()
}
