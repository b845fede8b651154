//! `HTTP.Request`, `HTTP.Response` and `HTTP.Upload`: their headers, and one message on a socket.

use super::body::{self, Reader};
use super::parts::{Parsed, Uploads};
use super::structs::{self, PROTOCOLS, field_of, header, pairs, text_of};
use crate::http::response::bad_response;
use crate::module::Module;
use crate::network::stream;
use crate::web::url::{decode_form, encode_form, escape};
use bytes::Bytes;
use kc3_lang::number::IntType;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_net::http::{Body, Connection, check_header, read_reply, standard_reason};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Stop};
use std::future::poll_fn;

const HEADER_GET: &str = "The first header of that name, in any case; else `void`.";

pub(crate) static REQUEST: Module = Module {
    name: "HTTP.Request",
    builtins: &[
        Builtin::constant("%struct", "", || structs::REQUEST_DEFAULTS.clone()),
        Builtin::constant(
            "allowed_methods",
            "The methods that reach an app, which may define others.",
            || {
                Value::list(
                    ["DELETE", "GET", "HEAD", "POST", "PUT"].map(|name| Sym::new(name).into()),
                )
            },
        ),
        Builtin::pure("header_get(request, name)", HEADER_GET, |a| {
            Ok(header(&a[0], a[1].bytes()?)?.cloned().into())
        }),
        Builtin::pure(
            "header(request, name)",
            "As `header_get`, but `false` if there is none.",
            |a| Ok(header(&a[0], a[1].bytes()?)?.cloned().unwrap_or(false.into())),
        ),
        Builtin::pure(
            "query(request)",
            "A map of the decoded names and values after the `?`.",
            |a| Ok(Value::map(decode_form(structs::query_of(&a[0])?))),
        ),
        Builtin::effect(
            "buf_parse(buf)",
            "Reads a request from `socket.buf_rw.r`; `void` if it is bad. Its uploads last as long as the actor.",
            parse_request,
        ),
        Builtin::effect(
            "buf_write(request, buf)",
            "Writes a request. Gives the count of bytes.",
            write_request,
        ),
    ],
    source: "",
};

pub(crate) static RESPONSE: Module = Module {
    name: "HTTP.Response",
    builtins: &[
        Builtin::constant("%struct", "", || structs::RESPONSE_DEFAULTS.clone()),
        Builtin::pure("header_get(response, name)", HEADER_GET, |a| {
            Ok(header(&a[0], a[1].bytes()?)?.cloned().into())
        }),
        Builtin::effect(
            "buf_parse(buf, body?)",
            "Reads a response from `socket.buf_rw.r`, or only its head; `void` if it is bad.",
            parse_response,
        ),
        Builtin::effect(
            "buf_write(response, buf, body?)",
            "Writes a response, or only its head. Gives the count of bytes.",
            write_response,
        ),
    ],
    source: r#"
## header_set(response, name, value)
## The response with that header. One of that name keeps its place and spelling; a new one goes first.
def header_set = fn (response, name, value) {
  is_new = true
  headers = List.map_filter(response.headers, {other, old},
    if is_new && Compare.str_case_insensitive(other, name) == 0 do is_new = false; {other, value} else {other, old} end)
  %HTTP.Response{response | headers: if is_new do [{name, value} | headers] else headers end}
}

## headers_set(response, pairs)
## As `header_set`, for each `{name, value}`.
def headers_set = fn (response, pairs) {
  List.reduce(pairs, response, fn ({name, value}, response) { header_set(response, name, value) })
}

## set_cookie(response, text)
## The response with one more `Set-Cookie`, which goes first.
def set_cookie = fn (response, text) { %HTTP.Response{response | headers: [{"Set-Cookie", text} | response.headers]} }
"#,
};

pub(crate) static UPLOAD: Module = Module {
    name: "HTTP.Upload",
    builtins: &[
        Builtin::constant("%struct", "", || structs::UPLOAD_DEFAULTS.clone()),
        Builtin::constant("tmp_filename_prefix", "What the path of an upload starts with.", || {
            "./upload/tmp/".into()
        }),
    ],
    source: r#"
## changeset(upload, params)
## `{:ok, upload}` with `params["filename"]` unless that is empty, and with `replace` if `params["replace"]`
## is `"replace"`. For a name with `/` or `\`, `{:error, upload, %{"filename" => message}}`.
def changeset = fn (upload, params) {
  name = params["filename"] || ""
  if name != "" do upload = %HTTP.Upload{upload | filename: name} end
  if params["replace"] == "replace" do upload = %HTTP.Upload{upload | replace: true} end
  if Str.has_characters?(upload.filename, "/\\") do
    {:error, upload, %{"filename" => "must not contain / or \\"}}
  else
    {:ok, upload}
  end
}
"#,
};

fn parse_request(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (mut connection, reader) =
        (Connection::new(stream(&arguments[0])?, body::limits()), Reader::new(cx.world()));
    let mut reading = Box::pin(async move {
        let (head, mut uploads) = (connection.next_head().await.ok()?, Uploads::default());
        let request = reader.read(&head, &mut connection, &mut uploads).await.ok()?;
        connection.release().await;
        Some((request, uploads))
    });
    Err(Stop::poll(move |cx| {
        let Some((request, uploads)) = cx.poll(|cx| reading.as_mut().poll(cx))? else {
            return Ok(Value::VOID);
        };
        cx.state.owned::<Parsed>().0.extend(Some(uploads).filter(|it| !it.is_empty()));
        Ok(request)
    }))
}

fn parse_response(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (stream, with_body) = (stream(&arguments[0])?, arguments[1].is_true());
    Err(Stop::future(async move {
        let Ok(reply) = read_reply(stream, with_body, body::limits()).await else {
            return Ok(Value::VOID);
        };
        let headers =
            reply.headers.iter().map(|(name, value)| structs::header_pair(name.as_bytes(), value));
        let body = with_body.then(|| Value::from_bytes(&reply.body));
        let mut response = structs::response(reply.status, headers.collect(), body.into());
        response
            .put_field(&Sym::new("protocol").into(), PROTOCOLS[usize::from(reply.is_old)].into())?;
        response.put_field(&Sym::new("message").into(), reply.reason.into())?;
        Ok::<_, Fault>(response)
    }))
}

fn write_request(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let request = &arguments[0];
    let body = match field_of(request, sym!("body"))? {
        form if form.is_list() => Bytes::from(encode_form(pairs(form)?.into_iter())?).into(),
        _ => structs::body_of(request)?,
    };
    let query = structs::query_of(request)?;
    let target = [
        &escape(field_of(request, sym!("url"))?.bytes()?, b"")[..],
        if query.is_empty() { &b""[..] } else { b"?" },
        query,
    ]
    .concat();
    let line = [
        field_of(request, sym!("method"))?.bytes()?,
        &target,
        field_of(request, sym!("protocol"))?.bytes()?,
    ]
    .join(&b' ');
    let length = Some(body.length().unwrap_or_default()).filter(|&size| size > 0);
    send(&arguments[1], head(line, request, length)?, body)
}

fn write_response(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (response, body) = (&arguments[0], structs::body_of(&arguments[0])?);
    let code = field_of(response, sym!("code"))?.int()?;
    let reason = match field_of(response, sym!("message"))?.bytes()? {
        [] => standard_reason(code as u16).as_bytes(),
        reason => reason,
    };
    let line =
        [field_of(response, sym!("protocol"))?.bytes()?, code.to_string().as_bytes(), reason]
            .join(&b' ');
    let length = Some(body.length().unwrap_or_default())
        .filter(|_| code >= 200 && code != 204 && code != 304);
    send(
        &arguments[1],
        head(line, response, length)?,
        if arguments[2].is_true() { body } else { Bytes::new().into() },
    )
}

/// The first line and the headers as they are, with `length` unless they state one.
fn head(mut head: Vec<u8>, message: &Value, length: Option<u64>) -> Result<Vec<u8>, Fault> {
    if head.iter().any(u8::is_ascii_control) {
        return Err(Fault::expected(
            "a first line without control characters",
            &Value::from_bytes(&head),
        ));
    }
    for (name, value) in pairs(field_of(message, sym!("headers"))?)? {
        let (name, value) = (text_of(name)?, text_of(value)?);
        check_header(&name, &value).map_err(bad_response)?;
        head.extend([b"\r\n", &*name, b": ", &value].concat());
    }
    let is_framed =
        header(message, b"content-length")?.or(header(message, b"transfer-encoding")?).is_some();
    head.extend(
        length
            .filter(|_| !is_framed)
            .map_or(String::new(), |it| format!("\r\nContent-Length: {it}"))
            .bytes(),
    );
    Ok([&head[..], b"\r\n\r\n"].concat())
}

fn send(buffer: &Value, head: Vec<u8>, mut body: Body) -> Outcome {
    let (stream, count) = (stream(buffer)?, head.len() as u64 + body.length().unwrap_or_default());
    Err(Stop::future(async move {
        stream.write(&head).await?;
        while let Some(piece) = poll_fn(|context| body.poll_piece(context)).await? {
            stream.write(&piece).await?;
        }
        Ok::<_, Fault>(IntType::Sw.wrap(count.into()))
    }))
}
