//! `cfn`, `dlopen` and pointers.

use crate::module::Module;
use crate::security;
use kc3_ffi::{Call, Reference};
use kc3_lang::bytecode::PRIMITIVES;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Entry, Library, Outcome, Stop};

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[Builtin::blocking(
        "dlopen(path)",
        "Makes the functions of a shared library available to `cfn`; `true`.",
        |a| {
            security::check(security::NO_OTHER_CODE, "opening a library")?;
            kc3_ffi::open_library(a[0].bytes()?).map(|()| true.into())
        },
    )],
    source: "",
};

pub(crate) static PRIMITIVE: Module = Module {
    name: PRIMITIVES,
    builtins: &[Builtin::pure("cfn(declaration)", "", |a| Ok(declare(a[0].take())))],
    source: "",
};

pub(crate) static POINTER: Module = Module {
    name: "Pointer",
    builtins: &[Builtin::effect(
        "set(pointer, source)",
        "Makes a pointer from `&` hold what `source` points to; gives it.",
        |cx, a| {
            kc3_ffi::set_pointer(&a[0], &a[1], &|module| cx.world().struct_shape(module))?;
            Ok(a[0].take())
        },
    )],
    source: "",
};

static C_FUNCTION: Builtin = Builtin::native("cfn(…)", "", call);

/// The function that the code of a `cfn` declares.
pub(crate) fn declare(declaration: Value) -> Value {
    C_FUNCTION.with_captured(declaration.clone(), declaration)
}

/// The built-in that has this name in the C implementation.
fn built_in(library: &dyn Library, c_name: &str) -> Option<Value> {
    let by_name = |module: &str, name: &str| library.value(Sym::new(module), Sym::new(name));
    if let Some(operator) = c_name.strip_prefix("tag_") {
        return by_name("KC3", &format!("operator_{operator}"));
    }
    let rest = c_name.strip_prefix("kc3_")?;
    let is_it = |entry: &Entry| {
        let prefix = if entry.module == "KC3" {
            String::new()
        } else {
            entry.module.to_lowercase().replace('.', "_") + "_"
        };
        rest.strip_prefix(&prefix) == Some(entry.name)
    };
    library
        .documentation()
        .into_iter()
        .find(is_it)
        .and_then(|entry| by_name(entry.module, entry.name))
}

fn call(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let declaration = cx.captured.take();
    let Some([result, name, parameters]) = declaration.as_code().map(|code| &*code.items) else {
        return Err(Fault::expected("a `cfn`", &declaration).into());
    };
    if let Some(function) = name.as_str().and_then(|name| built_in(cx.world().library, name)) {
        return Err(Stop::call(function, arguments.iter_mut().map(Value::take)));
    }
    cx.secure()?;
    let parameters: Vec<Sym> =
        parameters.items().map(|name| name.as_sym().unwrap_or(sym!("Tag"))).collect();
    let call = Call::prepare(name.bytes()?, result.sym()?, &parameters, arguments, &|module| {
        cx.world().struct_shape(module)
    })?;
    Err(Stop::offload(move || call.run()))
}

/// `& x`.
pub(crate) fn address(_: &mut Context<'_, '_>, operands: &mut [Value]) -> Outcome {
    Ok(Reference::to(operands[0].take()))
}

/// `* p`.
pub(crate) fn dereference(cx: &mut Context<'_, '_>, operands: &mut [Value]) -> Outcome {
    Ok(kc3_ffi::dereference(&operands[0], &|module| cx.world().struct_shape(module))?)
}
