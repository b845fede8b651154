//! Expressions that compute a value.

use super::variable::Location;
use super::{Emitted, Emitter, Target};
use crate::bytecode::{Hint, Op, Reg, STRUCT_DEFAULTS, StructSite};
use crate::compile::tree::{Expr, Kind};
use crate::number::Arithmetic::{self, *};
use crate::number::Divisor;
use crate::value::Shape;
use crate::{Sym, Value, deep};

/// An integer without a cast.
pub(super) fn plain_int(expr: &Expr) -> Option<i64> {
    expr.constant().filter(|value| value.cast_byte() == 0)?.as_int()
}

impl<'a> Emitter<'a> {
    pub(super) fn expr(&mut self, expr: &'a Expr, target: Target) -> Emitted {
        self.scoped(expr, |this| this.control(expr, target))
    }

    /// Runs `emit` at the place of `expr`, and then frees its temporaries.
    pub(super) fn scoped(
        &mut self,
        expr: &Expr,
        emit: impl FnOnce(&mut Self) -> Emitted,
    ) -> Emitted {
        let (top, place) =
            (self.clause().top, std::mem::replace(&mut self.place, expr.place.clone()));
        deep(|| emit(self))?;
        (self.clause().top, self.place) = (top, place);
        Ok(())
    }

    /// The register that already holds the value, if it is a bound variable.
    pub(super) fn resident(&mut self, expr: &Expr) -> Option<Reg> {
        match *expr.kind {
            Kind::Read(id) | Kind::Peek(id) => match (self.find(id), &*expr.kind) {
                ((Location::Register(register), true), _)
                | ((Location::Register(register), _), Kind::Peek(_)) => Some(register),
                _ => None,
            },
            _ => None,
        }
    }

    /// A register with the value: a variable's own, or a new temporary.
    pub(super) fn operand(&mut self, expr: &'a Expr) -> Emitted<Reg> {
        self.resident(expr).map_or_else(|| self.fresh(expr), Ok)
    }

    /// The same for an instruction that takes an unset register too.
    pub(super) fn loose_operand(&mut self, expr: &'a Expr) -> Emitted<Reg> {
        match *expr.kind {
            Kind::Read(id) if let (Location::Register(register), is_bound) = self.find(id) => {
                let global = (!is_bound).then(|| self.global_behind(id)).flatten();
                global.into_iter().for_each(|global| self.note_read(global));
                Ok(register)
            }
            _ => self.operand(expr),
        }
    }

    pub(super) fn loose_operands(&mut self, a: &'a Expr, b: &'a Expr) -> Emitted<(Reg, Reg)> {
        Ok((
            if b.assigns { self.fresh(a)? } else { self.loose_operand(a)? },
            self.loose_operand(b)?,
        ))
    }

    pub(super) fn fresh(&mut self, expr: &'a Expr) -> Emitted<Reg> {
        let register = self.temporary()?;
        self.expr(expr, Target::Register(register))?;
        Ok(register)
    }

    pub(super) fn operands(&mut self, a: &'a Expr, b: &'a Expr) -> Emitted<(Reg, Reg)> {
        // In `x + (x = 1)` the first `x` must be read first.
        Ok((if b.assigns { self.fresh(a)? } else { self.operand(a)? }, self.operand(b)?))
    }

    /// The values in a run of new temporaries.
    pub(super) fn run(&mut self, exprs: &'a [Expr]) -> Emitted<(Reg, u16)> {
        let first = self.temporaries(0)?;
        // Variables go last, so that in `Map.put(m, k, m[k] + 1)` the first `m` is a last use.
        let last_assignment = exprs.iter().rposition(|expr| expr.assigns);
        let mut variables: Vec<(&Expr, Reg)> = Vec::new();
        for (index, expr) in exprs.iter().enumerate() {
            match *expr.kind {
                Kind::Read(id)
                    if Some(index) > last_assignment
                        && matches!(self.find(id).0, Location::Register(_)) =>
                {
                    variables.push((expr, self.temporary()?));
                }
                _ => _ = self.fresh(expr)?,
            }
        }
        variables
            .into_iter()
            .try_for_each(|(expr, register)| self.expr(expr, Target::Register(register)))?;
        Ok((first, exprs.len() as u16))
    }

    /// Sends the value in `src` to `target`.
    pub(super) fn deliver(&mut self, src: Reg, target: Target) {
        match target {
            Target::Register(dst) if dst != src => {
                let take = self.is_temporary(src);
                self.emit(Op::Move { take, dst, src });
            }
            Target::Return => {
                let used = self.used();
                self.emit(Op::Return { src, used });
                self.clause().assigned.fill();
            }
            Target::Register(_) | Target::Nowhere => {}
        }
    }

    pub(super) fn deliver_constant(&mut self, value: &Value, target: Target) -> Emitted {
        match target {
            Target::Register(dst) => self.constant(value, dst),
            Target::Return => {
                let register = self.temporary()?;
                self.constant(value, register);
                self.deliver(register, target);
                self.clause().top -= 1;
            }
            Target::Nowhere => {}
        }
        Ok(())
    }

    pub(super) fn constant(&mut self, value: &Value, dst: Reg) {
        let op = match (value.as_int().filter(|_| value.cast_byte() == 0), value.as_f64()) {
            (Some(value), _) => Op::Int { dst, value },
            (_, Some(value)) => Op::Float { dst, value },
            _ if value.is_void() => Op::Void { dst },
            _ => Op::Const { dst, value: self.writer().kept.value(value.clone()) },
        };
        self.emit(op);
    }

    /// An expression that ends in one instruction, which writes its result.
    pub(super) fn simple(&mut self, expr: &'a Expr, target: Target) -> Emitted {
        if let Some(register) = self.resident(expr) {
            self.deliver(register, target);
            return Ok(());
        }
        let dst = match target {
            Target::Register(dst) => dst,
            _ => self.temporary()?,
        };
        // A temporary on top is not read by the operands, so they may as well start in it.
        if self.is_temporary(dst) && dst.index() + 1 == self.clause().top {
            self.clause().top -= 1;
        }
        self.compute(expr, dst)?;
        self.deliver(dst, target);
        Ok(())
    }

    fn compute(&mut self, expr: &'a Expr, dst: Reg) -> Emitted {
        let op = match &*expr.kind {
            Kind::Read(id) => return self.read(*id, dst),
            Kind::Peek(id) => {
                let (location, _) = self.find(*id);
                self.load(location, dst);
                return Ok(());
            }
            Kind::Function(function) => return self.closure(function, dst),
            Kind::Global(global) => Op::Global { dst, global },
            Kind::Arithmetic(operation, a, b) => self.arithmetic(*operation, dst, a, b)?,
            &Kind::Bitwise(operation, ref a, ref b) => match plain_int(b) {
                Some(b) => Op::BitsInt { operation, dst, a: self.operand(a)?, b },
                None => self.operands(a, b).map(|(a, b)| Op::Bits { operation, dst, a, b })?,
            },
            Kind::Negate(operand) => Op::Negate { dst, src: self.operand(operand)? },
            &Kind::Cast(type_name, ref operand) => {
                let src = self.operand(operand)?;
                Op::Cast { take: self.is_temporary(src), dst, src, type_name }
            }
            Kind::Tuple(items) => {
                self.run(items).map(|(first, count)| Op::Tuple { dst, first, count })?
            }
            Kind::List(items) if let [head, tail] = &items[..] => {
                let (head, tail) = self.operands(head, tail)?;
                Op::Cons {
                    take: self.is_temporary(head),
                    take_tail: self.is_temporary(tail),
                    dst,
                    head,
                    tail,
                }
            }
            Kind::List(items) => {
                self.run(items).map(|(first, count)| Op::List { dst, first, count })?
            }
            Kind::Map(items) => {
                self.run(items).map(|(first, count)| Op::Map { dst, first, count })?
            }
            Kind::Concat(parts) => {
                self.run(parts).map(|(first, count)| Op::Concat { dst, first, count })?
            }
            Kind::Record(keys, values) => {
                let (first, _) = self.run(values)?;
                Op::Record {
                    dst,
                    first,
                    shape: self.writer().kept.value(Shape::of_map(keys.as_slice()).into()),
                }
            }
            &Kind::Struct(module, ref keys, ref values) => {
                let (first, _) = self.run(values)?;
                let defaults = self.setting.host.global(module, Sym::new(STRUCT_DEFAULTS), false);
                let site = self.writer().kept.site(StructSite {
                    module,
                    defaults,
                    keys: keys.iter().map(|&key| (key, Hint::default())).collect(),
                });
                Op::Struct { update: values.len() > keys.len(), dst, first, site }
            }
            &Kind::Var(type_name) => Op::Var { dst, type_name },
            &Kind::Field(ref record, key) => {
                Op::Field { dst, src: self.loose_operand(record)?, hint: Hint::default(), key }
            }
            Kind::Index(container, keys) if let [key] = &keys[..] => {
                self.operands(container, key).map(|(src, key)| Op::Index { dst, src, key })?
            }
            Kind::Index(container, keys) => {
                let src = if keys.iter().any(|key| key.assigns) {
                    self.fresh(container)?
                } else {
                    self.operand(container)?
                };
                self.run(keys).map(|(first, count)| Op::Path { dst, src, first, count })?
            }
            _ => unreachable!("`control` handles the other kinds"),
        };
        self.emit(op);
        Ok(())
    }

    fn arithmetic(
        &mut self,
        operation: Arithmetic,
        dst: Reg,
        a: &'a Expr,
        b: &'a Expr,
    ) -> Emitted<Op> {
        let float = |expr: &Expr| expr.constant().and_then(Value::as_f64);
        let swaps = matches!(operation, Add | Multiply)
            && (plain_int(a).is_some() || float(a).is_some())
            && b.constant().is_none();
        let (a, b) = if swaps { (b, a) } else { (a, b) };
        let divides = matches!(operation, Divide | Modulo);
        if let Some(b) = plain_int(b).filter(|&b| !divides || b > 1) {
            let a = self.loose_operand(a)?;
            let take = self.is_temporary(a);
            return Ok(match (operation, Divisor::new(b)) {
                (Divide, Some(b)) => {
                    Op::DivideInt { take, dst, a, b: self.writer().kept.divisor(b) }
                }
                (Modulo, Some(b)) => {
                    Op::ModuloInt { take, dst, a, b: self.writer().kept.divisor(b) }
                }
                (Add, _) => Op::AddInt { take, dst, a, b },
                (Subtract, _) => Op::SubtractInt { take, dst, a, b },
                _ => Op::MultiplyInt { take, dst, a, b },
            });
        }
        match (operation, float(b)) {
            (Add, Some(b)) => return Ok(Op::AddFloat { dst, a: self.loose_operand(a)?, b }),
            (Subtract, Some(b)) => {
                return Ok(Op::SubtractFloat { dst, a: self.loose_operand(a)?, b });
            }
            (Multiply, Some(b)) => {
                return Ok(Op::MultiplyFloat { dst, a: self.loose_operand(a)?, b });
            }
            (Divide, Some(b)) => return Ok(Op::DivideFloat { dst, a: self.loose_operand(a)?, b }),
            _ => {}
        }
        let (a, b) = self.loose_operands(a, b)?;
        let take = self.is_temporary(a);
        Ok(match operation {
            Add => Op::Add { take, dst, a, b },
            Subtract => Op::Subtract { take, dst, a, b },
            Multiply => Op::Multiply { take, dst, a, b },
            Divide => Op::Divide { take, dst, a, b },
            Modulo => Op::Modulo { take, dst, a, b },
        })
    }
}
