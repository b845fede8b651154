//! Symbols, code and modules as data.

use crate::core::call_parts;
use crate::module::Module;
use kc3_lang::number::IntType;
use kc3_lang::read::{Reader, expose_maps, to_data_where};
use kc3_lang::value::Code;
use kc3_lang::{Fault, Source, Sym, Value, print};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;

pub(crate) static SYM: Module = Module {
    name: "Sym",
    builtins: &[
        Builtin::pure(
            "find(name)",
            "The symbol of that name if one exists already; else `void`.",
            |a| Ok(Sym::find(a[0].bytes()?).into()),
        ),
        Builtin::native("anon(prefix)", "A new symbol whose name starts so.", |cx, a| {
            Ok(cx.world().fresh_symbol(&print::text(&a[0])?).into())
        }),
        Builtin::native("type_size(type)", "The size of the type in bytes, as in C.", |cx, a| {
            Ok(IntType::Uw
                .wrap(kc3_ffi::type_size(a[0].sym()?, &|module| cx.world().struct_shape(module))?
                    as i128))
        }),
    ],
    source: "",
};

pub(crate) static TAG: Module = Module {
    name: "Tag",
    builtins: &[Builtin::native(
        "from_str(s)",
        "The first expression in the string, read and not evaluated.",
        |cx, a| {
            let mut reader = Reader::new(Source::decode("string", a[0].bytes()?)?);
            let world = cx.world();
            reader.set_grammar(world.grammar());
            kc3_vm::offload_above(cx, 64 * a[0].bytes()?.len(), move || {
                let code = reader.first_expression()?;
                // A struct that lacks fields or holds code is left for `eval` to build.
                let is_whole = |value: &Value| {
                    value.as_struct().is_some_and(|record| {
                        let shape = record.module().and_then(|module| world.struct_shape(module));
                        let has_all = shape
                            .as_ref()
                            .and_then(Value::as_shape)
                            .is_some_and(|shape| shape.keys() == record.shape.keys());
                        has_all && record.values.iter().all(|value| value.as_code().is_none())
                    })
                };
                Ok(to_data_where(&code, &is_whole).unwrap_or_else(|_| expose_maps(&code, false)))
            })
        },
    )],
    source: "",
};

pub(crate) static CALL: Module = Module {
    name: "Call",
    builtins: &[
        Builtin::pure("ident(call)", "What a quoted call calls.", |a| Ok(parts(&a[0])?.0)),
        Builtin::pure("sym(call)", "The bare name of what a quoted call calls.", |a| {
            Ok(parts(&a[0])?.0.as_code().and_then(Code::as_ident).map(|(_, name)| name).into())
        }),
        Builtin::pure("arguments(call)", "The code of its arguments, as a list.", |a| {
            Ok(parts(&a[0])?.1.iter().cloned().collect())
        }),
    ],
    source: "",
};

pub(crate) static IDENT: Module = Module {
    name: "Ident",
    builtins: &[Builtin::pure(
        "init(module, name)",
        "The identifier `module.name`, not evaluated.",
        |a| Ok(Code::ident((!a[0].is_void()).then(|| a[0].sym()).transpose()?, a[1].sym()?, None)),
    )],
    source: "",
};

pub(crate) static MODULE: Module = Module {
    name: "Module",
    builtins: &[
        Builtin::native("list()", "The modules, in order.", |cx, _| {
            Ok(cx.world().modules().into_iter().map(Value::from).collect())
        }),
        Builtin::native(
            "symbols(module)",
            "The identifiers that it defines, in order.",
            |cx, a| {
                let module = a[0].sym()?;
                Ok(cx
                    .world()
                    .names_in(module)
                    .into_iter()
                    .map(|name| Code::ident(Some(module), name, None))
                    .collect())
            },
        ),
        Builtin::native(
            "has_symbol?(module, name)",
            "`true` if the module defines that name; else `void`.",
            |cx, a| {
                Ok(cx.world().names_in(a[0].sym()?).contains(&a[1].sym()?).then_some(true).into())
            },
        ),
    ],
    source: "",
};

fn parts(code: &Value) -> Result<(Value, &[Value]), Fault> {
    call_parts(code).ok_or_else(|| Fault::expected("a quoted call", code))
}
