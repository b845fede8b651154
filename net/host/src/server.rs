//! A server for a [`Host`] in a process that has no actors.

use crate::message::{Ask, Content, Refusal, Reply};
use crate::routes::Host;
use futures_util::FutureExt;
use kc3_net::http::{self, Body, Connection, Incoming, Limits, Request, Response};
use kc3_net::socket::{Listener, Stream, within};
use kc3_net::tls::Identity;
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

/// After a failure to accept, which mostly means that no file descriptor is free.
const ACCEPT_RETRY: Duration = Duration::from_millis(250);
/// How long a stop waits for the requests that are running.
const GRACE: Duration = Duration::from_secs(30);

pub struct Server {
    connections: Arc<http::Server>,
    tasks: tokio::runtime::Runtime,
}

impl Server {
    pub fn start(
        host: Host,
        listener: Arc<Listener>,
        identity: Option<Identity>,
    ) -> std::io::Result<Self> {
        kc3_net::socket::raise_file_limit();
        let tasks = tokio::runtime::Builder::new_multi_thread().thread_name("kc3-http").build()?;
        let (connections, host, identity) =
            (http::Server::new(listener), Arc::new(host), identity.map(Arc::new));
        let server = connections.clone();
        tasks.spawn(async move {
            while !server.listener.is_closed() {
                match server.listener.accept().await {
                    Ok(stream) => drop(tokio::spawn(open(
                        host.clone(),
                        stream,
                        server.clone(),
                        identity.clone(),
                    ))),
                    Err(_) => kc3_scheduler::sleep(ACCEPT_RETRY).await,
                }
            }
        });
        Ok(Self { connections, tasks })
    }

    /// Lets running requests finish. Gives how many did not in time.
    pub fn stop(self) -> usize {
        kc3_scheduler::block_on(within(GRACE, self.connections.stop()));
        let unfinished = self.connections.connections();
        self.tasks.shutdown_background();
        unfinished
    }
}

async fn open(
    host: Arc<Host>,
    stream: Stream,
    server: Arc<http::Server>,
    identity: Option<Arc<Identity>>,
) {
    // Each route has its own limit. A SPARQL query may come in the first line.
    let limits = Limits { body_bytes: usize::MAX, header_bytes: 256 << 10, ..Limits::default() };
    let opened = match identity {
        Some(identity) => Connection::secured(stream, &identity, limits, server).await,
        None => Some(Ok(Connection::of_server(stream, limits, server))),
    };
    match opened {
        Some(Ok(connection)) => converse(host, connection).await,
        Some(Err(mut multiplexed)) => {
            while let Some(connection) = poll_fn(|context| multiplexed.poll_next(context)).await {
                tokio::spawn(converse(host.clone(), connection));
            }
        }
        None => {}
    }
}

async fn converse(host: Arc<Host>, mut connection: Connection) {
    loop {
        let request = match connection.next_head().await {
            Ok(request) => request,
            Err(http::Failure::Closed) => return,
            Err(failure) => {
                return connection.refuse_with(response(Refusal::from(failure).into_reply())).await;
            }
        };
        let answer =
            Box::pin(AssertUnwindSafe(host.answer(ask(&request, &mut connection))).catch_unwind());
        let failed =
            |_| Refusal::new(500, "panic", "the server failed at this request").into_reply();
        let mut response = response(connection.attend(answer).await.unwrap_or_else(failed));
        response.compress(|| request.accepts_gzip());
        if !Box::pin(connection.respond(response)).await {
            return;
        }
    }
}

fn ask(request: &Request, connection: &mut Connection) -> Ask {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ask {
        method: request.method.clone(),
        path: request.path.clone(),
        query: request.query.clone(),
        headers: request
            .headers()
            .map(|(name, value)| (text(name).to_ascii_lowercase(), text(value)))
            .collect(),
        body: Incoming::Streamed(connection.caller()),
        caller: connection.caller(),
        is_from_loopback: connection.peer().ip().to_canonical().is_loopback(),
    }
}

fn response(reply: Reply) -> Response {
    let body: Body = match reply.content {
        Content::Whole(bytes) => bytes.into(),
        Content::Streamed(body) => body,
    };
    let mut response =
        Response::new(reply.status.into(), body).expect("the routes give known statuses");
    for (name, value) in reply.headers {
        response
            .add_header(name.as_bytes(), value.as_bytes())
            .expect("no header holds a client's text");
    }
    response
}
