//! `Facts.http_handler`.

use crate::facts::{database, network_of};
use crate::http::request::{caller_of, incoming, part};
use crate::http::response::{answer, streamed};
use crate::module::{Module, option, options};
use kc3_host::metrics::Exporter;
use kc3_host::{Ask, Content, Host, QueryLimits, Tokens};
use kc3_lang::value::{Code, Form, Handle};
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Stop};
use std::net::IpAddr;
use std::sync::Arc;

pub(crate) static FACTS: Module = Module {
    name: "Facts",
    builtins: &[Builtin::blocking(
        "http_handler(db[, options])",
        "A handler for `HTTP.serve` with the routes of `kc3db serve --http`. The options are `token`, `read_token`, \
         `query_timeout`, `query_memory` and `prefix`.",
        handler,
    )],
    source: "",
};

struct Hosted {
    host: Arc<Host>,
    prefix: String,
}

impl Handle for Hosted {
    fn type_name(&self) -> Sym {
        sym!("Facts.Host")
    }
}

/// No error shows the value, which may be the token in the wrong form.
fn token(value: &Value) -> Result<&[u8], Fault> {
    value.as_bytes().ok_or_else(|| Fault::new(FaultKind::Type, "expected a string"))
}

fn handler(arguments: &mut [Value]) -> Result<Value, Fault> {
    static HANDLER: Builtin = Builtin::effect("http_handler(request)", "", handle);
    let options = options(
        arguments.get(1),
        &["token", "read_token", "query_timeout", "query_memory", "prefix"],
    )?;
    let tokens =
        Tokens::new(option(options, "token", token)?, option(options, "read_token", token)?);
    let tokens = tokens.map_err(|cause| Fault::new(FaultKind::Type, cause))?;
    let usual = QueryLimits::default();
    let limits = QueryLimits {
        time: option(options, "query_timeout", Argument::milliseconds)?.unwrap_or(usual.time),
        bytes: option(options, "query_memory", Argument::count)?.unwrap_or(usual.bytes),
    };
    let prefix = option(options, "prefix", Argument::text)?
        .unwrap_or_default()
        .trim_end_matches('/')
        .to_owned();
    let database = database(&arguments[0])?.clone();
    let identity = database.identity();
    let exporter = Arc::new(Exporter::new(&database, move || network_of(identity)));
    let host = Arc::new(Host { database, tokens, limits, exporter });
    let name = Code::ident(Some(sym!("Facts")), sym!("http_handler"), None);
    let source = Code::node(Form::Call, [name, arguments[0].take()], None);
    Ok(HANDLER.with_captured(Value::handle(Hosted { host, prefix }), source))
}

fn handle(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (Hosted { host, prefix }, request) = (cx.captured.handle_of("a host")?, &arguments[0]);
    let text = |value: &Value| value.bytes().map(|it| String::from_utf8_lossy(it).into_owned());
    let headers = part(request, "headers")?.keyed()?.entries();
    let headers = headers.iter().map(|(name, value)| Ok((text(name)?, text(value)?)));
    let peer = part(request, "peer")?
        .as_tuple()
        .and_then(|peer| peer.first()?.as_str()?.parse::<IpAddr>().ok());
    let ask = Ask {
        method: text(part(request, "method")?)?,
        path: text(part(request, "raw_path")?)?.strip_prefix(prefix).unwrap_or_default().into(),
        query: text(part(request, "raw_query")?)?,
        headers: headers.collect::<Result<_, Fault>>()?,
        body: incoming(request)?,
        caller: caller_of(request)?,
        is_from_loopback: peer.is_some_and(|address| address.is_loopback()),
    };
    let host = host.clone();
    Err(Stop::future(async move {
        let reply = host.answer(ask).await;
        let body = match reply.content {
            Content::Whole(bytes) => Value::from_bytes(&bytes),
            Content::Streamed(body) => streamed(body),
        };
        let headers =
            Value::map(reply.headers.into_iter().map(|(name, value)| (name.into(), value.into())));
        Ok::<_, Fault>(answer(reply.status, headers, body))
    }))
}
