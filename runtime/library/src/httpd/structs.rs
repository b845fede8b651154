//! The framework's structs, to and from what the network layer has.

use crate::http::response::{FileBody, bad_response, shared_bytes};
use crate::module::{field, struct_defaults};
use crate::web::url::{split_once, unescape};
use bytes::Bytes;
use kc3_lang::number::IntType;
use kc3_lang::value::{Shape, Var};
use kc3_lang::{Fault, Sym, Value, print, sym};
use kc3_net::http::{Body, Request, Response};
use kc3_vm::arguments::Argument;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;
use std::time::SystemTime;

pub(super) const PROTOCOLS: [&str; 2] = ["HTTP/1.1", "HTTP/1.0"];

pub(super) static REQUEST_DEFAULTS: LazyLock<Value> = LazyLock::new(|| {
    let fields = vec![
        field("time", Value::time(0, 0), None),
        field("method", Var::blank(), None),
        field("url", "/", None),
        field("body", Var::blank(), None),
        field("protocol", PROTOCOLS[0], None),
        field("client_addr", "", None),
        field("headers", Value::NIL, None),
        field("cookies", Value::NIL, None),
        field("params", Value::map([]), None),
        field("log_msg", "", None),
    ];
    struct_defaults(sym!("HTTP.Request"), fields)
});

pub(super) static RESPONSE_DEFAULTS: LazyLock<Value> = LazyLock::new(|| {
    let fields = vec![
        field("protocol", PROTOCOLS[0], None),
        field("code", 200, Some("U16")),
        field("message", "", None),
        field("headers", Value::list([pair("Content-Type", "text/html")]), None),
        field("body", Var::blank(), None),
    ];
    struct_defaults(sym!("HTTP.Response"), fields)
});

pub(super) static UPLOAD_DEFAULTS: LazyLock<Value> = LazyLock::new(|| {
    let fields = vec![
        field("filename", "", None),
        field("replace", false, None),
        field("size", Var::blank(), None),
        field("tmp_path", "", None),
    ];
    struct_defaults(sym!("HTTP.Upload"), fields)
});

pub(super) static ROUTE_DEFAULTS: LazyLock<Value> = LazyLock::new(|| {
    let fields = vec![field("path", "/", None), field("controller", Var::blank(), None)];
    struct_defaults(sym!("HTTPd.Route"), fields)
});

fn build<const N: usize>(shape: Option<&Value>, mut fields: [Value; N]) -> Value {
    Value::record(shape.expect("the defaults are a struct"), |index| fields[index].take())
}

pub(super) fn pair(name: impl Into<Value>, value: impl Into<Value>) -> Value {
    Value::tuple([name.into(), value.into()])
}

/// The items of a list of pairs.
pub(super) fn pairs(list: &Value) -> Result<Vec<(&Value, &Value)>, Fault> {
    let parts = list.all_items()?.map(|item| match item.as_tuple() {
        Some([name, value]) => Ok((name, value)),
        _ => Err(Fault::expected("a pair {name, value}", item)),
    });
    parts.collect()
}

pub(super) fn field_of(record: &Value, name: Sym) -> Result<&Value, Fault> {
    let found = record.as_record().and_then(|it| it.get(name));
    found.ok_or_else(|| Fault::expected(&format!("a struct with `{name}`"), record))
}

/// The first header of that name, in any case, of a request or a response.
pub(super) fn header<'a>(message: &'a Value, name: &[u8]) -> Result<Option<&'a Value>, Fault> {
    Ok(field_of(message, sym!("headers"))?.all_items()?.find_map(|item| match item.as_tuple()? {
        [other, value] if other.bytes().ok()?.eq_ignore_ascii_case(name) => Some(value),
        _ => None,
    }))
}

pub(super) fn header_pair(name: &[u8], value: &[u8]) -> Value {
    let length = || str::from_utf8(value).ok()?.parse::<u64>().ok();
    let length = name.eq_ignore_ascii_case(b"content-length").then(length).flatten();
    pair(Value::from_bytes(name), length.map_or_else(|| Value::from_bytes(value), Value::from))
}

pub(super) fn route(path: Value, controller: Value) -> Value {
    build(ROUTE_DEFAULTS.record_shape(), [path, controller])
}

pub(super) fn upload(filename: Value, size: u64, tmp_path: Value) -> Value {
    build(UPLOAD_DEFAULTS.record_shape(), [filename, false.into(), size.into(), tmp_path])
}

pub(super) fn response(code: u16, headers: Value, body: Value) -> Value {
    let code = IntType::U16.wrap(code.into());
    build(RESPONSE_DEFAULTS.record_shape(), [PROTOCOLS[0].into(), code, "".into(), headers, body])
}

/// The struct has no field for the query, since apps rely on its fields. So a request with one has
/// a shape of its own, in which the query is the default of `url`. Changing a field keeps the shape.
fn shape_with_query(query: &str) -> Option<Value> {
    let shape = REQUEST_DEFAULTS.as_record().filter(|_| !query.is_empty())?.shape;
    let mut fields = shape.fields().to_vec();
    fields[shape.position(sym!("url"))?].default = format!("/?{query}").into();
    Some(Shape::of_struct(shape.module()?, shape.keys().iter().copied().zip(fields)).into())
}

pub(super) fn query_of(request: &Value) -> Result<&[u8], Fault> {
    let record = request.as_struct().filter(|it| it.module() == Some(sym!("HTTP.Request")));
    let shape = record.ok_or_else(|| Fault::expected("an %HTTP.Request{}", request))?.shape;
    let url = shape.position(sym!("url")).and_then(|at| shape.fields()[at].default.as_bytes());
    Ok(url.and_then(|url| url.strip_prefix(b"/?")).unwrap_or_default())
}

/// A proxy on this machine names the client.
pub(super) fn client_address(head: &Request, peer: IpAddr) -> Value {
    match head.values("x-real-ip").next().filter(|_| peer == Ipv4Addr::LOCALHOST) {
        Some(address) => Value::from_bytes(address),
        None => crate::http::request::address_text(peer),
    }
}

/// `method` is a symbol if it is among the `allowed`, and else a string.
pub(super) fn request(
    head: &Request,
    method: &[u8],
    allowed: &Value,
    client: Value,
    body: Value,
) -> Value {
    let known =
        allowed.items().find(|it| it.as_sym().is_some_and(|name| name.as_bytes() == method));
    let cookies = head.values("cookie").flat_map(|line| line.split(|byte| *byte == b';'));
    let cookies = cookies.filter_map(|cookie| split_once(cookie.trim_ascii(), b'='));
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let fields = [
        Value::time(now.as_secs() as i64, now.subsec_nanos().into()),
        known.cloned().unwrap_or_else(|| Value::from_bytes(method)),
        Value::from_bytes(&unescape(head.path.as_bytes())),
        body,
        PROTOCOLS[usize::from(head.is_old)].into(),
        client,
        head.headers().map(|(name, value)| header_pair(name, value)).collect(),
        cookies
            .map(|(name, value)| pair(Value::from_bytes(name), Value::from_bytes(value)))
            .collect(),
        Value::map([]),
        "".into(),
    ];
    build(shape_with_query(&head.query).as_ref().or(REQUEST_DEFAULTS.record_shape()), fields)
}

pub(super) fn body_of(response: &Value) -> Result<Body, Fault> {
    let body = field_of(response, sym!("body"))?;
    let body = body.as_var().map_or(Some(body), Var::get).filter(|body| !body.is_void());
    Ok(match body {
        None => Bytes::new().into(),
        Some(file) if let Some(FileBody(part)) = file.as_handle() => part.clone().into(),
        Some(list) if list.is_list() => {
            shared_bytes(&crate::list::join(&mut [list.clone(), "".into()])?)?.into()
        }
        Some(text) => shared_bytes(text).map_err(|fault| fault.within("body"))?.into(),
    })
}

/// A header's name or value, which may be a symbol or a number.
pub(super) fn text_of(value: &Value) -> Result<std::borrow::Cow<'_, [u8]>, Fault> {
    let borrowed = value.as_bytes().or_else(|| value.as_sym().map(|it| it.as_bytes()));
    borrowed.map_or_else(|| print::text(value).map(Into::into), |text| Ok(text.into()))
}

/// The response to send. `fixed` are the server's own headers, which replace the app's.
pub(super) fn to_response(answer: &Value, fixed: &[(&str, &[u8])]) -> Result<Response, Fault> {
    let mut response = Response::new(field_of(answer, sym!("code"))?.int()?, body_of(answer)?)
        .map_err(bad_response)?;
    if let reason @ [_, ..] = field_of(answer, sym!("message"))?.bytes()? {
        response.set_reason(reason).map_err(bad_response)?;
    }
    let headers = pairs(field_of(answer, sym!("headers"))?)?;
    response.reserve_headers(headers.len() + fixed.len());
    for (name, value) in headers {
        let name = text_of(name)?;
        if !fixed.iter().any(|(other, _)| name.eq_ignore_ascii_case(other.as_bytes())) {
            response.add_header(&name, &text_of(value)?).map_err(bad_response)?;
        }
    }
    for (name, value) in fixed {
        response.add_header(name.as_bytes(), value).map_err(bad_response)?;
    }
    response.add_header(b"Connection", b"keep-alive").map_err(bad_response)?;
    Ok(response)
}
