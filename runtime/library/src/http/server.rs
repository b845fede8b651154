//! One server for every kind of app: an actor that accepts, one for each connection, and one for
//! each request, so that a request's messages, locks and links end with it.

use super::sequel::Sequel;
use crate::shutdown;
use kc3_lang::{Fault, Value, sym};
use kc3_net::http::{Connection, Limits, Multiplexed, Response, Server};
use kc3_net::socket::{Listener, Stream};
use kc3_net::tls::Identity;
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

    /// Whether a result may go on in its actor after the response has begun.
    const HAS_SEQUELS: bool = false;

    /// Kept for as long as a connection is open.
    fn on_connection(&self) -> impl Send + use<Self> {}

    /// `None` when the connection is over.
    fn receive(
        &self,
        connection: &mut Connection,
    ) -> impl Future<Output = Option<(Value, Self::Pending)>> + Send;

    /// What is kept of a request until its response has been sent.
    fn keep(_: &mut Self::Pending) -> impl Send + use<Self> {}

    fn handler(&self) -> Value;

    fn respond(
        &self,
        pending: Self::Pending,
        result: Result<Value, Fault>,
    ) -> impl Future<Output = Response> + Send;
}

type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// What a new actor of the server is to do.
#[derive(Default)]
struct Errand(Option<Box<dyn Routine>>);

impl Owned for Errand {}

pub(super) fn process_for(cx: &mut Context<'_, '_>, routine: Box<dyn Routine>) -> Process {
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
    identity: Option<Arc<Identity>>,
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
        identity: Option<Identity>,
    ) -> Result<Box<Self>, Fault> {
        let server = Server::new(listener);
        shutdown::watch(&server)?;
        let next = Box::pin(next_connection(server.clone(), cx.state.output()));
        Ok(Box::new(Self {
            app: Arc::new(app),
            server,
            limits,
            identity: identity.map(Arc::new),
            next,
        }))
    }

    /// Gives the actor that accepts.
    pub fn in_background(self: Box<Self>, cx: &mut Context<'_, '_>) -> Outcome {
        let process = process_for(cx, self);
        Ok(kc3_vm::actor_value(cx.turn.spawn(process)))
    }
}

/// Accepts, here or in a new actor, with what `prepare` gives when it no longer waits.
pub(super) fn once_ready<A: App>(
    prepare: impl FnMut(&mut Context<'_, '_>) -> Result<Option<Box<Accepting<A>>>, Stop>
    + Send
    + 'static,
    in_background: bool,
) -> Stop {
    struct Starting<A, F>(F, bool, Option<Box<Accepting<A>>>);
    impl<A: App, F> Routine for Starting<A, F>
    where
        F: FnMut(&mut Context<'_, '_>) -> Result<Option<Box<Accepting<A>>>, Stop> + Send,
    {
        fn resume(&mut self, cx: &mut Context<'_, '_>, input: Value) -> Result<Next, Stop> {
            let Self(prepare, in_background, accepting) = self;
            if accepting.is_none() {
                *accepting = prepare(cx)?;
            }
            match accepting.take_if(|_| *in_background) {
                Some(accepting) => accepting.in_background(cx).map(Next::Done),
                None => accepting
                    .as_mut()
                    .map_or(Ok(Next::Done(input)), |it| it.resume(cx, Value::VOID)),
            }
        }

        fn close(&mut self, state: &mut State) {
            self.2.iter_mut().for_each(|accepting| accepting.close(state));
        }
    }
    Stop::Routine(Box::new(Starting(prepare, in_background, None)))
}

impl<A: App> Routine for Accepting<A> {
    fn resume(&mut self, cx: &mut Context<'_, '_>, _: Value) -> Result<Next, Stop> {
        loop {
            cx.check_budget()?;
            let Some(stream) = cx.poll(|cx| self.next.as_mut().poll(cx))? else {
                return Ok(Next::Done(Value::VOID));
            };
            self.next = Box::pin(next_connection(self.server.clone(), cx.state.output()));
            let (app, server, limits) = (self.app.clone(), self.server.clone(), self.limits);
            let routine: Box<dyn Routine> = match self.identity.clone() {
                None => Conversation::start(app, Connection::of_server(stream, limits, server)),
                Some(identity) => {
                    let opening =
                        async move { Connection::secured(stream, &identity, limits, server).await };
                    Box::new(Secured::Opening(app, Box::pin(opening)))
                }
            };
            let process = process_for(cx, routine);
            cx.turn.spawn(process);
            cx.charge(EXCHANGE_COST);
        }
    }

    fn close(&mut self, _: &mut State) {
        self.server.dismiss();
    }
}

/// A connection with TLS. In HTTP/2 each request has a conversation of its own.
enum Secured<A> {
    Opening(Arc<A>, Boxed<Option<Result<Connection, Box<Multiplexed>>>>),
    One(Box<Conversation>),
    Two(Arc<A>, Box<Multiplexed>),
}

impl<A: App> Routine for Secured<A> {
    fn resume(&mut self, cx: &mut Context<'_, '_>, input: Value) -> Result<Next, Stop> {
        loop {
            cx.check_budget()?;
            cx.charge(EXCHANGE_COST);
            match self {
                Self::Opening(app, opening) => {
                    *self = match cx.poll(|cx| opening.as_mut().poll(cx))? {
                        Some(Ok(connection)) => {
                            Self::One(Conversation::start(app.clone(), connection))
                        }
                        Some(Err(multiplexed)) => Self::Two(app.clone(), multiplexed),
                        None => return Ok(Next::Done(Value::VOID)),
                    }
                }
                Self::One(conversation) => return conversation.resume(cx, input),
                Self::Two(app, multiplexed) => {
                    let Some(connection) = cx.poll(|cx| multiplexed.poll_next(cx))? else {
                        return Ok(Next::Done(Value::VOID));
                    };
                    let process = process_for(cx, Conversation::start(app.clone(), connection));
                    cx.turn.spawn(process);
                }
            }
        }
    }
}

struct Conversation {
    talk: Boxed<()>,
    /// What `talk` asks to have run in a new actor.
    order: Arc<Mutex<Option<Box<Handling>>>>,
}

impl Conversation {
    fn start<A: App>(app: Arc<A>, mut connection: Connection) -> Box<Self> {
        let order = Arc::new(Mutex::new(None));
        let orders = order.clone();
        let talk = Box::pin(async move {
            let _open = app.on_connection();
            while let Some((request, mut pending)) = app.receive(&mut connection).await {
                let (report, result) = promise();
                let call = Next::Call(app.handler(), [request].into_iter().collect());
                *orders.lock() = Some(Box::new(Handling {
                    call: Some(call),
                    report: Some(report),
                    has_sequels: A::HAS_SEQUELS,
                    sequel: None,
                }));
                // Boxed, so that an idle connection does not carry the state of a busy one.
                let answer = Box::pin(async {
                    let _kept = A::keep(&mut pending);
                    let killed = || Err(exit_fault(&sym!("killed").into()));
                    let result = connection.attend(result).await.unwrap_or_else(killed);
                    let response = app.respond(pending, result).await;
                    crate::census::count_response(response.status());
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
    has_sequels: bool,
    sequel: Option<Sequel>,
}

impl Handling {
    fn report(&mut self, result: Result<Value, Fault>) {
        if let Some(report) = self.report.take() {
            report.resolve(result);
        }
    }
}

impl Routine for Handling {
    fn resume(&mut self, cx: &mut Context<'_, '_>, mut result: Value) -> Result<Next, Stop> {
        if let Some(call) = self.call.take() {
            return Ok(call);
        } else if let Some(sequel) = self.sequel.take() {
            sequel.end(cx.state);
        } else if self.has_sequels && self.report.is_some() {
            self.sequel = Sequel::split_off(cx, &mut result);
        }
        cx.turn.wake_nearby(|| self.report(Ok(result)));
        Ok(self.sequel.as_mut().map_or(Next::Done(Value::VOID), Sequel::call))
    }

    fn catch(&mut self, fault: &Fault) -> bool {
        self.sequel.iter_mut().for_each(|sequel| sequel.fail(fault));
        self.report(Err(fault.clone()));
        true
    }

    fn close(&mut self, state: &mut State) {
        if let Some(reason) = state.ending() {
            self.report(Err(exit_fault(reason)));
        }
    }
}
