//! `quote`: a template whose holes are its `unquote`s.

use super::{Lowered, Lowerer};
use crate::value::{Code, Form};
use crate::{Value, View, deep, read};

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
    pub(super) fn quote(&mut self, template: &Value) -> Lowered {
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
