//! What a handler gives, and the usual kinds of it.

use crate::module::{Module, pinned_shape};
use bytes::Bytes;
use kc3_exchange::json;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Sym, Value, print, sym};
use kc3_net::http::{BadResponse, Body, FilePart, Request, Response};
use kc3_vm::Builtin;
use kc3_vm::arguments::{Argument, check_options};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use std::sync::LazyLock;

pub(crate) const JSON_TYPE: &str = "application/json";

pub(crate) static HTTP: Module = Module {
    name: "HTTP",
    builtins: &[
        Builtin::heavy("json(x[, status])", "A response with `JSON.encode(x)`.", |a| {
            Ok(typed(status(a.get(1), 200)?, JSON_TYPE, Value::from_bytes(&json::encode(&a[0])?)))
        }),
        Builtin::pure("html(s[, status])", "A response with a page.", |a| {
            a[0].bytes()?;
            Ok(typed(status(a.get(1), 200)?, "text/html; charset=utf-8", a[0].take()))
        }),
        Builtin::heavy(
            "redirect(url[, status])",
            "A response that leads there, by default with 303.",
            |a| {
                const UNFIT: &AsciiSet =
                    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\');
                let location = percent_encode(a[0].bytes()?, UNFIT).to_string();
                let headers = Value::map([("location".into(), location.into())]);
                Ok(answer(status(a.get(1), 303)?, headers, "".into()))
            },
        ),
        Builtin::pure(
            "refuse(status, message)",
            "Raises `{:http, status, message}`, which a server answers with that status and does not log.",
            |a| Err(refusal(status(a.first(), 400)?, a[1].text()?)),
        ),
    ],
    source: "",
};

fn status(given: Option<&Value>, default: u16) -> Result<u16, Fault> {
    let Some(given) = given else { return Ok(default) };
    let status = given.as_int().filter(|status| (200..=599).contains(status));
    status.map(|it| it as u16).ok_or_else(|| Fault::expected("a status from 200 to 599", given))
}

/// `%{status:, headers:, body:}`.
pub(crate) fn answer(status: u16, headers: Value, body: Value) -> Value {
    static SHAPE: LazyLock<Value> = LazyLock::new(|| pinned_shape(["status", "headers", "body"]));
    let mut fields = [u32::from(status).into(), headers, body];
    Value::record(&SHAPE, |index| fields[index].take())
}

pub(crate) fn typed(status: u16, content_type: &str, body: Value) -> Value {
    answer(status, Value::map([("content-type".into(), content_type.into())]), body)
}

/// The error by which a handler turns a request down.
pub(crate) fn refusal(status: u16, message: &str) -> Fault {
    let data = Value::tuple([sym!("http").into(), u32::from(status).into(), message.into()]);
    Fault::raised(data, format!("{status} {message}"))
}

/// The type and the text of a refusal: JSON for a client that sent or asked for it.
pub(super) fn refusal_text<'a>(
    message: &str,
    mut wishes: impl Iterator<Item = &'a [u8]>,
) -> (&'static str, Vec<u8>) {
    let is_json = wishes.any(|header| memchr::memmem::find(header, b"json").is_some());
    match is_json.then(|| json::encode(&Value::map_of([("error", message.into())]))) {
        Some(Ok(text)) => (JSON_TYPE, text),
        _ => ("text/plain; charset=utf-8", format!("{message}\n").into()),
    }
}

/// `None` if the error is no refusal.
pub(super) fn of_refusal(fault: &Fault, request: &Request) -> Option<Response> {
    let [tag, status, message] = fault.data().as_tuple()? else { return None };
    tag.as_sym().filter(|tag| *tag == sym!("http"))?;
    let wishes = request.values("accept").chain(request.values("content-type"));
    let (content_type, text) = refusal_text(message.as_str()?, wishes);
    let mut response = Response::new(status.as_int()?, Bytes::from(text)).ok()?;
    response.add_header(b"content-type", content_type.as_bytes()).ok().map(|()| response)
}

/// The body of a response that is a part of a file.
pub(crate) struct FileBody(pub FilePart);

impl Handle for FileBody {
    fn type_name(&self) -> Sym {
        sym!("HTTP.File")
    }
}

/// A body that is sent once.
pub(super) enum Prepared {
    Body(Body),
    /// With its own status.
    Upgrade(Response),
}

struct Once(Mutex<Option<Prepared>>);

impl Handle for Once {
    fn type_name(&self) -> Sym {
        sym!("HTTP.Body")
    }
}

impl From<Prepared> for Value {
    fn from(prepared: Prepared) -> Self {
        Self::handle(Once(Mutex::new(Some(prepared))))
    }
}

/// What a handler in Rust gives as its `body`, for one from [`Body::streamed`] or [`Body::events`].
pub(crate) fn streamed(body: Body) -> Value {
    Prepared::Body(body).into()
}

/// A string's bytes. A long one is shared, not copied.
pub(crate) fn shared_bytes(text: &Value) -> Result<Bytes, Fault> {
    const LONG: usize = 4096;
    struct Owner(Value);
    impl AsRef<[u8]> for Owner {
        fn as_ref(&self) -> &[u8] {
            self.0.bytes().unwrap_or_default()
        }
    }
    Ok(match text.bytes()? {
        bytes if bytes.len() < LONG => Bytes::copy_from_slice(bytes),
        _ => Bytes::from_owner(Owner(text.clone())),
    })
}

pub(crate) fn bad_response(problem: BadResponse) -> Fault {
    Fault::new(FaultKind::Type, problem.to_string())
}

fn header_text(value: &Value) -> Result<Vec<u8>, Fault> {
    if !value.is_void() && !print::is_plain(value) {
        return Err(Fault::expected("a string, a number or a list of them", value));
    }
    print::text(value)
}

pub(super) fn each_header(
    headers: &Value,
    visit: impl FnMut(&[u8], &[u8]) -> Result<(), Fault>,
) -> Result<(), Fault> {
    each_field(headers, header_text, visit)
}

/// Those of a query or a form, where a time is written as in JSON.
pub(super) fn each_parameter(
    parameters: &Value,
    visit: impl FnMut(&[u8], &[u8]) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let text = |value: &Value| match json::iso_8601(value) {
        Some(time) => time.map(String::into_bytes),
        None => header_text(value),
    };
    each_field(parameters, text, visit)
}

/// Each name with each of its values, where a list stands for several.
fn each_field(
    fields: &Value,
    text: fn(&Value) -> Result<Vec<u8>, Fault>,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let pairs: Vec<(Value, &Value)> = match fields.is_list() {
        false => fields.keyed()?.entries_as_printed(),
        true => (fields.all_items()?)
            .map(|pair| match pair.as_tuple() {
                Some([name, value]) => Ok((name.clone(), value)),
                _ => Err(Fault::expected("a map, or a list of {name, value}", pair)),
            })
            .collect::<Result<_, Fault>>()?,
    };
    for (name, value) in pairs {
        let mut visit = |value: &Value| visit(&print::text(&name)?, &text(value)?);
        if value.is_list() { value.all_items()?.try_for_each(visit)? } else { visit(value)? }
    }
    Ok(())
}

fn prepared(body: Option<&Value>) -> Result<Prepared, Fault> {
    let sent = || Fault::new(FaultKind::Type, "a streamed body can be sent only once");
    Ok(match body.filter(|body| !body.is_void()) {
        None => Prepared::Body(Bytes::new().into()),
        Some(body) if let Some(Once(once)) = body.as_handle() => {
            once.lock().take().ok_or_else(sent)?
        }
        Some(body) if let Some(FileBody(part)) = body.as_handle() => {
            Prepared::Body(part.clone().into())
        }
        Some(body) => Prepared::Body(shared_bytes(body)?.into()),
    })
}

pub(super) fn to_response(answer: &Value) -> Result<Response, Fault> {
    if answer.as_bytes().is_some() {
        return Ok(Response::text(200, shared_bytes(answer)?));
    }
    answer.as_map().ok_or_else(|| {
        Fault::expected("a string or %{status:, headers:, body:} from the handler", answer)
    })?;
    let fields = check_options(answer, &["status", "headers", "body"])?;
    let status =
        fields.field("status").map_or(Ok(200), Argument::int).map_err(|it| it.within("status"))?;
    let mut response = match prepared(fields.field("body")).map_err(|it| it.within("body"))? {
        Prepared::Body(body) => Response::new(status, body).map_err(bad_response)?,
        Prepared::Upgrade(response) => response,
    };
    if let Some(headers) = fields.field("headers") {
        each_header(headers, |name, value| response.add_header(name, value).map_err(bad_response))
            .map_err(|fault| fault.within("headers"))?;
    }
    response.default_to_plain_text();
    Ok(response)
}
