//! Printing, and ending the process.

use crate::module::Module;
use kc3_lang::number::IntType;
use kc3_lang::print::{self, Style};
use kc3_lang::{Fault, Value};
use kc3_vm::arguments::Argument;
use kc3_vm::output::Stream::{self, Error, Out};
use kc3_vm::{Builtin, Context, Outcome, Stop, weight};

const PUTS: &str = "Writes a string as it is, or the source form of another value, and a newline. Gives the count of bytes.";
const WRITE: &str = "Writes a string. Gives the count of bytes.";
const INSPECT: &str = "Writes the source form of `x`, with the cast of an integer that has one. Gives the count of bytes.";

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[
        Builtin::effect("puts(x)", PUTS, |cx, a| write(cx, Out, a[0].take(), line)),
        Builtin::effect(
            "exit([status])",
            "Ends the process at once, after closing its database files.",
            |_, a| crate::shutdown::exit(a.first().map_or(Ok(0), Argument::int)? as i32),
        ),
        Builtin::native(
            "args()",
            "The command line as strings, the interpreter first.",
            |cx, _| {
                Ok(cx
                    .world()
                    .arguments
                    .lock()
                    .iter()
                    .map(|argument| Value::from(argument.as_str()))
                    .collect())
            },
        ),
    ],
    source: "",
};

pub(crate) static IO: Module = Module {
    name: "IO",
    builtins: &[
        Builtin::effect("puts(x)", PUTS, |cx, a| write(cx, Out, a[0].take(), line)),
        Builtin::effect("write_str(s)", WRITE, |cx, a| write(cx, Out, a[0].take(), string)),
        Builtin::effect("inspect(x)", INSPECT, |cx, a| write(cx, Out, a[0].take(), with_casts)),
    ],
    source: "",
};

pub(crate) static ERR: Module = Module {
    name: "Err",
    builtins: &[
        Builtin::effect("puts(x)", "As `IO.puts`, on standard error.", |cx, a| {
            write(cx, Error, a[0].take(), line)
        }),
        Builtin::effect("write_str(s)", "As `IO.write_str`, on standard error.", |cx, a| {
            write(cx, Error, a[0].take(), string)
        }),
        Builtin::effect("inspect(x)", "As `IO.inspect`, on standard error.", |cx, a| {
            write(cx, Error, a[0].take(), with_casts)
        }),
    ],
    source: "",
};

type Render = fn(&Value) -> Result<Vec<u8>, Fault>;

fn line(value: &Value) -> Result<Vec<u8>, Fault> {
    Ok(match value.as_bytes() {
        Some(bytes) => [bytes, b"\n"].concat(),
        None => (print::inspect(value)? + "\n").into_bytes(),
    })
}

fn string(value: &Value) -> Result<Vec<u8>, Fault> {
    value.bytes().map(<[u8]>::to_vec)
}

fn with_casts(value: &Value) -> Result<Vec<u8>, Fault> {
    print::inspect_with(value, Style { integer_casts: true, ..Style::default() })
        .map(String::into_bytes)
}

fn write(cx: &mut Context<'_, '_>, stream: Stream, value: Value, render: Render) -> Outcome {
    const LONG: usize = 100_000;
    let (output, count) = (cx.state.output(), |bytes: &[u8]| IntType::Sw.wrap(bytes.len() as i128));
    cx.charge(200);
    let rendered = (weight(&value) <= LONG).then(|| render(&value)).transpose()?;
    if let Some(bytes) = &rendered
        && let Some(written) = output.try_write(stream, bytes)
    {
        return Ok(written.map(|()| count(bytes))?);
    }
    Err(Stop::offload(move || {
        let bytes = rendered.map_or_else(|| render(&value), Ok)?;
        output.write(stream, &bytes)?;
        Ok(count(&bytes))
    }))
}
