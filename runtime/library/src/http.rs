//! `HTTP.serve`: an actor that accepts, and one for each connection.

use crate::actor::supervisor::Redefinable;
use crate::module::Module;
use crate::network::listener;
use crate::web::url::unescape;
use kc3_lang::value::{Handle, Shape};
use kc3_lang::{Fault, FaultKind, Sym, Value, print, sym};
use kc3_net::http::{BadResponse, Connection, Limits, Request, Response};
use kc3_net::socket::{Listener, Stream};
use kc3_vm::arguments::{Argument, check_options};
use kc3_vm::{Builtin, Context, Next, Routine, Stop};
use parking_lot::Mutex;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

/// After a failure to accept, which mostly means that no file descriptor is free.
const ACCEPT_RETRY: Duration = Duration::from_millis(250);
/// What a request or a connection counts for in a turn.
const EXCHANGE_COST: usize = 2000;

pub(crate) static HTTP: Module = Module {
    name: "HTTP",
    builtins: &[
        Builtin::effect(
            "serve(server, handler[, options])",
            "Serves HTTP/1.1 in the background, and gives the actor that accepts. `handler` gets \
             `%{method:, path:, query:, headers:, body:}` and gives a string or `%{status:, headers:, body:}`. The \
             options are `max_header`, `max_body`, `read_timeout` and `idle_timeout`.",
            |cx, a| {
                let process = cx.new_process(
                    ACCEPT.with_captured(Value::handle(Service::new(cx, a)?), Value::VOID),
                );
                Ok(kc3_vm::actor_value(cx.turn.spawn(process)))
            },
        ),
        Builtin::effect(
            "run(server, handler[, options])",
            "As `serve`, but accepts in this actor until the server is closed.",
            |cx, a| Err(Service::new(cx, a)?.accept()),
        ),
    ],
    source: "",
};

static ACCEPT: Builtin = Builtin::native("http_server()", "", |cx, _| {
    cx.captured
        .take()
        .as_handle::<Service>()
        .map_or(Ok(Value::VOID), |service| Err(service.clone().accept()))
});

static CONVERSE: Builtin = Builtin::native("http_connection()", "", |cx, _| {
    let conversation =
        cx.captured.take().as_handle::<Handover>().and_then(|handover| handover.0.lock().take());
    conversation.map_or(Ok(Value::VOID), |conversation| Err(Stop::Routine(conversation)))
});

type Pending<T> = Pin<Box<dyn Future<Output = T> + Send>>;

#[derive(Clone)]
struct Service {
    listener: Arc<Listener>,
    handler: Redefinable,
    limits: Limits,
}

struct Handover(Mutex<Option<Box<Conversation>>>);

impl Handle for Service {
    fn type_name(&self) -> Sym {
        sym!("HTTP")
    }
}

impl Handle for Handover {
    fn type_name(&self) -> Sym {
        sym!("HTTP.Connection")
    }
}

impl Service {
    fn new(cx: &Context<'_, '_>, arguments: &[Value]) -> Result<Self, Fault> {
        let mut limits = Limits::default();
        if let Some(options) = arguments.get(2) {
            let options = check_options(
                options,
                &["max_header", "max_body", "read_timeout", "idle_timeout"],
            )?;
            let size = |name: &str, default: usize| {
                options.field(name).map_or(Ok(default), Argument::count)
            };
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
        Ok(Self {
            listener: listener(&arguments[0])?,
            handler: Redefinable::new(cx.world(), &arguments[1])?,
            limits,
        })
    }

    fn next_connection(&self, delay: Option<Duration>) -> Pending<std::io::Result<Stream>> {
        let listener = self.listener.clone();
        Box::pin(async move {
            if let Some(delay) = delay {
                kc3_scheduler::sleep(delay).await;
            }
            listener.accept().await
        })
    }

    fn accept(self) -> Stop {
        let (mut next, mut is_failing) = (self.next_connection(None), false);
        Stop::poll(move |cx| {
            loop {
                cx.check_budget()?;
                let outcome = cx.poll(|cx| next.as_mut().poll(cx))?;
                next = self.next_connection(outcome.is_err().then_some(ACCEPT_RETRY));
                let was_failing = std::mem::replace(&mut is_failing, outcome.is_err());
                match outcome {
                    Ok(stream) => self.start_conversation(cx, stream),
                    Err(_) if self.listener.is_closed() => return Ok(Value::VOID),
                    Err(_) if was_failing => {}
                    Err(error) => {
                        log(cx, &format!("HTTP: cannot accept connections for now: {error}"))
                    }
                }
            }
        })
    }

    fn start_conversation(&self, cx: &mut Context<'_, '_>, stream: Stream) {
        let stage = Stage::Talking(talk(Connection::new(stream, self.limits), None));
        let conversation =
            Box::new(Conversation { handler: self.handler.clone(), stage, failure: None });
        let handover = Value::handle(Handover(Mutex::new(Some(conversation))));
        let process = cx.new_process(CONVERSE.with_captured(handover, Value::VOID));
        cx.turn.spawn(process);
        cx.charge(EXCHANGE_COST);
    }
}

fn log(cx: &Context<'_, '_>, line: &str) {
    // There is nowhere else to say that the log cannot be written.
    cx.state.post(format!("{line}\n"));
}

/// Sends the response, if there is one, and reads the next request.
fn talk(
    connection: Connection,
    response: Option<Response>,
) -> Pending<Option<(Box<Connection>, Request)>> {
    let mut connection = Box::new(connection);
    Box::pin(async move {
        if let Some(response) = response
            && !Box::pin(connection.respond(&response)).await
        {
            return None;
        }
        let request = connection.next_request().await?;
        Some((connection, request))
    })
}

enum Stage {
    Talking(Pending<Option<(Box<Connection>, Request)>>),
    /// The handler runs, for this method and path.
    Handling(Box<Connection>, String, String),
    Over,
}

struct Conversation {
    handler: Redefinable,
    stage: Stage,
    failure: Option<Fault>,
}

impl Routine for Conversation {
    fn resume(&mut self, cx: &mut Context<'_, '_>, answer: Value) -> Result<Next, Stop> {
        self.stage = match std::mem::replace(&mut self.stage, Stage::Over) {
            Stage::Handling(connection, method, path) => {
                let response =
                    self.failure.take().map_or_else(|| to_response(&answer), Err).unwrap_or_else(
                        |fault| {
                            log(
                                cx,
                                &format!(
                                    "{}\n    in the handler of {method} {}",
                                    fault.render(false),
                                    print::brief(&path.into())
                                ),
                            );
                            Response::text(500, "Internal Server Error\n")
                        },
                    );
                Stage::Talking(talk(*connection, Some(response)))
            }
            stage => stage,
        };
        let Stage::Talking(talk) = &mut self.stage else { return Ok(Next::Done(Value::VOID)) };
        let arrival = cx.poll(|cx| talk.as_mut().poll(cx))?;
        self.stage = Stage::Over;
        let Some((connection, request)) = arrival else { return Ok(Next::Done(Value::VOID)) };
        cx.charge(EXCHANGE_COST);
        let argument = to_value(&request);
        self.stage = Stage::Handling(connection, request.method, request.path);
        Ok(Next::Call(self.handler.current(), [argument].into_iter().collect()))
    }

    fn catch(&mut self, fault: &Fault) -> bool {
        self.failure = Some(fault.clone());
        matches!(self.stage, Stage::Handling(..))
    }
}

fn to_value(request: &Request) -> Value {
    static SHAPE: LazyLock<Value> = LazyLock::new(|| {
        let shape = Value::from(Shape::of_map(
            ["method", "path", "query", "headers", "body"].map(Sym::new),
        ));
        shape.pin();
        shape
    });
    let decoded = |text: &str| Value::from_bytes(&unescape(text.as_bytes()));
    let pairs = request
        .query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let mut fields = [
        request.method.as_str().into(),
        Value::from_bytes(&percent_encoding::percent_decode_str(&request.path).collect::<Vec<_>>()),
        Value::map(pairs.map(|(name, value)| (decoded(name), decoded(value)))),
        Value::map(
            request
                .headers
                .iter()
                .map(|(name, value)| (name.as_str().into(), Value::from_bytes(value))),
        ),
        Value::from_bytes(&request.body),
    ];
    Value::record(&SHAPE, |index| fields[index].take())
}

fn to_response(answer: &Value) -> Result<Response, Fault> {
    if let Some(body) = answer.as_bytes() {
        return Ok(Response::text(200, body));
    }
    let bad = |problem: BadResponse| Fault::new(FaultKind::Type, problem.to_string());
    answer.as_map().ok_or_else(|| {
        Fault::expected("a string or %{status:, headers:, body:} from the handler", answer)
    })?;
    let fields = check_options(answer, &["status", "headers", "body"])?;
    let body =
        fields.field("body").filter(|body| !body.is_void()).map_or(Ok(&[][..]), Argument::bytes);
    let status = fields.field("status").map_or(Ok(200), Argument::int);
    let mut response = Response::new(
        status.map_err(|it| it.within("status"))?,
        body.map_err(|it| it.within("body"))?,
    )
    .map_err(bad)?;
    let headers = fields
        .field("headers")
        .map(Argument::keyed)
        .transpose()
        .map_err(|it| it.within("headers"))?;
    for (name, value) in headers.map_or(Vec::new(), |headers| headers.entries_as_printed()) {
        for value in if value.is_list() { value.items().collect() } else { vec![value] } {
            response.add_header(&print::text(&name)?, &print::text(value)?).map_err(bad)?;
        }
    }
    Ok(response)
}
