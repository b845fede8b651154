//! HTTP for services: requests as maps, for a function; and requests to other servers.

pub(crate) mod client;
mod clients;
pub(crate) mod report;
pub(crate) mod request;
pub(crate) mod response;
pub(crate) mod router;
mod sequel;
pub(crate) mod server;
pub(crate) mod session;
pub(crate) mod stream;
pub(crate) mod websocket;

use crate::actor::supervisor::Redefinable;
use crate::module::{Module, flag};
use crate::network::listener;
use crate::os::os_str;
use crate::shutdown;
use clients::Listed;
use kc3_lang::{Fault, Value, sym};
use kc3_net::http::{Connection, Limits, Response};
use kc3_net::tls::Identity;
use kc3_vm::arguments::{Argument, check_options};
use kc3_vm::output::{self, Output};
use kc3_vm::{Builtin, Context, Outcome, Stop};
use report::failure_report;
use server::{Accepting, App};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

pub(crate) static HTTP: Module = Module {
    name: "HTTP",
    builtins: &[
        Builtin::effect(
            "serve(server, handler[, options])",
            "Serves HTTP in the background, and gives the actor that accepts. `handler` gets \
             `%{method:, path:, query:, headers:, cookies:, body:, …}` and gives a string or `%{status:, headers:, body:}`. The \
             options are `tls: %{cert:, key:}`, `gzip`, `stream_body`, `max_header`, `max_body`, `read_timeout` and `idle_timeout`.",
            |cx, a| start(cx, a, true),
        ),
        Builtin::effect(
            "run(server, handler[, options])",
            "As `serve`, but accepts in this actor until the server is closed and its requests are answered.",
            |cx, a| start(cx, a, false),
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

fn start(cx: &mut Context<'_, '_>, arguments: &mut [Value], in_background: bool) -> Outcome {
    const KNOWN: [&str; 7] =
        ["tls", "gzip", "stream_body", "max_header", "max_body", "read_timeout", "idle_timeout"];
    let options = arguments.get(2).cloned().unwrap_or(Value::map([]));
    let (options, usual) = (check_options(&options, &KNOWN)?, Limits::default());
    let size = |name: &str, default: usize| match options.field(name) {
        Some(size) if size.as_sym() == Some(sym!("infinity")) => Ok(usize::MAX),
        size => size.map_or(Ok(default), Argument::count).map_err(|it| it.within(name)),
    };
    let time = |name: &str, default: Duration| {
        options
            .field(name)
            .map_or(Ok(default), Argument::milliseconds)
            .map_err(|it| it.within(name))
    };
    let handler = Handler {
        function: Redefinable::new(cx.world(), &arguments[1])?,
        output: cx.state.output(),
        compresses: flag(options, "gzip", true)?,
        streams: flag(options, "stream_body", false)?,
    };
    let longest = if handler.streams { usize::MAX } else { kc3_lang::limits::BYTES.get() };
    let limits = Limits {
        header_bytes: size("max_header", usual.header_bytes)?,
        body_bytes: size("max_body", usual.body_bytes)?.min(longest),
        read_time: time("read_timeout", usual.read_time)?,
        idle_time: time("idle_timeout", usual.idle_time)?,
    };
    let listener = listener(&arguments[0])?;
    let tls = options.field("tls").filter(|tls| tls.is_true());
    let loading = tls.map(|tls| load_identity(tls, cx.state.output())).transpose();
    let mut loading = loading.map_err(|fault| fault.within("tls"))?;
    let mut accepting = Some(move |cx: &mut Context<'_, '_>, identity: Option<Identity>| {
        Accepting::new(cx, handler, listener, limits, identity)
    });
    let ready = move |cx: &mut Context<'_, '_>| -> Result<Option<Box<Accepting<Handler>>>, Stop> {
        let identity = match &mut loading {
            Some(loading) => Some(cx.poll(|cx| Pin::new(loading).poll(cx))??),
            None => None,
        };
        Ok(accepting.take().map(|accepting| accepting(cx, identity)).transpose()?)
    };
    Err(server::once_ready(ready, in_background))
}

fn load_identity(
    tls: &Value,
    output: Arc<dyn Output>,
) -> Result<kc3_scheduler::Job<std::io::Result<Identity>>, Fault> {
    let files = check_options(tls, &["cert", "key"])?;
    let path = |name: &str| match files.field(name) {
        Some(path) => Ok(std::path::PathBuf::from(os_str(path)?)),
        None => Err(Fault::expected("%{cert: path, key: path}", tls)),
    };
    let (certificate, key) = (path("cert")?, path("key")?);
    let report = move |error| {
        output::post(output.clone(), format!("warning: HTTP keeps its old certificate: {error}\n"));
    };
    Ok(kc3_scheduler::offload(move || Identity::load(certificate, key, report)))
}

struct Handler {
    function: Redefinable,
    output: Arc<dyn Output>,
    compresses: bool,
    streams: bool,
}

impl App for Handler {
    type Pending = (kc3_net::http::Request, Option<Listed>);

    const HAS_SEQUELS: bool = true;

    async fn receive(&self, connection: &mut Connection) -> Option<(Value, Self::Pending)> {
        let mut request = connection.next_or_refuse(!self.streams).await?;
        let listed = Listed::new(connection.caller());
        let value = request::to_value(&mut request, listed.0, connection, self.streams);
        Some((value, (request, Some(listed))))
    }

    fn keep((_, listed): &mut Self::Pending) -> impl Send + use<> {
        listed.take()
    }

    fn handler(&self) -> Value {
        self.function.current()
    }

    async fn respond(&self, (request, _): Self::Pending, result: Result<Value, Fault>) -> Response {
        match result.and_then(|answer| response::to_response(&answer)) {
            Ok(mut response) => {
                if self.compresses {
                    response.compress(|| request.accepts_gzip());
                }
                response
            }
            Err(fault) => response::of_refusal(&fault, &request).unwrap_or_else(|| {
                let report = failure_report(&fault, &request.method, &request.path.into());
                output::post(self.output.clone(), report);
                Response::text(500, "Internal Server Error\n")
            }),
        }
    }
}
