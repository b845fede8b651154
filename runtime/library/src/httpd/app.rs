//! The framework as an app of the server: what happens before and after `HTTPd.answer`.

use super::access_log::{AccessLog, log_lines, shown};
use super::body::{self, Reader};
use super::parts::{Refusal, Uploads};
use super::structs::{self, field_of, text_of};
use crate::actor::shared::count;
use crate::http::report::failure_report;
use crate::http::server::{Accepting, App};
use crate::network::listener;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_net::http::{Connection, Failure, Request, Response};
use kc3_vm::output::{self, Output};
use kc3_vm::{Context, Outcome};
use std::sync::Arc;
use std::time::Instant;

pub(super) fn start(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let own =
        |name: &str| cx.world().library.value(sym!("HTTPd"), Sym::new(name)).unwrap_or_default();
    let app = Framework {
        reader: Reader::new(cx.world()),
        answer: own("answer"),
        requests: own("requests"),
        running: own("concurrent_requests"),
        connections: own("connections"),
        log: AccessLog::new(cx.state.output()),
        output: cx.state.output(),
    };
    Accepting::new(cx, app, listener(&arguments[0])?, body::limits(), None)?.in_background(cx)
}

struct Framework {
    reader: Reader,
    answer: Value,
    requests: Value,
    running: Value,
    connections: Value,
    log: AccessLog,
    output: Arc<dyn Output>,
}

/// One on a counter, until it is dropped.
struct Counted(Value);

impl Counted {
    fn on(counter: &Value) -> Self {
        count(counter, 1);
        Self(counter.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        count(&self.0, -1);
    }
}

struct Running {
    request: Value,
    start: Instant,
    uploads: Uploads,
    _counted: Counted,
}

impl Framework {
    async fn read(&self, head: Request, connection: &mut Connection) -> Option<(Value, Running)> {
        let (start, mut uploads) = (Instant::now(), Uploads::default());
        count(&self.requests, 1);
        let Refusal(failure, report) = match self.reader.read(&head, connection, &mut uploads).await
        {
            Ok(request) => {
                let _counted = Counted::on(&self.running);
                return Some((request.clone(), Running { request, start, uploads, _counted }));
            }
            Err(refusal) => refusal,
        };
        uploads.delete().await;
        if let Some(report) = report {
            output::post(self.output.clone(), report);
        }
        self.refuse(&head, failure, start, connection).await;
        None
    }

    async fn refuse(
        &self,
        head: &Request,
        failure: Failure,
        start: Instant,
        connection: &mut Connection,
    ) {
        let Failure::Refused(status, why) = failure else { return };
        let client = structs::client_address(head, connection.peer().ip().to_canonical());
        let request =
            structs::request(head, head.method.as_bytes(), &Value::NIL, client, Value::VOID);
        self.log.add(log_lines(&request, Some(why), status, start)).await;
        connection.refuse_with(plain(status, why)).await;
    }
}

impl App for Framework {
    type Pending = Running;

    fn on_connection(&self) -> impl Send + use<> {
        Counted::on(&self.connections)
    }

    async fn receive(&self, connection: &mut Connection) -> Option<(Value, Running)> {
        match connection.next_head().await {
            Ok(head) => Box::pin(self.read(head, connection)).await,
            Err(failure) => {
                Box::pin(async {
                    let mut unread = Request::default();
                    (unread.method, unread.path) = ("-".into(), "-".into());
                    self.refuse(&unread, failure, Instant::now(), connection).await
                })
                .await;
                None
            }
        }
    }

    fn handler(&self) -> Value {
        self.answer.clone()
    }

    async fn respond(&self, running: Running, result: Result<Value, Fault>) -> Response {
        running.uploads.delete().await;
        let (request, response) = match result.map(Value::into_pair) {
            Ok((request, answer)) => (request.clone(), finish(&request, &answer)),
            Err(fault) => (running.request, Err(fault)),
        };
        let response = match response {
            Ok(response) => response,
            Err(fault) => {
                let url = field_of(&request, sym!("url")).cloned().unwrap_or_default();
                let report =
                    failure_report(&fault, &shown(field_of(&request, sym!("method")).ok()), &url);
                output::post(self.output.clone(), report);
                plain(500, "Internal Server Error")
            }
        };
        self.log.add(log_lines(&request, None, response.status(), running.start)).await;
        response
    }
}

const OWN_HEADERS: [(&str, &[u8]); 2] = [("Server", b"kc3_httpd"), ("Accept-Ranges", b"bytes")];

/// An answer of the server's own, in which no code of the app has a part.
fn plain(status: u16, text: &str) -> Response {
    let mut response = Response::text(status, format!("{text}\n"));
    for (name, value) in OWN_HEADERS.into_iter().chain([("Connection", &b"keep-alive"[..])]) {
        response.add_header(name.as_bytes(), value).expect("these headers are well formed");
    }
    response
}

fn finish(request: &Value, answer: &Value) -> Result<Response, Fault> {
    let params = field_of(request, sym!("params"))?.as_map();
    match params
        .and_then(|params| params.get(&sym!("cache_control").into()))
        .filter(|it| it.is_true())
    {
        Some(rule) => structs::to_response(
            answer,
            &[OWN_HEADERS[0], OWN_HEADERS[1], ("Cache-Control", &text_of(rule)?)],
        ),
        None => structs::to_response(answer, &OWN_HEADERS),
    }
}
