//! Writing a response while it is sent, and server-sent events.

use super::response::answer;
use super::sequel::{Later, Out};
use crate::module::{Module, option, options};
use kc3_lang::{Fault, FaultKind, Value, print};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Stop};

pub(crate) static HTTP: Module = Module {
    name: "HTTP",
    builtins: &[
        Builtin::effect(
            "write(out, s)",
            "Adds to a response whose `body` is `fn (out) { … }`, and waits while the client is behind. Gives `false` once that is over.",
            |cx, a| write(cx, &a[0], a[1].clone()),
        ),
        Builtin::pure(
            "events(f)",
            "A response of server-sent events, which `f(out)` sends. Its actor is stopped when the client leaves.",
            |a| Ok(events(Value::handle(Later::Events(a[0].callable()?.clone())))),
        ),
        Builtin::effect(
            "send_event(out, data[, options])",
            "As `write`, for one event. Data other than a string goes as JSON. The options are `event` and `id`.",
            send_event,
        ),
    ],
    source: "",
};

/// The response for a body of server-sent events.
pub(crate) fn events(body: Value) -> Value {
    let headers = [("content-type", "text/event-stream"), ("cache-control", "no-cache")];
    answer(200, Value::map(headers.map(|(name, value)| (name.into(), value.into()))), body)
}

fn write(cx: &mut Context<'_, '_>, out: &Value, text: Value) -> Outcome {
    const PIECE_BYTES: usize = 1 << 20;
    let writer = out.handle_of::<Out>("the `out` of a streamed response")?.0.clone();
    cx.charge(20 + text.bytes()?.len() / 64);
    Err(Stop::future(async move {
        for piece in text.bytes()?.chunks(PIECE_BYTES) {
            if writer.write(piece).await.is_err() {
                return Ok(false.into());
            }
        }
        Ok::<_, Fault>((!writer.is_gone()).into())
    }))
}

fn send_event(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let options = options(arguments.get(2), &["event", "id"])?;
    let text = |value: &Value| Ok(Value::from_bytes(&print::text(value)?).text()?.to_owned());
    let (name, id) = (option(options, "event", text)?, option(options, "id", text)?);
    let data = match arguments[1].as_bytes() {
        Some(_) => arguments[1].clone(),
        None => Value::from_bytes(&kc3_exchange::json::encode(&arguments[1])?),
    };
    let event = kc3_net::http::event(data.text()?, name.as_deref(), id.as_deref())
        .ok_or_else(|| Fault::new(FaultKind::Type, "`event` and `id` cannot hold a line break"))?;
    write(cx, &arguments[0], event.into())
}
