//! What a request's actor goes on to do once its response has begun: write a body, or hold a WebSocket.

use super::report::report;
use super::response::{Prepared, streamed};
use kc3_lang::value::Handle;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_net::http::websocket::{self, Upgraded};
use kc3_net::http::{Body, Writer};
use kc3_scheduler::Promise;
use kc3_vm::{Context, Next, State};
use std::sync::Arc;

/// Stands as a body for a function that is no plain writer of one.
pub(super) enum Later {
    Events(Value),
    /// With the client's key.
    WebSocket(Value, Value),
}

impl Handle for Later {
    fn type_name(&self) -> Sym {
        sym!("HTTP.Body")
    }
}

/// What a function writes its body to.
pub(super) struct Out(pub Arc<Writer>);

impl Handle for Out {
    fn type_name(&self) -> Sym {
        sym!("HTTP.Stream")
    }
}

/// The socket, once the handshake is sent.
pub(super) struct Upgrading(pub Promise<Upgraded>);

impl Handle for Upgrading {
    fn type_name(&self) -> Sym {
        sym!("WebSocket")
    }
}

pub(super) struct Sequel {
    function: Value,
    argument: Value,
    writer: Option<Arc<Writer>>,
    failure: Option<Fault>,
}

impl Sequel {
    /// If a function stands for the body of `answer`, puts in its place what the connection sends.
    pub fn split_off(cx: &mut Context<'_, '_>, answer: &mut Value) -> Option<Self> {
        let key = Value::from(sym!("body"));
        let given = answer.as_map()?.get(&key)?;
        let (function, (writer, body)) = match given.as_handle::<Later>() {
            Some(Later::WebSocket(function, client_key)) => {
                let (response, socket) = websocket::accept(client_key.as_bytes()?)?;
                let (function, argument) = (function.clone(), Value::handle(Upgrading(socket)));
                answer.map_put(key, Prepared::Upgrade(response).into());
                return Some(Self { function, argument, writer: None, failure: None });
            }
            Some(Later::Events(function)) => (function.clone(), Body::events()),
            None => (given.as_function().map(|_| given.clone())?, Body::streamed()),
        };
        // It may be waiting for something to write. A normal end spares those linked to it.
        let me = cx.turn.me().clone();
        writer.when_gone(move || me.stop(sym!("normal").into()));
        answer.map_put(key, streamed(body));
        let writer = Arc::new(writer);
        let argument = Value::handle(Out(writer.clone()));
        Some(Self { function, argument, writer: Some(writer), failure: None })
    }

    pub fn call(&mut self) -> Next {
        Next::Call(self.function.take(), [self.argument.take()].into_iter().collect())
    }

    pub fn fail(&mut self, fault: &Fault) {
        self.failure = Some(fault.clone());
    }

    /// Its function has returned or failed.
    pub fn end(self, state: &State) {
        let place = if self.writer.is_some() { "a streamed response" } else { "a WebSocket" };
        match &self.failure {
            Some(fault) => state.post(report(fault, place)),
            None => self.writer.iter().for_each(|writer| writer.finish()),
        }
    }
}

impl Drop for Sequel {
    /// Others may still hold the writer. This changes nothing for a body that is finished.
    fn drop(&mut self) {
        self.writer.iter().for_each(|writer| writer.break_off());
    }
}
