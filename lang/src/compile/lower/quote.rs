//! `quote`: a template whose holes are its `unquote`s.

use super::{Lowered, Lowerer};
use crate::bytecode::STRUCT_DEFAULTS;
use crate::value::{Code, Form};
use crate::{Sym, Value, View, deep, read};

/// How far inside the template a piece of code is.
#[derive(Clone, Copy, PartialEq)]
enum Inside {
    Template,
    /// A function in the template. A `quote` in there belongs to that function, untouched.
    Function,
    /// A `quote` in the template, which loses one level of `unquote` and evaluates none.
    Quote,
}

/// Copies `code` with each hole replaced by what `fill` gives for the hole's expression.
fn substitute(code: &Value, inside: Inside, fill: &mut dyn FnMut(&Value) -> Value) -> Value {
    deep(|| match code.view() {
        View::Tuple(items) => Value::tuple(items.iter().map(|item| substitute(item, inside, fill))),
        View::Cons(..) => {
            let mut items = code.items();
            let filled: Vec<Value> =
                items.by_ref().map(|item| substitute(item, inside, fill)).collect();
            Value::list_with_tail(filled, substitute(items.rest(), inside, fill))
        }
        View::Code(node) => {
            let inside = match (node.form, &*node.items, inside) {
                (Form::Unquote, [inner], Inside::Quote) => return inner.clone(),
                (Form::Unquote, [inner], _) => return fill(inner),
                (Form::Ident, ..) | (Form::Quote, _, Inside::Function) => return code.clone(),
                (Form::Quote, ..) => Inside::Quote,
                (Form::Fn | Form::Macro, _, Inside::Template) => Inside::Function,
                _ => inside,
            };
            let items: Vec<Value> =
                node.items.iter().map(|item| substitute(item, inside, fill)).collect();
            Code::node(node.form, items, node.place.clone())
        }
        _ => code.clone(),
    })
}

/// The quoted code, with the items of the list `values` in its holes.
pub fn fill_template(template: &Value, values: &Value) -> Value {
    let mut values = values.items();
    read::expose_maps(
        &substitute(template, Inside::Template, &mut |_| {
            values.next().cloned().unwrap_or_default()
        }),
        true,
    )
}

impl Lowerer<'_> {
    /// The code without the fields of structs that are written with their defaults. What may be a
    /// pattern keeps them, since there they are tests.
    fn without_defaults(&self, code: &Value) -> Value {
        let inner = |code: &Value| deep(|| self.without_defaults(code));
        let node = match code.view() {
            View::Tuple(items) => return Value::tuple(items.iter().map(inner)),
            View::Cons(..) => {
                let mut items = code.items();
                let firsts: Vec<Value> = items.by_ref().map(inner).collect();
                return Value::list_with_tail(firsts, inner(items.rest()));
            }
            View::Code(node) => node,
            _ => return code.clone(),
        };
        let name = |code: &Value| Some(code.as_code()?.as_ident()?.1.as_str());
        let is_pattern = |at: usize| match (node.form, &*node.items) {
            (Form::Ident | Form::Unquote, _) => true,
            (Form::Clause, _) => at == 0,
            (Form::Operator, [operator, left, _]) => {
                name(operator) == Some("=") && name(left).is_none()
            }
            (Form::Call, [callee, ..]) => {
                at == 2 && matches!(name(callee), Some("do" | "map_join" | "map_filter"))
            }
            _ => false,
        };
        let item =
            |(at, item): (usize, &Value)| if is_pattern(at) { item.clone() } else { inner(item) };
        let mut items: Vec<Value> = node.items.iter().enumerate().map(item).collect();
        if let (Form::Struct, [module, old, entries @ ..]) = (node.form, &*items)
            && let Some(module) = module.as_sym().filter(|_| old.is_nil())
            && let Some(defaults) =
                self.setting.host.global(module, Sym::new(STRUCT_DEFAULTS), false).get()
            && let Some(record) = defaults.as_struct()
        {
            let entries = entries.as_chunks::<2>().0;
            let is_default = |[key, value]: &&[Value; 2]| {
                let default = key.as_sym().and_then(|key| record.get(key));
                let mut changed = defaults.clone();
                default.is_some_and(|default| default == value && value.as_code().is_none())
                    && entries.iter().filter(|[other, _]| other == key).count() == 1
                    && changed.put_field(key, value.clone()).is_ok()
                    && changed.identical(&defaults)
            };
            let kept = entries.iter().filter(|entry| !is_default(entry)).flatten();
            items = items[..2].iter().chain(kept).cloned().collect();
        }
        Code::node(node.form, items, node.place.clone())
    }

    pub(super) fn quote(&mut self, template: &Value) -> Lowered {
        let template = &self.without_defaults(template);
        let mut holes: Vec<Value> = Vec::new();
        let copy = substitute(template, Inside::Template, &mut |hole| {
            holes.push(hole.clone());
            Value::VOID
        });
        if holes.is_empty() {
            return Ok(self.constant(read::expose_maps(&copy, true)));
        }
        let values = self.all(&holes)?;
        Ok(self.primitive(
            "fill",
            vec![self.constant(template.clone()), self.list(values, self.constant(Value::NIL))],
        ))
    }
}
