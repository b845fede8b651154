//! The functions that need no prefix, and the built-in structs.

use crate::io;
use crate::module::{Module, field, struct_defaults};
use kc3_lang::number::{self, IntType};
use kc3_lang::value::{Code, Form};
use kc3_lang::{Fault, FaultKind, Sym, Value, deep, print, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::output::Stream;
use kc3_vm::{Builtin, Context, Entry, Outcome, Shortcut, access, compared, is_library_source};

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[
        Builtin::pure(
            "type(x)",
            "The type of `x`, as a symbol such as `U8`, `Str` or a struct's module.",
            |a| Ok(a[0].type_name().into()),
        ),
        Builtin::heavy("inspect(x)", "The source form of `x`, as a string.", |a| {
            print::inspect(&a[0]).map(Value::from)
        }),
        Builtin::heavy(
            "str(x)",
            "The text of `x`, as in `\"#{x}\"`; for a list, that of its items run together.",
            text,
        ),
        Builtin::native(
            "access(x, keys)",
            "Follows one key or a list of keys, as `x[key]` does.",
            follow,
        ),
        Builtin::native("compare(a, b)", "-1, 0 or 1, by the order of all values.", |cx, a| {
            compared(cx, a, |order, _| IntType::S8.wrap(order as i128))
        }),
        Builtin::native("min(a, b)", "The lesser of two values.", |cx, a| {
            compared(cx, a, |order, [a, b]| if order.is_le() { a } else { b })
        })
        .with_shortcut(Shortcut::Least),
        Builtin::native("max(a, b)", "The greater of two values.", |cx, a| {
            compared(cx, a, |order, [a, b]| if order.is_ge() { a } else { b })
        })
        .with_shortcut(Shortcut::Greatest),
        Builtin::heavy(
            "hash(x)",
            "A number that is the same for equal values during one run.",
            |a| Ok(IntType::Uw.wrap(a[0].hash64().into())),
        ),
        Builtin::reading("is_integer?(x)", "Whether `x` is an integer.", |a| {
            Ok(a[0].is_integer().into())
        })
        .with_shortcut(Shortcut::IsInteger),
        Builtin::pure("integer_reduce(n)", "The integer without its cast.", |a| {
            number::to_big(&a[0])
                .map(|integer| integer.into_owned().into())
                .ok_or_else(|| Fault::expected("an integer", &a[0]))
        }),
        Builtin::pure(
            "to_lisp(code)",
            "The code with each call as a list: its name, then its arguments.",
            |a| Ok(to_lisp(&a[0])),
        ),
        Builtin::pure(
            "raise(value)",
            "Fails with `value`, which `try` gives as the error's data.",
            raise,
        )
        .with_unsigned_errors(),
        Builtin::effect(
            "help([subject])",
            "Prints what a function or a module does, or lists the modules.",
            help,
        ),
        Builtin::form(
            "try(expression)",
            "`{:ok, value}`, or `{:error, message, data, trace}` if the expression fails.",
        ),
        Builtin::form(
            "ignore_errors(expression)",
            "The value of the expression, or `void` if it fails.",
        ),
        Builtin::form(
            "unwind_protect(body, cleanup)",
            "The value of `body`. `cleanup` runs after it, however it is left.",
        ),
        Builtin::form(
            "module()",
            "The module in which this call is written; `KC3` at the top level.",
        ),
        Builtin::constant("nil", "Another name for `void`.", || Value::VOID),
    ],
    source: include_str!("core.kc3"),
};

pub(crate) static OP: Module = Module {
    name: "KC3.Op",
    builtins: &[Builtin::constant("%struct", "", || {
        let types = Value::list([sym!("Tag").into(), sym!("Tag").into(), sym!("Result").into()]);
        let add = crate::c::declare(Code::node(
            Form::Cfn,
            [sym!("Tag").into(), "tag_add".into(), types],
            None,
        ));
        let fields = vec![
            field("sym", sym!("+"), None),
            field("arity", 2, None),
            field("special", false, None),
            field("precedence", 0, None),
            field("associativity", 1, None),
            field("callable", add, None),
        ];
        struct_defaults(sym!("KC3.Op"), fields)
    })],
    source: "",
};

pub(crate) static OLDER_OP: Module = Module {
    name: "KC3.Operator",
    builtins: &[Builtin::constant("%struct", "", || {
        let unset =
            ["symbol_value", "operator_precedence"].map(|name| field(name, Value::VOID, None));
        let fields = [field("sym", sym!("+"), None)].into_iter().chain(unset).chain([field(
            "operator_associativity",
            sym!("left"),
            None,
        )]);
        struct_defaults(sym!("KC3.Operator"), fields.collect())
    })],
    source: "",
};

pub(crate) static TIME: Module = Module {
    name: "Time",
    builtins: &[Builtin::constant("%struct", "", || Value::time(0, 0))],
    source: "",
};

fn text(arguments: &mut [Value]) -> Result<Value, Fault> {
    if !arguments[0].is_list() {
        return print::text(&arguments[0]).map(|text| Value::from_bytes(&text));
    }
    crate::list::join(&mut [arguments[0].take(), "".into()])
}

fn follow(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let keys = if arguments[1].is_list() {
        arguments[1].take().into_vec()?
    } else {
        vec![arguments[1].take()]
    };
    let mut steps = 0;
    cx.expect_keys(&keys);
    let found = access::path(&arguments[0], &keys, cx.state, &mut steps)?;
    cx.charge(steps / 4);
    Ok(found)
}

fn raise(arguments: &mut [Value]) -> Result<Value, Fault> {
    let value = arguments[0].take();
    // Raising what `try` gave goes on with that error.
    Err(Fault::from_value(&value).unwrap_or_else(|| {
        let message = value.as_bytes().map_or_else(
            || print::brief(&value),
            |text| String::from_utf8_lossy(text).into_owned(),
        );
        Fault::raised(value, message)
    }))
}

/// What a call calls, and its arguments.
pub(crate) fn call_parts(code: &Value) -> Option<(Value, &[Value])> {
    let node = code.as_code()?;
    let named = |name: &str| Code::ident(None, Sym::new(name), None);
    Some(match (node.form, &*node.items) {
        (Form::Call | Form::Operator | Form::Special, [callee, arguments @ ..]) => {
            (callee.clone(), arguments)
        }
        (Form::Cast, [type_name, operand @ ..]) => {
            (Code::ident(type_name.as_sym(), sym!("cast"), None), operand)
        }
        (Form::Paren, items) => (named("()"), items),
        (Form::Field | Form::Index, items) => (named("access"), items),
        (Form::Interpolation, items) => (named("str"), items),
        (Form::Match, items) => (named("match"), items),
        (Form::Receive, items) => (named("receive"), items),
        _ => return None,
    })
}

fn to_lisp(code: &Value) -> Value {
    match call_parts(code) {
        Some((callee, arguments)) => {
            deep(|| Value::cons(callee, arguments.iter().map(to_lisp).collect()))
        }
        None => code.clone(),
    }
}

/// Indented, after a blank line. In the file, a line of `##` names the functions that the next lines show.
fn example(entry: &Entry) -> String {
    let name = format!("{}.{}", entry.module, entry.name);
    let mut examples =
        include_str!("examples.txt").split("## ").filter_map(|it| it.split_once('\n'));
    let found = examples.find(|(names, _)| names.split(' ').any(|it| it == name));
    found.map_or(String::new(), |(_, code)| {
        code.lines().fold("\n".into(), |text, line| text + "    " + line + "\n")
    })
}

fn help(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let documentation = || cx.world().library.documentation().into_iter();
    let qualified = |entry: &Entry| match entry.module {
        "KC3" => entry.usage.to_owned(),
        module => format!("{module}.{}", entry.usage),
    };
    let text = match arguments.first() {
        None => {
            let modules: Vec<&str> = cx
                .world()
                .modules()
                .into_iter()
                .filter(|&it| !cx.world().names_in(it).is_empty())
                .map(Sym::as_str)
                .collect();
            format!(
                "help(List) lists a module, and help(List.map) describes a function.\nModules: {}\n",
                modules.join(", ")
            )
        }
        Some(subject) if let Some(function) = subject.as_function() => {
            let names =
                (function.proto.module.map(Sym::as_str), function.proto.name.map(Sym::as_str));
            let is_own = function.proto.native != 0
                || function.proto.source.place().is_some_and(is_library_source);
            match documentation()
                .find(|entry| is_own && (Some(entry.module), Some(entry.name)) == names)
            {
                Some(entry) => {
                    format!("{}\n  {}\n{}", qualified(&entry), entry.doc, example(&entry))
                }
                None => format!("{subject}\n"),
            }
        }
        Some(subject) => {
            let module =
                subject.sym().map_err(|_| Fault::expected("a function or a module", subject))?;
            if !cx.world().has_module(module) {
                return Err(
                    Fault::new(FaultKind::Unbound, format!("there is no module {module}")).into()
                );
            }
            let entries: Vec<Entry> =
                documentation().filter(|entry| entry.module == module.as_str()).collect();
            let line = |name: Sym| match entries.iter().find(|entry| entry.name == name.as_str()) {
                Some(entry) => format!("{}\n  {}\n", qualified(entry), entry.doc),
                None => format!("{module}.{name}\n"),
            };
            cx.world().names_in(module).into_iter().map(line).collect()
        }
    };
    io::write(cx, Stream::Out, text.into_bytes(), Value::VOID)
}
