//! `HTTP.serve`: requests as maps, for a function.

pub(crate) mod server;

use crate::actor::supervisor::Redefinable;
use crate::module::Module;
use crate::network::listener;
use crate::shutdown;
use crate::web::url::decode_form;
use bytes::Bytes;
use kc3_lang::value::Shape;
use kc3_lang::{Fault, FaultKind, Sym, Value, print};
use kc3_net::http::{BadResponse, Connection, Limits, Request, Response};
use kc3_vm::arguments::{Argument, check_options};
use kc3_vm::output::{self, Output};
use kc3_vm::{Builtin, Context, Stop};
use percent_encoding::percent_decode_str;
use server::{Accepting, App, failure_report};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub(crate) static HTTP: Module = Module {
    name: "HTTP",
    builtins: &[
        Builtin::effect(
            "serve(server, handler[, options])",
            "Serves HTTP/1.1 in the background, and gives the actor that accepts. `handler` gets \
             `%{method:, path:, query:, headers:, body:, raw_path:, raw_query:, segments:, peer:}` and gives a string or `%{status:, headers:, body:}`. The \
             options are `max_header`, `max_body`, `read_timeout` and `idle_timeout`.",
            |cx, a| accepting(cx, a)?.in_background(cx),
        ),
        Builtin::effect(
            "run(server, handler[, options])",
            "As `serve`, but accepts in this actor until the server is closed and its requests are answered.",
            |cx, a| Err(Stop::Routine(accepting(cx, a)?)),
        ),
        Builtin::effect("stop_servers()", "", |_, _| {
            Err(Stop::future(async {
                shutdown::stop_servers(shutdown::servers()).await;
                Ok::<_, Fault>(Value::VOID)
            }))
        }),
    ],
    source: "",
};

fn accepting(cx: &Context<'_, '_>, arguments: &[Value]) -> Result<Box<Accepting<Handler>>, Fault> {
    let mut limits = Limits::default();
    if let Some(options) = arguments.get(2) {
        let options =
            check_options(options, &["max_header", "max_body", "read_timeout", "idle_timeout"])?;
        let size =
            |name: &str, default: usize| options.field(name).map_or(Ok(default), Argument::count);
        let time = |name: &str, default: Duration| {
            options.field(name).map_or(Ok(default), Argument::milliseconds)
        };
        limits = Limits {
            header_bytes: size("max_header", limits.header_bytes)?,
            body_bytes: size("max_body", limits.body_bytes)?.min(kc3_lang::limits::BYTES.get()),
            read_time: time("read_timeout", limits.read_time)?,
            idle_time: time("idle_timeout", limits.idle_time)?,
        };
    }
    let listener = listener(&arguments[0])?;
    let handler = Handler {
        function: Redefinable::new(cx.world(), &arguments[1])?,
        output: cx.state.output(),
    };
    Accepting::new(cx, handler, listener, limits)
}

struct Handler {
    function: Redefinable,
    output: Arc<dyn Output>,
}

impl App for Handler {
    /// The method and the path.
    type Pending = (String, String);

    async fn receive(&self, connection: &mut Connection) -> Option<(Value, Self::Pending)> {
        let request = connection.next_request().await?;
        Some((to_value(&request, connection), (request.method, request.path)))
    }

    fn handler(&self) -> Value {
        self.function.current()
    }

    async fn respond(
        &self,
        (method, path): Self::Pending,
        result: Result<Value, Fault>,
    ) -> Response {
        match result.and_then(|answer| to_response(&answer)) {
            Ok(response) => response,
            Err(fault) => {
                output::post(self.output.clone(), failure_report(&fault, &method, &path.into()));
                Response::text(500, "Internal Server Error\n")
            }
        }
    }
}

/// Names in lower case, each once: repeated headers are joined.
fn joined_headers(request: &Request) -> Value {
    let mut headers = Value::map([]);
    for (name, value) in request.headers() {
        let separator: &[u8] = if name.eq_ignore_ascii_case(b"cookie") { b"; " } else { b", " };
        let name = Value::from_bytes(&name.to_ascii_lowercase());
        let value = match headers.as_map().and_then(|all| all.get(&name)?.as_bytes()) {
            Some(earlier) => Value::from_bytes(&[earlier, separator, value].concat()),
            None => Value::from_bytes(value),
        };
        headers.map_put(name, value);
    }
    headers
}

fn to_value(request: &Request, connection: &Connection) -> Value {
    static SHAPE: LazyLock<Value> = LazyLock::new(|| {
        let keys = [
            "method",
            "path",
            "query",
            "headers",
            "body",
            "raw_path",
            "raw_query",
            "segments",
            "peer",
        ];
        let shape = Value::from(Shape::of_map(keys.map(Sym::new)));
        shape.pin();
        shape
    });
    let decoded = |text: &str| Value::from_bytes(&std::borrow::Cow::from(percent_decode_str(text)));
    let peer = connection.peer();
    let mut fields = [
        request.method.as_str().into(),
        decoded(&request.path),
        Value::map(decode_form(request.query.as_bytes())),
        joined_headers(request),
        Value::from_bytes(&request.body),
        request.path.as_str().into(),
        request.query.as_str().into(),
        request.path.split('/').filter(|segment| !segment.is_empty()).map(decoded).collect(),
        Value::tuple([peer.ip().to_canonical().to_string().into(), u32::from(peer.port()).into()]),
    ];
    Value::record(&SHAPE, |index| fields[index].take())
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

fn to_response(answer: &Value) -> Result<Response, Fault> {
    if answer.as_bytes().is_some() {
        return Ok(Response::text(200, shared_bytes(answer)?));
    }
    answer.as_map().ok_or_else(|| {
        Fault::expected("a string or %{status:, headers:, body:} from the handler", answer)
    })?;
    let fields = check_options(answer, &["status", "headers", "body"])?;
    let body =
        fields.field("body").filter(|body| !body.is_void()).map_or(Ok(Bytes::new()), shared_bytes);
    let status =
        fields.field("status").map_or(Ok(200), Argument::int).map_err(|it| it.within("status"))?;
    let mut response =
        Response::new(status, body.map_err(|it| it.within("body"))?).map_err(bad_response)?;
    let headers = fields
        .field("headers")
        .map(Argument::keyed)
        .transpose()
        .map_err(|it| it.within("headers"))?;
    for (name, value) in headers.map_or(Vec::new(), |headers| headers.entries_as_printed()) {
        for value in if value.is_list() { value.items().collect() } else { vec![value] } {
            response
                .add_header(&print::text(&name)?, &print::text(value)?)
                .map_err(bad_response)?;
        }
    }
    response.default_to_plain_text();
    Ok(response)
}
