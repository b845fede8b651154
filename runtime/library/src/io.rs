//! Printing, and ending the process.

pub(crate) mod terminal;

use crate::module::Module;
use kc3_lang::number::IntType;
use kc3_lang::print::{self, Style};
use kc3_lang::{Fault, Value};
use kc3_vm::arguments::Argument;
use kc3_vm::output;
use kc3_vm::output::Stream::{self, Error, Out};
use kc3_vm::{Builtin, Context, LONG_WORK, Outcome, Stop, weight};

const PUTS: &str = "Writes a string as it is, or the source form of another value, and a newline. Gives the count of bytes.";
const WRITE: &str = "Writes a string. Gives the count of bytes.";
const INSPECT: &str = "Writes the source form of `x`, with the cast of an integer that has one. Gives the count of bytes.";

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[
        Builtin::effect("puts(x)", PUTS, |cx, a| print(cx, Out, a[0].take(), line)),
        Builtin::effect(
            "exit([status])",
            "Ends the process at once, after closing its database files.",
            |cx, a| {
                cx.state.release_warnings();
                crate::shutdown::exit(a.first().map_or(Ok(0), Argument::int)? as i32)
            },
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
        Builtin::effect("puts(x)", PUTS, |cx, a| print(cx, Out, a[0].take(), line)),
        Builtin::effect("write_str(s)", WRITE, |cx, a| print(cx, Out, a[0].take(), string)),
        Builtin::effect("inspect(x)", INSPECT, |cx, a| print(cx, Out, a[0].take(), with_casts)),
    ],
    source: "",
};

pub(crate) static ERR: Module = Module {
    name: "Err",
    builtins: &[
        Builtin::effect("puts(x)", "As `IO.puts`, on standard error.", |cx, a| {
            print(cx, Error, a[0].take(), line)
        }),
        Builtin::effect("write_str(s)", "As `IO.write_str`, on standard error.", |cx, a| {
            print(cx, Error, a[0].take(), string)
        }),
        Builtin::effect("inspect(x)", "As `IO.inspect`, on standard error.", |cx, a| {
            print(cx, Error, a[0].take(), with_casts)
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

fn print(cx: &mut Context<'_, '_>, stream: Stream, value: Value, render: Render) -> Outcome {
    let count = |bytes: &[u8]| IntType::Sw.wrap(bytes.len() as i128);
    if weight(&value) <= LONG_WORK {
        let bytes = render(&value)?;
        let count = count(&bytes);
        return write(cx, stream, bytes, count);
    }
    let output = cx.state.output();
    Err(Stop::future(async move {
        let bytes = kc3_scheduler::offload(move || render(&value)).await?;
        let count = count(&bytes);
        output::enqueue(output, stream, bytes).await.transpose()?;
        Ok::<_, Fault>(count)
    }))
}

/// Gives `result` once the bytes are written.
pub(crate) fn write(
    cx: &mut Context<'_, '_>,
    stream: Stream,
    bytes: Vec<u8>,
    result: Value,
) -> Outcome {
    let output = cx.state.output();
    cx.charge(200);
    if let Some(written) = output::write_now(&output, stream, &bytes) {
        return Ok(written.map(|()| result)?);
    }
    let written = output::enqueue(output, stream, bytes);
    Err(Stop::future(async move { written.await.transpose().map(|_| result) }))
}
