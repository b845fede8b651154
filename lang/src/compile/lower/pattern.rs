//! Patterns, and which side of `=` is one.

use super::{Lowered, Lowerer, without_parentheses};
use crate::compile::tree::{Kind, Shape};
use crate::value::{Code, Form};
use crate::{Sym, Value, View, deep, limits, sym};

/// The module, if it is a struct, and the keys and values of a map or struct literal.
fn keyed(code: &Value) -> Option<(Option<Sym>, Vec<[Value; 2]>)> {
    if let Some(map) = code.as_map() {
        return Some((
            None,
            map.entries_as_printed().into_iter().map(|(key, value)| [key, value.clone()]).collect(),
        ));
    }
    let (module, items) = match (code.as_code()?.form, &*code.as_code()?.items) {
        (Form::Map, items) => (None, items),
        (Form::Struct, [module, old, items @ ..]) if old.is_nil() => {
            (Some(module.as_sym()?), items)
        }
        _ => return None,
    };
    Some((module, items.as_chunks::<2>().0.to_vec()))
}

fn keyed_literal(module: Option<Sym>, entries: Vec<[Value; 2]>, like: &Value) -> Value {
    let head = module.map(|module| [module.into(), Value::NIL]);
    let items: Vec<Value> = head.into_iter().chain(entries).flatten().collect();
    Code::node(
        if module.is_some() { Form::Struct } else { Form::Map },
        items,
        like.place().cloned(),
    )
}

/// The name that this binds as a pattern. `nil` is `void` there.
pub(super) fn bound_name(code: &Value) -> Option<Sym> {
    code.as_bare_ident().filter(|&name| name != sym!("nil"))
}

/// Whether, as a pattern, it would bind a name or skip a value.
fn has_name(code: &Value) -> bool {
    let code = without_parentheses(code);
    deep(|| match code.view() {
        View::Tuple(items) => items.iter().any(has_name),
        View::Cons(..) => {
            let mut items = code.items();
            items.any(has_name) || has_name(items.rest())
        }
        _ => {
            bound_name(code).is_some()
                || code.as_form(Form::Var).is_some()
                || keyed(code)
                    .is_some_and(|(_, entries)| entries.iter().any(|[_, value]| has_name(value)))
        }
    })
}

/// The pattern and the value of `left = right`. Literals of one shape are taken position by position.
fn sides(left: &Value, right: &Value) -> (Value, Value) {
    let (bare_left, bare_right) = (without_parentheses(left), without_parentheses(right));
    deep(|| match (bare_left.view(), bare_right.view(), keyed(bare_left), keyed(bare_right)) {
        (View::Tuple(lefts), View::Tuple(rights), ..) if lefts.len() == rights.len() => {
            let (patterns, values): (Vec<Value>, Vec<Value>) =
                lefts.iter().zip(rights).map(|(l, r)| sides(l, r)).unzip();
            (Value::tuple(patterns), Value::tuple(values))
        }
        (View::Cons(..), View::Cons(..), ..) => {
            let (mut lefts, mut rights) = (bare_left, bare_right);
            let mut pairs: (Vec<Value>, Vec<Value>) = Default::default();
            while let Some((left, right)) = lefts.as_cons().zip(rights.as_cons()) {
                pairs.extend([sides(left.0, right.0)]);
                (lefts, rights) = (left.1, right.1);
            }
            let (pattern_tail, value_tail) = sides(lefts, rights);
            (
                Value::list_with_tail(pairs.0, pattern_tail),
                Value::list_with_tail(pairs.1, value_tail),
            )
        }
        (.., Some((module, mut lefts)), Some((right_module, mut rights)))
            if has_name(left) || !has_name(right) || lefts.len() <= rights.len() =>
        {
            for [key, pattern] in &mut lefts {
                if let Some([_, value]) = rights.iter_mut().find(|[other, _]| other == key) {
                    (*pattern, *value) = sides(pattern, value);
                }
            }
            (keyed_literal(module, lefts, left), keyed_literal(right_module, rights, right))
        }
        _ if has_name(left) => (left.clone(), right.clone()),
        _ => (right.clone(), left.clone()),
    })
}

impl Lowerer<'_> {
    pub(super) fn equal(&mut self, left: &Value, right: &Value) -> Lowered {
        let (pattern, value) = sides(left, right);
        let name = bound_name(without_parentheses(&pattern));
        let lowered = match (pattern.as_tuple(), value.as_tuple()) {
            // Not folded into one constant, so that `{a, b} = {1, 2}` is seen to be two assignments.
            (Some(_), Some(items)) if items.len() <= super::LONGEST_RUN => {
                self.all(items).map(|items| self.make(Kind::Tuple(items)))?
            }
            _ => self.named(&value, name, name.is_some())?,
        };
        let shape = self.pattern(&pattern)?;
        self.note_value(&pattern, &value);
        if let Some(name) = name.filter(|_| value.as_form(Form::Macro).is_some()) {
            self.frame().macros.insert(name, value.clone());
        }
        Ok(self.make(Kind::Assign(shape, lowered)))
    }

    /// A whole pattern.
    pub(super) fn pattern(&mut self, code: &Value) -> Lowered<Shape> {
        let shape = self.shape(code)?;
        let first_name = code
            .as_tuple()
            .unwrap_or_default()
            .iter()
            .chain(code.items())
            .find(|it| it.place().is_some());
        self.check_names(first_name.unwrap_or(code), [&shape]).map(|()| shape)
    }

    pub(super) fn shape(&mut self, code: &Value) -> Lowered<Shape> {
        self.pattern_depth += 1;
        limits::NESTING.check(self.pattern_depth)?;
        let shape = deep(|| self.shape_here(without_parentheses(code)))?;
        self.pattern_depth -= 1;
        Ok(shape)
    }

    fn shapes<'v>(&mut self, codes: impl IntoIterator<Item = &'v Value>) -> Lowered<Vec<Shape>> {
        codes.into_iter().map(|code| self.shape(code)).collect()
    }

    fn shape_here(&mut self, code: &Value) -> Lowered<Shape> {
        if let Some(name) = code.as_bare_ident() {
            if name == sym!("_") {
                return Ok(Shape::Any);
            } else if name == sym!("nil") {
                return Ok(Shape::Equal(self.void()));
            }
            let variable = self.variable(name);
            self.note_assignment(variable);
            self.note_binding(code);
            self.frame().macros.remove(&name);
            return Ok(Shape::Bind(variable));
        }
        if let Some((module, entries)) = keyed(code) {
            let entry = |[key, value]: &[Value; 2]| Ok((self.expr(key)?, self.shape(value)?));
            return entries
                .iter()
                .map(entry)
                .collect::<Lowered<_>>()
                .map(|entries| Shape::Keyed(module, entries));
        }
        let operation = code.as_code().and_then(|node| node.as_operation(Form::Operator));
        Ok(match (code.view(), code.as_form(Form::Var), operation) {
            (View::Tuple(items), ..) => Shape::Tuple(self.shapes(items)?),
            (View::Cons(..), ..) => {
                let mut items = code.items();
                let mut shapes = self.shapes(items.by_ref())?;
                shapes.push(self.shape(items.rest())?);
                Shape::List(shapes)
            }
            (_, Some([type_name]), _) => type_name.as_sym().map_or(Shape::Any, Shape::OfType),
            (.., Some((operator, [left, right]))) if operator == sym!("=") => {
                let both = Shape::Both(Box::new([self.shape(left)?, self.shape(right)?]));
                self.note_value(left, right);
                self.note_value(right, left);
                both
            }
            _ => Shape::Equal(self.expr(code)?),
        })
    }
}
