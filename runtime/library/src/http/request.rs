//! A request as the map that a handler gets, and reading its body.

use super::clients;
use super::response::{refusal, shared_bytes};
use crate::module::{Module, pinned_shape};
use crate::web::url::{decode_form, split_once};
use bytes::Bytes;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, Sym, Value, limits, sym};
use kc3_net::http::{Caller, Connection, Failure, Incoming, Request};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, LONG_WORK, Stop};
use percent_encoding::percent_decode;
use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::LazyLock;

pub(crate) static HTTP: Module = Module {
    name: "HTTP",
    builtins: &[
        Builtin::effect(
            "read(request)",
            "The next piece of the body, or `void` at its end. With `stream_body: true` each comes as it arrives.",
            |_, a| {
                let body = part(&a[0], "body")?;
                let Some(Streamed(caller)) = body.as_handle::<Streamed>() else {
                    let is_new = !body.bytes()?.is_empty() && clients::is_first_read(id_of(&a[0])?);
                    return Ok(is_new.then(|| body.clone()).into());
                };
                let caller = caller.clone();
                Err(Stop::future(async move {
                    let piece = caller.next_piece().await.map_err(unreadable)?;
                    Ok::<_, Fault>(piece.map(|piece| Value::from_bytes(&piece)).into())
                }))
            },
        ),
        Builtin::effect(
            "read_all(request)",
            "The whole body, whether it is streamed or not.",
            |_, a| {
                let body = incoming(&a[0])?;
                Err(Stop::future(async { whole(body).await.map(|body| Value::from_bytes(&body)) }))
            },
        ),
        Builtin::effect(
            "read_json(request)",
            "The body as `JSON.decode` reads it. If that fails, it refuses the request with 400.",
            |_, a| {
                let body = incoming(&a[0])?;
                Err(Stop::future(async {
                    let text = whole(body).await?;
                    let is_long = text.len() > LONG_WORK / 8;
                    let decode = move || kc3_exchange::json::parse(&text);
                    let value =
                        if is_long { kc3_scheduler::compute(decode).await } else { decode() };
                    value.map_err(|fault| refusal(400, fault.message()))
                }))
            },
        ),
        Builtin::native(
            "await_gone(request)",
            "Waits until the client has left or has had its whole response. Gives `true`.",
            |_, a| {
                let caller = caller_of(&a[0])?;
                Err(Stop::future(async move {
                    caller.gone().await;
                    Ok::<_, Fault>(true.into())
                }))
            },
        ),
    ],
    source: "",
};

/// A body that is still to be read.
struct Streamed(Caller);

impl Handle for Streamed {
    fn type_name(&self) -> Sym {
        sym!("HTTP.Body")
    }
}

/// What a request has under that key.
pub(crate) fn part<'a>(request: &'a Value, key: &str) -> Result<&'a Value, Fault> {
    let found = request.as_map().and_then(|request| request.field(key));
    found.ok_or_else(|| Fault::expected(&format!("a request with the key `{key}`"), request))
}

/// The name is in lower case.
pub(crate) fn header<'a>(request: &'a Value, name: &str) -> Result<Option<&'a Value>, Fault> {
    Ok(part(request, "headers")?.keyed()?.get(&name.into()))
}

fn id_of(request: &Value) -> Result<i64, Fault> {
    part(request, "id")?.int()
}

/// Its client, which tells when it has gone.
pub(crate) fn caller_of(request: &Value) -> Result<Caller, Fault> {
    Ok(clients::find(id_of(request)?).unwrap_or_else(Caller::departed))
}

pub(crate) fn unreadable(failure: Failure) -> Fault {
    match failure {
        Failure::Refused(status, why) => refusal(status, why),
        Failure::Closed => refusal(400, "the request ends early"),
    }
}

pub(crate) fn incoming(request: &Value) -> Result<Incoming, Fault> {
    let body = part(request, "body")?;
    match body.as_handle() {
        Some(Streamed(caller)) => Ok(Incoming::Streamed(caller.clone())),
        None => shared_bytes(body).map(Incoming::Read),
    }
}

pub(crate) async fn whole(mut body: Incoming) -> Result<Bytes, Fault> {
    body.whole(limits::BYTES.get()).await.map_err(unreadable)
}

/// Names in lower case, each once: repeated headers are joined, but for `set-cookie`, which is a list.
pub(super) fn joined_headers<'a>(
    fields: impl Iterator<Item = (&'a [u8], &'a [u8])>,
    lists_cookies: bool,
) -> Value {
    let (mut headers, mut cookies): (Value, Vec<Value>) = (Value::map([]), Vec::new());
    for (name, value) in fields {
        if lists_cookies && name.eq_ignore_ascii_case(b"set-cookie") {
            cookies.push(Value::from_bytes(value));
            continue;
        }
        let separator: &[u8] = if name.eq_ignore_ascii_case(b"cookie") { b"; " } else { b", " };
        let mut name = smallvec::SmallVec::<[u8; 32]>::from_slice(name);
        name.make_ascii_lowercase();
        let name = Value::from_bytes(&name);
        let value = match headers.as_map().and_then(|all| all.get(&name)?.as_bytes()) {
            Some(earlier) => Value::from_bytes(&[earlier, separator, value].concat()),
            None => Value::from_bytes(value),
        };
        headers.map_put(name, value);
    }
    if !cookies.is_empty() {
        headers.map_put("set-cookie".into(), Value::list(cookies));
    }
    headers
}

/// Of two with one name, browsers send the more specific first, and that counts.
fn cookies(request: &Request) -> Value {
    let pairs = request.values("cookie").flat_map(|header| header.split(|byte| *byte == b';'));
    let pairs: Vec<(&[u8], &[u8])> = pairs.filter_map(|pair| split_once(pair, b'=')).collect();
    let text = |bytes: &[u8]| Value::from_bytes(bytes.trim_ascii());
    Value::map(pairs.into_iter().rev().map(|(name, value)| (text(name), text(value))))
}

/// Each name with the list of its values, in order.
pub(crate) fn grouped(pairs: impl DoubleEndedIterator<Item = (Value, Value)>) -> Value {
    let mut groups = Value::map([]);
    for (name, value) in pairs.rev() {
        let later = groups.as_map().and_then(|all| all.get(&name)).cloned();
        groups.map_put(name, Value::cons(value, later.unwrap_or(Value::NIL)));
    }
    groups
}

fn decoded(text: &[u8]) -> Value {
    Value::from_bytes(&Cow::from(percent_decode(text)))
}

pub(super) fn segments(raw_path: &[u8]) -> Value {
    raw_path
        .split(|byte| *byte == b'/')
        .filter(|segment| !segment.is_empty())
        .map(decoded)
        .collect()
}

/// An IPv4 address is shown as one even on a socket for IPv6.
pub(crate) fn address_text(address: IpAddr) -> Value {
    let IpAddr::V4(address) = address.to_canonical() else { return address.to_string().into() };
    let mut text = smallvec::SmallVec::<[u8; 16]>::new();
    for octet in address.octets() {
        text.extend_from_slice(itoa::Buffer::new().format(octet).as_bytes());
        text.push(b'.');
    }
    Value::from_bytes(&text[..text.len() - 1])
}

/// Takes the body, unless that `is_streamed`.
pub(super) fn to_value(
    request: &mut Request,
    id: i64,
    connection: &mut Connection,
    is_streamed: bool,
) -> Value {
    static SHAPE: LazyLock<Value> = LazyLock::new(|| {
        pinned_shape([
            "method",
            "path",
            "query",
            "headers",
            "body",
            "raw_path",
            "raw_query",
            "segments",
            "peer",
            "query_all",
            "cookies",
            "scheme",
            "params",
            "id",
        ])
    });
    let (query, peer) = (Vec::from_iter(decode_form(request.query.as_bytes())), connection.peer());
    let mut fields = [
        request.method.as_str().into(),
        decoded(request.path.as_bytes()),
        Value::map(query.iter().cloned()),
        joined_headers(request.headers(), false),
        if is_streamed {
            Value::handle(Streamed(connection.caller()))
        } else {
            Value::from_bytes(&std::mem::take(&mut request.body))
        },
        request.path.as_str().into(),
        request.query.as_str().into(),
        segments(request.path.as_bytes()),
        Value::tuple([address_text(peer.ip()), u32::from(peer.port()).into()]),
        grouped(query.into_iter()),
        cookies(request),
        if connection.is_secure() { "https" } else { "http" }.into(),
        Value::map([]),
        id.into(),
    ];
    Value::record(&SHAPE, |index| fields[index].take())
}
