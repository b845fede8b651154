//! Lowering that runs no macro, and notes which names the code takes from outside.

use super::scope::Frame;
use super::{Lowered, Lowerer, without_parentheses};
use crate::bytecode::STRUCT_DEFAULTS;
use crate::compile::{Binding, Mention, Outsider, Survey, Usage};
use crate::value::{Code, Form};
use crate::{Sym, Value, deep};
use foldhash::HashMap;

pub(super) struct Surveying<'a> {
    pub outsider: &'a dyn Outsider,
    pub survey: Survey,
    /// The bare mentions that an unfinished clause may bind, by index.
    open: Vec<usize>,
    /// Whether `emit` may have a warning to give.
    pub has_doubt: bool,
}

impl<'a> Surveying<'a> {
    pub fn new(outsider: &'a dyn Outsider) -> Self {
        Self { outsider, survey: Survey::default(), open: Vec::new(), has_doubt: false }
    }

    /// Settles the open mentions from `first` on for which `binding` gives something.
    fn settle(&mut self, first: usize, binding: impl Fn(Sym) -> Option<Binding>) {
        let mut inner = self.open.split_off(first);
        inner.retain(|&index| {
            let mention = &mut self.survey.mentions[index];
            mention.binding = binding(mention.name);
            mention.binding.is_none()
        });
        self.open.extend(inner);
    }
}

fn names_in(code: &Value, found: &mut Vec<Value>) {
    if code.as_bare_ident().is_some() {
        return found.push(code.clone());
    }
    let parts = code.as_code().map(|code| &*code.items).or(code.as_tuple()).unwrap_or_default();
    let mut items = code.items();
    parts.iter().chain(items.by_ref()).for_each(|part| deep(|| names_in(part, found)));
    if code.as_cons().is_some() {
        deep(|| names_in(items.rest(), found));
    }
}

impl Lowerer<'_> {
    pub(super) fn mention(&mut self, module: Option<Sym>, name: Sym, usage: Usage) {
        let Some(surveying) = &mut self.surveying else { return };
        if module.is_none() && self.frames.iter().any(|frame| frame.may_have(name)) {
            surveying.open.push(surveying.survey.mentions.len());
        }
        surveying.survey.mentions.push(Mention {
            module,
            name,
            usage,
            home: self.setting.module,
            place: self.place.clone(),
            binding: None,
            is_tried: self.open_tries > 0,
            is_in_function: self.frames.iter().any(|frame| frame.is_function),
        });
    }

    /// Says how `code`, which has just been lowered, is used, if it is a name.
    pub(super) fn note_usage(&mut self, code: &Value, usage: Usage) {
        if let Some(surveying) = &mut self.surveying
            && let Some((_, name)) = code.as_code().and_then(Code::as_ident)
            && let Some(last) = surveying.survey.mentions.last_mut().filter(|it| it.name == name)
        {
            last.usage = usage;
        }
    }

    pub(super) fn note_struct(&mut self, module: Option<Sym>, keys: &[Sym]) {
        if self.surveying.is_some() {
            self.mention(module, Sym::new(STRUCT_DEFAULTS), Usage::Struct(keys.to_vec()));
        }
    }

    pub(super) fn note_binding(&mut self, name: &Value) {
        if self.surveying.is_some()
            && let Some(symbol) = name.as_bare_ident()
        {
            let first = Binding { place: name.place().cloned(), value: None, count: 0 };
            let binding = self.frame().bindings.entry(symbol).or_insert(first);
            (binding.value, binding.count) = (None, binding.count + 1);
        }
    }

    /// Comes after the binding of `name`.
    pub(super) fn note_value(&mut self, name: &Value, value: &Value) {
        if self.surveying.is_some()
            && let Some(name) = without_parentheses(name).as_bare_ident()
            && let Some(binding) = self.frame().bindings.get_mut(&name).filter(|it| it.count == 1)
        {
            binding.value = Some(value.clone());
        }
    }

    pub(super) fn open_mentions(&self) -> usize {
        self.surveying.as_ref().map_or(0, |it| it.open.len())
    }

    pub(super) fn settle_mentions(&mut self, first: usize, bindings: &HashMap<Sym, Binding>) {
        if let Some(surveying) = &mut self.surveying {
            surveying.settle(first, |name| bindings.get(&name).cloned());
        }
    }

    /// Any name in the body of a `let` may come from a map that is no literal.
    pub(super) fn settle_by_map(&mut self, first: usize, map: &Value) {
        let Some(surveying) = &mut self.surveying else { return };
        let map = without_parentheses(map);
        let may_be = |key: &Value, name: Sym| key.as_code().is_some() || key.as_sym() == Some(name);
        surveying.settle(first, |name| {
            let entries = map.as_form(Form::Map);
            let may_have = entries.is_none_or(|it| it.iter().step_by(2).any(|it| may_be(it, name)));
            may_have.then(|| Binding { place: map.place().cloned(), value: None, count: 1 })
        });
    }

    pub(super) fn may_be_macro(&self, module: Option<Sym>, name: Sym) -> bool {
        self.surveying.as_ref().is_some_and(|it| it.outsider.may_be_macro(module, name))
    }

    /// Operands that a macro gets: it may bind any name in them, and need not evaluate one.
    pub(super) fn unexpanded(&mut self, operands: &[Value]) -> Lowered {
        let mut names: Vec<Value> = Vec::new();
        operands.iter().for_each(|operand| names_in(operand, &mut names));
        names.iter().for_each(|name| self.note_binding(name));
        if let Some(surveying) = &mut self.surveying {
            surveying.survey.given_to_macros.extend(names.iter().filter_map(Value::as_bare_ident));
        }
        Ok(self.primitive("unexpanded", Vec::new()))
    }

    /// Code that a run would compile later, in `module` and with variables of its own.
    pub(super) fn survey_in(&mut self, module: Sym, code: &Value, name: Option<Sym>) -> Lowered {
        let (outer, first) =
            (std::mem::replace(&mut self.setting.module, module), self.open_mentions());
        self.frames.push(Frame::default());
        let lowered = self.named(code, name, false)?;
        let frame = self.frames.pop().unwrap_or_default();
        self.settle_mentions(first, &frame.bindings);
        self.setting.module = outer;
        // As a function of its own, since its variables are not those of the clause around it.
        Ok(self.function_of(frame, lowered))
    }
}
