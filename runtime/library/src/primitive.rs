//! What special forms compile to. Programs do not call these by name.

use crate::facts;
use crate::facts::definition_facts;
use crate::module::{Module, struct_defaults, variables_of};
use crate::{list, security};
use kc3_lang::bytecode::{PRIMITIVES, Purpose, STRUCT_DEFAULTS};
use kc3_lang::compile::fill_template;
use kc3_lang::value::{Code, Cow, Field, Kind};
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Evaluation, OperatorDefinition, Outcome, Scoping, Shortcut};

pub(crate) static PRIMITIVE: Module = Module {
    name: PRIMITIVES,
    builtins: &[
        Builtin::pure("cow(content)", "", |a| Ok(Cow::new(a[0].take()).into())),
        Builtin::pure("tuple(items)", "", |a| a[0].take().into_vec().map(Value::tuple)),
        Builtin::pure("map(items)", "", map),
        Builtin::pure("fill(template, values)", "", |a| Ok(fill_template(&a[0], &a[1]))),
        Builtin::pure("let_map(map)", "", |a| {
            a[0].keyed().map_err(|fault| fault.within("let")).map(|_| a[0].clone())
        }),
        Builtin::pure("let_value(map, name, outer)", "", |a| {
            Ok(a[0].keyed()?.get(&a[1]).unwrap_or(&a[2]).clone())
        }),
        Builtin::pure("end_of_list(rest)", "", |a| a[0].listed().map(|_| false.into()))
            .with_shortcut(Shortcut::EndOfList),
        Builtin::pure("demand(condition, message, culprit)", "", |a| {
            let message = format!("{}, got {}", a[1].text()?, kc3_lang::print::brief(&a[2]));
            a[0].is_true()
                .then_some(Value::VOID)
                .ok_or_else(|| Fault::new(FaultKind::Type, message))
        }),
        Builtin::pure("is_finite?(x)", "", |a| {
            Ok(kc3_lang::number::to_ratio(&a[0]).is_some().into())
        }),
        Builtin::pure("is_positive?(order)", "", |a| {
            let order = kc3_lang::number::to_f64(&a[0]);
            let order = order
                .ok_or_else(|| Fault::expected("a number or a boolean as the order", &a[0]))?;
            Ok((!order.is_nan() && a[0] > Value::from(0)).into())
        }),
        Builtin::pure("takes_one?(f)", "", |a| Ok(kc3_vm::takes_only_one(a[0].callable()?).into())),
        Builtin::pure("is_macro?(value)", "", |a| Ok(is_macro(&a[0]).into())),
        Builtin::native("reverse(list)", "", list::reverse),
        Builtin::heavy("join(list, separator)", "", list::join),
        Builtin::effect("store(module, name, value)", "", store),
        Builtin::effect("store_special(module, name, function)", "", store_special),
        Builtin::effect("define_operator(operator)", "", define_operator),
        Builtin::effect("define_struct(module, fields, casts)", "", define_struct),
        Builtin::effect("add_module(module)", "", add_module),
        Builtin::native("evaluate(code, module, variables, name)", "", evaluate),
    ],
    source: include_str!("primitive.kc3"),
};

/// Keys and values in turn. A variable that is not bound is left out.
fn map(arguments: &mut [Value]) -> Result<Value, Fault> {
    let mut items = arguments[0].take().into_vec()?;
    let entries =
        items.as_chunks_mut::<2>().0.iter_mut().filter(|[_, value]| value.kind() != Kind::Unset);
    Ok(Value::map(entries.map(|[key, value]| (key.take(), value.take()))))
}

fn evaluate(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let evaluation = Evaluation::of_code(arguments[0].clone(), arguments[0].place().cloned());
    let evaluation = evaluation.in_module(arguments[1].sym()?).named(arguments[3].as_sym());
    Err(evaluation.with_variables(variables_of(&arguments[2])?).start())
}

fn check_may_define() -> Result<(), Fault> {
    security::check(security::NO_DEFINITIONS, "a definition")
}

fn is_macro(value: &Value) -> bool {
    value.as_function().is_some_and(|function| function.proto.purpose == Purpose::Macro)
}

fn is_self_contained(value: &Value) -> bool {
    value.as_function().is_some_and(|function| function.proto.is_self_contained)
}

/// Gives what it takes to compile again each function that this makes stale.
fn store(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    check_may_define()?;
    let (module, name, value) = (arguments[0].sym()?, arguments[1].sym()?, arguments[2].clone());
    let (world, mut facts) = (cx.world(), Vec::new());
    let database = facts::prepare_env_write(cx)?;
    if let Some(record) = value.as_struct().filter(|it| it.module() == Some(sym!("KC3.Operator"))) {
        let operator = OperatorDefinition::from_fields(world.fresh_symbol(b"op"), |field| {
            record.get(Sym::new(field)).cloned()
        })?;
        facts.extend(operator.facts(None));
        facts.push([module.into(), sym!("operator").into(), Code::ident(Some(module), name, None)]);
        world.define_operator(operator);
    }
    let old = world.define(module, name, Some(value.clone()));
    let now_reads_callers =
        old.as_ref().is_some_and(is_self_contained) && !is_self_contained(&value);
    let stale = if is_macro(&value)
        || old.as_ref().is_some_and(is_macro)
        || (now_reads_callers && world.settings.scoping == Scoping::Dynamic)
    {
        world.callers_of(name)
    } else {
        Vec::new()
    };
    let recipe = |(module, name, function): (Sym, Sym, Value)| {
        let function = function.as_function()?;
        let captures = function
            .proto
            .captures
            .iter()
            .zip(function.captures)
            .filter(|(_, value)| value.kind() != Kind::Unset);
        let variables = Value::map(captures.map(|(&name, value)| (name.into(), value.clone())));
        Some(Value::tuple([
            module.into(),
            name.into(),
            function.proto.source.clone(),
            function.proto.module.into(),
            variables,
        ]))
    };
    facts.extend(database.iter().flat_map(|_| definition_facts(module, name, value.clone())));
    facts::write_env(
        cx,
        database,
        facts,
        Some((module, name, old)),
        stale.into_iter().filter_map(recipe).collect(),
    )
}

fn store_special(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    check_may_define()?;
    let function = arguments[2]
        .as_function()
        .ok_or_else(|| Fault::expected("a function or a macro", &arguments[2]))?;
    cx.world().define_special(
        arguments[0].sym()?,
        arguments[1].sym()?,
        function.proto.arities().next().unwrap_or(1),
    );
    Ok(Value::VOID)
}

fn define_operator(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    check_may_define()?;
    let record =
        arguments[0].as_record().ok_or_else(|| Fault::expected("a %KC3.Op{}", &arguments[0]))?;
    let database = facts::prepare_env_write(cx)?;
    let operator = OperatorDefinition::from_fields(cx.world().fresh_symbol(b"op"), |field| {
        record.get(Sym::new(field)).cloned()
    })?;
    let facts = operator.facts(None);
    cx.world().define_operator(operator);
    facts::write_env(cx, database, facts, None, arguments[0].clone())
}

fn define_struct(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    check_may_define()?;
    let module = arguments[0].sym()?;
    if module == sym!("KC3") || module == sym!("Time") {
        return Err(Fault::new(
            FaultKind::Syntax,
            "`defstruct` belongs inside a `defmodule` of your own",
        )
        .into());
    }
    let mut casts = arguments[2].items().map(Value::as_sym);
    let mut fields: Vec<(Sym, Field)> = Vec::new();
    for field in arguments[1].all_items()? {
        let Some([name, default]) = field.as_tuple() else {
            return Err(Fault::expected("`name: default`", field).into());
        };
        let name = name.sym()?;
        if fields.iter().any(|(other, _)| *other == name) {
            return Err(
                Fault::new(FaultKind::Syntax, format!("the field {name} is named twice")).into()
            );
        }
        fields.push((name, Field { default: default.clone(), cast: casts.next().flatten() }));
    }
    cx.world().define(module, Sym::new(STRUCT_DEFAULTS), Some(struct_defaults(module, fields)));
    Ok(module.into())
}

fn add_module(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    check_may_define()?;
    let module = arguments[0].as_sym().filter(|name| name.is_module());
    let module = module.ok_or_else(|| {
        Fault::expected("a module's name, which starts with a capital", &arguments[0])
    })?;
    let database = facts::prepare_env_write(cx)?;
    cx.world().add_module(module);
    facts::write_env(
        cx,
        database,
        vec![[module.into(), sym!("is_a").into(), sym!("module").into()]],
        None,
        Value::VOID,
    )
}
