//! `WebSocket`. Each has an actor that reads it, and sends what comes to the actor that owns it.

use super::client::{TIME_LIMIT, ask, limited};
use super::request::{header, part};
use super::response::{answer, refusal, shared_bytes};
use super::sequel::{Later, Upgrading};
use super::server::process_for;
use crate::module::{Module, option, options};
use kc3_lang::value::{Handle, Map};
use kc3_lang::{Fault, Sym, Value, limits, sym};
use kc3_net::http::client::Method;
use kc3_net::http::websocket::{self, Event, INTERNAL_ERROR, NORMAL, Settings, VERSION, WebSocket};
use kc3_scheduler::{Sleep, sleep};
use kc3_vm::arguments::Argument;
use kc3_vm::{Actor, Builtin, Context, Next, Outcome, Owned, Routine, Stop};
use parking_lot::Mutex;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{self, Poll, Waker};
use std::time::Duration;

/// Reading pauses while the owner has this much unread, where a message counts for at least
/// [`FEWEST_BYTES`].
const WINDOW_BYTES: usize = 1 << 20;
const FEWEST_BYTES: usize = 4 << 10;
/// How often a paused reader looks at the mailbox of an owner that keeps its messages.
const LOOK_PERIOD: Duration = Duration::from_millis(10);
const REASON_BYTES: usize = 123;

pub(crate) static WEBSOCKET: Module = Module {
    name: "WebSocket",
    builtins: &[
        Builtin::effect(
            "connect(url[, options])",
            "A connection to a `ws://` or `wss://` URL, whose messages come to this actor as for `accept`. The options are \
             `query`, `headers`, `ca_file`, `timeout`, `max_message` and `idle_timeout`.",
            connect,
        ),
        Builtin::effect(
            "send(socket, s)",
            "Sends a text, and waits while the other end is behind. Gives `false` if the socket is closed.",
            |cx, a| send(cx, a, true),
        ),
        Builtin::effect("send_binary(socket, s)", "The same for any bytes.", |cx, a| send(cx, a, false)),
        Builtin::effect(
            "close(socket[, code, reason])",
            "Closes it, by default with 1000, as does the end of its actor. Gives `void`.",
            close,
        ),
        Builtin::pure("handshake(request, f, options, run)", "", |a| {
            handshake(a).map_err(|fault| fault.within("WebSocket.accept"))
        }),
        Builtin::effect("opened(upgrading, options)", "", |_, a| {
            let mut socket = a[0].handle_of::<Upgrading>("a handshake")?.0.clone();
            let settings = settings(a[1].keyed()?)?;
            Err(Stop::poll(move |cx| {
                let upgraded = cx.poll(|cx| Pin::new(&mut socket).poll(cx))?;
                Ok(upgraded.map(|socket| adopt(cx, socket.serve(settings))).into())
            }))
        }),
        Builtin::effect("fail(socket)", "", |_, a| {
            shared(&a[0])?.socket.close(INTERNAL_ERROR, "");
            Ok(Value::VOID)
        }),
    ],
    source: "
## accept(request, f[, options])
## A response that makes the connection a WebSocket and runs `f(socket)`, which receives `{:text, socket, s}`, `{:binary, socket, s}`
## and last `{:closed, socket, code, reason}`. The options are `origins` (pages of other sites that may connect), `max_message` and `idle_timeout`.
def accept = fn {
  (request, f) { accept(request, f, %{}) }
  (request, f, options) {
    handshake(request, f, options, fn (upgrading) {
      socket = opened(upgrading, options)
      if ! socket do return void end
      has_returned = false
      unwind_protect(do
        f(socket)
        has_returned = true
      end, if has_returned do close(socket) else fail(socket) end)
    })
  }
}
",
};

/// What the owner has been sent and has not yet dropped.
#[derive(Default)]
struct Window {
    bytes: usize,
    /// Receipts of an earlier round no longer count.
    round: u64,
    reader: Option<Waker>,
}

struct Shared {
    socket: WebSocket,
    window: Mutex<Window>,
}

/// Each message carries a handle of its own, whose end tells that the message has been dealt with.
struct Socket {
    shared: Arc<Shared>,
    receipt: Option<(u64, usize)>,
}

impl Handle for Socket {
    fn type_name(&self) -> Sym {
        sym!("WebSocket")
    }

    fn identity(&self) -> u64 {
        Arc::as_ptr(&self.shared).addr() as u64
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let Some((round, bytes)) = self.receipt else { return };
        let mut window = self.shared.window.lock();
        if window.round == round {
            window.bytes -= bytes;
            let has_room = window.bytes < WINDOW_BYTES / 2;
            let reader = window.reader.take_if(|_| has_room);
            drop(window);
            reader.into_iter().for_each(Waker::wake);
        }
    }
}

fn shared(socket: &Value) -> Result<&Arc<Shared>, Fault> {
    Ok(&socket.handle_of::<Socket>("a WebSocket")?.shared)
}

/// The sockets that close when an actor ends.
#[derive(Default)]
struct Held(Vec<Weak<Shared>>);

impl Held {
    fn close(&self, code: u16) {
        self.0.iter().filter_map(Weak::upgrade).for_each(|shared| shared.socket.close(code, ""));
    }
}

impl Owned for Held {
    fn abandon(&self) {
        self.close(INTERNAL_ERROR);
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.close(NORMAL);
    }
}

fn adopt(cx: &mut Context<'_, '_>, socket: WebSocket) -> Value {
    let shared = Arc::new(Shared { socket, window: Mutex::default() });
    let Held(held) = cx.state.owned();
    if held.len() == held.capacity() {
        held.retain(|known| known.strong_count() > 0);
    }
    held.push(Arc::downgrade(&shared));
    let reader = Reader { shared: shared.clone(), owner: cx.turn.me().clone(), look: None };
    let process = process_for(cx, Box::new(reader));
    cx.turn.spawn(process);
    Value::handle(Socket { shared, receipt: None })
}

struct Reader {
    shared: Arc<Shared>,
    owner: Actor,
    look: Option<Sleep>,
}

impl Reader {
    /// Whether there is room for a message. One that is closing reads on without, to find its end.
    fn poll_room(&mut self, context: &mut task::Context<'_>) -> Poll<bool> {
        loop {
            if self.shared.window.lock().bytes < WINDOW_BYTES {
                self.look = None;
                return Poll::Ready(true);
            }
            let is_all_taken = self.owner.info().is_none_or(|info| info.mailbox_len == 0);
            let mut window = self.shared.window.lock();
            if is_all_taken {
                (window.bytes, window.round) = (0, window.round + 1);
                continue;
            }
            window.reader = Some(context.waker().clone());
            drop(window);
            if self.shared.socket.poll_closing(context) {
                return Poll::Ready(false);
            }
            task::ready!(
                Pin::new(self.look.get_or_insert_with(|| sleep(LOOK_PERIOD))).poll(context)
            );
            self.look = None;
        }
    }

    fn handle(&self, bytes: usize) -> Value {
        let (mut window, bytes) = (self.shared.window.lock(), bytes.max(FEWEST_BYTES));
        window.bytes += bytes;
        Value::handle(Socket { shared: self.shared.clone(), receipt: Some((window.round, bytes)) })
    }
}

impl Routine for Reader {
    fn resume(&mut self, cx: &mut Context<'_, '_>, _: Value) -> Result<Next, Stop> {
        loop {
            cx.check_budget()?;
            let has_room = cx.poll(|cx| self.poll_room(cx))?;
            let (tag, bytes) = match cx.poll(|cx| self.shared.socket.poll_receive(cx))? {
                Event::Text(bytes) => (sym!("text"), bytes),
                Event::Binary(bytes) => (sym!("binary"), bytes),
                Event::Closed(code, reason) => {
                    let parts = [
                        sym!("closed").into(),
                        self.handle(0),
                        u32::from(code).into(),
                        reason.into(),
                    ];
                    self.owner.notify(Value::tuple(parts));
                    return Ok(Next::Done(Value::VOID));
                }
            };
            cx.charge(200 + bytes.len() / 32);
            if has_room {
                self.owner.notify(Value::tuple([
                    tag.into(),
                    self.handle(bytes.len()),
                    Value::from_bytes(&bytes),
                ]));
            }
        }
    }
}

fn settings(options: Map<'_>) -> Result<Settings, Fault> {
    let usual = Settings::default();
    let bytes = option(options, "max_message", Argument::count)?.unwrap_or(usual.message_bytes);
    let idle =
        option(options, "idle_timeout", Argument::time_limit)?.unwrap_or(Some(usual.idle_time));
    Ok(Settings {
        message_bytes: bytes.min(limits::BYTES.get()),
        idle_time: idle.unwrap_or(Duration::MAX),
    })
}

/// Browsers let any page connect, with the user's cookies, and only say which it is.
fn check_origin(request: &Value, origins: Option<&Value>) -> Result<(), Fault> {
    let allowed: Vec<&str> = match origins {
        Some(any) if any.as_sym() == Some(sym!("any")) => return Ok(()),
        Some(origins) => origins.all_items()?.map(Argument::text).collect::<Result<_, _>>()?,
        None => Vec::new(),
    };
    let Some(origin) = header(request, "origin")? else { return Ok(()) };
    let origin = origin.as_str().unwrap_or_default();
    let host = header(request, "host")?.and_then(Value::as_str);
    let is_own = origin
        .split_once("://")
        .zip(host)
        .is_some_and(|((_, it), host)| it.eq_ignore_ascii_case(host));
    match is_own || allowed.iter().any(|it| it.eq_ignore_ascii_case(origin)) {
        true => Ok(()),
        false => Err(refusal(403, "a page of another origin may not connect")),
    }
}

fn handshake(arguments: &[Value]) -> Result<Value, Fault> {
    let (request, options) =
        (&arguments[0], options(arguments.get(2), &["origins", "max_message", "idle_timeout"])?);
    arguments[1].callable().and(settings(options))?;
    let text =
        |name: &str| header(request, name).map(|it| it.and_then(Value::as_str).unwrap_or_default());
    let lists = |name: &str, token: &str| {
        text(name).map(|it| it.split(',').any(|item| item.trim().eq_ignore_ascii_case(token)))
    };
    let is_asked = part(request, "method")?.text()? == "GET"
        && lists("upgrade", "websocket")?
        && lists("connection", "upgrade")?;
    if !is_asked || text("sec-websocket-version")? != VERSION {
        let headers = [("upgrade", "websocket"), ("sec-websocket-version", VERSION)];
        let headers = Value::map(headers.map(|(name, value)| (name.into(), value.into())));
        return Ok(answer(426, headers, "This address is for a WebSocket.\n".into()));
    }
    check_origin(request, options.field("origins"))?;
    let key = text("sec-websocket-key")?;
    websocket::accept(key.as_bytes())
        .ok_or_else(|| refusal(400, "Sec-WebSocket-Key is malformed"))?;
    Ok(answer(
        101,
        Value::map([]),
        Value::handle(Later::WebSocket(arguments[3].clone(), key.into())),
    ))
}

fn connect(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    const KNOWN: [&str; 6] =
        ["query", "headers", "ca_file", "timeout", "max_message", "idle_timeout"];
    let options = options(arguments.get(1), &KNOWN)?;
    let (ask, settings) = (ask(Method::GET, &arguments[0], options)?, settings(options)?);
    let limit = option(options, "timeout", Argument::time_limit)?.unwrap_or(Some(TIME_LIMIT));
    let mut connecting = Box::pin(async move {
        limited(&ask.url.clone(), limit, websocket::connect(ask, settings)).await
    });
    Err(Stop::poll(move |cx| {
        let socket = cx.poll(|cx| connecting.as_mut().poll(cx))??;
        Ok(adopt(cx, socket))
    }))
}

fn send(cx: &mut Context<'_, '_>, arguments: &mut [Value], is_text: bool) -> Outcome {
    let (shared, bytes) = (shared(&arguments[0])?.clone(), shared_bytes(&arguments[1])?);
    if is_text {
        arguments[1].text().map_err(|it| it.with_hint("WebSocket.send_binary sends any bytes"))?;
    }
    cx.charge(400 + bytes.len() / 16);
    Err(Stop::future(
        async move { Ok::<_, Fault>(shared.socket.send(bytes, is_text).await.into()) },
    ))
}

fn close(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let code = arguments.get(1).map_or(Ok(NORMAL), |code| {
        let fitting =
            code.as_int().and_then(|it| it.try_into().ok()).filter(|it| WebSocket::is_code(*it));
        fitting.ok_or_else(|| Fault::expected("a code such as 1000, or from 3000 to 4999", code))
    })?;
    let reason = arguments.get(2).map_or(Ok(""), Argument::text)?;
    if reason.len() > REASON_BYTES {
        return Err(Fault::expected(
            &format!("a reason of at most {REASON_BYTES} bytes"),
            &arguments[2],
        )
        .into());
    }
    shared(&arguments[0])?.socket.close(code, reason);
    Ok(Value::VOID)
}
