//! `def` and its kin. Each becomes a call of a primitive, so it takes effect when it runs.

use super::{Lowered, Lowerer, malformed, without_parentheses};
use crate::compile::tree::Expr;
use crate::value::{Code, Form};
use crate::{Fault, FaultKind, Sym, Value, sym};

impl Lowerer<'_> {
    pub(super) fn definition(&mut self, site: &Value, keyword: Sym, operands: &[Value]) -> Lowered {
        let (primitive, arguments) = match (keyword.as_str(), operands) {
            ("def", [binding]) => ("define", self.binding(binding)?),
            ("defspecial_operator", [binding]) => ("define_special", self.binding(binding)?),
            ("defoperator", [operator]) => ("define_operator", vec![self.expr(operator)?]),
            ("defstruct", [fields]) => {
                let casts: Value =
                    fields.items().map(|field| Value::from(field_cast(field))).collect();
                (
                    "define_struct",
                    vec![
                        self.constant(self.setting.module),
                        self.expr(fields)?,
                        self.constant(casts),
                    ],
                )
            }
            ("defmodule", [name, body]) if self.surveying.is_some() => {
                self.check_definitions(body)?;
                let module = name.as_sym().unwrap_or(self.setting.module);
                ("define_module", vec![self.expr(name)?, self.survey_in(module, body, None)?])
            }
            ("defmodule", [name, body]) => {
                self.check_definitions(body)?;
                let arguments =
                    vec![self.expr(name)?, self.constant(body.clone()), self.visible_variables()];
                ("define_module", arguments)
            }
            ("require", [name]) => {
                let file = self.place.as_ref().map(|place| place.source().name());
                let file = self.constant(file);
                ("require", vec![self.expr(name)?, file])
            }
            _ if self.surveying.is_some() => return self.unexpanded(operands),
            _ => {
                let special = self.setting.host.grammar().special.get(&keyword);
                let global =
                    special.map(|special| self.setting.host.global(special.module, keyword, false));
                let callee = global.and_then(|global| global.get()).ok_or_else(|| {
                    Fault::new(
                        FaultKind::Unbound,
                        format!(
                            "`{keyword}` is no special operator of {} operands",
                            operands.len()
                        ),
                    )
                })?;
                global.into_iter().for_each(|global| self.note_callee(global));
                return self.call_with_code(site, callee, operands);
            }
        };
        Ok(self.primitive(primitive, arguments))
    }

    /// The module, the name and the value of `name = value`.
    fn binding(&mut self, binding: &Value) -> Lowered<Vec<Expr>> {
        let parts = without_parentheses(binding)
            .as_code()
            .and_then(|code| code.as_operation(Form::Operator));
        if let Some((operator, [target, value])) = parts
            && operator == sym!("=")
            && let Some((module, name)) =
                without_parentheses(target).as_code().and_then(Code::as_ident)
        {
            if module.is_none() && value.as_form(Form::Macro).is_some() {
                // The rest of this expression is compiled before the definition runs.
                self.frame().macros.insert(name, value.clone());
            }
            let home = module.unwrap_or(self.setting.module);
            // At the top level, `def Mod.f = fn …` sees the names of `Mod` too.
            let is_elsewhere = home != self.setting.module
                && self.setting.module == sym!("KC3")
                && value.as_form(Form::Fn).is_some();
            let value = if is_elsewhere && self.surveying.is_some() {
                self.survey_in(home, value, Some(name))?
            } else if is_elsewhere {
                let arguments = vec![
                    self.constant(value.clone()),
                    self.constant(home),
                    self.visible_variables(),
                    self.constant(name),
                ];
                self.primitive("evaluate", arguments)
            } else {
                self.named(value, Some(name), false)?
            };
            return Ok(vec![self.constant(home), self.constant(name), value]);
        }
        Err(malformed("`name = value`", binding)
            .with_hint("a function is defined so: def double = fn (x) { x * 2 }"))
    }
}

/// The type in `name: (Type) default`.
fn field_cast(field: &Value) -> Option<Sym> {
    let default = field.as_tuple()?.get(1)?;
    let type_name = default.as_form(Form::Cast).or(default.as_form(Form::Var))?.first()?.as_sym();
    type_name.filter(|&name| name != sym!("Tag"))
}
