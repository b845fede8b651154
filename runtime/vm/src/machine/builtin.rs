//! Functions written in Rust, and how the VM calls them.

use super::{Context, LONG_WORK, Outcome, Stop, hashing_work, offload_above, weight};
use kc3_lang::bytecode::{PRIMITIVES, Proto, Purpose};
use kc3_lang::value::{Code, Form};
use kc3_lang::{Fault, FaultKind, Sym, Value, habits};

pub type Plain = fn(&mut [Value]) -> Result<Value, Fault>;
pub type Reading = fn(&[Value]) -> Result<Value, Fault>;
pub type Native = fn(&mut Context<'_, '_>, &mut [Value]) -> Outcome;

/// What a built-in gives in its commonest case, for a compiler to work out in place of the call.
#[derive(Clone, Copy, PartialEq)]
pub enum Shortcut {
    /// Of an `F64` that is not negative.
    SquareRoot,
    /// Of an `F64` or of an integer without a cast.
    Magnitude,
    /// Of two integers without casts.
    Least,
    Greatest,
    /// Of a list that is not empty.
    Head,
    Tail,
    /// `false` for `[]`.
    EndOfList,
    /// Of a string, by a position inside it.
    Byte,
    /// The bytes of a string.
    Size,
    IsInteger,
    /// Of a map, under a small key; else the third argument, if that is no object.
    Entry,
    HasEntry,
}

#[derive(Clone, Copy)]
pub enum PlainBody {
    Reading(Reading),
    Taking(Plain),
}

#[derive(Clone, Copy)]
enum Body {
    Reading(Reading),
    Finding(Reading),
    Pure(Plain),
    Keyed(Plain),
    Heavy(Plain),
    Blocking(Plain),
    Native(Native),
    Effect(Native),
    Constant(fn() -> Value),
    Form,
}

/// `usage` gives the name and the number of arguments, as in `slice(s, start[, end])` or `f(…)`.
/// A body gets exactly as many as that allows, and may take them.
pub struct Builtin {
    pub usage: &'static str,
    /// Empty for one that programs do not call by name.
    pub doc: &'static str,
    fewest: usize,
    most: usize,
    body: Body,
    purpose: Purpose,
    pub shortcut: Option<Shortcut>,
    /// Whether its name goes before the messages of its errors.
    signs_errors: bool,
    /// The result and argument types that it prints with, where the C implementation has its own.
    signature: Option<(&'static str, &'static [&'static str])>,
}

impl Builtin {
    /// Quick whatever its arguments.
    pub const fn pure(usage: &'static str, doc: &'static str, body: Plain) -> Self {
        Self::new(usage, doc, Body::Pure(body))
    }

    /// The same for one that takes no argument, so that its callers need not count them.
    pub const fn reading(usage: &'static str, doc: &'static str, body: Reading) -> Self {
        Self::new(usage, doc, Body::Reading(body))
    }

    /// As `keyed`, for one that takes no argument.
    pub const fn finding(usage: &'static str, doc: &'static str, body: Reading) -> Self {
        Self::new(usage, doc, Body::Finding(body))
    }

    /// Hashes its second argument. With a large one it runs on another thread.
    pub const fn keyed(usage: &'static str, doc: &'static str, body: Plain) -> Self {
        Self::new(usage, doc, Body::Keyed(body))
    }

    /// Takes time by the size of its arguments. With large ones it runs on another thread.
    pub const fn heavy(usage: &'static str, doc: &'static str, body: Plain) -> Self {
        Self::new(usage, doc, Body::Heavy(body))
    }

    /// An effect that may block, and so always runs on another thread.
    pub const fn blocking(usage: &'static str, doc: &'static str, body: Plain) -> Self {
        Self::new(usage, doc, Body::Blocking(body))
    }

    /// Can reach its actor, wait and call back.
    pub const fn native(usage: &'static str, doc: &'static str, body: Native) -> Self {
        Self::new(usage, doc, Body::Native(body))
    }

    /// The same, for what must not happen twice when a transaction is rerun.
    pub const fn effect(usage: &'static str, doc: &'static str, body: Native) -> Self {
        Self::new(usage, doc, Body::Effect(body))
    }

    pub const fn constant(name: &'static str, doc: &'static str, value: fn() -> Value) -> Self {
        Self::new(name, doc, Body::Constant(value))
    }

    /// Looks like a function, but the compiler does its work.
    pub const fn form(usage: &'static str, doc: &'static str) -> Self {
        Self::new(usage, doc, Body::Form)
    }

    /// Where it is called by name, it gets one more argument: a map of the visible variables.
    pub const fn taking_variables(self) -> Self {
        Self { purpose: Purpose::TakesVariables, most: self.most + 1, ..self }
    }

    pub const fn with_shortcut(self, shortcut: Shortcut) -> Self {
        Self { shortcut: Some(shortcut), ..self }
    }

    /// For one whose errors are the program's own.
    pub const fn with_unsigned_errors(self) -> Self {
        Self { signs_errors: false, ..self }
    }

    pub const fn with_signature(
        self,
        result: &'static str,
        arguments: &'static [&'static str],
    ) -> Self {
        Self { signature: Some((result, arguments)), ..self }
    }

    const fn new(usage: &'static str, doc: &'static str, body: Body) -> Self {
        let (bytes, mut at) = (usage.as_bytes(), 0);
        let (mut fewest, mut most, mut is_optional, mut starts_one) = (0, 0, false, false);
        while at < bytes.len() {
            match bytes[at] {
                b'[' => is_optional = true,
                b'(' | b',' => starts_one = true,
                b']' => is_optional = false,
                b' ' | b')' => {}
                // The first byte of an ellipsis.
                0xE2 => (most, starts_one) = (usize::MAX - 1, false),
                _ if starts_one => {
                    (most, starts_one) = (most + 1, false);
                    fewest += !is_optional as usize;
                }
                _ => {}
            }
            at += 1;
        }
        let signs_errors = !doc.is_empty();
        Self {
            usage,
            doc,
            fewest,
            most,
            body,
            signs_errors,
            purpose: Purpose::Function,
            signature: None,
            shortcut: None,
        }
    }

    pub fn name(&self) -> &'static str {
        self.usage.split('(').next().unwrap_or_default()
    }

    pub fn to_value(&'static self, module: Sym) -> Value {
        if let Body::Constant(value) = self.body {
            return value();
        }
        let prefix = if module.as_str() == "KC3" { String::new() } else { format!("{module}_") };
        let c_name = format!("kc3_{prefix}{}", self.name()).to_lowercase().replace('.', "_");
        let any_values: Vec<&str> =
            std::iter::repeat_n("Tag", self.fewest).chain(["Result"]).collect();
        let (result, arguments) = self.signature.unwrap_or(("Tag", &any_values));
        let arguments = arguments.iter().map(|name| Value::from(Sym::new(name))).collect();
        let form = if matches!(self.body, Body::Form) { Form::CfnMacro } else { Form::Cfn };
        let source = Code::node(form, [Sym::new(result).into(), c_name.into(), arguments], None);
        Value::closure(&self.proto(module, source).into(), 0, |_| Value::VOID)
    }

    /// A function that finds `captured` in its context, and prints as `source`.
    pub fn with_captured(&'static self, captured: Value, source: Value) -> Value {
        Value::closure(&self.proto(Sym::new(PRIMITIVES), source).into(), 1, |_| captured.clone())
    }

    fn proto(&'static self, module: Sym, source: Value) -> Proto {
        let mut proto = Proto::built_in(
            std::ptr::from_ref(self).expose_provenance(),
            self.purpose,
            module,
            Sym::new(self.name()),
            source,
        );
        proto.is_self_contained = matches!(
            self.body,
            Body::Reading(_) | Body::Pure(_) | Body::Heavy(_) | Body::Blocking(_)
        );
        proto
    }

    /// Whether a call leaves its arguments as they are.
    pub fn only_reads(&self) -> bool {
        matches!(self.body, Body::Reading(_) | Body::Finding(_))
    }

    /// The function that does all its work, if that is quick and needs no context.
    pub fn plain_body(&self) -> Option<PlainBody> {
        match self.body {
            Body::Reading(body) | Body::Finding(body) => Some(PlainBody::Reading(body)),
            Body::Pure(body) | Body::Keyed(body) => Some(PlainBody::Taking(body)),
            _ => None,
        }
    }

    /// Whether its time depends on its second argument.
    pub fn hashes_key(&self) -> bool {
        matches!(self.body, Body::Finding(_) | Body::Keyed(_))
    }

    #[inline]
    pub fn takes(&self, count: usize) -> bool {
        (self.fewest..=self.most).contains(&count)
    }

    /// Only errors need its `proto`.
    #[inline(always)]
    pub(super) fn call<'p>(
        &self,
        proto: impl Fn() -> &'p Proto,
        cx: &mut Context<'_, '_>,
        arguments: &mut [Value],
    ) -> Outcome {
        cx.check_budget()?;
        cx.spend(2);
        if !self.takes(arguments.len()) {
            return Err(self.wrong_count(proto(), arguments.len()).into());
        }
        let mut outcome = match self.body {
            Body::Reading(body) => body(arguments).map_err(Stop::Fault),
            Body::Finding(body) if !arguments[1].is_heap() => body(arguments).map_err(Stop::Fault),
            Body::Pure(body) => body(arguments).map_err(Stop::Fault),
            Body::Keyed(body) if !arguments[1].is_heap() => body(arguments).map_err(Stop::Fault),
            Body::Native(body) => body(cx, arguments),
            Body::Effect(body) if !cx.is_in_transaction() => body(cx, arguments),
            _ => self.call_slow(cx, arguments),
        };
        if let Err(Stop::Fault(_)) = outcome {
            outcome = outcome.map_err(|stop| self.blame(proto(), stop));
        }
        outcome
    }

    #[inline(never)]
    fn call_slow(&self, cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
        let owned = |arguments: &mut [Value]| -> smallvec::SmallVec<[Value; 3]> {
            arguments.iter_mut().map(Value::take).collect()
        };
        match self.body {
            Body::Effect(body) => cx.secure().and_then(|()| body(cx, arguments)),
            Body::Finding(body) => {
                let cost = hashing_work(&arguments[1]);
                if cost <= LONG_WORK {
                    cx.charge(cost / 8);
                    return Ok(body(arguments)?);
                }
                let arguments = arguments.to_vec();
                offload_above(cx, cost, move || body(&arguments))
            }
            Body::Keyed(body) | Body::Heavy(body) => {
                let cost: usize = match self.body {
                    Body::Keyed(_) => hashing_work(&arguments[1]),
                    _ => arguments.iter().map(weight).sum(),
                };
                if cost <= LONG_WORK {
                    cx.charge(cost / 8);
                    return Ok(body(arguments)?);
                }
                let mut arguments = owned(arguments);
                offload_above(cx, cost, move || body(&mut arguments))
            }
            Body::Blocking(body) => {
                cx.secure()?;
                let mut arguments = owned(arguments);
                Err(Stop::offload(move || body(&mut arguments)))
            }
            _ => Err(Fault::new(
                FaultKind::Type,
                "this is part of the syntax, and can only be called by its name",
            )
            .into()),
        }
    }

    #[cold]
    #[inline(never)]
    fn wrong_count(&self, proto: &Proto, count: usize) -> Fault {
        let noun = if count == 1 { "argument" } else { "arguments" };
        let habit = proto.module.and_then(|module| habits::for_name(module.as_str(), self.name()));
        Fault::new(FaultKind::NoClause, format!("{} does not take {count} {noun}", label(proto)))
            .with_hint(format!(
                "it is called so: {}{}{}",
                label(proto),
                &self.usage[self.name().len()..],
                habit.map_or(String::new(), |habit| format!("\nor else {habit}"))
            ))
    }

    /// Puts the built-in's name before the message of an error that is its own.
    #[cold]
    #[inline(never)]
    pub fn blame(&self, proto: &Proto, stop: Stop) -> Stop {
        let is_own = |fault: &Fault| {
            fault.place().is_none() && fault.trace().is_empty() && self.signs_errors
        };
        match stop {
            Stop::Fault(fault) if is_own(&fault) => fault.within(label(proto)).into(),
            stop => stop,
        }
    }
}

/// The name by which a program knows the built-in.
fn label(proto: &Proto) -> String {
    match proto.module.zip(proto.name) {
        Some((module, name)) if module.as_str() == PRIMITIVES => name.to_string(),
        _ => proto.label(),
    }
}
