//! From the compiler's tree to instructions: functions, registers and labels.
//!
//! The variables of a clause have fixed registers after its arguments. Temporaries come above them
//! and are freed in the order of a stack.

mod call;
mod condition;
mod control;
mod exposure;
mod expression;
mod pattern;
mod variable;

use super::bits::Bits;
use super::tree::{Clause, ExitId, Function, Kind, Shape};
use super::{Compiled, Setting, liveness};
use crate::bytecode::{Global, Keeper, Op, Proto, Purpose, Reg, Role};
use crate::{Fault, FaultKind, Place, Sym, Value};
use exposure::Exposure;
use smallvec::SmallVec;
use variable::Binding;

type Emitted<T = ()> = Result<T, Fault>;

/// Until a function is assembled, each jump holds one of these.
type Label = i32;

pub(super) struct Instruction {
    pub op: Op,
    /// The registers that its pattern writes.
    pub binds: Vec<Reg>,
    /// Where the enclosing guards go when it fails.
    pub landings: SmallVec<[usize; 2]>,
    /// Whether it is a call that may read the exposed registers.
    pub exposes: bool,
    first_temporary: Reg,
    place: Option<Place>,
}

enum Line {
    /// Lines for a function that is self-contained, and for one that is not.
    Either(Vec<Line>, Vec<Line>),
    Label(Label),
    Fallback(Reg, &'static Global),
    Instruction(Instruction),
}

/// Where the value of an expression goes.
#[derive(Clone, Copy, PartialEq)]
enum Target {
    /// Written last, so it may be a variable that the expression reads.
    Register(Reg),
    Nowhere,
    Return,
}

struct Exit {
    id: ExitId,
    label: Label,
    target: Target,
    /// How many guards were open where it leads.
    guards: usize,
}

/// The function being written.
struct Writer<'a> {
    function: &'a Function,
    lines: Vec<Line>,
    /// What seldom runs. It goes after the rest, so that nothing jumps over it.
    cold_lines: Vec<Line>,
    labels: Label,
    kept: Keeper,
    captures: Vec<Sym>,
    frame_size: usize,
    most_variables: usize,
    exposure: Exposure,
    clause: ClauseState<'a>,
}

#[derive(Default)]
struct ClauseState<'a> {
    bindings: Vec<Binding<'a>>,
    /// The variables that are surely assigned at this point.
    assigned: Bits,
    first_temporary: usize,
    top: usize,
    /// How many registers may hold something at this point.
    used: usize,
    open_loops: usize,
    exits: Vec<Exit>,
    /// The landings of each open guard.
    guards: Vec<SmallVec<[Label; 2]>>,
}

struct Emitter<'a> {
    setting: Setting<'a>,
    /// The functions being written, outermost first.
    writers: Vec<Writer<'a>>,
    place: Option<Place>,
}

pub(super) fn statement(function: &Function, setting: Setting<'_>) -> Emitted<Compiled> {
    let mut emitter = Emitter { setting, writers: Vec::new(), place: setting.place.cloned() };
    match function.clauses.first().map(|clause| &*clause.body.kind) {
        Some(Kind::Const(value)) => return Ok(Compiled::Constant(value.clone())),
        Some(Kind::Function(inner)) if setting.variables.is_empty() => {
            return Ok(Compiled::Constant(closed(emitter.function(inner)?)));
        }
        _ => {}
    }
    Ok(Compiled::Statement(closed(emitter.function(function)?)))
}

/// The closure of a function that captures nothing.
fn closed(proto: Proto) -> Value {
    Value::closure(&proto.into(), 0, |_| Value::VOID)
}

impl<'a> Emitter<'a> {
    fn writer(&mut self) -> &mut Writer<'a> {
        let innermost = self.writers.len() - 1;
        &mut self.writers[innermost]
    }

    fn clause(&mut self) -> &mut ClauseState<'a> {
        &mut self.writer().clause
    }

    fn emit(&mut self, op: Op) {
        self.emit_binding(op, Vec::new());
    }

    fn emit_binding(&mut self, op: Op, binds: Vec<Reg>) {
        let line = Line::Instruction(Instruction { binds, ..self.instruction(op) });
        self.writer().lines.push(line);
    }

    fn instruction(&mut self, op: Op) -> Instruction {
        let landings = self.clause().guards.iter().flatten().map(|&label| label as usize).collect();
        let (first_temporary, place) =
            (Reg::new(self.clause().first_temporary), self.place.clone());
        Instruction { op, binds: Vec::new(), landings, exposes: false, first_temporary, place }
    }

    fn new_label(&mut self) -> Label {
        self.writer().labels += 1;
        self.writer().labels - 1
    }

    fn bind(&mut self, label: Label) {
        self.writer().lines.push(Line::Label(label));
    }

    /// A run of new temporaries, which last to the end of the current expression.
    fn temporaries(&mut self, count: usize) -> Emitted<Reg> {
        let writer = self.writer();
        let first = writer.clause.top;
        writer.clause.top += count;
        if writer.clause.top >= Reg::LIMIT {
            let message =
                format!("past the limit of {} variables and arguments in one function", Reg::LIMIT);
            return Err(Fault::new(FaultKind::Limit, message).at(self.place.as_ref()));
        }
        writer.clause.used = writer.clause.used.max(writer.clause.top);
        writer.frame_size = writer.frame_size.max(writer.clause.top);
        Ok(Reg::new(first))
    }

    fn temporary(&mut self) -> Emitted<Reg> {
        self.temporaries(1)
    }

    fn is_temporary(&mut self, register: Reg) -> bool {
        register.index() >= self.clause().first_temporary
    }

    /// How many registers to clear on leaving the frame here. In a loop that is not known yet.
    fn used(&mut self) -> u16 {
        if self.clause().open_loops > 0 { u16::MAX } else { self.clause().used as u16 }
    }

    fn function(&mut self, function: &'a Function) -> Emitted<Proto> {
        self.writers.push(Writer {
            function,
            lines: Vec::new(),
            cold_lines: Vec::new(),
            labels: 0,
            kept: Keeper::default(),
            captures: Vec::new(),
            frame_size: 0,
            most_variables: 0,
            exposure: Exposure::new(self.setting.host.has_dynamic_scope()),
            clause: ClauseState::default(),
        });
        let mut entries: Vec<(usize, Label)> = Vec::new();
        for first in &function.clauses {
            let count = first.parameters.len();
            if entries.iter().any(|entry| entry.0 == count) {
                continue;
            }
            let entry = self.new_label();
            entries.push((count, entry));
            self.bind(entry);
            for clause in function.clauses.iter().filter(|clause| clause.parameters.len() == count)
            {
                self.write_clause(clause)?;
            }
            let outer = std::mem::replace(&mut self.place, function.source.place().cloned());
            self.emit(Op::NoClause { count: count as u16 });
            self.place = outer;
        }
        let writer = self.writers.pop().expect("the writer was pushed above");
        Ok(writer.assemble(&entries, self.setting.module))
    }

    fn write_clause(&mut self, clause: &'a Clause) -> Emitted {
        *self.clause() =
            ClauseState { assigned: Bits::none(clause.variables.len()), ..ClauseState::default() };
        self.temporaries(Reg::ARGUMENTS + clause.parameters.len())?;
        let arguments = (Reg::ARGUMENTS..).map(Reg::new).zip(&clause.parameters);
        self.place_variables(clause)?;
        let found = self.register_for_found()?;
        let (start, no_match) = (self.writer().lines.len(), self.new_label());
        let unpacked = arguments.filter(|&(register, shape)| !self.is_in_place(shape, register));
        let unpacked: Vec<(Reg, &Shape)> = unpacked.collect();
        self.match_all(&unpacked, false, no_match)?;
        self.clause().top = self.clause().first_temporary;
        let refused = self.new_label();
        clause.guard.iter().try_for_each(|test| self.branch(test, false, refused))?;
        let used_by_guard = Reg::ARGUMENTS + clause.parameters.len()..self.clause().used;
        self.function_body(clause)?;
        if clause.guard.is_some() {
            // The next clause clears only the registers that it uses itself.
            self.bind(refused);
            used_by_guard.for_each(|at| self.emit(Op::Void { dst: Reg::new(at) }));
        }
        self.bind(no_match);
        // Only now is it known which variables are read where they may be unset.
        let body = self.writer().lines.split_off(start);
        self.initialise_variables();
        self.expose_clause(found, no_match);
        self.writer().lines.extend(body);
        Ok(())
    }
}

impl Writer<'_> {
    fn assemble(self, entries: &[(usize, Label)], module: Sym) -> Proto {
        let mut positions = vec![0; self.labels as usize];
        let mut code: Vec<Instruction> = Vec::with_capacity(self.lines.len());
        let mut fallbacks: Vec<(u32, Reg, &Global)> = Vec::new();
        let is_self_contained = self.exposure.is_self_contained();
        let chosen = |line: Line| -> SmallVec<[Line; 1]> {
            match line {
                Line::Either(plain, exposing) => {
                    if is_self_contained { plain } else { exposing }.into()
                }
                line => smallvec::smallvec![line],
            }
        };
        for line in self.lines.into_iter().chain(self.cold_lines).flat_map(chosen) {
            match line {
                Line::Either(..) => unreachable!("choices do not nest"),
                Line::Label(label) => positions[label as usize] = code.len(),
                Line::Fallback(register, global) => {
                    fallbacks.push((code.len() as u32, register, global))
                }
                Line::Instruction(instruction) => code.push(instruction),
            }
        }
        let retarget = |op: &mut Op, change: &dyn Fn(i32) -> i32| {
            for role in op.roles() {
                if let Role::Jump(to) = role {
                    *to = change(*to);
                }
            }
        };
        for instruction in &mut code {
            retarget(&mut instruction.op, &|label| positions[label as usize] as i32);
            instruction.landings.iter_mut().for_each(|label| *label = positions[*label]);
        }
        shorten_jumps(&mut code);
        let exposed = self.exposure.into_table(&positions);
        liveness::mark_moves(&mut code, self.most_variables, &exposed);
        let mut temporaries: Vec<(u32, Reg)> =
            (0..).zip(code.iter().map(|instruction| instruction.first_temporary)).collect();
        temporaries.dedup_by_key(|(_, first)| *first);
        let mut places: Vec<(u32, Place)> = Vec::new();
        let mut finish = |(at, Instruction { mut op, place, .. }): (usize, Instruction)| {
            retarget(&mut op, &|to| to - at as i32);
            if let Op::Return { used, .. }
            | Op::TailCall { used, .. }
            | Op::TailCallExposing { used, .. }
            | Op::TailCallGlobal { used, .. } = &mut op
            {
                *used = (*used).min(self.frame_size as u16);
            }
            let is_new =
                |place: &Place| places.last().is_none_or(|(_, last)| last.range() != place.range());
            places.extend(place.filter(is_new).map(|place| (at as u32, place)));
            op
        };
        let code = code.into_iter().enumerate().map(&mut finish).collect();
        let mut callees = self.function.callees.clone();
        callees.sort_unstable_by_key(|&global| std::ptr::from_ref(global));
        callees.dedup_by_key(|global| std::ptr::from_ref(*global));
        let is_callable = self.function.purpose != Purpose::Macro;
        Proto {
            code,
            frame_size: self.frame_size as u32,
            arity: entries.first().map(|entry| entry.0 as u16).filter(|_| is_callable),
            entries: entries
                .iter()
                .map(|&(count, label)| (count as u16, positions[label as usize] as u32))
                .collect(),
            kept: self.kept,
            places: places.into(),
            fallbacks: fallbacks.into(),
            temporaries: temporaries.into(),
            machine_code: Default::default(),
            exposed,
            is_self_contained,
            native: 0,
            purpose: self.function.purpose,
            source: self.function.source.clone(),
            module: Some(module),
            name: self.function.name,
            captures: self.captures.into(),
            callees: callees.into(),
        }
    }
}

/// Sends each jump to a `Jump` straight on to where that leads. Jumps in `code` are indexes.
fn shorten_jumps(code: &mut [Instruction]) {
    let onward = |instruction: &Instruction| {
        if let Op::Jump { to } = instruction.op { Some(to) } else { None }
    };
    let leads_to: Vec<Option<i32>> = code.iter().map(onward).collect();
    for role in code.iter_mut().flat_map(|instruction| instruction.op.roles()) {
        if let Role::Jump(to) = role {
            // A few steps will do, and a loop of jumps must not hold up the compiler.
            *to = std::iter::successors(Some(*to), |&at| *leads_to.get(at as usize)?)
                .take(4)
                .last()
                .unwrap_or(*to);
        }
    }
}
