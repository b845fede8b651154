//! Names and the functions that own them.
//!
//! Each name that a clause mentions gets a variable. Whether that is a register, a capture or a
//! global is settled later, when it is known where it is assigned.

use super::{Lowered, Lowerer, malformed};
use crate::bytecode::{Global, Purpose};
use crate::compile::Binding;
use crate::compile::tree::{Clause, ExitId, Expr, Function, Kind, RETURN, Shape, VarId, Variable};
use crate::value::Form;
use crate::{Sym, Value, sym};
use foldhash::HashMap;

/// One clause of a function, or the top level.
#[derive(Default)]
pub(super) struct Frame {
    pub variables: Vec<Variable>,
    names: HashMap<Sym, VarId>,
    /// The names of each open `let`, innermost last.
    lets: Vec<HashMap<Sym, VarId>>,
    /// In the guard of an arm: each variable of its pattern, and the one that it means there.
    pub stand_ins: Vec<(VarId, VarId)>,
    /// Every assignment so far, in order.
    pub assignments: Vec<VarId>,
    pub macros: HashMap<Sym, Value>,
    /// Where `break` and `continue` go, for each open loop.
    pub loops: Vec<(ExitId, ExitId)>,
    /// The open blocks, which `return` leaves too.
    pub blocks: Vec<(Option<Sym>, ExitId)>,
    pub name: Option<Sym>,
    sees_itself: bool,
    /// Whether an inner function leaves this one with `return_from`.
    pub is_left_by_name: bool,
    pub returns_early: bool,
    pub callees: Vec<&'static Global>,
    /// For a survey.
    pub bindings: HashMap<Sym, Binding>,
    pub is_function: bool,
}

impl Frame {
    fn new_variable(&mut self, name: Option<Sym>, is_outermost: bool) -> VarId {
        self.variables.push(Variable { name, is_outermost, is_assigned: !is_outermost });
        self.variables.len() - 1
    }

    fn variable(&mut self, name: Sym) -> VarId {
        if let Some(&found) = self.lets.last().unwrap_or(&self.names).get(&name) {
            return self.stand_ins.iter().rfind(|it| it.0 == found).map_or(found, |it| it.1);
        }
        let variable = self.new_variable(Some(name), self.lets.is_empty());
        self.lets.last_mut().unwrap_or(&mut self.names).insert(name, variable);
        variable
    }

    /// For a survey: whether the name can have a value here. In a loop it may get one further on.
    pub fn may_have(&self, name: Sym) -> bool {
        self.bindings.contains_key(&name)
            || (self.sees_itself && self.name == Some(name))
            || !self.loops.is_empty()
            || !self.lets.is_empty()
    }

    /// The names that have been assigned so far.
    fn bound_names(&self) -> impl Iterator<Item = Sym> {
        let assigned =
            self.assignments.iter().filter_map(|&variable| self.variables[variable].name);
        assigned.chain(self.name.filter(|_| self.sees_itself))
    }
}

impl Lowerer<'_> {
    pub(super) fn frame(&mut self) -> &mut Frame {
        let innermost = self.frames.len() - 1;
        &mut self.frames[innermost]
    }

    pub(super) fn variable(&mut self, name: Sym) -> VarId {
        self.frame().variable(name)
    }

    pub(super) fn hidden_variable(&mut self) -> VarId {
        self.frame().new_variable(None, false)
    }

    pub(super) fn note_assignment(&mut self, variable: VarId) {
        let frame = self.frame();
        frame.variables[variable].is_assigned = true;
        frame.assignments.push(variable);
    }

    /// The variables that `lower` assigns, with its result.
    pub(super) fn assigned_in<T>(
        &mut self,
        lower: impl FnOnce(&mut Self) -> Lowered<T>,
    ) -> Lowered<(T, Vec<VarId>)> {
        let before = self.frame().assignments.len();
        let lowered = lower(self)?;
        let mut assigned = self.frame().assignments[before..].to_vec();
        assigned.sort_unstable();
        assigned.dedup();
        Ok((lowered, assigned))
    }

    fn is_local(&self, name: Sym) -> bool {
        self.frames.iter().any(|frame| {
            (frame.sees_itself && frame.name == Some(name))
                || frame
                    .names
                    .get(&name)
                    .is_some_and(|&variable| frame.variables[variable].is_assigned)
        })
    }

    /// Whether a variable hides the global of that name here.
    pub(super) fn is_variable(&self, name: Sym) -> bool {
        self.is_local(name) || self.setting.variables.contains_key(&name)
    }

    /// The macro, or the code of one, that a variable is known to hold.
    pub(super) fn macro_in_variable(&self, name: Sym) -> Option<Value> {
        let local = self.frames.iter().rev().find_map(|frame| frame.macros.get(&name));
        let top_level = self.setting.variables.get(&name).filter(|_| !self.is_local(name));
        local
            .or(top_level
                .filter(|it| it.as_function().is_some_and(|it| it.proto.purpose == Purpose::Macro)))
            .cloned()
    }

    /// A map of the variables that are bound here.
    pub(super) fn visible_variables(&mut self) -> Expr {
        let mut names: Vec<Sym> = self.frames.iter().flat_map(Frame::bound_names).collect();
        names.extend(self.setting.variables.keys());
        names
            .extend(self.frames.iter().flat_map(|frame| frame.lets.iter().flat_map(HashMap::keys)));
        names.sort_unstable();
        names.dedup();
        let mut items: Vec<Expr> = Vec::new();
        for name in names {
            let variable = self.variable(name);
            items.extend([self.constant(name), self.make(Kind::Peek(variable))]);
        }
        self.primitive("map", vec![self.list(items, self.constant(Value::NIL))])
    }

    /// `let map do … end`: each name in the block starts as the map's value, or else as the outer one.
    pub(super) fn let_form(&mut self, map: &Value, body: &Value) -> Lowered {
        let holder = self.hidden_variable();
        let (written, map) = (map, self.expr(map)?);
        let first = self.open_mentions();
        let mut steps = vec![self.make(Kind::Seed(holder, self.primitive("let_map", vec![map])))];
        self.frame().lets.push(HashMap::default());
        let body = self.expr(body)?;
        self.settle_by_map(first, written);
        let mut names: Vec<(Sym, VarId)> =
            self.frame().lets.pop().unwrap_or_default().into_iter().collect();
        names.sort_unstable_by_key(|&(_, variable)| variable);
        for &(name, inner) in &names {
            let outer = self.variable(name);
            let arguments = vec![
                self.make(Kind::Peek(holder)),
                self.constant(name),
                self.make(Kind::Peek(outer)),
            ];
            steps.push(self.make(Kind::Seed(inner, self.primitive("let_value", arguments))));
        }
        let variables = names.into_iter().map(|(_, variable)| variable).collect();
        steps.push(self.make(Kind::Let(holder, variables, body)));
        Ok(self.make(Kind::Sequence(steps)))
    }

    pub(super) fn function(
        &mut self,
        code: &Value,
        name: Option<Sym>,
        sees_itself: bool,
    ) -> Lowered {
        let node = code
            .as_code()
            .filter(|node| !node.items.is_empty())
            .ok_or_else(|| malformed("a function", code))?;
        let mut function = Function {
            source: code.clone(),
            purpose: if node.form == Form::Macro { Purpose::Macro } else { Purpose::Function },
            name,
            sees_itself,
            clauses: Vec::new(),
            outer: HashMap::default(),
            callees: Vec::new(),
        };
        for clause in &node.items {
            let Some([parameters, body, test @ ..]) =
                clause.as_form(Form::Clause).filter(|it| it.len() < 4)
            else {
                return Err(malformed("a clause", clause));
            };
            let first = self.open_mentions();
            self.frames.push(Frame {
                is_function: true,
                name,
                sees_itself,
                blocks: vec![(name, RETURN)],
                ..Frame::default()
            });
            let parameters: Vec<Shape> = parameters
                .items()
                .map(|parameter| self.shape(parameter))
                .collect::<Lowered<_>>()?;
            self.check_names(clause, &parameters)?;
            let guard = test.first().map(|test| self.guard(test)).transpose()?;
            let mut body = self.expr(body)?;
            let frame = self.frames.pop().unwrap_or_default();
            self.settle_mentions(first, &frame.bindings);
            if frame.is_left_by_name {
                body = self.make(Kind::Block {
                    exit: self.exits_made + 1,
                    name: Some(self.constant(name)),
                    body,
                });
                self.exits_made += 1;
            }
            for variable in frame.variables.iter().filter(|variable| variable.is_outermost) {
                function.outer.extend(variable.name.map(|name| (name, self.variable(name))));
            }
            function.callees.extend(frame.callees);
            function.clauses.push(Clause {
                variables: frame.variables,
                parameters,
                guard,
                body,
                returns_early: frame.returns_early,
            });
        }
        Ok(self.make(Kind::Function(function)))
    }

    /// A function without parameters, of a body that was lowered in `frame`.
    pub(super) fn function_of(&mut self, frame: Frame, body: Expr) -> Expr {
        let names = frame.variables.iter().filter(|it| it.is_outermost).filter_map(|it| it.name);
        let outer = names.map(|name| (name, self.variable(name))).collect();
        let function = super::without_parameters(frame, body);
        self.make(Kind::Function(Function { purpose: Purpose::Function, outer, ..function }))
    }

    /// The code as an expression, going by `name` if it is a function.
    pub(super) fn named(&mut self, code: &Value, name: Option<Sym>, sees_itself: bool) -> Lowered {
        match code.as_code().map(|node| node.form) {
            Some(Form::Fn | Form::Macro) => crate::deep(|| self.function(code, name, sees_itself)),
            _ => self.expr(code),
        }
    }

    pub(super) fn top_level(&mut self, code: &Value, name: Option<Sym>) -> Lowered {
        let exit = self.new_exit();
        self.frame().blocks.push((Some(sym!("the top level")), exit));
        let mut body = self.named(code, name, false)?;
        if matches!(*body.kind, Kind::Const(_) | Kind::Function(_)) {
            return Ok(body);
        }
        if !self.setting.is_value_used {
            body = self.make(Kind::Sequence(vec![body, self.void()]));
        }
        let body = self.make(Kind::Block { exit, name: None, body });
        let export = self.make(Kind::Export);
        if self.frame().assignments.is_empty() {
            return Ok(body);
        } else if self.setting.outlives_errors {
            return Ok(self.make(Kind::Protect(body, export)));
        }
        let result = self.hidden_variable();
        Ok(self.make(Kind::Sequence(vec![
            self.make(Kind::Seed(result, body)),
            export,
            self.make(Kind::Peek(result)),
        ])))
    }

    pub(super) fn synced(&mut self, call: Expr) -> Expr {
        // The loaded file may assign any variable, so what follows must not be read early.
        let marker = self.hidden_variable();
        self.note_assignment(marker);
        self.make(Kind::Synced(call))
    }
}
