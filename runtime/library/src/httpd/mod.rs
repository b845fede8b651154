//! The framework of `kc3_httpd`. Loading, plugs and routes are in `httpd.kc3`.

mod access_log;
mod app;
mod body;
pub(crate) mod client;
mod conditions;
mod disposition;
pub(crate) mod handlers;
pub(crate) mod message;
pub(crate) mod mime;
mod parts;
pub(crate) mod statics;
mod structs;

use crate::actor::shared::new_counter;
use crate::http::report::failure_report;
use crate::module::Module;
use crate::web::url::escape;
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Next, Outcome, Routine, Stop};
use structs::{ROUTE_DEFAULTS, field_of};

pub(crate) static HTTPD: Module = Module {
    name: "HTTPd",
    builtins: &[
        Builtin::constant(
            "routes",
            "The routes, in order. At first there is one, which serves `./static/`.",
            || Value::list([structs::route("/".into(), statics::default_controller())]),
        ),
        Builtin::constant("plugs", "The plugs, in order.", || Value::NIL),
        Builtin::constant("requests", "A `Counter` of the requests so far.", new_counter),
        Builtin::constant(
            "concurrent_requests",
            "A `Counter` of the requests that are running.",
            new_counter,
        ),
        Builtin::constant("connections", "A `Counter` of the open connections.", new_counter),
        Builtin::native("thread_count()", "How many threads run requests.", |cx, _| {
            Ok(cx.turn.pool().threads().into())
        }),
        Builtin::pure(
            "parse_range(header, size)",
            "`{first, last}` for a `Range` header or `false`, or else `{:error, text}`.",
            conditions::parse_range,
        ),
        // Library code sees only the library, but an app may replace what the framework reads by this.
        Builtin::native("of_app(module, name)", "", |cx, a| {
            Ok(cx.world().lookup(a[0].sym()?, a[1].sym()?).into())
        }),
        Builtin::heavy("location(url)", "", |a| Ok(target(a[0].bytes()?, |_| false))),
        Builtin::heavy("link(path)", "", |a| Ok(target(a[0].bytes()?, is_misread_in_link))),
        Builtin::native("control(controller, request)", "", control),
        Builtin::effect("start(server)", "", app::start),
    ],
    source: include_str!("httpd.kc3"),
};

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[Builtin::constant(
        "daemonize",
        "Whether `kc3_httpd` goes to the background.",
        || false.into(),
    )],
    source: "",
};

pub(crate) static ROUTE: Module = Module {
    name: "HTTPd.Route",
    builtins: &[Builtin::constant("%struct", "", || ROUTE_DEFAULTS.clone())],
    source: r#"
## match(route, request)
## The route's controller if its path is `"/"`, starts the URL, or is the URL and `/`; else `void`.
def match = fn (route, request) {
  if route.path == "/" || Str.starts_with?(request.url, route.path) || route.path == request.url + "/" do
    route.controller
  end
}
"#,
};

/// As `URL.escape`, but also for control characters and for where `is_unsafe` says so of the rest.
fn target(url: &[u8], is_unsafe: fn(&[u8]) -> bool) -> Value {
    let escaped = (0..url.len()).flat_map(|at| {
        let is_escaped = url[at].is_ascii_control() || is_unsafe(&url[at..]);
        escape(&url[at..=at], if is_escaped { &url[at..=at] } else { b"" })
    });
    Value::from_bytes(&escaped.collect::<Vec<u8>>())
}

/// In a link, `?` would start a query, and `&copy` would be read as `©`.
fn is_misread_in_link(rest: &[u8]) -> bool {
    match rest {
        [b'&', first, second, ..] => first.is_ascii_alphabetic() && second.is_ascii_alphabetic(),
        _ => rest.starts_with(b"?"),
    }
}

/// Calls a controller, which sees the request's `params` as variables. Gives its response, `void`
/// if it passes on, or `:failed` once its failure is logged.
struct Controlling {
    call: Option<Next>,
    request: Value,
    failure: Option<Fault>,
}

fn control(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let request = arguments[1].take();
    let call = Next::Call(arguments[0].take(), [request.clone()].into_iter().collect());
    Err(Stop::Routine(Box::new(Controlling { call: Some(call), request, failure: None })))
}

impl Routine for Controlling {
    fn resume(&mut self, cx: &mut Context<'_, '_>, result: Value) -> Result<Next, Stop> {
        if let Some(call) = self.call.take() {
            return Ok(call);
        }
        let fault = match self.failure.take() {
            Some(fault) => fault,
            None if result.is_void() || result == false.into() => {
                return Ok(Next::Done(Value::VOID));
            }
            None if result.type_name() == sym!("HTTP.Response") => return Ok(Next::Done(result)),
            None => Fault::expected("an %HTTP.Response{} from the controller", &result),
        };
        let field = |name: Sym| field_of(&self.request, name).ok();
        let report = failure_report(
            &fault,
            &access_log::shown(field(sym!("method"))),
            field(sym!("url")).unwrap_or(&Value::VOID),
        );
        cx.state.post(report);
        Ok(Next::Done(sym!("failed").into()))
    }

    fn catch(&mut self, fault: &Fault) -> bool {
        self.failure = Some(fault.clone());
        !fault.is(FaultKind::Interrupt)
    }

    fn variable(&self, name: Sym) -> Option<Value> {
        let parameter =
            || field_of(&self.request, sym!("params")).ok()?.as_map()?.get(&name.into());
        parameter().or((name == sym!("request")).then_some(&self.request)).cloned()
    }
}
