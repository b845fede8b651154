//! One server for every kind of app: an actor that accepts, one for each connection, and one for
//! each request, so that a request's messages, locks and links end with it.

use crate::shutdown;
use kc3_lang::{Fault, Value, print, sym};
use kc3_net::http::{Connection, Limits, Response, Server};
use kc3_net::socket::{Listener, Stream};
use kc3_scheduler::{Resolver, promise};
use kc3_vm::output::{self, Output};
use kc3_vm::{Builtin, Context, Next, Outcome, Owned, Process, Routine, State, Stop, exit_fault};
use parking_lot::Mutex;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

/// After a failure to accept, which mostly means that no file descriptor is free.
const ACCEPT_RETRY: Duration = Duration::from_millis(250);
/// What a request or a connection counts for in a turn.
const EXCHANGE_COST: usize = 2000;

/// What turns requests into values for a function, and its results into responses.
pub(crate) trait App: Send + Sync + 'static {
    /// What it keeps of a request while the function runs.
    type Pending: Send;

    /// Kept for as long as a connection is open.
    fn on_connection(&self) -> impl Send + use<Self> {}

    /// `None` when the connection is over.
    fn receive(
        &self,
        connection: &mut Connection,
    ) -> impl Future<Output = Option<(Value, Self::Pending)>> + Send;

    fn handler(&self) -> Value;

    fn respond(
        &self,
        pending: Self::Pending,
        result: Result<Value, Fault>,
    ) -> impl Future<Output = Response> + Send;
}

type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Users' text for a log, where it can neither start a line nor command a terminal.
pub(crate) fn loggable(text: &[u8]) -> String {
    let mut shown = String::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\\' | '\u{2028}' | '\u{2029}' => shown.extend(character.escape_default()),
                _ if character.is_control() => shown.extend(character.escape_default()),
                _ => shown.push(character),
            }
        }
        shown.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    shown
}

/// The diagnostic of a failed request. Its message may quote the request, so no line of it but the
/// first starts at the margin.
pub(crate) fn failure_report(fault: &Fault, method: &str, path: &Value) -> String {
    let report =
        format!("{}\n   in the handler of {method} {}", fault.render(false), print::brief(path));
    report.replace(|it: char| it.is_control() && it != '\n', "\u{fffd}").replace('\n', "\n ") + "\n"
}

/// What a new actor of the server is to do.
#[derive(Default)]
struct Errand(Option<Box<dyn Routine>>);

impl Owned for Errand {}

fn process_for(cx: &mut Context<'_, '_>, routine: Box<dyn Routine>) -> Process {
    static RUN: Builtin = Builtin::native("http()", "", |cx, _| {
        cx.state.owned::<Errand>().0.take().map_or(Ok(Value::VOID), |it| Err(Stop::Routine(it)))
    });
    static FUNCTION: LazyLock<Value> = LazyLock::new(|| {
        let function = RUN.with_captured(Value::VOID, Value::VOID);
        function.pin_code();
        function
    });
    let mut process = cx.new_process(FUNCTION.clone());
    process.state.owned::<Errand>().0 = Some(routine);
    process
}

/// Accepts until the listener is closed, and then waits for the requests that are running.
pub(crate) struct Accepting<A> {
    app: Arc<A>,
    server: Arc<Server>,
    limits: Limits,
    /// `None` once the server has stopped.
    next: Boxed<Option<Stream>>,
}

async fn next_connection(server: Arc<Server>, output: Arc<dyn Output>) -> Option<Stream> {
    let mut has_failed = false;
    loop {
        match server.listener.accept().await {
            Ok(stream) => return Some(stream),
            Err(_) if server.listener.is_closed() => break,
            Err(error) if !std::mem::replace(&mut has_failed, true) => {
                output::post(
                    output.clone(),
                    format!("HTTP: cannot accept connections for now: {error}\n"),
                );
            }
            Err(_) => kc3_scheduler::sleep(ACCEPT_RETRY).await,
        }
    }
    shutdown::stop_servers(vec![server]).await;
    None
}

impl<A: App> Accepting<A> {
    pub fn new(
        cx: &Context<'_, '_>,
        app: A,
        listener: Arc<Listener>,
        limits: Limits,
    ) -> Result<Box<Self>, Fault> {
        let server = Server::new(listener);
        shutdown::watch(&server)?;
        let next = Box::pin(next_connection(server.clone(), cx.state.output()));
        Ok(Box::new(Self { app: Arc::new(app), server, limits, next }))
    }

    /// Gives the actor that accepts.
    pub fn in_background(self: Box<Self>, cx: &mut Context<'_, '_>) -> Outcome {
        let process = process_for(cx, self);
        Ok(kc3_vm::actor_value(cx.turn.spawn(process)))
    }
}

impl<A: App> Routine for Accepting<A> {
    fn resume(&mut self, cx: &mut Context<'_, '_>, _: Value) -> Result<Next, Stop> {
        loop {
            cx.check_budget()?;
            let Some(stream) = cx.poll(|cx| self.next.as_mut().poll(cx))? else {
                return Ok(Next::Done(Value::VOID));
            };
            self.next = Box::pin(next_connection(self.server.clone(), cx.state.output()));
            let connection = Connection::of_server(stream, self.limits, self.server.clone());
            let process = process_for(cx, Conversation::start(self.app.clone(), connection));
            cx.turn.spawn(process);
            cx.charge(EXCHANGE_COST);
        }
    }

    fn close(&mut self, _: &mut State) {
        self.server.dismiss();
    }
}

struct Conversation {
    talk: Boxed<()>,
    /// What `talk` asks to have run in a new actor.
    order: Arc<Mutex<Option<Box<Handling>>>>,
}

impl Conversation {
    fn start(app: Arc<impl App>, mut connection: Connection) -> Box<Self> {
        let order = Arc::new(Mutex::new(None));
        let orders = order.clone();
        let talk = Box::pin(async move {
            let _open = app.on_connection();
            while let Some((request, pending)) = app.receive(&mut connection).await {
                let (report, result) = promise();
                let call = Next::Call(app.handler(), [request].into_iter().collect());
                *orders.lock() =
                    Some(Box::new(Handling { call: Some(call), report: Some(report) }));
                // Boxed, so that an idle connection does not carry the state of a busy one.
                let answer = Box::pin(async {
                    let killed = || Err(exit_fault(&sym!("killed").into()));
                    let response = app.respond(pending, result.await.unwrap_or_else(killed)).await;
                    connection.respond(response).await
                });
                if !answer.await {
                    break;
                }
            }
        });
        Box::new(Self { talk, order })
    }
}

impl Routine for Conversation {
    fn resume(&mut self, cx: &mut Context<'_, '_>, _: Value) -> Result<Next, Stop> {
        let progress = cx.poll(|cx| self.talk.as_mut().poll(cx).map(|()| Next::Done(Value::VOID)));
        if let Some(handling) = self.order.lock().take() {
            let process = process_for(cx, handling);
            cx.turn.spawn(process);
        }
        progress
    }
}

/// An error is the request's result and not its actor's, so that it ends no actor that is linked to that.
struct Handling {
    call: Option<Next>,
    report: Option<Resolver<Result<Value, Fault>>>,
}

impl Handling {
    fn report(&mut self, result: Result<Value, Fault>) {
        if let Some(report) = self.report.take() {
            report.resolve(result);
        }
    }
}

impl Routine for Handling {
    fn resume(&mut self, _: &mut Context<'_, '_>, result: Value) -> Result<Next, Stop> {
        Ok(self.call.take().unwrap_or_else(|| {
            self.report(Ok(result));
            Next::Done(Value::VOID)
        }))
    }

    fn catch(&mut self, fault: &Fault) -> bool {
        self.report(Err(fault.clone()));
        true
    }

    fn close(&mut self, state: &mut State) {
        if let Some(reason) = state.ending() {
            self.report(Err(exit_fault(reason)));
        }
    }
}
